//! The engine from outside, in virtual time.

mod add_path;
mod bfd;
mod checks;
mod convergence;
mod decision;
mod edge;
mod export;
#[path = "../common/kernel.rs"]
mod fake_kernel;
mod forecast;
mod gateways;
mod kernel;
mod layouts;
mod long_attributes;
mod model;
mod mrai;
mod order;
mod predict;
mod prefix_limits;
mod probe;
mod protected;
mod reroute;
mod reroute_histories;
mod rig;
mod rpki;
mod safeguards;
mod schedule;
mod session;
mod session_extensions;
mod steps;
mod stopgap;
mod tracking;

use proptest::test_runner::{Config, RngSeed};

/// `PROPTEST_CASES` asks for a longer run.
fn seeded() -> Config {
    Config {
        rng_seed: RngSeed::Fixed(179),
        failure_persistence: None,
        ..Config::default()
    }
}

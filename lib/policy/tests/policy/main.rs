//! Policies from their written form to their verdicts.

mod mistakes;
mod path_patterns;
mod route;
mod rpki;
mod rules;
mod sets;
mod variables;

use proptest::test_runner::{Config, RngSeed};

fn seeded() -> Config {
    Config {
        rng_seed: RngSeed::Fixed(179),
        failure_persistence: None,
        ..Config::default()
    }
}

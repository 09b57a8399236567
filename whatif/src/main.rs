//! pbgp-whatif: plans a whole AS offline, with the engine of pbgpd.
//!
//! Files make a `network::Network`, and what has failed in it a `topology::Topology`. `traffic`
//! lists the prefixes and who sends to them, and `classes` groups those that no router can tell
//! apart. The `solver` runs an engine for each router on one prefix of each class. `forwarding`
//! follows packets along the routes found, and `impact` compares two such states.

mod blame;
mod classes;
mod command;
mod forwarding;
mod frr;
mod generate;
mod impact;
mod import;
mod matrix;
mod network;
mod numbering;
mod parallel;
mod predict;
mod solver;
mod text_file;
mod topology;
mod traffic;

use std::collections::BTreeSet;
use std::fmt::Display;
use std::process::ExitCode;
use std::sync::Mutex;

fn main() -> ExitCode {
    pbgp_manual::parse::<command::Command>()
        .execute()
        .unwrap_or_else(|error| {
            eprintln!("pbgp-whatif: {error:#}");
            ExitCode::FAILURE
        })
}

/// Each warning shows once, although a network is built both before and after a change.
fn warn(message: impl Display) {
    static SHOWN: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let message = message.to_string().replace(char::is_control, " ");
    if SHOWN
        .lock()
        .is_ok_and(|mut shown| shown.insert(message.clone()))
    {
        eprintln!("warning: {message}");
    }
}

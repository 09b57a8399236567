//! pbgp-testbed: fails a provider under real BGP daemons, and measures the traffic that is lost.
//!
//! An experiment and an arm make a `network::Plan`. A `study::Study` holds the `workload`, starts a
//! `network::Network` for each run, and hands it to `failover`, which uses `measure` to see when each
//! prefix works again. `results` turns the runs into tables and the report.

mod catalog;
mod command;
mod congestion;
mod endurance;
mod failover;
mod measure;
mod network;
mod page;
mod papers;
mod programs;
mod results;
mod scale;
mod series;
mod study;
mod workload;

use std::process::ExitCode;

fn main() -> ExitCode {
    let outcome = pbgp_manual::parse::<command::Command>().execute();
    pbgp_lab::clean_up();
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("pbgp-testbed: {error:#}");
            ExitCode::FAILURE
        }
    }
}

//! The command line.

mod benchmark;
mod blame;
mod case;
mod change;
mod convert;
mod document;
mod drawings;
mod import;
mod measured;
mod parts;
mod predict;
mod solve;
mod sweep;
mod trace;

use std::process::ExitCode;

use anyhow::Result;

/// Plans a whole AS offline, with the engine of pbgpd
///
/// NETWORK is a testbed experiment, or a network file that lists routers, links and
/// peerings. The exit status is 3 if BGP never converges in it.
#[derive(clap::Parser)]
#[command(name = "pbgp-whatif", version)]
pub enum Command {
    /// Write a network file from a published topology, with its traffic matrix and a table dump
    Import(import::Import),
    /// Convert a configuration of FRR, or of Cisco IOS, to one of pbgpd
    Convert(convert::Convert),
    /// Find every router's routes and every link's load
    Solve(solve::Solve),
    /// Follow packets from a router to an address, with the deciding step at each hop
    Trace(trace::Trace),
    /// Compare a network before and after failures or other changes
    Change(change::Change),
    /// Try every single failure, and find the order in which to upgrade routers
    Sweep(sweep::Sweep),
    /// Find the route changes in a router's logs that its IGP caused, and how long each lagged
    Blame(blame::Blame),
    /// Find what predictive reroute would have made of the bursts in MRT logs
    Predict(predict::Predict),
    /// Generate a network, and time `solve` and `sweep` on it
    Benchmark(benchmark::Benchmark),
}

impl Command {
    pub fn execute(self) -> Result<ExitCode> {
        match self {
            Self::Import(import) => import.run().map(|()| ExitCode::SUCCESS),
            Self::Convert(convert) => convert.run(),
            Self::Solve(solve) => solve.output.show(solve.run()?),
            Self::Trace(trace) => trace.output.show(trace.run()?),
            Self::Change(change) => change.output.show(change.run()?),
            Self::Sweep(sweep) => sweep.output.show(sweep.run()?),
            Self::Blame(blame) => blame.output.show(blame.run()?),
            Self::Predict(predict) => predict.output.show(predict.run()?),
            Self::Benchmark(benchmark) => benchmark.output.show(benchmark.run()?),
        }
    }
}

//! The figures and tables of three papers, each made again and set beside the published values.
//!
//! Each part keeps what it has measured in a folder of its own, so that a second command only adds
//! what is missing.

mod congestion;
mod failovers;
mod hot_potato;
mod model;
mod report;
mod traces;

use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use pbgp_experiment::Experiment;
use pbgp_lab::{Daemon, Namespace};
pub use report::Report;
use serde::de::DeserializeOwned;

use crate::programs::companion;

/// The sampling rates of the RO table, in packets a second.
const RATES: [u32; 5] = [1, 10, 100, 1000, 10_000];
/// The size of WIDE's table in 2014, and the mean of its fits to packets and bytes.
const WIDE_PREFIXES: usize = 515_000;
const WIDE_ALPHA: f64 = 1.244;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Part {
    /// The loss model and the sampling simulation of Brenes et al.
    Model,
    /// Their study on traces
    Traces,
    /// Their experiments with a full mesh and with route reflectors
    Failovers,
    /// The lags of Teixeira et al.
    HotPotato,
    /// The formulas of Shaikh et al.
    Formulas,
    /// Their experiment, with BGP and OSPF
    Congestion,
}

/// How much is to be done, and on what.
pub struct Scope<'a> {
    pub is_quick: bool,
    pub runs: usize,
    /// Of an overload.
    pub time_limit: Duration,
    pub seed: u64,
    pub pbgpd: Option<&'a Path>,
    pub table: Option<&'a Path>,
    pub traces: Option<&'a Path>,
    pub out: &'a Path,
    /// Gives a shipped experiment the user's table.
    pub open: &'a dyn Fn(&str) -> Result<Experiment>,
}

impl Part {
    pub fn runs_routers(self) -> bool {
        matches!(self, Self::Failovers | Self::HotPotato | Self::Congestion)
    }

    /// Fails now, and not after an hour, if a program is missing.
    pub fn check(self, scope: &Scope) -> Result<()> {
        if self.runs_routers() {
            crate::programs::Programs::find([Daemon::Pbgpd], scope.pbgpd)?;
        }
        match self {
            Self::Traces => companion("pbgp-rank").map(drop),
            Self::HotPotato => companion("pbgp-whatif").map(drop),
            Self::Congestion => Ok(Daemon::Bird
                .find()
                .and(Ok(pbgp_lab::tool("tc")?))
                .map(drop)?),
            Self::Model | Self::Failovers | Self::Formulas => Ok(()),
        }
    }

    pub fn add_to(self, report: &mut Report, scope: &Scope) -> Result<()> {
        match self {
            Self::Model => model::add_to(report, scope),
            Self::Traces => traces::add_to(report, scope),
            Self::Failovers => failovers::add_to(report, scope),
            Self::HotPotato => hot_potato::add_to(report, scope),
            Self::Formulas => {
                congestion::add_formulas(report);
                Ok(())
            }
            Self::Congestion => congestion::add_measured(report, scope),
        }
    }
}

/// What one of the project's programs prints with `--json`. It may take hours.
fn ask<T: DeserializeOwned>(mut command: Command) -> Result<T> {
    let name = Path::new(command.get_program()).display().to_string();
    command.arg("--json");
    let mut process = Namespace::host().spawn(command)?;
    while process.check_running().is_ok() {
        thread::sleep(Duration::from_millis(50));
    }
    let messages = process.stderr();
    anyhow::ensure!(process.wait()?.success(), "{}", messages.trim());
    eprint!("{messages}");
    serde_json::from_str(&process.stdout()).with_context(|| format!("{name} is of another release"))
}

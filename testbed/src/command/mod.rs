//! The command line.

mod check_method;
mod compare;
mod congestion;
mod demo;
mod endurance;
mod entrant;
mod list;
mod live;
mod papers;
mod run;
mod scale;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Args, Parser};
use pbgp_experiment::{Arm, Experiment, TableSource};
use pbgp_lab::{Namespace, clean_up_on_signal};
use pbgp_ranking::synthetic::MAX_GENERATED_PREFIXES;

use crate::network::{Isolation, Plan};

/// Fails a provider under real BGP daemons, and measures the traffic that is lost.
#[derive(Parser)]
#[command(name = "pbgp-testbed", version)]
pub enum Command {
    /// Fail a provider of one router, without a rank and with one
    Demo(demo::Demo),
    /// Run an experiment's arms, and write tables and a report
    Run(run::Run),
    /// Regenerate the published figures and tables, into one report
    Papers(papers::Papers),
    /// Measure pbgpd beside other daemons in four failures
    Compare(compare::Compare),
    /// Time how long a BGP session or an OSPF adjacency lasts on an overloaded link
    Congestion(congestion::Congestion),
    /// Measure one router with many feeds, clients and neighbors, beside other daemons
    Scale(scale::Scale),
    /// Name the shipped experiments, or print one's file
    List(list::List),
    /// Start an experiment's network and leave it running
    Up(live::Up),
    /// Run a command on a host of the running network
    Exec(live::Exec),
    /// Cause the experiment's failure in the running network
    Fail(live::Lab),
    /// Stop the running network
    Down(live::Lab),
    /// Measure one failover by route lookups and by real packets at once
    CheckMethod(check_method::CheckMethod),
    /// Keep pbgpd under flaps, kills, reloads and a full disk, and check that nothing leaks or is lost
    Soak(endurance::Soak),
    /// Count false BFD failures, at pbgpd and at BIRD, while full tables load and fail
    BfdLoad(endurance::BfdLoad),
    /// Run `pbgpctl restart` again and again, between BIRD and FRR, and count lost packets and sessions
    Restarts(endurance::Restarts),
}

impl Command {
    pub fn execute(self) -> Result<()> {
        // Only a process with one thread can enter a namespace.
        if !matches!(self, Self::Exec(_)) {
            clean_up_on_signal()?;
        }
        match self {
            Self::Demo(demo) => demo.execute(),
            Self::Run(run) => run.execute(),
            Self::Papers(papers) => papers.execute(),
            Self::Compare(compare) => compare.execute(),
            Self::Congestion(congestion) => congestion.execute(),
            Self::Scale(scale) => scale.execute(),
            Self::List(list) => list.execute(),
            Self::Up(up) => up.execute(),
            Self::Exec(exec) => exec.execute(),
            Self::Fail(lab) => lab.fail(),
            Self::Down(lab) => lab.down(),
            Self::CheckMethod(check) => check.execute(),
            Self::Soak(soak) => soak.execute(),
            Self::BfdLoad(load) => load.execute(),
            Self::Restarts(restarts) => restarts.execute(),
        }
    }
}

/// The options of every command that loads a table.
#[derive(Args)]
struct Setup {
    /// An MRT file or a list of prefixes, compressed or not [default: the experiment's, or generated]
    #[arg(long, value_name = "FILE")]
    table: Option<PathBuf>,
    /// Generate a table of this size
    #[arg(long, value_name = "N", conflicts_with = "table")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=MAX_GENERATED_PREFIXES as i64))]
    prefixes: Option<u32>,
    /// An MRT log of UPDATEs, for a provider to replay: as the failure in `remote`, or during it in `busy`
    #[arg(long, value_name = "FILE")]
    updates: Option<PathBuf>,
    /// The seed of everything random
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// The pbgpd to run [default: the one beside this program]
    #[arg(long, value_name = "PATH")]
    pbgpd: Option<PathBuf>,
}

impl Setup {
    fn open(&self, name: impl AsRef<Path>) -> Result<Experiment> {
        let mut experiment = crate::catalog::open(name.as_ref())?;
        if let Some(file) = &self.updates {
            std::fs::File::open(file).with_context(|| format!("cannot read {}", file.display()))?;
            experiment.updates = Some(file.clone());
        }
        if let Some(file) = &self.table {
            experiment.table = TableSource::File(file.clone());
        }
        if let Some(prefixes) = self.prefixes {
            let ipv6_share = match experiment.table {
                TableSource::Generated { ipv6_share, .. } => ipv6_share,
                TableSource::File(_) => 0.0,
            };
            experiment.table = TableSource::Generated {
                prefixes: prefixes as usize,
                ipv6_share,
            };
        }
        Ok(experiment)
    }
}

fn runs_parser() -> clap::builder::RangedU64ValueParser<usize> {
    (1..=1000).into()
}

fn seconds_parser(text: &str) -> Result<Duration, &'static str> {
    match text.parse() {
        Ok(seconds @ 0.001..=3600.0) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("expected a number of seconds, from 0.001 to 3600"),
    }
}

/// A value as the command line spells it.
fn keyword(value: &impl clap::ValueEnum) -> String {
    let value = value.to_possible_value();
    value.map_or(String::new(), |value| value.get_name().into())
}

pub fn in_namespaces(experiment: &Experiment, arm: Arm) -> Plan<'_> {
    Plan {
        experiment,
        arm,
        isolation: Isolation::Namespaces,
    }
}

fn require_namespaces() -> Result<()> {
    let advice =
        "this command needs root or unprivileged user namespaces; only `demo` works without";
    Namespace::new().map(drop).context(advice)
}

/// Writes a result. A reader that has gone, such as `head`, is no error.
fn print(text: impl std::fmt::Display) -> Result<()> {
    match write!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(error).context("cannot write the result")
        }
        _ => Ok(()),
    }
}

pub fn json(document: &impl serde::Serialize) -> Result<String> {
    Ok(serde_json::to_string_pretty(document)? + "\n")
}

/// Replaces `file`, if there is one, with `document`.
fn save(file: Option<&Path>, document: &impl serde::Serialize) -> Result<()> {
    let Some(file) = file else { return Ok(()) };
    let text = json(document)?;
    pbgp_files::replace_file(file, |out| out.write_all(text.as_bytes()))
        .with_context(|| format!("cannot write {}", file.display()))
}

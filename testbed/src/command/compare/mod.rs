//! `compare`: pbgpd beside other daemons, in the standard failures.

mod entry;
mod views;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::ValueEnum;
use pbgp_experiment::FailureKind;
use serde::Serialize;

use super::entrant::Entrant;
use super::{
    Setup, in_namespaces, json, keyword, print, require_namespaces, runs_parser, save,
    seconds_parser,
};
use crate::failover::Overtime;
use crate::network::Plan;
use crate::page::Section;
use crate::results::{Conditions, FORMAT_VERSION};
use crate::study::{Progress, Study};
use entry::{Entry, Shortfall};

const FAILURES: [&str; 4] = ["reset", "link", "withdraw", "hidden"];
/// Those on networks with more to them than two providers.
const LAYOUTS: [&str; 5] = ["exchange", "exchange-sessions", "core", "busy", "double"];

#[derive(clap::Args)]
pub struct Compare {
    #[command(flatten)]
    setup: Setup,
    /// The failures to cause
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', default_values = FAILURES)]
    #[arg(value_parser = [&FAILURES[..], &LAYOUTS].concat())]
    failures: Vec<String>,
    /// The daemons to measure; each is set against the first
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', default_values = ["pbgpd", "bird"])]
    daemons: Vec<Entrant>,
    /// Another build of pbgpd, which takes its turns as pbgpd-previous
    #[arg(long, value_name = "PATH")]
    previous: Option<PathBuf>,
    /// Measure all of them but pbgpd-policy
    #[arg(long, conflicts_with = "daemons")]
    all: bool,
    /// How many runs each median is taken over
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = runs_parser())]
    runs: usize,
    /// The same for FRR, OpenBGPD and GoBGP [default: as --runs]
    #[arg(long, value_name = "N", value_parser = runs_parser())]
    slow_runs: Option<usize>,
    /// Stop a run whose load or recovery takes this long, and report it as over the limit
    #[arg(long, value_name = "SECONDS", value_parser = seconds_parser)]
    time_limit: Option<Duration>,
    /// Keep the tables in this Markdown page, between its markers
    #[arg(long, value_name = "FILE.md")]
    page: Option<PathBuf>,
    /// Keep the JSON in this file, rewritten after every run
    #[arg(long, value_name = "FILE.json")]
    save: Option<PathBuf>,
    /// Draw traffic restored against time in the first failure
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Print JSON, with the figures of every run
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Comparison<'a> {
    format: u32,
    #[serde(flatten)]
    conditions: Conditions,
    time_limit_seconds: Option<f64>,
    /// By failure, then by daemon.
    results: Vec<Entry<'a>>,
}

impl Compare {
    pub fn execute(mut self) -> Result<()> {
        if self.all {
            self.daemons = Entrant::value_variants().to_vec();
            self.daemons.retain(|&daemon| {
                ![Entrant::PbgpdPolicy, Entrant::PbgpdPrevious].contains(&daemon)
            });
        }
        match (
            self.previous.is_some(),
            self.daemons.contains(&Entrant::PbgpdPrevious),
        ) {
            (true, false) => self.daemons.push(Entrant::PbgpdPrevious),
            (false, true) => bail!("pbgpd-previous needs --previous PATH"),
            _ => {}
        }
        let experiments = self.failures.iter().map(|name| self.setup.open(name));
        let experiments = experiments.collect::<Result<Vec<_>>>()?;
        let (mut plans, mut results) = (Vec::new(), Vec::new());
        for experiment in &experiments {
            for &daemon in &self.daemons {
                let mut arm = daemon.arm()?;
                // A flood costs little unless each route passes a policy.
                arm.policy |= experiment.failure.meanwhile.is_some()
                    && daemon.daemon() == pbgp_lab::Daemon::Pbgpd;
                let plan = in_namespaces(experiment, arm);
                let mut entry = Entry::new(&experiment.name, daemon);
                entry.shortfall = self
                    .would_only_wait(&plan, daemon)
                    .then_some(Shortfall::HoldTimer);
                plans.push(plan);
                results.push(entry);
            }
        }
        let section = self.page.as_ref().map(|page| {
            let is_standard = self
                .failures
                .iter()
                .any(|name| FAILURES.contains(&&name[..]));
            Section::open(
                page,
                if is_standard {
                    "compare"
                } else {
                    "compare layouts"
                },
            )
        });
        let section = section.transpose()?;
        require_namespaces()?;
        let prepare = |pbgpd: Option<&Path>| -> Result<_> {
            let mut study = Study::prepare(&plans, pbgpd, self.setup.seed)?;
            study.time_limit = self.time_limit;
            Ok(study)
        };
        let study = prepare(self.setup.pbgpd.as_deref())?;
        let previous = self
            .previous
            .as_deref()
            .map(Some)
            .map(prepare)
            .transpose()?;
        let mut comparison = Comparison {
            format: FORMAT_VERSION,
            conditions: study.conditions()?,
            time_limit_seconds: self.time_limit.map(|limit| limit.as_secs_f64()),
            results,
        };
        save(self.save.as_deref(), &comparison)?;

        let turns = self.turns(&comparison.results);
        let mut progress = Progress::new(turns.len());
        for (number, case) in turns {
            let entry = &comparison.results[case];
            let title = format!(
                "{}, {}, run {}",
                entry.failure,
                keyword(&entry.daemon),
                number + 1
            );
            progress.begin(&title);
            if entry.shortfall.is_none() {
                let previous = previous
                    .as_ref()
                    .filter(|_| entry.daemon == Entrant::PbgpdPrevious);
                let outcome = previous.unwrap_or(&study).run(plans[case], number);
                comparison.record(case, outcome).context(title)?;
            }
            eprintln!("      {}", comparison.latest(case));
            save(self.save.as_deref(), &comparison)?;
            if let Some(section) = &section {
                section.write(&comparison.markdown())?;
            }
        }
        print(if self.json {
            json(&comparison)?
        } else {
            comparison.text()
        })?;
        self.plot.as_ref().map_or(Ok(()), |path| {
            fs::write(path, comparison.plot())
                .with_context(|| format!("cannot write {}", path.display()))
        })
    }

    /// The number of each run and the entry that it is for. Daemons take turns, so that a machine
    /// that grows slower or faster favours none.
    fn turns(&self, entries: &[Entry<'_>]) -> Vec<(usize, usize)> {
        let mut turns = Vec::new();
        for (case, entry) in entries.iter().enumerate() {
            let runs = self.slow_runs.filter(|_| entry.daemon.is_slow());
            if entry.shortfall.is_none() {
                turns.extend((0..runs.unwrap_or(self.runs)).map(|number| (number, case)));
            }
        }
        turns.sort_unstable();
        turns
    }

    /// Whether the daemon would sit idle until the time limit, its hold timer still running.
    fn would_only_wait(&self, plan: &Plan<'_>, daemon: Entrant) -> bool {
        // The last KEEPALIVE may be a third of the hold time old.
        let least_wait = Duration::from_secs(plan.experiment.hold_time.into()) * 2 / 3;
        plan.experiment.failure.kind == FailureKind::Link
            && !daemon.watches_links()
            && self.time_limit.is_some_and(|limit| limit <= least_wait)
    }
}

impl Comparison<'_> {
    fn record(&mut self, case: usize, outcome: Result<crate::results::Run>) -> Result<()> {
        let entry = &mut self.results[case];
        match outcome.map_err(anyhow::Error::downcast) {
            Ok(run) => entry.add(&run),
            Err(Ok(Overtime::Recovery)) => entry.stop(Shortfall::RecoveryOverLimit),
            Err(Ok(Overtime::Load)) => {
                entry.stop(Shortfall::LoadOverLimit);
                // Every other failure begins with the same load, or a longer one.
                let (daemon, is_lightest) = (entry.daemon, FAILURES[..3].contains(&entry.failure));
                for other in &mut self.results {
                    if is_lightest && other.daemon == daemon && other.runs.is_empty() {
                        other.shortfall.get_or_insert(Shortfall::NotRun);
                    }
                }
            }
            Err(Err(error)) => return Err(error),
        }
        Ok(())
    }
}

//! `congestion`: a BGP session on an overloaded link, with and without a class of its own.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, thread};

use anyhow::{Context, Result, anyhow, ensure};
use clap::{ValueEnum, value_parser};
use pbgp_files::decode_text;
use pbgp_lab::Daemon;
use pbgp_ranking::flap;
use pbgp_wire::Family;
use serde::Serialize;

use super::{json, print, require_namespaces, runs_parser};
use crate::congestion::{Bench, CONTROL_CLASS, LINK_KBIT, ONE_CLASS, Outcome, QUEUE_SECONDS};
use crate::programs::Programs;
use crate::results::{FORMAT_VERSION, Grid, figure};
use crate::study::Progress;

/// The formula's first wait: Linux adds at least 200 ms to the round trip.
const FIRST_WAIT_SECONDS: f64 = QUEUE_SECONDS + 0.2;
/// Trials mostly wait, so this many run side by side.
const TRIALS_AT_ONCE: usize = 40;
const MAX_RECIPE_BYTES: u64 = 64 << 10;

#[derive(clap::Args)]
pub struct Congestion {
    /// By how many percent the traffic exceeds the link's rate
    #[arg(long, value_name = "PERCENT,...", value_delimiter = ',', default_values = ["50", "100", "200", "400"])]
    #[arg(value_parser = value_parser!(u32).range(1..=5000))]
    overloads: Vec<u32>,
    /// Whether control traffic shares the queue, or has a class of its own
    #[arg(long, value_name = "QUEUE,...", value_delimiter = ',', default_values = ["shared", "own-class"])]
    queues: Vec<Queue>,
    /// The hold time of the BGP session
    #[arg(long, value_name = "SECONDS", default_value_t = 3, value_parser = value_parser!(u16).range(3..=600))]
    hold_time: u16,
    /// How long the overload lasts if the session does
    #[arg(long, value_name = "SECONDS", default_value_t = 60, value_parser = value_parser!(u64).range(1..=3600))]
    time_limit: u64,
    /// How many sessions to try in each case
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = runs_parser())]
    runs: usize,
    /// A shell script to run for own-class, given $DEV, $KBIT and $PACKETS [default: the manual's]
    #[arg(long, value_name = "FILE")]
    recipe: Option<PathBuf>,
    /// Hold the session and send the traffic over IPv6
    #[arg(long)]
    ipv6: bool,
    /// The daemon of both routers
    #[arg(long, value_parser = ["pbgpd", "bird", "frr"], default_value = "pbgpd")]
    daemon: String,
    /// The seed of the traffic
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// The pbgpd to run [default: the one beside this program]
    #[arg(long, value_name = "PATH")]
    pbgpd: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Queue {
    Shared,
    OwnClass,
}

#[derive(Serialize)]
struct Report {
    format: u32,
    daemon: String,
    link_kbit: u32,
    queue_ms: f64,
    hold_time_seconds: u16,
    time_limit_seconds: u64,
    results: Vec<Case>,
}

#[derive(Serialize)]
struct Case {
    queue: Queue,
    overload_percent: u32,
    /// The share of the datagrams that did not arrive.
    data_loss: f64,
    flaps: usize,
    /// How long each session was watched: until it ended, or to the limit.
    lasted_seconds: Vec<f64>,
    /// All of that time over the flaps, so that sessions that outlast the limit count too.
    mean_seconds_to_flap: Option<f64>,
    predicted_seconds_to_flap: Option<f64>,
}

impl Congestion {
    pub fn execute(self) -> Result<()> {
        let own_class = self
            .recipe
            .as_deref()
            .map_or(Ok(CONTROL_CLASS.into()), read_recipe)?;
        require_namespaces()?;
        let daemon: Daemon = self.daemon.parse().map_err(|cause| anyhow!("{cause}"))?;
        let programs = Programs::find([daemon], self.pbgpd.as_deref())?;
        let bench = Bench {
            program: programs.get(daemon)?,
            family: if self.ipv6 {
                Family::Ipv6
            } else {
                Family::Ipv4
            },
            hold_time: self.hold_time,
            time_limit: Duration::from_secs(self.time_limit),
        };
        let cases: Vec<_> = (self.queues.iter())
            .flat_map(|&queue| self.overloads.iter().map(move |&percent| (queue, percent)))
            .collect();
        let outcomes = self.run(&bench, &cases, &own_class)?;
        let results = cases.iter().zip(outcomes.chunks(self.runs));
        let report = Report {
            format: FORMAT_VERSION,
            daemon: format!("{daemon} {}", bench.program.version()?),
            link_kbit: LINK_KBIT,
            queue_ms: QUEUE_SECONDS * 1e3,
            hold_time_seconds: self.hold_time,
            time_limit_seconds: self.time_limit,
            results: results
                .map(|(&case, outcomes)| self.case(case, outcomes))
                .collect(),
        };
        print(if self.json {
            json(&report)?
        } else {
            report.to_string()
        })
    }

    /// The outcomes of each case's runs, case by case.
    fn run(
        &self,
        bench: &Bench<'_>,
        cases: &[(Queue, u32)],
        own_class: &str,
    ) -> Result<Vec<Outcome>> {
        let all: Vec<_> = cases
            .iter()
            .flat_map(|&case| vec![case; self.runs])
            .zip(0..)
            .collect();
        let mut progress = Progress::new(all.len().div_ceil(TRIALS_AT_ONCE));
        let mut outcomes = Vec::new();
        for batch in all.chunks(TRIALS_AT_ONCE) {
            progress.begin(format_args!(
                "{} sessions, for up to {} s",
                batch.len(),
                self.time_limit
            ));
            let recipe = |queue| {
                if queue == Queue::Shared {
                    ONE_CLASS
                } else {
                    own_class
                }
            };
            let trials = batch
                .iter()
                .map(|&((queue, _), _)| bench.prepare(recipe(queue)));
            let trials = trials.collect::<Result<Vec<_>>>()?;
            thread::scope(|scope| -> Result<()> {
                let mut running = Vec::new();
                for (trial, &((_, percent), number)) in trials.into_iter().zip(batch) {
                    let seed = self.seed.wrapping_add(number);
                    running.push(scope.spawn(move || trial.run(overload(percent), seed)));
                }
                for trial in running {
                    outcomes.push(trial.join().map_err(|_| anyhow!("a trial panicked"))??);
                }
                Ok(())
            })?;
        }
        Ok(outcomes)
    }

    fn case(&self, (queue, percent): (Queue, u32), outcomes: &[Outcome]) -> Case {
        let lasted_seconds: Vec<_> = outcomes
            .iter()
            .map(|outcome| outcome.lasted.as_secs_f64())
            .collect();
        let flaps = outcomes
            .iter()
            .filter(|outcome| outcome.has_flapped)
            .count();
        let total = |count: fn(&Outcome) -> u64| outcomes.iter().map(count).sum::<u64>() as f64;
        let predicted =
            flap::mean_time_to_flap(overload(percent), FIRST_WAIT_SECONDS, self.hold_time.into());
        Case {
            queue,
            overload_percent: percent,
            data_loss: 1.0 - total(|outcome| outcome.delivered) / total(|outcome| outcome.sent),
            flaps,
            mean_seconds_to_flap: (flaps > 0)
                .then(|| lasted_seconds.iter().sum::<f64>() / flaps as f64),
            predicted_seconds_to_flap: (queue == Queue::Shared).then_some(predicted),
            lasted_seconds,
        }
    }
}

fn overload(percent: u32) -> f64 {
    f64::from(percent) / 100.0
}

fn read_recipe(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_RECIPE_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        bytes.len() as u64 <= MAX_RECIPE_BYTES,
        "{}: a recipe has at most 64 KiB",
        path.display()
    );
    Ok(decode_text(&bytes))
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut grid = Grid::new(
            &["queue"],
            &[
                "overload",
                "data lost",
                "flaps",
                "mean s to a flap",
                "formula",
            ],
        );
        for case in &self.results {
            let watched = || format!("none in {:.0}", case.lasted_seconds.iter().sum::<f64>());
            let figures = [
                format!("{}%", case.overload_percent),
                format!("{:.0}%", case.data_loss * 100.0),
                format!("{} of {}", case.flaps, case.lasted_seconds.len()),
                case.mean_seconds_to_flap.map_or_else(watched, figure),
                figure(case.predicted_seconds_to_flap.unwrap_or(f64::NAN)),
            ];
            let queue = if case.queue == Queue::Shared {
                "shared"
            } else {
                "own-class"
            };
            grid.add(&[&queue], figures);
        }
        write!(
            f,
            "Two routers of {}, hold time {} s, on a link of {} kbit/s with a queue of {} ms.\n\
             Each session is overloaded for up to {} s.\n\n{grid}",
            self.daemon,
            self.hold_time_seconds,
            self.link_kbit,
            self.queue_ms,
            self.time_limit_seconds
        )
    }
}

//! `soak`, `bfd-load` and `restarts`: does anything break?

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use pbgp_experiment::TableSource;
use pbgp_lab::{Bfd, Daemon};
use serde::Serialize;

use super::{Setup, json, print, require_namespaces, runs_parser};
use crate::endurance::soak::{self, Sample};
use crate::endurance::trend::{FEWEST_SAMPLES, Trend};
use crate::endurance::{bfd_load, restarts};
use crate::programs::Programs;
use crate::results::{FORMAT_VERSION, Grid};
use crate::workload::{Provenance, Routes};

const SOAK_PREFIXES: usize = 20_000;
const SOAK_IPV6_SHARE: f64 = 0.2;
/// The allocator keeps a varying part of what was freed.
const MEMORY_SLACK_PERCENT: u64 = 10;

#[derive(Serialize)]
struct Report<T> {
    format: u32,
    versions: BTreeMap<String, String>,
    table: Provenance,
    prefixes: usize,
    seconds: u64,
    #[serde(flatten)]
    found: T,
}

impl<T> Report<T> {
    fn new(programs: &Programs, routes: &Routes, start: Instant, found: T) -> Result<Self> {
        Ok(Self {
            format: FORMAT_VERSION,
            versions: programs.versions()?,
            table: routes.provenance.clone(),
            prefixes: routes.len(),
            seconds: start.elapsed().as_secs(),
            found,
        })
    }

    fn heading(&self) -> String {
        let versions = self.versions.iter();
        let versions: Vec<_> = versions.map(|(name, it)| format!("{name} {it}")).collect();
        let (versions, prefixes) = (versions.join(", "), self.prefixes);
        format!(
            "{versions}; {prefixes} prefixes, {}; {} s\n",
            self.table, self.seconds
        )
    }
}

fn find_programs(setup: &Setup) -> Result<Programs> {
    require_namespaces()?;
    Programs::find([Daemon::Pbgpd, Daemon::Bird], setup.pbgpd.as_deref())
}

#[derive(clap::Args)]
pub struct Soak {
    /// Start no further round after this many seconds
    #[arg(long, value_name = "SECONDS", default_value_t = 1200)]
    #[arg(value_parser = value_parser!(u64).range(0..=86_400))]
    duration: u64,
    #[command(flatten)]
    setup: Setup,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Soaked {
    rounds: Vec<Sample>,
    /// Empty after too few rounds.
    trends: Vec<Trend>,
}

impl Soak {
    pub fn execute(self) -> Result<()> {
        let (programs, seed) = (find_programs(&self.setup)?, self.setup.seed);
        let mut experiment = self.setup.open("reset")?;
        if self.setup.table.is_none() {
            experiment.table = TableSource::Generated {
                prefixes: self.setup.prefixes.map_or(SOAK_PREFIXES, |it| it as usize),
                ipv6_share: SOAK_IPV6_SHARE,
            };
        }
        let routes = Routes::load(&experiment, seed)?;
        let (start, mut rounds) = (Instant::now(), Vec::new());
        let mut soak = soak::Soak::start(&programs, &routes, seed)?;
        while rounds.is_empty() || start.elapsed() < Duration::from_secs(self.duration) {
            let round = rounds.len() + 1;
            let sample = (soak.round()).with_context(|| format!("seed {seed}, round {round}"))?;
            let (seconds, memory) = (start.elapsed().as_secs(), sample.memory_bytes >> 10);
            let descriptors = sample.descriptors;
            eprintln!("round {round}, {seconds} s: {memory} KiB, {descriptors} descriptors");
            rounds.push(sample);
        }
        let trends = trends(&rounds);
        let report = Report::new(&programs, &routes, start, Soaked { rounds, trends })?;
        print(match self.json {
            true => json(&report)?,
            false => report.heading() + &report.found.text(),
        })?;
        match report.found.trends.iter().find(|trend| !trend.is_flat) {
            Some(trend) => anyhow::bail!("{} grew", trend.resource),
            None => Ok(()),
        }
    }
}

fn trends(rounds: &[Sample]) -> Vec<Trend> {
    let trend = |resource, slack, value: fn(&Sample) -> u64| {
        Trend::of(
            resource,
            &rounds.iter().map(value).collect::<Vec<_>>(),
            slack,
        )
    };
    let trends = [
        trend("memory (KiB)", MEMORY_SLACK_PERCENT, |it| {
            it.memory_bytes >> 10
        }),
        trend("descriptors", 0, |it| it.descriptors),
        trend("nexthop objects", 0, |it| it.nexthop_objects),
        trend("the backup's nexthop objects", 0, |it| {
            it.backup_nexthop_objects
        }),
    ];
    trends.into_iter().flatten().collect()
}

impl Soaked {
    fn text(&self) -> String {
        let routes = format!(
            "Rounds: {}. After each, the kernel equalled the RIB.\n",
            self.rounds.len()
        );
        if self.trends.is_empty() {
            return format!("{routes}Growth is judged only from {FEWEST_SAMPLES} rounds on.\n");
        }
        let mut grid = Grid::new(&["resource"], &["second quarter", "last quarter", "flat"]);
        for trend in &self.trends {
            let verdict = if trend.is_flat { "yes" } else { "NO" };
            let figures = [
                trend.early.to_string(),
                trend.late.to_string(),
                verdict.into(),
            ];
            grid.add(&[&trend.resource], figures);
        }
        format!("{routes}\n{grid}")
    }
}

#[derive(clap::Args)]
pub struct BfdLoad {
    /// How often the table loads and fails
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = runs_parser())]
    runs: usize,
    /// The time between BFD packets
    #[arg(long, value_name = "MS", default_value_t = 50)]
    #[arg(value_parser = value_parser!(u32).range(10..=1000))]
    interval_ms: u32,
    /// How many may be missed
    #[arg(long, value_name = "N", default_value_t = 3)]
    #[arg(value_parser = value_parser!(u8).range(1..=50))]
    multiplier: u8,
    #[command(flatten)]
    setup: Setup,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl BfdLoad {
    pub fn execute(self) -> Result<()> {
        let programs = find_programs(&self.setup)?;
        let routes = Routes::load(&self.setup.open("reset")?, self.setup.seed)?;
        let (interval_ms, multiplier, runs) = (self.interval_ms, self.multiplier, self.runs);
        let bfd = Bfd {
            interval_ms,
            multiplier,
        };
        let start = Instant::now();
        let outcome = bfd_load::run(&programs, &routes, bfd, runs)?;
        let report = Report::new(&programs, &routes, start, outcome)?;
        let bfd_load::Downs { pbgpd, bird } = report.found.false_downs;
        print(match self.json {
            true => json(&report)?,
            false => format!(
                "{}BFD at {interval_ms} ms x {multiplier}, {} packets, the table loaded and failed {runs} times.\n\
                 False failures: {pbgpd} at pbgpd, {bird} at BIRD. Both then counted a real one.\n",
                report.heading(),
                report.found.packets
            ),
        })?;
        ensure!(pbgpd + bird == 0, "BFD flapped");
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct Restarts {
    /// How many
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = runs_parser())]
    runs: usize,
    /// How many BFD packets may be missed, at 300 ms each
    #[arg(long, value_name = "N", default_value_t = 3)]
    #[arg(value_parser = value_parser!(u8).range(1..=50))]
    multiplier: u8,
    #[command(flatten)]
    setup: Setup,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Restarts {
    pub fn execute(self) -> Result<()> {
        require_namespaces()?;
        let daemons = [Daemon::Pbgpd, Daemon::Bird, Daemon::Frr];
        let programs = Programs::find(daemons, self.setup.pbgpd.as_deref())?;
        let routes = Routes::load(&self.setup.open("reset")?, self.setup.seed)?;
        let bfd = Bfd {
            interval_ms: 300,
            multiplier: self.multiplier,
        };
        let start = Instant::now();
        let outcome = restarts::run(&programs, &routes, bfd, self.runs)?;
        let report = Report::new(&programs, &routes, start, outcome)?;
        let restarts::Outcome {
            packets,
            lost_packets,
            updates,
            session_resets,
            ..
        } = report.found;
        let mut pauses = report.found.pause_seconds.clone();
        pauses.sort_by(f64::total_cmp);
        print(match self.json {
            true => json(&report)?,
            false => format!(
                "{}{} restarts under {updates} UPDATEs: {lost_packets} of {packets} packets lost, {session_resets} sessions reset, every table right.\n\
                 Route work paused for {:.2} s at the median, and {:.2} s at most.\n",
                report.heading(),
                self.runs,
                pauses[self.runs / 2],
                pauses[self.runs - 1],
            ),
        })?;
        ensure!(
            lost_packets + session_resets == 0,
            "the restarts were noticed"
        );
        Ok(())
    }
}

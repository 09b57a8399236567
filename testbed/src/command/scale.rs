//! `scale`: one router under many feeds, clients and neighbors, beside other daemons.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{ValueEnum, value_parser};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use pbgp_lab::Daemon;
use serde::Serialize;

use super::entrant::Entrant;
use super::{Setup, json, keyword, print, require_namespaces, runs_parser, save, seconds_parser};
use crate::page::{Section, markdown_table, markdown_text};
use crate::programs::Programs;
use crate::results::{FORMAT_VERSION, Grid, figure, median};
use crate::scale::{Figures, Over, Prepared, Quantity, Scenario, Sizes};
use crate::workload::Routes;

/// No daemon is stopped sooner for being slower than another.
const SHORTEST_LIMIT: Duration = Duration::from_secs(20);
const DESCRIPTORS_PER_SESSION: u64 = 3;

#[derive(clap::Args)]
pub struct Scale {
    #[command(flatten)]
    setup: Setup,
    /// What to measure [default: everything]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    scenarios: Vec<Scenario>,
    /// The daemons to measure [default: all]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = entrant_parser())]
    daemons: Vec<Entrant>,
    /// How many feeds there are in `feeds`
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u16).range(1..=20))]
    feeds: u16,
    /// How many clients there are in `reflector`
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = value_parser!(u16).range(1..=1000))]
    clients: u16,
    /// How many neighbors there are in `neighbors`
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u16).range(2..=4000))]
    neighbors: u16,
    /// How long `idle` watches the router, and `lone-update` goes on at most
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = seconds_parser)]
    watch: Duration,
    /// How many runs each median is taken over
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = runs_parser())]
    runs: usize,
    /// Stop a daemon that has taken this long over one load
    #[arg(long, value_name = "SECONDS", default_value = "300", value_parser = seconds_parser)]
    time_limit: Duration,
    /// Stop a daemon other than pbgpd at this many times the best time so far, but not before 20 s
    #[arg(long, value_name = "FACTOR", default_value_t = 3, value_parser = value_parser!(u32).range(1..=1000))]
    give_up: u32,
    /// Keep each scenario's table in this Markdown page, between its markers
    #[arg(long, value_name = "FILE.md")]
    page: Option<PathBuf>,
    /// Keep the JSON in this file, rewritten after every run
    #[arg(long, value_name = "FILE.json")]
    save: Option<PathBuf>,
    /// Print JSON, with the figures of every run
    #[arg(long)]
    json: bool,
}

/// The other ways to set pbgpd up differ only in a failover.
const ENTRANTS: [Entrant; 6] = [
    Entrant::Pbgpd,
    Entrant::PbgpdUnranked,
    Entrant::Bird,
    Entrant::Frr,
    Entrant::Openbgpd,
    Entrant::Gobgp,
];

fn entrant_parser() -> impl TypedValueParser<Value = Entrant> {
    PossibleValuesParser::new(ENTRANTS.iter().filter_map(Entrant::to_possible_value))
        .try_map(|name| Entrant::from_str(&name, false))
}

#[derive(Serialize)]
struct Report {
    format: u32,
    seed: u64,
    versions: BTreeMap<String, String>,
    processors: usize,
    scenarios: Vec<Table>,
}

/// The results of one scenario.
#[derive(Serialize)]
struct Table {
    name: Scenario,
    description: String,
    results: Vec<Entry>,
}

#[derive(Serialize)]
struct Entry {
    daemon: Entrant,
    median: Figures,
    runs: Vec<Figures>,
    /// The limit at which it was stopped. It is then run no more, and has no medians.
    over_seconds: Option<f64>,
    error: Option<String>,
}

impl Scale {
    pub fn execute(self) -> Result<()> {
        let mut scenarios = Vec::new();
        for scenario in chosen(&self.scenarios) {
            let entrants = self.entrants(scenario);
            if entrants.is_empty() {
                let name = keyword(&scenario);
                ensure!(self.scenarios.is_empty(), "only pbgpd runs `{name}`");
                continue;
            }
            let name = format!("scale {}", keyword(&scenario));
            let section = self.page.as_ref().map(|page| Section::open(page, &name));
            scenarios.push((scenario, entrants, section.transpose()?));
        }
        require_namespaces()?;
        let entrants = scenarios.iter().flat_map(|(_, entrants, _)| entrants);
        let daemons = entrants.map(|entrant| entrant.daemon());
        let programs = Programs::find(daemons, self.setup.pbgpd.as_deref())?;
        self.raise_descriptor_limit()?;
        let mut report = Report {
            format: FORMAT_VERSION,
            seed: self.setup.seed,
            versions: programs.versions()?,
            processors: std::thread::available_parallelism().map_or(1, usize::from),
            scenarios: Vec::new(),
        };
        save(self.save.as_deref(), &report)?;
        let sizes = Sizes {
            routes: &Routes::load(&self.setup.open("reset")?, self.setup.seed)?,
            feeds: self.feeds.into(),
            clients: self.clients.into(),
            neighbors: self.neighbors.into(),
            watch: self.watch,
            seed: self.setup.seed,
        };

        for (index, (scenario, entrants, section)) in scenarios.into_iter().enumerate() {
            let prepared = scenario.prepare(sizes);
            report.scenarios.push(Table {
                name: scenario,
                description: prepared.description.clone(),
                results: entrants.iter().copied().map(Entry::new).collect(),
            });
            for entrant in (0..self.runs).flat_map(|_| 0..entrants.len()) {
                self.run(&prepared, &programs, &mut report.scenarios[index], entrant)?;
                save(self.save.as_deref(), &report)?;
            }
            let table = &report.scenarios[index];
            let (caption, grid) = (self.caption(table, &report), table.grid(&report));
            if let Some(section) = section {
                section.write(&(markdown_text(&caption) + "\n" + &markdown_table(&grid)))?;
            }
            if !self.json {
                print(format_args!("{caption}\n\n{grid}\n"))?;
            }
        }
        if self.json {
            print(json(&report)?)?;
        }
        let entries = report.scenarios.iter().flat_map(|table| &table.results);
        let failed = entries.filter(|entry| entry.error.is_some()).count();
        ensure!(failed == 0, "{failed} of the measurements failed");
        Ok(())
    }

    fn entrants(&self, scenario: Scenario) -> Vec<Entrant> {
        let mut entrants = chosen(&self.daemons);
        entrants.retain(|entrant| ENTRANTS.contains(entrant));
        entrants.retain(|&entrant| scenario.is_comparison() || entrant == Entrant::Pbgpd);
        entrants
    }

    /// Adds one run to an entry. A daemon that fails must not cost the others their turn.
    fn run(
        &self,
        prepared: &Prepared<'_>,
        programs: &Programs,
        table: &mut Table,
        entrant: usize,
    ) -> Result<()> {
        let times = table
            .results
            .iter()
            .filter_map(|entry| entry.median.get(&Quantity::Seconds));
        let best = times.copied().reduce(f64::min);
        let entry = &mut table.results[entrant];
        if entry.over_seconds.is_some() || entry.error.is_some() {
            return Ok(());
        }
        let daemon = entry.daemon.daemon();
        let limit = match best.filter(|_| daemon != Daemon::Pbgpd) {
            Some(best) => Duration::from_secs_f64((best * f64::from(self.give_up)).ceil())
                .max(SHORTEST_LIMIT)
                .min(self.time_limit),
            None => self.time_limit,
        };
        eprintln!("{}, {}", keyword(&table.name), keyword(&entry.daemon));
        let has_rank = entry.daemon == Entrant::Pbgpd;
        entry.record(prepared.run(programs.get(daemon)?, has_rank, limit));
        Ok(())
    }

    fn caption(&self, table: &Table, report: &Report) -> String {
        let runs = match self.runs {
            1 => "One run".into(),
            runs => format!("Medians of {runs} runs"),
        };
        format!(
            "{}. {runs} on {} processors.",
            table.description, report.processors
        )
    }

    /// The daemons inherit it.
    fn raise_descriptor_limit(&self) -> Result<()> {
        let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
        let sessions = |scenario| match scenario {
            Scenario::Neighbors => self.neighbors,
            Scenario::Reflector => 2 * self.clients,
            _ => 2 * self.feeds,
        };
        let most = chosen(&self.scenarios).into_iter().map(sessions).max();
        let needed = u64::from(most.unwrap_or(0)) * DESCRIPTORS_PER_SESSION + 100;
        ensure!(
            hard >= needed,
            "so many BGP sessions need {needed} open files, and the limit is {hard}; see `ulimit -Hn`"
        );
        // Some containers allow a billion, and a daemon may size an array by it.
        let soft = hard.min(needed.max(1 << 14));
        Ok(setrlimit(Resource::RLIMIT_NOFILE, soft, hard)?)
    }
}

/// Those named, without repeats; or all, if none is.
fn chosen<T: ValueEnum + Copy + PartialEq>(named: &[T]) -> Vec<T> {
    let is_chosen = |value: &&T| named.is_empty() || named.contains(value);
    T::value_variants()
        .iter()
        .filter(is_chosen)
        .copied()
        .collect()
}

impl Entry {
    fn new(daemon: Entrant) -> Self {
        Self {
            daemon,
            median: Figures::new(),
            runs: Vec::new(),
            over_seconds: None,
            error: None,
        }
    }

    fn record(&mut self, outcome: Result<Figures>) {
        self.median.clear();
        match outcome {
            Ok(figures) => {
                if let Some((quantity, &value)) = figures.first_key_value() {
                    eprintln!("      {}: {}", quantity.title(), figure(value));
                }
                self.runs.push(figures);
                for &quantity in self.runs[0].keys() {
                    let values = self.runs.iter().filter_map(|run| run.get(&quantity));
                    let middle = median(values.copied());
                    self.median.extend(middle.map(|middle| (quantity, middle)));
                }
            }
            Err(error) => {
                eprintln!("      {error:#}");
                match error.downcast_ref() {
                    Some(Over(limit)) => self.over_seconds = Some(limit.as_secs_f64()),
                    None => self.error = Some(format!("{error:#}")),
                }
            }
        }
    }
}

impl Table {
    /// A row for each quantity, and a column for each daemon.
    fn grid(&self, report: &Report) -> Grid {
        let title = |entry: &Entry| {
            let name = entry.daemon.daemon().to_string();
            match (entry.daemon, report.versions.get(&name)) {
                (Entrant::PbgpdUnranked, _) => name + ", no rank",
                (_, Some(version)) => format!("{name} {version}"),
                (_, None) => name,
            }
        };
        let titles: Vec<_> = self.results.iter().map(title).collect();
        let mut grid = Grid::new(&[""], &Vec::from_iter(titles.iter().map(String::as_str)));
        let measured = self.results.iter().flat_map(|entry| entry.median.keys());
        let mut quantities: BTreeSet<_> = measured.copied().collect();
        if quantities.is_empty() {
            quantities.insert(Quantity::Seconds);
        }
        for (row, quantity) in quantities.into_iter().enumerate() {
            let cell = |entry: &Entry| match (entry.median.get(&quantity), entry.over_seconds) {
                (Some(&value), _) => figure(value),
                (None, _) if row > 0 => "-".into(),
                (None, Some(limit)) => format!("over {limit} s"),
                (None, None) => "failed".into(),
            };
            grid.add(&[&quantity.title()], self.results.iter().map(cell));
        }
        grid
    }
}

//! `congestion`: a BGP session or an OSPF adjacency on an overloaded link, with and without a class of its own.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::value_parser;
use pbgp_files::decode_text;
use pbgp_lab::Daemon;
use pbgp_wire::Family;
use serde::Serialize;

use super::{json, keyword, print, require_namespaces, runs_parser};
use crate::congestion::{
    Bench, CONTROL_CLASS, Case, Findings, HELLO_SECONDS, LINK_KBIT, Protocol, Queue,
};
use crate::programs::Programs;
use crate::results::{FORMAT_VERSION, Grid};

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
    /// How long a packet waits in the full queue, which is the round-trip time
    #[arg(long, value_name = "MS", default_value_t = 100, value_parser = value_parser!(u32).range(10..=10_000))]
    queue_ms: u32,
    /// The routers' protocol. OSPF is BIRD's, with a hello each second
    #[arg(long, default_value = "bgp")]
    protocol: Protocol,
    /// Keep up the overload after a flap, and time the recovery too
    #[arg(long)]
    recovery: bool,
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
    /// The BGP daemon of both routers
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

#[derive(Serialize)]
struct Report {
    format: u32,
    daemon: String,
    protocol: Protocol,
    #[serde(skip)]
    awaits_recovery: bool,
    link_kbit: u32,
    queue_ms: f64,
    hold_time_seconds: u16,
    time_limit_seconds: u64,
    results: Vec<Findings>,
}

impl Congestion {
    pub fn execute(self) -> Result<()> {
        let own_class = self
            .recipe
            .as_deref()
            .map_or(Ok(CONTROL_CLASS.into()), read_recipe)?;
        require_namespaces()?;
        let daemon = match self.protocol {
            Protocol::Bgp => self.daemon.parse().map_err(|cause| anyhow!("{cause}"))?,
            Protocol::Ospf => Daemon::Bird,
        };
        let programs = Programs::find([daemon], self.pbgpd.as_deref())?;
        let bench = Bench {
            program: programs.get(daemon)?,
            protocol: self.protocol,
            recipe: &own_class,
            awaits_recovery: self.recovery,
            seed: self.seed,
            family: if self.ipv6 {
                Family::Ipv6
            } else {
                Family::Ipv4
            },
            hold_time: self.hold_time,
            time_limit: Duration::from_secs(self.time_limit),
        };
        let case = |queue, overload_percent| Case {
            queue,
            overload_percent,
            queue_ms: self.queue_ms,
        };
        let cases: Vec<_> = (self.queues.iter())
            .flat_map(|&queue| {
                self.overloads
                    .iter()
                    .map(move |&percent| case(queue, percent))
            })
            .collect();
        let report = Report {
            format: FORMAT_VERSION,
            daemon: format!("{daemon} {}", bench.program.version()?),
            link_kbit: LINK_KBIT,
            queue_ms: self.queue_ms.into(),
            protocol: self.protocol,
            awaits_recovery: self.recovery,
            hold_time_seconds: self.hold_time,
            time_limit_seconds: self.time_limit,
            results: bench.measure(&cases, self.runs)?,
        };
        print(if self.json {
            json(&report)?
        } else {
            report.to_string()
        })
    }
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
        let mut titles = vec![
            "overload",
            "data lost",
            "flaps",
            "mean s to a flap",
            "formula",
        ];
        titles.extend(
            ["recoveries", "mean s to recover", "formula"]
                .into_iter()
                .filter(|_| self.awaits_recovery),
        );
        let mut grid = Grid::new(&["queue"], &titles);
        for found in &self.results {
            let mut figures = vec![
                format!("{}%", found.case.overload_percent),
                format!("{:.0}%", found.data_loss * 100.0),
            ];
            let flaps = (found.flap_tally(), found.predicted_seconds_to_flap);
            let recoveries = self
                .awaits_recovery
                .then(|| (found.recovery_tally(), found.predicted_seconds_to_recover));
            for (tally, predicted) in std::iter::once(flaps).chain(recoveries) {
                figures.extend(tally.cells(predicted));
            }
            grid.add(&[&keyword(&found.case.queue)], figures);
        }
        let timer = match self.protocol {
            Protocol::Bgp => format!("hold time {} s", self.hold_time_seconds),
            Protocol::Ospf => format!("OSPF with a hello every {HELLO_SECONDS} s"),
        };
        write!(
            f,
            "Two routers of {}, {timer}, on a link of {} kbit/s with a queue of {} ms.\n\
             Each session is overloaded for up to {} s.\n\n{grid}",
            self.daemon, self.link_kbit, self.queue_ms, self.time_limit_seconds
        )
    }
}

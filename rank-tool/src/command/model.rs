//! `model`: the formulas of Brenes et al.

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use pbgp_plot::{Axis, LinePlot, Series};
use pbgp_ranking::{Metric, model};
use serde::Serialize;

use super::show::Carrying;
use crate::input::RankFile;
use crate::output::{Columns, Report, grouped, or_dash, origin_note, ratio, save, span};
use crate::value;

/// The sampling rates that the paper compares, in packets a second.
pub const RATES: [u32; 5] = [1, 10, 100, 1000, 10_000];
const MAX_SAMPLES: u64 = 1_000_000_000_000_000_000;

/// The traffic, and how much of it is sampled.
#[derive(clap::Args)]
pub struct ScenarioOptions {
    /// The size of the routing table [default with --rank: the length of the rank]
    #[arg(long, value_name = "N", value_parser = value::prefixes, required_unless_present = "rank")]
    prefixes: Option<usize>,
    /// The exponent of Zipf's law for bytes
    #[arg(long, value_name = "A", value_parser = value::alpha, required_unless_present = "rank")]
    alpha: Option<f64>,
    /// The exponent for packets [default: --alpha]
    #[arg(long, value_name = "A", value_parser = value::alpha)]
    packet_alpha: Option<f64>,
    /// Take the traffic from this rank's counts, in place of Zipf's law
    #[arg(long, value_name = "FILE", conflicts_with_all = ["alpha", "packet_alpha"])]
    rank: Option<PathBuf>,
    /// How many packets the rank is made from [default: all]
    #[arg(long, value_name = "S", group = "sampling")]
    #[arg(value_parser = |text: &str| value::whole(text, 0..=MAX_SAMPLES))]
    samples: Option<u64>,
    /// Packets sampled a second, in place of --samples
    #[arg(long, value_name = "R", group = "sampling")]
    #[arg(value_parser = |text: &str| value::number(text, 0.0..=1e9))]
    rate: Option<f64>,
    /// The measuring interval that goes with a rate
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = value::positive_duration)]
    interval: Duration,
}

#[derive(Serialize)]
pub struct Scenario {
    pub prefixes: usize,
    alpha: Option<f64>,
    packet_alpha: Option<f64>,
    pub samples: Option<u64>,
    /// Says where the traffic comes from.
    #[serde(skip)]
    pub description: String,
    /// The share of every prefix, heaviest first.
    #[serde(skip)]
    pub bytes: Vec<f64>,
    #[serde(skip)]
    pub packets: Vec<f64>,
    #[serde(skip)]
    rank: Option<RankFile>,
}

impl ScenarioOptions {
    pub fn load(&self) -> Result<Scenario> {
        let packet_alpha = self.packet_alpha.or(self.alpha);
        let rank = self.rank.as_deref().map(RankFile::load).transpose()?;
        let (traffic, bytes, packets) = if let Some(file) = &rank {
            let bytes = file.require_shares(Metric::Bytes)?;
            let packets = file
                .shares(Metric::Packets)
                .unwrap_or_else(|| bytes.clone());
            let mut both: Vec<(f64, f64)> = bytes.into_iter().zip(packets).collect();
            both.sort_by(|a, b| b.0.total_cmp(&a.0));
            both.resize(file.table_size(self.prefixes)?, (0.0, 0.0));
            let (bytes, packets) = both.into_iter().unzip();
            (
                format!(
                    "{}The traffic of {}",
                    origin_note(file.rank.header.synthetic),
                    file.name
                ),
                bytes,
                packets,
            )
        } else {
            // The parser requires both where there is no rank.
            let (prefixes, alpha) = (self.prefixes.unwrap_or(1), self.alpha.unwrap_or(0.0));
            let packets = model::zipf(prefixes, packet_alpha.unwrap_or(alpha));
            (
                format!("Zipf traffic with alpha {alpha}"),
                model::zipf(prefixes, alpha),
                packets,
            )
        };
        let at_rate = self
            .rate
            .map(|rate| (rate * self.interval.as_secs_f64()).round() as u64);
        Ok(Scenario {
            prefixes: bytes.len(),
            alpha: self.alpha,
            packet_alpha,
            samples: self.samples.or(at_rate),
            description: format!(
                "{traffic}, in a table of {} prefixes.",
                grouped(bytes.len())
            ),
            bytes,
            packets,
            rank,
        })
    }
}

impl Scenario {
    /// The RO of its rank, as that is ordered, on the traffic of `later`.
    fn ro_on(&self, later: &RankFile) -> Result<f64> {
        let ranked = self
            .rank
            .as_ref()
            .map_or(&[][..], |file| file.rank.prefixes());
        let places: HashMap<_, _> = ranked.iter().zip(1u32..).collect();
        let unranked = later
            .rank
            .prefixes()
            .iter()
            .filter(|it| !places.contains_key(it))
            .count();
        ensure!(
            ranked.len() + unranked <= self.prefixes,
            "the two files have {} prefixes together; give the size of the routing table with --prefixes",
            grouped(ranked.len() + unranked)
        );
        let place = |prefix| {
            places
                .get(prefix)
                .map_or(model::unranked_place(ranked.len(), self.prefixes), |&it| {
                    it.into()
                })
        };
        let shares = later
            .rank
            .prefixes()
            .iter()
            .zip(later.require_shares(Metric::Bytes)?);
        Ok(model::ro_of_mean_place(
            shares.map(|(prefix, share)| share * place(prefix)).sum(),
            self.prefixes,
        ))
    }

    pub fn ro(&self, samples: Option<f64>) -> f64 {
        match samples {
            Some(samples) => model::sampled_ro(&self.bytes, &self.packets, samples),
            None => model::ro(&self.bytes, self.prefixes),
        }
    }
}

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    scenario: ScenarioOptions,
    /// Judge --rank by the counts of this later rank, and not by the traffic that it was made from
    #[arg(
        long,
        value_name = "FILE",
        requires = "rank",
        conflicts_with = "sampling"
    )]
    traffic: Option<PathBuf>,
    /// The time from the failure until the last prefix recovers; adds outage
    #[arg(long, value_name = "TIME", value_parser = value::positive_duration)]
    convergence: Option<Duration>,
    /// The time from the failure until the first prefix recovers
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = value::duration, requires = "convergence")]
    first_recovery: Duration,
    /// The link's traffic, such as 53.8M; adds loss in bytes
    #[arg(long, value_name = "BYTES", requires = "convergence")]
    #[arg(value_parser = |text: &str| value::number(text, 0.0..=1e15))]
    bytes_per_second: Option<f64>,
    /// Also plot RO against the number of samples, as SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

#[derive(Serialize)]
pub struct Prediction {
    #[serde(flatten)]
    scenario: Scenario,
    ro: f64,
    /// `ro` is that of a rank on the traffic that it was made from.
    on_own_traffic: bool,
    /// The file whose traffic `ro` is for instead.
    traffic: Option<String>,
    unsampled_ro: f64,
    tidr_ro: f64,
    /// The place in the rank of the average byte.
    mean_place: f64,
    expected_seen: Option<f64>,
    #[serde(flatten)]
    carrying: Carrying,
    interval_seconds: f64,
    rates: Vec<AtRate>,
    loss: Option<Vec<Loss>>,
}

#[derive(Serialize)]
struct AtRate {
    rate: u32,
    ro: f64,
}

/// What one order loses. Outage is recovery time averaged over the traffic.
#[derive(Serialize)]
struct Loss {
    order: &'static str,
    order_dependent_seconds: f64,
    total_seconds: f64,
    order_dependent_bytes: Option<f64>,
    total_bytes: Option<f64>,
}

impl Arguments {
    pub fn run(self) -> Result<Prediction> {
        ensure!(
            self.convergence
                .is_none_or(|last| last >= self.first_recovery),
            "--first-recovery is later than --convergence"
        );
        let scenario = self.scenario.load()?;
        let samples = scenario.samples.map(|samples| samples as f64);
        let later = self.traffic.as_deref().map(RankFile::load).transpose()?;
        let ro = later
            .as_ref()
            .map_or(Ok(scenario.ro(samples)), |later| scenario.ro_on(later))?;
        let unsampled_ro = scenario.ro(None);
        let tidr_ro = model::tidr_ro(&scenario.bytes, scenario.prefixes);
        if let Some(path) = &self.plot {
            save(path, plot(&scenario, unsampled_ro, tidr_ro).to_svg())?;
        }
        let interval_seconds = self.scenario.interval.as_secs_f64();
        let at_rate = |rate| AtRate {
            rate,
            ro: scenario.ro(Some(f64::from(rate) * interval_seconds)),
        };
        let orders = [("rank", ro), ("tidr", tidr_ro), ("random", 1.0)];
        Ok(Prediction {
            on_own_traffic: scenario.rank.is_some() && later.is_none(),
            traffic: later.map(|it| it.name),
            ro,
            unsampled_ro,
            tidr_ro,
            mean_place: mean_place(ro, scenario.prefixes),
            expected_seen: samples.map(|samples| model::expected_seen(&scenario.packets, samples)),
            carrying: Carrying::of(&scenario.bytes),
            interval_seconds,
            rates: RATES.map(at_rate).into(),
            loss: self.convergence.map(|last| {
                orders
                    .map(|(order, ro)| self.loss(order, ro, scenario.prefixes, last))
                    .into()
            }),
            scenario,
        })
    }

    /// Prefixes recover at equal steps from `--first-recovery` to `last`.
    fn loss(&self, order: &'static str, ro: f64, prefixes: usize, last: Duration) -> Loss {
        let step = (last - self.first_recovery).as_secs_f64() / (prefixes - 1).max(1) as f64;
        let order_dependent_seconds = (mean_place(ro, prefixes) - 1.0) * step;
        let total_seconds = self.first_recovery.as_secs_f64() + order_dependent_seconds;
        Loss {
            order,
            order_dependent_seconds,
            total_seconds,
            order_dependent_bytes: self
                .bytes_per_second
                .map(|rate| rate * order_dependent_seconds),
            total_bytes: self.bytes_per_second.map(|rate| rate * total_seconds),
        }
    }
}

fn mean_place(ro: f64, prefixes: usize) -> f64 {
    ro * model::unranked_place(0, prefixes)
}

fn plot(scenario: &Scenario, unsampled_ro: f64, tidr_ro: f64) -> LinePlot {
    let samples = (8..=40).map(|quarters| 10f64.powf(f64::from(quarters) / 4.0));
    let level = |name, ro| Series::line(name, [(1e2, ro), (1e10, ro)]).dashed();
    LinePlot::new(
        "RO by the number of packets sampled",
        Axis::log("packets sampled"),
        Axis::log("RO"),
    )
    .subtitle(format!("Model. {}", scenario.description))
    .series(Series::line(
        "sampled rank",
        samples.map(|samples| (samples, scenario.ro(Some(samples)))),
    ))
    .series(level("every packet counted", unsampled_ro))
    .series(level("TIDR", tidr_ro))
}

impl Report for Prediction {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        let rounded = |number: f64| grouped(number.round());
        writeln!(out, "{}", self.scenario.description)?;
        if self.on_own_traffic {
            writeln!(
                out,
                "The rank is judged by the traffic that it was made from, which flatters it; --traffic takes another."
            )?;
        } else if let Some(name) = &self.traffic {
            writeln!(
                out,
                "RO, the mean place and the rank's loss are for the traffic of {name}."
            )?;
        }
        writeln!(out)?;
        let mut facts = Columns::new("<>");
        facts.fact("RO", ratio(self.ro));
        if let (Some(samples), Some(seen)) = (self.scenario.samples, self.expected_seen) {
            facts.fact("packets sampled", grouped(samples));
            facts.fact("prefixes seen in them", rounded(seen));
            facts.fact("RO with every packet", ratio(self.unsampled_ro));
        }
        facts.fact("RO of TIDR", ratio(self.tidr_ro));
        facts.fact("mean place of a byte", rounded(self.mean_place));
        self.carrying.add_to(&mut facts);
        facts.write(out)?;

        let mut rates = Columns::new("<>>>>>>");
        let heading = format!(
            "packets a second for {}",
            span(Duration::from_secs_f64(self.interval_seconds))
        );
        rates.row(
            [heading]
                .into_iter()
                .chain(RATES.map(grouped))
                .chain(["all".into()]),
        );
        let ratios = self
            .rates
            .iter()
            .map(|rate| rate.ro)
            .chain([self.unsampled_ro]);
        rates.row(["RO".into()].into_iter().chain(ratios.map(ratio)));
        writeln!(out)?;
        rates.write(out)?;

        let Some(losses) = &self.loss else {
            return Ok(());
        };
        let mut table = Columns::new("<>>>>");
        table.row([
            "order",
            "total outage",
            "order-dependent",
            "total bytes lost",
            "order-dependent",
        ]);
        for loss in losses {
            let seconds = [loss.total_seconds, loss.order_dependent_seconds]
                .map(|seconds| format!("{seconds:.3} s"));
            let bytes = [loss.total_bytes, loss.order_dependent_bytes]
                .map(|bytes| or_dash(bytes.map(rounded)));
            table.row([loss.order.into()].into_iter().chain(seconds).chain(bytes));
        }
        writeln!(out)?;
        table.write(out)
    }
}

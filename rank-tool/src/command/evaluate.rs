//! `evaluate`: a rank's RO on later traffic, bin by bin.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use pbgp_plot::{Axis, LinePlot, Series};
use serde::Serialize;

use crate::input::{RankFile, TableOptions};
use crate::output::{
    Columns, Report, grouped, origin_note, percent, save, span, system_time, warn,
};
use crate::spread::Spread;
use crate::trace::{
    Baseline, Bins, Destinations, Order, Span, Tally, Totals, TraceOptions, Traces,
};
use crate::value;

#[derive(clap::Args)]
pub struct Arguments {
    /// The rank file
    rank: PathBuf,
    #[command(flatten)]
    traces: TraceOptions,
    #[command(flatten)]
    table: TableOptions,
    /// The length of traffic that stands for one failure
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = value::positive_duration)]
    bin: Duration,
    /// Also plot the distribution of RO over the bins, as SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

#[derive(Serialize)]
pub struct Evaluation {
    #[serde(flatten)]
    totals: Totals,
    prefixes: usize,
    ranked: usize,
    bin_seconds: f64,
    #[serde(flatten)]
    comparison: Comparison,
    per_bin: Vec<BinResult>,
}

/// A rank beside its lower bound and TIDR, over some bins.
#[derive(Serialize)]
pub struct Comparison {
    pub bins: usize,
    pub ro: Spread,
    pub lower_bound: Spread,
    pub tidr: Option<Spread>,
    /// The mean share of a bin's bytes whose prefix is not in the rank.
    pub unranked_share: f64,
}

impl Comparison {
    pub fn of(bins: &[Baseline], prefixes: usize) -> Self {
        let tidr: Option<Vec<f64>> = bins
            .iter()
            .map(|bin| Some(bin.tidr?.ro(prefixes)))
            .collect();
        Self {
            bins: bins.len(),
            ro: Spread::of(bins.iter().map(|bin| bin.rank.ro(prefixes))),
            lower_bound: Spread::of(bins.iter().map(|bin| bin.lower_bound.ro(prefixes))),
            tidr: tidr.map(Spread::of),
            unranked_share: Spread::of(bins.iter().map(|bin| bin.rank.unranked_share)).mean,
        }
    }

    /// Each order's name and RO.
    pub fn rows(&self) -> impl Iterator<Item = (&'static str, Spread)> {
        let rows = [("rank", self.ro), ("lower bound", self.lower_bound)];
        rows.into_iter().chain(self.tidr.map(|tidr| ("TIDR", tidr)))
    }
}

#[derive(Serialize)]
struct BinResult {
    /// In seconds since the Unix epoch.
    start: f64,
    bytes: u64,
    ro: f64,
    lower_bound: f64,
    tidr: Option<f64>,
}

impl Arguments {
    pub fn run(self) -> Result<Evaluation> {
        let file = RankFile::load(&self.rank)?;
        let mut traces = Traces::find(&self.traces)?;
        let mut destinations = Destinations::new(self.table.load()?, file.rank.prefixes());
        let (order, ranked) = order(&file, &destinations)?;

        let (mut bins, mut tally) = (Bins::new(self.bin), Tally::default());
        let mut scored: Vec<(Span, u64, Baseline)> = Vec::new();
        let score = |span, tally: &Tally| (span, tally.total_bytes(), order.baseline(tally));
        loop {
            let before = scored.len();
            let had_file = traces.read_next(&mut destinations, |packet, _| {
                if let Some(span) = bins.advance(packet.time) {
                    scored.push(score(span, &tally));
                    tally.clear();
                }
                tally.add(packet, 1);
            })?;
            if !had_file {
                break;
            }
            let last = bins
                .finish()
                .filter(|&last| !bins.is_stub(last, scored.len() > before));
            scored.extend(last.map(|span| score(span, &tally)));
            tally.clear();
        }
        let mut totals = traces.finish()?;
        totals.synthetic |= file.rank.header.synthetic;
        warn_of_overlap(&file, scored.iter().map(|&(span, ..)| span));

        let prefixes = destinations.table_size(self.table.prefixes);
        let baselines: Vec<Baseline> = scored.iter().map(|&(.., baseline)| baseline).collect();
        let per_bin = scored.iter().map(|&(span, bytes, baseline)| BinResult {
            start: span.start.as_secs_f64(),
            bytes,
            ro: baseline.rank.ro(prefixes),
            lower_bound: baseline.lower_bound.ro(prefixes),
            tidr: baseline.tidr.map(|tidr| tidr.ro(prefixes)),
        });
        let evaluation = Evaluation {
            totals,
            prefixes,
            ranked,
            bin_seconds: self.bin.as_secs_f64(),
            comparison: Comparison::of(&baselines, prefixes),
            per_bin: per_bin.collect(),
        };
        if let Some(path) = &self.plot {
            save(path, evaluation.plot().to_svg())?;
        }
        Ok(evaluation)
    }
}

/// The rank's order and length. A prefix that the table lacks takes no time to recover.
fn order(file: &RankFile, destinations: &Destinations) -> Result<(Order, usize)> {
    let metric = file.rank.header.ranked_by;
    let routed = file.rank.entries().filter_map(|entry| {
        Some((
            destinations.number(entry.prefix)?,
            entry.count(metric).unwrap_or(0),
        ))
    });
    let routed: Vec<_> = routed.collect();
    let (name, all, missing) = (&file.name, file.rank.len(), file.rank.len() - routed.len());
    ensure!(
        missing < all || all == 0,
        "{name}: none of its prefixes is in the table; was it made with another?"
    );
    if missing > 0 {
        warn(format_args!(
            "{name}: {} of {} prefixes are not in the table and take no place; {} of the rank matches",
            grouped(missing),
            grouped(all),
            percent(file.matched_share(|prefix| destinations.number(prefix).is_some()))
        ));
    }
    Ok((Order::new(&routed), routed.len()))
}

fn warn_of_overlap(file: &RankFile, bins: impl Iterator<Item = Span>) {
    let header = &file.rank.header;
    let (Some(from), Some(to)) = (header.measured_from, header.measured_to) else {
        return;
    };
    let middles = bins.map(|span| system_time(span.start + span.length() / 2));
    let inside = middles.filter(|middle| (from..to).contains(middle)).count();
    if inside > 0 {
        warn(format_args!(
            "{}: its measuring interval holds {} of the bins, which flatters RO",
            file.name,
            grouped(inside)
        ));
    }
}

impl Evaluation {
    fn plot(&self) -> LinePlot {
        let series = |name, ro: fn(&BinResult) -> Option<f64>| {
            let mut values: Vec<f64> = self.per_bin.iter().filter_map(ro).collect();
            values.sort_unstable_by(f64::total_cmp);
            let foot = (*values.first()?, 0.0);
            let steps = values
                .iter()
                .zip(1u32..)
                .map(|(&ro, count)| (ro, f64::from(count) / values.len() as f64));
            Some(Series::steps(name, [foot].into_iter().chain(steps)))
        };
        let subtitle = format!(
            "{}Bins: {}. Table: {} prefixes.",
            origin_note(self.totals.synthetic),
            self.bins_text(),
            grouped(self.prefixes)
        );
        let plot = LinePlot::new(
            "RO over the bins",
            Axis::log("RO"),
            Axis::linear("share of bins at or below"),
        );
        let all = [
            series("rank", |bin| Some(bin.ro)),
            series("lower bound", |bin| Some(bin.lower_bound)),
            series("TIDR", |bin| bin.tidr),
        ];
        all.into_iter()
            .flatten()
            .fold(plot.subtitle(subtitle), LinePlot::series)
    }

    fn bins_text(&self) -> String {
        format!(
            "{} of {}",
            grouped(self.comparison.bins),
            span(Duration::from_secs_f64(self.bin_seconds))
        )
    }
}

impl Report for Evaluation {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut facts = Columns::new("<<");
        self.totals.add_to(&mut facts);
        facts.fact("bins", self.bins_text());
        facts.fact(
            "prefixes",
            format_args!(
                "{} ({} ranked)",
                grouped(self.prefixes),
                grouped(self.ranked)
            ),
        );
        facts.fact("unranked bytes", percent(self.comparison.unranked_share));
        facts.write(out)?;
        Spread::write_table(out, "RO", self.comparison.rows())
    }
}

//! The scores of all bins, summed up for each question of the study.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use pbgp_ranking::{Metric, Rank, model};
use serde::Serialize;

use super::measure::Measurement;
use super::score::BinScores;
use super::{Design, blend};
use crate::command::evaluate::Comparison;
use crate::command::show::Carrying;
use crate::output::{
    Columns, Report, grouped, or_dash, percent, ratio, rfc3339, span, system_time,
};
use crate::spread::Spread;
use crate::trace::{Score, Totals};
use crate::zipf_fit::Observations;

const SECONDS_A_DAY: f64 = 86_400.0;

#[derive(Serialize)]
pub struct Findings {
    #[serde(flatten)]
    pub totals: Totals,
    pub prefixes: usize,
    ranked: usize,
    measured_from: String,
    interval_seconds: f64,
    covered_seconds: f64,
    bin_seconds: f64,
    recent_seconds: f64,
    seed: u64,
    alpha: Option<f64>,
    packet_alpha: Option<f64>,
    #[serde(flatten)]
    carrying: Carrying,
    /// The rank of the whole interval, on all bins.
    #[serde(flatten)]
    pub whole: Comparison,
    pub intervals: Vec<Interval>,
    pub rates: Vec<Rate>,
    pub validity: Vec<Age>,
    pub blend_bins: usize,
    pub blends: Vec<Blend>,
    pub blend_lower_bound: Spread,
    #[serde(skip)]
    pub design: Design,
    #[serde(skip)]
    folder: String,
}

#[derive(Serialize)]
pub struct Interval {
    pub name: String,
    from_seconds: f64,
    to_seconds: f64,
    ranked: usize,
    pub ro: Spread,
}

#[derive(Serialize)]
pub struct Rate {
    pub rate: u32,
    samples: u64,
    ranked: usize,
    pub ro: Spread,
    /// What the model expects of so many samples, for Zipf's law as fitted to the interval.
    pub model_ro: Option<f64>,
}

/// The bins of one later period as long as the measuring interval: with the defaults, one day.
#[derive(Serialize)]
pub struct Age {
    start: String,
    /// The mean time from the end of the measuring interval to the bins.
    pub age_days: f64,
    #[serde(flatten)]
    pub comparison: Comparison,
}

#[derive(Serialize)]
pub struct Blend {
    pub weight: f64,
    pub ro: Spread,
}

impl Findings {
    pub(super) fn new(
        design: Design,
        totals: Totals,
        measurement: &Measurement,
        rank: &Rank,
        bins: &[BinScores],
        prefixes: usize,
        folder: &Path,
    ) -> Self {
        let spread = |score: &dyn Fn(&BinScores) -> Option<Score>| {
            Spread::of(
                bins.iter()
                    .filter_map(score)
                    .map(|score| score.ro(prefixes)),
            )
        };
        let interval = |from: Duration, to: Duration, ranked, ro| Interval {
            name: format!("{} to {}", span(from), span(to)),
            from_seconds: from.as_secs_f64(),
            to_seconds: to.as_secs_f64(),
            ranked,
            ro,
        };
        let whole = Comparison::of(
            &bins.iter().map(|bin| bin.whole).collect::<Vec<_>>(),
            prefixes,
        );
        let parts = measurement.parts.iter().enumerate().map(|(index, part)| {
            interval(
                part.offsets.start,
                part.offsets.end,
                part.tally.bytes().len(),
                spread(&|bin| Some(bin.parts[index])),
            )
        });
        let traffic = |metric| {
            rank.entries()
                .map(|entry| entry.count(metric).unwrap_or(0) as f64)
                .collect::<Vec<_>>()
        };
        let [alpha, packet_alpha] = [Metric::Bytes, Metric::Packets]
            .map(|metric| Some(Observations::new(traffic(metric), prefixes)?.whole().alpha));
        let fitted = (alpha.zip(packet_alpha))
            .map(|alphas| <[f64; 2]>::from(alphas).map(|alpha| model::zipf(prefixes, alpha)));
        let rates = measurement
            .sampled
            .iter()
            .enumerate()
            .map(|(index, sampled)| Rate {
                rate: sampled.rate,
                samples: sampled.samples,
                ranked: sampled.tally.bytes().len(),
                ro: spread(&|bin| Some(bin.sampled[index])),
                model_ro: (fitted.as_ref()).map(|[bytes, packets]| {
                    model::sampled_ro(bytes, packets, sampled.samples as f64)
                }),
            });
        let blend_bins = bins.iter().filter(|bin| bin.blends.is_some()).count();
        let blends = blend::WEIGHTS
            .iter()
            .enumerate()
            .map(|(index, &weight)| Blend {
                weight,
                ro: spread(&|bin| Some(bin.blends.as_ref()?[index])),
            });
        Self {
            totals,
            prefixes,
            ranked: rank.len(),
            measured_from: rfc3339(system_time(measurement.start())),
            interval_seconds: design.interval.as_secs_f64(),
            covered_seconds: measurement.covered().as_secs_f64(),
            bin_seconds: design.bin.as_secs_f64(),
            recent_seconds: design.recent.as_secs_f64(),
            seed: design.seed,
            alpha,
            packet_alpha,
            carrying: Carrying::of(&traffic(Metric::Bytes)),
            intervals: parts
                .chain([interval(
                    Duration::ZERO,
                    design.interval,
                    rank.len(),
                    whole.ro,
                )])
                .collect(),
            whole,
            rates: rates.collect(),
            validity: validity(bins, measurement.end(), design.interval, prefixes),
            blend_bins,
            blends: blends.filter(|_| blend_bins > 0).collect(),
            blend_lower_bound: spread(&|bin| bin.blends.as_ref().map(|_| bin.whole.lower_bound)),
            design,
            folder: folder.display().to_string(),
        }
    }
}

fn validity(
    bins: &[BinScores],
    measured_to: Duration,
    period: Duration,
    prefixes: usize,
) -> Vec<Age> {
    let age = |bin: &BinScores| bin.start.saturating_sub(measured_to);
    let mut periods = BTreeMap::<u128, Vec<&BinScores>>::new();
    for bin in bins {
        periods
            .entry(age(bin).as_nanos() / period.as_nanos())
            .or_default()
            .push(bin);
    }
    let sum_up = |bins: Vec<&BinScores>| Age {
        start: rfc3339(system_time(bins[0].start)),
        age_days: Spread::of(bins.iter().map(|bin| age(bin).as_secs_f64())).mean / SECONDS_A_DAY,
        comparison: Comparison::of(
            &bins.iter().map(|bin| bin.whole).collect::<Vec<_>>(),
            prefixes,
        ),
    };
    periods.into_values().map(sum_up).collect()
}

impl Report for Findings {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut facts = Columns::new("<<");
        self.totals.add_to(&mut facts);
        facts.fact(
            "measured",
            format_args!("{} from {}", span(self.design.interval), self.measured_from),
        );
        facts.fact(
            "bins",
            format_args!("{} of {}", grouped(self.whole.bins), span(self.design.bin)),
        );
        facts.fact(
            "prefixes",
            format_args!(
                "{} ({} ranked)",
                grouped(self.prefixes),
                grouped(self.ranked)
            ),
        );
        let [bytes, packets] = [self.alpha, self.packet_alpha]
            .map(|alpha| or_dash(alpha.map(|alpha| format!("{alpha:.3}"))));
        facts.fact(
            "Zipf alpha",
            format_args!("{bytes} for bytes, {packets} for packets"),
        );
        self.carrying.add_to(&mut facts);
        facts.fact("plots and data in", &self.folder);
        facts.write(out)?;

        Spread::write_table(out, "RO", self.whole.rows())?;
        let intervals = self
            .intervals
            .iter()
            .map(|interval| (&interval.name, interval.ro));
        Spread::write_table(out, "RO by measuring interval", intervals)?;
        let rates = self.rates.iter().map(|rate| (grouped(rate.rate), rate.ro));
        Spread::write_table(
            out,
            "RO by packets a second",
            rates.chain([("all".into(), self.whole.ro)]),
        )?;

        let mut validity = Columns::new("<>>>>>>");
        validity.row([
            "RO by age",
            "days",
            "mean",
            "95%",
            "lower bound",
            "TIDR",
            "unranked",
        ]);
        for Age {
            start,
            age_days,
            comparison,
        } in &self.validity
        {
            let tidr = comparison.tidr.map_or(f64::NAN, |tidr| tidr.mean);
            let ratios = [
                comparison.ro.mean,
                comparison.ro.p95,
                comparison.lower_bound.mean,
                tidr,
            ]
            .map(ratio);
            let cells = [start.clone(), format!("{age_days:.1}")]
                .into_iter()
                .chain(ratios);
            validity.row(cells.chain([percent(comparison.unranked_share)]));
        }
        writeln!(out)?;
        validity.write(out)?;

        let recent = span(self.design.recent);
        if self.blends.is_empty() {
            return writeln!(
                out,
                "\nNo blend: no bin has {recent} of traces before it. Shorten --recent."
            );
        }
        let blends = self
            .blends
            .iter()
            .map(|blend| (blend.weight.to_string(), blend.ro));
        let heading = format!("RO by weight of the last {recent}");
        Spread::write_table(
            out,
            &heading,
            blends.chain([("lower bound".into(), self.blend_lower_bound)]),
        )
    }
}

//! One plot for each question of the study.

use pbgp_plot::{Axis, Bar, BarChart, LinePlot, Series};

use super::findings::Findings;
use crate::command::evaluate::Comparison;
use crate::output::{grouped, origin_note, span};
use crate::spread::Spread;

/// Each file's name and content.
pub fn all(findings: &Findings) -> [(&'static str, String); 4] {
    let subtitle = |bins: usize| {
        if bins == 0 {
            return "No bin has enough traces before it. Shorten --recent.".into();
        }
        format!(
            "{}Mean and 5th to 95th percentile. Bins: {} of {}. Table: {} prefixes.",
            origin_note(findings.totals.synthetic),
            grouped(bins),
            span(findings.design.bin),
            grouped(findings.prefixes)
        )
    };
    let all_bins = subtitle(findings.whole.bins);
    [
        (
            "intervals.svg",
            intervals(findings).subtitle(&all_bins).to_svg(),
        ),
        (
            "sampling.svg",
            sampling(findings).subtitle(&all_bins).to_svg(),
        ),
        (
            "validity.svg",
            validity(findings).subtitle(&all_bins).to_svg(),
        ),
        (
            "blend.svg",
            blend(findings)
                .subtitle(subtitle(findings.blend_bins))
                .to_svg(),
        ),
    ]
}

fn intervals(findings: &Findings) -> BarChart {
    let bar = |ro: Spread| Bar::with_spread(ro.mean, ro.p5, ro.p95);
    let mut chart = BarChart::new("RO by measuring interval", Axis::log("RO"));
    for interval in &findings.intervals {
        chart = chart.bar(&interval.name, "rank", bar(interval.ro));
    }
    chart.bar(
        "the bin itself",
        "lower bound",
        bar(findings.whole.lower_bound),
    )
}

fn sampling(findings: &Findings) -> LinePlot {
    let points = || {
        findings
            .rates
            .iter()
            .map(|rate| (f64::from(rate.rate), rate.ro))
    };
    let level =
        |name, ro: Spread| Series::line(name, points().map(|(rate, _)| (rate, ro.mean))).dashed();
    let model =
        (findings.rates.iter()).filter_map(|rate| Some((f64::from(rate.rate), rate.model_ro?)));
    LinePlot::new(
        "RO by sampling rate",
        Axis::log("packets sampled a second"),
        Axis::log("RO"),
    )
    .series(with_band("sampled rank", points()))
    .series(level("lower bound", findings.whole.lower_bound))
    .series(level("every packet counted", findings.whole.ro))
    .series(Series::line("model, for the fitted Zipf law", model).dashed())
}

fn validity(findings: &Findings) -> LinePlot {
    let oldest = findings.validity.last().map_or(0.0, |age| age.age_days);
    let units = [("days", 1.0), ("hours", 24.0), ("minutes", 1440.0)];
    let fitting = units
        .into_iter()
        .find(|(_, per_day)| oldest * per_day >= 1.0);
    let (unit, per_day) = fitting.unwrap_or(("seconds", 86_400.0));
    let series = |name, ro: fn(&Comparison) -> Option<Spread>| {
        with_band(
            name,
            findings
                .validity
                .iter()
                .filter_map(move |age| Some((age.age_days * per_day, ro(&age.comparison)?))),
        )
    };
    let ages = Axis::linear(format!("{unit} since the measuring interval")).including(0.0);
    LinePlot::new("RO by the age of the rank", ages, Axis::log("RO"))
        .series(series("rank", |all| Some(all.ro)))
        .series(series("lower bound", |all| Some(all.lower_bound)).dashed())
        .series(series("TIDR", |all| all.tidr))
}

fn blend(findings: &Findings) -> LinePlot {
    let points = || findings.blends.iter().map(|blend| (blend.weight, blend.ro));
    let bound = points().map(|(weight, _)| (weight, findings.blend_lower_bound.mean));
    let weights = Axis::linear(format!(
        "weight of the last {}",
        span(findings.design.recent)
    ));
    LinePlot::new(
        "RO with recent traffic blended in",
        weights.including(0.0).including(1.0),
        Axis::log("RO"),
    )
    .series(with_band("blended rank", points()))
    .series(Series::line("lower bound", bound).dashed())
}

fn with_band(name: &str, points: impl Iterator<Item = (f64, Spread)> + Clone) -> Series {
    Series::line(name, points.clone().map(|(x, ro)| (x, ro.mean)))
        .marked()
        .band(points.map(|(x, ro)| (x, ro.band())))
}

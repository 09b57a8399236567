//! The plots of a report. Each says under its title whether table and traffic were real.

use pbgp_experiment::{Arm, RankKind};
use pbgp_plot::{Axis, Bar, BarChart, LinePlot, Series};

use super::estimate::{Estimate, median};
use super::summary::ArmSummary;
use super::{Conditions, Summary, figure};

/// The times at which 0, 1, ... 100 percent was reached, over some runs.
#[derive(Clone, Debug)]
pub struct Curve(Vec<Vec<f64>>);

impl Curve {
    pub fn of<'a>(runs: impl Iterator<Item = &'a [f64]> + Clone) -> Self {
        let at = |percent| {
            runs.clone()
                .filter_map(|run| run.get(percent).copied())
                .collect()
        };
        Self((0..=100).map(at).collect())
    }

    /// The median run at each percent, in a band from the fastest to the slowest.
    fn series(&self, name: impl Into<String>) -> Series {
        let percents = || self.0.iter().zip((0..).map(f64::from));
        let line = percents()
            .filter_map(|(times, percent)| Some((median(times.iter().copied())?, percent)));
        let band = percents()
            .filter(|(times, _)| times.len() > 1)
            .map(|(times, percent)| {
                let times = || times.iter().copied();
                (
                    percent,
                    (
                        times().fold(f64::INFINITY, f64::min),
                        times().fold(0.0, f64::max),
                    ),
                )
            });
        Series::line(name, line).band_across(band)
    }
}

/// The share of `what` that is restored, against time.
pub fn restored_plot(
    title: &str,
    what: &str,
    conditions: &Conditions,
    curves: impl IntoIterator<Item = (String, Curve)>,
) -> String {
    let progress = format!("{what} restored");
    progress_plot(title, "the failure", &progress, conditions, curves)
}

/// The share of `progress`, against the time since `event`.
pub fn progress_plot(
    title: &str,
    event: &str,
    progress: &str,
    conditions: &Conditions,
    curves: impl IntoIterator<Item = (String, Curve)>,
) -> String {
    let plot = LinePlot::new(
        title,
        Axis::log(format!("milliseconds since {event}")),
        Axis::linear(format!("percent of {progress}")).including(0.0),
    );
    let subtitle = format!(
        "{}. The median run, and the range of all.",
        provenance(conditions)
    );
    let add = |plot: LinePlot, (name, curve): (String, Curve)| plot.series(curve.series(name));
    curves
        .into_iter()
        .fold(plot.subtitle(subtitle), add)
        .to_svg()
}

pub(super) fn restored_at(summary: &Summary, place: &str) -> String {
    let curves = summary
        .at(place)
        .map(|(arm, place)| (arm.name.clone(), place.traffic_restored.clone()));
    restored_plot(
        &format!("Traffic restored at {place}"),
        "traffic",
        &summary.conditions,
        curves,
    )
}

pub(super) fn loss_at(summary: &Summary, place: &str) -> String {
    let mut chart = BarChart::new(format!("Loss at {place}, by arm"), Axis::log("megabytes"))
        .subtitle(provenance(&summary.conditions));
    for (arm, place) in summary.at(place) {
        chart = chart.bar(&arm.name, "total", bar(place.total_loss_mb));
        chart = chart.bar(
            &arm.name,
            "order-dependent",
            bar(place.order_dependent_loss_mb),
        );
    }
    chart.to_svg()
}

/// RO against the sampling rate, if at least two rates were run under the same conditions.
pub(super) fn sampling_at(summary: &Summary, place: &str) -> Option<String> {
    let rate = |arm: &ArmSummary| match arm.arm.rank {
        RankKind::Sampled(rate) => Some(f64::from(rate.get())),
        _ => None,
    };
    let sampled = || {
        summary
            .arms
            .iter()
            .filter_map(|arm| Some((rate(arm)?, arm)))
    };
    let conditions = |arm: &ArmSummary| Arm {
        rank: RankKind::None,
        ..arm.arm
    };
    let first = conditions(sampled().next()?.1);
    let mut arms: Vec<_> = sampled()
        .filter(|(_, arm)| conditions(arm) == first)
        .collect();
    arms.sort_by(|a, b| a.0.total_cmp(&b.0));
    let measured: Vec<_> = (arms.iter())
        .filter_map(|&(rate, arm)| Some((rate, arm.at(place)?.ro?)))
        .collect();
    measured.get(1)?;

    let model = arms
        .iter()
        .filter_map(|&(rate, arm)| Some((rate, arm.model_ro?.mean)));
    let title = format!("RO at {place}, by sampling rate");
    let plot = LinePlot::new(
        title,
        Axis::log("packets sampled a second"),
        Axis::log("RO"),
    )
    .subtitle(provenance(&summary.conditions))
    .series(estimates("measured", &measured))
    .series(Series::line("model", model).dashed());
    Some(plot.to_svg())
}

/// Means, in the band of their intervals.
pub fn estimates(name: impl Into<String>, points: &[(f64, Estimate)]) -> Series {
    let band = points.iter().filter_map(|&(x, y)| Some((x, y.bounds()?)));
    Series::line(name, points.iter().map(|&(x, y)| (x, y.mean)))
        .marked()
        .band(band)
}

pub fn provenance(conditions: &Conditions) -> String {
    let Conditions {
        prefixes,
        table,
        traffic,
        ..
    } = conditions;
    format!(
        "{} {} prefixes, {} traffic",
        figure(*prefixes as f64),
        table.kind(),
        traffic.kind()
    )
}

pub fn bar(estimate: Option<Estimate>) -> Bar {
    match estimate.map(|estimate| (estimate.mean, estimate.bounds())) {
        Some((mean, Some((low, high)))) => Bar::with_spread(mean, low, high),
        Some((mean, None)) => mean.into(),
        None => f64::NAN.into(),
    }
}

//! Tables of figures, for the terminal and for the report.

pub use pbgp_report::{Grid, figure};

use super::Summary;
use super::estimate::Estimate;

pub fn with_margin(estimate: Option<Estimate>) -> String {
    estimate.map_or("-".into(), |estimate| estimate.to_string())
}

pub(super) fn mean(estimate: Option<Estimate>) -> String {
    figure(estimate.map_or(f64::NAN, |estimate| estimate.mean))
}

/// A row for each place and arm.
pub fn summary_grid(summary: &Summary) -> Grid {
    let mut grid = Grid::new(
        &["place", "seen by", "arm"],
        &[
            "runs", "RO", "model", "order MB", "total MB", "first ms", "50% ms", "90% ms",
            "99% ms", "last ms",
        ],
    );
    for (arm, place) in summary
        .places()
        .into_iter()
        .flat_map(|place| summary.at(place))
    {
        let losses = [
            arm.seeds.len().to_string(),
            with_margin(place.ro),
            mean(arm.model_ro),
            with_margin(place.order_dependent_loss_mb),
            with_margin(place.total_loss_mb),
        ];
        let times = [
            place.first_prefix_ms,
            place.restored_50_ms,
            place.restored_90_ms,
            place.restored_99_ms,
            place.last_prefix_ms,
        ];
        grid.add(
            &[&place.place, &place.method, &arm.name],
            losses.into_iter().chain(times.map(mean)),
        );
    }
    grid
}

/// A row for each place and arm: the outage, its loops, and the paths that it takes.
pub fn outage_grid(summary: &Summary) -> Grid {
    let mut grid = Grid::new(
        &["place", "arm"],
        &[
            "outage ms",
            "times less",
            "in loops ms",
            "traffic looped",
            "prefixes looped",
            "paths held",
            "more paths",
        ],
    );
    let value = |estimate: Option<Estimate>| estimate.map_or(f64::NAN, |estimate| estimate.mean);
    let percent = |share: f64| {
        if share.is_finite() {
            format!("{:.2}%", share * 100.0)
        } else {
            figure(share)
        }
    };
    for name in summary.places() {
        let Some((first_arm, first)) = summary.at(name).next() else {
            continue;
        };
        for (arm, place) in summary.at(name) {
            let figures = [
                with_margin(place.outage_ms),
                figure(value(first.outage_ms) / value(place.outage_ms)),
                with_margin(place.loop_ms),
                percent(value(place.looped_traffic_share)),
                percent(value(place.looped_prefix_share)),
                mean(arm.paths_held),
                percent(value(arm.paths_held) / value(first_arm.paths_held) - 1.0),
            ];
            grid.add(&[&name, &arm.name], figures);
        }
    }
    grid
}

//! How the traffic is spread over the rank.

use pbgp_engine::TrafficCurve;
use pbgp_ranking::{Metric, Rank};

/// The exponent that Brenes et al. fit to WIDE's traffic.
const ZIPF_ALPHA: f64 = 1.244;

#[derive(Clone, Default)]
pub struct Traffic {
    pub curve: TrafficCurve,
    /// The rank has no byte counts.
    pub is_assumed: bool,
    /// The mean over the measuring interval.
    pub bytes_per_second: Option<f64>,
}

/// By position: the bytes, or where the rank has none, what Zipf's law expects.
fn weights(rank: &Rank) -> impl Iterator<Item = f64> {
    let is_assumed = rank.total(Metric::Bytes) == 0;
    let weight = move |(place, entry): (u32, pbgp_ranking::Entry)| match entry.bytes {
        _ if is_assumed => f64::from(place).powf(-ZIPF_ALPHA),
        bytes => bytes.unwrap_or(0) as f64,
    };
    (1..).zip(rank.entries()).map(weight)
}

impl Traffic {
    pub fn of(rank: &Rank) -> Self {
        let bytes = rank.total(Metric::Bytes) as f64;
        let is_assumed = bytes == 0.0;
        let interval = rank
            .header
            .measured_from
            .zip(rank.header.measured_to)
            .and_then(|(from, to)| to.duration_since(from).ok());
        Self {
            curve: TrafficCurve::new(weights(rank), rank.header.pinned),
            is_assumed,
            bytes_per_second: interval
                .filter(|interval| !interval.is_zero() && !is_assumed)
                .map(|interval| bytes / interval.as_secs_f64()),
        }
    }
}

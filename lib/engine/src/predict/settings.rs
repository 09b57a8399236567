//! What the operator sets, and the numbers that pbgpd ships.

use std::time::Duration;

use crate::rank::Share;

/// Predictive reroute, where it is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PredictionConfig {
    /// Everything is worked out and reported, and no route changes.
    pub only_reports: bool,
    /// The most that all guesses together may move, of the traffic and of the prefixes.
    pub max_share: Share,
}

impl PredictionConfig {
    /// The largest link of a real feed has a quarter of the prefixes, and may have the heaviest among them.
    pub const DEFAULT_MAX_SHARE: Share = Share::of(0.75);
}

/// When withdrawals are a burst, and how much of the router a guess may take.
#[derive(Clone, Copy, Debug)]
pub struct PredictionTuning {
    /// So many within `window` are a burst. A real router sends them in 15 ms.
    pub withdrawals: usize,
    /// See `withdrawals`.
    pub window: Duration,
    /// A burst is over when as many more take this long.
    pub quiet: Duration,
    /// No guess lasts longer. At a real router's pace, that is two full tables.
    pub longest: Duration,
    /// After a guess that has moved traffic, the neighbor's bursts are ignored for so long.
    pub rest: Duration,
    /// The same after a wrong one. It doubles while they follow each other.
    pub hold_off: Duration,
    /// The head of the rank that is searched for detours, whatever else the router has to do.
    pub heavy_prefixes: usize,
    /// The search goes past that only while fewer writes wait, so that it holds up no real news.
    pub writes_ahead: usize,
}

impl PredictionTuning {
    /// For a router that forwards traffic.
    pub const LIVE: Self = Self {
        withdrawals: 300,
        window: Duration::from_secs(1),
        quiet: Duration::from_secs(2),
        longest: Duration::from_secs(120),
        rest: Duration::from_secs(10),
        hold_off: Duration::from_secs(60),
        heavy_prefixes: 8192,
        writes_ahead: 256,
    };
}

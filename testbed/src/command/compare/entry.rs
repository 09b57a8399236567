//! The figures of one daemon in one failure.

use serde::Serialize;

use super::Entrant;
use crate::measure::Method;
use crate::results::{Run, median};

/// The router beside the failure, in every experiment that is compared.
const ROUTER: &str = "R1";
const MIB: f64 = (1 << 20) as f64;

#[derive(Serialize)]
pub struct Entry<'a> {
    pub failure: &'a str,
    pub daemon: Entrant,
    pub median: Figures,
    pub runs: Vec<Figures>,
    pub shortfall: Option<Shortfall>,
    /// For each run, the time by which 0, 1, ... 100 percent had recovered.
    #[serde(skip)]
    curves: Vec<Vec<f64>>,
}

/// Why an entry has no medians.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Shortfall {
    LoadOverLimit,
    RecoveryOverLimit,
    /// It would learn of the failure only after the time limit.
    HoldTimer,
    /// It could not load the table in time for an earlier failure.
    NotRun,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Figures {
    pub kernel_outage_ms: Option<f64>,
    pub wire_outage_ms: Option<f64>,
    /// The later of the next two.
    last_prefix_ms: Option<f64>,
    kernel_last_prefix_ms: Option<f64>,
    wire_last_prefix_ms: Option<f64>,
    load_seconds: Option<f64>,
    peak_memory_mib: Option<f64>,
    /// To the customer, from the failure on.
    pub sent_mib: Option<f64>,
}

impl<'a> Entry<'a> {
    pub fn new(failure: &'a str, daemon: Entrant) -> Self {
        Self {
            failure,
            daemon,
            median: Figures::default(),
            runs: Vec::new(),
            shortfall: None,
            curves: Vec::new(),
        }
    }

    pub fn add(&mut self, run: &Run) {
        self.runs.push(Figures::of(run));
        let of = |pick: fn(&Figures) -> Option<f64>| median(self.runs.iter().filter_map(pick));
        self.median = Figures {
            kernel_outage_ms: of(|run| run.kernel_outage_ms),
            wire_outage_ms: of(|run| run.wire_outage_ms),
            last_prefix_ms: of(|run| run.last_prefix_ms),
            kernel_last_prefix_ms: of(|run| run.kernel_last_prefix_ms),
            wire_last_prefix_ms: of(|run| run.wire_last_prefix_ms),
            load_seconds: of(|run| run.load_seconds),
            peak_memory_mib: of(|run| run.peak_memory_mib),
            sent_mib: of(|run| run.sent_mib),
        };
        let profile = run.first_by(Method::Kernel).or(run.first_by(Method::Wire));
        let curve = profile.map(|profile| (0..=100).map(|part| profile.restored(part)).collect());
        self.curves.extend(curve);
    }

    /// Drops the medians, which would be those of its faster runs alone.
    pub fn stop(&mut self, shortfall: Shortfall) {
        (self.shortfall, self.median) = (Some(shortfall), Figures::default());
        self.curves.clear();
    }

    /// The median curve: in the kernel if it has routes there, or else on the wire.
    pub fn curve(&self) -> crate::results::Curve {
        crate::results::Curve::of(self.curves.iter().map(|curve| &curve[..]))
    }
}

impl Figures {
    /// Those of [`Self::columns`].
    pub const TITLES: [&'static str; 7] = [
        "kernel ms",
        "wire ms",
        "last in kernel ms",
        "last on wire ms",
        "load s",
        "peak MiB",
        "sent MiB",
    ];

    fn of(run: &Run) -> Self {
        let [kernel, wire] = [Method::Kernel, Method::Wire].map(|method| run.first_by(method));
        let last = [kernel, wire].map(|profile| profile.map(|profile| profile.last_ms));
        let memory = run.peak_memory_bytes.get(ROUTER);
        Self {
            kernel_outage_ms: kernel.map(|profile| profile.mean_ms),
            wire_outage_ms: wire.map(|profile| profile.mean_ms),
            last_prefix_ms: last.into_iter().flatten().reduce(f64::max),
            kernel_last_prefix_ms: last[0],
            wire_last_prefix_ms: last[1],
            load_seconds: Some(run.load_seconds),
            peak_memory_mib: memory.map(|&bytes| bytes as f64 / MIB),
            sent_mib: Some(run.failover_bytes as f64 / MIB),
        }
    }

    pub fn columns(self) -> [Option<f64>; 7] {
        [
            self.kernel_outage_ms,
            self.wire_outage_ms,
            self.kernel_last_prefix_ms,
            self.wire_last_prefix_ms,
            self.load_seconds,
            self.peak_memory_mib,
            self.sent_mib,
        ]
    }
}

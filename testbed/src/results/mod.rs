//! What runs leave behind, and the forms in which it is shown.

mod csv;
mod estimate;
mod html;
mod plots;
mod store;
mod summary;
mod table;
mod topology;

use std::collections::BTreeMap;
use std::fmt;

pub use csv::csv;
pub use estimate::{Estimate, median};
pub use html::html;
use pbgp_experiment::{Experiment, FailureKind};
pub use plots::{Curve, bar, estimates, progress_plot, provenance, restored_plot};
use serde::{Deserialize, Serialize};
pub use store::{Store, stamp};
pub use summary::{PlaceSummary, Summary};
pub use table::{Grid, figure, outage_grid, summary_grid, with_margin};

use crate::measure::{Method, Observation, Profile};
use crate::workload::Provenance;

/// The version of every JSON document that the testbed writes.
pub const FORMAT_VERSION: u32 = 1;

/// What a reader must know to take this experiment's figures rightly.
pub fn caveat(experiment: &Experiment) -> Option<&'static str> {
    matches!(experiment.failure.kind, FailureKind::IgpCost { .. }).then_some(
        "Outage and loss stand for traffic that has not yet moved to its new exit. Only that in loops is lost.",
    )
}

/// What all runs of a study have in common.
#[derive(Clone, Debug, Serialize)]
pub struct Conditions {
    pub prefixes: usize,
    pub table: Provenance,
    pub traffic: Provenance,
    pub megabytes_per_second: f64,
    /// That of the table and of the first run. Each further run adds one.
    pub seed: u64,
    pub versions: BTreeMap<String, String>,
    pub processors: usize,
}

impl fmt::Display for Conditions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let versions: Vec<_> = self
            .versions
            .iter()
            .map(|(daemon, version)| format!("{daemon} {version}"))
            .collect();
        writeln!(
            f,
            "Table:   {} prefixes, {}",
            figure(self.prefixes as f64),
            self.table
        )?;
        writeln!(
            f,
            "Traffic: {} MB/s, {}",
            figure(self.megabytes_per_second),
            self.traffic
        )?;
        write!(
            f,
            "Daemons: {}; {} processors; seed {}",
            versions.join(", "),
            self.processors,
            self.seed
        )
    }
}

/// One failover.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Run {
    pub format: u32,
    pub arm: String,
    pub number: usize,
    pub seed: u64,
    /// Whether any router had a rank.
    pub ranked: bool,
    /// Whether the traffic was measured, and not dealt to the prefixes at random.
    #[serde(default)]
    pub measured_traffic: bool,
    /// What the loss model expects of this rank and traffic.
    pub model_ro: f64,
    pub load_seconds: f64,
    pub peak_memory_bytes: BTreeMap<String, u64>,
    /// By all routers together before the failure, where all of them are pbgpd.
    #[serde(default)]
    pub paths_held: Option<u64>,
    /// Those of fast reroute, likewise.
    #[serde(default)]
    pub nexthop_groups: Option<u64>,
    /// What the customers were sent after the failure.
    #[serde(default)]
    pub failover_bytes: u64,
    pub observations: Vec<Observation>,
}

impl Run {
    /// The profile that is reported. For shuffled traffic and no rank it is the plain one, which is free of the
    /// luck of where the heaviest prefixes happened to fall.
    pub fn profile<'a>(&self, observation: &'a Observation) -> &'a Profile {
        if self.ranked || self.measured_traffic {
            &observation.weighted
        } else {
            &observation.plain
        }
    }

    /// The profile of the first place that was observed in this way.
    pub fn first_by(&self, method: Method) -> Option<&Profile> {
        let observation = self
            .observations
            .iter()
            .find(|seen| seen.method == method)?;
        Some(self.profile(observation))
    }

    pub fn at(&self, place: &str) -> Option<&Observation> {
        self.observations.iter().find(|seen| seen.place == place)
    }
}

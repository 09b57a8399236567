//! What the daemon reports about a neighbor's probe.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// The echoes through one neighbor.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Probe {
    /// What they say.
    pub state: ProbeState,
    /// While it is held down, until it is trusted again.
    pub hold_down_seconds: Option<u64>,
    /// Longer than the configured one where all probes together would pass the limit.
    pub interval_ms: u64,
    /// The targets.
    pub targets: Vec<IpAddr>,
    /// The other neighbors' gateways that they are also tried through.
    pub witnesses: Vec<IpAddr>,
    /// Echoes through the neighbor itself.
    pub sent: u64,
    /// Their answers.
    pub answered: u64,
    /// How often it was found to forward nothing.
    pub failures: u64,
    /// Why some echoes are not sent.
    pub problem: Option<String>,
}

/// What echoes say of a neighbor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProbeState {
    /// Nothing yet.
    Unknown,
    /// A target answers through it.
    Answering,
    /// None does, through it or through any other.
    SilentEverywhere,
    /// It forwards nothing, and is avoided.
    Failed,
    /// It answers again, and is still avoided.
    HeldDown,
}

//! What the daemon reports about traffic. Shares are fractions of all ranked traffic.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// A stretch of work that moved many prefixes. Times count from the last sign of life of a
/// neighbor that fell silent, or else from when the daemon learned of the cause. They run
/// until the kernel had the new route; without kernel routes, until it was decided.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Default)]
pub struct Event {
    /// When it began, in RFC 3339.
    pub began: String,
    /// What set it off.
    pub causes: Vec<String>,
    /// It is still going on.
    pub ongoing: bool,
    /// The old routes worked until they were replaced, so no traffic was lost.
    #[serde(default)]
    pub planned: bool,
    /// How long the neighbor was silent before that was noticed. The failure came at some time in it.
    #[serde(default)]
    pub detection_ms: f64,
    /// Prefixes that got a new route.
    pub restored: usize,
    /// Prefixes that were left with none.
    pub unrouted: usize,
    /// Until the last of them.
    pub last_ms: f64,
    /// The mean over restored prefixes: the outage to expect in random order.
    pub outage_without_rank_ms: Option<f64>,
    /// What it meant for the traffic; none if no ranked prefix moved.
    pub traffic: Option<EventTraffic>,
    /// Only if it is a guess of predictive reroute. The burst itself is another event.
    #[serde(default)]
    pub prediction: Option<Prediction>,
}

/// A guess at what had failed beyond a neighbor, and what came of it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Prediction {
    /// Whose withdrawals it was made from.
    pub neighbor: IpAddr,
    /// Links such as `AS64496-AS64497`, and whole ASes.
    pub suspects: Vec<String>,
    /// No route was changed, and the rest is what would have been.
    pub only_reported: bool,
    /// All of the burst's.
    pub withdrawals: usize,
    /// From the first of them to the first guess.
    pub guessed_after_ms: f64,
    /// What was given a detour.
    pub moved: Portion,
    /// That of it which the neighbor has neither withdrawn nor led around the suspects.
    pub needless: Portion,
    /// How much sooner than BGP it moved the rest: the mean by traffic, or with no rank, by prefix.
    pub saved_ms: f64,
    /// That time at the rank's mean rate.
    pub saved_bytes: Option<u64>,
}

/// The traffic of an [`Event`], as the rank estimates it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EventTraffic {
    /// The rank has no counts, so Zipf's law stands in for them.
    pub assumed: bool,
    /// The share that was affected.
    pub share: f64,
    /// The share that was left with no route of its own.
    pub unrouted_share: f64,
    /// Until half of the affected traffic was restored; none if it never was.
    pub restored_50_ms: Option<f64>,
    /// The same for 90%.
    pub restored_90_ms: Option<f64>,
    /// The same for 99%.
    pub restored_99_ms: Option<f64>,
    /// The mean over restored prefixes, by their traffic. One whose old route worked counts as 0.
    pub outage_ms: Option<f64>,
    /// That outage at the rank's mean rate.
    pub lost_bytes: Option<u64>,
    /// The same in random order.
    pub lost_bytes_without_rank: Option<u64>,
}

/// Whom the traffic depends on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Exposure {
    /// The rank has no counts, so Zipf's law stands in for them.
    pub assumed: bool,
    /// The share of prefixes that this router originates.
    pub local_share: f64,
    /// The share of prefixes that have no route of their own.
    pub unrouted_share: f64,
    /// The greatest share first.
    pub neighbors: Vec<NeighborExposure>,
    /// The same by next hop, which tells apart the exits behind a reflector or a route server.
    #[serde(default)]
    pub next_hops: Vec<NextHopExposure>,
}

/// The ranked prefixes whose best path has one next hop.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NextHopExposure {
    /// The next hop.
    pub address: IpAddr,
    /// The prefixes.
    pub all: Portion,
    /// Those of them to which no other next hop has a usable path.
    pub without_backup: Portion,
}

/// Some prefixes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Portion {
    /// How many.
    pub prefixes: usize,
    /// Their share.
    pub share: f64,
}

impl Portion {
    /// Counts one more.
    pub fn add(&mut self, share: f64) {
        self.prefixes += 1;
        self.share += share;
    }
}

/// What a reload would do to the routes that the neighbors announce now.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Impact {
    /// There is a rank. If not, all shares are 0.
    pub has_rank: bool,
    /// If not, time ran out after the heaviest prefixes.
    pub complete: bool,
    /// Those that have a route, before or after, and were looked at.
    pub examined: Portion,
    /// Their best route would differ in any way, or what some neighbor is sent.
    pub changed: Portion,
    /// Their traffic would take another way, or would get one.
    pub rerouted: Portion,
    /// They would be left with no route.
    pub unrouted: Portion,
    /// Some neighbor would be sent something else of them.
    pub readvertised: Portion,
}

/// A prefix's best path, in brief.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BestPath {
    /// The prefix.
    pub prefix: ipnet::IpNet,
    /// Its share.
    pub share: f64,
    /// None if it has no best path, or this router originates that.
    pub next_hop: Option<IpAddr>,
    /// None if it has no best path.
    pub as_path: Option<String>,
}

/// The ranked prefixes whose best path is one neighbor's.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NeighborExposure {
    /// The neighbor.
    pub address: IpAddr,
    /// Its AS.
    pub asn: u32,
    /// How many prefixes.
    pub prefixes: usize,
    /// Their share.
    pub share: f64,
    /// Those of them to which no other next hop has a usable path.
    pub prefixes_without_backup: usize,
    /// Their share.
    pub share_without_backup: f64,
}

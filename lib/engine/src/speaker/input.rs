//! All that a speaker can be told.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime};

use ipnet::IpNet;
use pbgp_policy::RpkiChange;
use pbgp_wire::{Families, Family, Update};

use crate::config::{InstallConfig, Peering, RoutingConfig};
use crate::fib::{KernelEvent, Leftovers, Outcome};
use crate::nexthop::NextHopConfig;
use crate::predict::PredictionConfig;
use crate::rank::{TrafficCurve, UnrankedOrder};
use crate::rib::{Redistribution, StaticRoute, Watched};

/// The caller's number for a configured neighbor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Default)]
pub struct NeighborId(pub u32);

/// All that a reload can change.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// Those that this router originates.
    pub networks: Vec<IpNet>,
    /// Likewise. One of these takes the place of a network with its prefix.
    pub statics: Vec<StaticRoute>,
    /// What it originates of the kernel's other routes.
    pub redistribution: Redistribution,
    /// Whether MEDs from different ASes are compared too.
    pub always_compare_med: bool,
    /// The order of what the rank does not name.
    pub unranked: UnrankedOrder,
    /// How next hops are resolved.
    pub next_hops: NextHopConfig,
    /// Which routes go to the kernel, and how.
    pub install: InstallConfig,
    /// Predictive reroute.
    pub prediction: Option<PredictionConfig>,
    /// A neighbor that is not here is being removed: its routes stop counting at once.
    pub neighbors: BTreeMap<NeighborId, RoutingConfig>,
}

/// What an earlier run left in the kernel, and how long to wait for the neighbors.
#[derive(Debug, Default)]
pub struct Adoption {
    /// Forwarding goes on by these until every neighbor has sent End-of-RIB.
    pub leftovers: Leftovers,
    /// Or for so long at most.
    pub time: Duration,
    /// A neighbor that has no session after so long holds nothing up.
    pub reconnect_time: Duration,
    /// Decisions wait for these neighbors (RFC 4724 section 4.1).
    pub graceful: BTreeSet<NeighborId>,
    /// Neighbors may come that the settings do not name yet, so only the time ends the wait.
    pub expects_others: bool,
}

/// A session that has come up.
#[derive(Debug)]
pub struct Established {
    /// Its facts.
    pub peering: Peering,
    /// If we have restarted, the neighbor still forwards by our old routes, and will send its own
    /// without waiting for ours.
    pub helps_restart: bool,
}

/// What a neighbor's session has to say, in order.
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "nearly all are the large one")]
pub enum News {
    /// Routes, or End-of-RIB.
    Update(Update),
    /// The neighbor wants the routes of this family again.
    Refresh(Family),
    /// It is about to send all its routes of this family again.
    MarkStale(Family),
    /// Remove those that it has not sent again.
    DropStale(Family),
    /// The connection is gone, but its routes of these families stay (RFC 4724).
    Restarting(Families),
    /// Its stale routes of this family are to be the last resort (RFC 9494).
    Age(Family),
    /// The neighbor is back from that restart.
    Resumed(Box<Established>),
    /// Our addresses on its link have changed.
    Readdressed(Box<Peering>),
    /// Comes back as [`Report::Marker`](super::Report::Marker) once all before it is applied.
    Marker,
}

/// See [`Speaker::handle`](super::Speaker::handle).
#[derive(Debug)]
pub enum Input {
    /// A session came up, and the speaker has no routes of the neighbor's.
    Established(NeighborId, Box<Established>),
    /// One batch, such as one read of the socket. [`Output::Room`](super::Output::Room) asks for more.
    News(NeighborId, Vec<News>),
    /// Whether the neighbor's socket has room. A new session's has.
    Writable(NeighborId, bool),
    /// The neighbor's routes go at once, and what it had yet to say no longer matters.
    Closed(NeighborId),

    /// Something happened in the kernel.
    Kernel(KernelEvent),
    /// The kernel is done with the oldest [`Output::Write`](super::Output::Write).
    Written(Outcome),
    /// What an earlier run left in the kernel. It comes after the settings, and before any decision.
    Adopt(Adoption),

    /// New settings. No route meets half of them, and only what differs as a result is sent.
    Configure(Settings),
    /// A new rank, the heaviest prefix first. They need not be in the table.
    Rank(Vec<IpNet>, TrafficCurve),
    /// Changes to the validated RPKI data.
    Rpki(Vec<RpkiChange>),
    /// Whether all decisions are to wait for RPKI data.
    AwaitRpki(bool),
    /// What is to wait while it takes over from another speaker.
    Hold(super::Hold),
    /// The tables whose changes are to be reported.
    WatchTables(Watched),
    /// Whether to report the IGP costs of next hops, beginning with the present ones.
    WatchCosts(bool),
    /// The time of day, which routes are stamped with as they arrive.
    WallClock(SystemTime),
}

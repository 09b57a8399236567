//! What the daemon knows outside the routing thread, at one moment.

use std::time::Instant;

use pbgp_engine::RouterConfig;

use crate::config::NeighborConfig;
use crate::neighbor::NeighborStatus;
use crate::rank_file::RankStatus;
use crate::rpki::RpkiStatus;

pub struct Snapshot {
    pub router: RouterConfig,
    pub started: Instant,
    pub neighbors: Vec<(NeighborConfig, NeighborStatus)>,
    pub rank: RankStatus,
    pub rpki: RpkiStatus,
}

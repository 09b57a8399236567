//! Our own restart: forwarding goes on by the routes that the last run left in the kernel, until
//! the neighbors have sent theirs again.
//!
//! With graceful restart (RFC 4724 section 4.1) decisions wait too, so that neither the kernel nor
//! a neighbor sees the choices made from half a table. A start that finds no routes waits for nothing.

use std::collections::BTreeSet;
use std::time::Instant;

use super::NeighborId;
use crate::fib::Leftovers;
use crate::nexthop::InterfaceIndex;

#[derive(Default)]
pub(super) struct Restart {
    /// `None` unless adopted routes are in use.
    until: Option<Instant>,
    /// They stay for these neighbors.
    awaited: BTreeSet<NeighborId>,
    /// And for those who are not known yet.
    expects_others: bool,
    /// Decisions wait for these.
    deferred_for: BTreeSet<NeighborId>,
    /// Those that the adopted routes use.
    links: BTreeSet<InterfaceIndex>,
}

impl Restart {
    pub fn new(
        leftovers: &Leftovers,
        until: Instant,
        awaited: BTreeSet<NeighborId>,
        deferred_for: BTreeSet<NeighborId>,
        expects_others: bool,
    ) -> Self {
        if leftovers.routes.is_empty() {
            return Self::default();
        }
        let gateways = leftovers.routes.iter().flat_map(|route| &route.gateways);
        Self {
            until: Some(until),
            expects_others,
            awaited,
            deferred_for,
            links: gateways.map(|gateway| gateway.interface).collect(),
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.until
    }

    pub fn defers_decisions(&self) -> bool {
        !self.deferred_for.is_empty()
    }

    /// Decisions must not wait for a neighbor that keeps no routes of ours, or is waiting for us.
    pub fn note_session(&mut self, neighbor: NeighborId, helps_restart: bool) {
        if !helps_restart {
            self.deferred_for.remove(&neighbor);
        }
    }

    /// The neighbor has sent End-of-RIB for all its families.
    pub fn note_table(&mut self, neighbor: NeighborId) {
        self.deferred_for.remove(&neighbor);
        self.awaited.remove(&neighbor);
    }

    /// A neighbor that a reload has removed will send nothing.
    pub fn keep_only(&mut self, is_configured: impl Fn(&NeighborId) -> bool) {
        self.awaited.retain(&is_configured);
        self.deferred_for.retain(&is_configured);
    }

    /// Once adopted routes lose traffic, half a table is better than none.
    pub fn note_dead_link(&mut self, link: InterfaceIndex) {
        if self.links.contains(&link) {
            self.deferred_for.clear();
        }
    }

    /// Ends the restart if it is over, and then returns the neighbors that were too late.
    pub fn finish(&mut self, now: Instant) -> Option<Vec<NeighborId>> {
        let is_over = self.until? <= now || (self.awaited.is_empty() && !self.expects_others);
        is_over.then(|| std::mem::take(self).awaited.into_iter().collect())
    }
}

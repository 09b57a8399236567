//! Our own restart: forwarding goes on by the routes that the last run left in the kernel, until
//! the neighbors have sent theirs again.
//!
//! With graceful restart (RFC 4724 section 4.1) decisions wait too, so that neither the kernel nor
//! a neighbor sees the choices made from half a table. A start that finds no routes waits for nothing.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Instant;

use super::{Adoption, NeighborId};
use crate::nexthop::{Gateway, InterfaceIndex};

#[derive(Default)]
pub(super) struct Restart {
    /// `None` unless adopted routes are in use.
    until: Option<Instant>,
    /// Until then, neighbors that have no session yet hold things up like the others.
    patient_until: Option<Instant>,
    /// Adopted routes stay for these neighbors.
    pub awaited: BTreeSet<NeighborId>,
    /// Those of them that have had no session.
    absent: BTreeSet<NeighborId>,
    /// And for those who are not known yet.
    expects_others: bool,
    /// Decisions wait for these.
    pub deferred_for: BTreeSet<NeighborId>,
    /// Those that the adopted routes use.
    gateways: BTreeSet<Gateway>,
    has_yielded: bool,
}

/// A turning point of a restart.
pub(super) enum Turn {
    /// All who have come back have sent their routes.
    OnlyAbsentLeft,
    /// It is over. These neighbors were too late.
    Over(Vec<NeighborId>),
}

impl Restart {
    pub fn new(adoption: &Adoption, awaited: BTreeSet<NeighborId>, now: Instant) -> Self {
        let routes = &adoption.leftovers.routes;
        if routes.is_empty() {
            return Self::default();
        }
        let mut gateways = BTreeSet::new();
        gateways.extend(routes.iter().flat_map(|route| &route.gateways));
        Self {
            until: Some(now + adoption.time),
            patient_until: Some(now + adoption.reconnect_time),
            expects_others: adoption.expects_others,
            absent: awaited.clone(),
            awaited,
            deferred_for: adoption.graceful.clone(),
            gateways,
            has_yielded: false,
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.until.into_iter().chain(self.patient_until).min()
    }

    /// Decisions must not wait for a neighbor that keeps no routes of ours, or is waiting for us.
    pub fn note_session(&mut self, neighbor: NeighborId, helps_restart: bool) {
        self.absent.remove(&neighbor);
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

    /// Returns whether adopted routes use the link. Once they lose traffic, half a table is better than none.
    pub fn note_dead_link(&mut self, link: InterfaceIndex) -> bool {
        let is_used = self.gateways.iter().any(|it| it.interface == link);
        self.deferred_for.retain(|_| !is_used);
        is_used
    }

    /// A neighbor that was back has gone. Returns whether adopted routes have its `address` as their
    /// gateway. If it `had_routes`, they may have lost their way even if not.
    pub fn note_closed(&mut self, neighbor: NeighborId, address: IpAddr, had_routes: bool) -> bool {
        self.note_table(neighbor);
        let is_used = self
            .gateways
            .extract_if(.., |it| it.address == address)
            .count()
            > 0;
        self.deferred_for.retain(|_| !is_used && !had_routes);
        is_used
    }

    pub fn poll(&mut self, now: Instant) -> Option<Turn> {
        if self.until? <= now || (self.awaited.is_empty() && !self.expects_others) {
            return Some(Turn::Over(
                std::mem::take(self).awaited.into_iter().collect(),
            ));
        }
        if self.patient_until.take_if(|until| *until <= now).is_some() {
            self.deferred_for.retain(|it| !self.absent.contains(it));
        }
        let yields = !self.has_yielded
            && self.patient_until.is_none()
            && self.awaited.is_subset(&self.absent);
        self.has_yielded |= yields;
        yields.then_some(Turn::OnlyAbsentLeft)
    }
}

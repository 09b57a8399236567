//! Following next hops, and moving traffic off those that fail.
//!
//! No prefix is indexed by its next hops, which would cost memory and time on every UPDATE. A change
//! starts a pass over the table in rank order instead, which decides only the prefixes that it concerns.

use super::{Cause, Router};
use crate::queue::Bitset;
use crate::rib::{NextHopId, PrefixId, Presence, Received};
use crate::{Gateway, NextHopConfig, NextHopCost, ObjectId, UnderlayChange};

impl Router {
    /// Changes how next hops are resolved.
    pub fn set_next_hops(&mut self, config: NextHopConfig) {
        let next_hops = &mut self.rib.next_hops;
        next_hops.underlay.has_costs_in_realms = config.cost_from_realm;
        next_hops.is_in_doubt |= std::mem::replace(&mut next_hops.config, config) != config;
    }

    /// Follows the kernel's other routes. Next hops are resolved again before the next decision.
    pub fn handle_underlay(&mut self, change: UnderlayChange) {
        let on = |link| move |_, way: Option<Gateway>| way.is_some_and(|way| way.interface == link);
        match change {
            UnderlayChange::Link {
                interface,
                usable: false,
            } => self.lose_objects(Presence::Gone, on(interface)),
            UnderlayChange::Flushed(interface) => {
                self.lose_objects(Presence::Unknown, on(interface));
            }
            _ => {}
        }
        self.rib.next_hops.is_in_doubt = true;
        if self.rib.next_hops.underlay.apply(change) && self.config.install_routes {
            self.installer.queue.push_all(self.rib.table.ids());
            // A prefix whose place is taken no longer waits for the kernel.
            self.send_all();
        }
    }

    /// Starts or stops keeping costs for [`Self::poll_next_hop_costs`], beginning with today's.
    pub fn watch_next_hop_costs(&mut self, is_watching: bool) {
        let next_hops = &mut self.rib.next_hops;
        next_hops.reports = is_watching.then(Vec::new);
        for id in next_hops.ids().collect::<Vec<_>>() {
            next_hops.report(id);
        }
    }

    /// The costs that have changed since the last call.
    pub fn poll_next_hop_costs(&mut self) -> Vec<NextHopCost> {
        let reports = self.rib.next_hops.reports.as_mut();
        reports.map(std::mem::take).unwrap_or_default()
    }

    pub(super) fn lose_objects(
        &mut self,
        presence: Presence,
        is_lost: impl Fn(ObjectId, Option<Gateway>) -> bool,
    ) {
        let next_hops = self.rib.next_hops.groups.lose(presence, is_lost);
        if !next_hops.is_empty() {
            self.check_users_of(&next_hops);
            self.doubt_stopgaps();
        }
    }

    #[inline]
    pub(super) fn is_tracking_next_hops(&self) -> bool {
        self.rib.next_hops.is_in_doubt || !self.to_check.is_empty()
    }

    /// Resolves next hops if need be, and looks among the heaviest `limit` prefixes for their users.
    #[inline(never)]
    pub(super) fn track_next_hops(&mut self, limit: usize) {
        if std::mem::take(&mut self.rib.next_hops.is_in_doubt) {
            let changes = self.rib.resolve_next_hops();
            let mut lost = Bitset::default();
            for change in changes.iter().filter(|change| change.is_lost) {
                lost.insert(change.id.index());
            }
            self.rib
                .next_hops
                .fail_exits(|exit| lost.contains(exit.next_hop.index()));
            self.check_users_of(&changes.iter().map(|change| change.id).collect::<Vec<_>>());
        }
        for _ in 0..limit {
            let Some(prefix) = self.to_check.pop() else {
                return;
            };
            if self.uses_changed_next_hop(prefix) {
                self.queue_decision(prefix);
            }
        }
    }

    fn check_users_of(&mut self, next_hops: &[NextHopId]) {
        if next_hops.is_empty() {
            return;
        }
        self.note_cause(Cause::NextHops);
        if self.to_check.is_empty() {
            self.changed_next_hops = Bitset::default();
        }
        for id in next_hops {
            self.changed_next_hops.insert(id.index());
        }
        for prefix in self
            .urgent_defaults()
            .into_iter()
            .chain(self.resolving_prefixes())
        {
            self.to_check.push_with(prefix, true);
        }
        self.to_check.push_all(self.rib.table.ids());
    }

    /// The prefixes that next hops may resolve through.
    pub(super) fn resolving_prefixes(&self) -> Vec<PrefixId> {
        let indirect = self.rib.next_hops.indirect.iter();
        indirect
            .flat_map(|host| self.rib.bgp_covers(host.addr()))
            .collect()
    }

    #[inline]
    fn uses_changed_next_hop(&self, prefix: PrefixId) -> bool {
        let next_hop = |path: &Received| self.rib.attributes[path.accepted()?.attributes].next_hop;
        let mut next_hops = self.rib.table[prefix].paths.iter().filter_map(next_hop);
        next_hops.any(|id| self.changed_next_hops.contains(id.index()))
    }
}

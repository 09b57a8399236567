//! Choosing best paths, in rank order, and passing the changes on.

use std::net::IpAddr;

use ipnet::IpNet;

use super::Router;
use super::rank::HEAVY_PREFIXES;
use crate::PathKey;
use crate::export::Change;
use crate::queue::Bitset;
use crate::rib::PrefixId;

/// A change of best path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    /// The prefix.
    pub prefix: IpNet,
    /// The new path's next hop; `None` if there is no path, or the router originates it.
    pub next_hop: Option<IpAddr>,
    /// The neighbor that the new path is from, likewise.
    pub neighbor: Option<IpAddr>,
}

impl Router {
    /// Whether [`Self::decide`] has anything to do.
    #[inline]
    pub fn can_decide(&self) -> bool {
        !self.is_deferring
            && (self.is_tracking_next_hops()
                || self.rpki_review.has_work()
                || self.installer.is_adoption_over
                || !self.to_decide.is_empty())
    }

    /// Whether prefixes have yet to be decided after the loss of a session.
    pub fn is_failing_over(&self) -> bool {
        self.rib.sources.has_dead_paths()
    }

    /// Holds all decisions, and with them End-of-RIB, while a restarted router learns its routes.
    pub fn defer_decisions(&mut self, is_deferring: bool) {
        self.is_deferring = is_deferring;
    }

    /// Decides the heaviest `limit` prefixes that wait.
    pub fn decide(&mut self, limit: usize) {
        if self.is_deferring {
            return;
        }
        if self.rpki_review.has_work() {
            self.review_rpki(limit);
        }
        if self.is_tracking_next_hops() {
            self.track_next_hops(limit);
        }
        self.decide_heaviest(limit);
        self.pass_on_changes();
    }

    fn decide_heaviest(&mut self, limit: usize) {
        for _ in 0..limit {
            let Some(prefix) = self.to_decide.pop() else {
                if !self.is_tracking_next_hops()
                    && std::mem::take(&mut self.installer.is_adoption_over)
                {
                    self.installer.adopted = Bitset::default();
                    self.installer.queue.push_all(self.rib.table.ids());
                }
                return;
            };
            // Next hops are resolved once after a run of the routes that they may go through.
            let next_hops = &self.rib.next_hops;
            let may_resolve = next_hops.may_resolve_through(&self.rib.table.prefix(prefix));
            let ends_run = next_hops.is_in_doubt && !may_resolve;
            if ends_run {
                self.track_next_hops(limit);
            }
            self.decide_one(prefix);
            self.decided += 1;
            self.rib.next_hops.is_in_doubt |= may_resolve;
            if ends_run {
                return;
            }
        }
    }

    /// The decisions since the last call, if [`RouterConfig::record_decisions`] is set.
    ///
    /// [`RouterConfig::record_decisions`]: crate::RouterConfig::record_decisions
    pub fn poll_decisions(&mut self) -> impl Iterator<Item = Decision> {
        self.decisions.drain(..)
    }

    #[inline]
    pub(super) fn queue_decision(&mut self, prefix: PrefixId) {
        let has_rank = self.has_rank();
        let destination = self.rib.table.prefix(prefix);
        let entry = &mut self.rib.table[prefix];
        entry.urgent |= has_rank
            && (destination.prefix_len() == 0
                || self.rib.next_hops.may_resolve_through(&destination));
        self.to_decide.push_with(prefix, entry.urgent);
    }

    pub(super) fn decide_all(&mut self) {
        for prefix in self
            .urgent_defaults()
            .into_iter()
            .chain(self.resolving_prefixes())
        {
            self.queue_decision(prefix);
        }
        self.to_check.drain();
        self.to_decide.push_all(self.rib.table.ids());
    }

    /// Queues every prefix for a decision that runs the policies again.
    pub(super) fn import_all(&mut self) {
        self.to_import = Bitset::full(self.rib.table.ids());
        self.decide_all();
    }

    #[inline]
    fn decide_one(&mut self, prefix: PrefixId) {
        let was_awaiting_kernel = self.rib.awaits_kernel(&self.rib.table[prefix]);
        let is_rejudged = self.to_import.remove(prefix.index());
        self.rib
            .import_paths(prefix, is_rejudged, &mut self.notices);
        let is_changed = self.rib.decide(prefix);
        let is_urgent = self.rib.table[prefix].urgent;
        let is_ready = !self.rib.awaits_kernel(&self.rib.table[prefix]);
        // The neighbors' turn comes once the route is installed, and is urgent then.
        self.rib.table[prefix].urgent &= !is_ready;
        let entry = &self.rib.table[prefix];

        if entry.best.is_some() {
            self.installer.adopted.remove(prefix.index());
        }
        // The gateway may have moved under an unchanged path.
        if self.rib.wanted_gateways(entry) != entry.installed
            || self.installer.lost.contains(prefix.index())
        {
            self.queue_write(prefix, is_urgent);
        }
        let change = Change::new(prefix, &self.rib.table[prefix], is_ready, is_urgent);
        if is_changed || is_urgent || is_rejudged || (was_awaiting_kernel && is_ready) {
            self.changes.best.push(change);
        } else if self.offers_alternatives {
            self.changes.others.push(change);
        }
        if self.rib.table[prefix].paths.is_empty() {
            self.to_reclaim.insert(prefix.index());
        }
        if is_changed {
            self.note_change(prefix);
        }
    }

    #[inline]
    fn note_change(&mut self, prefix: PrefixId) {
        let entry = &self.rib.table[prefix];
        if self.config.record_decisions {
            let learned = entry.best.filter(|best| best.source != self.local);
            self.decisions.push(Decision {
                prefix: self.rib.table.prefix_of(entry),
                next_hop: learned
                    .and_then(|best| self.rib.next_hop(best.attributes))
                    .map(|next_hop| next_hop.address()),
                neighbor: learned.map(|best| self.rib.sources[best.source].peering.address),
            });
        }
        if let Some(keys) = &mut self.best_changes {
            keys.push(PathKey {
                prefix: self.rib.table.prefix_of(entry),
                path_id: None,
            });
        }
        let has_route = entry.best.is_some();
        if !self.config.install_routes {
            self.note_move(prefix, has_route, false);
        }
        let Some(position) = self.order.position(prefix) else {
            return;
        };
        for companions in &mut self.companions {
            companions.note_change(position);
        }
        if position < HEAVY_PREFIXES && !has_route {
            self.hasten_cover(prefix);
        }
    }

    /// A heavy prefix has no route, so its traffic falls to the longest cover that has one.
    #[cold]
    fn hasten_cover(&mut self, prefix: PrefixId) {
        let table = &self.rib.table;
        let has_route = |&cover: &PrefixId| self.rib.best_of(&table[cover].paths).is_some();
        if let Some(cover) = table.covers(&table.prefix(prefix)).filter(has_route).last() {
            self.rib.table[cover].urgent = true;
            self.queue_decision(cover);
        }
    }
}

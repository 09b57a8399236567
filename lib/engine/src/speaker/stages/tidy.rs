//! Freeing what is no longer used: the last thing that a failover spends time on.

use super::Stages;
use crate::speaker::report::Journal;
use crate::store::{Bitset, PrefixId};

impl Stages {
    /// Whether [`Self::tidy`] has anything to do.
    pub fn can_tidy(&self) -> bool {
        self.can_take_census() || self.has_garbage()
    }

    pub(super) fn has_garbage(&self) -> bool {
        self.can_reclaim()
            || self.rib.attributes().has_garbage()
            || self.rib.next_hops().has_garbage()
            || self.fib.has_garbage()
            || self.export.has_garbage()
    }

    /// Frees up to `limit` things of each kind.
    pub fn tidy(&mut self, limit: usize) {
        self.free_attribute_sets(limit);
        self.export.tidy(limit);
        self.fib.tidy(limit, &mut self.rib);
        if self.can_take_census() {
            let Journal {
                history, notices, ..
            } = &mut self.journal;
            self.fib.take_census(limit, &mut self.rib, history, notices);
        }
        let next_hops = self.rib.next_hops_mut();
        (0..limit)
            .take_while(|_| next_hops.collect())
            .for_each(drop);
        for _ in 0..limit {
            let next = self.can_reclaim().then(|| self.to_reclaim.pop_first());
            let Some(id) = next.flatten().map(PrefixId::new) else {
                break;
            };
            self.rib.reclaim(id, |entry| {
                self.fib.holds(id) || self.export.holds(id, entry)
            });
        }
    }

    /// Frees just enough for new routes to reuse the memory of those that they replace. Were all
    /// of it left for later, a failover would hold two tables' attributes at once.
    pub(super) fn make_room(&mut self) {
        let (sets, groups) = (self.rib.attributes(), self.export.groups());
        if sets.has_garbage() || groups.has_garbage() {
            // An export is in use for as long as the set that it was made from is kept.
            let exports = groups.exports.lack_of_room();
            self.free_attribute_sets(sets.lack_of_room().max(exports));
            self.export.groups_mut().collect(exports);
        }
    }

    fn free_attribute_sets(&mut self, limit: usize) {
        for set in std::iter::from_fn(|| self.rib.collect_attributes()).take(limit) {
            self.fib.forget(set);
            self.export.groups_mut().forget(set);
        }
    }

    pub(super) fn reclaim_all(&mut self) {
        self.to_reclaim = Bitset::full(self.rib.table().ids());
    }

    fn can_take_census(&self) -> bool {
        self.fib.is_taking_census() && !self.is_deferring && !self.can_decide()
    }

    /// A rank that is still being built names ids too.
    fn can_reclaim(&self) -> bool {
        self.next_rank.is_none() && !self.to_reclaim.is_empty()
    }
}

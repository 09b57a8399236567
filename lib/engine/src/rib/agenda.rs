//! The prefixes that wait for a decision.
//!
//! No prefix is indexed by its next hops, which would cost memory and time on every UPDATE. When a
//! next hop changes, a pass over the table in rank order finds the prefixes that it concerns.

use super::{Received, Rib, SourceId};
use crate::nexthop::NextHopId;
use crate::rank::{RankedQueue, Urgency};
use crate::store::{Bitset, PrefixId};

#[derive(Default)]
pub(crate) struct Agenda {
    to_decide: RankedQueue,
    /// Prefixes to decide if they use one of `changed_next_hops`.
    to_check: RankedQueue,
    /// It means nothing while `to_check` is empty.
    changed_next_hops: Bitset,
}

impl Agenda {
    pub fn len(&self) -> usize {
        self.to_decide.len() + self.to_check.len()
    }

    pub fn has_decisions(&self) -> bool {
        !self.to_decide.is_empty()
    }

    /// Whether next hops have changed, and their users are yet to be found.
    pub fn is_tracking(&self, rib: &Rib) -> bool {
        rib.next_hops.is_in_doubt() || !self.to_check.is_empty()
    }

    /// See [`RankedQueue::upcoming`].
    pub fn upcoming(&self, most: usize) -> &[PrefixId] {
        self.to_decide.upcoming(most)
    }

    pub fn pop(&mut self, rib: &Rib) -> Option<PrefixId> {
        self.to_decide.pop(rib.order())
    }

    #[inline]
    pub fn push(&mut self, id: PrefixId, rib: &mut Rib) {
        rib.note_discard(id);
        let (prefix, order) = (rib.table.prefix(id), rib.rank.order());
        let entry = &mut rib.table[id];
        let is_heavy = order.len() > 0
            && (prefix.prefix_len() == 0 || rib.next_hops.may_resolve_through(&prefix));
        entry.urgency = entry.urgency.max(is_heavy.into());
        self.to_decide.push_with(id, entry.urgency, order);
    }

    pub fn push_all(&mut self, rib: &mut Rib) {
        for id in urgent_prefixes(rib) {
            self.push(id, rib);
        }
        for (id, urgency) in rib.rank.heirs().to_vec() {
            rib.table[id].urgency = rib.table[id].urgency.max(urgency);
            self.push(id, rib);
        }
        self.to_check = RankedQueue::default();
        self.to_decide.push_all(rib.table.ids(), &rib.rank);
    }

    /// Queues every prefix that `source` may have a path to.
    pub fn push_all_of(&mut self, source: SourceId, rib: &mut Rib) {
        // A pass over the table is queued at once, and wastes little if the source has much of it.
        let is_small = |ids: &&Vec<_>| ids.len() < rib.table.ids() / 4;
        match rib.sources[source]
            .prefixes
            .as_ref()
            .filter(is_small)
            .cloned()
        {
            Some(mut ids) => {
                // Finding each one's place in the forecast would take too long, and size is most of it.
                if rib.rank.forecast.len() > 0 {
                    ids.sort_by_cached_key(|&id| rib.table[id].prefix.prefix_len());
                }
                ids.into_iter().for_each(|id| self.push(id, rib));
            }
            None => self.push_all(rib),
        }
    }

    /// Queues `id` for a decision that runs the policies again.
    pub fn rejudge(&mut self, id: PrefixId, rib: &mut Rib) {
        rib.to_import.insert(id.index());
        self.push(id, rib);
    }

    /// The same for every prefix, because the policies have changed.
    pub fn rejudge_all(&mut self, rib: &mut Rib) {
        rib.forget_screenings();
        rib.to_import = Bitset::full(rib.table.ids());
        self.push_all(rib);
    }

    /// The heavy prefix `id` has no route, so its traffic falls to the longest cover that has one.
    pub fn hasten_cover(&mut self, id: PrefixId, rib: &mut Rib) {
        let has_route = |&cover: &PrefixId| rib.best_of(&rib.table[cover].paths).is_some();
        if let Some(cover) = rib
            .table
            .covers(&rib.table.prefix(id))
            .filter(has_route)
            .last()
        {
            rib.table[cover].urgency = Urgency::Heavy;
            self.push(cover, rib);
        }
    }

    /// Starts a pass that finds the users of `next_hops`.
    pub fn check_users_of(&mut self, next_hops: &[NextHopId], rib: &Rib) {
        if self.to_check.is_empty() {
            self.changed_next_hops = Bitset::default();
        }
        for id in next_hops {
            self.changed_next_hops.insert(id.index());
        }
        for id in urgent_prefixes(rib) {
            self.to_check.push_with(id, true, rib.order());
        }
        for &(id, urgency) in rib.rank.heirs() {
            self.to_check.push_with(id, urgency, rib.order());
        }
        self.to_check.push_all(rib.table.ids(), &rib.rank);
    }

    /// Takes that pass over the heaviest `limit` prefixes that it has left.
    pub fn check(&mut self, limit: usize, rib: &mut Rib) {
        for _ in 0..limit {
            let Some(id) = self.to_check.pop(rib.order()) else {
                return;
            };
            let next_hop = |path: &Received| rib.attributes[path.accepted()?.attributes].next_hop;
            let mut next_hops = rib.table[id].paths.iter().filter_map(next_hop);
            if next_hops.any(|id| self.changed_next_hops.contains(id.index())) {
                self.push(id, rib);
            }
        }
    }
}

/// The default routes, and the prefixes that next hops may resolve through.
fn urgent_prefixes(rib: &Rib) -> Vec<PrefixId> {
    let resolving = rib
        .next_hops
        .indirect()
        .flat_map(|address| rib.bgp_covers(address));
    rib.urgent_defaults().chain(resolving).collect()
}

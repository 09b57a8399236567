//! Freeing what is no longer used: the last thing that a failover spends time on.

use super::Router;
use crate::queue::Bitset;
use crate::rib::PrefixId;

impl Router {
    /// Whether [`Self::tidy`] has anything to do.
    pub fn can_tidy(&self) -> bool {
        self.can_reclaim()
            || !self.retired.is_empty()
            || self.rib.attributes.has_garbage()
            || self.exports.has_garbage()
            || self.rib.next_hops.has_garbage()
    }

    /// Frees up to `limit` things of each kind.
    pub fn tidy(&mut self, limit: usize) {
        if let Some(sent) = self.retired.last_mut() {
            // Counting down is far cheaper than freeing.
            sent.release(limit.saturating_mul(16), &mut self.exports);
            self.retired.pop_if(|sent| sent.is_empty());
        }
        self.free_attribute_sets(limit);
        self.exports.clear_empty_groups();
        self.exports.collect(limit);
        (0..limit)
            .take_while(|_| self.rib.next_hops.collect())
            .for_each(drop);
        if !self.rib.next_hops.has_garbage() && self.rib.next_hops.groups.take_regained_room() {
            self.decide_all();
        }
        for _ in 0..limit {
            let next = self.can_reclaim().then(|| self.to_reclaim.pop_first());
            let Some(prefix) = next.flatten().map(PrefixId::new) else {
                break;
            };
            if self.is_unused(prefix) {
                self.rib.table.remove(prefix);
            }
        }
    }

    /// Frees just enough for new routes to reuse the memory of those that they replace. Were all
    /// of it left for later, a failover would hold two tables' attributes at once.
    #[inline]
    pub(super) fn make_room(&mut self) {
        if !self.rib.attributes.has_garbage() && !self.exports.has_garbage() {
            return;
        }
        // An export is in use for as long as the set that it was made from is kept.
        let exports = self.exports.exports.lack_of_room();
        self.free_attribute_sets(self.rib.attributes.lack_of_room().max(exports));
        self.exports.collect(exports);
    }

    #[inline]
    fn free_attribute_sets(&mut self, limit: usize) {
        for attributes in std::iter::from_fn(|| self.rib.collect_attributes()).take(limit) {
            self.exports.forget(attributes);
        }
    }

    pub(super) fn reclaim_all(&mut self) {
        self.to_reclaim = Bitset::full(self.rib.table.ids());
    }

    /// A rank that is still being built names ids too.
    fn can_reclaim(&self) -> bool {
        self.swap.is_none() && !self.to_reclaim.is_empty()
    }

    /// Queues may still name the id: a needless visit to its next owner does no harm.
    fn is_unused(&self, prefix: PrefixId) -> bool {
        let entry = &self.rib.table[prefix];
        let is_default = entry.prefix.prefix_len() == 0;
        entry.paths.is_empty()
            && entry.best.is_none()
            && entry.installed.is_none()
            && !entry.in_flight
            && self.order.position(prefix).is_none()
            && self.outbounds.iter().flatten().all(|outbound| {
                outbound.sent.get(prefix).is_none()
                    && !(is_default && outbound.originates_default())
            })
    }
}

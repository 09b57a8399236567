//! Storing each attribute set once, and charging it to its source.

use pbgp_wire::{AsnWidth, EncodedAttributes, NextHop, PathAttributes};

use super::{AttributeSet, AttributesId, Merits, Received, Rib, SourceId, Stage};
use crate::nexthop::{Discard, Resolution, ScopedNextHop};
use crate::store::PrefixId;

impl Rib {
    /// The id of a set, counting the caller as its user.
    pub(super) fn intern(
        &mut self,
        source: SourceId,
        stage: Stage,
        attributes: &PathAttributes,
        weight: u16,
        next_hop: Option<ScopedNextHop>,
    ) -> AttributesId {
        let next_hop = next_hop.map(|next_hop| self.next_hops.intern(next_hop));
        let set = AttributeSet {
            source,
            stage,
            next_hop,
            merits: Merits::new(attributes, weight, stage, &self.sources[source]),
        };
        let write = |out: &mut Vec<u8>| attributes.write(AsnWidth::Four, out);
        let id = self.attributes.intern_with_tail(set, write, |len| {
            self.sources.grown.insert(source.index());
            let source = &mut self.sources[source];
            source.attribute_sets += 1;
            source.attribute_bytes += len;
            source.is_over_memory |= source.memory() > source.routing.memory_limit;
            next_hop.inspect(|&id| self.next_hops.retain(id));
        });
        next_hop.inspect(|&id| self.next_hops.release(id));
        id
    }

    /// The attributes of the set `id`, with four-byte AS numbers.
    #[inline]
    pub fn encoded(&self, id: AttributesId) -> EncodedAttributes<&[u8]> {
        EncodedAttributes::borrowed(self.attributes.tail(id))
    }

    /// Brings what a decision on `ids` reads into the cache. In loops this short, the processor waits for
    /// many at once.
    pub fn warm(&self, ids: &[PrefixId]) {
        self.table.warm(ids);
        let sets = ids.iter().flat_map(|&id| self.table[id].paths.iter());
        let touch = |path: &Received| {
            self.attributes.users(path.attributes) ^ self.attributes[path.attributes].source.index()
        };
        std::hint::black_box(sets.map(touch).sum::<usize>());
    }

    pub fn resolution(&self, id: AttributesId) -> Option<Resolution> {
        self.next_hops.resolution(self.attributes[id].next_hop?)
    }

    /// How a route with the set `id` drops its traffic, if it does.
    #[inline]
    pub fn discard(&self, id: AttributesId) -> Option<Discard> {
        self.next_hops
            .has_discards()
            .then(|| self.resolution(id)?.discard)?
    }

    /// For a static route, its gateway.
    pub fn next_hop(&self, id: AttributesId) -> Option<NextHop> {
        let next_hop = self.next_hops.next_hop(self.attributes[id].next_hop?);
        (!next_hop.address().is_unspecified()).then_some(next_hop)
    }

    /// Whether the next hop of the set `id` must be on its neighbor's link, and is not.
    pub fn is_off_link(&self, id: AttributesId) -> bool {
        (self.attributes[id].next_hop).is_some_and(|id| self.next_hops.is_off_link(id))
    }

    /// Frees one unused attribute set, and returns the id it had.
    pub fn collect_attributes(&mut self) -> Option<AttributesId> {
        let freed = self.attributes.collect()?;
        let (source, next_hop) = (freed.value.source, freed.value.next_hop);
        next_hop.inspect(|&id| self.next_hops.release(id));
        self.forget_screening(freed.id);
        self.sources[source].attribute_sets -= 1;
        self.sources[source].attribute_bytes -= freed.tail_len;
        self.sources.free_if_unused(source);
        Some(freed.id)
    }
}

//! Resolving next hops: through the kernel's other routes, then BGP routes, then a default route.
//!
//! A next hop goes through the best of those paths whose own next hops are resolved already. That
//! depends on the paths alone and never on a decision, so it can neither loop nor oscillate.

use std::net::IpAddr;

use super::Rib;
use crate::nexthop::{NextHopId, Resolution, is_link_local};
use crate::store::PrefixId;

/// The most BGP routes that one next hop may go through.
const DEEPEST: usize = 8;

impl Rib {
    /// Resolves every next hop afresh, and returns those that changed.
    pub fn resolve_next_hops(&mut self) -> Vec<NextHopId> {
        let mut resolving = self.next_hops.begin_resolving();
        if self.next_hops.config().recursive {
            for _ in 0..DEEPEST {
                // A shorter cover serves only once the longest ones have had their chance.
                if !self.resolve_through_bgp(&mut resolving.open, 1)
                    && !self.resolve_through_bgp(&mut resolving.open, usize::MAX)
                {
                    break;
                }
            }
        }
        self.next_hops.finish_resolving(resolving)
    }

    /// Tries the longest `tries` covers of each of `open`. Returns whether it resolved any.
    fn resolve_through_bgp(&mut self, open: &mut Vec<NextHopId>, tries: usize) -> bool {
        let resolve = |&id: &NextHopId| {
            let covers = self.bgp_covers(self.next_hops.next_hop(id).address());
            let mut covers = covers.into_iter().take(tries);
            Some((id, covers.find_map(|cover| self.resolution_of(cover))?))
        };
        let found: Vec<_> = open.iter().filter_map(resolve).collect();
        for &(id, resolution) in &found {
            self.next_hops.resolve_like(id, resolution);
        }
        open.retain(|&id| self.next_hops.resolution(id).is_none());
        !found.is_empty()
    }

    /// The prefixes with paths that `address` may resolve through, the longest first.
    pub(super) fn bgp_covers(&self, address: IpAddr) -> Vec<PrefixId> {
        if is_link_local(address) {
            return Vec::new();
        }
        let blocked = self.next_hops.underlay().longest_route(address);
        let is_allowed =
            |len| len > blocked || (blocked == 0 && self.next_hops.config().via_default);
        let may_serve = |&id: &PrefixId| {
            let entry = &self.table[id];
            is_allowed(entry.prefix.prefix_len())
                && entry.paths.iter().any(|path| !path.is_dropped())
        };
        let host = address.into();
        let mut covers: Vec<_> = self.table.covers(&host).filter(may_serve).collect();
        covers.reverse();
        covers
    }

    fn resolution_of(&self, prefix: PrefixId) -> Option<Resolution> {
        self.select(&self.table[prefix].paths, |_, _| {})
            .first()?
            .resolution
            // A black hole is for its own prefix, and not for all that lies behind a next hop in it.
            .filter(|resolution| resolution.discard.is_none())
    }
}

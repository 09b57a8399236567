//! Stale routes that outlive their neighbor's restart time (RFC 9494 section 4.2).
//!
//! Such a path is replaced by one with the community LLGR_STALE, as if the neighbor had sent that.
//! It stays marked stale, and the neighbor's next announcement replaces it like any other.

use pbgp_wire::{Community, Family, PathAttributes};

use super::{Held, Received, Rib, Route, Source, SourceId, Stage, add_community};
use crate::store::PrefixId;

impl Source {
    /// Whether its route with `attributes` is the last resort.
    pub fn is_long_stale(&self, attributes: &PathAttributes) -> bool {
        self.peering.demotes_stale && attributes.communities.contains(&Community::LLGR_STALE)
    }
}

impl Rib {
    /// Has each stale path of `family` aged when its prefix next comes before the policies.
    pub fn age_stale(&mut self, id: SourceId, family: Family) {
        self.sources[id].aging.insert(family);
    }

    pub(super) fn age_paths(&mut self, id: PrefixId) {
        let family = self.table[id].prefix.family();
        let is_aging = |path: &Received| self.sources[path.source].aging.contains(family);
        if self.table[id].paths.iter().any(is_aging) {
            let due = self
                .held_paths(id)
                .filter(|it| it.is_stale && is_aging(&it.path) && !it.path.is_dropped());
            due.collect::<Vec<_>>()
                .into_iter()
                .for_each(|held| self.age_path(id, held));
        }
    }

    fn age_path(
        &mut self,
        id: PrefixId,
        Held {
            path: old, path_id, ..
        }: Held,
    ) {
        let Route {
            mut attributes,
            next_hop,
            ..
        } = self.route(old.attributes);
        if attributes.communities.contains(&Community::NO_LLGR) {
            self.sources[old.source]
                .journal
                .note_dropped(self.table.prefix(id), path_id);
            match path_id {
                Some(_) => self.remove_numbered(id, old.source, path_id),
                None => self.remove_path(id, old.source),
            };
            return;
        }
        add_community(&mut attributes, Community::LLGR_STALE);
        let set = self.intern(old.source, Stage::Received, &attributes, 0, next_hop);
        if let Some((ids, path_id)) = self.sources[old.source].path_ids.as_mut().zip(path_id) {
            ids.point(id, path_id, set);
        }
        let new = Received::new(old.source, set, old.since);
        let index = self.table[id]
            .paths
            .iter()
            .position(|it| it.attributes == old.attributes);
        self.place_path(id, index, new);
        self.recount_surplus(id, old.source, Some(old), Some(new));
        self.attributes.release(set);
    }
}

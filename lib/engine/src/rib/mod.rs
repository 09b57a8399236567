//! The routing information base.
//!
//! A prefix is an [`Entry`] with a dense id, and a path is a few ids: its source and its attribute
//! sets. Sets, next hops and gateways are each stored once and counted. This module keeps those
//! counts right; when to do what is the router's business.

mod alternatives;
mod byte_store;
mod decision;
mod forwarding;
mod groups;
mod import;
mod interner;
mod journal;
mod next_hops;
mod numbered;
mod path;
mod paths;
mod recursion;
mod source;
mod stored_prefix;
mod table;

use std::hash::{Hash, Hasher};

use pbgp_policy::Rpki;
use pbgp_wire::{Asn, AsnWidth, EncodedAttributes, NextHop, PathAttributes};

pub(crate) use decision::DEFAULT_LOCAL_PREF;
use decision::Merits;
pub use decision::Step;
pub(crate) use groups::{Exit, Plan, Presence};
pub use groups::{ObjectAction, ObjectId, ObjectWrite};
use import::Import;
pub use import::Rejection;
pub(crate) use import::{Screened, mark_for_shutdown};
pub(crate) use interner::Interner;
pub(crate) use journal::set_watched;
pub use journal::{PathKey, Watched};
pub use next_hops::NextHopCost;
pub(crate) use next_hops::{GatewaysId, NextHopId, NextHops, Resolution, Scope, ScopedNextHop};
pub(crate) use numbered::{Held, TooManyPaths};
pub(crate) use path::{Imported, Path, Received};
pub(crate) use source::{Source, SourceId, SourceKind, Sources};
pub(crate) use table::{Entry, PrefixId, Table};

use crate::id::{Id, IdMap};
use crate::notice::Notices;
use crate::{InstallConfig, RouterConfig};

pub(crate) type AttributesId = Id<AttributeSet>;

/// A received set keeps its rewritten form alive. Were the two kinds one, that could go in a circle.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Received,
    Rewritten,
}

/// What paths have in common. The source is part of it, so that the set alone says how a route is
/// imported and exported. The attributes themselves are its tail: see [`Rib::encoded`].
#[derive(PartialEq, Eq)]
pub(crate) struct AttributeSet {
    pub source: SourceId,
    stage: Stage,
    /// `None` for a route that this router originates.
    pub next_hop: Option<NextHopId>,
    pub merits: Merits,
}

impl Hash for AttributeSet {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.source, self.next_hop).hash(state);
    }
}

pub(crate) struct Rib {
    pub table: Table,
    pub sources: Sources,
    pub attributes: Interner<AttributeSet>,
    pub next_hops: NextHops,
    pub rpki: Rpki,
    pub install: InstallConfig,
    /// How many prefixes have a best path.
    pub reachable: usize,
    local_asn: Asn,
    /// Routes go to the kernel, so a path whose next hop cannot be reached is unusable.
    needs_next_hops: bool,
    imports: IdMap<AttributeSet, Import>,
    install_screenings: IdMap<AttributeSet, Screened>,
}

impl Rib {
    pub fn new(config: &RouterConfig) -> Self {
        Self {
            table: Table::default(),
            sources: Sources::default(),
            attributes: Interner::default(),
            next_hops: NextHops::default(),
            rpki: Rpki::default(),
            install: InstallConfig::default(),
            reachable: 0,
            local_asn: config.asn,
            needs_next_hops: config.install_routes,
            imports: IdMap::default(),
            install_screenings: IdMap::default(),
        }
    }

    /// The id of a set, counting the caller as its user.
    pub fn intern(
        &mut self,
        source: SourceId,
        stage: Stage,
        attributes: &PathAttributes,
        next_hop: Option<ScopedNextHop>,
    ) -> AttributesId {
        let next_hop = next_hop.map(|next_hop| self.next_hops.intern(next_hop));
        let set = AttributeSet {
            source,
            stage,
            next_hop,
            merits: Merits::new(attributes, &self.sources[source]),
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

    /// Adds `path`, in place of any from the same source. Returns whether that changed anything.
    #[inline]
    pub fn insert_path(&mut self, prefix: PrefixId, path: Received) -> bool {
        self.remove_all_numbered(prefix, path.source);
        self.sources[path.source].freshen(prefix, &self.table.prefix(prefix));
        let paths = &self.table[prefix].paths;
        let own = paths.iter().position(|old| old.source == path.source);
        if own.is_some_and(|index| paths[index].attributes == path.attributes) {
            return false;
        }
        self.place_path(prefix, own, path);
        true
    }

    /// Puts `path` at the index `own`, or adds it.
    #[inline]
    fn place_path(&mut self, prefix: PrefixId, own: Option<usize>, path: Received) {
        let paths = &mut self.table[prefix].paths;
        // Taking a dead path's place, a neighbor that flaps faster than we decide piles nothing up.
        let dead = || {
            paths
                .iter()
                .position(|old| self.sources.is_dead(old.source))
        };
        let old = match own.or_else(dead) {
            Some(index) => Some(std::mem::replace(&mut paths[index], path)),
            None => {
                paths.push(path);
                None
            }
        };
        self.count_in(path);
        old.inspect(|&old| self.count_out(old));
    }

    /// Returns whether `source` had a path.
    #[inline]
    pub fn remove_path(&mut self, prefix: PrefixId, source: SourceId) -> bool {
        if self.remove_all_numbered(prefix, source) {
            return true;
        }
        let paths = &mut self.table[prefix].paths;
        let old = paths
            .iter()
            .position(|path| path.source == source)
            .map(|index| paths.swap_remove(index));
        old.inspect(|&old| self.count_out(old)).is_some()
    }

    #[inline]
    fn count_in(&mut self, path: Received) {
        self.attributes.retain(path.attributes);
        self.sources[path.source].paths += 1;
        if let Some(accepted) = path.accepted() {
            self.attributes.retain(accepted.attributes);
            self.sources[path.source].accepted += 1;
        }
    }

    #[inline]
    fn count_out(&mut self, path: Received) {
        self.attributes.release(path.attributes);
        self.sources[path.source].paths -= 1;
        if let Some(accepted) = path.accepted() {
            self.attributes.release(accepted.attributes);
            self.sources[path.source].accepted -= 1;
        }
    }

    /// Drops the dead paths of `prefix`, and runs the import policy on the new ones, or on `all`.
    #[inline]
    pub fn import_paths(&mut self, id: PrefixId, all: bool, notices: &mut Notices) {
        let prefix = self.table.prefix(id);
        for index in (0..self.table[id].paths.len()).rev() {
            let old = self.table[id].paths[index];
            if self.sources[old.source].give_up(id, &prefix, old.attributes) {
                self.table[id].paths.swap_remove(index);
                self.recount_accepted(id, old.source, Some(old), None);
            } else if all || old.imported() == Imported::Pending {
                let mut new = old;
                new.set_verdict(self.import(old.attributes, &prefix, notices));
                if new.imported() != old.imported() {
                    self.sources[old.source].journal.note_changed(prefix, None);
                }
                self.table[id].paths[index] = new;
                self.count_in(new);
                self.recount_accepted(id, old.source, Some(old), Some(new));
            } else {
                continue;
            }
            self.count_out(old);
        }
    }

    /// Chooses the best path of `prefix`, and its gateways. Returns whether the best changed.
    #[inline]
    pub fn decide(&mut self, prefix: PrefixId) -> bool {
        let (best, wanted) = self.choose(prefix);
        let entry = &mut self.table[prefix];
        self.next_hops
            .gateways
            .exchange(std::mem::replace(&mut entry.wanted, wanted), None);
        let old = std::mem::replace(&mut entry.best, best);
        let attributes = |path: Option<Path>| path.map(|path| path.attributes);
        self.attributes.exchange(attributes(old), attributes(best));
        self.reachable += usize::from(best.is_some());
        self.reachable -= usize::from(old.is_some());
        old != best
    }

    /// Whether the best path of `entry` died, so that a new decision is on its way.
    #[inline]
    pub fn is_outdated(&self, entry: &Entry) -> bool {
        entry
            .best
            .is_some_and(|best| self.sources.is_dead(best.source))
    }

    /// Likewise for the group that it wants.
    #[inline]
    pub fn wants_retired_group(&self, entry: &Entry) -> bool {
        let group = entry
            .wanted
            .and_then(|wanted| self.next_hops.gateways[wanted].group);
        group.is_some_and(|group| self.next_hops.groups.is_retired(group))
    }

    /// Whether `entry` should have a route in the kernel and has none yet. Until it has, it is
    /// announced to no one new, or their traffic would come and be dropped.
    #[inline]
    pub fn awaits_kernel(&self, entry: &Entry) -> bool {
        !entry.is_forwarded && self.wanted_gateways(entry).is_some()
    }

    /// Where the kernel should send the traffic of `entry`.
    #[inline]
    pub fn wanted_gateways(&self, entry: &Entry) -> Option<GatewaysId> {
        entry.wanted.filter(|_| {
            !self
                .next_hops
                .underlay
                .is_taken(&self.table.prefix_of(entry))
        })
    }

    /// Whether a usable path to `prefix` goes through one of `gateways`.
    pub fn offers(&self, prefix: PrefixId, gateways: GatewaysId) -> bool {
        let each = |id: GatewaysId| &self.next_hops.gateways[id].each;
        let mut offered = self.table[prefix]
            .paths
            .iter()
            .filter_map(|path| self.candidate(path)?.resolution);
        offered.any(|resolution| {
            each(resolution.gateway)
                .iter()
                .any(|gateway| each(gateways).contains(gateway))
        })
    }

    pub fn resolution(&self, id: AttributesId) -> Option<Resolution> {
        self.next_hops.resolution(self.attributes[id].next_hop?)
    }

    pub fn next_hop(&self, id: AttributesId) -> Option<NextHop> {
        self.attributes[id]
            .next_hop
            .map(|id| self.next_hops.next_hop(id))
    }

    /// Whether the next hop of the set `id` must be on its neighbor's link, and is not.
    #[inline]
    pub fn is_off_link(&self, id: AttributesId) -> bool {
        (self.attributes[id].next_hop).is_some_and(|id| self.next_hops.is_off_link(id))
    }

    /// Frees one unused attribute set, and returns the id it had.
    pub fn collect_attributes(&mut self) -> Option<AttributesId> {
        let freed = self.attributes.collect()?;
        let AttributeSet {
            source, next_hop, ..
        } = freed.value;
        next_hop.inspect(|&id| self.next_hops.release(id));
        self.forget_screening(freed.id);
        self.sources[source].attribute_sets -= 1;
        self.sources[source].attribute_bytes -= freed.tail_len;
        self.sources.free_if_unused(source);
        Some(freed.id)
    }
}

//! Where paths come from: a session, or the router itself.

use std::iter::successors;
use std::ops::{Index, IndexMut};

use ipnet::IpNet;
use pbgp_wire::{Families, Family};

use super::AttributesId;
use super::import::ImportSettings;
use super::input::Churn;
use super::journal::Journal;
use super::numbered::{Numbered, PathIds};
use crate::config::{Peering, RoutingConfig};
use crate::store::{Bitset, Id, PrefixId};

pub(crate) type SourceId = Id<Source>;

/// What a path takes if its prefix has no other: an entry, and its place in the trie.
const PATH_BYTES: usize = 64;
/// What an attribute set takes beside its attributes, in tables and caches.
const SET_BYTES: usize = 96;

/// A source with no more paths than this has a list of their prefixes. Queueing so many takes a
/// quarter of a millisecond, and a pass over a full table a tenth of a second.
const MOST_LISTED: usize = 8192;

/// In the order that the decision process prefers them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum SourceKind {
    Local,
    External,
    Internal,
}

/// One life of a session. Ending it kills all its paths at once, and since a reconnection is a new
/// source, nothing can revive them.
pub(crate) struct Source {
    pub kind: SourceKind,
    pub peering: Peering,
    pub routing: RoutingConfig,
    /// Made from those two, and all that the import of its routes may read of them.
    pub(super) import: ImportSettings,
    is_alive: bool,
    pub paths: usize,
    /// By family.
    pub counts: [Counts; 2],
    /// The id is reused only once no attribute set names it.
    pub attribute_sets: usize,
    /// The length of those sets' attributes.
    pub attribute_bytes: usize,
    /// It has passed its limit of memory, and is about to be closed.
    pub is_over_memory: bool,
    /// What monitoring has yet to hear of.
    pub journal: Journal,
    pub(super) churn: Churn,
    /// The families whose stale routes are so because of a restart.
    pub restarted: Families,
    /// Those of them whose restart time is over.
    pub(super) aging: Families,
    /// Only once it has sent a path with an identifier.
    pub path_ids: Option<Box<PathIds>>,
    /// All that it has a path to, and some that it had. `None` once they have been too many.
    pub(super) prefixes: Option<Vec<PrefixId>>,
    /// By family.
    marks: Option<Box<[Marks; 2]>>,
}

/// Some of a source's paths.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counts {
    /// Those that do not count as withdrawn.
    pub received: usize,
    /// Those that the import policy has accepted.
    pub accepted: usize,
}

/// Sets of prefix ids. They begin as every id, so that marking a table costs no walk through it.
#[derive(Default)]
struct Marks {
    /// Not announced again since a restart or the start of a refresh, and still in use.
    stale: Bitset,
    /// Stale when the time was up. The next decision drops the path.
    doomed: Bitset,
    /// Paths with identifiers have no bits. Those of an earlier generation than this are stale.
    generation: u32,
    /// Those of an earlier generation than this are doomed.
    oldest_generation: u32,
}

impl Source {
    pub fn new(kind: SourceKind, peering: Peering, routing: RoutingConfig) -> Self {
        Self {
            import: ImportSettings::new(&peering, &routing),
            kind,
            peering,
            routing,
            is_alive: true,
            paths: 0,
            counts: Default::default(),
            attribute_sets: 0,
            attribute_bytes: 0,
            is_over_memory: false,
            journal: Journal::default(),
            churn: Churn::default(),
            restarted: Families::NONE,
            aging: Families::NONE,
            path_ids: None,
            prefixes: Some(Vec::new()),
            marks: None,
        }
    }

    /// Whether its routes are imported as those of `other` are.
    pub fn imports_like(&self, other: &Self) -> bool {
        self.import == other.import
    }

    /// In one family, or in both.
    pub fn count(&self, family: Option<Family>, of: fn(&Counts) -> usize) -> usize {
        family.map_or_else(
            || self.counts.iter().map(of).sum(),
            |family| of(&self.counts[family as usize]),
        )
    }

    pub fn is_alive(&self) -> bool {
        self.is_alive
    }

    /// Whether traffic should stay on its paths, or fall back on them.
    pub fn forwards(&self) -> bool {
        self.is_alive && !self.routing.is_avoided
    }

    /// About the bytes that its paths and attribute sets take.
    pub fn memory(&self) -> usize {
        self.paths * PATH_BYTES + self.attribute_sets * SET_BYTES + self.attribute_bytes
    }

    /// Notes a path to `id`. `has_path` says whether it still has one to a prefix.
    #[inline]
    pub(super) fn list(&mut self, id: PrefixId, has_path: impl Fn(PrefixId) -> bool) {
        self.prefixes.take_if(|_| self.paths >= MOST_LISTED);
        let Some(prefixes) = &mut self.prefixes else {
            return;
        };
        prefixes.push(id);
        if prefixes.len() > 2 * self.paths + 64 {
            prefixes.sort_unstable_by_key(|id| id.index());
            prefixes.dedup();
            prefixes.retain(|&id| has_path(id));
        }
    }

    pub fn mark_stale(&mut self, family: Family, ids: usize) {
        self.aging.remove(family);
        let marks = &mut self.marks.get_or_insert_default()[family as usize];
        marks.stale = Bitset::full(ids);
        marks.generation = marks.generation.saturating_add(1);
    }

    /// Returns whether a path may have been stale.
    pub fn doom_stale(&mut self, family: Family) -> bool {
        self.restarted.remove(family);
        self.aging.remove(family);
        let marks = self.marks.as_mut().map(|marks| &mut marks[family as usize]);
        let Some(marks) = marks.filter(|marks| !marks.stale.is_empty()) else {
            return false;
        };
        // Whatever is still doomed from before has been stale since, too.
        marks.doomed = std::mem::take(&mut marks.stale);
        marks.oldest_generation = marks.generation;
        self.paths > 0
    }

    pub fn freshen(&mut self, id: PrefixId, prefix: &IpNet) {
        if let Some(marks) = &mut self.marks {
            let marks = &mut marks[Family::of(prefix) as usize];
            marks.stale.remove(id.index());
            marks.doomed.remove(id.index());
        }
    }

    pub fn is_stale(&self, id: PrefixId, prefix: &IpNet) -> bool {
        self.marks_of(prefix)
            .is_some_and(|marks| marks.stale.contains(id.index()))
    }

    pub(super) fn generation(&self, prefix: &IpNet) -> u32 {
        self.marks_of(prefix).map_or(0, |marks| marks.generation)
    }

    pub(super) fn oldest_generation(&self, prefix: &IpNet) -> u32 {
        self.marks_of(prefix)
            .map_or(0, |marks| marks.oldest_generation)
    }

    /// Whether a path with these `attributes` no longer counts. If so, the caller must remove it.
    pub(super) fn give_up(
        &mut self,
        id: PrefixId,
        prefix: &IpNet,
        attributes: AttributesId,
    ) -> bool {
        if !self.is_alive || self.marks.is_none() {
            return !self.is_alive;
        }
        let oldest = self.oldest_generation(prefix);
        let is_doomed = |path: &Numbered| path.attributes == attributes && path.generation < oldest;
        let doomed = match &mut self.path_ids {
            Some(ids) if !ids.of(id).is_empty() => {
                ids.take(id, is_doomed).map(|path| Some(path.path_id))
            }
            _ => self.has_lost(id, prefix).then_some(None),
        };
        doomed
            .inspect(|&path_id| self.journal.note_dropped(*prefix, path_id))
            .is_some()
    }

    /// Whether its path to this prefix, if that has no identifier, no longer counts.
    pub fn has_lost(&self, id: PrefixId, prefix: &IpNet) -> bool {
        !self.is_alive
            || self
                .marks_of(prefix)
                .is_some_and(|marks| marks.doomed.contains(id.index()))
    }

    fn marks_of(&self, prefix: &IpNet) -> Option<&Marks> {
        Some(&self.marks.as_ref()?[Family::of(prefix) as usize])
    }
}

#[derive(Default)]
pub(crate) struct Sources {
    all: Vec<Source>,
    vacant: Bitset,
    /// Those that are not alive and still have attribute sets.
    dead: Bitset,
    /// Those that have grown since their limits were last checked.
    pub grown: Bitset,
}

impl Sources {
    pub fn insert(
        &mut self,
        kind: SourceKind,
        peering: Peering,
        routing: RoutingConfig,
    ) -> SourceId {
        let source = Source::new(kind, peering, routing);
        let Some(index) = self.vacant.pop_first() else {
            self.all.push(source);
            return SourceId::new(self.all.len() - 1);
        };
        self.all[index] = source;
        SourceId::new(index)
    }

    pub fn alive(&self) -> impl Iterator<Item = &Source> {
        self.all.iter().filter(|source| source.is_alive)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Source> {
        self.all.iter_mut()
    }

    pub fn has_dead_paths(&self) -> bool {
        let mut dead = successors(self.dead.next_from(0), |&id| self.dead.next_from(id + 1));
        dead.any(|id| self.all[id].paths > 0)
    }

    /// For an id that is in use. With a thousand neighbors, this stays in the cache and they do not.
    pub fn is_dead(&self, id: SourceId) -> bool {
        self.dead.contains(id.index())
    }

    /// Kills all paths of `id`. Returns whether it was alive.
    pub fn kill(&mut self, id: SourceId) -> bool {
        std::mem::take(&mut self[id].is_alive) && self.dead.insert(id.index())
    }

    pub fn free_if_unused(&mut self, id: SourceId) {
        if !self[id].is_alive && self[id].attribute_sets == 0 {
            self[id].path_ids = None;
            self.dead.remove(id.index());
            self.vacant.insert(id.index());
        }
    }
}

impl Index<SourceId> for Sources {
    type Output = Source;

    fn index(&self, id: SourceId) -> &Source {
        &self.all[id.index()]
    }
}

impl IndexMut<SourceId> for Sources {
    fn index_mut(&mut self, id: SourceId) -> &mut Source {
        &mut self.all[id.index()]
    }
}

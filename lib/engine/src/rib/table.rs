//! The prefixes: a trie that leads to dense ids, and an array of entries by id.

use std::ops::{Index, IndexMut};

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use super::paths::Paths;
use super::stored_prefix::{PrefixStore, StoredPrefix};
use super::{Path, Received};
use crate::rank::Urgency;
use crate::store::{Bitset, PrefixId};

/// All that the RIB holds for one prefix.
#[derive(Default)]
pub(crate) struct Entry {
    /// [`Table::prefix`] gives it whole.
    pub prefix: StoredPrefix,
    /// The Adj-RIBs-In. Paths of ended sessions stay until the prefix is next decided.
    pub paths: Paths,
    /// The Loc-RIB: what the last decision chose.
    pub best: Option<Path>,

    /// Whether the next decision goes ahead of the rank in every queue.
    pub urgency: Urgency,
}

// Entries are the largest part of a router's memory.
const _: () = assert!(size_of::<Entry>() <= 48);

#[derive(Default)]
pub(crate) struct Table {
    ids: JointPrefixMap<IpNet, PrefixId>,
    entries: Vec<Entry>,
    prefixes: PrefixStore,
    /// Reused lowest first, so that ids keep following the order of arrival.
    vacant: Bitset,
}

impl Table {
    /// Every id is below this.
    pub fn ids(&self) -> usize {
        self.entries.len()
    }

    pub fn len(&self) -> usize {
        self.entries.len() - self.vacant.len()
    }

    #[inline(always)]
    pub fn prefix(&self, id: PrefixId) -> IpNet {
        self.prefix_of(&self[id])
    }

    #[inline(always)]
    pub fn prefix_of(&self, entry: &Entry) -> IpNet {
        self.prefixes.get(entry.prefix)
    }

    #[inline]
    pub fn find(&self, prefix: &IpNet) -> Option<PrefixId> {
        self.ids.get(prefix).copied()
    }

    #[inline]
    pub fn find_or_insert(&mut self, prefix: IpNet) -> PrefixId {
        *self.ids.entry(prefix).or_insert_with(|| {
            let index = self.vacant.take_place(&mut self.entries, Entry::default);
            self.entries[index].prefix = self.prefixes.insert(prefix);
            PrefixId::new(index)
        })
    }

    /// Brings entries into the cache. In a loop this short, the processor waits for many at once.
    pub fn warm(&self, ids: &[PrefixId]) {
        let touch = |&id: &PrefixId| self[id].paths.len() + self[id].urgency as usize;
        std::hint::black_box(ids.iter().map(touch).sum::<usize>());
    }

    /// The same for their paths, which are elsewhere in memory once there are more than two.
    pub fn warm_paths(&self, ids: &[PrefixId]) {
        let ends = |&id: &PrefixId| self[id].paths.first().zip(self[id].paths.last());
        let touch =
            |(first, last): (&Received, &Received)| first.source.index() ^ last.source.index();
        std::hint::black_box(ids.iter().filter_map(ends).map(touch).sum::<usize>());
    }

    pub fn is_in_use(&self, id: PrefixId) -> bool {
        !self.vacant.contains(id.index())
    }

    /// Frees `id`. Its entry stays readable, and empty, for the queues that still name it.
    pub fn remove(&mut self, id: PrefixId) {
        if self.vacant.insert(id.index()) {
            let entry = std::mem::take(&mut self.entries[id.index()]);
            self.ids.remove(&self.prefixes.remove(entry.prefix));
        }
    }

    /// The entries that contain `prefix`, the shortest first.
    pub fn covers(&self, prefix: &IpNet) -> impl Iterator<Item = PrefixId> {
        self.ids.cover_values(prefix).copied()
    }

    /// The entries that `prefix` contains, its own included.
    pub fn within(&self, prefix: &IpNet) -> impl Iterator<Item = PrefixId> {
        self.ids.children(prefix).map(|(_, &id)| id)
    }

    /// The entries after `prefix` in address order, IPv4 first.
    pub fn after(&self, prefix: Option<IpNet>) -> impl Iterator<Item = PrefixId> {
        self.starting_at(prefix.unwrap_or_default(), prefix.is_none())
    }

    /// The same, with `prefix` itself if `is_included`.
    pub fn starting_at(&self, prefix: IpNet, is_included: bool) -> impl Iterator<Item = PrefixId> {
        self.ids.iter_from(&prefix, is_included).map(|(_, &id)| id)
    }
}

impl Index<PrefixId> for Table {
    type Output = Entry;

    fn index(&self, id: PrefixId) -> &Entry {
        &self.entries[id.index()]
    }
}

impl IndexMut<PrefixId> for Table {
    fn index_mut(&mut self, id: PrefixId) -> &mut Entry {
        &mut self.entries[id.index()]
    }
}

//! Several paths to a prefix from one neighbor (RFC 7911).
//!
//! Such paths lie in their [`Entry`](super::Entry) like any other, and their identifiers in a map
//! that only their source has. So sessions without add-path pay nothing, and paths share attribute
//! sets however the neighbor numbers them. The map leads from an identifier to a set. Two paths of
//! one source with the same set are alike in every way, so it does not matter which is which.
//!
//! A graceful restart may turn add-path on or off, so a source can have paths of both kinds, but
//! never to the same prefix: the new kind replaces the old.

use ahash::AHashMap;
use smallvec::SmallVec;

use super::{AttributesId, Counts, Received, Rib, SourceId};
use crate::store::PrefixId;

/// The most paths to one prefix from one neighbor. Each decision reads them all.
const PATH_LIMIT: usize = 256;

#[derive(Clone, Copy)]
pub(super) struct Numbered {
    pub path_id: u32,
    pub attributes: AttributesId,
    /// How often the source's routes had been marked stale when it was announced.
    pub generation: u32,
}

/// The path identifiers of one source.
#[derive(Default)]
pub(crate) struct PathIds {
    by_prefix: AHashMap<PrefixId, SmallVec<[Numbered; 2]>>,
    /// The paths beyond each prefix's first.
    pub surplus: Counts,
}

impl PathIds {
    pub(super) fn of(&self, prefix: PrefixId) -> &[Numbered] {
        self.by_prefix.get(&prefix).map_or(&[], |paths| paths)
    }

    /// Has the identifier of a path lead to another set.
    pub(super) fn point(&mut self, prefix: PrefixId, path_id: u32, attributes: AttributesId) {
        let paths = self.by_prefix.get_mut(&prefix).into_iter().flatten();
        paths
            .filter(|it| it.path_id == path_id)
            .for_each(|it| it.attributes = attributes);
    }

    /// Forgets one path to `prefix` that `is_it`, and returns it.
    pub(super) fn take(
        &mut self,
        prefix: PrefixId,
        is_it: impl Fn(&Numbered) -> bool,
    ) -> Option<Numbered> {
        let paths = self.by_prefix.get_mut(&prefix)?;
        let taken = paths.swap_remove(paths.iter().position(is_it)?);
        if paths.is_empty() {
            self.by_prefix.remove(&prefix);
        }
        Some(taken)
    }
}

/// If `new` is a stale path that has come back with another stale path's identifier, the two
/// exchange theirs. So the other stays in use until it is back too (RFC 7911 section 5).
fn follow_renumbering(known: &mut [Numbered], new: Numbered) {
    let stale = |is_it: &dyn Fn(&Numbered) -> bool| {
        (known.iter()).position(|old| old.generation < new.generation && is_it(old))
    };
    if let Some(holder) = stale(&|old| old.path_id == new.path_id)
        && let Some(itself) = stale(&|old| old.attributes == new.attributes)
    {
        known[holder].path_id = known[itself].path_id;
        known[itself].path_id = new.path_id;
    }
}

/// A path was ignored, for being one over the limit.
pub(crate) struct TooManyPaths;

/// A path that still counts, with what only its source knows of it.
pub(crate) struct Held {
    pub path: Received,
    pub path_id: Option<u32>,
    pub is_stale: bool,
}

impl Rib {
    /// Adds `path`, in place of any with its source and identifier. Returns whether that changed
    /// anything.
    pub fn insert_numbered(
        &mut self,
        prefix: PrefixId,
        path_id: u32,
        path: Received,
    ) -> Result<bool, TooManyPaths> {
        let source = &mut self.sources[path.source];
        let new = Numbered {
            path_id,
            attributes: path.attributes,
            generation: source.generation(&self.table.prefix(prefix)),
        };
        let has_restarted = (source.restarted).contains(self.table[prefix].prefix.family());
        let ids = source.path_ids.get_or_insert_default();
        let known = ids.by_prefix.entry(prefix).or_default();
        if has_restarted {
            follow_renumbering(known, new);
        }
        let is_full = known.len() >= PATH_LIMIT;
        // A neighbor that has restarted may number its paths anew.
        let stale = || {
            known
                .iter()
                .position(|old| is_full && old.generation < new.generation)
        };
        let replaced = match known
            .iter()
            .position(|old| old.path_id == path_id)
            .or_else(stale)
        {
            Some(index) => Some(std::mem::replace(&mut known[index], new).attributes),
            None if is_full => return Err(TooManyPaths),
            None => {
                known.push(new);

                None
            }
        };
        if replaced == Some(path.attributes) {
            return Ok(false);
        }
        let is_alone = known.len() == 1;
        let paths = &self.table[prefix].paths;
        // Being alone, it also replaces a path that came without an identifier.
        let own = paths.iter().position(|old| {
            old.source == path.source && (is_alone || Some(old.attributes) == replaced)
        });
        let old = own.map(|index| paths[index]);
        self.place_path(prefix, own, path);
        self.recount_surplus(prefix, path.source, old, Some(path));
        Ok(true)
    }

    /// Removes the path with `path_id`, or else any one that has an identifier. Returns whether
    /// there was one.
    pub fn remove_numbered(
        &mut self,
        prefix: PrefixId,
        source: SourceId,
        path_id: Option<u32>,
    ) -> bool {
        let is_it = |old: &Numbered| path_id.is_none_or(|path_id| old.path_id == path_id);
        let ids = self.sources[source].path_ids.as_mut();
        let Some(Numbered { attributes, .. }) = ids.and_then(|ids| ids.take(prefix, is_it)) else {
            return false;
        };
        let paths = &mut self.table[prefix].paths;
        let index = paths.iter().position(|old| old.attributes == attributes);
        if let Some(old) = index.map(|index| paths.swap_remove(index)) {
            self.count_out(prefix, old);
            self.recount_surplus(prefix, source, Some(old), None);
        }
        true
    }

    /// Removes the paths that came with identifiers, and returns whether there were any.
    pub(super) fn remove_all_numbered(&mut self, prefix: PrefixId, source: SourceId) -> bool {
        let mut had_any = false;
        while self.sources[source].path_ids.is_some() && self.remove_numbered(prefix, source, None)
        {
            had_any = true;
        }
        had_any
    }

    /// Keeps [`PathIds::surplus`] right, after `new` has taken the place of `old`.
    pub(super) fn recount_surplus(
        &mut self,
        prefix: PrefixId,
        id: SourceId,
        old: Option<Received>,
        new: Option<Received>,
    ) {
        let source = &mut self.sources[id];
        let is_alive = source.is_alive();
        let Some(ids) = source.path_ids.as_mut().filter(|_| is_alive) else {
            return;
        };
        let recount = |surplus: &mut usize, is_counted: fn(&Received) -> bool| {
            let counts = |path: &Received| usize::from(path.source == id && is_counted(path));
            let now: usize = self.table[prefix].paths.iter().map(counts).sum();
            let before = now + old.as_ref().map_or(0, counts) - new.as_ref().map_or(0, counts);
            *surplus = *surplus + now.saturating_sub(1) - before.saturating_sub(1);
        };
        recount(&mut ids.surplus.received, |path| !path.is_dropped());
        recount(&mut ids.surplus.accepted, |path| path.accepted().is_some());
    }

    /// The paths to `id` that are not lost.
    pub fn held_paths(&self, id: PrefixId) -> impl Iterator<Item = Held> {
        let entry = &self.table[id];
        entry
            .paths
            .iter()
            .enumerate()
            .filter_map(move |(index, &path)| {
                let source = &self.sources[path.source];
                let twins_before = entry.paths[..index]
                    .iter()
                    .filter(|other| other.attributes == path.attributes);
                let known = source.path_ids.as_ref().map_or(&[][..], |ids| ids.of(id));
                let mut twins = known
                    .iter()
                    .filter(|other| other.attributes == path.attributes);
                let (path_id, is_lost, is_stale) = match twins.nth(twins_before.count()) {
                    Some(own) => (
                        Some(own.path_id),
                        !source.is_alive()
                            || own.generation
                                < source.oldest_generation(&self.table.prefix_of(entry)),
                        own.generation < source.generation(&self.table.prefix_of(entry)),
                    ),
                    None => (
                        None,
                        source.has_lost(id, &self.table.prefix_of(entry)),
                        source.is_stale(id, &self.table.prefix_of(entry)),
                    ),
                };
                (!is_lost).then_some(Held {
                    path,
                    path_id,
                    is_stale,
                })
            })
    }
}

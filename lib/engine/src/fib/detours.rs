//! Forwarding a prefix by another path than its best, while a failure is only predicted.

use super::Fib;
use crate::rib::{AttributesId, Path, Rib, SourceId};
use crate::store::{IdMap, PrefixId};

impl Fib {
    /// Whether the last decision has `source` carry traffic of `id`.
    pub fn is_carried_by(&mut self, id: PrefixId, source: SourceId, rib: &Rib) -> bool {
        let entry = &rib.table()[id];
        let exits = self.planner.active_exits(entry, rib);
        exits.iter().any(|exit| exit.sessions[0] == source)
    }

    /// The best of the paths to `id` that work, that the kernel may have, and that are `is_safe`.
    pub fn find_detour(
        &mut self,
        id: PrefixId,
        rib: &Rib,
        is_safe: impl Fn(Path) -> bool,
    ) -> Option<AttributesId> {
        let forwards = |path: Path| rib.discard(path.attributes).is_none() && is_safe(path);
        Some(
            self.planner
                .best_working(&rib.table()[id], rib, forwards)?
                .attributes,
        )
    }

    /// It counts from the next [`Self::follow`]. Returns whether that is a change.
    pub fn set_detour(&mut self, id: PrefixId, set: Option<AttributesId>) -> bool {
        self.detours.set(id, set) != set
    }

    pub fn forget_detours(&mut self) {
        self.detours = IdMap::default();
    }

    #[inline]
    pub(super) fn detour(&self, id: PrefixId, rib: &Rib) -> Option<Path> {
        let set = self.detours.get(id)?;
        rib.usable_paths(&rib.table()[id])
            .find(|path| path.attributes == set)
    }

    /// The writes that move traffic, and wait.
    pub fn moves_waiting(&self) -> usize {
        self.queue.len()
    }
}

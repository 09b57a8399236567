//! What becomes of a neighbor's paths when its session comes, goes, restarts or is reconfigured.

use pbgp_wire::Family;

use super::import::ImportSettings;
use super::journal::Journal;
use super::{Rib, SourceId, SourceKind, Watched};
use crate::config::{Peering, RoutingConfig};

impl Rib {
    pub fn open_source(&mut self, peering: Peering, routing: RoutingConfig) -> SourceId {
        let kind = match peering.asn == peering.local_asn.unwrap_or(self.config.asn) {
            true => SourceKind::Internal,
            false => SourceKind::External,
        };
        self.sources.insert(kind, peering, routing)
    }

    /// Kills all paths of `id` at once. Returns whether that was any.
    pub fn close_source(&mut self, id: SourceId) -> bool {
        let was_alive = self.sources.kill(id);
        self.sources.free_if_unused(id);
        was_alive && self.sources[id].paths > 0
    }

    /// Returns whether the paths of `id` must be imported again.
    pub fn configure_source(
        &mut self,
        id: SourceId,
        peering: Peering,
        routing: RoutingConfig,
    ) -> bool {
        // Its limit of memory may be lower now.
        self.sources.grown.insert(id.index());
        let (import, source) = (
            ImportSettings::new(&peering, &routing),
            &mut self.sources[id],
        );
        (source.peering, source.routing) = (peering, routing);
        std::mem::replace(&mut source.import, import) != source.import
    }

    /// Marks the paths of `family` stale. Announcing one again takes the mark away.
    pub fn mark_stale(&mut self, id: SourceId, family: Family, is_restart: bool) {
        self.sources[id].mark_stale(family, self.table.ids());
        if is_restart {
            self.sources[id].restarted.insert(family);
        }
    }

    /// Has each stale path of `family` dropped at its next decision. Returns whether there may be any.
    pub fn doom_stale(&mut self, id: SourceId, family: Family) -> bool {
        self.sources[id].doom_stale(family)
    }

    /// Has [`Self::poll_grown`] return `id`.
    pub fn note_growth(&mut self, id: SourceId) {
        self.sources.grown.insert(id.index());
    }

    /// A source that may have passed a limit since it was last returned.
    pub fn poll_grown(&mut self) -> Option<SourceId> {
        self.sources.grown.pop_first().map(SourceId::new)
    }

    pub fn journal(&mut self, id: SourceId) -> &mut Journal {
        &mut self.sources[id].journal
    }

    /// Says of which tables every neighbor's journal is to keep the changes.
    pub fn watch(&mut self, watched: Watched) {
        let neighbors = self
            .sources
            .iter_mut()
            .filter(|source| source.kind != SourceKind::Local);
        neighbors.for_each(|source| source.journal.watch(watched));
    }
}

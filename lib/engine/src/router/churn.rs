//! Bounding the memory that one neighbor can take: by its routes, and by garbage that it makes
//! faster than it is freed.
//!
//! Input is cheaper than what follows it. A neighbor that announces and withdraws ever new prefixes
//! or attributes could fill the memory while it never holds many routes.

use super::{Router, SessionId};
use crate::rib::SourceId;

/// Entries and attribute sets that a session may make beyond those that its routes can need.
const ALLOWANCE: usize = 1 << 15;

/// What a session has done since the router last had nothing left to decide or free.
#[derive(Clone, Copy, Default)]
pub(crate) struct Churn {
    made: usize,
    most_paths: usize,
}

impl Router {
    /// Whether to give the router more of this session's UPDATEs now. If not, it has work to do first.
    #[inline]
    pub fn wants_input(&mut self, SessionId(id): SessionId) -> bool {
        let is_clean = self.to_decide.is_empty() && !self.can_tidy();
        let churn = &mut self.rib.sources[id].churn;
        if is_clean {
            *churn = Churn::default();
        }
        // A path needs at most an entry and a set.
        churn.made <= 2 * churn.most_paths + ALLOWANCE
    }

    /// A session whose routes have passed its limit of memory. The caller must close it.
    #[inline]
    pub fn poll_over_memory(&mut self) -> Option<SessionId> {
        loop {
            let grown = self.rib.sources.grown.pop_first();
            let id = SourceId::new(grown.or_else(|| self.exports.long_copies.grown.pop_first())?);
            let source = &self.rib.sources[id];
            if source.is_alive()
                && (source.is_over_memory || self.memory(id) > source.routing.memory_limit)
            {
                return Some(SessionId(id));
            }
        }
    }

    pub(super) fn memory(&self, id: SourceId) -> usize {
        self.rib.sources[id].memory() + self.exports.long_copies.charged_to(id)
    }

    /// Runs `take_in`, and charges `source` with what that makes.
    #[inline]
    pub(super) fn charge(&mut self, source: SourceId, take_in: impl FnOnce(&mut Self)) {
        let size = |router: &Self| router.rib.table.len() + router.rib.attributes.len();
        let before = size(self);
        take_in(self);
        let made = size(self) - before;
        self.rib.sources.grown.insert(source.index());
        let source = &mut self.rib.sources[source];
        source.churn.made += made;
        source.churn.most_paths = source.churn.most_paths.max(source.paths);
    }
}

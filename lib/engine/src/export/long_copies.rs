//! Charging neighbors for the exported copies of their long attributes.
//!
//! Every update group has its own copy of a route's attributes. How many groups there are is the
//! operator's choice, so the copies of ordinary routes count against nobody's limit of memory.

use ahash::AHashMap;

use super::ExportId;
use crate::rib::{Source, SourceId};
use crate::store::{Bitset, IdMap};

/// Longer than nearly all real attributes.
const FREE_BYTES: usize = 256;

#[derive(Default)]
pub(crate) struct LongCopies {
    payers: AHashMap<ExportId, SourceId>,
    charged: IdMap<Source, usize>,
    /// The sources whose charge has grown since it was last checked.
    pub grown: Bitset,
}

impl LongCopies {
    pub fn charged_to(&self, source: SourceId) -> usize {
        self.charged.get(source).unwrap_or(0)
    }

    /// The new export `id` has `len` bytes, and was made from a route of `source`.
    pub fn charge(&mut self, id: ExportId, len: usize, source: SourceId) {
        if len > FREE_BYTES {
            self.payers.insert(id, source);
            self.charged
                .set(source, Some(self.charged_to(source) + len - FREE_BYTES));
            self.grown.insert(source.index());
        }
    }

    pub fn refund(&mut self, id: ExportId, len: usize) {
        if len > FREE_BYTES
            && let Some(source) = self.payers.remove(&id)
        {
            self.charged
                .set(source, Some(self.charged_to(source) - (len - FREE_BYTES)));
        }
    }

    /// For a new source, whose id may have been another's.
    pub fn clear(&mut self, source: SourceId) {
        if self.charged.set(source, None).is_some() {
            self.payers.retain(|_, payer| *payer != source);
        }
    }
}

//! Following the RPKI. A change brings only the routes that it touches before the policies again.
//!
//! The prefixes under a narrow ROA are found at once, in the trie. Those under a wide one, and the
//! paths through an AS whose ASPA changed, are searched for in slices and in rank order.

use std::ops::Range;
use std::sync::Arc;

use ahash::AHashSet;
use ipnet::IpNet;
use pbgp_policy::{Affected, Policy, RpkiChange};
use pbgp_wire::Asn;
use prefix_trie::joint::JointPrefixSet;

use super::{Cause, Router};
use crate::queue::{Bitset, RankedQueue};
use crate::rib::{AttributesId, PrefixId, Received, SourceKind};

/// The most prefixes under one ROA that are found at once.
const COVERED_LIMIT: usize = 4096;
/// Looking at a prefix costs a fraction of deciding it.
const LOOKS_PER_DECISION: usize = 4;

#[derive(Default)]
struct Changes {
    /// Of wide ROAs.
    covers: JointPrefixSet<IpNet>,
    /// The ASes whose ASPAs changed.
    customers: AHashSet<Asn>,
}

/// One pass through the attribute sets, and then through the table.
struct Search {
    changes: Changes,
    sets_left: Range<usize>,
    /// By id, the attribute sets whose paths have one of the customers.
    touched: Bitset,
    /// Filled when the sets are done, to take in the routes judged by old screenings until then.
    prefixes_left: Option<RankedQueue>,
}

/// The changes whose routes are yet to be found.
#[derive(Default)]
pub(super) struct RpkiReview {
    search: Option<Search>,
    /// They wait for the next search, so that a stream of changes cannot keep one from ending.
    waiting: Option<Changes>,
}

impl RpkiReview {
    #[inline]
    pub fn has_work(&self) -> bool {
        self.search.is_some() || self.waiting.is_some()
    }

    fn waiting(&mut self) -> &mut Changes {
        self.waiting.get_or_insert_default()
    }
}

impl Router {
    /// Applies one change to the validated RPKI data.
    pub fn handle_rpki(&mut self, change: RpkiChange) {
        match self.rib.rpki.apply(change) {
            Some(Affected::Prefixes(cover)) => self.rejudge_within(cover),
            Some(Affected::Paths(customer)) if self.any_policy(Policy::uses_aspa) => {
                self.rpki_review.waiting().customers.insert(customer);
            }
            Some(Affected::Paths(_)) | None => {}
        }
    }

    fn rejudge_within(&mut self, cover: IpNet) {
        let covered: Vec<_> = self.rib.table.within(&cover).take(COVERED_LIMIT).collect();
        if covered.is_empty() || !self.any_policy(Policy::uses_rpki) {
            return;
        }
        if covered.len() == COVERED_LIMIT {
            self.rpki_review.waiting().covers.insert(cover);
        } else {
            covered.into_iter().for_each(|prefix| self.rejudge(prefix));
        }
    }

    fn rejudge(&mut self, prefix: PrefixId) {
        self.note_cause(Cause::Rpki);
        self.to_import.insert(prefix.index());
        self.queue_decision(prefix);
    }

    /// Searches for about as long as `limit` decisions take.
    #[inline(never)]
    pub(super) fn review_rpki(&mut self, limit: usize) {
        let search = self.rpki_review.search.take();
        if let Some(mut search) = search.or_else(|| self.next_search()) {
            let is_over =
                self.search_sets(&mut search, limit) && self.search_table(&mut search, limit);
            self.rpki_review.search = (!is_over).then_some(search);
        }
    }

    #[cold]
    fn next_search(&mut self) -> Option<Search> {
        let changes = self.rpki_review.waiting.take()?;
        let sets = match changes.customers.is_empty() {
            true => 0,
            false => self.rib.attributes.id_limit(),
        };
        Some(Search {
            changes,
            sets_left: 0..sets,
            touched: Bitset::default(),
            prefixes_left: None,
        })
    }

    /// Returns whether all sets are done.
    #[cold]
    fn search_sets(&mut self, search: &mut Search, limit: usize) -> bool {
        for id in search.sets_left.by_ref().take(limit).map(AttributesId::new) {
            // No other path is verified.
            let is_touched = self.rib.attributes.get(id).is_some_and(|set| {
                self.rib.sources[set.source].kind == SourceKind::External
                    && (self.rib.encoded(id).decode().as_path.asns())
                        .any(|asn| search.changes.customers.contains(&asn))
            });
            if is_touched {
                search.touched.insert(id.index());
                self.rib.forget_screening(id);
                self.exports.forget(id);
            }
        }
        search.sets_left.is_empty()
    }

    /// Returns whether all prefixes are done.
    #[cold]
    fn search_table(&mut self, search: &mut Search, limit: usize) -> bool {
        let Search {
            changes,
            touched,
            prefixes_left,
            ..
        } = search;
        if touched.is_empty() && changes.covers.is_empty() {
            return true;
        }
        let left = prefixes_left.get_or_insert_with(|| {
            let mut all = RankedQueue::new(Arc::clone(&self.order));
            all.push_all(self.rib.table.ids());
            all
        });
        let is_touched = |path: &Received| {
            touched.contains(path.attributes.index())
                || path
                    .accepted()
                    .is_some_and(|path| touched.contains(path.attributes.index()))
        };
        for prefix in
            std::iter::from_fn(|| left.pop()).take(limit.saturating_mul(LOOKS_PER_DECISION))
        {
            let entry = &self.rib.table[prefix];
            let is_covered = || {
                changes
                    .covers
                    .get_spm(&self.rib.table.prefix_of(entry))
                    .is_some()
            };
            if entry.paths.iter().any(is_touched) || is_covered() {
                self.rejudge(prefix);
            }
        }
        left.is_empty()
    }

    fn any_policy(&self, holds: fn(&Policy) -> bool) -> bool {
        let mut routings = self.rib.sources.alive().map(|source| &source.routing);
        holds(&self.rib.install.policy)
            || routings.any(|routing| holds(&routing.import) || holds(&routing.export))
    }

    /// Runs every policy afresh on every route. Each decision then queues its prefix for export.
    pub(super) fn rescreen(&mut self) {
        self.rib.forget_screenings();
        self.exports.forget_all();
        self.import_all();
    }
}

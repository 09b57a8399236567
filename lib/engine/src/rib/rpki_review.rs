//! Following the RPKI. A change brings only the routes that it touches before the policies again.
//!
//! The prefixes under a narrow ROA are found at once, in the trie. Those under a wide one, and the
//! paths through an AS whose ASPA changed, are searched for in slices and in rank order.

use std::ops::Range;

use ahash::AHashSet;
use ipnet::IpNet;
use pbgp_policy::{Affected, Policy, RpkiChange};
use pbgp_wire::Asn;
use prefix_trie::joint::JointPrefixSet;

use super::{Agenda, AttributesId, Received, Rib, SourceKind};
use crate::rank::RankedQueue;
use crate::store::Bitset;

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
pub(crate) struct RpkiReview {
    search: Option<Search>,
    /// They wait for the next search, so that a stream of changes cannot keep one from ending.
    waiting: Option<Changes>,
}

impl RpkiReview {
    pub fn has_work(&self) -> bool {
        self.search.is_some() || self.waiting.is_some()
    }

    /// Applies `change`, and returns whether that has put prefixes on the `agenda`. The `other`
    /// policy is one that no neighbor has.
    pub fn apply(
        &mut self,
        change: RpkiChange,
        other: &Policy,
        rib: &mut Rib,
        agenda: &mut Agenda,
    ) -> bool {
        let affected = rib.rpki.apply(change);
        let any_policy = |holds: fn(&Policy) -> bool| {
            let mut routings = rib.sources.alive().map(|source| &source.routing);
            holds(other) || routings.any(|routing| holds(&routing.import) || holds(&routing.export))
        };
        match affected {
            Some(Affected::Prefixes(cover)) => {
                let covered: Vec<_> = rib.table.within(&cover).take(COVERED_LIMIT).collect();
                if covered.is_empty() || !any_policy(Policy::uses_rpki) {
                    return false;
                } else if covered.len() < COVERED_LIMIT {
                    covered.into_iter().for_each(|id| agenda.rejudge(id, rib));
                    return true;
                }
                self.waiting.get_or_insert_default().covers.insert(cover);
            }
            Some(Affected::Paths(customer)) if any_policy(Policy::uses_aspa) => {
                self.waiting
                    .get_or_insert_default()
                    .customers
                    .insert(customer);
            }
            Some(Affected::Paths(_)) | None => {}
        }
        false
    }

    /// Searches for about as long as `limit` decisions take, and returns like [`Self::apply`].
    /// `forget` hears of each attribute set that policies may now judge otherwise.
    #[inline(never)]
    pub fn search(
        &mut self,
        limit: usize,
        rib: &mut Rib,
        agenda: &mut Agenda,
        forget: impl FnMut(AttributesId),
    ) -> bool {
        let Some(mut search) = self.search.take().or_else(|| self.next_search(rib)) else {
            return false;
        };
        search.through_sets(limit, rib, forget);
        let has_found = search.sets_left.is_empty() && search.through_table(limit, rib, agenda);
        let is_over = search.sets_left.is_empty()
            && search
                .prefixes_left
                .as_ref()
                .is_none_or(RankedQueue::is_empty);
        self.search = (!is_over).then_some(search);
        has_found
    }

    fn next_search(&mut self, rib: &Rib) -> Option<Search> {
        let changes = self.waiting.take()?;
        let sets = match changes.customers.is_empty() {
            true => 0,
            false => rib.attributes.id_limit(),
        };
        Some(Search {
            changes,
            sets_left: 0..sets,
            touched: Bitset::default(),
            prefixes_left: None,
        })
    }
}

impl Search {
    fn through_sets(&mut self, limit: usize, rib: &mut Rib, mut forget: impl FnMut(AttributesId)) {
        for id in self.sets_left.by_ref().take(limit).map(AttributesId::new) {
            // No other path is verified.
            let is_touched = rib.attributes.get(id).is_some_and(|set| {
                rib.sources[set.source].kind == SourceKind::External
                    && (rib.encoded(id).decode().as_path.asns())
                        .any(|asn| self.changes.customers.contains(&asn))
            });
            if is_touched {
                self.touched.insert(id.index());
                rib.forget_screening(id);
                forget(id);
            }
        }
    }

    /// Returns whether it has found a prefix.
    fn through_table(&mut self, limit: usize, rib: &mut Rib, agenda: &mut Agenda) -> bool {
        let (covers, touched, mut has_found) = (&self.changes.covers, &self.touched, false);
        if touched.is_empty() && covers.is_empty() {
            return false;
        }
        let left = self.prefixes_left.get_or_insert_with(|| {
            let mut all = RankedQueue::default();
            all.push_all(rib.table.ids(), &rib.rank);
            all
        });
        let is_touched = |path: &Received| {
            touched.contains(path.attributes.index())
                || (path.accepted()).is_some_and(|path| touched.contains(path.attributes.index()))
        };
        for _ in 0..limit.saturating_mul(LOOKS_PER_DECISION) {
            let Some(id) = left.pop(rib.order()) else {
                break;
            };
            if rib.table[id].paths.iter().any(is_touched)
                || covers.get_spm(&rib.table.prefix(id)).is_some()
            {
                agenda.rejudge(id, rib);
                has_found = true;
            }
        }
        has_found
    }
}

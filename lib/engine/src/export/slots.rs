//! What a neighbor holds under each path identifier.
//!
//! A prefix's paths stand in slots, and a path's identifier is the number of its slot, from 1. Most
//! prefixes have one path, in the first slot, and need no more than their four bytes in the
//! Adj-RIB-Out. Only the others are kept here.

use std::collections::hash_map::{HashMap, IntoValues};

use ahash::RandomState;
use pbgp_wire::Family;
use smallvec::SmallVec;
use smart_default::SmartDefault;

use super::{AdjRibOut, ExportId, UpdateGroups};
use crate::store::{IdMap, Prefix, PrefixId};

pub(crate) type SentPaths = SmallVec<[Option<ExportId>; 4]>;

#[derive(SmartDefault)]
pub(crate) struct Slots {
    /// Its order is that of release, and the same input must take the same steps.
    #[default(HashMap::with_hasher(RandomState::with_seeds(1, 2, 3, 4)))]
    by_prefix: HashMap<PrefixId, SentPaths, RandomState>,
    /// The paths beyond each prefix's first, by family.
    pub surplus: [usize; 2],
}

impl AdjRibOut {
    /// What the neighbor holds of `prefix`, by slot.
    pub fn sent_paths(&self, prefix: PrefixId) -> SentPaths {
        let Some(first) = self.sent.get(prefix) else {
            return SentPaths::new();
        };
        let all = self.slots.by_prefix.get(&prefix).cloned();
        all.unwrap_or_else(|| SentPaths::from_slice(&[Some(first)]))
    }

    pub(super) fn record(
        &mut self,
        prefix: PrefixId,
        family: Family,
        mut paths: SentPaths,
        groups: &mut UpdateGroups,
    ) {
        while paths.last() == Some(&None) {
            paths.pop();
        }
        let first = paths.iter().find_map(|&path| path);
        self.set_sent(prefix, family, first, groups);

        let Slots { by_prefix, surplus } = &mut self.slots;
        let surplus = &mut surplus[family as usize];
        let old = if paths.len() > 1 {
            *surplus += paths.iter().flatten().count() - 1;
            paths
                .iter()
                .for_each(|&path| groups.exports.exchange(None, path));
            by_prefix.insert(prefix, paths)
        } else {
            by_prefix.remove(&prefix)
        };
        if let Some(old) = old {
            *surplus -= old.iter().flatten().count() - 1;
            old.iter()
                .for_each(|&path| groups.exports.exchange(path, None));
        }
    }
}

/// What a closed session had been sent, yet to be released.
pub(crate) struct Retired {
    sent: std::vec::IntoIter<Option<ExportId>>,
    slots: IntoValues<PrefixId, SentPaths>,
}

impl Retired {
    pub(super) fn new(sent: IdMap<Prefix, ExportId>, slots: Slots) -> Self {
        Self {
            sent: sent.into_values(),
            slots: slots.by_prefix.into_values(),
        }
    }

    /// Releases the routes of about `limit` prefixes.
    pub fn release(&mut self, limit: usize, groups: &mut UpdateGroups) {
        let (sent, slots) = (self.sent.by_ref(), self.slots.by_ref());
        let routes = sent.take(limit).chain(slots.take(limit).flatten());
        routes.flatten().for_each(|id| groups.exports.release(id));
    }

    pub fn is_empty(&self) -> bool {
        self.sent.len() + self.slots.len() == 0
    }
}

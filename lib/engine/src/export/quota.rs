//! Limits on advertised prefixes at which further routes are withheld, while the session stays.

use pbgp_wire::{Families, Family};

use super::AdjRibOut;
use crate::config::{PrefixLimit, RoutingConfig};
use crate::rib::Rib;
use crate::store::{Bitset, PrefixId};

/// The withheld prefixes that are tried in one turn. Many may have gone from the table since.
const RETRIED_AT_ONCE: usize = 256;

#[derive(Default)]
pub(super) struct Quota {
    limits: Vec<PrefixLimit>,
    /// For each family, the prefixes that found no room.
    withheld: [Bitset; 2],
}

impl Quota {
    /// The caller queues the whole table, so nothing that was withheld is lost.
    pub fn new(routing: &RoutingConfig) -> Self {
        Self {
            limits: routing.withholding_limits().copied().collect(),
            withheld: Default::default(),
        }
    }

    pub fn is_unlimited(&self) -> bool {
        self.limits.is_empty()
    }

    pub fn withhold(&mut self, prefix: PrefixId, family: Family) {
        self.withheld[family as usize].insert(prefix.index());
    }

    /// `prefix` has changed or is being looked at, so it may no longer want room.
    #[inline(always)]
    pub fn forget(&mut self, prefix: PrefixId, family: Family) {
        if !self.is_unlimited() {
            self.withheld[family as usize].remove(prefix.index());
        }
    }
}

impl AdjRibOut {
    /// Whether a route of `family`, or with `None` of either, waits for room.
    pub fn withholds(&self, family: Option<Family>) -> bool {
        let waits = |family: Family| !self.quota.withheld[family as usize].is_empty();
        family.map_or_else(|| Families::ALL.iter().any(waits), waits)
    }

    /// How many more paths of `family` the neighbor may be sent.
    pub(super) fn room(&self, family: Family) -> usize {
        (self.quota.limits.iter())
            .filter(|limit| limit.family.is_none_or(|it| it == family))
            .map(|limit| (limit.most as usize).saturating_sub(self.advertised_paths(limit.family)))
            .min()
            .unwrap_or(usize::MAX)
    }

    /// Queues some of the withheld prefixes if there is room now. Else a leak that has ended could
    /// leave our own routes unannounced.
    pub(super) fn retry_withheld(&mut self, rib: &Rib) {
        for family in Families::ALL.iter() {
            if self.room(family) > 0 {
                let withheld = &mut self.quota.withheld[family as usize];
                for index in std::iter::from_fn(|| withheld.pop_first()).take(RETRIED_AT_ONCE) {
                    self.queue.push(PrefixId::new(index), rib.order());
                }
            }
        }
    }
}

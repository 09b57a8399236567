//! The rank in force, the queues that follow it, and changing it while running.
//!
//! A new rank is built beside the old one, in slices. Routes are not touched, so nothing that waits
//! is lost, and nothing is sent but the extra paths of prefixes that enter or leave a share of the
//! traffic.

mod order;
mod queue;
mod share;
mod sieve;

use std::sync::Arc;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;

pub(crate) use order::{Order, Position};
pub(crate) use queue::{RankedQueue, Urgency};
pub use share::{Share, TrafficCurve};

use crate::store::PrefixId;
use sieve::Sieve;

/// The head of the rank, whose more-specifics and covers can be urgent.
pub(crate) const HEAVY_PREFIXES: usize = 1024;
/// The head whose withdrawals are taken ahead of their turn. More would hold up the heaviest for
/// longer than it hastens the others.
const PREVIEWED_PREFIXES: usize = 1 << 13;

#[derive(Default)]
pub(crate) struct Rank {
    order: Arc<Order>,
    traffic: TrafficCurve,
    heavy: JointPrefixSet<IpNet>,
    previewed: Sieve,
}

impl Rank {
    pub fn order(&self) -> &Arc<Order> {
        &self.order
    }

    pub fn traffic(&self) -> &TrafficCurve {
        &self.traffic
    }

    pub fn has_heavy_cover(&self, prefix: &IpNet) -> bool {
        self.heavy.get_lpm(prefix).is_some()
    }

    /// Whether the withdrawal of the prefix with these bits is worth taking ahead of its turn.
    pub fn is_previewed(&self, leading_bits: u64, length: u8) -> bool {
        length == 0 || self.previewed.may_contain(leading_bits, length)
    }
}

/// A rank that is being built.
pub(crate) struct NextRank {
    prefixes: std::vec::IntoIter<IpNet>,
    order: Order,
    rank: Rank,
}

impl NextRank {
    pub fn new(prefixes: Vec<IpNet>, traffic: TrafficCurve) -> Self {
        Self {
            prefixes: prefixes.into_iter(),
            order: Order::default(),
            rank: Rank {
                traffic,
                ..Rank::default()
            },
        }
    }

    /// Takes in `limit` more prefixes, and returns the rank once it is whole.
    pub fn build(
        &mut self,
        limit: usize,
        mut id_of: impl FnMut(IpNet) -> PrefixId,
    ) -> Option<Rank> {
        for prefix in self
            .prefixes
            .by_ref()
            .take(limit)
            .map(|prefix| prefix.trunc())
        {
            if self.order.len() < PREVIEWED_PREFIXES {
                self.rank.previewed.insert(&prefix);
            }
            // Every prefix is a more-specific of a default route.
            if self.order.len() < HEAVY_PREFIXES && prefix.prefix_len() > 0 {
                self.rank.heavy.insert(prefix);
            }
            self.order.append(id_of(prefix));
        }
        (self.prefixes.len() == 0).then(|| Rank {
            order: Arc::new(std::mem::take(&mut self.order)),
            ..std::mem::take(&mut self.rank)
        })
    }
}

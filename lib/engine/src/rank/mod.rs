//! The rank in force, the queues that follow it, and changing it while running.
//!
//! A new rank is built beside the old one, in slices. Routes are not touched, so nothing that waits
//! is lost, and nothing is sent but the extra paths of prefixes that enter or leave a share of the
//! traffic.

mod forecast;
mod order;
mod queue;
mod share;
mod sieve;
mod unranked;

use std::sync::Arc;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;

pub(crate) use forecast::Forecast;
pub use forecast::UnrankedOrder;
pub(crate) use order::{Order, Position};
pub(crate) use queue::{RankedQueue, Urgency};
pub use share::{Portion, Share, TrafficCurve};

use crate::store::PrefixId;
use sieve::Sieve;

/// The head of the rank, whose more-specifics and covers can be urgent.
pub(crate) const HEAVY_PREFIXES: usize = 1024;
/// The head whose withdrawals are taken ahead of their turn. More would hold up the heaviest for
/// longer than it hastens the others.
const PREVIEWED_PREFIXES: usize = 1 << 13;

/// The most heirs that are remembered, and the most of them that go ahead of the rank.
const MOST_HEIRS: usize = 1024;
const MOST_HEAVY_HEIRS: usize = 64;

/// How much of a rank has a route of its own.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Matched {
    /// Prefixes.
    pub prefixes: usize,
    /// Their part of the rank's traffic, from 0 to 1.
    pub share: f64,
}

impl Matched {
    fn note(&mut self, share: f64, is_routed: bool) {
        (self.prefixes, self.share) = match is_routed {
            true => (self.prefixes + 1, (self.share + share).min(1.0)),
            false => (self.prefixes - 1, (self.share - share).max(0.0)),
        };
    }
}

#[derive(Default)]
pub(crate) struct Rank {
    order: Arc<Order>,
    traffic: TrafficCurve,
    heavy: JointPrefixSet<IpNet>,
    previewed: Sieve,
    matched: Matched,
    /// It outlasts a change of rank, until the next is made.
    pub forecast: Arc<Forecast>,
    /// Unranked prefixes that have taken over traffic of ranked ones since the rank came.
    heirs: Vec<(PrefixId, Urgency)>,
}

impl Rank {
    pub fn matched(&self) -> Matched {
        self.matched
    }

    /// The prefix has just got its first route, or lost its last.
    #[inline]
    pub fn note_route(&mut self, prefix: PrefixId, is_routed: bool) {
        if let Some(position) = self.order.position(prefix) {
            self.matched
                .note(self.traffic.share_at(position), is_routed);
        }
    }

    pub fn heirs(&self) -> &[(PrefixId, Urgency)] {
        &self.heirs
    }

    pub fn takes_heirs(&self) -> bool {
        self.order.len() > 0 && self.heirs.len() < MOST_HEIRS
    }

    /// `heir` carries traffic that the rank credits to the prefix at `position`.
    pub fn bequeath(&mut self, position: usize, heir: PrefixId) {
        let is_ahead = self
            .order
            .position(heir)
            .is_some_and(|own| own < position.max(HEAVY_PREFIXES));
        if self.takes_heirs() && !is_ahead && self.heirs.iter().all(|&(other, _)| other != heir) {
            let heavy = self
                .heirs
                .iter()
                .filter(|(_, urgency)| *urgency != Urgency::None);
            let is_heavy = position < HEAVY_PREFIXES && heavy.count() < MOST_HEAVY_HEIRS;
            self.heirs.push((heir, is_heavy.into()));
        }
    }

    pub fn order(&self) -> &Arc<Order> {
        &self.order
    }

    pub fn traffic(&self) -> &TrafficCurve {
        &self.traffic
    }

    /// The part of all traffic that `prefix` carries.
    pub fn share_of(&self, prefix: PrefixId) -> f64 {
        (self.order.position(prefix)).map_or(0.0, |position| self.traffic.share_at(position))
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

    /// See [`Rank::note_route`].
    pub fn note_route(&mut self, prefix: PrefixId, is_routed: bool) {
        if let Some(position) = self.order.position(prefix) {
            self.rank
                .matched
                .note(self.rank.traffic.share_at(position), is_routed);
        }
    }

    /// Takes in `limit` more prefixes, and returns the rank once it is whole. `find` gives a prefix's
    /// id, and whether it has a route.
    pub fn build(
        &mut self,
        limit: usize,
        mut find: impl FnMut(IpNet) -> (PrefixId, bool),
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
            let (id, is_routed) = find(prefix);
            if is_routed && self.order.position(id).is_none() {
                self.rank
                    .matched
                    .note(self.rank.traffic.share_at(self.order.len()), true);
            }
            self.order.append(id);
        }
        (self.prefixes.len() == 0).then(|| Rank {
            order: Arc::new(std::mem::take(&mut self.order)),
            ..std::mem::take(&mut self.rank)
        })
    }
}

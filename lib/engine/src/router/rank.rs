//! Changing the rank while running.
//!
//! The new order is built beside the old one, in slices, and then each queue moves over to it.
//! Routes are not touched, so nothing that waits is lost, and nothing is sent but the extra paths
//! of prefixes that enter or leave a share of the traffic.

use std::sync::Arc;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;

use super::Router;
use super::preview::{PREVIEWED_PREFIXES, Sieve};
use crate::TrafficCurve;
use crate::export::Companions;
use crate::queue::{Order, RankedQueue};

/// The head of the rank, whose more-specifics and covers can be urgent.
pub(super) const HEAVY_PREFIXES: usize = 1024;

#[derive(Default)]
pub(super) struct Heavy(JointPrefixSet<IpNet>);

impl Heavy {
    #[inline]
    pub fn covers(&self, prefix: &IpNet) -> bool {
        self.0.get_lpm(prefix).is_some()
    }
}

pub(super) enum RankSwap {
    Building {
        prefixes: std::vec::IntoIter<IpNet>,
        order: Order,
        sieve: Sieve,
        traffic: TrafficCurve,
    },
    Reordering,
}

impl Router {
    /// Whether any prefix is ranked.
    #[inline]
    pub fn has_rank(&self) -> bool {
        self.order.len() > 0
    }

    /// Starts a change to the rank `prefixes`, the heaviest first. They need not be in the table.
    /// [`Self::swap_rank`] carries it out. Every share of the traffic then takes in the whole rank.
    pub fn set_rank(&mut self, prefixes: Vec<IpNet>) {
        self.set_rank_with_traffic(prefixes, TrafficCurve::default());
    }

    /// The same, for distinct `prefixes` whose traffic is known.
    pub fn set_rank_with_traffic(&mut self, prefixes: Vec<IpNet>, traffic: TrafficCurve) {
        self.swap = Some(RankSwap::Building {
            prefixes: prefixes.into_iter(),
            order: Order::default(),
            sieve: Sieve::default(),
            traffic,
        });
    }

    /// Whether [`Self::swap_rank`] has anything to do.
    #[inline]
    pub fn can_swap_rank(&self) -> bool {
        self.swap.is_some()
    }

    /// Takes in `limit` prefixes of the new rank, or moves queues of about that size over to it.
    pub fn swap_rank(&mut self, limit: usize) {
        match &mut self.swap {
            None => {}
            Some(RankSwap::Building {
                prefixes,
                order,
                sieve,
                traffic,
            }) => {
                for prefix in prefixes.take(limit) {
                    if order.len() < PREVIEWED_PREFIXES {
                        sieve.insert(&prefix.trunc());
                    }
                    order.append(self.rib.table.find_or_insert(prefix.trunc()));
                }
                if prefixes.len() == 0 {
                    self.sieve = std::mem::take(sieve);
                    let (order, traffic) = (std::mem::take(order), std::mem::take(traffic));
                    self.adopt(order, traffic);
                }
            }
            Some(RankSwap::Reordering) => self.reorder_queues(limit),
        }
    }

    fn adopt(&mut self, order: Order, traffic: TrafficCurve) {
        let head = (0..order.len().min(HEAVY_PREFIXES))
            .map(|position| self.rib.table.prefix(order.prefix_at(position)));
        // Every prefix is a more-specific of a default route.
        self.heavy = Heavy(head.filter(|prefix| prefix.prefix_len() > 0).collect());
        let old = std::mem::replace(&mut self.order, Arc::new(order));
        self.move_shares(&old, traffic);
        self.companions
            .iter_mut()
            .for_each(Companions::note_new_order);
        self.swap = Some(RankSwap::Reordering);
    }

    fn reorder_queues(&mut self, limit: usize) {
        let own = [
            &mut self.to_check,
            &mut self.to_decide,
            &mut self.installer.upkeep,
            &mut self.installer.queue,
            &mut self.installer.failed,
        ];
        let neighbors = self
            .outbounds
            .iter_mut()
            .flatten()
            .flat_map(|outbound| outbound.queues());
        let is_behind = |queue: &&mut RankedQueue| !queue.is_ordered_by(&self.order);
        let mut moved = 0;
        for queue in own.into_iter().chain(neighbors).filter(is_behind) {
            if moved >= limit {
                return;
            }
            moved += queue.len();
            queue.reorder(&self.order);
        }
        self.swap = None;
        // Prefixes that only the old rank named can go.
        self.reclaim_all();
    }
}

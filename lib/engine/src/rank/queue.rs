//! The ranked queue, which stands between every two stages of the router.
//!
//! A queue holds which prefixes need a look, never messages. Pushing twice is pushing once, so its
//! size is bounded by the table's, and whoever pops acts on the state of that moment. It follows
//! that a needless push is harmless, which the rank swap and the urgent list both rely on.
//!
//! Prefixes leave in this order: the urgent ones, the ranked ones by position, and the unranked
//! ones as they arrived. The last lets a router with no rank pass on its neighbor's order. Where
//! the whole table is pushed, the unranked ones follow a [forecast](Forecast) instead.
//!
//! Every call is given the rank in force. A queue keeps the rank that it was filled under until its
//! next pop, and then moves over by itself, so nobody needs a list of the queues to swap a rank.

use std::collections::VecDeque;
use std::sync::Arc;

use super::unranked::Unranked;
use super::{Forecast, Order, Rank};
use crate::store::{Bitset, PrefixId};

/// Urgent pushes of each kind honoured until the queue is next empty, so that a flood cannot jump it.
const URGENT_LIMIT: usize = 256;
const DISCARD_LIMIT: usize = 4096;
/// After this many prefixes have overtaken waiting ones, one that waits is served.
const OVERTAKES_PER_TURN: u32 = 15;

/// Why a prefix goes ahead of the rank.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Urgency {
    #[default]
    None,
    /// It may carry more traffic than the rank says.
    Heavy,
    /// A black hole comes or goes.
    Discard,
}

impl From<bool> for Urgency {
    fn from(is_heavy: bool) -> Self {
        if is_heavy { Self::Heavy } else { Self::None }
    }
}

/// A set of prefixes in rank order.
#[derive(Default)]
pub(crate) struct RankedQueue {
    /// What `ranked` refers to. An empty queue has none, so that it keeps no old rank alive.
    order: Option<Arc<Order>>,
    urgent: VecDeque<PrefixId>,
    urgent_pushes: usize,
    discard_pushes: usize,
    /// By position.
    ranked: Bitset,
    unranked: Unranked,
    /// Where the pass over the positions stands. What is pushed behind it overtakes the rest.
    cursor: usize,
    overtakes: u32,
    unranked_turn: bool,
}

impl RankedQueue {
    /// How many pops it takes at most to empty the queue.
    pub fn len(&self) -> usize {
        self.urgent.len() + self.ranked.len() + self.unranked.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn push(&mut self, prefix: PrefixId, order: &Arc<Order>) {
        let order = self.order.get_or_insert_with(|| Arc::clone(order));
        match order.position(prefix) {
            Some(position) => _ = self.ranked.insert(position),
            None => self.unranked.push(prefix),
        }
    }

    /// Pushes `prefix`, and if it is urgent, puts it ahead of the rank as well.
    #[inline]
    pub fn push_with(&mut self, prefix: PrefixId, urgency: impl Into<Urgency>, order: &Arc<Order>) {
        match urgency.into() {
            Urgency::Heavy if self.urgent_pushes < URGENT_LIMIT => {
                self.urgent_pushes += 1;
                self.urgent.push_back(prefix);
            }
            Urgency::Discard if self.discard_pushes < DISCARD_LIMIT => {
                self.discard_pushes += 1;
                self.urgent.push_back(prefix);
            }
            _ => {}
        }
        self.push(prefix, order);
    }

    /// Pushes every prefix of a table with `ids` ids. A million take microseconds.
    pub fn push_all(&mut self, ids: usize, rank: &Rank) {
        self.sweep(ids, rank.order(), &rank.forecast);
    }

    pub fn sweep(&mut self, ids: usize, order: &Arc<Order>, forecast: &Arc<Forecast>) {
        let order = self.order.get_or_insert_with(|| Arc::clone(order));
        self.ranked = Bitset::full(order.len());
        // The cursor stays, so that a session that keeps flapping overtakes and does not starve.
        // A rank newer than `ids` may have added some.
        self.unranked
            .sweep(ids.max(order.ids()), order.len(), forecast);
    }

    #[inline]
    pub fn pop(&mut self, order: &Arc<Order>) -> Option<PrefixId> {
        if !Arc::ptr_eq(self.order.as_ref()?, order) {
            self.reorder(order);
        }
        let prefix = self.urgent.pop_front().or_else(|| self.pop_in_order(order));
        self.rest_if_empty();
        prefix
    }

    /// Up to `most` prefixes that are likely to leave next, where a forecast makes them lie far apart.
    pub fn upcoming(&self, most: usize) -> &[PrefixId] {
        let lap = self.unranked.lap().filter(|_| self.ranked.is_empty());
        lap.map_or(&[], |lap| lap.upcoming(most))
    }

    #[inline]
    fn rest_if_empty(&mut self) {
        if self.is_empty() {
            (self.order, self.cursor, self.overtakes) = (None, 0, 0);
            (self.urgent_pushes, self.discard_pushes) = (0, 0);
        }
    }

    #[inline]
    fn pop_in_order(&mut self, order: &Order) -> Option<PrefixId> {
        let Some(mut position) = self.ranked.first() else {
            return self.unranked.pop(order);
        };
        if position < self.cursor {
            if self.overtakes < OVERTAKES_PER_TURN {
                self.overtakes += 1;
                return self.take(position);
            }
            // The tail's guaranteed share, for the ranked and the unranked by turns.
            self.overtakes = 0;
            self.unranked_turn = !self.unranked_turn;
            if self.unranked_turn
                && let Some(prefix) = self.unranked.pop(order)
            {
                return Some(prefix);
            }
            position = self.ranked.next_from(self.cursor).unwrap_or(position);
        }
        self.cursor = position + 1;
        self.take(position)
    }

    /// Removes the prefix at `position` out of turn, if it is waiting. It must follow a pop.
    #[inline]
    pub fn take(&mut self, position: usize) -> Option<PrefixId> {
        let order = self.order.as_ref()?;
        let prefix = self
            .ranked
            .remove(position)
            .then(|| order.prefix_at(position));
        self.rest_if_empty();
        prefix
    }

    #[cold]
    fn reorder(&mut self, order: &Arc<Order>) {
        let mut old = std::mem::take(self);
        self.append(&mut old, order);
    }

    /// Moves all that waits in `other` here, in its order.
    pub fn append(&mut self, other: &mut Self, order: &Arc<Order>) {
        let mut other = std::mem::take(other);
        let urgency = if other.discard_pushes > 0 {
            Urgency::Discard
        } else {
            Urgency::Heavy
        };
        for prefix in other.urgent {
            self.push_with(prefix, urgency, order);
        }
        if let Some(lap) = other.unranked.lap() {
            // That takes in the ranked ones.
            self.sweep(lap.ids, order, &lap.forecast);
        } else if let Some(old) = other.order {
            while let Some(position) = other.ranked.pop_first() {
                self.push(old.prefix_at(position), order);
            }
        }
        for prefix in other.unranked.arrivals {
            self.push(prefix, order);
        }
    }
}

#[cfg(test)]
mod tests;

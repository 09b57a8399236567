//! The part of a [ranked queue](super::queue) for the prefixes that have no position.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{Forecast, Order};
use crate::store::{Bitset, PrefixId};

/// A lap that a later one has interrupted gets one step in so many.
const STEPS_PER_TURN: usize = 16;

/// Single prefixes as they arrived, by turns with a sweep of the whole table.
#[derive(Default)]
pub(super) struct Unranked {
    pub arrivals: VecDeque<PrefixId>,
    /// The ids in `arrivals`.
    arrived: Bitset,
    sweep: Option<Lap>,
    /// It goes on beside `sweep`, so that repeated failures cannot starve the end of the table.
    interrupted: Option<Lap>,
    sweep_turn: bool,
}

/// One pass over all ids.
pub(super) struct Lap {
    pub forecast: Arc<Forecast>,
    pub ids: usize,
    next: usize,
    /// The unranked ids that it has yet to visit.
    remaining: usize,
    /// Steps since it was interrupted.
    waited: usize,
}

impl Unranked {
    /// How many pops it takes at most to empty it.
    #[inline]
    pub fn len(&self) -> usize {
        let left = |lap: &Option<Lap>| lap.as_ref().map_or(0, |it| it.remaining);
        self.arrivals.len() + left(&self.sweep) + left(&self.interrupted)
    }

    #[inline]
    pub fn push(&mut self, prefix: PrefixId) {
        if self.arrived.insert(prefix.index()) {
            self.arrivals.push_back(prefix);
        }
    }

    pub fn sweep(&mut self, ids: usize, ranked: usize, forecast: &Arc<Forecast>) {
        let old = self.sweep.take();
        let ids = ids
            .max(forecast.len())
            .max(old.as_ref().map_or(0, |it| it.ids));
        let next = match old {
            // In the order of arrival no start is better than another.
            Some(old) if old.forecast.len() + forecast.len() == 0 => old.next,
            old => {
                self.interrupted = self.interrupted.take().or(old);
                0
            }
        };
        self.sweep = (ids > ranked).then(|| Lap {
            forecast: Arc::clone(forecast),
            ids,
            next,
            remaining: ids - ranked,
            waited: 0,
        });
    }

    pub fn lap(&self) -> Option<&Lap> {
        self.sweep.as_ref()
    }

    #[inline]
    pub fn pop(&mut self, order: &Order) -> Option<PrefixId> {
        self.sweep_turn = !self.sweep_turn;
        if self.sweep.is_some() && (self.sweep_turn || self.arrivals.is_empty()) {
            return self.step(order);
        }
        let prefix = self.arrivals.pop_front()?;
        self.arrived.remove(prefix.index());
        Some(prefix)
    }

    #[inline]
    fn step(&mut self, order: &Order) -> Option<PrefixId> {
        let sweep = self.sweep.as_mut()?;
        if let Some(old) = &mut self.interrupted {
            old.waited += 1;
            if old.waited.is_multiple_of(STEPS_PER_TURN) {
                let prefix = old.advance(order);
                self.interrupted.take_if(|old| old.remaining == 0);
                return Some(prefix);
            }
        }
        let prefix = sweep.advance(order);
        if sweep.remaining == 0 {
            (self.sweep, self.interrupted) = (None, None);
        }
        Some(prefix)
    }
}

impl Lap {
    pub fn upcoming(&self, most: usize) -> &[PrefixId] {
        self.forecast.run_from(self.next, most)
    }
    #[inline]
    fn advance(&mut self, order: &Order) -> PrefixId {
        self.remaining -= 1;
        loop {
            if self.next >= self.ids {
                self.next = 0;
            }
            let prefix = self.forecast.prefix_at(self.next);
            self.next += 1;
            if order.position(prefix).is_none() {
                return prefix;
            }
        }
    }
}

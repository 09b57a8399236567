//! The minimum route advertisement interval (RFC 4271 section 9.2.1.1).
//!
//! One timer serves all of a neighbor's prefixes. While it is open, each may be announced once
//! in an interval.
//! It closes when the backlog is sent, and what changes meanwhile is held in a ranked queue.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::rank::{Order, RankedQueue};
use crate::store::{Bitset, PrefixId};

/// While the gate stays open, a prefix waits up to one such part of the interval too long.
const PARTS: usize = 8;

#[derive(Clone, Copy, Default)]
enum Gate {
    #[default]
    Idle,
    /// `since` is the start of the latest part.
    Open {
        since: Instant,
    },
    Closed {
        since: Instant,
    },
}

#[derive(Default)]
pub(crate) struct MraiTimer {
    pub interval: Duration,
    pub held: RankedQueue,
    gate: Gate,
    /// What has been announced in the latest part, and in each of a whole interval before it.
    /// Empty unless the gate is open.
    announced: Vec<Bitset>,
}

impl MraiTimer {
    /// Whether `prefix` may be announced now. If not, it is held.
    pub fn admit(
        &mut self,
        prefix: PrefixId,
        is_urgent: bool,
        now: Instant,
        order: &Arc<Order>,
    ) -> bool {
        if self.interval.is_zero() {
            return true;
        }
        if let Gate::Idle = self.gate {
            self.gate = Gate::Open { since: now };
            self.announced.resize_with(PARTS + 1, Bitset::default);
        }
        let admitted = self
            .announced
            .split_first_mut()
            .is_some_and(|(latest, earlier)| {
                !earlier.iter().any(|part| part.contains(prefix.index()))
                    && latest.insert(prefix.index())
            });
        if !admitted {
            self.held.push_with(prefix, is_urgent, order);
        }
        admitted
    }

    /// Moves the timer on, giving what it held back to `queue` when it opens.
    pub fn advance(&mut self, now: Instant, queue: &mut RankedQueue, order: &Arc<Order>) {
        if !matches!(self.gate, Gate::Idle) {
            self.move_gate(now, queue, order);
        }
    }

    #[inline(never)]
    fn move_gate(&mut self, now: Instant, queue: &mut RankedQueue, order: &Arc<Order>) {
        match self.gate {
            // A backlog that never ends must not keep the held prefixes waiting for ever.
            Gate::Open { since } if now >= since + self.part() => {
                self.gate = Gate::Open { since: now };
                let passed = (now - since).div_duration_f64(self.part()) as usize;
                let mut has_expired = self.interval.is_zero();
                for _ in 0..passed.min(PARTS + 1) {
                    has_expired |= self.announced.pop().is_some_and(|part| !part.is_empty());
                    self.announced.insert(0, Bitset::default());
                }
                if has_expired {
                    queue.append(&mut self.held, order);
                }
            }
            Gate::Closed { since } if now >= since + self.interval => {
                self.gate = Gate::Idle;
                queue.append(&mut self.held, order);
            }
            _ => {}
        }
    }

    pub fn close(&mut self, now: Instant) {
        if self.is_open() {
            self.gate = Gate::Closed { since: now };
            self.announced.clear();
        }
    }

    pub fn is_open(&self) -> bool {
        matches!(self.gate, Gate::Open { .. })
    }

    /// When [`Self::advance`] may next release something.
    pub fn deadline(&self) -> Option<Instant> {
        match self.gate {
            _ if self.held.is_empty() => None,
            Gate::Open { since } => Some(since + self.part()),
            Gate::Closed { since } => Some(since + self.interval),
            Gate::Idle => None,
        }
    }

    fn part(&self) -> Duration {
        self.interval
            .div_f64(PARTS as f64)
            .max(Duration::from_nanos(1))
    }
}

//! When to connect again, and when to let the neighbor do so.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

const FIRST: Duration = Duration::from_secs(1);
/// A neighbor that is merely absent should be found soon after it returns.
const LONGEST: Duration = Duration::from_secs(5);
/// One that breaks the protocol is likely to do it again, each time at the cost of a whole table.
const LONGEST_AFTER_ERROR: Duration = Duration::from_secs(120);

/// Shortens times by up to a quarter, so that speakers fall out of step (RFC 4271 section 10).
pub(super) struct Jitter(DefaultHasher);

impl Jitter {
    pub fn new(seed: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        seed.hash(&mut hasher);
        Self(hasher)
    }

    pub fn shorten(&mut self, time: Duration) -> Duration {
        self.0.write_u8(0);
        time - time * u32::from(self.0.finish() as u8) / 1024
    }
}

/// Delays that double.
pub(super) struct Backoff {
    next: Duration,
}

impl Backoff {
    pub fn new() -> Self {
        Self { next: FIRST }
    }

    pub fn reset(&mut self) {
        self.next = FIRST;
    }

    pub fn delay(&mut self, after_error: bool) -> Duration {
        let delay = self.next.min(if after_error {
            LONGEST_AFTER_ERROR
        } else {
            LONGEST
        });
        self.next = delay * 2;
        delay
    }
}

/// Sessions that may come up in quick succession.
const BURST: u32 = 20;
/// The pace after such a burst.
const PACE: Duration = Duration::from_secs(2);

/// Slows a neighbor that comes and goes without pause, since each visit costs a whole table.
pub(super) struct Damper {
    /// When the sessions so far would have been due, at [`PACE`].
    paid_until: Instant,
}

impl Damper {
    pub fn new(now: Instant) -> Self {
        Self { paid_until: now }
    }

    pub fn count_session(&mut self, now: Instant) {
        self.paid_until = self.paid_until.max(now) + PACE;
    }

    pub fn allows_session(&self, now: Instant) -> bool {
        self.paid_until <= now + PACE * (BURST - 1)
    }
}

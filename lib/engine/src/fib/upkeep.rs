//! When the writes that move no traffic may go.
//!
//! After a failure they are as many as those that do, and they would take processors and the kernel's
//! lock from the news that is still coming in, which often changes a backup again. So all but the first few wait.

use std::time::{Duration, Instant};

/// So many go at once: those of the heaviest prefixes, or all in ordinary churn.
const PROMPT_WRITES: usize = 256;
/// The rest go after this long, by when the heavy prefixes have converged in the routers around.
const PAUSE: Duration = Duration::from_secs(1);
/// Longer than any failover's decisions. After it, upkeep gets a share even of a busy router.
const LONGEST_WAIT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct UpkeepTimer {
    /// Since when there has been some to do, without a break.
    waits_since: Option<Instant>,
    pause_ends: Option<Instant>,
    /// Since the pause began.
    writes: usize,
}

impl UpkeepTimer {
    /// `has_upkeep`: there is some to do. `may_pause`: not all of it has had a pause of its own.
    pub fn run(&mut self, has_upkeep: bool, may_pause: bool, now: Instant) {
        self.pause_ends.take_if(|end| *end <= now);
        if may_pause && self.waits_since.is_none() && self.pause_ends.is_none() {
            (self.pause_ends, self.writes) = (Some(now + PAUSE), 0);
        }
        self.waits_since = has_upkeep.then(|| self.waits_since.unwrap_or(now));
    }

    pub fn count_write(&mut self, is_last: bool) {
        self.writes += 1;
        self.waits_since.take_if(|_| is_last);
    }

    /// The end of the pause, if writes must wait for it.
    pub fn paused_until(&self) -> Option<Instant> {
        self.pause_ends.filter(|_| self.writes >= PROMPT_WRITES)
    }

    /// Whether a write may go, or the timer has yet to be started.
    pub fn is_due(&self, now: Instant, is_busy: bool) -> bool {
        self.waits_since.is_none()
            || self.is_overdue(now)
            || (!is_busy && self.paused_until().is_none())
    }

    pub fn is_overdue(&self, now: Instant) -> bool {
        (self.waits_since).is_some_and(|since| now >= since + LONGEST_WAIT)
    }
}

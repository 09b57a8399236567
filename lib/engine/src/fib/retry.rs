//! When to try again what the kernel has refused.

use std::time::{Duration, Instant};

const FIRST: Duration = Duration::from_secs(1);
const LONGEST: Duration = Duration::from_secs(64);

#[derive(Default)]
pub(super) struct Retry {
    pub due: Option<Instant>,
    pub failures: u64,
    /// When the last one fell due, and after how long.
    last: Option<(Instant, Duration)>,
}

impl Retry {
    /// Counts a failure, and sets a time to try again.
    pub fn plan(&mut self, now: Instant) {
        self.failures += 1;
        if self.due.is_none() {
            let same_trouble = self.last.filter(|&(last, _)| now < last + LONGEST);
            let delay = same_trouble.map_or(FIRST, |(_, delay)| LONGEST.min(delay * 2));
            (self.due, self.last) = (Some(now + delay), Some((now + delay, delay)));
        }
    }
}

//! Keeping a repeated complaint from flooding the log.

use std::time::{Duration, Instant};

const BURST: u32 = 5;
const PERIOD: Duration = Duration::from_secs(10);

/// Lets a few lines through in each period, and counts the rest.
#[derive(Default)]
pub struct Throttle {
    period_start: Option<Instant>,
    passed: u32,
    suppressed: u64,
}

/// Leave to log a line.
#[derive(Debug, PartialEq, Eq)]
pub struct Pass {
    /// How many lines were left out before this one, if any.
    pub suppressed: Option<u64>,
}

impl Throttle {
    /// Counts lines that were left out before they got here.
    pub fn count(&mut self, lines: u64) {
        self.suppressed += lines;
    }

    pub fn admit(&mut self, now: Instant) -> Option<Pass> {
        if self.period_start.is_none_or(|start| now >= start + PERIOD) {
            (self.period_start, self.passed) = (Some(now), 0);
        }
        if self.passed == BURST {
            self.suppressed += 1;
            return None;
        }
        self.passed += 1;
        let suppressed = std::mem::take(&mut self.suppressed);
        Some(Pass {
            suppressed: (suppressed > 0).then_some(suppressed),
        })
    }
}

/// Like the macro of `tracing` for `$level`, as far as a [`Throttle`] allows.
macro_rules! throttled {
    ($level:ident, $throttle:expr, $($line:tt)+) => {
        if let Some(pass) = $throttle.admit(std::time::Instant::now()) {
            tracing::$level!(suppressed = pass.suppressed, $($line)+);
        }
    };
}
pub(crate) use throttled;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_short_and_counted() {
        let (mut throttle, start) = (Throttle::default(), Instant::now());
        assert_eq!((0..100).filter_map(|_| throttle.admit(start)).count(), 5);
        assert_eq!(
            throttle.admit(start + PERIOD),
            Some(Pass {
                suppressed: Some(95)
            })
        );
        assert_eq!(
            throttle.admit(start + PERIOD),
            Some(Pass { suppressed: None })
        );
    }
}

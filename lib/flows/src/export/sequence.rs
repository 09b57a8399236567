//! Counting lost datagrams by the gaps in their sequence numbers.
//!
//! Exporters disagree with the standards on what they number. So a gap counts only in a stream that has
//! been seen to number as expected.

use std::net::IpAddr;

use super::cache::Cache;

/// A longer jump is a restart.
const MOST_LOST: u32 = 1 << 16;
/// A datagram that is at most so many late was counted as lost, and is not.
const MOST_LATE: u32 = 64;

/// Where a datagram stands in its exporter's output.
pub(super) struct Place {
    /// What tells that exporter's streams apart: the version, and two numbers of the protocol's.
    pub stream: [u32; 3],
    pub number: u32,
}

#[derive(Clone, Copy)]
struct Progress {
    expected: Option<u32>,
    /// By how much its last datagram with any records moved the number on.
    step: u32,
    is_trusted: bool,
}

#[derive(Default)]
pub(super) struct Sequences {
    streams: Cache<[u32; 3], Progress>,
    pub lost: u64,
}

impl Sequences {
    /// The next datagram should have a number that is higher by `step`, if that is known.
    pub fn note(&mut self, exporter: IpAddr, place: Option<Place>, step: Option<u32>) {
        let Some(Place { stream, number }) = place else {
            return;
        };
        let fresh = Progress {
            expected: None,
            step: 1,
            is_trusted: false,
        };
        let mut progress = self
            .streams
            .get(exporter, &stream)
            .copied()
            .unwrap_or(fresh);
        match progress.expected {
            Some(expected) if expected == number => progress.is_trusted |= step != Some(0),
            Some(expected) if progress.is_trusted => {
                let datagrams = |from: u32, to: u32| to.wrapping_sub(from).div_ceil(progress.step);
                if datagrams(expected, number) <= MOST_LOST {
                    self.lost += u64::from(datagrams(expected, number));
                } else if number > 1 && datagrams(number, expected) <= MOST_LATE {
                    self.lost = self.lost.saturating_sub(1);
                    return;
                }
            }
            _ => {}
        }
        progress.expected = step.map(|step| number.wrapping_add(step));
        progress.step = step.filter(|&step| step > 0).unwrap_or(progress.step);
        self.streams.insert(exporter, stream, progress);
    }
}

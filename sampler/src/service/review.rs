//! How well a rank has foretold the traffic that came after it.

use std::collections::HashMap;
use std::fmt;

use ipnet::IpNet;
use pbgp_ranking::{Entry, Metric, Rank, model};

use crate::tally::{Counts, keep_heaviest};

const MOST_PREFIXES: usize = 2_000_000;

/// The traffic since the last rank was written.
#[derive(Default)]
pub struct Review {
    traffic: HashMap<IpNet, Counts>,
    table_size: Option<usize>,
}

#[derive(Debug, PartialEq)]
pub struct Verdict {
    ranked_share: f64,
    /// With the unranked prefixes in random order. It needs a table.
    ro: Option<f64>,
}

impl Review {
    pub fn note(&mut self, entries: &[Entry], table_size: Option<usize>) {
        for entry in entries {
            *self.traffic.entry(entry.prefix).or_default() += Counts {
                bytes: entry.bytes.unwrap_or(0),
                ..Counts::default()
            };
        }
        keep_heaviest(&mut self.traffic, MOST_PREFIXES, Metric::Bytes);
        self.table_size = table_size;
    }

    pub fn judge(&self, rank: &Rank) -> Option<Verdict> {
        let total: f64 = self.traffic.values().map(|it| it.bytes as f64).sum();
        let (mut ranked_share, mut places) = (0.0, 0.0);
        for (prefix, place) in rank.prefixes().iter().zip(1u32..) {
            let share = self.traffic.get(prefix).map_or(0.0, |it| it.bytes as f64) / total;
            ranked_share += share;
            places += share * f64::from(place);
        }
        let ro = self
            .table_size
            .map(|size| size.max(rank.len()))
            .map(|size| {
                model::ro_of_mean_place(
                    places + (1.0 - ranked_share) * model::unranked_place(rank.len(), size),
                    size,
                )
            });
        (total > 0.0).then_some(Verdict { ranked_share, ro })
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "the rank before it named the prefixes of {:.1}% of the bytes that followed",
            100.0 * self.ranked_share
        )?;
        self.ro
            .iter()
            .try_for_each(|ro| write!(f, ", and its RO on them was {ro:.4}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unranked_traffic_waits_for_half_of_the_rest() {
        let prefix = |n| IpNet::new_assert([10, n, 0, 0].into(), 16);
        let mut review = Review::default();
        review.note(
            &[
                Entry::counted(prefix(2), 300, 1),
                Entry::counted(prefix(9), 100, 1),
            ],
            Some(9),
        );
        let ro = 2.0 * (0.75 * 2.0 + 0.25 * 6.0) / 10.0;
        assert_eq!(
            review.judge(&Rank::from_iter([prefix(1), prefix(2)])),
            Some(Verdict {
                ranked_share: 0.75,
                ro: Some(ro)
            })
        );
    }
}

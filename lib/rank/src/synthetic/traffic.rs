//! Traffic as shares of a table's prefixes, and ranks sampled from it.

use ipnet::IpNet;
use rand::seq::SliceRandom;
use rand_distr::{Binomial, Distribution};

use super::{Rng, rng};
use crate::{Entry, Header, Rank, model};

/// The size given to every packet of [`Traffic`], whose shares are of bytes and packets alike.
pub const MEAN_PACKET_BYTES: u64 = 800;

/// Prefixes and their shares of the traffic, heaviest first.
#[derive(Debug, Clone, PartialEq)]
pub struct Traffic {
    prefixes: Vec<IpNet>,
    shares: Vec<f64>,
}

impl Traffic {
    /// Zipf's law over a seeded shuffle of `prefixes`, which are distinct.
    pub fn zipf(prefixes: &[IpNet], alpha: f64, seed: u64) -> Self {
        let mut prefixes = prefixes.to_vec();
        prefixes.shuffle(&mut rng(seed));
        Self {
            shares: model::zipf(prefixes.len(), alpha),
            prefixes,
        }
    }

    /// Every prefix, heaviest first.
    pub fn prefixes(&self) -> &[IpNet] {
        &self.prefixes
    }

    /// The share of each of [`Traffic::prefixes`]; they sum to 1.
    pub fn shares(&self) -> &[f64] {
        &self.shares
    }

    /// The rank that a sampler would make from `samples` packets. It lacks the prefixes not seen.
    pub fn sampled_rank(&self, samples: u64, seed: u64) -> Rank {
        let counts = draw_counts(&self.shares, samples, &mut rng(seed));
        let seen = self
            .prefixes
            .iter()
            .zip(counts)
            .filter(|&(_, packets)| packets > 0);
        let entries = seen
            .map(|(&prefix, packets)| entry(prefix, packets))
            .collect();
        Rank::by_traffic(
            Header {
                synthetic: true,
                ..Header::default()
            },
            entries,
        )
    }
}

fn entry(prefix: IpNet, packets: u64) -> Entry {
    Entry::counted(prefix, packets.saturating_mul(MEAN_PACKET_BYTES), packets)
}

/// The RO, on the true traffic, of a rank made from one sample.
///
/// Prefixes that the sample cannot tell apart share their mean place. Leaving them in the order
/// of `bytes` would hand the rank the truth.
pub fn drawn_ro(
    bytes: &[f64],
    packets: &[f64],
    prefixes: usize,
    samples: u64,
    rng: &mut Rng,
) -> f64 {
    struct Seen {
        estimate: f64,
        share: f64,
    }
    let counts = draw_counts(packets, samples, rng);
    let (mut seen, mut unseen_share) = (Vec::new(), 0.0);
    for ((count, &share), packet_share) in counts.into_iter().zip(bytes).zip(packets) {
        if count == 0 {
            unseen_share += share;
        } else {
            let packet_size = share / packet_share;
            seen.push(Seen {
                estimate: count as f64 * packet_size,
                share,
            });
        }
    }
    seen.sort_by(|a, b| b.estimate.total_cmp(&a.estimate));

    let mut mean_place = unseen_share * model::unranked_place(seen.len(), prefixes);
    let mut ahead = 0;
    for equals in seen.chunk_by(|a, b| a.estimate == b.estimate) {
        let share: f64 = equals.iter().map(|prefix| prefix.share).sum();
        mean_place += share * model::unranked_place(ahead, ahead + equals.len());
        ahead += equals.len();
    }
    model::ro_of_mean_place(mean_place, prefixes)
}

/// How `samples` independent draws fall on `weights`: an exact multinomial, in time that does not
/// grow with `samples`. Each weight takes a binomial part of the draws still left.
pub fn draw_counts(weights: &[f64], samples: u64, rng: &mut Rng) -> Vec<u64> {
    // Summed from the tail, so that the last weight's chance is exactly 1.
    let mut chances = vec![0.0; weights.len()];
    let mut rest = 0.0;
    for (chance, weight) in chances.iter_mut().zip(weights).rev() {
        rest += weight;
        *chance = weight / rest;
    }
    let mut left = samples;
    let draw = |chance| {
        let drawn = Binomial::new(left, chance).map_or(0, |binomial| binomial.sample(rng));
        left -= drawn;
        drawn
    };
    chances.into_iter().map(draw).collect()
}

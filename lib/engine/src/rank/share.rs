//! Shares of the traffic, and how many prefixes it takes to carry one.

use std::sync::Arc;

/// A part of all traffic, from none to the whole.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Share(f32);

// It is never NaN.
impl Eq for Share {}

impl Share {
    /// `None` unless `fraction` is from 0 to 1.
    pub fn new(fraction: f64) -> Option<Self> {
        (0.0..=1.0)
            .contains(&fraction)
            .then_some(Self(fraction as f32))
    }

    pub(crate) const fn of(fraction: f32) -> Self {
        Self(fraction)
    }

    pub(crate) fn covers(self, fraction: f64) -> bool {
        fraction as f32 <= self.0
    }
}

/// Some prefixes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Portion {
    /// How many.
    pub prefixes: usize,
    /// Their part of the rank's traffic.
    pub share: f64,
}

impl Portion {
    pub(crate) fn add(&mut self, share: f64) {
        self.prefixes += 1;
        self.share += share;
    }
}

/// The traffic before every so many positions is kept, and the rest added up when needed.
const STRIDE: usize = 1024;

/// How the traffic is spread along a rank. The default knows of no traffic. Clones share memory.
#[derive(Clone, Debug, Default)]
pub struct TrafficCurve {
    /// By position.
    weights: Arc<[f32]>,
    /// The weight of all positions before each stride.
    before: Arc<[f64]>,
    total: f64,
    pinned: usize,
}

impl TrafficCurve {
    /// `weights` are in rank order, in any unit. The first `pinned` prefixes are part of every
    /// share, whatever their weight.
    pub fn new(weights: impl IntoIterator<Item = f64>, pinned: usize) -> Self {
        let weights: Arc<[f32]> = weights.into_iter().map(|weight| weight as f32).collect();
        let mut total = 0.0;
        let before = weights.chunks(STRIDE).map(|stride| {
            let sum: f64 = stride.iter().copied().map(f64::from).sum();
            let before = total;
            total += sum;
            before
        });
        Self {
            before: before.collect(),
            weights,
            total,
            pinned,
        }
    }

    /// How many positions it knows of.
    pub fn positions(&self) -> usize {
        self.weights.len()
    }

    /// The part of all traffic that the prefix at `position` carries.
    pub fn share_at(&self, position: usize) -> f64 {
        let weight = self.weights.get(position).filter(|&&weight| weight > 0.0);
        weight.map_or(0.0, |&weight| f64::from(weight) / self.total)
    }

    /// The length of the shortest head of a rank of `ranked` prefixes that carries `share`.
    pub fn head(&self, Share(share): Share, ranked: usize) -> usize {
        let by_traffic = if share == 0.0 {
            0
        } else if share == 1.0 || self.total == 0.0 {
            ranked
        } else {
            let is_short = |carried: &f64| ((carried / self.total) as f32) < share;
            let stride = self.before.partition_point(is_short).saturating_sub(1);
            let (start, mut carried) = (stride * STRIDE, self.before[stride]);
            let so_far = self.weights[start..].iter().map(|&weight| {
                carried += f64::from(weight);
                carried
            });
            start + so_far.take_while(is_short).count() + 1
        };
        by_traffic.max(self.pinned).min(ranked)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_is_the_shortest_that_carries_its_share_on_either_side_of_a_stride() {
        let curve = TrafficCurve::new([1.0; 4 * STRIDE], 0);
        for length in [
            1,
            STRIDE - 1,
            STRIDE,
            STRIDE + 1,
            3 * STRIDE,
            4 * STRIDE - 1,
        ] {
            let share = Share::new(length as f64 / (4 * STRIDE) as f64).unwrap();
            assert_eq!(curve.head(share, 4 * STRIDE), length);
        }
    }
}

//! Inferring what has failed from the AS paths that a neighbor has given up.
//!
//! A guess is a few suspects, and must explain nearly all of those paths. Of the guesses that do, the
//! likeliest is the one that the least of the neighbor's table crosses: the deepest shared link, or
//! two deep ones in place of the trunk that leads to both. Paths that went at random would fit a guess
//! as well as the table does, so a guess must fit them far better than that.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::ops::BitOr;

use ahash::AHashMap;
use smallvec::SmallVec;

use super::suspect::{Suspect, Trail};

/// The paths that stand for a neighbor's table.
pub(super) const SAMPLED_PATHS: usize = 512;
/// The latest paths that are kept, of those lost and of those announced.
const KEPT_PATHS: usize = 256;
/// Fewer paths than this may share a link because one origin has changed its mind.
const TELLING_PATHS: usize = 16;
/// The part of the lost paths that may be everyday churn.
const MOST_UNEXPLAINED: f64 = 0.1;
/// Of a suspect that more of the table crosses, only the number of withdrawals can tell.
const WIDEST_TELLING: f64 = 0.6;
/// With this part of its prefixes withdrawn, a suspect needs no other evidence.
const FAR_GONE: f64 = 0.2;
/// In the logarithm of a likelihood: a suspect is one choice among some thousands.
const COST_OF_A_SUSPECT: f64 = 8.0;
const MOST_SUSPECTS: usize = 3;
/// Guesses of several suspects are grown from this many.
const SEEDS: usize = 12;

pub(super) type Guess = SmallVec<[Suspect; MOST_SUSPECTS]>;

/// Some paths of a list, by their places.
#[derive(Clone, Copy, Default)]
struct Mask([u64; SAMPLED_PATHS / 64]);

impl Mask {
    fn insert(&mut self, place: usize) {
        self.0[place / 64] |= 1 << (place % 64);
    }

    fn len(self) -> f64 {
        self.0
            .iter()
            .map(|word| word.count_ones())
            .sum::<u32>()
            .into()
    }
}

impl BitOr for Mask {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }
}

/// The latest distinct paths. Prefixes that share one fail together, and count as one witness.
#[derive(Default)]
pub(super) struct Trails(VecDeque<Trail>);

impl Trails {
    pub fn push(&mut self, trail: Trail) {
        if !self.0.contains(&trail) {
            self.0.truncate(KEPT_PATHS - 1);
            self.0.push_front(trail);
        }
    }
}

/// For each suspect, which of some paths cross it, and how far away it is.
fn index<'a>(trails: impl Iterator<Item = &'a Trail>) -> AHashMap<Suspect, (Mask, usize)> {
    let mut index = AHashMap::new();
    for (place, trail) in trails.enumerate() {
        for (suspect, hops) in trail.suspects() {
            let (paths, _) = index.entry(suspect).or_insert((Mask::default(), hops));
            paths.insert(place);
        }
    }
    index
}

/// What a neighbor still announced when its burst was noticed.
pub(super) struct Sample {
    index: AHashMap<Suspect, (Mask, usize)>,
    len: usize,
    /// The paths that it stands for.
    standing: usize,
    /// Those that had gone before.
    gone: usize,
}

impl Sample {
    pub fn new(trails: &[Trail], standing: usize, gone: usize) -> Self {
        Self {
            index: index(trails.iter()),
            len: trails.len(),
            standing,
            gone,
        }
    }
}

#[derive(Clone, Default)]
struct Hypothesis {
    guess: Guess,
    lost: Mask,
    sampled: Mask,
}

impl Hypothesis {
    fn with(&self, other: &Self) -> Self {
        Self {
            guess: self.guess.iter().chain(&other.guess).copied().collect(),
            lost: self.lost | other.lost,
            sampled: self.sampled | other.sampled,
        }
    }
}

pub(super) struct Evidence<'a> {
    /// Paths that were withdrawn or replaced.
    pub lost: &'a Trails,
    /// Paths that were announced meanwhile, whose links work.
    pub alive: &'a Trails,
    pub sample: &'a Sample,
    pub withdrawals: usize,
}

impl Evidence<'_> {
    /// The best guess, which may be empty. `present` stands unless another is clearly better.
    pub fn infer(&self, present: &Guess) -> Guess {
        let mut singles = self.singles();
        let known = singles.iter().filter(|it| present.contains(&it.guess[0]));
        let kept = known.fold(Hypothesis::default(), |all, it| all.with(it));
        let mut best =
            (self.score(&kept)).map(|score| (score + COST_OF_A_SUSPECT / 2.0, kept.guess));
        let mut consider = |it: &Hypothesis| {
            if let Some(score) = self.score(it)
                && best.as_ref().is_none_or(|(best, _)| score > *best)
            {
                best = Some((score, it.guess.clone()));
            }
        };
        singles.iter().for_each(&mut consider);

        // The sort is stable, so of equals the deepest stays first.
        singles.sort_by(|a, b| self.fit(b).total_cmp(&self.fit(a)));
        for seed in singles.iter().take(SEEDS) {
            let mut grown = seed.clone();
            while grown.guess.len() < MOST_SUSPECTS {
                let wider = singles.iter().map(|it| grown.with(it));
                let wider = wider.filter(|it| it.lost.len() > grown.lost.len());
                let Some(next) = wider.min_by(|a, b| self.fit(b).total_cmp(&self.fit(a))) else {
                    break;
                };
                grown = next;
                consider(&grown);
            }
        }
        let mut guess = best.map(|(_, guess)| guess).unwrap_or_default();
        guess.sort_unstable();
        guess
    }

    /// The suspects that are worth a look and that no new path clears, the deepest first.
    fn singles(&self) -> Vec<Hypothesis> {
        let crossing = |index: &AHashMap<_, (Mask, _)>, suspect| {
            index.get(&suspect).map_or_else(Mask::default, |it| it.0)
        };
        let (alive, least) = (index(self.alive.0.iter()), self.lost.0.len() as f64 / 32.0);
        let mut all = Vec::from_iter(index(self.lost.0.iter()));
        // A router that explores its other paths announces a few that are dead.
        all.retain(|&(suspect, (lost, _))| {
            lost.len() >= least.max(4.0 * crossing(&alive, suspect).len())
        });
        all.sort_unstable_by_key(|&(suspect, (_, hops))| (Reverse(hops), suspect));
        let single = |(suspect, (lost, _))| Hypothesis {
            guess: Guess::from_slice(&[suspect]),
            lost,
            sampled: crossing(&self.sample.index, suspect),
        };
        all.into_iter().map(single).collect()
    }

    /// The parts of the lost paths, and of the table, that cross it. The second is never 0 or 1.
    fn shares(&self, it: &Hypothesis) -> (f64, f64) {
        (
            it.lost.len() / self.lost.0.len().max(1) as f64,
            (it.sampled.len() + 0.5) / (self.sample.len + 1) as f64,
        )
    }

    /// The logarithm of how much likelier it makes the lost paths than chance does.
    fn fit(&self, it: &Hypothesis) -> f64 {
        let (explained, width) = self.shares(it);
        let term = |seen: f64, expected: f64| {
            if seen > 0.0 {
                seen * (seen / expected).ln()
            } else {
                0.0
            }
        };
        let divergence = term(explained, width) + term(1.0 - explained, 1.0 - width);
        (self.lost.0.len() as f64 * divergence).copysign(explained - width)
    }

    /// `None` unless it is good enough to act on.
    fn score(&self, it: &Hypothesis) -> Option<f64> {
        let (explained, width) = self.shares(it);
        if 1.0 - explained > MOST_UNEXPLAINED {
            return None;
        }
        let score = self.fit(it) - COST_OF_A_SUSPECT * it.guess.len() as f64;
        let is_telling = self.lost.0.len() >= TELLING_PATHS
            && score > 0.0
            && width <= WIDEST_TELLING
            && 1.0 - explained <= MOST_UNEXPLAINED * (1.0 - width);
        let prefixes = width * self.sample.standing as f64 + self.sample.gone as f64;
        (is_telling || explained * self.withdrawals as f64 >= FAR_GONE * prefixes).then_some(score)
    }
}

//! What one neighbor has said since a withdrawal that may be the first of many.

use std::time::Instant;

use super::PredictionTuning;
use super::evidence::{Evidence, Guess, SAMPLED_PATHS, Sample, Trails};
use super::suspect::Trail;
use crate::rib::{AttributesId, Rib, SourceId, Word};

/// After each so many words, one fewer in a row is looked at, down to one in `SPARSEST`. A table that
/// goes at full speed must not wait for its paths to be read.
const WORDS_PER_STRIDE: usize = 512;
const SPARSEST: usize = 64;
/// The guess is made again after a quarter more withdrawals, or so many.
const MOST_BETWEEN_GUESSES: usize = 8192;

pub(super) struct Burst {
    pub began: Instant,
    pub withdrawals: usize,
    /// When it last showed that it goes on, and its withdrawals by then.
    last_sign: (Instant, usize),
    words: usize,
    next_look: usize,
    next_guess: usize,
    lost: Trails,
    alive: Trails,
    /// Once there have been enough withdrawals to guess from.
    sample: Option<Sample>,
}

impl Burst {
    pub fn new(now: Instant, tuning: &PredictionTuning) -> Self {
        Self {
            began: now,
            withdrawals: 0,
            last_sign: (now, 0),
            words: 0,
            next_look: 0,
            next_guess: tuning.withdrawals,
            lost: Trails::default(),
            alive: Trails::default(),
            sample: None,
        }
    }

    pub fn hear(&mut self, words: &[Word], now: Instant, rib: &Rib, tuning: &PredictionTuning) {
        let mut last = None;
        for word in words {
            self.withdrawals += usize::from(word.new.is_none());
            self.words += 1;
            if self.words >= self.next_look
                && last.replace((word.old, word.new)) != Some((word.old, word.new))
            {
                self.next_look = self.words + SPARSEST.min(1 + self.words / WORDS_PER_STRIDE);
                let [old, new] = [word.old, word.new].map(|set| Some(trail(set?, rib)));
                old.filter(|old| Some(old) != new.as_ref())
                    .into_iter()
                    .for_each(|it| self.lost.push(it));
                new.into_iter().for_each(|it| self.alive.push(it));
            }
        }
        if self.withdrawals >= self.last_sign.1 + tuning.withdrawals {
            self.last_sign = (now, self.withdrawals);
        }
    }

    /// When it is over, unless more comes.
    pub fn end(&self, tuning: &PredictionTuning) -> Instant {
        match self.withdrawals >= tuning.withdrawals {
            true => self.last_sign.0 + tuning.quiet,
            false => self.began + tuning.window,
        }
    }

    pub fn wants_guess(&self) -> bool {
        self.withdrawals >= self.next_guess
    }

    pub fn guess(&mut self, source: SourceId, present: &Guess, rib: &Rib) -> Guess {
        let withdrawals = self.withdrawals;
        self.next_guess = withdrawals + withdrawals.div_ceil(4).min(MOST_BETWEEN_GUESSES);
        let sample = self.sample.get_or_insert_with(|| {
            let sets = rib.sample_paths(source, SAMPLED_PATHS);
            Sample::new(
                &Vec::from_iter(sets.map(|set| trail(set, rib))),
                rib.sources()[source].paths,
                withdrawals,
            )
        });
        Evidence {
            lost: &self.lost,
            alive: &self.alive,
            sample,
            withdrawals,
        }
        .infer(present)
    }
}

fn trail(set: AttributesId, rib: &Rib) -> Trail {
    Trail::of(&rib.encoded(set).as_path())
}

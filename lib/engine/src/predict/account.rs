//! What is reported of a guess.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::Suspect;
use crate::rank::Portion;

/// One guess, and what came of it.
#[derive(Clone, Debug, PartialEq)]
pub struct Prediction {
    /// Whose burst it was.
    pub neighbor: IpAddr,
    /// The last guess.
    pub suspects: Vec<Suspect>,
    /// When the first withdrawal came.
    pub began: Instant,
    /// How long after that the first guess was made.
    pub guessed_after: Duration,
    /// How long after it the guess ended, if it has.
    pub ended_after: Option<Duration>,
    /// All of the burst's.
    pub withdrawals: usize,
    /// No route was changed.
    pub only_reported: bool,
    /// What was given a detour.
    pub moved: Portion,
    /// That of it which the neighbor then withdrew, or led around the suspects.
    pub confirmed: Portion,
    /// The sum over the confirmed prefixes of their share, times how much sooner they moved.
    pub(super) saved_by_share: Duration,
    /// The same without their shares.
    pub(super) saved_by_prefix: Duration,
}

impl Prediction {
    /// What was moved and not confirmed.
    pub fn needless(&self) -> Portion {
        let prefixes = self.moved.prefixes - self.confirmed.prefixes;
        let share = if prefixes == 0 {
            0.0
        } else {
            self.moved.share - self.confirmed.share
        };
        Portion {
            prefixes,
            share: share.max(0.0),
        }
    }

    /// How much sooner than BGP it moved what was confirmed: the mean by traffic, or with none, by prefix.
    pub fn saved(&self) -> Duration {
        match self.confirmed {
            Portion { share, .. } if share > 0.0 => self.saved_by_share.div_f64(share),
            Portion { prefixes, .. } => self.saved_by_prefix.div_f64(prefixes.max(1) as f64),
        }
    }
}

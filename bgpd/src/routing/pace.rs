//! How one round of the routing thread is shared among its stages.
//!
//! With a rank, input comes first, because a heavy prefix can go first only once its news is in.
//! Without one, output does: what came first goes first, and reading ahead only delays it.

use std::time::Duration;

use super::intake::Intake;

pub(super) const LONG_SLICE: Duration = Duration::from_micros(800);
pub(super) const SHORT_SLICE: Duration = Duration::from_micros(200);
/// In rounds; about a second.
const LONGEST_BURST: u32 = 1000;

/// What the input that is still waiting allows the decisions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pace {
    /// Nothing is gained by holding back.
    Full,
    /// Only light prefixes wait in the input, and they need their part of the round too.
    Shared,
    /// Input has kept coming for long. Decisions go at about the kernel's pace, so that the light
    /// prefixes are decided once for all the feeds that are loading, not once for each.
    Flood,
    /// Heavier prefixes may be in the input. Deciding only the very heaviest leaves both processors
    /// to getting it in, which halves the outage after a burst of withdrawals.
    Burst,
}

impl Pace {
    /// How many prefixes to decide.
    pub const fn decisions(self) -> usize {
        match self {
            Self::Full => 2048,
            Self::Shared => 512,
            Self::Flood => 256,
            Self::Burst => 64,
        }
    }
}

/// The most decisions for a round that follows so many busy ones. Most traffic is in the first few
/// prefixes, so after a rest they leave before the next two thousand are decided.
pub(super) fn run_up(busy_rounds: u32) -> usize {
    128usize.saturating_mul(2usize.saturating_pow(busy_rounds))
}

/// What the router is doing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Unranked,
    Ranked,
    /// With a rank, and prefixes whose session is lost. Their traffic cannot wait for a flood to end.
    FailingOver,
}

impl Mode {
    pub fn input_slice(self) -> Duration {
        match self {
            Self::Unranked => SHORT_SLICE,
            Self::Ranked | Self::FailingOver => LONG_SLICE,
        }
    }

    /// `is_only_output`: neither input nor the kernel waits, as after a fast reroute.
    pub fn output_slice(self, is_only_output: bool) -> Duration {
        if is_only_output || self == Self::Unranked {
            LONG_SLICE
        } else {
            SHORT_SLICE
        }
    }
}

/// For how many rounds in a row input has been left waiting.
#[derive(Default)]
pub(super) struct Lag(u32);

impl Lag {
    /// The pace of a round whose input ended with `intake`.
    pub fn pace(&mut self, mode: Mode, intake: Intake) -> Pace {
        self.0 = match intake {
            Intake::Behind => self.0.saturating_add(1),
            _ => 0,
        };
        match (mode, intake) {
            (Mode::Unranked, _) | (_, Intake::Nothing | Intake::All) => Pace::Full,
            (_, Intake::AllThatIsHeavy) => Pace::Shared,
            (_, Intake::Behind) if self.0 <= LONGEST_BURST => Pace::Burst,
            (Mode::Ranked, Intake::Behind) => Pace::Flood,
            (Mode::FailingOver, Intake::Behind) => Pace::Full,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_holds_decisions_back_unless_traffic_is_being_lost() {
        let mut lag = Lag::default();
        for _ in 0..LONGEST_BURST {
            assert_eq!(lag.pace(Mode::FailingOver, Intake::Behind), Pace::Burst);
        }
        assert_eq!(lag.pace(Mode::FailingOver, Intake::Behind), Pace::Full);
        assert_eq!(lag.pace(Mode::Ranked, Intake::Behind), Pace::Flood);
        assert_eq!(lag.pace(Mode::Unranked, Intake::Behind), Pace::Full);

        assert_eq!(lag.pace(Mode::Ranked, Intake::All), Pace::Full);
        assert_eq!(lag.pace(Mode::Ranked, Intake::Behind), Pace::Burst);
    }
}

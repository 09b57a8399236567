//! How one round is shared among the stages.
//!
//! With a rank, input comes first, because a heavy prefix can go first only once its news is in.
//! Without one, output does: what came first goes first, and reading ahead only delays it.

use std::time::Duration;

use super::Tuning;

/// How a slice of input ended.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Intake {
    #[default]
    Nothing,
    All,
    /// More is waiting, but only for light prefixes.
    AllThatIsHeavy,
    /// More is waiting.
    Behind,
}

/// What the router is doing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Unranked,
    Ranked,
    /// With a rank, and prefixes whose session is lost. Their news is in, and their traffic cannot wait
    /// for other input.
    FailingOver,
    /// The same, but they have no other path. Their traffic waits for a neighbor to answer our
    /// withdrawals with one, so input must not wait for the withdrawals of lighter prefixes.
    Stranded,
}

impl Mode {
    pub fn input_slice(self, tuning: &Tuning) -> Duration {
        match self {
            Self::Unranked | Self::FailingOver => tuning.short_slice,
            Self::Ranked | Self::Stranded => tuning.long_slice,
        }
    }

    /// `is_only_output`: neither input nor the kernel waits, as after a fast reroute.
    pub fn output_slice(self, is_only_output: bool, tuning: &Tuning) -> Duration {
        match is_only_output || matches!(self, Self::Unranked | Self::FailingOver) {
            true => tuning.long_slice,
            false => tuning.short_slice,
        }
    }
}

#[derive(Default)]
pub(super) struct Pace {
    /// For how many rounds in a row there has been work.
    pub busy_rounds: u32,
    /// How many of them have made decisions since a session was last lost.
    pub run_up: u32,
    /// For how many input has been left waiting.
    rounds_behind: u32,
}

impl Pace {
    /// How many prefixes to decide in a round whose input ended with `intake`.
    pub fn decisions(&mut self, mode: Mode, intake: Intake, tuning: &Tuning) -> usize {
        self.rounds_behind = match intake {
            Intake::Behind => self.rounds_behind.saturating_add(1),
            _ => 0,
        };
        let allowed = match (mode, intake) {
            (Mode::Unranked | Mode::FailingOver, _) | (_, Intake::Nothing | Intake::All) => {
                tuning.decisions
            }
            (_, Intake::AllThatIsHeavy) => tuning.decisions_beside_input,
            (Mode::Ranked, Intake::Behind) if self.rounds_behind <= tuning.longest_burst => {
                tuning.decisions_in_burst
            }
            (_, Intake::Behind) => tuning.decisions_in_flood,
        };
        let run_up = self.run_up.min(self.busy_rounds);
        self.run_up = run_up.saturating_add(1);
        allowed.min((tuning.first_decisions).saturating_mul(2usize.saturating_pow(run_up)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_holds_decisions_back_unless_traffic_is_being_lost() {
        let mut pace = Pace {
            busy_rounds: 10,
            run_up: 10,
            ..Pace::default()
        };
        let mut decisions = |mode, intake| pace.decisions(mode, intake, &Tuning::LIVE);
        for _ in 0..Tuning::LIVE.longest_burst {
            assert_eq!(decisions(Mode::Ranked, Intake::Behind), 64);
        }
        assert_eq!(decisions(Mode::FailingOver, Intake::Behind), 2048);
        assert_eq!(decisions(Mode::Ranked, Intake::Behind), 256);
        assert_eq!(decisions(Mode::Unranked, Intake::Behind), 2048);
        assert_eq!(decisions(Mode::Ranked, Intake::All), 2048);
        assert_eq!(decisions(Mode::Ranked, Intake::Behind), 64);
    }
}

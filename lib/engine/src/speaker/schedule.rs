//! The round: a slice of input, one of decisions, the kernel's writes, and a slice for the sockets.
//! Memory is freed when there is nothing else to do.
//!
//! A round is taken in steps, so that the caller can bring the time and new input between any two.

use std::time::Instant;

use super::pace::{Intake, Mode};
use super::restart::Turn;
use super::{Moves, NeighborId, Output, Report, Speaker};
use crate::fib::{Batch, Disowned};
use crate::rib::Watched;

/// What [`Speaker::work`] has left to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// The rest of a round.
    Working,
    /// Another round. This is the moment for anything else that the caller has to do.
    RoundOver,
    /// Nothing, until there is input or the [deadline](Speaker::deadline) has come.
    Idle,
}

#[derive(Clone, Copy, Default)]
enum Phase {
    #[default]
    Rest,
    Input {
        until: Instant,
    },
    Install {
        batches_left: usize,
    },
    Send {
        until: Instant,
    },
}

#[derive(Default)]
pub(super) struct Round {
    phase: Phase,
    began: Option<Instant>,
    intake: Intake,
    /// Whose input it took last.
    pub last_talker: Option<NeighborId>,
    /// It has found work.
    pub is_busy: bool,
    /// Input has come since it began, which its earlier phases have not seen.
    pub has_news: bool,
    has_sent: bool,
}

impl Speaker {
    /// Takes one step, of a millisecond at most. [`Self::poll`] should be drained after it.
    pub fn work(&mut self, now: Instant) -> Progress {
        // A guess that ends late in a round needs another, to end its detours.
        self.round.is_busy |= self.stages.predictor.run_timers(now, &self.stages.rib);
        match self.round.phase {
            Phase::Rest => {
                let until = now + self.mode().input_slice(&self.tuning);
                self.round = Round {
                    phase: Phase::Input { until },
                    began: Some(now),
                    ..Round::default()
                };
                self.step_input(now);
            }
            Phase::Input { until } if now < until => self.step_input(now),
            Phase::Input { .. } => {
                self.round.intake = self.interrupt_input();
                self.decide(now);
            }
            Phase::Install { batches_left } => self.step_install(batches_left, now),
            Phase::Send { until } => {
                if now >= until || !self.step_send(now) {
                    let is_sending = now >= until && self.round.has_sent;
                    // Upkeep that has waited for it needs another round.
                    self.round.is_busy |=
                        std::mem::replace(&mut self.stages.is_sending, is_sending);
                    return self.finish_round(now);
                }
            }
        }
        Progress::Working
    }

    /// When there will be work again without any input.
    pub fn deadline(&self) -> Option<Instant> {
        // Room comes as input, so a timer matters only where there is room.
        let with_room = self.neighbors.values().filter(|it| it.outlet.has_room());
        (with_room.filter_map(|it| self.stages.transmit_deadline(it.session)))
            .chain(
                self.stages
                    .install_deadline()
                    .filter(|_| self.kernel_has_room()),
            )
            .chain(self.restart.deadline())
            .chain(self.stages.predictor.deadline())
            .chain(
                (self.stages.forecaster.deadline(&self.stages.rib)).filter(|_| self.may_forecast()),
            )
            .min()
    }

    fn mode(&self) -> Mode {
        if !self.stages.has_rank() {
            Mode::Unranked
        } else if !self.stages.is_failing_over() {
            Mode::Ranked
        } else if self.stages.is_stranded() {
            Mode::Stranded
        } else {
            Mode::FailingOver
        }
    }

    /// A hand-over has neighbors waiting, and nothing to order. While a failover waits for the kernel, a
    /// forecast would take a processor from it, to describe a table that is still changing.
    fn may_forecast(&self) -> bool {
        self.hold == super::Hold::Nothing && !self.stages.fib.holds_up_traffic(&self.stages.rib)
    }

    fn kernel_has_room(&self) -> bool {
        self.batches_in_flight < self.tuning.kernel_batches_in_flight
            && self.hold == super::Hold::Nothing
    }

    fn step_input(&mut self, now: Instant) {
        if self.take_input() {
            (self.round.intake, self.round.is_busy) = (Intake::All, true);
        } else {
            self.decide(now);
        }
    }

    fn decide(&mut self, now: Instant) {
        match self.restart.poll(now) {
            Some(Turn::OnlyAbsentLeft) => self.stages.fib.disown(Disowned::Covered),
            Some(Turn::Over(late)) => {
                self.stages.drop_adopted();
                self.outputs.push_back(Output::RestartOver(late));
            }
            None => {}
        }
        self.stages.is_deferring = self.defers_decisions();

        let limit = self
            .pace
            .decisions(self.mode(), self.round.intake, &self.tuning);
        self.round.is_busy |= self.stages.predict(limit);
        if self.stages.can_decide() {
            self.round.is_busy = true;
            self.stages.decide(limit);
            // Some count what the policy accepts, which is known only now.
            self.enforce_limits();
            self.report_costs(now);
        }
        let decisions = std::mem::take(&mut self.stages.journal.decisions);
        self.report((!decisions.is_empty()).then_some(Report::Decisions(decisions)));
        // Bounded, because a sweep may find nothing to write for a long way.
        let batches_left = self.tuning.decisions.div_ceil(self.tuning.kernel_batch);
        self.round.phase = Phase::Install { batches_left };
    }

    fn step_install(&mut self, batches_left: usize, now: Instant) {
        let has_writes = self.stages.can_install(now);
        let can_write = has_writes && self.kernel_has_room();
        if can_write && batches_left > 0 {
            self.round.phase = Phase::Install {
                batches_left: batches_left - 1,
            };
            let batch = Batch {
                objects: self.stages.poll_objects(self.tuning.kernel_batch),
                routes: self.stages.poll_routes(now, self.tuning.kernel_batch),
                sources: self.stages.fib.sources(),
                probes: self.stages.poll_probes(now),
            };
            if batch.objects.len() + batch.routes.len() + batch.probes.len() > 0 {
                self.batches_in_flight += 1;
                self.outputs.push_back(Output::Write(batch));
            }
            return;
        }
        self.round.is_busy |= can_write || self.stages.can_decide();
        self.report_moves(now);
        let is_only_output = self.round.intake == Intake::Nothing && !has_writes;
        let until = now + self.mode().output_slice(is_only_output, &self.tuning);
        self.round.phase = Phase::Send { until };
        self.senders.begin_round();
        self.step_send(now);
    }

    /// Returns whether a neighbor had a turn.
    fn step_send(&mut self, now: Instant) -> bool {
        let turn =
            self.senders
                .serve_next(&mut self.neighbors, &mut self.stages, &self.tuning, now);
        let Some(turn) = turn else { return false };
        (self.round.is_busy, self.round.has_sent) = (true, true);
        if !matches!(&turn, Output::Send { bytes, .. } if bytes.is_empty()) {
            self.outputs.push_back(turn);
        }
        true
    }

    fn finish_round(&mut self, now: Instant) -> Progress {
        self.round.phase = Phase::Rest;
        self.round.is_busy |= self.stages.can_swap_rank();
        // A new rank can wait for the failover that the old one is ordering.
        if !matches!(self.mode(), Mode::FailingOver | Mode::Stranded) || !self.stages.can_decide() {
            self.stages.swap_rank(self.tuning.rank_slice);
        }
        // What was sent counts too.
        self.enforce_limits();
        self.report_routes();

        let Round {
            is_busy, has_news, ..
        } = self.round;
        let busy_rounds = &mut self.pace.busy_rounds;
        *busy_rounds = if is_busy {
            busy_rounds.wrapping_add(1)
        } else {
            0
        };
        let is_spare = busy_rounds.is_multiple_of(self.tuning.rounds_per_tidy);
        if is_spare && self.stages.can_tidy() {
            self.stages.tidy(self.tuning.tidy_slice);
        } else if is_spare
            && self.may_forecast()
            && self.stages.forecaster.has_work(now, &self.stages.rib)
        {
            self.stages
                .forecaster
                .work(self.tuning.tidy_slice, now, &mut self.stages.rib);
        } else if !is_busy && !has_news {
            return Progress::Idle;
        }
        Progress::RoundOver
    }

    fn report(&mut self, reports: impl IntoIterator<Item = Report>) {
        self.outputs.extend(reports.into_iter().map(Output::Report));
    }

    pub(super) fn report_costs(&mut self, now: Instant) {
        let costs = self.stages.poll_costs();
        self.report((!costs.is_empty()).then_some(Report::Costs(now, costs)));
    }

    fn report_moves(&mut self, now: Instant) {
        let (is_settled, history) = (self.stages.is_settled(), &mut self.stages.journal.history);
        let moves = history.is_kept.then(|| Moves {
            began: self.round.began.unwrap_or(now),
            causes: std::mem::take(&mut history.causes),
            moves: std::mem::take(&mut history.moves),
            is_settled,
        });
        self.report(moves.map(Report::Moves));
    }

    fn report_routes(&mut self) {
        let notices = self.stages.poll_notices().into_iter().map(Report::Notice);
        let best = self.stages.poll_best_changes();
        let warnings = std::mem::take(&mut self.stages.journal.warnings);
        let logged = self.stages.poll_logged().map(Report::Logged);
        self.report(notices.chain(logged).chain(warnings).chain(best));
        let predictions = std::mem::take(&mut self.stages.predictor.reports);
        self.report(predictions.into_iter().map(Report::Prediction));
        if self.stages.journal.watched == Watched::default() {
            return;
        }
        // A neighbor's changes must not overtake the marker of the UPDATEs that made them.
        for neighbor in self
            .neighbors
            .values()
            .filter(|it| it.backlog.is_between_batches())
        {
            self.outputs.extend(
                self.stages
                    .poll_changes(neighbor.session)
                    .map(Output::Report),
            );
        }
    }
}

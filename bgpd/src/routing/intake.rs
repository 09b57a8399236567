//! Taking in what the sessions have delivered, each in its turn.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::senders::shorten_turns;
use super::{Excess, Input, Routing, Session};

/// How a slice of input ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Intake {
    Nothing,
    All,
    /// More is waiting, but only for light prefixes.
    AllThatIsHeavy,
    /// More is waiting.
    Behind,
}

impl Routing {
    pub(super) fn take_input(&mut self, slice: Duration) -> Intake {
        // Or every round would look at every session.
        if !self.shared.take_note_of_input() {
            return Intake::Nothing;
        }
        let intake = self.read_sessions(slice);
        if matches!(intake, Intake::Behind | Intake::AllThatIsHeavy) {
            self.shared.note_input();
        }
        intake
    }

    fn read_sessions(&mut self, slice: Duration) -> Intake {
        let count = self.sessions.len();
        // What a closed session had yet to say no longer matters.
        for closed in self
            .sessions
            .extract_if(.., |session| session.backlog.is_closed())
        {
            self.router.handle_closed(closed.id);
        }
        if self.sessions.len() < count && self.router.is_failing_over() {
            shorten_turns(&mut self.sessions);
        }
        let (deadline, mut intake, mut idle_turns) = (Instant::now() + slice, Intake::Nothing, 0);
        while idle_turns < self.sessions.len() {
            self.input_turn = (self.input_turn + 1) % self.sessions.len();
            let session = &mut self.sessions[self.input_turn];
            idle_turns += 1;
            if !self.router.wants_input(session.id) {
                self.shared.note_input();
                continue;
            }
            while session.backlog.refill(&mut self.router, session.id) {
                if Instant::now() >= deadline {
                    return Intake::Behind;
                }
            }
            while let Some(input) = self.sessions[self.input_turn].backlog.pop() {
                (intake, idle_turns) = (Intake::All, 0);
                if self.apply(self.input_turn, &input).is_break() {
                    return Intake::Behind;
                }
                if Instant::now() >= deadline {
                    let is_light = |session: &Session| session.backlog.holds_nothing_heavy();
                    return if self.sessions.iter().all(is_light) {
                        Intake::AllThatIsHeavy
                    } else {
                        Intake::Behind
                    };
                }
            }
        }
        intake
    }

    /// Gives the router one input of the session at `index`. Breaks if the sessions may have changed.
    #[inline]
    fn apply(&mut self, index: usize, input: &Input) -> ControlFlow<()> {
        let session = &mut self.sessions[index];
        match input {
            Input::Update(update) => self.router.handle_update(session.id, update),
            Input::Echo(echo) => {
                echo.applied();
                if let Some(tap) = &self.change_tap {
                    tap.report_session(&mut self.router, session.id);
                }
            }
            Input::Refresh(family) => self.router.handle_refresh(session.id, *family),
            Input::Routing(routing) => self.router.set_routing(session.id, routing.clone()),
            Input::PrefixLimit(limit) => session.prefix_limit = *limit,
            Input::MarkStale(family) => self.router.mark_stale(session.id, *family),
            Input::DropStale(family) => self.router.drop_stale(session.id, *family),
            Input::Restarting(families) => self.router.handle_restarting(session.id, *families),
            Input::Resumed(peering, routing, outbox) => {
                session.outbox = Arc::clone(outbox);
                self.router
                    .handle_resumed(session.id, *peering, routing.clone());
            }
            &Input::RestartStep(step) => {
                let neighbor = session.neighbor.clone();
                self.advance_restart(&neighbor, step);
                return ControlFlow::Break(());
            }
        }
        self.enforce_limits(index)
    }

    /// To follow each input, so that the excess is neither installed nor passed on.
    #[inline]
    pub(super) fn enforce_limits(&mut self, index: usize) -> ControlFlow<()> {
        let session = &self.sessions[index];
        if self.router.received_paths(session.id) > session.prefix_limit as usize {
            self.throw_out(index, Excess::Prefixes);
        } else if !self.enforce_memory_limits() {
            return ControlFlow::Continue(());
        }
        ControlFlow::Break(())
    }

    /// Returns whether a session was thrown out.
    #[inline]
    pub(super) fn enforce_memory_limits(&mut self) -> bool {
        let count = self.sessions.len();
        while let Some(id) = self.router.poll_over_memory() {
            if let Some(index) = self.sessions.iter().position(|session| session.id == id) {
                self.throw_out(index, Excess::Memory);
            }
        }
        self.sessions.len() < count
    }

    #[cold]
    fn throw_out(&mut self, index: usize, excess: Excess) {
        let session = self.sessions.remove(index);
        session.over_limit.send_replace(Some(excess));
        self.router.handle_closed(session.id);
    }
}

//! Opening and closing sessions, and taking in what they have delivered, each in its turn.

use pbgp_wire::Families;

use super::backlog::Backlog;
use super::pace::Intake;
use super::senders::Outlet;
use super::{Established, NeighborId, News, Output, Report, SessionId, Speaker};
use crate::fib::Disowned;

/// A neighbor whose routes the RIB has.
pub(super) struct Neighbor {
    pub session: SessionId,
    pub backlog: Backlog,
    pub outlet: Outlet,
    /// The families whose End-of-RIB has yet to come.
    unfinished: Families,
}

impl Speaker {
    pub(super) fn establish(&mut self, id: NeighborId, up: &Established) {
        self.close(id);
        let neighbor = Neighbor {
            session: self.stages.handle_established(up.peering, self.routing(id)),
            backlog: Backlog::default(),
            outlet: Outlet::default(),
            unfinished: up.peering.families,
        };
        self.neighbors.insert(id, neighbor);
        self.restart.note_session(id, up.helps_restart);
    }

    pub(super) fn deliver(&mut self, id: NeighborId, batch: Vec<News>) {
        if let Some(neighbor) = self.neighbors.get_mut(&id) {
            if neighbor.backlog.is_empty() {
                self.talking.push_back(id);
            }
            let returns = batch.iter().filter(|news| matches!(news, News::Resumed(_)));
            returns.for_each(|_| neighbor.outlet.reconnect());
            neighbor.backlog.push(batch);
        }
    }

    pub(super) fn close(&mut self, id: NeighborId) {
        let Some(closed) = self.neighbors.remove(&id) else {
            return;
        };
        self.talking.retain(|&other| other != id);
        let (address, had_routes) = self.stages.sender(closed.session);
        if self.restart.note_closed(id, address, had_routes) {
            self.stages.fib.disown(Disowned::Gateway(address));
        }
        self.stages.handle_closed(closed.session);
        // Heavy prefixes are coming, which every neighbor should have before any has more.
        if self.stages.is_failing_over() {
            self.pace.run_up = 0;
            self.neighbors
                .values_mut()
                .for_each(|each| each.outlet.shorten_turn());
        }
    }

    /// Opens one batch or applies one UPDATE. Returns false if there is none to be taken now.
    pub(super) fn take_input(&mut self) -> bool {
        for _ in 0..self.talking.len() {
            let id = self.talking[0];
            let neighbor = self.neighbors.get_mut(&id);
            let Some(neighbor) = neighbor.filter(|it| self.stages.wants_input(it.session)) else {
                self.talking.rotate_left(1);
                continue;
            };
            self.round.last_talker = Some(id);
            let (backlog, has_rank) = (&mut neighbor.backlog, self.stages.has_rank());
            let preview = |update: &_| self.stages.preview_update(neighbor.session, update);
            let news = if backlog.open_batch(has_rank, &self.tuning, preview) {
                self.outputs.push_back(Output::Room(id));
                None
            } else {
                backlog.pop()
            };
            if backlog.is_empty() {
                self.talking.pop_front();
            } else if backlog.is_between_batches() {
                self.talking.rotate_left(1);
            }
            news.into_iter().for_each(|news| self.apply(id, news));
            return true;
        }
        false
    }

    /// Ends a slice of input whose time is up. The next begins with another neighbor.
    pub(super) fn interrupt_input(&mut self) -> Intake {
        let is_light = |id| self.neighbors[id].backlog.holds_nothing_heavy();
        if self.talking.is_empty() {
            return Intake::All;
        }
        if self.round.last_talker == Some(self.talking[0]) {
            self.talking.rotate_left(1);
        }
        match self.talking.iter().all(is_light) {
            true => Intake::AllThatIsHeavy,
            false => Intake::Behind,
        }
    }

    fn apply(&mut self, id: NeighborId, news: News) {
        let Some(neighbor) = self.neighbors.get_mut(&id) else {
            return;
        };
        let (stages, session) = (&mut self.stages, neighbor.session);
        match news {
            News::Update(update) if let Some(family) = update.end_of_rib => {
                neighbor.unfinished.remove(family);
                if neighbor.unfinished == Families::NONE {
                    self.restart.note_table(id);
                }
            }
            News::Update(update) => stages.handle_update(session, &update),
            News::Refresh(family) => stages.handle_refresh(session, family),
            News::MarkStale(family) => stages.mark_stale(session, family),
            News::DropStale(family) => stages.drop_stale(session, family),
            News::Age(family) => stages.age_stale(session, family),
            News::Restarting(families) => stages.handle_restarting(session, families),
            News::Readdressed(peering) => stages.handle_readdressed(session, *peering),
            News::Marker => {
                self.outputs.push_back(Output::Report(Report::Marker(id)));
                self.outputs
                    .extend(stages.poll_changes(session).map(Output::Report));
            }
            News::Resumed(up) => {
                neighbor.unfinished = up.peering.families;
                neighbor.outlet.resume();
                stages.handle_resumed(session, up.peering);
                self.restart.note_session(id, up.helps_restart);
            }
        }
        // After each UPDATE, so that the excess is neither installed nor passed on.
        self.enforce_limits();
    }

    pub(super) fn enforce_limits(&mut self) {
        while let Some((session, excess)) = self.stages.poll_excess() {
            if let Some((&id, _)) = self.neighbors.iter().find(|(_, it)| it.session == session) {
                self.close(id);
                self.round.is_busy = true;
                self.outputs.push_back(Output::OverLimit(id, excess));
            }
        }
    }
}

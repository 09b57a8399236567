//! Passing all routes to another speaker, which goes on with the same sessions.
//!
//! The giver takes no input and sends nothing while it lists its [runs](Speaker::bequeath). The heir
//! [holds](Hold) its decisions until it has them all, and its writes until the giver has stopped.

use std::time::Instant;

use super::{Established, NeighborId, Run, Speaker};
use crate::config::Peering;
use crate::export::Owed;

/// About so many routes make one page, which takes a few milliseconds.
const PAGE_ROUTES: usize = 1 << 15;

/// What a speaker may not do yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    /// It works as usual.
    Nothing,
    /// It decides, once it knows the kernel's links, but does not touch the kernel.
    Writes,
    /// It does neither.
    Decisions,
}

impl Speaker {
    /// Whether all input has had its effect on the kernel, or will once writes are no longer held.
    pub fn is_at_rest(&self, now: Instant) -> bool {
        let is_written = || self.stages.fib.is_idle() && !self.stages.can_install(now);
        self.talking.is_empty()
            && self.batches_in_flight == 0
            && !self.defers_decisions()
            && !self.is_restarting()
            && !self.stages.predictor.is_active()
            && self.stages.agenda.len() == 0
            && !self.stages.can_decide()
            && (self.hold == Hold::Writes || is_written())
    }

    /// Whether its decisions wait for RPKI data.
    pub fn awaits_rpki(&self) -> bool {
        self.awaits_rpki
    }

    pub(super) fn defers_decisions(&self) -> bool {
        let is_held = match self.hold {
            Hold::Nothing => false,
            Hold::Writes => self.stages.rib.next_hops().underlay().addresses().is_none(),
            Hold::Decisions => true,
        };
        is_held || self.awaits_rpki || !self.restart.deferred_for.is_empty()
    }

    /// The page of routes that begins at `start`, and where the next begins. The first begins at 0.
    pub fn bequeath(&self, start: usize) -> (Vec<Run>, Option<usize>) {
        let ids = self.stages.rib.table().ids();
        let end = ids.min(start + PAGE_ROUTES.div_ceil(self.neighbors.len().max(1)));
        let sessions = self.neighbors.iter().map(|(&id, it)| (it.session, id));
        (
            self.stages.runs(start..end, &sessions.collect()),
            (end < ids).then_some(end),
        )
    }

    /// What the heir must still send the neighbor.
    pub fn owed(&self, id: NeighborId) -> Owed {
        self.session(id)
            .map_or_else(Owed::default, |it| self.stages.export.owed(it.0))
    }

    /// Opens a session of the giver's. It is sent nothing until it is said to be [writable](super::Input::Writable).
    pub fn inherit_session(&mut self, id: NeighborId, peering: Peering) {
        self.establish(
            id,
            &Established {
                peering,
                helps_restart: false,
            },
        );
        self.neighbors
            .entry(id)
            .and_modify(|it| it.outlet.is_full = true);
    }

    /// Takes one of the giver's runs.
    pub fn inherit(&mut self, run: &Run) {
        self.round.has_news = true;
        if let Some(session) = self.session(run.neighbor) {
            self.stages.inherit(session, run);
        }
    }

    /// It comes after the last run.
    pub fn inherit_owed(&mut self, id: NeighborId, owed: Owed) {
        if let Some(session) = self.session(id) {
            self.stages
                .export
                .inherit_owed(session.0, owed, &self.stages.rib);
        }
    }
}

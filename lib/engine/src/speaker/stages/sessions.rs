//! Sessions coming, going, restarting and changing their settings.

use std::net::IpAddr;

use pbgp_wire::{Families, Family};

use super::{SessionId, Stages};
use crate::config::{LimitAction, Peering, RoutingConfig};
use crate::history::{Cause, Loss};
use crate::rib::SourceId;
use crate::speaker::{Excess, Report};

impl Stages {
    /// A session came up. The whole table is queued for it, the heaviest prefix first.
    pub fn handle_established(&mut self, peering: Peering, routing: RoutingConfig) -> SessionId {
        let id = self.rib.open_source(peering, routing);
        self.rib.journal(id).watch(self.journal.watched);
        self.export.groups_mut().long_copies.clear(id);
        self.warned.remove(id.index());
        self.note_cause(Cause::SessionUp, id);
        self.start_sending(id);
        SessionId(id)
    }

    /// A session ended, or will not come back from its restart. This takes the same few
    /// microseconds whatever the size of the table.
    pub fn handle_closed(&mut self, SessionId(id): SessionId) {
        self.stop_sending(id);
        if self.rib.close_source(id) {
            self.note_cause(
                |address| Cause::SessionDown(address, Loss::of_session(id.index())),
                id,
            );
            self.agenda.push_all_of(id, &mut self.rib);
            self.stranded = 0;
        }
        self.predictor.close(id, &self.rib);
        self.fib.review_exits(&self.rib);
    }

    /// The neighbor's address, and whether it has sent any route.
    pub(in crate::speaker) fn sender(&self, SessionId(id): SessionId) -> (IpAddr, bool) {
        let source = &self.rib.sources()[id];
        (source.peering.address, source.paths > 0)
    }

    /// A session ended, but the neighbor is expected back (RFC 4724). Its routes of `families`
    /// stay in use, marked stale. Those still stale from an earlier restart go, unless the session's timers bound them.
    pub fn handle_restarting(&mut self, session: SessionId, families: Families) {
        self.stop_sending(session.0);
        for family in Families::ALL.iter() {
            let source = &self.rib.sources()[session.0];
            if source.restarted.contains(family) && !source.peering.outlasts_restarts {
                self.drop_stale(session, family);
            }
            self.rib.mark_stale(session.0, family, true);
            if !families.contains(family) {
                self.drop_stale(session, family);
            }
        }
    }

    /// A restarting neighbor is back. Its routes are stale until it announces them again.
    pub fn handle_resumed(&mut self, session: SessionId, peering: Peering) {
        let source = &self.rib.sources()[session.0];
        if !source.is_alive() {
            return;
        }
        self.configure(session.0, peering, source.routing.clone());
        self.stop_sending(session.0);
        for family in Families::ALL
            .iter()
            .filter(|&family| !peering.families.contains(family))
        {
            self.drop_stale(session, family);
        }
        self.start_sending(session.0);
    }

    /// Our own addresses have changed under a session, which stays up.
    pub fn handle_readdressed(&mut self, SessionId(id): SessionId, peering: Peering) {
        let source = &self.rib.sources()[id];
        let old = source.peering;
        self.configure(id, peering, source.routing.clone());
        if old.shared_networks != peering.shared_networks && self.export.rib_out(id).is_some() {
            self.start_sending(id);
        }
        for family in peering
            .families
            .iter()
            .filter(|&it| old.own_next_hop(it) != peering.own_next_hop(it))
        {
            self.export.refresh(id, family, &self.rib);
        }
    }

    /// Marks the session's routes of `family` stale. Announcing one again takes the mark away.
    pub fn mark_stale(&mut self, SessionId(id): SessionId, family: Family) {
        self.rib.mark_stale(id, family, false);
    }

    /// Makes them the last resort, in rank order (RFC 9494).
    pub fn age_stale(&mut self, SessionId(id): SessionId, family: Family) {
        self.rib.age_stale(id, family);
        self.note_cause(Cause::StaleRoutes, id);
        self.agenda.rejudge_all(&mut self.rib);
    }

    /// Withdraws the session's stale routes of `family`, in rank order.
    pub fn drop_stale(&mut self, SessionId(id): SessionId, family: Family) {
        if self.rib.doom_stale(id, family) {
            self.note_cause(Cause::StaleRoutes, id);
            self.agenda.push_all_of(id, &mut self.rib);
        }
    }

    /// The neighbor asked for the routes of `family` again.
    pub fn handle_refresh(&mut self, SessionId(id): SessionId, family: Family) {
        self.export.refresh(id, family, &self.rib);
    }

    /// Changes how a session's routes are treated. Only what differs as a result is sent.
    pub fn set_routing(&mut self, SessionId(id): SessionId, routing: RoutingConfig) {
        let source = &self.rib.sources()[id];
        if source.routing != routing && source.is_alive() {
            self.configure(id, source.peering, routing);
            if self.export.rib_out(id).is_some() {
                self.start_sending(id);
            }
        }
    }

    fn configure(&mut self, id: SourceId, peering: Peering, routing: RoutingConfig) {
        let old = &self.rib.sources()[id].routing;
        // That also decides who else gets the session's routes.
        let changes_reflection = old.reflector_client != routing.reflector_client;
        let (was_avoided, is_avoided) = (old.is_avoided, routing.is_avoided);
        let cause = match (old.graceful_shutdown, routing.graceful_shutdown) {
            _ if is_avoided && !was_avoided => Cause::Avoided(peering.address),
            _ if was_avoided && !is_avoided => Cause::Unavoided(peering.address),
            (false, true) => Cause::Drained(peering.address),
            (true, false) => Cause::Undrained(peering.address),
            _ => Cause::Policy,
        };
        if old.default_originate && !routing.default_originate {
            self.reclaim_all();
        }
        if self.rib.configure_source(id, peering, routing) {
            self.journal.history.note_cause(cause);
            self.fib.forget_all();
            self.export.groups_mut().forget_all();
            self.agenda.rejudge_all(&mut self.rib);
        }
        if is_avoided && !was_avoided {
            self.fib.review_exits(&self.rib);
        }
        if changes_reflection {
            self.export.groups_mut().forget_all();
            self.export.push_all(&self.rib);
        }
    }

    /// A session that has passed a limit. The caller must close it.
    pub fn poll_excess(&mut self) -> Option<(SessionId, Excess)> {
        loop {
            let copied = || {
                self.export
                    .groups_mut()
                    .long_copies
                    .grown
                    .pop_first()
                    .map(SourceId::new)
            };
            let id = self.rib.poll_grown().or_else(copied)?;
            if let Some(excess) = self.rib.sources()[id]
                .is_alive()
                .then(|| self.excess(id))
                .flatten()
            {
                return Some((SessionId(id), excess));
            }
        }
    }

    fn excess(&mut self, id: SourceId) -> Option<Excess> {
        let (view, source) = (self.view(), &self.rib.sources()[id]);
        if source.count(None, |it| it.received) > source.routing.prefix_limit as usize {
            return Some(Excess::Prefixes);
        } else if source.is_over_memory || view.memory(id) > source.routing.memory_limit {
            return Some(Excess::Memory);
        }
        match view.passed_limit(id) {
            Some(limit) if limit.action == LimitAction::Close => return Some(Excess::Limit(limit)),
            // Each route that it blocks gives a notice.
            Some(limit) if limit.action == LimitAction::Block => _ = self.warned.remove(id.index()),
            Some(limit) if self.warned.insert(id.index()) => {
                (self.journal.warnings).push(Report::OverLimit(source.peering.address, limit))
            }
            Some(_) => {}
            None => _ = self.warned.remove(id.index()),
        }
        None
    }

    fn start_sending(&mut self, id: SourceId) {
        if self.rib.sources()[id].routing.default_originate {
            self.rib.add_default_entries();
        }
        self.export.configure(id, &self.rib);
    }

    fn stop_sending(&mut self, id: SourceId) {
        if self.export.close(id) {
            self.reclaim_all();
        }
    }
}

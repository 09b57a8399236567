//! Sessions coming, going, restarting and changing their settings.

use std::sync::Arc;

use pbgp_wire::{Families, Family};

use super::{Cause, DEFAULT_ROUTES, Router, SessionId};
use crate::export::Outbound;
use crate::rib::{SourceId, SourceKind};
use crate::{Peering, RoutingConfig};

impl Router {
    /// A session came up. The whole table is queued for it, the heaviest prefix first.
    pub fn handle_established(&mut self, peering: Peering, routing: RoutingConfig) -> SessionId {
        let kind = if peering.asn == self.config.asn {
            SourceKind::Internal
        } else {
            SourceKind::External
        };
        let id = self.rib.sources.insert(kind, peering, routing);
        self.rib.sources[id].journal.watch(self.watched);
        self.exports.long_copies.clear(id);
        self.note_cause(Cause::SessionUp(peering.address));
        self.open_outbound(id);
        SessionId(id)
    }

    /// A session ended, or will not come back from its restart. This takes the same few
    /// microseconds whatever the size of the table.
    pub fn handle_closed(&mut self, SessionId(id): SessionId) {
        self.close_outbound(id);
        if self.rib.sources.kill(id) {
            let has_paths = self.rib.sources[id].paths > 0;
            self.rib
                .next_hops
                .fail_exits(|exit| exit.session == Some(id));
            if has_paths {
                self.note_cause(Cause::SessionDown(self.rib.sources[id].peering.address));
                self.decide_all();
            }
            self.rib.sources.free_if_unused(id);
        }
    }

    /// A session ended, but the neighbor is expected back (RFC 4724). Its routes of `families`
    /// stay in use, marked stale. Those still stale from an earlier restart go.
    #[cold]
    pub fn handle_restarting(&mut self, session: SessionId, families: Families) {
        self.close_outbound(session.0);
        for family in Families::ALL.iter() {
            if self.rib.sources[session.0].restarted.contains(family) {
                self.drop_stale(session, family);
            }
            self.mark_stale(session, family);
            self.rib.sources[session.0].restarted.insert(family);
            if !families.contains(family) {
                self.drop_stale(session, family);
            }
        }
    }

    /// A restarting neighbor is back. Its routes are stale until it announces them again.
    #[cold]
    pub fn handle_resumed(&mut self, session: SessionId, peering: Peering, routing: RoutingConfig) {
        let source = &mut self.rib.sources[session.0];
        if !source.is_alive() {
            return;
        }
        let old = std::mem::replace(&mut source.peering, peering);
        self.close_outbound(session.0);
        self.set_routing(session, routing);
        let importing =
            |peering: Peering| (peering.local_role, peering.is_one_hop, peering.interface);
        if importing(old) != importing(peering) {
            self.rescreen();
        }
        for family in Families::ALL
            .iter()
            .filter(|&family| !peering.families.contains(family))
        {
            self.drop_stale(session, family);
        }
        self.open_outbound(session.0);
    }

    /// Marks the session's routes of `family` stale. Announcing one again takes the mark away.
    #[cold]
    pub fn mark_stale(&mut self, SessionId(id): SessionId, family: Family) {
        self.rib.sources[id].mark_stale(family, self.rib.table.ids());
    }

    /// Withdraws the session's stale routes of `family`, in rank order.
    #[cold]
    pub fn drop_stale(&mut self, SessionId(id): SessionId, family: Family) {
        if self.rib.sources[id].doom_stale(family) {
            self.note_cause(Cause::StaleRoutes(self.rib.sources[id].peering.address));
            self.decide_all();
        }
    }

    /// The neighbor asked for the routes of `family` again.
    #[cold]
    pub fn handle_refresh(&mut self, SessionId(id): SessionId, family: Family) {
        let (ids, defaults) = (self.rib.table.ids(), self.urgent_defaults());
        if let Some(Some(outbound)) = self.outbounds.get_mut(id.index()) {
            outbound.repeat(family, ids, self.rib.sources[id].peering.enhanced_refresh);
            outbound.push_all(ids, &defaults);
        }
    }

    /// Changes how a session's routes are treated. Only what differs as a result is sent.
    #[cold]
    pub fn set_routing(&mut self, SessionId(id): SessionId, routing: RoutingConfig) {
        let source = &mut self.rib.sources[id];
        let old = std::mem::replace(&mut source.routing, routing.clone());
        if old == routing || !source.is_alive() {
            return;
        }
        self.rib.sources.grown.insert(id.index());
        let importing = |r: &RoutingConfig| {
            (
                Arc::clone(&r.import),
                r.allow,
                r.local_pref,
                r.enforce_first_as,
                r.graceful_shutdown,
            )
        };
        if importing(&old) != importing(&routing) {
            self.note_cause(Cause::Policy);
            self.rib.forget_screenings();
            self.import_all();
        }
        if old.reflector_client != routing.reflector_client {
            // That also decides who else gets the session's routes.
            self.exports.forget_all();
            self.send_all();
        }
        if let Some(outbound) = self.outbounds.get_mut(id.index()).and_then(Option::take) {
            self.start_sending(outbound);
        }
    }

    fn open_outbound(&mut self, id: SourceId) {
        let outbound = Outbound::new(id, &self.rib.sources[id], &self.order, &mut self.exports);
        self.start_sending(outbound);
    }

    /// Brings `outbound` in line with its settings, and queues the table for it.
    fn start_sending(&mut self, mut outbound: Outbound) {
        let id = outbound.source;
        if self.rib.sources[id].routing.default_originate {
            DEFAULT_ROUTES
                .into_iter()
                .for_each(|prefix| _ = self.rib.table.find_or_insert(prefix));
        } else if outbound.originates_default() {
            self.reclaim_all();
        }
        outbound.configure(
            &self.rib.sources[id],
            &self.rib.sources[self.local],
            &self.config,
            &mut self.exports,
        );
        outbound.set_offer(&self.rib.sources[id], &self.order, &self.traffic);
        outbound.push_all(self.rib.table.ids(), &self.urgent_defaults());
        if self.outbounds.len() <= id.index() {
            self.outbounds.resize_with(id.index() + 1, || None);
        }
        self.outbounds[id.index()] = Some(outbound);
        self.review_offers();
    }

    fn close_outbound(&mut self, id: SourceId) {
        if let Some(outbound) = self.outbounds.get_mut(id.index()).and_then(Option::take) {
            self.retired.push(outbound.close(&mut self.exports));
            self.review_offers();
            self.reclaim_all();
        }
    }
}

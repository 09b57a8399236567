//! Our own restart: forwarding goes on by the routes that the last run left in the kernel, until
//! the neighbors have sent theirs again.
//!
//! With graceful restart (RFC 4724 section 4.1) decisions wait too, so that neither the kernel nor
//! a neighbor sees the choices made from half a table. A start that finds no routes waits for nothing.

use std::collections::HashSet;
use std::sync::atomic::Ordering;

use pbgp_engine::{InterfaceIndex, RestartMode};

use super::{Routing, RoutingHandle};
use crate::config::{Config, NeighborKey};
use crate::kernel::Leftovers;

/// How a neighbor brings the restart nearer its end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RestartStep {
    /// Decisions must not wait for it: it keeps no routes of ours, or is waiting for us.
    Excused,
    /// It has sent End-of-RIB for all its families.
    Complete,
}

pub(super) struct Restart {
    /// The adopted routes stay for these neighbors.
    awaited: HashSet<NeighborKey>,
    /// Decisions wait for these.
    deferred_for: HashSet<NeighborKey>,
    /// Those that the adopted routes use.
    links: HashSet<InterfaceIndex>,
}

impl RoutingHandle {
    /// Takes over `leftovers`. It comes before any neighbor starts, and before the kernel's first event.
    pub async fn adopt(&self, leftovers: Leftovers, config: &Config) {
        let routes = &leftovers.routes;
        if routes.is_empty() {
            self.call(|routing| routing.router.adopt_objects(leftovers.objects))
                .await;
            return;
        }
        tracing::warn!(
            routes = routes.len(),
            "adopted the routes that an earlier pbgpd left in the kernel"
        );
        let neighbors = || config.neighbors.iter();
        let graceful = neighbors()
            .filter(|neighbor| neighbor.session.extensions.graceful_restart == RestartMode::Full);
        let gateways = routes.iter().flat_map(|route| &route.gateways);
        let restart = Restart {
            awaited: neighbors().map(|neighbor| neighbor.key.clone()).collect(),
            deferred_for: graceful.map(|neighbor| neighbor.key.clone()).collect(),
            links: gateways.map(|gateway| gateway.interface).collect(),
        };
        self.call(move |routing| routing.begin_restart(leftovers, restart))
            .await;

        let (handle, time) = (self.clone(), config.adopt_time);
        tokio::spawn(async move {
            tokio::time::sleep(time).await;
            handle.call(Routing::end_restart).await
        });
    }

    /// Whether adopted routes are still in use.
    pub fn is_restarting(&self) -> bool {
        self.is_restarting.load(Ordering::Relaxed)
    }
}

impl Routing {
    fn begin_restart(&mut self, leftovers: Leftovers, restart: Restart) {
        for route in leftovers.routes {
            self.router
                .adopt_route(route.prefix, &route.gateways, route.group);
        }
        self.router.adopt_objects(leftovers.objects);
        self.is_restarting.store(true, Ordering::Relaxed);
        self.restart = Some(restart);
        self.review_restart();
    }

    #[cold]
    pub(super) fn advance_restart(&mut self, neighbor: &NeighborKey, step: RestartStep) {
        if let Some(restart) = &mut self.restart {
            restart.deferred_for.remove(neighbor);
            if step == RestartStep::Complete {
                restart.awaited.remove(neighbor);
            }
            self.review_restart();
        }
    }

    /// Once adopted routes lose traffic, half a table is better than none.
    pub(super) fn hurry_restart(&mut self, dead_link: InterfaceIndex) {
        if let Some(restart) = &mut self.restart
            && restart.links.contains(&dead_link)
        {
            restart.deferred_for.clear();
            self.review_restart();
        }
    }

    /// Holds all decisions, or lets them go.
    pub fn await_rpki(&mut self, is_awaited: bool) {
        self.awaits_rpki = is_awaited;
        self.review_deferral();
    }

    fn review_deferral(&mut self) {
        let awaits_neighbors =
            (self.restart.as_ref()).is_some_and(|restart| !restart.deferred_for.is_empty());
        self.router
            .defer_decisions(awaits_neighbors || self.awaits_rpki);
    }

    fn review_restart(&mut self) {
        match &self.restart {
            Some(restart) if restart.awaited.is_empty() => self.end_restart(),
            _ => self.review_deferral(),
        }
    }

    fn end_restart(&mut self) {
        let Some(Restart { awaited, .. }) = self.restart.take() else {
            return;
        };
        self.is_restarting.store(false, Ordering::Relaxed);
        self.review_deferral();
        self.router.drop_adopted();
        match awaited.iter().map(ToString::to_string).min() {
            Some(neighbor) => {
                tracing::warn!(%neighbor, neighbors = awaited.len(), "restart over: no End-of-RIB within adopt-time")
            }
            None => tracing::info!("restart over: every neighbor has sent its routes"),
        }
    }
}

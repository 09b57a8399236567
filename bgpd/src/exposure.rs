//! Whom the traffic depends on, and what a reload would do to it.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use pbgp_control::{Exposure, Impact, NeighborExposure, NextHopExposure, Portion};
use pbgp_engine::{Dependence, SessionId, Settings};

use crate::config::NeighborConfig;
use crate::routing::{Routing, RoutingHandle};

/// Ranked prefixes read between two slices of route work.
const PAGE_LEN: usize = 4096;
/// Well within what a client waits for.
const LONGEST_REHEARSAL: Duration = Duration::from_secs(20);

#[derive(Default)]
struct Survey {
    totals: Exposure,
    neighbors: HashMap<SessionId, NeighborExposure>,
    next_hops: HashMap<IpAddr, NextHopExposure>,
    next: usize,
    is_done: bool,
}

impl Survey {
    fn advance(mut self, routing: &Routing) -> Self {
        let (router, events) = (routing.view(), &routing.recorder.events);
        let positions = self.next..self.next + PAGE_LEN;
        for (position, dependence) in positions.clone().zip(router.dependences(positions)) {
            let share = events.traffic.curve.share_at(position);
            match dependence {
                Dependence::Unrouted => self.totals.unrouted_share += share,
                Dependence::Local => self.totals.local_share += share,
                Dependence::Neighbor {
                    session,
                    next_hop,
                    has_backup,
                } => {
                    let peering = router.peering(session);
                    let neighbor = self.neighbors.entry(session).or_insert(NeighborExposure {
                        address: peering.address,
                        asn: peering.asn.0,
                        prefixes: 0,
                        share: 0.0,
                        prefixes_without_backup: 0,
                        share_without_backup: 0.0,
                    });
                    let (address, [all, without_backup]) =
                        (next_hop.unwrap_or(peering.address), Default::default());
                    let next_hop = self.next_hops.entry(address).or_insert(NextHopExposure {
                        address,
                        all,
                        without_backup,
                    });
                    neighbor.prefixes += 1;
                    neighbor.share += share;
                    next_hop.all.add(share);
                    if !has_backup {
                        neighbor.prefixes_without_backup += 1;
                        neighbor.share_without_backup += share;
                        next_hop.without_backup.add(share);
                    }
                }
            }
        }
        self.next += PAGE_LEN;
        self.is_done = self.next >= events.traffic.curve.positions();
        self.totals.assumed = events.traffic.is_assumed;
        self
    }
}

/// `None` if the routing thread has stopped.
pub async fn survey(routing: &RoutingHandle) -> Option<Exposure> {
    let mut survey = Survey::default();
    while !survey.is_done {
        survey = routing
            .read_page(|routing| survey.advance(routing))
            .await?
            .0;
    }
    let mut neighbors: Vec<_> = survey.neighbors.into_values().collect();
    neighbors.sort_by(|a, b| b.share.total_cmp(&a.share).then(a.address.cmp(&b.address)));
    let mut next_hops: Vec<_> = survey.next_hops.into_values().collect();
    next_hops.sort_by(|a, b| {
        b.all
            .share
            .total_cmp(&a.all.share)
            .then(a.address.cmp(&b.address))
    });
    Some(Exposure {
        neighbors,
        next_hops,
        ..survey.totals
    })
}

/// `None` likewise.
pub async fn rehearse(
    routing: &RoutingHandle,
    settings: Settings,
    neighbors: Vec<NeighborConfig>,
) -> Option<Impact> {
    let begin = |routing: &Routing| {
        (
            routing.begin_rehearsal(settings, neighbors),
            routing.view().status().ranked > 0,
        )
    };
    let ((mut rehearsal, has_rank), began) = (routing.read_page(begin).await?.0, Instant::now());
    while !rehearsal.is_over() && began.elapsed() < LONGEST_REHEARSAL {
        let page = move |routing: &Routing| {
            routing.view().rehearse(&mut rehearsal);
            rehearsal
        };
        rehearsal = routing.read_page(page).await?.0;
    }
    let (impact, portion) = (
        rehearsal.impact,
        |pbgp_engine::Portion { prefixes, share }| Portion { prefixes, share },
    );
    Some(Impact {
        has_rank,
        complete: rehearsal.is_over(),
        examined: portion(impact.examined),
        changed: portion(impact.changed),
        rerouted: portion(impact.rerouted),
        unrouted: portion(impact.unrouted),
        readvertised: portion(impact.readvertised),
    })
}

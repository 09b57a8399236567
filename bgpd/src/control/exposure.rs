//! Whom the traffic depends on.

use std::collections::HashMap;

use pbgp_control::{Exposure, NeighborExposure};
use pbgp_engine::{Dependence, SessionId};

use crate::routing::{Routing, RoutingHandle};

/// Ranked prefixes read between two slices of route work.
const PAGE_LEN: usize = 4096;

#[derive(Default)]
struct Survey {
    totals: Exposure,
    neighbors: HashMap<SessionId, NeighborExposure>,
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
                    neighbor.prefixes += 1;
                    neighbor.share += share;
                    if !has_backup {
                        neighbor.prefixes_without_backup += 1;
                        neighbor.share_without_backup += share;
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
        survey = routing.call(|routing| survey.advance(routing)).await?;
    }
    let mut neighbors: Vec<_> = survey.neighbors.into_values().collect();
    neighbors.sort_by(|a, b| b.share.total_cmp(&a.share).then(a.address.cmp(&b.address)));
    Some(Exposure {
        neighbors,
        ..survey.totals
    })
}

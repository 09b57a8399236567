//! Avoiding neighbors: telling the probes what to send, and acting on what they and the operator say.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::time::SystemTime;

use pbgp_engine::probe::{Lane, Verdict};
use pbgp_engine::{Gateway, OwnAddress, PreferredSources};

use super::Daemon;
use crate::config::{NeighborKey, ProbeConfig};
use crate::probe::{Assignment, Assignments, Probes, Statuses};
use crate::record::Ending;
use crate::routing::Routing;

/// The other gateways that each target is tried through.
const MOST_WITNESSES: usize = 2;

#[derive(Default)]
pub struct Avoidance {
    pub probes: Probes,
    assigned: Assignments,
    /// As they were last acted on.
    known: Statuses,
}

/// For each target, the gateway of the neighbor and those of its witnesses.
fn lanes(key: &NeighborKey, probe: &ProbeConfig, routing: &Routing) -> Vec<Lane> {
    let (view, mut lanes) = (routing.view(), Vec::new());
    let Some(session) = routing.session_id(key) else {
        return lanes;
    };
    let link = view.peering(session).interface;
    let itself = link.map(|interface| Gateway {
        address: key.address,
        interface,
        is_onlink: false,
    });
    for &target in &probe.targets {
        let ways = view.ways_to(target);
        let own = ways
            .iter()
            .find(|(other, _)| *other == session)
            .map(|&(_, gateway)| gateway);
        let is_usable = |gateway: &Gateway| gateway.address.is_ipv4() == target.is_ipv4();
        let Some(own) = own.into_iter().chain(itself).find(is_usable) else {
            continue;
        };
        let mut gateways = vec![own];
        for (_, gateway) in ways {
            let is_new = gateways
                .iter()
                .all(|it| (it.address, it.interface) != (gateway.address, gateway.interface));
            gateways.extend((is_new && is_usable(&gateway)).then_some(gateway));
        }
        let lane = |gateway| Lane {
            target,
            gateway,
            is_witness: gateway != own,
        };
        lanes.extend(gateways.into_iter().take(1 + MOST_WITNESSES).map(lane));
    }
    lanes
}

/// An address of the link is from the provider's space, so the reply comes back the same way.
fn source(gateway: Gateway, own: &[OwnAddress], preferred: PreferredSources) -> Option<IpAddr> {
    let is_usable = |it: &&OwnAddress| match it.address {
        IpAddr::V4(address) => {
            gateway.address.is_ipv4() && !address.is_link_local() && !address.is_loopback()
        }
        IpAddr::V6(address) => {
            gateway.address.is_ipv6() && !address.is_unicast_link_local() && !address.is_loopback()
        }
    };
    let merit = |it: &&OwnAddress| {
        let (is_private, is_preferred) = match it.address {
            IpAddr::V4(address) => (address.is_private(), preferred.ipv4 == Some(address)),
            IpAddr::V6(address) => (address.is_unique_local(), preferred.ipv6 == Some(address)),
        };
        let is_on_link = it.interface == gateway.interface;
        (
            is_on_link && !is_private,
            is_preferred,
            is_on_link,
            it.connected.contains(&gateway.address),
            !is_private,
        )
    };
    Some(own.iter().filter(is_usable).max_by_key(merit)?.address)
}

impl Daemon {
    /// Has the probes follow the configuration and the routes to their targets, and ends each `avoid`
    /// whose time is up.
    pub(super) async fn review_avoidance(&mut self) {
        let (now, before) = (
            SystemTime::now(),
            self.marks.avoided.len() + self.marks.failed.len(),
        );
        for over in self.marks.avoided.extract_if(.., |it| it.until <= now) {
            tracing::info!(neighbor = %over.neighbor, "the time to avoid it is over");
        }
        let probed = self.neighbors.iter().map(|it| &it.config);
        let probed = Vec::from_iter(
            probed.filter_map(|it| Some((it.lasting_key(), it.key.clone(), it.probe.clone()?))),
        );
        (self.marks.failed).retain(|failed| probed.iter().any(|(key, ..)| key == failed));
        self.assign_probes(probed).await;
        if self.marks.avoided.len() + self.marks.failed.len() < before {
            self.apply_marks().await;
        }
    }

    async fn assign_probes(&mut self, probed: Vec<(NeighborKey, NeighborKey, ProbeConfig)>) {
        if probed.is_empty() && self.avoidance.assigned.is_empty() {
            return;
        }
        let find = |routing: &mut Routing| {
            Vec::from_iter(probed.into_iter().map(|(lasting, key, probe)| {
                (
                    lasting,
                    routing.session_id(&key).is_some(),
                    lanes(&key, &probe, routing),
                    probe,
                )
            }))
        };
        let found = self.routing.call(find).await.unwrap_or_default();
        let (own, mut assignments) = (self.links.borrow().addresses.clone(), BTreeMap::new());
        for (key, is_up, lanes, probe) in found {
            let with_source = |lane: Lane| {
                Some((
                    lane,
                    source(lane.gateway, &own, self.config.install.sources)?,
                ))
            };
            let lanes = Vec::from_iter(lanes.into_iter().filter_map(with_source));
            let lacks_lane = |&&target: &&IpAddr| {
                is_up
                    && !lanes
                        .iter()
                        .any(|(it, _)| it.target == target && !it.is_witness)
            };
            let problem = (probe.targets.iter().find(lacks_lane)).map(|target| {
                format!("for {target}, it has no gateway or we have no address of that family")
            });
            let has_failed = self.marks.failed.contains(&key);
            assignments.insert(
                key,
                Assignment {
                    timers: probe.timers,
                    lanes,
                    problem,
                    has_failed,
                },
            );
        }
        if assignments != self.avoidance.assigned {
            match self.avoidance.probes.assign(assignments.clone()) {
                Ok(()) => self.avoidance.assigned = assignments,
                Err(error) => tracing::error!("cannot start the probes: {error}"),
            }
        }
    }

    /// Acts on what has changed in the probes' verdicts.
    pub(super) async fn follow_probes(&mut self) {
        let statuses = self.avoidance.probes.statuses();
        let known = std::mem::replace(&mut self.avoidance.known, statuses.clone());
        let (mut silences, mut has_news) = (HashMap::new(), false);
        for config in self.neighbors.iter().map(|it| &it.config) {
            let (neighbor, key) = (&config.key, config.lasting_key());
            let Some(status) = statuses.get(&key) else {
                continue;
            };
            let old = known.get(&key);
            if let Some(problem) = (status.problem.as_ref())
                .filter(|_| old.is_none_or(|it| it.problem != status.problem))
            {
                tracing::warn!(%neighbor, "probe: {problem}");
            }
            match status.verdict {
                Verdict::Failed(since) if self.marks.failed.insert(key.clone()) => {
                    tracing::warn!(%neighbor, "probe: its targets answer only through other neighbors; its routes are the last resort");
                    silences.insert(neighbor.address, Ending::Silent(since));
                    has_news = true;
                }
                Verdict::Answering if self.marks.failed.remove(&key) => {
                    tracing::info!(%neighbor, "probe: it forwards again");
                    has_news = true;
                }
                Verdict::Unproven if old.is_none_or(|it| it.verdict != Verdict::Unproven) => {
                    tracing::warn!(%neighbor, "probe: its targets answer through no neighbor; nothing moves");
                }
                _ => {}
            }
        }
        if has_news {
            self.routing
                .call(|routing| routing.recorder.events.note_silences(silences))
                .await;
            self.apply_marks().await;
        }
    }

    async fn apply_marks(&mut self) {
        self.update_neighbors().await;
        self.marks
            .save()
            .await
            .inspect(|warning| tracing::warn!("{warning}"));
    }
}

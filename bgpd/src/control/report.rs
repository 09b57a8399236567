//! The daemon's state in the control protocol's terms.

use std::time::{Instant, SystemTime};

use pbgp_control::{
    BestPath, Bfd, BfdState, Neighbor, NeighborState, Path, Probe, ProbeState, Rank, RankedPrefix,
    Route, RouteList, Status,
};
use pbgp_engine::probe::Verdict;
use pbgp_engine::{
    Advertisement, Agreement, Excess, ExtendedNextHop, PathView, RouteView, SentRoute,
    SessionCounts, State, TrafficCurve,
};
use pbgp_wire::{AsnWidth, Families, NextHop, PathAttributes, bfd};

use super::Snapshot;
use crate::bfd::BfdStatus;
use crate::config::{NeighborConfig, NeighborKey};
use crate::neighbor::{Halt, NeighborStatus};
use crate::rank_file::RankStatus;
use crate::routing::Waits;

fn texts(items: impl IntoIterator<Item: ToString>) -> Vec<String> {
    items.into_iter().map(|item| item.to_string()).collect()
}

pub fn status(snapshot: &Snapshot, status: &pbgp_engine::Status, waits: Waits) -> Status {
    Status {
        awaited: waits.awaited,
        deferred_for: waits.deferred_for,
        version: env!("CARGO_PKG_VERSION").into(),
        asn: snapshot.router.asn.0,
        router_id: snapshot.router.router_id,
        uptime_seconds: snapshot.started.elapsed().as_secs(),
        prefixes: status.prefixes,
        installed: status.installed,
        to_decide: status.to_decide,
        to_install: status.to_install,
        install_failures: status.install_failures,
        nexthop_groups: status.groups,
        prefixes_without_group: status.without_group,
    }
}

fn probe(snapshot: &Snapshot, config: &NeighborConfig) -> Option<Probe> {
    let (probe, status) = (
        config.probe.as_ref()?,
        snapshot.probes.get(&config.lasting_key())?,
    );
    let (state, held_until) = match status.verdict {
        Verdict::Unknown => (ProbeState::Unknown, None),
        Verdict::Answering => (ProbeState::Answering, None),
        Verdict::Unproven => (ProbeState::SilentEverywhere, None),
        Verdict::Failed(_) => (ProbeState::Failed, None),
        Verdict::HeldDown(until) => (ProbeState::HeldDown, Some(until)),
    };
    Some(Probe {
        state,
        hold_down_seconds: held_until
            .map(|until| until.saturating_duration_since(Instant::now()).as_secs()),
        interval_ms: status.interval.as_millis() as u64,
        targets: probe.targets.clone(),
        witnesses: status.witnesses.clone(),
        sent: status.sent,
        answered: status.answered,
        failures: status.failures,
        problem: status.problem.clone(),
    })
}

pub fn neighbor(
    snapshot: &Snapshot,
    config: &NeighborConfig,
    status: &NeighborStatus,
    counts: SessionCounts,
) -> Neighbor {
    let (agreement, now) = (status.agreement.as_ref(), SystemTime::now());
    let avoided_until = snapshot.avoided_until.get(&config.lasting_key());
    Neighbor {
        address: config.key.address,
        interface: config.key.interface.clone(),
        asn: status.asn(config).0,
        group: config.groups.first().cloned(),
        admitted_by: config.admission.map(|_| config.name()),
        drained: config.routing.graceful_shutdown,
        passed_limit: counts.passed_limit.map(|limit| limit.to_string()),
        description: config.description.clone(),
        state: match status.state {
            State::Idle => NeighborState::Idle,
            State::Connect => NeighborState::Connect,
            State::Active => NeighborState::Active,
            State::OpenSent => NeighborState::OpenSent,
            State::OpenConfirm => NeighborState::OpenConfirm,
            State::Established => NeighborState::Established,
        },
        since_seconds: status.since.elapsed().as_secs(),
        times_established: status.times_established,
        router_id: agreement.map(|it| it.router_id),
        hold_time_seconds: agreement.map(|it| it.hold_time.as_secs()),
        families: texts(agreement.iter().flat_map(|it| it.families.iter())),
        end_of_rib: texts(status.end_of_rib.iter()),
        received: counts.received,
        advertised: counts.advertised,
        received_paths: counts.received_paths,
        advertised_paths: counts.advertised_paths,
        queued: counts.queued,
        accepted: counts.accepted,
        last_error: status.last_error.clone(),
        last_shutdown_message: status.last_shutdown_message.clone(),
        halted: status.halt.map(|halt| match halt {
            Halt::Disabled => "disabled".into(),
            Halt::OverLimit { excess, .. } => match excess {
                Excess::Prefixes | Excess::Limit(_) => "max-prefixes".into(),
                Excess::Memory => "max-memory".into(),
            },
            Halt::AfterError => "error".into(),
            Halt::BfdDown { .. } => "bfd".into(),
        }),
        restarting: texts(status.restarting.iter()),
        local_address: status.local_address,
        capabilities: agreement.map(capabilities).unwrap_or_default(),
        local_role: config
            .session
            .extensions
            .local_role
            .map(|role| role.to_string()),
        import: config.routing.import.name().into(),
        export: config.routing.export.name().into(),
        max_prefixes: Some(config.routing.prefix_limit),
        memory_bytes: counts.memory,
        max_memory_bytes: config.routing.memory_limit,
        messages_sent: status.sent,
        messages_received: status.received,
        bfd: bfd(config, status),
        avoided: config.routing.is_avoided,
        avoided_for_seconds: avoided_until
            .map(|it| it.duration_since(now).unwrap_or_default().as_secs()),
        probe: probe(snapshot, config),
    }
}

pub fn bfd(config: &NeighborConfig, status: &NeighborStatus) -> Option<Bfd> {
    let status = status.bfd.as_ref()?.borrow().clone();
    Some(bfd_session(&config.key, status))
}

pub fn bfd_session(key: &NeighborKey, bfd: BfdStatus) -> Bfd {
    let state = |state| match state {
        bfd::State::AdminDown => BfdState::AdminDown,
        bfd::State::Down => BfdState::Down,
        bfd::State::Init => BfdState::Init,
        bfd::State::Up => BfdState::Up,
    };
    Bfd {
        address: key.address,
        interface: key.interface.clone().or(bfd.link),
        multihop: bfd.is_multihop,
        state: state(bfd.state),
        neighbor_state: bfd.neighbor.map(|packet| state(packet.state)),
        since_seconds: bfd.since.elapsed().as_secs(),
        interval_ms: bfd.transmit_interval.map(|time| time.as_millis() as u64),
        detection_time_ms: bfd.detection_time.map(|time| time.as_millis() as u64),
        discriminator: bfd.discriminator,
        neighbor_discriminator: bfd.neighbor.map(|packet| packet.my_discriminator.get()),
        failures: bfd.failures,
        last_failure: bfd.last_failure.map(|failure| failure.to_string()),
        problem: bfd.problem,
        packets_sent: bfd.sent,
        packets_received: bfd.received,
        packets_discarded: bfd.discarded,
    }
}

fn capabilities(agreement: &Agreement) -> Vec<String> {
    let ExtendedNextHop { receive, send } = agreement.extended_next_hop;
    let all = [
        ("four-byte-as", agreement.asn_width == AsnWidth::Four),
        ("route-refresh", agreement.route_refresh),
        ("enhanced-refresh", agreement.enhanced_refresh),
        ("extended-messages", agreement.extended_messages),
        ("extended-next-hop", receive && send),
        ("extended-next-hop-receive", receive && !send),
        ("extended-next-hop-send", send && !receive),
        (
            "add-path-receive",
            agreement.add_path.receive != Families::NONE,
        ),
        ("add-path-send", agreement.add_path.send != Families::NONE),
        ("graceful-restart", agreement.graceful_restart.is_some()),
        ("graceful-notification", agreement.covers_notifications()),
        (
            "long-lived-graceful-restart",
            agreement.long_lived_restart.is_some(),
        ),
        ("role", agreement.neighbor_role.is_some()),
    ];
    texts(
        all.into_iter()
            .filter_map(|(name, is_used)| is_used.then_some(name)),
    )
}

pub fn route(route: RouteView) -> Route {
    Route {
        prefix: route.prefix,
        rank: route.rank,
        discard: route.discard.map(|kind| kind.to_string()),
        gateways: route.installed.iter().map(|it| it.address).collect(),
        backups: route.backups.iter().map(|it| it.address).collect(),
        paths: route.paths.into_iter().map(path).collect(),
    }
}

pub fn best_path(route: &RouteView, curve: &TrafficCurve) -> BestPath {
    let best = route.paths.iter().find(|path| path.is_best);
    BestPath {
        prefix: route.prefix,
        share: route.rank.map_or(0.0, |rank| curve.share_at(rank - 1)),
        next_hop: best
            .filter(|it| it.local.is_none())
            .and_then(|it| it.next_hop)
            .map(NextHop::address),
        as_path: best.map(|it| it.attributes.as_path.to_string()),
    }
}

/// The route with only those paths that belong in `list`, if there are any.
pub fn route_from(mut view: RouteView, list: RouteList) -> Option<Route> {
    let shown = |mut theirs: PathView| match (list, &theirs.rejection) {
        (RouteList::Accepted, None) => Some(path(theirs)),
        (RouteList::Received, _) | (RouteList::Filtered, Some(_)) => {
            // A filtered one is as it came, but for the communities that tell why.
            if matches!(list, RouteList::Received) {
                (theirs.next_hop, theirs.attributes) = (
                    theirs.received_next_hop,
                    std::mem::take(&mut theirs.received),
                );
            }
            Some(Path {
                local_pref: theirs.attributes.local_pref,
                ..path(theirs)
            })
        }
        _ => None,
    };
    let paths: Vec<_> = view.paths.drain(..).filter_map(shown).collect();
    (!paths.is_empty()).then(|| Route {
        paths,
        ..route(view)
    })
}

pub fn advertisement(
    Advertisement {
        prefix,
        rank,
        routes,
    }: Advertisement,
) -> Option<Route> {
    let is_alone = routes.len() == 1;
    let path = |sent: SentRoute| Path {
        path_id: sent.path_id,
        // Nothing tells a neighbor which of several paths is ours.
        best: is_alone,
        accepted: true,
        ..on_the_wire(Some(sent.next_hop), sent.attributes)
    };
    (!routes.is_empty()).then(|| Route {
        backups: Vec::new(),
        discard: None,
        prefix,
        rank,
        gateways: Vec::new(),
        paths: routes.into_iter().map(path).collect(),
    })
}

fn path(path: PathView) -> Path {
    let lost = path.lost_at.map(|step| step.to_string());
    Path {
        neighbor: path.neighbor,
        source: path.local.map(|source| source.to_string()),
        discard: path.is_discarded,
        weight: path.weight,
        path_id: path.path_id,
        best: path.is_best,
        accepted: path.rejection.is_none(),
        reason: path
            .rejection
            .map(|rejection| rejection.to_string())
            .or(lost)
            .filter(|_| !path.is_best),
        stale: path.is_stale,
        rpki: Some(path.validity.to_string()),
        aspa: Some(path.aspa.to_string()),
        internal: path.is_internal,
        igp_cost: path.igp_cost,
        local_pref: Some(path.local_pref),
        ..on_the_wire(path.next_hop, path.attributes)
    }
}

fn on_the_wire(next_hop: Option<NextHop>, attributes: PathAttributes) -> Path {
    Path {
        next_hop: next_hop.map(NextHop::address),
        link_local: next_hop.and_then(NextHop::link_local),
        as_path: attributes.as_path.to_string(),
        origin: attributes.origin.to_string(),
        local_pref: attributes.local_pref,
        med: attributes.med,
        communities: texts(attributes.communities),
        extended_communities: texts(attributes.extended_communities),
        large_communities: texts(attributes.large_communities),
        originator_id: attributes.originator_id,
        cluster_list: attributes.cluster_list,
        only_to_customer: attributes.only_to_customer.map(|asn| asn.0),
        unknown_attributes: attributes
            .unknown
            .iter()
            .map(|unknown| unknown.code.0)
            .collect(),
        ..Path::default()
    }
}

pub fn rank(
    status: &RankStatus,
    prefixes: usize,
    matched: pbgp_engine::Matched,
    top: Vec<RankedPrefix>,
) -> Rank {
    let shown = |time: SystemTime| humantime::format_rfc3339_seconds(time).to_string();
    Rank {
        file: status.file.as_ref().map(|file| file.display().to_string()),
        prefixes,
        matched_prefixes: matched.prefixes,
        matched_share: matched.share,
        loaded: status.loaded.map(shown),
        expires: status.expires.map(shown),
        expired: status.has_expired(),
        error: status.error.clone(),
        top,
    }
}

pub fn ranked_prefix(route: &RouteView) -> Option<RankedPrefix> {
    let best = route.paths.iter().find(|path| path.is_best);
    Some(RankedPrefix {
        rank: route.rank?,
        prefix: route.prefix,
        routed: best.is_some(),
        next_hop: best.and_then(|best| best.next_hop).map(NextHop::address),
    })
}

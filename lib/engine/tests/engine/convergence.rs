//! Whatever happens, in whatever slices and under whatever ranks, the router ends where the naive
//! model does.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use pbgp_engine::{KernelEvent, TrafficCurve, UnderlayChange};
use pbgp_policy::RpkiChange;
use pbgp_wire::{AsnWidth, Families, Family, PathAttributes};
use proptest::bool::weighted;
use proptest::collection::vec;
use proptest::prelude::*;

use crate::model::Model;
use crate::rig::{Heard, LOCAL_AS, Rig, host, igp_route, interface, numbered};
use crate::steps::{NEIGHBOR_ASNS, Step, add_path, routing, step, universe};

/// `path_id`, if the neighbor gives one with `prefix`.
fn id_from(rig: &Rig, from: usize, prefix: IpNet, path_id: u32) -> Option<u32> {
    let numbered = rig.neighbors[from].peering.add_path.receive;
    numbered.contains(Family::of(&prefix)).then_some(path_id)
}

fn apply(step: Step, rig: &mut Rig, model: &mut Model) {
    match step {
        Step::Announce {
            from,
            prefixes,
            mut attributes,
            remote,
            path_id,
        } => {
            if NEIGHBOR_ASNS[from] != LOCAL_AS {
                attributes = PathAttributes {
                    local_pref: None,
                    originator_id: None,
                    cluster_list: Vec::new(),
                    ..attributes
                };
            }
            for prefix in prefixes {
                let next_hop = host(Family::of(&prefix), remote.unwrap_or(from), 2).into();
                let (path_id, route) = (
                    id_from(rig, from, prefix, path_id),
                    (next_hop, attributes.clone()),
                );
                match path_id {
                    Some(path_id) => rig.set_path(from, prefix, path_id, Some(&route)),
                    None => rig.announce_via(from, &attributes, next_hop, &[prefix]),
                }
                if rig.neighbors[from].session.is_some() {
                    model.announce(from, (prefix, path_id), route);
                }
            }
        }
        Step::Withdraw { from, .. } | Step::Restart(from, _) | Step::MarkStale(from, _)
            if rig.neighbors[from].session.is_none() => {}
        Step::Withdraw {
            from,
            prefixes,
            path_id,
        } => {
            let mut plain = Vec::new();
            for prefix in prefixes {
                let path_id = id_from(rig, from, prefix, path_id);
                match path_id {
                    Some(path_id) => rig.set_path(from, prefix, path_id, None),
                    None => plain.push(prefix),
                }
                model.withdraw(from, (prefix, path_id));
            }
            rig.withdraw(from, &plain);
        }
        Step::Close(index) => {
            rig.close(index);
            model.received.remove(&index);
            model.restarted.retain(|&(neighbor, _)| neighbor != index);
        }
        Step::Open(index) => rig.open(index),
        Step::Reopen(index, add_path) => {
            if rig.neighbors[index].session.is_none() {
                rig.neighbors[index].peering.add_path = add_path;
                rig.open(index);
            }
        }
        Step::Restart(index, kept) => {
            rig.restart(index, kept);
            for family in Families::ALL.iter() {
                if model.restarted.contains(&(index, family)) {
                    model.drop_stale(index, family);
                }
                model.mark_stale(index, family);
                model.restarted.insert((index, family));
                if !kept.contains(family) {
                    model.drop_stale(index, family);
                }
            }
        }
        Step::MarkStale(index, family) => {
            rig.router
                .mark_stale(rig.neighbors[index].session.unwrap(), family);
            model.mark_stale(index, family);
        }
        Step::DropStale(index, family) => {
            rig.neighbors[index]
                .source()
                .into_iter()
                .for_each(|session| rig.router.drop_stale(session, family));
            model.drop_stale(index, family);
        }
        Step::ToggleRoa(roa) if model.roas.remove(&roa) => {
            rig.router.handle_rpki(RpkiChange::RemoveRoa(roa))
        }
        Step::ToggleRoa(roa) => {
            rig.router.handle_rpki(RpkiChange::AddRoa(roa));
            model.roas.insert(roa);
        }
        Step::InstallPolicy(policy) => {
            model.install.policy = policy;
            rig.router.set_install(model.install.clone());
        }
        Step::Refresh(index, family) => rig.neighbors[index]
            .session
            .into_iter()
            .for_each(|session| rig.router.handle_refresh(session, family)),
        Step::Reconfigure(index, routing) => rig.set_routing(index, routing),
        Step::Networks(networks) => {
            rig.set_networks(networks.clone());
            model.networks = networks.into_iter().collect();
        }
        Step::Rank { padding, prefixes } => {
            let weights = (0..padding)
                .map(|_| 0.0)
                .chain(prefixes.iter().map(|_| 1.0));
            let rank = (1000..1000 + padding).map(numbered).chain(prefixes.clone());
            rig.router
                .set_rank(rank.collect(), TrafficCurve::new(weights, 0));
            model.rank = prefixes;
        }
        Step::Igp {
            remote,
            link_and_cost,
        } => {
            for address in Families::ALL.iter().map(|family| host(family, remote, 2)) {
                model
                    .igp
                    .remove(&address)
                    .into_iter()
                    .for_each(|old| rig.underlay(UnderlayChange::Removed(old)));
                if let Some(route) =
                    link_and_cost.map(|(link, cost)| igp_route(address.into(), link, cost))
                {
                    rig.underlay(UnderlayChange::Added(route));
                    model.igp.insert(address, route);
                }
            }
        }
        Step::Link { link, usable } => {
            rig.underlay(UnderlayChange::Link {
                interface: interface(link),
                usable,
            });
            _ = if usable {
                model.dead_links.remove(&link)
            } else {
                model.dead_links.insert(link)
            };
        }
        Step::DeleteFromKernel(prefix) => rig
            .kernel
            .routes
            .remove(&prefix)
            .into_iter()
            .for_each(|_| rig.router.handle_kernel(KernelEvent::RouteLost(prefix))),
        Step::Wait(time) => rig.now += time,
        Step::SwapRank(limit) => rig.router.swap_rank(limit),
        Step::Decide(limit) => rig.router.decide(limit),
        Step::StartWrites(limit) => rig.start_writes(limit),
        Step::FinishWrite { succeeds } => rig.finish_write(succeeds),
        Step::Transmit(index, limit) => _ = rig.transmit(index, limit),
        Step::Tidy(limit) => rig.router.tidy(limit),
        Step::Work => rig.work(),
    }
}

/// The paths of one neighbor are shown with their identifiers and marks, and counted.
fn assert_adj_rib_in(rig: &Rig, model: &Model, index: usize) {
    let neighbor = &rig.neighbors[index];
    let (mut shown, mut accepted) = (BTreeMap::new(), BTreeSet::new());
    for route in rig.router.view().routes_after(None) {
        for path in route
            .paths
            .iter()
            .filter(|path| Some(path.session) == neighbor.session)
        {
            shown.insert(
                (route.prefix, path.path_id),
                (path.received.clone(), path.is_stale),
            );
            accepted.extend(path.rejection.is_none().then_some(route.prefix));
        }
    }
    let is_stale = |key| {
        model
            .stale
            .get(&index)
            .is_some_and(|stale| stale.contains(&key))
    };
    let received = model.received.get(&index).into_iter().flatten();
    let expected: BTreeMap<_, _> = received
        .filter(|(key, _)| neighbor.peering.families.contains(Family::of(&key.0)))
        .map(|(&key, (_, attributes))| (key, (attributes.clone(), is_stale(key))))
        .collect();
    assert_eq!(shown, expected);
    let prefixes: BTreeSet<_> = expected.keys().map(|key| key.0).collect();
    let counts = rig.router.view().session_counts(neighbor.session.unwrap());
    assert_eq!(
        (counts.received, counts.received_paths, counts.accepted),
        (prefixes.len(), expected.len(), accepted.len())
    );
}

fn assert_agreement(rig: &Rig, model: &Model) {
    let (mut kernel, mut reachable) = (BTreeMap::new(), 0);
    for prefix in universe() {
        let expected = model.best(prefix, &rig.neighbors);
        let paths = rig
            .router
            .view()
            .route(&prefix)
            .map(|route| route.paths)
            .unwrap_or_default();
        assert_eq!(
            paths
                .iter()
                .find(|path| path.is_best)
                .map(|path| path.neighbor),
            expected
                .as_ref()
                .map(|best| best.from.map(|from| from.peering.address)),
            "the best path to {prefix}"
        );
        reachable += usize::from(expected.is_some());
        kernel.extend(expected.filter(|_| model.installs_routes).and_then(|best| {
            model
                .filter(&model.install.policy, prefix, best.attributes)
                .and(Some((prefix, best.gateway?)))
        }));
    }
    assert_eq!(rig.kernel.gateways(), kernel);
    let status = rig.router.view().status();
    assert_eq!(
        (
            status.prefixes,
            status.installed,
            status.to_decide,
            status.to_install
        ),
        (reachable, kernel.len(), 0, 0)
    );
    for (index, neighbor) in rig.neighbors.iter().enumerate() {
        let (address, mut advertised) = (neighbor.peering.address, 0);
        for prefix in universe() {
            let expected = model.advertised(prefix, &rig.neighbors, neighbor);
            let paths = neighbor
                .paths
                .range((prefix, 0)..=(prefix, u32::MAX))
                .map(|(_, route)| route);
            let held: Vec<_> = paths.chain(neighbor.routes.get(&prefix)).collect();
            assert!(
                held.len() == expected.len() && expected.iter().all(|route| held.contains(&route)),
                "{address} has for {prefix} {held:#?}, not {expected:#?}"
            );
            advertised += usize::from(!held.is_empty());
        }
        if let Some(session) = neighbor.session {
            let counts = rig.router.view().session_counts(session);
            assert_eq!(
                (counts.advertised, counts.advertised_paths),
                (advertised, neighbor.routes.len() + neighbor.paths.len())
            );
            assert_adj_rib_in(rig, model, index);
            let markers = neighbor
                .heard
                .iter()
                .filter(|heard| matches!(heard, Heard::EndOfRib(_)));
            assert_eq!(markers.count(), neighbor.peering.families.iter().count());
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn any_history_ends_as_the_model_does(
        installs_routes in weighted(0.8),
        routings in vec(routing(), NEIGHBOR_ASNS.len()),
        add_paths in vec(add_path(), NEIGHBOR_ASNS.len()),
        acts in vec(vec(step(), 0..120), 1..5),
    ) {
        let mut rig = Rig::installing(installs_routes);
        let mut model = Model { installs_routes, ..Model::default() };
        for (index, (asn, routing)) in NEIGHBOR_ASNS.into_iter().zip(routings).enumerate() {
            rig.add_with(asn, routing, |peering| {
                peering.add_path = add_paths[index];
                match index {
                    1 => peering.families = Family::Ipv4.into(),
                    2 | 5 => peering.asn_width = AsnWidth::Two,
                    _ => {}
                }
            });
        }
        for steps in acts {
            steps.into_iter().for_each(|step| apply(step, &mut rig, &mut model));
            rig.settle();
            assert_agreement(&rig, &model);
        }

        // With everything gone, nothing may be left in memory.
        (0..NEIGHBOR_ASNS.len()).for_each(|index| rig.close(index));
        rig.set_networks([]);
        rig.set_rank([]);
        rig.settle();
        let status = rig.router.view().status();
        prop_assert_eq!((status.entries, status.attribute_sets, rig.kernel.routes.len()), (0, 0, 0));
    }
}

//! Random networks that are bound to settle.
//!
//! Between ASes the policies are those of Gao and Rexford. Within one, every layout lets each router
//! hear of an exit that is as good as any, and has no deflection that could make a loop.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use pbgp_engine::{ExtraPaths, RestartMode};
use pbgp_wire::Asn;

use crate::plan::Relation::{Client, Customer, Internal, Peer, Provider};
use crate::plan::{BLOCKS, Options, Plan, Port, Settings, numbered};

/// More than any path within a cluster, so that a reflector prefers its own clients.
const BETWEEN_CLUSTERS: u32 = 100;

pub fn plan(rng: &mut Rng) -> Plan {
    // Past the first 256 of a rank, prefixes are sent in bands.
    let count = if one_in(rng, 16) {
        400
    } else {
        rng.usize(1..30)
    };
    plan_for(count, rng)
}

/// A network with `count` prefixes and two covers.
pub fn plan_for(count: usize, rng: &mut Rng) -> Plan {
    let covers = ["0.0.0.0/0", "20.0.0.0/8"].map(|text| text.parse().unwrap());
    let mut plan = Plan {
        prefixes: (0..count).map(numbered).chain(covers).collect(),
        has_meds: one_in(rng, 4),
        has_shares: one_in(rng, 4),
        ..Plan::default()
    };
    let mut systems: Vec<Range<usize>> = Vec::new();
    for number in 0..rng.u32(2..7) {
        let routers = add_system(&mut plan, Asn(65533 + number * 3), rng);
        // Providers come before their customers, so no AS is its own.
        for other in &systems {
            let (other_is, this_is) = match one_in(rng, 4) {
                true => (Peer, Peer),
                false => (Provider, Customer),
            };
            for _ in 0..rng.usize(0..3) {
                let (this, other) = (rng.usize(routers.clone()), rng.usize(other.clone()));
                plan.add_link([(this, other_is), (other, this_is)]);
            }
        }
        systems.push(routers);
    }
    if plan.links.is_empty() {
        plan.add_link([(0, Peer), (plan.routers.len() - 1, Peer)]);
    }
    for port in plan.all_ports() {
        plan.links[port.link].ends[port.side].settings = settings(&plan, port, rng);
    }
    let modes = [RestartMode::Off, RestartMode::Helper, RestartMode::Full];
    for router in 0..plan.routers.len() {
        plan.routers[router].restart_mode = modes[rng.usize(0..5).min(2)];
        plan.routers[router].options = options(&plan, rng);
    }
    for prefix in plan.prefixes.clone() {
        for _ in 0..rng.usize(1..3) {
            let origin = rng.usize(..plan.routers.len());
            plan.routers[origin].networks.insert(prefix);
        }
    }
    plan
}

pub fn options(plan: &Plan, rng: &mut Rng) -> Options {
    let extra_paths = [ExtraPaths::None, ExtraPaths::Backup, ExtraPaths::All];
    Options {
        next_hop_self: rng.bool(),
        fast_reroute: rng.bool(),
        forecasts: rng.bool(),
        predicts: rng.bool(),
        best_external: one_in(rng, 3),
        extra_paths: rng.choice(extra_paths).unwrap(),
        only_ranked_have_extra_paths: plan.has_shares && rng.bool(),
        ranked_skip_mrai: one_in(rng, 3),
    }
}

pub fn settings(plan: &Plan, port: Port, rng: &mut Rng) -> Settings {
    let sends_med = plan.has_meds && plan.router_at(port.opposite()).is_in_full_mesh;
    Settings {
        mrai: Duration::from_secs(rng.choice([0, 0, 0, 1, 5, 30]).unwrap()),
        mrai_dup: one_in(rng, 4),
        preference: rng.choice([0, 0, 0, 1, 9]).unwrap(),
        refused_block: one_in(rng, 5).then(|| rng.u8(..BLOCKS)),
        withheld_block: one_in(rng, 5).then(|| rng.u8(..BLOCKS)),
        prepends: rng.choice([0, 0, 0, 1, 2]).unwrap(),
        med: sends_med.then(|| rng.u32(0..3)),
        // A customer that is less preferred than a provider gives a network two stable states.
        is_avoided: plan.end(port).neighbor_is == Provider && one_in(rng, 5),
    }
}

/// A new cost for an adjacency, within a cluster or between two as before.
pub fn cost_like(old: u32, rng: &mut Rng) -> u32 {
    old / BETWEEN_CLUSTERS * BETWEEN_CLUSTERS + rng.u32(1..10)
}

pub fn one_in(rng: &mut Rng, cases: u32) -> bool {
    rng.u32(..cases) == 0
}

fn add_system(plan: &mut Plan, asn: Asn, rng: &mut Rng) -> Range<usize> {
    let first = plan.routers.len();
    let size = rng.choice([1, 1, 2, 3, 4, 5, 6]).unwrap();
    let routers: Vec<_> = (0..size).map(|_| plan.add_router(asn)).collect();
    let has_add_path = rng.bool();
    (plan.routers[first..].iter_mut()).for_each(|router| router.has_add_path = has_add_path);
    match rng.u8(0..3) {
        0 if size >= 3 => add_reflector_pair(plan, &routers, rng),
        1 if size >= 3 => add_clusters(plan, &routers, rng),
        _ => add_full_mesh(plan, &routers, rng),
    }
    first..first + size
}

fn add_full_mesh(plan: &mut Plan, routers: &[usize], rng: &mut Rng) {
    for pair in pairs(routers) {
        plan.add_link(pair.map(|router| (router, Internal)));
    }
    for &router in routers {
        plan.routers[router].is_in_full_mesh = true;
    }
    add_any_igp(plan, routers, rng);
}

fn add_reflector_pair(plan: &mut Plan, routers: &[usize], rng: &mut Rng) {
    let (&[first, second], clients) = routers.split_first_chunk().unwrap();
    if rng.bool() {
        plan.routers[second].cluster_id = plan.routers[first].cluster_id;
    }
    let relation = if rng.bool() { Client } else { Internal };
    plan.add_link([(first, relation), (second, relation)]);
    for &client in clients {
        for reflector in [first, second] {
            plan.add_link([(reflector, Client), (client, Internal)]);
        }
    }
    add_any_igp(plan, routers, rng);
}

/// Meshed reflectors, each the only way to its clients.
fn add_clusters(plan: &mut Plan, routers: &[usize], rng: &mut Rng) {
    let (reflectors, clients) = routers.split_at(rng.usize(1..=routers.len() / 2));
    for pair in pairs(reflectors) {
        plan.add_link(pair.map(|router| (router, Internal)));
        plan.add_adjacency(pair, cost_like(BETWEEN_CLUSTERS, rng));
    }
    for &client in clients {
        let reflector = *rng.choice(reflectors).unwrap();
        plan.add_link([(reflector, Client), (client, Internal)]);
        plan.add_adjacency([reflector, client], cost_like(1, rng));
    }
}

fn add_any_igp(plan: &mut Plan, routers: &[usize], rng: &mut Rng) {
    for [earlier, later] in pairs(routers) {
        if later == earlier + 1 || rng.bool() {
            plan.add_adjacency([earlier, later], cost_like(1, rng));
        }
    }
}

fn pairs(routers: &[usize]) -> impl Iterator<Item = [usize; 2]> {
    (0..routers.len()).flat_map(move |later| (0..later).map(move |i| [routers[i], routers[later]]))
}

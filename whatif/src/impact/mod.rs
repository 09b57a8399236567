//! How two states of a network differ, and what the way from one to the other costs.

mod kind;
mod loops;
mod loss;
mod repair;
mod upgrade;
mod ways;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use kind::Kind;
pub use loss::{Exposures, Timing, Upgrade};
use smallvec::SmallVec;
pub use upgrade::{Stage, upgrade_order};
pub use ways::Start;

use crate::classes::{Classes, Demand};
use crate::forwarding::Loads;
use crate::numbering::Numbering;
use crate::solver::{Row, Solution};
use crate::topology::Topology;
use crate::traffic::{Flow, Traffic};
use repair::Failover;

/// A network that has converged.
#[derive(Clone, Copy)]
pub struct State<'a> {
    pub topology: &'a Topology<'a>,
    pub solution: &'a Solution,
}

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub prefixes: usize,
    /// Megabytes a second.
    pub rate: f64,
}

impl Tally {
    fn add(&mut self, prefixes: usize, rate: f64) {
        self.prefixes += prefixes;
        self.rate += rate;
    }
}

pub struct Impact {
    /// By [`Kind`]. A prefix counts once for each router, and traffic where it enters.
    pub kinds: [Tally; Kind::ALL.len()],
    /// Before and after.
    pub loads: [Loads; 2],
    /// By router, the routes that it loses while it holds no other that still works, and the
    /// traffic that they carried there.
    pub unprotected: Vec<Tally>,
    /// The sets of routers among which packets may go round, for a while or for good.
    pub loops: BTreeMap<Vec<usize>, Tally>,
    pub exposures: Exposures,
}

/// Prefixes that are routed alike in both states.
struct Group {
    /// Before and after: their own routes.
    own: [Arc<Row>; 2],
    /// The same, with the gaps filled from their covers.
    effective: [Arc<Row>; 2],
    prefixes: usize,
    flows: Vec<Flow>,
}

impl Impact {
    /// A state beside itself, for its loads and its lasting loops.
    pub fn steady(state: State, traffic: &Traffic, classes: &Classes) -> Self {
        Self::new([state; 2], traffic, classes)
    }

    pub fn new([before, after]: [State; 2], traffic: &Traffic, classes: &Classes) -> Self {
        Self::since(&Start::for_one(before), after, traffic, classes)
    }

    pub fn since(start: &Start, after: State, traffic: &Traffic, classes: &Classes) -> Self {
        let states = [start.state, after];
        let routers = states[0].topology.network.routers.len();
        let mut impact = Self {
            kinds: Default::default(),
            loads: states.map(|state| Loads::new(state.topology.network)),
            unprotected: vec![Tally::default(); routers],
            loops: BTreeMap::new(),
            exposures: Exposures::new(states[1].topology.network),
        };
        let sessions = repair::Sessions::new(states[1].topology);
        for group in groups(states, &classes.demands) {
            impact.add(&group, start, after.topology, traffic, &sessions);
        }
        impact
    }

    /// Megabytes a second whose way or cost changes.
    pub fn affected(&self) -> f64 {
        self.kinds[..Kind::None as usize]
            .iter()
            .map(|tally| tally.rate)
            .sum()
    }

    fn add(
        &mut self,
        group: &Group,
        start: &Start,
        topology: &Topology,
        traffic: &Traffic,
        sessions: &repair::Sessions,
    ) {
        let mut entering = vec![0.0; self.unprotected.len()];
        for (ingress, flow) in traffic.ingresses.iter().zip(&group.flows) {
            entering[ingress.router] = flow.rate;
        }
        let topologies = [start.state.topology, topology];
        let change = start.change(&group.effective, topology);
        let has_gaps = (0..2).any(|side| !Arc::ptr_eq(&group.own[side], &group.effective[side]));
        let own = has_gaps.then(|| start.change(&group.own, topology));
        for (router, rate) in entering.iter().enumerate() {
            let kind = change.kind_at(router, topology);
            let own_kind = own
                .as_ref()
                .map_or(kind, |own| own.kind_at(router, topology));
            self.kinds[kind as usize].rate += rate;
            self.kinds[own_kind as usize].prefixes += group.prefixes;
        }
        let forwardings = [&change.old.forwarding, &change.after().forwarding];
        let fates = &change.after().fates;
        let passing = [0, 1].map(|side| {
            forwardings[side].carry(
                entering.clone(),
                topologies[side].network,
                &mut self.loads[side],
            )
        });

        // A router may also have the new IGP, and still the old BGP route.
        let between =
            forwardings[1].varied(&group.effective[1], &group.effective[0], topologies[1]);
        let new = change.new.as_ref().map(|ways| &ways.forwarding);
        let states = [Some(forwardings[0]), between.as_ref(), new];
        for routers in loops::possible(&Vec::from_iter(states.into_iter().flatten())) {
            let rate = loops::exposed(&routers, &forwardings, &entering);
            self.loops
                .entry(routers)
                .or_default()
                .add(group.prefixes, rate);
        }

        if topologies[1].failed == topologies[0].failed {
            return;
        }
        let failover = Failover {
            rows: [&group.effective[0], &group.effective[1]],
            forwardings,
            topology: topologies[1],
            sessions,
        };
        for router in (0..entering.len()).filter(|&router| failover.is_unprotected(router)) {
            self.unprotected[router].add(group.prefixes, passing[0][router]);
        }
        let flows = traffic.ingresses.iter().zip(&group.flows);
        let recovering = flows
            .map(|(ingress, flow)| (ingress.router, flow.scaled(fates[ingress.router].delivered)));
        self.exposures.add(&failover, group.prefixes, recovering);
    }
}

fn groups(states: [State; 2], demands: &[Demand]) -> Vec<Group> {
    let mut groups = Numbering::default();
    for demand in demands {
        let chains = states.map(|state| chain(state.solution, demand));
        let key = chains.each_ref().map(|rows| {
            rows.iter()
                .map(|&row| Arc::as_ptr(row))
                .collect::<SmallVec<[_; 2]>>()
        });
        let group = groups.value_with(&key, || Group {
            own: [0, 1].map(|side| Arc::clone(chains[side][0])),
            effective: [0, 1].map(|side| overlay(&chains[side], states[side].topology)),
            prefixes: 0,
            flows: vec![Flow::default(); demand.flows.len()],
        });
        group.prefixes += demand.prefixes;
        group
            .flows
            .iter_mut()
            .zip(&demand.flows)
            .for_each(|(sum, &flow)| *sum += flow);
    }
    groups.values
}

/// The rows of a prefix and its covers, as far as any router needs them.
fn chain<'a>(solution: &'a Solution, demand: &Demand) -> SmallVec<[&'a Arc<Row>; 2]> {
    let rows = demand
        .classes
        .iter()
        .map(|&class| &solution.rows[class as usize]);
    let gaps = rows.clone().take_while(|row| !row.is_complete).count();
    rows.take(gaps + 1).collect()
}

/// For each router, the first of `rows` by which it forwards.
fn overlay(rows: &[&Arc<Row>], topology: &Topology) -> Arc<Row> {
    if let [only] = rows {
        return Arc::clone(only);
    }
    let routes = (0..topology.network.routers.len()).map(|router| {
        rows.iter()
            .find_map(|row| row.routes[router].clone().filter(|route| route.forwards()))
    });
    Row::new(routes.collect(), topology).into()
}

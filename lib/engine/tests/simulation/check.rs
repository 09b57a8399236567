//! What must hold of a quiet network.

use std::collections::BTreeMap;

use ipnet::IpNet;
use pbgp_engine::PathView;

use crate::model::{Model, Route};
use crate::network::Network;
use crate::node::Node;

/// The best route of each router that has one, for each prefix.
pub type Outcome = BTreeMap<(IpNet, usize), Route>;

impl Network {
    /// Settles, and holds every router's RIBs and kernel against the model.
    pub fn settle_and_check(&mut self) -> Outcome {
        self.settle();
        let (plan, mut outcome) = (&self.plan, Outcome::new());
        let underlays: Vec<_> = (0..self.nodes.len())
            .map(|router| self.igp.routes(plan, router))
            .collect();
        for &prefix in &plan.prefixes {
            let mut held = vec![Vec::new(); self.nodes.len()];
            let mut offered = held.clone();
            for (router, node) in self.running() {
                let model = Model {
                    plan,
                    router,
                    underlay: &underlays[router],
                    prefix,
                    is_ranked: node
                        .speaker
                        .view()
                        .route(&prefix)
                        .is_some_and(|view| view.rank.is_some()),
                };
                let Some((best, usable)) = check_decision(&model, node, &mut held[router]) else {
                    continue;
                };
                for port in plan
                    .ports(router)
                    .filter(|&port| self.igp.carries(plan, port))
                {
                    offered[plan.end(port.opposite()).router]
                        .extend(model.offers(&best, &usable, port));
                }
                outcome.insert((prefix, router), best);
            }
            for (router, (held, offered)) in held.iter().zip(&offered).enumerate() {
                let stale = held.iter().find(|route| !offered.contains(route));
                let missing = offered.iter().find(|route| !held.contains(route));
                assert!(
                    stale.is_none() && missing.is_none() && held.len() == offered.len(),
                    "router {router}, {prefix}:\nstale {stale:?}\nmissing {missing:?}"
                );
            }
        }
        (outcome.keys()).for_each(|&(prefix, router)| self.check_delivery(prefix, router));
        outcome
    }

    /// Follows the kernels' routes to a router that originates the prefix.
    fn check_delivery(&self, prefix: IpNet, mut router: usize) {
        let mut trail = Vec::new();
        while !self.plan.routers[router].networks.contains(&prefix) {
            assert!(!trail.contains(&router), "{prefix} loops: {trail:?}");
            trail.push(router);
            let node = self.nodes[router].as_ref();
            match node.and_then(|node| node.kernel.gateway(&prefix)) {
                Some(gateway) => router = self.plan.owner(gateway),
                None => panic!("{prefix} is dropped at the end of {trail:?}"),
            }
        }
    }

    /// For a network that is idle, but may have timers running: no detour leads back to its router.
    /// Returns how many there are.
    pub fn check_detours(&self) -> usize {
        let mut detours = 0;
        for (router, node) in self
            .running()
            .filter(|(_, node)| node.speaker.view().predictions().count() > 0)
        {
            for prefix in &self.plan.prefixes {
                let (route, way) = (
                    node.speaker.view().route(prefix),
                    node.kernel.gateway(prefix),
                );
                let paths = route.map(|it| it.paths).unwrap_or_default();
                let is_taken = |path: &PathView| {
                    !path.is_internal
                        && way.is_some()
                        && path.next_hop.map(|it| it.address()) == way
                };
                if paths.iter().any(is_taken) && !paths.iter().any(|it| it.is_best && is_taken(it))
                {
                    let next = |&at: &usize| {
                        Some(
                            self.plan
                                .owner(self.nodes[at].as_ref()?.kernel.gateway(prefix)?),
                        )
                    };
                    let trail = Vec::from_iter(
                        std::iter::successors(Some(router), next).take(self.nodes.len() + 1),
                    );
                    assert!(
                        !trail[1..].contains(&router),
                        "the detour of {prefix} loops: {trail:?}"
                    );
                    detours += 1;
                }
            }
        }
        detours
    }

    /// Once nothing is originated, nothing may be left in any router's memory but its rank.
    pub fn check_emptiness(&self) {
        for (router, node) in self.running() {
            let status = node.speaker.view().status();
            let left = (status.entries, status.attribute_sets);
            assert_eq!(left, (status.ranked, 0), "router {router} has {status:?}");
            assert_eq!(
                node.kernel.leftovers().objects,
                [],
                "in the kernel of router {router}"
            );
        }
    }
}

/// The best route and all usable ones. The router must have come to them from what it has `received`.
fn check_decision(
    model: &Model,
    node: &Node,
    received: &mut Vec<Route>,
) -> Option<(Route, Vec<Route>)> {
    let Model { router, prefix, .. } = *model;
    let route = |path: &PathView, attributes| Route {
        port: (node.neighbors.iter())
            .find_map(|n| (node.speaker.session(n.id) == Some(path.session)).then_some(n.port)),
        next_hop: path.next_hop.map(|next_hop| next_hop.address()),
        attributes,
    };
    let paths = node
        .speaker
        .view()
        .route(&prefix)
        .map(|view| view.paths)
        .unwrap_or_default();
    for path in paths.iter().filter(|path| path.neighbor.is_some()) {
        assert!(
            !path.is_stale,
            "router {router}, {prefix}: still stale: {path:?}"
        );
        received.push(route(path, path.received.clone()));
    }
    let usable = received.iter().filter_map(|route| model.import(route));
    let usable: Vec<_> = usable.chain(model.originated()).collect();
    let best = model.decide(usable.clone());
    let chosen = paths.iter().find(|path| path.is_best);
    let chosen = chosen.map(|path| route(path, path.attributes.clone()));
    assert_eq!(
        chosen, best,
        "router {router}, {prefix}: the best of {received:?}"
    );
    assert_eq!(
        node.kernel.gateway(&prefix),
        best.as_ref().and_then(|best| model.gateway(best)),
        "router {router}, {prefix}: the kernel's gateway for {best:?}"
    );
    for standby in node.kernel.ways(&prefix).into_iter().skip(1) {
        let is_offered = usable
            .iter()
            .any(|route| model.gateway(route) == Some(standby));
        assert!(
            is_offered,
            "router {router}, {prefix}: the backup {standby} is stale"
        );
    }
    Some((best?, usable))
}

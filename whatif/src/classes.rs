//! Prefixes that are announced alike, so that one can be solved for all.
//!
//! "Alike" is as coarse as can be without changing a result. A peering's import policy is run on
//! each route, and only its verdict is kept. Beyond that, two routes differ only by what the
//! decision process, the protocol's own rules, or some policy further in can read of them.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use pbgp_engine::Share;
use pbgp_policy::{Policy, RouteFacts, Rules, Verdict};
use pbgp_wire::{AsPath, Asn, Family, PathAttributes, Role};
use smallvec::SmallVec;

use crate::network::{Network, Peering, Validated};
use crate::numbering::Numbering;
use crate::traffic::{Flow, Traffic};

pub struct Classes {
    /// By prefix.
    pub class_of: Vec<u32>,
    pub classes: Vec<Class>,
    pub demands: Vec<Demand>,
}

pub struct Class {
    /// The prefix that is solved.
    pub sample: usize,
    pub prefixes: usize,
    /// How many values of `add-path-share` it lies within.
    pub shares: usize,
}

/// The prefixes of one class whose covers are of the same classes too. Where a router has no route
/// for a prefix, its traffic takes that of a cover.
pub struct Demand {
    /// The class, and then those of the covers from the longest.
    pub classes: SmallVec<[u32; 4]>,
    pub prefixes: usize,
    /// By ingress.
    pub flows: Vec<Flow>,
}

impl Classes {
    /// Prefixes share a class only if they are alike in all of `networks`. With `is_exhaustive`,
    /// none do.
    pub fn new(networks: &[&Network], traffic: &Traffic, is_exhaustive: bool) -> Self {
        let mut partition = Partition {
            prefixes: &traffic.prefixes,
            class_of: vec![0; traffic.prefixes.len()],
        };
        // An engine treats default routes and martians apart.
        partition.refine(|index, prefix| {
            (
                Family::of(&prefix),
                prefix.prefix_len() == 0,
                pbgp_wire::is_martian(&prefix),
                is_exhaustive.then_some(index),
            )
        });
        let ends = networks.iter().flat_map(|network| network.inner_ends());
        let mut shares: Vec<Share> = ends.filter_map(|end| end.routing.add_path_share).collect();
        shares.dedup();
        let shares_of = |prefix| {
            shares
                .iter()
                .filter(|&&share| traffic.is_within(prefix, share))
                .count()
        };
        if !shares.is_empty() {
            partition.refine(|index, _| shares_of(index));
        }
        for network in networks {
            partition.refine_by_network(network);
        }

        let mut classes = Vec::new();
        for (sample, &class) in partition.class_of.iter().enumerate() {
            if class as usize == classes.len() {
                classes.push(Class {
                    sample,
                    prefixes: 0,
                    shares: shares_of(sample),
                });
            }
            classes[class as usize].prefixes += 1;
        }
        Self {
            demands: demands(&partition.class_of, traffic),
            class_of: partition.class_of,
            classes,
        }
    }
}

/// Classes are numbered in the order of their first prefixes.
struct Partition<'a> {
    prefixes: &'a [IpNet],
    class_of: Vec<u32>,
}

impl Partition<'_> {
    /// Parts the prefixes of each class that differ in `key`, which is asked in address order.
    fn refine<K: std::hash::Hash + Eq + Clone>(&mut self, mut key: impl FnMut(usize, IpNet) -> K) {
        let mut numbering = Numbering::default();
        for (index, (class, &prefix)) in self.class_of.iter_mut().zip(self.prefixes).enumerate() {
            *class = numbering.number(&(*class, key(index, prefix))) as u32;
        }
    }

    fn refine_by_network(&mut self, network: &Network) {
        let sight = Sight::of(network);
        for router in network
            .routers
            .iter()
            .filter(|router| !router.networks.is_empty())
        {
            let networks: BTreeSet<_> = router.networks.iter().collect();
            let place = |prefix| {
                router
                    .statics
                    .binary_search_by_key(&prefix, |it| it.prefix)
                    .ok()
            };
            self.refine(|_, prefix| (networks.contains(&prefix), place(prefix)));
        }
        for policy in &sight.policies {
            if policy.memberships(IpNet::default()).next().is_some() {
                self.refine(|_, prefix| policy.memberships(prefix).collect::<SmallVec<[_; 16]>>());
            }
        }
        if sight.policies.iter().any(|policy| policy.uses_rpki()) {
            let mut sources: Vec<_> = network.routers.iter().map(|router| &router.rpki).collect();
            sources.dedup_by_key(|rpki| Arc::as_ptr(rpki));
            for rpki in sources {
                self.refine(|_, prefix| {
                    let roas = rpki
                        .covering(prefix)
                        .map(|roa| (roa.asn, roa.max_length >= prefix.prefix_len()));
                    roas.collect::<SmallVec<[_; 2]>>()
                });
            }
        }
        for (index, peering) in network.peerings.iter().enumerate() {
            self.refine_by_peering(network, index, peering, &sight);
        }
    }

    fn refine_by_peering(
        &mut self,
        network: &Network,
        index: usize,
        peering: &Peering,
        sight: &Sight,
    ) {
        let (announced, router) = (&peering.announced, &network.routers[peering.router]);
        let mut routes = announced.routes.iter().peekable();
        let mut screened = vec![[None; 2]; announced.attributes.len()];
        let mut outlines = Numbering::default();
        self.refine(|_, prefix| {
            while routes.next_if(|&&(next, _)| next < prefix).is_some() {}
            let set = routes.next_if(|&&(next, _)| next == prefix)?.1 as usize;
            let family = Family::of(&prefix);
            let end = &peering.sessions[peering.session(family)?];
            let policy = &end.routing.import;
            let (outline, rules, origin) =
                *screened[set][family as usize].get_or_insert_with(|| {
                    let attributes = peering.arriving(&announced.attributes[set]);
                    let (rules, origin) = screen(
                        policy,
                        &attributes,
                        &end.facts,
                        peering.next_hop(family, index),
                        router.config.asn,
                        &router.rpki,
                    );
                    (
                        outlines.number(&sight.outline(attributes, policy)),
                        rules,
                        origin,
                    )
                });
            match policy.judge(rules, &prefix, origin, &router.rpki.index) {
                Verdict::Accept(changes) => Some((outline, changes)),
                Verdict::Reject { .. } => None,
            }
        });
    }
}

fn screen(
    policy: &Policy,
    attributes: &PathAttributes,
    session: &pbgp_engine::Peering,
    next_hop: IpAddr,
    local_asn: Asn,
    rpki: &Validated,
) -> (Rules, Option<Asn>) {
    let facts = RouteFacts {
        next_hop: Some(next_hop),
        neighbor_role: session.local_role.map(Role::counterpart),
        external_asn: Some(session.asn),
        ..RouteFacts::new(attributes, local_asn)
    };
    (policy.screen(&facts, &rpki.index), facts.origin())
}

/// What the routers can read of a route once it is imported.
struct Sight<'a> {
    /// Those between routers, and those before kernels.
    policies: Vec<&'a Arc<Policy>>,
    reads_paths: bool,
    own_asns: BTreeSet<Asn>,
}

/// The part of a route's attributes that is in sight.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Outline {
    attributes: PathAttributes,
    path_length: usize,
    first_asn: Option<Asn>,
}

impl<'a> Sight<'a> {
    fn of(network: &'a Network) -> Self {
        let inner = network
            .inner_ends()
            .flat_map(|end| [&end.routing.import, &end.routing.export]);
        let mut policies = Vec::new();
        for policy in inner.chain(network.routers.iter().map(|router| &router.install.policy)) {
            if policy.constant().is_none() && !policies.contains(&policy) {
                policies.push(policy);
            }
        }
        Self {
            reads_paths: policies
                .iter()
                .any(|policy| policy.tests_as_numbers() || policy.removes_as_numbers()),
            policies,
            own_asns: network
                .routers
                .iter()
                .map(|router| router.config.asn)
                .collect(),
        }
    }

    fn outline(&self, mut attributes: PathAttributes, import: &Policy) -> Outline {
        let path = &attributes.as_path;
        let (path_length, first_asn) = (path.length(), path.first_asn());
        let is_plain = path
            .segments()
            .all(|segment| segment.kind == pbgp_wire::SegmentKind::Sequence);
        if is_plain && !self.reads_paths && !import.removes_as_numbers() {
            // These make a router take the route for a loop.
            attributes.as_path =
                AsPath::sequence(path.asns().filter(|asn| self.own_asns.contains(asn)));
        }
        let mut untested = attributes.clone();
        self.policies
            .iter()
            .for_each(|policy| policy.remove_tested_communities(&mut untested));
        let is_well_known = |community: &pbgp_wire::Community| community.0 >> 16 == 0xffff;
        attributes.communities.retain(|community| {
            is_well_known(community) || !untested.communities.contains(community)
        });
        attributes
            .large_communities
            .retain(|community| !untested.large_communities.contains(community));
        attributes
            .extended_communities
            .retain(|community| !untested.extended_communities.contains(community));
        attributes.atomic_aggregate = false;
        attributes.aggregator = None;
        attributes.unknown.clear();
        Outline {
            attributes,
            path_length,
            first_asn,
        }
    }
}

fn demands(class_of: &[u32], traffic: &Traffic) -> Vec<Demand> {
    let mut demands = Numbering::default();
    let mut demand_of = Vec::with_capacity(class_of.len());
    // In address order a prefix comes just after its covers.
    let mut covers = Vec::<(IpNet, u32)>::new();
    for (&prefix, &class) in traffic.prefixes.iter().zip(class_of) {
        while covers
            .pop_if(|(cover, _)| !cover.contains(&prefix))
            .is_some()
        {}
        covers.push((prefix, class));
        let mut classes: SmallVec<_> = covers.iter().rev().map(|&(_, class)| class).collect();
        classes.dedup();
        let number = demands.number_with(&classes, || Demand {
            classes: classes.clone(),
            prefixes: 0,
            flows: vec![Flow::default(); traffic.ingresses.len()],
        });
        demands.values[number].prefixes += 1;
        demand_of.push(number);
    }
    for (index, ingress) in traffic.ingresses.iter().enumerate() {
        for &(prefix, rate) in &ingress.rates {
            demands.values[demand_of[prefix as usize]].flows[index] +=
                traffic.flow(prefix as usize, rate);
        }
    }
    demands.values
}

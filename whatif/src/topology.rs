//! A network with some parts failed: what is up, and the shortest paths that its IGPs find.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::net::IpAddr;

use crate::network::{Element, FAMILIES, Network, Session};

const UNREACHABLE: u32 = u32::MAX;

/// One direction of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Crossing {
    pub link: usize,
    pub from: usize,
    pub to: usize,
}

/// What a BGP next hop stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Target {
    /// A router of the same AS.
    Router(usize),
    /// The far end of a link to a router of another AS.
    Border(Crossing),
    Peering(usize),
}

/// Where a router hands a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Hop {
    Link(Crossing),
    Peering(usize),
}

#[derive(Clone, Copy)]
struct Adjacency {
    link: usize,
    to: usize,
    cost: u32,
    cost_back: u32,
}

pub struct Topology<'a> {
    pub network: &'a Network,
    pub failed: Vec<Element>,
    /// By router, its working links inside its AS.
    adjacent: Vec<Vec<Adjacency>>,
    /// By destination, and then by router: packets to one prefix are followed through all routers.
    distances: Vec<Vec<u32>>,
}

impl<'a> Topology<'a> {
    pub fn new(network: &'a Network, failed: Vec<Element>) -> Self {
        let routers = network.routers.len();
        let mut topology = Self {
            network,
            failed,
            adjacent: vec![Vec::new(); routers],
            distances: Vec::new(),
        };
        for (link, described) in network.links.iter().enumerate() {
            let [a, b] = described.ends;
            if topology.is_up(Element::Link(link)) && network.shares_as([a, b]) {
                for (from, to) in [(a, b), (b, a)] {
                    topology.adjacent[from].push(Adjacency {
                        link,
                        to,
                        cost: described.cost_from(from).into(),
                        cost_back: described.cost_from(to).into(),
                    });
                }
            }
        }
        topology.distances = (0..routers).map(|to| topology.distances_to(to)).collect();
        topology
    }

    pub fn is_up(&self, element: Element) -> bool {
        let is_up = |router| self.is_up(Element::Router(router));
        !self.failed.contains(&element)
            && match element {
                Element::Router(_) => true,
                Element::Link(link) => self.network.links[link].ends.into_iter().all(is_up),
                Element::Peering(peering) => is_up(self.network.peerings[peering].router),
            }
    }

    pub fn carries(&self, hop: Hop) -> bool {
        self.is_up(match hop {
            Hop::Link(crossing) => Element::Link(crossing.link),
            Hop::Peering(peering) => Element::Peering(peering),
        })
    }

    pub fn is_established(&self, session: &Session) -> bool {
        let [a, b] = session.routers;
        session
            .link
            .map_or(self.distances[a][b] != UNREACHABLE, |link| {
                self.is_up(Element::Link(link))
            })
    }

    /// The IGP cost of `target` at `router`. A link out of the AS is in the IGP, and costs nothing.
    pub fn cost(&self, router: usize, target: Target) -> Option<u32> {
        let (last, exit) = self.last_router(target);
        let cost = self.distances[last][router];
        (cost != UNREACHABLE && exit.is_none_or(|exit| self.carries(exit))).then_some(cost)
    }

    /// The first hop of each shortest path from `router` to `target`.
    pub fn hops(&self, router: usize, target: Target) -> impl Iterator<Item = Hop> {
        let ((last, exit), cost) = (self.last_router(target), self.cost(router, target));
        let distances = &self.distances[last];
        let inside = self.adjacent[router].iter().filter(move |next| {
            cost.is_some() && distances[next.to].checked_add(next.cost) == cost
        });
        inside
            .map(move |&Adjacency { link, to, .. }| {
                Hop::Link(Crossing {
                    link,
                    from: router,
                    to,
                })
            })
            .chain(exit.filter(|_| cost == Some(0)))
    }

    fn last_router(&self, target: Target) -> (usize, Option<Hop>) {
        match target {
            Target::Router(router) => (router, None),
            Target::Border(crossing) => (crossing.from, Some(Hop::Link(crossing))),
            Target::Peering(peering) => (
                self.network.peerings[peering].router,
                Some(Hop::Peering(peering)),
            ),
        }
    }

    fn distances_to(&self, last: usize) -> Vec<u32> {
        let mut distances = vec![UNREACHABLE; self.adjacent.len()];
        let start = self
            .is_up(Element::Router(last))
            .then_some(Reverse((0, last)));
        let mut frontier = BinaryHeap::from_iter(start);
        distances[last] = start.map_or(UNREACHABLE, |_| 0);
        while let Some(Reverse((distance, router))) = frontier.pop() {
            if distance > distances[router] {
                continue;
            }
            for next in &self.adjacent[router] {
                let further = distance + next.cost_back;
                if further < distances[next.to] {
                    distances[next.to] = further;
                    frontier.push(Reverse((further, next.to)));
                }
            }
        }
        distances
    }
}

impl Network {
    /// By router.
    pub fn all_targets(&self) -> Vec<BTreeMap<IpAddr, Target>> {
        (0..self.routers.len())
            .map(|router| self.targets(router))
            .collect()
    }

    /// The next hops that `viewer` can resolve. Where two routers reach the same outside address,
    /// as at an exchange, its own way there counts.
    fn targets(&self, viewer: usize) -> BTreeMap<IpAddr, Target> {
        let mut members: Vec<_> = (0..self.routers.len())
            .filter(|&router| self.shares_as([viewer, router]))
            .collect();
        members.sort_by_key(|&router| router == viewer);
        let mut targets = BTreeMap::new();
        for from in members {
            targets.extend(
                self.routers[from]
                    .addresses
                    .iter()
                    .map(|&address| (address, Target::Router(from))),
            );
            for (index, peering) in self
                .peerings
                .iter()
                .enumerate()
                .filter(|(_, peering)| peering.router == from)
            {
                targets.extend(
                    FAMILIES
                        .map(|family| (peering.next_hop(family, index), Target::Peering(index))),
                );
            }
            for session in self.sessions.iter().filter(|session| {
                session.routers.contains(&from) && !self.shares_as(session.routers)
            }) {
                let far = usize::from(session.routers[0] == from);
                let (to, facts) = (session.routers[far], session.ends[far].facts);
                let next_hops = facts.own_ipv4.into_iter().chain(facts.own_ipv6);
                targets.extend(next_hops.filter_map(|next_hop| {
                    Some((
                        next_hop.address(),
                        Target::Border(Crossing {
                            link: session.link?,
                            from,
                            to,
                        }),
                    ))
                }));
            }
        }
        targets
    }

    pub fn target_name(&self, target: Target) -> &str {
        match target {
            Target::Router(to) | Target::Border(Crossing { to, .. }) => &self.routers[to].name,
            Target::Peering(peering) => &self.peerings[peering].name,
        }
    }

    pub fn hop_name(&self, hop: Hop) -> &str {
        match hop {
            Hop::Link(crossing) => &self.routers[crossing.to].name,
            Hop::Peering(peering) => &self.peerings[peering].name,
        }
    }
}

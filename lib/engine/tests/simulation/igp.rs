//! What lies under BGP: which cables carry packets, and the shortest paths within each AS.

use std::net::IpAddr;

use ipnet::IpNet;
use pbgp_engine::{InterfaceIndex, UnderlayRoute};
use pbgp_wire::{Families, Family};

use crate::plan::{Plan, Port, loopback};

const FIRST_IGP_INTERFACE: u32 = 1000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Way {
    cost: u32,
    via: usize,
}

pub struct Igp {
    /// By the routers at its start and its end.
    ways: Vec<Vec<Option<Way>>>,
}

impl Igp {
    pub fn new(plan: &Plan) -> Self {
        let count = plan.routers.len();
        let mut ways = vec![vec![None; count]; count];
        for (via, router) in plan.routers.iter().enumerate() {
            ways[via][via] = router.is_on.then_some(Way { cost: 0, via });
        }
        let usable = plan.adjacencies.iter().filter(|adjacency| {
            adjacency.is_up && adjacency.routers.iter().all(|&r| plan.routers[r].is_on)
        });
        let mut has_changed = true;
        while std::mem::take(&mut has_changed) {
            for (adjacency, to) in usable
                .clone()
                .flat_map(|a| (0..count).map(move |to| (a, to)))
            {
                let [one, other] = adjacency.routers;
                for (from, via) in [(one, other), (other, one)] {
                    let Some(onward) = ways[via][to] else {
                        continue;
                    };
                    let cost = onward.cost + adjacency.cost;
                    if ways[from][to].is_none_or(|old| Way { cost, via } < old) {
                        (ways[from][to], has_changed) = (Some(Way { cost, via }), true);
                    }
                }
            }
        }
        Self { ways }
    }

    /// Whether packets get from one end of a session to the other.
    pub fn carries(&self, plan: &Plan, port: Port) -> bool {
        let link = &plan.links[port.link];
        let [one, other] = link.ends.map(|end| end.router);
        match plan.is_external(port) {
            true => link.has_carrier && plan.routers[one].is_on && plan.routers[other].is_on,
            false => self.ways[one][other].is_some(),
        }
    }

    /// The kernel routes of `router`: to the loopbacks of its AS, and to the AS's outside links.
    pub fn routes(&self, plan: &Plan, router: usize) -> Vec<UnderlayRoute> {
        let mut routes = Vec::new();
        for (to, way) in self.ways[router].iter().enumerate() {
            let Some(Way { cost, via }) = *way else {
                continue;
            };
            for family in Families::ALL.iter() {
                let through_igp = |prefix| UnderlayRoute {
                    metric: cost,
                    interface: Some(InterfaceIndex(FIRST_IGP_INTERFACE + via as u32)),
                    gateway: Some(loopback(via, family)),
                    is_onlink: true,
                    ..UnderlayRoute::new(prefix)
                };
                if to != router {
                    routes.push(through_igp(loopback(to, family).into()));
                }
                for port in plan.ports(to).filter(|&port| plan.is_external(port)) {
                    let network = network_of(plan.address(port, family));
                    if to == router {
                        routes.push(UnderlayRoute {
                            interface: Some(port.interface()),
                            gateway: None,
                            is_onlink: false,
                            ..through_igp(network)
                        });
                    } else if plan.links[port.link].has_carrier {
                        routes.push(through_igp(network));
                    }
                }
            }
        }
        routes
    }
}

fn network_of(address: IpAddr) -> IpNet {
    let len = match Family::of(&address.into()) {
        Family::Ipv4 => 24,
        Family::Ipv6 => 64,
    };
    IpNet::new(address, len).unwrap().trunc()
}

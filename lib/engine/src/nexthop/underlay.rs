//! A mirror of the kernel's other routes, through which next hops resolve.
//!
//! The kernel's own lookup would not do: it follows BGP routes, and links that have no carrier.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use pbgp_wire::{Family, NextHop};
use prefix_trie::joint::JointPrefixMap;

/// The most equal paths of an IGP route that are used.
const MOST_LEGS: usize = 16;
/// The usual metric of the routes that pbgp installs. A replace matches on prefix and metric alone, so it
/// must be one that nobody else uses; it is above the kernel's default of 1024 so that others win.
pub const ROUTE_METRIC: u32 = 1790;

/// The kernel's number for an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct InterfaceIndex(pub u32);

/// Where packets go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Gateway {
    /// An address on the link.
    pub address: IpAddr,
    /// The link.
    pub interface: InterfaceIndex,
    /// The address is on the link although no connected network holds it.
    pub is_onlink: bool,
}

/// One path of a route that is not pbgp's. A multipath route is several of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UnderlayRoute {
    /// The destination.
    pub prefix: IpNet,
    /// The lower metric wins; for a route through a gateway it is the IGP cost.
    pub metric: u32,
    /// Tells apart routes that differ in nothing else here. The paths of one route share it.
    pub identity: u64,
    /// A tag that an IGP may put its cost in.
    pub realm: Option<u32>,
    /// `None` for a route that forwards nothing: a black hole, or an address of this host.
    pub interface: Option<InterfaceIndex>,
    /// `None` for a connected network.
    pub gateway: Option<IpAddr>,
    /// See [`Gateway::is_onlink`].
    pub is_onlink: bool,
}

/// A change to the kernel's other routes, or to its links.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum UnderlayChange {
    /// These are now all the routes of a family.
    Routes(Family, Vec<UnderlayRoute>),
    /// A path was added.
    Added(UnderlayRoute),
    /// A path was removed.
    Removed(UnderlayRoute),
    /// The first route with this prefix and metric is being replaced by the paths added next.
    Replaced {
        /// The route's destination.
        prefix: IpNet,
        /// The route's metric.
        metric: u32,
    },
    /// A link can, or cannot, carry packets. A link never mentioned can.
    Link {
        /// The link.
        interface: InterfaceIndex,
        /// Whether it is up and has a carrier.
        usable: bool,
    },
    /// The kernel may have dropped every route through this interface, as it does in silence when
    /// the interface is set down or loses an address.
    Flushed(InterfaceIndex),
    /// ARP or neighbor discovery has found a host, or has given up on it.
    Neighbor {
        /// Its link.
        interface: InterfaceIndex,
        /// Its address.
        address: IpAddr,
        /// Whether it answers.
        answers: bool,
    },
}

/// The gateways of one kernel route, told apart from themselves before their routes were flushed.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Gateways {
    /// Sorted, and never empty.
    pub each: Arc<[Gateway]>,
    flushes: u32,
}

/// How a next hop is reached.
pub(crate) struct Reach {
    /// Several if the IGP has equal paths.
    pub gateways: Vec<Gateway>,
    pub igp_cost: u32,
}

#[derive(Clone, Copy, Default)]
struct Link {
    is_down: bool,
    flushes: u32,
}

#[derive(Default)]
pub(crate) struct Underlay {
    routes: JointPrefixMap<IpNet, Vec<UnderlayRoute>>,
    links: HashMap<InterfaceIndex, Link>,
    pub our_metric: u32,
    /// How many paths have our metric.
    rivals: usize,
    /// A route that has a realm costs that, and not its metric.
    pub has_costs_in_realms: bool,
}

impl Underlay {
    /// Returns whether another's route may have taken or left the place of one of ours.
    pub fn apply(&mut self, change: UnderlayChange) -> bool {
        let rivals = self.rivals;
        match change {
            UnderlayChange::Routes(family, routes) => {
                let old = std::mem::take(&mut self.routes).into_values().flatten();
                self.rivals = 0;
                old.filter(|route| Family::of(&route.prefix) != family)
                    .chain(routes)
                    .for_each(|route| self.add(route));
                return rivals + self.rivals > 0;
            }
            UnderlayChange::Added(route) => self.add(route),
            UnderlayChange::Removed(route) => self.remove(route.prefix, |other| *other == route),
            UnderlayChange::Replaced { prefix, metric } => {
                let mut paths = self.routes.get(&prefix).into_iter().flatten();
                let first = paths
                    .find(|route| route.metric == metric)
                    .map(|route| route.identity);
                self.remove(prefix, |route| {
                    route.metric == metric && Some(route.identity) == first
                });
            }
            UnderlayChange::Link { interface, usable } => {
                self.links.entry(interface).or_default().is_down = !usable;
            }
            UnderlayChange::Flushed(interface) => {
                let link = self.links.entry(interface).or_default();
                link.flushes = link.flushes.wrapping_add(1);
            }
            UnderlayChange::Neighbor { .. } => {}
        }
        rivals != self.rivals
    }

    fn add(&mut self, route: UnderlayRoute) {
        let paths = self.routes.entry(route.prefix).or_default();
        if !paths.contains(&route) {
            paths.push(route);
            self.rivals += usize::from(route.metric == self.our_metric);
        }
    }

    fn remove(&mut self, prefix: IpNet, is_gone: impl Fn(&UnderlayRoute) -> bool) {
        let Some(paths) = self.routes.get_mut(&prefix) else {
            return;
        };
        let gone = paths.extract_if(.., |route| is_gone(route));
        self.rivals -= gone.filter(|route| route.metric == self.our_metric).count();
        if paths.is_empty() {
            self.routes.remove(&prefix);
        }
    }

    /// Whether writing our route to `prefix` could overwrite someone else's.
    pub fn is_taken(&self, prefix: &IpNet) -> bool {
        self.rivals > 0
            && self
                .routes
                .get(prefix)
                .is_some_and(|paths| paths.iter().any(|route| route.metric == self.our_metric))
    }

    /// How to reach `next_hop`, as given by a neighbor on the link `shared`, with no default route.
    pub fn resolve(&self, next_hop: NextHop, shared: Option<InterfaceIndex>) -> Option<Reach> {
        let address = next_hop.address();
        let link_local = next_hop.link_local().map(IpAddr::from);
        let by_route = if link_local == Some(address) {
            None
        } else {
            let route = self.look_up(address);
            route
                .filter(|route| route.prefix.prefix_len() > 0)
                .and_then(|route| self.follow(route, address))
        };
        by_route.or_else(|| self.resolve_link_local(next_hop, shared))
    }

    /// How to reach the link-local address of `next_hop`, if it has one.
    pub fn resolve_link_local(
        &self,
        next_hop: NextHop,
        shared: Option<InterfaceIndex>,
    ) -> Option<Reach> {
        self.reach_directly(next_hop.link_local()?.into(), shared?, false)
    }

    /// How to reach `next_hop` without leaving the link `shared`, whatever other routes say.
    pub fn resolve_on_link(
        &self,
        next_hop: NextHop,
        shared: Option<InterfaceIndex>,
    ) -> Option<Reach> {
        match self.connected_route(next_hop.address(), shared) {
            Some(route) => self.reach_directly(next_hop.address(), shared?, route.is_onlink),
            None => self.resolve_link_local(next_hop, shared),
        }
    }

    /// Whether `address` is another host's, in a connected network of `link`.
    pub fn is_on_link(&self, address: IpAddr, link: Option<InterfaceIndex>) -> bool {
        self.connected_route(address, link).is_some()
    }

    fn connected_route(
        &self,
        address: IpAddr,
        link: Option<InterfaceIndex>,
    ) -> Option<&UnderlayRoute> {
        let is_connected =
            |route: &UnderlayRoute| route.interface == link && route.gateway.is_none();
        let host = address.into();
        let routes = self.routes.cover_values(&host).flatten();
        routes
            .filter(|route| {
                route.prefix.prefix_len() > 0 && (route.interface.is_none() || is_connected(route))
            })
            .min_by_key(|route| {
                (
                    !route.prefix.prefix_len(),
                    route.metric,
                    route.interface.is_some(),
                )
            })
            .filter(|route| route.interface.is_some())
    }

    fn reach_directly(
        &self,
        address: IpAddr,
        interface: InterfaceIndex,
        is_onlink: bool,
    ) -> Option<Reach> {
        let gateways = vec![Gateway {
            address,
            interface,
            is_onlink,
        }];
        (!self.link(interface).is_down).then_some(Reach {
            gateways,
            igp_cost: 0,
        })
    }

    /// How to reach `next_hop` if a default route counts.
    pub fn resolve_by_default(&self, next_hop: NextHop) -> Option<Reach> {
        let address = next_hop.address();
        let is_routed = next_hop.link_local().map(IpAddr::from) != Some(address);
        self.follow(self.look_up(address).filter(|_| is_routed)?, address)
    }

    pub fn covers(&self, prefix: &IpNet) -> bool {
        self.routes.get_spm(prefix).is_some()
    }

    /// The length of the route that `address` matches; 0 if there is none.
    pub fn longest_match(&self, address: IpAddr) -> u8 {
        self.look_up(address)
            .map_or(0, |route| route.prefix.prefix_len())
    }

    fn look_up(&self, address: IpAddr) -> Option<&UnderlayRoute> {
        self.routes
            .cover_values(&address.into())
            .flatten()
            .filter(|route| {
                route
                    .interface
                    .is_none_or(|interface| !self.link(interface).is_down)
            })
            .min_by_key(|route| {
                (
                    !route.prefix.prefix_len(),
                    route.metric,
                    route.interface.is_some(),
                    route.gateway,
                    route.interface,
                )
            })
    }

    fn follow(&self, route: &UnderlayRoute, address: IpAddr) -> Option<Reach> {
        if route.gateway.is_none() {
            return self.reach_directly(address, route.interface?, route.is_onlink);
        }
        let is_leg =
            |it: &&UnderlayRoute| (it.metric, it.identity) == (route.metric, route.identity);
        let legs = self.routes.get(&route.prefix)?.iter().filter(is_leg);
        let mut gateways: Vec<_> = legs
            .filter_map(|leg| {
                Some(Gateway {
                    address: leg.gateway?,
                    interface: leg.interface?,
                    is_onlink: leg.is_onlink,
                })
            })
            .filter(|gateway| !self.link(gateway.interface).is_down)
            .collect();
        gateways.sort_unstable();
        gateways.truncate(MOST_LEGS);
        let realm = route.realm.filter(|_| self.has_costs_in_realms);
        route.interface.map(|_| Reach {
            gateways,
            igp_cost: realm.unwrap_or(route.metric),
        })
    }

    pub fn gateways(&self, mut each: Vec<Gateway>) -> Gateways {
        each.sort_unstable();
        each.dedup();
        let flushes = each
            .iter()
            .map(|gateway| self.link(gateway.interface).flushes)
            .fold(0, u32::wrapping_add);
        Gateways {
            each: each.into(),

            flushes,
        }
    }

    fn link(&self, interface: InterfaceIndex) -> Link {
        self.links.get(&interface).copied().unwrap_or_default()
    }
}

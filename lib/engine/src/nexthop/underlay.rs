//! A mirror of the kernel's other routes, through which next hops resolve.
//!
//! The kernel's own lookup would not do: it follows BGP routes, and links that have no carrier.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use pbgp_wire::{Family, NextHop};
use prefix_trie::joint::JointPrefixMap;

use super::{
    Discard, Gateway, InterfaceIndex, OwnAddress, RouteKind, Scope, ScopedNextHop, StaticTarget,
    UnderlayChange, UnderlayRoute,
};

/// The most equal paths of an IGP route that are used.
const MOST_LEGS: usize = 16;

/// The gateways of one kernel route, told apart from themselves before their routes were flushed.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Gateways {
    /// Sorted, and empty only for a route that discards.
    pub each: Arc<[Gateway]>,
    pub discard: Option<Discard>,
    flushes: u32,
}

/// How a next hop is reached.
#[derive(Default)]
pub(crate) struct Reach {
    /// Several if the IGP has equal paths.
    pub gateways: Vec<Gateway>,
    pub igp_cost: u32,
    pub discard: Option<Discard>,
}

impl Reach {
    pub fn through(gateways: Vec<Gateway>) -> Self {
        Self {
            gateways,
            ..Self::default()
        }
    }

    pub fn discarding(kind: Discard) -> Self {
        Self {
            discard: Some(kind),
            ..Self::default()
        }
    }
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
    names: HashMap<InterfaceIndex, String>,
    /// `None` until the kernel has told them.
    addresses: Option<Vec<OwnAddress>>,
    /// Those of ours that are installed. Of a prefix's targets, the first that resolves counts.
    pub statics: JointPrefixMap<IpNet, Vec<StaticTarget>>,
    /// Whether the kernel has told its routes.
    pub is_listed: bool,
    /// How many paths are rivals.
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
                (self.rivals, self.is_listed) = (0, true);
                old.filter(|route| Family::of(&route.prefix) != family)
                    .chain(routes)
                    .for_each(|route| self.add(route));
                return rivals + self.rivals > 0;
            }
            UnderlayChange::Added(route) => self.add(route),
            UnderlayChange::Removed(route) => self.remove(route.prefix, |other| *other == route),
            UnderlayChange::Replaced { prefix, metric } => {
                let mut paths = self.routes.get(&prefix).into_iter().flatten();
                let is_it = |route: &UnderlayRoute| {
                    route.metric == metric && route.kind != RouteKind::Elsewhere
                };
                let first = paths.find(|route| is_it(route)).map(|route| route.identity);
                self.remove(prefix, |route| {
                    is_it(route) && Some(route.identity) == first
                });
            }
            UnderlayChange::Link { interface, usable } => {
                self.links.entry(interface).or_default().is_down = !usable;
            }
            UnderlayChange::Flushed(interface) => {
                let link = self.links.entry(interface).or_default();
                link.flushes = link.flushes.wrapping_add(1);
            }
            UnderlayChange::Named(interface, Some(name)) => _ = self.names.insert(interface, name),
            UnderlayChange::Named(interface, None) => _ = self.names.remove(&interface),
            UnderlayChange::Addresses(addresses) => self.addresses = Some(addresses),
            UnderlayChange::Neighbor { .. } => {}
        }
        rivals != self.rivals
    }

    fn add(&mut self, route: UnderlayRoute) {
        let paths = self.routes.entry(route.prefix).or_default();
        if !paths.contains(&route) {
            paths.push(route);
            self.rivals += usize::from(route.is_rival);
        }
    }

    fn remove(&mut self, prefix: IpNet, is_gone: impl Fn(&UnderlayRoute) -> bool) {
        let Some(paths) = self.routes.get_mut(&prefix) else {
            return;
        };
        let gone = paths.extract_if(.., |route| is_gone(route));
        self.rivals -= gone.filter(|route| route.is_rival).count();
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
                .is_some_and(|paths| paths.iter().any(|route| route.is_rival))
    }

    pub fn addresses(&self) -> Option<&[OwnAddress]> {
        self.addresses.as_deref()
    }

    pub fn name_of(&self, interface: InterfaceIndex) -> Option<&str> {
        self.names.get(&interface).map(String::as_str)
    }

    pub(super) fn interface_named(&self, name: &str) -> Option<InterfaceIndex> {
        (self.names.iter()).find_map(|(&interface, other)| (other == name).then_some(interface))
    }

    pub fn is_down(&self, interface: InterfaceIndex) -> bool {
        self.link(interface).is_down
    }

    /// The paths to exactly `prefix`.
    pub fn paths(&self, prefix: &IpNet) -> &[UnderlayRoute] {
        self.routes.get(prefix).map_or(&[], Vec::as_slice)
    }

    pub fn all(&self) -> impl Iterator<Item = &UnderlayRoute> {
        self.routes.values().flatten()
    }

    pub(super) fn within(&self, prefix: &IpNet) -> impl Iterator<Item = &UnderlayRoute> {
        self.routes.children(prefix).flat_map(|(_, paths)| paths)
    }

    /// How to reach a next hop, with no default route and no BGP route.
    pub fn reach(
        &self,
        ScopedNextHop {
            next_hop,
            scope,
            interface,
        }: ScopedNextHop,
    ) -> Option<Reach> {
        let address = next_hop.address();
        let by_kernel = || {
            self.follow(
                self.look_up(address)
                    .filter(|route| route.prefix.prefix_len() > 0)?,
                address,
            )
        };
        let reach = match scope {
            Scope::Discard(kind) => Some(Reach::discarding(kind)),
            Scope::Link => (self.connected_route(address, interface))
                .and_then(|route| self.reach_directly(address, interface?, route.is_onlink)),
            Scope::LinkLocal => None,
            Scope::Direct => self.reach_directly(address, interface?, !address.is_unspecified()),
            _ if next_hop.link_local().map(IpAddr::from) == Some(address) => None,
            Scope::Kernel => by_kernel(),
            Scope::Anywhere => self.resolve_by_static(address).unwrap_or_else(by_kernel),
        };
        reach.or_else(|| self.resolve_link_local(next_hop, interface))
    }

    /// How to reach the link-local address of `next_hop`, if it has one.
    fn resolve_link_local(
        &self,
        next_hop: NextHop,
        shared: Option<InterfaceIndex>,
    ) -> Option<Reach> {
        self.reach_directly(next_hop.link_local()?.into(), shared?, false)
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
                route.prefix.prefix_len() > 0
                    && route.kind != RouteKind::Elsewhere
                    && (route.interface.is_none() || is_connected(route))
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
        (!self.link(interface).is_down).then(|| Reach::through(gateways))
    }

    /// How to reach `next_hop` if a default route counts.
    pub fn resolve_by_default(&self, next_hop: NextHop) -> Option<Reach> {
        let address = next_hop.address();
        let is_routed = next_hop.link_local().map(IpAddr::from) != Some(address);
        // The kernel's longest match would be a static route of ours that leads nowhere.
        let is_routed = is_routed && self.resolve_by_static(address).is_none();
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
                    && route.kind != RouteKind::Elsewhere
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
        if let RouteKind::Discard(kind) = route.kind {
            return self.fall_into(route.prefix, kind);
        }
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
            igp_cost: realm.unwrap_or(route.metric),
            ..Reach::through(gateways)
        })
    }

    pub fn gateways(
        &self,
        Reach {
            gateways: mut each,
            discard,
            ..
        }: Reach,
    ) -> Gateways {
        each.sort_unstable();
        each.dedup();
        let flushes = each
            .iter()
            .map(|gateway| self.link(gateway.interface).flushes)
            .fold(0, u32::wrapping_add);
        Gateways {
            each: each.into(),
            discard,

            flushes,
        }
    }

    fn link(&self, interface: InterfaceIndex) -> Link {
        self.links.get(&interface).copied().unwrap_or_default()
    }
}

//! The routes of our own: networks, static routes, and what is redistributed from the kernel.
//!
//! A prefix has one at most, and it depends on the settings and the kernel's other routes alone. Our
//! own kernel routes are not among those, so nothing can feed back on itself.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use pbgp_policy::{LocalSource, Policy, RouteFacts, RouteType, Verdict};
use pbgp_wire::{PathAttributes, is_martian};

use super::decision::Standing;
use super::{Rib, Route, Screened, Stage};
use crate::nexthop::{
    Discard, InterfaceIndex, RouteKind, Scope, ScopedNextHop, StaticTarget, Underlay,
    UnderlayChange, UnderlayRoute,
};

/// The kernel's own routes, which `connected` stands for, and those that any pbgpd has left.
const UNREDISTRIBUTED_PROTOCOLS: [u8; 2] = [2, 179];

/// A route that the configuration gives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StaticRoute {
    /// Its destination.
    pub prefix: IpNet,
    /// Where it leads. It counts only while that resolves, and no earlier route to its prefix does.
    pub target: StaticTarget,
    /// What it is announced with.
    pub attributes: PathAttributes,
    /// Whether it goes to the kernel.
    pub is_installed: bool,
    /// It loses to any learned route, where others of our own win.
    pub is_fallback: bool,
    /// With one, it competes with learned routes as they do with each other.
    pub weight: Option<u16>,
    /// Whether it gets the preferred source address in the kernel.
    pub has_source: bool,
}

/// The policies through which the kernel's other routes become ours.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Redistribution {
    /// For those of other programs, in the main table.
    pub kernel: Option<Arc<Policy>>,
    /// For the networks of the host's addresses.
    pub connected: Option<Arc<Policy>>,
}

/// What sets a route of our own apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Origin {
    pub source: LocalSource,
    pub is_installed: bool,
    pub has_source: bool,
    pub standing: Standing,
}

impl Stage {
    /// Of a route that is only announced.
    pub fn announced(source: LocalSource) -> Self {
        Self::Originated(Origin {
            source,
            is_installed: false,
            has_source: true,
            standing: Standing::Originated,
        })
    }
}

#[derive(Default, PartialEq, Eq)]
pub(crate) struct Originator {
    networks: BTreeSet<IpNet>,
    statics: BTreeMap<IpNet, Vec<StaticRoute>>,
    /// The gateways whose coming and going decides between the static routes of a prefix.
    choices: Vec<(IpAddr, IpNet)>,
    redistribution: Redistribution,
}

impl Originator {
    pub fn new(
        networks: &[IpNet],
        statics: &[StaticRoute],
        redistribution: &Redistribution,
    ) -> Self {
        let mut by_prefix = BTreeMap::<_, Vec<_>>::new();
        for route in statics {
            by_prefix
                .entry(route.prefix)
                .or_default()
                .push(route.clone());
        }
        let rivals = by_prefix.values().filter(|all| all.len() > 1).flatten();
        let choices = rivals.filter_map(|route| match route.target {
            StaticTarget::Via { address, .. } => Some((address, route.prefix)),
            StaticTarget::Discard(_) => None,
        });
        Self {
            networks: networks.iter().map(IpNet::trunc).collect(),
            choices: choices.collect(),
            statics: by_prefix,
            redistribution: redistribution.clone(),
        }
    }

    pub fn installed_statics(&self) -> impl Iterator<Item = (IpNet, Vec<StaticTarget>)> {
        let installed = self.statics.iter().map(|(&prefix, routes)| {
            let routes = routes.iter().filter(|route| route.is_installed);
            (
                prefix,
                Vec::from_iter(routes.map(|route| route.target.clone())),
            )
        });
        installed.filter(|(_, targets)| !targets.is_empty())
    }

    /// Every prefix that may have a route.
    pub fn prefixes(&self, rib: &Rib) -> BTreeSet<IpNet> {
        let mut all: BTreeSet<_> = self
            .networks
            .iter()
            .chain(self.statics.keys())
            .copied()
            .collect();
        all.extend(self.connected(rib).map(|(prefix, _)| prefix));
        all.extend(self.in_kernel(rib, |_| true));
        all
    }

    /// The prefixes whose route `change` may alter, once it is applied.
    pub fn concerned(&self, change: &UnderlayChange, rib: &Rib) -> Vec<IpNet> {
        let connected = || self.connected(rib).map(|(prefix, _)| prefix);
        let mut concerned = match *change {
            UnderlayChange::Added(UnderlayRoute { prefix, .. })
            | UnderlayChange::Removed(UnderlayRoute { prefix, .. })
            | UnderlayChange::Replaced { prefix, .. } => {
                Vec::from_iter(self.redistribution.kernel.as_ref().map(|_| prefix))
            }
            UnderlayChange::Routes(_, ref new) if self.redistribution.kernel.is_some() => self
                .in_kernel(rib, |_| true)
                .chain(new.iter().map(|route| route.prefix))
                .collect(),
            UnderlayChange::Addresses(ref new) if self.redistribution.connected.is_some() => {
                connected()
                    .chain(new.iter().map(|own| own.connected.trunc()))
                    .collect()
            }
            UnderlayChange::Link { interface, .. } | UnderlayChange::Named(interface, _) => {
                let names_link = |route: &&StaticRoute| {
                    matches!(
                        route.target,
                        StaticTarget::Via {
                            interface: Some(_),
                            ..
                        }
                    )
                };
                (self.in_kernel(rib, move |route| route.interface == Some(interface)))
                    .chain(connected())
                    .chain(
                        self.statics
                            .values()
                            .flatten()
                            .filter(names_link)
                            .map(|route| route.prefix),
                    )
                    .collect()
            }
            _ => Vec::new(),
        };
        let choices = self
            .choices
            .iter()
            .filter(|(gateway, _)| change.may_affect(*gateway));
        concerned.extend(choices.map(|&(_, prefix)| prefix));
        concerned
    }

    fn connected(&self, rib: &Rib) -> impl Iterator<Item = (IpNet, InterfaceIndex)> {
        let addresses = self
            .redistribution
            .connected
            .as_ref()
            .and(rib.next_hops.underlay().addresses());
        (addresses.unwrap_or_default().iter()).map(|own| (own.connected.trunc(), own.interface))
    }

    fn in_kernel(
        &self,
        rib: &Rib,
        is_wanted: impl Fn(&UnderlayRoute) -> bool,
    ) -> impl Iterator<Item = IpNet> {
        let routes = self
            .redistribution
            .kernel
            .iter()
            .flat_map(|_| rib.next_hops.underlay().all());
        routes
            .filter(move |route| is_wanted(route))
            .map(|route| route.prefix)
    }

    /// The first that resolves, or else the last, which waits until it does.
    fn static_route(&self, prefix: &IpNet, underlay: &Underlay) -> Option<&StaticRoute> {
        let (last, earlier) = self.statics.get(prefix)?.split_last()?;
        // At the start, a last resort that discards must not displace a route that was adopted.
        let usable = earlier
            .iter()
            .find(|route| !underlay.is_listed || underlay.resolves(&route.target));
        Some(usable.unwrap_or(last))
    }

    /// The route that `prefix` should have.
    pub fn route<'a>(&self, prefix: &IpNet, rib: &'a Rib) -> Option<Route<'a>> {
        let underlay = rib.next_hops.underlay();
        match self.static_route(prefix, underlay) {
            Some(route) if route.is_fallback => {
                self.redistributed(prefix, rib).or_else(|| route.build(rib))
            }
            Some(route) => route.build(rib),
            None if self.networks.contains(prefix) => {
                let stage = Stage::announced(LocalSource::Network);
                Some(rib.local_route(stage, PathAttributes::default(), None))
            }
            None => self.redistributed(prefix, rib),
        }
    }

    fn redistributed<'a>(&self, prefix: &IpNet, rib: &'a Rib) -> Option<Route<'a>> {
        let underlay = rib.next_hops.underlay();
        let connected =
            (self.connected(rib).filter(|(network, _)| network == prefix)).map(|(_, interface)| {
                let path = UnderlayRoute {
                    interface: Some(interface),
                    ..UnderlayRoute::new(*prefix)
                };
                (LocalSource::Connected, &self.redistribution.connected, path)
            });
        let is_redistributed = |path: &&UnderlayRoute| {
            matches!(path.kind, RouteKind::Unicast | RouteKind::Discard(_))
                && !UNREDISTRIBUTED_PROTOCOLS.contains(&path.protocol)
        };
        let mut in_kernel = Vec::from_iter(underlay.paths(prefix).iter().filter(is_redistributed));
        in_kernel.sort_by_key(|path| path.metric);
        let in_kernel = in_kernel
            .into_iter()
            .map(|&path| (LocalSource::Kernel, &self.redistribution.kernel, path));
        (connected.chain(in_kernel))
            .filter(|(.., path)| {
                !is_martian(prefix) && !path.interface.is_some_and(|link| underlay.is_down(link))
            })
            .find_map(|(source, policy, path)| redistribute(source, policy.as_ref()?, &path, rib))
    }
}

impl StaticRoute {
    fn build<'a>(&self, rib: &'a Rib) -> Option<Route<'a>> {
        let stage = Stage::Originated(Origin {
            source: LocalSource::Static,
            is_installed: self.is_installed,
            has_source: self.has_source,
            standing: standing(self.is_fallback, self.weight),
        });
        let next_hop = rib.next_hops.underlay().next_hop_of(&self.target)?;
        let mut route = rib.local_route(stage, self.attributes.clone(), Some(next_hop));
        route.weight = self.weight.unwrap_or(0);
        Some(route)
    }
}

fn standing(is_fallback: bool, weight: Option<u16>) -> Standing {
    match (is_fallback, weight) {
        (true, _) => Standing::Fallback,
        (false, Some(_)) => Standing::Learned,
        (false, None) => Standing::Originated,
    }
}

fn redistribute<'a>(
    source: LocalSource,
    policy: &Policy,
    path: &UnderlayRoute,
    rib: &'a Rib,
) -> Option<Route<'a>> {
    let (route_type, next_hop) = match path.kind {
        RouteKind::Discard(kind) => {
            let route_type = match kind {
                Discard::Blackhole => RouteType::Blackhole,
                Discard::Unreachable => RouteType::Unreachable,
            };
            (
                route_type,
                Some(ScopedNextHop::discarding(Discard::Blackhole)),
            )
        }
        _ => {
            let direct =
                |(it, link): (IpAddr, _)| ScopedNextHop::new(it.into(), Scope::Direct, Some(link));
            (
                RouteType::Unicast,
                path.gateway.zip(path.interface).map(direct),
            )
        }
    };
    let mut route = rib.local_route(
        Stage::announced(source),
        PathAttributes::default(),
        next_hop,
    );
    let facts = RouteFacts {
        next_hop: path.gateway,
        interface: path
            .interface
            .and_then(|link| rib.next_hops.underlay().name_of(link)),
        protocol: (source == LocalSource::Kernel).then_some(path.protocol),
        route_type: Some(route_type),
        ..route.facts()
    };
    let Verdict::Accept(rules) =
        Screened::of(&facts, policy, &rib.rpki).judge(policy, &path.prefix, &rib.rpki)
    else {
        return None;
    };
    let effects = policy.apply(rules, &mut route.attributes, rib.config.asn);
    if let Stage::Originated(origin) = &mut route.stage {
        origin.standing = standing(effects.is_fallback, effects.weight);
    }
    route.weight = effects.weight.unwrap_or(0);
    if effects.med_is_igp_cost {
        route.attributes.med = Some(path.metric);
    }
    Some(route)
}

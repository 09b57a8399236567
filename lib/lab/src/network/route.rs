//! A namespace's main routing table: changing it, listing it, and asking it the way.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{DelRoute, GetRoute, NewRoute};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteProtocol, RouteType, RouteVia,
};

use super::netlink::{Netlink, Reply};
use super::{Controls, Namespace, nexthop};
use crate::Result;
use crate::error::Doing;

/// Each reply is a datagram of its own, and this many fit a default receive buffer.
const LOOKUPS_PER_SEND: usize = 64;

/// A route of the main table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KernelRoute {
    /// Its destination.
    pub prefix: IpNet,
    /// The gateway in use: of a primary and a backup the one that gets the packets, and of equal
    /// ones the first. Connected routes and black holes have none.
    pub gateway: Option<IpAddr>,
    /// The nexthop object or group that it points at, if any.
    pub nexthop_id: Option<u32>,
    /// Who wrote it: 2 is the kernel, 4 the lab, 12 BIRD, 186 FRR.
    pub protocol: u8,
    /// Among routes to one prefix, the lowest is used.
    pub metric: u32,
}

/// Asks one namespace's kernel where it would send packets, without sending any.
#[derive(Debug)]
pub struct RouteLookup(Netlink);

impl Namespace {
    /// Adds a static route, or replaces the one with this prefix and metric.
    pub fn add_route(&self, prefix: IpNet, gateway: IpAddr, metric: u32) -> Result<()> {
        self.controls()?.add_route(prefix, gateway, metric)
    }

    /// Adds a static route that shares its traffic among `gateways`.
    pub fn add_multipath_route(
        &self,
        prefix: IpNet,
        gateways: &[IpAddr],
        metric: u32,
    ) -> Result<()> {
        let leg = |&gateway: &IpAddr| {
            let mut leg = netlink_packet_route::route::RouteNextHop::default();
            leg.attributes.push(RouteAttribute::Gateway(gateway.into()));
            leg
        };
        let mut route = static_route(prefix, metric);
        route.attributes.push(RouteAttribute::MultiPath(
            gateways.iter().map(leg).collect(),
        ));
        (self.controls()?.0.change(NewRoute(route), NLM_F_CREATE))
            .doing(format_args!("add a route to {prefix}"))
    }

    /// Deletes the route with this prefix and metric, whoever wrote it.
    pub fn delete_route(&self, prefix: IpNet, metric: u32) -> Result<()> {
        self.controls()?.delete_route(prefix, metric)
    }

    /// Every IPv4 and IPv6 route of the main table.
    pub fn routes(&self) -> Result<Vec<KernelRoute>> {
        let mut routes = Vec::new();
        let keep = |message| {
            if let NewRoute(route) = message {
                routes.extend(kernel_route(&route));
            }
        };
        self.netlink()
            .and_then(|mut netlink| netlink.dump(GetRoute(RouteMessage::default()), keep))
            .doing("list routes")?;
        if routes.iter().any(|route| route.nexthop_id.is_some()) {
            let in_use = (self.netlink())
                .and_then(|mut netlink| nexthop::gateways(&mut netlink))
                .doing("list nexthops")?;
            for route in &mut routes {
                let gateway = route.nexthop_id.and_then(|id| in_use.get(&id).copied());
                route.gateway = gateway.or(route.gateway);
            }
        }
        Ok(routes)
    }

    /// How many nexthop objects and groups there are.
    pub fn nexthop_count(&self) -> Result<usize> {
        let gateways = (self.netlink()).and_then(|mut netlink| nexthop::gateways(&mut netlink));
        Ok(gateways.doing("list nexthops")?.len())
    }

    /// The gateway that a packet for `address` would go to, if there is one.
    pub fn gateway(&self, address: IpAddr) -> Result<Option<IpAddr>> {
        Ok(self.route_lookup()?.gateways(&[address])?.pop().flatten())
    }

    /// A socket for many lookups.
    pub fn route_lookup(&self) -> Result<RouteLookup> {
        self.netlink()
            .map(RouteLookup)
            .doing("open a routing socket")
    }
}

impl Controls {
    /// As [`Namespace::add_route`].
    pub fn add_route(&mut self, prefix: IpNet, gateway: IpAddr, metric: u32) -> Result<()> {
        let mut route = static_route(prefix, metric);
        route
            .attributes
            .push(RouteAttribute::Gateway(gateway.into()));
        (self.0.change(NewRoute(route), NLM_F_CREATE | NLM_F_REPLACE))
            .doing(format_args!("add a route to {prefix} via {gateway}"))
    }

    /// As [`Namespace::delete_route`].
    pub fn delete_route(&mut self, prefix: IpNet, metric: u32) -> Result<()> {
        let mut route = static_route(prefix, metric);
        route.header.protocol = RouteProtocol::Unspec;
        (self.0.change(DelRoute(route), 0)).doing(format_args!("delete the route to {prefix}"))
    }
}

impl RouteLookup {
    /// For each address, the gateway that a packet for it would go to, if there is one.
    pub fn gateways(&mut self, addresses: &[IpAddr]) -> Result<Vec<Option<IpAddr>>> {
        let mut gateways = Vec::with_capacity(addresses.len());
        for batch in addresses.chunks(LOOKUPS_PER_SEND) {
            self.look_up(batch, &mut gateways).doing("look up routes")?;
        }
        Ok(gateways)
    }

    fn look_up(&mut self, batch: &[IpAddr], gateways: &mut Vec<Option<IpAddr>>) -> io::Result<()> {
        for &address in batch {
            self.0.queue(GetRoute(route_to(address.into())), 0);
        }
        self.0.flush()?;
        for _ in batch {
            gateways.push(match self.0.reply()? {
                Reply::InnerMessage(NewRoute(route)) => gateway_of(&route.attributes),
                // No route, an unreachable one and a black hole each have an error code.
                _ => None,
            });
        }
        Ok(())
    }
}

pub(super) fn family_of(address: IpAddr) -> AddressFamily {
    match address {
        IpAddr::V4(_) => AddressFamily::Inet,
        IpAddr::V6(_) => AddressFamily::Inet6,
    }
}

fn route_to(prefix: IpNet) -> RouteMessage {
    let mut route = RouteMessage::default();
    route.header.address_family = family_of(prefix.addr());
    route.header.destination_prefix_length = prefix.prefix_len();
    route.attributes = vec![RouteAttribute::Destination(prefix.network().into())];
    route
}

fn static_route(prefix: IpNet, metric: u32) -> RouteMessage {
    let mut route = route_to(prefix);
    route.header.table = RouteHeader::RT_TABLE_MAIN;
    route.header.protocol = RouteProtocol::Static;
    route.header.kind = RouteType::Unicast;
    route.attributes.push(RouteAttribute::Priority(metric));
    route
}

fn kernel_route(route: &RouteMessage) -> Option<KernelRoute> {
    if route.header.table != RouteHeader::RT_TABLE_MAIN {
        return None;
    }
    let mut destination = match route.header.address_family {
        AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
        AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return None,
    };
    let (mut metric, mut nexthop_id) = (0, None);
    for attribute in &route.attributes {
        match attribute {
            RouteAttribute::Destination(address) => destination = ip_address(address)?,
            RouteAttribute::Priority(priority) => metric = *priority,
            RouteAttribute::NhId(id) => nexthop_id = Some(*id),
            _ => {}
        }
    }
    Some(KernelRoute {
        prefix: IpNet::new(destination, route.header.destination_prefix_length).ok()?,
        gateway: gateway_of(&route.attributes),
        nexthop_id,
        protocol: route.header.protocol.into(),
        metric,
    })
}

fn gateway_of(attributes: &[RouteAttribute]) -> Option<IpAddr> {
    attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Gateway(address) => ip_address(address),
        RouteAttribute::Via(RouteVia::Inet6(address)) => Some((*address).into()),
        RouteAttribute::MultiPath(hops) => gateway_of(&hops.first()?.attributes),
        _ => None,
    })
}

fn ip_address(address: &RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(address) => Some((*address).into()),
        RouteAddress::Inet6(address) => Some((*address).into()),
        _ => None,
    }
}

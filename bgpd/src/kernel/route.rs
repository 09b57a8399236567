//! Routes as netlink carries them.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use pbgp_engine::{
    Discard, Gateway, InterfaceIndex, ObjectId, RouteAction, RouteKind, UnderlayRoute,
};
use pbgp_netlink::{Netlink, attribute, put_attribute, put_request, records, short_len, u32_at};
use smart_default::SmartDefault;

use super::nexthop::Objects;

/// Marks our routes, as `proto 179`. The number for BGP in general, 186, is used by FRR.
pub const PROTOCOL: u8 = 179;
/// The usual metric of our routes. A replace matches on prefix and metric alone, so it must be one
/// that nobody else uses; it is above the kernel's default of 1024 so that others win.
pub const ROUTE_METRIC: u32 = 1790;
pub const ROUTE_HEADER_LEN: usize = 12;
const PATH_HEADER_LEN: usize = 8;
const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const RTNH_F_DEAD: u8 = 1;
const RTA_NH_ID: u16 = 30;
pub const RTNH_F_ONLINK: u8 = 4;

/// Where the routes of one pbgpd stand.
#[derive(Clone, Copy, PartialEq, Eq, SmartDefault)]
pub struct Place {
    #[default(libc::RT_TABLE_MAIN.into())]
    pub table: u32,
    #[default(ROUTE_METRIC)]
    pub metric: u32,
}

/// The tables that one pbgpd follows.
#[derive(Clone, Copy, Default)]
pub struct Scope {
    pub ours: Place,
    /// Our table is a VRF's, so it also has the routes that the main and the local table have otherwise.
    pub is_vrf: bool,
}

/// One path of a route or nexthop object.
#[derive(Clone, Copy)]
pub struct Way {
    /// `None` if it forwards nothing.
    pub interface: Option<InterfaceIndex>,
    pub gateway: Option<IpAddr>,
    pub is_onlink: bool,
    pub realm: Option<u32>,
    pub is_dead: bool,
    /// As in an MPLS or SRv6 core. A route of ours through it would go out bare, so none does.
    pub is_encapsulated: bool,
}

impl Way {
    pub fn as_gateway(self) -> Option<Gateway> {
        Some(Gateway {
            address: self.gateway?,
            interface: self.interface?,
            is_onlink: self.is_onlink,
        })
    }
}

/// A route that applies to all packets that come to its table.
pub struct KernelRoute<'a> {
    pub prefix: IpNet,
    pub metric: u32,
    pub protocol: u8,
    table: u32,
    scope: u8,
    kind: RouteKind,
    flags: u8,
    attributes: &'a [u8],
}

impl<'a> KernelRoute<'a> {
    pub fn read(body: &'a [u8]) -> Option<Self> {
        let (header, attributes) = body.split_first_chunk::<ROUTE_HEADER_LEN>()?;
        let [
            family,
            prefix_len,
            source_len,
            tos,
            table,
            protocol,
            scope,
            kind,
            ..,
        ] = *header;
        let flags = u32_at(header, 8)?;
        if source_len != 0 || tos != 0 || flags & libc::RTM_F_CLONED != 0 {
            return None;
        }
        let anywhere = match i32::from(family) {
            libc::AF_INET => IpAddr::from(Ipv4Addr::UNSPECIFIED),
            libc::AF_INET6 => IpAddr::from(Ipv6Addr::UNSPECIFIED),
            _ => return None,
        };
        let destination = attribute(attributes, libc::RTA_DST).map_or(Some(anywhere), address)?;
        let number = |kind| u32_at(attribute(attributes, kind)?, 0);
        Some(Self {
            prefix: IpNet::new(destination, prefix_len).ok()?.trunc(),
            metric: number(libc::RTA_PRIORITY).unwrap_or(0),
            table: number(libc::RTA_TABLE).unwrap_or(table.into()),
            protocol,
            scope,
            kind: match kind {
                libc::RTN_UNICAST => RouteKind::Unicast,
                libc::RTN_BLACKHOLE => RouteKind::Discard(Discard::Blackhole),
                libc::RTN_UNREACHABLE | libc::RTN_PROHIBIT => {
                    RouteKind::Discard(Discard::Unreachable)
                }
                _ => RouteKind::Other,
            },
            flags: flags as u8,
            attributes,
        })
    }

    pub fn place(&self) -> Place {
        Place {
            table: self.table,
            metric: self.metric,
        }
    }

    pub fn is_ours(&self, ours: Place) -> bool {
        self.protocol == PROTOCOL && self.place() == ours
    }

    /// Those of the local table count too: they are this host's addresses, which no next hop may be.
    fn resolves_next_hops(&self, scope: Scope) -> bool {
        match scope.is_vrf {
            true => self.table == scope.ours.table,
            false => [libc::RT_TABLE_MAIN, libc::RT_TABLE_LOCAL]
                .map(u32::from)
                .contains(&self.table),
        }
    }

    pub fn matters(&self, scope: Scope) -> bool {
        self.resolves_next_hops(scope) || self.place() == scope.ours
    }

    /// All that counts of it, if it stands where ours do, and that is in a table of their own.
    pub fn rival_elsewhere(&self, scope: Scope) -> Option<UnderlayRoute> {
        let rival = UnderlayRoute {
            kind: RouteKind::Elsewhere,
            is_rival: true,
            ..UnderlayRoute::new(self.prefix)
        };
        (self.place() == scope.ours && !self.resolves_next_hops(scope)).then_some(rival)
    }

    pub fn discard(&self) -> Option<Discard> {
        match self.kind {
            RouteKind::Discard(kind) => Some(kind),
            _ => None,
        }
    }

    /// Its preferred source address.
    pub fn source(&self) -> Option<IpAddr> {
        address(attribute(self.attributes, libc::RTA_PREFSRC)?)
    }

    /// The nexthop object that it points at.
    pub fn object(&self) -> Option<ObjectId> {
        u32_at(attribute(self.attributes, RTA_NH_ID)?, 0).map(ObjectId)
    }

    pub fn gateways(&self, objects: &Objects) -> Vec<Gateway> {
        let ways = self
            .object()
            .map_or_else(|| self.own_ways(), |id| objects.ways(id));
        // The kernel would refuse a new route with a dead leg.
        let has_life = ways.iter().any(|way| !way.is_dead);
        let ways = ways.into_iter().filter(|way| !(way.is_dead && has_life));
        ways.filter_map(Way::as_gateway).collect()
    }

    /// Each with whether the kernel has marked it dead.
    pub fn paths(&self, objects: &Objects, ours: Place) -> Vec<(UnderlayRoute, bool)> {
        // The kernel takes no gateway under such a route to a device, unless it is told to.
        let has_global_scope =
            self.prefix.addr().is_ipv4() && self.scope == libc::RT_SCOPE_UNIVERSE;
        let details = [libc::RTA_PREFSRC, libc::RTA_METRICS, RTA_NH_ID]
            .map(|kind| attribute(self.attributes, kind));
        let identity = BuildHasherDefault::<DefaultHasher>::new().hash_one((
            self.protocol,
            self.scope,
            details,
        ));
        let path = |way: Way| UnderlayRoute {
            prefix: self.prefix,
            metric: self.metric,
            identity,
            realm: way.realm,
            kind: self.kind,
            protocol: self.protocol,
            is_rival: self.place() == ours,
            interface: way
                .interface
                .filter(|_| self.kind == RouteKind::Unicast && !way.is_encapsulated),
            gateway: way.gateway,
            is_onlink: way.is_onlink || (has_global_scope && way.gateway.is_none()),
        };
        let mut ways = self.own_ways();
        if let Some(id) = self.object()
            && ways.iter().all(|way| way.interface.is_none())
        {
            ways = objects.ways(id);
        }
        ways.into_iter()
            .map(|way| (path(way), way.is_dead))
            .collect()
    }

    /// The paths that the message itself spells out.
    fn own_ways(&self) -> Vec<Way> {
        let way = |interface: Option<u32>, flags: u8, attributes: &[u8]| {
            let via = || attribute(attributes, RTA_VIA)?.get(2..);
            Way {
                interface: interface.map(InterfaceIndex),
                gateway: attribute(attributes, libc::RTA_GATEWAY)
                    .or_else(via)
                    .and_then(address),
                is_onlink: flags & RTNH_F_ONLINK != 0,
                is_dead: flags & RTNH_F_DEAD != 0,
                is_encapsulated: attribute(attributes, RTA_ENCAP).is_some(),
                realm: attribute(attributes, libc::RTA_FLOW).and_then(|value| u32_at(value, 0)),
            }
        };
        let Some(multipath) = attribute(self.attributes, libc::RTA_MULTIPATH) else {
            let interface =
                attribute(self.attributes, libc::RTA_OIF).and_then(|value| u32_at(value, 0));
            return vec![way(interface, self.flags, self.attributes)];
        };
        records(multipath, short_len)
            .filter_map(|record| {
                Some(way(
                    u32_at(record, 4),
                    *record.get(2)?,
                    record.get(PATH_HEADER_LEN..)?,
                ))
            })
            .collect()
    }
}

/// The link on which the kernel reaches `neighbor` from `local` without a gateway, if there is one.
pub fn direct_link(local: IpAddr, neighbor: IpAddr) -> Option<InterfaceIndex> {
    let put = |out: &mut Vec<u8>| {
        let len = IpNet::from(neighbor).prefix_len();
        out.extend([family(neighbor), len, len, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
        put_address(out, libc::RTA_DST, &[], neighbor);
        put_address(out, libc::RTA_SRC, &[], local);
    };
    let read = |body: &[u8]| {
        let (header, attributes) = body.split_first_chunk::<ROUTE_HEADER_LEN>()?;
        let has_gateway = [libc::RTA_GATEWAY, RTA_VIA]
            .iter()
            .any(|&kind| attribute(attributes, kind).is_some());
        let link = attribute(attributes, libc::RTA_OIF)
            .filter(|_| header[7] == libc::RTN_UNICAST && !has_gateway);
        u32_at(link?, 0).map(InterfaceIndex)
    };
    Netlink::open()
        .ok()?
        .ask(libc::RTM_GETROUTE, put, read)
        .ok()?
}

pub fn address(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes)
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .ok()
}

pub fn family(address: IpAddr) -> u8 {
    (if address.is_ipv4() {
        libc::AF_INET
    } else {
        libc::AF_INET6
    }) as u8
}

pub fn put_address(out: &mut Vec<u8>, kind: u16, before: &[u8], address: IpAddr) {
    match address {
        IpAddr::V4(address) => put_attribute(out, kind, &[before, &address.octets()]),
        IpAddr::V6(address) => put_attribute(out, kind, &[before, &address.octets()]),
    }
}

/// What a request says of a route beside its prefix and gateways.
#[derive(Clone, Copy, Default)]
pub struct Details {
    pub place: Place,
    pub group: Option<ObjectId>,
    pub discard: Option<Discard>,
    pub source: Option<IpAddr>,
}

/// Appends a request that only a failure answers. A delete matches our protocol and place alone.
pub fn put_route(
    out: &mut Vec<u8>,
    sequence: u32,
    prefix: IpNet,
    action: &RouteAction,
    Details {
        place,
        group,
        discard,
        source,
    }: Details,
) {
    let route_type = match discard {
        _ if *action == RouteAction::Delete => libc::RTN_UNSPEC,
        None => libc::RTN_UNICAST,
        Some(Discard::Blackhole) => libc::RTN_BLACKHOLE,
        Some(Discard::Unreachable) => libc::RTN_UNREACHABLE,
    };
    let (kind, flags, gateways) = match action {
        RouteAction::Add(gateways) => (
            libc::RTM_NEWROUTE,
            libc::NLM_F_CREATE | libc::NLM_F_EXCL,
            &gateways[..],
        ),
        RouteAction::Replace(gateways) => (
            libc::RTM_NEWROUTE,
            libc::NLM_F_CREATE | libc::NLM_F_REPLACE,
            &gateways[..],
        ),
        RouteAction::Delete => (libc::RTM_DELROUTE, 0, &[][..]),
    };
    let gateways = if group.is_some() { &[] } else { gateways };
    let destination = prefix.addr();
    let route_flags = if let [only] = gateways {
        path_flags(only)
    } else {
        0
    };
    put_request(out, kind, flags, sequence, |out| {
        out.extend_from_slice(&[family(destination), prefix.prefix_len(), 0, 0]);
        out.extend_from_slice(&[
            u8::try_from(place.table).unwrap_or(libc::RT_TABLE_UNSPEC),
            PROTOCOL,
            libc::RT_SCOPE_UNIVERSE,
            route_type,
        ]);
        out.extend_from_slice(&u32::from(route_flags).to_ne_bytes());
        put_address(out, libc::RTA_DST, &[], destination);
        put_attribute(out, libc::RTA_PRIORITY, &[&place.metric.to_ne_bytes()]);
        if place.table > u8::MAX.into() {
            put_attribute(out, libc::RTA_TABLE, &[&place.table.to_ne_bytes()]);
        }
        if let Some(source) = source.filter(|_| route_type == libc::RTN_UNICAST) {
            put_address(out, libc::RTA_PREFSRC, &[], source);
        }
        if let Some(group) = group {
            put_attribute(out, RTA_NH_ID, &[&group.0.to_ne_bytes()]);
        }
        match gateways {
            [] => {}
            [only] => {
                put_attribute(out, libc::RTA_OIF, &[&only.interface.0.to_ne_bytes()]);
                put_gateway(out, only.address, destination);
            }
            _ => put_attribute(
                out,
                libc::RTA_MULTIPATH,
                &[&multipath(gateways, destination)],
            ),
        }
    });
}

pub fn path_flags(gateway: &Gateway) -> u8 {
    RTNH_F_ONLINK * u8::from(gateway.is_onlink && !gateway.address.is_unspecified())
}

fn put_gateway(out: &mut Vec<u8>, gateway: IpAddr, destination: IpAddr) {
    if gateway.is_unspecified() {
        // A device route has none.
    } else if family(gateway) == family(destination) {
        put_address(out, libc::RTA_GATEWAY, &[], gateway);
    } else {
        put_address(
            out,
            RTA_VIA,
            &u16::from(family(gateway)).to_ne_bytes(),
            gateway,
        );
    }
}

fn multipath(gateways: &[Gateway], destination: IpAddr) -> Vec<u8> {
    let mut paths = Vec::new();
    for gateway in gateways {
        let start = paths.len();
        paths.extend_from_slice(&[0, 0, path_flags(gateway), 0]);
        paths.extend_from_slice(&gateway.interface.0.to_ne_bytes());
        put_gateway(&mut paths, gateway.address, destination);
        let len = (paths.len() - start) as u16;
        paths[start..][..2].copy_from_slice(&len.to_ne_bytes());
    }
    paths
}

#[cfg(test)]
mod tests {
    use pbgp_netlink::HEADER_LEN;

    use super::*;

    #[test]
    fn attributes_of_a_newer_kernel_are_passed_over() {
        let prefix: IpNet = "192.0.2.0/24".parse().unwrap();
        let gateway = Gateway {
            address: [198, 51, 100, 1].into(),
            interface: InterfaceIndex(7),
            is_onlink: false,
        };
        let mut request = Vec::new();
        put_route(
            &mut request,
            0,
            prefix,
            &RouteAction::Add([gateway].into()),
            Details::default(),
        );
        let (header, known) = request[HEADER_LEN..].split_at(ROUTE_HEADER_LEN);

        let mut body = header.to_vec();
        put_attribute(&mut body, 4000, &[b"odd"]);
        put_attribute(&mut body, 4001 | libc::NLA_F_NESTED as u16, &[]);
        body.extend(known);
        put_attribute(&mut body, 4002, &[&[0xff; 41]]);
        let route = KernelRoute::read(&body).unwrap();
        assert!(route.is_ours(Place::default()));
        assert_eq!(route.prefix, prefix);
        assert_eq!(route.gateways(&Objects::default()), [gateway]);
    }
}

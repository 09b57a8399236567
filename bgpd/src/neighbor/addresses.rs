//! This router's addresses, as one neighbor sees them.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use ipnet::IpNet;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::if_nametoindex;
use nix::sys::socket::SockaddrStorage;
use pbgp_engine::{Agreement, InterfaceIndex, Peering};
use pbgp_wire::NextHop;

use crate::config::NeighborConfig;

struct OwnAddress {
    interface: String,
    address: IpAddr,
    /// The addresses that it reaches without a gateway.
    connected: IpNet,
}

impl OwnAddress {
    fn new(listed: InterfaceAddress) -> Option<Self> {
        let ip = |address: SockaddrStorage| {
            let ipv4 = address
                .as_sockaddr_in()
                .map(|address| IpAddr::from(address.ip()));
            ipv4.or_else(|| address.as_sockaddr_in6().map(|address| address.ip().into()))
        };
        let address = ip(listed.address?)?;
        let network = listed.destination.and_then(ip).unwrap_or(address);
        let connected = IpNet::with_netmask(network, ip(listed.netmask?)?).ok()?;
        Some(Self {
            interface: listed.interface_name,
            address,
            connected,
        })
    }
}

fn link_local(address: IpAddr) -> Option<Ipv6Addr> {
    match address {
        IpAddr::V6(address) if address.is_unicast_link_local() => Some(address),
        _ => None,
    }
}

/// The facts of a session that has come up with `local` as our end.
///
/// The next hop of the session's own family is `local`. That of the other family is taken from the
/// interface that holds `local`, unless IPv4 routes may have the IPv6 one.
pub fn peering(
    config: &NeighborConfig,
    agreement: &Agreement,
    local: SocketAddr,
) -> io::Result<Peering> {
    let (neighbor, local) = (config.key.address, local.ip());
    let own: Vec<_> = getifaddrs()?.filter_map(OwnAddress::new).collect();
    let on = |interface: Option<&str>| -> Vec<IpAddr> {
        own.iter()
            .filter(|own| Some(own.interface.as_str()) == interface)
            .map(|own| own.address)
            .collect()
    };
    let connected = own.iter().filter(|own| own.connected.contains(&neighbor));
    let connected = connected.max_by_key(|own| (own.address == local, own.connected.prefix_len()));
    let shared = config
        .key
        .interface
        .as_deref()
        .or(connected.map(|own| own.interface.as_str()));
    let holder = own
        .iter()
        .find(|own| own.address == local)
        .map(|own| own.interface.as_str());

    let others = on(config.key.interface.as_deref().or(holder));
    let others = others
        .into_iter()
        .filter(|address| address.is_loopback() == local.is_loopback());
    let candidates: Vec<_> = std::iter::once(local).chain(others).collect();
    let ipv4 = config
        .transport
        .next_hop_ipv4
        .map(IpAddr::from)
        .or(candidates.iter().copied().find(IpAddr::is_ipv4));
    let global = config
        .transport
        .next_hop_ipv6
        .or(candidates.iter().find_map(|&address| match address {
            IpAddr::V6(address) if !address.is_unicast_link_local() => Some(address),
            _ => None,
        }));
    let link_local = link_local(local).or(on(shared).into_iter().find_map(link_local));

    // RFC 2545 section 3: it goes only beside a global address of that same link.
    let link_local =
        link_local.filter(|_| global.is_none_or(|global| on(shared).contains(&global.into())));
    let own_ipv6 = global.or(link_local).map(|address| NextHop::V6 {
        address,
        link_local,
    });
    let prefers_ipv6 =
        agreement.extended_next_hop.receive && config.transport.next_hop_ipv4.is_none();
    let is_ipv4_over_ipv6 =
        agreement.extended_next_hop.send && local.is_ipv6() && (prefers_ipv6 || ipv4.is_none());

    Ok(Peering {
        interface: shared
            .and_then(|name| if_nametoindex(name).ok())
            .map(InterfaceIndex),
        // A neighbor on this host shares no link with us.
        is_one_hop: config.transport.hops == 1 && !neighbor.is_loopback(),
        own_ipv4: if is_ipv4_over_ipv6 {
            own_ipv6
        } else {
            ipv4.map(NextHop::from)
        },
        own_ipv6,
        ..agreement.peering(neighbor, &config.session)
    })
}

//! This router's addresses, as one neighbor sees them.

use std::net::{IpAddr, Ipv6Addr};

use nix::net::if_::if_nametoindex;
use pbgp_engine::{Agreement, InterfaceIndex, OwnAddress, Peering};
use pbgp_wire::{Family, NextHop};

use crate::config::NeighborConfig;
use crate::kernel::direct_link;

/// The link that the neighbor is on, if it is on one of ours.
pub fn shared_link(
    config: &NeighborConfig,
    local: IpAddr,
    own: &[OwnAddress],
) -> Option<InterfaceIndex> {
    let neighbor = config.key.address;
    if let Some(name) = config.key.interface.as_deref() {
        return if_nametoindex(name).ok().map(InterfaceIndex);
    }
    // The route may be a longer one through a gateway, or the neighbor may be on this host.
    direct_link(local, neighbor).or_else(|| {
        let connected = own.iter().filter(|own| own.connected.contains(&neighbor));
        Some(
            connected
                .max_by_key(|own| (own.address == local, own.connected.prefix_len()))?
                .interface,
        )
    })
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
    local: IpAddr,
    shared: Option<InterfaceIndex>,
    own: &[OwnAddress],
) -> Peering {
    let neighbor = config.key.address;
    let on = |interface: Option<InterfaceIndex>| -> Vec<IpAddr> {
        let there = own.iter().filter(|own| Some(own.interface) == interface);
        there.map(|own| own.address).collect()
    };
    // An unnumbered link may borrow the address of another.
    let holders = own
        .iter()
        .filter(|own| own.address == local)
        .map(|own| own.interface);
    let others = on(holders
        .min_by_key(|&holder| Some(holder) != shared)
        .or(shared));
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
    // Of a family that its address is not of, it is taken to be in our network on that link.
    let shared_network = |family| {
        let is_other = family != Family::of(&neighbor.into()) || config.key.interface.is_some();
        let there = own
            .iter()
            .filter(|it| Some(it.interface) == shared && self::link_local(it.address).is_none());
        let mut networks = there.map(|it| it.connected.trunc());
        networks.find(|it| Family::of(it) == family && (is_other || it.contains(&neighbor)))
    };

    let prefers_ipv6 =
        agreement.extended_next_hop.receive && config.transport.next_hop_ipv4.is_none();
    let is_ipv4_over_ipv6 =
        agreement.extended_next_hop.send && local.is_ipv6() && (prefers_ipv6 || ipv4.is_none());

    Peering {
        interface: shared,
        shared_networks: [Family::Ipv4, Family::Ipv6].map(shared_network),
        // A neighbor on this host shares no link with us.
        is_one_hop: config.transport.hops == 1 && !neighbor.is_loopback(),
        own_ipv4: if is_ipv4_over_ipv6 {
            own_ipv6
        } else {
            ipv4.map(NextHop::from)
        },
        own_ipv6,
        ..agreement.peering(neighbor, &config.session)
    }
}

//! The kernel's routes and links. Only the attributes needed are read, so new ones do no harm.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use pbgp_netlink::{Netlink, attribute, u32_at};

const ROUTE_HEADER: usize = 12;
const LINK_HEADER: usize = 16;

/// A network interface.
#[derive(Debug, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub is_ethernet: bool,
    pub mac: Option<[u8; 6]>,
    /// The link that it runs over, as a VLAN does.
    pub parent: Option<u32>,
    /// The bond, bridge or VRF that it is part of.
    pub master: Option<u32>,
}

pub fn links() -> io::Result<Vec<Link>> {
    Netlink::open()?.dump(libc::RTM_GETLINK, libc::AF_UNSPEC, link)
}

pub fn link(message: &[u8]) -> Option<Link> {
    let (header, attributes) = message.split_first_chunk::<LINK_HEADER>()?;
    let number = |kind| u32_at(attribute(attributes, kind)?, 0);
    let name = attribute(attributes, libc::IFLA_IFNAME)?
        .split(|&byte| byte == 0)
        .next()?;
    let hardware = u16::from_ne_bytes(*header[2..].first_chunk()?);
    let parent_is_here = number(libc::IFLA_LINK_NETNSID).is_none();
    Some(Link {
        index: u32_at(header, 4)?,
        name: String::from_utf8_lossy(name).into_owned(),
        is_ethernet: matches!(hardware, libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK),
        mac: attribute(attributes, libc::IFLA_ADDRESS).and_then(|it| it.try_into().ok()),
        parent: number(libc::IFLA_LINK).filter(|_| parent_is_here),
        master: number(libc::IFLA_MASTER),
    })
}

pub struct Route {
    pub prefix: IpNet,
    /// It is connected, or drops what no more-specific takes, as that of our own aggregate does.
    pub is_own: bool,
}

/// The main routing table, with repeats.
pub fn main_table() -> io::Result<Vec<Route>> {
    let (mut netlink, mut prefixes) = (Netlink::open()?, Vec::new());
    for family in [libc::AF_INET, libc::AF_INET6] {
        prefixes.extend(netlink.dump(libc::RTM_GETROUTE, family, destination)?);
    }
    Ok(prefixes)
}

pub fn destination(route: &[u8]) -> Option<Route> {
    let (&[family, length, _, _, table, protocol, _, kind, flags @ ..], attributes) =
        route.split_first_chunk::<ROUTE_HEADER>()?;
    // Cloned routes are the kernel's notes on single hosts, such as a path MTU.
    if table != libc::RT_TABLE_MAIN || u32::from_ne_bytes(flags) & libc::RTM_F_CLONED != 0 {
        return None;
    }
    let address = attribute(attributes, libc::RTA_DST);
    let address = match family.into() {
        libc::AF_INET => IpAddr::from(address.map_or(Ok([0; 4]), TryFrom::try_from).ok()?),
        libc::AF_INET6 => IpAddr::from(address.map_or(Ok([0; 16]), TryFrom::try_from).ok()?),
        _ => return None,
    };
    let is_own = protocol == libc::RTPROT_KERNEL || kind != libc::RTN_UNICAST;
    Some(Route {
        prefix: IpNet::new(address, length).ok()?,
        is_own,
    })
}

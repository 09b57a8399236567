//! Virtual Ethernet links and their addresses.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::AsRawFd;

use ipnet::{IpNet, Ipv4Net};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage::{NewAddress, NewLink, SetLink};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};

use super::route::family_of;
use super::{Controls, Namespace};
use crate::Result;
use crate::error::Doing;

const LOOPBACK_INDEX: u32 = 1;

/// One end of a link.
#[derive(Clone, Debug)]
pub struct Interface {
    /// The host that it belongs to.
    pub namespace: Namespace,
    /// Its name, `linkN` at both ends.
    pub name: String,
    /// Its index in its namespace.
    pub index: u32,
    /// `198.18.N.1` or `.2`, in a /24.
    pub ipv4: Ipv4Addr,
    /// `2001:2:0:N::1` or `::2`, in a /64 of the range set aside for benchmarks (RFC 5180).
    pub ipv6: Ipv6Addr,
    /// `fe80::N:1` or `:2`.
    pub link_local: Ipv6Addr,
}

/// Joins two namespaces by link `number`, which neither may have yet, and returns its ends in the
/// same order, up and with their addresses.
pub fn link(number: u8, first: &Namespace, second: &Namespace) -> Result<(Interface, Interface)> {
    let ends = (
        Interface::new(first, number, 1),
        Interface::new(second, number, 2),
    );
    create_veth(&ends.0, &ends.1).doing(format_args!("create link {number}"))?;
    ends.0.set_up()?;
    ends.1.set_up()?;
    Ok(ends)
}

impl Interface {
    fn new(namespace: &Namespace, number: u8, end: u8) -> Self {
        Self {
            namespace: namespace.clone(),
            name: format!("link{number}"),
            // The kernel reports a loss of carrier up to a second late if both ends share an index.
            index: 100 + 2 * u32::from(number) + u32::from(end),
            ipv4: Ipv4Addr::new(198, 18, number, end),
            ipv6: Ipv6Addr::new(0x2001, 2, 0, number.into(), 0, 0, 0, end.into()),
            link_local: Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, number.into(), end.into()),
        }
    }

    /// Takes this end down, so that the other end loses carrier.
    pub fn set_down(&self) -> Result<()> {
        self.namespace.controls()?.set_down(self)
    }

    /// Brings this end up, with its addresses.
    pub fn set_up(&self) -> Result<()> {
        self.namespace
            .controls()?
            .set_flags(self.index, LinkFlags::Up)?;
        self.add_address(IpNet::new_assert(self.ipv4.into(), 24))?;
        // A kernel without IPv6 still serves IPv4 labs.
        if std::path::Path::new("/proc/sys/net/ipv6").exists() {
            self.add_address(IpNet::new_assert(self.link_local.into(), 64))?;
            self.add_address(IpNet::new_assert(self.ipv6.into(), 64))?;
        }
        Ok(())
    }

    /// Adds an address, given with the length of its subnet.
    pub fn add_address(&self, address: IpNet) -> Result<()> {
        add_address(&self.namespace, self.index, address)
    }
}

impl Namespace {
    /// Gives the host an address that belongs to no link.
    pub fn add_loopback_address(&self, address: IpAddr) -> Result<()> {
        add_address(self, LOOPBACK_INDEX, address.into())
    }

    /// Gives the host every address of an IPv4 network.
    pub fn hold_network(&self, network: Ipv4Net) -> Result<()> {
        add_address(self, LOOPBACK_INDEX, network.into())
    }
}

pub(super) fn bring_up_loopback(namespace: &Namespace) -> Result<()> {
    namespace
        .controls()?
        .set_flags(LOOPBACK_INDEX, LinkFlags::Up)
}

fn create_veth(first: &Interface, second: &Interface) -> io::Result<()> {
    let describe = |end: &Interface| -> io::Result<LinkMessage> {
        let mut message = LinkMessage::default();
        message.header.index = end.index;
        message.attributes = vec![
            LinkAttribute::IfName(end.name.clone()),
            LinkAttribute::NetNsFd(end.namespace.descriptor()?.as_raw_fd()),
        ];
        Ok(message)
    };
    let mut message = describe(first)?;
    message.attributes.push(LinkAttribute::LinkInfo(vec![
        LinkInfo::Kind(InfoKind::Veth),
        LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(describe(second)?))),
    ]));
    let mut netlink = first.namespace.netlink()?;
    netlink.change(NewLink(message), NLM_F_CREATE | NLM_F_EXCL)
}

impl Controls {
    /// As [`Interface::set_down`], for an interface of this namespace.
    pub fn set_down(&mut self, interface: &Interface) -> Result<()> {
        self.set_flags(interface.index, LinkFlags::empty())
    }

    fn set_flags(&mut self, index: u32, flags: LinkFlags) -> Result<()> {
        let mut message = LinkMessage::default();
        message.header.index = index;
        message.header.flags = flags;
        message.header.change_mask = LinkFlags::Up;
        (self.0.change(SetLink(message), 0))
            .doing(format_args!("change the state of interface {index}"))
    }
}

fn add_address(namespace: &Namespace, index: u32, address: IpNet) -> Result<()> {
    let mut message = AddressMessage::default();
    message.header.family = family_of(address.addr());
    message.header.prefix_len = address.prefix_len();
    message.header.index = index;
    message.header.flags = AddressHeaderFlags::Nodad;
    message.attributes = vec![AddressAttribute::Local(address.addr())];
    namespace
        .netlink()
        .and_then(|mut netlink| netlink.change(NewAddress(message), NLM_F_CREATE | NLM_F_REPLACE))
        .doing(format_args!("add address {address}"))
}

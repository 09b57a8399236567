//! Links, their addresses and their neighbors, as netlink carries them.

use std::ffi::CStr;

use ipnet::IpNet;
use pbgp_engine::{Gateway, InterfaceIndex, OwnAddress, UnderlayChange};
use pbgp_netlink::{Message, Netlink, attribute, put_request, u32_at};

use super::route::{address, family, put_address};

const LINK_HEADER_LEN: usize = 16;
pub const ADDRESS_HEADER_LEN: usize = 8;
const NEIGHBOR_HEADER_LEN: usize = 12;
const IFLA_CARRIER_DOWN_COUNT: u16 = 48;
const IFLA_VRF_TABLE: u16 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LinkState {
    Down,
    NoCarrier,
    Usable,
}

#[derive(Clone, Copy)]
pub struct Link {
    pub interface: InterfaceIndex,
    /// Ends with a zero.
    name: [u8; libc::IFNAMSIZ],
    pub state: LinkState,
    pub carrier_losses: u32,
    /// It is stacked on no other link, so the kernel may be late in reporting its carrier.
    pub is_port: bool,
}

impl Link {
    pub fn read(body: &[u8]) -> Option<Self> {
        let (index, flags) = (u32_at(body, 4)?, u32_at(body, 8)? as i32);
        let number = |kind| u32_at(attribute(body.get(LINK_HEADER_LEN..)?, kind)?, 0);
        let state = match (flags & libc::IFF_UP != 0, flags & libc::IFF_LOWER_UP != 0) {
            (false, _) => LinkState::Down,
            (true, false) => LinkState::NoCarrier,
            (true, true) => LinkState::Usable,
        };
        // Bridges report on their ports in a family of their own.
        let is_link = i32::from(*body.first()?) == libc::AF_UNSPEC;
        let mut name = [0; _];
        let given = attribute(body.get(LINK_HEADER_LEN..)?, libc::IFLA_IFNAME).unwrap_or_default();
        name.iter_mut()
            .zip(given)
            .for_each(|(to, from)| *to = *from);
        is_link.then(|| Self {
            name,
            interface: InterfaceIndex(index),
            state,
            carrier_losses: number(IFLA_CARRIER_DOWN_COUNT).unwrap_or(0),
            is_port: flags & libc::IFF_LOOPBACK == 0
                && number(libc::IFLA_LINK).is_none_or(|lower| lower == index),
        })
    }

    pub fn name(&self) -> Option<String> {
        Some(
            CStr::from_bytes_until_nul(&self.name)
                .ok()?
                .to_string_lossy()
                .into_owned(),
        )
    }

    pub fn down(self) -> Self {
        Self {
            state: LinkState::Down,
            ..self
        }
    }

    /// As it is now, whatever the kernel has reported.
    pub fn ask(netlink: &mut Netlink, interface: InterfaceIndex) -> Option<Self> {
        let header = [0, interface.0, 0, 0].map(u32::to_ne_bytes);
        let put = |out: &mut Vec<u8>| out.extend(header.as_flattened());
        netlink.ask(libc::RTM_GETLINK, put, Self::read).ok()?
    }
}

/// The routing table of a link that is a VRF.
pub fn vrf_table(body: &[u8]) -> Option<u32> {
    let info = attribute(body.get(LINK_HEADER_LEN..)?, libc::IFLA_LINKINFO)?;
    attribute(info, libc::IFLA_INFO_KIND).filter(|kind| kind == b"vrf\0")?;
    u32_at(
        attribute(attribute(info, libc::IFLA_INFO_DATA)?, IFLA_VRF_TABLE)?,
        0,
    )
}

/// An address of this host, as the kernel tells of it.
pub struct KernelAddress {
    pub own: OwnAddress,
    /// Duplicate address detection has yet to pass it.
    pub is_tentative: bool,
}

impl KernelAddress {
    pub fn read(body: &[u8]) -> Option<Self> {
        let (header, attributes) = body.split_first_chunk::<ADDRESS_HEADER_LEN>()?;
        let find = |kind| attribute(attributes, kind).and_then(address);
        let far = find(libc::IFA_ADDRESS).or_else(|| find(libc::IFA_LOCAL))?;
        Some(Self {
            own: OwnAddress {
                interface: InterfaceIndex(u32_at(header, 4)?),
                address: find(libc::IFA_LOCAL).unwrap_or(far),
                connected: IpNet::new(far, header[1]).ok()?,
            },
            is_tentative: u32::from(header[2]) & libc::IFA_F_TENTATIVE != 0,
        })
    }
}

/// What an `RTM_NEWNEIGH` says of whether a host answers, if it says.
pub fn read_neighbor(message: &Message) -> Option<UnderlayChange> {
    let (header, attributes) = message.body.split_first_chunk::<NEIGHBOR_HEADER_LEN>()?;
    let answers = match u16::from_ne_bytes([header[8], header[9]]) {
        libc::NUD_REACHABLE | libc::NUD_STALE | libc::NUD_PERMANENT | libc::NUD_NOARP => true,
        // `ip neighbor flush` takes entries through this state too.
        libc::NUD_FAILED if message.port == 0 => false,
        _ => return None,
    };
    let is_ip = [libc::AF_INET, libc::AF_INET6].contains(&header[0].into());
    Some(UnderlayChange::Neighbor {
        interface: InterfaceIndex(u32_at(header, 4)?),
        address: address(attribute(attributes, libc::NDA_DST).filter(|_| is_ip)?)?,
        answers,
    })
}

/// Appends a request that has the kernel look for `gateway`, as a packet to it would.
pub fn put_solicitation(out: &mut Vec<u8>, sequence: u32, gateway: &Gateway) {
    put_request(
        out,
        libc::RTM_NEWNEIGH,
        libc::NLM_F_CREATE,
        sequence,
        |out| {
            out.extend([family(gateway.address), 0, 0, 0]);
            out.extend(gateway.interface.0.to_ne_bytes());
            out.extend([0, 0, libc::NTF_USE, 0]);
            put_address(out, libc::NDA_DST, &[], gateway.address);
        },
    );
}

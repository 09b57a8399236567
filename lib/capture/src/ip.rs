//! The outermost IP header of a frame, and on request what follows it.

use std::net::IpAddr;

use crate::LinkType;
use crate::bytes::{array, be16};

const HOP_BY_HOP: u8 = 0;
const TCP: u8 = 6;
const UDP: u8 = 17;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;
const SCTP: u8 = 132;

/// Why a frame gives no IP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoIp {
    /// It carries something else, such as ARP, or an IP header that cannot be right.
    OtherProtocol,
    /// Too few bytes were captured to reach the destination address.
    HeaderCut,
    /// Its link layer is not one that this crate knows.
    UnknownLink(LinkType),
}

/// An IPv4 or IPv6 packet, of which only the fixed header has to be present.
#[derive(Clone, Copy, Debug)]
pub struct IpPacket<'a> {
    /// The source address.
    pub source: IpAddr,
    /// The destination address.
    pub destination: IpAddr,
    /// The packet's length on the wire, IP header included, however little was captured.
    pub length: u32,
    data: &'a [u8],
}

/// What follows the IP header and its extensions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transport<'a> {
    /// The IP protocol number.
    pub protocol: u8,
    /// The captured bytes, from the transport header on, without link-layer padding.
    pub segment: &'a [u8],
    /// Set if `segment` is only a piece of a datagram.
    pub fragment: Option<Fragment>,
}

/// The place of a fragment in its datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    /// Shared by the fragments of one datagram.
    pub id: u32,
    /// In bytes.
    pub offset: u16,
    /// Whether this is the final piece.
    pub last: bool,
}

/// The five-tuple. Ports are zero where the protocol or the capture has none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlowKey {
    /// The source address.
    pub source: IpAddr,
    /// The destination address.
    pub destination: IpAddr,
    /// The IP protocol number.
    pub protocol: u8,
    /// The source port.
    pub source_port: u16,
    /// The destination port.
    pub destination_port: u16,
}

impl<'a> IpPacket<'a> {
    /// IPv4's identification and fragment offset. IPv6 has none.
    pub(crate) fn identification(&self) -> Option<[u8; 4]> {
        array(self.data, 4).filter(|_| self.source.is_ipv4())
    }

    /// `wire_length` stands in for a length field of zero, which segmentation offload and
    /// jumbograms leave behind.
    #[inline]
    pub(crate) fn parse(data: &'a [u8], wire_length: u32) -> Result<Self, NoIp> {
        match data.first().ok_or(NoIp::HeaderCut)? {
            0x45..=0x4f => Self::parse_v4(data, wire_length).ok_or(NoIp::HeaderCut),
            0x60..=0x6f => Self::parse_v6(data, wire_length).ok_or(NoIp::HeaderCut),
            _ => Err(NoIp::OtherProtocol),
        }
    }

    #[inline]
    fn parse_v4(data: &'a [u8], wire_length: u32) -> Option<Self> {
        Some(Self {
            destination: array::<4>(data, 16)?.into(),
            source: array::<4>(data, 12)?.into(),
            length: match be16(data, 2)? {
                0 => wire_length,
                length => length.into(),
            },
            data,
        })
    }

    #[inline]
    fn parse_v6(data: &'a [u8], wire_length: u32) -> Option<Self> {
        Some(Self {
            destination: array::<16>(data, 24)?.into(),
            source: array::<16>(data, 8)?.into(),
            length: match (be16(data, 4)?, *data.get(6)?) {
                (0, HOP_BY_HOP | TCP | UDP) => wire_length,
                (payload, _) => 40 + u32::from(payload),
            },
            data,
        })
    }

    /// The transport layer, unless the capture ends inside IPv6's extension headers.
    pub fn transport(&self) -> Option<Transport<'a>> {
        let data = self.data.get(..self.length as usize).unwrap_or(self.data);
        match self.destination {
            IpAddr::V4(_) => transport_v4(data),
            IpAddr::V6(_) => transport_v6(data),
        }
    }

    /// The flow that the packet belongs to.
    pub fn flow(&self) -> FlowKey {
        let transport = self.transport();
        let (source_port, destination_port) = transport.and_then(|t| t.ports()).unwrap_or_default();
        FlowKey {
            source: self.source,
            destination: self.destination,
            protocol: transport.map_or(0, |transport| transport.protocol),
            source_port,
            destination_port,
        }
    }
}

fn transport_v4(data: &[u8]) -> Option<Transport<'_>> {
    let header_size = usize::from(data.first()? & 0x0f) * 4;
    let flags = be16(data, 6)?;
    Some(Transport {
        protocol: *data.get(9)?,
        segment: data.get(header_size..).unwrap_or_default(),
        fragment: Fragment::new(be16(data, 4)?.into(), flags << 3, flags & 0x2000 == 0),
    })
}

fn transport_v6(data: &[u8]) -> Option<Transport<'_>> {
    let mut protocol = *data.get(6)?;
    let mut segment = data.get(40..)?;
    let mut fragment = None;
    while fragment.is_none() {
        let size = match protocol {
            HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS => (usize::from(*segment.get(1)?) + 1) * 8,
            AUTHENTICATION => (usize::from(*segment.get(1)?) + 2) * 4,
            FRAGMENT => {
                let flags = be16(segment, 2)?;
                let id = u32::from_be_bytes(array(segment, 4)?);
                fragment = Fragment::new(id, flags & !7, flags & 1 == 0);
                8
            }
            _ => break,
        };
        protocol = *segment.first()?;
        segment = segment.get(size..)?;
    }
    Some(Transport {
        protocol,
        segment,
        fragment,
    })
}

impl Fragment {
    fn new(id: u32, offset: u16, last: bool) -> Option<Self> {
        (offset > 0 || !last).then_some(Self { id, offset, last })
    }
}

impl<'a> Transport<'a> {
    /// Source and destination port of TCP, UDP and SCTP.
    pub fn ports(&self) -> Option<(u16, u16)> {
        let has_header = self.fragment.is_none_or(|fragment| fragment.offset == 0);
        if !has_header || !matches!(self.protocol, TCP | UDP | SCTP) {
            return None;
        }
        Some((be16(self.segment, 0)?, be16(self.segment, 2)?))
    }

    /// The captured bytes after a TCP or UDP header.
    pub fn payload(&self) -> Option<&'a [u8]> {
        self.ports()?;
        match self.protocol {
            TCP => self
                .segment
                .get(usize::from(self.segment.get(12)? >> 4) * 4..),
            UDP => self.segment.get(8..),
            _ => None,
        }
    }

    /// Whether this is UDP.
    pub fn is_udp(&self) -> bool {
        self.protocol == UDP
    }
}

//! BFD over UDP: RFC 5881 for one hop, and RFC 5883 for more.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use pbgp_wire::bfd::{Packet, PacketError};
use socket2::{Domain, Socket, Type};

const SOURCE_PORTS: RangeInclusive<u16> = 49152..=65535;
/// About 10,000 packets, or half a second of 1,000 sessions at 50 ms.
const RECEIVE_BUFFER: usize = 4 << 20;

/// One of the four ports on which packets arrive.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Port {
    pub is_ipv4: bool,
    pub is_multihop: bool,
}

impl Port {
    pub fn number(self) -> u16 {
        if self.is_multihop { 4784 } else { 3784 }
    }

    fn open_socket(self) -> io::Result<Socket> {
        let domain = Domain::for_address(self.wildcard(0));
        let socket = Socket::new(domain, Type::DGRAM.nonblocking(), None)?;
        if !self.is_ipv4 {
            socket.set_only_v6(true)?;
        }
        Ok(socket)
    }

    fn wildcard(self, number: u16) -> SocketAddr {
        match self.is_ipv4 {
            true => (Ipv4Addr::UNSPECIFIED, number).into(),
            false => (Ipv6Addr::UNSPECIFIED, number).into(),
        }
    }
}

/// An address, and for a link-local one the index of its interface.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Remote {
    pub address: IpAddr,
    pub scope: u32,
}

pub struct Datagram {
    pub from: Remote,
    pub to: Option<IpAddr>,
    pub ttl: i32,
    pub packet: Result<Packet, PacketError>,
}

pub struct Listener {
    socket: Socket,
    ancillary: Vec<u8>,
}

impl Listener {
    /// Without SO_REUSEADDR, which would let two programs take each other's packets in silence.
    pub fn open(port: Port) -> io::Result<Self> {
        let socket = port.open_socket()?;
        if port.is_ipv4 {
            setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        } else {
            setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true)?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        }
        if setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER).is_err() {
            socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        }
        socket.bind(&port.wildcard(port.number()).into())?;
        Ok(Self {
            socket,
            ancillary: nix::cmsg_space!(libc::in6_pktinfo, libc::c_int),
        })
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    /// `None` if nothing waits.
    pub fn receive(&mut self) -> Option<Datagram> {
        // A packet's length is one byte.
        let mut payload = [0; 256];
        let mut parts = [IoSliceMut::new(&mut payload)];
        let message = recvmsg::<SockaddrStorage>(
            self.socket.as_raw_fd(),
            &mut parts,
            Some(&mut self.ancillary),
            MsgFlags::empty(),
        )
        .ok()?;
        let (mut to, mut ttl) = (None, 0);
        for fact in message.cmsgs().into_iter().flatten() {
            match fact {
                ControlMessageOwned::Ipv4Ttl(value) | ControlMessageOwned::Ipv6HopLimit(value) => {
                    ttl = value
                }
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    to = Some(info.ipi_spec_dst.s_addr.to_ne_bytes().into())
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    to = Some(info.ipi6_addr.s6_addr.into())
                }
                _ => {}
            }
        }
        let (source, len) = (message.address?, message.bytes);
        let (address, scope) = match source.as_sockaddr_in6() {
            Some(source) => (source.ip().into(), source.scope_id()),
            None => (source.as_sockaddr_in()?.ip().into(), 0),
        };
        Some(Datagram {
            from: Remote { address, scope },
            to,
            ttl,
            packet: Packet::decode(&payload[..len]),
        })
    }
}

/// Each session has its own, for a source port of its own, and so that packets which wait for a
/// dead neighbor's link-layer address fill no other session's buffer.
pub struct Sender {
    socket: Socket,
    port: Port,
}

impl Sender {
    /// `chance` picks the first source port to try.
    pub fn open(port: Port, chance: usize) -> io::Result<Self> {
        let socket = port.open_socket()?;
        crate::tcp::mark(&socket, port.is_ipv4, u8::MAX)?;
        // Nothing is read from it.
        socket.set_recv_buffer_size(0)?;
        let count = SOURCE_PORTS.len();
        for source in SOURCE_PORTS.cycle().skip(chance % count).take(count) {
            match socket.bind(&port.wildcard(source).into()) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                bound => return bound.map(|()| Self { socket, port }),
            }
        }
        Err(io::ErrorKind::AddrInUse.into())
    }

    /// Without `from`, the kernel chooses the source address.
    pub fn send(&self, packet: &Packet, from: Option<IpAddr>, to: Remote) -> io::Result<()> {
        let destination = SockaddrStorage::from(match to.address {
            IpAddr::V4(address) => SocketAddr::from((address, self.port.number())),
            IpAddr::V6(address) => {
                SocketAddrV6::new(address, self.port.number(), 0, to.scope).into()
            }
        });
        let send = |source: &[ControlMessage<'_>]| {
            sendmsg(
                self.socket.as_raw_fd(),
                &[IoSlice::new(&packet.encode())],
                source,
                MsgFlags::empty(),
                Some(&destination),
            )
        };
        let any = self.port.wildcard(0).ip();
        match from.unwrap_or(any) {
            IpAddr::V4(from) => send(&[ControlMessage::Ipv4PacketInfo(&libc::in_pktinfo {
                ipi_ifindex: to.scope as i32,
                ipi_spec_dst: libc::in_addr {
                    s_addr: u32::from_ne_bytes(from.octets()),
                },
                ipi_addr: libc::in_addr { s_addr: 0 },
            })]),
            IpAddr::V6(from) => send(&[ControlMessage::Ipv6PacketInfo(&libc::in6_pktinfo {
                ipi6_ifindex: to.scope,
                ipi6_addr: libc::in6_addr {
                    s6_addr: from.octets(),
                },
            })]),
        }?;
        Ok(())
    }
}

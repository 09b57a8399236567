//! Raw sockets, which need CAP_NET_RAW.
//!
//! A packet that brings its own IP header goes to the host that it is sent to, whatever destination
//! that header names. So an echo leaves through any gateway, with no route and no rule of its own.

use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6, UdpSocket};
use std::num::NonZeroU32;

use pbgp_engine::Gateway;
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use super::packet::{IDENTIFIER, REPLY_V4, REPLY_V6};

/// Each gateway has its own, since echoes that wait for ARP fill a socket's buffer.
pub struct Sender {
    socket: Socket,
    gateway: SocketAddr,
}

impl Sender {
    pub fn open(
        Gateway {
            address, interface, ..
        }: Gateway,
    ) -> io::Result<Self> {
        let gateway = match address {
            IpAddr::V4(address) => (address, 0).into(),
            IpAddr::V6(address) => SocketAddrV6::new(address, 0, 0, interface.0).into(),
        };
        let socket = Socket::new(
            Domain::for_address(gateway),
            Type::RAW.nonblocking(),
            Some(libc::IPPROTO_RAW.into()),
        )?;
        // The option is the same for both families.
        socket.bind_device_by_index_v4(NonZeroU32::new(interface.0))?;
        Ok(Self { socket, gateway })
    }

    pub fn send(&self, packet: &[u8]) -> io::Result<()> {
        (self
            .socket
            .send_to_with_flags(packet, &self.gateway.into(), libc::MSG_DONTROUTE))
        .map(drop)
    }
}

/// A socket that gets the replies to our echoes, and nothing else. It takes the calls of a UDP one.
pub fn open_receiver(is_ipv4: bool) -> io::Result<UdpSocket> {
    use libc::{
        BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_LDX, BPF_MSH, BPF_RET,
    };
    let (domain, protocol, header_len, reply) = match is_ipv4 {
        true => (Domain::IPV4, Protocol::ICMPV4, BPF_B | BPF_MSH, REPLY_V4),
        false => (Domain::IPV6, Protocol::ICMPV6, BPF_IMM, REPLY_V6),
    };
    let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(protocol))?;
    let step = |code: u32, skipped, value| SockFilter::new(code as u16, 0, skipped, value);
    socket.attach_filter(&[
        step(BPF_LDX | header_len, 0, 0),
        step(BPF_LD | BPF_B | BPF_IND, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, 3, reply.into()),
        step(BPF_LD | BPF_H | BPF_IND, 0, 4),
        step(BPF_JMP | BPF_JEQ | BPF_K, 1, IDENTIFIER.into()),
        step(BPF_RET | BPF_K, 0, u32::MAX),
        step(BPF_RET | BPF_K, 0, 0),
    ])?;
    Ok(socket.into())
}

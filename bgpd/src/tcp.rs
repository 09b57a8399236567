//! Setting TCP sockets up, with the options that guard a session and that no crate wraps.

use std::io;
use std::net::SocketAddr;

use ipnet::IpNet;

use libc::c_int;
use socket2::{Domain, SockAddr, SockAddrStorage, Socket, Type};

use crate::config::Password;
use crate::sys::{get_option, set_option};

/// Class selector 6, network control.
const TRAFFIC_CLASS: u32 = 0xc0;

const TCP_MD5SIG_FLAG_PREFIX: u8 = 1;

/// `struct tcp_md5sig` of linux/tcp.h.
#[repr(C)]
struct Md5Key {
    address: SockAddrStorage,
    flags: u8,
    prefix_len: u8,
    key_len: u16,
    interface: c_int,
    key: [u8; libc::TCP_MD5SIG_MAXKEYLEN],
}

/// A socket that has yet to listen. At boot, `address` may not be up yet.
pub fn bind(address: SocketAddr) -> io::Result<Socket> {
    let domain = Domain::for_address(address);
    let socket = Socket::new(domain, Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv4() {
        socket.set_freebind_v4(true)?;
    } else {
        socket.set_freebind_v6(true)?;
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

/// Marks the socket's packets as network control, and gives them `ttl`.
pub fn mark(socket: &Socket, is_ipv4: bool, ttl: u8) -> io::Result<()> {
    if is_ipv4 {
        socket.set_ttl_v4(ttl.into())?;
        socket.set_tos_v4(TRAFFIC_CLASS)
    } else {
        socket.set_unicast_hops_v6(ttl.into())?;
        socket.set_tclass_v6(TRAFFIC_CLASS)
    }
}

/// Has the kernel drop packets that arrive with a lower TTL (RFC 5082).
pub fn set_least_ttl(socket: &Socket, is_ipv4: bool, ttl: u8) -> io::Result<()> {
    let (level, name) = match is_ipv4 {
        true => (libc::IPPROTO_IP, libc::IP_MINTTL),
        false => (libc::IPPROTO_IPV6, libc::IPV6_MINHOPCOUNT),
    };
    set_option(socket, level, name, &c_int::from(ttl))
}

/// Sets or removes the password that signs all segments to and from `neighbors` (RFC 2385).
pub fn set_password(
    socket: &Socket,
    neighbors: IpNet,
    password: Option<&Password>,
) -> io::Result<()> {
    let password = password.map_or(&[][..], Password::expose);
    let mut option = Md5Key {
        address: SockAddr::from(SocketAddr::new(neighbors.addr(), 0)).as_storage(),
        flags: TCP_MD5SIG_FLAG_PREFIX,
        prefix_len: neighbors.prefix_len(),
        key_len: password.len() as u16,
        interface: 0,
        key: [0; _],
    };
    option.key[..password.len()].copy_from_slice(password);
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_MD5SIG_EXT, &option).map_err(|error| {
        let hint = match error.raw_os_error() {
            Some(libc::ENOPROTOOPT) => "; this kernel has no TCP MD5",
            Some(libc::ENOMEM) => "; raise net.core.optmem_max",
            _ => "",
        };
        io::Error::new(
            error.kind(),
            format!("cannot set the MD5 password of {neighbors}: {error}{hint}"),
        )
    })
}

/// Has a listener keep the headers of each connection's first packet for [`first_ttl`].
pub fn keep_first_packets(listener: &Socket) -> io::Result<()> {
    set_option::<c_int>(listener, libc::IPPROTO_TCP, libc::TCP_SAVE_SYN, &1)
}

/// The TTL with which an accepted connection's SYN arrived. A SYN cookie keeps none.
pub fn first_ttl(socket: &Socket) -> io::Result<Option<u8>> {
    let mut headers = [0u8; 512];
    get_option(socket, libc::IPPROTO_TCP, libc::TCP_SAVED_SYN, &mut headers)?;
    Ok(match headers[0] >> 4 {
        4 => Some(headers[8]),
        6 => Some(headers[7]),
        _ => None,
    })
}

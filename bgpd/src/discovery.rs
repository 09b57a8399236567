//! Finding the router at the other end of a link, for unnumbered peering.
//!
//! Each side sends router advertisements (RFC 4861), and takes the source of the other's as its
//! neighbor. Ours offer no default route and no prefix.

use std::io::{self, IoSliceMut};
use std::net::{Ipv6Addr, SocketAddrV6};
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::net::if_::if_nametoindex;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrIn6, recvmsg, setsockopt, sockopt};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::config::NeighborKey;
use crate::throttle::{Throttle, throttled};

const ROUTER_ADVERTISEMENT: u8 = 134;
/// All else is zero, and the kernel fills in the checksum.
const ADVERTISEMENT: [u8; 16] = [
    ROUTER_ADVERTISEMENT,
    0,
    0,
    0,
    0,
    0,
    0,
    0,
    0,
    0,
    0,
    0,
    0,
    0,
    0,
    0,
];
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
/// The least that RFC 4861 allows.
const INTERVAL: Duration = Duration::from_secs(3);

/// Runs on one interface until it is dropped.
pub struct Discovery {
    _task: JoinSet<()>,
}

impl Discovery {
    /// `found` hears of the sender of each advertisement.
    pub fn start(interface: String, found: mpsc::Sender<NeighborKey>) -> Self {
        let task = async move {
            let mut throttle = Throttle::default();
            loop {
                let Err(error) = run(&interface, &found).await;
                if error.kind() == io::ErrorKind::PermissionDenied {
                    return tracing::warn!(%interface, "cannot look for the neighbor, which needs CAP_NET_RAW; it can still connect to us");
                } else if error.raw_os_error() != Some(libc::ENODEV) {
                    throttled!(warn, throttle, %interface, "cannot look for the neighbor: {error}");
                }
                tokio::time::sleep(INTERVAL).await;
            }
        };
        let _task = JoinSet::from_iter([task]);
        Self { _task }
    }
}

async fn run(
    interface: &str,
    found: &mpsc::Sender<NeighborKey>,
) -> io::Result<std::convert::Infallible> {
    let index = if_nametoindex(interface)?;
    // It is a raw socket, which takes the same calls.
    let socket = UdpSocket::from_std(open(interface, index)?.into())?;
    let mut timer = tokio::time::interval(INTERVAL);
    // A link that is made again has another number.
    while if_nametoindex(interface) == Ok(index) {
        tokio::select! {
            // It fails while the link is down, or has no address yet.
            _ = timer.tick() => drop(socket.send_to(&ADVERTISEMENT, SocketAddrV6::new(ALL_NODES, 0, 0, index)).await),
            sender = socket.async_io(Interest::READABLE, || receive(&socket)) => if let Some(address) = sender? {
                _ = found.try_send(NeighborKey { address: address.into(), interface: Some(interface.into()) });
                // A flood must not keep the sessions from their turn.
                tokio::time::sleep(INTERVAL / 100).await;
            },
        }
    }
    Err(io::Error::from_raw_os_error(libc::ENODEV))
}

fn open(interface: &str, index: u32) -> io::Result<Socket> {
    let socket = Socket::new(
        Domain::IPV6,
        Type::RAW.nonblocking(),
        Some(Protocol::ICMPV6),
    )?;
    let step = |code: u32, skipped, value| SockFilter::new(code as u16, 0, skipped, value);
    socket.attach_filter(&[
        step(libc::BPF_LD | libc::BPF_B | libc::BPF_ABS, 0, 0),
        step(
            libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K,
            1,
            ROUTER_ADVERTISEMENT.into(),
        ),
        step(libc::BPF_RET | libc::BPF_K, 0, u32::MAX),
        step(libc::BPF_RET | libc::BPF_K, 0, 0),
    ])?;
    socket.bind_device(Some(interface.as_bytes()))?;
    socket.set_multicast_if_v6(index)?;
    socket.set_multicast_hops_v6(u8::MAX.into())?;
    socket.set_multicast_loop_v6(false)?;
    setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true)?;
    Ok(socket)
}

/// The sender of the next packet, if that is a valid advertisement from this link.
fn receive(socket: &UdpSocket) -> io::Result<Option<Ipv6Addr>> {
    let (mut packet, mut ancillary) = ([0; 1500], nix::cmsg_space!(libc::c_int));
    let mut parts = [IoSliceMut::new(&mut packet)];
    let message = recvmsg::<SockaddrIn6>(
        socket.as_raw_fd(),
        &mut parts,
        Some(&mut ancillary),
        MsgFlags::empty(),
    )?;
    let is_local = (message.cmsgs().into_iter().flatten())
        .any(|fact| fact == ControlMessageOwned::Ipv6HopLimit(255));
    let (len, sender) = (message.bytes, message.address.map(|address| address.ip()));
    let is_valid = is_local && len >= ADVERTISEMENT.len() && packet[..2] == ADVERTISEMENT[..2];
    Ok(sender.filter(|sender| is_valid && sender.is_unicast_link_local()))
}

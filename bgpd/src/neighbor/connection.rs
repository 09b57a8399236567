//! One TCP connection to a neighbor.

use std::cell::RefCell;

use std::io::{self, Read};
use std::net::{IpAddr, Shutdown, SocketAddr, SocketAddrV6};
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use pbgp_engine::Agreement;
use pbgp_wire::split_messages;
use socket2::{SockRef, Socket, TcpKeepalive};
use tokio::io::Interest;
use tokio::net::{TcpSocket, TcpStream};

use crate::config::{NeighborConfig, NeighborKey, Transport};
use crate::outbox::{MessageCounter, Outbox};
use crate::tcp;

const SHORTEST_READ: usize = 8 * 1024;
const LONGEST_READ: usize = 64 * 1024;
/// What a read aims at. Decoded, a small UPDATE takes ten times its size, so messages count for
/// more than bytes do.
const MESSAGES_PER_READ: usize = 192;
/// Unsent bytes that the kernel may hold. More would put the tail of a table ahead of an urgent
/// prefix, or of a KEEPALIVE.
const UNSENT_LIMIT: u32 = 16 * 1024;
/// How often TCP probes a silent session that has no hold timer.
const IDLE_PROBE: Duration = Duration::from_secs(30);
/// How long a closed connection is kept for its NOTIFICATION to arrive.
const LINGER: Duration = Duration::from_secs(2);

pub struct Connection {
    pub outbox: Arc<Outbox>,
    /// Received, and not yet a whole message.
    pub stream: BytesMut,
    next_read: usize,
}

impl Connection {
    pub fn new(
        socket: TcpStream,
        config: &NeighborConfig,
        sent: Arc<MessageCounter>,
    ) -> io::Result<Self> {
        // The password too: the listener may have made this connection before it had one.
        set_options(
            &SockRef::from(&socket),
            config.key.address,
            &config.transport,
        )?;
        Ok(Self::as_it_is(socket, sent))
    }

    pub fn as_it_is(socket: TcpStream, sent: Arc<MessageCounter>) -> Self {
        Self {
            outbox: Arc::new(Outbox::new(socket, sent)),
            stream: BytesMut::new(),
            next_read: SHORTEST_READ,
        }
    }

    /// Has the kernel watch for what the session's own timers cannot see.
    pub fn watch(&self, agreement: &Agreement) -> io::Result<()> {
        let socket = SockRef::from(&self.outbox.socket);
        if agreement.hold_time.is_zero() {
            // Or a neighbor that vanished would keep its routes for ever.
            socket.set_tcp_keepalive(
                &TcpKeepalive::new()
                    .with_time(IDLE_PROBE)
                    .with_interval(IDLE_PROBE),
            )
        } else {
            // The last few messages may be stuck in the kernel, with none waiting in the outbox.
            socket.set_tcp_user_timeout(Some(agreement.send_hold_time))
        }
    }

    /// Waits until more has been added to `stream`. It may be cancelled without loss.
    pub async fn read(&mut self) -> io::Result<()> {
        let (socket, stream) = (&self.outbox.socket, &mut self.stream);
        socket
            .async_io(Interest::READABLE, || {
                read_some(socket, self.next_read, |bytes| {
                    stream.extend_from_slice(bytes)
                })
            })
            .await?;
        let mean_len = stream.len() / split_messages(stream).count().max(1);
        self.next_read = (mean_len * MESSAGES_PER_READ).clamp(SHORTEST_READ, LONGEST_READ);
        Ok(())
    }

    /// Closing with unread input would reset the connection, and so lose what was sent last.
    pub async fn close(self) {
        let finish = async {
            self.outbox.flush().await?;
            SockRef::from(&self.outbox.socket).shutdown(Shutdown::Write)?;
            let socket = &self.outbox.socket;
            loop {
                socket
                    .async_io(Interest::READABLE, || {
                        read_some(socket, LONGEST_READ, |_| {})
                    })
                    .await?;
                tokio::task::yield_now().await;
            }
        };
        let _: Result<io::Result<()>, _> = tokio::time::timeout(LINGER, finish).await;
    }
}

fn read_some(socket: &TcpStream, limit: usize, take: impl FnOnce(&[u8])) -> io::Result<()> {
    thread_local! {
        /// Kept, since clearing a new one for each read would take as long as the read.
        static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; LONGEST_READ]);
    }
    BUFFER.with_borrow_mut(
        |buffer| match (&*SockRef::from(socket)).read(&mut buffer[..limit])? {
            0 => Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "the neighbor closed the connection",
            )),
            len => {
                take(&buffer[..len]);
                Ok(())
            }
        },
    )
}

fn set_options(socket: &Socket, neighbor: IpAddr, transport: &Transport) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_notsent_lowat(UNSENT_LIMIT)?;
    tcp::mark(socket, neighbor.is_ipv4(), transport.ttl())?;
    if let Some(least) = transport.least_ttl() {
        tcp::set_least_ttl(socket, neighbor.is_ipv4(), least)?;
    }
    match &transport.password {
        Some(password) => tcp::set_password(socket, neighbor.into(), Some(password)),
        None => Ok(()),
    }
}

pub async fn connect(neighbor: NeighborKey, transport: Transport) -> io::Result<TcpStream> {
    let scope = neighbor
        .interface
        .as_deref()
        .map_or(Ok(0), nix::net::if_::if_nametoindex)?;
    let scoped = |address, port| match address {
        IpAddr::V4(_) => SocketAddr::new(address, port),
        IpAddr::V6(address) => SocketAddrV6::new(address, port, 0, scope).into(),
    };
    let remote = scoped(neighbor.address, transport.port);
    let socket = if remote.is_ipv4() {
        TcpSocket::new_v4()?
    } else {
        TcpSocket::new_v6()?
    };
    set_options(&SockRef::from(&socket), neighbor.address, &transport)?;
    if let Some(local) = transport.local_address {
        socket.bind(scoped(local, 0))?;
    }
    socket.connect(remote).await
}

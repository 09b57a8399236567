//! The sockets on which neighbors connect.
//!
//! A connection from anyone else is closed here, at the cost of one lookup: it gets no task, no
//! buffer and no place in a queue.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use ipnet::IpNet;
use socket2::{SockRef, Socket};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};

use crate::config::{Admission, Config, NeighborConfig, NeighborKey, Password, Transport};
use crate::tcp;
use crate::throttle::{Throttle, throttled};

const BACKLOG: i32 = 1024;
/// Accepting fails when descriptors run out, and would fail again at once.
pub const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// Who may connect.
pub struct Welcome {
    neighbors: HashMap<NeighborKey, Transport>,
    templates: Vec<NeighborConfig>,
}

impl Welcome {
    pub fn new(neighbors: &[NeighborConfig], templates: &[NeighborConfig]) -> Self {
        Self {
            neighbors: neighbors
                .iter()
                .map(|it| (it.key.clone(), it.transport))
                .collect(),
            templates: templates.to_vec(),
        }
    }

    fn transport(&self, key: &NeighborKey) -> Option<&Transport> {
        let template = || Some(&Config::template_for(&self.templates, key)?.transport);
        self.neighbors.get(key).or_else(template)
    }

    fn passwords(&self) -> impl Iterator<Item = (IpNet, Password)> {
        let own = (self.neighbors.iter())
            .filter_map(|(key, it)| Some((key.address.into(), it.password?)));
        own.chain(self.templates.iter().filter_map(|it| match it.admission? {
            Admission::Range { range, .. } => Some((range, it.transport.password?)),
            Admission::Link => None,
        }))
    }
}

/// A connection from a configured neighbor.
pub struct Incoming {
    pub from: NeighborKey,
    pub socket: TcpStream,
}

pub struct Listeners {
    listeners: Vec<Listener>,
    welcome: watch::Sender<Welcome>,
}

impl Listeners {
    pub fn open(
        addresses: &[SocketAddr],
        welcome: Welcome,
    ) -> anyhow::Result<(Self, mpsc::Receiver<Incoming>)> {
        let (accepted, incoming) = mpsc::channel(1);
        let mut this = Self {
            listeners: Vec::new(),
            welcome: watch::Sender::new(welcome),
        };
        for &address in addresses {
            this.add(address, accepted.clone())
                .with_context(|| format!("cannot listen on {address}"))?;
        }
        Ok((this, incoming))
    }

    fn add(&mut self, address: SocketAddr, accepted: mpsc::Sender<Incoming>) -> io::Result<()> {
        let Some(mut listener) = Listener::bind(address)? else {
            return Ok(());
        };
        listener.set_passwords(&self.welcome.borrow())?;
        listener.socket.listen(BACKLOG)?;
        let socket = TcpListener::from_std(listener.socket.try_clone()?.into())?;
        tokio::spawn(serve(socket, self.welcome.subscribe(), accepted));
        self.listeners.push(listener);
        Ok(())
    }

    /// Admits `welcome` from now on. Even after an error, nobody gets in without its password.
    pub fn set_welcome(&mut self, welcome: Welcome) -> io::Result<()> {
        self.welcome.send_replace(welcome);
        let mut outcome = Ok(());
        for listener in &mut self.listeners {
            outcome = outcome.and(listener.set_passwords(&self.welcome.borrow()));
        }
        outcome
    }
}

struct Listener {
    socket: Socket,
    is_ipv4: bool,
    /// Those that the kernel has.
    passwords: HashMap<IpNet, Password>,
}

impl Listener {
    /// `None` if `address` is the IPv6 wildcard and this kernel has no IPv6.
    fn bind(address: SocketAddr) -> io::Result<Option<Self>> {
        let socket = match tcp::bind(address) {
            Err(error)
                if error.raw_os_error() == Some(libc::EAFNOSUPPORT)
                    && address.ip().is_unspecified() =>
            {
                return Ok(None);
            }
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                let hint = "a port below 1024 needs CAP_NET_BIND_SERVICE";
                return Err(io::Error::new(error.kind(), format!("{error}; {hint}")));
            }
            socket => socket?,
        };
        let is_ipv4 = address.is_ipv4();

        // The answer to a SYN has to pass the TTL check of any neighbor.
        tcp::mark(&socket, is_ipv4, u8::MAX)?;
        tcp::keep_first_packets(&socket)?;

        Ok(Some(Self {
            socket,
            is_ipv4,
            passwords: HashMap::new(),
        }))
    }

    /// Sets all that it can, and returns the first error.
    fn set_passwords(&mut self, welcome: &Welcome) -> io::Result<()> {
        let wanted: HashMap<_, _> = (welcome.passwords())
            .filter(|(range, _)| range.addr().is_ipv4() == self.is_ipv4)
            .collect();
        let mut outcome = Ok(());
        for (address, _) in self
            .passwords
            .extract_if(|address, _| !wanted.contains_key(address))
        {
            outcome = outcome.and(tcp::set_password(&self.socket, address, None));
        }
        for (address, password) in wanted {
            if self.passwords.get(&address) != Some(&password) {
                let result = tcp::set_password(&self.socket, address, Some(&password));
                outcome =
                    outcome.and(result.map(|()| _ = self.passwords.insert(address, password)));
            }
        }
        outcome
    }
}

async fn serve(
    listener: TcpListener,
    welcome: watch::Receiver<Welcome>,
    accepted: mpsc::Sender<Incoming>,
) {
    // Strangers must not use up the lines that explain why a neighbor is refused.
    let [mut error_log, mut stranger_log, mut refusal_log] = <[Throttle; 3]>::default();
    loop {
        let incoming = match accept(&listener).await {
            Ok(incoming) => incoming,
            Err(error) => {
                throttled!(warn, error_log, "cannot accept a connection: {error}");
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                continue;
            }
        };
        let Incoming { from, socket } = &incoming;
        let verdict = welcome
            .borrow()
            .transport(from)
            .map(|transport| check(socket, transport));
        match verdict {
            None => {
                throttled!(warn, stranger_log, %from, "connection refused: not a configured neighbor")
            }
            Some(Err(cause)) => throttled!(warn, refusal_log, %from, "connection refused: {cause}"),
            Some(Ok(())) => _ = accepted.send(incoming).await,
        }
    }
}

fn check(socket: &TcpStream, transport: &Transport) -> anyhow::Result<()> {
    if let Some(wanted) = transport.local_address {
        anyhow::ensure!(
            socket.local_addr()?.ip() == wanted,
            "not made to the neighbor's local-address"
        );
    }
    // The socket's own check starts too late for what was sent right behind the handshake.
    if let Some(least) = transport.least_ttl()
        && let Some(ttl) = tcp::first_ttl(&SockRef::from(socket))?
    {
        anyhow::ensure!(
            ttl >= least,
            "its TTL is {ttl}, and ttl-security needs {least}"
        );
    }
    Ok(())
}

async fn accept(listener: &TcpListener) -> io::Result<Incoming> {
    let (stream, remote) = listener.accept().await?;
    let interface = match remote {
        SocketAddr::V6(remote) if remote.scope_id() != 0 => Some(
            nix::net::if_::if_indextoname(remote.scope_id())?
                .to_string_lossy()
                .into_owned(),
        ),
        _ => None,
    };
    Ok(Incoming {
        from: NeighborKey {
            address: remote.ip(),
            interface,
        },
        socket: stream,
    })
}

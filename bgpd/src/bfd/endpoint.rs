//! One session's state machine, on its socket.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use nix::net::if_::if_nametoindex;
use pbgp_engine::bfd::{Failure, Session};
use pbgp_wire::bfd::{Packet, PacketError, State};
use tokio::sync::watch;

use super::socket::{Datagram, Listener, Port, Remote, Sender};
use super::{BfdStatus, Path};

const SHORTEST_FAREWELL: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
enum Trouble {
    #[error("cannot listen on UDP port {0}: {1}")]
    Listen(u16, io::Error),
    #[error("cannot send: {0}")]
    Send(#[from] io::Error),
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
enum Discard {
    #[error(transparent)]
    Malformed(#[from] PacketError),
    #[error("its TTL is {0}, and a single hop needs 255")]
    Ttl(i32),
    #[error("it was not sent to the neighbor's local-address")]
    Address,
    #[error("it belongs to another session")]
    Session,
}

pub struct Endpoint {
    pub path: Path,
    pub port: Port,
    pub session: Session,
    /// None while a link-local neighbor's interface is missing.
    pub remote: Option<Remote>,
    pub closes_at: Option<Instant>,
    /// Where the neighbor sends to, and so where it expects our packets from.
    addressed_as: Option<IpAddr>,
    sender: Option<Sender>,
    trouble: Option<Trouble>,
    /// Why the last packet was discarded, until one is taken.
    discard: Option<Discard>,
    status: BfdStatus,
    reports: watch::Sender<BfdStatus>,
}

impl Endpoint {
    pub fn new(path: Path, session: Session, reports: watch::Sender<BfdStatus>) -> Self {
        Self {
            port: Port {
                is_ipv4: path.neighbor.address.is_ipv4(),
                is_multihop: path.is_multihop,
            },
            status: BfdStatus {
                link: path.link.clone(),
                ..BfdStatus::new(path.is_multihop)
            },
            path,
            session,
            remote: None,
            closes_at: None,
            addressed_as: None,
            sender: None,
            trouble: None,
            discard: None,
            reports,
        }
    }

    /// Says AdminDown until the neighbor would have missed us (RFC 5880 section 6.8.16).
    pub fn close(&mut self, now: Instant) {
        self.session.set_enabled(false);
        let farewell = self.session.their_detection_time().unwrap_or_default();
        self.closes_at = Some(now + farewell.max(SHORTEST_FAREWELL));
    }

    pub fn deadline(&self) -> Option<Instant> {
        let deadlines = [self.session.poll_timeout(), self.closes_at];
        deadlines.into_iter().flatten().min()
    }

    pub fn receive(&mut self, port: Port, datagram: &Datagram) {
        let checked = self.check(port, datagram);
        self.discard = checked.err();
        let Ok(packet) = checked else {
            return self.status.discarded += 1;
        };
        self.status.received += 1;
        self.addressed_as = datagram.to.filter(|to| !to.is_multicast());
        let now = *self.status.last_heard.insert(Instant::now());
        let failure = self.session.handle_packet(&packet, now);
        self.count(failure);
    }

    fn check(&self, port: Port, datagram: &Datagram) -> Result<Packet, Discard> {
        let packet = datagram.packet?;
        let wanted = self.path.local_address;
        if port != self.port || !self.session.accepts(&packet) {
            Err(Discard::Session)
        } else if !port.is_multihop && datagram.ttl != i32::from(u8::MAX) {
            Err(Discard::Ttl(datagram.ttl))
        } else if packet.your_discriminator.is_none() && wanted.is_some() && wanted != datagram.to {
            Err(Discard::Address)
        } else {
            Ok(packet)
        }
    }

    pub fn detect(&mut self, now: Instant) {
        let failure = self.session.handle_timeout(now);
        self.count(failure);
    }

    fn count(&mut self, failure: Option<Failure>) {
        if failure.is_some() {
            self.status.failures += 1;
            self.status.last_failure = failure;
            let is_silence = matches!(failure, Some(Failure::Silence(_)));
            self.status.silence_began = self.status.last_heard.filter(|_| is_silence);
        }
    }

    pub fn transmit(&mut self, listeners: &mut HashMap<Port, Listener>) {
        while let Some(packet) = self.session.poll_transmit(Instant::now()) {
            self.trouble = self.send(&packet, listeners).err();
            self.status.sent += u64::from(self.trouble.is_none());
        }
    }

    /// Opens whatever is not open, so a port that was taken is tried again with each packet.
    fn send(
        &mut self,
        packet: &Packet,
        listeners: &mut HashMap<Port, Listener>,
    ) -> Result<(), Trouble> {
        if let Entry::Vacant(place) = listeners.entry(self.port) {
            let refusal = |error| Trouble::Listen(self.port.number(), error);
            place.insert(Listener::open(self.port).map_err(refusal)?);
        }
        let remote = match self.remote {
            Some(remote) if packet.state == State::Up => remote,
            // An interface that is made anew has another index.
            _ => self.find_remote()?,
        };
        let sender = match &mut self.sender {
            Some(sender) => sender,
            none => none.insert(Sender::open(
                self.port,
                packet.my_discriminator.get() as usize,
            )?),
        };
        let learned = self.session.neighbor().and(self.addressed_as);
        let link = self.path.link.as_deref();
        let scope = link
            .map_or(Ok(remote.scope), if_nametoindex)
            .map_err(io::Error::from)?;
        let from = self.path.local_address.or(learned);
        Ok(sender.send(packet, from, Remote { scope, ..remote })?)
    }

    fn find_remote(&mut self) -> io::Result<Remote> {
        self.remote = None;
        let neighbor = &self.path.neighbor;
        let scope = neighbor
            .interface
            .as_deref()
            .map_or(Ok(0), if_nametoindex)?;
        let address = neighbor.address;
        Ok(*self.remote.insert(Remote { address, scope }))
    }

    pub fn report(&mut self) {
        let (status, session) = (&mut self.status, &self.session);
        let is_up = session.state() == State::Up;
        if is_up != (status.state == State::Up) {
            status.since = Instant::now();
        }
        status.state = session.state();
        status.discriminator = session.discriminator().get();
        status.neighbor = session.neighbor().copied();
        status.transmit_interval = session.transmit_interval();
        status.detection_time = session.detection_time();
        // What a working session discards is not the neighbor's, and must not fill the log.
        let discard = self.discard.filter(|_| !is_up);
        status.problem = (self.trouble.as_ref().map(Trouble::to_string))
            .or_else(|| discard.map(|cause| format!("a packet was discarded: {cause}")));
        self.reports.send_if_modified(|old| {
            let is_news = (old.state, old.failures, &old.problem)
                != (status.state, status.failures, &status.problem)
                || old.is_turned_off() != status.is_turned_off();
            old.clone_from(status);
            is_news
        });
    }
}

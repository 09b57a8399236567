//! All sessions: which one a packet is for, and whose timer is next.

use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroU32;
use std::os::fd::BorrowedFd;
use std::time::Instant;

use pbgp_engine::bfd::{Session, Timers};
use tokio::sync::watch;

use super::endpoint::Endpoint;
use super::socket::{Datagram, Listener, Port, Remote};
use super::{BfdStatus, Order, Path, Resumption, SessionId};

/// More than a socket's buffer holds, so that only a flood is cut short.
const MOST_PACKETS_AT_ONCE: usize = 16_384;

#[derive(Default)]
pub struct Sessions {
    endpoints: HashMap<SessionId, Endpoint>,
    by_discriminator: HashMap<NonZeroU32, SessionId>,
    by_address: HashMap<(Port, Remote), SessionId>,
    deadlines: BTreeSet<(Instant, SessionId)>,
    listeners: HashMap<Port, Listener>,
}

impl Sessions {
    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.listeners.values().map(Listener::descriptor)
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|&(deadline, _)| deadline)
    }

    pub fn obey(&mut self, id: SessionId, order: Order) {
        match order {
            Order::Open(path, timers, resumption, status) => {
                self.open(id, path, timers, resumption, status)
            }
            Order::SetTimers(timers) => self.update(id, |end| end.session.set_timers(timers)),
            Order::SetEnabled(is) => self.update(id, |end| end.session.set_enabled(is)),
            Order::Close => self.update(id, |end| end.close(Instant::now())),
        }
    }

    /// Reads all that waits.
    pub fn receive(&mut self) {
        for port in self.listeners.keys().copied().collect::<Vec<_>>() {
            for _ in 0..MOST_PACKETS_AT_ONCE {
                let Some(datagram) = self.listeners.get_mut(&port).and_then(Listener::receive)
                else {
                    break;
                };
                if let Some(id) = self.addressee(port, &datagram) {
                    self.update(id, |end| end.receive(port, &datagram));
                }
            }
        }
    }

    pub fn run_timers(&mut self, now: Instant) {
        let due = self.deadlines.iter().take_while(|(at, _)| *at <= now);
        for (_, id) in due.copied().collect::<Vec<_>>() {
            if self.endpoints[&id].closes_at.is_some_and(|at| at <= now) {
                self.remove(id);
            } else {
                self.update(id, |end| end.detect(now));
            }
        }
    }

    fn addressee(&self, port: Port, datagram: &Datagram) -> Option<SessionId> {
        let named = datagram.packet.ok().and_then(|it| it.your_discriminator);
        match named {
            Some(discriminator) => self.by_discriminator.get(&discriminator).copied(),
            None => self.by_address.get(&(port, datagram.from)).copied(),
        }
    }

    fn open(
        &mut self,
        id: SessionId,
        path: Path,
        timers: Timers,
        resumption: Option<Resumption>,
        to: watch::Sender<BfdStatus>,
    ) {
        // Hard to guess, since it is all that guards a multihop session.
        let drawn = loop {
            let drawn = NonZeroU32::new(RandomState::new().hash_one(id) as u32);
            if let Some(free) = drawn.filter(|it| !self.by_discriminator.contains_key(it)) {
                break free;
            }
        };
        let is_replaced =
            |old: &Path| (&old.neighbor, old.is_multihop) == (&path.neighbor, path.is_multihop);
        let replaced = self
            .endpoints
            .iter()
            .find(|(_, end)| is_replaced(&end.path));
        if let Some((&old, _)) = replaced {
            self.remove(old);
        }
        let discriminator = resumption.map_or(drawn, |it| it.discriminator);
        let mut session = Session::new(discriminator, timers, Instant::now());
        resumption.inspect(|it| session.resume(it.packet, Instant::now()));
        self.by_discriminator.insert(discriminator, id);
        self.endpoints.insert(id, Endpoint::new(path, session, to));
        self.update(id, |_| {});
    }

    fn remove(&mut self, id: SessionId) {
        let Some(end) = self.endpoints.remove(&id) else {
            return;
        };
        self.by_discriminator.remove(&end.session.discriminator());
        self.by_address.retain(|_, owner| *owner != id);
        self.deadlines.retain(|(_, owner)| *owner != id);
        if !self.endpoints.values().any(|other| other.port == end.port) {
            self.listeners.remove(&end.port);
        }
    }

    /// Changes a session, sends what it then has to say, and keeps the indexes true.
    fn update(&mut self, id: SessionId, change: impl FnOnce(&mut Endpoint)) {
        let Some(end) = self.endpoints.get_mut(&id) else {
            return;
        };
        let (deadline, remote) = (end.deadline(), end.remote);
        change(end);
        end.transmit(&mut self.listeners);
        end.report();
        if let Some(deadline) = deadline {
            self.deadlines.remove(&(deadline, id));
        }
        self.deadlines.extend(end.deadline().map(|at| (at, id)));
        if end.remote != remote {
            self.by_address.retain(|_, owner| *owner != id);
            self.by_address
                .extend(end.remote.map(|remote| ((end.port, remote), id)));
        }
    }
}

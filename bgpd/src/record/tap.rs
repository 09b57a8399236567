//! Copies of what neighbors say, for those who listen.
//!
//! Each neighbor's task has a [`Tap`]. With no listener it keeps only the OPENs, so that a listener
//! that comes later can be told how each session began.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use bytes::Bytes;
use pbgp_engine::{CloseReason, Direction, PathKey, Peering, Sender, Watched};
use pbgp_wire::bmp::Rib;
use pbgp_wire::{Asn, HEADER_LEN, MessageKind};
use tokio::net::TcpStream;
use tokio::sync::Notify;

use crate::config::{NeighborConfig, NeighborKey};
use crate::threads::lock;

/// The prefixes that monitoring reads between two rounds of route work.
pub const PAGE_LEN: usize = 256;

/// An established session.
pub struct Session {
    /// Differs for each session since the daemon started.
    pub serial: u64,
    pub neighbor: NeighborKey,
    pub peering: Peering,
    pub local_asn: Asn,
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub since: SystemTime,
    pub sent_open: Vec<u8>,
    pub received_open: Vec<u8>,
}

#[derive(Clone)]
pub enum Happening {
    Up,
    /// Whole UPDATEs, one after another.
    Updates(Bytes),
    Down(CloseReason),
}

#[derive(Clone)]
pub struct Event {
    pub session: Arc<Session>,
    pub time: SystemTime,
    pub happening: Happening,
}

/// Routes to look up again.
#[derive(Clone)]
pub struct Changes {
    pub rib: Rib,
    /// `None` for the Loc-RIB.
    pub sender: Option<Sender>,
    pub time: SystemTime,
    pub keys: Arc<[PathKey]>,
}

#[derive(Clone)]
pub enum Entry {
    Session(Event),
    Routes(Changes),
}

impl Entry {
    /// About the memory that it holds.
    fn size(&self) -> usize {
        2 * size_of::<Self>()
            + match self {
                Self::Session(Event {
                    happening: Happening::Updates(updates),
                    ..
                }) => updates.len(),
                Self::Session(_) => 1024,
                Self::Routes(changes) => size_of_val(&*changes.keys),
            }
    }
}

/// What a listener hears of, beside sessions that come and go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Interest {
    /// Each UPDATE as it arrives, even if it ends the session.
    Arrivals,
    /// What happens to these tables. An UPDATE comes once the router has it, so a page of the table
    /// read afterwards cannot be older.
    Tables(Watched),
}

impl Interest {
    pub fn includes(self, rib: Rib) -> bool {
        matches!(self, Self::Tables(tables) if match rib {
            Rib::PrePolicy => tables.pre_policy,
            Rib::PostPolicy => tables.post_policy,
            Rib::Local => tables.loc_rib,
        })
    }
}

/// The events that one listener has yet to take. It never makes a sender wait: past its limit it
/// loses them, and says so.
pub struct Queue {
    interest: Interest,
    limit: usize,
    backlog: Mutex<Backlog>,
    filled: Notify,
}

#[derive(Default)]
struct Backlog {
    events: VecDeque<Entry>,
    size: usize,
    lost: u64,
}

impl Queue {
    fn push(&self, event: &Entry) {
        let mut backlog = lock(&self.backlog);
        if backlog.size + event.size() > self.limit {
            backlog.lost += 1;
        } else {
            backlog.size += event.size();
            backlog.events.push_back(event.clone());
        }
        self.filled.notify_one();
    }

    pub fn pop(&self) -> Option<Entry> {
        let mut backlog = lock(&self.backlog);
        let event = backlog.events.pop_front()?;
        backlog.size -= event.size();
        Some(event)
    }

    /// In bytes.
    pub fn size(&self) -> usize {
        lock(&self.backlog).size
    }

    /// How many events have found no room since the last call.
    pub fn take_lost(&self) -> u64 {
        std::mem::take(&mut lock(&self.backlog).lost)
    }

    /// Waits until an event has been offered since the last wait.
    pub async fn changed(&self) {
        self.filled.notified().await;
    }
}

/// Joins the taps to the listeners.
#[derive(Clone, Default)]
pub struct Hub(Arc<Shared>);

#[derive(Default)]
struct Shared {
    is_wanted: AtomicBool,
    serials: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    sessions: BTreeMap<u64, Arc<Session>>,
    queues: Vec<std::sync::Weak<Queue>>,
}

impl Hub {
    pub fn tap(&self) -> Tap {
        Tap {
            hub: self.clone(),
            ..Tap::default()
        }
    }

    /// Says which routes have changed.
    pub(super) fn report(&self, rib: Rib, sender: Option<Sender>, keys: &[PathKey]) {
        for keys in keys.chunks(PAGE_LEN) {
            let changes = Changes {
                rib,
                sender,
                time: SystemTime::now(),
                keys: keys.into(),
            };
            self.publish(&Entry::Routes(changes), |interest| interest.includes(rib));
        }
    }

    /// Whether the taps copy UPDATEs.
    pub fn set_wanted(&self, is_wanted: bool) {
        self.0.is_wanted.store(is_wanted, Ordering::Relaxed);
    }

    /// The sessions that are up, and a queue of at most `limit` bytes for all that follows.
    pub fn listen(&self, interest: Interest, limit: usize) -> (Vec<Arc<Session>>, Arc<Queue>) {
        let queue = Arc::new(Queue {
            interest,
            limit,
            backlog: Mutex::default(),
            filled: Notify::new(),
        });
        let mut state = lock(&self.0.state);
        state.queues.retain(|queue| queue.strong_count() > 0);
        state.queues.push(Arc::downgrade(&queue));
        (state.sessions.values().cloned().collect(), queue)
    }

    fn publish(&self, entry: &Entry, is_for: impl Fn(Interest) -> bool) {
        let mut state = lock(&self.0.state);
        if let Entry::Session(Event {
            session, happening, ..
        }) = entry
        {
            match happening {
                Happening::Up => _ = state.sessions.insert(session.serial, Arc::clone(session)),
                Happening::Down(_) => _ = state.sessions.remove(&session.serial),
                Happening::Updates(_) => {}
            }
        }
        let queues = state.queues.iter().filter_map(std::sync::Weak::upgrade);
        queues
            .filter(|queue| is_for(queue.interest))
            .for_each(|queue| queue.push(entry));
    }
}

/// UPDATEs that follow their decoded selves to the routing thread.
pub struct Echo {
    hub: Hub,
    event: Box<Entry>,
}

impl Echo {
    pub fn applied(&self) {
        self.hub
            .publish(&self.event, |interest| interest.includes(Rib::PrePolicy));
    }
}

#[derive(Default)]
struct Opens {
    sent: Vec<u8>,
    received: Vec<u8>,
}

#[derive(Default)]
pub struct Tap {
    hub: Hub,
    /// By direction.
    opens: [Opens; 2],
    session: Option<Arc<Session>>,
    /// Heard since the last flush.
    updates: Vec<u8>,
}

impl Tap {
    pub fn session(&self) -> Option<&Session> {
        self.session.as_deref()
    }

    /// Whether [`Self::heard`] has a use for the next messages.
    pub fn is_listening(&self) -> bool {
        self.session.is_none() || self.is_wanted()
    }

    fn is_wanted(&self) -> bool {
        self.hub.0.is_wanted.load(Ordering::Relaxed)
    }

    pub fn sent_open(&mut self, direction: Direction, open: &[u8]) {
        self.opens[direction as usize].sent = open.to_vec();
    }

    pub fn heard(&mut self, direction: Direction, message: Vec<u8>) {
        let is = |kind| message.get(HEADER_LEN - 1) == Some(&(kind as u8));
        if is(MessageKind::Open) {
            self.opens[direction as usize].received = message;
        } else if is(MessageKind::Update) && self.session.is_some() && self.is_wanted() {
            self.updates.extend_from_slice(&message);
        }
    }

    pub fn up(
        &mut self,
        direction: Direction,
        config: &NeighborConfig,
        peering: Peering,
        socket: &TcpStream,
    ) {
        // A socket that was reset already has no peer; its session is about to end.
        let or_unknown =
            |address: std::io::Result<_>| address.unwrap_or(SocketAddr::new(peering.address, 0));
        let opens = std::mem::take(&mut self.opens[direction as usize]);
        self.session = Some(Arc::new(Session {
            serial: self.hub.0.serials.fetch_add(1, Ordering::Relaxed),
            neighbor: config.key.clone(),
            peering,
            local_asn: config.session.local_asn,
            local: or_unknown(socket.local_addr()),
            remote: or_unknown(socket.peer_addr()),
            since: SystemTime::now(),
            sent_open: opens.sent,
            received_open: opens.received,
        }));
        self.publish(Happening::Up, |_| true);
    }

    /// Publishes the UPDATEs heard so far. What it returns goes to the router, behind them.
    pub fn flush(&mut self) -> Option<Echo> {
        if self.updates.is_empty() {
            return None;
        }
        let updates = Bytes::copy_from_slice(&std::mem::take(&mut self.updates));
        let event = self.publish(Happening::Updates(updates), |interest| {
            interest == Interest::Arrivals
        })?;
        let hub = self.hub.clone();
        Some(Echo {
            hub,
            event: event.into(),
        })
    }

    pub fn down(&mut self, reason: &CloseReason) {
        self.flush();
        self.publish(Happening::Down(reason.clone()), |_| true);
        self.session = None;
    }

    fn publish(&self, happening: Happening, is_for: impl Fn(Interest) -> bool) -> Option<Entry> {
        let event = Entry::Session(Event {
            session: self.session.clone()?,
            time: SystemTime::now(),
            happening,
        });
        self.hub.publish(&event, is_for);
        Some(event)
    }
}

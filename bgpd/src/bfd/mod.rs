//! BFD, on a thread of its own that waits for nothing else and writes no log.
//!
//! Each neighbor's task holds a [`BfdSession`], and logs and acts on what that reports. The thread
//! starts with the first session, and a port is open only while a session needs it.

mod endpoint;
mod peers;
mod sessions;
mod socket;
mod thread;

use std::io;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use pbgp_engine::bfd::{Failure, Timers};
use pbgp_wire::bfd::{Packet, State};
use smart_default::SmartDefault;
use tokio::sync::watch;

use crate::config::{NeighborConfig, NeighborKey};
use crate::throttle::{Throttle, throttled};
pub use peers::Peers;
use thread::Thread;

/// What a session watches. To change any of it, start another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path {
    pub neighbor: NeighborKey,
    /// What our packets leave by, if the routes are not to say.
    pub link: Option<String>,
    pub local_address: Option<IpAddr>,
    pub is_multihop: bool,
}

impl Path {
    /// That of a neighbor with BFD, and its timers.
    pub fn of(config: &NeighborConfig) -> Option<(Self, Timers)> {
        let bfd = config.bfd?;
        let path = Self {
            neighbor: config.key.clone(),
            link: None,
            local_address: config.transport.local_address,
            is_multihop: bfd.is_multihop,
        };
        Some((path, bfd.timers))
    }
}

/// A session that is up, as another process left it.
#[derive(Clone, Copy)]
pub struct Resumption {
    pub discriminator: std::num::NonZeroU32,
    /// The neighbor's last.
    pub packet: Packet,
}

#[derive(Clone, SmartDefault)]
pub struct BfdStatus {
    #[default(State::Down)]
    pub state: State,
    /// When the session last came up or stopped being up.
    #[default(Instant::now())]
    pub since: Instant,
    pub is_multihop: bool,
    /// See [`Path::link`].
    pub link: Option<String>,
    pub discriminator: u32,
    /// The neighbor's last packet, unless it has fallen silent.
    pub neighbor: Option<Packet>,
    pub transmit_interval: Option<Duration>,
    pub detection_time: Option<Duration>,
    pub failures: u64,
    pub last_failure: Option<Failure>,
    /// If that was a silence, when it began.
    pub silence_began: Option<Instant>,
    pub last_heard: Option<Instant>,
    pub sent: u64,
    pub received: u64,
    pub discarded: u64,
    /// Why packets cannot be sent, or the neighbor's are discarded.
    pub problem: Option<String>,
}

impl BfdStatus {
    pub fn new(is_multihop: bool) -> Self {
        Self {
            is_multihop,
            ..Self::default()
        }
    }

    /// By the count, since the session may be up again by now.
    pub fn failure_since(&self, old: &Self) -> Option<Failure> {
        self.last_failure.filter(|_| self.failures != old.failures)
    }

    /// Logs all that has changed, other than a failure.
    pub fn log_news(&self, old: &Self, neighbor: &NeighborKey, log: &mut Throttle) {
        let was_up = old.state == State::Up && self.failure_since(old).is_none();
        let note = match (was_up, self.state) {
            (false, State::Up) => Some("BFD is up"),
            (true, State::Down | State::Init) => Some("the neighbor has turned BFD off"),
            _ => None,
        };
        if let Some(note) = note {
            throttled!(info, log, %neighbor, "{note}");
        }
        if let Some(problem) = self
            .problem
            .as_ref()
            .filter(|_| self.problem != old.problem)
        {
            throttled!(warn, log, %neighbor, "BFD: {problem}");
        }
    }

    /// The neighbor says AdminDown.
    pub fn is_turned_off(&self) -> bool {
        (self.neighbor).is_some_and(|packet| packet.state == State::AdminDown)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct SessionId(u64);

enum Order {
    Open(Path, Timers, Option<Resumption>, watch::Sender<BfdStatus>),
    SetTimers(Timers),
    SetEnabled(bool),
    Close,
}

/// Opens sessions.
#[derive(Clone, Default)]
pub struct Bfd(Arc<Shared>);

#[derive(Default)]
struct Shared {
    thread: OnceLock<Thread>,
    opened: AtomicU64,
}

impl Bfd {
    /// Closes every socket without a word to the neighbors, for another process to go on.
    pub fn abandon(&self) {
        self.0.thread.get().inspect(|thread| thread.stop());
    }

    pub fn open(
        &self,
        path: Path,
        timers: Timers,
        resumption: Option<Resumption>,
    ) -> io::Result<BfdSession> {
        if self.0.thread.get().is_none() {
            _ = self.0.thread.set(Thread::start()?);
        }
        let (report, status) = watch::channel(BfdStatus::new(path.is_multihop));
        let session = BfdSession {
            bfd: self.clone(),
            id: SessionId(self.0.opened.fetch_add(1, Ordering::Relaxed)),
            path: path.clone(),
            status,
        };
        session.order(Order::Open(path, timers, resumption, report));
        Ok(session)
    }
}

/// Dropping it tells the neighbor that BFD ends on purpose. Dropping the last of these and of
/// [`Bfd`] waits until that is sent.
pub struct BfdSession {
    bfd: Bfd,
    id: SessionId,
    pub path: Path,
    /// Always current, but it wakes its reader only for a new state, failure or problem,
    /// and when the neighbor turns BFD off or on.
    pub status: watch::Receiver<BfdStatus>,
}

impl BfdSession {
    pub fn set_timers(&self, timers: Timers) {
        self.order(Order::SetTimers(timers));
    }

    pub fn set_enabled(&self, is_enabled: bool) {
        self.order(Order::SetEnabled(is_enabled));
    }

    fn order(&self, order: Order) {
        if let Some(thread) = self.bfd.0.thread.get() {
            thread.order(self.id, order);
        }
    }
}

impl Drop for BfdSession {
    fn drop(&mut self) {
        self.order(Order::Close);
    }
}

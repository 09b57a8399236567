//! How the rest of the daemon reaches the routing thread.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use pbgp_engine::{Peering, RoutingConfig};
use pbgp_wire::{Families, Family, Update};
use tokio::sync::{mpsc, oneshot, watch};

use super::{RestartStep, Routing};
use crate::config::NeighborKey;
use crate::monitoring::Echo;
use crate::neighbor::Outbox;

/// Batches, each of one read, that a session may have waiting before TCP pushes back.
const BATCHES_PER_SESSION: usize = 4;
/// An UPDATE is a lone one if it has at most so many prefixes, and the router has slept so long.
const LONE_PREFIXES: usize = 16;
const LONE_AFTER: Duration = Duration::from_millis(1);

pub(super) type Job = Box<dyn FnOnce(&mut Routing) + Send>;

/// What an established session gives the router.
pub enum Input {
    Update(Update),
    Refresh(Family),
    Echo(Echo),
    Routing(RoutingConfig),
    /// The most prefixes that the neighbor may announce.
    PrefixLimit(u32),
    MarkStale(Family),
    DropStale(Family),
    /// The connection is gone, but the neighbor's routes of these families stay.
    Restarting(Families),
    /// The neighbor is back, on another connection.
    Resumed(Peering, RoutingConfig, Arc<Outbox>),
    /// A step in our own restart.
    RestartStep(RestartStep),
}

/// The limit that a neighbor has passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Excess {
    Prefixes,
    Memory,
}

/// Names a session from before the router has it, and is never reused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Ticket(u64);

pub(super) struct NewSession {
    pub ticket: Ticket,
    pub neighbor: NeighborKey,
    pub peering: Peering,
    pub routing: RoutingConfig,
    pub batches: mpsc::Receiver<Vec<Input>>,
    pub outbox: Arc<Outbox>,
    pub over_limit: watch::Sender<Option<Excess>>,
}

/// What the routing thread and the sessions both touch.
#[derive(Default)]
pub(super) struct Shared {
    /// Some session may have input, or have ended.
    has_input: AtomicBool,
    lent: Mutex<Option<Loan>>,
    next_ticket: AtomicU64,
}

/// The router while its thread sleeps.
struct Loan {
    routing: Box<Routing>,
    last_used: Instant,
    /// When the thread will wake by itself.
    until: Option<Instant>,
}

impl Shared {
    pub fn note_input(&self) {
        self.has_input.swap(true, Ordering::AcqRel);
    }

    pub fn take_note_of_input(&self) -> bool {
        self.has_input.swap(false, Ordering::AcqRel)
    }

    pub fn has_input(&self) -> bool {
        self.has_input.load(Ordering::Acquire)
    }

    /// Sleeps `until` then, or until woken, and lets sessions use `routing` meanwhile. `None` if
    /// one of them panicked with it.
    pub fn lend(&self, routing: Box<Routing>, until: Option<Instant>) -> Option<Box<Routing>> {
        let now = Instant::now();
        *self.lent.lock().ok()? = Some(Loan {
            routing,
            last_used: now,
            until,
        });
        match until {
            Some(due) => thread::park_timeout(due.saturating_duration_since(now)),
            None => thread::park(),
        }
        Some(self.lent.lock().ok()?.take()?.routing)
    }
}

#[derive(Clone)]
pub struct RoutingHandle {
    pub(super) jobs: mpsc::Sender<Job>,
    pub(super) thread: Thread,
    pub(super) is_restarting: Arc<AtomicBool>,
    pub(super) shared: Arc<Shared>,
}

impl RoutingHandle {
    pub fn wake(&self) {
        self.thread.unpark();
    }

    /// Runs `job` between two slices of route work, so it must be short.
    /// Returns `None` once the thread has stopped.
    pub async fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Routing) -> T + Send + 'static,
    ) -> Option<T> {
        let (answer, answered) = oneshot::channel();
        self.jobs
            .send(Box::new(|routing| _ = answer.send(job(routing))))
            .await
            .ok()?;
        self.wake();
        answered.await.ok()
    }

    /// Queues `job` from another thread. Returns false once the routing thread has stopped.
    pub fn post(&self, job: impl FnOnce(&mut Routing) + Send + 'static) -> bool {
        let is_running = self.jobs.blocking_send(Box::new(job)).is_ok();
        self.wake();
        is_running
    }

    /// Gives the router a session, which lasts until the feed is dropped.
    pub fn open_session(
        &self,
        neighbor: NeighborKey,
        peering: Peering,
        routing: RoutingConfig,
        outbox: Arc<Outbox>,
    ) -> SessionFeed {
        let (sender, batches) = mpsc::channel(BATCHES_PER_SESSION);
        let (report_excess, over_limit) = watch::channel(None);
        let ticket = Ticket(self.shared.next_ticket.fetch_add(1, Ordering::Relaxed));
        let (session, handle) = (
            NewSession {
                ticket,
                neighbor,
                peering,
                routing,
                batches,
                outbox,
                over_limit: report_excess,
            },
            self.clone(),
        );
        // In a task of its own, so that the session's timers never wait for the routing thread.
        tokio::spawn(async move { handle.call(|routing| routing.add_session(session)).await });
        SessionFeed {
            ticket,
            batches: sender,
            over_limit,
            bell: Bell {
                shared: Arc::clone(&self.shared),
                thread: self.thread.clone(),
            },
        }
    }
}

pub struct SessionFeed {
    ticket: Ticket,
    batches: mpsc::Sender<Vec<Input>>,
    over_limit: watch::Receiver<Option<Excess>>,
    /// After `batches`, so that it rings once that is closed.
    bell: Bell,
}

/// Tells the routing thread that a session has news, the last of which is its end.
struct Bell {
    shared: Arc<Shared>,
    thread: Thread,
}

impl Bell {
    fn ring(&self) {
        self.shared.note_input();
        self.thread.unpark();
    }
}

impl Drop for Bell {
    fn drop(&mut self) {
        self.ring();
    }
}

impl SessionFeed {
    /// Waits until the router has thrown the session out for passing a limit.
    pub fn over_limit(&self) -> impl Future<Output = Option<Excess>> + use<> {
        let mut over_limit = self.over_limit.clone();
        async move { *over_limit.wait_for(Option::is_some).await.ok()? }
    }

    /// Waits for room, and takes all of `input`. It may be cancelled without loss.
    pub async fn deliver(&self, input: &mut Vec<Input>) {
        match self.batches.reserve().await {
            Ok(room) => room.send(std::mem::take(input)),
            Err(_) => input.clear(),
        }
        self.bell.ring();
    }

    /// Routes `update` on this thread if it is a lone one, and returns whether it did. Waking
    /// another would take longer than all the rest of its way through the router.
    pub fn hurry(&self, update: &Update) -> bool {
        let Bell { shared, thread } = &self.bell;
        if is_small(update)
            && let Ok(mut lent) = shared.lent.try_lock()
            && let Some(loan) = &mut *lent
            && let now = Instant::now()
            && now > loan.last_used + LONE_AFTER
            && let Some(session) = loan.routing.idle_session(self.ticket)
        {
            let is_done = loan.routing.hurry(session, update, now);
            let is_sooner = |due| loan.until.is_none_or(|until| due < until);
            let must_wake = !is_done || loan.routing.deadline().is_some_and(is_sooner);
            loan.last_used = Instant::now();
            drop(lent);
            if must_wake {
                thread.unpark();
            }
            return true;
        }
        false
    }
}

fn is_small(update: &Update) -> bool {
    let announced = update.announced.iter().map(|each| &each.prefixes);
    let lists = announced.chain(&update.withdrawn);
    lists.map(|prefixes| prefixes.len()).sum::<usize>() <= LONE_PREFIXES
}

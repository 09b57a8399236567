//! The routing thread, which owns the router and needs no lock for it.
//!
//! It goes round its stages, giving each a short slice: take input, decide, feed the kernel, fill
//! the sockets. `pace` says how long each is. Memory is freed when there is nothing else to do.
//!
//! While it sleeps it lends the router out, so that a lone UPDATE need not wait for it to wake.

mod backlog;
mod decision_log;
mod events;
mod handle;
mod intake;
mod kernel;
mod pace;
mod restart;
mod senders;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use pbgp_engine::{NoticeKind, Router, RoutingConfig, SessionCounts, SessionId};
use pbgp_policy::Policy;
use pbgp_wire::Update;
use tokio::sync::{mpsc, watch};

pub use decision_log::DecisionLog;
pub use handle::{Excess, Input, RoutingHandle, SessionFeed};
pub use restart::RestartStep;

use crate::config::NeighborKey;
use crate::kernel::{Writer, WriterHandle};
use crate::monitoring::{ChangeTap, CostTap};
use crate::neighbor::Outbox;
use crate::throttle::{Throttle, warn_throttled};
use crate::traffic::Traffic;
use backlog::Backlog;
use events::Events;
use handle::{Job, NewSession, Shared, Ticket};
use intake::Intake;
use pace::{Lag, Mode, Pace, SHORT_SLICE, run_up};
use restart::Restart;
use senders::Senders;

const JOB_BACKLOG: usize = 64;
/// In prefixes.
const DECIDE_SLICE: usize = Pace::Full.decisions();
const RANK_SLICE: usize = 4096;
const TIDY_SLICE: usize = 1024;
/// A router that is never idle still frees memory, once in this many rounds.
const ROUNDS_PER_TIDY: u32 = 32;
/// One to route an UPDATE, and one to find that nothing is left.
const HURRIED_ROUNDS: usize = 2;

struct Session {
    id: SessionId,
    ticket: Ticket,
    neighbor: NeighborKey,
    backlog: Backlog,
    outbox: Arc<Outbox>,
    /// A running count of bytes. The session with the lowest is served first.
    served: u64,
    /// In prefixes: its next turn, if that is in a crowd.
    next_write: usize,
    prefix_limit: u32,
    over_limit: watch::Sender<Option<Excess>>,
}

pub struct Routing {
    pub router: Router,
    pub events: Events,
    sessions: Vec<Session>,
    /// Whose turn it is, so that busy neighbors cannot starve later ones.
    input_turn: usize,
    senders: Senders,
    shared: Arc<Shared>,
    writer: Option<WriterHandle>,
    decision_log: Option<DecisionLog>,
    cost_tap: Option<CostTap>,
    change_tap: Option<ChangeTap>,
    notice_logs: HashMap<NoticeKind, Throttle>,
    kernel_log: Throttle,
    /// Decisions wait for the first response of an RPKI cache.
    awaits_rpki: bool,
    restart: Option<Restart>,
    /// Whether there is one, for the sessions to see.
    is_restarting: Arc<AtomicBool>,
    is_stopping: bool,
}

/// Starts the thread, which gives `writer` back when it is [stopped](Routing::stop).
pub fn spawn(
    router: Router,
    traffic: Traffic,
    writer: Option<Writer>,
    decision_log: Option<DecisionLog>,
) -> io::Result<(RoutingHandle, JoinHandle<Option<Writer>>)> {
    let (jobs, to_do) = mpsc::channel(JOB_BACKLOG);
    let (is_restarting, shared) = (Arc::default(), Arc::default());
    let routing = Routing {
        router,
        events: Events::new(traffic),
        sessions: Vec::new(),
        input_turn: 0,
        senders: Senders::default(),
        shared: Arc::clone(&shared),
        writer: None,
        decision_log,
        cost_tap: None,
        change_tap: None,
        notice_logs: HashMap::new(),
        kernel_log: Throttle::default(),
        awaits_rpki: false,
        restart: None,
        is_restarting: Arc::clone(&is_restarting),
        is_stopping: false,
    };
    let (give_writer, get_writer) = std::sync::mpsc::channel();
    let thread = thread::Builder::new()
        .name("pbgpd-routing".into())
        .spawn(move || {
            Box::new(Routing {
                writer: get_writer.recv().ok()?,
                ..routing
            })
            .run(to_do)
        })?;
    _ = give_writer.send(
        writer
            .map(|writer| writer.spawn(thread.thread().clone()))
            .transpose()?,
    );
    Ok((
        RoutingHandle {
            jobs,
            is_restarting,
            shared,
            thread: thread.thread().clone(),
        },
        thread,
    ))
}

impl Routing {
    pub fn stop(&mut self) {
        self.is_stopping = true;
    }

    /// Changes every session's settings between two slices, so that no route meets half a reload.
    /// A neighbor that is not in `routings` is being removed, and its routes stop counting at once.
    pub fn set_routings(&mut self, routings: &HashMap<NeighborKey, RoutingConfig>) {
        let reject_all = Arc::new(Policy::reject_all());
        let closed = RoutingConfig {
            import: Arc::clone(&reject_all),
            export: reject_all,
            ..RoutingConfig::default()
        };
        for session in &self.sessions {
            self.router.set_routing(
                session.id,
                routings.get(&session.neighbor).unwrap_or(&closed).clone(),
            );
        }
    }

    /// Starts or stops reporting IGP costs, beginning with those of now.
    pub fn tap_costs(&mut self, tap: Option<CostTap>) {
        self.router.watch_next_hop_costs(tap.is_some());
        if let Some(tap) = &tap {
            tap.record(SystemTime::now(), self.router.poll_next_hop_costs());
        }
        self.cost_tap = tap;
    }

    /// Starts or stops reporting which routes change.
    pub fn tap_changes(&mut self, tap: Option<ChangeTap>) {
        self.router
            .watch(tap.as_ref().map(|tap| tap.tables).unwrap_or_default());
        self.change_tap = tap;
    }

    /// A session's changes must not overtake the UPDATEs that made them, which are reported a batch
    /// at a time. So they wait until its batch is done.
    fn report_changes(&mut self) {
        if let Some(tap) = &self.change_tap {
            tap.report_best(&mut self.router);
            for session in self
                .sessions
                .iter()
                .filter(|session| session.backlog.is_between_batches())
            {
                tap.report_session(&mut self.router, session.id);
            }
        }
    }

    pub fn session_id(&self, neighbor: &NeighborKey) -> Option<SessionId> {
        let is_theirs =
            |session: &&Session| session.neighbor == *neighbor && !session.backlog.is_closed();
        self.sessions
            .iter()
            .find(is_theirs)
            .map(|session| session.id)
    }

    pub fn session_counts(&self) -> HashMap<NeighborKey, SessionCounts> {
        let open = self
            .sessions
            .iter()
            .filter(|session| !session.backlog.is_closed());
        open.map(|session| {
            (
                session.neighbor.clone(),
                self.router.session_counts(session.id),
            )
        })
        .collect()
    }

    fn add_session(
        &mut self,
        NewSession {
            ticket,
            neighbor,
            peering,
            routing,
            batches,
            outbox,
            over_limit,
        }: NewSession,
    ) {
        let id = self.router.handle_established(peering, routing);
        self.sessions.push(Session {
            id,
            ticket,
            neighbor,
            backlog: Backlog::new(batches),
            served: 0,
            next_write: senders::WRITE_LEN,
            outbox,
            prefix_limit: u32::MAX,
            over_limit,
        });
        self.shared.note_input();
    }

    fn run(mut self: Box<Self>, mut jobs: mpsc::Receiver<Job>) -> Option<Writer> {
        let (mut busy_rounds, mut lag) = (0u32, Lag::default());
        while !self.is_stopping {
            let (round, mut is_busy) = (Instant::now(), false);
            self.router.set_wall_clock(SystemTime::now());
            for job in std::iter::from_fn(|| jobs.try_recv().ok()).take(JOB_BACKLOG) {
                job(&mut self);
                is_busy = true;
            }
            let intake = self.take_input(self.mode().input_slice());
            is_busy |= intake != Intake::Nothing;
            let pace = lag.pace(self.mode(), intake);
            is_busy |= self.decide(pace.decisions().min(run_up(busy_rounds)));
            is_busy |= self.feed_kernel();
            self.events.observe(&mut self.router, round);
            let is_only_output = intake == Intake::Nothing && !self.router.can_install(round);
            is_busy |= self.transmit(self.mode().output_slice(is_only_output));
            is_busy |= self.swap_rank();
            is_busy |= self.enforce_memory_limits();
            self.report_changes();
            self.log_notices();

            busy_rounds = if is_busy {
                busy_rounds.wrapping_add(1)
            } else {
                0
            };
            if busy_rounds.is_multiple_of(ROUNDS_PER_TIDY) && self.router.can_tidy() {
                self.router.tidy(TIDY_SLICE);
            } else if !is_busy {
                self.decision_log.iter_mut().for_each(DecisionLog::release);
                self = self.sleep()?;
            }
        }
        self.decision_log.into_iter().for_each(DecisionLog::finish);
        self.writer?.finish()
    }

    fn mode(&self) -> Mode {
        if !self.router.has_rank() {
            Mode::Unranked
        } else if self.router.is_failing_over() {
            Mode::FailingOver
        } else {
            Mode::Ranked
        }
    }

    /// The index of the session with `ticket`, if no input waits ahead of its next.
    fn idle_session(&mut self, ticket: Ticket) -> Option<usize> {
        let index = (self.sessions.iter()).position(|session| session.ticket == ticket)?;
        (!self.shared.has_input() && self.router.wants_input(self.sessions[index].id))
            .then_some(index)
    }

    /// Takes a small UPDATE as far as a few short rounds get it. Returns whether that left nothing
    /// for this thread to do.
    fn hurry(&mut self, session: usize, update: &Update, round: Instant) -> bool {
        self.router.set_wall_clock(SystemTime::now());
        self.router.handle_update(self.sessions[session].id, update);
        _ = self.enforce_limits(session);
        for _ in 0..HURRIED_ROUNDS {
            let mut is_busy = self.decide(Pace::Burst.decisions());
            is_busy |= self.feed_kernel();
            is_busy |= self.transmit(SHORT_SLICE);
            self.events.observe(&mut self.router, round);
            if !is_busy {
                self.log_notices();
                self.router.tidy(Pace::Burst.decisions());
                self.decision_log.iter_mut().for_each(DecisionLog::release);
                return !(self.enforce_memory_limits()
                    || self.router.can_tidy()
                    || self.router.can_decide()
                    || self.router.can_install(round)
                    || self.shared.has_input());
            }
        }
        false
    }

    fn sleep(self: Box<Self>) -> Option<Box<Self>> {
        let deadline = self.deadline();
        Arc::clone(&self.shared).lend(self, deadline)
    }

    fn deadline(&self) -> Option<Instant> {
        // Whoever makes room wakes us, so a timer matters only where there is room.
        let sessions = self
            .sessions
            .iter()
            .filter(|session| session.outbox.has_room());
        let timers = sessions.filter_map(|session| self.router.transmit_deadline(session.id));
        let has_room = self.writer.as_ref().is_some_and(WriterHandle::has_room);
        timers
            .chain(self.router.install_deadline().filter(|_| has_room))
            .chain(self.events.deadline())
            .min()
    }

    fn decide(&mut self, limit: usize) -> bool {
        if !self.router.can_decide() {
            return false;
        }
        let start = self.cost_tap.as_ref().map(|tap| (tap, SystemTime::now()));
        self.router.decide(limit);
        if let Some((tap, time)) = start {
            tap.record(time, self.router.poll_next_hop_costs());
        }
        if let Some(log) = &mut self.decision_log {
            log.record(self.router.poll_decisions().collect());
        }
        true
    }

    fn transmit(&mut self, slice: Duration) -> bool {
        self.senders
            .transmit(&mut self.sessions, &mut self.router, slice)
    }

    fn swap_rank(&mut self) -> bool {
        let is_busy = self.router.can_swap_rank();
        self.router.swap_rank(RANK_SLICE);
        is_busy
    }

    fn log_notices(&mut self) {
        for notice in self.router.poll_notices() {
            let throttle = self.notice_logs.entry(notice.kind).or_default();
            warn_throttled!(throttle, neighbor = %notice.neighbor, prefix = %notice.prefix, "{}", notice.kind);
        }
    }
}

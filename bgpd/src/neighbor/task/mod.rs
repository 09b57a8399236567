//! One neighbor's task: sockets and timers in, the state machine's actions out.

mod actions;
mod bfd;
mod handover;
mod orders;

use std::future::pending;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Instant;

use pbgp_engine::{Direction, Peering, Session, State};
use pbgp_wire::{ErrorCode, Notification};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::{Sleep, sleep_until};

pub use handover::{Inheritance, Inherited, Paused};

use super::connection::Connection;
use super::{Halt, Links, NeighborStatus, Order};
use crate::bfd::Bfd;
use crate::config::NeighborConfig;
use crate::outbox::{MessageCounter, Outbox};
use crate::record::Tap;
use crate::routing::SessionFeed;
use crate::throttle::{Throttle, throttled};

/// Closed connections kept for their last words. A neighbor that reconnects faster loses them.
const LINGERING_LIMIT: usize = 8;

type Connecting = Pin<Box<dyn Future<Output = io::Result<TcpStream>> + Send>>;

#[derive(Default)]
struct Logs {
    faults: Throttle,
    connections: Throttle,
    ups: Throttle,
    downs: Throttle,
    bfd: Throttle,
}

pub struct Task {
    config: NeighborConfig,
    session: Session,
    /// By direction.
    connections: [Option<Connection>; 2],
    connecting: Option<Connecting>,
    lingering: JoinSet<()>,
    /// The connection that the session is up on.
    established: Option<Direction>,
    feed: SessionFeed,
    /// The facts of the last session.
    peering: Option<Peering>,
    links: watch::Receiver<Links>,
    halt: Option<Halt>,
    /// Nothing is read, since the routes are being handed over.
    is_paused: bool,
    pause_asker: Option<oneshot::Sender<Option<Paused>>>,
    bfd: Bfd,
    watch: Option<bfd::Watch>,
    pub status: watch::Sender<NeighborStatus>,
    pub sent: Arc<MessageCounter>,
    received: MessageCounter,
    tap: Tap,
    logs: Logs,
}

impl Task {
    pub fn new(
        config: NeighborConfig,
        feed: SessionFeed,
        tap: Tap,
        bfd: Bfd,
        links: watch::Receiver<Links>,
    ) -> Self {
        Self {
            session: Session::new(config.session, Instant::now()),
            config,
            connections: [None, None],
            connecting: None,
            lingering: JoinSet::new(),
            established: None,
            feed,
            peering: None,
            links,
            halt: None,
            is_paused: false,
            pause_asker: None,
            bfd,
            watch: None,
            status: watch::Sender::default(),
            sent: Arc::default(),
            received: MessageCounter::default(),
            tap,
            logs: Logs::default(),
        }
    }

    pub async fn run(
        mut self,
        mut orders: mpsc::UnboundedReceiver<Order>,
        mut accepted: mpsc::Receiver<TcpStream>,
        mut links: watch::Receiver<Links>,
    ) {
        if self.config.is_disabled {
            self.disable(&Default::default());
        }
        self.update_bfd();
        // Kept, since most messages leave the deadline as it is.
        let mut timer = pin!(sleep_until(Instant::now().into()));
        loop {
            self.act(None);
            self.publish_status();
            self.report_pause();
            let (may_read, over_limit) = (
                !self.feed.is_waiting() && !self.is_paused,
                self.feed.over_limit(),
            );
            let outbox = |each: &Option<Connection>| Some(Arc::clone(&each.as_ref()?.outbox));
            let [outbound, inbound] = self.connections.each_ref().map(outbox);
            tokio::select! {
                // A step begins by giving way, so the others have their turn however busy it is.
                biased;
                () = self.step(may_read, timer.as_mut()) => {}
                order = orders.recv() => if self.obey(order.unwrap_or(Order::Stop(ErrorCode::CEASE))).is_break() {
                    break;
                },
                Ok(()) = links.changed() => self.follow_links(),
                Some(socket) = accepted.recv() => self.connected(Direction::Inbound, socket),
                Some(excess) = over_limit => self.halt_over_limit(excess),
                // After a failed write, a NOTIFICATION that says why may still be there to read.
                Ok(()) = when_some(outbound.as_deref().map(Outbox::unblock)) => self.feed.report_writable(),
                Ok(()) = when_some(inbound.as_deref().map(Outbox::unblock)) => self.feed.report_writable(),
            }
            self.act(None);
            self.run_timers(may_read);
        }
        self.publish_status();
        while self.lingering.join_next().await.is_some() {}
    }

    /// Waits for the next event of the session itself, and acts on it. It may be cancelled without loss.
    async fn step(&mut self, may_read: bool, mut timer: Pin<&mut Sleep>) {
        // A neighbor that never pauses must not keep the others from their turn.
        tokio::task::yield_now().await;
        let deadline = self.deadline();
        if let Some(due) = deadline.filter(|&due| timer.deadline() != due.into()) {
            timer.as_mut().reset(due.into());
        }
        let [outbound, inbound] = &mut self.connections;
        tokio::select! {
            // What has arrived counts before the hold timer does.
            biased;
            news = when_some(self.watch.as_mut().map(bfd::Watch::news)) => self.bfd_changed(news),
            socket = when_some(self.connecting.as_mut()) => self.connect_finished(socket),
            () = self.feed.room(), if self.feed.is_waiting() => {}
            read = when_some(outbound.as_mut().map(Connection::read)), if may_read => self.read_finished(Direction::Outbound, read),
            read = when_some(inbound.as_mut().map(Connection::read)), if may_read => self.read_finished(Direction::Inbound, read),
            () = timer, if deadline.is_some() => {}
        }
    }

    fn publish_status(&self) {
        self.status.send_modify(|status| {
            status.state = self.session.state();
            status.restarting = self.session.restarting();
            status.halt = self.halt;
            status.received = self.received.read();
        });
    }

    fn deadline(&self) -> Option<Instant> {
        let bgp = self.session.poll_timeout().or(self.halt_deadline());
        let bfd = self.watch.as_ref().and_then(bfd::Watch::deadline);
        bgp.into_iter().chain(bfd).min()
    }

    fn run_timers(&mut self, was_reading: bool) {
        let now = Instant::now();
        if !was_reading {
            self.session.excuse_silence(now);
        }
        // The KEEPALIVE timer brings us here several times within any send hold time.
        if let Some(direction) = self.established {
            let since = self
                .connection(direction)
                .and_then(|c| c.outbox.stalled_since());
            self.session.handle_stalled(direction, since);
        }
        self.run_bfd_timer(now);
        if self.halt_deadline().is_some_and(|deadline| deadline <= now) {
            self.resume();
        }
        self.session.handle_timeout(now);
    }

    fn follow_links(&mut self) {
        let Some(old) = self.peering.filter(|_| self.feed.is_open()) else {
            return;
        };
        let links = self.links.borrow();
        // A session that may cross routers may also find another way.
        let link = old.interface.filter(|_| self.config.transport.hops == 1);
        if link.is_some_and(|link| links.dead.contains(&link)) {
            return self.session.handle_link_down(Instant::now());
        }
        let NeighborStatus {
            agreement: Some(agreement),
            local_address: Some(local),
            ..
        } = *self.status.borrow()
        else {
            return;
        };
        let new = super::peering(
            &self.config,
            &agreement,
            local.ip(),
            old.interface,
            &links.addresses,
        );
        if new != old {
            self.peering = Some(new);
            self.feed.readdress(new);
        }
    }

    fn connect_finished(&mut self, socket: io::Result<TcpStream>) {
        self.connecting = None;
        match socket {
            Ok(socket) => self.connected(Direction::Outbound, socket),
            Err(error) => self.connect_failed(&error),
        }
    }

    fn connect_failed(&mut self, error: &io::Error) {
        self.session.handle_connect_failed(Instant::now());
        self.report_attempt(format!("cannot connect: {error}"));
    }

    fn report_attempt(&self, failure: String) {
        tracing::debug!(neighbor = %self.config.key, "{failure}");
        // Why a session ended says more than the attempts after it.
        self.status
            .send_modify(|status| _ = status.last_error.get_or_insert(failure));
    }

    fn connected(&mut self, direction: Direction, socket: TcpStream) {
        self.session
            .set_restarted(self.feed.routing.is_restarting());
        match Connection::new(socket, &self.config, Arc::clone(&self.sent)) {
            Err(error) if direction == Direction::Outbound => self.connect_failed(&error),
            Err(error) => self.report_attempt(format!("cannot accept: {error}")),
            Ok(connection) if self.session.handle_connected(direction, Instant::now()) => {
                self.act(Some(connection))
            }
            Ok(connection) => self.turn_away(connection),
        }
    }

    fn turn_away(&mut self, connection: Connection) {
        let code = match self.session.state() {
            State::Established => ErrorCode::CONNECTION_COLLISION,
            State::Idle => ErrorCode::CONNECTION_REJECTED,
            _ => {
                throttled!(warn, self.logs.connections, neighbor = %self.config.key, "connection refused: too many sessions in a short time");
                ErrorCode::CONNECTION_REJECTED
            }
        };
        let mut cease = Vec::new();
        Notification::from(code).write(&mut cease);
        connection.outbox.send(&cease);
        self.linger(connection);
    }

    fn read_finished(&mut self, direction: Direction, read: io::Result<()>) {
        let now = Instant::now();
        match read {
            Ok(()) => {
                if let Some(Connection { stream, .. }) = &mut self.connections[direction as usize] {
                    self.received.add(stream);
                    self.feed.last_heard = now;
                    self.session.set_tapped(self.tap.is_listening());
                    self.session.handle_bytes(direction, stream, now);
                }
            }
            Err(error) if self.is_send_hold_expiry(&error) => {
                self.session.handle_send_hold_expired(direction, now)
            }
            // It is our kernel that has given up.
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                self.session.give_up(direction, error.to_string(), now)
            }
            Err(error) => self
                .session
                .handle_closed(direction, error.to_string(), now),
        }
    }

    /// See [`Connection::watch`].
    fn is_send_hold_expiry(&self, error: &io::Error) -> bool {
        let agreement = self.status.borrow().agreement;
        error.kind() == io::ErrorKind::TimedOut
            && agreement.is_some_and(|agreement| !agreement.send_hold_time.is_zero())
    }

    fn connection(&self, direction: Direction) -> Option<&Connection> {
        self.connections[direction as usize].as_ref()
    }

    fn linger(&mut self, connection: Connection) {
        while self.lingering.try_join_next().is_some() {}
        if self.lingering.len() < LINGERING_LIMIT {
            self.lingering.spawn(connection.close());
        }
    }
}

async fn when_some<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => pending().await,
    }
}

//! Neighbors: for each, a task that runs its state machine on sockets and timers.
//!
//! These tasks decode messages and never wait for route work, so a KEEPALIVE is always on time.

mod addresses;
mod connection;

mod status;
mod task;

use std::collections::BTreeSet;
use std::sync::Arc;

use pbgp_engine::{InterfaceIndex, OwnAddress};
use pbgp_wire::{ErrorCode, ShutdownMessage};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinHandle;

pub use status::{Halt, NeighborStatus};
pub use task::{Inheritance, Inherited, Paused};

use crate::bfd::Bfd;
use crate::config::NeighborConfig;

use crate::outbox::MessageCounter;
use crate::record::Tap;
use crate::routing::SessionFeed;
use task::Task;

/// What sessions need to know of this host's links.
#[derive(Default)]
pub struct Links {
    /// Those that cannot carry packets.
    pub dead: BTreeSet<InterfaceIndex>,
    pub addresses: Vec<OwnAddress>,
}

/// The facts of a session with `agreement`, whose socket has the address `local`.
pub fn peering(
    config: &NeighborConfig,
    agreement: &pbgp_engine::Agreement,
    local: std::net::IpAddr,
    own: &[OwnAddress],
) -> pbgp_engine::Peering {
    addresses::peering(
        config,
        agreement,
        local,
        addresses::shared_link(config, local, own),
        own,
    )
}

/// Accepted connections that may wait for the task. Any more are turned away.
const ACCEPT_BACKLOG: usize = 2;

/// What the daemon wants of a task.
enum Order {
    Configure(Box<NeighborConfig>),
    Clear(ShutdownMessage),
    Disable(ShutdownMessage),
    Enable,
    Refresh,
    Stop(ErrorCode),
    Pause(oneshot::Sender<Option<Paused>>),
    Continue,
}

/// The daemon's end of a neighbor's task.
pub struct Neighbor {
    pub config: NeighborConfig,
    /// Only the operator fills it, and the task empties it before it does anything else.
    orders: mpsc::UnboundedSender<Order>,
    accepted: mpsc::Sender<TcpStream>,
    status: watch::Receiver<NeighborStatus>,
    sent: Arc<MessageCounter>,
    task: JoinHandle<()>,
}

impl Neighbor {
    pub fn start(
        config: NeighborConfig,
        feed: SessionFeed,
        links: watch::Receiver<Links>,
        tap: Tap,
        bfd: Bfd,
        inheritance: Inheritance,
    ) -> Self {
        let (orders, to_obey) = mpsc::unbounded_channel();
        let (accepted, sockets) = mpsc::channel(ACCEPT_BACKLOG);
        let (report, status) = watch::channel(NeighborStatus::new());
        let sent = Arc::default();
        let mut task = Task::new(
            config.clone(),
            feed,
            report,
            Arc::clone(&sent),
            tap,
            bfd,
            links.clone(),
        );
        task.inherit(inheritance);
        Self {
            config,
            orders,
            accepted,
            status,
            sent,
            // Unboxed, it would cost every poll 16 KiB of stack, which is probed page by page.
            task: tokio::spawn(Box::pin(task.run(to_obey, sockets, links))),
        }
    }

    pub fn status(&self) -> NeighborStatus {
        NeighborStatus {
            sent: self.sent.read(),
            ..self.status.borrow().clone()
        }
    }

    pub fn accept(&self, socket: TcpStream) {
        _ = self.accepted.try_send(socket);
    }

    /// Resets the session only if the change [needs it](NeighborConfig::needs_reset_for).
    pub fn reconfigure(&mut self, new: NeighborConfig) {
        self.order(Order::Configure(new.clone().into()));
        self.config = new;
    }

    /// Ends the session with a Cease. The handle finishes once the neighbor has had time to read it.
    pub fn stop(self, cease: ErrorCode) -> JoinHandle<()> {
        self.order(Order::Stop(cease));
        self.task
    }

    /// Has it read nothing until it is told to [go on](Self::go_on). The answer is its session, if it has one.
    pub fn pause(&self) -> oneshot::Receiver<Option<Paused>> {
        let (asker, answer) = oneshot::channel();
        self.order(Order::Pause(asker));
        answer
    }

    pub fn go_on(&self) {
        self.order(Order::Continue);
    }

    fn order(&self, order: Order) {
        _ = self.orders.send(order);
    }
}

impl Neighbor {
    /// Ends the session and starts another, unless the neighbor is disabled.
    pub fn clear(&self, message: Option<ShutdownMessage>) {
        self.order(Order::Clear(message.unwrap_or_default()));
    }

    /// Ends the session, and has none until enabled. A reload does not enable it.
    pub fn disable(&self, message: Option<ShutdownMessage>) {
        self.order(Order::Disable(message.unwrap_or_default()));
    }

    /// Ends any [`Halt`].
    pub fn enable(&self) {
        self.order(Order::Enable);
    }

    /// Asks for all routes again. Returns false if there is no session that can be asked.
    pub fn request_refresh(&self) -> bool {
        self.order(Order::Refresh);
        let agreement = self.status.borrow().agreement;
        agreement.is_some_and(|agreement| agreement.route_refresh)
    }
}

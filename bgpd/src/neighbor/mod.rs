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

pub use addresses::{peering, shared_link};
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

/// Accepted connections that may wait for the task. Any more are turned away.
const ACCEPT_BACKLOG: usize = 2;

/// What the daemon wants of a task.
pub enum Order {
    Configure(Box<NeighborConfig>),
    /// End the session and start another, unless the neighbor is disabled.
    Clear(ShutdownMessage),
    /// End the session, and have none until enabled. A reload does not enable it.
    Disable(ShutdownMessage),
    /// End any [`Halt`].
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
        let mut task = Task::new(config.clone(), feed, tap, bfd, links.clone());
        let (status, sent) = (task.status.subscribe(), Arc::clone(&task.sent));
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

    /// Has it read nothing until it is told to [go on](Order::Continue). The answer is its session, if it has one.
    pub fn pause(&self) -> oneshot::Receiver<Option<Paused>> {
        let (asker, answer) = oneshot::channel();
        self.order(Order::Pause(asker));
        answer
    }

    pub fn order(&self, order: Order) {
        _ = self.orders.send(order);
    }

    /// Asks for all routes again. Returns false if there is no session that can be asked.
    pub fn request_refresh(&self) -> bool {
        self.order(Order::Refresh);
        let agreement = self.status.borrow().agreement;
        agreement.is_some_and(|agreement| agreement.route_refresh)
    }
}

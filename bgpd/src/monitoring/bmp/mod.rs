//! Keeping a connection to one BMP collector.

mod feed;
mod routes;

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use pbgp_engine::RouterConfig;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

use crate::config::CollectorConfig;
use crate::record::Hub;
use crate::routing::RoutingHandle;
use feed::Feed;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// How long a collector has to take the last messages.
const FAREWELL: Duration = Duration::from_secs(1);
const KEEPALIVE_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct CollectorStatus {
    pub is_up: AtomicBool,
    pub connections: AtomicU64,
    pub overflows: AtomicU64,
    pub sent_bytes: AtomicU64,
}

/// The daemon's end of a collector's task, which says farewell once this is dropped.
pub struct Collector {
    pub config: CollectorConfig,
    pub status: Arc<CollectorStatus>,
    stop: oneshot::Sender<Infallible>,
    task: JoinHandle<()>,
}

impl Collector {
    /// The first connection is made after `delay`.
    pub fn start(
        config: CollectorConfig,
        router: RouterConfig,
        hub: Hub,
        routing: RoutingHandle,
        delay: Duration,
    ) -> Self {
        let (stop, stopping) = oneshot::channel();
        let status = Arc::<CollectorStatus>::default();
        let task = Task {
            config,
            router,
            hub,
            routing,
            status: Arc::clone(&status),
        };
        Self {
            config,
            status,
            stop,
            task: tokio::spawn(task.run(delay, stopping)),
        }
    }

    pub fn stop(self) -> JoinHandle<()> {
        drop(self.stop);
        self.task
    }
}

struct Task {
    config: CollectorConfig,
    router: RouterConfig,
    hub: Hub,
    routing: RoutingHandle,
    status: Arc<CollectorStatus>,
}

impl Task {
    async fn run(self, mut pause: Duration, mut stopping: oneshot::Receiver<Infallible>) {
        let (collector, mut has_warned) = (self.config.address, false);
        loop {
            let attempt = async {
                sleep(pause).await;
                timeout(CONNECT_TIMEOUT, self.connect()).await?
            };
            let socket = tokio::select! {
                socket = attempt => socket,
                _ = &mut stopping => return,
            };
            pause = (2 * pause).clamp(FIRST_PAUSE, LONGEST_PAUSE);
            let mut feed = match socket {
                Ok(socket) => Feed::new(&self, socket),
                Err(error) => {
                    if !std::mem::replace(&mut has_warned, true) {
                        tracing::warn!(%collector, "cannot connect to the BMP collector, and will keep trying: {error}");
                    }
                    continue;
                }
            };
            tracing::info!(%collector, "BMP collector connected");
            self.status.is_up.store(true, Ordering::Relaxed);
            self.status.connections.fetch_add(1, Ordering::Relaxed);
            let connected = Instant::now();
            let Err(error) = tokio::select! {
                ending = feed.run() => ending,
                _ = &mut stopping => return drop(timeout(FAREWELL, feed.finish()).await),
            };
            tracing::warn!(%collector, "BMP collector lost: {error}");
            self.status.is_up.store(false, Ordering::Relaxed);
            has_warned = false;
            if connected.elapsed() > LONGEST_PAUSE {
                pause = FIRST_PAUSE;
            }
        }
    }

    async fn connect(&self) -> io::Result<TcpStream> {
        let socket = match self.config.address {
            SocketAddr::V4(_) => TcpSocket::new_v4()?,
            SocketAddr::V6(_) => TcpSocket::new_v6()?,
        };
        SockRef::from(&socket)
            .set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE_AFTER))?;
        if let Some(local) = self.config.local_address {
            socket.bind((local, 0).into())?;
        }
        socket.connect(self.config.address).await
    }
}

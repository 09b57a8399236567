//! How the rest of the daemon reaches the routing thread.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::Thread;
use std::time::Duration;

use pbgp_engine::{Input, Leftovers, NeighborId, RestartMode, Settings};
use tokio::sync::{Mutex, MutexGuard, mpsc, oneshot};

use super::{Job, Routing};
use crate::config::{NeighborConfig, NeighborKey};

#[derive(Clone)]
pub struct RoutingHandle {
    pub(super) jobs: mpsc::Sender<Job>,
    /// Each session bounds its own part of it.
    pub(super) mail: mpsc::UnboundedSender<Job>,
    pub(super) thread: Thread,
    pub(super) is_restarting: Arc<AtomicBool>,
    pub(super) paging: Arc<Mutex<()>>,
}

impl RoutingHandle {
    /// Runs `job` between two rounds of route work, so it must be short.
    /// Returns `None` once the thread has stopped.
    pub async fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Routing) -> T + Send + 'static,
    ) -> Option<T> {
        let (answer, answered) = oneshot::channel();
        let job = Box::new(|routing: &mut _| _ = answer.send(job(routing)));
        self.jobs.send(job).await.ok()?;
        self.thread.unpark();
        answered.await.ok()
    }

    /// Like [`Self::call`], for one page of a long listing. It gives way to route work, and no other
    /// page is read until the guard is dropped, so that many clients cost no more than one.
    pub async fn read_page<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Routing) -> T + Send + 'static,
    ) -> Option<(T, MutexGuard<'_, ()>)> {
        let (turn, (answer, answered)) = (self.paging.lock().await, oneshot::channel());
        let page = Box::new(|routing: &mut Routing| _ = answer.send(read(routing)));
        self.call(|routing| routing.pages.push(page)).await?;
        Some((answered.await.ok()?, turn))
    }

    pub async fn give(&self, input: Input) {
        self.call(|routing| routing.handle(input)).await;
    }

    /// Queues `job` from another thread. Returns false once the routing thread has stopped.
    pub fn post(&self, job: impl FnOnce(&mut Routing) + Send + 'static) -> bool {
        let is_running = self.jobs.blocking_send(Box::new(job)).is_ok();
        self.thread.unpark();
        is_running
    }

    /// Gives the speaker all its settings at once, and returns its numbers for the neighbors.
    pub async fn configure(
        &self,
        mut settings: Settings,
        neighbors: &[NeighborConfig],
    ) -> HashMap<NeighborKey, NeighborId> {
        let routings = neighbors
            .iter()
            .map(|it| (it.key.clone(), it.routing.clone()));
        let routings: Vec<_> = routings.collect();
        let configure = |this: &mut Routing| {
            let old = std::mem::take(&mut this.ids);
            for (key, routing) in routings {
                // A neighbor that is added again may still be ending its last session.
                let id = old.get(&key).copied().unwrap_or_else(|| {
                    this.next_id += 1;
                    NeighborId(this.next_id)
                });
                this.ids.insert(key, id);
                settings.neighbors.insert(id, routing);
            }
            this.handle(Input::Configure(settings));
            this.ids.clone()
        };
        self.call(configure).await.unwrap_or_default()
    }

    /// Takes over `leftovers`. It comes before any neighbor starts, and before the kernel's first event.
    pub async fn adopt(
        &self,
        leftovers: Leftovers,
        time: Duration,
        neighbors: &[NeighborConfig],
        ids: &HashMap<NeighborKey, NeighborId>,
    ) {
        let routes = leftovers.routes.len();
        if routes > 0 {
            tracing::warn!(
                routes,
                "adopted the routes that an earlier pbgpd left in the kernel"
            );
            self.is_restarting.store(true, Ordering::Relaxed);
        }
        let graceful = (neighbors.iter())
            .filter(|neighbor| {
                !neighbor.is_disabled
                    && neighbor.session.extensions.graceful_restart == RestartMode::Full
            })
            .filter_map(|neighbor| ids.get(&neighbor.key).copied());
        let graceful = graceful.collect();
        self.give(Input::Adopt {
            leftovers,
            time,
            graceful,
        })
        .await;
    }

    /// Whether adopted routes are still in use.
    pub fn is_restarting(&self) -> bool {
        self.is_restarting.load(Ordering::Relaxed)
    }
}

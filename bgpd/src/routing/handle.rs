//! How the rest of the daemon reaches the routing thread.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::Thread;

use pbgp_engine::{Adoption, Input, Leftovers, NeighborId, RestartMode, Settings};
use tokio::sync::{Mutex, MutexGuard, mpsc, oneshot};

use super::{Job, Routing, Waits};
use crate::config::{Admission, Config, NeighborConfig, NeighborKey};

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
        settings: Settings,
        neighbors: &[NeighborConfig],
    ) -> HashMap<NeighborKey, NeighborId> {
        let neighbors = neighbors.to_vec();
        self.call(|routing| routing.configure(settings, neighbors))
            .await
            .unwrap_or_default()
    }

    /// The first settings, and the `leftovers` that routes of our own must find in place. It comes before
    /// any neighbor starts, and before the kernel's first event.
    pub async fn start(
        &self,
        settings: Settings,
        neighbors: Vec<NeighborConfig>,
        leftovers: Leftovers,
        config: &Config,
    ) {
        let routes = leftovers.routes.len();
        if routes > 0 {
            tracing::warn!(
                routes,
                "adopted the routes that an earlier pbgpd left in the kernel"
            );
            self.is_restarting.store(true, Ordering::Relaxed);
        }
        let graceful = (neighbors.iter()).filter(|it| {
            !it.is_disabled && it.session.extensions.graceful_restart == RestartMode::Full
        });
        let graceful = Vec::from_iter(graceful.map(|it| it.key.clone()));
        let expects_others = (config.templates.iter())
            .any(|it| matches!(it.admission, Some(Admission::Range { .. })));
        let (time, reconnect_time) = (config.adopt_time, config.reconnect_time);
        let start = move |routing: &mut Routing| {
            let ids = routing.configure(settings, neighbors);
            let graceful = graceful
                .iter()
                .filter_map(|key| ids.get(key).copied())
                .collect();
            routing.handle(Input::Adopt(Adoption {
                leftovers,
                time,
                reconnect_time,
                graceful,
                expects_others,
            }));
            let Waits {
                awaited,
                deferred_for,
            } = routing.waits();
            for (names, what) in [
                (awaited, "adopted routes stay"),
                (deferred_for, "decisions wait"),
            ] {
                if !names.is_empty() {
                    tracing::info!(neighbors = names.join(" "), "{what} until End-of-RIB");
                }
            }
        };
        self.call(start).await;
    }

    /// In place of [`Self::start`], where every route is about to be handed over.
    pub async fn start_held(&self, settings: Settings, neighbors: Vec<NeighborConfig>) {
        self.give(Input::Hold(pbgp_engine::Hold::Decisions)).await;
        self.configure(settings, &neighbors).await;
    }

    /// Whether adopted routes are still in use.
    pub fn is_restarting(&self) -> bool {
        self.is_restarting.load(Ordering::Relaxed)
    }
}

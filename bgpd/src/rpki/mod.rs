//! Keeping the router's RPKI in step with caches and a file.
//!
//! Each source has a task that reports its whole set of records. The [`Keeper`] merges the sets and
//! gives the router the difference. All of it runs on a thread of its own, since sorting half a
//! million records would hold up a KEEPALIVE.

mod cache;
mod connection;
mod file;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod keeper;
mod pdu;
mod response;

use std::io;
use std::sync::Arc;

use pbgp_engine::Input;
use pbgp_policy::records::{self, Records};
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

use crate::config::RpkiConfig;
use crate::routing::RoutingHandle;
use keeper::Keeper;
pub use keeper::RpkiStatus;

/// All that a source has.
#[derive(Clone, Default)]
struct Delivery {
    records: Arc<Records>,
    expires: Option<Instant>,
    /// Of RTR.
    version: Option<u8>,
    serial: Option<u32>,
}

enum Event {
    Delivered(Delivery),
    /// What is left after some records have expired.
    Lapsed(Records),
    Failed(String),
    /// The same, after an error that leaves none of its records to be trusted.
    Discredited(String),
}

/// How one source reaches the keeper.
struct Reporter {
    source: u64,
    events: mpsc::Sender<(u64, Event)>,
}

impl Reporter {
    async fn send(&self, event: Event) {
        _ = self.events.send((self.source, event)).await;
    }
}

/// The thread ends when this is dropped.
pub struct RpkiHandle {
    config: watch::Sender<RpkiConfig>,
    status: watch::Receiver<RpkiStatus>,
}

impl RpkiHandle {
    /// Returns once the router has the records of the file, if there is one. Only decisions wait for a
    /// cache, and only if the configuration says so.
    pub async fn start(config: RpkiConfig, routing: RoutingHandle) -> io::Result<Self> {
        let (has_file, wait, router) = (config.file.is_some(), config.wait, routing.clone());
        let (config, configs) = watch::channel(config);
        let (publish, mut status) = watch::channel(RpkiStatus::default());
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        crate::threads::spawn("rpki", move || {
            runtime.block_on(Keeper::run(configs, routing, publish));
            runtime.shutdown_background();
        })?;
        if has_file {
            _ = status.wait_for(RpkiStatus::has_tried_file).await;
        }
        if !wait.is_zero() {
            tracing::info!("routes wait up to {} s for an RPKI cache", wait.as_secs());
            router.give(Input::AwaitRpki(true)).await;
            let mut status = status.clone();
            tokio::spawn(async move {
                if tokio::time::timeout(wait, status.wait_for(RpkiStatus::has_heard_cache))
                    .await
                    .is_err()
                {
                    tracing::warn!(
                        "no RPKI cache has answered in time (`rpki.wait`); routing without one"
                    );
                }
                router.give(Input::AwaitRpki(false)).await
            });
        }
        Ok(Self { config, status })
    }

    /// Sources that stay are not disturbed.
    pub fn reconfigure(&self, config: RpkiConfig) {
        self.config.send_replace(config);
    }

    pub fn status(&self) -> RpkiStatus {
        self.status.borrow().clone()
    }
}

//! What pbgpd tells the outside about itself: metrics, BMP, MRT, the log and systemd.
//!
//! Nothing here can make a session or the router wait.

mod bmp;
mod cost_log;
mod dump;
mod http;
mod log;
mod metrics;
mod pages;
mod series;
pub mod systemd;
mod table_log;
mod update_log;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use pbgp_engine::{Input, RouterConfig, Watched};
use tokio::sync::{mpsc, oneshot};

pub use dump::Dump;
#[cfg(any(test, fuzzing))]
pub use http::Request as HttpRequest;
pub use log::{LogFormat, flush_log, is_active, spool_log, write_log};

use crate::config::MonitoringConfig;
use crate::record::{Hub, Tap};
use crate::routing::RoutingHandle;
use crate::snapshot::Snapshot;
use crate::spool::{Lag, PATIENCE_AT_EXIT};
use bmp::Collector;
use http::Server;
use metrics::{Readings, Source};
use table_log::TableLog;
use update_log::UpdateLog;

/// When a reload turns the taps on, the few UPDATEs then on their way to the router have not been
/// copied. A collector waits this long, so that they are in the table that it is sent.
const TAP_SETTLING: Duration = Duration::from_secs(1);

/// A scrape that waits for what only the daemon knows.
pub struct Scrape(oneshot::Sender<Readings>);

pub struct Monitoring {
    hub: Hub,
    source: Source,
    scrapes: mpsc::Receiver<Scrape>,
    servers: Vec<Server>,
    collectors: Vec<Collector>,
    update_log: Option<UpdateLog>,
    table_log: Option<TableLog>,
    decision_log: Option<Arc<Lag>>,
    router: RouterConfig,
}

impl Monitoring {
    pub fn start(
        config: &MonitoringConfig,
        router: RouterConfig,
        routing: &RoutingHandle,
        decision_log: Option<Arc<Lag>>,
    ) -> anyhow::Result<Self> {
        let (asks, scrapes) = mpsc::channel(1);
        let source = Source {
            daemon: asks,
            routing: routing.clone(),
        };
        let servers = config.metrics.iter().map(|&address| {
            Server::start(address, source.clone())
                .with_context(|| format!("cannot serve metrics on {address}"))
        });
        let mut monitoring = Self {
            hub: Hub::default(),
            servers: servers.collect::<Result<_, _>>()?,
            source,
            scrapes,
            collectors: Vec::new(),
            update_log: None,
            table_log: None,
            decision_log,
            router,
        };
        Self::prepare(config)?;
        monitoring.apply(config, Duration::ZERO);
        Ok(monitoring)
    }

    /// The part of a start that can fail, and that needs no port.
    pub fn prepare(config: &MonitoringConfig) -> anyhow::Result<()> {
        config.update_log.iter().try_for_each(|log| {
            update_log::prepare(log)
                .with_context(|| format!("cannot keep MRT logs in {}", log.directory.display()))
        })
    }

    /// Leaves alone whatever has not changed.
    pub fn reconfigure(&mut self, config: &MonitoringConfig) {
        self.apply(config, TAP_SETTLING);
    }

    fn apply(&mut self, config: &MonitoringConfig, collector_delay: Duration) {
        self.hub
            .set_wanted(!config.collectors.is_empty() || config.update_log.is_some());

        self.servers
            .retain(|server| config.metrics.contains(&server.address));
        for &address in &config.metrics {
            if !self.servers.iter().any(|server| server.address == address) {
                self.servers
                    .push(Server::start_when_free(address, self.source.clone()));
            }
        }

        self.collectors
            .retain(|collector| config.collectors.contains(&collector.config));
        for &wanted in &config.collectors {
            if !self
                .collectors
                .iter()
                .any(|collector| collector.config == wanted)
            {
                let (hub, routing) = (self.hub.clone(), self.source.routing.clone());
                self.collectors.push(Collector::start(
                    wanted,
                    self.router,
                    hub,
                    routing,
                    collector_delay,
                ));
            }
        }

        match (&mut self.update_log, &config.update_log) {
            (Some(log), Some(wanted)) => log.reconfigure(wanted),
            (None, Some(wanted)) => {
                self.update_log = UpdateLog::start(wanted.clone(), &self.hub)
                    .inspect_err(|error| tracing::error!("cannot start the MRT log: {error}"))
                    .ok()
            }
            (_, None) => self.update_log = None,
        }
        let dumps = self.table_log.as_ref().zip(config.update_log.as_ref());
        if !dumps.is_some_and(|(log, wanted)| log.serves(wanted)) {
            let log = self.update_log.as_ref();
            self.table_log = log.and_then(|log| TableLog::start(log, &self.source));
        }
        let costs = self.update_log.as_ref().filter(|log| log.config.igp_costs);
        let (costs, routing) = (
            costs.map(|log| log.costs.clone()),
            self.source.routing.clone(),
        );
        let any = |of: fn(Watched) -> bool| config.collectors.iter().any(|each| of(each.tables));
        let tables = Watched {
            pre_policy: any(|tables| tables.pre_policy),
            post_policy: any(|tables| tables.post_policy),
            loc_rib: any(|tables| tables.loc_rib),
        };
        let changes = (!config.collectors.is_empty()).then(|| self.hub.clone());
        tokio::spawn(async move {
            routing
                .call(move |routing| {
                    let has_costs = costs.is_some();
                    (routing.recorder.costs, routing.recorder.changes) = (costs, changes);
                    routing.handle(Input::WatchCosts(has_costs));
                    routing.handle(Input::WatchTables(tables));
                })
                .await
        });
    }

    pub fn tap(&self) -> Tap {
        self.hub.tap()
    }

    pub async fn next_scrape(&mut self) -> Option<Scrape> {
        self.scrapes.recv().await
    }

    pub fn answer(&self, Scrape(scrape): Scrape, snapshot: Snapshot) {
        let collectors = self.collectors.iter();
        _ = scrape.send(Readings {
            snapshot,
            collectors: collectors
                .map(|each| (each.config.address, Arc::clone(&each.status)))
                .collect(),
            update_log: self.update_log.as_ref().map(|log| Arc::clone(&log.status)),
            decision_log: self.decision_log.clone(),
        });
    }

    /// Passes on the last events. The sessions should have ended by now.
    pub async fn finish(self) {
        drop(self.table_log);
        for task in self
            .collectors
            .into_iter()
            .map(Collector::stop)
            .collect::<Vec<_>>()
        {
            _ = task.await;
        }
        if let Some(log) = self.update_log {
            _ = tokio::time::timeout(
                PATIENCE_AT_EXIT,
                tokio::task::spawn_blocking(|| log.finish()),
            )
            .await;
        }
    }
}

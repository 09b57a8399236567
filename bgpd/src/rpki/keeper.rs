//! Merging the sources, and telling the router what has changed.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use pbgp_control::{RpkiSource, RpkiSourceState as State};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until};

use super::records::Records;
use super::{Delivery, Event, Reporter, cache, file};
use crate::config::{CacheAddress, CacheTimers, RpkiConfig};
use crate::routing::RoutingHandle;

/// For the records of a replaced file, which has no expire interval. It is the default of RTR.
const RETIRED_FILE_LIFETIME: Duration = Duration::from_secs(7200);

#[derive(Clone, PartialEq, Eq)]
enum Place {
    Cache(CacheAddress, CacheTimers),
    File(PathBuf),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cache(address, _) => address.fmt(f),
            Self::File(path) => path.display().fmt(f),
        }
    }
}

#[derive(Clone)]
struct Source {
    id: u64,
    place: Place,
    state: State,
    held: Delivery,
    renewed: Option<Instant>,
    last_error: Option<String>,
}

impl Source {
    fn handle(&mut self, event: Event) {
        let source = &self.place;
        match event {
            Event::Delivered(delivery) => {
                if self.state != State::Up {
                    let (roas, aspas) =
                        (delivery.records.roas().len(), delivery.records.aspa_count());
                    tracing::info!(%source, roas, aspas, "RPKI source up");
                }
                (self.state, self.renewed) = (State::Up, Some(Instant::now()));
                self.held = delivery;
            }
            Event::Lapsed(left) => {
                if left == Records::default() {
                    tracing::warn!(%source, "its RPKI records have expired");
                }
                (self.held.records, self.held.expires) = (left.into(), None);
            }
            Event::Discredited(cause) => {
                (self.held.records, self.held.expires) = (Arc::default(), None);
                self.handle(Event::Failed(cause));
            }
            Event::Failed(cause) => {
                if self.state != State::Down || self.last_error.as_ref() != Some(&cause) {
                    tracing::warn!(%source, roas_kept = self.held.records.roas().len(), "RPKI source down: {cause}");
                }
                (self.state, self.last_error) = (State::Down, Some(cause));
            }
        }
    }

    fn report(&self) -> RpkiSource {
        let left = |expires: Instant| expires.saturating_duration_since(Instant::now());
        RpkiSource {
            source: self.place.to_string(),
            state: self.state,
            roas: self.held.records.roas().len(),
            aspas: self.held.records.aspa_count(),
            rtr_version: self.held.version,
            serial: self.held.serial,
            age_seconds: self.renewed.map(|renewed| renewed.elapsed().as_secs()),
            expires_in_seconds: self.held.expires.map(|expires| left(expires).as_secs()),
            last_error: self.last_error.clone(),
        }
    }
}

/// The sources, and what the router has of them.
#[derive(Clone, Default)]
pub struct RpkiStatus {
    sources: Vec<Source>,
    in_force: Arc<Records>,
    changes: u64,
}

impl RpkiStatus {
    pub fn report(&self) -> pbgp_control::Rpki {
        pbgp_control::Rpki {
            roas: self.in_force.roas().len(),
            aspas: self.in_force.aspa_count(),
            changes: self.changes,
            sources: self.sources.iter().map(Source::report).collect(),
        }
    }

    /// Whether a cache has delivered.
    pub(super) fn has_heard_cache(&self) -> bool {
        let mut heard = self
            .sources
            .iter()
            .filter(|source| source.renewed.is_some());
        heard.any(|source| matches!(source.place, Place::Cache(..)))
    }

    pub(super) fn has_tried_file(&self) -> bool {
        let mut tried = self.sources.iter().filter(|s| s.state != State::Starting);
        tried.any(|source| matches!(source.place, Place::File(_)))
    }
}

/// The records of a source that a reload replaced. They count until a successor has delivered, so
/// that neither a move to another cache nor a typing error lets invalid routes in.
struct Retired {
    records: Arc<Records>,
    expires: Instant,
    /// Sources from this id on came with that reload, or later.
    first_successor: u64,
}

impl Retired {
    fn is_needed(&self, sources: &[Source]) -> bool {
        let mut successors = sources.iter().filter(|s| s.id >= self.first_successor);
        let is_replaced = successors.clone().all(|s| s.state != State::Starting)
            && successors.clone().any(|s| s.renewed.is_some());
        successors.next().is_some() && !is_replaced && Instant::now() < self.expires
    }
}

pub struct Keeper {
    status: RpkiStatus,
    tasks: Vec<(u64, JoinHandle<()>)>,
    next_id: u64,
    events: mpsc::Sender<(u64, Event)>,
    retired: Vec<Retired>,
    /// What `status.in_force` was made from.
    merged: Vec<Arc<Records>>,
    routing: RoutingHandle,
}

impl Keeper {
    pub async fn run(
        mut configs: watch::Receiver<RpkiConfig>,
        routing: RoutingHandle,
        publish: watch::Sender<RpkiStatus>,
    ) {
        let (events, mut inbox) = mpsc::channel(1);
        let mut keeper = Self {
            status: RpkiStatus::default(),
            tasks: Vec::new(),
            next_id: 0,
            events,
            retired: Vec::new(),
            merged: Vec::new(),
            routing,
        };
        configs.mark_changed();
        loop {
            let sources = &mut keeper.status.sources;
            let expiry = (sources.iter().filter_map(|source| source.held.expires))
                .chain(keeper.retired.iter().map(|retired| retired.expires))
                .min();
            tokio::select! {
                changed = configs.changed() => match changed {
                    Ok(()) => keeper.configure(&configs.borrow_and_update()),
                    Err(_) => return,
                },
                Some((id, event)) = inbox.recv() => {
                    if let Some(source) = sources.iter_mut().find(|source| source.id == id) {
                        source.handle(event);
                    }
                }
                () = sleep_until(expiry.unwrap_or_else(Instant::now)), if expiry.is_some() => {
                    for source in sources.iter_mut().filter(|source| source.held.expires == expiry) {
                        source.handle(Event::Lapsed(Records::default()));
                    }
                }
            }
            keeper.update_router().await;
            publish.send_replace(keeper.status.clone());
        }
    }

    fn configure(&mut self, config: &RpkiConfig) {
        let caches = config.caches.iter().cloned();
        let places = (caches.map(|address| Place::Cache(address, config.timers)))
            .chain(config.file.clone().map(Place::File));
        let first_successor = self.next_id;
        let mut old = std::mem::take(&mut self.status.sources);
        for place in places {
            let source = match old.iter().position(|source| source.place == place) {
                Some(index) => old.swap_remove(index),
                None => self.start(place),
            };
            self.status.sources.push(source);
        }
        for source in old {
            let tasks = self.tasks.extract_if(.., |(id, _)| *id == source.id);
            tasks.for_each(|(_, task)| task.abort());
            self.retired.push(Retired {
                records: source.held.records,
                expires: source
                    .held
                    .expires
                    .unwrap_or(Instant::now() + RETIRED_FILE_LIFETIME),
                first_successor,
            });
        }
    }

    fn start(&mut self, place: Place) -> Source {
        let id = self.next_id;
        self.next_id += 1;
        let reporter = Reporter {
            source: id,
            events: self.events.clone(),
        };
        let task = match place.clone() {
            Place::Cache(address, timers) => tokio::spawn(cache::follow(address, timers, reporter)),
            Place::File(path) => tokio::spawn(file::follow(path, reporter)),
        };
        self.tasks.push((id, task));
        Source {
            id,
            place,
            state: State::Starting,
            held: Delivery::default(),
            renewed: None,
            last_error: None,
        }
    }

    async fn update_router(&mut self) {
        let sources = &self.status.sources;
        self.retired.retain(|retired| retired.is_needed(sources));
        let parts = (sources.iter().map(|source| &source.held.records))
            .chain(self.retired.iter().map(|retired| &retired.records));
        if parts
            .clone()
            .map(Arc::as_ptr)
            .eq(self.merged.iter().map(Arc::as_ptr))
        {
            return;
        }
        self.merged = parts.cloned().collect();
        let all = match &self.merged[..] {
            [only] => Arc::clone(only),
            parts => Records::union(&parts.iter().map(Arc::as_ref).collect::<Vec<_>>()).into(),
        };
        for batch in self.status.in_force.changes_to(&all) {
            self.status.changes += batch.len() as u64;
            // One at a time, so that routes are decided in between.
            self.routing.give(pbgp_engine::Input::Rpki(batch)).await;
        }
        self.status.in_force = all;
    }
}

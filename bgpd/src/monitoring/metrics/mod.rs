//! The metrics. They are read when scraped, and cost nothing between.

mod page;

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use pbgp_control::{Exposure, Rpki, RpkiSourceState};
use pbgp_engine::probe::Verdict;
use pbgp_engine::{SessionCounts, State, Status};
use tokio::sync::{mpsc, oneshot};

use super::Scrape;
use super::bmp::CollectorStatus;
use super::log::dropped_log_entries;
use super::pages::stopped;
use super::update_log::UpdateLogStatus;
use crate::config::{NeighborConfig, NeighborKey};
use crate::neighbor::{Halt, NeighborStatus};
use crate::record::EventTotals;
use crate::routing::RoutingHandle;
use crate::snapshot::Snapshot;
use crate::spool::Lag;
use page::{Page, Value, labels, metrics};

/// What the main thread knows.
pub struct Readings {
    pub snapshot: Snapshot,
    pub collectors: Vec<(SocketAddr, Arc<CollectorStatus>)>,
    pub update_log: Option<Arc<UpdateLogStatus>>,
    pub decision_log: Option<Arc<Lag>>,
}

#[derive(Clone)]
pub struct Source {
    pub daemon: mpsc::Sender<Scrape>,
    pub routing: RoutingHandle,
}

impl Source {
    pub async fn readings(&self) -> io::Result<Readings> {
        let (answer, answered) = oneshot::channel();
        self.daemon
            .send(Scrape(answer))
            .await
            .map_err(|_| stopped())?;
        answered.await.map_err(|_| stopped())
    }

    pub async fn scrape(&self) -> io::Result<String> {
        let readings = self.readings().await?;
        let (status, counts, events) = self
            .routing
            .call(|routing| {
                (
                    routing.view().status(),
                    routing.session_counts(),
                    routing.recorder.events.totals.clone(),
                )
            })
            .await
            .ok_or_else(stopped)?;
        let mut page = Page::default();
        page.process(&readings.snapshot);
        page.router(&status);
        page.rank(&readings.snapshot, &status);
        page.neighbors(&readings.snapshot, &counts);
        page.bfd(&readings.snapshot);
        page.probes(&readings.snapshot);
        page.predictions(&events);
        page.rpki(&readings.snapshot.rpki.report());
        page.feeds(&readings);
        page.events(&events);
        if status.ranked > 0 {
            let exposure = crate::exposure::survey(&self.routing).await;
            page.exposure(&exposure.ok_or_else(stopped)?);
        }
        Ok(page.0)
    }
}

impl Page {
    fn process(
        &mut self,
        Snapshot {
            router, started, ..
        }: &Snapshot,
    ) {
        let identity = labels(&[
            ("version", &env!("CARGO_PKG_VERSION")),
            ("asn", &router.asn.0),
            ("router_id", &router.router_id),
        ]);
        metrics! { self, for () in [(identity, ())];
            "pbgp_info", "The version and identity of this router." => true;
        }
        metrics! { self;
            "pbgp_uptime_seconds", "Time since pbgpd started." => started.elapsed().as_secs();
            "process_resident_memory_bytes", "Resident memory." => resident_bytes();
            "process_cpu_seconds_total", "Processor time, in user and system mode." => processor_seconds();
        }
    }

    fn router(&mut self, status: &Status) {
        metrics! { self;
            "pbgp_prefixes", "Prefixes that have a best path." => status.prefixes;
            "pbgp_attribute_sets", "Distinct sets of path attributes." => status.attribute_sets;
            "pbgp_decision_queue_prefixes", "Prefixes that wait for a decision." => status.to_decide;
            "pbgp_kernel_queue_prefixes", "Prefixes that wait for the kernel." => status.to_install;
            "pbgp_kernel_routes", "Routes in the kernel." => status.installed;
            "pbgp_kernel_nexthop_groups", "Nexthop groups of fast reroute." => status.groups;
            "pbgp_kernel_failures_total", "Writes that the kernel refused." => status.install_failures;
        }
    }

    fn events(&mut self, totals: &EventTotals) {
        let kinds = by_kind([("failure", totals.failures), ("planned", totals.planned)]);
        metrics! { self, for count in kinds;
            "pbgp_events_total", "Mass events that are over." => *count;
        }
        metrics! { self;
            "pbgp_event_lost_bytes_total", "Their estimated loss, until routes were restored." => totals.lost_bytes;
        }
        let Some(event) = &totals.last_failure else {
            return;
        };
        let began = humantime::parse_rfc3339(&event.began).ok();
        let began = began.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let traffic = event.traffic.as_ref();
        let outage_ms = traffic.map_or(event.outage_without_rank_ms, |it| it.outage_ms);
        metrics! { self;
            "pbgp_last_failure_timestamp_seconds", "When the last failure began." => began.map(|it| it.as_secs_f64());
            "pbgp_last_failure_detection_seconds", "How long it went unnoticed, at most." => event.detection_ms / 1e3;
            "pbgp_last_failure_outage_seconds", "Its mean outage: by traffic, or without a rank by prefix."
                => outage_ms.map(|ms| ms / 1e3);
            "pbgp_last_failure_traffic_ratio", "The share of the traffic that it affected." => traffic.map(|it| it.share);
        }
    }

    fn exposure(&mut self, exposure: &Exposure) {
        // A neighbor is known here by its address, which several links may share.
        let mut neighbors = BTreeMap::<_, [f64; 2]>::new();
        for it in &exposure.neighbors {
            let labels = labels(&[("neighbor", &it.address), ("asn", &it.asn)]);
            let [all, bare] = neighbors.entry(labels).or_default();
            (*all, *bare) = (*all + it.share, *bare + it.share_without_backup);
        }
        metrics! { self, for shares in neighbors;
            "pbgp_neighbor_traffic_ratio", "The share of the traffic that takes its paths." => shares[0];
            "pbgp_neighbor_unprotected_traffic_ratio", "The share that does so with no backup." => shares[1];
        }
        metrics! { self;
            "pbgp_unrouted_traffic_ratio", "The share whose prefix has no route of its own." => exposure.unrouted_share;
        }
    }

    fn rank(&mut self, Snapshot { rank, .. }: &Snapshot, status: &Status) {
        let seconds =
            |time: Option<SystemTime>| Some(time?.duration_since(UNIX_EPOCH).ok()?.as_secs());
        metrics! { self;
            "pbgp_rank_prefixes", "Prefixes in the rank." => status.ranked;
            "pbgp_rank_error", "1 if the rank file could not be read when last tried." => rank.error.is_some();
            "pbgp_rank_loaded_timestamp_seconds", "When the rank was read." => seconds(rank.loaded);
            "pbgp_rank_expiry_timestamp_seconds", "When the rank expires." => seconds(rank.expires);
        }
    }

    fn neighbors(&mut self, snapshot: &Snapshot, counts: &HashMap<NeighborKey, SessionCounts>) {
        let described = Vec::from_iter(snapshot.neighbors.iter().map(|(config, status)| {
            let (asn, text) = (status.asn(config).0, config.description.as_deref());
            let description = text.unwrap_or_default();
            (
                labels(&[
                    ("neighbor", &config.key),
                    ("asn", &asn),
                    ("description", &description),
                ]),
                (),
            )
        }));
        metrics! { self, for () in described;
            "pbgp_neighbor_info", "A configured neighbor." => true;
        }
        let routings = by_neighbor(snapshot, |config, _| Some(&config.routing));
        metrics! { self, for it in routings;
            "pbgp_neighbor_drained", "1 while it is drained." => it.graceful_shutdown;
            "pbgp_neighbor_avoided", "1 while its routes are the last resort." => it.is_avoided;
        }
        let statuses = by_neighbor(snapshot, |_, status| Some(status));
        metrics! { self, for it in statuses;
            "pbgp_neighbor_up", "1 if the session is established." => it.state == State::Established;
            "pbgp_neighbor_state", "From 1 (Idle) to 6 (Established), as in RFC 4273." => state_number(it.state);
            "pbgp_neighbor_state_seconds", "Time since the session came up or went down." => it.since.elapsed().as_secs();
            "pbgp_neighbor_established_total", "Times that the session came up." => it.times_established;
            "pbgp_neighbor_received_updates_total", "UPDATE messages from it." => it.received.updates;
            "pbgp_neighbor_sent_updates_total", "UPDATE messages to it." => it.sent.updates;
            "pbgp_neighbor_over_limit", "1 while it is kept down for passing max-prefixes or max-memory-mib."
                => matches!(it.halt, Some(Halt::OverLimit { .. }));
            "pbgp_neighbor_disabled", "1 while it is disabled." => it.halt == Some(Halt::Disabled);
        }
        let counts = by_neighbor(snapshot, |config, _| {
            Some(counts.get(&config.key).copied().unwrap_or_default())
        });
        metrics! { self, for it in counts;
            "pbgp_neighbor_limit_warning", "1 while it is over a limit that only warns." => it.passed_limit.is_some();
            "pbgp_neighbor_memory_bytes", "What its routes take, as max-memory-mib counts it." => it.memory;
            "pbgp_neighbor_received_prefixes", "Prefixes that it announces, before policy." => it.received;
            "pbgp_neighbor_received_paths", "Paths that it announces. Only with add-path are they more than the prefixes."
                => it.received_paths;
            "pbgp_neighbor_advertised_paths", "Paths announced to it." => it.advertised_paths;
            "pbgp_neighbor_accepted_prefixes", "Prefixes that the import policy accepts." => it.accepted;
            "pbgp_neighbor_advertised_prefixes", "Prefixes announced to it." => it.advertised;
            "pbgp_neighbor_queue_prefixes", "Prefixes that wait to be sent to it." => it.queued;
        }
    }

    fn bfd(&mut self, snapshot: &Snapshot) {
        let mut sessions = by_neighbor(snapshot, |_, it| Some(it.bfd.as_ref()?.borrow().clone()));
        let peers = snapshot.bfd_peers.iter();
        sessions.extend(peers.map(|(key, it)| (labels(&[("neighbor", key)]), it.clone())));
        metrics! { self, for it in sessions;
            "pbgp_bfd_up", "1 if BFD is up." => it.state == pbgp_wire::bfd::State::Up;
            "pbgp_bfd_failures_total", "Times that BFD went down, other than on purpose." => it.failures;
            "pbgp_bfd_sent_packets_total", "BFD packets sent." => it.sent;
            "pbgp_bfd_received_packets_total", "BFD packets taken." => it.received;
            "pbgp_bfd_discarded_packets_total", "BFD packets for the session that were not taken." => it.discarded;
            "pbgp_bfd_detection_time_seconds", "How long the neighbor may be silent."
                => it.detection_time.map(|time| time.as_secs_f64());
        }
    }

    fn probes(&mut self, snapshot: &Snapshot) {
        let probes = by_neighbor(snapshot, |it, _| snapshot.probes.get(&it.lasting_key()));
        metrics! { self, for it in probes;
            "pbgp_probe_up", "1 if a target answers through the neighbor."
                => matches!(it.verdict, Verdict::Answering | Verdict::HeldDown(_));
            "pbgp_probe_failures_total", "Times that it was found to forward nothing." => it.failures;
            "pbgp_probe_sent_total", "Echoes sent through it." => it.sent;
            "pbgp_probe_answered_total", "Their answers." => it.answered;
        }
    }

    fn predictions(
        &mut self,
        EventTotals {
            predictions: all, ..
        }: &EventTotals,
    ) {
        metrics! { self;
            "pbgp_predictions_total", "Guesses of predictive reroute that have ended." => all.count;
        }
        let kinds = by_kind([("moved", all.moved), ("needless", all.needless)]);
        metrics! { self, for it in kinds;
            "pbgp_prediction_prefixes_total", "Prefixes that they moved, and those moved needlessly." => it.prefixes;
            "pbgp_prediction_traffic_ratio_total", "The same as a sum of shares of the traffic." => it.share;
        }
    }

    fn rpki(&mut self, rpki: &Rpki) {
        if rpki.sources.is_empty() {
            return;
        }
        metrics! { self;
            "pbgp_rpki_roas", "Distinct ROA payloads in force." => rpki.roas;
            "pbgp_rpki_aspas", "ASPAs in force." => rpki.aspas;
            "pbgp_rpki_changes_total", "Records added, changed or removed." => rpki.changes;
        }
        let sources = rpki.sources.iter();
        let sources = Vec::from_iter(sources.map(|it| (labels(&[("source", &it.source)]), it)));
        metrics! { self, for it in sources;
            "pbgp_rpki_source_up", "1 if the cache or file works." => it.state == RpkiSourceState::Up;
            "pbgp_rpki_source_age_seconds", "Time since the cache answered, or the file was read." => it.age_seconds;
        }
    }

    fn feeds(&mut self, readings: &Readings) {
        let read = |counter: &AtomicU64| counter.load(Ordering::Relaxed);
        let all = readings.collectors.iter();
        let collectors = Vec::from_iter(all.map(|(at, it)| (labels(&[("collector", at)]), it)));
        metrics! { self, for it in collectors;
            "pbgp_bmp_up", "1 if the collector is connected." => it.is_up.load(Ordering::Relaxed);
            "pbgp_bmp_connections_total", "Connections made to the collector." => read(&it.connections);
            "pbgp_bmp_overflows_total", "Connections ended because the collector fell behind." => read(&it.overflows);
            "pbgp_bmp_sent_bytes_total", "Bytes sent to the collector." => read(&it.sent_bytes);
        }
        let (decisions, updates) = (readings.decision_log.as_ref(), readings.update_log.as_ref());
        metrics! { self;
            "pbgp_log_dropped_entries_total", "Log entries that standard error did not take." => dropped_log_entries();
            "pbgp_decision_log_dropped_total", "Decisions that the decision log lacks." => decisions.map(|it| it.dropped());
            "pbgp_mrt_written_bytes_total", "Bytes written to the update log." => updates.map(|it| read(&it.written_bytes));
            "pbgp_mrt_lost_batches_total", "Batches of records that the update log lacks." => updates.map(|it| read(&it.lost));
        }
    }
}

/// The labels and the `row` of each neighbor that has one.
fn by_neighbor<'a, T>(
    snapshot: &'a Snapshot,
    row: impl Fn(&'a NeighborConfig, &'a NeighborStatus) -> Option<T>,
) -> Vec<(String, T)> {
    let rows = snapshot.neighbors.iter().filter_map(|(config, status)| {
        let labels = labels(&[("neighbor", &config.key), ("asn", &status.asn(config).0)]);
        Some((labels, row(config, status)?))
    });
    rows.collect()
}

fn by_kind<T>(rows: [(&str, T); 2]) -> [(String, T); 2] {
    rows.map(|(kind, row)| (labels(&[("kind", &kind)]), row))
}

fn state_number(state: State) -> u64 {
    match state {
        State::Idle => 1,
        State::Connect => 2,
        State::Active => 3,
        State::OpenSent => 4,
        State::OpenConfirm => 5,
        State::Established => 6,
    }
}

fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}

fn processor_seconds() -> Option<f64> {
    use nix::sys::resource::{UsageWho, getrusage};
    use nix::sys::time::TimeValLike;
    let usage = getrusage(UsageWho::RUSAGE_SELF).ok()?;
    Some((usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6)
}

//! The metrics, in Prometheus's text format. They are read when scraped, and cost nothing between.

use std::collections::HashMap;
use std::fmt::{Display, Write};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use pbgp_control::{Exposure, Rpki, RpkiSourceState};
use pbgp_engine::probe::Verdict;
use pbgp_engine::{SessionCounts, State, Status};
use tokio::sync::{mpsc, oneshot};

use super::bmp::CollectorStatus;
use super::log::dropped_log_entries;
use super::pages::stopped;
use super::update_log::UpdateLogStatus;
use super::{Scrape, is_active};
use crate::bfd::BfdStatus;
use crate::config::NeighborKey;
use crate::neighbor::{Halt, NeighborStatus};
use crate::probe::ProbeStatus;
use crate::record::EventTotals;
use crate::routing::RoutingHandle;
use crate::snapshot::Snapshot;
use crate::spool::Lag;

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
    pub async fn scrape(&self) -> io::Result<String> {
        let (answer, answered) = oneshot::channel();
        self.daemon
            .send(Scrape(answer))
            .await
            .map_err(|_| stopped())?;
        let readings = answered.await.map_err(|_| stopped())?;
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
            page.exposure(
                &crate::exposure::survey(&self.routing)
                    .await
                    .ok_or_else(stopped)?,
            );
        }
        Ok(page.0)
    }
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn process(&mut self, snapshot: &Snapshot) {
        let labels = labels(&[
            ("version", &env!("CARGO_PKG_VERSION")),
            ("asn", &snapshot.router.asn.0),
            ("router_id", &snapshot.router.router_id),
        ]);
        self.family(
            "pbgp_info",
            "The version and identity of this router.",
            [(&labels, 1)],
        );
        self.single(
            "pbgp_uptime_seconds",
            "Time since pbgpd started.",
            Some(snapshot.started.elapsed().as_secs()),
        );
        self.single(
            "process_resident_memory_bytes",
            "Resident memory.",
            resident_bytes(),
        );
        self.single(
            "process_cpu_seconds_total",
            "Processor time, in user and system mode.",
            processor_seconds(),
        );
    }

    fn router(&mut self, status: &Status) {
        for (name, help, value) in [
            (
                "pbgp_prefixes",
                "Prefixes that have a best path.",
                status.prefixes,
            ),
            (
                "pbgp_attribute_sets",
                "Distinct sets of path attributes.",
                status.attribute_sets,
            ),
            (
                "pbgp_decision_queue_prefixes",
                "Prefixes that wait for a decision.",
                status.to_decide,
            ),
            (
                "pbgp_kernel_queue_prefixes",
                "Prefixes that wait for the kernel.",
                status.to_install,
            ),
            (
                "pbgp_kernel_routes",
                "Routes in the kernel.",
                status.installed,
            ),
            (
                "pbgp_kernel_nexthop_groups",
                "Nexthop groups of fast reroute.",
                status.groups,
            ),
        ] {
            self.single(name, help, Some(value));
        }
        self.single(
            "pbgp_kernel_failures_total",
            "Writes that the kernel refused.",
            Some(status.install_failures),
        );
    }

    fn events(&mut self, totals: &EventTotals) {
        let kinds = [("failure", totals.failures), ("planned", totals.planned)];
        self.family(
            "pbgp_events_total",
            "Mass events that are over.",
            kinds.map(|(kind, count)| (labels(&[("kind", &kind)]), count)),
        );
        self.single(
            "pbgp_event_lost_bytes_total",
            "Their estimated loss, until routes were restored.",
            Some(totals.lost_bytes),
        );
        let Some(event) = &totals.last_failure else {
            return;
        };
        let (traffic, began) = (
            event.traffic.as_ref(),
            humantime::parse_rfc3339(&event.began).ok(),
        );
        let began = began.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let outage_ms = traffic.map_or(event.outage_without_rank_ms, |it| it.outage_ms);
        for (name, help, value) in [
            (
                "pbgp_last_failure_timestamp_seconds",
                "When the last failure began.",
                began.map(|it| it.as_secs_f64()),
            ),
            (
                "pbgp_last_failure_detection_seconds",
                "How long it went unnoticed, at most.",
                Some(event.detection_ms / 1e3),
            ),
            (
                "pbgp_last_failure_outage_seconds",
                "Its mean outage: by traffic, or without a rank by prefix.",
                outage_ms.map(|ms| ms / 1e3),
            ),
            (
                "pbgp_last_failure_traffic_ratio",
                "The share of the traffic that it affected.",
                traffic.map(|it| it.share),
            ),
        ] {
            self.single(name, help, value);
        }
    }

    fn exposure(&mut self, exposure: &Exposure) {
        // A neighbor is known here by its address, which several links may share.
        let mut neighbors = std::collections::BTreeMap::<_, [f64; 2]>::new();
        for it in &exposure.neighbors {
            let [all, bare] = neighbors
                .entry(labels(&[("neighbor", &it.address), ("asn", &it.asn)]))
                .or_default();
            (*all, *bare) = (*all + it.share, *bare + it.share_without_backup);
        }
        let samples = |column: usize| {
            neighbors
                .iter()
                .map(move |(labels, shares)| (labels, shares[column]))
        };
        self.family(
            "pbgp_neighbor_traffic_ratio",
            "The share of the traffic that takes its paths.",
            samples(0),
        );
        self.family(
            "pbgp_neighbor_unprotected_traffic_ratio",
            "The share that does so with no backup.",
            samples(1),
        );
        self.single(
            "pbgp_unrouted_traffic_ratio",
            "The share whose prefix has no route of its own.",
            Some(exposure.unrouted_share),
        );
    }

    fn rank(&mut self, Snapshot { rank, .. }: &Snapshot, status: &Status) {
        let seconds =
            |time: Option<SystemTime>| Some(time?.duration_since(UNIX_EPOCH).ok()?.as_secs());
        self.single(
            "pbgp_rank_prefixes",
            "Prefixes in the rank.",
            Some(status.ranked),
        );
        self.single(
            "pbgp_rank_error",
            "1 if the rank file could not be read when last tried.",
            Some(u8::from(rank.error.is_some())),
        );
        self.single(
            "pbgp_rank_loaded_timestamp_seconds",
            "When the rank was read.",
            seconds(rank.loaded),
        );
        self.single(
            "pbgp_rank_expiry_timestamp_seconds",
            "When the rank expires.",
            seconds(rank.expires),
        );
    }

    fn neighbors(&mut self, snapshot: &Snapshot, counts: &HashMap<NeighborKey, SessionCounts>) {
        let (mut rows, mut descriptions) = (Vec::new(), Vec::new());
        for (config, status) in &snapshot.neighbors {
            let (neighbor, asn) = (&config.key, &status.asn(config).0);
            let description = config.description.as_deref().unwrap_or_default();
            let counts = counts.get(neighbor).copied().unwrap_or_default();
            rows.push((
                labels(&[("neighbor", neighbor), ("asn", asn)]),
                status,
                counts,
            ));
            descriptions.push(labels(&[
                ("neighbor", neighbor),
                ("asn", asn),
                ("description", &description),
            ]));
        }
        self.family(
            "pbgp_neighbor_info",
            "A configured neighbor.",
            descriptions.iter().map(|labels| (labels, 1)),
        );
        let drained = snapshot
            .neighbors
            .iter()
            .map(|(config, _)| u8::from(config.routing.graceful_shutdown));
        self.family(
            "pbgp_neighbor_drained",
            "1 while it is drained.",
            rows.iter().map(|row| &row.0).zip(drained),
        );
        let avoided =
            (snapshot.neighbors.iter()).map(|(config, _)| u8::from(config.routing.is_avoided));
        self.family(
            "pbgp_neighbor_avoided",
            "1 while its routes are the last resort.",
            rows.iter().map(|row| &row.0).zip(avoided),
        );
        let mut each = |name, help, value: fn(&NeighborStatus, &SessionCounts) -> u64| {
            self.family(
                name,
                help,
                rows.iter()
                    .map(|(labels, status, counts)| (labels, value(status, counts))),
            );
        };
        each(
            "pbgp_neighbor_up",
            "1 if the session is established.",
            |status, _| (status.state == State::Established).into(),
        );
        each(
            "pbgp_neighbor_state",
            "From 1 (Idle) to 6 (Established), as in RFC 4273.",
            |status, _| state_number(status.state),
        );
        each(
            "pbgp_neighbor_state_seconds",
            "Time since the session came up or went down.",
            |status, _| status.since.elapsed().as_secs(),
        );
        each(
            "pbgp_neighbor_established_total",
            "Times that the session came up.",
            |status, _| status.times_established,
        );
        each(
            "pbgp_neighbor_received_updates_total",
            "UPDATE messages from it.",
            |status, _| status.received.updates,
        );
        each(
            "pbgp_neighbor_sent_updates_total",
            "UPDATE messages to it.",
            |status, _| status.sent.updates,
        );
        each(
            "pbgp_neighbor_over_limit",
            "1 while it is kept down for passing max-prefixes or max-memory-mib.",
            |status, _| matches!(status.halt, Some(Halt::OverLimit { .. })).into(),
        );
        each(
            "pbgp_neighbor_disabled",
            "1 while it is disabled.",
            |status, _| (status.halt == Some(Halt::Disabled)).into(),
        );
        each(
            "pbgp_neighbor_limit_warning",
            "1 while it is over a limit that only warns.",
            |_, counts| counts.passed_limit.is_some().into(),
        );
        each(
            "pbgp_neighbor_memory_bytes",
            "What its routes take, as max-memory-mib counts it.",
            |_, counts| counts.memory as u64,
        );
        each(
            "pbgp_neighbor_received_prefixes",
            "Prefixes that it announces, before policy.",
            |_, counts| counts.received as u64,
        );
        each(
            "pbgp_neighbor_received_paths",
            "Paths that it announces. Only with add-path are they more than the prefixes.",
            |_, counts| counts.received_paths as u64,
        );
        each(
            "pbgp_neighbor_advertised_paths",
            "Paths announced to it.",
            |_, counts| counts.advertised_paths as u64,
        );
        each(
            "pbgp_neighbor_accepted_prefixes",
            "Prefixes that the import policy accepts.",
            |_, counts| counts.accepted as u64,
        );
        each(
            "pbgp_neighbor_advertised_prefixes",
            "Prefixes announced to it.",
            |_, counts| counts.advertised as u64,
        );
        each(
            "pbgp_neighbor_queue_prefixes",
            "Prefixes that wait to be sent to it.",
            |_, counts| counts.queued as u64,
        );
    }

    fn bfd(&mut self, snapshot: &Snapshot) {
        let sessions = snapshot.neighbors.iter().filter_map(|(config, status)| {
            let (neighbor, asn) = (&config.key, &status.asn(config).0);
            let session = status.bfd.as_ref()?.borrow().clone();
            Some((labels(&[("neighbor", neighbor), ("asn", asn)]), session))
        });
        let rows: Vec<_> = sessions.collect();
        let mut each = |name, help, value: fn(&BfdStatus) -> u64| {
            let samples = rows.iter().map(|(labels, bfd)| (labels, value(bfd)));
            self.family(name, help, samples);
        };
        each("pbgp_bfd_up", "1 if BFD is up.", |bfd| {
            (bfd.state == pbgp_wire::bfd::State::Up).into()
        });
        each(
            "pbgp_bfd_failures_total",
            "Times that BFD went down, other than on purpose.",
            |bfd| bfd.failures,
        );
        each("pbgp_bfd_sent_packets_total", "BFD packets sent.", |bfd| {
            bfd.sent
        });
        each(
            "pbgp_bfd_received_packets_total",
            "BFD packets taken.",
            |bfd| bfd.received,
        );
        each(
            "pbgp_bfd_discarded_packets_total",
            "BFD packets for the session that were not taken.",
            |bfd| bfd.discarded,
        );
        self.family(
            "pbgp_bfd_detection_time_seconds",
            "How long the neighbor may be silent.",
            rows.iter()
                .filter_map(|(labels, bfd)| Some((labels, bfd.detection_time?.as_secs_f64()))),
        );
    }

    fn probes(&mut self, snapshot: &Snapshot) {
        let probes = snapshot.neighbors.iter().filter_map(|(config, status)| {
            let labels = labels(&[("neighbor", &config.key), ("asn", &status.asn(config).0)]);
            Some((labels, snapshot.probes.get(&config.lasting_key())?))
        });
        let rows: Vec<_> = probes.collect();
        let mut each = |name, help, value: fn(&ProbeStatus) -> u64| {
            self.family(
                name,
                help,
                rows.iter().map(|(labels, probe)| (labels, value(probe))),
            );
        };
        each(
            "pbgp_probe_up",
            "1 if a target answers through the neighbor.",
            |it| matches!(it.verdict, Verdict::Answering | Verdict::HeldDown(_)).into(),
        );
        each(
            "pbgp_probe_failures_total",
            "Times that it was found to forward nothing.",
            |it| it.failures,
        );
        each("pbgp_probe_sent_total", "Echoes sent through it.", |it| {
            it.sent
        });
        each("pbgp_probe_answered_total", "Their answers.", |it| {
            it.answered
        });
    }

    fn predictions(&mut self, EventTotals { predictions, .. }: &EventTotals) {
        self.single(
            "pbgp_predictions_total",
            "Guesses of predictive reroute that have ended.",
            Some(predictions.count),
        );
        let kinds = [
            ("moved", predictions.moved),
            ("needless", predictions.needless),
        ];
        let kinds = kinds.map(|(kind, portion)| (labels(&[("kind", &kind)]), portion));
        self.family(
            "pbgp_prediction_prefixes_total",
            "Prefixes that they moved, and those moved needlessly.",
            kinds.iter().map(|(labels, it)| (labels, it.prefixes)),
        );
        self.family(
            "pbgp_prediction_traffic_ratio_total",
            "The same as a sum of shares of the traffic.",
            kinds.iter().map(|(labels, it)| (labels, it.share)),
        );
    }

    fn rpki(&mut self, rpki: &Rpki) {
        if rpki.sources.is_empty() {
            return;
        }
        self.single(
            "pbgp_rpki_roas",
            "Distinct ROA payloads in force.",
            Some(rpki.roas),
        );
        self.single("pbgp_rpki_aspas", "ASPAs in force.", Some(rpki.aspas));
        self.single(
            "pbgp_rpki_changes_total",
            "Records added, changed or removed.",
            Some(rpki.changes),
        );
        let sources = || {
            rpki.sources
                .iter()
                .map(|each| (labels(&[("source", &each.source)]), each))
        };
        self.family(
            "pbgp_rpki_source_up",
            "1 if the cache or file works.",
            sources()
                .map(|(labels, source)| (labels, u8::from(source.state == RpkiSourceState::Up))),
        );
        self.family(
            "pbgp_rpki_source_age_seconds",
            "Time since the cache answered, or the file was read.",
            sources().filter_map(|(labels, source)| Some((labels, source.age_seconds?))),
        );
    }

    fn feeds(&mut self, readings: &Readings) {
        let read = |counter: &AtomicU64| counter.load(Ordering::Relaxed);
        let collectors: Vec<_> = readings
            .collectors
            .iter()
            .map(|(address, status)| (labels(&[("collector", address)]), status))
            .collect();
        let mut each = |name, help, value: &dyn Fn(&CollectorStatus) -> u64| {
            self.family(
                name,
                help,
                collectors
                    .iter()
                    .map(|(labels, status)| (labels, value(status))),
            );
        };
        each(
            "pbgp_bmp_up",
            "1 if the collector is connected.",
            &|status| status.is_up.load(Ordering::Relaxed).into(),
        );
        each(
            "pbgp_bmp_connections_total",
            "Connections made to the collector.",
            &|status| read(&status.connections),
        );
        each(
            "pbgp_bmp_overflows_total",
            "Connections ended because the collector fell behind.",
            &|status| read(&status.overflows),
        );
        each(
            "pbgp_bmp_sent_bytes_total",
            "Bytes sent to the collector.",
            &|status| read(&status.sent_bytes),
        );

        self.single(
            "pbgp_log_dropped_entries_total",
            "Log entries that standard error did not take.",
            Some(dropped_log_entries()),
        );
        self.single(
            "pbgp_decision_log_dropped_total",
            "Decisions that the decision log lacks.",
            readings.decision_log.as_ref().map(|lag| lag.dropped()),
        );
        let log = readings.update_log.as_ref();
        self.single(
            "pbgp_mrt_written_bytes_total",
            "Bytes written to the update log.",
            log.map(|log| read(&log.written_bytes)),
        );
        self.single(
            "pbgp_mrt_lost_batches_total",
            "Batches of records that the update log lacks.",
            log.map(|log| read(&log.lost)),
        );
    }

    fn single(&mut self, name: &str, help: &str, value: Option<impl Display>) {
        self.family(name, help, value.map(|value| ("", value)));
    }

    /// A name that ends in `_total` is a counter's. Without samples, nothing is written.
    fn family(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (impl Display, impl Display)>,
    ) {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        for (index, (labels, value)) in samples.into_iter().enumerate() {
            if index == 0 {
                _ = writeln!(self.0, "# HELP {name} {help}\n# TYPE {name} {kind}");
            }
            _ = writeln!(self.0, "{name}{labels} {value}");
        }
    }
}

fn labels(pairs: &[(&str, &dyn Display)]) -> String {
    let pairs = pairs.iter().map(|(name, value)| {
        let value = value.to_string().replace('\\', r"\\").replace('"', "\\\"");
        format!("{name}=\"{}\"", value.replace(is_active, " "))
    });
    format!("{{{}}}", pairs.collect::<Vec<_>>().join(","))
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

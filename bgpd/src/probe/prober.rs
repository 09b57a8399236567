//! The probes' thread.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::{IpAddr, UdpSocket};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use pbgp_engine::Gateway;
use pbgp_engine::probe::{Lane, Timers, Verdict, Watch};
use smart_default::SmartDefault;
use tokio::sync::watch;

use super::packet::{Payload, read_reply, request};
use super::socket::{Sender, open_receiver};
use super::{Assignments, ProbeStatus, Statuses};
use crate::config::NeighborKey;

/// Echoes a second, for all neighbors together. Past it, every interval is stretched alike.
const MOST_RATE: f64 = 1000.0;
/// Replies are read at least so often, and a socket's buffer holds what comes meanwhile.
const LONGEST_SLEEP: Duration = Duration::from_millis(50);
/// A flood of replies must not keep echoes from being sent.
const REPLIES_AT_ONCE: usize = 1024;
/// As for BFD.
const NICENESS: i32 = -10;

struct Probed {
    watch: Watch,
    sources: HashMap<Lane, IpAddr>,
    due: Instant,
    sequence: u16,
    assigned_problem: Option<String>,
    status: ProbeStatus,
}

#[derive(SmartDefault)]
struct Prober {
    #[default(Instant::now())]
    started: Instant,
    secret: RandomState,
    neighbors: BTreeMap<NeighborKey, Probed>,
    tokens: HashMap<u64, (NeighborKey, Lane)>,
    senders: HashMap<Gateway, io::Result<Sender>>,
    /// By whether they are for IPv4.
    receivers: HashMap<bool, io::Result<UdpSocket>>,
}

pub fn run(inbox: &Receiver<Assignments>, statuses: &watch::Sender<Statuses>) {
    crate::sys::nice(NICENESS);
    let mut prober = Prober::default();
    loop {
        let due = prober.neighbors.values().map(|it| it.due).min();
        let sleep = due.map_or(Duration::MAX, |due| {
            due.saturating_duration_since(Instant::now())
                .min(LONGEST_SLEEP)
        });
        match inbox.recv_timeout(sleep) {
            Ok(assignments) => {
                prober.assign(assignments);
                statuses.send_if_modified(|all| {
                    all.extract_if(.., |key, _| !prober.neighbors.contains_key(key))
                        .count()
                        > 0
                });
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        // Whatever had arrived by `now` is read before anything is judged by it.
        let now = Instant::now();
        prober.receive();
        prober.send(now, statuses);
    }
}

impl Prober {
    fn assign(&mut self, assignments: Assignments) {
        let rates = (assignments.values())
            .map(|it| it.lanes.len() as f64 / it.timers.interval.as_secs_f64());
        let (stretch, now, count) = (
            (rates.sum::<f64>() / MOST_RATE).max(1.0),
            Instant::now(),
            assignments.len(),
        );
        let (mut old, mut old_senders) = (
            std::mem::take(&mut self.neighbors),
            std::mem::take(&mut self.senders),
        );
        self.tokens.clear();
        // What could not be opened is tried again.
        old_senders.retain(|_, it| it.is_ok());
        self.receivers.retain(|_, it| it.is_ok() && count > 0);
        for (place, (key, assignment)) in assignments.into_iter().enumerate() {
            let interval = assignment.timers.interval.mul_f64(stretch);
            let timers = Timers {
                interval,
                ..assignment.timers
            };
            let mut probed = old.remove(&key).unwrap_or_else(|| Probed {
                watch: Watch::new(timers, assignment.has_failed, now),
                sources: HashMap::new(),
                // Neighbors take turns, so that replies do not come all at once.
                due: now + interval.mul_f64(place as f64 / count as f64),
                sequence: 0,
                assigned_problem: None,
                status: ProbeStatus {
                    verdict: if assignment.has_failed {
                        Verdict::Failed(now)
                    } else {
                        Verdict::Unknown
                    },
                    ..ProbeStatus::default()
                },
            });
            let lanes = assignment.lanes.iter().map(|&(lane, _)| lane);
            for lane @ Lane {
                gateway, target, ..
            } in lanes.clone()
            {
                self.tokens
                    .insert(self.secret.hash_one((&key, lane)), (key.clone(), lane));
                let open = || {
                    old_senders
                        .remove(&gateway)
                        .unwrap_or_else(|| Sender::open(gateway))
                };
                self.senders.entry(gateway).or_insert_with(open);
                (self.receivers.entry(target.is_ipv4()))
                    .or_insert_with(|| open_receiver(target.is_ipv4()));
            }
            let mut witnesses = Vec::from_iter(
                lanes
                    .clone()
                    .filter(|it| it.is_witness)
                    .map(|it| it.gateway.address),
            );
            witnesses.sort_unstable();
            witnesses.dedup();
            probed.watch.configure(timers, lanes);
            (probed.status.interval, probed.status.witnesses) = (interval, witnesses);
            probed.due = probed.due.min(now + interval);
            probed.sources = assignment.lanes.into_iter().collect();
            probed.assigned_problem = assignment.problem;
            self.neighbors.insert(key, probed);
        }
    }

    fn receive(&mut self) {
        let mut packet = [0; 128];
        for (&is_ipv4, socket) in &self.receivers {
            let Ok(socket) = socket else { continue };
            for _ in 0..REPLIES_AT_ONCE {
                let Ok((len, from)) = socket.recv_from(&mut packet) else {
                    break;
                };
                if let Some(Payload { token, sent }) = read_reply(&packet[..len], is_ipv4)
                    && let Some((key, lane)) = self
                        .tokens
                        .get(&token)
                        .filter(|(_, lane)| lane.target == from.ip())
                    && let Some(probed) = self.neighbors.get_mut(key)
                    && Duration::from_nanos(sent) <= self.started.elapsed()
                {
                    probed
                        .watch
                        .note_answer(*lane, self.started + Duration::from_nanos(sent));
                    probed.status.answered += u64::from(!lane.is_witness);
                }
            }
        }
    }

    fn send(&mut self, now: Instant, statuses: &watch::Sender<Statuses>) {
        for (key, probed) in self.neighbors.iter_mut().filter(|(_, it)| it.due <= now) {
            let status = &mut probed.status;
            // After a stall there is no catching up: each echo has most of an interval to come back.
            probed.due = (probed.due + status.interval).max(now + status.interval * 9 / 10);
            probed.sequence = probed.sequence.wrapping_add(1);
            status.problem.clone_from(&probed.assigned_problem);
            let verdict = probed.watch.tick(now, |lane| {
                let payload = Payload {
                    token: self.secret.hash_one((key, lane)),
                    sent: (now - self.started).as_nanos() as u64,
                };
                let packet = (probed.sources.get(&lane))
                    .and_then(|&source| request(source, lane.target, probed.sequence, payload));
                let sockets = (
                    self.senders.get(&lane.gateway),
                    self.receivers.get(&lane.target.is_ipv4()),
                );
                let outcome = match (sockets, packet) {
                    ((Some(Ok(sender)), Some(Ok(_))), Some(packet)) => {
                        sender.send(&packet).map_err(|it| it.to_string())
                    }
                    ((Some(Err(error)), _) | (_, Some(Err(error))), _) => Err(explain(error)),
                    _ => return false,
                };
                status.sent += u64::from(outcome.is_ok() && !lane.is_witness);
                let blame = |cause| {
                    status.problem = Some(format!(
                        "cannot send through {}: {cause}",
                        lane.gateway.address
                    ))
                };
                outcome.map_err(blame).is_ok()
            });
            status.failures += u64::from(verdict.is_avoided() && !status.verdict.is_avoided());
            status.verdict = verdict;
            statuses.send_if_modified(|all| {
                let old = all.insert(key.clone(), status.clone());
                old.is_none_or(|old| (old.verdict, &old.problem) != (verdict, &status.problem))
            });
        }
    }
}

fn explain(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::PermissionDenied => "probes need CAP_NET_RAW".into(),
        _ => error.to_string(),
    }
}

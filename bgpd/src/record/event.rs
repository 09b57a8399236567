//! One mass event. While it goes on, each move is only stamped. The sums are done once it is over.

use std::time::{Duration, Instant, SystemTime};

use pbgp_control::{Event, EventTraffic};
use pbgp_engine::{Cause, Move, View};

use crate::traffic::Traffic;

/// Fewer moves than this are everyday churn, unless something other than UPDATEs caused them.
const MASS: usize = 100;
/// An event is over when the router is settled and has gone this long without a mass of its moves.
const QUIET: Duration = Duration::from_millis(500);
/// An event that goes on for this long is cut in two.
const LONGEST: Duration = Duration::from_secs(15 * 60);

/// The last move of one prefix: its batch from 1, and in the two lowest bits whether its old way was
/// dead and whether it has a new one.
#[derive(Clone, Copy, Default)]
struct Stamp(u16);

/// Times into an event that differ by under a 700th are one tick, and their moves one batch. So the
/// batches of the longest event fit a stamp.
fn tick(time: Duration) -> u32 {
    ((time.as_secs_f64() * 1e6).ln() * 700.0) as u32
}

pub(super) struct Ongoing {
    pub began: Instant,
    began_at: SystemTime,
    pub causes: Vec<Cause>,
    pub last_cause: Instant,
    /// For how long a neighbor had been silent when it began.
    pub detection: Duration,
    /// Whatever it ends was working.
    pub is_planned: bool,
    moves: usize,
    /// By [`Move::key`].
    stamps: Vec<Stamp>,
    /// When each batch of moves was made. The first is fast reroute's, in the event's first round.
    batches: Vec<Duration>,
    last_mass: Instant,
    moves_at_last_mass: usize,
    is_settled: bool,
}

/// The last move of each prefix in one batch, added up.
#[derive(Clone, Copy, Default)]
struct Tally {
    ms: f64,
    restored: Part,
    /// Those of them whose old way was dead.
    rescued: Part,
    unrouted: Part,
}

type Part = pbgp_control::Portion;

pub(super) fn is_churn(cause: &Cause) -> bool {
    matches!(cause, Cause::Updates(_) | Cause::Rpki)
}

impl Ongoing {
    pub fn new(now: Instant) -> Self {
        Self {
            began: now,
            began_at: SystemTime::now(),
            causes: Vec::new(),
            last_cause: now,
            detection: Duration::ZERO,
            is_planned: true,
            moves: 0,
            stamps: Vec::new(),
            batches: Vec::new(),
            last_mass: now,
            moves_at_last_mass: 0,
            is_settled: false,
        }
    }

    /// Takes its moves of one round.
    pub fn note_moves(
        &mut self,
        moves: impl Iterator<Item = Move>,
        is_settled: bool,
        now: Instant,
    ) {
        let (time, mut moves) = (now - self.began, moves.peekable());
        match &mut self.batches[..] {
            [] => self.batches.extend([time, time]),
            _ if moves.peek().is_none() => {}
            [.., last] if tick(*last) == tick(time) => *last = time,
            _ => self.batches.push(time),
        }
        for moved in moves {
            let key = moved.key as usize;
            if self.stamps.len() <= key {
                self.stamps.resize(key + 1, Stamp::default());
            }
            let batch = if moved.was_rerouted {
                1
            } else {
                self.batches.len() as u16
            };
            self.stamps[key] = Stamp(
                batch << 2 | u16::from(moved.loss.is_some()) << 1 | u16::from(moved.has_route),
            );
            self.moves += 1;
        }
        self.is_settled = is_settled;
        if !is_settled || self.moves >= self.moves_at_last_mass + MASS {
            (self.last_mass, self.moves_at_last_mass) = (now, self.moves);
        }
    }

    pub fn is_churn(&self) -> bool {
        self.causes.iter().all(is_churn)
    }

    pub fn is_notable(&self) -> bool {
        self.moves >= if self.is_churn() { MASS } else { 1 }
    }

    /// A settled event that is too small to keep needs none.
    pub fn deadline(&self) -> Option<Instant> {
        (self.is_notable() || !self.is_settled).then(|| self.last_mass + QUIET)
    }

    pub fn is_over(&self, now: Instant) -> bool {
        now >= self.last_mass + QUIET || now >= self.began + LONGEST
    }

    fn tallies(&self, traffic: &Traffic, router: View) -> Vec<Tally> {
        let at = |&time: &Duration| Tally {
            ms: (self.detection + time).as_secs_f64() * 1e3,
            ..Tally::default()
        };
        let mut tallies: Vec<_> = self.batches.iter().map(at).collect();
        for (key, &Stamp(stamp)) in (0..).zip(&self.stamps) {
            let Some(tally) = usize::from(stamp >> 2)
                .checked_sub(1)
                .and_then(|index| tallies.get_mut(index))
            else {
                continue;
            };
            let share = router
                .position_of(key)
                .map_or(0.0, |position| traffic.curve.share_at(position));
            let (was_dead, has_route) = (stamp & 2 != 0 && !self.is_planned, stamp & 1 != 0);
            if has_route {
                &mut tally.restored
            } else {
                &mut tally.unrouted
            }
            .add(share);
            if has_route && was_dead {
                tally.rescued.add(share);
            }
        }
        tallies
    }

    pub fn sum_up(&self, traffic: &Traffic, router: View) -> Event {
        let tallies = self.tallies(traffic, router);
        let sum = |of: &dyn Fn(&Tally) -> f64| tallies.iter().map(of).sum::<f64>();
        let outage = |weight: fn(Part) -> f64| {
            Some(sum(&|it| weight(it.rescued) * it.ms) / sum(&|it| weight(it.restored)))
                .filter(|mean| mean.is_finite())
        };
        let (restored_share, unrouted_share) =
            (sum(&|it| it.restored.share), sum(&|it| it.unrouted.share));
        let share = restored_share + unrouted_share;
        let time_to = |part: f64| {
            let mut so_far = 0.0;
            let reaches = |tally: &&Tally| {
                so_far += tally.restored.share;
                so_far >= part * share
            };
            tallies.iter().find(reaches).map(|tally| tally.ms)
        };
        let (outage_ms, outage_without_rank_ms) = (
            outage(|part| part.share),
            outage(|part| part.prefixes as f64),
        );
        let lost = |ms: Option<f64>| {
            Some((traffic.bytes_per_second? * restored_share * ms? / 1e3).round() as u64)
        };
        let count = |of: fn(&Tally) -> Part| tallies.iter().map(|it| of(it).prefixes).sum();
        let was_any_dead =
            !self.is_planned && self.stamps.iter().any(|Stamp(stamp)| stamp & 2 != 0);
        Event {
            began: humantime::format_rfc3339_millis(self.began_at - self.detection).to_string(),
            causes: self.causes.iter().map(Cause::to_string).collect(),
            ongoing: false,
            prediction: None,
            planned: !was_any_dead && count(|it| it.unrouted) == 0,
            detection_ms: self.detection.as_secs_f64() * 1e3,
            restored: count(|it| it.restored),
            unrouted: count(|it| it.unrouted),
            last_ms: tallies.last().map_or(0.0, |tally| tally.ms),
            outage_without_rank_ms,
            traffic: (share > 0.0).then(|| EventTraffic {
                assumed: traffic.is_assumed,
                share,
                unrouted_share,
                restored_50_ms: time_to(0.5),
                restored_90_ms: time_to(0.9),
                restored_99_ms: time_to(0.99),
                outage_ms,
                lost_bytes: lost(outage_ms),
                lost_bytes_without_rank: lost(outage_without_rank_ms),
            }),
        }
    }
}

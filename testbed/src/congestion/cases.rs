//! Many trials of each case, side by side, and their means beside the formulas.

use std::{fmt, thread};

use anyhow::{Result, anyhow};
use pbgp_ranking::flap::{self, Congested, Timers};
use pbgp_report::figure;
use serde::{Deserialize, Serialize};

use super::{Bench, HELLO_SECONDS, Outcome, Protocol, Trial};
use crate::study::Progress;

/// Linux waits this much longer than the round trip before it repeats a segment.
const LEAST_TIMEOUT_SECONDS: f64 = 0.2;
/// Trials mostly wait, so this many run side by side.
const TRIALS_AT_ONCE: usize = 60;

#[derive(Clone, Copy, PartialEq, Hash, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Queue {
    Shared,
    OwnClass,
}

#[derive(Clone, Copy, Hash, Serialize, Deserialize)]
pub struct Case {
    pub queue: Queue,
    pub overload_percent: u32,
    pub queue_ms: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Findings {
    #[serde(flatten)]
    pub case: Case,
    /// The share of the datagrams that did not arrive.
    pub data_loss: f64,
    flaps: usize,
    /// How long each session was watched: until it ended, or to the limit.
    lasted_seconds: Vec<f64>,
    mean_seconds_to_flap: Option<f64>,
    pub predicted_seconds_to_flap: Option<f64>,
    recoveries: usize,
    /// How long each that ended was then watched.
    down_seconds: Vec<f64>,
    mean_seconds_to_recover: Option<f64>,
    pub predicted_seconds_to_recover: Option<f64>,
}

/// How often something happened in all the time that it was waited for.
#[derive(Clone, Copy)]
pub struct Tally {
    events: usize,
    trials: usize,
    seconds: f64,
}

impl Case {
    fn overload(self) -> f64 {
        f64::from(self.overload_percent) / 100.0
    }
}

impl Findings {
    pub fn flap_tally(&self) -> Tally {
        Tally::of(self.flaps, &self.lasted_seconds)
    }

    pub fn recovery_tally(&self) -> Tally {
        Tally::of(self.recoveries, &self.down_seconds)
    }
}

impl Tally {
    fn of(events: usize, waits: &[f64]) -> Self {
        Self {
            events,
            trials: waits.len(),
            seconds: waits.iter().sum(),
        }
    }

    /// For a table: its events, its mean, and the formula's seconds beside that.
    pub fn cells(self, formula: Option<f64>) -> [String; 3] {
        [
            format!("{} of {}", self.events, self.trials),
            self.to_string(),
            figure(formula.unwrap_or(f64::NAN)),
        ]
    }

    /// Trials that outlast the limit count too.
    pub fn mean(self) -> Option<f64> {
        (self.events > 0).then(|| self.seconds / self.events as f64)
    }

    /// The mean's 95% interval, if waits are exponential.
    pub fn bounds(self) -> Option<(f64, f64)> {
        self.mean()?;
        // The chance of fewer events than were seen, where so many are expected.
        let fewer = |expected: f64| {
            let logs = (1..self.events).scan(-expected, |log, count| {
                *log += (expected / count as f64).ln();
                Some(*log)
            });
            (-expected).exp() + logs.map(f64::exp).sum::<f64>()
        };
        let mean_at = |chance: f64| {
            let halve = |(low, high): (f64, f64), _| match low.midpoint(high) {
                middle if fewer(middle) > chance => (middle, high),
                middle => (low, middle),
            };
            self.seconds / (0..60).fold((0.0, 10.0 * self.events as f64), halve).1
        };
        Some((mean_at(0.025), mean_at(0.975)))
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.mean().zip(self.bounds()) {
            Some((mean, (low, high))) => {
                write!(f, "{} ({} to {})", figure(mean), figure(low), figure(high))
            }
            None if self.trials == 0 => f.write_str("-"),
            None => write!(f, "none in {:.0}", self.seconds),
        }
    }
}

impl Bench<'_> {
    /// What `runs` trials of each case show.
    pub fn measure(&self, cases: &[Case], runs: usize) -> Result<Vec<Findings>> {
        let all: Vec<_> = cases
            .iter()
            .flat_map(|&case| vec![case; runs])
            .zip(0..)
            .collect();
        let mut progress = Progress::new(all.len().div_ceil(TRIALS_AT_ONCE));
        let mut outcomes = Vec::new();
        for batch in all.chunks(TRIALS_AT_ONCE) {
            progress.begin(format_args!(
                "{} sessions, for up to {} s",
                batch.len(),
                self.time_limit.as_secs()
            ));
            let trials = batch.iter().map(|&(case, _)| self.prepare(case));
            let mut trials = trials.collect::<Result<Vec<_>>>()?;
            trials.iter_mut().try_for_each(Trial::wait_for_session)?;
            thread::scope(|scope| -> Result<()> {
                let mut running = Vec::new();
                for (trial, &(case, number)) in trials.into_iter().zip(batch) {
                    let seed = self.seed.wrapping_add(number);
                    running.push(scope.spawn(move || trial.run(case.overload(), seed)));
                }
                for trial in running {
                    outcomes.push(trial.join().map_err(|_| anyhow!("a trial panicked"))??);
                }
                Ok(())
            })?;
        }
        let by_case = cases.iter().zip(outcomes.chunks(runs));
        Ok(by_case
            .map(|(&case, outcomes)| self.findings(case, outcomes))
            .collect())
    }

    fn findings(&self, case: Case, outcomes: &[Outcome]) -> Findings {
        let flapped = || outcomes.iter().filter(|outcome| outcome.has_flapped);
        let awaited = || flapped().filter(|_| self.awaits_recovery);
        let lasted_seconds = Vec::from_iter(outcomes.iter().map(|it| it.lasted.as_secs_f64()));
        let down_seconds = Vec::from_iter(awaited().map(|it| it.was_down.as_secs_f64()));
        let (flaps, recoveries) = (
            flapped().count(),
            awaited().filter(|it| it.has_recovered).count(),
        );
        let total = |count: fn(&Outcome) -> u64| outcomes.iter().map(count).sum::<u64>() as f64;
        let predicted = (case.queue == Queue::Shared).then(|| self.predict(case));
        Findings {
            case,
            data_loss: 1.0 - total(|outcome| outcome.delivered) / total(|outcome| outcome.sent),
            flaps,
            mean_seconds_to_flap: Tally::of(flaps, &lasted_seconds).mean(),
            predicted_seconds_to_flap: predicted.map(|[flap, _]| flap),
            lasted_seconds,
            recoveries,
            mean_seconds_to_recover: Tally::of(recoveries, &down_seconds).mean(),
            predicted_seconds_to_recover: predicted.map(|[_, recovery]| recovery),
            down_seconds,
        }
    }

    /// The seconds to a flap, and to the recovery.
    fn predict(&self, case: Case) -> [f64; 2] {
        let (overload, hello) = (case.overload(), HELLO_SECONDS.into());
        let round_trip = f64::from(case.queue_ms) / 1e3;
        // Those of pbgpd on Linux. The router behind the queue only listens.
        let timers = Timers {
            start: 1.0,
            connect_retry: 5.0,
            syns: &[0.0, 1.0, 2.0, 3.0, 4.0],
            hold_time: self.hold_time.into(),
        };
        match self.protocol {
            Protocol::Bgp => [
                flap::mean_time_to_flap(
                    overload,
                    round_trip + LEAST_TIMEOUT_SECONDS,
                    timers.hold_time,
                ),
                flap::mean_time_to_recover(overload, round_trip, timers, Congested::ServerToClient),
            ],
            Protocol::Ospf => [
                flap::ospf_time_to_flap(overload, hello),
                flap::ospf_time_to_recover(overload, hello),
            ],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_interval_of_a_mean_wait_is_that_of_the_chi_square_tables() {
        // 2T / χ²(10), whose 97.5 and 2.5% points are 20.48 and 3.247.
        let (low, high) = Tally::of(5, &[10.0; 5]).bounds().unwrap();
        assert!((low / 4.883 - 1.0).abs() < 0.01 && (high / 30.8 - 1.0).abs() < 0.01);
        assert_eq!(Tally::of(0, &[60.0; 2]).to_string(), "none in 120");
    }
}

//! Times how long each probe does not work, by looking it up again and again.
//!
//! An address works at a router if its path ends at a provider that has not failed. A loop, a
//! missing route and the failed provider all count as loss, wherever on the way they are.
//!
//! Lookups take the processor from the daemons, so light probes get few. That would blur a table
//! that moves all at once. So a few of them, the scouts, are looked up as often as the heaviest, and
//! when all scouts recover together, every other probe is looked up at once.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use pbgp_lab::wake_promptly;

use super::{Exit, Paths, Probe};

/// A probe is looked up often enough to err by about this much, times its share of the traffic.
const WEIGHTED_ERROR: Duration = Duration::from_micros(20);
const SHORTEST_INTERVAL: Duration = Duration::from_micros(250);
const LONGEST_FIRST_INTERVAL: Duration = Duration::from_millis(25);
/// Later on, intervals are this part of the time since the failure, so lookups cost ever less.
const PARTS_WHILE_LOST: u32 = 16;
/// An address that works is still watched, since a router downstream may yet break it.
const PARTS_WHILE_WORKING: u32 = 4;
/// This many probes share one reading of the clock.
const BATCH: usize = 32;
const SCOUTS: usize = 4;

/// A thread that times the outage of some probes. It ends on drop.
pub struct KernelWatch {
    start: mpsc::Sender<Instant>,
    recovered: Arc<AtomicBool>,
    thread: JoinHandle<Result<Schedule>>,
}

/// What was seen from one entry, with a value for each probe.
pub struct Outages {
    /// How long it did not work.
    pub lost: Vec<Duration>,
    /// How much of that it spent in a loop.
    pub looping: Vec<Duration>,
}

/// The probes, and when to look at each. Times count from the failure.
struct Schedule {
    probes: Vec<Watched>,
    scouts: Vec<usize>,
    failed: usize,
}

struct Watched {
    address: IpAddr,
    least_interval: Duration,
    looked: Duration,
    due: Duration,
    /// Whether the scouts have recovered together since the last look.
    is_called: bool,
    entries: Vec<Seen>,
}

/// One probe at one entry.
struct Seen {
    exit: Exit,
    lost: Duration,
    looping: Duration,
}

impl KernelWatch {
    /// Notes which probes depend on the provider that is to fail, and waits for [`Self::start`].
    pub fn prepare(mut paths: Paths, probes: &[Probe], failed: usize) -> Result<Self> {
        let addresses: Vec<_> = probes.iter().map(|probe| probe.address).collect();
        let mut schedule = Schedule::new(probes, paths.exits(&addresses)?, failed);
        let (start, orders) = mpsc::channel();
        let recovered = Arc::new(AtomicBool::new(false));
        let flag = recovered.clone();
        let thread =
            thread::spawn(move || watch(paths, &mut schedule, &orders, &flag).map(|()| schedule));
        Ok(Self {
            start,
            recovered,
            thread,
        })
    }

    pub fn start(&self, failure: Instant) {
        // If the thread has ended, `finish` tells why.
        let _ = self.start.send(failure);
    }

    /// Whether every probe worked when it was last looked up, or there is an error to collect.
    pub fn is_done(&self) -> bool {
        self.recovered.load(Ordering::Relaxed) || self.thread.is_finished()
    }

    /// What was seen from each entry.
    pub fn finish(self) -> Result<Vec<Outages>> {
        drop(self.start);
        let schedule = self.thread.join();
        Ok(schedule
            .map_err(|_| anyhow!("the kernel watch panicked"))??
            .outages())
    }
}

fn watch(
    mut paths: Paths,
    schedule: &mut Schedule,
    orders: &mpsc::Receiver<Instant>,
    recovered: &AtomicBool,
) -> Result<()> {
    wake_promptly();
    let Ok(failure) = orders.recv() else {
        return Ok(());
    };
    loop {
        let pause = schedule.next().saturating_sub(failure.elapsed());
        let order = orders.recv_timeout(pause.max(SHORTEST_INTERVAL / 2));
        if order == Err(mpsc::RecvTimeoutError::Disconnected) {
            return Ok(());
        }
        schedule.look(failure.elapsed(), |addresses| {
            let before = failure.elapsed();
            let exits = paths.exits(addresses)?;
            Ok(((before + failure.elapsed()) / 2, exits))
        })?;
        recovered.store(schedule.has_recovered(), Ordering::Relaxed);
    }
}

impl Schedule {
    /// `probes` are in the order in which they are expected to recover.
    fn new(probes: &[Probe], exits: Vec<Vec<Exit>>, failed: usize) -> Self {
        let mut scouts: Vec<_> = (1..=SCOUTS)
            .filter_map(|scout| (probes.len() * scout / SCOUTS).checked_sub(1))
            .collect();
        scouts.dedup();
        let watched = |(index, (probe, exits)): (usize, (&Probe, Vec<Exit>))| {
            let traffic = if scouts.contains(&index) {
                1.0
            } else {
                probe.traffic
            };
            let interval = WEIGHTED_ERROR.div_f64(traffic.max(1e-6));
            let least_interval = interval.clamp(SHORTEST_INTERVAL, LONGEST_FIRST_INTERVAL);
            let seen = |exit| Seen {
                exit,
                lost: Duration::ZERO,
                looping: Duration::ZERO,
            };
            Watched {
                address: probe.address,
                least_interval,
                looked: Duration::ZERO,
                due: least_interval,
                is_called: false,
                entries: exits.into_iter().map(seen).collect(),
            }
        };
        let probes = probes.iter().zip(exits).enumerate().map(watched).collect();
        Self {
            probes,
            scouts,
            failed,
        }
    }

    fn next(&self) -> Duration {
        let times = self.probes.iter().map(|probe| probe.due);
        times.min().unwrap_or(Duration::MAX)
    }

    /// Looks at the probes that are due. `look_up` tells when it looked, and what it found.
    fn look(
        &mut self,
        now: Duration,
        mut look_up: impl FnMut(&[IpAddr]) -> Result<(Duration, Vec<Vec<Exit>>)>,
    ) -> Result<()> {
        let failed = self.failed;
        let is_lost_at =
            |entry: usize, scout: usize| is_lost(self.probes[scout].entries[entry].exit, failed);
        let stranded: Vec<_> = (0..self.entries())
            .filter(|&entry| self.scouts.iter().all(|&scout| is_lost_at(entry, scout)))
            .collect();
        // While they may yet recover together, the scouts end every look, to vouch for the others.
        let closing = if stranded.is_empty() {
            &[]
        } else {
            &self.scouts[..]
        };
        // Looking a little early lets probes share a wake.
        let soon = now.mul_f64(1.02);
        let due: Vec<_> = (0..self.probes.len())
            .filter(|index| self.probes[*index].due <= soon && !closing.contains(index))
            .chain(closing.iter().copied())
            .collect();
        let mut sightings = Vec::with_capacity(due.len());
        for batch in due.chunks(BATCH) {
            let addresses: Vec<_> =
                (batch.iter().map(|&index| self.probes[index].address)).collect();
            let (looked, exits) = look_up(&addresses)?;
            sightings.extend(exits.into_iter().map(|exits| (looked, exits)));
        }
        let scouts_work_at = |&entry: &usize| {
            let mut scouts = sightings.iter().rev().take(closing.len());
            scouts.all(|(_, exits)| !is_lost(exits[entry], failed))
        };
        let is_call = stranded.iter().any(scouts_work_at);
        for (index, (looked, exits)) in due.into_iter().zip(sightings) {
            self.probes[index].is_called |= is_call;
            self.probes[index].note(looked, exits, failed);
        }
        if is_call {
            for probe in self.probes.iter_mut().filter(|probe| probe.is_lost(failed)) {
                (probe.due, probe.is_called) = (now, true);
            }
        }
        Ok(())
    }

    fn entries(&self) -> usize {
        self.probes.first().map_or(0, |probe| probe.entries.len())
    }

    fn has_recovered(&self) -> bool {
        self.probes.iter().all(|probe| !probe.is_lost(self.failed))
    }

    fn outages(&self) -> Vec<Outages> {
        let at = |entry: usize| {
            let seen = self.probes.iter().map(|probe| &probe.entries[entry]);
            let (lost, looping) = seen.map(|seen| (seen.lost, seen.looping)).unzip();
            Outages { lost, looping }
        };
        (0..self.entries()).map(at).collect()
    }
}

impl Watched {
    /// A change is taken to have come halfway between two looks. After the scouts' call that would
    /// be too early, so there it is dated when it is seen, which can only be too late.
    fn note(&mut self, now: Duration, exits: Vec<Exit>, failed: usize) {
        let interval = now - self.looked;
        let before = if std::mem::take(&mut self.is_called) {
            interval
        } else {
            interval / 2
        };
        for (seen, exit) in self.entries.iter_mut().zip(exits) {
            for (exit, time) in [(seen.exit, before), (exit, interval - before)] {
                seen.lost += time * is_lost(exit, failed).into();
                seen.looping += time * (exit == Exit::Loop).into();
            }
            seen.exit = exit;
        }
        self.looked = now;
        let parts = if self.is_lost(failed) {
            PARTS_WHILE_LOST
        } else {
            PARTS_WHILE_WORKING
        };
        self.due = now + (now / parts).max(self.least_interval);
    }

    fn is_lost(&self, failed: usize) -> bool {
        self.entries.iter().any(|seen| is_lost(seen.exit, failed))
    }
}

fn is_lost(exit: Exit, failed: usize) -> bool {
    exit != Exit::Spared && !matches!(exit, Exit::Provider(provider) if provider != failed)
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    const PROBES: u32 = 512;
    const LOOKUP: Duration = Duration::from_micros(2);

    fn ms(milliseconds: f64) -> Duration {
        Duration::from_secs_f64(milliseconds / 1e3)
    }

    /// Watches light probes for a second of virtual time, and counts the lookups.
    fn simulate(exit: impl Fn(u32, Duration) -> Exit) -> (Outages, u32) {
        let probe = |index| Probe {
            address: Ipv4Addr::from_bits(index).into(),
            traffic: 0.0,
            prefixes: 1.0,
        };
        let probes: Vec<_> = (0..PROBES).map(probe).collect();
        let mut schedule = Schedule::new(&probes, vec![vec![Exit::Provider(0)]; probes.len()], 0);
        let (mut now, mut lookups) = (Duration::ZERO, 0);
        while now < ms(1000.0) {
            now = now.max(schedule.next());
            let looked = schedule.look(now, |addresses| {
                now += LOOKUP * addresses.len() as u32;
                lookups += addresses.len() as u32;
                let index =
                    |address: &IpAddr| probes.iter().position(|probe| probe.address == *address);
                let exits = addresses
                    .iter()
                    .filter_map(index)
                    .map(|index| vec![exit(index as u32, now)]);
                Ok((now, exits.collect()))
            });
            looked.unwrap();
        }
        (schedule.outages().remove(0), lookups)
    }

    fn mean_ms(times: &[Duration]) -> f64 {
        times.iter().sum::<Duration>().as_secs_f64() * 1e3 / times.len() as f64
    }

    #[test]
    fn a_table_that_moves_at_once_is_timed_to_within_one_sweep_and_cheaply() {
        for moved in [0.6, 2.0, 7.3, 24.0].map(ms) {
            let (outages, lookups) = simulate(|_, now| Exit::Provider((now >= moved).into()));
            let latest =
                moved + moved / PARTS_WHILE_LOST + SHORTEST_INTERVAL + LOOKUP * (PROBES + 8);
            assert!(outages.lost.iter().all(|&lost| lost <= latest), "{moved:?}");
            assert!(mean_ms(&outages.lost) >= moved.as_secs_f64() * 1e3);
            assert!(LOOKUP * lookups < ms(20.0), "{lookups}");
        }
    }

    #[test]
    fn a_table_that_moves_prefix_by_prefix_through_a_loop_is_timed_without_bias() {
        let (outages, _) = simulate(|index, now| match now.checked_sub(ms(index.into())) {
            None => Exit::Provider(0),
            Some(since) if since < ms(100.0) => Exit::Loop,
            Some(_) => Exit::Provider(1),
        });
        assert!((mean_ms(&outages.lost) - 355.5).abs() < 2.0);
        assert!((mean_ms(&outages.looping) - 100.0).abs() < 2.0);
    }
}

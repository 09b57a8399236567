//! What is done to a running router, and the figures that come of it.

use std::fs;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use nix::time::ClockId;
use pbgp_lab::{PATIENCE, wake_promptly};
use pbgp_ranking::Rank;
use pbgp_ranking::synthetic::rng;
use pbgp_wire::Origin;
use rand::seq::SliceRandom;

use super::cast::Cast;
use super::stage::Stage;
use super::{Figures, Quantity};
use crate::results::median;

const MIB: f64 = (1 << 20) as f64;
/// Long enough for a daemon to go back to sleep.
const LONE_GAP: Duration = Duration::from_millis(10);
const LONE_UPDATES: u32 = 200;
/// It bounds how much of a pause can go unseen.
const PROBE_GAP: Duration = Duration::from_micros(200);
const PROBES_PER_QUESTION: usize = 50;
const SWAPS: u64 = 3;

/// Loads the feeds.
pub fn load(mut stage: Stage<'_>, limit: Duration) -> Result<Figures> {
    let own_time = || anyhow::Ok(Duration::from(ClockId::CLOCK_PROCESS_CPUTIME_ID.now()?));
    let (before, own_before) = (stage.router.usage(), own_time()?);
    let time = stage.load(limit)?;
    let (own, usage) = (own_time()? - own_before, stage.router.usage());
    let cpu = usage.cpu.saturating_sub(before.cpu);
    Ok(Figures::from([
        (Quantity::Seconds, time.as_secs_f64()),
        (Quantity::CpuSeconds, cpu.as_secs_f64()),
        (Quantity::PeakMemoryMib, usage.peak_memory as f64 / MIB),
        (
            Quantity::SentMib,
            stage.audience.received_bytes as f64 / MIB,
        ),
        (Quantity::TestbedCpuSeconds, own.as_secs_f64()),
    ]))
}

/// Sends UPDATEs of one prefix, each to a router that has gone back to sleep. A slow daemon gets
/// fewer, so that it all takes about `watch`.
pub fn lone_updates(mut stage: Stage<'_>, limit: Duration, watch: Duration) -> Result<Figures> {
    stage.load(limit)?;
    stage.wait_for_rest()?;
    wake_promptly();
    let (mut probes, mut delays, start) = (Probes::new(stage.cast), Vec::new(), Instant::now());
    for _ in 0..LONE_UPDATES {
        thread::sleep(LONE_GAP);
        delays.push(probes.send(&mut stage, limit)?.as_secs_f64() * 1e3);
        if start.elapsed() > watch {
            break;
        }
    }
    delays.sort_by(f64::total_cmp);
    let middle = median(delays.iter().copied()).context("no UPDATE was sent")?;
    Ok(Figures::from([
        (Quantity::MedianDelayMs, middle),
        (Quantity::Delay90Ms, delays[delays.len() * 9 / 10]),
        (Quantity::Updates, delays.len() as f64),
    ]))
}

/// Loads the feeds and fails the primary, and gives the cost of one prefix.
pub fn cost_per_prefix(mut stage: Stage<'_>, limit: Duration) -> Result<Figures> {
    let prefixes = stage.cast.table.len() as f64;
    let each = |time: Duration| time.as_secs_f64() * 1e6 / prefixes;
    let load = each(stage.load(limit)?);
    stage.wait_for_rest()?;
    let failover = each(stage.fail_over(limit)?);
    let memory = stage.router.usage().peak_memory as f64 / prefixes;
    Ok(Figures::from([
        (Quantity::LoadUsPerPrefix, load),
        (Quantity::FailoverUsPerPrefix, failover),
        (Quantity::BytesPerPrefix, memory),
    ]))
}

/// Keeps one UPDATE on its way through the router while the rank file is replaced. No pause of route
/// work can be longer than the longest delay, but for the gap between two UPDATEs.
pub fn rank_swaps(mut stage: Stage<'_>, limit: Duration, seed: u64) -> Result<Figures> {
    stage.load(limit)?;
    let (cast, file) = (stage.cast, stage.rank_file());
    let (mut probes, next_file) = (Probes::new(cast), file.with_extension("next"));
    let (mut during, mut without) = (Duration::ZERO, Duration::ZERO);
    let mut ranked = cast.rank.len();
    for swap in 1..=SWAPS {
        let rank = Cast::rank_for(&cast.table, seed.wrapping_add(swap));
        // Its length is how the new rank is told from the old.
        let length = rank.len() + usize::from(rank.len() == ranked);
        let entries = rank.entries().chain([cast.canaries[0].into()]);
        let rank: Rank = entries.take(length).collect();
        rank.save(&next_file)?;
        ranked = length;

        stage.wait_for_rest()?;
        let start = Instant::now();
        fs::rename(&next_file, &file)?;
        let mut rounds_after = 0;
        while rounds_after < 4 {
            ensure!(start.elapsed() < PATIENCE, "the new rank was not taken up");
            let (longest, now_ranked) = probes.round(&mut stage, limit)?;
            during = during.max(longest);
            rounds_after += usize::from(now_ranked == ranked);
        }
        if swap == SWAPS {
            let (length, start) = (start.elapsed(), Instant::now());
            while start.elapsed() < length {
                without = without.max(probes.round(&mut stage, limit)?.0);
            }
        }
    }
    Ok(Figures::from([
        (Quantity::LongestDelayInSwapMs, during.as_secs_f64() * 1e3),
        (Quantity::LongestDelayMs, without.as_secs_f64() * 1e3),
    ]))
}

/// Watches a router that holds its table and has nothing to do.
pub fn idle(mut stage: Stage<'_>, limit: Duration, watch: Duration) -> Result<Figures> {
    stage.load(limit)?;
    stage.wait_for_rest()?;
    let (before, start) = ((stage.cpu_time()?, sleeps(&stage)?), Instant::now());
    thread::sleep(watch);
    let cpu = (stage.cpu_time()? - before.0).as_secs_f64();
    let wakes = sleeps(&stage)?.saturating_sub(before.1) as f64;
    let seconds = start.elapsed().as_secs_f64();
    Ok(Figures::from([
        (Quantity::IdleCpuPercent, 100.0 * cpu / seconds),
        (Quantity::WakesPerSecond, wakes / seconds),
    ]))
}

/// UPDATEs that each change the ORIGIN of a prefix of the table, in random order.
struct Probes {
    prefixes: Vec<IpNet>,
    sent: usize,
}

impl Probes {
    fn new(cast: &Cast) -> Self {
        let mut prefixes = cast.table.clone();
        prefixes.shuffle(&mut rng(0));
        Self { prefixes, sent: 0 }
    }

    fn send(&mut self, stage: &mut Stage<'_>, limit: Duration) -> Result<Duration> {
        let (lap, place) = (
            self.sent / self.prefixes.len(),
            self.sent % self.prefixes.len(),
        );
        self.sent += 1;
        let origin = [Origin::Egp, Origin::Igp][lap % 2];
        stage.probe(origin, self.prefixes[place], limit)
    }

    /// Sends some in a row, and asks for the length of the rank. Returns the longest wait, which
    /// may be the one for the answer, and that length.
    fn round(&mut self, stage: &mut Stage<'_>, limit: Duration) -> Result<(Duration, usize)> {
        let mut longest = Duration::ZERO;
        for _ in 0..PROBES_PER_QUESTION {
            thread::sleep(PROBE_GAP);
            longest = longest.max(self.send(stage, limit)?);
        }
        let start = Instant::now();
        let ranked = stage.ranked()?;
        Ok((longest.max(start.elapsed()), ranked))
    }
}

/// How often the BGP speaker's threads have gone to sleep.
fn sleeps(stage: &Stage<'_>) -> Result<u64> {
    let of_thread = |entry: fs::DirEntry| {
        let status = fs::read_to_string(entry.path().join("status")).ok()?;
        let mut lines = status.lines();
        let count = lines.find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"))?;
        count.trim().parse::<u64>().ok()
    };
    let threads = fs::read_dir(format!("/proc/{}/task", stage.speaker()?))?;
    Ok(threads.flatten().filter_map(of_thread).sum())
}

//! Processor time and memory of a process group, from `/proc`.

use std::fs;
use std::iter::Sum;
use std::time::Duration;

use nix::unistd::{Pid, getpgid};

/// `/proc` counts time in hundredths of a second on every architecture.
const TICK: Duration = Duration::from_millis(10);

/// What some processes have used, added up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Processor time, in user and kernel mode.
    pub cpu: Duration,
    /// Resident memory now, in bytes.
    pub memory: u64,
    /// The most resident memory that each ever had, in bytes.
    pub peak_memory: u64,
}

impl Sum for Usage {
    fn sum<I: Iterator<Item = Self>>(usages: I) -> Self {
        usages.fold(Self::default(), |total, usage| Self {
            cpu: total.cpu + usage.cpu,
            memory: total.memory + usage.memory,
            peak_memory: total.peak_memory + usage.peak_memory,
        })
    }
}

pub(super) fn of_group(group: u32) -> Usage {
    members(group).filter_map(of_process).sum()
}

/// A zombie has no memory, and so no usage.
pub(super) fn living(group: u32) -> Vec<Pid> {
    members(group)
        .filter(|&pid| of_process(pid).is_some())
        .collect()
}

fn members(group: u32) -> impl Iterator<Item = Pid> {
    let group = Pid::from_raw(group.cast_signed());
    fs::read_dir("/proc")
        .into_iter()
        .flatten()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .map(Pid::from_raw)
        .filter(move |&pid| getpgid(Some(pid)) == Ok(group))
}

fn of_process(pid: Pid) -> Option<Usage> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    // Fields 14 and 15 of proc_pid_stat(5); the second, the name, may hold spaces.
    let times = stat.rsplit_once(") ")?.1.split(' ').skip(11).take(2);
    let ticks: u32 = times.filter_map(|field| field.parse::<u32>().ok()).sum();
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let bytes = |key| -> Option<u64> {
        let value = status.lines().find_map(|line| line.strip_prefix(key))?;
        Some(value.trim().strip_suffix(" kB")?.parse::<u64>().ok()? * 1024)
    };
    Some(Usage {
        cpu: TICK * ticks,
        memory: bytes("VmRSS:")?,
        peak_memory: bytes("VmHWM:")?,
    })
}

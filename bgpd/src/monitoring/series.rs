//! The files in the MRT directory: their names, and how many stay.

use std::fs;
use std::io;
use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::config::UpdateLogConfig;

/// One kind of file, by what comes before and after the time in its names.
#[derive(Clone, Copy)]
pub struct Series {
    stem: &'static str,
    extension: &'static str,
}

impl Series {
    pub const UPDATES: Self = Self::new("updates", "mrt");
    pub const TABLES: Self = Self::new("rib", "mrt");
    pub const COSTS: Self = Self::new("igp-costs", "tsv");

    const fn new(stem: &'static str, extension: &'static str) -> Self {
        Self { stem, extension }
    }

    /// Such as `updates.20260131.235900.mrt`, in UTC.
    pub fn path(self, config: &UpdateLogConfig, period: u64) -> PathBuf {
        let time = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(period));
        let time = time.to_string().replace(['-', ':', 'Z'], "");
        config.directory.join(self.name(&time.replace('T', ".")))
    }

    fn name(self, time: &str) -> String {
        format!("{}.{time}.{}", self.stem, self.extension)
    }

    pub fn includes(self, name: &str) -> bool {
        name.replace(|it: char| it.is_ascii_digit(), "0") == self.name("00000000.000000")
    }

    /// Removes the oldest files, so that `room` more can be kept.
    pub fn prune(self, config: &UpdateLogConfig, room: usize) -> io::Result<()> {
        let Some(keep) = config.keep else {
            return Ok(());
        };
        let mut files = Vec::new();
        for entry in fs::read_dir(&config.directory)? {
            let entry = entry?;
            if self.includes(&entry.file_name().to_string_lossy()) {
                files.push(entry.path());
            }
        }
        files.sort();
        (files.iter().rev().skip(keep.get().saturating_sub(room))).try_for_each(fs::remove_file)
    }
}

/// The Unix time at which the `interval` that holds `time` began.
pub fn period(time: SystemTime, interval: u64) -> u64 {
    let seconds = time.duration_since(UNIX_EPOCH).map_or(0, |it| it.as_secs());
    seconds - seconds % interval
}

//! Keeps the table up to date, on a thread of its own so that counting never waits for a load.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::sync::mpsc::{self, RecvTimeoutError, Sender, SyncSender};
use std::thread;
use std::time::Duration;

use anyhow::Result;

use super::Event;
use crate::table::{Routes, TableSource};

/// A router that has just started is still filling its table, so the first loads follow closely.
const FIRST_PAUSE: Duration = Duration::from_secs(1);

/// Changes when a file does.
type Stamp = (u64, u64, i64, i64);

/// Returns the first table, and a way to ask for another at once. Later ones go to `events`.
///
/// A file must be readable now. Other sources may come later, and nothing matches until they do.
pub fn follow(
    source: TableSource,
    every: Duration,
    events: SyncSender<Event>,
) -> Result<(Routes, Sender<()>)> {
    let mut follower = Follower {
        source,
        loaded: None,
        size: 0,
        failing: false,
    };
    let first = match follower.source {
        TableSource::File(..) => follower.load()?,
        _ => follower.try_load().unwrap_or_default(),
    };
    let (reload, requests) = mpsc::channel();
    thread::spawn(move || {
        let mut pause = FIRST_PAUSE.min(every);
        loop {
            match requests.recv_timeout(pause) {
                Ok(()) => follower.loaded = None,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            let unchanged = follower.loaded.is_some() && follower.loaded == follower.stamp();
            if !unchanged && let Some(table) = follower.try_load() {
                // This fails only when the service is ending.
                let _ = events.send(Event::Table(Box::new(table)));
            }
            let awaited = follower.failing && !matches!(follower.source, TableSource::File(..));
            pause = if awaited { FIRST_PAUSE } else { pause * 2 }.min(every);
        }
    });
    Ok((first, reload))
}

struct Follower {
    source: TableSource,
    loaded: Option<Stamp>,
    size: usize,
    failing: bool,
}

impl Follower {
    fn stamp(&self) -> Option<Stamp> {
        let TableSource::File(path, _) = &self.source else {
            return None;
        };
        let file = fs::metadata(path).ok()?;
        Some((file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
    }

    fn load(&mut self) -> Result<Routes> {
        self.loaded = self.stamp();
        let routes = self.source.load()?;
        let table = &routes.table;
        // A live table changes a little all the time.
        if self.failing
            || self.loaded.is_some()
            || table.len().abs_diff(self.size) > self.size / 100
        {
            tracing::info!("{}: {} prefixes", self.source, table.len());
            self.size = table.len();
        }
        self.failing = false;
        Ok(routes)
    }

    fn try_load(&mut self) -> Option<Routes> {
        let error = match self.load() {
            Ok(table) => return Some(table),
            Err(error) => error,
        };
        if !self.failing || self.loaded.is_some() {
            match self.size {
                0 => tracing::warn!("{error:#}; nothing is counted until there is a table"),
                _ => tracing::warn!("{error:#}; keeping the previous table"),
            }
        }
        self.failing = true;
        None
    }
}

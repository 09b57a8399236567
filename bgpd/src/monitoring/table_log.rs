//! Dumps of the table at fixed times, beside the update logs.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::Dump;
use super::metrics::Source;
use super::series::{Series, period};
use super::update_log::{UpdateLog, UpdateLogStatus};
use crate::config::UpdateLogConfig;
use crate::throttle::{Throttle, throttled};

/// Pages that may wait for the disk. A slow one slows the dump, and nothing else.
const PAGES_AHEAD: usize = 16;
/// The clock may be set while we sleep.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

/// The dumps end when this is dropped, and one that is under way leaves no file.
pub struct TableLog {
    config: UpdateLogConfig,
    _task: JoinSet<()>,
}

enum Piece {
    Records(Vec<u8>),
    End,
}

impl TableLog {
    /// `None` if no dumps are asked for.
    pub fn start(log: &UpdateLog, source: &Source) -> Option<Self> {
        let interval = log.config.table_interval?;
        let (config, status, source) =
            (log.config.clone(), Arc::clone(&log.status), source.clone());
        let task = async move {
            let (mut errors, mut last) = (Throttle::default(), period(SystemTime::now(), interval));
            loop {
                last = period_after(last, interval).await;
                if let Err(error) = dump(&config, last, &source, &status).await {
                    status.lost.fetch_add(1, Ordering::Relaxed);
                    throttled!(warn, errors, directory = %config.directory.display(), "cannot write the table dump: {error}");
                }
            }
        };
        Some(Self {
            config: log.config.clone(),
            _task: JoinSet::from_iter([task]),
        })
    }

    /// Whether it does what `wanted` asks.
    pub fn serves(&self, wanted: &UpdateLogConfig) -> bool {
        let own = &self.config;
        (&own.directory, own.keep, own.table_interval)
            == (&wanted.directory, wanted.keep, wanted.table_interval)
    }
}

async fn period_after(last: u64, interval: u64) -> u64 {
    loop {
        let now = SystemTime::now();
        if period(now, interval) != last {
            return period(now, interval);
        }
        let left = (UNIX_EPOCH + Duration::from_secs(last + interval)).duration_since(now);
        tokio::time::sleep(left.unwrap_or_default().min(LONGEST_SLEEP)).await;
    }
}

async fn dump(
    config: &UpdateLogConfig,
    period: u64,
    source: &Source,
    status: &UpdateLogStatus,
) -> io::Result<()> {
    let mut dump = Dump::new(&source.readings().await?.snapshot, &source.routing, false);
    let ((pieces, to_write), config) = (mpsc::channel(PAGES_AHEAD), config.clone());
    let writer = tokio::task::spawn_blocking(move || write(&config, period, to_write));
    // If the writer has gone, its result says why.
    while !pieces.is_closed()
        && let Some(records) = dump.next().await?
    {
        _ = pieces.send(Piece::Records(records)).await;
    }
    _ = pieces.send(Piece::End).await;
    (status.written_bytes).fetch_add(writer.await??, Ordering::Relaxed);
    Ok(())
}

/// Returns the size of the file.
fn write(
    config: &UpdateLogConfig,
    period: u64,
    mut pieces: mpsc::Receiver<Piece>,
) -> io::Result<u64> {
    std::fs::create_dir_all(&config.directory)?;
    pbgp_files::remove_drafts(&config.directory, |name| Series::TABLES.includes(name));
    let (path, mut size) = (Series::TABLES.path(config, period), 0);
    // The clock has been set back.
    if path.exists() {
        return Ok(size);
    }
    let written = pbgp_files::replace_file(&path, |out| {
        while let Piece::Records(records) = pieces.blocking_recv().ok_or_else(given_up)? {
            out.write_all(&records)?;
            size += records.len() as u64;
        }
        Ok(())
    });
    // An old dump goes only for a new one, unless old ones may be what fills the disk.
    let is_full = (written.as_ref()).is_err_and(|it| it.kind() == io::ErrorKind::StorageFull);
    if let Err(error) = Series::TABLES.prune(config, is_full.into()) {
        tracing::warn!(directory = %config.directory.display(), "cannot remove old table dumps: {error}");
    }
    written.map(|()| size)
}

fn given_up() -> io::Error {
    tracing::warn!("a table dump is given up for a reload or a stop");
    io::ErrorKind::Interrupted.into()
}

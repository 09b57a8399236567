//! Keeping the router's rank in step with its file.
//!
//! The file is looked at twice a second. Unlike inotify, that also follows a changed symbolic link,
//! a directory that appears later, and a network file system.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, SystemTime};

use ipnet::IpNet;
use pbgp_files::MAX_TEXT_BYTES;
use pbgp_ranking::Rank;
use tokio::sync::watch;

use crate::config::open_regular;
use crate::routing::RoutingHandle;
use crate::traffic::Traffic;

const CHECK_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, Default)]
pub struct RankStatus {
    pub file: Option<PathBuf>,
    pub loaded: Option<SystemTime>,
    pub expires: Option<SystemTime>,
    pub error: Option<String>,
}

impl RankStatus {
    pub fn has_expired(&self) -> bool {
        self.expires
            .is_some_and(|expires| expires <= SystemTime::now())
    }
}

#[derive(Default)]
pub struct LoadedRank {
    pub prefixes: Vec<IpNet>,
    pub traffic: Traffic,
}

/// Differs whenever the file may.
#[derive(PartialEq, Eq)]
pub struct Version {
    device: u64,
    inode: u64,
    len: u64,
    changed_nanoseconds: i128,
}

impl Version {
    pub fn of(path: &Path) -> Option<Self> {
        let file = std::fs::metadata(path).ok()?;
        let changed_nanoseconds =
            i128::from(file.ctime()) * 1_000_000_000 + i128::from(file.ctime_nsec());
        Some(Self {
            device: file.dev(),
            inode: file.ino(),
            len: file.len(),
            changed_nanoseconds,
        })
    }
}

#[derive(Default)]
pub struct RankFile {
    status: watch::Sender<RankStatus>,
    version: Option<Version>,
    has_warned_of_expiry: bool,
}

impl RankFile {
    /// Changes to `file`, and returns the rank to use now, or `None` to keep the one in use.
    pub fn load(&mut self, file: Option<PathBuf>) -> Option<LoadedRank> {
        let Some(path) = file else {
            return self
                .status
                .send_replace(RankStatus::default())
                .loaded
                .map(|_| LoadedRank::default());
        };
        let (version, mut status) = (Version::of(&path), self.status.borrow().clone());
        // Reading a large rank takes a processor, and swapping it in takes part of every round.
        if version == self.version && status.file.as_ref() == Some(&path) && status.error.is_none()
        {
            return None;
        }
        (self.version, status.file) = (version, Some(path.clone()));
        let rank = read(&path);
        match &rank {
            Ok(rank) => {
                rank.warnings()
                    .iter()
                    .for_each(|warning| tracing::warn!("{warning}"));
                tracing::info!(file = %path.display(), prefixes = rank.len(), "rank loaded");
                (status.loaded, status.expires, status.error) =
                    (Some(SystemTime::now()), rank.header.expires, None);
                self.has_warned_of_expiry = false;
            }
            Err(error) => {
                let outcome = if status.loaded.is_some() {
                    "keeping the previous rank"
                } else {
                    "routing without a rank"
                };
                tracing::warn!("cannot use the rank file, {outcome}: {error}");
                status.error = Some(error.clone());
            }
        }
        self.status.send_replace(status);
        self.check_expiry();
        rank.ok().map(|rank| LoadedRank {
            prefixes: rank.prefixes().to_vec(),
            traffic: Traffic::of(&rank),
        })
    }

    fn load_if_changed(&mut self) -> Option<LoadedRank> {
        self.check_expiry();
        let path = self.status.borrow().file.clone()?;
        (Version::of(&path) != self.version).then(|| self.load(Some(path)))?
    }

    fn check_expiry(&mut self) {
        if self.status.borrow().has_expired()
            && !std::mem::replace(&mut self.has_warned_of_expiry, true)
        {
            tracing::warn!(
                "the rank has expired, and stays in use until it is replaced; is the sampler running?"
            );
        }
    }

    /// Moves to a thread of its own, since a large file takes a while to read.
    pub fn watch(mut self, routing: RoutingHandle) -> io::Result<RankHandle> {
        let (reloads, requests) = mpsc::channel();
        let status = self.status.subscribe();
        crate::threads::spawn("rank", move || {
            // Reading a large rank must not take a processor from a failover.
            crate::sys::nice(19);
            loop {
                let rank = match requests.recv_timeout(CHECK_INTERVAL) {
                    Ok(file) => self.load(requests.try_iter().last().unwrap_or(file)),
                    Err(RecvTimeoutError::Timeout) => self.load_if_changed(),
                    Err(RecvTimeoutError::Disconnected) => return,
                };
                if let Some(rank) = rank {
                    routing.post(|routing| {
                        routing.handle(pbgp_engine::Input::Rank(
                            rank.prefixes,
                            rank.traffic.curve.clone(),
                        ));
                        routing.recorder.events.traffic = rank.traffic;
                    });
                }
            }
        })?;
        Ok(RankHandle { reloads, status })
    }
}

fn read(path: &Path) -> Result<Rank, String> {
    let name = path.display().to_string();
    let file = open_regular(path, MAX_TEXT_BYTES).map_err(|cause| format!("{name}: {cause}"))?;
    match Rank::read(file, &name) {
        Ok(rank) if rank.is_empty() => Err(format!("{name}: it names no prefix")),
        other => other.map_err(|error| error.to_string()),
    }
}

pub struct RankHandle {
    reloads: mpsc::Sender<Option<PathBuf>>,
    status: watch::Receiver<RankStatus>,
}

impl RankHandle {
    /// Reads `file` now, unless it is in use as it is. `None` takes the rank away.
    pub fn reload(&self, file: Option<PathBuf>) {
        _ = self.reloads.send(file);
    }

    pub fn status(&self) -> RankStatus {
        self.status.borrow().clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_read_again_unless_it_is_in_use_as_it_is() {
        let directory = tempfile::tempdir().unwrap();
        let (path, mut file) = (directory.path().join("rank"), RankFile::default());
        let mut load = |path| file.load(path).map(|rank| rank.prefixes.len());
        std::fs::write(&path, "192.0.2.0/24\n").unwrap();
        assert_eq!(load(Some(path.clone())), Some(1));
        assert_eq!(load(Some(path.clone())), None);
        assert_eq!(load(None), Some(0));
        assert_eq!(load(Some(path.clone())), Some(1));
        std::fs::write(&path, "192.0.2.0/24\n198.51.100.0/24\n").unwrap();
        assert_eq!(load(Some(path)), Some(2));
    }
}

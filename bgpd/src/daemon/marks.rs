//! The neighbors that are drained, disabled or avoided. They are kept in a file beside the
//! control socket, so that a crash does not put a neighbor back to work during its maintenance.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::config::NeighborKey;

const VERSION: u32 = 1;
const MOST_BYTES: u64 = 16 << 20;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Marks {
    version: u32,
    pub disabled: BTreeSet<NeighborKey>,
    pub drained: BTreeSet<NeighborKey>,
    #[serde(default)]
    pub avoided: Vec<Avoided>,
    /// Their probes have found them dead.
    #[serde(default)]
    pub failed: BTreeSet<NeighborKey>,
    #[serde(skip)]
    path: PathBuf,
}

/// One `pbgpctl avoid`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Avoided {
    pub neighbor: NeighborKey,
    pub until: SystemTime,
    pub drains: bool,
}

impl Marks {
    /// A file that cannot be read must not keep a router from starting.
    pub fn load(control_socket: &Path) -> Self {
        let path = control_socket.with_added_extension("state");
        let marks = read(&path).unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                tracing::error!(
                    "no neighbor is drained or disabled, since {} cannot be read: {error}",
                    path.display()
                );
            }
            Self::default()
        });
        for (state, keys) in [
            ("disabled", &marks.disabled),
            ("drained", &marks.drained),
            ("avoided", &marks.failed),
        ] {
            keys.iter().for_each(
                |key| tracing::warn!(neighbor = %key, "still {state}, as before pbgpd last ended"),
            );
        }
        Self {
            version: VERSION,
            path,
            ..marks
        }
    }

    /// On another thread, since a disk may stall. Returns a warning if it fails.
    pub async fn save(&self) -> Option<String> {
        let marks = self.clone();
        let write = move || {
            pbgp_files::replace_file(&marks.path, |out| Ok(serde_json::to_writer(out, &marks)?))
        };
        let error = tokio::task::spawn_blocking(write).await.ok()?.err()?;
        Some(format!(
            "this will not outlast a crash: cannot write {}: {error}",
            self.path.display()
        ))
    }

    /// Forgets those that are not `is_known`, and returns whether there were any.
    pub fn keep_only(&mut self, is_known: impl Fn(&NeighborKey) -> bool) -> bool {
        let before = self.disabled.len() + self.drained.len();
        self.disabled.retain(&is_known);
        self.drained.retain(&is_known);
        self.disabled.len() + self.drained.len() < before
    }

    /// Ends the neighbor's `avoid`, and returns whether it had one.
    pub fn unavoid(&mut self, key: &NeighborKey) -> bool {
        self.avoided
            .extract_if(.., |it| it.neighbor == *key)
            .count()
            > 0
    }

    /// For a clean stop.
    pub fn clear(&self) {
        _ = std::fs::remove_file(&self.path);
    }
}

fn read(path: &Path) -> io::Result<Marks> {
    let marks: Marks = serde_json::from_reader(io::BufReader::new(crate::config::open_regular(
        path, MOST_BYTES,
    )?))?;
    match marks.version {
        VERSION => Ok(marks),
        other => Err(io::Error::other(format!(
            "it is of version {other}, and this pbgpd reads {VERSION}"
        ))),
    }
}

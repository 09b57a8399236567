//! The directory of results. Each run is a file of its own, so an interruption loses only one.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result};
use pbgp_experiment::Arm;
use pbgp_files::replace_file;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{FORMAT_VERSION, Run};

pub struct Store {
    directory: PathBuf,
    runs: PathBuf,
}

impl Store {
    /// Runs are filed under a hash of `setup`, which holds all that they depend on. So those of
    /// another setup are neither used nor overwritten.
    pub fn open(directory: &Path, setup: impl Hash) -> Result<Self> {
        let mut hasher = DefaultHasher::new();
        setup.hash(&mut hasher);
        let runs = directory.join(format!("runs/{:016x}", hasher.finish()));
        fs::create_dir_all(&runs)
            .with_context(|| format!("cannot create {}", directory.display()))?;
        Ok(Self {
            directory: directory.into(),
            runs,
        })
    }

    /// A run that an earlier command finished.
    pub fn finished(&self, arm: Arm, number: usize) -> Option<Run> {
        let path = self.run_file(&arm.to_string(), number);
        let run = serde_json::from_slice::<Run>(&fs::read(&path).ok()?);
        let run = run.inspect_err(|error| {
            eprintln!("warning: {}: {error}; running it again", path.display())
        });
        run.ok().filter(|run| run.format == FORMAT_VERSION)
    }

    pub fn keep(&self, run: &Run) -> Result<()> {
        write(
            &self.run_file(&run.arm, run.number),
            &serde_json::to_string(run)?,
        )
    }

    /// What an earlier command kept as `name`, or else what `make` now gives.
    pub fn once<T: Serialize + DeserializeOwned>(
        &self,
        name: &str,
        make: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        #[derive(Serialize, Deserialize)]
        struct Kept<T> {
            format: u32,
            value: T,
        }
        let path = self.runs.join(format!("{name}.json"));
        let kept = fs::read(&path)
            .ok()
            .and_then(|bytes| serde_json::from_slice::<Kept<T>>(&bytes).ok());
        if let Some(kept) = kept.filter(|kept| kept.format == FORMAT_VERSION) {
            return Ok(kept.value);
        }
        let made = Kept {
            format: FORMAT_VERSION,
            value: make()?,
        };
        write(&path, &serde_json::to_string(&made)?)?;
        Ok(made.value)
    }

    /// Replaces one of the directory's documents.
    pub fn write(&self, name: &str, text: &str) -> Result<()> {
        write(&self.directory.join(name), text)
    }

    fn run_file(&self, arm: &str, number: usize) -> PathBuf {
        self.runs.join(format!("{arm}.{number}.json"))
    }
}

fn write(path: &Path, text: &str) -> Result<()> {
    let written: io::Result<()> = replace_file(path, |file| file.write_all(text.as_bytes()));
    written.with_context(|| format!("cannot write {}", path.display()))
}

/// What tells one version of a file from another.
pub fn stamp(path: &Path) -> Option<(u64, SystemTime)> {
    let metadata = fs::metadata(path).ok()?;
    Some((metadata.len(), metadata.modified().ok()?))
}

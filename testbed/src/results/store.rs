//! The directory of results. Each run is a file of its own, so an interruption loses only one.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use pbgp_experiment::Arm;
use pbgp_files::replace_file;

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

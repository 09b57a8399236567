//! A process with a small disk of its own, which holds its log.

use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use pbgp_lab::{Namespace, Process};

use crate::network::eventually;

const SCRIPT: &str = r#"mount -t tmpfs -o size=16m tmpfs "$0" && exec "$@" 2>>"$0/log""#;

pub struct Disk {
    /// The mount, as seen from outside the process.
    root: PathBuf,
    /// Open, so that it can be read after a crash.
    log: File,
}

impl Disk {
    /// Runs `command`, which alone sees the disk, at `directory`.
    pub fn spawn(host: &Namespace, directory: &Path, command: &Command) -> Result<(Process, Self)> {
        fs::create_dir(directory)?;
        let mut wrapper = Command::new("unshare");
        wrapper.args(["--mount", "sh", "-c", SCRIPT]).arg(directory);
        wrapper.arg(command.get_program()).args(command.get_args());
        let mut process = host.spawn(wrapper)?;
        let root = PathBuf::from(format!("/proc/{}/root", process.id()))
            .join(directory.canonicalize()?.strip_prefix("/")?);
        let log = eventually("the small disk", || match process.check_running() {
            Ok(()) => Ok(Ok(File::open(root.join("log"))?)),
            Err(ended) => Ok(Err(ended)),
        })??;
        Ok((process, Self { root, log }))
    }

    /// Empties the files that grow for ever, so that their next line needs room.
    pub fn rotate(&self, names: &[&str]) -> Result<()> {
        for name in names {
            File::create(self.root.join(name)).context("cannot empty a log")?;
        }
        Ok(())
    }

    pub fn fill(&self) -> Result<()> {
        let path = self.root.join("ballast");
        let mut ballast = File::options().create(true).append(true).open(path)?;
        let outcome = io::copy(&mut io::repeat(0).take(17 << 20), &mut ballast);
        let is_full = outcome.is_err_and(|error| error.kind() == io::ErrorKind::StorageFull);
        ensure!(is_full, "the small disk did not fill");
        Ok(())
    }

    pub fn free(&self) -> Result<()> {
        Ok(fs::remove_file(self.root.join("ballast"))?)
    }

    pub fn end_of_log(&self) -> String {
        let (mut log, mut bytes) = (&self.log, Vec::new());
        _ = log.rewind().and_then(|()| log.read_to_end(&mut bytes));
        String::from_utf8_lossy(&bytes[bytes.len().saturating_sub(3000)..]).into_owned()
    }
}

//! Finds the daemons that a run needs, and builds pbgpd when started from a source tree.

use std::collections::BTreeMap;
use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{SigSet, SigmaskHow};
use pbgp_lab::{Daemon, Program};

/// The executables of some daemons.
pub struct Programs(Vec<Program>);

impl Programs {
    /// Finds each of `daemons`. `pbgpd` is the user's choice of that one.
    pub fn find(daemons: impl IntoIterator<Item = Daemon>, pbgpd: Option<&Path>) -> Result<Self> {
        let mut programs = Self(Vec::new());
        for daemon in daemons {
            if programs.get(daemon).is_err() {
                programs.0.push(match daemon {
                    Daemon::Pbgpd => daemon.at(find_pbgpd(pbgpd)?),
                    _ => daemon.find()?,
                });
            }
        }
        Ok(programs)
    }

    pub fn get(&self, daemon: Daemon) -> Result<&Program> {
        let program = self.0.iter().find(|program| program.daemon() == daemon);
        program.with_context(|| format!("{daemon} is not part of this run"))
    }

    /// Each daemon's version, by its name.
    pub fn versions(&self) -> Result<BTreeMap<String, String>> {
        self.0
            .iter()
            .map(|program| Ok((program.daemon().to_string(), program.version()?)))
            .collect()
    }
}

fn find_pbgpd(chosen: Option<&Path>) -> Result<PathBuf> {
    if let Some(path) = chosen {
        return path
            .canonicalize()
            .with_context(|| format!("--pbgpd {}", path.display()));
    }
    companion("pbgpd").context("give --pbgpd, or build it")
}

/// The project's program `name`.
pub fn companion(name: &str) -> Result<PathBuf> {
    let own = env::current_exe().context("cannot find this program's own file")?;
    let sibling = own.with_file_name(name);
    // `cargo run` builds only the package that it runs.
    let run_by_cargo =
        env::var_os("CARGO_PKG_NAME").is_some_and(|name| name == env!("CARGO_PKG_NAME"));
    if let Some(cargo) = env::var_os("CARGO").filter(|_| run_by_cargo) {
        build(Command::new(cargo), name, &own)?;
    }
    if sibling.is_file() {
        return Ok(sibling);
    }
    pbgp_lab::tool(name).ok().with_context(|| {
        format!(
            "{name} is neither at {} nor on PATH: run `cargo build --release`",
            sibling.display()
        )
    })
}

/// Builds `name` into the directory of `own`, with the same profile.
fn build(mut cargo: Command, name: &str, own: &Path) -> Result<()> {
    let directory = own.parent().context("this program has no directory")?;
    let profile = directory
        .file_name()
        .filter(|&name| name != "debug")
        .unwrap_or("dev".as_ref());
    cargo
        .args(["build", "--workspace", "--bin", name, "--profile"])
        .arg(profile);
    cargo
        .arg("--manifest-path")
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/../Cargo.toml"));
    cargo
        .arg("--target-dir")
        .arg(directory.parent().unwrap_or(directory));
    // cargo inherits the signals that this thread blocks, and Ctrl-C must reach it.
    let blocked = SigSet::empty().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let status = cargo.status();
    blocked.thread_set_mask()?;
    ensure!(
        status.context("cannot run cargo")?.success(),
        "cannot build {name}"
    );
    Ok(())
}

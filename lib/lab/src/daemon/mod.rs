//! Real BGP daemons, configured from one description and started as their users would start them.

mod account;
mod bird;
mod config;
mod frr;
mod gobgp;
mod openbgpd;
mod pbgpd;

use std::ffi::CStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::str::FromStr;
use std::{fmt, fs};

pub use bird::BfdResponder;
pub use config::{AddPathSend, Bfd, NeighborConfig, RouterConfig};
use tempfile::TempDir;

use crate::error::Doing;
use crate::{Error, Namespace, Process, Result, Usage, scratch_directory, tool, wait_for};

/// The daemons that the lab can run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Daemon {
    /// This project's daemon.
    Pbgpd,
    /// BIRD 2.
    Bird,
    /// FRRouting's bgpd and zebra.
    Frr,
    /// GoBGP.
    GoBgp,
    /// OpenBGPD.
    OpenBgpd,
}

impl Daemon {
    /// Every daemon.
    pub const ALL: [Self; 5] = [
        Self::Pbgpd,
        Self::Bird,
        Self::Frr,
        Self::GoBgp,
        Self::OpenBgpd,
    ];

    /// Its name on command lines and in files.
    pub fn keyword(self) -> &'static str {
        match self {
            Self::Pbgpd => "pbgpd",
            Self::Bird => "bird",
            Self::Frr => "frr",
            Self::GoBgp => "gobgp",
            Self::OpenBgpd => "openbgpd",
        }
    }

    /// Whether it can write kernel routes. GoBGP leaves that to other programs, and Debian 12's
    /// OpenBGPD is built without it.
    pub fn writes_kernel_routes(self) -> bool {
        !matches!(self, Self::GoBgp | Self::OpenBgpd)
    }

    /// Whether it has BFD.
    pub fn has_bfd(self) -> bool {
        !matches!(self, Self::GoBgp | Self::OpenBgpd)
    }

    /// Finds its program on this machine.
    pub fn find(self) -> Result<Program> {
        Ok(self.at(tool(match self {
            Self::Pbgpd => "pbgpd",
            Self::Bird => "bird",
            Self::Frr => "frr-bgpd",
            Self::GoBgp => "gobgpd",
            Self::OpenBgpd => "openbgpd",
        })?))
    }

    /// Its program at a known path.
    pub fn at(self, path: impl Into<PathBuf>) -> Program {
        Program {
            daemon: self,
            path: path.into(),
        }
    }

    fn refuse(self, asked: bool, feature: &'static str) -> Result<()> {
        if asked {
            Err(Error::Unsupported {
                daemon: self,
                feature,
            })
        } else {
            Ok(())
        }
    }
}

impl fmt::Display for Daemon {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Pbgpd => "pbgpd",
            Self::Bird => "BIRD",
            Self::Frr => "FRR",
            Self::GoBgp => "GoBGP",
            Self::OpenBgpd => "OpenBGPD",
        })
    }
}

impl FromStr for Daemon {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let known = Self::ALL
            .into_iter()
            .find(|daemon| daemon.keyword() == text);
        known.ok_or_else(|| {
            format!(
                "expected one of {}",
                Self::ALL.map(Self::keyword).join(", ")
            )
        })
    }
}

/// A daemon's executable.
#[derive(Clone, Debug)]
pub struct Program {
    daemon: Daemon,
    path: PathBuf,
}

impl Program {
    /// Which daemon it is.
    pub fn daemon(&self) -> Daemon {
        self.daemon
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Its version, as it gives it.
    pub fn version(&self) -> Result<String> {
        let flag = if self.daemon == Daemon::OpenBgpd {
            "-V"
        } else {
            "--version"
        };
        let output = Command::new(&self.path).arg(flag).output();
        let output = output.doing(format_args!("run {}", self.path.display()))?;
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        let mut words = text.split_whitespace();
        let version = words.find(|word| word.starts_with(|first: char| first.is_ascii_digit()));
        Ok(version.unwrap_or("of unknown version").into())
    }

    /// Starts a router from a configuration in its own language. That of pbgpd names no control socket.
    pub fn start_with(&self, namespace: &Namespace, config: &str) -> Result<Router> {
        let mut router = Router::unstarted(self, namespace)?;
        match self.daemon {
            Daemon::Pbgpd => pbgpd::launch(&mut router, config),
            Daemon::Bird => bird::launch(&mut router, config, false),
            Daemon::Frr => frr::launch(&mut router, config),
            other => other.refuse(true, "a written configuration"),
        }?;
        Ok(router)
    }

    /// Starts a router, and waits until it answers on its control socket.
    pub fn start(&self, namespace: &Namespace, config: &RouterConfig) -> Result<Router> {
        let daemon = self.daemon;
        if daemon != Daemon::Pbgpd {
            daemon.refuse(config.rank_file.is_some(), "a rank")?;
            daemon.refuse(config.import_policy.is_some(), "a policy in TOML")?;
            daemon.refuse(config.decision_log.is_some(), "a decision log")?;
            daemon.refuse(config.update_log.is_some(), "a log of IGP costs")?;
            daemon.refuse(config.fast_reroute, "fast reroute")?;
            daemon.refuse(config.predictive_reroute, "predictive reroute")?;
            for neighbor in &config.neighbors {
                daemon.refuse(neighbor.dup, "DUP")?;
                daemon.refuse(neighbor.best_external, "best-external")?;
                let share = neighbor.add_path_share.or(neighbor.mrai_exempt_share);
                daemon.refuse(share.is_some(), "a share of traffic")?;
            }
        }
        daemon.refuse(
            matches!(daemon, Daemon::Bird | Daemon::Frr)
                && config.any_neighbor(|neighbor| neighbor.add_path_send == AddPathSend::Backup),
            "add-path for one backup",
        )?;
        daemon.refuse(config.uses_bfd() && !daemon.has_bfd(), "BFD")?;
        daemon.refuse(
            config.kernel_routes && !daemon.writes_kernel_routes(),
            "kernel routes",
        )?;
        let mut router = Router::unstarted(self, namespace)?;
        match daemon {
            Daemon::Pbgpd => pbgpd::start(&mut router, config),
            Daemon::Bird => bird::start(&mut router, config),
            Daemon::Frr => frr::start(&mut router, config),
            Daemon::GoBgp => gobgp::start(&mut router, config),
            Daemon::OpenBgpd => openbgpd::start(&mut router, config),
        }?;
        Ok(router)
    }
}

/// A running daemon, ended on drop.
#[derive(Debug)]
pub struct Router {
    processes: Vec<Process>,
    program: Program,
    namespace: Namespace,
    directory: TempDir,
}

impl Router {
    /// Gives the BGP speaker a command of its own client (pbgpctl, birdc, vtysh, gobgp or bgpctl),
    /// such as `show neighbors`, and returns the answer.
    pub fn control(&self, command: &str) -> Result<String> {
        if self.program.daemon == Daemon::Frr {
            return frr::ask(self, command);
        }
        let mut client = self.client()?;
        client.args(command.split_whitespace());
        self.namespace.run(client)
    }

    /// The daemon's own client, pointed at this router. It must be run in the router's namespace.
    pub fn client(&self) -> Result<Command> {
        match self.program.daemon {
            Daemon::Pbgpd => Ok(pbgpd::client(self)),
            Daemon::Bird => bird::client(self),
            Daemon::Frr => frr::client(self),
            Daemon::GoBgp => Ok(Command::new(tool("gobgp")?)),
            Daemon::OpenBgpd => openbgpd::client(self),
        }
    }

    /// The processes that were started; the BGP speaker is the last.
    pub fn processes(&self) -> &[Process] {
        &self.processes
    }

    /// The path of one of its files, such as `pbgpd.toml`.
    pub fn file(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// What all its processes have used.
    pub fn usage(&self) -> Usage {
        self.processes.iter().map(Process::usage).sum()
    }

    /// Fails, with the end of its log, if one of its processes has ended.
    pub fn check_running(&mut self) -> Result<()> {
        self.processes
            .iter_mut()
            .try_for_each(Process::check_running)
    }

    fn unstarted(program: &Program, namespace: &Namespace) -> Result<Self> {
        Ok(Self {
            processes: Vec::new(),
            program: program.clone(),
            namespace: namespace.clone(),
            directory: scratch_directory()?,
        })
    }

    fn command(&self) -> Command {
        Command::new(&self.program.path)
    }

    fn write(&self, name: &str, text: &str) -> Result<PathBuf> {
        let path = self.file(name);
        fs::write(&path, text).doing(format_args!("write {}", path.display()))?;
        Ok(path)
    }

    fn spawn(&mut self, command: Command, hidden: Option<&'static CStr>) -> Result<()> {
        self.processes
            .push(self.namespace.spawn_hiding(command, hidden)?);
        Ok(())
    }

    fn wait_until(&mut self, ready: impl Fn(&Self) -> bool) -> Result<()> {
        wait_for(
            &format!("{} to start", self.program.daemon),
            || match self.check_running() {
                Ok(()) => ready(self).then_some(Ok(())),
                ended => Some(ended),
            },
        )?
    }

    fn wait_for_file(&mut self, name: &str) -> Result<()> {
        self.wait_until(|router| router.file(name).exists())
    }
}

/// A path as a string literal of TOML, which OpenBGPD also reads.
fn quoted(path: &Path) -> String {
    format!(
        "\"{}\"",
        path.display()
            .to_string()
            .replace('\\', "\\\\")
            .replace('"', "\\\"")
    )
}

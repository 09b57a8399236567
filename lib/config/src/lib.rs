//! pbgpd's configuration, and the files that it names.

#![expect(
    missing_docs,
    reason = "the fields are the keys of docs/configuration.md"
)]

mod bfd;
mod bounded;
mod changes;
mod check;
mod file;
mod groups;
mod monitoring;
mod policy;
mod protocol;
mod rpki;
mod rpki_file;
mod secret;

use std::fmt;
use std::fs::File;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use ipnet::IpNet;
use pbgp_engine::{InstallConfig, NextHopConfig, RouterConfig, RoutingConfig, SessionConfig};
use pbgp_policy::Library;

pub use bfd::BfdConfig;
pub use bounded::open_regular;
use check::Mistake;
pub use monitoring::{CollectorConfig, MonitoringConfig, UpdateLogConfig};
pub use rpki::{CacheAddress, RpkiConfig};
pub use rpki_file::RpkiFile;
pub use secret::Password;

const MAX_FILE_BYTES: u64 = 16 << 20;

/// Checked settings, with every default filled in, so that equal meaning compares equal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub router: RouterConfig,
    pub install: InstallConfig,
    /// Without one, it depends on what else runs on the host.
    pub fib_metric: Option<u32>,
    /// `fast-reroute = true` is written out.
    pub insists_on_fast_reroute: bool,
    /// How next hops are resolved.
    pub next_hops: NextHopConfig,
    /// How long the kernel routes of an earlier run may stay.
    pub adopt_time: Duration,
    pub control_socket: PathBuf,
    pub listen: Vec<SocketAddr>,
    pub networks: Vec<IpNet>,
    pub decision_log: Option<PathBuf>,
    pub rank_file: Option<PathBuf>,
    pub rpki: RpkiConfig,
    pub monitoring: MonitoringConfig,
    pub neighbors: Vec<NeighborConfig>,
    /// Settings that are allowed but probably not meant.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NeighborConfig {
    pub key: NeighborKey,
    pub description: Option<String>,
    pub session: SessionConfig,
    pub transport: Transport,
    pub routing: RoutingConfig,
    /// How long the session stays down after passing a limit; `None` is until the operator acts.
    pub limit_restart: Option<Duration>,
    /// Whether BFD watches it.
    pub bfd: Option<BfdConfig>,
}

impl NeighborConfig {
    /// Whether `new` differs in anything that holds for as long as a session does.
    pub fn needs_reset_for(&self, new: &Self) -> bool {
        (self.session, self.transport) != (new.session, new.transport)
    }
}

/// What tells neighbors apart.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct NeighborKey {
    pub address: IpAddr,
    /// The link of a link-local address.
    pub interface: Option<String>,
}

impl fmt::Display for NeighborKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.interface {
            Some(interface) => write!(f, "{}%{interface}", self.address),
            None => self.address.fmt(f),
        }
    }
}

/// The TCP connection, and the addresses that go with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transport {
    pub port: u16,
    pub local_address: Option<IpAddr>,
    /// How far away the neighbor may be; 1 is on a link of ours.
    pub hops: u8,
    pub ttl_security: bool,
    pub password: Option<Password>,
    pub next_hop_ipv4: Option<Ipv4Addr>,
    pub next_hop_ipv6: Option<Ipv6Addr>,
}

impl Transport {
    /// The TTL of our packets.
    pub fn ttl(&self) -> u8 {
        if self.ttl_security {
            u8::MAX
        } else {
            self.hops
        }
    }

    /// The TTL that the neighbor's packets must still have (RFC 5082).
    pub fn least_ttl(&self) -> Option<u8> {
        self.ttl_security.then(|| u8::MAX - (self.hops - 1))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("cannot read {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    /// The cause, and the line with the place marked.
    #[error("{0}")]
    Invalid(String),
}

impl Config {
    /// Reads any file, even a pipe.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let text = File::open(path).and_then(|file| bounded::read_text(file, MAX_FILE_BYTES));
        Self::of_text(text, path)
    }

    /// Reads only a regular file, since a daemon that is running cannot wait for a writer.
    pub fn reload(path: &Path) -> Result<Self, ConfigError> {
        Self::of_text(bounded::read_regular(path, MAX_FILE_BYTES), path)
    }

    fn of_text(text: io::Result<String>, path: &Path) -> Result<Self, ConfigError> {
        let text = text.map_err(|cause| ConfigError::Unreadable {
            path: path.into(),
            cause,
        })?;
        Self::parse(&text, path)
    }

    /// Takes `text` as the content of the file at `path`.
    pub fn parse(text: &str, path: &Path) -> Result<Self, ConfigError> {
        let directory = path.parent().unwrap_or(Path::new(""));
        check::parse(text, directory)
            .map_err(|mistake| ConfigError::Invalid(render(&mistake, text, path)))
    }
}

/// Reads a file that holds nothing but policies and sets.
pub fn load_policies(path: &Path) -> Result<Library, ConfigError> {
    let text = policy::read(path).map_err(|cause| ConfigError::Unreadable {
        path: path.into(),
        cause,
    })?;
    let directory = path.parent().unwrap_or(Path::new(""));
    let compile = || -> Result<_, Mistake> {
        Ok(Library::new(&toml::from_str(&text)?, &|file| {
            policy::read(&directory.join(file))
        })?)
    };
    compile().map_err(|mistake| ConfigError::Invalid(render(&mistake, &text, path)))
}

fn render(mistake: &Mistake, text: &str, path: &Path) -> String {
    let path = path.display().to_string();
    let Some(span) = mistake
        .span
        .clone()
        .filter(|span| span.end > 0 && text.get(span.clone()).is_some())
    else {
        return format!("{path}: {}", mistake.message);
    };
    if secret::may_be_in(text) {
        let before = &text[..span.start];
        let line = before.split('\n').count();
        let column = before.chars().rev().take_while(|&c| c != '\n').count() + 1;
        return format!("{path}:{line}:{column}: {}", mistake.message);
    }
    let snippet = Snippet::source(text)
        .path(&path)
        .annotation(AnnotationKind::Primary.span(span));
    Renderer::plain().render(&[Level::ERROR
        .no_name()
        .primary_title(&mistake.message)
        .element(snippet)])
}

#[cfg(test)]
mod tests;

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
mod neighbor;
mod own_routes;
mod policy;
mod probe;
mod protocol;
mod rpki;
mod rpki_file;
mod secret;
mod sources;

use std::fmt;
use std::fs::File;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use pbgp_engine::{
    InstallConfig, NextHopConfig, PredictionConfig, Redistribution, RouterConfig, RoutingConfig,
    SessionConfig, Settings, StaticRoute, UnrankedOrder,
};
use pbgp_policy::Library;

pub use bfd::{BfdConfig, BfdPeerConfig};
pub use bounded::open_regular;
use check::Mistake;
pub use monitoring::{CollectorConfig, MonitoringConfig, UpdateLogConfig};
pub use probe::ProbeConfig;
pub use rpki::{CacheAddress, CacheTimers, RpkiConfig};
pub use rpki_file::RpkiFile;
pub use secret::Password;
use sources::Sources;

const MAX_FILE_BYTES: u64 = 16 << 20;

/// Checked settings, with every default filled in, so that equal meaning compares equal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub router: RouterConfig,
    pub install: InstallConfig,
    pub prediction: Option<PredictionConfig>,
    /// Without one, it depends on what else runs on the host.
    pub fib_metric: Option<u32>,
    pub fib_table: u32,
    pub keeps_routes_on_stop: bool,
    /// `fast-reroute = true` is written out.
    pub insists_on_fast_reroute: bool,
    /// How next hops are resolved.
    pub next_hops: NextHopConfig,
    /// How long the kernel routes of an earlier run may stay.
    pub adopt_time: Duration,
    /// How long a neighbor without a session may hold things up meanwhile.
    pub reconnect_time: Duration,
    pub control_socket: PathBuf,
    pub listen: Vec<SocketAddr>,
    pub networks: Vec<IpNet>,
    pub statics: Vec<StaticRoute>,
    pub redistribution: Redistribution,
    pub always_compare_med: bool,
    pub decision_log: Option<PathBuf>,
    pub rank_file: Option<PathBuf>,
    pub unranked: UnrankedOrder,
    pub rpki: RpkiConfig,
    pub monitoring: MonitoringConfig,
    pub neighbors: Vec<NeighborConfig>,
    /// What neighbors are made from when they turn up. Each has an [`Admission`].
    pub templates: Vec<NeighborConfig>,
    pub bfd_peers: Vec<BfdPeerConfig>,
    /// Settings that are allowed but probably not meant.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NeighborConfig {
    pub key: NeighborKey,
    /// For a template, and those made from it.
    pub admission: Option<Admission>,
    /// Its group, and then those that this lies in.
    pub groups: Vec<String>,
    pub is_disabled: bool,
    /// After a protocol error, the session stays down until the operator acts.
    pub disable_after_error: bool,
    pub description: Option<String>,
    pub session: SessionConfig,
    pub transport: Transport,
    pub routing: RoutingConfig,
    /// How long the session stays down after passing a limit; `None` is until the operator acts.
    pub limit_restart: Option<Duration>,
    /// Whether BFD watches it.
    pub bfd: Option<BfdConfig>,
    pub probe: Option<ProbeConfig>,
}

/// Whom a template stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// Up to `most` who connect from `range`.
    Range { range: IpNet, most: usize },
    /// The router at the other end of its interface.
    Link,
}

impl NeighborConfig {
    /// As the configuration names it.
    pub fn name(&self) -> String {
        match (self.admission, &self.key.interface) {
            (Some(Admission::Range { range, .. }), _) => range.to_string(),
            (Some(Admission::Link), Some(interface)) => interface.clone(),
            _ => self.key.to_string(),
        }
    }

    /// Its key, but for a link's neighbor the template's, which is the same whatever its address.
    pub fn lasting_key(&self) -> NeighborKey {
        let address = match self.admission {
            Some(Admission::Link) => Ipv6Addr::UNSPECIFIED.into(),
            _ => self.key.address,
        };
        NeighborKey {
            address,
            ..self.key.clone()
        }
    }

    /// Whether it is a template that `key` could be made from.
    pub fn admits(&self, key: &NeighborKey) -> bool {
        key.interface == self.key.interface
            && self.admission.is_some_and(|admission| match admission {
                Admission::Range { range, .. } => range.contains(&key.address),
                Admission::Link => true,
            })
    }

    /// Whether `new` differs in anything that holds for as long as a session does.
    pub fn needs_reset_for(&self, new: &Self) -> bool {
        (self.session, self.transport) != (new.session, new.transport)
    }
}

/// What tells neighbors apart.
#[derive(
    Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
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
        let mut sources = Sources::new(text, path);
        check::config(&mut sources, &sources::parent(path))
            .map_err(|mistake| ConfigError::Invalid(sources.render(&mistake)))
    }

    /// The template that a neighbor at `key` is made from: that of its link, or the narrowest range.
    pub fn template_for<'a>(
        templates: &'a [NeighborConfig],
        key: &NeighborKey,
    ) -> Option<&'a NeighborConfig> {
        let length = |template: &&NeighborConfig| match template.admission {
            Some(Admission::Range { range, .. }) => range.prefix_len(),
            _ => 0,
        };
        templates
            .iter()
            .filter(|it| it.admits(key))
            .max_by_key(length)
    }

    /// What the engine is told, with no neighbors yet.
    pub fn settings(&self) -> Settings {
        Settings {
            unranked: self.unranked,
            networks: self.networks.clone(),
            statics: self.statics.clone(),
            redistribution: self.redistribution.clone(),
            always_compare_med: self.always_compare_med,
            next_hops: self.next_hops,
            install: self.install.clone(),
            prediction: self.prediction,
            neighbors: Default::default(),
        }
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
    compile().map_err(|mistake| ConfigError::Invalid(Sources::new(&text, path).render(&mistake)))
}

#[cfg(test)]
mod tests;

//! The file as it is written, with the place of everything that can be wrong.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::DeserializeOwned;
use toml::Spanned;

use crate::error::Mistake;
use crate::{Daemon, Error, Experiment, FORMAT_VERSION, check};

const MAX_BYTES: u64 = 1 << 20;

pub(crate) type Name = Spanned<String>;
pub(crate) type Names = Spanned<Vec<Name>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct File {
    #[serde(rename = "format")]
    _format: Option<u32>,
    #[serde(default)]
    pub description: String,
    pub asn: Option<Spanned<u32>>,
    pub kernel_routes: Option<bool>,
    pub arms: Option<Names>,
    pub routers: Spanned<Vec<Router>>,
    #[serde(default)]
    pub links: Vec<Link>,
    pub providers: Vec<Provider>,
    #[serde(default)]
    pub customers: Vec<Customer>,
    #[serde(default)]
    pub bgp: Bgp,
    pub failure: Failure,
    #[serde(default)]
    pub table: Table,
    #[serde(default)]
    pub traffic: Traffic,
    pub paper: Option<Paper>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Router {
    pub name: Name,
    pub asn: Option<Spanned<u32>>,
    #[serde(default)]
    pub daemon: Daemon,
    #[serde(default)]
    pub ranked: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Link {
    pub between: Names,
    pub cost: Option<Spanned<u16>>,
    pub cost_back: Option<Spanned<u16>>,
    pub capacity: Option<Spanned<f64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Provider {
    pub name: Name,
    pub asn: Spanned<u32>,
    pub router: Name,
    pub prepend: Option<Spanned<u8>>,
    pub local_pref: Option<u32>,
    pub share: Option<Spanned<f64>>,
    pub members: Option<Spanned<u8>>,
    pub igp_paths: Option<Spanned<u8>>,
    pub capacity: Option<Spanned<f64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Customer {
    pub name: Name,
    pub asn: Spanned<u32>,
    pub router: Name,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Bgp {
    pub full_mesh: Vec<Name>,
    pub reflectors: Vec<Reflector>,
    pub sessions: Vec<Names>,
    pub captures: Vec<Capture>,
    pub hold_time: Option<Spanned<u16>>,
    pub ebgp_mrai: Option<Spanned<u16>>,
    pub ibgp_mrai: Option<Spanned<u16>>,
    pub bfd_interval_ms: Option<Spanned<u32>>,
    pub bfd_multiplier: Option<Spanned<u8>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Reflector {
    pub router: Name,
    pub clients: Vec<Name>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Capture {
    pub from: Name,
    pub to: Name,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Failure {
    pub kind: Spanned<FailureKind>,
    pub provider: Name,
    pub link: Option<Names>,
    pub earlier: Option<Name>,
    pub meanwhile: Option<Name>,
    #[serde(rename = "lead-ms")]
    pub lead_ms: Option<Spanned<u32>>,
    pub share: Option<Spanned<f64>>,
    pub pace: Option<Spanned<u32>>,
    pub daemon: Option<Spanned<crate::Daemon>>,
    pub cost: Option<Spanned<u16>>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum FailureKind {
    Reset,
    Link,
    Withdraw,
    Silent,
    IgpCost,
    Remote,
    BlackHole,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Table {
    pub file: Option<Spanned<PathBuf>>,
    pub prefixes: Option<Spanned<usize>>,
    pub ipv6_share: Option<Spanned<f64>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Traffic {
    pub enters_at: Option<Names>,
    pub zipf: Option<Spanned<f64>>,
    pub rate: Option<Spanned<f64>>,
    pub files: Vec<PathBuf>,
    pub rank_from: Vec<Spanned<PathBuf>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Paper {
    pub router: Name,
    #[serde(default)]
    pub ro: BTreeMap<Name, f64>,
    #[serde(default)]
    pub note: String,
}

/// Read first and alone, so that a newer file is refused for its version and not for a new key.
#[derive(Deserialize)]
struct Version {
    format: Option<Spanned<u32>>,
}

impl Experiment {
    /// Reads and checks the file at `path`. Paths in it are relative to its directory.
    pub fn load(path: &Path) -> Result<Self, Error> {
        Self::parse(&read(path)?, path)
    }

    /// Checks `text` as if it were the file at `path`.
    pub fn parse(text: &str, path: &Path) -> Result<Self, Error> {
        let checked = deserialize(text).and_then(|file| check::experiment(file, text, path));
        checked.map_err(|mistake| mistake.locate(&path.display().to_string(), text))
    }
}

pub(crate) fn read(path: &Path) -> Result<String, Error> {
    read_text(path).map_err(|cause| Error::Unreadable {
        file: path.display().to_string(),
        cause,
    })
}

pub(crate) fn deserialize<T: DeserializeOwned>(text: &str) -> Result<T, Mistake> {
    let syntax = |error: toml::de::Error| Mistake {
        span: error.span().unwrap_or_default(),
        message: error.message().into(),
    };
    match toml::from_str::<Version>(text).map_err(syntax)?.format {
        Some(format) if !(1..=FORMAT_VERSION).contains(format.get_ref()) => Err(Mistake {
            span: format.span(),
            message: format!("this release reads format {FORMAT_VERSION}, not {format}"),
        }),
        _ => toml::from_str(text).map_err(syntax),
    }
}

/// The text of a file in UTF-8 or UTF-16, with any line ending.
fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    fs::File::open(path)?
        .take(MAX_BYTES + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(io::Error::other("an experiment file has at most 1 MiB"));
    }
    Ok(pbgp_files::decode_text(&bytes))
}

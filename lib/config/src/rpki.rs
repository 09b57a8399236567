//! The `[rpki]` section.

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::check::{Mistake, mistake, require_if_set};

const MAX_CACHES: usize = 16;
const LONGEST_WAIT: u32 = 600;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Section {
    caches: Vec<Spanned<String>>,
    file: Option<PathBuf>,
    refresh: Option<Spanned<u32>>,
    retry: Option<Spanned<u32>>,
    expire: Option<Spanned<u32>>,
    wait: Option<Spanned<u32>>,
}

/// Where RPKI records come from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RpkiConfig {
    pub caches: Vec<CacheAddress>,
    pub file: Option<PathBuf>,
    pub timers: CacheTimers,
    /// How long decisions wait for a cache's first response, at the start.
    pub wait: Duration,
}

/// In place of each cache's own intervals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CacheTimers {
    pub refresh: Option<Duration>,
    pub retry: Option<Duration>,
    pub expire: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CacheAddress {
    /// An address, or a name that is looked up for each connection.
    pub host: String,
    pub port: u16,
}

impl CacheAddress {
    fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        let is_name = host.contains(|c: char| c.is_ascii_alphabetic())
            && host
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        let host = match text.parse::<SocketAddr>() {
            Ok(address) => address.ip().to_string(),
            Err(_) => is_name.then(|| host.to_ascii_lowercase())?,
        };
        let port = port.parse().ok().filter(|&port| port != 0)?;
        Some(Self { host, port })
    }
}

impl fmt::Display for CacheAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.contains(':') {
            true => write!(f, "[{}]:{}", self.host, self.port),
            false => write!(f, "{}:{}", self.host, self.port),
        }
    }
}

impl RpkiConfig {
    pub fn has_source(&self) -> bool {
        self.file.is_some() || !self.caches.is_empty()
    }
}

impl Section {
    pub fn check(
        &self,
        directory: &Path,
        warnings: &mut Vec<String>,
    ) -> Result<RpkiConfig, Mistake> {
        let mut caches = Vec::new();
        for written in &self.caches {
            let form = "expected a host and a port, such as \"192.0.2.1:3323\", \"[2001:db8::1]:8282\" or \"localhost:323\"";
            let cache =
                CacheAddress::parse(written.get_ref()).ok_or_else(|| mistake(written, form))?;
            if caches.contains(&cache) {
                return Err(mistake(written, "this cache is listed twice"));
            }
            if caches.len() == MAX_CACHES {
                return Err(mistake(
                    written,
                    format!("there may be {MAX_CACHES} caches at most"),
                ));
            }
            caches.push(cache);
        }
        let timer = |key, written: &Option<_>, least, most| {
            let seconds = require_if_set(
                written.as_ref(),
                |seconds: &u32| (least..=most).contains(seconds) && !caches.is_empty(),
                &format!("{key} is from {least} to {most} seconds, and applies only to `caches`"),
            );
            seconds.map(|seconds| seconds.map(|it| Duration::from_secs(it.into())))
        };
        // The most are those of RFC 8210 section 6.
        let timers = CacheTimers {
            refresh: timer("refresh", &self.refresh, 1, 86_400)?,
            retry: timer("retry", &self.retry, 1, 7200)?,
            expire: timer("expire", &self.expire, 2, 172_800)?,
        };
        let wait = require_if_set(
            self.wait.as_ref(),
            |&seconds| seconds <= LONGEST_WAIT && (seconds == 0 || !caches.is_empty()),
            "wait is from 0 to 600 seconds, and applies only to `caches`",
        )?;
        let file = self.file.as_ref().map(|file| directory.join(file));
        // Not a mistake, since the validator may not have run yet.
        if let Some(path) = &file
            && let Err(cause) = crate::rpki_file::open(path)
        {
            warnings.push(format!(
                "cannot read the RPKI file {}: {cause}",
                path.display()
            ));
        }
        Ok(RpkiConfig {
            caches,
            file,
            wait: Duration::from_secs(wait.unwrap_or(0).into()),
            timers,
        })
    }
}

//! A neighbor's `probe` key.

use std::net::IpAddr;
use std::num::NonZeroU8;
use std::time::Duration;

use pbgp_engine::probe::Timers;
use serde::Deserialize;
use toml::Spanned;

use super::check::{Mistake, is_host, is_link_local, mistake, require, require_if_set};

const MOST_TARGETS: usize = 8;
const DEFAULT_INTERVAL_MS: u32 = 1000;
const DEFAULT_MULTIPLIER: NonZeroU8 = NonZeroU8::new(3).unwrap();
const DEFAULT_HOLD_DOWN: u32 = 10;

/// How echoes watch a neighbor.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProbeConfig {
    /// Sorted, each once.
    pub targets: Vec<IpAddr>,
    pub timers: Timers,
    /// A neighbor that has failed is drained too.
    pub drains: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
#[serde(expecting = "a table such as { targets = [\"198.51.100.1\"] }")]
pub struct Table {
    targets: Spanned<Vec<Spanned<IpAddr>>>,
    interval_ms: Option<Spanned<u32>>,
    multiplier: Option<Spanned<u32>>,
    hold_down: Option<Spanned<u32>>,
    #[serde(default)]
    drain: bool,
}

impl Table {
    /// With no targets, a member turns off its group's probe.
    pub fn check(&self) -> Result<Option<ProbeConfig>, Mistake> {
        let is_far = |address: &IpAddr| {
            let address = address.to_canonical();
            is_host(address) && !is_link_local(address) && !address.is_loopback()
        };
        let target = |it| {
            Ok(
                require(it, is_far, "a probe's target is a host beyond the neighbor")?
                    .to_canonical(),
            )
        };
        let mut targets =
            (self.targets.get_ref().iter().map(target)).collect::<Result<Vec<_>, Mistake>>()?;
        targets.sort_unstable();
        targets.dedup();
        if targets.len() > MOST_TARGETS {
            return Err(mistake(
                &self.targets,
                format!("a probe has at most {MOST_TARGETS} targets"),
            ));
        }
        let interval = require_if_set(
            self.interval_ms.as_ref(),
            |interval| (50..=60_000).contains(interval),
            "the probe's interval is from 50 to 60000 ms",
        )?;
        let multiplier = require_if_set(
            self.multiplier.as_ref(),
            |multiplier| (2..=255).contains(multiplier),
            "the probe's multiplier is from 2 to 255",
        )?;
        let hold_down = require_if_set(
            self.hold_down.as_ref(),
            |time| (1..=3600).contains(time),
            "the probe's hold-down is from 1 to 3600 seconds",
        )?;
        let timers = Timers {
            interval: Duration::from_millis(interval.unwrap_or(DEFAULT_INTERVAL_MS).into()),
            multiplier: (multiplier.and_then(|it| NonZeroU8::new(it as u8)))
                .unwrap_or(DEFAULT_MULTIPLIER),
            hold_down: Duration::from_secs(hold_down.unwrap_or(DEFAULT_HOLD_DOWN).into()),
        };
        Ok((!targets.is_empty()).then_some(ProbeConfig {
            targets,
            timers,
            drains: self.drain,
        }))
    }
}

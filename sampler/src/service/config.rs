//! The service's configuration file.

use std::fs::File;
use std::io::Read;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use pbgp_capture::Sampling;
use pbgp_ranking::{CutOff, Metric};
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::exclusion::{Excluded, Exclusion};
use crate::table::TableSource;
use pbgp_flows::{ExporterRule, Rate};

const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_RATE: u32 = 1_000_000;
const DEFAULT_RATE: NonZeroU32 = NonZeroU32::new(1000).unwrap();

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    pub rank: RankConfig,
    pub blend: Option<Blend>,
    #[serde(default)]
    pub state: StateConfig,
    pub table: Option<TableConfig>,
    pub capture: Option<CaptureConfig>,
    pub flows: Option<FlowsConfig>,
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct RankConfig {
    pub file: PathBuf,
    pub pins: Option<PathBuf>,
    #[serde(default)]
    exclude: Vec<Excluded>,
    #[serde(default)]
    keep_own: bool,
    #[serde(default, deserialize_with = "metric")]
    pub by: Metric,
    #[serde(default = "minutes::<{ 24 * 60 }>", deserialize_with = "duration")]
    pub interval: Duration,
    #[serde(default = "minutes::<1>", deserialize_with = "duration")]
    pub first_after: Duration,
    #[serde(default, deserialize_with = "some_duration")]
    rewrite_every: Option<Duration>,
    #[serde(default = "default_validity", deserialize_with = "duration")]
    pub valid_for: Duration,
    #[serde(default = "default_min_samples")]
    pub min_samples: u64,
    #[serde(default = "percent::<1>", deserialize_with = "share")]
    pub min_traffic: f64,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Blend {
    #[serde(default = "minutes::<5>", deserialize_with = "duration")]
    pub recent: Duration,
    #[serde(default = "percent::<50>", deserialize_with = "share")]
    pub weight: f64,
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct StateConfig {
    folder: Option<PathBuf>,
    #[serde(deserialize_with = "duration")]
    pub save_every: Duration,
}

impl Default for StateConfig {
    fn default() -> Self {
        Self {
            folder: None,
            save_every: Duration::from_mins(1),
        }
    }
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct TableConfig {
    file: Option<PathBuf>,
    #[serde(default)]
    allow_cut_off: bool,
    #[serde(default)]
    kernel: bool,
    pbgpd: Option<PathBuf>,
    #[serde(default = "minutes::<10>", deserialize_with = "duration")]
    pub refresh_every: Duration,
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct CaptureConfig {
    pub interfaces: Vec<String>,
    #[serde(default)]
    pub direction: Direction,
    rate: Option<NonZeroU32>,
    one_in: Option<NonZeroU32>,
    pub filter: Option<String>,
}

/// A forwarded packet comes in once and goes out once, so one direction counts it once.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum Direction {
    #[default]
    Out,
    /// Frames addressed to this host.
    In,
    /// Every frame that arrives, as on a mirror port or a tap.
    Mirror,
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct FlowsConfig {
    pub listen: Vec<SocketAddr>,
    #[serde(default = "minutes::<1>", deserialize_with = "duration")]
    pub wait_for_rate: Duration,
    #[serde(default)]
    exporter: Vec<Exporter>,
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Exporter {
    #[serde(deserialize_with = "prefix")]
    address: IpNet,
    rate: Option<Rate>,
    default_rate: Option<Rate>,
    #[serde(default)]
    exclude_interfaces: Vec<u32>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        let load = || {
            let mut bytes = Vec::new();
            File::open(path)?
                .take(MAX_FILE_BYTES + 1)
                .read_to_end(&mut bytes)?;
            ensure!(
                bytes.len() as u64 <= MAX_FILE_BYTES,
                "larger than the limit of 1 MiB"
            );
            Self::parse(
                &pbgp_files::decode_text(&bytes),
                path.parent().unwrap_or(path),
            )
        };
        load().with_context(|| path.display().to_string())
    }

    /// Paths in `text` are relative to `folder`.
    pub fn parse(text: &str, folder: &Path) -> Result<Self> {
        let mut config: Self = toml::from_str(text)?;
        let optional = [&mut config.rank.pins, &mut config.state.folder].into_iter();
        let paths = optional.chain(
            config
                .table
                .iter_mut()
                .flat_map(|table| [&mut table.file, &mut table.pbgpd]),
        );
        for path in paths.flatten().chain([&mut config.rank.file]) {
            *path = folder.join(&path);
        }
        config.check()?;
        Ok(config)
    }

    fn check(&self) -> Result<()> {
        let rank = &self.rank;
        ensure!(
            self.capture.is_some() || self.flows.is_some(),
            "there is nothing to sample; add a [capture] or a [flows] section"
        );
        ensure!(
            rank.interval.as_secs() > 0,
            "rank.interval must be at least 1s"
        );
        ensure!(
            self.rewrite_every() <= rank.interval,
            "rank.rewrite-every must not be longer than rank.interval"
        );
        ensure!(
            self.rewrite_every() < rank.valid_for,
            "rank.valid-for must be longer than rank.rewrite-every, or each rank expires before the next"
        );
        ensure!(
            self.blend.is_none_or(|blend| blend.recent < rank.interval),
            "blend.recent must be shorter than rank.interval"
        );
        let inputs = [
            &rank.pins,
            self.table.as_ref().map_or(&None, |table| &table.file),
        ];
        ensure!(
            !inputs
                .into_iter()
                .flatten()
                .any(|input| *input == rank.file),
            "rank.file is also an input, and would be overwritten"
        );
        if let Some(table) = &self.table {
            ensure!(
                table.sources().count() == 1,
                "[table] needs exactly one of file, pbgpd and kernel = true"
            );
        }
        if let Some(capture) = &self.capture {
            ensure!(
                !capture.interfaces.is_empty(),
                "capture.interfaces is empty"
            );
            ensure!(
                capture.rate.is_none() || capture.one_in.is_none(),
                "[capture] takes rate or one-in, not both"
            );
            ensure!(
                capture.rate.is_none_or(|rate| rate.get() <= MAX_RATE),
                "capture.rate is over the limit of {MAX_RATE} packets a second"
            );
        }
        if let Some(flows) = &self.flows {
            ensure!(!flows.listen.is_empty(), "flows.listen is empty");
            ensure!(
                !flows.exporter.is_empty(),
                "[flows] accepts no exporter; add a [[flows.exporter]] with an address or a prefix"
            );
            for (place, Exporter { address, .. }) in flows.exporter.iter().enumerate() {
                let repeated = flows.exporter[..place]
                    .iter()
                    .any(|other| other.address == *address);
                ensure!(!repeated, "flows.exporter {address} is listed twice");
            }
        }
        Ok(())
    }

    /// By default hourly, or often enough that a blend's recent traffic is still recent.
    pub fn rewrite_every(&self) -> Duration {
        let fresh_for = self
            .blend
            .map_or(self.rank.interval, |blend| blend.recent / 5);
        (self.rank.rewrite_every).unwrap_or(fresh_for.min(Duration::from_hours(1)))
    }

    pub fn exclusion(&self) -> Exclusion {
        Exclusion::new(&self.rank.exclude, self.rank.keep_own)
    }

    pub fn state_folder(&self) -> PathBuf {
        let beside_rank = || self.rank.file.with_added_extension("state");
        self.state.folder.clone().unwrap_or_else(beside_rank)
    }

    pub fn table_source(&self) -> Option<TableSource> {
        self.table.as_ref()?.sources().next()
    }
}

impl TableConfig {
    fn sources(&self) -> impl Iterator<Item = TableSource> {
        let cut_off = if self.allow_cut_off {
            CutOff::Allow
        } else {
            CutOff::Refuse
        };
        let file = self
            .file
            .clone()
            .map(|path| TableSource::File(path, cut_off));
        let pbgpd = self.pbgpd.clone().map(TableSource::Pbgpd);
        [file, pbgpd, self.kernel.then_some(TableSource::Kernel)]
            .into_iter()
            .flatten()
    }
}

impl CaptureConfig {
    pub fn sampling(&self) -> Sampling {
        match self.one_in {
            Some(n) => Sampling::OneIn(n),
            None => Sampling::PerSecond(self.rate.unwrap_or(DEFAULT_RATE)),
        }
    }
}

impl FlowsConfig {
    pub fn rules(&self) -> Vec<ExporterRule> {
        let rule = |exporter: &Exporter| ExporterRule {
            addresses: exporter.address,
            rate: exporter.rate,
            default_rate: exporter.default_rate,
            excluded_interfaces: exporter.exclude_interfaces.clone(),
        };
        self.exporter.iter().map(rule).collect()
    }
}

fn minutes<const N: u64>() -> Duration {
    Duration::from_mins(N)
}

fn percent<const N: u8>() -> f64 {
    f64::from(N) / 100.0
}

fn default_validity() -> Duration {
    crate::DEFAULT_VALIDITY
}

fn default_min_samples() -> u64 {
    100
}

fn duration<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    const ALLOWED: std::ops::RangeInclusive<Duration> =
        Duration::from_millis(100)..=Duration::from_hours(366 * 24);
    let duration = String::deserialize(input).ok();
    duration
        .and_then(|text| humantime::parse_duration(&text).ok())
        .filter(|duration| ALLOWED.contains(duration))
        .ok_or_else(|| {
            Error::custom(r#"expected a duration from "100ms" to "366d", such as "90s" or "24h""#)
        })
}

fn some_duration<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Duration>, D::Error> {
    duration(input).map(Some)
}

fn share<'de, D: Deserializer<'de>>(input: D) -> Result<f64, D::Error> {
    Some(f64::deserialize(input)?)
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or_else(|| Error::custom("expected a number from 0 to 1"))
}

fn metric<'de, D: Deserializer<'de>>(input: D) -> Result<Metric, D::Error> {
    String::deserialize(input)?.parse().map_err(Error::custom)
}

fn prefix<'de, D: Deserializer<'de>>(input: D) -> Result<IpNet, D::Error> {
    pbgp_ranking::parse_prefix(&String::deserialize(input)?).map_err(Error::custom)
}

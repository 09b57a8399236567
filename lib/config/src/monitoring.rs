//! `[metrics]`, `[[bmp]]` and `[mrt]`.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pbgp_engine::Watched;
use serde::Deserialize;
use toml::Spanned;

use super::check::{Mistake, require, require_if_set};

const DEFAULT_STATISTICS_INTERVAL: u32 = 60;
const DEFAULT_BUFFER_MIB: u32 = 64;
const DEFAULT_ROTATION: u32 = 900;
const DAY: u32 = 86_400;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MonitoringConfig {
    pub metrics: Vec<SocketAddr>,
    pub collectors: Vec<CollectorConfig>,
    pub update_log: Option<UpdateLogConfig>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CollectorConfig {
    pub address: SocketAddr,
    pub local_address: Option<IpAddr>,
    pub tables: Watched,
    pub statistics_interval: Option<Duration>,
    /// In bytes.
    pub buffer: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UpdateLogConfig {
    pub directory: PathBuf,
    /// In seconds.
    pub interval: u64,
    pub keep: Option<NonZeroUsize>,
    pub igp_costs: bool,
    /// The seconds between dumps of the table, if there are any.
    pub table_interval: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Metrics {
    listen: Vec<Spanned<SocketAddr>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Bmp {
    address: Spanned<SocketAddr>,
    local_address: Option<Spanned<IpAddr>>,
    statistics_interval: Option<Spanned<u32>>,
    buffer_mib: Option<Spanned<u32>>,
    monitor: Option<Spanned<Vec<Table>>>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Table {
    PrePolicy,
    PostPolicy,
    LocRib,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Mrt {
    directory: PathBuf,
    interval: Option<Spanned<u32>>,
    table_interval: Option<Spanned<u32>>,
    keep: Option<NonZeroUsize>,
    #[serde(default)]
    igp_costs: bool,
}

/// Relative paths start from `directory`.
pub(super) fn check(
    metrics: Option<&Metrics>,
    bmp: &[Bmp],
    mrt: Option<&Mrt>,
    directory: &Path,
) -> Result<MonitoringConfig, Mistake> {
    let listen = metrics.map_or(&[][..], |metrics| &metrics.listen);
    check_addresses(listen)?;
    check_addresses(bmp.iter().map(|collector| &collector.address))?;
    Ok(MonitoringConfig {
        metrics: listen.iter().map(|address| *address.get_ref()).collect(),
        collectors: bmp.iter().map(collector).collect::<Result<_, _>>()?,
        update_log: mrt.map(|mrt| update_log(mrt, directory)).transpose()?,
    })
}

fn check_addresses<'a>(
    addresses: impl IntoIterator<Item = &'a Spanned<SocketAddr>>,
) -> Result<(), Mistake> {
    let mut seen = HashSet::new();
    for address in addresses {
        require(
            address,
            |address| address.port() != 0,
            "the port cannot be 0",
        )?;
        require(
            address,
            |&address| seen.insert(address),
            "this address is listed twice",
        )?;
    }
    Ok(())
}

fn collector(written: &Bmp) -> Result<CollectorConfig, Mistake> {
    let address = require(
        &written.address,
        |address| !address.ip().is_unspecified() && !address.ip().is_multicast(),
        "no host can have this address",
    )?;
    let local_address = require_if_set(
        written.local_address.as_ref(),
        |local| local.is_ipv4() == address.is_ipv4(),
        "expected an address of the collector's family",
    )?;
    let interval = require_if_set(
        written.statistics_interval.as_ref(),
        |&seconds| seconds <= DAY,
        "statistics-interval is from 0 (never) to 86400 seconds",
    )?
    .unwrap_or(DEFAULT_STATISTICS_INTERVAL);
    let buffer = require_if_set(
        written.buffer_mib.as_ref(),
        |size| (1..=2048).contains(size),
        "buffer-mib is from 1 to 2048",
    )?;
    let tables = require_if_set(
        written.monitor.as_ref(),
        |tables| !tables.is_empty(),
        "name at least one table",
    )?
    .unwrap_or_else(|| vec![Table::PrePolicy]);
    Ok(CollectorConfig {
        address,
        tables: Watched {
            pre_policy: tables.contains(&Table::PrePolicy),
            post_policy: tables.contains(&Table::PostPolicy),
            loc_rib: tables.contains(&Table::LocRib),
        },
        local_address,
        statistics_interval: (interval > 0).then(|| Duration::from_secs(interval.into())),
        buffer: (buffer.unwrap_or(DEFAULT_BUFFER_MIB) as usize) << 20,
    })
}

fn update_log(written: &Mrt, directory: &Path) -> Result<UpdateLogConfig, Mistake> {
    let seconds = |written: &Option<Spanned<u32>>| {
        require_if_set(
            written.as_ref(),
            |seconds| (1..=DAY).contains(seconds),
            "the interval is from 1 to 86400 seconds",
        )
    };
    Ok(UpdateLogConfig {
        directory: directory.join(&written.directory),
        interval: seconds(&written.interval)?
            .unwrap_or(DEFAULT_ROTATION)
            .into(),
        table_interval: seconds(&written.table_interval)?.map(Into::into),
        keep: written.keep,
        igp_costs: written.igp_costs,
    })
}

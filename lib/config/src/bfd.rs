//! A neighbor's `bfd` key, and `[[bfd]]` for a router that is no neighbor.

use std::collections::HashSet;
use std::fmt;
use std::net::IpAddr;
use std::num::NonZeroU8;
use std::time::Duration;

use pbgp_engine::bfd::Timers;
use serde::de::value::MapAccessDeserializer;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use toml::Spanned;

use super::check::{MOST_NEIGHBORS, Mistake, interface, is_link_local, mistake, require_if_set};
use super::neighbor::{host_key, local_address};
use super::{NeighborConfig, NeighborKey, Transport};

const DEFAULT_INTERVAL_MS: u32 = 300;
const DEFAULT_MULTIPLIER: NonZeroU8 = NonZeroU8::new(3).unwrap();
const DEFAULT_HOLD_DOWN: u32 = 2;

/// How BFD watches a neighbor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BfdConfig {
    /// What we offer.
    pub timers: Timers,
    /// By RFC 5883, and not RFC 5881.
    pub is_multihop: bool,
    /// How long BGP stays down after a first failure.
    pub hold_down: Duration,
}

/// A router that has BFD with us, and no BGP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BfdPeerConfig {
    pub key: NeighborKey,
    /// The link that packets leave by, where its address does not need one.
    pub link: Option<String>,
    pub local_address: Option<IpAddr>,
    pub timers: Timers,
    pub is_multihop: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Peer {
    address: Spanned<IpAddr>,
    interface: Option<Spanned<String>>,
    local_address: Option<Spanned<IpAddr>>,
    interval_ms: Option<Spanned<u32>>,
    multiplier: Option<Spanned<u32>>,
    #[serde(default)]
    multihop: bool,
}

/// `false`, `true` or a table.
#[derive(Default)]
pub struct Setting(Option<Table>);

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Table {
    interval_ms: Option<Spanned<u32>>,
    multiplier: Option<Spanned<u32>>,
    multihop: Option<bool>,
    hold_down: Option<Spanned<u32>>,
}

impl Setting {
    pub fn check(&self, transport: &Transport) -> Result<Option<BfdConfig>, Mistake> {
        let Some(table) = &self.0 else {
            return Ok(None);
        };
        let hold_down = require_if_set(
            table.hold_down.as_ref(),
            |&time| time <= 3600,
            "the BFD hold-down is from 0 to 3600 seconds",
        )?;
        Ok(Some(BfdConfig {
            timers: timers(table.interval_ms.as_ref(), table.multiplier.as_ref())?,
            is_multihop: table.multihop.unwrap_or(transport.hops > 1),
            hold_down: Duration::from_secs(hold_down.unwrap_or(DEFAULT_HOLD_DOWN).into()),
        }))
    }
}

fn timers(
    interval_ms: Option<&Spanned<u32>>,
    multiplier: Option<&Spanned<u32>>,
) -> Result<Timers, Mistake> {
    let interval = require_if_set(
        interval_ms,
        |interval| (10..=60_000).contains(interval),
        "the BFD interval is from 10 to 60000 ms",
    )?;
    let multiplier = require_if_set(
        multiplier,
        |multiplier| (1..=255).contains(multiplier),
        "the BFD multiplier is from 1 to 255",
    )?;
    Ok(Timers {
        interval: Duration::from_millis(interval.unwrap_or(DEFAULT_INTERVAL_MS).into()),
        multiplier: multiplier
            .and_then(|multiplier| NonZeroU8::new(multiplier as u8))
            .unwrap_or(DEFAULT_MULTIPLIER),
    })
}

/// A pair of routers has one session, so no peer may be, or become, a neighbor that has its own.
pub fn peers(
    written: &[Peer],
    neighbors: &[NeighborConfig],
    templates: &[NeighborConfig],
) -> Result<Vec<BfdPeerConfig>, Mistake> {
    if let Some(excess) = written.get(MOST_NEIGHBORS.saturating_sub(neighbors.len())) {
        let rule =
            format!("a configuration may have at most {MOST_NEIGHBORS} neighbors and BFD peers");
        return Err(mistake(&excess.address, rule));
    }
    let neighbors: HashSet<_> = neighbors.iter().map(|it| &it.key).collect();
    let mut seen = HashSet::new();
    let peer = |written: &Peer| {
        let (name, is_scoped) = (
            written.interface.as_ref(),
            is_link_local(*written.address.get_ref()),
        );
        let key = host_key(&written.address, name.filter(|_| is_scoped))?;
        let refusal = |message| Err(mistake(&written.address, message));
        if neighbors.contains(&key)
            || templates
                .iter()
                .any(|it| it.bfd.is_some() && it.admits(&key))
        {
            return refusal(format!(
                "{key} is a BGP neighbor; use the neighbor's `bfd` key"
            ));
        } else if !seen.insert(key.clone()) {
            return refusal(format!("{key} has BFD twice"));
        }
        Ok(BfdPeerConfig {
            local_address: local_address(written.local_address.as_ref(), key.address)?,
            timers: timers(written.interval_ms.as_ref(), written.multiplier.as_ref())?,
            is_multihop: written.multihop,
            link: interface(name.filter(|_| !is_scoped))?,
            key,
        })
    };
    written.iter().map(peer).collect()
}

/// Not an untagged enum, which would lose the place and the cause of a mistake in the table.
impl<'de> Deserialize<'de> for Setting {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(SettingVisitor)
    }
}

struct SettingVisitor;

impl<'de> Visitor<'de> for SettingVisitor {
    type Value = Setting;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("true, false, or a table such as { interval-ms = 50, multiplier = 3 }")
    }

    fn visit_bool<E>(self, is_on: bool) -> Result<Setting, E> {
        Ok(Setting(is_on.then(Table::default)))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Setting, A::Error> {
        Table::deserialize(MapAccessDeserializer::new(map)).map(|table| Setting(Some(table)))
    }
}

//! The configuration file as it is written.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::{NonZeroU8, NonZeroU16, NonZeroU32};
use std::path::PathBuf;

use pbgp_policy::written::{self, Named, Words};
use serde::Deserialize;
use toml::Spanned;

use super::Password;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct File {
    pub asn: Spanned<u32>,
    pub router_id: Spanned<Ipv4Addr>,
    pub cluster_id: Option<Ipv4Addr>,
    pub control_socket: Option<PathBuf>,
    pub listen: Option<Vec<Spanned<SocketAddr>>>,
    #[serde(default)]
    pub networks: Vec<Spanned<String>>,
    #[serde(default, rename = "static")]
    pub statics: Vec<Spanned<super::own_routes::Static>>,
    #[serde(default)]
    pub redistribute: super::own_routes::Redistribute,
    #[serde(default)]
    pub always_compare_med: bool,
    #[serde(default)]
    pub variables: Named<Words>,
    pub decision_log: Option<PathBuf>,
    pub metrics: Option<super::monitoring::Metrics>,
    #[serde(default)]
    pub bmp: Vec<super::monitoring::Bmp>,
    pub mrt: Option<super::monitoring::Mrt>,
    #[serde(default)]
    pub rank: Rank,
    #[serde(default)]
    pub rpki: super::rpki::Section,
    #[serde(default)]
    pub prefix_set: Named<written::PrefixSet>,
    #[serde(default)]
    pub as_set: Named<written::AsSet>,
    #[serde(default)]
    pub policy: Named<written::Rules>,
    #[serde(default)]
    pub fib: Fib,
    #[serde(default)]
    pub next_hops: NextHops,
    #[serde(default)]
    pub neighbor: Vec<Spanned<Neighbor>>,
    #[serde(default)]
    pub bfd: Vec<super::bfd::Peer>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Rank {
    pub file: Option<PathBuf>,
    pub unranked: Unranked,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "kebab-case", variant_identifier)]
#[serde(expecting = "`expected-traffic` or `arrival`")]
pub enum Unranked {
    #[default]
    ExpectedTraffic,
    Arrival,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", default)]
pub struct Fib {
    pub enabled: bool,
    pub adopt_time: Option<u16>,
    pub reconnect_time: Option<u16>,
    pub fast_reroute: Option<bool>,
    pub predictive_reroute: Option<Spanned<PredictiveReroute>>,
    pub predictive_max_share: Option<Spanned<f64>>,
    pub keep_on_stop: bool,
    pub metric: Option<NonZeroU32>,
    pub table: Option<Spanned<u32>>,
    pub source_ipv4: Option<Spanned<Ipv4Addr>>,
    pub source_ipv6: Option<Spanned<Ipv6Addr>>,
    pub multipath: Option<Spanned<NonZeroU8>>,
    pub multipath_any_as: bool,
    pub policy: Option<Words>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(untagged, expecting = "expected true, false or \"report\"")]
pub enum PredictiveReroute {
    Whole(bool),
    Part(PredictionPart),
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PredictionPart {
    Report,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", default)]
pub struct NextHops {
    pub cost_from_realm: bool,
    pub recursive: bool,
    pub resolve_via_default: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Neighbor {
    pub address: Option<Spanned<IpAddr>>,
    pub range: Option<Spanned<String>>,
    pub max_neighbors: Option<Spanned<u32>>,
    pub asn: Spanned<NeighborAsn>,
    pub local_as: Option<Spanned<u32>>,
    /// It is read before the rest, and becomes the first of `groups`.
    #[serde(rename = "group")]
    _group: Option<String>,
    #[serde(skip)]
    pub groups: Vec<String>,
    #[serde(default)]
    pub disabled: bool,
    #[serde(default)]
    pub disable_after_error: bool,
    #[serde(default)]
    pub variables: Named<Words>,
    #[serde(default)]
    pub weight: u16,
    #[serde(default)]
    pub allow_own_as: u8,
    #[serde(default)]
    pub ignore_no_export: bool,
    #[serde(default)]
    pub third_party_next_hop: bool,
    #[serde(default)]
    pub prefer_older: bool,
    #[serde(default)]
    pub prefix_limits: Vec<Spanned<PrefixLimit>>,
    pub description: Option<String>,
    pub port: Option<NonZeroU16>,
    pub local_address: Option<Spanned<IpAddr>>,
    pub interface: Option<Spanned<String>>,
    pub multihop: Option<NonZeroU8>,
    #[serde(default)]
    pub passive: bool,
    pub hold_time: Option<Spanned<u16>>,
    pub keepalive_time: Option<Spanned<u16>>,
    pub families: Option<Spanned<Vec<Family>>>,
    pub next_hop_ipv4: Option<Spanned<Ipv4Addr>>,
    pub next_hop_ipv6: Option<Spanned<Ipv6Addr>>,
    pub import: Option<Words>,
    pub export: Option<Words>,
    pub local_pref: Option<u32>,
    #[serde(default)]
    pub next_hop_self: bool,
    pub route_reflector_client: Option<Spanned<bool>>,
    pub mrai: Option<Spanned<f64>>,
    #[serde(default)]
    pub mrai_dup: bool,
    pub mrai_exempt_share: Option<Spanned<f64>>,
    #[serde(default)]
    pub add_path_receive: bool,
    #[serde(default)]
    pub add_path_send: AddPathSend,
    pub add_path_share: Option<Spanned<f64>>,
    pub best_external: Option<Spanned<bool>>,
    #[serde(default)]
    pub enforce_first_as: bool,
    #[serde(default)]
    pub graceful_shutdown: bool,
    #[serde(default)]
    pub ignore_graceful_shutdown: bool,
    #[serde(default)]
    pub default_originate: bool,
    #[serde(default)]
    pub allow_as_sets: bool,
    #[serde(default)]
    pub allow_empty_path: bool,
    #[serde(default)]
    pub allow_martians: bool,
    #[serde(default)]
    pub allow_off_link_next_hop: bool,
    #[serde(default)]
    pub allow_validation_state: bool,
    pub max_memory_mib: Option<NonZeroU32>,
    pub local_role: Option<Spanned<String>>,
    pub require_role: Option<Spanned<bool>>,
    pub max_prefixes: Option<NonZeroU32>,
    pub max_prefixes_restart: Option<Spanned<NonZeroU32>>,
    pub md5_password: Option<Password>,
    pub md5_password_file: Option<Spanned<PathBuf>>,
    #[serde(default)]
    pub ttl_security: bool,
    pub send_hold_time: Option<Spanned<u16>>,
    pub extended_messages: Option<bool>,
    pub hostname: Option<Spanned<String>>,
    pub extended_open: Option<bool>,
    pub extended_next_hop: Option<Spanned<bool>>,
    pub graceful_restart: Option<GracefulRestart>,
    pub restart_time: Option<Spanned<u16>>,
    pub stale_time: Option<NonZeroU16>,
    pub graceful_notification: Option<Spanned<bool>>,
    pub long_lived_stale_time: Option<Spanned<u32>>,
    #[serde(default)]
    pub bfd: super::bfd::Setting,
    pub probe: Option<super::probe::Table>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(
    untagged,
    expecting = "expected an AS number up to 4294967295, \"external\" or \"internal\""
)]
pub enum NeighborAsn {
    Number(u32),
    Any(Side),
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Side {
    External,
    Internal,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct PrefixLimit {
    pub max: NonZeroU32,
    pub family: Option<Family>,
    pub count: Option<Counted>,
    #[serde(default)]
    pub warn_only: bool,
    #[serde(default)]
    pub block: bool,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Counted {
    Received,
    Accepted,
    Advertised,
}

impl From<Family> for pbgp_wire::Family {
    fn from(family: Family) -> Self {
        match family {
            Family::Ipv4 => Self::Ipv4,
            Family::Ipv6 => Self::Ipv6,
        }
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Family {
    Ipv4,
    Ipv6,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase", variant_identifier)]
#[serde(expecting = "`none`, `backup` or `all`")]
pub enum AddPathSend {
    #[default]
    None,
    Backup,
    All,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(untagged, expecting = "expected true, false or \"helper\"")]
pub enum GracefulRestart {
    Whole(bool),
    Part(RestartPart),
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RestartPart {
    Helper,
}

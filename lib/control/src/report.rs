//! What the daemon reports. These are also the objects that `pbgpctl --json` prints, so a field,
//! once released, keeps its name and meaning.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// The daemon as a whole.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    /// The version of pbgpd.
    pub version: String,
    /// The local AS.
    pub asn: u32,
    /// The BGP identifier.
    pub router_id: Ipv4Addr,
    /// Since the daemon started.
    pub uptime_seconds: u64,
    /// Prefixes that have a best path.
    pub prefixes: usize,
    /// Routes in the kernel.
    pub installed: usize,
    /// Prefixes waiting for a decision.
    pub to_decide: usize,
    /// Prefixes waiting for the kernel.
    pub to_install: usize,
    /// Writes that the kernel has refused.
    pub install_failures: u64,
    /// Nexthop groups of fast reroute.
    #[serde(default)]
    pub nexthop_groups: usize,
    /// Prefixes that have a backup path, but are too light to get a group.
    #[serde(default)]
    pub prefixes_without_group: usize,
    /// After a crash, the neighbors whose End-of-RIB the adopted routes stay for.
    #[serde(default)]
    pub awaited: Vec<String>,
    /// Those of them that all decisions wait for.
    #[serde(default)]
    pub deferred_for: Vec<String>,
}

/// The states of RFC 4271.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[expect(missing_docs, reason = "the names are those of the standard")]
pub enum NeighborState {
    Idle,
    Connect,
    Active,
    OpenSent,
    OpenConfirm,
    Established,
}

/// A configured neighbor.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Neighbor {
    /// Its address.
    pub address: IpAddr,
    /// The configured interface.
    pub interface: Option<String>,
    /// Its AS; 0 if it may have any, and has not said which.
    pub asn: u32,
    /// The configured group.
    #[serde(default)]
    pub group: Option<String>,
    /// The range or interface that it was admitted by, if it has no address in the configuration.
    #[serde(default)]
    pub admitted_by: Option<String>,
    /// By `drain` or `graceful-shutdown`.
    #[serde(default)]
    pub drained: bool,
    /// One of `prefix-limits` that it is over, and that only warns.
    #[serde(default)]
    pub passed_limit: Option<String>,
    /// The configured description.
    pub description: Option<String>,
    /// The state of its session.
    pub state: NeighborState,
    /// Since the session last came up or went down.
    pub since_seconds: u64,
    /// How often the session has come up.
    pub times_established: u64,
    /// Its BGP identifier, while established.
    pub router_id: Option<Ipv4Addr>,
    /// The agreed hold time, while established.
    pub hold_time_seconds: Option<u64>,
    /// The agreed families, while established.
    pub families: Vec<String>,
    /// The families for which it has sent End-of-RIB.
    pub end_of_rib: Vec<String>,
    /// Prefixes that it announces, before policy.
    pub received: usize,
    /// Those that the import policy has accepted.
    pub accepted: usize,
    /// Prefixes announced to it.
    pub advertised: usize,
    /// The paths to the received prefixes. Only with add-path are they more.
    #[serde(default)]
    pub received_paths: usize,
    /// The paths to the advertised ones, likewise.
    #[serde(default)]
    pub advertised_paths: usize,
    /// Prefixes that wait to be looked at for it.
    pub queued: usize,
    /// Why a connection last ended or failed.
    pub last_error: Option<String>,
    /// What it last said when ending a session (RFC 9003).
    pub last_shutdown_message: Option<String>,
    /// Why it may not have a session: `disabled`, `error`, `max-prefixes`, `max-memory` or `bfd`.
    pub halted: Option<String>,
    /// The families whose routes are kept while it restarts.
    pub restarting: Vec<String>,
    /// Our end of the connection, while established.
    pub local_address: Option<SocketAddr>,
    /// The extensions in use, while established.
    pub capabilities: Vec<String>,
    /// The configured role of this router (RFC 9234).
    pub local_role: Option<String>,
    /// The name of the import policy.
    pub import: String,
    /// The name of the export policy.
    pub export: String,
    /// The configured limit on `received_paths`.
    pub max_prefixes: Option<u32>,
    /// What its routes take, as `max-memory-mib` counts it.
    #[serde(default)]
    pub memory_bytes: usize,
    /// That limit.
    #[serde(default)]
    pub max_memory_bytes: usize,
    /// Since the neighbor was configured.
    pub messages_sent: MessageCounts,
    /// Likewise.
    pub messages_received: MessageCounts,
    /// Its BFD session, if it is configured to have one.
    pub bfd: Option<crate::Bfd>,
    /// Its routes are the last resort, because of its probe or of `avoid`.
    #[serde(default)]
    pub avoided: bool,
    /// What is left of the time that `avoid` was given.
    #[serde(default)]
    pub avoided_for_seconds: Option<u64>,
    /// Its probe, if it is configured to have one.
    #[serde(default)]
    pub probe: Option<crate::Probe>,
}

/// BGP messages, by type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the names are those of the standard")]
pub struct MessageCounts {
    pub opens: u64,
    pub updates: u64,
    pub notifications: u64,
    pub keepalives: u64,
    pub route_refreshes: u64,
}

/// The paths to a prefix.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    /// The prefix.
    pub prefix: IpNet,
    /// Its place in the rank, from 1.
    pub rank: Option<usize>,
    /// The gateways of its route in the kernel; empty if it has none.
    pub gateways: Vec<IpAddr>,
    /// The gateways that fast reroute has ready, in turn.
    #[serde(default)]
    pub backups: Vec<IpAddr>,
    /// `blackhole` or `unreachable`, if its route in the kernel drops the traffic.
    #[serde(default)]
    pub discard: Option<String>,
    /// The best first.
    pub paths: Vec<Path>,
}

/// One path to a prefix.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Path {
    /// Who sent it; none if this router originates it.
    pub neighbor: Option<IpAddr>,
    /// How this router originates it: `network`, `static`, `connected` or `kernel`.
    #[serde(default)]
    pub source: Option<String>,
    /// Its traffic is to be dropped.
    #[serde(default)]
    pub discard: bool,
    /// It counts before the local preference.
    #[serde(default)]
    pub weight: u16,
    /// Its identifier, on a session with add-path.
    pub path_id: Option<u32>,
    /// It is the one in use.
    pub best: bool,
    /// The import policy lets it in.
    pub accepted: bool,
    /// Why it is not the best: what rejected it, or the step at which it lost.
    pub reason: Option<String>,
    /// It has not been announced again since its neighbor restarted or began a refresh.
    pub stale: bool,
    /// `valid`, `invalid` or `not-found`; none in a list of advertised routes.
    pub rpki: Option<String>,
    /// `valid`, `invalid` or `unknown`, likewise.
    pub aspa: Option<String>,
    /// It came by iBGP.
    pub internal: bool,
    /// Of a route that this router originates, the gateway if it has one.
    pub next_hop: Option<IpAddr>,
    /// The link-local address of an IPv6 next hop.
    pub link_local: Option<Ipv6Addr>,
    /// The IGP cost of the next hop; none if it cannot be reached.
    pub igp_cost: Option<u32>,
    /// AS numbers with spaces between, and sets in braces.
    pub as_path: String,
    /// `igp`, `egp` or `incomplete`.
    pub origin: String,
    /// As used in the decision; in a list of received or advertised routes, as on the wire.
    pub local_pref: Option<u32>,
    /// MULTI_EXIT_DISC.
    pub med: Option<u32>,
    /// Standard communities.
    pub communities: Vec<String>,
    /// Extended communities.
    pub extended_communities: Vec<String>,
    /// Large communities.
    pub large_communities: Vec<String>,
    /// ORIGINATOR_ID.
    pub originator_id: Option<Ipv4Addr>,
    /// CLUSTER_LIST.
    pub cluster_list: Vec<Ipv4Addr>,
    /// The AS in the Only to Customer attribute.
    pub only_to_customer: Option<u32>,
    /// The type codes of attributes that are passed on unread.
    pub unknown_attributes: Vec<u8>,
}

/// The rank in use.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Rank {
    /// The configured file.
    pub file: Option<String>,
    /// How many prefixes are ranked.
    pub prefixes: usize,
    /// How many of them have a route.
    #[serde(default)]
    pub matched_prefixes: usize,
    /// Their part of the rank's traffic, from 0 to 1.
    #[serde(default)]
    pub matched_share: f64,
    /// When the rank was read, in RFC 3339.
    pub loaded: Option<String>,
    /// When it expires by its own header, likewise.
    pub expires: Option<String>,
    /// That time has passed. The rank is still used.
    pub expired: bool,
    /// Why the file could not be read when last tried.
    pub error: Option<String>,
    /// The first prefixes.
    pub top: Vec<RankedPrefix>,
}

/// One prefix of the rank.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RankedPrefix {
    /// Its place, from 1.
    pub rank: usize,
    /// The prefix.
    pub prefix: IpNet,
    /// Whether it has a best path.
    pub routed: bool,
    /// That path's next hop.
    pub next_hop: Option<IpAddr>,
}

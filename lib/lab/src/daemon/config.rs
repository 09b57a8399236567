//! One description of a router, from which each daemon's own configuration is written.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use ipnet::IpNet;

/// What a router is to do, whichever daemon runs it.
#[derive(Clone, Debug)]
pub struct RouterConfig {
    /// Its AS number.
    pub asn: u32,
    /// Its BGP identifier.
    pub router_id: Ipv4Addr,
    /// Where it listens, if not on port 179 of every address.
    pub listen: Option<SocketAddr>,
    /// Whether it writes its routes to the kernel.
    pub kernel_routes: bool,
    /// Whether its kernel routes hold a backup too. Only pbgpd can.
    pub fast_reroute: bool,
    /// Whether it has predictive reroute. Only pbgpd can.
    pub predictive_reroute: bool,
    /// Its rank. Only pbgpd takes one.
    pub rank_file: Option<PathBuf>,
    /// Whether pbgpd takes unranked prefixes as they came, as the paper does.
    pub paper_order: bool,
    /// Where it logs each change of best path. Only pbgpd can.
    pub decision_log: Option<PathBuf>,
    /// The directory where it logs UPDATEs and IGP costs. Only pbgpd can.
    pub update_log: Option<PathBuf>,
    /// TOML that defines the policy `import`, which then judges the routes taken from other ASes.
    /// Only pbgpd takes it.
    pub import_policy: Option<String>,
    /// Whether it is returning from a graceful restart. BIRD must be told; pbgpd sees it.
    pub is_recovering: bool,
    /// The prefixes that it originates.
    pub networks: Vec<IpNet>,
    /// Its BGP neighbors.
    pub neighbors: Vec<NeighborConfig>,
}

/// One neighbor of a router.
#[derive(Clone, Debug)]
pub struct NeighborConfig {
    /// The neighbor's address.
    pub address: IpAddr,
    /// The neighbor's AS number.
    pub asn: u32,
    /// The neighbor's port.
    pub port: u16,
    /// The address to connect from.
    pub local_address: Option<IpAddr>,
    /// Whether to exchange IPv4 unicast routes.
    pub ipv4: bool,
    /// Whether to exchange IPv6 unicast routes.
    pub ipv6: bool,
    /// Whether to wait for the neighbor to connect.
    pub passive: bool,
    /// Whether to accept its routes.
    pub import: bool,
    /// Whether to send it routes.
    pub export: bool,
    /// Whether to name ourselves as the next hop of the routes sent to an iBGP neighbor.
    pub next_hop_self: bool,
    /// Whether an iBGP neighbor shares a link with us and only ever names itself as next hop.
    pub direct: bool,
    /// Whether to reflect routes for it.
    pub reflector_client: bool,
    /// Whether to offer four-byte AS numbers.
    pub four_byte_as: bool,
    /// The local preference given to its routes.
    pub local_pref: Option<u32>,
    /// The hold time, in seconds.
    pub hold_time: u16,
    /// The least time between announcements, in seconds.
    pub mrai: u16,
    /// Whether that time is halved for prefixes that the neighbor does not advertise. Only pbgpd can.
    pub dup: bool,
    /// The top share of traffic that the MRAI does not hold back. Only pbgpd can.
    pub mrai_exempt_share: Option<f64>,
    /// Whether BFD watches the neighbor. Over several hops, BIRD and FRR need `local_address`.
    pub bfd: Option<Bfd>,
    /// Whether to take several paths for a prefix. FRR always offers to.
    pub add_path_receive: bool,
    /// Which paths to send beside the best.
    pub add_path_send: AddPathSend,
    /// The top share of traffic for which they are sent. Only pbgpd can.
    pub add_path_share: Option<f64>,
    /// Whether to send the best external path where an internal one wins. Only pbgpd can.
    pub best_external: bool,
    /// Whether to take part in graceful restart, on both sides of it.
    pub graceful_restart: bool,
    /// More lines about this neighbor, in the daemon's own language. For FRR, each is what follows
    /// `neighbor ADDRESS`, unless it starts with `bgp`. For BIRD, one that starts with a family goes
    /// in that channel.
    pub extra: Vec<String>,
}

/// The timers of a BFD session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bfd {
    /// The time between packets, both ways, in milliseconds.
    pub interval_ms: u32,
    /// How many packets may be missed.
    pub multiplier: u8,
}

/// Which paths a neighbor is sent beside the best (RFC 7911).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddPathSend {
    /// No other.
    None,
    /// One more. BIRD and FRR cannot.
    Backup,
    /// Every one.
    All,
}

impl RouterConfig {
    /// A router that writes kernel routes and has no neighbors yet.
    pub fn new(asn: u32, router_id: Ipv4Addr) -> Self {
        Self {
            asn,
            router_id,
            listen: None,
            kernel_routes: true,
            fast_reroute: false,
            predictive_reroute: false,
            rank_file: None,
            paper_order: false,
            decision_log: None,
            update_log: None,
            import_policy: None,
            is_recovering: false,
            networks: Vec::new(),
            neighbors: Vec::new(),
        }
    }

    pub(super) fn any_neighbor(&self, wants: impl Fn(&NeighborConfig) -> bool) -> bool {
        self.neighbors.iter().any(wants)
    }

    pub(super) fn uses_bfd(&self) -> bool {
        self.any_neighbor(|neighbor| neighbor.bfd.is_some())
    }
}

impl NeighborConfig {
    /// A neighbor with whom all routes of its address's family are exchanged.
    pub fn new(address: impl Into<IpAddr>, asn: u32) -> Self {
        let address = address.into();
        Self {
            address,
            asn,
            port: 179,
            local_address: None,
            ipv4: address.is_ipv4(),
            ipv6: address.is_ipv6(),
            passive: false,
            import: true,
            export: true,
            next_hop_self: false,
            direct: false,
            reflector_client: false,
            four_byte_as: true,
            local_pref: None,
            hold_time: 90,
            mrai: 0,
            dup: false,
            mrai_exempt_share: None,
            bfd: None,
            add_path_receive: false,
            add_path_send: AddPathSend::None,
            add_path_share: None,
            best_external: false,
            graceful_restart: false,
            extra: Vec::new(),
        }
    }

    /// `ipv4`, `ipv6` or both, which is how every daemon spells them.
    pub(super) fn families(&self) -> impl Iterator<Item = &'static str> {
        [self.ipv4.then_some("ipv4"), self.ipv6.then_some("ipv6")]
            .into_iter()
            .flatten()
    }
}

pub(super) fn family_name(prefix: &IpNet) -> &'static str {
    match prefix {
        IpNet::V4(_) => "ipv4",
        IpNet::V6(_) => "ipv6",
    }
}

/// A configuration file, built a line at a time.
#[derive(Default)]
pub(super) struct Lines(pub(super) String);

impl Lines {
    pub(super) fn add(&mut self, line: impl AsRef<str>) {
        self.0.push_str(line.as_ref());
        self.0.push('\n');
    }

    pub(super) fn add_if(&mut self, wanted: bool, line: impl AsRef<str>) {
        if wanted {
            self.add(line);
        }
    }

    pub(super) fn add_with<T>(&mut self, value: Option<T>, line: impl FnOnce(T) -> String) {
        if let Some(value) = value {
            self.add(line(value));
        }
    }
}

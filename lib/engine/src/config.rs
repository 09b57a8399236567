//! What the engine is told about the router and its neighbors.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::num::NonZeroU8;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use pbgp_policy::Policy;
use pbgp_wire::{AddPath, Asn, AsnWidth, Families, Family, NextHop, Role};
use smart_default::SmartDefault;

use crate::nexthop::InterfaceIndex;
use crate::rank::Share;

/// The settings of a router that last as long as it runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouterConfig {
    /// The local AS.
    pub asn: Asn,
    /// The BGP identifier.
    pub router_id: Ipv4Addr,
    /// What the router puts in CLUSTER_LIST as a reflector.
    pub cluster_id: Ipv4Addr,
    /// Whether best routes go to the kernel. If so, a route whose next hop cannot be reached is
    /// never chosen; if not, it is the last resort.
    pub install_routes: bool,

    /// Whether to [report](crate::Report::Decisions) each change of best path.
    pub record_decisions: bool,
    /// Whether to [report](crate::Report::Moves) each move of traffic.
    pub record_moves: bool,
}

impl RouterConfig {
    /// A router that installs and records nothing, and is a cluster of its own.
    pub fn new(asn: Asn, router_id: Ipv4Addr) -> Self {
        Self {
            asn,
            router_id,
            cluster_id: router_id,
            install_routes: false,

            record_decisions: false,
            record_moves: false,
        }
    }
}

/// The source addresses that this host's own packets get on our routes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[expect(missing_docs, reason = "one for each family")]
pub struct PreferredSources {
    pub ipv4: Option<Ipv4Addr>,
    pub ipv6: Option<Ipv6Addr>,
}

/// Which best routes go to the kernel, and how. It can change while the router runs.
#[derive(Clone, Debug, PartialEq, Eq, SmartDefault)]
pub struct InstallConfig {
    /// Only its verdict and its `discard` count.
    #[default(Arc::new(Policy::accept_all()))]
    pub policy: Arc<Policy>,
    /// How many paths may share a prefix's traffic. They must be equal up to the IGP cost.
    #[default(NonZeroU8::MIN)]
    pub max_paths: NonZeroU8,
    /// Whether those paths may come from different neighboring ASes.
    pub multipath_any_as: bool,
    /// Whether routes that have a backup point at a nexthop group.
    pub fast_reroute: bool,
    /// Each is used only while the host has it.
    pub sources: PreferredSources,
}

/// The paths that a neighbor gets beside the best, where add-path is agreed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ExtraPaths {
    /// Only the best.
    #[default]
    None,
    /// The one that would win if the best's next hop were lost.
    Backup,
    /// Every usable one.
    All,
}

/// What a neighbor may send although the standards have it refused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Allowances {
    /// Paths with an AS_SET (RFC 9774).
    pub as_sets: bool,
    /// An empty AS path on eBGP.
    pub empty_path: bool,
    /// Multicast, loopback and link-local prefixes.
    pub martians: bool,
    /// On one-hop eBGP, a next hop that is not on the shared link (RFC 4271 section 6.3).
    pub off_link_next_hop: bool,
    /// On eBGP, the validation state community, which it is then sent too (RFC 8097).
    pub validation_state: bool,
    /// How often our AS may be in a path.
    pub own_as: u8,
}

/// Which of a neighbor's paths a limit counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Counted {
    /// Those that it announces, before the import policy.
    #[error("received")]
    Received,
    /// Those that the import policy accepts.
    #[error("accepted")]
    Accepted,
    /// Those that it is sent.
    #[error("advertised")]
    Advertised,
}

/// A limit beside [`RoutingConfig::prefix_limit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrefixLimit {
    /// The most paths.
    pub most: u32,
    /// Which.
    pub counted: Counted,
    /// `None` is both together.
    pub family: Option<Family>,
    /// What comes of passing it.
    pub action: LimitAction,
}

/// What a [`PrefixLimit`] does, the gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LimitAction {
    /// The session ends.
    Close,
    /// It is reported.
    Warn,
    /// Further routes are ignored, or not sent.
    Block,
}

impl fmt::Display for PrefixLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let family = self
            .family
            .map(|family| format!("{family} "))
            .unwrap_or_default();
        write!(f, "{} {} {family}prefixes", self.most, self.counted)
    }
}

/// How a neighbor's routes are treated. All of it can change while the session stays up.
/// By default everything passes unchanged, and at once.
#[derive(Clone, Debug, PartialEq, Eq, SmartDefault)]
pub struct RoutingConfig {
    /// Applies to routes from the neighbor.
    #[default(Arc::new(Policy::accept_all()))]
    pub import: Arc<Policy>,
    /// Applies to routes for the neighbor.
    #[default(Arc::new(Policy::accept_all()))]
    pub export: Arc<Policy>,
    /// Replaces LOCAL_PREF on the neighbor's routes, unless the import policy sets it.
    pub local_pref: Option<u32>,
    /// The weight of the neighbor's routes, likewise.
    pub weight: u16,
    /// On eBGP, sends routes with NO_EXPORT too.
    pub ignore_no_export: bool,
    /// Among equal paths that are all from such neighbors, the oldest wins (RFC 5004). For eBGP.
    pub prefer_older: bool,
    /// On iBGP, gives routes learned by eBGP this router as their next hop.
    pub next_hop_self: bool,
    /// On eBGP, leaves a next hop that lies in one of [`Peering::shared_networks`] (RFC 4271 section 5.1.3).
    pub third_party_next_hop: bool,
    /// The neighbor is a client of this route reflector.
    pub reflector_client: bool,
    /// The least time between two announcements of a prefix.
    pub mrai: Duration,
    /// Halves `mrai` for prefixes that the neighbor has not itself announced.
    pub mrai_dup: bool,
    /// Frees from `mrai` the head of the rank that carries this share.
    pub mrai_exempt_share: Option<Share>,
    /// What to send beside the best path, in the families of [`Peering::add_path`].
    pub add_path_send: ExtraPaths,
    /// Limits `add_path_send` to the head of the rank that carries this share.
    pub add_path_share: Option<Share>,
    /// On iBGP, sends the best of the paths learned by eBGP when the best of all is internal.
    pub best_external: bool,
    /// On eBGP, rejects a route whose AS path does not begin with the neighbor's AS.
    pub enforce_first_as: bool,
    /// Drains the session before maintenance: routes both ways are marked as in RFC 8326.
    pub graceful_shutdown: bool,
    /// On eBGP, its routes with GRACEFUL_SHUTDOWN keep their preference.
    pub ignore_graceful_shutdown: bool,
    /// It is taken to forward nothing: its routes are the last resort, with a LOCAL_PREF of 0.
    pub is_avoided: bool,
    /// Sends default routes of our own, whatever the table and the export policy say.
    pub default_originate: bool,
    /// Exceptions to the checks on its routes.
    pub allow: Allowances,
    /// The most paths that it may announce, before policy and in all families together.
    #[default(u32::MAX)]
    pub prefix_limit: u32,
    /// Further limits.
    pub limits: Vec<PrefixLimit>,
    /// The most bytes that its routes may take.
    #[default(usize::MAX)]
    pub memory_limit: usize,
}

impl RoutingConfig {
    /// The limits at which further routes from the neighbor are ignored.
    pub fn blocking_limits(&self) -> impl Iterator<Item = &PrefixLimit> {
        (self.limits.iter())
            .filter(|it| it.action == LimitAction::Block && it.counted != Counted::Advertised)
    }

    /// Those at which further routes are not sent to it.
    pub fn withholding_limits(&self) -> impl Iterator<Item = &PrefixLimit> {
        (self.limits.iter())
            .filter(|it| it.action == LimitAction::Block && it.counted == Counted::Advertised)
    }
}

/// IPv4 routes with IPv6 next hops, which only the receiver has to offer (RFC 8950 section 4).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ExtendedNextHop {
    /// We have offered to take them.
    pub receive: bool,
    /// The neighbor has.
    pub send: bool,
}

/// The facts of one established session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peering {
    /// The neighbor's address.
    pub address: IpAddr,
    /// The neighbor's AS.
    pub asn: Asn,
    /// The AS that the neighbor takes us for. `None` is the router's.
    pub local_asn: Option<Asn>,
    /// The neighbor's BGP identifier.
    pub router_id: Ipv4Addr,
    /// The families that both sides offered.
    pub families: Families,
    /// The width of AS numbers on the wire.
    pub asn_width: AsnWidth,
    /// The link shared with the neighbor, where its link-local next hops are found.
    pub interface: Option<InterfaceIndex>,
    /// The neighbor is one hop away, so on eBGP its next hops must be on that link.
    pub is_one_hop: bool,
    /// By family, the network that the neighbor and this router are both in.
    pub shared_networks: [Option<IpNet>; 2],
    /// This router as the next hop of IPv4 routes.
    pub own_ipv4: Option<NextHop>,
    /// This router as the next hop of IPv6 routes.
    pub own_ipv6: Option<NextHop>,
    /// What this router is to the neighbor (RFC 9234).
    pub local_role: Option<Role>,
    /// UPDATEs may be longer than 4,096 bytes (RFC 8654).
    pub extended_messages: bool,
    /// Which way IPv4 routes may have IPv6 next hops.
    pub extended_next_hop: ExtendedNextHop,
    /// The answer to a ROUTE-REFRESH goes between two markers (RFC 7313).
    pub enhanced_refresh: bool,
    /// The families whose prefixes have path identifiers (RFC 7911), each way.
    pub add_path: AddPath,
    /// Stale routes stay through several restarts in a row (RFC 8538, RFC 9494).
    pub outlasts_restarts: bool,
    /// We have offered long-lived graceful restart, so its routes with LLGR_STALE are the last resort.
    pub demotes_stale: bool,
    /// It has offered that too, and so may be sent such routes.
    pub takes_stale: bool,
}

impl Peering {
    /// A session of both families with no extension, no link and no next hop of ours.
    pub fn plain(address: IpAddr, asn: Asn, router_id: Ipv4Addr) -> Self {
        Self {
            address,
            asn,
            router_id,
            local_asn: None,
            families: Families::ALL,
            asn_width: AsnWidth::Four,
            interface: None,
            is_one_hop: false,
            shared_networks: [None; 2],
            own_ipv4: None,
            own_ipv6: None,
            local_role: None,
            extended_messages: false,
            extended_next_hop: ExtendedNextHop::default(),
            enhanced_refresh: false,
            add_path: AddPath::default(),
            outlasts_restarts: false,
            demotes_stale: false,
            takes_stale: false,
        }
    }

    /// Whether a route of `family` can be sent with `address` as its next hop.
    pub(crate) fn takes_next_hop(&self, family: Family, address: IpAddr) -> bool {
        match family {
            Family::Ipv4 => address.is_ipv4() || self.extended_next_hop.send,
            Family::Ipv6 => address.is_ipv6(),
        }
    }

    pub(crate) fn own_next_hop(&self, family: Family) -> Option<NextHop> {
        match family {
            Family::Ipv4 => self.own_ipv4,
            Family::Ipv6 => self.own_ipv6,
        }
    }
}

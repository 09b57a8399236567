//! What the kernel tells of its links, its addresses and the routes that are not ours.

use std::net::IpAddr;

use ipnet::IpNet;
use pbgp_wire::Family;

/// The kernel's number for an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct InterfaceIndex(pub u32);

/// Where packets go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Gateway {
    /// An address on the link.
    pub address: IpAddr,
    /// The link.
    pub interface: InterfaceIndex,
    /// The address is on the link although no connected network holds it.
    pub is_onlink: bool,
}

/// One path of a route that is not pbgp's. A multipath route is several of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Default)]
pub struct UnderlayRoute {
    /// The destination.
    pub prefix: IpNet,
    /// The lower metric wins; for a route through a gateway it is the IGP cost.
    pub metric: u32,
    /// Tells apart routes that differ in nothing else here. The paths of one route share it.
    pub identity: u64,
    /// A tag that an IGP may put its cost in.
    pub realm: Option<u32>,
    /// `None` for a route that forwards nothing: a black hole, or an address of this host.
    pub interface: Option<InterfaceIndex>,
    /// `None` for a connected network.
    pub gateway: Option<IpAddr>,
    /// See [`Gateway::is_onlink`].
    pub is_onlink: bool,
    /// What it is for.
    pub kind: RouteKind,
    /// The number of the program that made it.
    pub protocol: u8,
    /// It has our table and metric, so writing our route to its prefix could overwrite it.
    pub is_rival: bool,
}

/// A change to the kernel's other routes, or to its links.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum UnderlayChange {
    /// These are now all the routes of a family.
    Routes(Family, Vec<UnderlayRoute>),
    /// A path was added.
    Added(UnderlayRoute),
    /// A path was removed.
    Removed(UnderlayRoute),
    /// The first route with this prefix and metric is being replaced by the paths added next.
    Replaced {
        /// The route's destination.
        prefix: IpNet,
        /// The route's metric.
        metric: u32,
    },
    /// A link can, or cannot, carry packets. A link never mentioned can.
    Link {
        /// The link.
        interface: InterfaceIndex,
        /// Whether it is up and has a carrier.
        usable: bool,
    },
    /// The kernel may have dropped every route through this interface, as it does in silence when
    /// the interface is set down or loses an address.
    Flushed(InterfaceIndex),
    /// A link has this name, or with none, is gone.
    Named(InterfaceIndex, Option<String>),
    /// These are now all the addresses that the host can use.
    Addresses(Vec<OwnAddress>),
    /// ARP or neighbor discovery has found a host, or has given up on it.
    Neighbor {
        /// Its link.
        interface: InterfaceIndex,
        /// Its address.
        address: IpAddr,
        /// Whether it answers.
        answers: bool,
    },
}

impl UnderlayChange {
    /// Whether it may change the way to `address`.
    pub(crate) fn may_affect(&self, address: IpAddr) -> bool {
        match self {
            Self::Added(UnderlayRoute { prefix, .. })
            | Self::Removed(UnderlayRoute { prefix, .. })
            | Self::Replaced { prefix, .. } => prefix.contains(&address),
            Self::Neighbor { .. } => false,
            Self::Routes(..)
            | Self::Link { .. }
            | Self::Flushed(_)
            | Self::Named(..)
            | Self::Addresses(_) => true,
        }
    }
}

/// How a route drops its traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub enum Discard {
    /// In silence.
    #[error("blackhole")]
    Blackhole,
    /// With an ICMP error.
    #[error("unreachable")]
    Unreachable,
}

/// What a route of the kernel's is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Default)]
pub enum RouteKind {
    /// It forwards.
    #[default]
    Unicast,
    /// It drops its traffic.
    Discard(Discard),
    /// An address of this host, a broadcast address or the like.
    Other,
    /// It is not in the main table, and matters only as a rival.
    Elsewhere,
}

/// An address of this host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OwnAddress {
    /// Its link.
    pub interface: InterfaceIndex,
    /// The address.
    pub address: IpAddr,
    /// The addresses that it reaches without a gateway.
    pub connected: IpNet,
}

impl UnderlayRoute {
    /// A unicast route that leads nowhere yet.
    pub fn new(prefix: IpNet) -> Self {
        Self {
            prefix,
            ..Self::default()
        }
    }
}

/// Whether `address` means nothing without its link.
pub(crate) fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

//! What a policy knows of a route.

use std::net::IpAddr;

use pbgp_wire::{AsPath, Asn, PathAttributes, Role};

use crate::Policy;
use crate::change::without;

/// How this router has come by a route of its own, the preferred way first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[expect(missing_docs, reason = "they are the words of the configuration")]
pub enum LocalSource {
    #[error("static")]
    Static,
    #[error("network")]
    Network,
    #[error("connected")]
    Connected,
    #[error("kernel")]
    Kernel,
}

/// What a route of the kernel's does with its traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[expect(missing_docs, reason = "they are the words of iproute2")]
pub enum RouteType {
    #[error("unicast")]
    Unicast,
    #[error("blackhole")]
    Blackhole,
    #[error("unreachable")]
    Unreachable,
}

/// Everything about a route but its prefix.
#[derive(Clone, Copy, Debug)]
pub struct RouteFacts<'a> {
    /// As they entered the policy.
    pub attributes: &'a PathAttributes,
    /// A route originated here has none.
    pub next_hop: Option<IpAddr>,
    /// What the neighbor that sent the route is to us.
    pub neighbor_role: Option<Role>,
    /// The AS of that neighbor, if the route was learned over eBGP.
    pub external_asn: Option<Asn>,
    /// How it was originated here, if it was.
    pub local: Option<LocalSource>,
    /// Its traffic is dropped.
    pub is_discarded: bool,
    /// Known only while it is being redistributed.
    pub interface: Option<&'a str>,
    /// Likewise, the number of the program that gave it to the kernel.
    pub protocol: Option<u8>,
    /// Likewise.
    pub route_type: Option<RouteType>,
    /// Our AS.
    pub local_asn: Asn,
}

impl<'a> RouteFacts<'a> {
    /// A route from iBGP, of which nothing else is known.
    pub fn new(attributes: &'a PathAttributes, local_asn: Asn) -> Self {
        Self {
            attributes,
            next_hop: None,
            neighbor_role: None,
            external_asn: None,
            local: None,
            is_discarded: false,
            interface: None,
            protocol: None,
            route_type: None,
            local_asn,
        }
    }

    /// The origin AS by RFC 6811: ours if the path never left us, and none if it ends in a set.
    pub fn origin(&self) -> Option<Asn> {
        let path = &self.attributes.as_path;
        match path.segments().last() {
            Some(last) if !last.kind.is_confederation() => path.origin_asn(),
            // Or a neighbor could pass for us by sending no path at all.
            _ => self.external_asn.is_none().then_some(self.local_asn),
        }
    }

    /// The origins that the export policy `policy` may leave the route with.
    pub fn sent_origins(&self, policy: &Policy) -> SentOrigins {
        // A path that is empty goes out as ours.
        let origin = |path: &AsPath| match path.segments().next() {
            Some(_) => path.origin_asn(),
            None => Some(self.local_asn),
        };
        let path = &self.attributes.as_path;
        let kept = origin(path);
        SentOrigins {
            kept,
            after_removal: match &policy.removed_asns {
                Some(set) if kept.is_none_or(|asn| set.contains(asn)) => {
                    origin(&without(set, path))
                }
                _ => kept,
            },
        }
    }
}

/// A route's origin AS as a neighbor would see it, which is what counts on export (RFC 8893).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct SentOrigins {
    pub(crate) kept: Option<Asn>,
    pub(crate) after_removal: Option<Asn>,
}

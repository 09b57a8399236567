//! Next hops that lie in a static route of ours, or in a black hole.

use std::net::IpAddr;

use ipnet::IpNet;

use super::underlay::Reach;
use super::{Discard, RouteKind, Scope, ScopedNextHop, Underlay};

/// Where a static route leads.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StaticTarget {
    /// Nowhere.
    Discard(Discard),
    /// To a gateway.
    Via {
        /// It resolves through the kernel's other routes alone, so never through its own route.
        /// The unspecified one, with a link, makes a device route.
        address: IpAddr,
        /// The name of the link that it must be on.
        interface: Option<String>,
    },
}

impl Underlay {
    /// `None` if the route names a link that is not there.
    pub fn next_hop_of(&self, target: &StaticTarget) -> Option<ScopedNextHop> {
        Some(match target {
            &StaticTarget::Discard(kind) => ScopedNextHop::discarding(kind),
            StaticTarget::Via {
                address,
                interface: None,
            } => ScopedNextHop::new((*address).into(), Scope::Kernel, None),
            StaticTarget::Via {
                address,
                interface: Some(name),
            } => {
                let scope = match address.is_unspecified() {
                    true => Scope::Direct,
                    false => Scope::Link,
                };
                ScopedNextHop::new((*address).into(), scope, Some(self.interface_named(name)?))
            }
        })
    }

    /// Whether `target` can be used.
    pub fn resolves(&self, target: &StaticTarget) -> bool {
        (self.next_hop_of(target)).is_some_and(|next_hop| self.reach(next_hop).is_some())
    }

    /// The length of the longest route to `address`, static ones included; 0 if there is none.
    pub fn longest_route(&self, address: IpAddr) -> u8 {
        let own = self.statics.get_lpm(&address.into());
        own.map_or(0, |(prefix, _)| prefix.prefix_len())
            .max(self.longest_match(address))
    }

    /// What comes of `address`, if a static route is its longest match.
    pub(super) fn resolve_by_static(&self, address: IpAddr) -> Option<Option<Reach>> {
        let host = address.into();
        let covers = Vec::from_iter(self.statics.cover(&host));
        let longer = (covers.into_iter().rev())
            .take_while(|(prefix, _)| prefix.prefix_len() > self.longest_match(address));
        let mut targets = longer.flat_map(|(prefix, all)| all.iter().map(move |it| (prefix, it)));
        targets.find_map(|(prefix, target)| match target {
            &StaticTarget::Discard(kind) => Some(self.fall_into(prefix, kind)),
            StaticTarget::Via { .. } => {
                let mut reach = self.reach(self.next_hop_of(target)?)?;
                for it in reach
                    .gateways
                    .iter_mut()
                    .filter(|it| it.address.is_unspecified())
                {
                    (it.address, it.is_onlink) = (address, true);
                }
                Some(Some(reach))
            }
        })
    }

    /// What comes of a next hop in the discard route to `prefix` (RFC 5635).
    ///
    /// One with other routes inside is an aggregate, and a default route is one too. A next hop falls
    /// into those when its IGP route goes, and its prefixes must then fail over.
    pub(super) fn fall_into(&self, prefix: IpNet, kind: Discard) -> Option<Reach> {
        let mut inside = self.within(&prefix).filter(|route| route.prefix != prefix);
        let is_aggregate = prefix.prefix_len() == 0
            || inside.any(|route| !matches!(route.kind, RouteKind::Discard(_)));
        (kind == Discard::Blackhole && !is_aggregate).then(|| Reach::discarding(kind))
    }
}

//! The addresses of an experiment's hosts. They break the last ties of the decision process.

use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::Ipv4Net;

use crate::Experiment;

/// Every IPv4 address of an experiment is in the range set aside for benchmarks (RFC 2544).
pub const LAB_ADDRESSES: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(198, 18, 0, 0), 15);
/// No link has this number, or the two before it.
const LOOPBACKS: u8 = 255;

/// A host's addresses on one link, or those of its loopback.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Host {
    /// In 198.18.0.0/16. It is also the host's BGP identifier.
    pub ipv4: Ipv4Addr,
    /// In 2001:2::/48.
    pub ipv6: Ipv6Addr,
}

impl Host {
    /// The addresses of a router that belong to no link.
    pub fn loopback(router: usize) -> Self {
        Self::new(LOOPBACKS, router as u8 + 1)
    }

    /// The two ends of a link. Those between routers count from 0, and those from a router to each
    /// provider and then to each customer follow them.
    pub fn ends_of_link(link: usize) -> [Self; 2] {
        [1, 2].map(|end| Self::new(link as u8 + 1, end))
    }

    /// What probes are sent to. Every provider holds it.
    pub fn probe_target() -> Self {
        Self::new(LOOPBACKS - 2, 1)
    }

    /// The loopback of a provider that is reached through the IGP.
    pub(crate) fn exit(provider: usize) -> Self {
        Self::new(LOOPBACKS - 1, provider as u8 + 1)
    }

    pub(crate) fn new(network: u8, host: u8) -> Self {
        Self {
            ipv4: Ipv4Addr::new(198, 18, network, host),
            ipv6: Ipv6Addr::new(0x2001, 2, 0, network.into(), 0, 0, 0, host.into()),
        }
    }
}

impl Experiment {
    /// The link that a BGP session runs on, unless it runs between loopbacks. An AS of two routers
    /// has no need of those, and daemons are faster with next hops that they need not resolve.
    pub fn direct_link(&self, ends: [usize; 2]) -> Option<usize> {
        let asn = self.routers[ends[0]].asn;
        let members = self.routers.iter().filter(|router| router.asn == asn);
        let direct = !self.is_internal(ends) || members.count() == 2;
        self.link_between(ends).filter(|_| direct)
    }
}

//! What a rule can do to a route.

use std::net::IpAddr;

use pbgp_wire::{AsPath, Asn, PathAttributes};

use crate::bogons::PRIVATE_ASNS;
use crate::community::{AnyCommunity, CommunityPattern};

/// The next hop that a policy asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum NewNextHop {
    /// Our own address.
    Own,
    /// This address.
    Address(IpAddr),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Change {
    LocalPref(u32),
    Med(Option<u32>),
    NextHop(NewNextHop),
    RemovePrivateAs,
    Prepend(u8),
    RemoveCommunity(CommunityPattern),
    AddCommunity(AnyCommunity),
}

impl Change {
    pub fn apply(
        &self,
        attributes: &mut PathAttributes,
        next_hop: &mut Option<NewNextHop>,
        prepended: Option<Asn>,
    ) {
        match self {
            Self::LocalPref(value) => attributes.local_pref = Some(*value),
            Self::Med(value) => attributes.med = *value,
            Self::NextHop(new) => *next_hop = Some(*new),
            Self::RemovePrivateAs => attributes.as_path = without_private(&attributes.as_path),
            Self::Prepend(times) => {
                let asns = (0..*times).filter_map(|_| prepended);
                asns.for_each(|asn| attributes.as_path.prepend(asn));
            }
            Self::RemoveCommunity(pattern) => pattern.remove_from(attributes),
            Self::AddCommunity(community) => community.add_to(attributes),
        }
    }
}

pub fn is_private(asn: Asn) -> bool {
    PRIVATE_ASNS.iter().any(|range| range.contains(&asn.0))
}

pub fn without_private(path: &AsPath) -> AsPath {
    let is_public = |&asn: &Asn| !is_private(asn);
    let mut public = AsPath::default();
    for segment in path.segments() {
        public.push_segment(segment.kind, segment.asns().filter(is_public));
    }
    public
}

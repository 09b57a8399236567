//! What a rule can do to a route.

use std::net::IpAddr;
use std::sync::Arc;

use pbgp_wire::{AsPath, Asn, Origin, PathAttributes};

use crate::as_set::AsSet;
use crate::community::{AnyCommunity, CommunityPattern};

/// The next hop that a policy asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum NewNextHop {
    /// Our own address.
    Own,
    /// This address.
    Address(IpAddr),
    /// The one that the route has, which for a route of our own is its gateway.
    Unchanged,
}

/// What a policy asks for beside its changes to the attributes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Effects {
    /// By family, another next hop. An address is only for its own.
    pub next_hops: [Option<NewNextHop>; 2],
    /// The kernel is to drop the route's traffic.
    pub discards: bool,
    /// A redistributed route is to lose to any learned one.
    pub is_fallback: bool,
    /// A preference that counts before all attributes, on this router alone.
    pub weight: Option<u16>,
    /// The MED is to be the IGP cost of the next hop.
    pub med_is_igp_cost: bool,
}

impl Effects {
    /// What is to take the place of the next hop `old`.
    pub fn next_hop_for(&self, old: IpAddr) -> Option<NewNextHop> {
        self.next_hops[usize::from(old.is_ipv6())]
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub enum Change {
    Discard,
    Fallback,
    Weight(u16),
    MedFromIgp,
    Origin(Origin),
    ClearPath,
    PrependAs(Asn),
    LocalPref(u32),
    Med(Option<u32>),
    NextHop(NewNextHop),
    RemoveAs(AsSet),
    Prepend(u8),
    RemoveCommunity(CommunityPattern),
    AddCommunity(AnyCommunity),
    /// With what the log says of the route.
    Log(Arc<str>),
}

impl Change {
    /// The ASes that it takes out of the path.
    pub fn removed_asns(&self) -> Option<&AsSet> {
        match self {
            Self::RemoveAs(set) => Some(set),
            _ => None,
        }
    }

    /// Whether a rule that rejects may have it.
    pub fn suits_rejection(&self) -> bool {
        matches!(self, Self::AddCommunity(_) | Self::Log(_))
    }

    /// Makes it, if it is one to the communities.
    pub fn apply_to_communities(&self, attributes: &mut PathAttributes) {
        if matches!(self, Self::RemoveCommunity(_) | Self::AddCommunity(_)) {
            self.apply(attributes, &mut Effects::default(), None);
        }
    }

    pub fn apply(
        &self,
        attributes: &mut PathAttributes,
        effects: &mut Effects,
        prepended: Option<Asn>,
    ) {
        match self {
            Self::LocalPref(value) => attributes.local_pref = Some(*value),
            Self::Discard => effects.discards = true,
            Self::Fallback => effects.is_fallback = true,
            Self::Weight(value) => effects.weight = Some(*value),
            Self::Med(value) => (attributes.med, effects.med_is_igp_cost) = (*value, false),
            Self::MedFromIgp => effects.med_is_igp_cost = true,
            Self::Origin(origin) => attributes.origin = *origin,
            Self::NextHop(new @ NewNextHop::Address(address)) => {
                effects.next_hops[usize::from(address.is_ipv6())] = Some(*new)
            }
            Self::NextHop(new) => effects.next_hops = [Some(*new); 2],
            Self::ClearPath => attributes.as_path = AsPath::default(),
            Self::PrependAs(asn) => attributes.as_path.prepend(*asn),
            Self::RemoveAs(set) => attributes.as_path = without(set, &attributes.as_path),
            Self::Prepend(times) => {
                let asns = (0..*times).filter_map(|_| prepended);
                asns.for_each(|asn| attributes.as_path.prepend(asn));
            }
            Self::RemoveCommunity(pattern) => pattern.remove_from(attributes),
            Self::AddCommunity(community) => community.add_to(attributes),
            Self::Log(_) => {}
        }
    }
}

pub fn without(set: &AsSet, path: &AsPath) -> AsPath {
    let stays = |&asn: &Asn| !set.contains(asn);
    let mut left = AsPath::default();
    for segment in path.segments() {
        left.push_segment(segment.kind, segment.asns().filter(stays));
    }
    left
}

//! What a rule can ask of a route. A condition with several values holds if any of them does.

use std::fmt;
use std::sync::Arc;

use pbgp_wire::{Origin, Role};

use crate::RouteType;
use crate::as_set::AsSet;
use crate::community::CommunityPattern;
use crate::path_pattern::PathPattern;
use crate::prefix_set::PrefixSet;
use crate::{AspaState, LocalSource, RouteFacts, Rpki, Validity};

/// A condition, and whether it has to hold (`if`) or to fail (`unless`).
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Test<C> {
    pub condition: C,
    pub wanted: bool,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub enum PrefixCondition {
    Within(Vec<Arc<PrefixSet>>),
    Rpki(Vec<Validity>),
}

/// Where a route was learned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    Local,
    Only(LocalSource),
    Ebgp,
    Ibgp,
}

impl Source {
    pub const ALL: [Self; 6] = [
        Self::Local,
        Self::Only(LocalSource::Static),
        Self::Only(LocalSource::Connected),
        Self::Only(LocalSource::Kernel),
        Self::Ebgp,
        Self::Ibgp,
    ];

    fn includes(self, route: &RouteFacts) -> bool {
        match self {
            Self::Local => route.local.is_some(),
            Self::Only(source) => route.local == Some(source),
            Self::Ebgp => route.external_asn.is_some(),
            Self::Ibgp => route.local.is_none() && route.external_asn.is_none(),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Local => "local",
            Self::Only(source) => return source.fmt(f),
            Self::Ebgp => "ebgp",
            Self::Ibgp => "ibgp",
        })
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub enum RouteCondition {
    Source(Vec<Source>),
    Discard(bool),
    Protocol(Vec<u8>),
    RouteType(Vec<RouteType>),
    Interface(Vec<glob::Pattern>),
    CommunitiesMoreThan(usize),
    Role(Vec<Role>),
    Origin(Vec<Origin>),
    NextHop(Vec<Arc<PrefixSet>>),
    OriginAs(AsSet),
    PathLongerThan(usize),
    PathContains(AsSet),
    PathHasSet(bool),
    Path(Vec<PathPattern>),
    /// The route carries all of one of these.
    Community(Vec<Vec<CommunityPattern>>),
    Aspa(Vec<AspaState>),
}

impl RouteCondition {
    pub fn holds(&self, route: &RouteFacts, rpki: &Rpki) -> bool {
        let attributes = route.attributes;
        let path = &attributes.as_path;
        match self {
            Self::Source(sources) => sources.iter().any(|source| source.includes(route)),
            Self::Discard(is_discarded) => route.is_discarded == *is_discarded,
            Self::Protocol(protocols) => route.protocol.is_some_and(|it| protocols.contains(&it)),
            Self::RouteType(types) => route.route_type.is_some_and(|it| types.contains(&it)),
            Self::Interface(patterns) => {
                (route.interface).is_some_and(|name| patterns.iter().any(|it| it.matches(name)))
            }
            Self::CommunitiesMoreThan(count) => {
                attributes.communities.len()
                    + attributes.large_communities.len()
                    + attributes.extended_communities.len()
                    > *count
            }
            Self::Role(roles) => route.neighbor_role.is_some_and(|r| roles.contains(&r)),
            Self::Origin(origins) => origins.contains(&attributes.origin),
            Self::NextHop(sets) => route
                .next_hop
                .is_some_and(|address| sets.iter().any(|set| set.contains(&address.into()))),
            Self::OriginAs(set) => route.origin().is_some_and(|asn| set.contains(asn)),
            Self::PathLongerThan(length) => path.length() > *length,
            Self::PathContains(set) => path.asns().any(|asn| set.contains(asn)),
            Self::PathHasSet(has_set) => path.has_set() == *has_set,
            Self::Path(patterns) => patterns.iter().any(|pattern| pattern.matches(path)),
            Self::Community(groups) => groups
                .iter()
                .any(|all| all.iter().all(|it| it.is_in(attributes))),
            Self::Aspa(states) => states.contains(&rpki.verify(route)),
        }
    }
}

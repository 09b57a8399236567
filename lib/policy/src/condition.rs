//! What a rule can ask of a route. A condition with several values holds if any of them does.

use std::fmt;
use std::sync::Arc;

use pbgp_wire::{Origin, Role};

use crate::as_set::AsSet;
use crate::community::CommunityPattern;
use crate::path_pattern::PathPattern;
use crate::prefix_set::PrefixSet;
use crate::{AspaState, RouteFacts, Rpki, Validity};

/// A condition, and whether it has to hold (`if`) or to fail (`unless`).
#[derive(Debug, PartialEq, Eq)]
pub struct Test<C> {
    pub condition: C,
    pub wanted: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum PrefixCondition {
    Within(Vec<Arc<PrefixSet>>),
    Rpki(Vec<Validity>),
}

/// Where a route was learned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Local,
    Ebgp,
    Ibgp,
}

impl Source {
    pub const ALL: [Self; 3] = [Self::Local, Self::Ebgp, Self::Ibgp];
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Local => "local",
            Self::Ebgp => "ebgp",
            Self::Ibgp => "ibgp",
        })
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum RouteCondition {
    Source(Vec<Source>),
    Role(Vec<Role>),
    Origin(Vec<Origin>),
    NextHop(Vec<Arc<PrefixSet>>),
    OriginAs(AsSet),
    PathLongerThan(usize),
    PathContains(AsSet),
    PathHasSet(bool),
    Path(Vec<PathPattern>),
    Community(Vec<CommunityPattern>),
    Aspa(Vec<AspaState>),
}

impl RouteCondition {
    pub fn holds(&self, route: &RouteFacts, rpki: &Rpki) -> bool {
        let attributes = route.attributes;
        let path = &attributes.as_path;
        match self {
            Self::Source(sources) => sources.contains(&match route {
                RouteFacts { is_local: true, .. } => Source::Local,
                _ if route.external_asn.is_some() => Source::Ebgp,
                _ => Source::Ibgp,
            }),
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
            Self::Community(patterns) => patterns.iter().any(|pattern| pattern.is_in(attributes)),
            Self::Aspa(states) => states.contains(&rpki.verify(route)),
        }
    }
}

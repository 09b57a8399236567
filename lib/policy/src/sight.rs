//! What a policy can tell routes apart by. Routes that agree in all of it fare alike.

use ipnet::IpNet;
use pbgp_wire::PathAttributes;

use crate::Policy;
use crate::community::CommunityPattern;
use crate::condition::{PrefixCondition, RouteCondition};

impl Policy {
    /// Whether a condition reads more of the AS path than its length.
    pub fn tests_as_numbers(&self) -> bool {
        use RouteCondition::{OriginAs, Path, PathContains, PathHasSet};
        let reads_path = |condition| {
            matches!(
                condition,
                &(OriginAs(_) | PathContains(_) | PathHasSet(_) | Path(_))
            )
        };
        self.uses_rpki() || self.route_conditions().any(reads_path)
    }

    /// Whether the length of the path that it leaves depends on the numbers in that path.
    pub fn removes_as_numbers(&self) -> bool {
        self.removed_asns.is_some()
    }

    /// Leaves only the communities that none of its conditions asks about.
    pub fn remove_tested_communities(&self, attributes: &mut PathAttributes) {
        for condition in self.route_conditions() {
            match condition {
                RouteCondition::Community(groups) => {
                    (groups.iter().flatten()).for_each(|pattern| pattern.remove_from(attributes))
                }
                RouteCondition::CommunitiesMoreThan(_) => {
                    CommunityPattern::Any.remove_from(attributes)
                }
                _ => {}
            }
        }
    }

    /// For each of its conditions on prefix sets, whether `prefix` meets it.
    pub fn memberships(&self, prefix: IpNet) -> impl Iterator<Item = bool> {
        let tests = self.rules.iter().flat_map(|rule| &rule.prefix_tests);
        tests.filter_map(move |test| match &test.condition {
            PrefixCondition::Within(sets) => Some(sets.iter().any(|set| set.contains(&prefix))),
            PrefixCondition::Rpki(_) => None,
        })
    }

    fn route_conditions(&self) -> impl Iterator<Item = &RouteCondition> {
        let tests = self.rules.iter().flat_map(|rule| &rule.route_tests);
        tests.map(|test| &test.condition)
    }
}

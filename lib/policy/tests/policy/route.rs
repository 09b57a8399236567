//! A route to put through a policy.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use pbgp_policy::{Library, NewNextHop, Policy, RouteFacts, Rpki, Verdict};
use pbgp_wire::{AsPath, Asn, PathAttributes, Role};

pub const OUR_AS: Asn = Asn(10);

/// The policy named `p` in `text`.
pub fn policy(text: &str) -> Arc<Policy> {
    Library::from_toml(text).unwrap().policy("p").unwrap()
}

/// A policy that accepts on `conditions`.
pub fn filter(conditions: &str) -> Arc<Policy> {
    policy(&format!("[[policy.p]]\naction = 'accept'\n{conditions}"))
}

#[derive(Clone)]
pub struct Route {
    pub prefix: IpNet,
    pub attributes: PathAttributes,
    pub next_hop: Option<IpAddr>,
    pub role: Option<Role>,
    pub is_external: bool,
    pub neighbor_as: Asn,
}

impl Route {
    pub fn new(prefix: &str, path: &[u32]) -> Self {
        let as_path = AsPath::sequence(path.iter().copied().map(Asn));
        Self {
            prefix: prefix.parse().unwrap(),
            attributes: PathAttributes {
                as_path,
                ..PathAttributes::default()
            },
            next_hop: Some([192, 0, 2, 1].into()),
            role: None,
            is_external: true,
            neighbor_as: Asn(path.first().copied().unwrap_or(1)),
        }
    }

    pub fn through(path: &[u32]) -> Self {
        Self::new("198.51.100.0/24", path)
    }

    pub fn facts(&self) -> RouteFacts<'_> {
        RouteFacts {
            next_hop: self.next_hop,
            neighbor_role: self.role,
            external_asn: self.is_external.then_some(self.neighbor_as),
            local: self
                .next_hop
                .is_none()
                .then_some(pbgp_policy::LocalSource::Network),
            ..RouteFacts::new(&self.attributes, OUR_AS)
        }
    }

    pub fn verdict(&self, policy: &Policy, rpki: &Rpki) -> Verdict {
        let facts = self.facts();
        policy.judge(
            policy.screen(&facts, rpki),
            &self.prefix,
            facts.origin(),
            rpki,
        )
    }

    pub fn after(&self, policy: &Policy) -> Option<(PathAttributes, Option<NewNextHop>)> {
        let Verdict::Accept(rules) = self.verdict(policy, &Rpki::default()) else {
            return None;
        };
        let mut attributes = self.attributes.clone();
        let next_hop = policy.apply(rules, &mut attributes, OUR_AS).next_hops[0];
        Some((attributes, next_hop))
    }

    pub fn passes(&self, policy: &Policy) -> bool {
        self.after(policy).is_some()
    }
}

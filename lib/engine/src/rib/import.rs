//! What happens to a route between the Adj-RIB-In and the decision.
//!
//! Whatever depends on the attributes alone is worked out once for each set. That leaves, for each
//! prefix, only its lookups in prefix sets and in the RPKI.

use ipnet::IpNet;
use pbgp_policy::{NewNextHop, Policy, RouteFacts, Rpki, Rules, Verdict};
use pbgp_wire::{Asn, Community, NextHop, PathAttributes, Role};

use super::{AttributesId, Rib, Source, SourceKind, Stage};

/// Why a received route takes no part in the decision.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    /// The policy, and the rule if one did it.
    #[error("rejected by {0}")]
    Policy(String),
    /// See [`RoutingConfig::enforce_first_as`](crate::RoutingConfig::enforce_first_as).
    #[error("its AS path does not begin with the neighbor's AS")]
    FirstAs,
    /// RFC 9234 section 5.
    #[error("a route leak, by its Only to Customer attribute")]
    Leak,
    /// The prefix is still waiting to be decided.
    #[error("not yet examined")]
    Pending,
}

/// How far a policy gets with an attribute set before it needs a prefix.
#[derive(Clone, Copy, Default)]
pub(crate) struct Screened {
    rules: Rules,
    origin: Option<Asn>,
}

impl Screened {
    #[inline]
    pub fn judge(&self, policy: &Policy, prefix: &IpNet, rpki: &Rpki) -> Verdict {
        policy.judge(self.rules, prefix, self.origin, rpki)
    }
}

/// What is known of importing one received set.
#[derive(Clone, Copy)]
pub(super) enum Import {
    Barred,
    Screened {
        screened: Screened,
        /// The last changes made to the set, and their result. Most prefixes of a set fare alike.
        last: Option<(Rules, AttributesId)>,
    },
}

/// The checks that come before the policy.
fn bar(attributes: &PathAttributes, source: &Source) -> Option<Rejection> {
    let neighbor = source.peering.asn;
    let is_leak =
        attributes
            .only_to_customer
            .is_some_and(|marker| match source.peering.local_role {
                Some(Role::Provider | Role::RouteServer) => true,
                Some(Role::Peer) => marker != neighbor,
                _ => false,
            });
    let checks_first_as = source.routing.enforce_first_as && source.kind == SourceKind::External;
    if checks_first_as && attributes.as_path.first_asn() != Some(neighbor) {
        Some(Rejection::FirstAs)
    } else {
        is_leak.then_some(Rejection::Leak)
    }
}

/// Makes the changes of `rules`, with the neighbor's settings before them and RFC 8326 after.
fn change(attributes: &mut PathAttributes, rules: Rules, source: &Source) -> Option<NewNextHop> {
    let Source {
        peering, routing, ..
    } = source;
    attributes.local_pref = routing.local_pref.or(attributes.local_pref);
    if let Some(Role::Customer | Role::Peer | Role::RouteServerClient) = peering.local_role {
        attributes.only_to_customer.get_or_insert(peering.asn);
    }
    let was_asked_to_drain = source.is_asked_to_drain(attributes);
    let first_as = attributes.as_path.first_asn().unwrap_or(peering.asn);
    let next_hop = routing.import.apply(rules, attributes, first_as);
    if routing.graceful_shutdown {
        mark_for_shutdown(attributes);
    } else if was_asked_to_drain {
        attributes.local_pref = Some(0);
    }
    next_hop
}

pub(crate) fn mark_for_shutdown(attributes: &mut PathAttributes) {
    attributes.local_pref = Some(0);
    if !attributes
        .communities
        .contains(&Community::GRACEFUL_SHUTDOWN)
    {
        attributes.communities.push(Community::GRACEFUL_SHUTDOWN);
    }
}

impl Source {
    fn is_asked_to_drain(&self, attributes: &PathAttributes) -> bool {
        self.kind == SourceKind::External
            && attributes
                .communities
                .contains(&Community::GRACEFUL_SHUTDOWN)
    }

    /// Whether every route with `attributes` is accepted just as it is.
    pub fn accepts_unchanged(&self, attributes: &PathAttributes) -> bool {
        let routing = &self.routing;
        routing.import.constant() == Some(true)
            && routing.local_pref.is_none()
            && !routing.enforce_first_as
            && !routing.graceful_shutdown
            && self.peering.local_role.is_none()
            && !self.is_asked_to_drain(attributes)
    }
}

impl Rib {
    /// What policies may ask about the set `id`, whose decoded form is `attributes`.
    pub fn facts<'a>(&self, id: AttributesId, attributes: &'a PathAttributes) -> RouteFacts<'a> {
        let source = &self.sources[self.attributes[id].source];
        RouteFacts {
            attributes,
            next_hop: self.next_hop(id).map(NextHop::address),
            neighbor_role: source.peering.local_role.map(Role::counterpart),
            is_external: source.kind == SourceKind::External,
            is_local: source.kind == SourceKind::Local,
            local_asn: self.local_asn,
        }
    }

    pub fn screen(
        &self,
        policy: &Policy,
        id: AttributesId,
        attributes: &PathAttributes,
    ) -> Screened {
        let facts = self.facts(id, attributes);
        Screened {
            rules: policy.screen(&facts, &self.rpki),
            origin: facts.origin(),
        }
    }

    /// The attributes that the route to `prefix` with the received set `id` is accepted with.
    #[inline]
    pub(super) fn import(&mut self, id: AttributesId, prefix: &IpNet) -> Option<AttributesId> {
        let source = &self.sources[self.attributes[id].source];
        let policy = &source.routing.import;
        if policy.constant() == Some(false) {
            return None;
        }
        let mut decoded = None;
        let known = self.imports.get(id).unwrap_or_else(|| {
            let attributes = decoded.insert(self.encoded(id).decode());
            match bar(attributes, source) {
                Some(_) => Import::Barred,
                None => Import::Screened {
                    screened: self.screen(policy, id, attributes),
                    last: None,
                },
            }
        });
        if decoded.is_some() {
            self.imports.set(id, Some(known));
        }
        let Import::Screened { screened, last } = known else {
            return None;
        };
        let Verdict::Accept(rules) = screened.judge(policy, prefix, &self.rpki) else {
            return None;
        };
        if let Some((_, result)) = last.filter(|&(last_rules, _)| last_rules == rules) {
            return Some(result);
        }
        let attributes = decoded.unwrap_or_else(|| self.encoded(id).decode());
        let result = self.rewrite(id, attributes, rules);
        let replaced = self.imports.set(
            id,
            Some(Import::Screened {
                screened,
                last: Some((rules, result)),
            }),
        );
        self.release_import(id, replaced);
        Some(result)
    }

    /// The set that `rules` make of the set `id`. If it is another, the caller is its user.
    fn rewrite(
        &mut self,
        id: AttributesId,
        mut attributes: PathAttributes,
        rules: Rules,
    ) -> AttributesId {
        let source = self.attributes[id].source;
        let (received, received_next_hop) = (attributes.clone(), self.next_hop(id));
        let next_hop = match change(&mut attributes, rules, &self.sources[source]) {
            Some(NewNextHop::Address(address))
                if received_next_hop
                    .is_some_and(|old| old.address().is_ipv4() == address.is_ipv4()) =>
            {
                Some(address.into())
            }
            _ => received_next_hop,
        };
        if attributes == received && next_hop == received_next_hop {
            return id;
        }
        self.intern(source, Stage::Rewritten, &attributes, next_hop)
    }

    pub(super) fn release_import(&mut self, id: AttributesId, import: Option<Import>) {
        if let Some(Import::Screened {
            last: Some((_, result)),
            ..
        }) = import
            && result != id
        {
            self.attributes.release(result);
        }
    }

    /// Forgets what policies have made of one attribute set.
    pub fn forget_screening(&mut self, id: AttributesId) {
        self.install_screenings.set(id, None);
        let import = self.imports.set(id, None);
        self.release_import(id, import);
    }

    /// The same for every set, because the policies changed.
    pub fn forget_screenings(&mut self) {
        self.install_screenings = Default::default();
        for (index, import) in std::mem::take(&mut self.imports).into_values().enumerate() {
            self.release_import(AttributesId::new(index), import);
        }
    }

    /// Why the route to `prefix` with the received set `id` is rejected.
    pub fn rejection(
        &self,
        id: AttributesId,
        attributes: &PathAttributes,
        prefix: &IpNet,
    ) -> Rejection {
        let source = &self.sources[self.attributes[id].source];
        let policy = &source.routing.import;
        bar(attributes, source).unwrap_or_else(|| {
            match self
                .screen(policy, id, attributes)
                .judge(policy, prefix, &self.rpki)
            {
                Verdict::Reject { rule: Some(rule) } => Rejection::Policy(policy.describe(rule)),
                Verdict::Reject { rule: None } => {
                    Rejection::Policy(format!("policy {}", policy.name()))
                }
                Verdict::Accept(_) => Rejection::Pending,
            }
        })
    }
}

//! What happens to a route between the Adj-RIB-In and the decision.
//!
//! Whatever depends on the attributes alone is worked out once for each set. That leaves, for each
//! prefix, only its lookups in prefix sets and in the RPKI.

use std::sync::Arc;

use ipnet::IpNet;
use pbgp_policy::{NewNextHop, Policy, RouteFacts, Rpki, Rules, Verdict};
use pbgp_wire::{
    Asn, AsnWidth, Community, ExtendedCommunity, NextHop, PathAttributes, Role, is_martian,
};

use super::{AttributesId, Rib, Source, SourceId, SourceKind, Stage};
use crate::config::{Allowances, Peering, RoutingConfig};
use crate::nexthop::{InterfaceIndex, Scope, ScopedNextHop};
use crate::notice::{NoticeKind, Notices};

/// Why a received route takes no part in the decision.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    /// The policy, and the rule if one did it.
    #[error("rejected by {0}")]
    Policy(String),
    /// See [`RoutingConfig::enforce_first_as`](crate::RoutingConfig::enforce_first_as).
    #[error("its AS path does not begin with the neighbor's AS")]
    FirstAs,
    /// RFC 9774.
    #[error("its AS path has an AS_SET")]
    AsSet,
    /// From eBGP, it would be passed on as our own.
    #[error("its AS path is empty")]
    EmptyPath,
    /// RFC 4271 section 6.3.
    #[error("a multicast, loopback or link-local prefix")]
    Martian,
    /// RFC 9234 section 5.
    #[error("a route leak, by its Only to Customer attribute")]
    Leak,
    /// The prefix is still waiting to be decided.
    #[error("not yet examined")]
    Pending,
}

impl Rejection {
    /// What the log says of it, if it is a fault and not the operator's own choice.
    fn notice(&self) -> Option<NoticeKind> {
        match self {
            Self::AsSet => Some(NoticeKind::AsSet),
            Self::EmptyPath => Some(NoticeKind::EmptyPath),
            Self::Martian => Some(NoticeKind::Martian),
            Self::Policy(_) | Self::FirstAs | Self::Leak | Self::Pending => None,
        }
    }
}

/// What the import of a neighbor's routes depends on. When it changes, they are imported again.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct ImportSettings {
    policy: Arc<Policy>,
    allow: Allowances,
    local_pref: Option<u32>,
    enforce_first_as: bool,
    graceful_shutdown: bool,
    local_role: Option<Role>,
    is_one_hop: bool,
    interface: Option<InterfaceIndex>,
}

impl ImportSettings {
    pub fn new(peering: &Peering, routing: &RoutingConfig) -> Self {
        Self {
            policy: Arc::clone(&routing.import),
            allow: routing.allow,
            local_pref: routing.local_pref,
            enforce_first_as: routing.enforce_first_as,
            graceful_shutdown: routing.graceful_shutdown,
            local_role: peering.local_role,
            is_one_hop: peering.is_one_hop,
            interface: peering.interface,
        }
    }
}

/// How far a policy gets with an attribute set before it needs a prefix.
#[derive(Clone, Copy, Default)]
pub(crate) struct Screened {
    rules: Rules,
    origin: Option<Asn>,
}

impl Screened {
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
            .is_some_and(|marker| match source.import.local_role {
                Some(Role::Provider | Role::RouteServer) => true,
                Some(Role::Peer) => marker != neighbor,
                _ => false,
            });
    let (path, allow) = (&attributes.as_path, source.import.allow);
    let is_external = source.kind == SourceKind::External;
    if is_external && source.import.enforce_first_as && path.first_asn() != Some(neighbor) {
        Some(Rejection::FirstAs)
    } else if is_external && !allow.empty_path && path.segments().next().is_none() {
        Some(Rejection::EmptyPath)
    } else if !allow.as_sets && path.has_set() {
        Some(Rejection::AsSet)
    } else {
        is_leak.then_some(Rejection::Leak)
    }
}

/// Makes the changes of `rules`, with the neighbor's settings before them and RFC 8326 after.
fn change(attributes: &mut PathAttributes, rules: Rules, source: &Source) -> Option<NewNextHop> {
    let Source {
        peering, import, ..
    } = source;
    attributes.local_pref = import.local_pref.or(attributes.local_pref);
    if let Some(Role::Customer | Role::Peer | Role::RouteServerClient) = import.local_role {
        attributes.only_to_customer.get_or_insert(peering.asn);
    }
    let was_asked_to_drain = source.is_asked_to_drain(attributes);
    let first_as = attributes.as_path.first_asn().unwrap_or(peering.asn);
    let next_hop = import.policy.apply(rules, attributes, first_as);
    if import.graceful_shutdown {
        mark_for_shutdown(attributes);
    } else if was_asked_to_drain {
        attributes.local_pref = Some(0);
    }
    next_hop
}

/// Leaves one state at most, the worst of those that are defined (RFC 8097 section 2).
fn settle_validation_state(communities: &mut Vec<ExtendedCommunity>, is_trusted: bool) {
    const INVALID: u64 = 2;
    let place = communities
        .iter()
        .position(|each| each.is_validation_state());
    let states = communities.extract_if(.., |each| each.is_validation_state());
    let defined = states.filter(|each| each.0 & 0xff <= INVALID);
    // The bits between the type and the state are reserved.
    let worst = defined.map(|each| each.0 & 0xffff_0000_0000_00ff).max();
    if let Some((place, worst)) = place.zip(worst).filter(|_| is_trusted) {
        communities.insert(place, ExtendedCommunity(worst));
    }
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

    /// Whether it may not send a route to `prefix`.
    pub fn bars_prefix(&self, prefix: &IpNet) -> bool {
        is_martian(prefix) && !self.import.allow.martians && self.kind != SourceKind::Local
    }

    /// Only a router of our own may say what the RPKI thinks of a route (RFC 8097 section 2).
    fn drops_validation_state(&self) -> bool {
        self.kind == SourceKind::External && !self.import.allow.validation_state
    }

    /// Whether a route with `attributes` is accepted just as it is, unless its prefix is barred.
    pub fn accepts_unchanged(&self, attributes: &PathAttributes) -> bool {
        // Taken apart whole, so that a new setting cannot be forgotten here.
        let ImportSettings {
            policy,
            local_pref,
            graceful_shutdown,
            local_role,
            allow: _,
            enforce_first_as: _,
            is_one_hop: _,
            interface: _,
        } = &self.import;
        policy.constant() == Some(true)
            && local_pref.is_none()
            && bar(attributes, self).is_none()
            && !(attributes.extended_communities.iter()).any(|each| each.is_validation_state())
            && !graceful_shutdown
            && local_role.is_none()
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
            neighbor_role: source.import.local_role.map(Role::counterpart),
            external_asn: (source.kind == SourceKind::External).then_some(source.peering.asn),
            is_local: source.kind == SourceKind::Local,
            local_asn: self.config.asn,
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

    /// `next_hop` as `source` gave it, with where it may lead.
    pub fn scope(&self, source: SourceId, next_hop: NextHop) -> ScopedNextHop {
        let Source {
            kind,
            peering,
            import,
            ..
        } = &self.sources[source];
        let (address, link) = (next_hop.address(), import.interface);
        let must_be_on_link =
            *kind == SourceKind::External && import.is_one_hop && !import.allow.off_link_next_hop;
        let scope = if !must_be_on_link || address == peering.address {
            Scope::Anywhere
        } else if next_hop.link_local().is_some()
            && !self.next_hops.underlay().is_on_link(address, link)
        {
            Scope::LinkLocal
        } else {
            Scope::Link
        };
        ScopedNextHop::new(next_hop, scope, link)
    }

    /// The received set `id` as the import policy sees it.
    fn policy_input(&self, id: AttributesId) -> PathAttributes {
        let mut attributes = self.encoded(id).decode();
        let is_trusted = !self.sources[self.attributes[id].source].drops_validation_state();
        settle_validation_state(&mut attributes.extended_communities, is_trusted);
        attributes
    }

    /// The attributes that the route to `prefix` with the received set `id` is accepted with.
    pub(super) fn import(
        &mut self,
        id: AttributesId,
        prefix: &IpNet,
        notices: &mut Notices,
    ) -> Option<AttributesId> {
        let source = &self.sources[self.attributes[id].source];
        let (policy, neighbor) = (&source.import.policy, source.peering.address);
        if policy.constant() == Some(false) || source.is_over_memory {
            return None;
        }
        let mut note = |rejection: Rejection| {
            rejection
                .notice()
                .inspect(|&kind| notices.push(neighbor, *prefix, kind));
        };
        if source.bars_prefix(prefix) {
            note(Rejection::Martian);
            return None;
        }
        let mut decoded = None;
        let known = self.imports.get(id).unwrap_or_else(|| {
            let attributes = decoded.insert(self.policy_input(id));
            match bar(attributes, source) {
                Some(rejection) => {
                    note(rejection);
                    Import::Barred
                }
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
        let attributes = decoded.unwrap_or_else(|| self.policy_input(id));
        let result = self.rewrite(id, attributes, rules);
        if self.is_off_link(result) {
            notices.push(neighbor, *prefix, NoticeKind::OffLinkNextHop);
        }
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
        let received = self.attributes[id]
            .next_hop
            .map(|id| self.next_hops.scoped(id));
        let wanted = change(&mut attributes, rules, &self.sources[source]);
        let next_hop = received.map(|ScopedNextHop { next_hop, .. }| match wanted {
            Some(NewNextHop::Address(address))
                if next_hop.address().is_ipv4() == address.is_ipv4() =>
            {
                let link = self.sources[source].import.interface;
                ScopedNextHop::new(address.into(), Scope::Anywhere, link)
            }
            // Afresh, since a reload may have changed where it may lead.
            _ => self.scope(source, next_hop),
        });
        if next_hop == received
            && attributes.encode(AsnWidth::Four).as_bytes() == self.encoded(id).as_bytes()
        {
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
        let import = self.imports.set(id, None);
        self.release_import(id, import);
    }

    /// The same for every set, because the policies changed.
    pub fn forget_screenings(&mut self) {
        for (index, import) in std::mem::take(&mut self.imports).into_values().enumerate() {
            self.release_import(AttributesId::new(index), import);
        }
    }

    /// Why the route to `prefix` with the received set `id` is rejected.
    pub fn rejection(&self, id: AttributesId, prefix: &IpNet) -> Rejection {
        let source = &self.sources[self.attributes[id].source];
        let (policy, attributes) = (&source.import.policy, &self.policy_input(id));
        let martian = source.bars_prefix(prefix).then_some(Rejection::Martian);
        martian
            .or_else(|| bar(attributes, source))
            .unwrap_or_else(|| {
                match self
                    .screen(policy, id, attributes)
                    .judge(policy, prefix, &self.rpki)
                {
                    Verdict::Reject { rule: Some(rule) } => {
                        Rejection::Policy(policy.describe(rule))
                    }
                    Verdict::Reject { rule: None } => {
                        Rejection::Policy(format!("policy {}", policy.name()))
                    }
                    Verdict::Accept(_) => Rejection::Pending,
                }
            })
    }
}

//! What happens to a route between the Adj-RIB-In and the decision.
//!
//! Whatever depends on the attributes alone is worked out once for each set. That leaves, for each
//! prefix, only its lookups in prefix sets and in the RPKI.

use std::sync::Arc;

use ipnet::IpNet;
use pbgp_policy::{NewNextHop, Policy, Rules, Verdict};
use pbgp_wire::{
    AsnWidth, Community, ExtendedCommunity, NextHop, PathAttributes, Role, is_martian,
};

use super::rejection::{bar, find_loop};
use super::{AttributesId, Imported, Rejection, Rib, Route, Screened, Source, SourceKind, Stage};
use crate::config::{Allowances, Peering, RoutingConfig};
use crate::nexthop::{Discard, InterfaceIndex, Scope, ScopedNextHop};
use crate::notice::{NoticeKind, Notices};

/// What the import of a neighbor's routes depends on. When it changes, they are imported again.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct ImportSettings {
    pub policy: Arc<Policy>,
    pub allow: Allowances,
    local_pref: Option<u32>,
    pub weight: u16,
    pub enforce_first_as: bool,
    graceful_shutdown: bool,
    ignore_graceful_shutdown: bool,
    is_avoided: bool,
    /// It changes no route, but they must all be decided again.
    pub prefer_older: bool,
    pub local_role: Option<Role>,
    is_one_hop: bool,
    interface: Option<InterfaceIndex>,
}

impl ImportSettings {
    pub fn new(peering: &Peering, routing: &RoutingConfig) -> Self {
        Self {
            policy: Arc::clone(&routing.import),
            allow: routing.allow,
            local_pref: routing.local_pref,
            weight: routing.weight,
            enforce_first_as: routing.enforce_first_as,
            graceful_shutdown: routing.graceful_shutdown,
            ignore_graceful_shutdown: routing.ignore_graceful_shutdown,
            is_avoided: routing.is_avoided,
            prefer_older: routing.prefer_older,
            local_role: peering.local_role,
            is_one_hop: peering.is_one_hop,
            interface: peering.interface,
        }
    }
}

/// What is known of importing one received set.
#[derive(Clone, Copy)]
pub(super) enum Import {
    /// With what the route comes to.
    Barred(Imported),
    Screened {
        screened: Screened,
        /// The last changes made to the set, and their result. Most prefixes of a set fare alike.
        last: Option<(Rules, AttributesId)>,
    },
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

pub(crate) fn add_community(attributes: &mut PathAttributes, community: Community) {
    if !attributes.communities.contains(&community) {
        attributes.communities.push(community);
    }
}

pub(crate) fn mark_for_shutdown(attributes: &mut PathAttributes) {
    attributes.local_pref = Some(0);
    add_community(attributes, Community::GRACEFUL_SHUTDOWN);
}

impl Source {
    fn is_asked_to_drain(&self, attributes: &PathAttributes) -> bool {
        self.kind == SourceKind::External
            && !self.import.ignore_graceful_shutdown
            && attributes
                .communities
                .contains(&Community::GRACEFUL_SHUTDOWN)
    }

    /// Whether it may not send a route to `prefix`.
    pub fn bars_prefix(&self, prefix: &IpNet) -> bool {
        is_martian(prefix) && !self.import.allow.martians
    }

    /// Only a router of our own may say what the RPKI thinks of a route (RFC 8097 section 2).
    fn drops_validation_state(&self) -> bool {
        self.kind == SourceKind::External && !self.import.allow.validation_state
    }

    /// Whether a route with `attributes` and no loop is accepted just as it is, unless its prefix is barred.
    pub fn accepts_unchanged(&self, attributes: &PathAttributes) -> bool {
        // Taken apart whole, so that a new setting cannot be forgotten here.
        let ImportSettings {
            policy,
            local_pref,
            graceful_shutdown,
            local_role,
            weight,
            is_avoided,
            allow: _,
            prefer_older: _,
            ignore_graceful_shutdown: _,
            enforce_first_as: _,
            is_one_hop: _,
            interface: _,
        } = &self.import;
        policy.constant() == Some(true)
            && local_pref.is_none()
            && *weight == 0
            && bar(attributes, self).is_none()
            && !(attributes.extended_communities.iter()).any(|each| each.is_validation_state())
            && !graceful_shutdown
            && !is_avoided
            && local_role.is_none()
            && !self.is_asked_to_drain(attributes)
    }
}

impl Rib {
    /// `next_hop` as `source` gave it, with where it may lead.
    pub fn scope(&self, source: &Source, next_hop: NextHop) -> ScopedNextHop {
        let Source {
            kind,
            peering,
            import,
            ..
        } = source;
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

    /// The received set `id` as the import policy of `source` sees it.
    fn policy_input<'a>(&'a self, id: AttributesId, source: &'a Source) -> Route<'a> {
        let mut route = self.route(id);
        route.source = source;
        settle_validation_state(
            &mut route.attributes.extended_communities,
            !source.drops_validation_state(),
        );
        route
    }

    /// What keeps `route` from the policy, whatever its prefix.
    fn check(&self, route: &Route) -> Option<Rejection> {
        let dropped = match route.stage {
            Stage::Faulty(cause) => Some(cause),
            _ => find_loop(&route.attributes, route.source, &self.config),
        };
        dropped
            .map(Rejection::Dropped)
            .or_else(|| bar(&route.attributes, route.source))
    }

    /// Takes the received set `id` as far as it goes without a prefix, unless that has been done.
    /// The route is returned if it had to be decoded.
    fn screened(
        &self,
        id: AttributesId,
        prefix: &IpNet,
        notices: &mut Notices,
    ) -> (Import, Option<Route<'_>>) {
        if let Some(known) = self.imports.get(id) {
            return (known, None);
        }
        let source = &self.sources[self.attributes[id].source];
        let route = self.policy_input(id, source);
        let import = match self.check(&route) {
            Some(Rejection::Dropped(_)) => Import::Barred(Imported::Dropped),
            Some(rejection) => {
                let notice = rejection
                    .notice()
                    .filter(|_| source.import.policy.constant() != Some(false));
                notice.inspect(|&kind| notices.push(source.peering.address, *prefix, kind));
                Import::Barred(Imported::Rejected)
            }
            None => Import::Screened {
                screened: self.screen(&source.import.policy, &route),
                last: None,
            },
        };
        (import, Some(route))
    }

    /// Whether a route with the received set `id` may turn out to be a black hole.
    pub(super) fn may_discard(
        &mut self,
        id: AttributesId,
        prefix: &IpNet,
        notices: &mut Notices,
    ) -> bool {
        let policy = &self.sources[self.attributes[id].source].import.policy;
        self.discard(id).is_some()
            || (policy.may_discard(None)
                && {
                    let (import, _) = self.screened(id, prefix, notices);
                    self.imports.set(id, Some(import));
                    matches!(import, Import::Screened { screened, .. } if policy.may_discard(Some(screened.rules)))
                })
    }

    /// What comes of the route to `prefix` with the received set `id`.
    pub(super) fn import(
        &mut self,
        id: AttributesId,
        prefix: &IpNet,
        notices: &mut Notices,
    ) -> Imported {
        let source_id = self.attributes[id].source;
        let source = &self.sources[source_id];
        if source.kind == SourceKind::Local {
            return Imported::Accepted(id);
        }
        let (policy, neighbor) = (&source.import.policy, source.peering.address);
        let (import, decoded) = self.screened(id, prefix, notices);
        let verdict = match import {
            Import::Barred(Imported::Dropped) => Err(Imported::Dropped),
            _ if policy.constant() == Some(false) || source.is_over_memory => {
                Err(Imported::Rejected)
            }
            _ if source.bars_prefix(prefix) => {
                notices.push(neighbor, *prefix, NoticeKind::Martian);
                Err(Imported::Rejected)
            }
            Import::Barred(imported) => Err(imported),
            Import::Screened { screened, last } => {
                let verdict = screened.judge(policy, prefix, &self.rpki);
                if policy.logs() {
                    self.log_verdict(policy, verdict, id, prefix, &mut notices.logged);
                }
                match (verdict, last) {
                    (Verdict::Accept(rules), Some((known, result))) if known == rules => {
                        Err(Imported::Accepted(result))
                    }
                    (Verdict::Accept(rules), _) => Ok((screened, rules)),
                    (Verdict::Reject { .. }, _) => Err(Imported::Rejected),
                }
            }
        };
        let (screened, rules) = match verdict {
            Ok(to_rewrite) => to_rewrite,
            Err(settled) => {
                if decoded.is_some() {
                    self.imports.set(id, Some(import));
                }
                return settled;
            }
        };

        let mut route = decoded.unwrap_or_else(|| self.policy_input(id, source));
        let received = route.next_hop;
        self.rewrite(&mut route, rules);
        let Route {
            attributes,
            next_hop,
            weight,
            ..
        } = route;
        let is_unchanged = (next_hop, weight) == (received, 0)
            && attributes.encode(AsnWidth::Four).as_bytes() == self.encoded(id).as_bytes();
        // The received set is the user of another.
        let result = match is_unchanged {
            true => id,
            false => self.intern(source_id, Stage::Rewritten, &attributes, weight, next_hop),
        };
        if self.is_off_link(result) {
            notices.push(neighbor, *prefix, NoticeKind::OffLinkNextHop);
        }
        let last = Some((rules, result));
        let replaced = self
            .imports
            .set(id, Some(Import::Screened { screened, last }));
        self.release_import(id, replaced);
        Imported::Accepted(result)
    }

    /// Makes the changes of `rules`, with the neighbor's settings before them and RFC 8326 after.
    /// The route's resolution is left as it was.
    fn rewrite(&self, route: &mut Route, rules: Rules) {
        let (
            source @ Source {
                peering, import, ..
            },
            attributes,
        ) = (route.source, &mut route.attributes);
        attributes.local_pref = import.local_pref.or(attributes.local_pref);
        if let Some(Role::Customer | Role::Peer | Role::RouteServerClient) = import.local_role {
            attributes.only_to_customer.get_or_insert(peering.asn);
        }
        let was_asked_to_drain = source.is_asked_to_drain(attributes);
        let first_as = attributes.as_path.first_asn().unwrap_or(peering.asn);
        let is_long_stale = source.is_long_stale(attributes);
        let effects = import.policy.apply(rules, attributes, first_as);
        if is_long_stale {
            // No policy may take it away.
            add_community(attributes, Community::LLGR_STALE);
        }
        route.weight = effects.weight.unwrap_or(import.weight);
        if import.graceful_shutdown {
            mark_for_shutdown(attributes);
            route.weight = 0;
        } else if was_asked_to_drain || import.is_avoided {
            // The other routers of the AS offer their exits only once ours is worse.
            (attributes.local_pref, route.weight) = (Some(0), 0);
        }
        route.next_hop = route.next_hop.map(|ScopedNextHop { next_hop, .. }| {
            let scoped = match effects.next_hop_for(next_hop.address()) {
                Some(NewNextHop::Address(address)) => {
                    ScopedNextHop::new(address.into(), Scope::Anywhere, import.interface)
                }
                // Afresh, since a reload may have changed where it may lead.
                _ => self.scope(source, next_hop),
            };
            match effects.discards {
                true => {
                    ScopedNextHop::new(scoped.next_hop, Scope::Discard(Discard::Blackhole), None)
                }
                false => scoped,
            }
        });
    }

    /// What the settings of `source` would make of the route to `prefix` with the received set `id`.
    /// Nothing is stored.
    pub fn try_import<'a>(
        &'a self,
        id: AttributesId,
        prefix: &IpNet,
        source: &'a Source,
    ) -> Result<Route<'a>, Rejection> {
        let (policy, mut route) = (&source.import.policy, self.policy_input(id, source));
        match self.check(&route) {
            Some(dropped @ Rejection::Dropped(_)) => return Err(dropped),
            _ if source.bars_prefix(prefix) => return Err(Rejection::Martian),
            Some(rejection) => return Err(rejection),
            None => {}
        }
        match self.judge(policy, &route, prefix) {
            Verdict::Reject { rule: Some(rule) } => Err(Rejection::Policy(policy.describe(rule))),
            Verdict::Reject { rule: None } => {
                Err(Rejection::Policy(format!("policy {}", policy.name())))
            }
            Verdict::Accept(rules) => {
                self.rewrite(&mut route, rules);
                route.resolution = route.next_hop.and_then(|it| self.next_hops.foresee(it));
                Ok(route)
            }
        }
    }

    /// Adds the communities by which the import policy tells why it rejects the received set `id`.
    pub fn tag_rejected(&self, id: AttributesId, prefix: &IpNet, attributes: &mut PathAttributes) {
        let source = &self.sources[self.attributes[id].source];
        let policy = &source.import.policy;
        policy.tag_rejected(
            self.judge(policy, &self.policy_input(id, source), prefix),
            attributes,
        );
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
}

//! Whether a route goes to a neighbor, and what it looks like there.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use pbgp_policy::{NewNextHop, Policy, Rules, Verdict};
use pbgp_wire::{Asn, AsnWidth, Community, Family, PathAttributes, Role};

use crate::config::RouterConfig;
use crate::nexthop::{Scope, is_link_local};
use crate::rib::{
    DEFAULT_LOCAL_PREF, Rib, Route, Source, SourceKind, add_community, mark_for_shutdown,
};

/// All that export depends on in a neighbor. Neighbors that agree in it share the work.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct UpdateGroupKey {
    relation: Relation,
    asn_width: AsnWidth,
    is_shutting_down: bool,
    takes_stale: bool,
    pub policy: Arc<Policy>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Relation {
    External {
        local_role: Option<Role>,
        keeps_validation_state: bool,
        ignores_no_export: bool,
        /// Those whose addresses stay the next hop.
        third_parties: [Option<IpNet>; 2],
        local_asn: Option<Asn>,
    },
    Internal {
        is_client: bool,
        next_hop_self: bool,
    },
}

/// A route as an update group gets it.
#[derive(PartialEq, Eq)]
pub(crate) struct Outgoing {
    pub attributes: PathAttributes,
    pub asn_width: AsnWidth,
    pub next_hop: SentNextHop,
}

/// The next hop of an exported route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SentNextHop {
    /// This router, whose address differs from session to session.
    Own,
    /// This router stands in for it where the neighbor cannot take it.
    Other(IpAddr),
    /// A reflector may not stand in (RFC 8950 section 5), so there the route is not sent.
    Reflected(IpAddr),
}

impl SentNextHop {
    pub(crate) fn address(self) -> Option<IpAddr> {
        match self {
            Self::Own => None,
            Self::Other(address) | Self::Reflected(address) => Some(address),
        }
    }
}

impl UpdateGroupKey {
    pub fn of(
        Source {
            kind,
            peering,
            routing,
            ..
        }: &Source,
    ) -> Self {
        let relation = match kind {
            SourceKind::External => Relation::External {
                local_role: peering.local_role,
                keeps_validation_state: routing.allow.validation_state,
                ignores_no_export: routing.ignore_no_export,
                third_parties: peering
                    .shared_networks
                    .map(|it| it.filter(|_| routing.third_party_next_hop)),
                local_asn: peering.local_asn,
            },
            SourceKind::Internal | SourceKind::Local => Relation::Internal {
                is_client: routing.reflector_client,
                next_hop_self: routing.next_hop_self,
            },
        };
        Self {
            relation,
            asn_width: peering.asn_width,
            is_shutting_down: routing.graceful_shutdown,
            takes_stale: peering.takes_stale,
            policy: Arc::clone(&routing.export),
        }
    }

    /// Whether the rules of iBGP keep all routes of `source` from this update group.
    pub fn bars(&self, source: &Source) -> bool {
        matches!(
            self.relation,
            Relation::Internal {
                is_client: false,
                ..
            }
        ) && source.kind == SourceKind::Internal
            && !source.routing.reflector_client
    }

    /// What this update group would get of `route`. Nothing is stored.
    pub fn try_export(&self, route: &Route, prefix: &IpNet, rib: &Rib) -> Option<Outgoing> {
        if self.bars(route.source) || !self.admits(route) {
            return None;
        }
        let (facts, rpki) = (route.facts(), rib.rpki());
        match (self.policy).judge_export(
            self.policy.screen(&facts, rpki),
            prefix,
            facts.sent_origins(&self.policy),
            rpki,
        ) {
            Verdict::Accept(rules) => {
                Some(self.export(route.clone(), Family::of(prefix), rules, rib.config()))
            }
            Verdict::Reject { .. } => None,
        }
    }

    /// Whether the protocol itself lets a route go to this update group.
    pub fn admits(
        &self,
        Route {
            attributes, source, ..
        }: &Route,
    ) -> bool {
        let has = |community| attributes.communities.contains(&community);
        let is_barred = match self.relation {
            Relation::Internal { .. } => false,
            Relation::External {
                local_role,
                ignores_no_export,
                ..
            } => {
                let is_not_to_a_customer = matches!(
                    local_role,
                    Some(Role::Customer | Role::Peer | Role::RouteServerClient)
                );
                (!ignores_no_export
                    && (has(Community::NO_EXPORT) || has(Community::NO_EXPORT_SUBCONFED)))
                    || (is_not_to_a_customer && attributes.only_to_customer.is_some())
            }
        };
        !is_barred
            && !has(Community::NO_ADVERTISE)
            && (self.takes_stale || !source.is_long_stale(attributes))
    }

    /// An admitted route with the changes of the policy's `rules`, as this update group gets it.
    /// The `family` of its prefix matters only to a route of our own, under a policy that sets next hops.
    pub(super) fn export(
        &self,
        route: Route,
        family: Family,
        rules: Rules,
        router: &RouterConfig,
    ) -> Outgoing {
        let next_hop = route.learned_next_hop();
        let gateway = route
            .next_hop
            .map(|it| it.next_hop.address())
            .filter(|&it| !it.is_unspecified() && !is_link_local(it));
        let Route {
            source,
            mut attributes,
            resolution,
            ..
        } = route;
        let is_reflected = source.kind == SourceKind::Internal
            && matches!(self.relation, Relation::Internal { .. });
        let received = next_hop.map(|scoped| scoped.next_hop.address());
        let (kept, prepended) = match self.relation {
            Relation::External {
                keeps_validation_state,
                local_asn,
                third_parties,
                ..
            } => {
                // Before the policy, which may set its own.
                attributes.med = attributes.med.filter(|_| source.kind == SourceKind::Local);
                attributes.extended_communities.retain(|community| {
                    community.is_transitive()
                        || (keeps_validation_state && community.is_validation_state())
                });
                // Traffic that we are to drop must come to us.
                let is_dropped = next_hop.is_some_and(|it| matches!(it.scope, Scope::Discard(_)));
                let is_near =
                    |it: &IpAddr| third_parties.iter().flatten().any(|net| net.contains(it));
                (
                    gateway.filter(|it| is_near(it) && !is_dropped),
                    local_asn.unwrap_or(router.asn),
                )
            }
            Relation::Internal { next_hop_self, .. } => {
                attributes.local_pref.get_or_insert(DEFAULT_LOCAL_PREF);
                if is_reflected {
                    attributes
                        .originator_id
                        .get_or_insert(source.peering.router_id);
                    attributes.cluster_list.insert(0, router.cluster_id);
                }
                // A reflector leaves the next hop alone (RFC 4456 section 10).
                (
                    received.filter(|_| is_reflected || !next_hop_self),
                    attributes.as_path.first_asn().unwrap_or(router.asn),
                )
            }
        };

        // A link-local address means nothing beyond its link (RFC 2545 section 3), so the way to it is
        // through this router, if this router forwards.
        let is_behind_us = next_hop.is_some_and(|scoped| scoped.scope == Scope::LinkLocal)
            || (received.is_some_and(is_link_local) && (router.install_routes || !is_reflected));
        let is_long_stale = source.is_long_stale(&attributes);
        let effects = self.policy.apply(rules, &mut attributes, prepended);
        if is_long_stale {
            add_community(&mut attributes, Community::LLGR_STALE);
        }
        if effects.med_is_igp_cost {
            attributes.med = Some(
                resolution.map_or(if next_hop.is_some() { u32::MAX } else { 0 }, |it| {
                    it.igp_cost
                }),
            );
        }
        let asked = match received {
            Some(old) => effects.next_hop_for(old),
            None => effects.next_hops[family as usize].or(effects.next_hops[Family::Ipv6 as usize]),
        };
        let address = match asked {
            Some(NewNextHop::Own) => None,
            Some(NewNextHop::Address(address)) => Some(address),
            Some(NewNextHop::Unchanged) => gateway.filter(|_| !is_behind_us),
            None => kept.filter(|_| !is_behind_us),
        };
        let next_hop = match address {
            None => SentNextHop::Own,
            Some(kept) if is_reflected && address == received => SentNextHop::Reflected(kept),
            Some(other) => SentNextHop::Other(other),
        };
        if self.is_shutting_down {
            mark_for_shutdown(&mut attributes);
        }
        if let Relation::External { local_role, .. } = self.relation {
            leave_the_as(&mut attributes, local_role, prepended);
        }
        Outgoing {
            attributes,
            asn_width: self.asn_width,
            next_hop,
        }
    }
}

fn leave_the_as(attributes: &mut PathAttributes, local_role: Option<Role>, local_asn: Asn) {
    attributes.as_path.prepend(local_asn);
    attributes.local_pref = None;
    attributes.originator_id = None;
    attributes.cluster_list.clear();
    if let Some(Role::Provider | Role::Peer | Role::RouteServer) = local_role {
        attributes.only_to_customer.get_or_insert(local_asn);
    }
}

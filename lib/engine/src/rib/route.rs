//! A route, decoded for a policy to work on.

use std::sync::Arc;

use ipnet::IpNet;
use pbgp_policy::{Policy, RouteFacts, Rpki, Rules, Verdict};
use pbgp_wire::{Asn, PathAttributes, Role};

use super::{AttributesId, Rib, Source, SourceKind, Stage};
use crate::nexthop::{Resolution, ScopedNextHop};
use crate::route_log::{LoggedRoute, RouteLog};

#[derive(Clone)]
pub(crate) struct Route<'a> {
    pub source: &'a Source,
    pub stage: Stage,
    pub attributes: PathAttributes,
    pub weight: u16,
    pub next_hop: Option<ScopedNextHop>,
    pub resolution: Option<Resolution>,
    local_asn: Asn,
}

/// How far a policy gets with an attribute set before it needs a prefix.
#[derive(Clone, Copy, Default)]
pub(crate) struct Screened {
    pub rules: Rules,
    origin: Option<Asn>,
}

impl Screened {
    pub fn of(facts: &RouteFacts, policy: &Policy, rpki: &Rpki) -> Self {
        Self {
            rules: policy.screen(facts, rpki),
            origin: facts.origin(),
        }
    }

    pub fn judge(&self, policy: &Policy, prefix: &IpNet, rpki: &Rpki) -> Verdict {
        policy.judge(self.rules, prefix, self.origin, rpki)
    }
}

impl Route<'_> {
    /// The next hop that a neighbor gave it. The gateway of a static route is nobody else's business.
    pub fn learned_next_hop(&self) -> Option<ScopedNextHop> {
        self.next_hop
            .filter(|_| self.source.kind != SourceKind::Local)
    }

    /// What policies may ask about it.
    pub fn facts(&self) -> RouteFacts<'_> {
        let Source { kind, peering, .. } = self.source;
        RouteFacts {
            next_hop: self
                .learned_next_hop()
                .map(|scoped| scoped.next_hop.address()),
            neighbor_role: peering.local_role.map(Role::counterpart),
            external_asn: (*kind == SourceKind::External).then_some(peering.asn),
            local: match self.stage {
                Stage::Originated(origin) => Some(origin.source),
                _ => None,
            },
            is_discarded: self.resolution.is_some_and(|it| it.discard.is_some()),
            ..RouteFacts::new(&self.attributes, self.local_asn)
        }
    }
}

impl Rib {
    /// The set `id`.
    #[inline]
    pub fn route(&self, id: AttributesId) -> Route<'_> {
        let set = &self.attributes[id];
        Route {
            source: &self.sources[set.source],
            stage: set.stage,
            attributes: self.encoded(id).decode(),
            weight: set.merits.weight,
            next_hop: set.next_hop.map(|id| self.next_hops.scoped(id)),
            resolution: self.resolution(id),
            local_asn: self.config.asn,
        }
    }

    /// A route of our own that is not stored.
    pub fn local_route(
        &self,
        stage: Stage,
        attributes: PathAttributes,
        next_hop: Option<ScopedNextHop>,
    ) -> Route<'_> {
        Route {
            source: &self.sources[self.local],
            stage,
            attributes,
            weight: 0,
            next_hop,
            resolution: next_hop.and_then(|it| self.next_hops.foresee(it)),
            local_asn: self.config.asn,
        }
    }

    /// Notes in `log` the route to `prefix` with the set `id`, if the rule that gave `verdict` asks for that.
    #[inline(never)]
    pub fn log_verdict(
        &self,
        policy: &Policy,
        verdict: Verdict,
        id: AttributesId,
        prefix: &IpNet,
        log: &mut RouteLog,
    ) {
        let Some(line) = policy.log_line(verdict) else {
            return;
        };
        let source = &self.sources[self.attributes[id].source];
        log.push(line, || LoggedRoute {
            line: Arc::clone(line),
            from: (source.kind != SourceKind::Local).then_some(source.peering.address),
            prefix: *prefix,
            as_path: self.encoded(id).decode().as_path,
            left_out: 0,
        });
    }

    pub fn screen(&self, policy: &Policy, route: &Route) -> Screened {
        Screened::of(&route.facts(), policy, &self.rpki)
    }

    /// The verdict of `policy` on a route that is judged only once.
    pub fn judge(&self, policy: &Policy, route: &Route, prefix: &IpNet) -> Verdict {
        self.screen(policy, route).judge(policy, prefix, &self.rpki)
    }
}

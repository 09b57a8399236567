//! The next hops in use, each resolved once, through a mirror of the kernel's other routes.

mod health;
mod route;
mod statics;
mod underlay;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;
use pbgp_wire::NextHop;
use prefix_trie::joint::JointPrefixSet;

pub(crate) use health::Fault;
pub(crate) use route::is_link_local;
pub use route::{
    Discard, Gateway, InterfaceIndex, OwnAddress, RouteKind, UnderlayChange, UnderlayRoute,
};
pub use statics::StaticTarget;
pub(crate) use underlay::{Gateways, Reach, Underlay};

use crate::store::{Id, IdMap, Interner};
use health::Health;

pub(crate) type NextHopId = Id<ScopedNextHop>;
pub(crate) type GatewaysId = Id<Gateways>;

/// How next hops are resolved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NextHopConfig {
    /// The IGP cost is the realm of a route that has one, and not its metric.
    pub cost_from_realm: bool,
    /// Through BGP routes, if none of the kernel's other routes will do.
    pub recursive: bool,
    /// Through a default route as the last resort, by which every dead next hop looks alive.
    pub via_default: bool,
}

/// Where a next hop may lead.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Scope {
    Anywhere,
    /// Only to the neighbor's link. If it is not there, its routes cannot be used at all.
    Link,
    /// Its global address is not on that link, so only its link-local one counts.
    LinkLocal,
    /// Only where the kernel's other routes do, as for the gateway of a static route.
    Kernel,
    /// To its link, whatever any route says. Without an address, each destination is looked for there.
    Direct,
    /// Nowhere, whatever its address.
    Discard(Discard),
}

/// A next hop, with the neighbor's link if that matters to it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ScopedNextHop {
    pub next_hop: NextHop,
    pub scope: Scope,
    interface: Option<InterfaceIndex>,
}

impl ScopedNextHop {
    /// That of a route of our own that drops its traffic. It has no address.
    pub fn discarding(kind: Discard) -> Self {
        Self::new(
            NextHop::V4(Ipv4Addr::UNSPECIFIED),
            Scope::Discard(kind),
            None,
        )
    }

    pub fn new(next_hop: NextHop, scope: Scope, link: Option<InterfaceIndex>) -> Self {
        let needs_link = scope != Scope::Anywhere || next_hop.link_local().is_some();
        Self {
            next_hop,
            scope,
            interface: link.filter(|_| needs_link),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Resolution {
    pub gateway: GatewaysId,
    pub igp_cost: u32,
    /// None of the gateways works.
    pub fault: Option<Fault>,
    /// It has no gateways, and its traffic is dropped.
    pub discard: Option<Discard>,
}

/// The IGP cost of a next hop, when it is first used and whenever that changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NextHopCost {
    /// The next hop.
    pub address: IpAddr,
    /// `None` if it cannot be reached.
    pub cost: Option<u32>,
}

/// The resolving of all next hops, half done.
pub(crate) struct Resolving {
    before: Vec<(NextHopId, Option<Resolution>)>,
    /// Those that the kernel's other routes do not reach, a default route aside.
    pub open: Vec<NextHopId>,
}

#[derive(Default)]
pub(crate) struct NextHops {
    config: NextHopConfig,
    underlay: Underlay,
    health: Health,
    gateways: Interner<Gateways>,
    /// The addresses that BGP routes may have to resolve.
    indirect: JointPrefixSet<IpNet>,
    /// Something that resolutions depend on has changed.
    is_in_doubt: bool,
    /// `None` unless someone is listening.
    reports: Option<Vec<NextHopCost>>,
    next_hops: Interner<ScopedNextHop>,

    resolutions: IdMap<ScopedNextHop, Resolution>,
    /// How many of those discard.
    discards: usize,
}

impl NextHops {
    /// `statics` are the static routes that are installed.
    pub fn set_statics(&mut self, statics: impl Iterator<Item = (IpNet, Vec<StaticTarget>)>) {
        self.underlay.statics = statics.collect();
        self.is_in_doubt = true;
    }

    /// If not, nobody need look for black holes.
    #[inline]
    pub fn has_discards(&self) -> bool {
        self.discards > 0
    }

    /// The resolution that `scoped` has or would get. Its gateways mean nothing.
    pub fn foresee(&self, scoped: ScopedNextHop) -> Option<Resolution> {
        if let Some(id) = self.next_hops.find(&scoped) {
            return self.resolution(id);
        }
        let Reach {
            igp_cost, discard, ..
        } = self.underlay.reach(scoped)?;
        Some(Resolution {
            gateway: Id::new(0),
            igp_cost,
            fault: None,
            discard,
        })
    }

    pub fn configure(&mut self, config: NextHopConfig) {
        self.underlay.has_costs_in_realms = config.cost_from_realm;
        self.is_in_doubt |= std::mem::replace(&mut self.config, config) != config;
    }

    pub fn config(&self) -> NextHopConfig {
        self.config
    }

    pub fn underlay(&self) -> &Underlay {
        &self.underlay
    }

    /// Returns whether another's route may have taken or left the place of one of ours.
    pub fn apply(&mut self, change: UnderlayChange) -> bool {
        match change {
            UnderlayChange::Neighbor {
                interface,
                address,
                answers,
            } => {
                let is_it = |gateway: &Gateway| {
                    (gateway.interface, gateway.address) == (interface, address)
                };
                let is_a_gateway =
                    || (self.gateways.ids()).any(|id| self.gateways[id].each.iter().any(is_it));
                self.is_in_doubt |=
                    self.health
                        .note_answer((interface, address), answers, is_a_gateway);
                return false;
            }
            UnderlayChange::Link { interface, .. } | UnderlayChange::Flushed(interface) => {
                self.health.forget(interface)
            }
            _ => {}
        }
        self.is_in_doubt = true;
        self.underlay.apply(change)
    }

    /// The kernel has refused `gateway`, or has taken it.
    pub fn note_verdict(&mut self, gateway: &Gateway, is_refused: bool) {
        self.is_in_doubt |= match is_refused {
            true => self.health.note_refusal(gateway),
            false => self.health.note_accepted(gateway),
        };
    }

    pub fn has_probes(&self, now: Instant) -> bool {
        self.health.has_probes(now)
    }

    pub fn probe_deadline(&self) -> Option<Instant> {
        self.health.deadline()
    }

    /// The gateways that do not work, and are due to be tried again.
    pub fn poll_probes(&mut self, now: Instant) -> Vec<Gateway> {
        self.health.poll_probes(now)
    }

    /// Whether all next hops must be resolved again.
    pub fn is_in_doubt(&self) -> bool {
        self.is_in_doubt
    }

    pub fn doubt(&mut self) {
        self.is_in_doubt = true;
    }

    /// Starts or stops keeping changes of cost, beginning with the present costs.
    pub fn watch_costs(&mut self, is_watching: bool) {
        self.reports = is_watching.then(Vec::new);
        for id in Vec::from_iter(self.next_hops.ids()) {
            self.report(id);
        }
    }

    pub fn take_costs(&mut self) -> Vec<NextHopCost> {
        self.reports
            .as_mut()
            .map(std::mem::take)
            .unwrap_or_default()
    }

    pub fn intern(&mut self, scoped: ScopedNextHop) -> NextHopId {
        let mut is_new = false;
        let id = self.next_hops.intern_with(scoped, || is_new = true);

        if is_new {
            if !self.resolve_directly(id) {
                self.resolve_by_default(id);
                self.is_in_doubt |= self.config.recursive;
            }
            self.report(id);
        }
        id
    }

    pub fn retain(&mut self, id: NextHopId) {
        self.next_hops.retain(id);
    }

    pub fn release(&mut self, id: NextHopId) {
        self.next_hops.release(id);
    }

    pub fn next_hop(&self, id: NextHopId) -> NextHop {
        self.next_hops[id].next_hop
    }

    pub fn resolution(&self, id: NextHopId) -> Option<Resolution> {
        self.resolutions.get(id)
    }

    pub fn scoped(&self, id: NextHopId) -> ScopedNextHop {
        self.next_hops[id]
    }

    /// Whether `id` must be on its neighbor's link, and is not.
    pub fn is_off_link(&self, id: NextHopId) -> bool {
        self.resolution(id).is_none() && {
            let ScopedNextHop {
                next_hop,
                scope,
                interface,
            } = self.next_hops[id];
            scope == Scope::Link && !self.underlay.is_on_link(next_hop.address(), interface)
        }
    }

    /// Whether a route to `prefix` could be one that a next hop resolves through.
    pub fn may_resolve_through(&self, prefix: &IpNet) -> bool {
        self.config.recursive && self.indirect.children(prefix).next().is_some()
    }

    /// The addresses that BGP routes may have to resolve.
    pub fn indirect(&self) -> impl Iterator<Item = IpAddr> {
        self.indirect.iter().map(|host| host.addr())
    }

    pub fn gateways(&self, id: GatewaysId) -> &Arc<[Gateway]> {
        &self.gateways[id].each
    }

    pub fn discard(&self, id: GatewaysId) -> Option<Discard> {
        self.gateways[id].discard
    }

    /// The id of the gateways of `reach`, counting the caller as its user.
    pub fn intern_gateways(&mut self, reach: Reach) -> GatewaysId {
        self.gateways.intern(self.underlay.gateways(reach))
    }

    pub fn retain_gateways(&mut self, id: GatewaysId) {
        self.gateways.retain(id);
    }

    pub fn release_gateways(&mut self, id: GatewaysId) {
        self.gateways.release(id);
    }

    /// Resolves every next hop afresh, as far as the kernel's other routes go.
    pub fn begin_resolving(&mut self) -> Resolving {
        let ids = self.next_hops.ids();
        let before: Vec<_> = ids.map(|id| (id, self.resolution(id))).collect();
        self.is_in_doubt = false;
        self.indirect.clear();
        self.health.begin_resolving();
        let ids = before.iter().map(|&(id, _)| id);
        let open = ids.filter(|&id| !self.resolve_directly(id)).collect();
        Resolving { before, open }
    }

    /// Tries a default route for what is still open, and returns the next hops that have changed.
    pub fn finish_resolving(&mut self, Resolving { before, open }: Resolving) -> Vec<NextHopId> {
        open.into_iter().for_each(|id| self.resolve_by_default(id));
        self.health.finish_resolving();
        let changes = before.into_iter().filter_map(|(id, old)| {
            let new = self.resolution(id);
            if new.map(|new| new.igp_cost) != old.map(|old| old.igp_cost) {
                self.report(id);
            }
            (new != old).then_some(id)
        });
        changes.collect()
    }

    /// Resolves `id` through the kernel's routes, the default aside. Returns whether that is final.
    fn resolve_directly(&mut self, id: NextHopId) -> bool {
        let scoped @ ScopedNextHop {
            next_hop, scope, ..
        } = self.next_hops[id];
        // A longer BGP route may lead out of a black hole.
        let may_recurse = self.config.recursive && scope == Scope::Anywhere;
        let reach = (self.underlay.reach(scoped)).filter(|it| it.discard.is_none() || !may_recurse);
        let is_final = reach.is_some() || scope != Scope::Anywhere;
        self.set_reach(id, reach);
        if !is_final && self.config.recursive {
            self.indirect.insert(next_hop.address().into());
        }
        is_final
    }

    /// For a next hop that no BGP route resolves: a black hole, or else a default route.
    fn resolve_by_default(&mut self, id: NextHopId) {
        let by_default = || {
            self.config
                .via_default
                .then(|| self.underlay.resolve_by_default(self.next_hop(id)))?
        };
        self.set_reach(
            id,
            self.underlay.reach(self.next_hops[id]).or_else(by_default),
        );
    }

    pub fn resolve_like(&mut self, id: NextHopId, resolution: Resolution) {
        self.gateways.retain(resolution.gateway);
        self.set_resolution(id, Some(resolution));
    }

    fn report(&mut self, id: NextHopId) {
        let address = self.next_hop(id).address();
        let cost = self.resolution(id).map(|resolution| resolution.igp_cost);
        if let Some(reports) = self.reports.as_mut().filter(|_| !address.is_unspecified()) {
            reports.push(NextHopCost { address, cost });
        }
    }

    fn set_reach(&mut self, id: NextHopId, reach: Option<Reach>) {
        let resolution = reach.map(|mut reach| Resolution {
            igp_cost: reach.igp_cost,
            fault: self.health.sift(&mut reach.gateways),
            discard: reach.discard,
            gateway: self.intern_gateways(reach),
        });
        self.set_resolution(id, resolution);
    }

    fn set_resolution(&mut self, id: NextHopId, new: Option<Resolution>) {
        self.discards += usize::from(new.is_some_and(|new| new.discard.is_some()));
        if let Some(old) = self.resolutions.set(id, new) {
            self.discards -= usize::from(old.discard.is_some());
            self.gateways.release(old.gateway);
        }
    }

    /// Frees one unused next hop or gateway, and returns whether there was one.
    pub fn collect(&mut self) -> bool {
        if let Some(freed) = self.next_hops.collect() {
            self.set_resolution(freed.id, None);
            // Another next hop may have the same address, and will put it back.
            self.is_in_doubt |= self.indirect.remove(&freed.value.next_hop.address().into());
            return true;
        }
        self.gateways.collect().is_some()
    }

    pub fn has_garbage(&self) -> bool {
        self.next_hops.has_garbage() || self.gateways.has_garbage()
    }
}

//! The next hops in use, each resolved once.

use std::net::IpAddr;

use ipnet::IpNet;
use pbgp_wire::NextHop;
use prefix_trie::joint::JointPrefixSet;

use super::Interner;
use super::groups::{Exit, Groups, Plan};
use crate::id::{Id, IdMap};
use crate::underlay::{Gateways, Reach, Underlay};
use crate::{Gateway, InterfaceIndex, NextHopConfig, ObjectId};

pub(crate) type NextHopId = Id<ScopedNextHop>;
pub(crate) type GatewaysId = Id<Gateways>;

/// Where a next hop may lead.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Scope {
    Anywhere,
    /// Only to the neighbor's link. If it is not there, its routes cannot be used at all.
    Link,
    /// Its global address is not on that link, so only its link-local one counts.
    LinkLocal,
}

/// A next hop, with the neighbor's link if that matters to it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ScopedNextHop {
    pub next_hop: NextHop,
    pub scope: Scope,
    interface: Option<InterfaceIndex>,
}

impl ScopedNextHop {
    #[inline]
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
}

/// The IGP cost of a next hop, when it is first used and whenever that changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NextHopCost {
    /// The next hop.
    pub address: IpAddr,
    /// `None` if it cannot be reached.
    pub cost: Option<u32>,
}

#[derive(Default)]
pub(crate) struct NextHops {
    pub config: NextHopConfig,
    pub underlay: Underlay,
    pub gateways: Interner<Gateways>,
    pub groups: Groups,
    /// The addresses that BGP routes may have to resolve.
    pub indirect: JointPrefixSet<IpNet>,
    /// Something that resolutions depend on has changed.
    pub is_in_doubt: bool,
    /// `None` unless someone is listening.
    pub reports: Option<Vec<NextHopCost>>,
    next_hops: Interner<ScopedNextHop>,
    /// The one last interned. UPDATEs in a row mostly have the same.
    latest: Option<NextHopId>,
    resolutions: IdMap<ScopedNextHop, Resolution>,
}

impl NextHops {
    #[inline]
    pub fn intern(&mut self, scoped: ScopedNextHop) -> NextHopId {
        match self.latest {
            Some(id) if self.next_hops.get(id) == Some(&scoped) => self.next_hops.retain(id),
            _ => self.intern_other(scoped),
        }
    }

    #[inline(never)]
    fn intern_other(&mut self, scoped: ScopedNextHop) -> NextHopId {
        let mut is_new = false;
        let id = self.next_hops.intern_with(scoped, || is_new = true);
        self.latest = Some(id);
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

    pub fn ids(&self) -> impl Iterator<Item = NextHopId> {
        self.next_hops.ids()
    }

    #[inline]
    pub fn next_hop(&self, id: NextHopId) -> NextHop {
        self.next_hops[id].next_hop
    }

    #[inline]
    pub fn resolution(&self, id: NextHopId) -> Option<Resolution> {
        self.resolutions.get(id)
    }

    #[inline]
    pub fn scoped(&self, id: NextHopId) -> ScopedNextHop {
        self.next_hops[id]
    }

    /// Whether `id` must be on its neighbor's link, and is not.
    #[inline]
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
    #[inline]
    pub fn may_resolve_through(&self, prefix: &IpNet) -> bool {
        self.config.recursive && self.indirect.children(prefix).next().is_some()
    }

    /// All of `exits` as the gateways of one route, counting the caller as their user.
    #[inline]
    pub fn combine(&mut self, exits: &[Exit]) -> Option<GatewaysId> {
        match exits {
            [] => None,
            [only] => Some(self.gateways.retain(only.gateway)),
            _ => Some(self.gateways.intern(self.gateways_of(exits))),
        }
    }

    fn gateways_of(&self, exits: &[Exit]) -> Gateways {
        let each = exits.iter().map(|exit| self.gateways[exit.gateway].each[0]);
        self.underlay.gateways(each.collect())
    }

    /// The group that carries out `plan`, if there can be one, counting the caller as its user.
    #[inline]
    pub fn group(&mut self, plan: Plan) -> Option<GatewaysId> {
        if let Some(handle) = self.groups.find(&plan) {
            return Some(self.gateways.retain(handle));
        }
        let id = self.groups.reserve()?;
        let active = self.gateways_of(&plan.exits[..plan.active]);
        let handle = self.gateways.intern(active.in_group(Some(id)));
        self.groups.add(id, plan, handle, |exit| {
            self.next_hops.retain(exit.next_hop);
            self.gateways.retain(exit.gateway);
            self.gateways[exit.gateway].each[0]
        });
        Some(handle)
    }

    /// The gateways of a route that an earlier run left, counting the caller as their user.
    pub fn adopt(&mut self, each: &[Gateway], group: Option<ObjectId>) -> GatewaysId {
        let gateways = self.underlay.gateways(each.to_vec()).in_group(group);
        self.gateways.intern_with(gateways, || {
            group.inspect(|_| self.groups.count_leftover_handle());
        })
    }

    /// Moves traffic off the exits that have failed.
    pub fn fail_exits(&mut self, has_failed: impl Fn(&Exit) -> bool) {
        // A prefix counts once for what it wants and once for what it has.
        self.groups
            .fail(has_failed, |handle| self.gateways.users(handle).div_ceil(2));
    }

    /// Whether the kernel sends traffic for `installed` just where `wanted` would have it go.
    #[inline]
    pub fn forwards_alike(&self, installed: GatewaysId, wanted: GatewaysId) -> bool {
        let (installed, wanted) = (&self.gateways[installed], &self.gateways[wanted]);
        match installed.group {
            Some(group) => *self.groups.serving(group) == *wanted.each,
            None => installed.has_same_ways(wanted),
        }
    }

    /// Resolves `id` through the kernel's routes, the default aside. Returns whether that is final.
    pub(super) fn resolve_directly(&mut self, id: NextHopId) -> bool {
        let ScopedNextHop {
            next_hop,
            scope,
            interface,
        } = self.next_hops[id];
        let reach = match scope {
            Scope::Anywhere => self.underlay.resolve(next_hop, interface),
            Scope::Link => self.underlay.resolve_on_link(next_hop, interface),
            Scope::LinkLocal => self.underlay.resolve_link_local(next_hop, interface),
        };
        self.set_reach(id, reach);
        let is_final = reach.is_some() || scope != Scope::Anywhere;
        if !is_final && self.config.recursive {
            self.indirect.insert(next_hop.address().into());
        }
        is_final
    }

    pub(super) fn resolve_by_default(&mut self, id: NextHopId) {
        if self.config.via_default {
            self.set_reach(id, self.underlay.resolve_by_default(self.next_hop(id)));
        }
    }

    pub(super) fn resolve_like(&mut self, id: NextHopId, resolution: Resolution) {
        self.gateways.retain(resolution.gateway);
        self.set_resolution(id, Some(resolution));
    }

    pub fn report(&mut self, id: NextHopId) {
        let address = self.next_hop(id).address();
        let cost = self.resolution(id).map(|resolution| resolution.igp_cost);
        if let Some(reports) = &mut self.reports {
            reports.push(NextHopCost { address, cost });
        }
    }

    fn set_reach(&mut self, id: NextHopId, reach: Option<Reach>) {
        let resolution = reach.map(|reach| Resolution {
            gateway: self
                .gateways
                .intern(self.underlay.gateways(vec![reach.gateway])),
            igp_cost: reach.igp_cost,
        });
        self.set_resolution(id, resolution);
    }

    fn set_resolution(&mut self, id: NextHopId, new: Option<Resolution>) {
        if let Some(old) = self.resolutions.set(id, new) {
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
        let Some(freed) = self.gateways.collect() else {
            return false;
        };
        if let Some(group) = freed.value.group {
            self.groups.remove(group, |exit| {
                self.next_hops.release(exit.next_hop);
                self.gateways.release(exit.gateway);
            });
        }
        true
    }

    pub fn has_garbage(&self) -> bool {
        self.next_hops.has_garbage() || self.gateways.has_garbage()
    }
}

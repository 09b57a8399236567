//! What a kernel route can forward to. Each is stored once and counted, so that a prefix needs four
//! bytes for what it wants and four for what it has.

use std::ops::Index;

use super::ObjectId;
use super::groups::{Fate, Groups, Users};
use super::plan::{Exit, Plan};
use crate::nexthop::{Discard, Gateway, Gateways, GatewaysId, NextHops, Reach};
use crate::store::{Id, IdMap, Interner};

pub(super) type ForwardingId = Id<Forwarding>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Forwarding {
    /// Those that share the traffic.
    pub gateways: GatewaysId,
    /// The nexthop group whose active members they are, if the route points at one.
    pub group: Option<ObjectId>,
}

/// Whoever is given an id here has been counted as its user.
#[derive(Default)]
pub(super) struct Forwardings {
    all: Interner<Forwarding>,
    /// Those with no group, so that the common case needs no hashing.
    plain: IdMap<Gateways, ForwardingId>,
    pub groups: Groups,
}

impl Forwardings {
    /// Straight to the gateways of all `exits`.
    pub fn plain(&mut self, exits: &[Exit], next_hops: &mut NextHops) -> Option<ForwardingId> {
        match exits {
            [] => None,
            [first, others @ ..]
                if others.iter().all(|other| other.gateways == first.gateways)
                    && exits.len() == next_hops.gateways(first.gateways).len()
                    && let Some(known) = self.plain.get(first.gateways) =>
            {
                Some(self.retain(known))
            }
            _ => Some(self.intern(gateways_of(exits, next_hops), None, next_hops, |_| {})),
        }
    }

    /// Nowhere.
    pub fn discard(&mut self, kind: Discard, next_hops: &mut NextHops) -> ForwardingId {
        self.intern(Reach::discarding(kind), None, next_hops, |_| {})
    }

    /// Through a new group that carries out `plan`, if there can be one.
    pub fn add_group(&mut self, plan: Plan, next_hops: &mut NextHops) -> Option<ForwardingId> {
        let id = self.groups.reserve()?;
        let active = gateways_of(&plan.exits[..plan.active], next_hops);
        let forwarding = self.intern(active, Some(id), next_hops, |_| {});
        self.groups
            .add(id, plan, forwarding, |exit| use_exit(exit, next_hops));
        Some(forwarding)
    }

    /// Has the group of `adopted` carry out `plan`, if an earlier run made it for just that.
    pub fn claim(&mut self, adopted: ForwardingId, plan: &Plan, next_hops: &mut NextHops) -> bool {
        let Forwarding { gateways, group } = self[adopted];
        let fits = |&id: &ObjectId| {
            self.groups.fits(id, plan, |exit| exit.gateway(next_hops))
                && plan.exits[..plan.active].iter().all(|exit| {
                    next_hops
                        .gateways(gateways)
                        .contains(&exit.gateway(next_hops))
                })
        };
        let Some(id) = group.filter(fits) else {
            return false;
        };
        self.groups
            .claim(id, plan.clone(), adopted, |exit| use_exit(exit, next_hops));
        true
    }

    /// That of a route which an earlier run left.
    pub fn adopt(
        &mut self,
        reach: Reach,
        group: Option<ObjectId>,
        next_hops: &mut NextHops,
    ) -> ForwardingId {
        self.intern(reach, group, next_hops, |groups| {
            group.inspect(|_| groups.count_leftover_handle());
        })
    }

    fn intern(
        &mut self,
        reach: Reach,
        group: Option<ObjectId>,
        next_hops: &mut NextHops,
        on_new: impl FnOnce(&mut Groups),
    ) -> ForwardingId {
        let gateways = next_hops.intern_gateways(reach);
        let id = self.all.intern_with(Forwarding { gateways, group }, || {
            next_hops.retain_gateways(gateways);
            on_new(&mut self.groups);
        });
        next_hops.release_gateways(gateways);
        if group.is_none() {
            self.plain.set(gateways, Some(id));
        }
        id
    }

    pub fn retain(&mut self, id: ForwardingId) -> ForwardingId {
        self.all.retain(id)
    }

    pub fn release(&mut self, id: Option<ForwardingId>) {
        self.all.exchange(id, None);
    }

    /// Moves traffic off the exits that are not sound. `heavy` gives the heaviest prefixes' traffic.
    pub fn fail_exits(
        &mut self,
        fate: impl Fn(&Exit) -> Fate,
        heavy: impl Iterator<Item = (ForwardingId, f64)>,
    ) {
        self.groups.fail(fate, || {
            let mut traffic = IdMap::<Forwarding, f64>::default();
            heavy.for_each(|(id, share)| {
                _ = traffic.set(id, Some(traffic.get(id).unwrap_or(0.0) + share))
            });
            let all = &self.all;
            // A prefix counts once for what it wants and once for what it has.
            move |id| Users {
                routes: all.users(id).div_ceil(2),
                traffic: traffic.get(id).unwrap_or(0.0),
            }
        });
    }

    /// Whether the kernel sends traffic for `installed` just where `wanted` would have it go.
    pub fn are_alike(
        &self,
        installed: ForwardingId,
        wanted: ForwardingId,
        next_hops: &NextHops,
    ) -> bool {
        let (installed, wanted) = (self[installed], self[wanted].gateways);
        match installed.group {
            Some(group) => {
                *self.groups.serving(group) == **next_hops.gateways(wanted)
                    && next_hops.discard(wanted).is_none()
            }
            None => installed.gateways == wanted,
        }
    }

    /// Whether its group has lost a member, so that its prefixes are about to be decided again.
    pub fn is_retired(&self, id: ForwardingId) -> bool {
        self[id]
            .group
            .is_some_and(|group| self.groups.is_retired(group))
    }

    pub fn has_garbage(&self) -> bool {
        self.all.has_garbage()
    }

    /// Frees up to `limit` that have no user.
    pub fn collect(&mut self, limit: usize, next_hops: &mut NextHops) {
        for freed in std::iter::from_fn(|| self.all.collect()).take(limit) {
            let Forwarding { gateways, group } = freed.value;
            next_hops.release_gateways(gateways);
            match group {
                None => _ = self.plain.set(gateways, None),
                Some(group) => self.groups.remove(group, |exit| {
                    next_hops.release(exit.next_hop);
                    next_hops.release_gateways(exit.gateways);
                }),
            }
        }
    }
}

impl Index<ForwardingId> for Forwardings {
    type Output = Forwarding;

    fn index(&self, id: ForwardingId) -> &Forwarding {
        &self.all[id]
    }
}

fn use_exit(exit: Exit, next_hops: &mut NextHops) -> Gateway {
    next_hops.retain(exit.next_hop);
    next_hops.retain_gateways(exit.gateways);
    exit.gateway(next_hops)
}

fn gateways_of(exits: &[Exit], next_hops: &NextHops) -> Reach {
    Reach::through(exits.iter().map(|exit| exit.gateway(next_hops)).collect())
}

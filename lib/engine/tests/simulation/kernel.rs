//! A kernel's routes and nexthop objects. It outlives the daemon, answers late and can refuse.
//!
//! As in Linux, an exit goes with its carrier, a group with its last member and a route with its
//! group, all without a word.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::Instant;

use ipnet::IpNet;
use pbgp_engine::{
    Gateway, InterfaceIndex, ObjectAction, ObjectId, ObjectWrite, RouteAction, RouteWrite, Router,
};

#[derive(Clone, Copy)]
enum Target {
    Gateway(Gateway),
    Group(ObjectId),
}

enum Write {
    Object(ObjectWrite),
    Route(RouteWrite),
}

#[derive(Default)]
pub struct Kernel {
    routes: BTreeMap<IpNet, Target>,
    exits: BTreeMap<ObjectId, Gateway>,
    /// The first member has the traffic.
    groups: BTreeMap<ObjectId, Vec<ObjectId>>,
    without_carrier: BTreeSet<InterfaceIndex>,
    in_flight: VecDeque<Write>,
    pub refuses_until: Option<Instant>,
    /// How often traffic has gone another way, or has lost or gained one.
    pub changes: usize,
    /// The groups that were made with one member.
    pub stopgaps: usize,
}

impl Kernel {
    pub fn gateway(&self, prefix: &IpNet) -> Option<IpAddr> {
        Some(self.resolve(*self.routes.get(prefix)?).address)
    }

    /// The gateways that would take over.
    pub fn standby(&self, prefix: &IpNet) -> Vec<IpAddr> {
        let Some(Target::Group(group)) = self.routes.get(prefix) else {
            return Vec::new();
        };
        let members = self.groups[group][1..].iter();
        members.map(|id| self.exits[id].address).collect()
    }

    /// Groups first.
    pub fn objects(&self) -> Vec<ObjectId> {
        self.groups
            .keys()
            .chain(self.exits.keys())
            .copied()
            .collect()
    }

    /// Gives all to a daemon that has just started, and says whether there were any routes.
    pub fn hand_over(&mut self, router: &mut Router) -> bool {
        self.in_flight.clear();
        for (&prefix, &target) in &self.routes {
            let group = match target {
                Target::Gateway(_) => None,
                Target::Group(id) => Some(id),
            };
            router.adopt_route(prefix, &[self.resolve(target)], group);
        }
        router.adopt_objects(self.objects());
        !self.routes.is_empty()
    }

    pub fn set_carrier(&mut self, interface: InterfaceIndex, has_carrier: bool) {
        if has_carrier {
            self.without_carrier.remove(&interface);
        } else {
            self.without_carrier.insert(interface);
            self.remove_objects(|_, exit| exit.is_some_and(|exit| exit.interface == interface));
        }
    }

    /// As another program might.
    pub fn delete_route(&mut self, prefix: IpNet, router: &mut Router) {
        if self.routes.remove(&prefix).is_some() {
            router.handle_route_lost(prefix);
        }
    }

    /// Likewise. Any `number` stands for some object, if there are any.
    pub fn delete_object(&mut self, number: usize, router: &mut Router) {
        let before = self.objects();
        self.remove_objects(|id, _| id == before[number % before.len()]);
        let after = self.objects();
        let lost = before.into_iter().filter(|id| !after.contains(id));
        lost.for_each(|id| router.handle_object_lost(id));
    }

    pub fn has_work(&self, router: &Router, now: Instant) -> bool {
        !self.in_flight.is_empty() || router.can_install(now)
    }

    /// Carries out up to `limit` writes, and takes on more.
    pub fn work(&mut self, router: &mut Router, now: Instant, limit: usize) {
        let is_willing = self.refuses_until.is_none_or(|until| until <= now);
        for _ in 0..limit.min(self.in_flight.len()) {
            match self.in_flight.pop_front().unwrap() {
                Write::Object(ObjectWrite {
                    id,
                    action: ObjectAction::Delete,
                }) => self.remove_objects(|other, _| other == id),
                Write::Object(write) => {
                    if !(is_willing && self.add_object(&write)) {
                        router.handle_object_refused(write.id, false, now);
                    }
                }
                Write::Route(write) => {
                    let succeeded = is_willing && self.write_route(&write);
                    router.handle_installed(write, succeeded, now);
                }
            }
        }
        let objects = router.poll_objects(limit).into_iter().map(Write::Object);
        let routes = router
            .poll_install(now, limit)
            .into_iter()
            .map(Write::Route);
        self.in_flight.extend(objects.chain(routes));
    }

    fn resolve(&self, target: Target) -> Gateway {
        match target {
            Target::Gateway(gateway) => gateway,
            Target::Group(id) => self.exits[&self.groups[&id][0]],
        }
    }

    fn write_route(&mut self, write: &RouteWrite) -> bool {
        let (prefix, old) = (write.prefix, self.gateway(&write.prefix));
        let is_exclusive = matches!(write.action, RouteAction::Add(_));
        assert!(!is_exclusive || old.is_none(), "{prefix} is added twice");
        match (&write.action, write.group) {
            (RouteAction::Delete, _) => self.routes.remove(&prefix),
            (_, Some(id)) if !self.groups.contains_key(&id) => return false,
            (_, Some(id)) => self.routes.insert(prefix, Target::Group(id)),
            (RouteAction::Add(gateways) | RouteAction::Replace(gateways), None) => {
                self.routes.insert(prefix, Target::Gateway(gateways[0]))
            }
        };
        self.changes += usize::from(self.gateway(&prefix) != old);
        true
    }

    fn add_object(&mut self, ObjectWrite { id, action }: &ObjectWrite) -> bool {
        assert!(!self.objects().contains(id), "{id:?} is added twice");
        match action {
            ObjectAction::AddExit(exit) if !self.without_carrier.contains(&exit.interface) => {
                self.exits.insert(*id, *exit);
                true
            }
            ObjectAction::AddGroup { active, standby } => {
                let members = [&active[..], standby].concat();
                let is_whole = members.iter().all(|id| self.exits.contains_key(id));
                self.stopgaps += usize::from(members.len() == 1);
                self.groups.extend(is_whole.then_some((*id, members)));
                is_whole
            }
            _ => false,
        }
    }

    /// `is_gone` is asked of each exit with its gateway, and of each group.
    fn remove_objects(&mut self, is_gone: impl Fn(ObjectId, Option<&Gateway>) -> bool) {
        let ways = |kernel: &Self| -> Vec<_> {
            kernel
                .routes
                .values()
                .map(|&target| kernel.resolve(target))
                .collect()
        };
        let before = ways(self);
        self.exits.retain(|&id, exit| !is_gone(id, Some(exit)));
        self.groups.retain(|&id, members| {
            members.retain(|member| self.exits.contains_key(member));
            !members.is_empty() && !is_gone(id, None)
        });
        self.routes.retain(|_, target| match target {
            Target::Gateway(_) => true,
            Target::Group(id) => self.groups.contains_key(id),
        });
        self.changes += usize::from(ways(self) != before);
    }
}

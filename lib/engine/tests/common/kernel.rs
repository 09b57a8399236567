//! A kernel's routes and nexthop objects.
//!
//! As in Linux, an exit goes with its carrier, a group with its last member and a route with its
//! group, all without a word.

#![allow(dead_code, reason = "each test program uses a part of it")]

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::net::IpAddr;

use ipnet::IpNet;
use pbgp_engine::{
    Batch, Gateway, InterfaceIndex, Leftovers, ObjectAction, ObjectId, ObjectWrite, Outcome,
    OwnRoute, Refusal, RouteAction, RouteWrite,
};

pub enum Object {
    Exit(Gateway),
    /// The first member has the traffic.
    Group(Vec<ObjectId>),
}

#[derive(Clone, Copy)]
pub enum Target {
    Gateway(Gateway),
    Group(ObjectId),
}

#[derive(Default)]
pub struct Kernel {
    pub objects: BTreeMap<ObjectId, Object>,
    pub routes: BTreeMap<IpNet, Target>,
    pub dead_links: BTreeSet<InterfaceIndex>,
    /// It takes nothing but the deletion of an object.
    pub is_refusing: bool,
    /// It takes these gateways only with `onlink`, or if that is false, not at all.
    pub hidden: BTreeMap<IpAddr, bool>,
    /// What it has been asked to look for.
    pub probed: Vec<IpAddr>,
    /// In route writes, how long it has held its lock for nexthop objects that went: about 40 for each
    /// exit, 4 for each group that loses a member, and a search of the table for each that is left empty.
    pub toil: usize,
    /// How often traffic has gone another way, or has lost or gained one.
    pub changes: usize,
    /// Routes that went with their group.
    pub orphans: usize,
    /// Groups that were made with one member.
    pub stopgaps: usize,
}

impl Kernel {
    /// The gateways of `prefix`, in the order in which they serve.
    pub fn ways(&self, prefix: &IpNet) -> Vec<IpAddr> {
        let target = self.routes.get(prefix).into_iter();
        (target.flat_map(|&target| self.resolve(target)))
            .map(|way| way.address)
            .collect()
    }

    pub fn gateway(&self, prefix: &IpNet) -> Option<IpAddr> {
        self.ways(prefix).first().copied()
    }

    /// Where the traffic of each route goes now.
    pub fn gateways(&self) -> BTreeMap<IpNet, IpAddr> {
        (self.routes.keys())
            .map(|&prefix| (prefix, self.ways(&prefix)[0]))
            .collect()
    }

    pub fn leftovers(&self) -> Leftovers {
        let route = |(&prefix, &target)| OwnRoute {
            discard: None,
            prefix,
            gateways: self.resolve(target)[..1].to_vec(),
            group: match target {
                Target::Gateway(_) => None,
                Target::Group(id) => Some(id),
            },
        };
        let shape = |(&id, object): (&ObjectId, &Object)| ObjectWrite {
            id,
            action: match object {
                Object::Exit(gateway) => ObjectAction::AddExit(*gateway),
                Object::Group(members) => ObjectAction::AddGroup {
                    active: members[..1].to_vec(),
                    standby: members[1..].to_vec(),
                },
            },
        };
        let mut objects: Vec<_> = self.objects.keys().copied().collect();
        objects.sort_by_key(|id| matches!(self.objects[id], Object::Exit(_)));
        Leftovers {
            routes: self.routes.iter().map(route).collect(),
            objects,
            sources: Default::default(),
            shapes: self.objects.iter().map(shape).collect(),
        }
    }

    pub fn write(&mut self, batch: Batch) -> Outcome {
        self.probed
            .extend(batch.probes.iter().map(|gateway| gateway.address));
        Outcome {
            refused_objects: refusals(batch.objects.iter().map(|write| {
                if let ObjectAction::AddExit(gateway) = write.action {
                    self.check(&[gateway])?;
                }
                self.write_object(write)
                    .then_some(())
                    .ok_or(ErrorKind::Other)
            })),
            refused_routes: refusals(batch.routes.iter().map(|write| {
                if let (RouteAction::Add(ways) | RouteAction::Replace(ways), None) =
                    (&write.action, write.group)
                {
                    self.check(ways)?;
                }
                self.write_route(write)
                    .then_some(())
                    .ok_or(ErrorKind::Other)
            })),
            refused_probes: refusals(batch.probes.iter().map(|gateway| self.check(&[*gateway]))),
            batch,
        }
    }

    fn check(&self, gateways: &[Gateway]) -> Result<(), ErrorKind> {
        let is_taken = |way: &Gateway| {
            self.hidden
                .get(&way.address)
                .is_none_or(|&helps| helps && way.is_onlink)
        };
        gateways
            .iter()
            .all(is_taken)
            .then_some(())
            .ok_or(ErrorKind::NetworkUnreachable)
    }

    pub fn set_carrier(&mut self, link: InterfaceIndex, has_carrier: bool) {
        if has_carrier {
            self.dead_links.remove(&link);
        } else {
            self.dead_links.insert(link);
            self.remove_objects(
                |_, object| matches!(object, Object::Exit(way) if way.interface == link),
            );
        }
    }

    /// Returns all the objects that go with `id`.
    pub fn delete(&mut self, id: ObjectId) -> Vec<ObjectId> {
        self.remove_objects(|other, _| other == id)
    }

    fn resolve(&self, target: Target) -> Vec<Gateway> {
        match target {
            Target::Gateway(gateway) => vec![gateway],
            Target::Group(id) => match &self.objects[&id] {
                Object::Exit(gateway) => vec![*gateway],
                Object::Group(members) => (members.iter())
                    .flat_map(|&id| self.resolve(Target::Group(id)))
                    .collect(),
            },
        }
    }

    fn write_route(&mut self, write: &RouteWrite) -> bool {
        let (prefix, old) = (write.prefix, self.gateway(&write.prefix));
        if self.is_refusing
            || write
                .group
                .is_some_and(|id| !self.objects.contains_key(&id))
        {
            return false;
        }
        let is_exclusive = matches!(write.action, RouteAction::Add(_));
        assert!(!is_exclusive || old.is_none(), "{prefix} is added twice");
        match &write.action {
            RouteAction::Delete => self.routes.remove(&prefix),
            RouteAction::Add(ways) | RouteAction::Replace(ways) => self.routes.insert(
                prefix,
                write.group.map_or(Target::Gateway(ways[0]), Target::Group),
            ),
        };
        self.changes += usize::from(self.gateway(&prefix) != old);
        true
    }

    fn write_object(&mut self, ObjectWrite { id, action }: &ObjectWrite) -> bool {
        let object = match action {
            ObjectAction::Delete => {
                self.delete(*id);
                return true;
            }
            ObjectAction::AddExit(gateway) => Object::Exit(*gateway),
            ObjectAction::AddGroup { active, standby } => {
                Object::Group([&active[..], standby].concat())
            }
        };
        assert!(!self.objects.contains_key(id), "{id:?} is added twice");
        self.stopgaps += usize::from(matches!(&object, Object::Group(all) if all.len() == 1));
        let is_taken = !self.is_refusing
            && match &object {
                Object::Exit(way) => !self.dead_links.contains(&way.interface),
                Object::Group(members) => members.iter().all(|id| self.objects.contains_key(id)),
            };
        self.objects.extend(is_taken.then_some((*id, object)));
        is_taken
    }

    fn remove_objects(&mut self, is_gone: impl Fn(ObjectId, &Object) -> bool) -> Vec<ObjectId> {
        let before = self.gateways();
        let named = self
            .objects
            .extract_if(.., |&id, object| is_gone(id, object));
        let mut gone: Vec<_> = named.map(|(id, _)| id).collect();
        self.toil += 40 * gone.len();
        let exits = gone.len();
        let emptied = self.objects.extract_if(.., |_, object| match object {
            Object::Exit(_) => false,
            Object::Group(members) => {
                self.toil += 4 * members
                    .iter()
                    .filter(|member| gone.contains(member))
                    .count();
                members.retain(|member| !gone.contains(member));
                members.is_empty()
            }
        });
        gone.extend(Vec::from_iter(emptied.map(|(id, _)| id)));
        // Looking at a route costs about a hundredth of writing one.
        self.toil += (gone.len() - exits) * self.routes.len() / 100;
        let is_orphan =
            |_: &_, target: &mut _| matches!(target, Target::Group(id) if gone.contains(id));
        self.orphans += self.routes.extract_if(.., is_orphan).count();
        self.changes += usize::from(self.gateways() != before);
        gone
    }
}

fn refusals(answers: impl Iterator<Item = Result<(), ErrorKind>>) -> Vec<Refusal> {
    let refusal = |(index, answer): (_, Result<_, ErrorKind>)| {
        Some(Refusal {
            index,
            error: answer.err()?.into(),
        })
    };
    answers.enumerate().filter_map(refusal).collect()
}

//! A router with fast reroute, on a kernel that treats nexthop objects as Linux does.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use pbgp_engine::{Gateway, InstallConfig, ObjectAction, ObjectId, ObjectWrite, RouteAction};

use crate::rig::{Rig, interface, path};

pub enum Object {
    Exit(Gateway),
    Group(Vec<ObjectId>),
}

#[derive(Clone, Copy)]
pub enum Target {
    Gateway(IpAddr),
    Group(ObjectId),
}

#[derive(Default)]
pub struct Kernel {
    pub objects: BTreeMap<ObjectId, Object>,
    pub routes: BTreeMap<IpNet, Target>,
    pub dead_links: BTreeSet<usize>,
    /// Routes that went with their group.
    pub orphans: usize,
    /// Groups that were made with one member.
    pub stopgaps: usize,
}

impl Kernel {
    /// The gateways of `prefix`, in the order in which they serve.
    pub fn ways(&self, prefix: &IpNet) -> Vec<IpAddr> {
        match self.routes.get(prefix) {
            None => Vec::new(),
            Some(&Target::Gateway(address)) => vec![address],
            Some(&Target::Group(id)) => self.addresses(id),
        }
    }

    fn addresses(&self, id: ObjectId) -> Vec<IpAddr> {
        match &self.objects[&id] {
            Object::Exit(gateway) => vec![gateway.address],
            Object::Group(members) => members.iter().flat_map(|&id| self.addresses(id)).collect(),
        }
    }

    pub fn write(&mut self, ObjectWrite { id, action }: ObjectWrite) -> bool {
        let object = match action {
            ObjectAction::Delete => {
                self.delete(id);
                return true;
            }
            ObjectAction::AddExit(gateway) => Object::Exit(gateway),
            ObjectAction::AddGroup { active, standby } => Object::Group([active, standby].concat()),
        };
        self.stopgaps += usize::from(matches!(&object, Object::Group(all) if all.len() == 1));
        let is_valid = match &object {
            Object::Exit(way) => self
                .dead_links
                .iter()
                .all(|&link| interface(link) != way.interface),
            Object::Group(members) => members.iter().all(|id| self.objects.contains_key(id)),
        };
        assert!(!is_valid || self.objects.insert(id, object).is_none());
        is_valid
    }

    pub fn delete(&mut self, id: ObjectId) {
        self.objects.remove(&id);
        let is_orphan = |_: &_, target: &mut _| matches!(*target, Target::Group(own) if own == id);
        self.orphans += self.routes.extract_if(.., is_orphan).count();
        let mut emptied = Vec::new();
        for (&group, object) in &mut self.objects {
            if let Object::Group(members) = object {
                members.retain(|&member| member != id);
                emptied.extend(members.is_empty().then_some(group));
            }
        }
        emptied.into_iter().for_each(|group| self.delete(group));
    }

    pub fn lose_carrier(&mut self, link: usize) {
        self.dead_links.insert(link);
        let is_there = |object: &Object| matches!(object, Object::Exit(way) if way.interface == interface(link));
        let exits = self.objects.iter().filter(|(_, object)| is_there(object));
        for id in exits.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.delete(id);
        }
    }
}

pub struct Protected {
    pub rig: Rig,
    pub kernel: Kernel,
}

impl Protected {
    pub fn new(neighbors: u32, config: InstallConfig) -> Self {
        let mut rig = Rig::new();
        (0..neighbors).for_each(|index| _ = rig.add(65000 + index));
        rig.router.set_install(InstallConfig {
            fast_reroute: true,
            ..config
        });
        let kernel = Kernel::default();
        Self { rig, kernel }
    }

    /// The later the neighbor, the longer its path.
    pub fn feed(&mut self, from: usize, via: IpAddr, prefixes: &[IpNet]) {
        let attributes = path(&vec![65000; from + 1]);
        self.rig
            .announce_via(from, &attributes, via.into(), prefixes);
    }

    pub fn write_objects(&mut self, limit: usize) {
        for write in self.rig.router.poll_objects(limit) {
            let id = write.id;
            if !self.kernel.write(write) {
                self.rig
                    .router
                    .handle_object_refused(id, false, self.rig.now);
            }
        }
    }

    pub fn step(&mut self, limit: usize) {
        self.rig.router.decide(limit);
        self.write_objects(limit);
        let Rig { router, now, .. } = &mut self.rig;
        for write in router.poll_install(*now, limit) {
            let Kernel {
                objects, routes, ..
            } = &mut self.kernel;
            let is_valid = write.group.is_none_or(|id| objects.contains_key(&id));
            match &write.action {
                RouteAction::Delete => _ = routes.remove(&write.prefix),
                RouteAction::Add(ways) | RouteAction::Replace(ways) if is_valid => {
                    let plain = Target::Gateway(ways[0].address);
                    routes.insert(write.prefix, write.group.map_or(plain, Target::Group));
                }
                _ => {}
            }
            router.handle_installed(write, is_valid, *now);
        }
        router.tidy(limit);
    }

    /// Does all that can be done without the time passing.
    pub fn work(&mut self) {
        while let Rig { router, now, .. } = &self.rig
            && (router.can_decide() || router.can_install(*now) || router.can_tidy())
        {
            self.step(64);
        }
    }

    pub fn settle(&mut self) {
        self.work();
        while let Some(deadline) = self.rig.router.install_deadline() {
            self.rig.now = deadline;
            self.work();
        }
    }
}

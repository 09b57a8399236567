//! A router with fast reroute.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use pbgp_engine::{Batch, InstallConfig};

use crate::rig::{Rig, path};

pub struct Protected {
    pub rig: Rig,
}

impl Protected {
    pub fn new(neighbors: u32, config: InstallConfig) -> Self {
        let mut rig = Rig::new();
        (0..neighbors).for_each(|index| _ = rig.add(65000 + index));
        rig.router.set_install(InstallConfig {
            fast_reroute: true,
            ..config
        });
        Self { rig }
    }

    /// The later the neighbor, the longer its path.
    pub fn feed(&mut self, from: usize, via: IpAddr, prefixes: &[IpNet]) {
        let attributes = path(&vec![65000; from + 1]);
        self.rig
            .announce_via(from, &attributes, via.into(), prefixes);
    }

    pub fn write_objects(&mut self, limit: usize) {
        let objects = self.rig.router.poll_objects(limit);
        self.rig.write(Batch {
            objects,
            ..Batch::default()
        });
    }

    pub fn step(&mut self, limit: usize) {
        self.rig.router.decide(limit);
        self.write_objects(limit);
        let routes = self.rig.router.poll_routes(self.rig.now, limit);
        let probes = self.rig.router.poll_probes(self.rig.now);
        self.rig.write(Batch {
            routes,
            probes,
            ..Batch::default()
        });
        self.rig.router.tidy(limit);
    }

    /// Does all that can be done without the time passing.
    pub fn work(&mut self) {
        while let Rig { router, now, .. } = &self.rig
            && (router.can_decide() || router.can_install(*now) || router.can_tidy())
        {
            self.step(64);
        }
    }

    /// For when there is always another timer, as while a gateway is probed.
    pub fn wait(&mut self, seconds: u64) {
        self.work();
        for _ in 0..seconds {
            self.rig.now += Duration::from_secs(1);
            self.work();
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

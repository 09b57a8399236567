//! What an arm makes of an experiment: each router's daemon and configuration.

use pbgp_experiment::{AddPath, Arm, Experiment, FailureKind, Mrai, Neighbor, Party, RankKind};
use pbgp_lab::{AddPathSend, Bfd, Daemon, NeighborConfig, RouterConfig};
use pbgp_wire::Family;

use super::Files;
use super::provider::probe_target;
use super::wiring::{Addresses, Isolation, Wiring};
use crate::workload::policy;

/// FRR holds a new session's first UPDATEs for a little over a second, to share them among neighbors.
const FRR_COALESCING_SECONDS: u16 = 2;

/// One arm of an experiment.
#[derive(Clone, Copy)]
pub struct Plan<'a> {
    pub experiment: &'a Experiment,
    pub arm: Arm,
    pub isolation: Isolation,
}

impl Plan<'_> {
    /// A router that is given the rank runs pbgpd, whatever it runs otherwise.
    pub fn daemon(&self, router: usize) -> Daemon {
        let router = &self.experiment.routers[router];
        if router.ranked && self.arm.rank != RankKind::None {
            return Daemon::Pbgpd;
        }
        match self.arm.daemon.unwrap_or(router.daemon) {
            pbgp_experiment::Daemon::Pbgpd => Daemon::Pbgpd,
            pbgp_experiment::Daemon::Bird => Daemon::Bird,
            pbgp_experiment::Daemon::Frr => Daemon::Frr,
            pbgp_experiment::Daemon::OpenBgpd => Daemon::OpenBgpd,
            pbgp_experiment::Daemon::GoBgp => Daemon::GoBgp,
        }
    }

    /// The daemon of each router.
    pub fn daemons(&self) -> impl Iterator<Item = Daemon> {
        (0..self.experiment.routers.len()).map(|router| self.daemon(router))
    }

    pub fn has_rank(&self, router: usize) -> bool {
        let chosen = self.experiment.routers[router].ranked || self.arm.everywhere;
        chosen && self.arm.rank != RankKind::None && self.runs_pbgpd(router)
    }

    pub fn has_policy(&self, router: usize) -> bool {
        self.arm.policy && self.experiment.is_border(router) && self.runs_pbgpd(router)
    }

    /// The timers of BFD with the provider that fails, if the arm has it.
    pub fn bfd(&self) -> Option<Bfd> {
        let pbgp_experiment::Bfd {
            interval_ms,
            multiplier,
        } = self.experiment.bfd;
        self.arm.bfd.then_some(Bfd {
            interval_ms,
            multiplier,
        })
    }

    /// Whether `from` reflects routes for `to`, and sends it backup paths.
    pub fn sends_backups(&self, from: usize, to: usize) -> bool {
        let mut sessions = self.experiment.sessions.iter();
        self.arm.add_path.is_some()
            && self.runs_pbgpd(from)
            && sessions.any(|session| session.reflects && session.ends == [from, to])
    }

    pub fn runs_pbgpd(&self, router: usize) -> bool {
        self.daemon(router) == Daemon::Pbgpd
    }

    /// Whether routers write kernel routes. A path can be followed only if all of them do.
    pub fn kernel_routes(&self) -> bool {
        // Other daemons keep no record of their decisions, so only the kernel shows them.
        let foreign = self
            .arm
            .daemon
            .is_some_and(|daemon| daemon != pbgp_experiment::Daemon::Pbgpd);
        self.arm
            .kernel_routes
            .unwrap_or(self.experiment.kernel_routes || foreign)
            && self.isolation == Isolation::Namespaces
            && self.daemons().all(Daemon::writes_kernel_routes)
    }

    /// The routers whose own record of decisions is read, for want of kernel routes.
    pub fn recording_routers(&self) -> Vec<usize> {
        let entries = self.experiment.traffic.enters_at.iter().copied();
        entries
            .filter(|&router| !self.kernel_routes() && self.runs_pbgpd(router))
            .collect()
    }

    /// The MRAI of a router. BIRD, OpenBGPD and GoBGP have no such timer.
    pub fn mrai(&self, router: usize) -> Mrai {
        match self.daemon(router) {
            Daemon::Pbgpd | Daemon::Frr => self.arm.mrai.unwrap_or(self.experiment.mrai),
            _ => Mrai::NONE,
        }
    }

    /// The longest that one router may hold an UPDATE back from another, in seconds.
    pub fn longest_pause(&self) -> u16 {
        let experiment = self.experiment;
        let pauses = experiment.sessions.iter().flat_map(|session| {
            session.ends.map(|end| {
                let mrai = self.mrai_towards(end, experiment.is_internal(session.ends));
                match self.daemon(end) {
                    Daemon::Frr => mrai.max(FRR_COALESCING_SECONDS),
                    _ => mrai,
                }
            })
        });
        pauses.max().unwrap_or(0)
    }

    pub(super) fn config(
        &self,
        router: usize,
        wiring: &Wiring,
        families: &[Family],
        files: &Files,
    ) -> RouterConfig {
        let mut config = RouterConfig::new(
            self.experiment.routers[router].asn,
            Addresses::of_router(router).ipv4,
        );
        config.listen = wiring.listen;
        config.kernel_routes = self.kernel_routes();
        config.fast_reroute = self.arm.fast_reroute && self.runs_pbgpd(router);
        config.predictive_reroute = self.arm.predict && self.runs_pbgpd(router);
        config.decision_log = self
            .recording_routers()
            .contains(&router)
            .then(|| files.decision_log(router));
        config.rank_file = self.has_rank(router).then(|| files.rank());
        config.paper_order = !self.arm.forecast;
        config.import_policy = self
            .has_policy(router)
            .then(|| policy::definition(&files.roas()));
        for &family in families {
            let neighbors = self.experiment.neighbors(router).into_iter();
            (config.neighbors)
                .extend(neighbors.map(|it| self.neighbor(router, it, wiring, family)));
        }
        config
    }

    /// What the experiment says of the neighbor, and what the arm adds.
    fn neighbor(
        &self,
        router: usize,
        neighbor: Neighbor,
        wiring: &Wiring,
        family: Family,
    ) -> NeighborConfig {
        let (mrai, is_pbgpd) = (neighbor.mrai(self.mrai(router)), self.runs_pbgpd(router));
        let exempts = self.arm.mrai_exempt && mrai > 0 && is_pbgpd;
        let plain = NeighborConfig {
            import: neighbor.import,
            export: neighbor.export,
            local_pref: neighbor.local_pref,
            next_hop_self: neighbor.next_hop_self,
            reflector_client: neighbor.reflector_client,
            direct: neighbor.is_internal && neighbor.is_direct,
            hold_time: self.experiment.hold_time,
            mrai,
            mrai_exempt_share: exempts.then_some(Arm::TOP_SHARE),
            dup: self.arm.dup && is_pbgpd,
            ..NeighborConfig::new(wiring.address_of(&neighbor).of(family), neighbor.asn)
        };
        let Party::Router(other) = neighbor.party else {
            let fails = neighbor.party == Party::Provider(self.experiment.failure.provider);
            let is_probed = fails && self.experiment.failure.kind == FailureKind::BlackHole;
            let probe = format!(
                "probe = {{ targets = [\"{}\"], interval-ms = 100, multiplier = 3 }}",
                probe_target(family)
            );
            return NeighborConfig {
                passive: true,
                extra: Vec::from_iter(is_probed.then_some(probe)),
                bfd: self.bfd().filter(|_| fails),
                ..plain
            };
        };
        let sends_backups = self.sends_backups(router, other);
        let by_share = sends_backups && self.arm.add_path == Some(AddPath::Top);
        let has_exits = neighbor.is_internal && self.experiment.is_border(router);
        NeighborConfig {
            add_path_receive: self.sends_backups(other, router),
            add_path_send: if sends_backups {
                AddPathSend::Backup
            } else {
                AddPathSend::None
            },
            add_path_share: by_share.then_some(Arm::TOP_SHARE),
            best_external: self.arm.best_external && has_exits && is_pbgpd,
            local_address: Some(Addresses::from(neighbor.local).of(family)),
            // Routers start in order, so the later one finds the earlier listening.
            passive: router < other,
            ..plain
        }
    }

    fn mrai_towards(&self, router: usize, internal: bool) -> u16 {
        let mrai = self.mrai(router);
        if internal { mrai.ibgp } else { mrai.ebgp }
    }
}

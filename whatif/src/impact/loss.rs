//! The traffic lost while routers recover: the model of Brenes et al., along a chain of routers.
//!
//! Each router on the chain takes a fixed time for each prefix that it has to move. Without a rank
//! a byte waits for half of those prefixes. With one, at that router or earlier on the chain, it
//! waits for those that are ranked before its own.

use std::collections::BTreeSet;

use super::repair::{Failover, Repair};
use crate::network::Network;
use crate::numbering::Numbering;
use crate::traffic::Flow;

// Seconds, from pbgpd in the testbed: docs/whatif.md names the measurements.
const DECIDE: f64 = 0.75e-6;
const INSTALL: f64 = 3e-6;
const RECEIVE: f64 = 2e-6;
/// In rank order fewer prefixes share an UPDATE, and memory is read out of order.
const RECEIVE_IN_RANK_ORDER: f64 = 4e-6;
/// A new route takes longer than a withdrawal, and in rank order nearly each is an UPDATE of its own.
const RECEIVE_ROUTE: f64 = 3e-6;
const RECEIVE_ROUTE_IN_RANK_ORDER: f64 = 18e-6;
/// Until a router's first prefix is done.
const FIRST_PREFIX: f64 = 2e-3;

#[derive(Clone, Copy, clap::Args, serde::Serialize)]
#[command(next_help_heading = "Loss estimate")]
pub struct Timing {
    /// Milliseconds until a failure is noticed: 0 for a loss of carrier, else BFD's or the hold time
    #[arg(long, value_name = "MS", default_value_t = Self::DEFAULT.detect_ms, value_parser = amount)]
    pub detect_ms: f64,
    /// Milliseconds more until the IGP has converged
    #[arg(long, value_name = "MS", default_value_t = Self::DEFAULT.igp_ms, value_parser = amount)]
    pub igp_ms: f64,
    /// How many times longer than pbgpd in the testbed your routers take for a prefix
    #[arg(long, value_name = "FACTOR", default_value_t = Self::DEFAULT.slowdown, value_parser = amount)]
    pub slowdown: f64,
}

impl Timing {
    pub const DEFAULT: Self = Self {
        detect_ms: 0.0,
        igp_ms: 50.0,
        slowdown: 1.0,
    };
}

fn amount(text: &str) -> Result<f64, &'static str> {
    let amount = text
        .parse()
        .ok()
        .filter(|amount| (0.0..=1e7).contains(amount));
    amount.ok_or("expected a number from 0 to 10000000")
}

/// What a router has.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Upgrade {
    None,
    Rank,
    /// And the rank.
    FastReroute,
}

/// Traffic from one ingress that works again once all of some repairs are done.
pub struct Exposure {
    ingress: usize,
    /// That of the ingress itself.
    own: Repair,
    /// Those of the routers on its new way that must move.
    repairs: Vec<Repair>,
    pub flow: Flow,
}

impl Exposure {
    /// The routers whose upgrade can matter to it.
    pub fn routers(&self) -> BTreeSet<usize> {
        self.repairs
            .iter()
            .flat_map(|repair| &repair.chain)
            .map(|&router| router.into())
            .collect()
    }
}

/// All the traffic that one failure interrupts.
pub struct Exposures {
    exposures: Numbering<(usize, Repair, Vec<Repair>), Exposure>,
    /// By router, the prefixes that it has to work on.
    work: Vec<f64>,
    installs: Vec<bool>,
}

impl Exposures {
    pub(super) fn new(network: &Network) -> Self {
        Self {
            exposures: Numbering::default(),
            work: vec![0.0; network.routers.len()],
            installs: network
                .routers
                .iter()
                .map(|router| router.config.install_routes)
                .collect(),
        }
    }

    /// `flows` are by ingress, and only what is delivered in the end.
    pub(super) fn add(
        &mut self,
        failover: &Failover,
        prefixes: usize,
        flows: impl Iterator<Item = (usize, Flow)>,
    ) {
        for (router, work) in self.work.iter_mut().enumerate() {
            *work += if failover.has_work(router) {
                prefixes as f64
            } else {
                0.0
            };
        }
        let broken = failover.broken_shares();
        if broken.iter().all(|&share| share == 0.0) {
            return;
        }
        let new = failover.forwardings[1];
        let mut awaited = vec![BTreeSet::new(); broken.len()];
        for router in new.downstream_first() {
            let own = failover.must_move(router).then(|| failover.repair(router));
            awaited[router] = new
                .next(router)
                .flat_map(|next| &awaited[next])
                .cloned()
                .chain(own)
                .collect();
        }
        for (ingress, flow) in flows.filter(|&(ingress, flow)| flow.rate * broken[ingress] > 0.0) {
            let key = (
                ingress,
                failover.repair(ingress),
                Vec::from_iter(awaited[ingress].iter().cloned()),
            );
            let first = || Exposure {
                ingress,
                own: key.1.clone(),
                repairs: key.2.clone(),
                flow: Flow::default(),
            };
            self.exposures.value_with(&key, first).flow += flow.scaled(broken[ingress]);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Exposure> {
        self.exposures.values.iter()
    }

    /// Megabytes, with each router as `upgrades` has it.
    pub fn loss(&self, upgrades: &[Upgrade], timing: Timing) -> f64 {
        self.iter().fold(0.0, |sum, exposure| {
            sum + self.loss_of(exposure, upgrades, timing)
        })
    }

    pub fn loss_of(&self, exposure: &Exposure, upgrades: &[Upgrade], timing: Timing) -> f64 {
        let losses = exposure
            .repairs
            .iter()
            .map(|repair| self.loss_until(repair, exposure.flow, upgrades, timing));
        losses.fold(0.0, f64::max)
    }

    /// The loss of the traffic that enters at one router. With `is_alone` it ends when that router
    /// has a new route, whatever those downstream do, as in the testbed without kernel routes.
    pub fn loss_at(
        &self,
        ingress: usize,
        is_alone: bool,
        upgrades: &[Upgrade],
        timing: Timing,
    ) -> f64 {
        let own = self.iter().filter(|exposure| exposure.ingress == ingress);
        own.fold(0.0, |sum, exposure| {
            sum + match is_alone {
                true => self.loss_until(&exposure.own, exposure.flow, upgrades, timing),
                false => self.loss_of(exposure, upgrades, timing),
            }
        })
    }

    fn loss_until(&self, repair: &Repair, flow: Flow, upgrades: &[Upgrade], timing: Timing) -> f64 {
        let igp_ms = if repair.waits_for_igp {
            timing.igp_ms
        } else {
            0.0
        };
        let waiting = (timing.detect_ms + igp_ms) / 1e3 + repair.mrai.as_secs_f64();
        let (mut loss, mut is_ranked) = (flow.rate * waiting, false);
        for (step, router) in repair
            .chain
            .iter()
            .map(|&router| usize::from(router))
            .enumerate()
        {
            loss += flow.rate * FIRST_PREFIX;
            if repair.is_prepared && upgrades[router] == Upgrade::FastReroute {
                break;
            }
            let queue = |is_ranked| {
                self.work[router]
                    * if is_ranked {
                        flow.placed
                    } else {
                        flow.rate / 2.0
                    }
            };
            // No rank hastens news that has not arrived.
            let is_announced = step + repair.announced >= repair.chain.len();
            let receiving = queue(is_ranked)
                * match (is_announced, is_ranked) {
                    _ if step == 0 => 0.0,
                    (false, false) => RECEIVE,
                    (false, true) => RECEIVE_IN_RANK_ORDER,
                    (true, false) => RECEIVE_ROUTE,
                    (true, true) => RECEIVE_ROUTE_IN_RANK_ORDER,
                };
            is_ranked |= upgrades[router] >= Upgrade::Rank;
            // Changes are passed on without waiting for the kernel.
            let installs = step + 1 == repair.chain.len() && self.installs[router];
            let own = DECIDE + if installs { INSTALL } else { 0.0 };
            loss += timing.slowdown * (receiving + own * queue(is_ranked));
        }
        loss
    }
}

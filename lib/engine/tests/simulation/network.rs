//! All routers, in virtual time.

use std::time::{Duration, Instant};

use fastrand::Rng;
use pbgp_engine::{Direction, Input};

use crate::igp::Igp;
use crate::kernel::Kernel;
use crate::neighbor::Neighbor;
use crate::node::Node;
use crate::plan::{Plan, Port};
use crate::socket::Socket;

/// Far longer than all timers in a row.
const PATIENCE: Duration = Duration::from_secs(3600);

/// Which rank the routers use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ranking {
    None,
    /// The prefixes in the order of the plan.
    Shared,
    /// Each its own, of some of the prefixes, and another after each swap.
    Random,
}

pub struct Network {
    pub plan: Plan,
    pub igp: Igp,
    /// `None` while a router is off.
    pub nodes: Vec<Option<Node>>,
    pub now: Instant,
    ranking: Ranking,
    /// Decides the order of work and the ranks, and never what happens to the network.
    rng: Rng,
}

impl Network {
    pub fn new(plan: Plan, ranking: Ranking, seed: u64) -> Self {
        let mut network = Self {
            igp: Igp::new(&plan),
            nodes: plan.routers.iter().map(|_| None).collect(),
            plan,
            now: Instant::now(),
            ranking,
            rng: Rng::with_seed(seed),
        };
        (0..network.nodes.len()).for_each(|router| network.start(router));
        network
    }

    /// Starts the daemon, in place of one that is killed if there is one.
    pub fn start(&mut self, router: usize) {
        let kernel = self.nodes[router]
            .take()
            .map_or_else(Kernel::default, |old| old.kernel);
        self.nodes[router] = Some(Node::start(
            router,
            kernel,
            &self.plan,
            &self.igp,
            self.now,
            &mut self.rng,
        ));
        self.swap_rank(router);
    }

    pub fn swap_rank(&mut self, router: usize) {
        let mut rank = self.plan.prefixes.clone();
        match self.ranking {
            Ranking::None => return,
            Ranking::Shared => {}
            Ranking::Random => {
                self.rng.shuffle(&mut rank);
                rank.truncate(self.rng.usize(..2 * rank.len()));
            }
        }
        if let Some(node) = &mut self.nodes[router] {
            node.give(Input::Rank(rank, Default::default()), self.now);
        }
    }

    /// Follows a change of the plan. Each router learns of it in its own time.
    pub fn rerun_igp(&mut self) {
        self.igp = Igp::new(&self.plan);
        for (router, node) in self.nodes.iter_mut().enumerate() {
            if let Some(node) = node {
                node.next_underlay = Some(self.igp.routes(&self.plan, router));
            }
        }
    }

    /// Does nothing if the router is off.
    pub fn with_neighbor(&mut self, port: Port, action: impl FnOnce(&mut Neighbor)) {
        if let Some(node) = &mut self.nodes[self.plan.end(port).router] {
            node.with_neighbor(port, &self.plan, self.now, action);
        }
    }

    pub fn running(&self) -> impl Iterator<Item = (usize, &Node)> {
        let nodes = self.nodes.iter().enumerate();
        nodes.filter_map(|(router, node)| Some((router, node.as_ref()?)))
    }

    pub fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            if !self.work() {
                self.skip_to_next_timer(end);
            }
        }
    }

    /// Runs until only timers are left.
    pub fn run_until_idle(&mut self) {
        while self.work() {}
    }

    /// Runs until nothing is left to happen but KEEPALIVEs.
    pub fn settle(&mut self) {
        let end = self.now + PATIENCE;
        let mut awaited = None;
        while self.now < end {
            if !self.work() {
                let awaits = |(router, node): (_, &Node)| {
                    Some((router, node.awaits(&self.plan, &self.igp)?))
                };
                awaited = self.running().find_map(awaits);
                if awaited.is_none() {
                    return;
                }
                self.skip_to_next_timer(end);
            }
        }
        panic!("never quiet; the last wait was {awaited:?}");
    }

    /// One round. Returns whether anybody had anything to do.
    fn work(&mut self) -> bool {
        let (mut is_busy, mut callers) = (false, Vec::new());
        for node in self.nodes.iter_mut().flatten() {
            is_busy |= node.work(&self.plan, &self.igp, self.now, &mut self.rng);
            for neighbor in &mut node.neighbors {
                callers.extend(
                    std::mem::take(&mut neighbor.wants_to_connect).then_some(neighbor.port),
                );
            }
        }
        callers.into_iter().for_each(|port| self.connect(port));
        is_busy |= self.running().any(|(_, node)| node.has_news());
        if is_busy {
            self.now += Duration::from_millis(self.rng.u64(1..20));
        }
        is_busy
    }

    fn connect(&mut self, port: Port) {
        if self.igp.carries(&self.plan, port) {
            let ([ours, theirs], now) = (Socket::pair(1 << self.rng.usize(6..14)), self.now);
            self.with_neighbor(port, |n| n.connect(Direction::Outbound, ours, now));
            self.with_neighbor(port.opposite(), |n| {
                n.connect(Direction::Inbound, theirs, now)
            });
        }
    }

    fn skip_to_next_timer(&mut self, end: Instant) {
        let timers = self.running().filter_map(|(_, node)| node.deadline());
        let next = timers.fold(end, Instant::min);
        assert!(next > self.now, "a timer is due, and nobody has work");
        self.now = next;
    }
}

//! One running daemon and its kernel. The speaker keeps its own schedule, with slices drawn at
//! random, and chance decides when it, its sockets and its kernel get to work.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fastrand::Rng;
use pbgp_engine::{
    Adoption, Batch, Hold, Input, InstallConfig, KernelEvent, Output, PredictionConfig,
    PredictionTuning, Progress, Report, RestartMode, RouterConfig, RoutingConfig, Settings,
    Speaker, Tuning, UnderlayChange, UnderlayRoute, UnrankedOrder,
};

use crate::igp::Igp;
use crate::kernel::Kernel;
use crate::neighbor::Neighbor;
use crate::plan::{Plan, Port, router_id};

const ADOPT_TIME: Duration = Duration::from_secs(100);

pub struct Node {
    index: usize,
    pub speaker: Speaker,
    config: RouterConfig,
    tuning: Tuning,
    is_idle: bool,
    pub kernel: Kernel,
    in_flight: VecDeque<Batch>,
    pub kernel_refuses_until: Option<Instant>,
    /// How many prefixes its guesses have moved.
    pub detours: usize,
    /// By their ids.
    pub neighbors: Vec<Neighbor>,
    /// The IGP's routes as the router knows them, and as it has yet to learn.
    underlay: Vec<UnderlayRoute>,
    pub next_underlay: Option<Vec<UnderlayRoute>>,
}

impl Node {
    pub fn start(
        index: usize,
        kernel: Kernel,
        plan: &Plan,
        igp: &Igp,
        now: Instant,
        rng: &mut Rng,
    ) -> Self {
        let own = &plan.routers[index];
        let config = RouterConfig {
            cluster_id: own.cluster_id,
            install_routes: true,
            ..RouterConfig::new(own.asn, router_id(index))
        };
        let neighbors = (0..).zip(plan.ports(index));
        let tuning = tuning(rng);
        let mut node = Self {
            index,
            config,
            tuning,
            speaker: Speaker::new(config, tuning),
            is_idle: false,
            kernel,
            in_flight: VecDeque::new(),
            kernel_refuses_until: None,
            detours: 0,
            neighbors: neighbors
                .map(|(id, port)| Neighbor::new(id, plan, port, now))
                .collect(),
            underlay: Vec::new(),
            next_underlay: Some(igp.routes(plan, index)),
        };
        node.reload(plan, now);
        let graceful = node
            .neighbors
            .iter()
            .filter(|_| own.restart_mode == RestartMode::Full);
        let (leftovers, graceful) = (node.kernel.leftovers(), graceful.map(|it| it.id).collect());
        node.give(
            Input::Adopt(Adoption {
                leftovers,
                time: ADOPT_TIME,
                reconnect_time: ADOPT_TIME / 2,
                graceful,
                expects_others: false,
            }),
            now,
        );
        for port in plan.ports(index) {
            node.set_carrier(port, plan.links[port.link].has_carrier, now);
        }
        node.learn_underlay(now);
        node
    }

    /// Puts a new speaker behind the same sessions, if pbgpd would now. That may move no traffic.
    pub fn hand_over(&mut self, plan: &Plan, now: Instant) -> bool {
        if !self.speaker.is_at_rest(now) || !self.neighbors.iter().all(Neighbor::can_be_handed_over)
        {
            return false;
        }
        let old = std::mem::replace(&mut self.speaker, Speaker::new(self.config, self.tuning));
        self.give(Input::Hold(Hold::Decisions), now);
        self.reload(plan, now);
        self.give(underlay(UnderlayChange::Addresses(Default::default())), now);
        for port in plan.ports(self.index) {
            self.set_carrier(port, plan.links[port.link].has_carrier, now);
        }
        (self.underlay.clone().into_iter())
            .for_each(|route| self.give(underlay(UnderlayChange::Added(route)), now));

        let open = Vec::from_iter(
            self.neighbors
                .iter()
                .filter_map(|it| Some((it.id, old.session(it.id)?, it.has_room()))),
        );
        for &(id, session, _) in &open {
            self.speaker
                .inherit_session(id, old.view().peering(session).to_owned());
        }
        for (runs, _) in std::iter::successors(Some(old.bequeath(0)), |(_, next)| {
            Some(old.bequeath((*next)?))
        }) {
            runs.iter().for_each(|run| self.speaker.inherit(run));
        }
        self.give(
            Input::Adopt(Adoption {
                leftovers: self.kernel.leftovers(),
                ..Adoption::default()
            }),
            now,
        );
        open.iter()
            .for_each(|&(id, ..)| self.speaker.inherit_owed(id, old.owed(id)));
        self.give(Input::Hold(Hold::Writes), now);
        while self.speaker.work(now) != Progress::Idle {}
        assert!(self.speaker.is_at_rest(now));
        self.carry_out(now);
        assert!(self.in_flight.is_empty());

        self.give(Input::Hold(Hold::Nothing), now);
        if old.view().status().install_failures == 0 && self.kernel_refuses_until.is_none() {
            let changes = self.kernel.changes;
            while self.speaker.work(now) != Progress::Idle || !self.in_flight.is_empty() {
                self.carry_out(now);
                let outcomes = Vec::from_iter(
                    self.in_flight
                        .drain(..)
                        .map(|batch| self.kernel.write(batch)),
                );
                outcomes
                    .into_iter()
                    .for_each(|it| self.give(Input::Written(it), now));
            }
            assert_eq!(self.kernel.changes, changes);
        }
        open.iter()
            .for_each(|&(id, _, has_room)| self.give(Input::Writable(id, has_room), now));
        true
    }

    pub fn give(&mut self, input: Input, now: Instant) {
        self.is_idle = false;
        self.speaker.handle(input, now);
        self.carry_out(now);
    }

    pub fn reload(&mut self, plan: &Plan, now: Instant) {
        let own = &plan.routers[self.index];
        let routing = |it: &Neighbor| {
            (
                it.id,
                RoutingConfig {
                    prefix_limit: it.prefix_limit(),
                    ..plan.routing(it.port)
                },
            )
        };
        let settings = Settings {
            networks: own.networks.iter().copied().collect(),
            unranked: match own.options.forecasts {
                true => UnrankedOrder::ExpectedTraffic,
                false => UnrankedOrder::Arrival,
            },
            install: InstallConfig {
                fast_reroute: own.options.fast_reroute,
                ..InstallConfig::default()
            },
            neighbors: self.neighbors.iter().map(routing).collect(),
            prediction: (own.options.predicts).then_some(PredictionConfig {
                only_reports: false,
                max_share: PredictionConfig::DEFAULT_MAX_SHARE,
            }),
            ..Settings::default()
        };
        self.give(Input::Configure(settings), now);
    }

    pub fn set_carrier(&mut self, port: Port, usable: bool, now: Instant) {
        let interface = port.interface();
        self.kernel.set_carrier(interface, usable);
        self.give(underlay(UnderlayChange::Link { interface, usable }), now);
    }

    /// Does `action` to one neighbor, and then what its state machine asks.
    pub fn with_neighbor(
        &mut self,
        port: Port,
        plan: &Plan,
        now: Instant,
        action: impl FnOnce(&mut Neighbor),
    ) {
        let index = self.neighbors.iter().position(|n| n.port == port).unwrap();
        (self.neighbors[index].session).set_restarted(self.speaker.is_restarting());
        action(&mut self.neighbors[index]);
        self.follow_neighbor(index, plan, now);
    }

    fn follow_neighbor(&mut self, index: usize, plan: &Plan, now: Instant) -> bool {
        let has_acted = self.neighbors[index].act(plan);
        while let Some(input) = self.neighbors[index].poll() {
            self.give(input, now);
        }
        has_acted
    }

    /// Gives each part its chance. Returns whether any had something to do.
    pub fn work(&mut self, plan: &Plan, igp: &Igp, now: Instant, rng: &mut Rng) -> bool {
        let mut is_busy = self.next_underlay.is_some() || !self.in_flight.is_empty();
        for index in 0..self.neighbors.len() {
            let neighbor = &mut self.neighbors[index];
            is_busy |= neighbor.work(igp.carries(plan, neighbor.port), now, rng);
            if neighbor.lift_limit(now) {
                self.reload(plan, now);
            }
            is_busy |= self.follow_neighbor(index, plan, now);
        }
        if self.next_underlay.is_some() && rng.bool() {
            self.learn_underlay(now);
        }
        self.is_idle &= self.speaker.deadline().is_none_or(|due| due > now);
        is_busy |= !self.is_idle;
        for _ in 0..usize::from(rng.bool()) * slice(rng) {
            if rng.bool()
                && let Some(batch) = self.in_flight.pop_front()
            {
                self.kernel.is_refusing =
                    self.kernel_refuses_until.is_some_and(|until| until > now);
                let outcome = self.kernel.write(batch);
                self.give(Input::Written(outcome), now);
            }
            if !self.is_idle {
                self.is_idle = self.speaker.work(now) == Progress::Idle;
                self.carry_out(now);
            }
        }
        is_busy
    }

    fn carry_out(&mut self, now: Instant) {
        while let Some(output) = self.speaker.poll() {
            match output {
                Output::Send {
                    neighbor, bytes, ..
                } => {
                    if !self.neighbors[neighbor.0 as usize].send(&bytes, now) {
                        self.speaker.handle(Input::Writable(neighbor, false), now);
                    }
                }
                Output::Write(batch) => self.in_flight.push_back(batch),
                Output::Room(neighbor) => self.neighbors[neighbor.0 as usize].batches_waiting -= 1,
                Output::OverLimit(neighbor, _) => {
                    self.neighbors[neighbor.0 as usize].throw_out(now)
                }
                Output::Report(Report::Prediction(it)) if it.ended_after.is_some() => {
                    self.detours += it.moved.prefixes
                }
                Output::RestartOver(_) | Output::Report(_) => {}
            }
        }
        for neighbor in self.neighbors.iter().filter(|it| it.limit.is_some()) {
            let counts = (self.speaker.session(neighbor.id))
                .map(|id| self.speaker.view().session_counts(id));
            let held = counts.unwrap_or_default().received_paths;
            assert!(
                held <= neighbor.prefix_limit() as usize,
                "{:?} is past its limit",
                neighbor.port
            );
        }
    }

    pub fn has_news(&self) -> bool {
        !self.is_idle
    }

    pub fn deadline(&self) -> Option<Instant> {
        let sessions = self.neighbors.iter().map(Neighbor::deadline);
        sessions.chain([self.speaker.deadline()]).flatten().min()
    }

    /// What an idle router still waits for, other than KEEPALIVEs.
    pub fn awaits(&self, plan: &Plan, igp: &Igp) -> Option<&'static str> {
        let of_neighbor = |it: &Neighbor| it.awaits(igp.carries(plan, it.port));
        let timer = self.speaker.deadline().map(|_| "a timer of the speaker");
        timer.or_else(|| self.neighbors.iter().find_map(of_neighbor))
    }

    fn learn_underlay(&mut self, now: Instant) {
        let new = self.next_underlay.take().unwrap();
        let old = std::mem::replace(&mut self.underlay, new.clone());
        let removed = old.iter().filter(|route| !new.contains(route)).copied();
        let added = new.iter().filter(|route| !old.contains(route)).copied();
        (removed.map(UnderlayChange::Removed))
            .chain(added.map(UnderlayChange::Added))
            .for_each(|change| self.give(underlay(change), now));
    }
}

fn underlay(change: UnderlayChange) -> Input {
    Input::Kernel(KernelEvent::Underlay(change))
}

fn slice(rng: &mut Rng) -> usize {
    1 << rng.usize(0..8)
}

/// Now and then pbgpd's own numbers; mostly ones so small that every stage is cut short.
fn tuning(rng: &mut Rng) -> Tuning {
    if rng.u8(..4) == 0 {
        return Tuning::LIVE;
    }
    Tuning {
        long_slice: Duration::from_millis(rng.u64(1..80)),
        short_slice: Duration::from_millis(rng.u64(1..20)),
        decisions: slice(rng),
        decisions_beside_input: slice(rng),
        decisions_in_burst: slice(rng),
        decisions_in_flood: slice(rng),
        longest_burst: rng.u32(1..10),
        first_decisions: slice(rng),
        look_ahead_batches: slice(rng),
        look_ahead_updates: slice(rng),
        kernel_batch: slice(rng),
        kernel_batches_in_flight: rng.usize(1..5),
        turn: slice(rng),
        longest_turn: slice(rng),
        crowd: rng.usize(1..4),
        bulk_write: slice(rng),
        neighbors_per_search: slice(rng),
        rank_slice: slice(rng),
        tidy_slice: slice(rng),
        rounds_per_tidy: rng.u32(1..32),
        prediction: PredictionTuning {
            withdrawals: rng.usize(1..4),
            quiet: Duration::from_secs(rng.u64(1..60)),
            heavy_prefixes: slice(rng),
            writes_ahead: slice(rng),
            ..PredictionTuning::LIVE
        },
    }
}

//! What can happen to a network.

use std::time::Duration;

use fastrand::Rng;
use ipnet::IpNet;
use pbgp_engine::{CloseReason, Input, KernelEvent};
use pbgp_wire::{ErrorCode, ProtocolError};

use crate::generate::{self, one_in};
use crate::network::Network;
use crate::plan::{Options, Plan, Port, Settings};

#[derive(Clone, Debug)]
pub enum Event {
    /// The router starts or stops originating each of these.
    ToggleNetworks(usize, Vec<IpNet>),
    ToggleCarrier(usize),
    /// The neighbors are not told.
    TogglePower(usize),
    SetOptions(usize, Options),
    ToggleAdjacency(usize),
    SetCost(usize, u32),
    Reload(Port, Settings),
    Clear(Port),
    BreakConnection(Port),
    Refresh(Port),
    Stall(Port, Duration),
    /// A prefix limit, for a while.
    Limit(Port, u32, Duration),
    Restart(usize),
    HandOver(usize),
    SwapRank(usize),
    RefuseWrites(usize, Duration),
    DeleteRoute(usize, IpNet),
    DeleteObject(usize, usize),
}

/// From no time at all to more than any timer.
pub fn any_time(rng: &mut Rng) -> Duration {
    let milliseconds = [0, 10, 30, 100, 300, 1000, 3000, 10_000, 40_000, 200_000];
    Duration::from_millis(rng.choice(milliseconds).unwrap())
}

impl Event {
    pub fn random(plan: &Plan, rng: &mut Rng) -> Self {
        let (link, side) = (rng.usize(..plan.links.len()), rng.usize(..2));
        let (port, router) = (Port { link, side }, plan.links[link].ends[side].router);
        let adjacency = rng.choice(0..plan.adjacencies.len());
        match (rng.u8(0..20), adjacency) {
            (0 | 1, _) if plan.is_external(port) => Self::ToggleCarrier(link),
            (2, _) => Self::TogglePower(router),
            (3, _) => Self::SetOptions(router, generate::options(plan, rng)),
            (4, Some(index)) => Self::ToggleAdjacency(index),
            (5, Some(index)) => Self::SetCost(
                index,
                generate::cost_like(plan.adjacencies[index].cost, rng),
            ),
            (6 | 7, _) => Self::Reload(port, generate::settings(plan, port, rng)),
            (8, _) => Self::Clear(port),
            (9, _) => Self::BreakConnection(port),
            (10, _) => Self::Refresh(port),
            (11, _) => Self::Stall(port, any_time(rng) * 4),
            (12, _) => Self::Restart(router),
            (13, _) => Self::SwapRank(router),
            (14, _) => Self::RefuseWrites(router, any_time(rng)),
            (15, _) => Self::DeleteRoute(router, *rng.choice(&plan.prefixes).unwrap()),
            (17, _) => Self::Limit(port, rng.u32(..=plan.prefixes.len() as u32), any_time(rng)),
            (18, _) => Self::HandOver(router),
            (16, _) => Self::DeleteObject(router, rng.usize(..100)),
            _ => {
                let own = &plan.routers[router].networks;
                let mut prefixes = plan.prefixes.clone();
                prefixes.retain(|prefix| one_in(rng, if own.contains(prefix) { 2 } else { 10 }));
                Self::ToggleNetworks(router, prefixes)
            }
        }
    }

    /// Whether it is undone by happening again, which makes a flap.
    pub fn is_toggle(&self) -> bool {
        use Event::*;
        matches!(
            self,
            ToggleNetworks(..) | ToggleCarrier(_) | TogglePower(_) | ToggleAdjacency(_)
        )
    }
}

impl Network {
    pub fn apply(&mut self, event: &Event) {
        let now = self.now;
        match *event {
            Event::ToggleNetworks(router, ref prefixes) => {
                let networks = &mut self.plan.routers[router].networks;
                *networks = &*networks ^ &prefixes.iter().copied().collect();
                self.reload(router);
            }
            Event::ToggleCarrier(link) => self.toggle_carrier(link),
            Event::TogglePower(router) => {
                self.plan.routers[router].is_on ^= true;
                self.rerun_igp();
                if self.nodes[router].take().is_none() {
                    self.start(router);
                }
            }
            Event::SetOptions(router, options) => {
                self.plan.routers[router].options = options;
                self.reload(router);
            }
            Event::ToggleAdjacency(index) => {
                self.plan.adjacencies[index].is_up ^= true;
                self.rerun_igp();
            }
            Event::SetCost(index, cost) => {
                self.plan.adjacencies[index].cost = cost;
                self.rerun_igp();
            }
            Event::Reload(port, settings) => {
                self.plan.links[port.link].ends[port.side].settings = settings;
                self.reload(self.plan.end(port).router);
            }
            Event::Clear(port) => self.with_neighbor(port, |neighbor| {
                let cease = ProtocolError::new(ErrorCode::ADMINISTRATIVE_RESET, "cleared");
                neighbor.session.stop(&CloseReason::Sent(cease), now);
                neighbor.session.start(now);
            }),
            Event::BreakConnection(port) => self.with_neighbor(port, |neighbor| {
                if let Some(direction) = neighbor.established {
                    neighbor
                        .session
                        .handle_closed(direction, "reset".into(), now);
                }
            }),
            Event::Refresh(port) => self.with_neighbor(port, |n| n.session.request_refresh()),
            Event::Stall(port, time) => {
                self.with_neighbor(port, |n| n.stalled_until = Some(now + time))
            }
            Event::Limit(port, limit, time) => {
                let neighbors = self
                    .nodes
                    .iter_mut()
                    .flatten()
                    .flat_map(|node| &mut node.neighbors);
                (neighbors.filter(|it| it.port == port))
                    .for_each(|it| it.limit = Some((limit, now + time)));
                self.reload(self.plan.end(port).router);
            }
            Event::Restart(router) if self.nodes[router].is_some() => self.start(router),
            Event::Restart(_) => {}
            Event::HandOver(router) => {
                if self.nodes[router]
                    .as_mut()
                    .is_some_and(|node| node.hand_over(&self.plan, now))
                {
                    self.swap_rank(router);
                }
            }
            Event::SwapRank(router) => self.swap_rank(router),
            Event::RefuseWrites(router, time) => {
                if let Some(node) = &mut self.nodes[router] {
                    node.kernel_refuses_until = Some(now + time);
                }
            }
            Event::DeleteRoute(router, prefix) => {
                if let Some(node) = &mut self.nodes[router]
                    && node.kernel.routes.remove(&prefix).is_some()
                {
                    node.give(Input::Kernel(KernelEvent::RouteLost(prefix)), now);
                }
            }
            Event::DeleteObject(router, number) => {
                if let Some(node) = &mut self.nodes[router]
                    && let Some(&id) = node.kernel.objects.keys().cycle().nth(number)
                {
                    for lost in node.kernel.delete(id) {
                        node.give(Input::Kernel(KernelEvent::ObjectLost(lost)), now);
                    }
                }
            }
        }
    }

    fn toggle_carrier(&mut self, link: usize) {
        self.plan.links[link].has_carrier ^= true;
        let (usable, now) = (self.plan.links[link].has_carrier, self.now);
        for port in [0, 1].map(|side| Port { link, side }) {
            if let Some(node) = &mut self.nodes[self.plan.end(port).router] {
                node.set_carrier(port, usable, now);
            }
            if !usable {
                self.with_neighbor(port, |neighbor| neighbor.session.handle_link_down(now));
            }
        }
        self.rerun_igp();
    }

    fn reload(&mut self, router: usize) {
        if let Some(node) = &mut self.nodes[router] {
            node.reload(&self.plan, self.now);
        }
    }
}

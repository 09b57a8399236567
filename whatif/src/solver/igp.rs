//! What one engine is told of the IGP.
//!
//! After any change an engine resolves all its next hops again, and in a large network nearly every
//! failure changes some cost at nearly every router. Few of those can change a route, so the others
//! may be held back until they can.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ahash::HashMap;
use ipnet::IpNet;
use pbgp_engine::{Input, InterfaceIndex, KernelEvent, UnderlayChange, UnderlayRoute};
use pbgp_wire::{Family, Update};

use super::Engine;
use crate::network::{FAMILIES, Network};
use crate::topology::{Target, Topology};

/// Which IGP costs an engine has right.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Costs {
    All,
    /// Those that can decide between two paths.
    Deciding,
}

/// What about a next hop can change a route.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Matters {
    /// No path has had it.
    Nothing,
    /// No prefix has had both it and another.
    Reach,
    Cost,
}

struct NextHop {
    address: IpAddr,
    target: Target,
    matters: Matters,
    told: Option<u32>,
}

pub struct Igp {
    router: usize,
    /// By address.
    next_hops: Vec<NextHop>,
    /// The places of those about which something matters.
    followed: Vec<usize>,
    /// The place of the first next hop that each prefix came with. `None` if all costs matter anyway.
    first: Option<HashMap<IpNet, usize>>,
    has_begun: bool,
}

impl Igp {
    /// The engine will hold no other prefix than `prefixes`.
    pub fn new(
        router: usize,
        targets: &BTreeMap<IpAddr, Target>,
        prefixes: &[IpNet],
        costs: Costs,
    ) -> Self {
        let next_hop = |(&address, &target)| NextHop {
            address,
            target,
            matters: Matters::Nothing,
            told: None,
        };
        let mut igp = Self {
            router,
            next_hops: targets.iter().map(next_hop).collect(),
            followed: Vec::new(),
            first: (costs == Costs::Deciding).then(HashMap::default),
            has_begun: false,
        };
        igp.followed = match costs {
            Costs::All => (0..targets.len()).collect(),
            // The IGP's route to such a prefix competes with BGP's in the kernel.
            Costs::Deciding => (prefixes.iter())
                .filter(|prefix| prefix.prefix_len() == prefix.max_prefix_len())
                .filter_map(|host| igp.place(host.addr()))
                .collect(),
        };
        for &place in &igp.followed {
            igp.next_hops[place].matters = Matters::Cost;
        }
        igp
    }

    pub fn follow(&mut self, topology: &Topology, engine: &mut Engine) {
        if std::mem::replace(&mut self.has_begun, true) {
            for &place in &self.followed {
                self.next_hops[place].update(self.router, topology, engine);
            }
            return;
        }
        for next_hop in &mut self.next_hops {
            next_hop.told = topology.cost(self.router, next_hop.target);
        }
        for family in FAMILIES {
            let routes = (self.next_hops.iter())
                .filter_map(|next_hop| Some(igp_route(next_hop.address, next_hop.told?)))
                .filter(|route| Family::of(&route.prefix) == family);
            tell(engine, UnderlayChange::Routes(family, routes.collect()));
        }
    }

    /// Tells `engine` what has been held back, and will matter once it has `updates`.
    pub fn prepare(&mut self, updates: &[Update], topology: &Topology, engine: &mut Engine) {
        let Some(mut first) = self.first.take() else {
            return;
        };
        for announcement in updates.iter().flat_map(|update| &update.announced) {
            let Some(place) = self.place(announcement.next_hop.address()) else {
                continue;
            };
            self.raise(place, Matters::Reach, topology, engine);
            for (prefix, _) in announcement.prefixes.with_path_ids() {
                let rival = *first.entry(prefix).or_insert(place);
                if rival != place {
                    self.raise(place, Matters::Cost, topology, engine);
                    self.raise(rival, Matters::Cost, topology, engine);
                }
            }
        }
        self.first = Some(first);
    }

    fn place(&self, address: IpAddr) -> Option<usize> {
        (self
            .next_hops
            .binary_search_by_key(&address, |it| it.address))
        .ok()
    }

    fn raise(&mut self, place: usize, matters: Matters, topology: &Topology, engine: &mut Engine) {
        let next_hop = &mut self.next_hops[place];
        if next_hop.matters < matters {
            self.followed
                .extend((next_hop.matters == Matters::Nothing).then_some(place));
            next_hop.matters = matters;
            next_hop.update(self.router, topology, engine);
        }
    }
}

impl NextHop {
    fn update(&mut self, router: usize, topology: &Topology, engine: &mut Engine) {
        let (old, new) = (self.told, topology.cost(router, self.target));
        if old == new || old.is_some() == new.is_some() && self.matters < Matters::Cost {
            return;
        }
        self.told = new;
        let added = new.map(|cost| UnderlayChange::Added(igp_route(self.address, cost)));
        let removed = old.map(|cost| UnderlayChange::Removed(igp_route(self.address, cost)));
        added
            .into_iter()
            .chain(removed)
            .for_each(|change| tell(engine, change));
    }
}

/// By router, whether it may have a next hop that no UPDATE names, or make a MED of a cost.
pub fn needs_all_costs(network: &Network) -> Vec<bool> {
    let mut needs = Vec::from_iter(network.routers.iter().map(|it| !it.statics.is_empty()));
    let inner = (network.sessions.iter()).flat_map(|it| it.routers.into_iter().zip(&it.ends));
    let outer =
        (network.peerings.iter()).flat_map(|it| it.sessions.iter().map(|end| (it.router, end)));
    for (router, end) in inner.chain(outer) {
        needs[router] |=
            end.routing.import.changes_attributes() || end.routing.export.uses_igp_cost();
    }
    needs
}

fn tell(engine: &mut Engine, change: UnderlayChange) {
    engine.handle(Input::Kernel(KernelEvent::Underlay(change)));
}

/// Each next hop is its own gateway, so that a kernel route names the next hops that it uses.
pub fn igp_route(next_hop: IpAddr, cost: u32) -> UnderlayRoute {
    UnderlayRoute {
        metric: cost,
        interface: Some(InterfaceIndex(1)),
        gateway: Some(next_hop),
        is_onlink: true,
        ..UnderlayRoute::new(next_hop.into())
    }
}

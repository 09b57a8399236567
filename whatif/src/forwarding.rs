//! Packets to one prefix, followed from router to router. Each router looks up its own route, and
//! splits traffic evenly over the first hops of all equal paths.

use std::hash::{Hash, Hasher};

use ahash::AHasher;
use smallvec::{SmallVec, smallvec};

use crate::network::Network;
use crate::solver::Row;
use crate::topology::{Hop, Topology};

#[derive(Clone)]
pub struct Forwarding {
    /// By router. One with none either originates the prefix or drops its packets.
    pub hops: Vec<SmallVec<[Hop; 2]>>,
    is_origin: Vec<bool>,
    /// Each router comes after those that it sends to, except along the hop that closes a loop.
    downstream_first: Vec<usize>,
    place: Vec<usize>,
}

/// Where packets leave an AS, or end in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Exit {
    Origin(usize),
    Hop(Hop),
}

/// What becomes of the packets that enter at one router.
#[derive(Clone, Default)]
pub struct Fate {
    /// The part that reaches a peering or the prefix's origin.
    pub delivered: f64,
    /// Those of the router's own AS, sorted.
    pub exits: SmallVec<[Exit; 2]>,
    /// The mean IGP cost up to there.
    pub cost: f64,
    /// Equal for equal ways there.
    pub way: u64,
}

/// Megabytes a second.
#[derive(Clone)]
pub struct Loads {
    /// By link: from its first end, and from its second.
    pub links: Vec<[f64; 2]>,
    pub peerings: Vec<f64>,
    pub delivered: f64,
    pub dropped: f64,
    pub looping: f64,
}

impl Loads {
    pub fn new(network: &Network) -> Self {
        Self {
            links: vec![[0.0; 2]; network.links.len()],
            peerings: vec![0.0; network.peerings.len()],
            delivered: 0.0,
            dropped: 0.0,
            looping: 0.0,
        }
    }
}

impl Forwarding {
    pub fn new(row: &Row, topology: &Topology) -> Self {
        let hops = (0..row.routes.len()).map(|router| Self::hops_of(row, topology, router));
        Self::with_hops(row, hops.collect())
    }

    /// That of `row` in `topology`. `None` if it is this one.
    pub fn changed(&self, row: &Row, topology: &Topology) -> Option<Self> {
        let is_same = |router| {
            self.is_origin[router] == row.originates(router)
                && self.hops[router] == Self::hops_of(row, topology, router)
        };
        (!(0..self.hops.len()).all(is_same)).then(|| Self::new(row, topology))
    }

    /// That of `row` in `topology`, where `self` is that of `known` there. `None` if they are alike.
    pub fn varied(&self, known: &Row, row: &Row, topology: &Topology) -> Option<Self> {
        let differing = (0..self.hops.len()).filter(|&router| row.differs_at(known, router));
        let mut hops = None;
        for router in differing {
            hops.get_or_insert_with(|| self.hops.clone())[router] =
                Self::hops_of(row, topology, router);
        }
        hops.map(|hops| Self::with_hops(row, hops))
    }

    fn hops_of(row: &Row, topology: &Topology, router: usize) -> SmallVec<[Hop; 2]> {
        let mut hops = SmallVec::new();
        for &target in row.route(router).map_or(&[][..], |route| &route.installed) {
            topology.hops(router, target).for_each(|hop| hops.push(hop));
        }
        hops.sort_unstable();
        hops.dedup();
        hops
    }

    fn with_hops(row: &Row, hops: Vec<SmallVec<[Hop; 2]>>) -> Self {
        let routers = hops.len();
        let mut forwarding = Self {
            hops,
            is_origin: (0..routers).map(|router| row.originates(router)).collect(),
            downstream_first: Vec::with_capacity(routers),
            place: vec![0; routers],
        };
        let mut is_seen = vec![false; routers];
        (0..routers).for_each(|router| forwarding.visit(router, &mut is_seen));
        forwarding
    }

    /// The routers that `router` sends to.
    pub fn next(&self, router: usize) -> impl Iterator<Item = usize> {
        self.hops[router].iter().filter_map(|&hop| match hop {
            Hop::Link(crossing) => Some(crossing.to),
            Hop::Peering(_) => None,
        })
    }

    pub fn closes_loop(&self, hop: Hop) -> bool {
        matches!(hop, Hop::Link(crossing) if self.place[crossing.to] >= self.place[crossing.from])
    }

    pub fn is_origin(&self, router: usize) -> bool {
        self.is_origin[router]
    }

    pub fn downstream_first(&self) -> impl DoubleEndedIterator<Item = usize> {
        self.downstream_first.iter().copied()
    }

    /// By router.
    pub fn fates(&self, network: &Network) -> Vec<Fate> {
        let mut fates = vec![Fate::default(); self.hops.len()];
        for router in self.downstream_first() {
            let (mut fate, mut way) = (Fate::default(), AHasher::default());
            if self.is_origin[router] {
                (fate.delivered, fate.exits) = (1.0, smallvec![Exit::Origin(router)]);
            }
            let share = 1.0 / self.hops[router].len() as f64;
            for &hop in self.hops[router]
                .iter()
                .filter(|&&hop| !self.closes_loop(hop))
            {
                hop.hash(&mut way);
                let Hop::Link(crossing) = hop else {
                    fate.delivered += share;
                    fate.exits.push(Exit::Hop(hop));
                    continue;
                };
                let rest = &fates[crossing.to];
                fate.delivered += share * rest.delivered;
                if network.shares_as([router, crossing.to]) {
                    fate.exits.extend_from_slice(&rest.exits);
                    fate.cost += share
                        * (f64::from(network.links[crossing.link].cost_from(router)) + rest.cost);
                    rest.way.hash(&mut way);
                } else {
                    fate.exits.push(Exit::Hop(hop));
                }
            }
            fate.exits.sort_unstable();
            fate.exits.dedup();
            fates[router] = Fate {
                way: way.finish(),
                ..fate
            };
        }
        fates
    }

    /// Adds to `loads` the traffic that enters at each router, and returns what passes each.
    pub fn carry(&self, mut entering: Vec<f64>, network: &Network, loads: &mut Loads) -> Vec<f64> {
        for router in self.downstream_first().rev() {
            let (rate, hops) = (entering[router], &self.hops[router]);
            match (self.is_origin[router], hops.is_empty()) {
                (true, _) => loads.delivered += rate,
                (false, true) => loads.dropped += rate,
                (false, false) => {}
            }
            let rate = rate / hops.len() as f64;
            for &hop in hops {
                match hop {
                    Hop::Peering(peering) => {
                        loads.peerings[peering] += rate;
                        loads.delivered += rate;
                    }
                    Hop::Link(crossing) => {
                        loads.links[crossing.link]
                            [usize::from(network.links[crossing.link].ends[1] == router)] += rate;
                        match self.closes_loop(hop) {
                            true => loads.looping += rate,
                            false => entering[crossing.to] += rate,
                        }
                    }
                }
            }
        }
        entering
    }

    fn visit(&mut self, router: usize, is_seen: &mut [bool]) {
        if std::mem::replace(&mut is_seen[router], true) {
            return;
        }
        for place in 0..self.hops[router].len() {
            if let Hop::Link(crossing) = self.hops[router][place] {
                self.visit(crossing.to, is_seen);
            }
        }
        self.place[router] = self.downstream_first.len();
        self.downstream_first.push(router);
    }
}

impl Network {
    pub fn exit_name(&self, exit: Exit) -> &str {
        match exit {
            Exit::Origin(router) => &self.routers[router].name,
            Exit::Hop(hop) => self.hop_name(hop),
        }
    }
}

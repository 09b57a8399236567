//! Packets to one prefix, followed from router to router. Each router looks up its own route, and
//! splits traffic evenly over the first hops of all equal paths.

use std::hash::{DefaultHasher, Hash, Hasher};

use smallvec::{SmallVec, smallvec};

use crate::network::Network;
use crate::solver::{Row, Source};
use crate::topology::{Hop, Topology};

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
        let routers = row.routes.len();
        let hops_of = |router| {
            let targets = row
                .route(router)
                .into_iter()
                .flat_map(|route| &route.installed);
            let mut hops: SmallVec<_> = targets
                .flat_map(|&target| topology.hops(router, target))
                .collect();
            hops.sort_unstable();
            hops.dedup();
            hops
        };
        let mut forwarding = Self {
            hops: (0..routers).map(hops_of).collect(),
            is_origin: (0..routers)
                .map(|router| {
                    row.route(router)
                        .is_some_and(|route| route.best.source == Source::Local)
                })
                .collect(),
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
            let (mut fate, mut way) = (Fate::default(), DefaultHasher::new());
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
        for next in self.next(router).collect::<SmallVec<[_; 4]>>() {
            self.visit(next, is_seen);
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

//! How each router comes by a working route after a failure: who tells it, and what it holds.

use std::collections::HashMap;
use std::time::Duration;

use smallvec::{SmallVec, smallvec};

use crate::forwarding::Forwarding;
use crate::network::Element;
use crate::solver::{Path, Route, Row, Source};
use crate::topology::{Target, Topology};

/// News travels no further than this. It also ends a search through routes that point at each other.
const LONGEST_CHAIN: usize = 16;

/// The part of an MRAI that a first announcement waits on average. The timer is idle at a failure,
/// and holds back only what comes after the sender has once caught up.
const QUIET_WAIT: f64 = 0.04;

/// What must happen before one router forwards properly again.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Repair {
    /// The routers that work on the prefix in turn, from the one that notices to this one.
    pub chain: SmallVec<[u16; 4]>,
    /// The first of them hears of the failure from the IGP.
    pub waits_for_igp: bool,
    /// How many at its end are sent a new route, and not a withdrawal.
    pub announced: usize,
    /// The wait for MRAI on the way.
    pub mrai: Duration,
    /// It notices by itself and holds a backup, so fast reroute can move all its routes at once.
    pub is_prepared: bool,
}

impl Repair {
    fn passed_to(mut self, router: usize, mrai: Duration) -> Self {
        self.chain.push(router as u16);
        Self {
            mrai: self.mrai + mrai,
            is_prepared: false,
            ..self
        }
    }
}

/// The MRAI from one router to another, for each session that is up.
pub struct Sessions(HashMap<[usize; 2], Duration>);

impl Sessions {
    pub fn new(topology: &Topology) -> Self {
        let up = topology
            .network
            .sessions
            .iter()
            .filter(|session| topology.is_established(session));
        let directions = up.flat_map(|session| {
            [0, 1].map(|side| {
                (
                    [session.routers[side], session.routers[1 - side]],
                    session.ends[side].routing.mrai,
                )
            })
        });
        Self(directions.collect())
    }
}

/// One prefix, before and after a failure.
pub struct Failover<'a> {
    pub rows: [&'a Row; 2],
    pub forwardings: [&'a Forwarding; 2],
    /// That after it.
    pub topology: &'a Topology<'a>,
    pub sessions: &'a Sessions,
}

impl Failover<'_> {
    /// Whether the router loses its route, and holds no other path that still works.
    pub fn is_unprotected(&self, router: usize) -> bool {
        self.topology.is_up(Element::Router(router))
            && self.rows[0]
                .route(router)
                .is_some_and(|route| !self.is_covered(router, route))
    }

    pub fn has_work(&self, router: usize) -> bool {
        self.must_move(router) || self.rows[0].differs_at(self.rows[1], router)
    }

    /// Whether it sends packets elsewhere than it did.
    pub fn must_move(&self, router: usize) -> bool {
        self.forwardings[0].hops[router] != self.forwardings[1].hops[router]
    }

    /// By router, the part of its packets that the old routes lead into the failure.
    pub fn broken_shares(&self) -> Vec<f64> {
        let old = self.forwardings[0];
        let mut shares = vec![0.0; old.hops.len()];
        for router in old.downstream_first() {
            let dead = old.hops[router].iter().map(|&hop| match hop {
                _ if !self.topology.carries(hop) => 1.0,
                crate::topology::Hop::Link(crossing) => shares[crossing.to],
                crate::topology::Hop::Peering(_) => 0.0,
            });
            shares[router] = dead.sum::<f64>() / old.hops[router].len().max(1) as f64;
        }
        shares
    }

    pub fn repair(&self, router: usize) -> Repair {
        self.recover(router, LONGEST_CHAIN)
    }

    fn recover(&self, router: usize, depth: usize) -> Repair {
        let is_covered = self.rows[0]
            .route(router)
            .is_some_and(|route| self.is_covered(router, route));
        match self.rows[1].route(router).map(|route| route.best.source) {
            Some(Source::Router(sender)) if !is_covered && depth > 0 => {
                let mrai = self
                    .sessions
                    .0
                    .get(&[sender, router])
                    .copied()
                    .unwrap_or_default();
                let wait = if self.explores(sender, router) {
                    mrai
                } else {
                    mrai.mul_f64(QUIET_WAIT)
                };
                let mut repair = self.recover(sender, depth - 1).passed_to(router, wait);
                repair.announced += 1;
                repair
            }
            _ => self.notice(router, depth),
        }
    }

    /// Whether `sender` first passes on another copy of the dead route, as a reflector does with its
    /// twin's. The route that works is then a second announcement, and waits for a whole MRAI.
    /// The dead route's own exit is sent no copy.
    fn explores(&self, sender: usize, receiver: usize) -> bool {
        self.rows[0].route(sender).is_some_and(|route| {
            let is_copy = |&path: &Path| {
                path.target == route.best.target
                    && self.looks_alive(sender, path)
                    && !self.works(sender, path)
            };
            route.best.target != Some(Target::Router(receiver)) && route.others.iter().any(is_copy)
        })
    }

    /// How the router learns that its route is gone. Withdrawals never wait for MRAI.
    fn notice(&self, router: usize, depth: usize) -> Repair {
        let route = self.rows[0].route(router);
        if let Some(Route { best, .. }) = route
            && let Source::Router(sender) = best.source
            && depth > 0
            && self.looks_alive(router, *best)
            && !self.works(router, *best)
        {
            return self
                .notice(sender, depth - 1)
                .passed_to(router, Duration::ZERO);
        }
        let is_own_link = route.is_some_and(|route| {
            route.best.target.is_some_and(|target| match target {
                Target::Peering(peering) => {
                    self.topology.network.peerings[peering].router == router
                }
                Target::Border(crossing) => crossing.from == router,
                Target::Router(_) => false,
            })
        });
        let is_backup = |route: &Route, path: &Path| {
            path.target != route.best.target && self.works(router, *path)
        };
        Repair {
            chain: smallvec![router as u16],
            waits_for_igp: !is_own_link,
            announced: 0,
            mrai: Duration::ZERO,
            is_prepared: route
                .is_some_and(|route| route.others.iter().any(|path| is_backup(route, path))),
        }
    }

    fn is_covered(&self, router: usize, route: &Route) -> bool {
        std::iter::once(&route.best)
            .chain(&route.others)
            .any(|&path| self.works(router, path))
    }

    /// Whether the router can see nothing wrong with `path` until it is told.
    fn looks_alive(&self, router: usize, path: Path) -> bool {
        let is_heard = match path.source {
            Source::Local => true,
            Source::Router(sender) => self.sessions.0.contains_key(&[sender, router]),
            Source::Peering(peering) => self.topology.is_up(Element::Peering(peering)),
        };
        is_heard
            && path
                .target
                .is_none_or(|target| self.topology.cost(router, target).is_some())
    }

    /// Whether packets sent along `path` still get on from its next hop, without coming back.
    fn works(&self, router: usize, path: Path) -> bool {
        let onward = |next: usize| self.rows[1].route(next).map(|route| route.best);
        self.looks_alive(router, path)
            && match path.target {
                None | Some(Target::Peering(_)) => true,
                Some(Target::Router(egress)) => {
                    onward(egress).is_some_and(|best| !matches!(best.target, Some(Target::Router(_))))
                }
                Some(Target::Border(crossing)) => onward(crossing.to).is_some_and(|best| {
                    !matches!(best.target, Some(Target::Border(back)) if self.topology.network.shares_as([back.to, router]))
                }),
            }
    }
}

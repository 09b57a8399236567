//! Every router's route for every class of prefixes, intact and after each of some failures.
//!
//! Prefixes do not affect one another, so classes are solved in batches, side by side. A batch
//! converges once, and then each failure is made and repaired in the running engines.

mod engine;
mod igp;
mod simulation;

pub use engine::Engine;

use std::collections::BTreeMap;
use std::hash::Hash;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};

use ahash::{HashMap, HashSet};
use anyhow::Result;
pub use igp::{Costs, igp_route};
use ipnet::IpNet;
pub use simulation::{Order, Simulation, Unsettled, announcement};
use smallvec::SmallVec;

use crate::classes::Classes;
use crate::network::{Element, Network};
use crate::parallel::{in_parallel, processors};
use crate::topology::{Target, Topology};
use crate::traffic::Traffic;

/// Classes in one simulation. Small ones stay in the processor's caches.
const BATCH: usize = 512;
const LEAST_BATCH: usize = 32;
const MOST_SMALL_BATCHES: usize = 32;

/// Fewer failures than this are not worth a simulation of their own.
const LEAST_FAILURES: usize = 64;

/// Whom a path is from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Source {
    Local,
    Router(usize),
    Peering(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Path {
    pub source: Source,
    /// `None` if the router originates it.
    pub target: Option<Target>,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Route {
    pub best: Path,
    pub neighbor: Option<IpAddr>,
    pub next_hop: Option<IpAddr>,
    /// The next hops that share the traffic. Empty for a route that the kernel is not given.
    pub installed: SmallVec<[Target; 1]>,
    /// The other usable paths, as they were when the route was last chosen.
    pub others: Vec<Path>,
}

impl Route {
    /// Whether packets follow it, and not a cover.
    pub fn forwards(&self) -> bool {
        self.best.source == Source::Local || !self.installed.is_empty()
    }

    /// All of it but the paths that lost.
    pub fn choice(&self) -> (Path, Option<IpAddr>, &[Target]) {
        (self.best, self.neighbor, &self.installed)
    }
}

/// Every router's route to one prefix. Equal rows are one allocation.
#[derive(PartialEq, Eq, Hash)]
pub struct Row {
    pub routes: Vec<Option<Arc<Route>>>,
    /// Whether every router that is up forwards by it.
    pub is_complete: bool,
}

impl Row {
    pub fn new(routes: Vec<Option<Arc<Route>>>, topology: &Topology) -> Self {
        let is_complete = routes.iter().enumerate().all(|(router, route)| {
            route.as_ref().is_some_and(|route| route.forwards())
                || !topology.is_up(Element::Router(router))
        });
        Self {
            routes,
            is_complete,
        }
    }

    pub fn route(&self, router: usize) -> Option<&Route> {
        self.routes[router].as_deref()
    }

    pub fn originates(&self, router: usize) -> bool {
        (self.route(router)).is_some_and(|route| route.best.source == Source::Local)
    }

    pub fn differs_at(&self, other: &Self, router: usize) -> bool {
        let [own, other] = [self, other].map(|row| row.route(router));
        // Equal routes are one allocation, which need not be read.
        own.map(std::ptr::from_ref) != other.map(std::ptr::from_ref)
            && own.map(Route::choice) != other.map(Route::choice)
    }
}

#[derive(Default)]
pub struct Solution {
    /// By class. Those of unsettled prefixes show a passing moment.
    pub rows: Vec<Arc<Row>>,
    pub unsettled: Unsettled,
}

pub struct Solver<'a> {
    network: &'a Network,
    traffic: &'a Traffic,
    classes: &'a Classes,
    targets: Vec<BTreeMap<IpAddr, Target>>,
    routes: Pool<Route>,
    rows: Pool<Row>,
}

impl<'a> Solver<'a> {
    pub fn new(network: &'a Network, traffic: &'a Traffic, classes: &'a Classes) -> Self {
        Self {
            network,
            traffic,
            classes,
            targets: network.all_targets(),
            routes: Pool::default(),
            rows: Pool::default(),
        }
    }

    /// The state that the intact network comes to once the failures of `topology` happen.
    pub fn reach(&self, topology: &Topology, order: Order) -> Result<Solution> {
        let intact = Topology::new(self.network, Vec::new());
        let failures = if topology.failed.is_empty() {
            &[]
        } else {
            std::slice::from_ref(topology)
        };
        let (before, mut after) = self.solve(&intact, failures, order)?;
        Ok(after.pop().unwrap_or(before))
    }

    /// The state that `start` converges to, and then what each of `failures` makes of that state.
    pub fn solve(
        &self,
        start: &Topology,
        failures: &[Topology],
        order: Order,
    ) -> Result<(Solution, Vec<Solution>)> {
        let classes = &self.classes.classes;
        let mut sorted: Vec<_> = (0..classes.len()).collect();
        sorted.sort_by_key(|&class| classes[class].shares);
        let alike = sorted.chunk_by(|&a, &b| classes[a].shares == classes[b].shares);
        let size = self.batch_size(failures.len());
        let batches: Vec<_> = alike.flat_map(|alike| alike.chunks(size)).collect();
        // With fewer batches than processors, the failures are shared out too.
        let shares =
            (processors() / batches.len().max(1)).clamp(1, failures.len() / LEAST_FAILURES + 1);
        let mut portions = Vec::from_iter(failures.chunks(failures.len().div_ceil(shares).max(1)));
        portions.resize(portions.len().max(1), &[]);
        let jobs: Vec<_> = (batches.iter())
            .flat_map(|batch| portions.iter().map(move |portion| (batch, portion)))
            .collect();
        let mut parts = in_parallel(&jobs, |(batch, portion)| {
            self.solve_batch(batch, start, portion, order)
        })
        .into_iter();

        let mut solutions: Vec<_> = (0..=failures.len()).map(|_| Solution::default()).collect();
        for _ in &batches {
            let mut of_batch = Vec::new();
            for part in parts.by_ref().take(portions.len()) {
                // Each begins with the intact network.
                of_batch.extend(part?.into_iter().skip(usize::from(!of_batch.is_empty())));
            }
            for (whole, part) in solutions.iter_mut().zip(of_batch) {
                whole.rows.extend(part.rows);
                whole.unsettled.extend(part.unsettled);
            }
        }
        let mut places: Vec<_> = (0..sorted.len()).collect();
        places.sort_by_key(|&place| sorted[place]);
        for solution in &mut solutions {
            solution.rows = places
                .iter()
                .map(|&place| Arc::clone(&solution.rows[place]))
                .collect();
        }
        Ok((solutions.remove(0), solutions))
    }

    /// An engine resolves all its next hops again when one changes. Where each router is the next
    /// hop of its own prefix, a small batch has few, and most failures change none of them. But each
    /// batch opens every session, and looks at it after every failure.
    fn batch_size(&self, failures: usize) -> usize {
        let Network {
            routers, sessions, ..
        } = self.network;
        if failures < LEAST_FAILURES || routers.len() <= LEAST_BATCH {
            return BATCH;
        }
        let for_sessions = 16 * sessions.len() / routers.len();
        (for_sessions.max(self.classes.classes.len() / MOST_SMALL_BATCHES))
            .clamp(LEAST_BATCH, BATCH)
    }

    fn solve_batch(
        &self,
        classes: &[usize],
        start: &Topology,
        failures: &[Topology],
        order: Order,
    ) -> Result<Vec<Solution>> {
        let samples: Vec<_> = classes
            .iter()
            .map(|&class| self.classes.classes[class].sample)
            .collect();
        let places: HashMap<_, _> = (samples.iter().map(|&sample| self.traffic.prefixes[sample]))
            .zip(0..)
            .collect();
        let begin = || -> Result<_> {
            let mut simulation = Simulation::new(
                self.network,
                &self.targets,
                self.traffic,
                &samples,
                Costs::Deciding,
            )?;
            let unsettled = simulation.converge(start, order)?;
            Ok((simulation, unsettled))
        };
        let (mut simulation, unsettled) = begin()?;
        let empty = Arc::new(Row::new(vec![None; self.network.routers.len()], start));
        let touched = simulation.take_touched();
        let intact = self.patch(
            &vec![empty; samples.len()],
            &places,
            &simulation,
            &touched,
            start,
        );
        // One failure may be the cure for an oscillation, but a sweep has no state to start from.
        let is_futile = !unsettled.is_empty() && failures.len() > 1;
        let mut solutions = vec![Solution {
            rows: intact.clone(),
            unsettled,
        }];

        for (index, failure) in failures.iter().enumerate() {
            if is_futile {
                solutions.push(Solution {
                    rows: intact.clone(),
                    unsettled: Unsettled::new(),
                });
                continue;
            }
            let unsettled = simulation.converge(failure, order)?;
            let touched = simulation.take_touched();
            let rows = self.patch(&intact, &places, &simulation, &touched, failure);
            solutions.push(Solution { rows, unsettled });
            // A network with several stable states need not come back to the one that it left.
            if index + 1 < failures.len()
                && !self.repair(&mut simulation, start, order, &intact, &places)?
            {
                simulation = begin()?.0;
                simulation.take_touched();
            }
        }
        // A default route that one router originates for another shows in every batch.
        for solution in &mut solutions {
            solution
                .unsettled
                .retain(|prefix, _| places.contains_key(prefix));
        }
        Ok(solutions)
    }

    /// Returns whether all routes are again those of `intact`.
    fn repair(
        &self,
        simulation: &mut Simulation,
        start: &Topology,
        order: Order,
        intact: &[Arc<Row>],
        places: &HashMap<IpNet, usize>,
    ) -> Result<bool> {
        let is_settled = simulation.converge(start, order)?.is_empty();
        simulation.take_touched();
        Ok(is_settled
            && simulation.take_decisions().all(|(router, decision)| {
                places.get(&decision.prefix).is_none_or(|&place| {
                    let was = intact[place]
                        .route(router)
                        .map(|route| (route.neighbor, route.next_hop));
                    was.unwrap_or_default() == (decision.neighbor, decision.next_hop)
                })
            }))
    }

    /// `rows`, with the routes that were `touched` read again, and without those of failed routers.
    fn patch(
        &self,
        rows: &[Arc<Row>],
        places: &HashMap<IpNet, usize>,
        simulation: &Simulation,
        touched: &[HashSet<IpNet>],
        topology: &Topology,
    ) -> Vec<Arc<Row>> {
        let mut patched = vec![None; rows.len()];
        let mut set = |place: usize, router: usize, route| {
            patched[place].get_or_insert_with(|| rows[place].routes.clone())[router] = route;
        };
        for (router, touched) in touched.iter().enumerate() {
            if !topology.is_up(Element::Router(router)) {
                (0..rows.len()).for_each(|place| set(place, router, None));
                continue;
            }
            for (&prefix, &place) in touched
                .iter()
                .filter_map(|prefix| places.get_key_value(prefix))
            {
                set(
                    place,
                    router,
                    simulation
                        .route(router, prefix)
                        .map(|route| self.routes.share(route)),
                );
            }
        }
        (patched.into_iter().zip(rows))
            .map(|(routes, row)| {
                routes.map_or_else(
                    || Arc::clone(row),
                    |routes| self.rows.share(Row::new(routes, topology)),
                )
            })
            .collect()
    }
}

struct Pool<T>(Mutex<HashSet<Arc<T>>>);

impl<T> Default for Pool<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Hash + Eq> Pool<T> {
    fn share(&self, value: T) -> Arc<T> {
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        known.get(&value).cloned().unwrap_or_else(|| {
            let shared = Arc::new(value);
            known.insert(Arc::clone(&shared));
            shared
        })
    }
}

impl Network {
    pub fn source_name(&self, source: Source) -> &str {
        match source {
            Source::Local => "local",
            Source::Router(router) => &self.routers[router].name,
            Source::Peering(peering) => &self.peerings[peering].name,
        }
    }
}

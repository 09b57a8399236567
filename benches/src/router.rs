//! The ranked queue, the decision, and a change of rank.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use criterion::{BatchSize, Criterion};
use pbgp_engine::bench::{Queue, Stages};
use pbgp_engine::{Peering, RouterConfig, RoutingConfig, SessionId, Tuning};
use pbgp_wire::{Family, Update};

use crate::group;
use crate::table::{PREFIXES, ROUTES, address, asn, feed, rank, updates};

const SLICE: usize = Tuning::LIVE.decisions;

pub fn queue(criterion: &mut Criterion) {
    let mut benchmarks = group(criterion, "queue");
    let ranked = || {
        let ids = rank(1).into_iter();
        Queue::new(ids.filter_map(|prefix| ROUTES.table.index_of(prefix)))
    };
    let drain = |queue: &mut Queue| {
        assert_eq!(std::iter::from_fn(|| queue.pop()).count(), PREFIXES);
    };
    benchmarks.bench_function("push-all-and-pop", |bencher| {
        let mut queue = ranked();
        bencher.iter(|| {
            queue.push_all(PREFIXES);
            drain(&mut queue);
        });
    });
    for (name, has_rank) in [("push-and-pop", true), ("push-and-pop-unranked", false)] {
        benchmarks.bench_function(name, |bencher| {
            let mut queue = if has_rank { ranked() } else { Queue::new([]) };
            bencher.iter(|| {
                (0..PREFIXES).for_each(|id| queue.push(id));
                drain(&mut queue);
            });
        });
    }
}

/// Every prefix loses its best path, and the best of the others is chosen, in rank order.
pub fn decide(criterion: &mut Criterion) {
    let mut benchmarks = group(criterion, "decide");
    for backups in [1, 9] {
        let mut loaded = None;
        benchmarks.bench_function(format!("{}-paths", backups + 1), |bencher| {
            let (router, primary) = loaded.get_or_insert_with(|| {
                let primary: Vec<_> = updates(&feed(1)).collect();
                (router_with(2..=backups + 1), primary)
            });
            let mut fail_over = || {
                let session = establish(router, 1, primary);
                settle(router);
                let start = Instant::now();
                router.handle_closed(session);
                while router.can_decide() {
                    router.decide(SLICE);
                }
                let time = start.elapsed();
                assert_eq!(router.view().status().prefixes, PREFIXES);
                time
            };
            bencher.iter_custom(|rounds| (0..rounds).map(|_| fail_over()).sum::<Duration>());
        });
    }
}

/// All the slices of one swap together. `pbgp-testbed scale` measures the longest pause.
pub fn rank_swap(criterion: &mut Criterion) {
    let mut loaded = None;
    group(criterion, "rank-swap").bench_function("full-table", |bencher| {
        let (router, ranks) = loaded.get_or_insert_with(|| (router_with(1..=2), [2, 3].map(rank)));
        let mut ranks = ranks.iter().cycle().cloned();
        let swap = |rank| {
            router.set_rank(rank, Default::default());
            while router.can_swap_rank() {
                router.swap_rank(SLICE);
            }
        };
        bencher.iter_batched(
            || ranks.next().unwrap_or_default(),
            swap,
            BatchSize::PerIteration,
        );
    });
}

fn router_with(neighbors: impl Iterator<Item = u8>) -> Stages {
    let mut router = Stages::new(RouterConfig::new(asn(0), Ipv4Addr::new(198, 18, 1, 1)));
    router.set_rank(rank(1), Default::default());
    for neighbor in neighbors {
        establish(
            &mut router,
            neighbor,
            &Vec::from_iter(updates(&feed(neighbor))),
        );
    }
    settle(&mut router);
    router
}

fn establish(router: &mut Stages, neighbor: u8, feed: &[Update]) -> SessionId {
    let router_id = Ipv4Addr::new(198, 18, 0, neighbor);
    let peering = Peering::plain(address(neighbor, Family::Ipv4), asn(neighbor), router_id);
    let routing = RoutingConfig {
        export: pbgp_policy::Policy::reject_all().into(),
        ..RoutingConfig::default()
    };
    let session = router.handle_established(peering, routing);
    feed.iter()
        .for_each(|update| router.handle_update(session, update));
    session
}

fn settle(router: &mut Stages) {
    while router.can_swap_rank() || router.can_decide() || router.can_tidy() {
        router.swap_rank(SLICE);
        router.decide(SLICE);
        router.tidy(SLICE);
    }
}

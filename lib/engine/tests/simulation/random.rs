//! Random networks with random histories.

use std::cell::Cell;

use fastrand::Rng;
use pbgp_engine::RestartMode;

use crate::check::Outcome;
use crate::event::{Event, any_time};
use crate::generate;
use crate::network::{Network, Ranking};
use crate::plan::Port;
use crate::seeds::{for_each_seed, is_replay};

const STORMS: usize = 4;

/// The network of `seed` after its storms, and the outcome of each.
fn live(seed: u64, ranking: Ranking) -> (Network, Vec<Outcome>) {
    let mut rng = Rng::with_seed(seed);
    let mut network = Network::new(generate::plan(&mut rng), ranking, rng.u64(..));
    if is_replay() {
        println!("rank: {ranking:?}\n{:?}", network.plan);
    }
    let outcomes = (0..STORMS).map(|_| storm(&mut network, &mut rng)).collect();
    (network, outcomes)
}

/// Events that do not wait for each other's effects to die down.
fn storm(network: &mut Network, rng: &mut Rng) -> Outcome {
    for _ in 0..rng.usize(1..10) {
        let event = Event::random(&network.plan, rng);
        let times = if event.is_toggle() {
            rng.usize(1..5)
        } else {
            1
        };
        for _ in 0..times {
            let pause = any_time(rng).min(any_time(rng));
            if is_replay() {
                println!("after {pause:?}: {event:?}");
            }
            network.run_for(pause);
            network.apply(&event);
        }
    }
    if is_replay() {
        println!("quiet");
    }
    network.settle_and_check()
}

#[test]
fn every_storm_ends_in_a_sound_state_that_no_rank_changes() {
    let thrown_out = Cell::new(0);
    for_each_seed(0..300, |seed| {
        let (_, unranked) = live(seed, Ranking::None);
        for ranking in [Ranking::Shared, Ranking::Random] {
            let (mut network, ranked) = live(seed, ranking);
            let may_differ = network.plan.has_meds || network.plan.has_shares;
            assert!(
                may_differ || ranked == unranked,
                "{ranking:?} changes the outcome"
            );
            withdraw_all(&mut network);
            let neighbors = network.running().flat_map(|(_, node)| &node.neighbors);
            neighbors.for_each(|it| thrown_out.update(|sum| sum + it.times_thrown_out));
        }
    });
    println!("{} neighbors passed a limit", thrown_out.get());
    assert!(
        thrown_out.get() > 0 || is_replay(),
        "no storm reached a prefix limit"
    );
}

fn withdraw_all(network: &mut Network) {
    for router in 0..network.nodes.len() {
        let networks = &network.plan.routers[router].networks;
        let networks = networks.iter().copied().collect();
        network.apply(&Event::ToggleNetworks(router, networks));
    }
    assert_eq!(network.settle_and_check(), Outcome::new());
    network.check_emptiness();
}

#[test]
fn tables_large_enough_for_stopgaps_weather_storms_too() {
    let stopgaps = Cell::new(0);
    for_each_seed(0..8, |seed| {
        let mut rng = Rng::with_seed(seed);
        let mut plan = generate::plan_for(1000, &mut rng);
        // With the whole table at two origins, a failure moves it all at once.
        let origins = [(); 2].map(|()| rng.usize(..plan.routers.len()));
        for (index, router) in plan.routers.iter_mut().enumerate() {
            let originated = plan.prefixes.iter().filter(|_| origins.contains(&index));
            router.networks = originated.copied().collect();
            router.options.fast_reroute = true;
        }
        let mut network = Network::new(plan, Ranking::Random, seed);
        (0..STORMS).for_each(|_| _ = storm(&mut network, &mut rng));
        let made = network.running().map(|(_, node)| node.kernel.stopgaps);
        stopgaps.set(stopgaps.get() + made.sum::<usize>());
        withdraw_all(&mut network);
    });
    let stopgaps = stopgaps.into_inner();
    println!("{stopgaps} stopgaps");
    assert!(stopgaps > 0 || is_replay(), "no storm led to a stopgap");
}

/// Origins give up some of their prefixes, so that most guesses are wrong and their detours last.
#[test]
fn no_detour_loops_and_none_is_left_over() {
    let (checked, made) = (Cell::new(0), Cell::new(0));
    for_each_seed(0..150, |seed| {
        let mut rng = Rng::with_seed(seed);
        let mut plan = generate::plan_for(40, &mut rng);
        plan.routers
            .iter_mut()
            .for_each(|it| it.options.predicts = true);
        // BGP's own loops last while a router waits to tell of its new path.
        (plan.links.iter_mut().flat_map(|it| &mut it.ends))
            .for_each(|it| it.settings.mrai = Default::default());
        let mut network = Network::new(plan, Ranking::Random, seed);
        network.settle_and_check();
        for _ in 0..STORMS {
            for router in 0..network.nodes.len() {
                let own = network.plan.routers[router].networks.iter().copied();
                network.apply(&Event::ToggleNetworks(
                    router,
                    own.filter(|_| generate::one_in(&mut rng, 4)).collect(),
                ));
            }
            network.run_until_idle();
            checked.update(|sum| sum + network.check_detours());
            network.settle_and_check();
        }
        storm(&mut network, &mut rng);
        made.update(|sum| {
            sum + network
                .running()
                .map(|(_, node)| node.detours)
                .sum::<usize>()
        });
    });
    println!("{} of {} detours were followed", checked.get(), made.get());
    assert!(checked.get() > 0 || is_replay(), "no guess led to a detour");
}

fn lost_to_collisions(network: &Network) -> usize {
    let neighbors = network.running().flat_map(|(_, node)| &node.neighbors);
    neighbors.map(|neighbor| neighbor.lost_to_collisions).sum()
}

/// If End-of-RIB or the end of a refresh overtook a route, that route would be dropped for a while.
#[test]
fn a_graceful_restart_or_a_refresh_moves_no_traffic() {
    for_each_seed(0..40, |seed| {
        let mut rng = Rng::with_seed(seed);
        let mut plan = generate::plan(&mut rng);
        for router in &mut plan.routers {
            router.restart_mode = RestartMode::Full;
            router.options.only_ranked_have_extra_paths = false;
        }
        let mut network = Network::new(plan, Ranking::Random, seed);
        let changes = |network: &Network| -> Vec<_> {
            network
                .running()
                .map(|(_, node)| node.kernel.changes)
                .collect()
        };
        let before = (network.settle_and_check(), changes(&network));
        let (link, side) = (rng.usize(..network.plan.links.len()), rng.usize(..2));
        let (port, router) = (
            Port { link, side },
            network.plan.links[link].ends[side].router,
        );
        let mut events = vec![Event::Refresh(port), Event::BreakConnection(port)];
        // A start that finds no routes in the kernel is a cold one.
        events.extend((before.1[router] > 0).then_some(Event::Restart(router)));
        for event in events {
            network.apply(&event);
            let earlier = lost_to_collisions(&network);
            let after = (network.settle_and_check(), changes(&network));
            // Their NOTIFICATION ends a graceful restart (RFC 4724).
            if lost_to_collisions(&network) > earlier {
                return println!("seed {seed}: a collision cut {event:?} short");
            }
            assert!(after == before, "{event:?} has moved traffic");
        }
    });
}

#[test]
fn a_seed_replays_exactly() {
    // Among these is one in which the order of a hash table showed.
    for_each_seed(235..240, |seed| {
        let [first, second] = [(); 2].map(|()| {
            let (network, outcomes) = live(seed, Ranking::Random);
            let traffic = network.running().flat_map(|(_, node)| {
                (node.neighbors.iter()).map(|neighbor| (neighbor.bytes_read, node.kernel.changes))
            });
            (traffic.collect::<Vec<_>>(), outcomes)
        });
        assert!(first == second);
    });
}

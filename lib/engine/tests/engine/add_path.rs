//! Backups for neighbors: add-path and best-external. The histories of `convergence` check where
//! they end; these tests check the way there.

use std::time::Duration;

use ipnet::IpNet;
use pbgp_engine::{ExtraPaths, NoticeKind, RoutingConfig, Share, TrafficCurve};
use pbgp_wire::{Families, Family, PathAttributes};

use crate::rig::{Heard, LOCAL_AS, Rig, Route, host, numbered, path, policy};

const CLIENT: usize = 3;

fn backups() -> RoutingConfig {
    RoutingConfig {
        reflector_client: true,
        add_path_send: ExtraPaths::Backup,
        ..RoutingConfig::default()
    }
}

/// The later the exit, the longer its path.
fn offer(rig: &mut Rig, exit: usize, prefixes: &[IpNet]) {
    rig.announce(exit, &path(&vec![64501; exit + 1]), prefixes);
}

/// Three exits that each have `prefixes` prefixes, and a client that takes several paths.
fn reflector(routing: RoutingConfig, prefixes: usize) -> Rig {
    let mut rig = Rig::new();
    for exit in 0..CLIENT {
        rig.add(LOCAL_AS);
        offer(&mut rig, exit, &Vec::from_iter((0..prefixes).map(numbered)));
    }
    rig.add_with(LOCAL_AS, routing, |peering| {
        peering.add_path.send = Families::ALL
    });
    rig
}

/// The identifier and the exit of each path that the client holds.
fn held(rig: &Rig, prefix: usize) -> Vec<(u32, usize)> {
    let prefix = numbered(prefix);
    let exit = |route: &Route| {
        (0..CLIENT).position(|exit| host(Family::Ipv4, exit, 2) == route.0.address())
    };
    let paths = rig.neighbors[CLIENT]
        .paths
        .range((prefix, 0)..=(prefix, u32::MAX));
    paths
        .map(|(&(_, id), route)| (id, exit(route).unwrap()))
        .collect()
}

fn with_backups(rig: &Rig) -> Vec<usize> {
    (0..10)
        .filter(|&prefix| held(rig, prefix).len() == 2)
        .collect()
}

fn rank(rig: &mut Rig, weighted: &[(usize, f64)], pinned: usize) {
    let prefixes = weighted.iter().map(|&(prefix, _)| numbered(prefix));
    let traffic = TrafficCurve::new(weighted.iter().map(|&(_, weight)| weight), pinned);
    rig.router.set_rank(prefixes.collect(), traffic);
    rig.settle();
}

#[test]
fn when_the_best_fails_the_backup_is_not_touched() {
    let mut rig = reflector(backups(), 1);
    rig.start_afresh();
    assert_eq!(held(&rig, 0), [(1, 0), (2, 1)]);
    rig.close(0);
    rig.settle();
    assert_eq!(held(&rig, 0), [(1, 2), (2, 1)]);
    rig.withdraw(1, &[numbered(0)]);
    rig.settle();
    assert_eq!(held(&rig, 0), [(1, 2)]);
    let heard = [Heard::Announced, Heard::Withdrawn].map(|news| news(numbered(0)));
    assert_eq!(rig.neighbors[CLIENT].heard, heard);
}

#[test]
fn the_exit_in_use_is_itself_sent_the_backup() {
    let mut rig = reflector(backups(), 1);
    rig.announce(CLIENT, &path(&[]), &[numbered(0)]);
    rig.settle();
    assert_eq!(held(&rig, 0), [(1, 0)]);
}

#[test]
fn a_failed_best_goes_at_once_though_the_mrai_holds_the_new_backup() {
    let mrai = Duration::from_secs(5);
    let mut rig = reflector(RoutingConfig { mrai, ..backups() }, 2);
    rig.start_afresh();
    rig.withdraw(0, &[numbered(0)]);
    // A path that only changes must stay meanwhile, or traffic would move there and back.
    rig.announce(0, &path(&[64502]), &[numbered(1)]);
    rig.work();
    assert_eq!(rig.neighbors[CLIENT].heard, [Heard::Withdrawn(numbered(0))]);
    assert_eq!(held(&rig, 0), [(2, 1)]);
    rig.settle();
    assert_eq!(held(&rig, 0), [(1, 2), (2, 1)]);
    assert_eq!(
        rig.neighbors[CLIENT].paths[&(numbered(1), 1)].1.as_path,
        path(&[64502]).as_path
    );
}

#[test]
fn a_backup_that_awaits_the_import_policy_is_not_withdrawn_meanwhile() {
    let mut rig = reflector(backups(), 1);
    rig.close(2);
    let import = policy(crate::model::PICKY, "picky");
    rig.set_routing(
        1,
        RoutingConfig {
            import,
            ..RoutingConfig::default()
        },
    );
    rig.start_afresh();
    rig.announce(0, &path(&[64502]), &[numbered(0)]);
    rig.router.decide(1);
    rig.announce(1, &path(&[64502, 64503]), &[numbered(0)]);
    rig.transmit(CLIENT, 10);
    rig.settle();
    assert_eq!(
        rig.neighbors[CLIENT].heard,
        [Heard::Announced(numbered(0)); 2]
    );
}

#[test]
fn paths_go_by_rank_and_share_messages_and_end_of_rib_comes_last() {
    let mut rig = reflector(backups(), 640);
    rig.set_rank((0..640).rev().map(numbered));
    rig.start_afresh();
    rig.close(CLIENT);
    rig.open(CLIENT);
    rig.settle();
    let client = &rig.neighbors[CLIENT];
    assert_eq!(client.paths.len(), 1280);
    assert!(client.messages < 40, "{} messages", client.messages);
    assert_eq!(
        client.heard[1280..],
        [Family::Ipv4, Family::Ipv6].map(Heard::EndOfRib)
    );
    let mut order = rig.order_heard(CLIENT);
    let mut seen = std::collections::HashSet::new();
    order.retain(|&prefix| seen.insert(prefix));
    assert_eq!(order, Vec::from_iter((0..640).rev().map(numbered)));
}

#[test]
fn a_refresh_repeats_every_path_under_its_old_identifier() {
    let mut rig = reflector(
        RoutingConfig {
            add_path_send: ExtraPaths::All,
            ..backups()
        },
        1,
    );
    rig.settle();
    rig.close(0);
    rig.start_afresh();
    let before = std::mem::take(&mut rig.neighbors[CLIENT].paths);
    rig.router
        .handle_refresh(rig.neighbors[CLIENT].session.unwrap(), Family::Ipv4);
    rig.settle();
    assert_eq!(rig.neighbors[CLIENT].paths, before);
    assert_eq!(held(&rig, 0), [(2, 1), (3, 2)]);
}

#[test]
fn backups_follow_the_share_of_the_traffic_from_rank_to_rank() {
    let add_path_share = Share::new(0.9);
    let mut rig = reflector(
        RoutingConfig {
            add_path_share,
            ..backups()
        },
        10,
    );
    rig.settle();
    assert_eq!(with_backups(&rig), [0; 0], "no rank, no share");
    rank(&mut rig, &[(7, 60.0), (2, 30.0), (4, 9.0), (1, 1.0)], 0);
    assert_eq!(with_backups(&rig), [2, 7]);

    rig.start_afresh();
    rank(&mut rig, &[(4, 50.0), (7, 39.0), (1, 6.0), (2, 5.0)], 0);
    assert_eq!(with_backups(&rig), [1, 4, 7]);
    assert_eq!(rig.order_heard(CLIENT), [4, 1, 2].map(numbered));

    rank(&mut rig, &[(3, 95.0), (9, 0.0), (5, 5.0)], 2);
    assert_eq!(with_backups(&rig), [3, 9], "a pin needs no traffic");
}

/// A router with one neighbor, which sends several paths.
fn receiver() -> Rig {
    let mut rig = Rig::new();
    rig.add_with(LOCAL_AS, RoutingConfig::default(), |peering| {
        peering.add_path.receive = Families::ALL
    });
    rig
}

fn route(origin: u32) -> Route {
    (host(Family::Ipv4, 0, 2).into(), path(&[origin]))
}

#[test]
fn paths_share_attribute_sets_however_they_are_numbered() {
    let mut rig = receiver();
    for index in 0..100 {
        rig.set_path(0, numbered(index), 1000 + index as u32, Some(&route(1)));
    }
    rig.settle();
    let status = rig.router.view().status();
    assert_eq!((status.prefixes, status.attribute_sets), (100, 1));
}

#[test]
fn the_paths_to_one_prefix_are_limited_and_stale_ones_make_room() {
    let mut rig = receiver();
    let session = rig.neighbors[0].session.unwrap();
    let announce = |rig: &mut Rig, ids: std::ops::Range<u32>| {
        ids.for_each(|id| rig.set_path(0, numbered(0), id, Some(&route(id))));
        rig.settle();
        let notices = rig.router.poll_notices();
        Vec::from_iter(notices.iter().map(|notice| notice.kind))
    };
    assert_eq!(announce(&mut rig, 1..258), [NoticeKind::TooManyPaths]);
    assert_eq!(
        rig.router.view().session_counts(session).received_paths,
        256
    );
    rig.restart(0, Families::ALL);
    rig.open(0);
    assert_eq!(announce(&mut rig, 1000..1010), []);
    rig.router.drop_stale(session, Family::Ipv4);
    rig.settle();
    assert_eq!(rig.router.view().session_counts(session).received_paths, 10);
}

/// RFC 7911 section 5.
#[test]
fn a_restarted_neighbor_may_exchange_identifiers_without_moving_traffic() {
    let mut rig = receiver();
    let customer = rig.add(64510);
    let worse = (host(Family::Ipv4, 0, 3).into(), path(&[2, 1]));
    rig.set_path(0, numbered(0), 1, Some(&route(1)));
    rig.set_path(0, numbered(0), 2, Some(&worse));
    rig.start_afresh();
    rig.restart(0, Families::ALL);
    rig.open(0);
    for (path_id, route) in [(1, worse), (2, route(1))] {
        rig.set_path(0, numbered(0), path_id, Some(&route));
        rig.settle();
    }
    let session = rig.neighbors[0].session.unwrap();
    rig.router.drop_stale(session, Family::Ipv4);
    rig.set_path(0, numbered(0), 1, None);
    rig.settle();
    assert_eq!(rig.neighbors[customer].heard, []);
    assert_eq!(rig.router.view().session_counts(session).received_paths, 1);
}

#[test]
fn best_external_keeps_a_losing_exit_known_to_the_reflector() {
    for best_external in [false, true] {
        let mut rig = Rig::new();
        let provider = rig.add(64501);
        let routing = RoutingConfig {
            best_external,
            ..RoutingConfig::default()
        };
        let reflector = rig.add_with(LOCAL_AS, routing, |_| {});
        let prefixes = [numbered(0)];
        offer(&mut rig, provider, &prefixes);
        rig.start_afresh();
        let preferred = PathAttributes {
            local_pref: Some(200),
            ..path(&[64502])
        };
        rig.announce(reflector, &preferred, &prefixes);
        rig.settle();
        assert_eq!(rig.best(prefixes[0]), Some(reflector));
        assert_eq!(rig.neighbors[reflector].heard.is_empty(), best_external);
        rig.withdraw(provider, &prefixes);
        rig.settle();
        assert_eq!(
            rig.neighbors[reflector].heard,
            [Heard::Withdrawn(prefixes[0])]
        );
    }
}

//! What is asked of the kernel.

use std::time::Duration;

use pbgp_engine::{Gateway, InstallConfig, UnderlayChange, UnderlayRoute};
use pbgp_wire::Family;

use crate::rig::{Heard, LOCAL_AS, Rig, host, igp_route, interface, numbered, path, prefix};

fn with_one_route() -> Rig {
    let mut rig = Rig::new();
    let neighbor = rig.add(64501);
    rig.announce(neighbor, &path(&[64501]), &[numbered(0)]);
    rig.router.decide(10);
    rig
}

#[test]
fn a_route_withdrawn_while_its_write_is_in_flight_is_removed() {
    let mut rig = with_one_route();
    rig.start_writes(10);
    rig.withdraw(0, &[numbered(0)]);
    rig.router.decide(10);
    rig.start_writes(10);
    rig.router.tidy(10);
    rig.settle();
    assert_eq!((rig.written.len(), rig.kernel.routes.len()), (2, 0));
}

#[test]
fn a_refused_write_is_tried_again_ever_more_slowly() {
    let mut rig = with_one_route();
    for seconds in [1, 2, 4, 8] {
        rig.start_writes(10);
        rig.finish_write(false);
        assert_eq!(
            rig.router.install_deadline(),
            Some(rig.now + Duration::from_secs(seconds))
        );
        assert_eq!(rig.router.view().status().installed, 0);
        rig.now += Duration::from_secs(seconds);
    }
    rig.settle();
    assert_eq!(
        (
            rig.kernel.routes.len(),
            rig.router.view().status().install_failures
        ),
        (1, 4)
    );
}

#[test]
fn ours_gives_way_to_another_route_with_our_metric() {
    let mut rig = with_one_route();
    rig.settle();
    let rival = UnderlayRoute {
        is_rival: true,
        ..igp_route(numbered(0), 0, 1790)
    };
    rig.underlay(UnderlayChange::Added(rival));
    rig.settle();
    assert_eq!(rig.kernel.routes.len(), 0);
    rig.underlay(UnderlayChange::Removed(rival));
    rig.settle();
    assert_eq!(rig.kernel.routes.len(), 1);
}

#[test]
fn routes_come_back_after_the_kernel_flushes_their_interface() {
    let mut rig = with_one_route();
    rig.settle();
    rig.kernel.routes.clear();
    rig.underlay(UnderlayChange::Flushed(interface(0)));
    rig.settle();
    assert_eq!(rig.kernel.routes.len(), 1);
}

#[test]
fn a_next_hop_resolves_through_the_longest_live_route_but_never_the_default() {
    let mut rig = Rig::new();
    let (near, far) = (rig.add(LOCAL_AS), rig.add(LOCAL_AS));
    rig.announce_via(
        near,
        &path(&[1]),
        host(Family::Ipv4, 100, 2).into(),
        &[numbered(0)],
    );
    let black_hole = UnderlayRoute {
        interface: None,
        gateway: None,
        ..igp_route(prefix("10.0.100.2/32"), 0, 1)
    };
    let steps = [
        (
            UnderlayChange::Added(igp_route(prefix("0.0.0.0/0"), near, 1)),
            None,
        ),
        (
            UnderlayChange::Added(igp_route(prefix("10.0.0.0/8"), far, 1)),
            Some(far),
        ),
        (
            UnderlayChange::Added(igp_route(prefix("10.0.100.0/24"), near, 9)),
            Some(near),
        ),
        (
            UnderlayChange::Link {
                interface: interface(near),
                usable: false,
            },
            Some(far),
        ),
        (UnderlayChange::Added(black_hole), None),
    ];
    for (change, link) in steps {
        rig.underlay(change.clone());
        rig.settle();
        assert_eq!(
            rig.kernel.gateways().get(&numbered(0)).copied(),
            link.map(|link| host(Family::Ipv4, link, 2)),
            "{change:?}"
        );
    }
}

#[test]
fn a_new_prefix_is_announced_once_installed_but_a_change_never_waits() {
    let mut rig = with_one_route();
    let (backup, customer) = (rig.add(64502), rig.add(64503));
    let heard_without_the_kernel = |rig: &mut Rig| {
        rig.router.decide(10);
        while rig.transmit(customer, 10) {}
        std::mem::take(&mut rig.neighbors[customer].heard)
    };
    rig.start_writes(10);
    rig.finish_write(false);
    rig.now += Duration::from_secs(1);
    rig.start_writes(10);
    assert_eq!(heard_without_the_kernel(&mut rig), []);
    rig.finish_write(true);
    assert_eq!(
        heard_without_the_kernel(&mut rig)[0],
        Heard::Announced(numbered(0))
    );

    rig.announce(backup, &path(&[64502, 1]), &[numbered(0)]);
    rig.close(0);
    assert_eq!(
        heard_without_the_kernel(&mut rig),
        [Heard::Announced(numbered(0))]
    );
    rig.close(backup);
    assert_eq!(
        heard_without_the_kernel(&mut rig),
        [Heard::Withdrawn(numbered(0))]
    );
}

#[test]
fn a_route_that_cannot_be_replaced_goes_only_if_its_path_has() {
    for is_lost in [false, true] {
        let mut rig = with_one_route();
        rig.settle();
        let better = rig.add(crate::rig::LOCAL_AS);
        rig.announce(better, &path(&[]), &[numbered(0)]);
        if is_lost {
            rig.close(0);
        }
        rig.router.decide(10);
        rig.start_writes(10);
        rig.finish_write(false);
        rig.start_writes(10);
        rig.finish_write(true);
        assert_eq!(rig.kernel.routes.is_empty(), is_lost);
    }
}

#[test]
fn of_two_routes_that_look_alike_one_can_go() {
    let mut rig = Rig::new();
    let neighbor = rig.add(LOCAL_AS);
    let remote = host(Family::Ipv4, 100, 2);
    rig.announce_via(neighbor, &path(&[1]), remote.into(), &[numbered(0)]);
    let [first, second] = [1, 2].map(|identity| UnderlayRoute {
        identity,
        ..igp_route(remote.into(), neighbor, 5)
    });
    for change in [
        UnderlayChange::Added(first),
        UnderlayChange::Added(second),
        UnderlayChange::Removed(second),
    ] {
        rig.underlay(change);
    }
    rig.settle();
    assert_eq!(rig.kernel.routes.len(), 1);
}

#[test]
fn adopted_routes_stay_untouched_until_the_neighbors_have_spoken() {
    let mut rig = Rig::new();
    let neighbor = rig.add(64501);
    let gateway = Gateway {
        address: host(Family::Ipv4, neighbor, 2),
        interface: interface(neighbor),
        is_onlink: false,
    };
    for prefix in (0..3).map(numbered) {
        rig.kernel
            .routes
            .insert(prefix, crate::fake_kernel::Target::Gateway(gateway));
    }
    rig.router.adopt(rig.kernel.leftovers());
    rig.announce(neighbor, &path(&[64501]), &[numbered(0)]);
    rig.settle();
    assert_eq!((rig.kernel.routes.len(), rig.written.len()), (3, 0));
    // This one is not yet decided when the time is up.
    rig.announce(neighbor, &path(&[64501]), &[numbered(1)]);
    rig.router.drop_adopted();
    rig.start_writes(10);
    rig.settle();
    assert_eq!(rig.written, [numbered(2)]);
}

#[test]
fn equal_paths_share_the_traffic_up_to_the_limit() {
    let mut rig = Rig::new();
    for asns in [&[64501][..], &[64501], &[64502], &[64501], &[64501, 1]] {
        let neighbor = rig.add(asns[0]);
        rig.announce(neighbor, &path(asns), &[numbered(0)]);
    }
    for (max_paths, multipath_any_as, links) in [
        (1, true, &[0][..]),
        (2, false, &[0, 1]),
        (8, false, &[0, 1, 3]),
        (8, true, &[0, 1, 2, 3]),
    ] {
        rig.router.set_install(InstallConfig {
            max_paths: max_paths.try_into().unwrap(),
            multipath_any_as,
            ..InstallConfig::default()
        });
        rig.settle();
        let gateways: Vec<_> = rig
            .router
            .view()
            .route(&numbered(0))
            .unwrap()
            .installed
            .iter()
            .map(|gateway| gateway.interface)
            .collect();
        assert_eq!(
            gateways,
            links.iter().copied().map(interface).collect::<Vec<_>>()
        );
    }
}

#[test]
fn two_copies_of_one_exit_count_as_one_path() {
    let mut rig = Rig::new();
    rig.router.set_install(InstallConfig {
        max_paths: 2.try_into().unwrap(),
        ..InstallConfig::default()
    });
    for exit in [0, 0, 1] {
        let reflector = rig.add(LOCAL_AS);
        rig.announce_via(
            reflector,
            &path(&[1]),
            host(Family::Ipv4, exit, 2).into(),
            &[numbered(0)],
        );
    }
    rig.settle();
    assert_eq!(
        rig.router
            .view()
            .route(&numbered(0))
            .unwrap()
            .installed
            .len(),
        2
    );
}

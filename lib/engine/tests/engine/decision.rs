//! Each step of the decision process, and the routes that never enter it.

use std::net::Ipv4Addr;

use pbgp_engine::{NoticeKind, RoutingConfig, Step, UnderlayChange};
use pbgp_wire::{Asn, Family, Origin, PathAttributes, SegmentKind};

use crate::rig::{LOCAL_AS, ROUTER_ID, Rig, host, igp_route, numbered, path, prefix};

/// The winner among internal neighbors, of which the earlier have the lower router ids.
fn winner(routes: &[PathAttributes]) -> Option<usize> {
    let mut rig = Rig::new();
    for attributes in routes {
        let mut routing = RoutingConfig::default();
        routing.allow.as_sets = true;
        let neighbor = rig.add_with(LOCAL_AS, routing, |_| {});
        rig.announce(neighbor, attributes, &[numbered(0)]);
    }
    rig.settle();
    rig.best(numbered(0))
}

fn with_med(asns: &[u32], med: u32) -> PathAttributes {
    PathAttributes {
        med: Some(med),
        ..path(asns)
    }
}

#[test]
fn each_step_outweighs_the_later_ones() {
    let id = |last| Some(Ipv4Addr::new(1, 1, 1, last));
    let clusters = |len| vec![Ipv4Addr::LOCALHOST; len];
    let mut with_set = path(&[1]);
    with_set
        .as_path
        .push_segment(SegmentKind::Set, [2, 3, 4].map(Asn));
    let second_wins = [
        (
            "local-pref",
            path(&[1]),
            PathAttributes {
                local_pref: Some(101),
                ..path(&[1, 2])
            },
        ),
        (
            "path length",
            path(&[1, 2]),
            PathAttributes {
                origin: Origin::Incomplete,
                ..path(&[1])
            },
        ),
        ("a set counts as one", path(&[1, 2, 3]), with_set),
        (
            "origin",
            PathAttributes {
                origin: Origin::Egp,
                ..path(&[1])
            },
            with_med(&[1], 9),
        ),
        ("MED", with_med(&[1], 9), with_med(&[1], 8)),
        ("no MED is the lowest", with_med(&[1], 1), path(&[1])),
        (
            "originator id",
            path(&[1]),
            PathAttributes {
                originator_id: id(1),
                cluster_list: clusters(2),
                ..path(&[1])
            },
        ),
        (
            "cluster list",
            PathAttributes {
                originator_id: id(1),
                cluster_list: clusters(2),
                ..path(&[1])
            },
            PathAttributes {
                originator_id: id(1),
                cluster_list: clusters(1),
                ..path(&[1])
            },
        ),
    ];
    for (step, first, second) in second_wins {
        assert_eq!(winner(&[first, second]), Some(1), "{step}");
    }
    assert_eq!(
        winner(&[with_med(&[1], 9), with_med(&[2], 8)]),
        Some(0),
        "MEDs of two ASes"
    );
}

#[test]
fn med_gives_one_winner_in_any_order_of_arrival() {
    // Pair by pair these go round in a circle: 0 beats 1 and 1 beats 2 by id, and 2 beats 0 by MED.
    let routes = [with_med(&[1], 20), with_med(&[2], 0), with_med(&[1], 10)];
    for order in [
        [0, 1, 2],
        [0, 2, 1],
        [1, 0, 2],
        [1, 2, 0],
        [2, 0, 1],
        [2, 1, 0],
    ] {
        let mut rig = Rig::new();
        routes.iter().for_each(|_| _ = rig.add(LOCAL_AS));
        for neighbor in order {
            rig.announce(neighbor, &routes[neighbor], &[numbered(0)]);
            rig.settle();
        }
        assert_eq!(rig.best(numbered(0)), Some(1), "{order:?}");
    }
}

#[test]
fn external_beats_internal_and_configured_preference_beats_both() {
    let mut rig = Rig::new();
    let (internal, external) = (rig.add(LOCAL_AS), rig.add(64501));
    rig.announce(internal, &path(&[64501]), &[numbered(0)]);
    rig.announce(external, &path(&[64501]), &[numbered(0)]);
    rig.settle();
    assert_eq!(rig.best(numbered(0)), Some(external));
    rig.set_routing(
        external,
        RoutingConfig {
            local_pref: Some(99),
            ..RoutingConfig::default()
        },
    );
    rig.settle();
    assert_eq!(rig.best(numbered(0)), Some(internal));
}

#[test]
fn the_nearest_exit_wins_and_follows_the_igp() {
    let mut rig = Rig::new();
    let exit = |neighbor| host(Family::Ipv4, 100 + neighbor, 2);
    for cost in [20, 10] {
        let neighbor = rig.add(LOCAL_AS);
        rig.underlay(UnderlayChange::Added(igp_route(
            exit(neighbor).into(),
            neighbor,
            cost,
        )));
        rig.announce_via(neighbor, &path(&[1]), exit(neighbor).into(), &[numbered(0)]);
    }
    rig.settle();
    assert_eq!(
        rig.kernel.gateways()[&numbered(0)],
        host(Family::Ipv4, 1, 2)
    );
    rig.underlay(UnderlayChange::Added(igp_route(exit(0).into(), 0, 5)));
    rig.settle();
    assert_eq!(
        rig.kernel.gateways()[&numbered(0)],
        host(Family::Ipv4, 0, 2)
    );
}

#[test]
fn a_route_that_has_been_here_before_withdraws_the_earlier_one() {
    let looped = [
        path(&[1, LOCAL_AS, 2]),
        PathAttributes {
            originator_id: Some(ROUTER_ID),
            ..path(&[1])
        },
        PathAttributes {
            cluster_list: vec![Ipv4Addr::LOCALHOST, ROUTER_ID],
            ..path(&[1])
        },
    ];
    for attributes in looped {
        let mut rig = Rig::new();
        let neighbor = rig.add(LOCAL_AS);
        rig.announce(neighbor, &path(&[1]), &[numbered(0)]);
        rig.announce(neighbor, &attributes, &[numbered(0)]);
        rig.settle();
        assert_eq!(rig.router.view().route(&numbered(0)), None);
    }
}

#[test]
fn unusable_routes_are_refused_with_a_notice() {
    let mut rig = Rig::new();
    let neighbor = rig.add_with(LOCAL_AS, RoutingConfig::default(), |peering| {
        peering.families = Family::Ipv4.into()
    });
    let mut confederate = path(&[]);
    confederate
        .as_path
        .push_segment(SegmentKind::ConfedSequence, [Asn(65000)]);
    rig.announce(neighbor, &path(&[1]), &[prefix("2001:db8::/32")]);
    rig.announce(neighbor, &confederate, &[numbered(0)]);
    rig.announce_via(
        neighbor,
        &path(&[1]),
        host(Family::Ipv4, neighbor, 1).into(),
        &[numbered(1)],
    );
    rig.settle();
    assert_eq!(rig.router.view().status().prefixes, 0);
    let kinds: Vec<_> = rig
        .router
        .poll_notices()
        .iter()
        .map(|notice| notice.kind)
        .collect();
    assert_eq!(
        kinds,
        [
            NoticeKind::FamilyNotAgreed,
            NoticeKind::Confederation,
            NoticeKind::OwnNextHop
        ]
    );
}

#[test]
fn the_table_is_listed_in_pages_across_families_and_past_a_removed_prefix() {
    let table = [
        "0.0.0.0/0",
        "20.0.0.0/8",
        "20.0.0.0/24",
        "30.0.0.0/8",
        "::/0",
        "2001:db8::/32",
    ]
    .map(prefix);
    let mut rig = Rig::new();
    let neighbor = rig.add(64501);
    rig.announce(neighbor, &path(&[64501]), &table);
    rig.settle();
    let after = |prefix| {
        rig.router
            .view()
            .routes_after(prefix)
            .map(|route| route.prefix)
            .collect::<Vec<_>>()
    };
    assert_eq!(after(None), table);
    (0..table.len()).for_each(|index| assert_eq!(after(Some(table[index])), table[index + 1..]));
    assert_eq!(after(Some(prefix("25.0.0.0/8"))), table[3..]);
    assert_eq!(
        rig.router
            .view()
            .look_up("20.0.1.1".parse().unwrap())
            .unwrap()
            .prefix,
        table[1]
    );
}

#[test]
fn each_loser_is_told_its_step() {
    let mut rig = Rig::new();
    let routes = [
        path(&[1]),
        path(&[2]),
        with_med(&[1], 5),
        path(&[1, 2]),
        PathAttributes {
            local_pref: Some(5),
            ..path(&[])
        },
    ];
    for attributes in &routes {
        let neighbor = rig.add(LOCAL_AS);
        rig.announce(neighbor, attributes, &[numbered(0)]);
    }
    rig.settle();
    let steps: Vec<_> = rig
        .router
        .view()
        .route(&numbered(0))
        .unwrap()
        .paths
        .iter()
        .map(|path| path.lost_at)
        .collect();
    assert_eq!(
        steps,
        [
            None,
            Some(Step::RouterId),
            Some(Step::Med),
            Some(Step::PathLength),
            Some(Step::LocalPref)
        ]
    );
}

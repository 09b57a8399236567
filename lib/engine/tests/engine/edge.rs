//! Black holes, weights, MEDs and loops.

use pbgp_engine::{
    Discard, RouteKind, RoutingConfig, Search, StaticRoute, StaticTarget, UnderlayChange,
    UnderlayRoute,
};
use pbgp_wire::{Community, Family, PathAttributes};

use crate::rig::{LOCAL_AS, Rig, igp_route, numbered, path, policy, prefix};

fn black_hole(text: &str) -> UnderlayChange {
    UnderlayChange::Added(UnderlayRoute {
        kind: RouteKind::Discard(Discard::Blackhole),
        ..UnderlayRoute::new(prefix(text))
    })
}

#[test]
fn a_black_hole_comes_and_goes_ahead_of_all_that_waits() {
    let mut rig = Rig::new();
    let (transit, customer) = (rig.add(64501), rig.add(64502));
    let import = policy(
        "policy.p = [{ if.community = 'blackhole', discard = true }, { action = 'accept' }]",
        "p",
    );
    rig.set_routing(
        customer,
        RoutingConfig {
            import,
            ..RoutingConfig::default()
        },
    );
    let table = Vec::from_iter((0..2000).map(numbered));
    rig.set_rank(table[..1000].to_vec());
    rig.settle();

    let victim = prefix("203.0.113.9/32");
    let tagged = PathAttributes {
        communities: vec![Community(0xffff_029a)],
        ..path(&[64502])
    };
    rig.announce(transit, &path(&[64501]), &table);
    rig.announce(customer, &tagged, &[victim]);
    rig.router.decide(1);
    assert_eq!(rig.best(victim), Some(customer));
    rig.router.decide(100);
    let writes = rig.router.poll_routes(rig.now, 1);
    assert_eq!(
        (writes[0].prefix, writes[0].discard),
        (victim, Some(Discard::Blackhole))
    );

    rig.withdraw(customer, &[victim]);
    let prefixes = rig.router.view().status().prefixes;
    rig.router.decide(1);
    assert_eq!(rig.router.view().status().prefixes, prefixes - 1);
}

#[test]
fn a_next_hop_that_falls_into_an_aggregate_fails_over_and_is_not_discarded() {
    let mut rig = Rig::new();
    let (edge, transit) = (rig.add(LOCAL_AS), rig.add(64501));
    let loopback = igp_route(prefix("198.51.100.1/32"), edge, 10);
    rig.underlay(black_hole("198.51.100.0/24"));
    rig.underlay(UnderlayChange::Added(igp_route(
        prefix("198.51.100.2/32"),
        edge,
        10,
    )));
    rig.underlay(UnderlayChange::Added(loopback));
    rig.announce_via(
        edge,
        &path(&[7]),
        loopback.prefix.addr().into(),
        &[numbered(0)],
    );
    rig.announce(transit, &path(&[64501, 7]), &[numbered(0)]);
    rig.settle();
    assert_eq!(rig.best(numbered(0)), Some(edge));
    rig.underlay(UnderlayChange::Removed(loopback));
    rig.settle();
    assert_eq!(rig.best(numbered(0)), Some(transit));

    rig.underlay(black_hole("198.51.100.1/32"));
    rig.router.decide(100);
    assert_eq!(
        rig.router.poll_routes(rig.now, 9)[0].discard,
        Some(Discard::Blackhole)
    );
}

#[test]
fn a_weight_beats_a_preference_and_meds_of_two_ases_count_only_if_asked() {
    let mut rig = Rig::new();
    let (first, second) = (rig.add(64501), rig.add(64502));
    let with_med = |asn, med| PathAttributes {
        med: Some(med),
        ..path(&[asn])
    };
    rig.announce(first, &with_med(64501, 9), &[numbered(0)]);
    rig.announce(second, &with_med(64502, 1), &[numbered(0)]);
    let mut best_after = |change: &dyn Fn(&mut Rig)| {
        change(&mut rig);
        rig.settle();
        rig.best(numbered(0))
    };
    let routing = |local_pref, weight| RoutingConfig {
        local_pref,
        weight,
        ..RoutingConfig::default()
    };
    assert_eq!(best_after(&|_| {}), Some(first));
    assert_eq!(
        best_after(&|rig| rig.router.set_always_compare_med(true)),
        Some(second)
    );
    assert_eq!(
        best_after(&|rig| rig.set_routing(first, routing(Some(500), 0))),
        Some(first)
    );
    assert_eq!(
        best_after(&|rig| rig.set_routing(second, routing(None, 1))),
        Some(second)
    );
}

#[test]
fn a_med_from_the_igp_follows_the_cost() {
    let mut rig = Rig::new();
    let (edge, peer) = (rig.add(LOCAL_AS), rig.add(64501));
    let export = policy(
        "policy.p = [{ set-med = 'igp-cost', action = 'accept' }]",
        "p",
    );
    rig.set_routing(
        peer,
        RoutingConfig {
            export,
            ..RoutingConfig::default()
        },
    );
    let loopback = prefix("198.51.100.1/32");
    rig.announce_via(edge, &path(&[7]), loopback.addr().into(), &[numbered(0)]);
    for cost in [30, 20] {
        rig.underlay(UnderlayChange::Added(igp_route(loopback, edge, cost)));
        rig.settle();
        let sent = rig
            .router
            .view()
            .advertised(rig.neighbors[peer].source().unwrap(), &numbered(0));
        assert_eq!(sent.unwrap().routes[0].attributes.med, Some(cost));
    }
}

#[test]
fn a_looped_route_is_kept_out_of_sight_and_of_the_counts_until_it_is_allowed() {
    let mut rig = Rig::new();
    let from = rig.add(64501);
    let session = rig.neighbors[from].source().unwrap();
    rig.announce(from, &path(&[64501, LOCAL_AS]), &[numbered(0)]);
    rig.settle();
    let view = rig.router.view();
    assert_eq!(
        (
            view.route(&numbered(0)),
            view.session_counts(session).received
        ),
        (None, 0)
    );
    let found = view
        .search(&mut Search {
            with_dropped: true,
            ..Search::default()
        })
        .unwrap();
    assert!(
        found[0].paths[0]
            .rejection
            .as_ref()
            .unwrap()
            .to_string()
            .contains("has our AS")
    );

    let mut routing = RoutingConfig::default();
    routing.allow.own_as = 1;
    rig.set_routing(from, routing);
    rig.settle();
    assert_eq!(
        (
            rig.best(numbered(0)),
            rig.router.view().session_counts(session).received
        ),
        (Some(from), 1)
    );
}

#[test]
fn a_longer_bgp_route_leads_a_recursive_next_hop_out_of_a_black_hole() {
    let mut rig = Rig::new();
    let edge = rig.add(LOCAL_AS);
    rig.router.set_next_hops(pbgp_engine::NextHopConfig {
        recursive: true,
        ..Default::default()
    });
    rig.underlay(black_hole("198.51.100.0/22"));
    rig.announce(edge, &path(&[7]), &[prefix("198.51.100.0/24")]);
    rig.announce_via(
        edge,
        &path(&[7]),
        prefix("198.51.100.1/32").addr().into(),
        &[numbered(0)],
    );
    rig.settle();
    assert!(rig.kernel.gateway(&numbered(0)).is_some());
}

#[test]
fn a_static_last_resort_waits_until_the_kernel_has_told_its_routes() {
    let mut rig = Rig::new();
    let via = StaticTarget::Via {
        address: [192, 0, 2, 9].into(),
        interface: None,
    };
    let statics = [via, StaticTarget::Discard(Discard::Unreachable)].map(|target| StaticRoute {
        prefix: numbered(0),
        target,
        attributes: PathAttributes::default(),
        is_installed: true,
        is_fallback: false,
        weight: None,
        has_source: true,
    });
    rig.router
        .set_own_routes(&[], &statics, &Default::default());
    rig.router.decide(100);
    assert!(rig.router.poll_routes(rig.now, 9).is_empty());
    rig.underlay(UnderlayChange::Routes(Family::Ipv4, Vec::new()));
    rig.router.decide(100);
    assert_eq!(
        rig.router.poll_routes(rig.now, 9)[0].discard,
        Some(Discard::Unreachable)
    );
}

#[test]
fn a_rule_that_logs_keeps_a_few_routes_and_counts_the_rest() {
    let mut rig = Rig::new();
    let from = rig.add(64501);
    let rules = "policy.p = [{ if.origin-as = 7, log = true, action = 'reject' }, \
                 { if.origin-as = 8, log = true, action = 'accept' }, { set-med = 1, action = 'accept' }]";
    rig.set_routing(
        from,
        RoutingConfig {
            import: policy(rules, "p"),
            ..RoutingConfig::default()
        },
    );
    rig.announce(
        from,
        &path(&[64501, 7]),
        &Vec::from_iter((0..1000).map(numbered)),
    );
    rig.announce(from, &path(&[64501, 8]), &[numbered(1000)]);
    rig.announce(from, &path(&[64501, 9]), &[numbered(1001)]);
    rig.settle();
    let (rejected, others): (Vec<_>, Vec<_>) = (rig.router.poll_logged())
        .partition(|it| &*it.line == "route rejected by policy p, rule 1");
    assert_eq!(
        Vec::from_iter(rejected.iter().map(|it| it.left_out)),
        [0, 0, 0, 0, 995]
    );
    assert_eq!(
        Vec::from_iter(others.iter().map(|it| (&*it.line, it.prefix))),
        [("route accepted by policy p, rule 2", numbered(1000))]
    );
    assert_eq!(rig.best(numbered(1000)), Some(from));
}

#[test]
fn a_neighbors_request_to_drain_can_be_ignored() {
    let mut rig = Rig::new();
    let (near, far) = (rig.add(64501), rig.add(64502));
    let draining = PathAttributes {
        communities: vec![Community::GRACEFUL_SHUTDOWN],
        ..path(&[64501])
    };
    rig.announce(near, &draining, &[numbered(0)]);
    rig.announce(far, &path(&[64502, 7]), &[numbered(0)]);
    for (ignore_graceful_shutdown, best) in [(false, far), (true, near), (false, far)] {
        rig.set_routing(
            near,
            RoutingConfig {
                ignore_graceful_shutdown,
                ..RoutingConfig::default()
            },
        );
        rig.settle();
        assert_eq!(rig.best(numbered(0)), Some(best));
    }
}

//! Prefix limits on what is received and on what is sent.

use std::collections::BTreeSet;

use pbgp_engine::{Counted, ExtraPaths, LimitAction, NoticeKind, PrefixLimit, RoutingConfig};
use pbgp_wire::{Families, Family};

use crate::rig::{LOCAL_AS, Rig, numbered, path, policy, prefix};

#[test]
fn a_limit_that_blocks_keeps_the_session_and_the_routes_that_came_first() {
    for (counted, received, accepted) in [(Counted::Received, 3, 2), (Counted::Accepted, 4, 3)] {
        let mut rig = Rig::new();
        let from = rig.add(64501);
        let session = rig.neighbors[from].source().unwrap();
        let rules = "policy.p = [{ unless.origin-as = 7, set-med = 1, action = 'accept' }]";
        let limit = PrefixLimit {
            most: 3,
            counted,
            family: None,
            action: LimitAction::Block,
        };
        rig.set_routing(
            from,
            RoutingConfig {
                import: policy(rules, "p"),
                limits: vec![limit],
                ..RoutingConfig::default()
            },
        );
        let table = Vec::from_iter((0..10).map(numbered));
        rig.announce(from, &path(&[64501, 7]), &[numbered(99)]);
        rig.announce(from, &path(&[64501]), &table);
        // A change to a route that is held takes no further place, in whatever order it comes.
        rig.announce(from, &path(&[64501, 8]), &[table[1], table[9], table[0]]);
        rig.settle();
        assert!(rig.router.poll_excess().is_none());
        assert_eq!(rig.router.poll_notices()[0].kind, NoticeKind::Blocked);
        let counts = rig.router.view().session_counts(session);
        assert_eq!(
            (counts.received, counts.accepted, counts.passed_limit),
            (received, accepted, Some(limit))
        );
        let held =
            |rig: &Rig| Vec::from_iter((0..10).filter(|&it| rig.best(numbered(it)).is_some()));
        assert_eq!(held(&rig), Vec::from_iter(0..accepted));
        let changed = rig.router.view().route(&table[0]).unwrap();
        assert_eq!(changed.paths[0].attributes.as_path.to_string(), "64501 8");

        rig.withdraw(from, &table[..1]);
        rig.announce(from, &path(&[64501]), &table[8..]);
        rig.settle();
        assert_eq!(held(&rig), Vec::from_iter((1..accepted).chain([8])));

        // A route that is blocked still replaces the rejected one before it.
        rig.announce(from, &path(&[64501]), &[numbered(99)]);
        rig.settle();
        assert_eq!(
            rig.router.view().route(&numbered(99)).is_some(),
            counted == Counted::Received
        );
    }
}

fn sent_at_most(most: u32, family: Option<Family>, action: LimitAction) -> RoutingConfig {
    RoutingConfig {
        limits: vec![PrefixLimit {
            most,
            counted: Counted::Advertised,
            family,
            action,
        }],
        ..RoutingConfig::default()
    }
}

#[test]
fn a_limit_on_advertised_prefixes_counts_only_its_family() {
    let mut rig = Rig::new();
    let from = rig.add(64501);
    rig.add_with(
        64502,
        sent_at_most(1, Some(Family::Ipv6), LimitAction::Close),
        |_| {},
    );
    rig.announce(
        from,
        &path(&[64501]),
        &Vec::from_iter((0..10).map(numbered)),
    );
    rig.announce(from, &path(&[64501]), &[prefix("2001:db8:1::/48")]);
    rig.settle();
    assert!(rig.router.poll_excess().is_none());
    rig.announce(from, &path(&[64501]), &[prefix("2001:db8:2::/48")]);
    rig.settle();
    assert_eq!(
        rig.router.poll_excess().map(|it| it.0),
        rig.neighbors[1].session
    );
}

#[test]
fn routes_that_a_limit_withheld_are_sent_once_the_leak_has_ended() {
    for mrai in [0, 30].map(std::time::Duration::from_secs) {
        let limited = |most| RoutingConfig {
            mrai,
            ..sent_at_most(most, Some(Family::Ipv4), LimitAction::Block)
        };
        let mut rig = Rig::new();
        let (leaker, customer) = (rig.add(64501), rig.add(64502));
        let to = rig.add_with(64503, limited(3), |_| {});
        let held = |rig: &Rig| Vec::from_iter(rig.neighbors[to].routes.keys().copied());
        let leak = Vec::from_iter((0..2000).map(numbered));
        let own = [numbered(2000), numbered(2001), prefix("2001:db8:1::/48")];
        rig.announce(leaker, &path(&[64501]), &leak);
        rig.settle();
        rig.announce(customer, &path(&[64502]), &own[..2]);
        rig.announce(customer, &path(&[64502]), &own[2..]);
        // A change to a route that is held takes no further place.
        rig.announce(leaker, &path(&[64501, 7]), &leak[..1]);
        rig.settle();
        assert_eq!(held(&rig), [&leak[..3], &own[2..]].concat());
        assert_eq!(
            rig.neighbors[to].routes[&leak[0]].1.as_path.to_string(),
            format!("{LOCAL_AS} 64501 7")
        );
        assert!(rig.router.poll_excess().is_none());
        assert_eq!(rig.router.poll_notices()[0].kind, NoticeKind::Withheld);

        rig.set_routing(to, limited(5));
        rig.settle();
        assert_eq!(held(&rig).len(), 5 + 1);
        rig.withdraw(leaker, &leak);
        rig.settle();
        assert_eq!(held(&rig), own);
    }
}

#[test]
fn with_add_path_a_limit_that_withholds_counts_each_path() {
    let mut rig = Rig::new();
    let table = [numbered(0), numbered(1)];
    for asn in [64501, 64502] {
        let from = rig.add(asn);
        rig.announce(from, &path(&[asn]), &table);
    }
    let routing = RoutingConfig {
        add_path_send: ExtraPaths::All,
        ..sent_at_most(3, None, LimitAction::Block)
    };
    let to = rig.add_with(LOCAL_AS, routing, |it| it.add_path.send = Families::ALL);
    let held = |rig: &Rig| Vec::from_iter(rig.neighbors[to].paths.keys().map(|it| it.0));
    rig.settle();
    assert_eq!(held(&rig), [table[0], table[0], table[1]]);
    rig.withdraw(0, &table[..1]);
    rig.settle();
    assert_eq!(held(&rig), [table[0], table[1], table[1]]);
}

#[test]
fn whatever_the_history_a_neighbor_holds_all_that_its_limit_allows() {
    for seed in 0..100 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut rig = Rig::new();
        let (from, to) = (rig.add(64501), rig.add(64502));
        let (mut table, mut most) = (BTreeSet::new(), usize::MAX);
        for _ in 0..60 {
            let index = random.usize(0..12);
            let ipv6 = prefix(&format!("2001:db8:{index}::/48"));
            let chosen = if random.bool() { numbered(index) } else { ipv6 };
            match random.usize(0..10) {
                0 => {
                    most = random.usize(1..10);
                    rig.set_routing(to, sent_at_most(most as u32, None, LimitAction::Block));
                    rig.close(to);
                    rig.open(to);
                }
                1..5 => {
                    rig.announce(from, &path(&[64501, random.u32(1..3)]), &[chosen]);
                    table.insert(chosen);
                }
                5..8 => {
                    rig.withdraw(from, &[chosen]);
                    table.remove(&chosen);
                }
                _ => _ = rig.transmit(to, 2),
            }
            if random.usize(0..3) == 0 {
                rig.settle();
                let held = &rig.neighbors[to].routes;
                assert_eq!(held.len(), table.len().min(most), "seed {seed}");
                let counts = rig
                    .router
                    .view()
                    .session_counts(rig.neighbors[to].source().unwrap());
                assert_eq!(
                    counts.passed_limit.is_some(),
                    table.len() > most,
                    "seed {seed}"
                );
                assert!(held.keys().all(|it| table.contains(it)), "seed {seed}");
            }
        }
    }
}

#[test]
fn paths_that_wait_for_both_room_and_mrai_keep_nothing_busy() {
    let mut rig = Rig::new();
    let exits = [64501, 64502].map(|asn| (rig.add(asn), asn));
    let routing = RoutingConfig {
        add_path_send: ExtraPaths::All,
        mrai: std::time::Duration::from_secs(30),
        ..sent_at_most(3, None, LimitAction::Block)
    };
    let to = rig.add_with(LOCAL_AS, routing, |it| it.add_path.send = Families::ALL);
    for prefix in [numbered(0), numbered(1)] {
        (exits.iter()).for_each(|&(from, asn)| rig.announce(from, &path(&[asn]), &[prefix]));
        rig.work();
        assert_eq!(rig.neighbors[to].paths.len(), 2);
    }
    rig.settle();
    assert_eq!(rig.neighbors[to].paths.len(), 3);
}

#[test]
fn our_own_default_route_takes_the_room_that_a_new_policy_makes() {
    let mut rig = Rig::new();
    let (from, limited) = (rig.add(64501), sent_at_most(2, None, LimitAction::Block));
    let to = rig.add_with(64502, limited.clone(), |_| {});
    let table = [numbered(0), numbered(1)];
    rig.set_rank(table);
    rig.announce(from, &path(&[64501]), &table);
    rig.settle();
    let export = policy("", "reject-all");
    rig.set_routing(
        to,
        RoutingConfig {
            export,
            default_originate: true,
            ..limited
        },
    );
    rig.settle();
    let held = Vec::from_iter(rig.neighbors[to].routes.keys().copied());
    assert_eq!(held, ["0.0.0.0/0", "::/0"].map(prefix));
}

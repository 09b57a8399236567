//! A change in the RPKI reaches the routes that it touches, and no others.

use std::collections::BTreeMap;

use pbgp_engine::RoutingConfig;
use pbgp_policy::{Roa, RpkiChange};
use pbgp_wire::{Asn, Role};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;

use crate::rig::{LOCAL_AS, Rig, numbered, path, policy, prefix};

const CUSTOMER: usize = 0;
const OBSERVER: usize = 1;
const POLICIES: &str = r#"
[[policy.strict]]
if.aspa = "invalid"
action = "reject"
[[policy.strict]]
if.rpki = "invalid"
action = "reject"
[[policy.strict]]
set-med = 1
action = "accept"

[[policy.marking]]
if.aspa = "valid"
set-med = 2
[[policy.marking]]
action = "accept"
"#;

fn rig() -> Rig {
    let (mut rig, routing) = (Rig::new(), RoutingConfig::default());
    let import = policy(POLICIES, "strict");
    rig.add_with(
        64501,
        RoutingConfig {
            import,
            ..routing.clone()
        },
        |peering| peering.local_role = Some(Role::Provider),
    );
    let export = policy(POLICIES, "marking");
    rig.add_with(LOCAL_AS, RoutingConfig { export, ..routing }, |_| {});
    rig
}

/// 10,000 prefixes, of which each hundred has an origin, from AS 1 up. The last are the heaviest.
fn loaded() -> Rig {
    let (mut rig, table) = (rig(), Vec::from_iter((0..10_000).map(numbered)));
    rig.set_rank(table.iter().rev().copied());
    for (origin, prefixes) in (1..).zip(table.chunks(100)) {
        rig.announce(CUSTOMER, &path(&[64501, origin]), prefixes);
    }
    rig.start_afresh();
    rig
}

fn attest(customer: u32, provider: Option<u32>) -> RpkiChange {
    let customer = Asn(customer);
    provider.map_or(RpkiChange::RemoveAspa(customer), |provider| {
        RpkiChange::SetAspa {
            customer,
            providers: vec![Asn(provider)],
        }
    })
}

/// How many prefixes `change` has judged again, and in how many slices of 100.
fn rejudged(rig: &mut Rig, change: RpkiChange) -> (usize, usize) {
    rig.router.handle_rpki(change);
    let mut slices = 0;
    while rig.router.can_decide() {
        rig.router.decide(100);
        slices += 1;
    }
    while rig.router.can_install(rig.now) {
        rig.start_writes(32);
        (0..32).for_each(|_| rig.finish_write(true));
    }
    // Each is queued for the neighbors by now, whatever the verdict.
    let observer = rig.neighbors[OBSERVER].session.unwrap();
    let queued = rig.router.view().session_counts(observer).queued;
    rig.settle();
    (queued, slices)
}

#[test]
fn a_changed_aspa_rejudges_only_the_paths_through_its_as() {
    let mut rig = loaded();
    let (prefixes, slices) = rejudged(&mut rig, attest(7, Some(64999)));
    assert_eq!(prefixes, 100);
    assert!(slices > 10, "the table was searched in {slices} slices");
    assert_eq!(
        rig.order_heard(OBSERVER),
        Vec::from_iter((600..700).rev().map(numbered))
    );
    assert_eq!(rig.kernel.routes.len(), 9900);

    assert_eq!(rejudged(&mut rig, attest(4242, Some(64999))).0, 0);
    assert_eq!(rejudged(&mut rig, attest(7, Some(64501))).0, 100);
    assert_eq!(rig.kernel.routes.len(), 10_000);
    assert_eq!(
        rig.neighbors[OBSERVER].routes[&numbered(600)].1.med,
        Some(2)
    );
}

#[test]
fn a_roa_rejudges_only_the_prefixes_under_it_however_many() {
    for (cover, covered) in [
        ("20.0.0.0/20", 16),
        ("20.0.0.0/12", 4096),
        ("20.0.0.0/11", 8192),
    ] {
        let mut rig = loaded();
        let roa = Roa {
            prefix: prefix(cover),
            max_length: 24,
            asn: Asn(4242),
        };
        assert_eq!(rejudged(&mut rig, RpkiChange::AddRoa(roa)).0, covered);
        assert_eq!(rig.kernel.routes.len(), 10_000 - covered);
        assert_eq!(rig.written[0], numbered(covered - 1), "the heaviest first");
        assert_eq!(rejudged(&mut rig, RpkiChange::RemoveRoa(roa)).0, covered);
        assert_eq!(rig.kernel.routes.len(), 10_000);
    }
}

#[derive(Clone, Debug)]
enum Step {
    Route(usize, Option<Vec<u32>>),
    Attest(u32, Option<u32>),
    Decide(usize),
    Transmit,
    Tidy,
}

fn step() -> impl Strategy<Value = Step> {
    let provider = prop_oneof![1..4u32, Just(64501)];
    prop_oneof![
        4 => (0..12usize, option::weighted(0.8, vec(1..4u32, 1..3))).prop_map(|(index, asns)| Step::Route(index, asns)),
        2 => (1..4u32, option::weighted(0.8, provider)).prop_map(|(customer, provider)| Step::Attest(customer, provider)),
        6 => (1..4usize).prop_map(Step::Decide),
        2 => Just(Step::Transmit),
        1 => Just(Step::Tidy),
    ]
}

fn set_route(rig: &mut Rig, index: usize, asns: Option<&[u32]>) {
    match asns {
        Some(asns) => rig.announce(
            CUSTOMER,
            &path(&[&[64501], asns].concat()),
            &[numbered(index)],
        ),
        None => rig.withdraw(CUSTOMER, &[numbered(index)]),
    }
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn aspas_that_change_amid_routes_end_as_if_known_from_the_start(steps in vec(step(), 0..150)) {
        let (mut changing, mut fresh, mut routes) = (rig(), rig(), BTreeMap::new());
        for step in steps {
            match step {
                Step::Route(index, asns) => {
                    set_route(&mut changing, index, asns.as_deref());
                    routes.insert(index, asns);
                }
                Step::Attest(customer, provider) => {
                    changing.router.handle_rpki(attest(customer, provider));
                    fresh.router.handle_rpki(attest(customer, provider));
                }
                Step::Decide(limit) => changing.router.decide(limit),
                Step::Transmit => {
                    changing.start_writes(8);
                    (0..8).for_each(|_| changing.finish_write(true));
                    changing.transmit(OBSERVER, 8);
                }
                Step::Tidy => changing.router.tidy(8),
            }
        }
        changing.settle();
        fresh.settle();
        routes.into_iter().for_each(|(index, asns)| set_route(&mut fresh, index, asns.as_deref()));
        fresh.settle();
        prop_assert_eq!(changing.kernel.gateways(), fresh.kernel.gateways());
        prop_assert_eq!(&changing.neighbors[OBSERVER].routes, &fresh.neighbors[OBSERVER].routes);
    }
}

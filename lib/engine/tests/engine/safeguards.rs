//! Route leaks, the first AS, draining, and following the RPKI.

use pbgp_engine::{Rejection, RoutingConfig};
use pbgp_policy::{Policy, Roa, RpkiChange};
use pbgp_wire::{Asn, Community, PathAttributes, Role};

use crate::model::PICKY;
use crate::rig::{LOCAL_AS, Rig, numbered, path, policy, prefix};

fn rejection(rig: &Rig) -> Option<Rejection> {
    rig.router
        .view()
        .route(&numbered(0))
        .unwrap()
        .paths
        .remove(0)
        .rejection
}

fn add_with_role(rig: &mut Rig, asn: u32, local_role: Role) -> usize {
    rig.add_with(asn, RoutingConfig::default(), |peering| {
        peering.local_role = Some(local_role)
    })
}

#[test]
fn what_came_from_above_or_beside_goes_only_down() {
    let is_above = |local_role| matches!(local_role, Role::Provider | Role::RouteServer);
    for (to_sender, to_receiver) in Role::ALL
        .into_iter()
        .flat_map(|a| Role::ALL.map(|b| (a, b)))
    {
        let mut rig = Rig::new();
        let (sender, receiver) = (
            add_with_role(&mut rig, 64501, to_sender),
            add_with_role(&mut rig, 64502, to_receiver),
        );
        rig.announce(sender, &path(&[64501]), &[numbered(0)]);
        rig.settle();
        let expected = match (is_above(to_sender), is_above(to_receiver)) {
            (false, false) => None,
            (false, true) => Some(Some(Asn(64501))),
            (true, _) => {
                Some((is_above(to_receiver) || to_receiver == Role::Peer).then_some(Asn(LOCAL_AS)))
            }
        };
        let marker = rig.neighbors[receiver]
            .routes
            .get(&numbered(0))
            .map(|(_, attributes)| attributes.only_to_customer);
        assert_eq!(
            marker, expected,
            "{to_sender} to the sender, {to_receiver} to the receiver"
        );
    }
}

#[test]
fn a_leak_is_rejected() {
    let cases = [
        (Role::Provider, 64501, true),
        (Role::RouteServer, 7, true),
        (Role::Peer, 7, true),
        (Role::Peer, 64501, false),
        (Role::Customer, 7, false),
    ];
    for (local_role, marker, is_leak) in cases {
        let mut rig = Rig::new();
        let sender = add_with_role(&mut rig, 64501, local_role);
        rig.announce(
            sender,
            &PathAttributes {
                only_to_customer: Some(Asn(marker)),
                ..path(&[64501])
            },
            &[numbered(0)],
        );
        rig.settle();
        assert_eq!(
            rejection(&rig),
            is_leak.then_some(Rejection::Leak),
            "{local_role}"
        );
    }
}

#[test]
fn the_first_as_is_checked_only_when_asked() {
    let mut rig = Rig::new();
    let sender = rig.add(64501);
    rig.announce(sender, &path(&[64999]), &[numbered(0)]);
    for enforce_first_as in [false, true, false] {
        rig.set_routing(
            sender,
            RoutingConfig {
                enforce_first_as,
                ..RoutingConfig::default()
            },
        );
        rig.settle();
        assert_eq!(
            rejection(&rig),
            enforce_first_as.then_some(Rejection::FirstAs)
        );
    }
}

#[test]
fn either_end_can_drain_a_session() {
    let preferred = RoutingConfig {
        local_pref: Some(200),
        ..RoutingConfig::default()
    };
    let mut rig = Rig::new();
    let (primary, backup) = (
        rig.add_with(64501, preferred.clone(), |_| {}),
        rig.add(64502),
    );
    rig.set_networks([numbered(1)]);
    rig.announce(backup, &path(&[64502, 1, 2]), &[numbered(0)]);
    let draining = PathAttributes {
        communities: vec![Community::GRACEFUL_SHUTDOWN],
        ..path(&[64501])
    };
    for (attributes, best) in [(draining, backup), (path(&[64501]), primary)] {
        rig.announce(primary, &attributes, &[numbered(0)]);
        rig.settle();
        assert_eq!(rig.best(numbered(0)), Some(best));
    }
    rig.set_routing(
        primary,
        RoutingConfig {
            graceful_shutdown: true,
            ..preferred
        },
    );
    rig.settle();
    assert_eq!(rig.best(numbered(0)), Some(backup));
    assert_eq!(
        rig.neighbors[primary].routes[&numbered(1)].1.communities,
        [Community::GRACEFUL_SHUTDOWN]
    );
}

#[test]
fn a_roa_brings_only_its_own_prefixes_before_the_policy_again() {
    let mut rig = Rig::new();
    let sender = rig.add_with(
        64501,
        RoutingConfig {
            import: policy(PICKY, "picky"),
            ..RoutingConfig::default()
        },
        |_| {},
    );
    rig.announce(
        sender,
        &path(&[64501]),
        &(0..1000).map(numbered).collect::<Vec<_>>(),
    );
    rig.settle();
    for (asn, installed, expected) in [
        (
            7,
            996,
            Some(Rejection::Policy("policy picky, rule 1".into())),
        ),
        (64501, 1000, None),
    ] {
        rig.router.handle_rpki(RpkiChange::AddRoa(Roa {
            prefix: prefix("20.0.0.0/22"),
            max_length: 24,
            asn: Asn(asn),
        }));
        assert_eq!(rig.router.view().status().to_decide, 4);
        rig.settle();
        assert_eq!(
            (rig.kernel.routes.len(), rejection(&rig)),
            (installed, expected)
        );
    }
}

#[test]
fn a_new_export_policy_never_sees_what_the_new_import_policy_rejects() {
    let closed = RoutingConfig {
        import: Policy::reject_all().into(),
        export: Policy::reject_all().into(),
        ..RoutingConfig::default()
    };
    let mut rig = Rig::new();
    let (sender, receiver) = (rig.add(64501), rig.add_with(64502, closed.clone(), |_| {}));
    rig.announce(sender, &path(&[64501]), &[numbered(0)]);
    rig.start_afresh();
    rig.set_routing(sender, closed);
    rig.set_routing(receiver, RoutingConfig::default());
    rig.transmit(receiver, 10);
    rig.settle();
    assert_eq!(rig.neighbors[receiver].heard, []);
}

#[test]
fn an_empty_path_from_outside_is_not_ours() {
    for (asn, is_rejected) in [(LOCAL_AS, false), (64501, true)] {
        let mut rig = Rig::new();
        let sender = rig.add_with(
            asn,
            RoutingConfig {
                allow: pbgp_engine::Allowances {
                    empty_path: true,
                    ..Default::default()
                },
                import: policy(PICKY, "picky"),
                ..RoutingConfig::default()
            },
            |_| {},
        );
        rig.router.handle_rpki(RpkiChange::AddRoa(Roa {
            prefix: numbered(0),
            max_length: 24,
            asn: Asn(LOCAL_AS),
        }));
        rig.announce(sender, &path(&[]), &[numbered(0)]);
        rig.settle();
        assert_eq!(
            matches!(rejection(&rig), Some(Rejection::Policy(_))),
            is_rejected
        );
    }
}

#[test]
fn only_the_neighbor_that_makes_garbage_is_held_back() {
    let mut rig = Rig::new();
    let (honest, churning) = (rig.add(64501), rig.add(64502));
    let wants_input = |rig: &mut Rig, index: usize| {
        rig.router
            .wants_input(rig.neighbors[index].session.unwrap())
    };
    let mut rounds = 0;
    while wants_input(&mut rig, churning) {
        let prefixes: Vec<_> = (rounds * 2000..rounds * 2000 + 2000)
            .map(numbered)
            .collect();
        rig.announce(honest, &path(&[64501]), &prefixes[..1000]);
        rig.announce(churning, &path(&[64502]), &prefixes[1000..]);
        rig.withdraw(churning, &prefixes[1000..]);
        rounds += 1;
        assert!(rounds < 40 && wants_input(&mut rig, honest));
    }
    rig.settle();
    assert!(wants_input(&mut rig, churning));
}

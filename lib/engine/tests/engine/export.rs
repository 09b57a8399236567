//! What neighbors are sent.

use pbgp_engine::{NoticeKind, RoutingConfig};
use pbgp_policy::Policy;
use pbgp_wire::{
    AttributeCode, Community, ExtendedCommunity, Family, LargeCommunity, NextHop, PathAttributes,
    UnknownAttribute,
};

use crate::rig::{Heard, LOCAL_AS, ROUTER_ID, Rig, host, numbered, path, prefix};

#[test]
fn what_may_leave_the_as_does_and_nothing_else() {
    let mut rig = Rig::new();
    let (internal, external) = (rig.add(LOCAL_AS), rig.add(64501));
    let (transitive, non_transitive) = (
        ExtendedCommunity(0x0002 << 48),
        ExtendedCommunity(0x4004 << 48),
    );
    let kept = PathAttributes {
        communities: vec![Community::new(1, 2)],
        extended_communities: vec![transitive],
        large_communities: vec![LargeCommunity([1, 2, 3])],
        unknown: vec![UnknownAttribute {
            code: AttributeCode(200),
            value: vec![1, 2, 3],
        }],
        ..path(&[LOCAL_AS, 7])
    };
    let sent = PathAttributes {
        as_path: path(&[7]).as_path,
        med: Some(5),
        local_pref: Some(300),
        originator_id: Some([1, 1, 1, 1].into()),
        cluster_list: vec![[2, 2, 2, 2].into()],
        extended_communities: vec![transitive, non_transitive],
        ..kept.clone()
    };
    rig.announce(internal, &sent, &[numbered(0)]);
    rig.settle();
    assert_eq!(
        rig.neighbors[external].routes[&numbered(0)],
        (host(Family::Ipv4, external, 1).into(), kept)
    );
}

#[test]
fn well_known_communities_are_obeyed() {
    for (community, goes_inside) in [
        (Community::NO_EXPORT, true),
        (Community::NO_EXPORT_SUBCONFED, true),
        (Community::NO_ADVERTISE, false),
    ] {
        let mut rig = Rig::new();
        let (source, internal, external) = (rig.add(64501), rig.add(LOCAL_AS), rig.add(64502));
        rig.announce(
            source,
            &PathAttributes {
                communities: vec![community],
                ..path(&[64501])
            },
            &[numbered(0)],
        );
        rig.settle();
        let counts = [
            rig.kernel.routes.len(),
            rig.neighbors[internal].routes.len(),
            rig.neighbors[external].routes.len(),
        ];
        assert_eq!(counts, [1, usize::from(goes_inside), 0], "{community}");
    }
}

#[test]
fn a_reflector_reflects_to_and_from_clients_and_leaves_the_next_hop() {
    let mut rig = Rig::new();
    let routing = |reflector_client| RoutingConfig {
        reflector_client,
        next_hop_self: true,
        ..RoutingConfig::default()
    };
    let [client, first, second] =
        [true, false, false].map(|is_client| rig.add_with(LOCAL_AS, routing(is_client), |_| {}));
    rig.announce(client, &path(&[1]), &[numbered(0)]);
    rig.announce(first, &path(&[1]), &[numbered(1)]);
    rig.settle();
    assert_eq!(
        [client, first, second].map(|index| rig.order_heard(index)),
        [[numbered(1)], [numbered(0)], [numbered(0)]]
    );
    let (next_hop, attributes) = &rig.neighbors[second].routes[&numbered(0)];
    assert_eq!(next_hop.address(), host(Family::Ipv4, client, 2));
    assert_eq!(
        attributes.originator_id,
        Some(rig.neighbors[client].peering.router_id)
    );
    assert_eq!(attributes.cluster_list, [ROUTER_ID]);
}

#[test]
fn a_link_local_next_hop_is_used_on_its_link_and_never_passed_on() {
    let mut rig = Rig::new();
    let (external, internal) = (rig.add(64501), rig.add(LOCAL_AS));
    let link_local = "fe80::2".parse().unwrap();
    let (alone, paired) = (prefix("2001:db8:1::/48"), prefix("2001:db8:2::/48"));
    let global = "fd00::2".parse().unwrap();
    rig.announce_via(
        external,
        &path(&[64501]),
        NextHop::V6 {
            address: link_local,
            link_local: None,
        },
        &[alone],
    );
    rig.announce_via(
        external,
        &path(&[64501]),
        NextHop::V6 {
            address: global,
            link_local: Some(link_local),
        },
        &[paired],
    );
    rig.settle();
    assert_eq!(rig.kernel.gateways()[&alone], link_local);
    let routes = &rig.neighbors[internal].routes;
    assert_eq!(routes[&alone].0, host(Family::Ipv6, internal, 1).into());
    assert_eq!(
        routes[&paired].0,
        NextHop::V6 {
            address: global,
            link_local: None
        }
    );
}

#[test]
fn a_route_that_grows_too_long_is_withdrawn_with_a_notice() {
    let mut rig = Rig::new();
    let (source, customer) = (rig.add(64501), rig.add(64502));
    rig.announce(source, &path(&[64501]), &[numbered(0)]);
    rig.start_afresh();
    // With these the message is 4,095 bytes long, and our AS adds four.
    let communities = (0..1011).map(Community).collect();
    rig.announce(
        source,
        &PathAttributes {
            communities,
            ..path(&[64501])
        },
        &[numbered(0)],
    );
    rig.settle();
    assert_eq!(
        rig.neighbors[customer].heard,
        [Heard::Withdrawn(numbered(0))]
    );
    assert_eq!(rig.router.poll_notices()[0].kind, NoticeKind::TooLongToSend);
}

#[test]
fn a_change_that_a_neighbor_cannot_see_is_not_sent() {
    let mut rig = Rig::new();
    let (source, customer) = (rig.add(64501), rig.add(64502));
    rig.announce(source, &path(&[64501]), &[numbered(0)]);
    rig.start_afresh();
    rig.announce(
        source,
        &PathAttributes {
            med: Some(7),
            ..path(&[64501])
        },
        &[numbered(0)],
    );
    rig.announce(source, &path(&[64501]), &[numbered(1)]);
    rig.router.decide(10);
    rig.withdraw(source, &[numbered(1)]);
    rig.set_routing(
        customer,
        RoutingConfig {
            next_hop_self: true,
            ..RoutingConfig::default()
        },
    );
    rig.settle();
    assert_eq!(rig.neighbors[customer].heard, []);
}

#[test]
fn a_refresh_repeats_one_family_and_a_new_policy_withdraws() {
    let mut rig = Rig::new();
    let customer = rig.add(64502);
    let networks = [numbered(0), prefix("2001:db8::/32")];
    rig.set_networks(networks);
    rig.start_afresh();
    assert!(
        rig.kernel.routes.is_empty(),
        "an originated network has no gateway"
    );
    rig.router
        .handle_refresh(rig.neighbors[customer].session.unwrap(), Family::Ipv6);
    rig.settle();
    assert_eq!(
        rig.neighbors[customer].heard,
        [Heard::Announced(networks[1])]
    );
    rig.set_routing(
        customer,
        RoutingConfig {
            export: Policy::reject_all().into(),
            ..RoutingConfig::default()
        },
    );
    rig.settle();
    assert!(rig.neighbors[customer].routes.is_empty());
}

#[test]
fn a_quick_reconnection_does_not_revive_old_paths() {
    let mut rig = Rig::new();
    let (source, customer) = (rig.add(64501), rig.add(64502));
    rig.announce(source, &path(&[64501]), &[numbered(0), numbered(1)]);
    rig.start_afresh();
    rig.close(source);
    rig.open(source);
    rig.announce(source, &path(&[64501]), &[numbered(1)]);
    rig.settle();
    assert_eq!(
        rig.neighbors[customer].heard,
        [Heard::Withdrawn(numbered(0))]
    );
    assert_eq!(rig.written, [numbered(0)]);
}

#[test]
fn a_neighbor_that_never_reads_costs_no_more_as_routes_come_and_go() {
    let mut rig = Rig::new();
    let source = rig.add(64501);
    let stalled = rig.add(64502);
    // Out of the rig's hands, the session is never read.
    let session = rig.neighbors[stalled].session.take().unwrap();
    for round in 0..20 {
        let prefixes: Vec<_> = (round * 100..round * 100 + 100).map(numbered).collect();
        rig.announce(source, &path(&[64501, round as u32 + 1]), &prefixes);
        rig.settle();
        rig.withdraw(source, &prefixes);
        rig.settle();
    }
    assert_eq!(rig.router.view().session_counts(session).queued, 100);
    assert_eq!(rig.router.view().status().entries, 0);
}

#[test]
fn an_enhanced_refresh_goes_between_its_markers() {
    let mut rig = Rig::new();
    let customer = rig.add_with(64502, RoutingConfig::default(), |peering| {
        peering.enhanced_refresh = true
    });
    rig.set_networks([numbered(0)]);
    rig.start_afresh();
    rig.router
        .handle_refresh(rig.neighbors[customer].session.unwrap(), Family::Ipv4);
    rig.settle();
    let expected = [
        Heard::RefreshStart(Family::Ipv4),
        Heard::Announced(numbered(0)),
        Heard::RefreshEnd(Family::Ipv4),
    ];
    assert_eq!(rig.neighbors[customer].heard, expected);
}

#[test]
fn an_ipv6_next_hop_for_ipv4_goes_only_where_it_was_agreed() {
    let mut rig = Rig::new();
    let [source, able, unable] =
        [(64501, true), (LOCAL_AS, true), (LOCAL_AS, false)].map(|(asn, is_agreed)| {
            rig.add_with(asn, RoutingConfig::default(), |peering| {
                peering.extended_next_hop = pbgp_engine::ExtendedNextHop {
                    receive: is_agreed,
                    send: is_agreed,
                }
            })
        });
    let next_hop = host(Family::Ipv6, source, 2);
    for route in [numbered(0), prefix("2001:db8::/32")] {
        rig.announce_via(source, &path(&[64501]), next_hop.into(), &[route]);
    }
    rig.announce_via(unable, &path(&[1]), next_hop.into(), &[numbered(1)]);
    rig.settle();
    assert_eq!(
        (
            rig.kernel.routes.len(),
            rig.kernel.gateways()[&numbered(0)],
            rig.neighbors[able].routes.len()
        ),
        (2, next_hop, 2)
    );
    let heard = [able, unable].map(|index| rig.neighbors[index].routes[&numbered(0)].0.address());
    assert_eq!(heard, [next_hop, host(Family::Ipv4, unable, 1)]);
}

#[test]
fn our_own_default_is_sent_even_while_a_learned_one_is_being_lost() {
    let mut rig = Rig::new();
    let transit = rig.add(64501);
    rig.announce(transit, &path(&[64501]), &[prefix("0.0.0.0/0")]);
    rig.settle();
    rig.close(transit);
    let routing = RoutingConfig {
        export: Policy::reject_all().into(),
        default_originate: true,
        ..RoutingConfig::default()
    };
    let customer = rig.add_with(64502, routing, |_| {});
    rig.transmit(customer, 10);
    rig.settle();
    assert_eq!(rig.neighbors[customer].routes.len(), 2);
}

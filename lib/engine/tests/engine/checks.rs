//! Routes that the standards have refused, and the settings that let them in.

use ipnet::IpNet;
use pbgp_engine::{
    Allowances, ExtendedNextHop, NextHopConfig, NoticeKind, Rejection, RoutingConfig, Step,
    UnderlayChange, UnderlayRoute,
};
use pbgp_wire::{Asn, ExtendedCommunity, Families, Family, NextHop, PathAttributes, SegmentKind};

use crate::rig::{LOCAL_AS, Rig, host, igp_route, path, policy, prefix};

const VALID: ExtendedCommunity = ExtendedCommunity(0x4300 << 48);

fn allowing(allow: impl FnOnce(&mut Allowances)) -> RoutingConfig {
    let mut routing = RoutingConfig::default();
    allow(&mut routing.allow);
    routing
}

fn notices(rig: &mut Rig) -> Vec<NoticeKind> {
    rig.router
        .poll_notices()
        .iter()
        .map(|notice| notice.kind)
        .collect()
}

fn destination(family: Family) -> IpNet {
    prefix(["20.0.0.0/24", "2001:db8:5::/48"][family as usize])
}

#[test]
fn faulty_routes_are_filtered_and_logged_until_a_reload_allows_them() {
    let mut aggregate = path(&[1]);
    aggregate
        .as_path
        .push_segment(SegmentKind::Set, [Asn(2), Asn(3)]);
    let as_set = (
        Rejection::AsSet,
        NoticeKind::AsSet,
        allowing(|allow| allow.as_sets = true),
    );
    let empty = (
        Rejection::EmptyPath,
        NoticeKind::EmptyPath,
        allowing(|allow| allow.empty_path = true),
    );
    let martian = (
        Rejection::Martian,
        NoticeKind::Martian,
        allowing(|allow| allow.martians = true),
    );
    for (asn, destination, attributes, (rejection, notice, allowed)) in [
        (1, "20.0.0.0/24", aggregate.clone(), as_set.clone()),
        (LOCAL_AS, "20.0.0.0/24", aggregate, as_set),
        (1, "20.0.0.0/24", path(&[]), empty),
        (1, "224.0.0.5/32", path(&[1]), martian.clone()),
        (LOCAL_AS, "fe80::/65", path(&[]), martian),
    ] {
        let (mut rig, destination) = (Rig::new(), prefix(destination));
        let (from, to) = (rig.add(asn), rig.add(9));
        rig.announce(from, &attributes, &[destination]);
        for is_allowed in [false, true, false] {
            rig.set_routing(
                from,
                if is_allowed {
                    allowed.clone()
                } else {
                    RoutingConfig::default()
                },
            );
            rig.settle();
            assert_eq!(
                [rig.kernel.routes.len(), rig.neighbors[to].routes.len()],
                [usize::from(is_allowed); 2],
                "{rejection}"
            );
            let shown = rig
                .router
                .view()
                .route(&destination)
                .unwrap()
                .paths
                .remove(0)
                .rejection;
            assert_eq!(shown.as_ref(), (!is_allowed).then_some(&rejection));
            assert_eq!(
                notices(&mut rig),
                Vec::from_iter((!is_allowed).then_some(notice))
            );
        }
    }
}

#[test]
fn a_policy_can_ask_whether_a_path_has_a_set() {
    let mut rig = Rig::new();
    let from = rig.add_with(1, allowing(|allow| allow.as_sets = true), |_| {});
    let export = policy(
        "policy.p = [{ if.as-path-has-set = false, action = 'accept' }]",
        "p",
    );
    let to = rig.add_with(
        9,
        RoutingConfig {
            export,
            ..RoutingConfig::default()
        },
        |_| {},
    );
    let (mut attributes, [plain, aggregate]) =
        (path(&[1]), ["20.0.0.0/24", "20.0.1.0/24"].map(prefix));
    rig.announce(from, &attributes, &[plain]);
    attributes.as_path.push_segment(SegmentKind::Set, [Asn(2)]);
    rig.announce(from, &attributes, &[aggregate]);
    rig.settle();
    assert_eq!(
        (rig.kernel.routes.len(), rig.order_heard(to)),
        (2, vec![plain])
    );
}

#[test]
fn the_validation_state_crosses_no_border_unless_allowed() {
    let mut rig = Rig::new();
    let trusting = || allowing(|allow| allow.validation_state = true);
    let rules =
        "policy.p = [{ if.community = '0x4300000000000000', set-med = 1 }, { action = 'accept' }]";
    let senders = [
        rig.add(1),
        rig.add_with(
            2,
            RoutingConfig {
                import: policy(rules, "p"),
                ..RoutingConfig::default()
            },
            |_| {},
        ),
        rig.add_with(3, trusting(), |_| {}),
    ];
    let (inside, outside, sibling) = (
        rig.add(LOCAL_AS),
        rig.add(8),
        rig.add_with(9, trusting(), |_| {}),
    );
    let bandwidth = ExtendedCommunity(0x4004 << 48);
    for (from, is_kept) in senders.into_iter().zip([false, false, true]) {
        let attributes = PathAttributes {
            extended_communities: vec![VALID, bandwidth],
            ..path(&[7])
        };
        let destination = crate::rig::numbered(from);
        rig.announce(from, &attributes, &[destination]);
        rig.settle();
        let sent = |to: usize| &rig.neighbors[to].routes[&destination].1;
        let has_state =
            [inside, outside, sibling].map(|to| sent(to).extended_communities.contains(&VALID));
        assert_eq!(has_state, [is_kept, false, is_kept]);
        assert!(
            sent(inside).med.is_none() && sent(inside).extended_communities.contains(&bandwidth)
        );
    }
}

/// A one-hop neighbor on link 0, another neighbor on link 1, and every way to reach a next hop.
fn edge(installs: bool, routing: RoutingConfig) -> Rig {
    let mut rig = Rig::installing(installs);
    rig.router.set_next_hops(NextHopConfig {
        recursive: true,
        via_default: true,
        ..NextHopConfig::default()
    });
    rig.add_with(1, routing, |peering| peering.is_one_hop = true);
    rig.add(LOCAL_AS);
    for network in ["10.9.0.0/16", "fd09::/16", "0.0.0.0/0", "::/0"] {
        rig.underlay(UnderlayChange::Added(igp_route(prefix(network), 1, 10)));
    }
    rig
}

#[test]
fn a_one_hop_neighbor_cannot_steer_traffic_off_its_link() {
    let next_hops = [
        "10.0.1.3",
        "10.9.0.1",
        "30.0.0.1",
        "fd00:0:0:1::3",
        "fd09::1",
        "3000::1",
    ];
    for (next_hop, installs) in next_hops
        .into_iter()
        .flat_map(|hop| [(hop, true), (hop, false)])
    {
        let next_hop = NextHop::from(next_hop.parse::<std::net::IpAddr>().unwrap());
        let (mut rig, destination) = (
            edge(installs, RoutingConfig::default()),
            destination(next_hop.family()),
        );
        rig.announce_via(0, &path(&[1]), next_hop, &[destination]);
        rig.settle();
        assert_eq!(
            (
                rig.best(destination),
                rig.kernel.routes.len(),
                rig.order_heard(1).len()
            ),
            (None, 0, 0)
        );
        assert_eq!(notices(&mut rig), [NoticeKind::OffLinkNextHop]);
        assert_eq!(
            rig.router.view().route(&destination).unwrap().paths[0].lost_at,
            Some(Step::OnLink)
        );

        let rules = format!("policy.p = [{{ set-next-hop = '{next_hop}', action = 'accept' }}]");
        let by_policy = RoutingConfig {
            import: policy(&rules, "p"),
            ..RoutingConfig::default()
        };
        for exempt in [by_policy, allowing(|allow| allow.off_link_next_hop = true)] {
            for (routing, best) in [(exempt, Some(0)), (RoutingConfig::default(), None)] {
                rig.set_routing(0, routing);
                rig.settle();
                assert_eq!(rig.best(destination), best, "{next_hop}");
            }
        }
    }
}

#[test]
fn a_third_party_next_hop_stays_on_the_link_and_follows_its_addresses() {
    for family in Families::ALL.iter() {
        let (mut rig, destination) = (edge(true, RoutingConfig::default()), destination(family));
        let member = host(family, 0, 7);
        rig.underlay(UnderlayChange::Added(igp_route(member.into(), 1, 10)));
        rig.announce_via(0, &path(&[1]), member.into(), &[destination]);
        rig.settle();
        assert_eq!(rig.kernel.gateways().get(&destination), Some(&member));

        let later = host(family, 77, 7);
        let connected = UnderlayRoute {
            gateway: None,
            ..igp_route(later.into(), 0, 0)
        };
        rig.announce_via(0, &path(&[1]), later.into(), &[destination]);
        for (change, gateway) in [
            (UnderlayChange::Added(connected), Some(&later)),
            (UnderlayChange::Removed(connected), None),
        ] {
            rig.underlay(change);
            rig.settle();
            assert_eq!(rig.kernel.gateways().get(&destination), gateway);
        }
    }
}

#[test]
fn beside_a_global_address_off_the_link_only_the_link_local_one_counts() {
    let (mut rig, destination) = (
        edge(true, RoutingConfig::default()),
        destination(Family::Ipv6),
    );
    let [address, link_local] = ["fd09::1", "fe80::2"].map(|text| text.parse().unwrap());
    let next_hop = NextHop::V6 {
        address,
        link_local: Some(link_local),
    };
    rig.announce_via(0, &path(&[1]), next_hop, &[destination]);
    rig.settle();
    assert_eq!(rig.kernel.gateways()[&destination], link_local);
    assert_eq!(
        rig.neighbors[1].routes[&destination].0.address(),
        host(Family::Ipv6, 1, 1)
    );
}

#[test]
fn a_reflector_does_not_stand_in_for_a_next_hop_that_a_client_cannot_use() {
    let client = || RoutingConfig {
        reflector_client: true,
        ..RoutingConfig::default()
    };
    let offers = |receive, send| {
        move |peering: &mut pbgp_engine::Peering| {
            peering.extended_next_hop = ExtendedNextHop { receive, send }
        }
    };
    let mut rig = Rig::installing(false);
    let from = rig.add_with(LOCAL_AS, client(), offers(true, false));
    let capable = rig.add_with(LOCAL_AS, client(), offers(false, true));
    let plain = rig.add_with(LOCAL_AS, client(), offers(true, false));
    let outside = rig.add(9);
    let (ipv4, ipv6, next_hop) = (
        destination(Family::Ipv4),
        destination(Family::Ipv6),
        host(Family::Ipv6, from, 2),
    );
    rig.announce_via(from, &path(&[1]), next_hop.into(), &[ipv4]);
    rig.announce_via(
        from,
        &path(&[1]),
        "fe80::2".parse::<std::net::IpAddr>().unwrap().into(),
        &[ipv6],
    );
    rig.settle();
    let got = |to: usize| {
        Vec::from_iter(
            rig.neighbors[to]
                .routes
                .values()
                .map(|route| route.0.address()),
        )
    };
    assert_eq!(
        (got(capable), got(plain), got(outside).len()),
        (vec![next_hop], vec![], 2)
    );
    assert_eq!(notices(&mut rig), [NoticeKind::NextHopNotReflected; 2]);
}

#[test]
fn of_several_validation_states_the_worst_defined_one_stays() {
    let state = |low: u64| ExtendedCommunity(VALID.0 | low);
    for (sent, kept) in [
        (vec![0, 2, 1], vec![2]),
        (vec![3], vec![]),
        (vec![0x100, 3], vec![0]),
    ] {
        let mut rig = Rig::new();
        let inside = rig.add(LOCAL_AS);
        let extended_communities = sent.into_iter().map(state).collect();
        rig.announce(
            inside,
            &PathAttributes {
                extended_communities,
                ..path(&[7])
            },
            &[crate::rig::numbered(0)],
        );
        rig.settle();
        let route = rig.router.view().route(&crate::rig::numbered(0)).unwrap();
        assert_eq!(
            route.paths[0].attributes.extended_communities,
            Vec::from_iter(kept.into_iter().map(state))
        );
    }
}

#[test]
fn a_prepend_never_brings_back_a_private_as_that_was_removed() {
    let rules = "policy.p = [{ remove-private-as = true }, { prepend = 2, action = 'accept' }]";
    for (received, sent) in [(&[65001][..], &[][..]), (&[65001, 7], &[7, 7, 7])] {
        let mut rig = Rig::new();
        let routing = RoutingConfig {
            export: policy(rules, "p"),
            ..RoutingConfig::default()
        };
        let (from, to) = (rig.add(65001), rig.add_with(LOCAL_AS, routing, |_| {}));
        rig.announce(from, &path(received), &[crate::rig::numbered(0)]);
        rig.settle();
        assert_eq!(
            rig.neighbors[to].routes[&crate::rig::numbered(0)].1.as_path,
            path(sent).as_path
        );
    }
}

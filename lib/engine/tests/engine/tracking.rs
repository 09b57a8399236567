//! Next hops that move, fail and resolve through one another.

use std::net::IpAddr;

use ipnet::IpNet;
use pbgp_engine::{NextHopConfig, NextHopCost, UnderlayChange, UnderlayRoute};
use pbgp_wire::{Family, NextHop};

use crate::rig::{LOCAL_AS, Rig, host, igp_route, interface, numbered, path, prefix};

const RECURSIVE: NextHopConfig = NextHopConfig {
    cost_from_realm: false,
    recursive: true,
    via_default: false,
};

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn neighbor(link: usize) -> IpAddr {
    host(Family::Ipv4, link, 2)
}

fn loopback(link: usize) -> IpAddr {
    address(&format!("10.255.0.{link}"))
}

fn internal(neighbors: usize) -> Rig {
    let mut rig = Rig::new();
    (0..neighbors).for_each(|_| _ = rig.add(LOCAL_AS));
    rig
}

fn offer(rig: &mut Rig, from: usize, via: IpAddr, prefixes: &[IpNet]) {
    rig.announce_via(from, &path(&[65000]), via.into(), prefixes);
}

fn gateway(rig: &mut Rig, prefix: IpNet) -> Option<IpAddr> {
    rig.settle();
    rig.kernel.gateways().get(&prefix).copied()
}

#[test]
fn a_cost_change_decides_only_the_prefixes_of_that_next_hop_and_in_rank_order() {
    let (mut rig, table) = (internal(3), (0..3000).map(numbered).collect::<Vec<_>>());
    let route = |link, cost| igp_route(loopback(link).into(), link, cost);
    let users: Vec<_> = table.iter().copied().step_by(10).rev().collect();
    for (link, prefixes) in [&users, &table, &table].into_iter().enumerate() {
        rig.underlay(UnderlayChange::Added(route(link, 10 + link as u32)));
        offer(&mut rig, link, loopback(link), prefixes);
    }
    rig.set_rank(table.iter().copied().rev());
    rig.start_afresh();
    rig.router.watch_costs(true);
    assert_eq!(rig.router.poll_costs().len(), 3);
    let before = rig.router.view().status().decisions;

    rig.underlay(UnderlayChange::Added(route(0, 50)));
    rig.underlay(UnderlayChange::Removed(route(0, 10)));
    rig.settle();
    assert_eq!(rig.written, users);
    assert_eq!(
        rig.router.view().status().decisions - before,
        users.len() as u64
    );
    assert_eq!(rig.kernel.gateways()[&users[0]], neighbor(1));
    let (address, cost) = (loopback(0), Some(50));
    assert_eq!(rig.router.poll_costs(), [NextHopCost { address, cost }]);

    let before = rig.router.view().status().decisions;
    rig.underlay(UnderlayChange::Added(igp_route(
        prefix("10.254.0.0/16"),
        0,
        5,
    )));
    rig.settle();
    assert_eq!(
        rig.router.view().status().decisions,
        before,
        "no next hop is under that route"
    );
}

#[test]
fn a_default_route_resolves_nothing_unless_allowed() {
    let mut rig = internal(2);
    rig.underlay(UnderlayChange::Added(igp_route(prefix("0.0.0.0/0"), 1, 5)));
    offer(&mut rig, 0, loopback(0), &[numbered(0)]);
    for via_default in [false, true, false] {
        rig.router.set_next_hops(NextHopConfig {
            via_default,
            ..NextHopConfig::default()
        });
        assert_eq!(
            gateway(&mut rig, numbered(0)),
            via_default.then(|| neighbor(1))
        );
    }
}

#[test]
fn a_next_hop_follows_a_chain_of_bgp_routes() {
    let mut rig = internal(3);
    let (near, far) = (prefix("172.16.0.0/24"), prefix("172.17.0.0/24"));
    offer(&mut rig, 2, address("172.17.0.1"), &[numbered(0)]);
    offer(&mut rig, 2, address("172.16.0.1"), &[far]);
    offer(&mut rig, 0, neighbor(0), &[near]);
    offer(
        &mut rig,
        1,
        neighbor(1),
        &[prefix("172.16.0.0/12"), prefix("0.0.0.0/0")],
    );
    assert_eq!(gateway(&mut rig, numbered(0)), None);
    rig.router.set_next_hops(RECURSIVE);
    assert_eq!(gateway(&mut rig, numbered(0)), Some(neighbor(0)));
    rig.close(0);
    assert_eq!(gateway(&mut rig, numbered(0)), Some(neighbor(1)));
    rig.withdraw(1, &[prefix("172.16.0.0/12")]);
    assert_eq!(gateway(&mut rig, numbered(0)), None);
    rig.router.set_next_hops(NextHopConfig {
        via_default: true,
        ..RECURSIVE
    });
    assert_eq!(gateway(&mut rig, numbered(0)), Some(neighbor(1)));
}

#[test]
fn routes_cannot_hold_themselves_or_each_other_up() {
    let mut rig = internal(2);
    rig.router.set_next_hops(RECURSIVE);
    let (one, other) = (prefix("172.16.0.0/24"), prefix("172.17.0.0/24"));
    offer(&mut rig, 0, address("172.17.0.1"), &[one]);
    offer(&mut rig, 0, address("172.16.0.1"), &[other]);
    assert_eq!(gateway(&mut rig, other), None);
    // The circle's path wins as soon as this one makes it usable.
    offer(&mut rig, 1, neighbor(1), &[one]);
    assert_eq!(gateway(&mut rig, other), Some(neighbor(1)));
    assert_eq!(rig.best(one), Some(0));
    rig.withdraw(1, &[one]);
    rig.settle();
    assert!(rig.kernel.routes.is_empty());
}

#[test]
fn a_black_hole_hides_only_the_bgp_routes_that_are_no_longer() {
    let mut rig = internal(2);
    rig.router.set_next_hops(RECURSIVE);
    rig.underlay(UnderlayChange::Added(UnderlayRoute {
        interface: None,
        gateway: None,
        ..igp_route(prefix("172.16.0.0/16"), 0, 1)
    }));
    offer(&mut rig, 0, address("172.16.0.1"), &[numbered(0)]);
    offer(&mut rig, 1, neighbor(1), &[prefix("172.16.0.0/12")]);
    assert_eq!(gateway(&mut rig, numbered(0)), None);
    rig.router.set_next_hops(NextHopConfig {
        via_default: true,
        ..RECURSIVE
    });
    offer(&mut rig, 1, neighbor(1), &[prefix("0.0.0.0/0")]);
    assert_eq!(gateway(&mut rig, numbered(0)), None);
    offer(&mut rig, 1, neighbor(1), &[prefix("172.16.0.1/32")]);
    assert_eq!(gateway(&mut rig, numbered(0)), Some(neighbor(1)));
}

#[test]
fn the_route_that_a_next_hop_resolves_through_goes_ahead_of_the_rank() {
    let (mut rig, table) = (internal(3), (0..2000).map(numbered).collect::<Vec<_>>());
    rig.router.set_next_hops(RECURSIVE);
    let cover = prefix("172.16.0.0/24");
    offer(&mut rig, 2, address("172.16.0.1"), &table);
    (0..2).for_each(|link| offer(&mut rig, link, neighbor(link), &[cover]));
    rig.set_rank(table.clone());
    rig.start_afresh();
    rig.close(0);
    rig.settle();
    assert_eq!(rig.written, [&[cover][..], &table].concat());
}

#[test]
fn a_link_local_next_hop_resolves_through_no_route() {
    let (mut rig, far) = (internal(2), prefix("2001:db8::/32"));
    rig.router.set_next_hops(NextHopConfig {
        via_default: true,
        ..RECURSIVE
    });
    offer(&mut rig, 0, address("fe80::2"), &[far]);
    offer(&mut rig, 1, host(Family::Ipv6, 1, 2), &[prefix("::/0")]);
    assert_eq!(gateway(&mut rig, far), Some(address("fe80::2")));
    rig.underlay(UnderlayChange::Link {
        interface: interface(0),
        usable: false,
    });
    assert_eq!(gateway(&mut rig, far), None);
}

#[test]
fn a_next_hop_is_still_followed_after_another_with_its_address_has_gone() {
    let mut rig = internal(1);
    let remote = rig.add_with(LOCAL_AS, Default::default(), |peering| {
        peering.interface = None
    });
    rig.router.set_next_hops(RECURSIVE);
    let [cover, kept, dropped] =
        ["2001:db8::/48", "2001:db8:1::/48", "2001:db8:2::/48"].map(prefix);
    let [global, link_local] = ["2001:db8::1", "fe80::1"].map(|text| text.parse().unwrap());
    offer(&mut rig, 0, host(Family::Ipv6, 0, 2), &[cover]);
    offer(&mut rig, remote, IpAddr::V6(global), &[kept]);
    let twin = NextHop::V6 {
        address: global,
        link_local: Some(link_local),
    };
    rig.announce_via(remote, &path(&[65000]), twin, &[dropped]);
    assert!(gateway(&mut rig, dropped).is_some());
    rig.withdraw(remote, &[dropped]);
    assert!(gateway(&mut rig, kept).is_some());
    rig.withdraw(0, &[cover]);
    assert_eq!(gateway(&mut rig, kept), None);
}

#[test]
fn many_routes_that_next_hops_resolve_through_are_decided_in_one_slice() {
    let mut rig = internal(3);
    rig.router.set_next_hops(RECURSIVE);
    for index in 0..100 {
        offer(&mut rig, 2, loopback(index), &[numbered(index)]);
        (0..2).for_each(|link| offer(&mut rig, link, neighbor(link), &[loopback(index).into()]));
    }
    rig.set_rank((0..100).map(numbered));
    rig.start_afresh();
    rig.close(0);
    rig.router.decide(101);
    let heaviest = rig.router.poll_routes(rig.now, 101).pop().unwrap();
    assert_eq!(heaviest.prefix, numbered(0));
}

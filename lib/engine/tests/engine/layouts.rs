//! Failures at an exchange, and beside an IGP.

use std::net::IpAddr;

use ipnet::IpNet;
use pbgp_engine::{InstallConfig, UnderlayChange};
use pbgp_wire::Family;
use proptest::prelude::*;

use crate::protected::Protected;
use crate::reroute::{neighbor, table};
use crate::rig::{LOCAL_AS, Rig, host, igp_route, interface, path};

const TRANSIT: usize = 2;

fn member(number: usize) -> IpAddr {
    host(Family::Ipv4, 0, 10 + number as u8)
}

/// Neighbors 0 and 1 are route servers on one link.
fn exchange() -> Protected {
    let mut site = Protected::new(1, InstallConfig::default());
    site.rig.add_with(65000, Default::default(), |peering| {
        peering.interface = Some(interface(0))
    });
    site.rig.add(65002);
    site
}

fn all_go(site: &Protected, prefixes: &[IpNet], ways: &[IpAddr]) -> bool {
    prefixes
        .iter()
        .all(|prefix| site.rig.kernel.ways(prefix).starts_with(ways))
}

#[test]
fn an_exit_that_two_route_servers_offer_is_cut_with_the_second() {
    let (mut site, prefixes) = (exchange(), table(100));
    (0..2).for_each(|from| site.feed(from, member(0), &prefixes));
    site.feed(TRANSIT, neighbor(TRANSIT), &prefixes);
    site.settle();
    site.rig.close(0);
    site.write_objects(usize::MAX);
    assert!(all_go(&site, &prefixes, &[member(0)]));
    site.rig.close(1);
    site.write_objects(usize::MAX);
    assert!(all_go(&site, &prefixes, &[neighbor(TRANSIT)]));
}

#[test]
fn a_small_peers_reset_decides_only_its_own_prefixes() {
    let (mut site, prefixes) = (exchange(), table(3000));
    site.feed(TRANSIT, neighbor(TRANSIT), &prefixes);
    site.feed(0, member(0), &prefixes[7..9]);
    site.settle();
    let before = site.rig.router.view().status().decisions;
    site.rig.close(0);
    site.settle();
    assert_eq!(site.rig.router.view().status().decisions - before, 2);
    assert!(all_go(&site, &prefixes, &[neighbor(TRANSIT)]));
}

#[test]
fn after_a_failure_the_heaviest_get_their_next_backup_at_once_and_the_rest_a_second_later() {
    let (mut site, prefixes) = (Protected::new(4, InstallConfig::default()), table(2000));
    (0..4).for_each(|from| site.feed(from, neighbor(from), &prefixes));
    site.rig.set_rank(prefixes.iter().rev().copied());
    site.settle();
    site.wait(1);
    site.rig.close(0);
    site.work();
    let renewed = |site: &Protected| {
        let has_third = |prefix: &&IpNet| site.rig.kernel.ways(prefix).len() == 3;
        Vec::from_iter(prefixes.iter().filter(has_third).copied())
    };
    assert!(all_go(&site, &prefixes, &[1, 2].map(neighbor)));
    assert_eq!(renewed(&site), prefixes[2000 - 256..]);
    site.wait(1);
    assert_eq!(renewed(&site), prefixes);
}

/// An iBGP exit, which the IGP reaches over `links`, and a provider on link 2.
fn core(links: &[usize], prefixes: &[IpNet]) -> (Protected, IpNet) {
    let mut site = Protected { rig: Rig::new() };
    [LOCAL_AS, LOCAL_AS, 65002]
        .into_iter()
        .for_each(|asn| _ = site.rig.add(asn));
    site.rig.router.set_install(InstallConfig {
        fast_reroute: true,
        ..InstallConfig::default()
    });
    let exit = IpAddr::from([10, 255, 0, 0]);
    for &link in links {
        site.rig
            .underlay(UnderlayChange::Added(igp_route(exit.into(), link, 20)));
    }
    site.rig
        .announce_via(0, &path(&[65000]), exit.into(), prefixes);
    site.feed(TRANSIT, neighbor(TRANSIT), prefixes);
    site.settle();
    (site, exit.into())
}

#[test]
fn routes_follow_all_of_the_igps_equal_paths_and_leave_a_lost_one_together() {
    let prefixes = table(500);
    let (mut site, exit) = core(&[0, 1], &prefixes);
    assert!(all_go(&site, &prefixes, &[0, 1].map(neighbor)));
    site.rig
        .underlay(UnderlayChange::Removed(igp_route(exit, 0, 20)));
    site.rig.router.decide(1);
    site.write_objects(usize::MAX);
    assert!(all_go(&site, &prefixes, &[neighbor(1)]));
}

#[test]
fn a_next_hop_that_moves_sends_no_traffic_to_the_backup() {
    let prefixes = table(500);
    let (mut site, exit) = core(&[0], &prefixes);
    site.rig
        .underlay(UnderlayChange::Added(igp_route(exit, 1, 10)));
    for _ in 0..100 {
        site.step(16);
        assert!(
            prefixes
                .iter()
                .all(|prefix| site.rig.kernel.ways(prefix)[0] != neighbor(TRANSIT))
        );
    }
    assert!(all_go(&site, &prefixes, &[neighbor(1)]));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, ..crate::seeded() })]

    /// The heaviest prefix waits for all that the kernel does about objects. A route write takes
    /// about 4 µs, so the bound is 2 ms.
    #[test]
    fn groups_hold_up_no_failover_at_an_exchange(
        members in 1..200usize,
        // Every so many prefixes have a second member, or no transit. 0 is none.
        (second, peers_only) in (0..4usize, 0..4usize),
        loses_port: bool,
    ) {
        let (mut site, prefixes) = (exchange(), table(4000));
        let is_every = |step, index: usize| step > 0 && index.is_multiple_of(step * 3);
        for (index, prefix) in prefixes.iter().enumerate() {
            site.feed(0, member(index % members), &[*prefix]);
            let other = if is_every(second, index) { index / 7 } else { index };
            site.feed(1, member(other % members), &[*prefix]);
            if !is_every(peers_only, index + 1) {
                site.feed(TRANSIT, neighbor(TRANSIT), &[*prefix]);
            }
        }
        site.rig.set_rank(prefixes.iter().rev().copied());
        site.settle();
        site.rig.kernel.toil = 0;
        if loses_port {
            site.rig.kernel.set_carrier(interface(0), false);
            site.rig.underlay(UnderlayChange::Link { interface: interface(0), usable: false });
        }
        (0..2).for_each(|server| site.rig.close(server));
        site.step(64);
        prop_assert!(site.rig.kernel.toil <= 500, "{}", site.rig.kernel.toil);
        site.settle();
        for (index, prefix) in prefixes.iter().enumerate() {
            let way = (!is_every(peers_only, index + 1)).then(|| neighbor(TRANSIT));
            prop_assert_eq!(site.rig.kernel.ways(prefix), Vec::from_iter(way));
        }
    }
}

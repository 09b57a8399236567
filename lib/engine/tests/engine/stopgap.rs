//! Mass moves to a gateway that has no backup.

use std::time::Duration;

use ipnet::IpNet;
use pbgp_engine::{InstallConfig, KernelEvent, UnderlayChange};
use pbgp_wire::Family;

use crate::fake_kernel::Target;
use crate::protected::Protected;
use crate::reroute::{neighbor, table};
use crate::rig::{host, igp_route, interface};

const LEN: usize = 2000;

/// The primary has withdrawn the first `withdrawn` prefixes, and they have moved. The backup's next
/// hops are remote, a different one for each half of the table.
fn moved(withdrawn: usize, fast_reroute: bool) -> (Protected, Vec<IpNet>) {
    let (mut site, prefixes) = (Protected::new(3, InstallConfig::default()), table(LEN));
    site.rig.router.set_install(InstallConfig {
        fast_reroute,
        ..InstallConfig::default()
    });
    site.feed(0, neighbor(0), &prefixes);
    for (link, half) in (100..).zip(prefixes.chunks(LEN / 2)) {
        let next_hop = host(Family::Ipv4, link, 2);
        let route = igp_route(next_hop.into(), 1, 10);
        site.rig.underlay(UnderlayChange::Added(route));
        site.feed(1, next_hop, half);
    }
    site.settle();
    site.rig.withdraw(0, &prefixes[..withdrawn]);
    site.rig.router.decide(usize::MAX);
    site.work();
    assert_ways(&site, &prefixes[..withdrawn], &[1]);
    (site, prefixes)
}

#[track_caller]
fn assert_ways(site: &Protected, prefixes: &[IpNet], links: &[usize]) {
    let ways: Vec<_> = links.iter().copied().map(neighbor).collect();
    for prefix in prefixes {
        assert_eq!(site.rig.kernel.ways(prefix), ways, "{prefix}");
    }
}

fn in_groups(site: &Protected) -> usize {
    let routes = site.rig.kernel.routes.values();
    routes.filter(|to| matches!(to, Target::Group(_))).count()
}

#[test]
fn routes_go_to_a_group_of_one_and_a_second_later_to_its_gateway() {
    let (mut site, prefixes) = moved(LEN, true);
    assert_eq!((site.rig.kernel.stopgaps, in_groups(&site)), (1, LEN - 256));
    assert!(site.rig.router.is_settled(), "End-of-RIB need not wait");
    assert_eq!(site.rig.router.view().status().to_install, LEN - 256);
    let end = site.rig.router.install_deadline();
    assert_eq!(end, Some(site.rig.now + Duration::from_secs(1)));

    site.settle();
    assert_ways(&site, &prefixes, &[1]);
    assert_eq!(
        (site.rig.kernel.objects.len(), site.rig.kernel.orphans),
        (0, 0)
    );
    assert_eq!(site.rig.router.view().status().to_install, 0);
}

#[test]
fn a_small_move_and_a_router_without_fast_reroute_get_none() {
    assert_eq!(moved(255, true).0.rig.kernel.stopgaps, 0);
    assert_eq!(moved(LEN, false).0.rig.kernel.stopgaps, 0);
}

#[test]
fn a_new_backup_does_not_wait_for_the_end_of_the_rush() {
    let (mut site, prefixes) = moved(LEN, true);
    site.feed(2, neighbor(2), &prefixes[LEN - 100..]);
    site.work();
    assert_ways(&site, &prefixes[LEN - 100..], &[1, 2]);
}

#[test]
fn the_routes_of_every_next_hop_return_at_once_when_the_stopgap_is_lost() {
    let deletion = |site: &mut Protected| {
        let id = *site.rig.kernel.objects.keys().last().unwrap();
        site.rig.kernel.delete(id);
        site.rig.router.handle_kernel(KernelEvent::ObjectLost(id));
    };
    let flap = |site: &mut Protected| {
        site.rig.kernel.set_carrier(interface(1), false);
        site.rig.kernel.dead_links.clear();
        for usable in [false, true] {
            let interface = interface(1);
            site.rig
                .underlay(UnderlayChange::Link { interface, usable });
        }
    };
    for lose in [deletion, flap] {
        let (mut site, prefixes) = moved(LEN, true);
        lose(&mut site);
        assert_eq!(site.rig.kernel.orphans, LEN - 256);
        site.work();
        assert_ways(&site, &prefixes, &[1]);
    }
}

#[test]
fn losing_the_next_hop_that_it_was_made_for_leaves_the_routes_of_the_others() {
    let (mut site, prefixes) = moved(LEN, true);
    let route = igp_route(host(Family::Ipv4, 100, 2).into(), 1, 10);
    site.rig.underlay(UnderlayChange::Removed(route));
    site.wait(1);
    assert_ways(&site, &prefixes[..LEN / 2], &[]);
    assert_ways(&site, &prefixes[LEN / 2..], &[1]);
    assert_eq!(site.rig.kernel.orphans, 0);
}

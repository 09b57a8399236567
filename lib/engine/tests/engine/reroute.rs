//! Fast reroute: which backups stand by, and when they take over.

use std::net::IpAddr;

use ipnet::IpNet;
use pbgp_engine::{InstallConfig, RouteAction, RoutingConfig};
use pbgp_wire::{Families, Family};

use crate::protected::Protected;
use crate::rig::{host, interface, numbered, path, policy, prefix};

pub fn neighbor(link: usize) -> IpAddr {
    host(Family::Ipv4, link, 2)
}

pub fn table(len: usize) -> Vec<IpNet> {
    (0..len).map(numbered).collect()
}

/// Every neighbor offers every prefix through itself.
fn homed(neighbors: usize, prefixes: &[IpNet], config: InstallConfig) -> Protected {
    let mut site = Protected::new(neighbors as u32, config);
    (0..neighbors).for_each(|from| site.feed(from, neighbor(from), prefixes));
    site.settle();
    site
}

#[test]
fn one_write_moves_every_prefix_before_any_is_decided() {
    let prefixes = table(1000);
    let mut site = homed(3, &prefixes, InstallConfig::default());
    assert_eq!(site.rig.kernel.objects.len(), 4, "three exits and a group");
    site.rig.close(0);
    site.write_objects(1);
    assert!(
        prefixes
            .iter()
            .all(|prefix| site.rig.kernel.ways(prefix) == [1, 2].map(neighbor))
    );
    site.settle();
    assert!(
        prefixes
            .iter()
            .all(|prefix| site.rig.kernel.ways(prefix) == [1, 2].map(neighbor))
    );
    assert_eq!(
        (site.rig.kernel.objects.len(), site.rig.kernel.orphans),
        (3, 0)
    );
}

#[test]
fn prefixes_without_a_backup_are_written_before_the_tidying() {
    let prefixes = table(200);
    let mut site = homed(2, &prefixes[..199], InstallConfig::default());
    site.feed(0, neighbor(0), &prefixes[199..]);
    site.feed(1, neighbor(1), &[prefix("0.0.0.0/0")]);
    site.rig.set_rank(prefixes.clone());
    site.settle();
    site.rig.close(0);
    site.rig.router.decide(usize::MAX);
    site.write_objects(1);
    let first = site.rig.router.poll_routes(site.rig.now, 2);
    assert_eq!(
        (first[0].prefix, &first[0].action),
        (prefixes[199], &RouteAction::Delete)
    );
    assert_eq!(first[1].prefix, prefixes[0]);
}

#[test]
fn routes_get_their_backups_under_churn_that_never_ends() {
    let prefixes = table(50);
    let (steady, churning) = prefixes.split_at(40);
    let mut site = homed(1, steady, InstallConfig::default());
    let second = site.rig.add(65001);
    site.feed(second, neighbor(second), steady);
    let has_backups =
        |site: &Protected| steady.iter().all(|it| site.rig.kernel.ways(it).len() == 2);
    for round in 0..100 {
        site.rig.router.decide(usize::MAX);
        site.rig.announce(0, &path(&[65000, round + 1]), churning);
        site.write_objects(64);
        site.rig.start_writes(64);
        (0..64).for_each(|_| site.rig.finish_write(true));
        site.rig.now += std::time::Duration::from_millis(100);
        assert!(round > 20 || !has_backups(&site), "decisions come first");
    }
    assert!(has_backups(&site));
}

#[test]
fn no_backup_is_one_that_a_policy_rejects() {
    let text = "[[policy.p]]\nif.next-hop = \"10.0.1.2\"\naction = \"reject\"\n[[policy.p]]\naction = \"accept\"";
    let (prefixes, policy) = (table(1), policy(text, "p"));
    let mut site = homed(3, &prefixes, InstallConfig::default());
    let import = policy.clone();
    site.rig.set_routing(
        1,
        RoutingConfig {
            import,
            ..RoutingConfig::default()
        },
    );
    site.settle();
    assert_eq!(site.rig.kernel.ways(&prefixes[0]), [0, 2].map(neighbor));

    // That path would win, and leave the kernel with no route.
    let site = homed(
        3,
        &prefixes,
        InstallConfig {
            policy,
            ..InstallConfig::default()
        },
    );
    assert_eq!(site.rig.kernel.ways(&prefixes[0]), [neighbor(0)]);
}

#[test]
fn losing_one_of_two_reflectors_moves_nothing() {
    let (prefixes, exit) = (table(10), host(Family::Ipv4, 0, 9));
    let mut site = Protected::new(3, InstallConfig::default());
    for (from, via) in [exit, exit, neighbor(2)].into_iter().enumerate() {
        site.feed(from, via, &prefixes);
    }
    site.settle();
    site.rig.close(0);
    for _ in 0..40 {
        site.step(1);
        assert!(
            prefixes
                .iter()
                .all(|prefix| site.rig.kernel.ways(prefix) == [exit, neighbor(2)])
        );
    }
}

#[test]
fn two_exits_on_one_link_get_a_third_on_another() {
    let (prefixes, beside) = (table(10), host(Family::Ipv4, 0, 9));
    let mut site = Protected::new(3, InstallConfig::default());
    for (from, via) in [neighbor(0), beside, neighbor(2)].into_iter().enumerate() {
        site.feed(from, via, &prefixes);
    }
    site.settle();
    assert_eq!(
        site.rig.kernel.ways(&prefixes[0]),
        [neighbor(0), beside, neighbor(2)]
    );
}

#[test]
fn the_third_takes_over_at_once_from_two_exits_of_one_session() {
    let prefixes = table(10);
    let mut site = Protected::new(3, InstallConfig::default());
    site.rig.close(0);
    site.rig.neighbors[0].peering.add_path.receive = Families::ALL;
    site.rig.open(0);
    for &prefix in &prefixes {
        for link in 0..2 {
            let route = (neighbor(link).into(), path(&[65000]));
            site.rig.set_path(0, prefix, link as u32, Some(&route));
        }
    }
    site.feed(2, neighbor(2), &prefixes);
    site.settle();
    assert_eq!(site.rig.kernel.ways(&prefixes[0]), [0, 1, 2].map(neighbor));
    site.rig.close(0);
    site.write_objects(usize::MAX);
    assert_eq!(site.rig.kernel.ways(&prefixes[0]), [neighbor(2)]);
}

#[test]
fn a_backup_that_has_just_failed_is_passed_over() {
    let prefixes = table(10);
    let mut site = Protected::new(3, InstallConfig::default());
    let vias = [neighbor(0), host(Family::Ipv4, 0, 9), neighbor(2)];
    for (from, via) in vias.into_iter().enumerate() {
        site.feed(from, via, &prefixes);
    }
    site.settle();
    site.rig.close(1);
    site.rig.close(0);
    site.write_objects(usize::MAX);
    assert_eq!(site.rig.kernel.ways(&prefixes[0]), [neighbor(2)]);
}

#[test]
fn a_refused_group_costs_no_route_its_place() {
    let prefixes = table(10);
    let mut site = homed(4, &prefixes, InstallConfig::default());
    site.rig.close(0);
    site.rig.kernel.dead_links.insert(interface(3));
    // The routes are on their way before the refusal comes back.
    let rig = &mut site.rig;
    rig.router.decide(64);
    let objects = rig.router.poll_objects(64);
    let routes = rig.router.poll_routes(rig.now, 64);
    assert_eq!(routes.len(), prefixes.len());
    let outcome = rig.kernel.write(pbgp_engine::Batch {
        sources: Default::default(),
        objects,
        routes,
        probes: Vec::new(),
    });
    assert_eq!(outcome.refused_routes.len(), prefixes.len());
    rig.router.handle_outcome(outcome, rig.now);
    for _ in 0..10 {
        site.step(64);
        assert_eq!(site.rig.kernel.ways(&prefixes[0])[0], neighbor(1));
    }
}

#[test]
fn a_large_group_is_never_emptied_under_its_routes() {
    let prefixes = table(5000);
    let mut site = homed(3, &prefixes, InstallConfig::default());
    site.rig.close(0);
    site.rig.close(1);
    site.settle();
    assert!(
        prefixes
            .iter()
            .all(|prefix| site.rig.kernel.ways(prefix) == [neighbor(2)])
    );
    assert_eq!(
        (site.rig.kernel.objects.len(), site.rig.kernel.orphans),
        (0, 0)
    );
}

/// Two neighbors give each of 4,900 prefixes a pair of next hops of its own.
fn crowded() -> (Protected, Vec<IpNet>) {
    let prefixes = table(70 * 70);
    let mut site = Protected::new(3, InstallConfig::default());
    for (index, prefix) in prefixes.iter().enumerate() {
        for (from, number) in [index / 70, index % 70].into_iter().enumerate() {
            site.feed(
                from,
                host(Family::Ipv4, from, 10 + number as u8),
                &[*prefix],
            );
        }
    }
    site.settle();
    (site, prefixes)
}

#[test]
fn prefixes_that_found_no_room_get_a_group_once_there_is() {
    let (mut site, prefixes) = crowded();
    (0..2).for_each(|from| site.feed(from, neighbor(from), &prefixes));
    site.settle();
    assert!(
        prefixes
            .iter()
            .all(|prefix| site.rig.kernel.ways(prefix).len() == 2)
    );
}

#[test]
fn the_groups_go_to_the_heaviest_prefixes_and_the_others_are_counted() {
    let (mut site, prefixes) = crowded();
    let has_backup = |site: &Protected, prefix| site.rig.kernel.ways(prefix).len() == 2;
    let heaviest = &prefixes[prefixes.len() - 3..];
    assert!(!heaviest.iter().any(|prefix| has_backup(&site, prefix)));
    site.rig.set_rank(heaviest.iter().copied());
    site.settle();
    assert!(heaviest.iter().all(|prefix| has_backup(&site, prefix)));
    let status = site.rig.router.view().status();
    let plain = prefixes
        .iter()
        .filter(|prefix| !has_backup(&site, prefix))
        .count();
    assert_eq!(
        (status.without_group, status.groups),
        (plain, prefixes.len() - plain)
    );
}

#[test]
fn past_the_most_groups_prefixes_get_plain_gateways() {
    let (mut site, prefixes) = crowded();
    assert!(site.rig.router.view().status().groups <= 24);
    assert_eq!(site.rig.kernel.routes.len(), prefixes.len());
    site.rig.close(0);
    site.settle();
    assert_eq!(
        (site.rig.kernel.objects.len(), site.rig.kernel.routes.len()),
        (0, prefixes.len())
    );
}

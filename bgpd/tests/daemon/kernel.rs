//! Routes in a real kernel.

use ipnet::IpNet;
use pbgp_lab::{Neighbor, Signal, wait_until};
use pbgp_wire::ErrorCode;

use crate::site::{BACKUP, CUSTOMER, PRIMARY, Site, prefix, wait_for_log};

pub fn table() -> [IpNet; 4] {
    ["0.0.0.0/0", "192.0.2.0/24", "::/0", "2001:db8:99::/48"].map(prefix)
}

pub fn feed(site: &Site, index: usize) -> Neighbor {
    let neighbor = site.connect(index);
    site.announce(index, &neighbor, &table());
    neighbor
}

#[test]
fn routes_follow_each_kind_of_failure_and_return() {
    let site = Site::new();
    let daemon = site.start();
    let _backup = feed(&site, BACKUP);
    site.wait_for_kernel(BACKUP, &table());
    let failures: [&dyn Fn(&Neighbor); 3] = [
        &|primary| primary.close(),
        &|primary| primary.withdraw(&table()).unwrap(),
        &|_| site.links[PRIMARY].far.set_down().unwrap(),
    ];
    for fail in failures {
        let primary = feed(&site, PRIMARY);
        site.wait_for_kernel(PRIMARY, &table());
        fail(&primary);
        site.wait_for_kernel(BACKUP, &table());
    }
    wait_for_log(&daemon, "its link went down");
    site.links[PRIMARY].far.set_up().unwrap();
    let _primary = feed(&site, PRIMARY);
    site.wait_for_kernel(PRIMARY, &table());
    site.links[PRIMARY].near.set_down().unwrap();
    site.wait_for_kernel(BACKUP, &table());
}

#[test]
fn the_routes_of_others_are_never_touched() {
    let site = Site::new();
    let [default_v4, v4, default_v6, v6] = table();
    let others = [(default_v4, 0), (default_v6, 1024), (v4, 1790), (v6, 1790)];
    for (prefix, metric) in others {
        site.namespace
            .add_route(prefix, site.gateway(CUSTOMER, prefix), metric)
            .unwrap();
    }
    let before = site.namespace.routes().unwrap();
    let mut daemon = site.start();
    let (_backup, primary) = (feed(&site, BACKUP), feed(&site, PRIMARY));
    site.wait_for_kernel(PRIMARY, &[default_v4, default_v6]);
    primary.close();
    site.wait_for_kernel(BACKUP, &[default_v4, default_v6]);

    // Ours comes when the place is free, and stays away once another has replaced it.
    for prefix in [v4, v6] {
        site.namespace.delete_route(prefix, 1790).unwrap();
    }
    site.wait_for_kernel(BACKUP, &table());
    for prefix in [v4, v6] {
        site.namespace
            .add_route(prefix, site.gateway(CUSTOMER, prefix), 1790)
            .unwrap();
    }
    site.wait_for_shown("status", "/installed", 2);
    let _primary = feed(&site, PRIMARY);
    site.wait_for_kernel(PRIMARY, &[default_v4, default_v6]);

    daemon.signal(Signal::SIGTERM).unwrap();
    assert!(daemon.wait().unwrap().success());
    assert_eq!(site.namespace.routes().unwrap(), before);
}

#[test]
fn a_route_that_someone_deletes_comes_back() {
    let site = Site::new();
    let _daemon = site.start();
    let _primary = feed(&site, PRIMARY);
    site.wait_for_kernel(PRIMARY, &table());
    table()
        .into_iter()
        .for_each(|prefix| site.namespace.delete_route(prefix, 1790).unwrap());
    site.wait_for_kernel(PRIMARY, &table());
}

#[test]
fn a_remote_next_hop_follows_the_kernels_other_routes() {
    let site = Site::with_remote_next_hops();
    let _daemon = site.start();
    let neighbor = site.connect(PRIMARY);
    for (route, next_hop) in [
        ("192.0.2.0/24", "203.0.113.9/32"),
        ("2001:db8:99::/48", "2001:db8:77::9/128"),
    ] {
        let (route, next_hop) = (prefix(route), prefix(next_hop));
        neighbor
            .announce(&Site::own_path(PRIMARY), next_hop.addr(), &[route])
            .unwrap();
        site.wait_for_shown(&format!("route {route}"), "/0/paths/0/best", false);
        for link in [BACKUP, CUSTOMER] {
            site.namespace
                .add_route(next_hop, site.gateway(link, route), 7)
                .unwrap();
            site.wait_for_kernel(link, &[route]);
        }
        assert_eq!(
            site.show(&format!("route {route}"))[0]["paths"][0]["igp_cost"],
            7
        );
        site.namespace.delete_route(next_hop, 7).unwrap();
        site.wait_for_kernel(PRIMARY, &[]);
    }
}

#[test]
fn a_stop_tells_the_neighbors_and_leaves_nothing() {
    let site = Site::new();
    let mut daemon = site.start();
    let mut primary = feed(&site, PRIMARY);
    site.wait_for_kernel(PRIMARY, &table());
    daemon.signal(Signal::SIGTERM).unwrap();
    assert_eq!(
        primary.wait_for_close().unwrap().unwrap().code,
        ErrorCode::ADMINISTRATIVE_SHUTDOWN
    );
    assert!(daemon.wait().unwrap().success());
    site.wait_for_kernel(PRIMARY, &[]);
    assert!(!site.file("control").exists());
}

#[test]
fn a_second_daemon_leaves_the_routes_of_the_first() {
    let site = Site::new();
    let mut daemon = site.start();
    let _primary = feed(&site, PRIMARY);
    site.wait_for_kernel(PRIMARY, &table());

    let mut second = site.spawn();
    assert!(!second.wait().unwrap().success());
    assert!(second.stderr().contains("cannot listen on"));
    daemon.signal(Signal::SIGKILL).unwrap();
    wait_until("pbgpd to die", || daemon.check_running().is_err()).unwrap();
    site.wait_for_kernel(PRIMARY, &table());

    let restarted = site.start();
    assert!(restarted.stderr().contains("routes=4"));
}

#[test]
fn equal_paths_share_a_route_until_one_goes() {
    let site = Site::new();
    site.configure(&site.standard_config().replace(
        "enabled = true",
        "enabled = true\nmultipath = 2\nmultipath-any-as = true",
    ));
    let _daemon = site.start();
    let neighbors = [PRIMARY, BACKUP].map(|index| (index, site.connect(index)));
    for prefix in table() {
        for (index, neighbor) in &neighbors {
            neighbor
                .announce(
                    &Site::own_path(*index),
                    site.gateway(*index, prefix),
                    &[prefix],
                )
                .unwrap();
        }
    }
    // The kernel spreads destinations over the paths by a hash.
    let paths = |prefix: IpNet| {
        let addresses: Vec<_> = prefix.hosts().skip(1).take(200).collect();
        let gateways = site
            .namespace
            .route_lookup()
            .unwrap()
            .gateways(&addresses)
            .unwrap();
        gateways
            .into_iter()
            .collect::<std::collections::HashSet<_>>()
            .len()
    };
    let [_, v4, _, v6] = table();
    wait_until("two paths to each prefix", || {
        [paths(v4), paths(v6)] == [2, 2]
    })
    .unwrap();
    neighbors[PRIMARY].1.close();
    // The list of routes would not tell, as it names only the first of equal gateways.
    wait_until("one path to each prefix", || {
        [paths(v4), paths(v6)] == [1, 1]
    })
    .unwrap();
    site.wait_for_kernel(BACKUP, &table());
}

#[test]
fn our_own_and_broadcast_addresses_are_no_next_hops() {
    let site = Site::with_remote_next_hops();
    let _daemon = site.start();
    let (primary, _backup) = (site.connect(PRIMARY), feed(&site, BACKUP));
    let [v4_default, v4, _, v6] = table();
    let own = &site.links[CUSTOMER].near;
    let next_hops: [(_, std::net::IpAddr); 3] = [
        (v4_default, [198, 18, 1, 255].into()),
        (v4, own.ipv4.into()),
        (v6, own.ipv6.into()),
    ];
    for (prefix, next_hop) in next_hops {
        primary
            .announce(&Site::own_path(PRIMARY), next_hop, &[prefix])
            .unwrap();
        site.wait_for_shown(
            &format!("route {prefix}"),
            "/0/paths/1/reason",
            "unreachable next hop",
        );
    }
    site.wait_for_kernel(BACKUP, &table());
}

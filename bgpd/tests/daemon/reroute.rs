//! Fast reroute in a real kernel.

use std::net::IpAddr;

use pbgp_lab::{Neighbor, Process, Signal, wait_until};
use serde_json::json;

use crate::kernel::{feed, table};
use crate::site::{BACKUP, CUSTOMER, PRIMARY, Site, prefix, reload, wait_for_log};

/// The id of the first object that pbgpd makes.
const FIRST_ID: u32 = (179 << 24) + 1;

/// Waits until the kernel holds the table through `ways[0]`, with the rest standing by, and no more.
fn wait_for_ways(site: &Site, ways: &[usize]) {
    let objects = if ways.len() > 1 {
        2 * (ways.len() + 1)
    } else {
        0
    };
    let is_ready = |prefix| {
        let backups: Vec<_> = ways[1..]
            .iter()
            .map(|&way| site.gateway(way, prefix))
            .collect();
        let route = &site.show(&format!("route {prefix}"))[0];
        route["gateways"] == json!([site.gateway(ways[0], prefix)])
            && route["backups"] == json!(backups)
    };
    wait_until(&format!("the ways to be {ways:?}"), || {
        table().into_iter().all(is_ready)
            && site.show("status")["to_install"] == 0
            && site.ip("nexthop show protocol 179").lines().count() == objects
    })
    .unwrap();
    wait_for_lookups(site, ways[0]);
}

fn wait_for_lookups(site: &Site, way: usize) {
    let [_, v4, _, v6] = table();
    let follows = |prefix: ipnet::IpNet| {
        site.namespace.gateway(prefix.addr()).unwrap() == Some(site.gateway(way, prefix))
    };
    wait_until(&format!("lookups to give {way}"), || {
        follows(v4) && follows(v6)
    })
    .unwrap();
}

fn protected(site: &Site) -> (Process, [Neighbor; 3]) {
    let daemon = site.start();
    let neighbors = [PRIMARY, BACKUP, CUSTOMER].map(|index| feed(site, index));
    site.wait_for_shown("route ::/0", "/0/paths/2/best", false);
    wait_for_ways(site, &[PRIMARY, BACKUP, CUSTOMER]);
    (daemon, neighbors)
}

#[test]
fn a_lost_carrier_moves_traffic_while_the_daemon_stands_still() {
    for compat_mode in ["1", "0"] {
        let site = Site::new();
        site.namespace
            .set_sysctl("net/ipv4/nexthop_compat_mode", compat_mode)
            .unwrap();
        let (daemon, _neighbors) = protected(&site);
        daemon.signal(Signal::SIGSTOP).unwrap();
        site.links[PRIMARY].far.set_down().unwrap();
        wait_for_lookups(&site, BACKUP);
        daemon.signal(Signal::SIGCONT).unwrap();
        wait_for_ways(&site, &[BACKUP, CUSTOMER]);
    }
}

#[test]
fn sessions_go_in_either_order_and_come_back() {
    let site = Site::new();
    let (mut daemon, [primary, backup, _customer]) = protected(&site);
    backup.close();
    wait_for_ways(&site, &[PRIMARY, CUSTOMER]);
    primary.close();
    wait_for_ways(&site, &[CUSTOMER]);
    let _primary = feed(&site, PRIMARY);
    wait_for_ways(&site, &[PRIMARY, CUSTOMER]);
    assert_eq!(site.show("status")["install_failures"], 0);

    daemon.signal(Signal::SIGTERM).unwrap();
    assert!(daemon.wait().unwrap().success());
    assert_eq!(site.ip("nexthop show"), "");
}

#[test]
fn routes_return_after_both_links_fail_and_flap() {
    let site = Site::with_remote_next_hops();
    let (daemon, [_primary, _backup, customer]) = protected(&site);
    daemon.signal(Signal::SIGSTOP).unwrap();
    for link in [PRIMARY, BACKUP] {
        site.links[link].far.set_down().unwrap();
    }
    wait_for_lookups(&site, CUSTOMER);
    daemon.signal(Signal::SIGCONT).unwrap();
    wait_for_ways(&site, &[CUSTOMER]);

    // This neighbor's session stays up while the link of its next hops flaps.
    let far = &site.links[PRIMARY].far;
    far.set_up().unwrap();
    site.links[BACKUP].far.set_up().unwrap();
    let _backup = feed(&site, BACKUP);
    for prefix in table() {
        customer
            .announce(
                &Site::own_path(CUSTOMER),
                site.gateway(PRIMARY, prefix),
                &[prefix],
            )
            .unwrap();
    }
    wait_for_ways(&site, &[PRIMARY, BACKUP]);
    for _ in 0..10 {
        far.set_down().unwrap();
        far.set_up().unwrap();
    }
    far.set_down().unwrap();
    wait_for_ways(&site, &[BACKUP]);
    far.set_up().unwrap();
    wait_for_ways(&site, &[PRIMARY, BACKUP]);
}

#[test]
fn objects_that_someone_deletes_come_back_once() {
    for selector in ["groups", "protocol 179"] {
        let site = Site::new();
        let (daemon, _neighbors) = protected(&site);
        let listing = site.ip(&format!("nexthop show {selector}"));
        let is_wanted = |line: &&str| line.contains("group") == (selector == "groups");
        let id = listing
            .lines()
            .find(is_wanted)
            .unwrap()
            .split(' ')
            .nth(1)
            .unwrap();
        site.ip(&format!("nexthop delete id {id}"));
        wait_for_ways(&site, &[PRIMARY, BACKUP, CUSTOMER]);
        wait_for_log(&daemon, "has deleted nexthop objects of ours");
        site.ip("nexthop flush protocol 179");
        wait_for_log(&daemon, "keeps deleting");
        site.wait_for_shown("status", "/nexthop_groups", 0);
        site.wait_for_shown("status", "/to_install", 0);
        let routes = site.ip("route show proto 179");
        assert!(
            routes.contains("via 198.18.1.2") && !routes.contains("nhid"),
            "{routes}"
        );
    }
}

#[test]
fn objects_that_are_deleted_in_an_overflow_come_back() {
    let site = Site::new();
    let (daemon, _neighbors) = protected(&site);
    daemon.signal(Signal::SIGSTOP).unwrap();
    site.flood_route_events();
    site.ip("nexthop flush protocol 179");
    daemon.signal(Signal::SIGCONT).unwrap();
    wait_for_log(&daemon, "the kernel's events came too fast");
    wait_for_ways(&site, &[PRIMARY, BACKUP, CUSTOMER]);
}

#[test]
fn a_mass_move_passes_through_stopgaps_and_ends_on_plain_gateways() {
    let site = Site::new();
    let _daemon = site.start();
    let ipv4 = prefix("100.64.0.0/12").subnets(26).unwrap();
    let ipv6 = prefix("2001:db8:8000::/34").subnets(48).unwrap();
    let prefixes: Vec<_> = ipv4.chain(ipv6).collect();
    let [primary, _backup] = [PRIMARY, BACKUP].map(|index| {
        let neighbor = site.connect(index);
        site.announce(index, &neighbor, &prefixes);
        neighbor
    });
    let last = format!("route {}", prefixes[prefixes.len() - 1]);
    site.wait_for_shown(&last, "/0/paths/1/best", false);
    site.wait_for_shown("status", "/to_decide", 0);
    site.wait_for_shown("status", "/to_install", 0);

    primary.withdraw(&prefixes).unwrap();
    let is_gone = || site.ip("nexthop show").is_empty();
    wait_until("the objects to go", is_gone).unwrap();
    site.wait_for_kernel(BACKUP, &prefixes);

    // No id is used twice, so the next one tells how many objects there have been.
    site.announce(PRIMARY, &primary, &prefixes[..1]);
    let groups = || site.ip("nexthop show groups");
    wait_until("a new group", || !groups().is_empty()).unwrap();
    let (families, with_backup, stopgap) = (2, 3, 2);
    let id = FIRST_ID + families * (with_backup + stopgap);
    assert!(groups().starts_with(&format!("id {id} ")), "{}", groups());
    assert_eq!(site.show("status")["install_failures"], 0);
}

#[test]
fn a_restart_adopts_the_groups_and_then_replaces_them() {
    for compat_mode in ["1", "0"] {
        let site = Site::new();
        site.namespace
            .set_sysctl("net/ipv4/nexthop_compat_mode", compat_mode)
            .unwrap();
        let (mut daemon, _neighbors) = protected(&site);
        let old = site.ip("nexthop show");
        daemon.signal(Signal::SIGKILL).unwrap();
        daemon.wait().unwrap();

        let _daemon = site.start();
        site.wait_for_shown("status", "/installed", 4);
        assert_eq!(site.ip("nexthop show"), old);
        wait_for_lookups(&site, PRIMARY);
        let _neighbors = [PRIMARY, CUSTOMER].map(|index| feed(&site, index));
        wait_for_ways(&site, &[PRIMARY, CUSTOMER]);
    }
}

#[test]
fn a_reload_turns_it_off_and_on() {
    let site = Site::new();
    let (daemon, _neighbors) = protected(&site);
    let on = site.standard_config();
    site.configure(&on.replace("enabled = true", "enabled = true\nfast-reroute = false"));
    reload(&daemon);
    wait_for_ways(&site, &[PRIMARY]);
    site.configure(&on);
    reload(&daemon);
    wait_for_ways(&site, &[PRIMARY, BACKUP, CUSTOMER]);
}

#[test]
fn a_refused_object_is_left_alone_and_groups_come_with_the_retry() {
    let site = Site::new();
    site.ip(&format!("nexthop add id {FIRST_ID} blackhole"));
    let (daemon, _neighbors) = protected(&site);
    wait_for_log(&daemon, "the kernel refused a nexthop object");
    assert!(
        site.ip(&format!("nexthop show id {FIRST_ID}"))
            .contains("blackhole")
    );
}

#[test]
fn equal_paths_take_over_from_each_other() {
    let site = Site::new();
    let keys = "enabled = true\nmultipath = 2\nmultipath-any-as = true";
    site.configure(&site.standard_config().replace("enabled = true", keys));
    let daemon = site.start();
    let [_, prefix, ..] = table();
    let _neighbors = [PRIMARY, BACKUP].map(|index| {
        let neighbor = site.connect(index);
        let gateway = site.gateway(index, prefix);
        neighbor
            .announce(&Site::own_path(index), gateway, &[prefix])
            .unwrap();
        neighbor
    });
    let addresses: Vec<IpAddr> = prefix.hosts().collect();
    let through = |way| {
        let gateways = site
            .namespace
            .route_lookup()
            .unwrap()
            .gateways(&addresses)
            .unwrap();
        let expected = Some(site.gateway(way, prefix));
        gateways
            .into_iter()
            .filter(|&gateway| gateway == expected)
            .count()
    };
    wait_until("a share for each", || {
        through(PRIMARY) > 60 && through(BACKUP) > 60
    })
    .unwrap();
    daemon.signal(Signal::SIGSTOP).unwrap();
    site.links[PRIMARY].far.set_down().unwrap();
    wait_until("all to take one path", || {
        through(BACKUP) == addresses.len()
    })
    .unwrap();
}

//! Living with what else happens on the host: the IGP, ARP, addresses and zebra.

use std::net::{IpAddr, Ipv4Addr};

use pbgp_lab::{Daemon, RouterConfig, Signal, wait_until};

use crate::site::{BACKUP, CUSTOMER, Link, PRIMARY, Site, prefix, wait_for_log};

const ROUTE: &str = "192.0.2.0/24";

fn wait_for_route(site: &Site, is_right: impl Fn(&str) -> bool) {
    wait_until("the kernel's route", || {
        is_right(&site.ip(&format!("route show {ROUTE}")))
    })
    .unwrap();
}

fn via(site: &Site, index: usize) -> String {
    format!("via {} ", site.links[index].far.ipv4)
}

#[test]
fn a_route_takes_all_of_the_igps_equal_paths() {
    let (site, exit) = (
        Site::with_remote_next_hops(),
        IpAddr::from([203, 0, 113, 1]),
    );
    let [first, second] = [BACKUP, CUSTOMER].map(|index| via(&site, index));
    site.ip(&format!(
        "route add {exit} nexthop {first}nexthop {}",
        second.trim()
    ));
    let _daemon = site.start();
    let neighbor = site.connect(PRIMARY);
    neighbor
        .announce(&Site::own_path(PRIMARY), exit, &[prefix(ROUTE)])
        .unwrap();
    wait_for_route(&site, |route| {
        route.contains(&first) && route.contains(&second)
    });
    site.ip(&format!("route replace {exit} {}", second.trim()));
    wait_for_route(&site, |route| {
        !route.contains(&first) && route.contains(&second)
    });
}

#[test]
fn a_multipath_route_goes_whole_with_one_of_its_links() {
    let (site, exit) = (
        Site::with_remote_next_hops(),
        IpAddr::from([203, 0, 113, 1]),
    );
    let [first, second] = [BACKUP, CUSTOMER].map(|index| via(&site, index));
    site.ip(&format!(
        "route add {exit} nexthop {first}nexthop {}",
        second.trim()
    ));
    let _daemon = site.start();
    let neighbor = site.connect(PRIMARY);
    neighbor
        .announce(&Site::own_path(PRIMARY), exit, &[prefix(ROUTE)])
        .unwrap();
    wait_for_route(&site, |route| route.contains(&second));
    site.ip(&format!("link delete {}", site.links[BACKUP].near.name));
    site.wait_for_shown(
        &format!("route {ROUTE}"),
        "/0/paths/0/igp_cost",
        serde_json::Value::Null,
    );
    wait_for_route(&site, str::is_empty);
}

#[test]
fn a_route_that_was_dead_for_want_of_a_carrier_comes_back_with_it() {
    let (site, exit) = (
        Site::with_remote_next_hops(),
        IpAddr::from([203, 0, 113, 1]),
    );
    site.namespace
        .set_sysctl("net/ipv4/conf/all/ignore_routes_with_linkdown", "1")
        .unwrap();
    site.ip(&format!("route add {exit} {}", via(&site, BACKUP).trim()));
    site.links[BACKUP].far.set_down().unwrap();
    wait_until("a dead route", || site.ip("route show").contains("dead")).unwrap();
    let _daemon = site.start();
    let neighbor = site.connect(PRIMARY);
    neighbor
        .announce(&Site::own_path(PRIMARY), exit, &[prefix(ROUTE)])
        .unwrap();
    site.links[BACKUP].far.set_up().unwrap();
    site.wait_for_kernel(BACKUP, &[prefix(ROUTE)]);
}

#[test]
fn a_gateway_that_a_host_route_hides_is_still_used() {
    let site = Site::new();
    let _daemon = site.start();
    let neighbor = site.connect(PRIMARY);
    let gateway: IpAddr = "2001:db8:5::2".parse().unwrap();
    site.ip(&format!(
        "address add 2001:db8:5::1/64 dev {} nodad",
        site.links[PRIMARY].near.name
    ));
    site.ip(&format!(
        "route add {gateway} via {}",
        site.links[BACKUP].far.ipv6
    ));
    neighbor
        .announce(
            &Site::own_path(PRIMARY),
            gateway,
            &[prefix("2001:db8:7::/48")],
        )
        .unwrap();
    let expected = format!("via {gateway} dev {}", site.links[PRIMARY].near.name);
    wait_until("the route", || {
        site.ip("-6 route show 2001:db8:7::/48").contains(&expected)
    })
    .unwrap();
}

#[test]
fn a_member_that_does_not_answer_arp_is_left_until_it_does() {
    let (site, member) = (Site::new(), IpAddr::from([203, 0, 113, 9]));
    let Link { near, far } = &site.links[PRIMARY];
    site.ip(&format!("address add 203.0.113.1/24 dev {}", near.name));
    let _daemon = site.start();
    let [server, transit] = [PRIMARY, BACKUP].map(|index| site.connect(index));
    server
        .announce(&Site::own_path(PRIMARY), member, &[prefix(ROUTE)])
        .unwrap();
    site.announce(BACKUP, &transit, &[prefix(ROUTE)]);
    let through_member = |route: &str| route.contains(&format!("via {member} "));
    wait_for_route(&site, through_member);

    // As the first packet would.
    site.ip(&format!("neighbor replace {member} dev {} use", near.name));
    site.wait_for_kernel(BACKUP, &[prefix(ROUTE)]);
    let shown = site.pbgpctl(&format!("show route {ROUTE}")).stdout;
    assert!(String::from_utf8_lossy(&shown).contains("does not answer ARP"));

    let mut add = std::process::Command::new(pbgp_lab::tool("ip").unwrap());
    add.args(["address", "add", "203.0.113.9/24", "dev", &far.name]);
    far.namespace.run(add).unwrap();
    wait_for_route(&site, through_member);
}

#[test]
fn adopted_routes_move_to_a_new_metric() {
    let site = Site::new();
    let mut daemon = site.start();
    let neighbor = site.connect(PRIMARY);
    site.announce(PRIMARY, &neighbor, &[prefix(ROUTE)]);
    wait_for_route(&site, |route| route.contains("metric 1790"));
    daemon.signal(Signal::SIGKILL).unwrap();
    wait_until("its end", || daemon.check_running().is_err()).unwrap();
    site.configure(
        &site
            .standard_config()
            .replace("[fib]", "[fib]\nmetric = 50"),
    );
    let _daemon = site.start();
    let route = site.ip(&format!("route show {ROUTE}"));
    assert!(route.contains(&via(&site, PRIMARY)), "{route}");
    assert!(
        route.trim().ends_with("metric 50") && route.lines().count() == 1,
        "{route}"
    );
}

#[test]
fn beside_zebra_routes_are_plain_and_have_its_worst_distance() {
    let site = Site::new();
    let config = RouterConfig {
        listen: Some((Ipv4Addr::LOCALHOST, 1179).into()),
        ..RouterConfig::new(64999, Ipv4Addr::new(198, 18, 0, 9))
    };
    let _frr = Daemon::Frr
        .find()
        .unwrap()
        .start(&site.namespace, &config)
        .unwrap();
    let daemon = site.start();
    wait_for_log(&daemon, "no fast reroute: FRR's zebra");
    let _neighbors = [PRIMARY, BACKUP].map(|index| {
        let neighbor = site.connect(index);
        site.announce(index, &neighbor, &[prefix(ROUTE)]);
        neighbor
    });
    site.wait_for_shown(&format!("route {ROUTE}"), "/0/paths/1/igp_cost", 0);
    site.wait_for_kernel(PRIMARY, &[prefix(ROUTE)]);
    wait_for_route(&site, |route| route.contains("metric 4278191870"));
    assert_eq!(site.ip("nexthop show protocol 179"), "");
}

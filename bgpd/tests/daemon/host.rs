//! Living with what else happens on the host: the IGP, ARP, addresses and zebra.

use std::net::{IpAddr, Ipv4Addr};

use pbgp_lab::{Daemon, Neighbor, Process, RouterConfig, wait_until};

use crate::site::{BACKUP, CUSTOMER, Link, PRIMARY, Site, crash, prefix, wait_for_log};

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

const EXIT: IpAddr = IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1));

/// With a route whose next hop is behind two equal paths.
fn behind_equal_paths(site: &Site) -> (Process, Neighbor) {
    let [first, second] = [BACKUP, CUSTOMER].map(|index| via(site, index));
    site.ip(&format!(
        "route add {EXIT} nexthop {first}nexthop {}",
        second.trim()
    ));
    let (daemon, neighbor) = (site.start(), site.connect(PRIMARY));
    neighbor
        .announce(&Site::own_path(PRIMARY), EXIT, &[prefix(ROUTE)])
        .unwrap();
    wait_for_route(site, |route| {
        route.contains(&first) && route.contains(&second)
    });
    (daemon, neighbor)
}

#[test]
fn a_route_takes_all_of_the_igps_equal_paths() {
    let site = Site::with_remote_next_hops();
    let (_running, [first, second]) = (
        behind_equal_paths(&site),
        [BACKUP, CUSTOMER].map(|index| via(&site, index)),
    );
    site.ip(&format!("route replace {EXIT} {}", second.trim()));
    wait_for_route(&site, |route| {
        !route.contains(&first) && route.contains(&second)
    });
}

#[test]
fn a_multipath_route_goes_whole_with_one_of_its_links() {
    let site = Site::with_remote_next_hops();
    let _running = behind_equal_paths(&site);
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
    let daemon = site.start();
    let neighbor = site.connect(PRIMARY);
    site.announce(PRIMARY, &neighbor, &[prefix(ROUTE)]);
    wait_for_route(&site, |route| route.contains("metric 1790"));
    crash(daemon);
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

#[test]
fn a_bgp_route_to_its_own_next_hop_does_not_displace_ospfs() {
    let site = Site::with_remote_next_hops();
    let Link { near, far } = &site.links[BACKUP];
    far.namespace.add_loopback_address(EXIT).unwrap();
    let _routers = [near, far].map(|end| {
        let config = RouterConfig { listen: Some((Ipv4Addr::LOCALHOST, 1179).into()), ..RouterConfig::new(64999, end.ipv4) };
        let mut frr = Daemon::Frr.find().unwrap().start(&end.namespace, &config).unwrap();
        let (name, id) = (&end.name, end.ipv4);
        frr.add_ospf(&format!(
            "interface {name}\n ip ospf network point-to-point\n ip ospf hello-interval 1\n\
             router ospf\n ospf router-id {id}\n network {id}/32 area 0\n network {EXIT}/32 area 0\n"
        ))
        .unwrap();
        frr
    });
    let (_daemon, neighbor) = (site.start(), site.connect(PRIMARY));
    neighbor
        .announce(
            &Site::own_path(PRIMARY),
            EXIT,
            &[prefix(ROUTE), EXIT.into()],
        )
        .unwrap();
    let both = [prefix(ROUTE), EXIT.into()];
    site.wait_for_kernel(BACKUP, &both);
    // Were zebra to prefer ours, it would take its own away within milliseconds.
    for _ in 0..20 {
        let routes = site.ip(&format!("route show {EXIT}"));
        assert!(
            routes.contains("proto 179") && routes.lines().count() == 2,
            "{routes}"
        );
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
}

#[test]
fn our_next_hop_follows_our_address() {
    let site = Site::new();
    let (_daemon, primary, mut customer) =
        (site.start(), site.connect(PRIMARY), site.connect(CUSTOMER));
    let (route, near) = (prefix("2001:db8:7::/48"), &site.links[CUSTOMER].near);
    site.announce(PRIMARY, &primary, &[route]);
    let mut wait_for_next_hop = |address: IpAddr| {
        let is_it = |routes: &pbgp_lab::ReceivedRoutes| {
            routes
                .get(&route)
                .is_some_and(|it| it.next_hop.address() == address)
        };
        customer.wait_for_routes("our next hop", is_it).unwrap();
    };
    wait_for_next_hop(near.ipv6.into());
    site.ip(&format!("-6 address flush dev {} scope global", near.name));
    site.ip(&format!(
        "address add 2001:db8:9::1/64 dev {} nodad",
        near.name
    ));
    wait_for_next_hop("2001:db8:9::1".parse().unwrap());
}

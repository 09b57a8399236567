//! Next hops that resolve through what other programs write to the kernel.

use std::net::IpAddr;
use std::process::Command;

use pbgp_lab::{Namespace, Neighbor, Process, Signal, tool};

use crate::site::{BACKUP, CUSTOMER, Link, PRIMARY, Site, prefix, reload, wait_for_log};

const ROUTE: &str = "192.0.2.0/24";

fn loopback(index: usize) -> IpAddr {
    [203, 0, 113, 1 + index as u8].into()
}

fn offer(site: &Site, index: usize) -> Neighbor {
    let neighbor = site.connect(index);
    neighbor
        .announce(&Site::own_path(index), loopback(index), &[prefix(ROUTE)])
        .unwrap();
    neighbor
}

fn gateway(site: &Site, index: usize) -> IpAddr {
    site.gateway(index, prefix(ROUTE))
}

/// The filter is the one in docs/failover.md.
fn configure_ospf(site: &Site, index: usize, area: &str) {
    let page = include_str!("../../../docs/failover.md");
    let kernel = page
        .split("```bird")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    let text = format!(
        "router id {};\nprotocol device {{}}\n{kernel}\n\
         protocol ospf v2 {{ area 0 {{ {area} interface \"*\" {{ type ptp; hello 1; retransmit 2; dead 40; }}; }}; }}",
        loopback(index)
    );
    site.replace(&format!("bird{index}.conf"), &text);
}

fn start_ospf(site: &Site, index: usize, namespace: &Namespace) -> Process {
    let mut command = Command::new(tool("bird").unwrap());
    command
        .arg("-f")
        .arg("-c")
        .arg(site.file(&format!("bird{index}.conf")));
    command
        .arg("-s")
        .arg(site.file(&format!("bird{index}.ctl")));
    namespace.spawn(command).unwrap()
}

#[test]
fn routes_follow_the_costs_of_birds_ospf() {
    let site = Site::with_remote_next_hops();
    let set_cost = |index, cost| {
        configure_ospf(
            &site,
            index,
            &format!("stubnet {}/32 {{ cost {cost}; }};", loopback(index)),
        );
    };
    let [near, _far] = [(PRIMARY, 5), (BACKUP, 20)].map(|(index, cost)| {
        set_cost(index, cost);
        start_ospf(&site, index, &site.links[index].far.namespace)
    });
    configure_ospf(&site, 9, "");
    let _own = start_ospf(&site, 9, &site.namespace);
    site.configure(&(site.remote_config() + "[next-hops]\ncost-from-realm = true\n"));
    let _daemon = site.start();
    let _neighbors = [PRIMARY, BACKUP].map(|index| offer(&site, index));
    let shown = format!("route {ROUTE}");
    site.wait_for_shown(&shown, "/0/paths/1/igp_cost", 30);
    site.wait_for_kernel(PRIMARY, &[prefix(ROUTE)]);

    set_cost(PRIMARY, 50);
    near.signal(Signal::SIGHUP).unwrap();
    site.wait_for_shown(&shown, "/0/paths/1/igp_cost", 60);
    site.wait_for_kernel(BACKUP, &[prefix(ROUTE)]);

    configure_ospf(&site, PRIMARY, "");
    near.signal(Signal::SIGHUP).unwrap();
    site.wait_for_shown(&shown, "/0/paths/1/reason", "unreachable next hop");
}

#[test]
fn routes_on_the_nexthop_objects_of_others_are_followed() {
    for compat_mode in ["1", "0"] {
        let site = Site::with_remote_next_hops();
        site.namespace
            .set_sysctl("net/ipv4/nexthop_compat_mode", compat_mode)
            .unwrap();
        let point_at = |index: usize| {
            let link = &site.links[index].near.name;
            site.ip(&format!(
                "nexthop replace id 7 via {} dev {link}",
                gateway(&site, index)
            ));
        };
        point_at(BACKUP);
        site.ip(&format!("route add {} nhid 7", loopback(PRIMARY)));
        let _daemon = site.start();
        let _neighbor = offer(&site, PRIMARY);
        site.wait_for_kernel(BACKUP, &[prefix(ROUTE)]);
        point_at(CUSTOMER);
        site.wait_for_kernel(CUSTOMER, &[prefix(ROUTE)]);
        site.ip("nexthop delete id 7");
        site.wait_for_kernel(CUSTOMER, &[]);
    }
}

#[test]
fn an_ipv6_route_that_went_in_silence_with_its_object_is_forgotten() {
    let site = Site::with_remote_next_hops();
    site.namespace
        .set_sysctl("net/ipv4/nexthop_compat_mode", "0")
        .unwrap();
    let (route, next_hop) = (prefix("2001:db8:7::/48"), prefix("2001:db8:9::1/128"));
    let Link { near, far } = &site.links[BACKUP];
    site.ip(&format!(
        "nexthop add id 7 via {} dev {}",
        far.ipv6, near.name
    ));
    site.ip(&format!("-6 route add {next_hop} nhid 7"));
    let _daemon = site.start();
    let neighbor = site.connect(PRIMARY);
    let offer = |via, route| {
        neighbor
            .announce(&Site::own_path(PRIMARY), via, &[route])
            .unwrap()
    };
    // This one shows when pbgpd has heard that the link is back.
    let witness = prefix(ROUTE);
    offer(next_hop.addr(), route);
    offer(gateway(&site, BACKUP), witness);
    site.wait_for_kernel(BACKUP, &[route, witness]);
    far.set_down().unwrap();
    site.wait_for_kernel(BACKUP, &[]);
    far.set_up().unwrap();
    site.wait_for_kernel(BACKUP, &[witness]);
    site.wait_for_shown(
        &format!("route {route}"),
        "/0/paths/0/reason",
        "unreachable next hop",
    );
}

#[test]
fn a_link_that_is_deleted_in_an_overflow_ends_its_session() {
    let site = Site::new();
    let daemon = site.start();
    let _neighbor = site.connect(PRIMARY);
    site.wait_for_shown("neighbors", "/0/state", "established");
    daemon.signal(Signal::SIGSTOP).unwrap();
    site.flood_route_events();
    site.ip(&format!("link delete {}", site.links[PRIMARY].near.name));
    daemon.signal(Signal::SIGCONT).unwrap();
    wait_for_log(&daemon, "the kernel's events came too fast");
    wait_for_log(&daemon, "its link went down");
}

#[test]
fn what_is_lost_in_an_overflow_is_read_afresh() {
    let site = Site::with_remote_next_hops();
    let next_hop = loopback(PRIMARY).into();
    site.namespace
        .add_route(next_hop, gateway(&site, BACKUP), 7)
        .unwrap();
    let daemon = site.start();
    let _neighbor = offer(&site, PRIMARY);
    site.wait_for_kernel(BACKUP, &[prefix(ROUTE)]);

    daemon.signal(Signal::SIGSTOP).unwrap();
    site.flood_route_events();
    site.namespace
        .add_route(next_hop, gateway(&site, CUSTOMER), 7)
        .unwrap();
    site.namespace.delete_route(prefix(ROUTE), 1790).unwrap();
    daemon.signal(Signal::SIGCONT).unwrap();
    wait_for_log(&daemon, "the kernel's events came too fast");
    site.wait_for_kernel(CUSTOMER, &[prefix(ROUTE)]);
}

#[test]
fn bgp_and_default_routes_resolve_next_hops_once_allowed() {
    let site = Site::with_remote_next_hops();
    let default = prefix("0.0.0.0/0");
    site.namespace
        .add_route(default, gateway(&site, CUSTOMER), 7)
        .unwrap();
    let daemon = site.start();
    let _primary = offer(&site, PRIMARY);
    let (backup, cover) = (site.connect(BACKUP), prefix("203.0.113.0/24"));
    site.announce(BACKUP, &backup, &[cover]);
    site.wait_for_shown(
        &format!("route {ROUTE}"),
        "/0/paths/0/reason",
        "unreachable next hop",
    );
    site.wait_for_kernel(BACKUP, &[cover]);

    let keys = "[next-hops]\nrecursive = true\nresolve-via-default = true\n";
    site.configure(&(site.remote_config() + keys));
    reload(&daemon);
    site.wait_for_kernel(BACKUP, &[prefix(ROUTE), cover]);
    backup.close();
    site.wait_for_kernel(CUSTOMER, &[prefix(ROUTE)]);
}

#[test]
fn only_a_neighbor_that_is_one_hop_away_must_keep_its_next_hops_on_its_link() {
    for (keys, expected) in [
        ("", "next hop not on the neighbor's link"),
        ("multihop = 2\n", ""),
    ] {
        let site = Site::new();
        site.configure(&(site.standard_config() + keys));
        let _daemon = site.start();
        let customer = site.connect(crate::site::CUSTOMER);
        let attributes = Site::own_path(crate::site::CUSTOMER);
        for destination in ["10.1.0.0/24", "2001:db8:1::/48"].map(prefix) {
            customer
                .announce(
                    &attributes,
                    site.gateway(PRIMARY, destination),
                    &[destination],
                )
                .unwrap();
            let (subject, field) = (format!("route {destination}"), "/0/paths/0");
            match expected {
                "" => site.wait_for_shown(&subject, &format!("{field}/best"), true),
                reason => site.wait_for_shown(&subject, &format!("{field}/reason"), reason),
            }
        }
    }
}

#[test]
fn our_link_local_address_goes_only_beside_a_global_one_of_that_link() {
    for (keys, has_link_local) in [("", true), ("next-hop-ipv6 = \"2001:db8:ff::1\"\n", false)] {
        let site = Site::new();
        site.ip(&format!(
            "address add fe80::99/64 dev {} nodad",
            site.links[crate::site::CUSTOMER].near.name
        ));
        site.configure(&format!(
            "networks = [\"2001:db8:ff::/48\"]\n{}{keys}",
            site.standard_config()
        ));
        let _daemon = site.start();
        let _customer = site.connect(crate::site::CUSTOMER);
        let subject = format!(
            "neighbor {} advertised",
            site.links[crate::site::CUSTOMER].far.ipv4
        );
        site.wait_for_shown(&subject, "/0/prefix", "2001:db8:ff::/48");
        assert_eq!(
            site.show(&subject)[0]["paths"][0]["link_local"].is_string(),
            has_link_local
        );
    }
}

//! Sessions on real sockets.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddrV6};

use pbgp_lab::{Script, read_message, wait_until};
use pbgp_wire::{ErrorCode, Family, Message, NextHop, RouteRefresh, write_keepalive};

use crate::site::{CUSTOMER, PRIMARY, Site, prefix, wait_for_log};

#[test]
fn a_collision_leaves_the_connection_of_the_higher_identifier() {
    for (router_id, is_ours_higher) in [
        (Ipv4Addr::new(1, 1, 1, 1), false),
        (Ipv4Addr::new(200, 1, 1, 1), true),
    ] {
        let site = Site::new();
        site.configure(&site.standard_config().replacen("passive = true", "", 1));
        let link = &site.links[PRIMARY];
        let listener = link
            .far
            .namespace
            .listen((link.far.ipv4, 179).into())
            .unwrap();
        let _daemon = site.start();
        let theirs = listener.accept().unwrap().0;
        let ours = link
            .far
            .namespace
            .connect(link.far.ipv4.into(), (link.near.ipv4, 179).into())
            .unwrap();

        let mut open = Vec::new();
        Script::new(Site::asn(PRIMARY), router_id)
            .open()
            .write(&mut open);
        let (mut winner, mut loser) = if is_ours_higher {
            (ours, theirs)
        } else {
            (theirs, ours)
        };
        for stream in [&mut loser, &mut winner] {
            assert!(matches!(read_message(stream).unwrap(), Message::Open(_)));
            stream.write_all(&open).unwrap();
            assert_eq!(read_message(stream).unwrap(), Message::Keepalive);
        }
        assert_eq!(
            read_message(&mut loser).unwrap(),
            Message::Notification(ErrorCode::CONNECTION_COLLISION.into())
        );
        let mut keepalive = Vec::new();
        write_keepalive(&mut keepalive);
        winner.write_all(&keepalive).unwrap();
        site.wait_for_shown("neighbors", "/0/state", "established");
    }
}

#[test]
fn an_active_neighbor_is_found_when_it_appears() {
    let site = Site::new();
    site.configure(
        &site
            .standard_config()
            .replacen("passive = true", "port = 1179", 1),
    );
    let _daemon = site.start();
    wait_until("a failed attempt", || {
        site.show("neighbors")[PRIMARY]["last_error"].is_string()
    })
    .unwrap();
    let far = &site.links[PRIMARY].far;
    let listener = far.namespace.listen((far.ipv4, 1179).into()).unwrap();
    let _neighbor = site.script(PRIMARY).accept(&listener).unwrap();
    site.wait_for_shown("neighbors", "/0/state", "established");
}

#[test]
fn a_silent_neighbor_loses_its_session_and_its_routes() {
    let site = Site::new();
    let daemon = site.start();
    let mut neighbor = site.connect_as(
        PRIMARY,
        &Script {
            hold_time: 3,
            keepalives: false,
            ..site.script(PRIMARY)
        },
    );
    site.announce(PRIMARY, &neighbor, &[prefix("192.0.2.0/24")]);
    assert_eq!(
        neighbor.wait_for_close().unwrap().unwrap().code,
        ErrorCode::HOLD_TIMER_EXPIRED
    );
    wait_for_log(&daemon, "session down: hold timer expired");
    site.wait_for_kernel(PRIMARY, &[]);
}

#[test]
fn a_link_local_neighbor_exchanges_routes() {
    let site = Site::new();
    let link = &site.links[PRIMARY];
    let head = format!("networks = [\"2001:db8:1::/48\"]\n{}", Site::config_head());
    let policies = "import = \"accept-all\"\nexport = \"accept-all\"";
    site.configure(&format!(
        "{head}[[neighbor]]\naddress = \"{}\"\ninterface = \"{}\"\nasn = 64501\n{policies}",
        link.far.link_local, link.near.name
    ));
    let listener = link
        .far
        .namespace
        .listen(SocketAddrV6::new(link.far.link_local, 179, 0, link.far.index).into())
        .unwrap();
    let _daemon = site.start();
    let mut neighbor = site.script(PRIMARY).accept(&listener).unwrap();

    let gateway = IpAddr::from(link.far.link_local);
    neighbor
        .announce(
            &Site::own_path(PRIMARY),
            gateway,
            &[prefix("2001:db8:99::/48")],
        )
        .unwrap();
    let is_installed = || {
        site.namespace
            .gateway("2001:db8:99::1".parse().unwrap())
            .unwrap()
            == Some(gateway)
    };
    wait_until("the route", is_installed).unwrap();
    let routes = neighbor
        .wait_for_routes("our network", |routes| routes.len() == 1)
        .unwrap();
    let next_hop = NextHop::V6 {
        address: link.near.ipv6,
        link_local: Some(link.near.link_local),
    };
    assert_eq!(
        routes.get(&prefix("2001:db8:1::/48")).unwrap().next_hop,
        next_hop
    );
}

#[test]
fn a_refresh_brings_the_routes_again() {
    let site = Site::new();
    site.configure(&format!(
        "networks = [\"192.0.2.0/24\"]\n{}",
        site.standard_config()
    ));
    let _daemon = site.start();
    let mut customer = site.connect(CUSTOMER);
    customer
        .wait_for_routes("End-of-RIB", |routes| {
            routes.len() == 1 && routes.has_end_of_rib(Family::Ipv6)
        })
        .unwrap();
    let mut request = Vec::new();
    RouteRefresh {
        family: Family::Ipv4.into(),
        subtype: 0,
    }
    .write(&mut request);
    customer.send(&request).unwrap();
    let mut is_repeated = false;
    wait_until("the route again", || {
        customer
            .read(|_, message| {
                is_repeated |=
                    matches!(message, Message::Update(update) if update.announced.len() == 1)
            })
            .unwrap();
        is_repeated
    })
    .unwrap();
}

#[test]
fn the_mrai_timer_releases_what_it_held() {
    let site = Site::new();
    site.configure(&(site.standard_config() + "mrai = 0.3"));
    let _daemon = site.start();
    let (primary, mut customer) = (site.connect(PRIMARY), site.connect(CUSTOMER));
    for (count, route) in ["192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24"]
        .into_iter()
        .enumerate()
    {
        site.announce(PRIMARY, &primary, &[prefix(route)]);
        customer
            .wait_for_routes(route, |routes| routes.len() == count + 1)
            .unwrap();
    }
}

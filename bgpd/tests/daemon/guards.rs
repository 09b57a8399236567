//! What keeps a session from the wrong speaker, and the router from a neighbor that misbehaves.

use std::io::Write;
use std::net::{IpAddr, SocketAddr, TcpStream};

use ipnet::IpNet;
use pbgp_lab::{Script, read_message};
use pbgp_wire::{Community, ErrorCode, Family, Notification, PathAttributes, write_keepalive};
use socket2::{Domain, Type};

use crate::site::{CUSTOMER, PRIMARY, Site, prefix, reload, wait_for_log};

fn prefixes(count: usize) -> Vec<IpNet> {
    prefix("100.64.0.0/10")
        .subnets(24)
        .unwrap()
        .take(count)
        .collect()
}

#[test]
fn one_prefix_too_many_keeps_a_session_down_until_the_limit_changes() {
    let site = Site::new();
    site.configure(&(site.standard_config() + "max-prefixes = 3"));
    let daemon = site.start();
    let script = Script {
        families: Family::Ipv4.into(),
        ..site.script(CUSTOMER)
    };
    let (mut primary, mut customer) = (site.connect(PRIMARY), site.connect_as(CUSTOMER, &script));
    // Repeats do not count.
    site.announce(CUSTOMER, &customer, &prefixes(3).repeat(2));
    primary
        .wait_for_routes("three routes", |routes| routes.len() == 3)
        .unwrap();
    site.announce(CUSTOMER, &customer, &prefixes(4));
    let cease = customer.wait_for_close().unwrap().unwrap();
    assert_eq!(
        (cease.code, &cease.data[..]),
        (ErrorCode::MAXIMUM_PREFIXES, &[0, 1, 1, 0, 0, 0, 3][..])
    );
    primary
        .wait_for_routes("withdrawals", |routes| routes.is_empty())
        .unwrap();

    // Not even a change that resets the session lifts the ban.
    site.configure(&(site.standard_config() + "max-prefixes = 3\nhold-time = 30"));
    reload(&daemon);
    let link = &site.links[CUSTOMER];
    let mut stream = link
        .far
        .namespace
        .connect(link.far.ipv4.into(), (link.near.ipv4, 179).into())
        .unwrap();
    let refusal = Notification::from(ErrorCode::CONNECTION_REJECTED);
    assert_eq!(
        read_message(&mut stream).unwrap(),
        pbgp_wire::Message::Notification(refusal)
    );

    site.configure(&(site.standard_config() + "max-prefixes = 4"));
    reload(&daemon);
    let customer = site.connect(CUSTOMER);
    site.announce(CUSTOMER, &customer, &prefixes(4));
    site.wait_for_kernel(CUSTOMER, &prefixes(4));
}

#[test]
fn a_limit_applies_to_a_running_session_which_then_starts_again() {
    let site = Site::new();
    let daemon = site.start();
    let mut customer = site.connect(CUSTOMER);
    site.announce(CUSTOMER, &customer, &prefixes(4));
    site.wait_for_kernel(CUSTOMER, &prefixes(4));
    site.configure(&(site.standard_config() + "max-prefixes = 3\nmax-prefixes-restart = 1"));
    reload(&daemon);
    let cease = customer.wait_for_close().unwrap().unwrap();
    assert_eq!(cease.code, ErrorCode::MAXIMUM_PREFIXES);
    wait_for_log(&daemon, "it announced more than 3, and stays down for 1 s");
    let customer = site.connect(CUSTOMER);
    site.announce(CUSTOMER, &customer, &prefixes(3));
    site.wait_for_kernel(CUSTOMER, &prefixes(3));
}

fn connect_with_ttl(site: &Site, to: IpAddr, ttl: u32) -> TcpStream {
    let to = SocketAddr::new(to, 179);
    let namespace = &site.links[CUSTOMER].far.namespace;
    let socket = namespace
        .socket(Domain::for_address(to), Type::STREAM, None)
        .unwrap();
    match to {
        SocketAddr::V4(_) => socket.set_ttl_v4(ttl).unwrap(),
        SocketAddr::V6(_) => socket.set_unicast_hops_v6(ttl).unwrap(),
    }
    socket.connect(&to.into()).unwrap();
    socket.into()
}

#[test]
fn ttl_security_turns_away_a_speaker_from_one_hop_too_far() {
    let site = Site::new();
    let link = &site.links[CUSTOMER];
    let ends: [(IpAddr, IpAddr); 2] = [
        (link.near.ipv4.into(), link.far.ipv4.into()),
        (link.near.ipv6.into(), link.far.ipv6.into()),
    ];
    for (near, far) in ends {
        let config = site
            .standard_config()
            .replace(&link.far.ipv4.to_string(), &far.to_string());
        site.configure(&(config + "ttl-security = true\nmultihop = 2"));
        let daemon = site.start();
        // It does not wait for answers, so its messages may be in before the connection is accepted.
        let mut greeting = Vec::new();
        site.script(CUSTOMER).open().write(&mut greeting);
        write_keepalive(&mut greeting);
        let mut distant = connect_with_ttl(&site, near, 253);
        distant.write_all(&greeting).unwrap();
        assert!(read_message(&mut distant).is_err());
        wait_for_log(&daemon, "its TTL is 253, and ttl-security needs 254");

        let _near_enough = site
            .script(CUSTOMER)
            .establish(connect_with_ttl(&site, near, 254))
            .unwrap();
        site.wait_for_shown("neighbors", "/2/times_established", 1);
    }
}

#[test]
fn a_neighbor_that_talks_but_never_reads_is_dropped() {
    // The first backlog fills the outbox. The second is small enough for the kernel to hold it all.
    std::thread::scope(|scope| {
        for routes in [300, 4] {
            scope.spawn(move || stall_with(routes));
        }
    });
}

fn stall_with(routes: usize) {
    let site = Site::new();
    site.configure(&(site.standard_config() + "hold-time = 3\nsend-hold-time = 4"));
    let far = &site.links[CUSTOMER].far.namespace;
    far.set_sysctl("net/ipv4/tcp_rmem", "4096 4096 4096")
        .unwrap();
    let daemon = site.start();
    let deaf = Script {
        reads: false,
        ..site.script(CUSTOMER)
    };
    let (primary, _customer) = (site.connect(PRIMARY), site.connect_as(CUSTOMER, &deaf));
    for (index, route) in prefixes(routes).into_iter().enumerate() {
        let attributes = PathAttributes {
            communities: (0..600)
                .map(|value| Community::new(index as u16 + 1, value))
                .collect(),
            ..Site::own_path(PRIMARY)
        };
        primary
            .announce(&attributes, site.gateway(PRIMARY, route), &[route])
            .unwrap();
    }
    wait_for_log(&daemon, "session down: send hold timer expired (8/0)");
    primary.check_open().unwrap();
}

#[test]
fn a_neighbors_shutdown_message_stays_text() {
    let site = Site::new();
    let daemon = site.start();
    let mut bytes = Vec::new();
    Notification {
        code: ErrorCode::ADMINISTRATIVE_SHUTDOWN,
        data: b"\x09back\n\x1b[2J".to_vec(),
    }
    .write(&mut bytes);
    let primary = site.connect(PRIMARY);
    primary.send(&bytes).unwrap();
    wait_for_log(&daemon, r#""back\n\u{1b}[2J""#);
    let shown = site.pbgpctl("show neighbors").stdout;
    assert!(!shown.contains(&0x1b) && !daemon.stderr().contains('\x1b'));
}

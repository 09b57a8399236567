//! Static and redistributed routes, black holes, and where routes go in the kernel.

use std::net::IpAddr;

use pbgp_lab::Signal;
use pbgp_wire::{Community, PathAttributes};

use crate::site::{BACKUP, CUSTOMER, PRIMARY, Site, crash, prefix, reload, wait_for_table};

#[test]
fn static_routes_are_installed_and_announced_while_they_resolve() {
    let site = Site::new();
    let (link, gateway) = (&site.links[BACKUP], site.links[BACKUP].far.ipv4);
    site.configure(&format!(
        r#"{}
        [[static]]
        prefix = ["203.0.113.0/24", "2001:db8:1::/48"]
        discard = true
        community = "64500:1"
        med = 7
        [[static]]
        prefix = "2001:db8:2::/48"
        unreachable = true
        [[static]]
        prefix = "198.51.100.0/24"
        via = "{gateway}"
        [[static]]
        prefix = "2001:db8:3::/48"
        via = "fe80::9"
        interface = "{}"
        [[static]]
        prefix = "192.0.2.0/24"
        via = "192.0.2.1"
        "#,
        site.standard_config(),
        link.near.name
    ));
    let (daemon, mut primary) = (site.start(), site.connect(PRIMARY));
    let always = ["203.0.113.0/24", "2001:db8:1::/48", "2001:db8:2::/48"];
    wait_for_table(
        &mut primary,
        &[&always[..], &["198.51.100.0/24", "2001:db8:3::/48"]].concat(),
    );
    let sent = &primary
        .routes()
        .unwrap()
        .get(&prefix(always[0]))
        .unwrap()
        .attributes;
    assert_eq!(
        (&sent.communities[..], sent.med),
        (&[Community(64500 << 16 | 1)][..], Some(7))
    );
    site.wait_for_route(always[0], "blackhole");
    site.wait_for_route(always[1], "blackhole");
    site.wait_for_route(always[2], "unreachable");
    site.wait_for_route("198.51.100.0/24", &format!("via {gateway}"));
    site.wait_for_route("2001:db8:3::/48", "via fe80::9");
    link.far.set_down().unwrap();
    wait_for_table(&mut primary, &always);

    crash(daemon);
    let mut daemon = site.start();
    site.wait_for_shown("route 2001:db8:2::/48", "/0/discard", "unreachable");
    assert_eq!(site.show("status")["install_failures"], 0);
    daemon.signal(Signal::SIGTERM).unwrap();
    daemon.wait().unwrap();
    always
        .iter()
        .for_each(|prefix| site.wait_for_route(prefix, ""));
}

#[test]
fn a_fallback_yields_to_a_learned_route_and_a_static_route_resolves_next_hops() {
    let site = Site::new();
    let gateway = site.links[BACKUP].far.ipv4;
    let routes = format!(
        "[[static]]\nprefix = '0.0.0.0/0'\nunreachable = true\nfallback = true\n[[static]]\nprefix = '203.0.113.1/32'\nvia = '{gateway}'"
    );
    site.configure(&(site.remote_config() + &routes));
    let (_daemon, primary) = (site.start(), site.connect(PRIMARY));
    site.wait_for_route("default", "unreachable");
    primary
        .announce(
            &Site::own_path(PRIMARY),
            IpAddr::from([203, 0, 113, 1]),
            &[prefix("0.0.0.0/0")],
        )
        .unwrap();
    site.wait_for_route("default", &format!("via {gateway}"));
    primary.close();
    site.wait_for_route("default", "unreachable");
}

#[test]
fn redistribution_follows_the_kernel_and_leaves_our_own_routes_out() {
    let site = Site::new();
    site.configure(
        &(site.remote_config()
            + r#"[redistribute]
        kernel = "kernel"
        connected = "connected"
        [[policy.kernel]]
        unless.protocol = "dhcp"
        action = "accept"
        [[policy.connected]]
        if.interface = "l?"
        action = "accept""#),
    );
    let (daemon, mut primary, backup) = (site.start(), site.connect(PRIMARY), site.connect(BACKUP));
    let gateway = site.links[CUSTOMER].far.ipv4;
    site.announce(BACKUP, &backup, &[prefix("10.1.0.0/16")]);
    site.ip("route add blackhole 2001:db8::7");
    site.ip("address add 203.0.113.53/32 dev lo");
    site.ip(&format!("route add 10.2.0.0/16 via {gateway}"));
    site.ip(&format!("route add 10.3.0.0/16 via {gateway} proto dhcp"));
    site.ip(&format!("route add 10.4.0.0/16 via {gateway} table 7"));
    wait_for_table(
        &mut primary,
        &[
            "10.1.0.0/16",
            "2001:db8::7/128",
            "203.0.113.53/32",
            "10.2.0.0/16",
        ],
    );

    backup.close();
    site.links[CUSTOMER].near.set_down().unwrap();
    site.ip("address del 203.0.113.53/32 dev lo");
    wait_for_table(&mut primary, &["2001:db8::7/128"]);
    site.configure(&site.remote_config());
    reload(&daemon);
    wait_for_table(&mut primary, &[]);
}

#[test]
fn black_holes_by_policy_and_by_next_hop_drop_traffic_and_are_passed_on() {
    let site = Site::new();
    let policy = "[[policy.in]]\nif.community = 'blackhole'\ndiscard = true\n[[policy.in]]\naction = 'accept'\n[[static]]\nprefix = '100::/64'\ndiscard = true\ncommunity = 'no-advertise'";
    site.configure(
        &(site
            .remote_config()
            .replace("import = \"accept-all\"", "import = 'in'")
            + policy),
    );
    site.ip("route add blackhole 192.0.2.66");
    let (_daemon, mut primary, customer) =
        (site.start(), site.connect(PRIMARY), site.connect(CUSTOMER));
    let plain = Site::own_path(CUSTOMER);
    let tagged = PathAttributes {
        communities: vec![Community(0xffff_029a)],
        ..plain.clone()
    };
    for (victim, black_hole) in [
        ("203.0.113.9/32", "192.0.2.66"),
        ("2001:db8:7::9/128", "100::1"),
    ] {
        let gateway = site.gateway(CUSTOMER, prefix(victim));
        for (attributes, next_hop) in [(&tagged, gateway), (&plain, black_hole.parse().unwrap())] {
            customer
                .announce(attributes, next_hop, &[prefix(victim)])
                .unwrap();
            site.wait_for_route(victim, "blackhole");
            wait_for_table(&mut primary, &[victim]);
            customer
                .announce(&plain, gateway, &[prefix(victim)])
                .unwrap();
            site.wait_for_route(victim, &format!("via {gateway}"));
        }
        customer.withdraw(&[prefix(victim)]).unwrap();
        site.wait_for_route(victim, "");
    }
    assert_eq!(site.show("status")["install_failures"], 0);
}

#[test]
fn routes_go_to_their_own_table_with_a_source_while_the_host_has_it() {
    let site = Site::new();
    let fib = "[fib]\ntable = 1000\nmetric = 50\nkeep-on-stop = true\nsource-ipv4 = '198.19.0.1'\nsource-ipv6 = '2001:db8::1'";
    site.configure(&site.standard_config().replace("[fib]", fib));
    site.ip("route add blackhole 10.1.0.0/16 metric 50");
    site.ip("route add blackhole 10.2.0.0/16 metric 50 table 1000");
    let (mut daemon, primary, backup) = (site.start(), site.connect(PRIMARY), site.connect(BACKUP));
    let prefixes = ["10.1.0.0/16", "10.2.0.0/16", "2001:db8:7::/48"].map(prefix);
    site.announce(PRIMARY, &primary, &prefixes);
    site.announce(BACKUP, &backup, &prefixes);
    for (route, source) in [
        ("10.1.0.0/16 table 1000", "198.19.0.1"),
        ("2001:db8:7::/48 table 1000", "2001:db8::1"),
    ] {
        site.wait_for_route(route, "proto 179 metric 50");
        site.ip(&format!("address add {source} dev lo"));
        site.wait_for_route(route, &format!("src {source} metric 50"));
        site.ip(&format!(
            "address del {} dev lo",
            ipnet::IpNet::from(source.parse::<IpAddr>().unwrap())
        ));
        site.wait_for_route(route, "proto 179 metric 50");
    }
    site.wait_for_route("10.2.0.0/16 table 1000", "blackhole");
    site.ip("route del 10.2.0.0/16 metric 50 table 1000");
    site.wait_for_route("10.2.0.0/16 table 1000", "proto 179");

    let address = prefixes[1].addr();
    assert_eq!(site.namespace.gateway(address).unwrap(), None);
    site.ip("rule add priority 100 table 1000");
    daemon.signal(Signal::SIGTERM).unwrap();
    daemon.wait().unwrap();
    assert_eq!(
        site.namespace.gateway(address).unwrap(),
        Some(site.gateway(PRIMARY, prefixes[1]))
    );
}

#[test]
fn the_first_static_route_of_a_prefix_that_resolves_is_used() {
    let site = Site::new();
    let [second, first] = [BACKUP, CUSTOMER].map(|index| site.links[index].far.ipv4);
    let (ours, behind) = ("203.0.113.0/24", "198.51.100.0/24");
    let targets = [
        "via = '192.0.2.9'".into(),
        format!("via = '{second}'"),
        "unreachable = true\nmed = 7".into(),
    ];
    let routes = targets.map(|target: String| format!("[[static]]\nprefix = '{ours}'\n{target}\n"));
    site.configure(&(site.remote_config() + &routes.concat()));
    let (_daemon, mut primary) = (site.start(), site.connect(PRIMARY));
    let next_hop = IpAddr::from([203, 0, 113, 1]);
    primary
        .announce(&Site::own_path(PRIMARY), next_hop, &[prefix(behind)])
        .unwrap();
    let wait_for_gateway = |gateway| {
        for prefix in [ours, behind] {
            site.wait_for_route(prefix, &format!("via {gateway}"));
        }
    };
    wait_for_gateway(second);
    site.ip(&format!("route add 192.0.2.0/24 via {first}"));
    wait_for_gateway(first);
    site.ip("route del 192.0.2.0/24");
    wait_for_gateway(second);

    site.links[BACKUP].far.set_down().unwrap();
    site.wait_for_route(ours, "unreachable");
    site.wait_for_route(behind, "");
    primary
        .wait_for_routes("the last one's MED", |routes| {
            routes
                .get(&prefix(ours))
                .is_some_and(|it| it.attributes.med == Some(7))
        })
        .unwrap();
    site.links[BACKUP].far.set_up().unwrap();
    wait_for_gateway(second);
}

#[test]
fn a_redistributed_route_loses_to_a_learned_one_only_as_a_fallback() {
    let site = Site::new();
    let configure = |fallback: bool| {
        let rest = format!(
            "[redistribute]\nkernel = 'p'\n[[policy.p]]\nfallback = {fallback}\naction = 'accept'"
        );
        site.configure(&(site.standard_config() + &rest));
    };
    configure(false);
    site.ip("route add blackhole 203.0.113.0/24");
    let (daemon, primary) = (site.start(), site.connect(PRIMARY));
    site.announce(PRIMARY, &primary, &[prefix("203.0.113.0/24")]);
    let route = "route 203.0.113.0/24";
    site.wait_for_shown(route, "/0/paths/1/reason", "not originated here");
    configure(true);
    reload(&daemon);
    site.wait_for_shown(
        route,
        "/0/paths/1/reason",
        "a fallback, and there is a learned route",
    );
    primary.close();
    site.wait_for_shown(route, "/0/paths/0/source", "kernel");
}

#[test]
fn a_device_route_needs_no_gateway_resolves_next_hops_and_has_a_backup() {
    let site = Site::new();
    let routes = ["203.0.113.0/24", "2001:db8:1::/48"];
    site.configure(&format!(
        "{}[[static]]\nprefix = {routes:?}\ninterface = 'link3'",
        site.remote_config()
    ));
    let (daemon, mut primary) = (site.start(), site.connect(PRIMARY));
    wait_for_table(&mut primary, &routes);
    routes
        .iter()
        .for_each(|it| site.wait_for_route(it, "dev link3 proto 179"));
    for (route, next_hop) in [
        ("10.1.0.0/16", "203.0.113.7"),
        ("2001:db8:7::/48", "2001:db8:1::7"),
    ] {
        let address: IpAddr = next_hop.parse().unwrap();
        primary
            .announce(&Site::own_path(PRIMARY), address, &[prefix(route)])
            .unwrap();
        site.wait_for_route(route, &format!("via {next_hop} dev link3"));
    }

    crash(daemon);
    let (_daemon, backup) = (site.start(), site.connect(BACKUP));
    site.announce(BACKUP, &backup, &routes.map(prefix));
    for route in routes {
        site.wait_for_route(route, "nhid");
        let address = prefix(route).hosts().nth(9).unwrap();
        assert!(
            site.ip(&format!("route get {address}"))
                .contains("dev link3")
        );
    }
    site.links[CUSTOMER].far.set_down().unwrap();
    for route in routes {
        site.wait_for_route(
            route,
            &format!(
                "via {} dev link2 proto 179",
                site.gateway(BACKUP, prefix(route))
            ),
        );
    }
    assert_eq!(site.show("status")["install_failures"], 0);
}

#[test]
fn a_static_route_may_do_without_the_source_address() {
    let site = Site::new();
    site.ip("address add 198.19.0.1 dev lo");
    let configure = |has_source: bool| {
        let config = site
            .standard_config()
            .replace("[fib]", "[fib]\nsource-ipv4 = '198.19.0.1'");
        site.configure(&format!(
            "{config}[[static]]\nprefix = '10.1.0.0/16'\nvia = '198.18.1.2'\nsource = {has_source}"
        ));
    };
    configure(false);
    let daemon = site.start();
    site.wait_for_route("10.1.0.0/16", "proto 179 metric");
    for (has_source, shown) in [
        (true, "proto 179 src 198.19.0.1"),
        (false, "proto 179 metric"),
    ] {
        configure(has_source);
        reload(&daemon);
        site.wait_for_route("10.1.0.0/16", shown);
    }
}

#[test]
fn with_a_weight_a_route_of_our_own_stands_between_learned_ones() {
    let site = Site::new();
    let own = "weight = 200\n[redistribute]\nconnected = 'in'\n[[policy.in]]\nif.interface = 'lo'\nset-weight = 150\naction = 'accept'\n\
               [[static]]\nprefix = '10.1.0.0/16'\ndiscard = true\nweight = 150";
    site.configure(&(site.standard_config() + own));
    site.ip("address add 10.2.0.1/16 dev lo");
    let (daemon, light, heavy) = (site.start(), site.connect(PRIMARY), site.connect(CUSTOMER));
    let routes = ["10.1.0.0/16", "10.2.0.0/16"];
    site.announce(PRIMARY, &light, &routes.map(prefix));
    for route in routes {
        site.wait_for_shown(
            &format!("route {route}"),
            "/0/paths/1/reason",
            "lower weight",
        );
        assert!(site.show(&format!("route {route}"))[0]["paths"][0]["neighbor"].is_null());
    }
    site.announce(CUSTOMER, &heavy, &routes.map(prefix));
    site.wait_for_kernel(CUSTOMER, &routes.map(prefix));

    // At the same weight ours wins, even with a longer path.
    let own = own.replace("200", "150") + "\nas-path = [1, 2, 3, 4]";
    site.configure(&(site.standard_config() + &own));
    reload(&daemon);
    site.wait_for_route(routes[0], "blackhole");
}

#[test]
fn redistribution_knows_a_routes_type_and_metric_and_goes_before_a_fallback() {
    let site = Site::new();
    let own = "[redistribute]\nkernel = 'in'\n[[policy.in]]\nif.route-type = ['unicast', 'blackhole']\nset-med = 'igp-cost'\naction = 'accept'\n\
               [[static]]\nprefix = '10.1.0.0/16'\ndiscard = true\nfallback = true\nmed = 5";
    site.configure(&(site.standard_config() + own));
    site.ip("route add unreachable 10.3.0.0/16");
    site.ip("route add prohibit 10.4.0.0/16");
    site.ip("route add blackhole 10.2.0.0/16");
    let (_daemon, mut primary) = (site.start(), site.connect(PRIMARY));
    wait_for_table(&mut primary, &["10.1.0.0/16", "10.2.0.0/16"]);
    for (order, med) in [("add", 77), ("del", 5)] {
        site.ip(&format!(
            "route {order} 10.1.0.0/16 via 198.18.2.2 metric 77"
        ));
        let has_med = |routes: &pbgp_lab::ReceivedRoutes| {
            (routes.get(&prefix("10.1.0.0/16"))).is_some_and(|it| it.attributes.med == Some(med))
        };
        primary.wait_for_routes("the MED", has_med).unwrap();
    }
    wait_for_table(&mut primary, &["10.1.0.0/16", "10.2.0.0/16"]);
}

#[test]
fn a_next_hop_under_an_unreachable_static_route_does_not_resolve_by_the_default() {
    let site = Site::new();
    let own = "[next-hops]\nresolve-via-default = true\n[[static]]\nprefix = '10.0.0.0/8'\nunreachable = true";
    site.configure(&(site.remote_config() + own));
    site.ip("route add default via 198.18.2.2");
    let (_daemon, primary) = (site.start(), site.connect(PRIMARY));
    for (route, next_hop) in [
        ("192.0.2.0/24", [10, 0, 0, 1]),
        ("198.51.100.0/24", [11, 0, 0, 1]),
    ] {
        primary
            .announce(
                &Site::own_path(PRIMARY),
                IpAddr::from(next_hop),
                &[prefix(route)],
            )
            .unwrap();
    }
    site.wait_for_route("198.51.100.0/24", "via 198.18.2.2");
    site.wait_for_shown(
        "route 192.0.2.0/24",
        "/0/paths/0/reason",
        "unreachable next hop",
    );
}

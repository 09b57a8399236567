//! The next hop that a neighbor is given.

use std::net::IpAddr;

use pbgp_lab::Neighbor;

use crate::site::{CUSTOMER, PRIMARY, Site, prefix, reload};

fn wait_for_next_hop(neighbor: &mut Neighbor, route: &str, next_hop: impl Into<IpAddr>) {
    let next_hop = next_hop.into();
    let is_right = |routes: &pbgp_lab::ReceivedRoutes| {
        (routes.get(&prefix(route))).is_some_and(|it| it.next_hop.address() == next_hop)
    };
    neighbor
        .wait_for_routes(&format!("{route} via {next_hop}"), is_right)
        .unwrap();
}

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// The customer's export policy is `rules`, and then accepts.
fn with_export(site: &Site, rules: &[&str]) -> String {
    let config = site.remote_config();
    let head = config.strip_suffix("export = \"accept-all\"\n").unwrap();
    let rules = rules.iter().chain(&["action = 'accept'"]);
    let rules = String::from_iter(rules.map(|it| format!("[[policy.out]]\n{it}\n")));
    format!("{head}export = 'out'\n{rules}")
}

#[test]
fn a_third_party_on_the_shared_network_stays_the_next_hop_if_asked() {
    let site = Site::new();
    let ours = &site.links[CUSTOMER].near;
    let own = "[[static]]\nprefix = '10.3.0.0/16'\nvia = '198.18.3.9'";
    let configure = |is_on: bool| {
        let config = site.remote_config();
        site.configure(&format!("{config}third-party-next-hop = {is_on}\n{own}"));
    };
    configure(true);
    let (daemon, primary, mut customer) =
        (site.start(), site.connect(PRIMARY), site.connect(CUSTOMER));
    let near = [
        ("10.1.0.0/16", "198.18.3.7"),
        ("2001:db8:1::/48", "2001:2:0:3::7"),
    ];
    for (route, next_hop) in near {
        let path = Site::own_path(PRIMARY);
        primary
            .announce(&path, address(next_hop), &[prefix(route)])
            .unwrap();
        wait_for_next_hop(&mut customer, route, address(next_hop));
    }
    wait_for_next_hop(&mut customer, "10.3.0.0/16", address("198.18.3.9"));
    site.announce(PRIMARY, &primary, &[prefix("10.2.0.0/16")]);
    wait_for_next_hop(&mut customer, "10.2.0.0/16", ours.ipv4);

    // The link keeps its route to the third party, but we no longer share that network.
    site.ip("address add 2001:2:0:9::1/64 dev link3");
    site.ip("route add 2001:2:0:3::/64 dev link3 metric 9");
    site.ip("address del 2001:2:0:3::1/64 dev link3");
    wait_for_next_hop(&mut customer, near[1].0, address("2001:2:0:9::1"));

    configure(false);
    reload(&daemon);
    wait_for_next_hop(&mut customer, near[0].0, ours.ipv4);
    wait_for_next_hop(&mut customer, "10.3.0.0/16", ours.ipv4);
}

#[test]
fn unchanged_keeps_a_learned_next_hop_and_gives_our_own_routes_their_gateways() {
    let site = Site::new();
    let own = "[redistribute]\nkernel = 'accept-all'\n[[static]]\nprefix = '10.3.0.0/16'\nvia = '198.18.2.9'\n\
               [[static]]\nprefix = '10.4.0.0/16'\ndiscard = true";
    site.configure(&(with_export(&site, &["set-next-hop = 'unchanged'"]) + own));
    site.ip("route add 10.2.0.0/16 via 203.0.113.1 dev link2 onlink");
    let (_daemon, primary, mut customer) =
        (site.start(), site.connect(PRIMARY), site.connect(CUSTOMER));
    site.announce(PRIMARY, &primary, &[prefix("10.1.0.0/16")]);
    for (route, next_hop) in [
        ("10.1.0.0/16", "198.18.1.2"),
        ("10.2.0.0/16", "203.0.113.1"),
        ("10.3.0.0/16", "198.18.2.9"),
        ("10.4.0.0/16", "198.18.3.1"),
    ] {
        wait_for_next_hop(&mut customer, route, address(next_hop));
    }
}

#[test]
fn a_rule_for_one_family_does_not_undo_that_for_the_other() {
    let site = Site::new();
    let rules = ["set-next-hop = '192.0.2.66'", "set-next-hop = '100::1'"];
    let own = "[[static]]\nprefix = ['10.2.0.0/16', '2001:db8:2::/48']\ndiscard = true";
    site.configure(&(with_export(&site, &rules) + own));
    let (_daemon, primary, mut customer) =
        (site.start(), site.connect(PRIMARY), site.connect(CUSTOMER));
    site.announce(
        PRIMARY,
        &primary,
        &["10.1.0.0/16", "2001:db8:1::/48"].map(prefix),
    );
    for number in [1, 2] {
        wait_for_next_hop(
            &mut customer,
            &format!("10.{number}.0.0/16"),
            address("192.0.2.66"),
        );
        wait_for_next_hop(
            &mut customer,
            &format!("2001:db8:{number}::/48"),
            address("100::1"),
        );
    }
}

//! Import, export and kernel policies, and their reload.

use std::net::IpAddr;

use ipnet::IpNet;
use pbgp_lab::{Neighbor, wait_until};
use pbgp_wire::{AsPath, Asn, Community, Message, PathAttributes};

use crate::site::{BACKUP, CUSTOMER, PRIMARY, Site, prefix, reload, wait_for_log};

/// The standard site, where the primary's routes go through the policy `in`.
pub fn filtered(site: &Site, definitions: &str) -> String {
    let standard = site.standard_config();
    standard.replacen(
        "import = \"accept-all\"",
        "import = [\"in\", \"accept-all\"]",
        1,
    ) + definitions
}

/// Has the primary announce each prefix with the path that follows its own AS.
pub fn announce(site: &Site, primary: &Neighbor, routes: &[(&str, &[u32])]) {
    for &(text, path) in routes {
        let asns = [&[Site::asn(PRIMARY)], path].concat();
        let attributes = PathAttributes {
            as_path: AsPath::sequence(asns.into_iter().map(Asn)),
            communities: vec![Community::new(64500, 1), Community::new(64501, 2)],
            ..PathAttributes::default()
        };
        let prefix = prefix(text);
        primary
            .announce(&attributes, site.gateway(PRIMARY, prefix), &[prefix])
            .unwrap();
    }
}

pub fn wait_for_exactly(neighbor: &mut Neighbor, expected: &[&str]) {
    neighbor
        .wait_for_routes(&format!("{expected:?}"), |routes| {
            routes.len() == expected.len()
                && expected
                    .iter()
                    .all(|text| routes.get(&prefix(text)).is_some())
        })
        .unwrap();
}

/// The prefixes in all UPDATEs that `neighbor` gets, up to one about `last`.
pub fn mentioned_until(neighbor: &mut Neighbor, last: &str) -> Vec<IpNet> {
    let mut mentioned = Vec::new();
    wait_until(last, || {
        let note = |_, message: &Message| {
            if let Message::Update(update) = message {
                let announced = update.announced.iter().map(|group| &group.prefixes);
                mentioned.extend(
                    announced
                        .chain(&update.withdrawn)
                        .flat_map(|list| list.iter()),
                );
            }
        };
        neighbor.read(note).unwrap();
        mentioned.contains(&prefix(last))
    })
    .unwrap();
    mentioned
}

#[test]
fn routes_are_filtered_and_changed_on_the_way_in_and_out() {
    let site = Site::new();
    let config = filtered(
        &site,
        r#"
        [[policy.in]]
        if.prefix = ["10.0.0.0/8+", "0.0.0.0/0 ge 25"]
        action = "reject"
        [[policy.in]]
        if.as-path = "666 .+"
        action = "reject"
        [[policy.in]]
        remove-community = "64500:*"
        add-community = ["64500:7", "64500:1:2", "rt:64500:3"]

        [[policy.out]]
        if.community = "64500:7"
        if.family = "ipv4"
        remove-private-as = true
        prepend = 2
        set-med = 30
        set-next-hop = "198.18.9.9"
        action = "accept"
        "#,
    );
    let (head, tail) = config.rsplit_once("export = \"accept-all\"").unwrap();
    site.configure(&format!("{head}export = \"out\"{tail}"));
    let _daemon = site.start();
    let (primary, mut customer) = (site.connect(PRIMARY), site.connect(CUSTOMER));
    let routes: [(_, &[_]); 5] = [
        ("10.1.0.0/16", &[1]),
        ("192.0.2.0/25", &[1]),
        ("198.51.100.0/24", &[666, 1]),
        ("2001:db8::/32", &[1]),
        ("203.0.113.0/24", &[65000, 666]),
    ];
    announce(&site, &primary, &routes);
    let accepted = ["2001:db8::/32", "203.0.113.0/24"].map(prefix);
    site.wait_for_kernel(PRIMARY, &accepted);
    wait_for_exactly(&mut customer, &["203.0.113.0/24"]);

    let route = customer.routes().unwrap().get(&accepted[1]).unwrap();
    let sent = &route.attributes;
    assert_eq!(sent.as_path.to_string(), "64500 64500 64500 64501 666");
    assert_eq!(sent.med, Some(30));
    assert_eq!(
        sent.communities,
        [Community::new(64501, 2), Community::new(64500, 7)]
    );
    assert_eq!(sent.large_communities[0].to_string(), "64500:1:2");
    assert_eq!(sent.extended_communities[0].to_string(), "rt:64500:3");
    assert_eq!(route.next_hop.address(), IpAddr::from([198, 18, 9, 9]));
}

#[test]
fn a_reload_follows_a_sets_file_and_sends_only_what_differs() {
    let site = Site::new();
    let rules = "[prefix-set.wanted]\nfile = \"wanted\"\n[[policy.in]]\nunless.prefix = \"wanted\"\naction = \"reject\"\n";
    site.configure(&filtered(&site, rules));
    site.replace("wanted", "10.1.0.0/16\n10.9.0.0/16+\n");
    let daemon = site.start();
    let (primary, mut customer) = (site.connect(PRIMARY), site.connect(CUSTOMER));
    announce(
        &site,
        &primary,
        &[("10.2.0.0/16", &[]), ("10.1.0.0/16", &[])],
    );
    wait_for_exactly(&mut customer, &["10.1.0.0/16"]);

    site.replace("wanted", "10.2.0.0/16\n10.3.0.0/61\n");
    reload(&daemon);
    wait_for_log(&daemon, "line 2");
    site.replace("wanted", "\u{feff}10.9.0.0/16 le 32\r\n10.1.0.0/16\r\n");
    reload(&daemon);
    announce(&site, &primary, &[("10.9.1.0/24", &[])]);
    assert_eq!(
        mentioned_until(&mut customer, "10.9.1.0/24"),
        [prefix("10.9.1.0/24")]
    );

    site.replace("wanted", "10.1.0.0/16\n10.2.0.0/16\n10.9.0.0/16+\n");
    reload(&daemon);
    assert_eq!(
        mentioned_until(&mut customer, "10.2.0.0/16"),
        [prefix("10.2.0.0/16")]
    );
    assert!(!daemon.stderr().contains("session down"));
}

#[test]
fn a_preference_moves_traffic_and_the_kernel_policy_picks_what_is_installed() {
    let site = Site::new();
    let daemon = site.start();
    let (primary, backup, mut customer) = (
        site.connect(PRIMARY),
        site.connect(BACKUP),
        site.connect(CUSTOMER),
    );
    let routes = ["10.1.0.0/16", "10.2.0.0/24"].map(prefix);
    site.announce(PRIMARY, &primary, &routes);
    site.announce(BACKUP, &backup, &routes);
    site.wait_for_kernel(PRIMARY, &routes);

    let rules = "[[policy.in]]\nset-local-pref = 50\n[[policy.short]]\nif.prefix = \"0.0.0.0/0 le 16\"\naction = \"accept\"\n";
    site.configure(&filtered(&site, rules).replace("[fib]\n", "[fib]\npolicy = \"short\"\n"));
    reload(&daemon);
    site.wait_for_kernel(BACKUP, &routes[..1]);
    let is_backups = |path: &AsPath| path.origin_asn() == Some(Asn(Site::asn(BACKUP)));
    customer
        .wait_for_routes("both of the backup's routes", |routes| {
            routes
                .iter()
                .filter(|(_, route)| is_backups(&route.attributes.as_path))
                .count()
                == 2
        })
        .unwrap();
}

#[test]
fn a_filtered_route_shows_the_community_of_the_rule_that_rejected_it() {
    let site = Site::new();
    let rule = "[[policy.in]]\nif.origin-as = 7\nadd-community = '64500:7:2'\naction = 'reject'";
    site.configure(&filtered(&site, rule));
    let (_daemon, primary) = (site.start(), site.connect(PRIMARY));
    announce(&site, &primary, &[("10.1.0.0/24", &[7])]);
    let list = |name| format!("neighbor {} {name}", site.links[PRIMARY].far.ipv4);
    let tag = "/0/paths/0/large_communities/0";
    site.wait_for_shown(&list("filtered"), tag, "64500:7:2");
    let received = site.show(&list("received"));
    assert_eq!(
        (&received[0]["prefix"], received.pointer(tag)),
        (&"10.1.0.0/24".into(), None)
    );
}

#[test]
fn rules_log_their_routes_both_ways_and_a_flood_is_cut_short() {
    let site = Site::new();
    let rules = "[[policy.in]]\nname = 'bogon'\nif.origin-as = 7\nlog = true\naction = 'reject'\n\
                 [[policy.out]]\nlog = true\naction = 'reject'";
    site.configure(&filtered(&site, rules).replace("export = \"accept-all\"", "export = 'out'"));
    let (daemon, primary, _customer) =
        (site.start(), site.connect(PRIMARY), site.connect(CUSTOMER));
    for block in 0..100 {
        announce(&site, &primary, &[(&format!("10.{block}.0.0/24"), &[7])]);
    }
    announce(&site, &primary, &[("11.0.0.0/24", &[8])]);
    wait_for_log(&daemon, "route rejected by policy out, rule 1");
    let log = daemon.stderr();
    let lines = Vec::from_iter(
        log.lines()
            .filter(|it| it.contains("route rejected by policy in, rule 1 (bogon)")),
    );
    assert_eq!(lines.len(), 5, "{log}");
    let sender = site.links[PRIMARY].far.ipv4.to_string();
    assert!(
        [&sender, "10.0.0.0/24", "64501 7"]
            .iter()
            .all(|it| lines[0].contains(it)),
        "{log}"
    );
}

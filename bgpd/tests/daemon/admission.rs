//! Neighbors that have no address or AS in the configuration, another AS of ours, and limits.

use std::net::Ipv4Addr;

use pbgp_lab::{Daemon, RouterConfig, Script};
use pbgp_wire::{Asn, ErrorCode};

use crate::site::{BACKUP, CUSTOMER, Link, PRIMARY, Site, prefix, wait_for_log, wait_for_table};

const OPEN: &str = "import = 'accept-all'\nexport = 'accept-all'\n";

#[test]
fn a_range_admits_any_external_as_up_to_its_limit() {
    let site = Site::new();
    site.configure(&format!(
        "{}[[neighbor]]\nrange = '0.0.0.0/0'\nasn = 'external'\nmax-neighbors = 2\n{OPEN}",
        Site::config_head()
    ));
    let daemon = site.start();
    let attempt = |index: usize, asn| {
        let Link { near, far } = &site.links[index];
        let stream = far
            .namespace
            .connect(far.ipv4.into(), (near.ipv4, 179).into());
        Script::new(asn, far.ipv4).establish(stream.unwrap())
    };
    let refusal = attempt(PRIMARY, 64500).err().unwrap().to_string();
    assert!(refusal.contains("bad peer AS"), "{refusal}");
    let (primary, mut backup) = (site.connect(PRIMARY), site.connect(BACKUP));
    site.announce(PRIMARY, &primary, &[prefix("10.0.0.0/8")]);
    wait_for_table(&mut backup, &["10.0.0.0/8"]);
    site.wait_for_shown("neighbors AS64502", "/0/admitted_by", "0.0.0.0/0");
    assert!(attempt(CUSTOMER, 64503).is_err());
    wait_for_log(&daemon, "no room for another neighbor");

    primary.close();
    site.wait_for_shown("neighbors", "/0/asn", 64502);
    site.connect(CUSTOMER);
}

#[test]
fn a_range_has_one_password_for_all() {
    let site = Site::new();
    let Link { near, far } = &site.links[PRIMARY];
    let other = Site::with_links(far.namespace.clone(), 0);
    let keys = format!("{OPEN}md5-password = 'shared'\n");
    site.configure(&format!(
        "{}[[neighbor]]\nrange = '0.0.0.0/0'\nasn = 64501\n{keys}",
        Site::config_head()
    ));
    other.configure(&format!(
        "{}[[neighbor]]\naddress = '{}'\nasn = 64500\n{keys}",
        Site::config_head().replace("64500", "64501"),
        near.ipv4
    ));
    let _daemons = [site.start(), other.start()];
    site.wait_for_shown("neighbors", "/0/state", "established");
}

#[test]
fn an_unnumbered_neighbor_is_found_by_its_advertisements() {
    let site = Site::new();
    let Link { near, far } = &site.links[PRIMARY];
    site.configure(&format!(
        "networks = ['10.1.0.0/16']\n{}[[neighbor]]\ninterface = '{}'\nasn = 'external'\n{OPEN}",
        Site::config_head(),
        near.name
    ));
    site.ip(&format!("address flush dev {} scope global", near.name));
    let _daemon = site.start();
    site.wait_for_shown(&format!("neighbors {}", near.name), "/0/address", "::");

    let frr = Daemon::Frr
        .find()
        .unwrap()
        .start(
            &far.namespace,
            &RouterConfig::new(64501, Ipv4Addr::new(198, 18, 0, 9)),
        )
        .unwrap();
    let neighbor = format!("neighbor {} interface remote-as external", far.name);
    frr.configure(&[
        "router bgp 64501",
        "no bgp ebgp-requires-policy",
        "no bgp network import-check",
        &neighbor,
        "address-family ipv4 unicast",
        &format!("neighbor {} activate", far.name),
        "network 10.2.0.0/16",
    ])
    .unwrap();
    site.wait_for_route("10.2.0.0/16", "via inet6 fe80:");
    Site::with_links(far.namespace.clone(), 0).wait_for_route("10.1.0.0/16", "via inet6 fe80:");
}

#[test]
fn a_local_as_stands_in_for_ours_and_loops_through_either() {
    let site = Site::new();
    site.configure(&(site.standard_config() + "local-as = 64999"));
    let (_daemon, primary, mut customer) =
        (site.start(), site.connect(PRIMARY), site.connect(CUSTOMER));
    assert_eq!(customer.remote_open().asn, Asn(64999));
    site.announce(PRIMARY, &primary, &[prefix("10.0.0.0/8")]);
    wait_for_table(&mut customer, &["10.0.0.0/8"]);
    let sent = customer
        .routes()
        .unwrap()
        .iter()
        .next()
        .unwrap()
        .1
        .attributes
        .clone();
    assert_eq!(sent.as_path.to_string(), "64999 64501");

    customer
        .announce(
            &sent,
            site.gateway(CUSTOMER, prefix("10.0.0.0/8")),
            &[prefix("10.0.0.0/8")],
        )
        .unwrap();
    site.wait_for_shown(
        "neighbor 64503 filtered",
        "/0/paths/0/reason",
        "a loop: its AS path has our AS",
    );
}

#[test]
fn a_limit_may_count_one_family_after_the_filter_or_only_warn() {
    let site = Site::new();
    let limits = "prefix-limits = [{ max = 1, warn-only = true }, { max = 1, family = 'ipv6', count = 'accepted' }]";
    let policy = "[[policy.in]]\nunless.prefix = '2001:db8:f::/48+'\naction = 'accept'";
    site.configure(&format!(
        "{}{limits}\n{policy}",
        site.standard_config()
            .replace("import = \"accept-all\"", "import = 'in'")
    ));
    let (daemon, mut primary, mut customer) =
        (site.start(), site.connect(PRIMARY), site.connect(CUSTOMER));
    let passing = ["10.1.0.0/16", "10.2.0.0/16", "2001:db8:1::/48"];
    site.announce(
        CUSTOMER,
        &customer,
        &["2001:db8:f::/48", "2001:db8:f::/49"].map(prefix),
    );
    site.announce(CUSTOMER, &customer, &passing.map(prefix));
    wait_for_table(&mut primary, &passing);
    wait_for_log(&daemon, "more than 1 received prefixes");
    assert!(
        site.said("show neighbors")
            .contains("established (over a limit)")
    );

    site.announce(CUSTOMER, &customer, &[prefix("2001:db8:2::/48")]);
    let cease = customer.wait_for_close().unwrap().unwrap();
    assert_eq!(
        (cease.code, &cease.data[..]),
        (ErrorCode::MAXIMUM_PREFIXES, &[0, 2, 1, 0, 0, 0, 1][..])
    );
    wait_for_table(&mut primary, &[]);
}

#[test]
fn a_limit_on_what_is_sent_stops_a_leak() {
    let site = Site::new();
    site.configure(
        &(site.standard_config() + "prefix-limits = [{ max = 1, count = 'advertised' }]"),
    );
    let (_daemon, primary, mut customer) =
        (site.start(), site.connect(PRIMARY), site.connect(CUSTOMER));
    site.announce(
        PRIMARY,
        &primary,
        &["10.1.0.0/16", "10.2.0.0/16"].map(prefix),
    );
    assert_eq!(
        customer.wait_for_close().unwrap().unwrap().code,
        ErrorCode::MAXIMUM_PREFIXES
    );
}

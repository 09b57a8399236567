//! Lines whose meaning in FRR depends on other lines.

use std::path::Path;
use std::time::Duration;

use pbgp_config::Config;
use pbgp_frr::Severity;

use super::{converted, rig};
use crate::Desk;

const HEAD: &str = "\
router bgp 64500
 bgp router-id 192.0.2.1
 bgp bestpath compare-routerid
 neighbor 198.51.100.1 remote-as 64501
";

/// The remarks on `lines`, each as the first of its lines, its severity and its reason.
fn remarks(lines: &str) -> Vec<(String, Severity, String)> {
    let text = format!("{HEAD}{lines}\n");
    let conversion = pbgp_frr::convert(&text, Default::default());
    Config::parse(&conversion.toml, Path::new("converted")).unwrap();
    let remarks = conversion.remarks.into_iter().map(|remark| {
        let line = text.lines().nth(remark.lines.start() - 1).unwrap();
        (line.trim().into(), remark.severity, remark.reason)
    });
    remarks.collect()
}

const PREFER: &str = "route-map M permit 10\n set local-preference 200";
const IMPORT: &str = " neighbor 198.51.100.1 route-map M in\nroute-map M permit 10";

#[test]
fn what_pbgpd_would_do_otherwise_is_an_error() {
    let network = "network 10.0.0.0/8";
    for (lines, blamed, cause) in [
        (" redistribute ospf".into(), "redistribute ospf", "MED"),
        (
            " redistribute isis route-map M\nip prefix-list P permit 10.0.0.0/8\nroute-map M permit 10\n \
             match ip address prefix-list P\n set metric 5\nroute-map M permit 20".into(),
            "redistribute isis route-map M",
            "MED",
        ),
        (format!(" {network}\n{IMPORT}\n set weight 40000"), "set weight 40000", "our own wins"),
        (
            " redistribute connected\n neighbor 198.51.100.1 weight 32768".into(),
            "neighbor 198.51.100.1 weight 32768",
            "our own wins",
        ),
        (
            format!(" no bgp network import-check\n {network}\n redistribute connected route-map M\n{PREFER}"),
            network,
            "at times",
        ),
        (
            format!(" {network}\n redistribute connected route-map M\n{PREFER}\n match interface lo"),
            network,
            "at times",
        ),
        (
            " redistribute static\nip route 10.0.0.0/8 192.0.2.7\nip route 10.0.0.0/8 blackhole 250".into(),
            "ip route 10.0.0.0/8 blackhole 250",
            "one static route",
        ),
        (format!("{IMPORT}\n match origin igp\n match origin egp"), "match origin egp", "another match"),
        (
            format!("{IMPORT}\n match ip address 1\naccess-list 1 permit 10.0.0.0 0.255.0.255"),
            "access-list 1 permit 10.0.0.0 0.255.0.255",
            "gaps",
        ),
    ] {
        let mut errors = remarks(&lines);
        errors.retain(|(_, severity, _)| *severity == Severity::Error);
        assert!(
            matches!(&errors[..], [(line, _, reason)] if line == blamed && reason.contains(cause)),
            "{lines}\n{errors:?}"
        );
    }
}

#[test]
fn what_changes_no_route_is_at_most_a_note() {
    for (lines, note) in [
        (" redistribute ospf metric 7".into(), Some("beside pbgpd")),
        (
            " redistribute ospf route-map M\nroute-map M permit 10\n set metric 5\n on-match next\nroute-map M permit 20\n match interface lo".into(),
            Some("beside pbgpd"),
        ),
        (format!("{IMPORT}\n set weight 40000"), None),
        (" no bgp network import-check\n network 10.0.0.0/8\n redistribute connected".into(), None),
        (
            " no bgp network import-check\n network 10.0.0.0/8\nip route 10.0.0.0/8 192.0.2.7\nip route 10.0.0.0/8 192.0.2.8".into(),
            Some("whether or not it works"),
        ),
        (format!("{IMPORT}\n call ABSENT"), Some("the call does nothing")),
        (format!("{IMPORT}\n set comm-list ABSENT delete"), Some("nothing is deleted")),
        (" no bgp deterministic-med".into(), Some("order of arrival")),
        (" no bgp fast-external-failover".into(), Some("loses carrier")),
        (" bgp fast-external-failover".into(), Some("always does this")),
    ] {
        let found = remarks(&lines);
        let is_right = match (&found[..], note) {
            ([(_, Severity::Note, reason)], Some(note)) => reason.contains(note),
            _ => found.is_empty() && note.is_none(),
        };
        assert!(is_right, "{lines}\n{found:?}");
    }
}

#[test]
fn no_neighbor_lifts_the_shutdown_of_the_whole_router() {
    let text = format!("{HEAD} bgp shutdown\n no neighbor 198.51.100.1 shutdown\n");
    assert!(converted(&text, "").contains("disabled = true"));
}

#[test]
fn a_named_access_list_of_ios_is_taken_in_the_order_of_its_numbers() {
    let lines = " neighbor 198.51.100.1 distribute-list OURS out\n!\nip access-list standard OURS\n \
                 20 permit 11.0.0.0 0.255.255.255\n 10 deny 11.1.0.0 0.0.255.255\n";
    let ours = converted(&format!("{HEAD}{lines}"), "--from ios");
    assert!(
        ours.contains("if.prefix = \"11.1.0.0/16+\"") && ours.contains("\"11.0.0.0/8+\""),
        "{ours}"
    );
}

#[test]
fn no_message_repeats_a_secret() {
    let desk = Desk::new();
    let lines = [
        " neighbor 198.51.100.1 password 7 hunter2",
        " neighbor 198.51.100.1 Passwd hunter2",
        " neighbor 198.51.100.1 password=hunter2",
        " neighbor 198.51.100.1 password remote-as hunter2",
        " neighbor 198.51.100.1 password peer-group hunter2",
        " neighbor 198.51.100.1 timers password hunter2",
        " neighbor password hunter2",
        "snmp-server community hunter2 RO",
        "interface eth0",
        " ip rip authentication string hunter2",
        " ip ospf message-digest-key 1 md5 hunter2",
    ];
    desk.write("frr.conf", format!("{HEAD}{}\n", lines.join("\n")));
    let (written, messages) = desk.expect(1, "convert frr.conf --keep-going");
    assert!(
        written.contains("# frr.conf:10: error") && messages.contains("frr.conf:12"),
        "{messages}"
    );
    assert!(!(written + &messages).contains("hunter2"), "{messages}");
}

#[test]
fn timers_and_limits_on_what_is_sent_are_carried_over() {
    let load = |lines: &str| {
        let text = converted(&format!("{HEAD}{lines}\n"), "");
        Config::parse(&text, Path::new("converted")).unwrap()
    };
    let keepalive = |lines| load(lines).neighbors[0].session.extensions.keepalive_time;
    assert_eq!(keepalive(" timers bgp 2 8"), None);
    assert_eq!(keepalive(" timers bgp 5 60"), Some(Duration::from_secs(5)));
    assert_eq!(
        keepalive(" timers bgp 5 60\n neighbor 198.51.100.1 timers 60 9"),
        None
    );

    let limited = load(
        " neighbor 198.51.100.1 maximum-prefix-out 7\n neighbor 198.51.100.1 maximum-prefix 9",
    );
    let routing = &limited.neighbors[0].routing;
    assert_eq!(
        Vec::from_iter(routing.limits.iter().map(ToString::to_string)),
        ["9 accepted ipv4 prefixes", "7 advertised ipv4 prefixes"]
    );
    assert!(routing.withholding_limits().eq(&routing.limits[1..]));

    let polling = "exit\nrpki\n rpki polling_period 300";
    assert_eq!(load(polling).rpki.timers.refresh, None);
    let with_cache = load(&format!(
        "{polling}\n rpki cache 192.0.2.7 3323 preference 1"
    ));
    assert_eq!(
        with_cache.rpki.timers.refresh,
        Some(Duration::from_secs(300))
    );
}

/// The comment names prefixes for the neighbors to send.
const CORNERS: &str = "\
frr defaults datacenter
! 20.0.0.0/7 20.0.0.0/8 20.1.0.0/16 21.0.0.0/8 22.0.0.0/8 22.4.0.0/16
ip route 23.0.0.0/16 blackhole 250
ip route 24.0.0.0/16 198.19.200.1
router bgp 65000
 bgp router-id 198.19.0.1
 bgp bestpath compare-routerid
 bgp deterministic-med
 no bgp network import-check
 neighbor UP peer-group
 neighbor UP remote-as 65001
 neighbor DOWN peer-group
 neighbor DOWN remote-as 65002
 neighbor DOWN shutdown
 neighbor 198.19.1.2 peer-group UP
 neighbor 198.19.2.2 peer-group DOWN
 no neighbor 198.19.2.2 shutdown
 neighbor 198.19.3.2 remote-as 65003
 neighbor 198.19.4.2 remote-as 65000
 address-family ipv4 unicast
  network 23.0.0.0/16
  network 24.0.0.0/16
  network 198.19.1.0/24
  redistribute connected metric 9
  neighbor UP route-map IN in
  no neighbor 198.19.1.2 route-map IN in
  neighbor 198.19.3.2 distribute-list 101 in
 exit-address-family
exit
access-list 1 seq 5 deny 20.1.0.0 0.0.255.255
access-list 1 seq 10 permit 20.0.0.0 0.255.255.255
access-list 1 seq 15 permit 23.0.0.0 0.255.255.255
access-list 101 seq 5 permit ip 22.0.0.0 0.255.255.255 255.255.0.0 0.0.255.0
access-list 101 seq 10 permit ip host 21.0.0.0 host 255.0.0.0
route-map IN permit 10
 match ip address 1
 call ABSENT
 set local-preference 200
exit
";

#[test]
fn inheritance_wildcards_and_networks_come_out_as_in_frr() {
    let counts = rig::compare(CORNERS, &converted(CORNERS, ""), 1);
    let counts = counts.unwrap_or_else(|differences| panic!("{differences}"));
    assert!(
        0 < counts.accepted && counts.accepted < counts.offered,
        "{counts:?}"
    );
}

#[test]
fn a_kernel_routes_metric_becomes_its_med_and_a_static_route_may_name_only_a_link() {
    let lines = " redistribute kernel\n redistribute static\nip route 10.0.0.0/8 tun0";
    assert!(remarks(lines).iter().all(|it| it.1 != Severity::Error));
    let converted = pbgp_frr::convert(&format!("{HEAD}{lines}\n"), Default::default()).toml;
    for key in ["set-med = \"igp-cost\"", "interface = \"tun0\""] {
        assert!(converted.contains(key), "{converted}");
    }
}

//! A day's work with pbgpctl: searching, draining, rehearsing a reload, and reading events.

use pbgp_lab::{Neighbor, Process, Script, Signal};
use pbgp_wire::{AsPath, Asn, Community, PathAttributes};
use serde_json::Value;

use crate::site::{BACKUP, CUSTOMER, PRIMARY, Site, crash, prefix, reload, wait_for_table};

const TABLE: [&str; 3] = ["10.0.0.0/8", "10.1.0.0/16", "2001:db8::/32"];

/// Both providers have the table, whose prefixes carry 60, 30 and 10% of the traffic.
fn start(site: &Site, primary: &Script) -> (Process, [Neighbor; 3]) {
    let header = "# pbgp-rank 1\n";
    let lines = TABLE
        .iter()
        .zip([60, 30, 10])
        .map(|(prefix, bytes)| format!("{prefix}\t{bytes}\t1\n"));
    site.replace(
        "rank.tsv",
        &(header.to_owned() + &lines.collect::<String>()),
    );
    let daemon = site.start();
    let neighbors = [
        site.connect_as(PRIMARY, primary),
        site.connect(BACKUP),
        site.connect(CUSTOMER),
    ];
    for index in [PRIMARY, BACKUP] {
        site.announce(index, &neighbors[index], &TABLE.map(prefix));
        site.wait_for_shown("neighbors", &format!("/{index}/accepted"), 3);
    }
    site.wait_for_kernel(PRIMARY, &TABLE.map(prefix));
    (daemon, neighbors)
}

fn event_caused_by(site: &Site, cause: &str) -> Value {
    let is_it = |event: &Value| {
        event["ongoing"] == false && event["causes"][0].as_str().unwrap().ends_with(cause)
    };
    pbgp_lab::wait_for(cause, || {
        site.show("events")
            .as_array()?
            .iter()
            .find(|it| is_it(it))
            .cloned()
    })
    .unwrap()
}

#[test]
fn the_table_is_searched_by_all_that_is_given() {
    let site = Site::new();
    let (_daemon, [_, _, customer]) = &mut start(&site, &site.script(PRIMARY));
    let attributes = PathAttributes {
        as_path: AsPath::sequence([64503, 7].map(Asn)),
        communities: vec![Community(0x7_0001)],
        ..PathAttributes::default()
    };
    let many =
        Vec::from_iter((0..3000).map(|n| prefix(&format!("10.2.{}.{}/32", n / 256, n % 256))));
    customer
        .announce(&attributes, site.gateway(CUSTOMER, many[0]), &many)
        .unwrap();
    site.wait_for_shown("neighbors", "/2/accepted", 3000);
    for (flags, paths) in [
        ("--as-path ^64502{2}$", 3),
        ("--origin-as AS7 --community 7:*", 3000),
        ("--origin-as 7 --community 7:1 --community 7:2", 0),
        ("--within 10.2.1.0/24", 256),
        ("--within 10.0.0.0/8 --neighbor 64501", 2),
        ("--covering 10.1.2.3 --best", 2),
        ("--rpki not-found --within ::/0", 2),
        ("--rpki valid", 0),
    ] {
        let routes = site.show(&format!("route {flags}"));
        let found = routes
            .as_array()
            .unwrap()
            .iter()
            .map(|route| route["paths"].as_array().unwrap().len());
        assert_eq!(found.sum::<usize>(), paths, "{flags}");
    }
    assert!(
        site.said("show route --as-path (")
            .contains("\"(\": the pattern")
    );

    wait_for_table(customer, &TABLE);
    let sent = site.said("show neighbor 64503 advertised 10.1.0.0/16");
    assert!(
        sent.contains("64500 64501") && !sent.contains("10.0.0.0/8"),
        "{sent}"
    );
    assert!(
        !site
            .pbgpctl("show neighbor 64503 advertised 10.2.0.0/32")
            .status
            .success()
    );
}

#[test]
fn a_route_with_a_malformed_attribute_is_listed_as_filtered() {
    let site = Site::new();
    let (_daemon, primary) = (site.start(), site.connect(PRIMARY));
    let attributes = PathAttributes {
        as_path: AsPath::sequence([64501, 0].map(Asn)),
        ..PathAttributes::default()
    };
    primary
        .announce(
            &attributes,
            site.gateway(PRIMARY, prefix(TABLE[0])),
            &[prefix(TABLE[0])],
        )
        .unwrap();
    let cause = "route treated as withdrawn: its AS_PATH is malformed or missing";
    site.wait_for_shown("neighbor 64501 filtered", "/0/paths/0/reason", cause);
    primary.withdraw(&[prefix(TABLE[0])]).unwrap();
    site.wait_for_shown("neighbor 64501 filtered", "", Value::Array(Vec::new()));
}

#[test]
fn a_drain_loses_nothing_and_outlasts_a_crash_but_not_a_stop() {
    let site = Site::new();
    let config = site
        .standard_config()
        .replace("asn = 64501", "asn = 64501\ngroup = 'main'");
    site.configure(&(config + "description = 'acme'\n[group.main]"));
    let (daemon, _neighbors) = start(&site, &site.script(PRIMARY));
    // Or it could count as the same moment as the start.
    event_caused_by(&site, " up");
    assert!(site.said("drain main").ends_with(" drained\n"));
    site.wait_for_kernel(BACKUP, &TABLE.map(prefix));
    let event = event_caused_by(&site, " drained");
    assert_eq!(
        (
            &event["planned"],
            &event["restored"],
            &event["traffic"]["outage_ms"]
        ),
        (&true.into(), &3.into(), &0.0.into())
    );
    assert!(site.said("disable acme").ends_with(" disabled\n"));
    assert!(
        site.said("drain nobody")
            .contains("no neighbor has \"nobody\"")
    );

    crash(daemon);
    let mut daemon = site.start();
    site.wait_for_shown("neighbors", "/0/drained", true);
    site.wait_for_shown("neighbors", "/2/halted", "disabled");
    site.said("enable 64503");
    let _customer = site.connect(CUSTOMER);
    daemon.signal(Signal::SIGTERM).unwrap();
    daemon.wait().unwrap();
    let _daemon = site.start();
    site.wait_for_shown("neighbors", "/0/drained", false);
}

#[test]
fn a_neighbor_that_the_file_disables_is_enabled_only_by_the_file() {
    let site = Site::new();
    site.configure(&(site.standard_config() + "disabled = true"));
    let daemon = site.start();
    assert!(site.said("enable 64503").contains("`disabled = true`"));
    site.wait_for_shown("neighbors", "/2/halted", "disabled");
    site.configure(&site.standard_config());
    reload(&daemon);
    site.connect(CUSTOMER);
}

#[test]
fn a_silent_failure_counts_the_time_until_it_was_noticed() {
    let site = Site::new();
    let _running = start(
        &site,
        &Script {
            hold_time: 3,
            keepalives: false,
            ..site.script(PRIMARY)
        },
    );
    let event = event_caused_by(&site, " down");
    let [detection, outage] =
        [&event["detection_ms"], &event["traffic"]["outage_ms"]].map(|ms| ms.as_f64().unwrap());
    assert!(
        event["planned"] == false && detection >= 2999.0 && outage >= detection,
        "{event}"
    );
}

#[test]
fn a_rehearsal_says_what_each_kind_of_change_would_move_and_moves_nothing() {
    let site = Site::new();
    let (_daemon, _neighbors) = start(&site, &site.script(PRIMARY));
    let policy = "[[policy.p]]\nunless.prefix = '10.1.0.0/16'\naction = 'accept'\n";
    let base = site.standard_config() + policy;
    let (import, export) = ("import = \"accept-all\"", "export = \"accept-all\"");
    // Changed, rerouted, unrouted and readvertised, and the first one's share.
    for (config, expected, percent) in [
        (base.replacen(import, "import = 'p'", 1), [1, 1, 0, 1], 30.0),
        (base.replace(import, "import = 'p'"), [1, 0, 1, 1], 30.0),
        (base.replace(export, "export = 'p'"), [1, 0, 0, 1], 30.0),
        (base.replacen(export, "export = 'p'", 1), [0, 0, 0, 0], 0.0),
        (
            base.replace("[fib]", "[fib]\npolicy = 'p'"),
            [1, 1, 0, 0],
            30.0,
        ),
        (
            base.replace("asn = 64502", "asn = 64502\nlocal-pref = 200"),
            [3, 3, 0, 3],
            100.0,
        ),
        (
            base.replace("asn = 64501", "asn = 64501\ndisabled = true"),
            [3, 3, 0, 3],
            100.0,
        ),
        (
            base.clone() + "[[static]]\nprefix = ['10.0.0.0/8', '10.9.0.0/16']\ndiscard = true",
            [2, 2, 0, 2],
            60.0,
        ),
    ] {
        site.configure(&config);
        let outcome: Value =
            serde_json::from_slice(&site.pbgpctl("reload --dry-run --json").stdout).unwrap();
        let impact = &outcome["impact"];
        let counts = ["changed", "rerouted", "unrouted", "readvertised"]
            .map(|kind| impact[kind]["prefixes"].as_u64().unwrap());
        assert_eq!(
            (
                counts,
                (impact["changed"]["share"].as_f64().unwrap() * 100.0).round()
            ),
            (expected, percent),
            "{config}"
        );
    }
    assert!(
        site.said("reload --dry-run")
            .contains("2 prefixes, 60.00% of the traffic")
    );

    site.wait_for_kernel(PRIMARY, &TABLE.map(prefix));
}

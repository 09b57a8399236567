//! `convert`, beside the real FRR.

mod corners;
mod random;
mod rig;

use std::{env, fs, thread};

use crate::{Desk, sources};

fn converted(original: &str, options: &str) -> String {
    let desk = Desk::new();
    desk.write("frr.conf", original);
    desk.expect(0, &format!("convert frr.conf {options}")).0
}

fn number_from(variable: &str, default: u64) -> u64 {
    env::var(variable).map_or(default, |text| text.parse().unwrap())
}

#[test]
fn twenty_random_configurations_accept_and_send_the_same_routes() {
    let first = number_from("PBGP_FIRST_SEED", 1);
    let try_seed = |seed| {
        let original = random::configuration(seed);
        let ours = converted(&original, "");
        rig::compare(&original, &ours, seed)
            .map_err(|differences| format!("seed {seed}\n{original}\nseed {seed}: {differences}"))
    };
    let outcomes: Vec<_> = thread::scope(|scope| {
        let workers = [0, 5, 10, 15].map(|skipped| {
            scope.spawn(move || Vec::from_iter((first + skipped..).take(5).map(try_seed)))
        });
        workers
            .into_iter()
            .flat_map(|worker| worker.join().unwrap())
            .collect()
    });
    let failures = String::from_iter(
        outcomes
            .iter()
            .filter_map(|outcome| outcome.as_ref().err().cloned()),
    );
    assert!(failures.is_empty(), "{failures}");
    for counts in outcomes.into_iter().flatten() {
        println!("{counts:?}");
        assert!(
            0 < counts.accepted && counts.accepted < counts.offered && counts.advertised > 0,
            "{counts:?}"
        );
    }
}

#[test]
#[ignore = "for a configuration of your own: PBGP_FRR_CONFIG names it"]
fn a_given_configuration_accepts_and_sends_the_same_routes() {
    let original = fs::read_to_string(env::var("PBGP_FRR_CONFIG").unwrap()).unwrap();
    // Scripted neighbors do not sign their packets.
    let lines = original
        .split_inclusive('\n')
        .filter(|line| !line.split_whitespace().skip(2).take(1).eq(["password"]));
    let original = String::from_iter(lines);
    let ours = converted(
        &original,
        &env::var("PBGP_CONVERT_OPTIONS").unwrap_or_default(),
    );
    let counts = rig::compare(&original, &ours, number_from("PBGP_FIRST_SEED", 1));
    println!(
        "{:?}",
        counts.unwrap_or_else(|differences| panic!("{differences}"))
    );
}

const EDGE: &str = "\
hostname edge
router bgp 64500
 bgp router-id 192.0.2.1
 neighbor 198.51.100.1 remote-as 64501
 neighbor 198.51.100.1 password hunter2
 address-family ipv4 unicast
  neighbor 198.51.100.1 route-map IN in
 exit-address-family
ip prefix-list SHORT seq 5 permit 0.0.0.0/0 le 24
bgp as-path access-list UNUSED permit 174
route-map IN permit 10
 match ip address prefix-list SHORT
 set local-preference 200
";

#[test]
fn a_line_that_is_left_out_is_named_and_one_that_matters_is_an_error() {
    let desk = Desk::new();
    desk.write("frr.conf", EDGE);
    let (clean, notes) = desk.expect(0, "convert frr.conf");
    assert!(
        notes.contains("frr.conf:1: note: `hostname edge`") && notes.contains("frr.conf:10: note:"),
        "{notes}"
    );
    desk.write(
        "saved.conf",
        format!(
            "\u{feff}{}",
            EDGE.replace('\n', " \r\n").replace("\n ", "\n\t")
        ),
    );
    assert_eq!(desk.expect(0, "convert saved.conf").0, clean);

    for (old, new, cause) in [
        (
            " set local-preference 200",
            " set local-preference +5",
            "frr.conf:13: error: `set local-preference +5`: pbgpd sets a value",
        ),
        (
            " set local-preference 200",
            " match as-path UNUSED",
            "frr.conf:10: error: `bgp as-path access-list UNUSED permit 174`: it also matches part",
        ),
        (
            " set local-preference 200",
            " match tag 7",
            "frr.conf:13: error",
        ),
        (
            " set local-preference 200",
            " call IN",
            "the map calls itself",
        ),
        (
            " set local-preference 200",
            " set origin egp\n on-match next\nroute-map IN permit 20\n match origin egp",
            "frr.conf:16: error: `match origin egp`: it tests what",
        ),
        (
            " exit-address-family",
            "  aggregate-address 10.0.0.0/8",
            "frr.conf:8: error",
        ),
        (
            " exit-address-family",
            "  neighbor 198.51.100.1 as-override",
            "frr.conf:8: error",
        ),
        (
            " exit-address-family",
            " address-family l2vpn evpn\n  advertise-all-vni",
            "frr.conf:9: error",
        ),
        (
            "password hunter2",
            "password 7 hunter2",
            "frr.conf:5: error: `neighbor 198.51.100.1 password`:",
        ),
        (" bgp router-id 192.0.2.1", "", "--router-id"),
        ("router bgp 64500", "", "there is no `router bgp`"),
    ] {
        desk.write("frr.conf", EDGE.replace(old, new));
        desk.refuses("convert frr.conf -o out.toml", cause);
        assert!(!desk.path("out.toml").exists());
    }
    desk.write("frr.conf", format!("{EDGE} match tag 7\n"));
    let (partial, _) = desk.expect(1, "convert frr.conf --keep-going");
    assert!(
        partial.starts_with("# frr.conf:14: error") && partial.contains("import = \"reject-all\""),
        "{partial}"
    );
    desk.refuses("convert saved.conf -o frr.conf", "File exists");
}

#[test]
fn ios_has_its_own_defaults_and_spellings() {
    let ours = converted(
        "version 15.2\ninterface Loopback0\n ip address 192.0.2.1 255.255.255.255\n!\nrouter bgp 64500\n no synchronization\n \
         network 203.0.113.0 mask 255.255.255.0\n neighbor 198.51.100.1 remote-as 64501\n neighbor 198.51.100.1 filter-list 1 out\n!\n\
         ip route 203.0.113.0 255.255.255.0 Null0\nip as-path access-list 1 permit ^$\nend\n",
        "",
    );
    for expected in [
        "router-id = \"192.0.2.1\"",
        "prefix = \"203.0.113.0/24\"\ndiscard = true",
        "import = \"accept-all\"",
        "unless.as-path = \"^$\"",
        "remove-community = [\"*:*\"",
    ] {
        assert!(ours.contains(expected), "{expected} is not in\n{ours}");
    }
}

#[test]
fn the_solver_takes_an_frr_router_among_ordinary_ones() {
    let desk = Desk::new();
    desk.write("frr.conf", EDGE);
    desk.write("routes.txt", "20.0.0.0/24 64510\n20.0.1.0/25 64510\n");
    desk.write(
        "network.toml",
        r#"bgp.full-mesh = true
        routers = [{ name = "edge", config = "frr.conf" }, { name = "core" }]
        links = [{ between = ["edge", "core"] }]
        peerings = [
            { name = "far", router = "edge", addresses = ["198.51.100.1"], routes = "routes.txt" },
            { name = "near", router = "core", asn = 64502, routes = "routes.txt" },
        ]"#,
    );
    let solved = desk.json("solve network.toml");
    assert_eq!(sources(&solved, "20.0.0.0/24"), ["edge", "far"]);
    assert_eq!(sources(&solved, "20.0.1.0/25"), ["near", "core"]);
}

#[test]
fn no_damage_to_a_configuration_panics() {
    let text = random::configuration(1) + EDGE;
    let lines = Vec::from_iter(text.lines());
    let mut errors = 0;
    // Each line is cut after each of its words.
    for (place, line) in lines.iter().enumerate() {
        for (cut, _) in line
            .match_indices(' ')
            .skip(usize::from(place % 2 == 0))
            .step_by(2)
        {
            let damaged = [&lines[..place], &[&line[..cut]], &lines[place + 1..]]
                .concat()
                .join("\n");
            errors += usize::from(pbgp_frr::convert(&damaged, Default::default()).errors() > 1);
        }
    }
    assert!(errors > 100, "{errors}");
}

//! Files as people write them, and mistakes in them.

use pbgp_lab::test_data;
use serde_json::{Value, json};

use crate::{Desk, assert_near, find, items, link, number, routes};

#[test]
fn files_mean_the_same_however_they_are_saved() {
    let desk = Desk::with_example("hot-potato");
    let expected = desk.json("solve network.toml");
    desk.write("transit.txt", "prefix,path\n\n\"10.1.0.0/16\",\"AS64501 AS64510\"\n10.2.0.0/16;64496 64511 # no first AS\n10.3.0.0/16\t64502\n");
    for name in ["network.toml", "transit.txt", "sfo.toml", "traffic.tsv"] {
        let marked = format!("\u{feff}{}", desk.read(name)).replace('\n', "\r\n");
        desk.write(
            name,
            marked
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect::<Vec<_>>(),
        );
    }
    assert_eq!(desk.json("solve network.toml"), expected);
}

#[test]
fn a_route_in_text_has_all_its_attributes() {
    let desk = Desk::with_example("hot-potato");
    desk.append("nyc.toml", "allow-as-sets = true\n");
    desk.write(
        "east.txt",
        "10.2.0.0/16 64501 1 {2,3} med=7\n10.1.0.0/16 1 community=65535:65282",
    );
    let hop = |address| {
        desk.json(&format!(
            "trace network.toml NYC {address} --routes transit-east=east.txt"
        ))["hops"][0]
            .clone()
    };
    let traced = hop("10.2.0.1");
    let own = find(&traced["paths"], "from", "transit-east");
    assert_eq!((&own["med"], &own["lost_at"]), (&json!(7), &json!("MED")));
    let solved = desk.json("solve network.toml --routes transit-east=east.txt");
    // NO_ADVERTISE keeps it at NYC.
    assert_eq!(
        ["NYC", "Chicago"].map(|router| &routes(&solved, "10.1.0.0/16")[router]["from"]),
        ["transit-east", "SFO"]
    );
}

#[test]
fn a_rank_files_interval_gives_its_rate_and_its_prefixes_match_their_covers() {
    let desk = Desk::with_example("hot-potato");
    desk.write("day.tsv", "# measured-from: 2026-01-01T00:00:00Z\n# measured-to: 2026-01-01T00:00:10Z\n10.2.3.0/24\t30000000\n11.0.0.0/8\t10000000\n");
    let arguments = "solve network.toml --traffic NYC=day.tsv";
    let solved = desk.json(arguments);
    assert_near(number(&solved["input"]["traffic_mbps"]), 24.0);
    assert_near(link(&solved, "NYC", "transit-east", "mbps"), 24.0);
    assert!(desk.expect(0, arguments).1.contains("25.0% of the bytes"));
    desk.append("day.tsv", "10.3.0.0/16\tn/a\n");
    assert!(
        desk.expect(0, arguments)
            .1
            .contains("1 of the prefixes have no count")
    );
}

#[test]
fn the_rank_is_said_to_be_the_traffics_own_unless_another_is_given() {
    let desk = Desk::with_example("hot-potato");
    assert!(
        desk.expect(0, "solve network.toml")
            .0
            .contains("made from this very traffic")
    );
    let own = desk.read("traffic.tsv");
    desk.write(
        "earlier.tsv",
        Vec::from_iter(own.lines().rev().filter(|it| !it.starts_with('#'))).join("\n"),
    );
    let loss = |options: &str| {
        let swept = desk.json(&format!("sweep network.toml --slowdown 1000{options}"));
        (items(&swept["failures"]).iter())
            .map(|it| number(&it["loss_mb"]["rank"]))
            .sum::<f64>()
    };
    assert!(loss(" --rank earlier.tsv") > loss(""));
}

#[test]
fn a_session_that_would_not_come_up_is_named_and_left_out() {
    let cases = [
        (
            "192.0.2.2\"\ngroup",
            "192.0.2.77\"\ngroup",
            "no other router and no peering has that address",
        ),
        (
            "[group.mesh]",
            "[group.mesh]\nmd5-password = 'x'",
            "another MD5 password",
        ),
        (
            "[group.mesh]",
            "[group.mesh]\nfamilies = ['ipv6']",
            "no address family",
        ),
        (
            "[group.mesh]\nasn = 64500",
            "[group.mesh]\nasn = 64999",
            "disagree on an AS number",
        ),
    ];
    for (old, new, cause) in cases {
        let desk = Desk::with_example("hot-potato");
        desk.replace("dallas.toml", old, new);
        let (stdout, stderr) = desk.expect(0, "solve network.toml --json");
        assert!(stderr.contains(cause), "{stderr}");
        assert_eq!(
            routes(&serde_json::from_str(&stdout).unwrap(), "10.1.128.0/17")["Dallas"],
            Value::Null
        );
    }
}

#[test]
fn routes_of_a_family_that_no_session_carries_are_counted_and_left_out() {
    let desk = Desk::with_example("hot-potato");
    desk.append("exchange.txt", "2001:db8::/32 64502\n");
    let (stdout, stderr) = desk.expect(0, "solve network.toml");
    assert!(
        stderr.contains("so 1 of its routes are left out"),
        "{stderr}"
    );
    assert!(stdout.contains("Prefixes: 4,"), "{stdout}");
}

#[test]
fn a_default_route_carries_what_has_no_other() {
    let desk = Desk::with_example("hot-potato");
    desk.replace(
        "sfo.toml",
        "[group.mesh]",
        "[group.mesh]\ndefault-originate = true\nexport = 'reject-all'",
    );
    let traced = desk.json("trace network.toml Dallas 10.2.0.1 --fail NYC");
    assert_eq!(
        crate::each(&traced["hops"], "prefix"),
        ["0.0.0.0/0", "10.2.0.0/16"]
    );
    assert_near(
        number(&desk.json("solve network.toml --fail NYC")["traffic"]["delivered_mbps"]),
        1200.0,
    );
}

#[test]
fn routers_that_disagree_on_the_exit_loop_for_good() {
    let desk = Desk::with_example("hot-potato");
    let prefers = |file, next_hop| {
        desk.append(file, &format!("[[policy.p]]\nif.next-hop = '{next_hop}/32'\nset-local-pref = 200\n[[policy.p]]\naction = 'accept'\n"));
        desk.replace(file, "[group.mesh]", "[group.mesh]\nimport = 'p'");
    };
    prefers("dallas.toml", "192.0.2.1");
    prefers("chicago.toml", "192.0.2.2");
    let solved = desk.json("solve network.toml --fail Chicago:SFO");
    assert_eq!(solved["loops"][0]["routers"], json!(["Dallas", "Chicago"]));
    assert_near(number(&solved["traffic"]["looping_mbps"]), 840.0);
}

#[test]
fn mistakes_in_files_are_named() {
    let cases = [
        (
            "network.toml",
            "cost = 9",
            "cost = 0",
            "network.toml:13: cost is from 1",
        ),
        (
            "network.toml",
            "capacity = 1000 }",
            "capacity = -1 }",
            "capacity is from",
        ),
        (
            "network.toml",
            "rate = 100",
            "speed = 100",
            "unknown field `speed`",
        ),
        ("network.toml", "format = 1", "format = 2", "reads format 1"),
        (
            "network.toml",
            "router = \"NYC\"",
            "router = \"LAX\"",
            "there is no router LAX",
        ),
        (
            "network.toml",
            "198.51.100.1",
            "198.51.100.77",
            "NYC has no neighbor 198.51.100.77",
        ),
        (
            "network.toml",
            "sfo.toml",
            "nyc.toml",
            "both have the address 192.0.2.1",
        ),
        (
            "network.toml",
            "\"exchange.txt\"",
            "\"gone.txt\"",
            "gone.txt",
        ),
        ("nyc.toml", "fib.enabled", "fib.enable", "nyc.toml:3"),
        (
            "transit.txt",
            "64511",
            "x64511",
            "transit.txt:3: \"x64511\" is not an AS number",
        ),
        ("transit.txt", "10.2.0.0/16", "10.2.0.0/46", "transit.txt:3"),
        ("transit.txt", "64511", "{64511", "lacks its `}`"),
        (
            "transit.txt",
            "pbgp-routes 1",
            "pbgp-routes 2",
            "reads version 1",
        ),
        (
            "transit.txt",
            "# pbgp-routes 1",
            "prefix,as_path,med",
            "transit.txt:1: the columns are the prefix and the AS path, and not \"med\"",
        ),
        ("exchange.txt", "10.", "# 10.", "the file has no route"),
        ("traffic.tsv", "\t", " # ", "no prefix has a count of bytes"),
    ];
    for (file, old, new, cause) in cases {
        let desk = Desk::with_example("hot-potato");
        desk.replace(file, old, new);
        desk.refuses("solve network.toml", cause);
    }
}

#[test]
fn mistakes_on_the_command_line_are_named() {
    let desk = Desk::with_example("hot-potato");
    for (flags, cause) in [
        ("", "name a change"),
        ("--fail LAX", "there are NYC, SFO"),
        ("--fail NYC:SFO", "have no link"),
        ("--import exchange=picky", "--policies"),
        ("--prefixes 10 --fail NYC", "for experiments"),
        (
            "--add-peering name=NYC,router=SFO,like=exchange",
            "is taken",
        ),
        ("--add-peering name=x,router=SFO,asn=7", "needs routes"),
        ("--fail NYC --upgraded LAX", "no router \"LAX\""),
    ] {
        desk.refuses(&format!("change network.toml {flags}"), cause);
    }
    desk.refuses("sweep full-mesh", "pbgp-testbed list full-mesh");
}

#[test]
fn peerings_take_their_routes_from_the_peers_of_a_real_dump() {
    let Some(dump) = test_data("mrt/bview.20020722.2337.gz") else {
        return;
    };
    let contents = pbgp_ranking::mrt::Contents::read(
        pbgp_files::Input::open(&dump).unwrap(),
        pbgp_ranking::CutOff::Refuse,
    )
    .unwrap();
    let mut peers = contents.peers;
    peers.sort_by_key(|&(_, routes)| std::cmp::Reverse(routes));
    let (second, routes) = peers[1];
    let desk = Desk::with_example("hot-potato");
    desk.replace(
        "network.toml",
        "routes = \"exchange.txt\"",
        &format!("routes = {dump:?}, peer = '{}'", second.address),
    );
    let solved = desk.json("solve network.toml --fail transit-east --fail transit-west");
    assert!(routes > 100);
    for router in items(&solved["routers"]) {
        assert_eq!(router["exits"], json!({ "exchange": routes }));
    }
}

#[test]
fn the_first_released_network_and_routes_files_give_the_same_answer() {
    let desk = Desk::with_example("../../released/5a50279/whatif");
    let released: serde_json::Value = serde_json::from_str(&desk.read("solved.json")).unwrap();
    let solved = desk.json("solve network.toml");
    for field in ["routes", "links", "traffic", "converges"] {
        assert_eq!(solved[field], released[field], "{field}");
    }
}

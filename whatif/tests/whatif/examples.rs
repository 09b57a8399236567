//! The shipped examples, with figures worked out from their files.

use serde_json::{Value, json};

use crate::{Desk, assert_near, each, find, items, link, number, routes};

#[test]
fn disagree_settles_and_is_said_to_have_two_outcomes() {
    let solved = Desk::with_example("disagree").json("solve network.toml");
    assert_eq!(
        solved["several_outcomes"],
        json!([{ "prefix": "203.0.113.0/24", "prefixes": 1, "routers": ["A", "B"] }])
    );
    let routes = routes(&solved, "203.0.113.0/24");
    assert_eq!(
        ["O", "A", "B"].map(|router| &routes[router]["from"]),
        ["local", "O", "A"]
    );
}

#[test]
fn bad_gadget_is_reported_by_every_command_and_a_failure_cures_it() {
    let desk = Desk::with_example("bad-gadget");
    let expected = json!([{ "prefix": "203.0.113.0/24", "prefixes": 1, "routers": [
        { "router": "A", "from": ["O", "B"] }, { "router": "B", "from": ["O", "C"] }, { "router": "C", "from": ["O", "A"] },
    ] }]);
    for command in [
        "solve network.toml",
        "sweep network.toml",
        "change network.toml --fail O:A",
        "trace network.toml A 203.0.113.1",
    ] {
        let report = desk.json_with_status(3, command);
        assert_eq!(
            (&report["converges"], &report["oscillations"]),
            (&json!(false), &expected)
        );
    }
    assert!(
        desk.expect(3, "solve network.toml")
            .0
            .contains("never converges")
    );
    assert_eq!(
        desk.json("solve network.toml --fail A:B")["converges"],
        true
    );
}

#[test]
fn a_sweep_names_the_failure_that_starts_an_oscillation() {
    // A prefers a peering to all else, and the gadget shows only once that is gone.
    let desk = Desk::with_example("bad-gadget");
    desk.append("a.toml", "[[neighbor]]\naddress = '10.0.0.1'\nasn = 7\nlocal-pref = 300\nimport = 'accept-all'\nexport = 'reject-all'\n");
    desk.append(
        "network.toml",
        "peerings = [{ name = 'X', router = 'A', addresses = ['10.0.0.1'], routes = 'x.txt' }]",
    );
    desk.write("x.txt", "203.0.113.0/24 7");
    let swept = desk.json_with_status(3, "sweep network.toml");
    let failures = items(&swept["failures"]).iter();
    let oscillating: Vec<_> = failures
        .filter(|failure| failure["oscillations"] != json!([]))
        .map(|failure| &failure["name"])
        .collect();
    assert_eq!(oscillating, ["X"]);
}

#[test]
fn customers_peers_and_providers_route_without_valleys() {
    let desk = Desk::with_example("customer-peer-provider");
    let solved = desk.json("solve network.toml --orders 20");
    assert_eq!(solved["several_outcomes"], json!([]));
    assert_eq!(routes(&solved, "203.0.113.128/25")["East"]["from"], "West");
    // East could still reach Tier1 through its peer or its customer, and neither will carry it.
    let cut = desk.json("solve network.toml --fail Tier1:East");
    assert_eq!(routes(&cut, "198.51.100.0/24")["East"], Value::Null);
    assert_eq!(routes(&cut, "198.51.100.0/24")["Shop"]["from"], "West");
    let (swept, _) = desk.expect(0, "sweep network.toml");
    assert!(
        swept.contains("by the routes affected") && !swept.contains("Mbit/s"),
        "{swept}"
    );
}

#[test]
fn loads_follow_the_nearest_exit() {
    let solved = Desk::with_example("hot-potato").json("solve network.toml");
    // Dallas has 800 Mbit/s and Chicago 400, of which 30% is for the exchange.
    for (from, to, mbps) in [
        ("Dallas", "SFO", 860.0),
        ("Chicago", "NYC", 280.0),
        ("SFO", "exchange", 360.0),
        ("SFO", "transit-west", 560.0),
        ("SFO", "Dallas", 0.0),
    ] {
        assert_near(link(&solved, from, to, "mbps"), mbps);
    }
    // Chicago reaches SFO at cost 15 both ways round.
    assert_near(link(&solved, "Chicago", "SFO", "mbps"), 60.0);
    assert_near(link(&solved, "Chicago", "Dallas", "mbps"), 60.0);
}

#[test]
fn multipath_shares_traffic_between_exits_of_equal_cost() {
    let desk = Desk::with_example("hot-potato");
    desk.replace(
        "dallas.toml",
        "fib.enabled = true",
        "fib.enabled = true\nfib.multipath = 2",
    );
    let solved = desk.json("solve network.toml --cost Dallas:SFO=10");
    assert_eq!(
        routes(&solved, "10.1.0.0/16")["Dallas"]["via"],
        json!(["NYC", "SFO"])
    );
    assert_near(link(&solved, "SFO", "transit-west", "mbps"), 280.0);
}

#[test]
fn a_trace_gives_the_deciding_step_at_each_hop() {
    let desk = Desk::with_example("hot-potato");
    let traced = desk.json("trace network.toml Dallas 10.2.0.1");
    assert_eq!(each(&traced["hops"], "router"), ["Dallas", "SFO"]);
    assert_eq!(
        each(&traced["hops"], "decided_by"),
        ["IGP cost", "eBGP over iBGP"]
    );
    assert_eq!(
        traced["hops"][1]["paths"][0]["as_path"],
        "64501 64496 64511"
    );

    let split = desk.json("trace network.toml Chicago 10.3.0.1");
    assert_eq!(find(&split["hops"], "router", "Dallas")["share"], 0.5);
    assert_eq!(
        find(&split["hops"], "router", "SFO")["decided_by"],
        "AS path length"
    );
    let covered = desk.json("trace network.toml SFO 10.1.200.1 --fail exchange");
    assert_eq!(covered["hops"][0]["prefix"], "10.1.0.0/16");
    assert_eq!(
        desk.json("trace network.toml SFO 11.0.0.1")["shares"]["dropped"],
        1.0
    );
    let (text, _) = desk.expect(
        0,
        "trace network.toml SFO 10.2.0.1 --fail NYC --import transit-west=reject-all",
    );
    assert!(text.contains("rejected by policy reject-all"), "{text}");
}

#[test]
fn each_change_falls_into_its_classes() {
    let desk = Desk::with_example("hot-potato");
    desk.write("new.txt", "10.9.0.0/16 64999");
    desk.write(
        "policies.toml",
        "[[policy.picky]]\nif.prefix = '10.1.128.0/17'\naction = 'accept'",
    );
    desk.write(
        "drained.toml",
        desk.read("nyc.toml") + "graceful-shutdown = true\n",
    );
    // A class, its routes of four routers and four prefixes, and its Mbit/s.
    type Tally = (&'static str, u64, f64);
    let cases: [(&str, &[Tally]); 9] = [
        (
            "--cost Dallas:SFO=11",
            &[
                ("egress", 2, 560.0),
                ("intra_cost", 2, 240.0),
                ("intra_path", 4, 120.0),
            ],
        ),
        (
            "--cost Chicago:NYC=3",
            &[("egress", 2, 560.0), ("intra_cost", 4, 280.0)],
        ),
        ("--fail Chicago:SFO", &[("intra_path", 4, 120.0)]),
        // The more-specific goes down, and its traffic takes the cover.
        (
            "--fail exchange",
            &[("prefix_down", 4, 0.0), ("peer", 4, 360.0)],
        ),
        (
            "--fail NYC",
            &[("prefix_down", 4, 0.0), ("egress", 2, 280.0)],
        ),
        (
            "--add-peering name=new,router=Dallas,asn=64999,routes=new.txt",
            &[("prefix_up", 4, 0.0)],
        ),
        (
            "--local-pref transit-east=200",
            &[("peer", 4, 240.0), ("egress", 4, 560.0)],
        ),
        (
            "--policies policies.toml --import exchange=picky",
            &[("peer", 4, 240.0)],
        ),
        ("--config NYC=drained.toml", &[("egress", 4, 280.0)]),
    ];
    for (change, expected) in cases {
        let changes = &desk.json(&format!("change network.toml {change}"))["changes"];
        for (kind, found) in changes
            .as_object()
            .unwrap()
            .iter()
            .filter(|&(kind, _)| kind != "none")
        {
            let &(_, routes, mbps) = expected
                .iter()
                .find(|(name, ..)| name == kind)
                .unwrap_or(&("", 0, 0.0));
            assert_eq!(
                (
                    found["routes"].as_u64().unwrap(),
                    number(&found["mbps"]).round()
                ),
                (routes, mbps),
                "{change}: {kind}"
            );
        }
    }
    let changed =
        desk.json("change network.toml --add-peering name=near,router=Dallas,like=transit-west");
    assert_near(link(&changed, "Dallas", "SFO", "before_mbps"), 860.0);
    assert_near(link(&changed, "Dallas", "SFO", "after_mbps"), 300.0);
    assert_near(link(&changed, "Dallas", "near", "after_mbps"), 560.0);
}

#[test]
fn the_report_is_one_page_in_which_the_users_text_stays_text() {
    let desk = Desk::with_example("hot-potato");
    desk.replace(
        "network.toml",
        "Hot-potato routing",
        "<script>Hot-potato routing",
    );
    let (text, _) = desk.expect(0, "sweep network.toml --html report.html");
    let page = desk.read("report.html");
    assert!(page.contains("&lt;script&gt;") && !page.contains("<script"));
    assert_eq!(page.matches("<svg").count(), 5);
    for heading in [
        "Failures, by the traffic affected",
        "The order in which to upgrade routers",
    ] {
        assert!(page.contains(heading) && text.contains(heading));
    }
    let (list, _) = desk.expect(0, "solve network.toml --list");
    let last: Vec<_> = list.lines().last().unwrap().split_whitespace().collect();
    assert_eq!(last, ["10.3.0.0/16", "SFO", "exchange", "SFO", "SFO"]);
}

//! Backups, loops, losses and the order of upgrades.

use pbgp_ranking::model;
use serde_json::{Value, json};

use crate::{Desk, assert_near, each, find, items, number, routes};

fn without_backup(document: &Value) -> Vec<&str> {
    let mut routers = each(&document["without_backup"], "router");
    routers.sort_unstable();
    routers
}

fn losses(document: &Value) -> [f64; 3] {
    ["no_rank", "rank", "fast_reroute"].map(|arm| number(&document["loss_mb"][arm]))
}

#[test]
fn a_full_mesh_holds_backups_and_reflectors_hide_them_from_their_clients() {
    let change = |name| Desk::with_experiment(name).json("change network.toml --prefixes 100");
    assert_eq!(without_backup(&change("full-mesh")), [""; 0]);
    assert_eq!(
        without_backup(&change("route-reflector")),
        ["R1", "R2", "R3", "R4", "R5"]
    );
    assert_eq!(without_backup(&change("hidden")), ["R1"]);
}

#[test]
fn the_papers_loop_and_the_hot_potato_loop_are_foreseen() {
    for name in ["loop", "hot-potato"] {
        let changed = Desk::with_experiment(name).json("change network.toml --prefixes 100");
        let routers = items(&changed["loops"][0]["routers"]);
        assert!(
            routers.contains(&json!("R1")) && routers.contains(&json!("R2")),
            "{changed}"
        );
        assert_eq!(changed["loops"][0]["prefixes"], 100);
    }
    assert_eq!(
        Desk::with_experiment("link").json("change network.toml --prefixes 100")["loops"],
        json!([])
    );
}

#[test]
fn one_routers_loss_is_that_of_the_papers_model() {
    let desk = Desk::with_experiment("link");
    desk.replace("network.toml", "routers =", "arms = ['all']\nrouters =");
    let arguments = "change network.toml --prefixes 20000 --detect-ms 150";
    let [no_rank, rank, fast_reroute] = losses(&desk.json(arguments));
    assert_near(fast_reroute, 53.8 * 0.152);
    assert_near(no_rank - fast_reroute, 53.8 * 10_000.0 * 3.75e-6);
    let ro = (rank - fast_reroute) / (no_rank - fast_reroute);
    assert!(
        (ro / model::ro(&model::zipf(20_000, 1.244), 20_000) - 1.0).abs() < 1e-3,
        "{ro}"
    );
    assert_near(
        losses(&desk.json(&format!("{arguments} --slowdown 4")))[0] - fast_reroute,
        4.0 * (no_rank - fast_reroute),
    );
}

/// These are the testbed's runs that the estimate's constants were fitted to, so this guards the
/// model against drift and no more. docs/whatif.md compares it with other runs.
#[test]
fn the_estimated_gain_stays_near_the_runs_that_it_was_fitted_to() {
    let recorded = [
        (
            "full-mesh",
            vec![("R1", 12.6, 0.4), ("R2", 76.7, 3.43), ("R7", 76.7, 4.35)],
        ),
        (
            "route-reflector",
            vec![("RR1", 93.8, 7.1), ("R1", 195.0, 22.9)],
        ),
    ];
    for (name, places) in recorded {
        let arm = |name: &str, is_ranked: bool| {
            let place = |&(place, without, with): &(&str, f64, f64)| json!({ "place": place, "method": "decisions", "total_loss_mb": { "mean": if is_ranked { with } else { without } } });
            json!({ "name": name, "baseline": "none", "places": places.iter().map(place).collect::<Value>() })
        };
        let results = json!({ "format": 1, "experiment": "network", "prefixes": 512_621, "ranked_arm": "1000", "arms": [arm("none", false), arm("1000", true)] });
        let desk = Desk::with_experiment(name);
        desk.write("results.json", results.to_string());
        let compared =
            &desk.json("change network.toml --prefixes 512621 --measured results.json")["measured"];
        assert_eq!(items(compared).len(), places.len());
        for place in items(compared) {
            let ratio = number(&place["estimated_gain"]) / number(&place["measured_gain"]);
            assert!((0.5..=2.0).contains(&ratio), "{name}: {place}");
        }
        desk.refuses(
            "change network.toml --prefixes 10 --measured results.json",
            "512,621 prefixes",
        );
    }
}

#[test]
fn only_a_client_that_is_first_sent_the_dead_route_waits_for_a_whole_mrai() {
    let places = ["R1", "R5"].map(
        |place| json!({ "place": place, "method": "decisions", "total_loss_mb": { "mean": 1 } }),
    );
    let arms =
        ["none", "1000"].map(|name| json!({ "name": name, "baseline": "none", "places": places }));
    let desk = Desk::with_experiment("route-reflector");
    desk.write("results.json", json!({ "format": 1, "experiment": "network", "prefixes": 512_621, "ranked_arm": "1000", "arms": arms }).to_string());
    let compared =
        &desk.json("change network.toml --prefixes 512621 --measured results.json")["measured"];
    let gain = |router| number(&find(compared, "router", router)["estimated_gain"]);
    assert!(gain("R1") > 4.0 && gain("R5") < 1.5, "{compared}");
}

#[test]
fn a_sweep_is_sorted_and_upgrades_first_the_router_that_all_others_wait_for() {
    let desk = Desk::with_experiment("full-mesh");
    let swept = desk.json("sweep network.toml --prefixes 50000");
    let failures = items(&swept["failures"]);
    assert_eq!(failures.len(), 2 + 11 + 14);
    assert!(
        failures
            .is_sorted_by(|a, b| number(&a["affected_mbps"]) >= number(&b["affected_mbps"]) - 1e-3)
    );
    assert_near(
        number(&find(&swept["failures"], "name", "R7")["cut_off_mbps"]),
        53.8 * 8.0,
    );
    assert_eq!(losses(find(&swept["failures"], "name", "PR2")), [0.0; 3]);

    let order = each(&swept["upgrade_order"], "router");
    assert_eq!((order[0], order.len()), ("R1", 11));
    for upgraded in [1, 3, 11] {
        let partly = desk.json(&format!(
            "sweep network.toml --prefixes 50000 --upgraded {}",
            order[..upgraded].join(",")
        ));
        for (arm, left) in losses(&swept["upgrade_order"][upgraded - 1])
            .into_iter()
            .enumerate()
        {
            assert_near(
                items(&partly["failures"])
                    .iter()
                    .map(|failure| losses(failure)[arm])
                    .sum(),
                left,
            );
        }
    }
}

#[test]
fn each_failure_of_a_sweep_is_what_change_finds_for_it_alone() {
    let generated = Desk::new();
    generated.expect(
        0,
        "benchmark --routers 6 --links 8 --peerings 3 --prefixes 600 --keep .",
    );
    // Disagree does not return to its state once a link has been down.
    for desk in [generated, Desk::with_example("disagree")] {
        for failure in items(&desk.json("sweep network.toml")["failures"]) {
            let changed = desk.json(&format!(
                "change network.toml --fail {}",
                failure["name"].as_str().unwrap()
            ));
            for key in ["changes", "without_backup", "loops", "loss_mb"] {
                assert_eq!(failure[key], changed[key], "{key} of {}", failure["name"]);
            }
            let traffic = changed["traffic"]["after"].as_object().unwrap();
            assert_near(
                traffic.values().map(number).sum(),
                number(&changed["input"]["traffic_mbps"]),
            );
        }
    }
}

#[test]
fn backups_that_come_out_in_a_failure_are_compared_by_the_costs_after_it() {
    let desk = Desk::new();
    desk.write("routes.txt", "20.0.0.0/8\n");
    // All prefer A's route, so B and C keep theirs to themselves. B is the nearer to X only by way of A.
    desk.write(
        "network.toml",
        r#"bgp.full-mesh = true
        routers = [{ name = "A" }, { name = "B" }, { name = "C" }, { name = "X" }]
        links = [
            { between = ["X", "A"] }, { between = ["A", "B"] },
            { between = ["X", "C"], cost = 5 }, { between = ["X", "B"], cost = 10 },
        ]
        peerings = [
            { name = "to-a", router = "A", asn = 64501, local-pref = 200, routes = "routes.txt" },
            { name = "to-b", router = "B", asn = 64502, routes = "routes.txt" },
            { name = "to-c", router = "C", asn = 64503, routes = "routes.txt" },
        ]"#,
    );
    for (failed, exit) in [("to-a", "B"), ("A", "C"), ("to-a --fail A:B", "C")] {
        let solved = desk.json(&format!("solve network.toml --fail {failed}"));
        assert_eq!(routes(&solved, "20.0.0.0/8")["X"]["from"], exit, "{failed}");
    }
}

#[test]
fn a_sweep_in_small_batches_is_what_change_finds() {
    let desk = Desk::new();
    let nodes = String::from_iter((0..34).map(|node| format!("node [ id {node} ]\n")));
    let edge = |from: u32| {
        format!(
            "edge [ source {from} target {} weight {} ]\n",
            (from + 1) % 34,
            1 + from % 3
        )
    };
    desk.write(
        "ring.gml",
        format!("graph [\n{nodes}{}]", String::from_iter((0..34).map(edge))),
    );
    desk.expect(0, "import ring.gml --reflectors 0,17 --out .");
    let swept = desk.json("sweep network.toml");
    for name in ["0", "33", "8:9"] {
        let changed = desk.json(&format!("change network.toml --fail {name}"));
        let failure = find(&swept["failures"], "name", name);
        assert!(number(&failure["affected_mbps"]) > 0.0);
        for key in ["changes", "without_backup", "loss_mb"] {
            assert_eq!(failure[key], changed[key], "{key} of {name}");
        }
    }
}

/// A reflector, a client with each provider, and one with none. Nine tenths of the traffic is for
/// the first of three prefixes.
fn reflected(reflector: &str, second: &str) -> Desk {
    let desk = Desk::new();
    let head = |router| {
        format!(
            "asn = 1\nrouter-id = '10.0.0.{router}'\nrank.file = 'traffic.tsv'\nfib.enabled = true\n"
        )
    };
    let inner = |router, keys: &str| {
        format!(
            "[[neighbor]]\naddress = '10.0.0.{router}'\nasn = 1\nnext-hop-self = true\nadd-path-receive = true\n{keys}\n"
        )
    };
    let outer = |asn| {
        format!(
            "[[neighbor]]\naddress = '10.1.0.{asn}'\nasn = {asn}\nimport = 'accept-all'\nexport = 'reject-all'\n"
        )
    };
    let clients: String = (1..=3)
        .map(|client| {
            inner(
                client,
                &format!("route-reflector-client = true\n{reflector}"),
            )
        })
        .collect();
    desk.write("rr.toml", head(9) + &clients);
    desk.write("a.toml", head(1) + &inner(9, "") + &outer(11));
    desk.write("b.toml", head(2) + &inner(9, second) + &outer(12));
    desk.write("c.toml", head(3) + &inner(9, ""));
    desk.write("short.txt", "1.0.0.0/8 5\n2.0.0.0/8 5\n3.0.0.0/8 5");
    desk.write("long.txt", "1.0.0.0/8 6 5\n2.0.0.0/8 6 5\n3.0.0.0/8 6 5");
    desk.write("traffic.tsv", "1.0.0.0/8\t90\n2.0.0.0/8\t6\n3.0.0.0/8\t4");
    desk.write("network.toml", "
        routers = [
            { name = 'RR', config = 'rr.toml' }, { name = 'A', config = 'a.toml' }, { name = 'B', config = 'b.toml' },
            { name = 'C', config = 'c.toml', traffic = 'traffic.tsv', rate = 10 },
        ]
        links = [{ between = ['RR', 'A'] }, { between = ['RR', 'B'] }, { between = ['RR', 'C'] }]
        peerings = [
            { name = 'first', router = 'A', addresses = ['10.1.0.11'], routes = 'short.txt' },
            { name = 'second', router = 'B', addresses = ['10.1.0.12'], routes = 'long.txt' },
        ]");
    desk
}

#[test]
fn best_external_and_add_path_bring_the_backup_to_the_routers_that_lack_it() {
    let first = |reflector, second| {
        find(
            &reflected(reflector, second).json("sweep network.toml")["failures"],
            "name",
            "first",
        )
        .clone()
    };
    let (external, backup) = ("best-external = true", "add-path-send = 'backup'");
    let (plain, protected) = (first("", ""), first(backup, external));
    assert_eq!(without_backup(&plain), ["A", "C", "RR"]);
    assert_eq!(without_backup(&first(backup, "")), ["A", "C", "RR"]);
    assert_eq!(without_backup(&first("", external)), ["A", "C"]);
    assert_eq!(without_backup(&protected), [""; 0]);
    assert!(losses(&protected)[0] < losses(&plain)[0]);

    let partly = first("add-path-send = 'backup'\nadd-path-share = 0.8", external);
    let client = find(&partly["without_backup"], "router", "C");
    assert_eq!(client["prefixes"], 2);
    assert_near(number(&client["mbps"]), 8.0);
}

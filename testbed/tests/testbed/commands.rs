use crate::{Desk, at, find, number};

#[test]
fn the_demo_shows_both_outages_beside_the_model() {
    let (output, _) = Desk::new().succeed("demo --prefixes 2000");
    for part in [
        "in network namespaces",
        "in the kernel",
        "on the wire",
        "without rank",
        "model's RO",
        "synthetic",
    ] {
        assert!(output.contains(part), "{part}: {output}");
    }
}

#[test]
fn the_demo_runs_on_loopback_and_says_so() {
    let (output, notes) = Desk::new().succeed("demo --prefixes 2000 --loopback --json");
    assert!(notes.contains("on loopback, with no kernel routes"));
    let summary = serde_json::from_str(&output).unwrap();
    assert_eq!(at(&summary, "1000", "R1")["method"], "decisions");
    assert!(number(&at(&summary, "1000", "customer")["outage_ms"]["mean"]) > 0.0);
}

#[test]
fn compare_measures_pbgpd_and_bird_in_all_four_failures() {
    let desk = Desk::new();
    let comparison = desk.json("compare --prefixes 1000 --runs 1 --plot plot.svg");
    let results = comparison["results"].as_array().unwrap();
    assert_eq!(results.len(), 8);
    for entry in results {
        for (name, figure) in entry["median"].as_object().unwrap() {
            assert!(number(figure) > 0.0, "{name} of {entry}");
        }
    }
    assert!(desk.read("plot.svg").contains("BIRD 2."));
}

#[test]
fn compare_measures_pbgpd_and_bird_at_an_exchange_across_a_core_and_in_more_trouble() {
    let layouts = "exchange,exchange-sessions,core,busy,double";
    let comparison = Desk::new().json(&format!(
        "compare --prefixes 1000 --runs 1 --failures {layouts}"
    ));
    let results = comparison["results"].as_array().unwrap();
    assert_eq!(results.len(), 10);
    for entry in results {
        for figure in ["kernel_outage_ms", "wire_outage_ms"] {
            assert!(
                number(&entry["median"][figure]) > 0.0,
                "{figure} of {entry}"
            );
        }
    }
}

#[test]
fn a_daemon_without_kernel_routes_is_measured_on_the_wire_alone() {
    let comparison = Desk::new()
        .json("compare --prefixes 500 --runs 1 --failures reset --daemons openbgpd,gobgp");
    for daemon in ["openbgpd", "gobgp"] {
        let figures = &find(&comparison["results"], "daemon", daemon)["median"];
        assert!(figures["kernel_outage_ms"].is_null() && number(&figures["wire_outage_ms"]) > 0.0);
    }
}

#[test]
fn lookups_and_packets_both_see_the_loop() {
    let agreement = Desk::new().json("check-method");
    assert!(number(&agreement["lookups"]["mean_ms"]) > 0.0);
    assert!(number(&agreement["packets"]["mean_ms"]) > 0.0);
}

#[test]
fn every_shipped_experiment_is_valid() {
    let (list, _) = Desk::new().succeed("list");
    let names = list.lines().filter(|line| !line.starts_with(' '));
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/experiments")).unwrap();
    assert_eq!(names.count(), files.count());
}

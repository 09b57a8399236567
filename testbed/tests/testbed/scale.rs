use serde_json::Value;

use crate::{Desk, find, number};

const SMALL: &str = "--feeds 3 --clients 3 --neighbors 6 --watch 0.1";

fn dual_stack_desk() -> Desk {
    let desk = Desk::new();
    let prefixes = (0..200).map(|number| format!("20.0.{number}.0/24\n2a00:{number}::/32\n"));
    desk.write("table.txt", prefixes.collect::<String>());
    desk
}

fn results<'a>(report: &'a Value, scenario: &str) -> &'a Value {
    &find(&report["scenarios"], "name", scenario)["results"]
}

#[test]
fn pbgpd_runs_every_scenario_and_each_gets_its_section_of_the_page() {
    let desk = dual_stack_desk();
    let stale = "<!-- begin scale feeds -->\nstale\n<!-- end scale feeds -->";
    desk.write("page.md", format!("# Title\n{stale}\nThe rest.\n"));
    let report = desk.json(&format!(
        "scale --table table.txt {SMALL} --daemons pbgpd --page page.md --save saved.json"
    ));
    for (scenario, quantity) in [
        ("feeds", "seconds"),
        ("reflector", "sent_mib"),
        ("neighbors", "peak_memory_mib"),
        ("lone-update", "median_delay_ms"),
        ("growth", "tenfold_failover_us_per_prefix"),
        ("rank-swap", "longest_delay_in_swap_ms"),
    ] {
        let figures = &results(&report, scenario)[0]["median"];
        assert!(number(&figures[quantity]) > 0.0, "{scenario}: {figures}");
    }
    assert!(results(&report, "idle")[0]["median"]["idle_cpu_percent"].is_number());
    let saved: Value = serde_json::from_str(&desk.read("saved.json")).unwrap();
    assert_eq!(saved, report);

    let page = desk.read("page.md");
    let start = "# Title\n<!-- begin scale feeds -->\n3 eBGP feeds and a customer; 400 prefixes";
    assert!(
        page.starts_with(start) && page.contains("The rest."),
        "{page}"
    );
    assert_eq!(page.matches("<!-- end scale ").count(), 7, "{page}");
    assert!(!page.contains("stale"));
}

/// A run yields a time only once every neighbor has every route.
#[test]
fn a_crowd_whose_writes_change_threads_gets_every_route() {
    let report = Desk::new()
        .json("scale --prefixes 100 --scenarios neighbors --neighbors 200 --daemons pbgpd");
    let figures = &results(&report, "neighbors")[0]["median"];
    assert!(number(&figures["seconds"]) > 0.0, "{figures}");
}

#[test]
fn the_other_daemons_deliver_every_route_of_the_comparisons() {
    let desk = dual_stack_desk();
    // Side by side, since they spend their time waiting for their own start-up timers.
    std::thread::scope(|scope| {
        for daemon in ["bird", "frr", "openbgpd", "gobgp"] {
            for scenario in ["feeds", "reflector", "neighbors"] {
                let command = format!(
                    "scale --table table.txt {SMALL} --daemons {daemon} --scenarios {scenario}"
                );
                let desk = &desk;
                scope.spawn(move || {
                    let report = desk.json(&command);
                    let figures = &results(&report, scenario)[0]["median"];
                    assert!(number(&figures["sent_mib"]) > 0.0, "{command}");
                });
            }
        }
    });
}

/// No machine passes 100,000 prefixes through a router in a millisecond.
#[test]
fn a_daemon_past_the_time_limit_is_reported_and_run_no_more() {
    let desk = Desk::new();
    let setup = "--prefixes 100000 --daemons pbgpd --runs 2 --time-limit 0.001";
    let (table, notes) = desk.succeed(&format!("scale {setup} --scenarios feeds --feeds 1"));
    assert!(table.contains("over 0.001 s"), "{table}");
    assert_eq!(notes.matches("feeds, pbgpd").count(), 1, "{notes}");

    desk.write("page.md", "");
    let comparison = desk.json(&format!(
        "compare {setup} --failures reset,link --page page.md"
    ));
    let shortfall = |failure| &find(&comparison["results"], "failure", failure)["shortfall"];
    assert_eq!(
        [shortfall("reset"), shortfall("link")],
        ["load_over_limit", "not_run"]
    );
    assert!(desk.read("page.md").contains("| over 0.001 s |"));
}

#[test]
fn compare_writes_its_tables_with_versions_runs_and_ratios() {
    let desk = Desk::new();
    desk.write("page.md", "Before.\n");
    let comparison = desk.json(
        "compare --prefixes 500 --failures link --daemons pbgpd-no-reroute,pbgpd-unranked,bird,gobgp \
         --runs 1 --time-limit 60 --page page.md",
    );
    let entry = |daemon| find(&comparison["results"], "daemon", daemon);
    assert_eq!(entry("gobgp")["shortfall"], "hold_timer");
    // Each prefix takes two bytes at the very least.
    assert!(number(&entry("bird")["median"]["sent_mib"]) * f64::from(1 << 20) > 1000.0);
    let page = desk.read("page.md");
    let bird = format!(
        "| BIRD {} | 1 |",
        comparison["versions"]["BIRD"].as_str().unwrap()
    );
    assert!(
        page.starts_with("Before.\n") && page.contains(&bird),
        "{page}"
    );
    let ratios = page
        .lines()
        .rfind(|line| line.contains("rank alone"))
        .unwrap();
    assert_eq!(ratios.matches("x |").count(), 7, "{page}");
}

#[test]
fn mistakes_are_named_before_anything_is_measured() {
    let desk = Desk::new();
    desk.write("page.md", "<!-- begin compare -->");
    for (command, complaint) in [
        ("compare --page page.md", "<!-- end compare -->"),
        ("scale --page absent.md", "cannot read absent.md"),
        ("scale --scenarios idle --daemons bird", "only pbgpd runs"),
        ("scale --time-limit nan", "expected a number of seconds"),
    ] {
        let error = desk.fail(command);
        assert!(error.contains(complaint), "{command}: {error}");
    }
}

//! Silent failures, changes of IGP cost, and the arms that prepare for a failure.

use std::thread;

use pbgp_wire::mrt::{Peer, SessionLog};
use serde_json::Value;

use crate::{Desk, at, find, number};

/// Runs a shipped experiment with some of its text replaced.
fn run_changed(name: &str, changes: &[(&str, &str)], options: &str) -> Value {
    let desk = Desk::new();
    let mut text = desk.succeed(&format!("list {name}")).0;
    for (old, new) in changes {
        assert!(text.contains(old), "{old}");
        text = text.replace(old, new);
    }
    desk.write("changed.toml", text);
    desk.json(&format!("run changed.toml --no-baselines {options}"))
}

fn mean(summary: &Value, arm: &str, place: &str, figure: &str) -> f64 {
    number(&at(summary, arm, place)[figure]["mean"])
}

fn paths_held(summary: &Value, arm: usize) -> f64 {
    number(&summary["arms"][arm]["paths_held"]["mean"])
}

#[test]
fn a_silent_failure_is_noticed_by_bfd_or_else_by_the_hold_timer() {
    thread::scope(|scope| {
        // With this hold time, only BFD can end the run.
        let changes = [
            ("hold-time = 9", "hold-time = 3600"),
            ("interval-ms = 50", "interval-ms = 200"),
            ("multiplier = 3", "multiplier = 15"),
            ("[failure]", "[table]\nipv6-share = 0.5\n[failure]"),
        ];
        for arm in ["1000+fast-reroute+bfd", "none+bfd+bird"] {
            scope.spawn(move || {
                let summary =
                    run_changed("silent", &changes, &format!("--prefixes 500 --arms {arm}"));
                assert!(mean(&summary, arm, "R1", "outage_ms") > 0.0);
            });
        }
        let changes = [("hold-time = 9", "hold-time = 6")];
        let summary = run_changed("silent", &changes, "--prefixes 500 --arms none");
        assert!(mean(&summary, "none", "customer", "outage_ms") > 0.0);
    });
}

#[test]
fn every_daemon_follows_a_change_of_igp_cost() {
    let changes = [("[failure]", "[table]\nipv6-share = 0.3\n[failure]")];
    thread::scope(|scope| {
        for arm in ["1000+everywhere", "none+bird", "none+frr"] {
            scope.spawn(move || {
                let summary = run_changed(
                    "hot-potato",
                    &changes,
                    &format!("--prefixes 500 --arms {arm}"),
                );
                for router in ["R1", "R2"] {
                    let figure = |name| mean(&summary, arm, router, name);
                    assert!(
                        figure("restored_50_ms") > 0.0 && figure("loop_ms") <= figure("outage_ms")
                    );
                }
            });
        }
    });
}

#[test]
fn fast_reroute_recovers_where_it_has_a_backup_and_where_it_has_none() {
    thread::scope(|scope| {
        // A router has a group if it holds two paths: in `hidden` only one does, and in `loop` all three.
        for (name, groups, may_loop) in [
            ("link", 1.0, false),
            ("reset", 1.0, false),
            ("withdraw", 1.0, false),
            ("hidden", 1.0, true),
            ("loop", 3.0, true),
        ] {
            scope.spawn(move || {
                let arms = "1000+fast-reroute+no-mrai,1000+no-mrai";
                // A run ends only once every prefix is delivered again.
                let summary = run_changed(name, &[], &format!("--prefixes 500 --arms {arms}"));
                let counted =
                    [0, 1].map(|arm| number(&summary["arms"][arm]["nexthop_groups"]["mean"]));
                assert_eq!(counted, [groups, 0.0], "{name}");
                let looped = mean(
                    &summary,
                    "1000+fast-reroute+no-mrai",
                    "R1",
                    "looped_prefix_share",
                );
                assert!(may_loop || looped == 0.0, "{name}: {looped}");
            });
        }
    });
}

#[test]
fn add_path_for_the_heaviest_prefixes_holds_few_more_paths() {
    let arms = "--arms 1000+no-mrai,1000+fast-reroute+add-path+best-external+mrai-exempt,1000+add-path-full+no-mrai";
    let changes = [
        ("ebgp-mrai = 30", "ebgp-mrai = 1"),
        ("ibgp-mrai = 5", "ibgp-mrai = 1"),
    ];
    let summary = run_changed("small", &changes, &format!("--prefixes 2000 {arms}"));
    let [plain, top, full] = [0, 1, 2].map(|arm| paths_held(&summary, arm));
    // A path at each of six routers, and the other side's at both reflectors.
    assert_eq!(plain, 8.0 * 2000.0);
    // Each of the four clients gains one.
    assert_eq!(full, plain + 4.0 * 2000.0);
    let shares = pbgp_ranking::model::zipf(2000, 1.244);
    let heaviest = pbgp_ranking::model::prefixes_carrying(&shares, 0.9) as f64;
    assert!(
        ((top - plain) / 4.0 - heaviest).abs() <= 3.0,
        "{top} for {heaviest}"
    );
}

#[test]
fn several_experiments_run_in_one_command_and_best_external_shows_the_hidden_backup() {
    let desk = Desk::new();
    let options = "--prefixes 500 --arms best-external+no-mrai --no-baselines --out out";
    desk.succeed(&format!("run hidden loop {options}"));
    let results = |name| -> Value {
        serde_json::from_str(&desk.read(&format!("out/{name}/results.json"))).unwrap()
    };
    // Both routers hold both providers' paths.
    assert_eq!(paths_held(&results("hidden"), 0), 4.0 * 500.0);
    find(
        &results("loop")["arms"],
        "name",
        "none+best-external+no-mrai",
    );
}

#[test]
fn an_arm_whose_word_would_do_nothing_is_refused() {
    let desk = Desk::new();
    for (arguments, cause) in [
        (
            "link full-mesh --arms reroute",
            "needs kernel routes: add +kernel",
        ),
        (
            "link --arms fast-reroute+bird",
            "needs a router that runs pbgpd",
        ),
        ("small --arms add-path", "as in 1000+add-path"),
        ("loop --arms 1000+add-path", "needs a route reflector"),
        ("link --arms best-external", "has iBGP"),
        ("link --arms 1000+mrai-exempt", "add +mrai"),
        ("silent --arms bfd+gobgp", "a daemon with BFD"),
        ("hot-potato --arms openbgpd", "daemons that see IGP costs"),
        ("link link", "two experiments are named link"),
    ] {
        let message = desk.fail(&format!("run {arguments}"));
        assert!(message.contains(cause), "{arguments}: {message}");
    }
    assert!(!desk.path("results").exists());
}

#[test]
fn a_black_hole_behind_a_real_bird_is_found_by_probes_in_both_families() {
    let changes = [("[failure]", "[table]\nipv6-share = 0.5\n[failure]")];
    let summary = run_changed(
        "black-hole",
        &changes,
        "--prefixes 500 --arms 1000+fast-reroute",
    );
    // Three echoes must go unanswered first.
    assert!(mean(&summary, "1000+fast-reroute", "R1", "outage_ms") > 200.0);
}

#[test]
fn a_remote_failure_hits_only_its_share_and_prediction_leaves_the_wire_as_it_is() {
    let changes = [(
        "kind = \"remote\"",
        "kind = \"remote\"\npace = 1000\nshare = 0.3",
    )];
    let summary = run_changed("remote", &changes, "--prefixes 4000 --arms predict");
    assert_eq!(
        mean(&summary, "none+predict", "customer", "restored_50_ms"),
        0.0
    );
    // The last of about 1,200 withdrawals is not sent sooner.
    assert!(mean(&summary, "none+predict", "customer", "last_prefix_ms") > 900.0);
    assert!(mean(&summary, "none+predict", "R1", "outage_ms") > 0.0);
}

#[test]
fn an_mrt_log_can_be_the_remote_failure() {
    let desk = Desk::new();
    let table = Vec::from_iter((0..100).map(|it| format!("100.64.{it}.0/24")));
    desk.write("table.txt", table.join("\n"));
    let peer = Peer {
        address: [192, 0, 2, 1].into(),
        asn: pbgp_wire::Asn(64999),
    };
    let log = SessionLog {
        peer,
        local: peer,
        asn_width: pbgp_wire::AsnWidth::Four,
        add_path: pbgp_wire::Families::NONE,
    };
    let mut bytes = Vec::new();
    for (second, prefixes) in (1_700_000_000..).zip(table[..20].chunks(10)) {
        let (mut update, prefixes) = (
            Vec::new(),
            Vec::from_iter(
                prefixes
                    .iter()
                    .map(|it| it.parse::<ipnet::IpNet>().unwrap()),
            ),
        );
        pbgp_wire::write_withdrawals(&mut update, &prefixes);
        log.write_message(
            &mut bytes,
            std::time::UNIX_EPOCH + std::time::Duration::from_secs(second),
            &update,
        );
    }
    desk.write("burst.mrt", bytes);
    let summary = desk.json("run remote --table table.txt --updates burst.mrt --arms none");
    assert_eq!(mean(&summary, "none", "customer", "restored_50_ms"), 0.0);
    assert!(mean(&summary, "none", "customer", "last_prefix_ms") >= 1000.0);
}

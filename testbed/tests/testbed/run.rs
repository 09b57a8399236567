use std::fs;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use pbgp_capture::{PcapWriter, udp_frame};
use pbgp_lab::test_data;

use crate::{Desk, at, find, number};

/// A shipped experiment with its MRAI cut to a second.
fn hurried(desk: &Desk, name: &str) -> String {
    let text = desk.succeed(&format!("list {name}")).0;
    desk.write(
        "hurried.toml",
        text.replace("mrai = 30", "mrai = 1")
            .replace("mrai = 5", "mrai = 1"),
    );
    "hurried.toml".into()
}

#[test]
fn the_full_mesh_gives_ro_at_r1_in_every_form() {
    let desk = Desk::new();
    let summary = desk.json(&format!(
        "run {} --prefixes 3000 --out out",
        hurried(&desk, "full-mesh")
    ));
    assert_eq!(summary["prefixes"], 3000);
    assert!(number(&summary["routers"]["R1"]["ro"]) >= 0.0);
    assert_eq!(at(&summary, "1000", "R7")["method"], "decisions");
    assert!(number(&at(&summary, "1000", "R1>R2")["total_loss_mb"]["mean"]) > 0.0);
    assert_eq!(
        summary,
        serde_json::from_str::<serde_json::Value>(&desk.read("out/results.json")).unwrap()
    );
    assert!(
        desk.read("out/results.csv")
            .contains("\nR1,decisions,1000,1,ro,")
    );
    let report = desk.read("out/report.html");
    for part in [
        "Topology",
        "Traffic restored at R1",
        "Loss at R2",
        "0.0056",
        "3,000 synthetic prefixes, synthetic traffic",
    ] {
        assert!(report.contains(part), "{part}");
    }
}

#[test]
fn route_reflectors_recover_as_far_as_the_customer() {
    let desk = Desk::new();
    let summary = desk.json(&format!(
        "run {} --prefixes 3000",
        hurried(&desk, "route-reflector")
    ));
    assert!(number(&summary["routers"]["RR1"]["ro"]) >= 0.0);
    // R1 can recover only after RR1 has been told.
    let first = |place| number(&at(&summary, "1000", place)["first_prefix_ms"]["mean"]);
    assert!(first("CR1") > first("RR1") && first("RR1") > 0.0);
    assert!(desk.path("results/hurried-1/report.html").exists());
}

#[test]
fn the_measure_can_fail() {
    let summary =
        Desk::new().json("run reset --prefixes 50000 --arms all+no-kernel,reversed+no-kernel");
    // However fast the machine, half of the traffic is the first few prefixes or the last few.
    let figure = |arm, name: &str| number(&at(&summary, arm, "R1")[name]["mean"]);
    let part_of_the_way = |arm| {
        let first = figure(arm, "first_prefix_ms");
        (figure(arm, "restored_50_ms") - first) / (figure(arm, "last_prefix_ms") - first)
    };
    assert!(part_of_the_way("all+no-kernel") < part_of_the_way("reversed+no-kernel"));
    assert!(
        number(&find(&summary["arms"], "name", "reversed+no-kernel")["model_ro"]["mean"]) > 1.9
    );
}

#[test]
fn a_users_file_mixes_daemons_families_and_ases_and_its_text_stays_text() {
    let desk = Desk::new();
    desk.write(
        "mixed.toml",
        r#"
        description = "<script>alert(1)</script>"
        arms = ["100"]
        routers = [
            { name = "edge", daemon = "bird", ranked = true }, { name = "core", daemon = "bird" },
            { name = "far", daemon = "frr" }, { name = "stub", asn = 64505 },
        ]
        links = [{ between = ["edge", "core"] }, { between = ["core", "far"], cost = 5 }, { between = ["edge", "stub"] }]
        providers = [{ name = "one", asn = 64501, router = "edge" }, { name = "two", asn = 64502, router = "far" }]
        bgp = { full-mesh = ["edge", "core", "far"], sessions = [["edge", "stub"]], captures = [{ from = "edge", to = "stub" }] }
        failure = { kind = "withdraw", provider = "one" }
        table = { prefixes = 1000, ipv6-share = 0.3 }
        traffic = { enters-at = ["stub", "core"] }
        "#,
    );
    let summary = desk.json("run mixed.toml --out out");
    assert_eq!(summary["versions"].as_object().unwrap().len(), 3);
    for (arm, place) in [("none", "stub"), ("100", "core"), ("100", "edge>stub")] {
        assert!(number(&at(&summary, arm, place)["first_prefix_ms"]["mean"]) > 0.0);
    }
    assert!(!desk.read("out/report.html").contains("<script"));
}

#[test]
fn finished_runs_are_kept_and_those_of_another_setup_are_not_used() {
    let desk = Desk::new();
    let run = |options: &str| {
        desk.succeed(&format!(
            "run reset --prefixes 500 --arms none --out out {options}"
        ))
        .1
    };
    run("--runs 1");
    // As a release wrote it that counted no paths, bytes or loops.
    let setup = fs::read_dir(desk.path("out/runs")).unwrap().next().unwrap();
    let file = setup.unwrap().path().join("none.0.json");
    let mut older: serde_json::Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
    for (object, key) in [
        ("", "paths_held"),
        ("", "failover_bytes"),
        ("/observations/0/plain", "loops"),
        ("/observations/0/weighted", "loops"),
    ] {
        let object = older.pointer_mut(object).unwrap().as_object_mut().unwrap();
        object.remove(key).unwrap();
    }
    fs::write(file, older.to_string()).unwrap();
    let resumed = run("--runs 2");
    assert!(
        resumed.contains("holds 1 finished") && resumed.contains("[1/1] reset, arm none, run 2"),
        "{resumed}"
    );
    let summary: serde_json::Value = serde_json::from_str(&desk.read("out/results.json")).unwrap();
    assert_eq!(summary["arms"][0]["seeds"], serde_json::json!([1, 2]));
    assert!(at(&summary, "none", "R1")["total_loss_mb"]["margin"].is_number());

    assert!(run("--seed 7").contains("[1/1] reset, arm none, run 1"));
    assert_eq!(fs::read_dir(desk.path("out/runs")).unwrap().count(), 2);
}

/// A table of 100 prefixes, 100.64.N.0/24.
fn write_table(desk: &Desk) {
    desk.write(
        "table.txt",
        (0..100)
            .map(|n| format!("100.64.{n}.0/24\n"))
            .collect::<String>(),
    );
}

#[test]
fn a_trace_ranks_from_its_first_half_and_each_run_loses_one_later_bin() {
    let desk = Desk::new();
    write_table(&desk);
    // Prefix 7 is heaviest, then 9. The first later bin has only 7, and the second only 9.
    let mut writer = PcapWriter::new(fs::File::create(desk.path("trace.pcap")).unwrap()).unwrap();
    for second in 0..60 {
        let prefix = if second % 30 < 15 || second < 20 {
            7
        } else {
            9
        };
        let [from, to] = [[192, 0, 2, 1], [100, 64, prefix, 1]]
            .map(|host| SocketAddrV4::new(Ipv4Addr::from(host), 9).into());
        let frame = udp_frame(from, to, &[0; 100]);
        writer
            .write_frame(
                Duration::from_secs(1000 + second),
                &frame,
                frame.len() as u32,
            )
            .unwrap();
    }
    drop(writer);
    let summary = desk
        .json("run reset --table table.txt --traffic trace.pcap --arms 1000+no-kernel --runs 2");
    let model = number(&find(&summary["arms"], "name", "1000+no-kernel")["model_ro"]["mean"]);
    assert!((model - 2.0 * 1.5 / 101.0).abs() < 1e-9, "{model}");
    assert_eq!(summary["traffic"]["synthetic"], false);
}

#[test]
fn rank_files_give_the_traffic_and_the_rank() {
    let desk = Desk::new();
    write_table(&desk);
    desk.write(
        "today.tsv",
        "100.64.1.0/24\t300\t3\n100.64.2.0/24\t100\t1\n",
    );
    desk.write(
        "yesterday.tsv",
        "100.64.2.0/24\n100.64.3.0/24\n100.64.1.0/24\n",
    );
    let summary = desk.json(
        "run reset --table table.txt --traffic today.tsv --rank-from yesterday.tsv --arms all",
    );
    let model = number(&summary["routers"]["R1"]["model_ro"]);
    assert!(
        (model - 2.0 * (0.75 * 3.0 + 0.25) / 101.0).abs() < 1e-9,
        "{model}"
    );
    // Measured traffic weights the baseline too, which is then its own measure. If both prefixes were
    // seen to recover together, there is nothing to measure.
    for place in summary["arms"][0]["places"].as_array().unwrap() {
        let has_order = place["order_dependent_loss_mb"]["mean"] != 0.0;
        assert_eq!(
            place["ro"]["mean"].as_f64(),
            has_order.then_some(1.0),
            "{place}"
        );
    }
    assert!(
        desk.fail("run reset --table table.txt --traffic yesterday.tsv")
            .contains("count of bytes")
    );
}

#[test]
fn real_packets_and_a_real_mrt_table_go_through_end_to_end() {
    let (Some(table), Some(trace)) = (
        test_data("mrt/bview.20020722.2337.gz"),
        test_data("traffic/mawi-200601051400-first10k.pcap"),
    ) else {
        return;
    };
    let desk = Desk::new();
    std::os::unix::fs::symlink(table.canonicalize().unwrap(), desk.path("table")).unwrap();
    std::os::unix::fs::symlink(trace.canonicalize().unwrap(), desk.path("trace")).unwrap();
    let summary = desk.json("run reset --table table --traffic trace");
    assert!(number(&summary["prefixes"]) > 100_000.0);
    assert_eq!(
        [
            &summary["table"]["synthetic"],
            &summary["traffic"]["synthetic"]
        ],
        [false; 2]
    );
    assert!(number(&summary["routers"]["R1"]["model_ro"]) < 0.5);
}

#[test]
fn mistakes_are_named_before_anything_runs() {
    let desk = Desk::new();
    let reset = desk.succeed("list reset").0;
    desk.write(
        "typo.toml",
        reset.replace(r#"provider = "primary""#, r#"provider = "primery""#),
    );
    desk.write("unranked.toml", reset.replace(", ranked = true", ""));
    desk.write("table.txt", "127.0.0.0/8\n198.18.1.0/24\n");
    let mistakes = [
        (
            "run typo.toml",
            "typo.toml:14: there is no provider primery",
        ),
        ("run unranked.toml", "no router takes it"),
        ("run nowhere", "full-mesh, route-reflector"),
        ("run reset --arms 1000+quagga", "\"quagga\" is not a word"),
        ("run reset --table absent.txt", "absent.txt"),
        ("run reset --table table.txt", "every prefix is unroutable"),
        ("run reset --pbgpd absent", "--pbgpd absent"),
    ];
    for (arguments, cause) in mistakes {
        let message = desk.fail(arguments);
        assert!(message.contains(cause), "{arguments}: {message}");
    }
    assert!(!desk.path("results").exists());
}

#[test]
fn the_first_released_experiment_runs_and_its_results_are_resumed() {
    let released = |name| {
        let folder =
            std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../released/5a50279/testbed");
        std::fs::read_to_string(folder.join(name)).unwrap()
    };
    let desk = Desk::new();
    desk.write("experiment.toml", released("experiment.toml"));
    let command =
        "run experiment.toml --prefixes 200 --arms 1000 --no-baselines --runs 1 --out out";
    desk.succeed(command);
    let setup = std::fs::read_dir(desk.path("out/runs")).unwrap().next();
    std::fs::write(
        setup.unwrap().unwrap().path().join("1000.0.json"),
        released("1000.0.json"),
    )
    .unwrap();

    let old: serde_json::Value = serde_json::from_str(&released("results.json")).unwrap();
    let new = desk.json(command);
    for place in ["R1", "customer"] {
        for figure in ["outage_ms", "total_loss_mb", "restored_99_ms"] {
            let [old, new] = [&old, &new].map(|it| number(&at(it, "1000", place)[figure]["mean"]));
            assert!(
                (new / old - 1.0).abs() < 1e-9,
                "{place}, {figure}: {new} for {old}"
            );
        }
    }
}

use std::path::Path;
use std::process::Command;

use crate::{Desk, PROGRAM, number};

/// The content of each file that a part has kept.
fn kept_runs(desk: &Desk, part: &str) -> Vec<String> {
    let paths = |folder| {
        std::fs::read_dir(folder)
            .unwrap()
            .map(|entry| entry.unwrap().path())
    };
    let files = paths(desk.path(&format!("results/papers/{part}/runs"))).flat_map(paths);
    files
        .map(|file| std::fs::read_to_string(file).unwrap())
        .collect()
}

#[test]
fn the_report_has_the_published_values_and_a_second_command_measures_nothing() {
    let desk = Desk::new();
    let command = "papers --only formulas,hot-potato --prefixes 2000 --runs 2";
    // As after an interruption, half the runs are there already.
    desk.succeed(&command.replace("--runs 2", "--runs 1"));
    let early = kept_runs(&desk, "hot-potato");
    let (first, _) = desk.succeed(command);
    let all = kept_runs(&desk, "hot-potato");
    assert_eq!((early.len(), all.len()), (2, 4));
    assert!(early.iter().all(|run| all.contains(run)));
    let row = |start: &str| {
        let line = first.lines().find(|line| line.starts_with(start)).unwrap();
        Vec::from_iter(line[start.len()..].split_whitespace())
    };
    assert_eq!(
        row("OSPF: time to a flap"),
        ["ours", "2600.00", "600.00", "200.00", "97.50", "64.06"]
    );
    assert!(row("1000+everywhere")[1].parse::<f64>().unwrap() > 0.0);
    let page = desk.read("results/papers/report.html");
    assert!(page.contains("The lag of traffic at R1") && page.contains("published, for 4 s"));
    // Measured again, the times would differ.
    assert_eq!(desk.succeed(command).0, first);
    assert!(
        desk.fail("papers --traces absent")
            .contains("cannot read absent")
    );
}

#[test]
fn the_study_takes_a_folder_of_synthetic_traces_and_refuses_too_few() {
    let desk = Desk::new();
    let mut generate = Command::new(Path::new(PROGRAM).with_file_name("pbgp-rank"));
    generate.arg("generate").arg(desk.path("made"));
    generate.args("--prefixes 1000 --days 1 --packets-per-second 2".split(' '));
    assert!(generate.output().unwrap().status.success());
    let command = "papers --only traces --traces made/traces --table made/table.txt";
    let (report, _) = desk.succeed(command);
    assert!(
        report.contains("each of 60 later bins") && report.contains("are synthetic"),
        "{report}"
    );
    let row = report
        .lines()
        .find(|line| line.starts_with("RO, 24 h"))
        .unwrap();
    let ro: f64 = row.rsplit(' ').next().unwrap().parse().unwrap();
    assert!(0.0 < ro && ro < 0.5, "{row}");
    assert!(
        desk.read("results/papers/report.html")
            .contains("Synthetic traces")
    );

    // What was kept is for other traces.
    std::fs::remove_file(desk.path("made/traces/201412111400.pcap.gz")).unwrap();
    assert!(
        desk.fail(command)
            .contains("a whole day and part of a later one")
    );
}

#[test]
fn an_ospf_adjacency_flaps_in_a_shared_queue_and_lasts_in_a_class_of_its_own() {
    let desk = Desk::new();
    let run = |options: &str| {
        desk.json(&format!(
            "congestion --protocol ospf --overloads 5000 --runs 1 {options}"
        ))["results"][0]
            .clone()
    };
    let shared = run("--queues shared --time-limit 300");
    assert_eq!(shared["flaps"], 1, "{shared}");
    assert!(
        (number(&shared["predicted_seconds_to_flap"]) - 4.16).abs() < 0.01,
        "{shared}"
    );
    let protected = run("--queues own-class --time-limit 7 --recovery --ipv6");
    assert!(
        protected["flaps"] == 0 && number(&protected["data_loss"]) > 0.5,
        "{protected}"
    );
}

use crate::{Desk, number};

#[test]
fn the_report_has_the_published_values_and_a_second_command_measures_nothing() {
    let desk = Desk::new();
    let command = "papers --only formulas,hot-potato --prefixes 2000 --runs 2";
    let (first, _) = desk.succeed(command);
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

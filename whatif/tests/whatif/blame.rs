//! `blame` on logs with known times, and on those of a real pbgpd.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, UNIX_EPOCH};

use ipnet::IpNet;
use pbgp_lab::{Daemon, Namespace, NeighborConfig, Result, RouterConfig, Script, link, wait_until};
use pbgp_wire::mrt::{Peer, SessionLog};
use pbgp_wire::{AsPath, Asn, AsnWidth, Families, PathAttributes, write_announcements};
use serde_json::{Value, json};

use crate::{Desk, items, number, sibling};

const ASN: u32 = 64500;
const EPOCH: u64 = 1_700_000_000;

fn exit(number: u8) -> IpAddr {
    [198, 19, 0, number].into()
}

fn prefix(number: u8) -> IpNet {
    IpNet::new_assert([10, number, 0, 0].into(), 16)
}

fn attributes(path_length: u32) -> PathAttributes {
    PathAttributes {
        as_path: AsPath::sequence((1..=path_length).map(Asn)),
        local_pref: Some(100),
        ..PathAttributes::default()
    }
}

fn session_log() -> SessionLog {
    let router = Peer {
        address: [192, 0, 2, 1].into(),
        asn: Asn(ASN),
    };
    SessionLog {
        peer: router,
        local: router,
        asn_width: AsnWidth::Four,
        add_path: Families::NONE,
    }
}

fn update(number: u8, to: u8, path_length: u32) -> Vec<u8> {
    let (mut update, attributes) = (Vec::new(), attributes(path_length).encode(AsnWidth::Four));
    write_announcements(&mut update, &attributes, exit(to).into(), &[prefix(number)]);
    update
}

/// Each change of exit as its prefix's number, the index of its cause, and its lag.
fn verdicts(report: &Value) -> Value {
    let verdict = |change: &Value| {
        let number: u8 = change["prefix"]
            .as_str()
            .unwrap()
            .split('.')
            .nth(1)
            .unwrap()
            .parse()
            .unwrap();
        json!([number, change["cause"], change["lag_ms"]])
    };
    items(&report["exit_changes"]).iter().map(verdict).collect()
}

#[test]
fn a_collectors_log_gives_each_lag_and_blames_only_what_a_cost_explains() {
    let log = session_log();
    // Milliseconds, prefix, exit and path length.
    let mut updates: Vec<_> = (1..=7).map(|prefix| (0, prefix, 1, 2)).collect();
    updates.extend([
        (50_000, 1, 2, 2),  // After a cost change that leaves the order as it was.
        (99_500, 2, 2, 2),  // Just before the one that turns it.
        (105_250, 3, 2, 2), // After it.
        (106_000, 4, 2, 1), // A better route, which would have won anyway.
        (107_000, 5, 3, 2), // To an exit that is still further away.
        (400_000, 6, 2, 2), // Too late.
        (560_000, 7, 3, 5), // A worse route, but the old exit is gone.
    ]);
    let mut bytes = Vec::new();
    for (time, number, to, path_length) in updates {
        log.write_message(
            &mut bytes,
            UNIX_EPOCH + Duration::from_millis(EPOCH * 1000 + time),
            &update(number, to, path_length),
        );
    }
    let costs = [
        (0, 1, "10"),
        (0, 2, "20"),
        (0, 3, "90"),
        (40, 1, "15"),
        (100, 1, "30"),
        (500, 1, "-"),
    ];
    let lines =
        costs.map(|(time, to, cost)| format!("{}000000\t{}\t{cost}\r\n", EPOCH + time, exit(to)));
    let desk = Desk::new();
    desk.write("updates.mrt", bytes);
    desk.write(
        "costs.tsv",
        "\u{feff}# pbgp-igp-costs 1\r\n".to_owned() + &lines.concat(),
    );

    let expected = json!([
        [1, null, null],
        [2, 1, -500.0],
        [3, 1, 5250.0],
        [4, null, null],
        [5, null, null],
        [6, null, null],
        [7, 2, 60000.0]
    ]);
    assert_eq!(verdicts(&desk.json("blame . --peer 192.0.2.1")), expected);
    assert_eq!(
        verdicts(&desk.json("blame . --peer 192.0.2.1 --window 301"))[5],
        json!([6, 1, 300000.0])
    );
    desk.refuses("blame . --peer 192.0.2.2", "no route from 192.0.2.2");
    desk.refuses("blame updates.mrt", "igp-costs = true");
    desk.append("costs.tsv", "1 2\n");
    desk.refuses("blame .", "costs.tsv:8");
    desk.write(
        "costs.tsv",
        format!("# pbgp-igp-costs 1\n{EPOCH} {} 5", exit(1)),
    );
    desk.refuses("blame .", "not in seconds");
}

#[test]
fn a_next_hop_without_a_cost_still_counts_and_a_restart_ends_the_routes() {
    let log = session_log();
    let at = |seconds| UNIX_EPOCH + Duration::from_secs(EPOCH + seconds);
    let mut bytes = Vec::new();
    for (number, to) in [(1, 1), (2, 2), (3, 3)] {
        log.write_message(&mut bytes, at(10), &update(number, to, 2));
    }
    // OpenConfirm to Established, with no end of the session before it.
    log.write_state_change(&mut bytes, at(20), 5, 6);
    let desk = Desk::new();
    desk.write("updates.mrt", bytes);
    desk.write(
        "costs.tsv",
        format!("# pbgp-igp-costs 1\n0 {} 5\n0 {} -", exit(1), exit(2)),
    );
    // What a router tells a collector it has chosen, whatever the log says of the next hop.
    for (flags, routes) in [("", 2), ("--peer 192.0.2.1", 3)] {
        let arguments = format!("blame . {flags}");
        let counts = &desk.json(&arguments)["counts"];
        assert_eq!([&counts["prefix_up"], &counts["prefix_down"]], [routes; 2]);
        assert!(desk.expect(0, &arguments).1.contains("such as 198.19.0.3"));
    }
}

#[test]
fn a_route_that_the_router_passed_over_does_not_take_a_later_decision() {
    let mut bytes = Vec::new();
    for (ms, to) in [(0, 2), (1, 1)] {
        let mut log = session_log();
        log.peer.address = exit(to);
        log.write_message(
            &mut bytes,
            UNIX_EPOCH + Duration::from_millis(EPOCH * 1000 + ms),
            &update(1, to, 2),
        );
    }
    let (desk, [near, far], to) = (Desk::new(), [1, 2].map(exit), prefix(1));
    let at = |ms: u64| (EPOCH * 1000 + ms) * 1000;
    desk.write("updates.mrt", bytes);
    desk.write(
        "costs.tsv",
        format!(
            "# pbgp-igp-costs 1\n{0} {near} 1\n{0} {far} 6\n{1} {near} 10\n",
            at(0),
            at(5000)
        ),
    );
    desk.write(
        "decisions.tsv",
        format!(
            "# pbgp-decisions 1\n{}\t{to}\t{near}\t{near}\n{}\t{to}\t{far}\t{far}\n",
            at(2),
            at(5040)
        ),
    );
    assert_eq!(verdicts(&desk.json("blame ."))[1], json!([1, 0, 40.0]));
}

#[test]
fn the_logs_of_a_real_pbgpd_show_its_hot_potato_changes() -> Result<()> {
    let (desk, router, outside) = (Desk::new(), Namespace::new()?, Namespace::new()?);
    let links = [link(1, &router, &outside)?, link(2, &router, &outside)?];
    let [near, far] = links.each_ref().map(|(_, far)| IpAddr::from(far.ipv4));
    router.add_route(exit(1).into(), near, 10)?;
    router.add_route(exit(2).into(), far, 20)?;
    let mut config = RouterConfig::new(ASN, Ipv4Addr::new(198, 18, 255, 1));
    config.decision_log = Some(desk.path("decisions.tsv"));
    // Any section of the configuration can go here.
    config.import_policy = Some(format!(
        "[mrt]\ndirectory = {:?}\nigp-costs = true\ninterval = 1",
        desk.path("logs")
    ));
    config.neighbors = [near, far]
        .map(|address| NeighborConfig {
            passive: true,
            ..NeighborConfig::new(address, ASN)
        })
        .into();
    let daemon = Daemon::Pbgpd.at(sibling("pbgpd")).start(&router, &config)?;
    let connect = |(own, far): &(pbgp_lab::Interface, pbgp_lab::Interface)| {
        Script::new(ASN, far.ipv4).connect(&outside, far.ipv4, (own.ipv4, 179))
    };
    let (first, second) = (connect(&links[0])?, connect(&links[1])?);
    let decided = |lines: usize| {
        wait_until("decisions", || {
            desk.read("decisions.tsv").lines().count() == 1 + lines
        })
    };

    first.announce(&attributes(2), exit(1), &[1, 2, 3].map(prefix))?;
    decided(3)?;
    // The last has no other path, and so shows when all have been taken in.
    second.announce(&attributes(2), exit(2), &[1, 2, 4].map(prefix))?;
    decided(4)?;
    router.add_route(exit(1).into(), near, 30)?;
    router.delete_route(exit(1).into(), 10)?;
    decided(6)?;
    // As a reflector would, which has seen the same change.
    first.announce(&attributes(2), exit(2), &[prefix(3)])?;
    decided(7)?;
    second.withdraw(&[prefix(1)])?;
    decided(8)?;

    let counts =
        json!({ "hot_potato": 3, "other_exit_change": 1, "prefix_up": 4, "prefix_down": 0 });
    wait_until("the logs", || {
        let report = serde_json::from_slice::<Value>(&desk.run("blame logs --json").stdout);
        report.is_ok_and(|report| report["counts"] == counts)
    })?;
    let lags = |arguments: &str| {
        let report = desk.json(arguments);
        assert_eq!(report["counts"], counts);
        let change = &report["cost_changes"][0];
        assert_eq!(
            json!([
                change["next_hop"],
                change["old_cost"],
                change["new_cost"],
                change["routes"]
            ]),
            json!([exit(1), 10, 30, 3])
        );
        items(&report["exit_changes"])
            .iter()
            .map(|change| change["lag_ms"].clone())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        lags("blame logs")
            .iter()
            .map(Value::is_number)
            .collect::<Vec<_>>(),
        [false, false, true, false]
    );
    let known = lags(&format!(
        "blame logs decisions.tsv --config {}",
        daemon.file("pbgpd.toml").display()
    ));
    assert!(
        known[..3].iter().map(number).is_sorted() && number(&known[0]) >= 0.0,
        "{known:?}"
    );
    Ok(())
}

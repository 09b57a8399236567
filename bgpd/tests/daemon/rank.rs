//! The rank file, and its effect on a real failover.

use std::net::Ipv4Addr;

use ipnet::IpNet;
use pbgp_lab::{Neighbor, wait_until};
use pbgp_wire::Message;

use crate::site::{BACKUP, CUSTOMER, PRIMARY, Site, reload, wait_for_log};

fn table() -> Vec<IpNet> {
    (0..200)
        .map(|third| IpNet::new(Ipv4Addr::new(100, 64, third, 0).into(), 24).unwrap())
        .collect()
}

fn lines(prefixes: &[IpNet]) -> String {
    prefixes
        .iter()
        .map(|prefix| format!("{prefix}\n"))
        .collect()
}

/// Brings the primary up and fails it, and returns the order in which the customer hears of that.
fn fail_over(site: &Site, customer: &mut Neighbor) -> Vec<IpNet> {
    let primary = site.connect(PRIMARY);
    site.announce(PRIMARY, &primary, &table());
    let is_primarys = |route: &pbgp_lab::ReceivedRoute| route.attributes.as_path.length() == 2;
    customer
        .wait_for_routes("the primary", |routes| {
            routes
                .iter()
                .filter(|(_, route)| is_primarys(route))
                .count()
                == 200
        })
        .unwrap();
    primary.close();
    let mut heard = Vec::new();
    let mut note = |message: &Message| {
        if let Message::Update(update) = message {
            heard.extend(
                update
                    .announced
                    .iter()
                    .flat_map(|announcement| announcement.prefixes.iter()),
            );
        }
        heard.len() >= 200
    };
    let mut is_complete = false;
    wait_until("the failover", || {
        customer
            .read(|_, message| is_complete = note(message))
            .is_ok()
            && is_complete
    })
    .unwrap();
    heard
}

#[test]
fn a_failover_follows_the_latest_good_rank() {
    let site = Site::new();
    let daemon = site.start();
    wait_for_log(&daemon, "routing without a rank");
    let (backup, mut customer) = (site.connect(BACKUP), site.connect(CUSTOMER));
    site.announce(BACKUP, &backup, &table());
    site.wait_for_kernel(BACKUP, &table());
    assert_eq!(fail_over(&site, &mut customer), table());

    let shuffled: Vec<_> = (1..=200)
        .map(|position| table()[position * 77 % 200])
        .collect();
    let reversed: Vec<_> = table().into_iter().rev().collect();
    for rank in [&shuffled, &reversed] {
        site.replace("rank.tsv", &lines(rank));
        site.wait_for_shown("rank", "/top/0/prefix", rank[0].to_string());
        assert_eq!(&fail_over(&site, &mut customer), rank);
    }

    site.replace("rank.tsv", "100.64.0.0/24\n100.64.1.0/99\n");
    wait_for_log(&daemon, "keeping the previous rank");
    wait_until("the cause", || {
        site.show("rank")["error"]
            .as_str()
            .is_some_and(|error| error.contains("rank.tsv: line 2"))
    })
    .unwrap();
    assert_eq!(fail_over(&site, &mut customer), reversed);
    assert_eq!(site.show("neighbors")[CUSTOMER]["times_established"], 1);
}

#[test]
fn sighup_changes_the_file_or_takes_the_rank_away() {
    let site = Site::new();
    site.replace("rank.tsv", &lines(&table()));
    site.replace("other.tsv", &lines(&table()[..3]));
    let daemon = site.start();
    assert_eq!(site.show("rank")["prefixes"], 200);
    site.configure(&site.standard_config().replace("rank.tsv", "other.tsv"));
    reload(&daemon);
    site.wait_for_shown("rank", "/prefixes", 3);
    site.configure(
        &site
            .standard_config()
            .replace("[rank]\nfile = \"rank.tsv\"\n", ""),
    );
    reload(&daemon);
    site.wait_for_shown("rank", "/prefixes", 0);
}

#[test]
fn an_expired_rank_is_used_with_a_warning() {
    let site = Site::new();
    let mut rank: pbgp_ranking::Rank = table().into_iter().collect();
    rank.header.expires =
        Some(std::time::SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(1 << 30));
    rank.save(site.file("rank.tsv")).unwrap();
    let daemon = site.start();
    wait_for_log(&daemon, "the rank has expired");
    let shown = site.show("rank");
    assert_eq!(
        (&shown["expired"], &shown["prefixes"]),
        (&true.into(), &200.into())
    );
}

#[test]
fn the_decision_log_has_a_line_for_each_change() {
    let site = Site::new();
    site.configure(&format!(
        "decision-log = \"decisions\"\n{}",
        site.standard_config()
    ));
    let _daemon = site.start();
    let primary = site.connect(PRIMARY);
    site.announce(PRIMARY, &primary, &table()[..1]);
    site.wait_for_kernel(PRIMARY, &table()[..1]);
    primary.close();
    let log = || std::fs::read_to_string(site.file("decisions")).unwrap();
    wait_until("three lines", || log().matches('\n').count() == 3).unwrap();
    let untimed: Vec<_> = log()
        .lines()
        .map(|line| line.trim_start_matches(char::is_numeric).to_owned())
        .collect();
    assert_eq!(
        untimed,
        [
            "# pbgp-decisions 1",
            "\t100.64.0.0/24\t198.18.1.2\t198.18.1.2",
            "\t100.64.0.0/24\t-\t-"
        ]
    );
}

#[test]
fn a_rank_for_another_table_is_shown_as_such_and_warned_of() {
    let site = Site::new();
    site.replace("rank.tsv", "11.0.0.0/24\t70\n100.64.1.0/24\t30\n");
    let (daemon, primary) = (site.start(), site.connect(PRIMARY));
    site.announce(PRIMARY, &primary, &table());
    site.wait_for_shown("rank", "/matched_prefixes", 1);
    assert!(
        site.said("show rank")
            .contains("1, with 30.0% of the traffic")
    );
    wait_for_log(
        &daemon,
        "only 1 of the rank's 2 prefixes, with 30.0% of its traffic, have a route",
    );
}

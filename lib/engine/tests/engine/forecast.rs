//! The order of the prefixes that the rank does not name.

use std::time::Duration;

use ipnet::IpNet;
use pbgp_engine::{Input, InstallConfig, Matched, Settings, TrafficCurve, UnrankedOrder};

use crate::schedule::{BACKUP, PRIMARY, Site, table};

const A_WHILE: Duration = Duration::from_secs(1);

fn prefixes(texts: &str) -> Vec<IpNet> {
    texts
        .split_whitespace()
        .map(|it| it.parse().unwrap())
        .collect()
}

/// Each of `table` is an origin AS and its prefixes, which both providers announce.
fn site(unranked: UnrankedOrder, rank: &str, table: &[(u32, &str)]) -> Site {
    let install = InstallConfig {
        fast_reroute: false,
        ..InstallConfig::default()
    };
    let mut site = Site::with(Settings {
        unranked,
        install,
        ..Settings::default()
    });
    let rank = prefixes(rank);
    site.give(Input::Rank(
        rank.clone(),
        TrafficCurve::new(rank.iter().map(|_| 1.0), 0),
    ));
    site.work();
    table
        .iter()
        .for_each(|&(origin, texts)| add(&mut site, origin, &prefixes(texts)));
    site.wait(A_WHILE);
    site
}

fn add(site: &mut Site, origin: u32, prefixes: &[IpNet]) {
    site.announce_via(PRIMARY, &[65000, origin], prefixes);
    site.announce_via(BACKUP, &[65001, 65001, origin], prefixes);
}

fn failover(mut site: Site) -> Vec<IpNet> {
    site.wait(A_WHILE);
    site.written.clear();
    site.give(Input::Closed(PRIMARY));
    site.work();
    site.written
}

#[test]
fn with_no_rank_news_keeps_its_order_and_a_failover_goes_by_the_addresses_forwarded() {
    let table =
        "11.0.0.0/24 12.0.0.0/15 12.0.0.0/16 12.1.0.0/16 13.0.0.0/20 14.0.0.0/24 15.0.0.0/8";
    let site = site(UnrankedOrder::ExpectedTraffic, "", &[(1, table)]);
    assert_eq!(site.written, prefixes(table));
    let expected =
        "15.0.0.0/8 12.0.0.0/16 12.1.0.0/16 13.0.0.0/20 11.0.0.0/24 14.0.0.0/24 12.0.0.0/15";
    assert_eq!(failover(site), prefixes(expected));
    assert_eq!(
        failover(self::site(UnrankedOrder::Arrival, "", &[(1, table)])),
        prefixes(table)
    );
}

#[test]
fn a_ranked_origin_counts_for_more_than_a_ranked_neighbor_in_address_space() {
    let table = [
        (2, "30.0.0.0/23 11.0.9.0/24 40.0.0.0/16"),
        (1, "20.0.0.0/24 11.0.0.0/24"),
    ];
    let order = failover(site(UnrankedOrder::ExpectedTraffic, "11.0.0.0/24", &table));
    assert_eq!(
        order,
        prefixes("11.0.0.0/24 40.0.0.0/16 20.0.0.0/24 11.0.9.0/24 30.0.0.0/23")
    );
}

#[test]
fn a_new_more_specific_and_the_cover_of_a_lost_one_inherit_the_traffic() {
    let large = Vec::from_iter((0..=255).map(|it| format!("20.{it}.0.0/16"))).join(" ");
    let table = [
        (1, "11.0.0.0/16"),
        (2, &large[..]),
        (3, "12.0.0.0/23"),
        (4, "12.0.0.0/24"),
    ];
    let mut site = site(
        UnrankedOrder::ExpectedTraffic,
        "11.0.0.0/16 12.0.0.0/24",
        &table,
    );
    add(&mut site, 5, &prefixes("11.0.7.0/24"));
    site.wait(A_WHILE);
    for neighbor in [PRIMARY, BACKUP] {
        site.withdraw(neighbor, &prefixes("12.0.0.0/24"));
    }
    assert_eq!(
        failover(site)[..3],
        prefixes("11.0.7.0/24 12.0.0.0/23 11.0.0.0/16")
    );
}

#[test]
fn the_part_of_the_rank_that_has_routes_is_known_whichever_comes_first() {
    let rank = "11.0.0.0/24 12.0.0.0/24 13.0.0.0/24 14.0.0.0/24";
    let mut site = site(
        UnrankedOrder::Arrival,
        rank,
        &[(1, "11.0.0.0/24 12.0.0.0/24 20.0.0.0/8")],
    );
    assert_eq!(
        site.speaker.view().matched(),
        Matched {
            prefixes: 2,
            share: 0.5
        }
    );
    site.give(Input::Rank(
        prefixes("20.0.0.0/8 11.0.0.0/24 9.0.0.0/8"),
        TrafficCurve::new([5.0, 2.0, 1.0], 0),
    ));
    site.work();
    assert_eq!(
        site.speaker.view().matched(),
        Matched {
            prefixes: 2,
            share: 0.875
        }
    );
    for neighbor in [PRIMARY, BACKUP] {
        site.withdraw(neighbor, &prefixes("20.0.0.0/8"));
    }
    site.work();
    assert_eq!(
        site.speaker.view().matched(),
        Matched {
            prefixes: 1,
            share: 0.25
        }
    );
}

#[test]
fn a_load_is_forecast_while_the_kernel_writes_it() {
    let (mut site, table) = (
        site(UnrankedOrder::ExpectedTraffic, "", &[]),
        table(100_000),
    );
    add(&mut site, 1, &table);
    let steps = site.work_ahead_of_the_kernel();
    assert!(steps < 100, "{steps} steps after the last write");
    assert_eq!(site.speaker.deadline(), None);
}

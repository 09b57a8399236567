//! Metrics, BMP, MRT and the log, each read by the program that operators would use.

mod bmp;
mod bmp_tables;
mod cost_log;
mod metrics;
mod mrt;

use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::Range;
use std::process::Command;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use pbgp_lab::{Neighbor, wait_until};
use pbgp_wire::{AsPath, Asn, Community, PathAttributes};
use serde_json::Value;

use crate::site::{PRIMARY, Site, reload};

/// The standard configuration with `tables` after it.
fn configure(site: &Site, tables: &str) {
    site.configure(&(site.standard_config() + tables));
}

fn site_with(tables: &str) -> Site {
    let site = Site::new();
    configure(&site, tables);
    site
}

fn ipv4_prefixes(numbers: Range<u32>) -> Vec<IpNet> {
    let prefix =
        |number| Ipv4Net::new_assert(Ipv4Addr::from((10u32 << 24) + (number << 8)), 24).into();
    numbers.map(prefix).collect()
}

fn ipv6_prefixes(numbers: Range<u16>) -> Vec<IpNet> {
    let prefix = |number| {
        Ipv6Net::new_assert(
            Ipv6Addr::new(0x2001, 0xdb8, 0x100 + number, 0, 0, 0, 0, 0),
            48,
        )
        .into()
    };
    numbers.map(prefix).collect()
}

/// Announces `prefixes`, all of one family, with an origin AS that needs four bytes, and a MED.
fn announce(site: &Site, index: usize, neighbor: &Neighbor, prefixes: &[IpNet], med: u32) {
    let attributes = PathAttributes {
        as_path: AsPath::sequence([Asn(Site::asn(index)), Asn(65551)]),
        med: Some(med),
        communities: vec![Community((64496 << 16) + 7)],
        ..PathAttributes::default()
    };
    neighbor
        .announce(&attributes, site.gateway(index, prefixes[0]), prefixes)
        .unwrap();
}

#[test]
fn every_line_of_a_json_log_is_an_object() {
    let site = Site::new();
    let command = || {
        let mut command = Command::new(env!("CARGO_BIN_EXE_pbgpd"));
        command
            .args(["--log-format", "json", "--config"])
            .arg(site.file("pbgpd.toml"));
        command
    };
    let daemon = site.namespace.spawn(command()).unwrap();
    crate::site::wait_for_log(&daemon, "started");
    let _neighbor = site.connect(PRIMARY);
    wait_until("the session", || daemon.stderr().contains("established")).unwrap();
    // The complaint quotes this line, over several of its own.
    configure(&site, "\"\\u001b[2J\u{9b}\" = 1\n");
    reload(&daemon);
    let mut refused = site.namespace.spawn(command()).unwrap();
    assert!(!refused.wait().unwrap().success());

    let log = daemon.stderr() + &refused.stderr();
    assert!(!log.contains(['\x1b', '\u{9b}']), "{log:?}");
    let entries: Vec<Value> = log
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    let established = entries
        .iter()
        .find(|entry| entry["message"] == "session established")
        .unwrap();
    assert_eq!(established["level"], "info");
    assert_eq!(
        established["neighbor"],
        site.links[PRIMARY].far.ipv4.to_string()
    );
    assert_eq!(
        entries
            .iter()
            .filter(|entry| entry["level"] == "error")
            .count(),
        2
    );
}

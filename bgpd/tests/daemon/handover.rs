//! `pbgpctl restart`. The lab would kill a successor with its predecessor, so no test waits for that.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::Instant;

use ipnet::IpNet;
use pbgp_lab::{Neighbor, Process, wait_until};
use pbgp_wire::{Families, write_end_of_rib, write_withdrawals};

use crate::site::{BACKUP, CUSTOMER, PRIMARY, Site, prefix, wait_for_log, wait_for_table};

const TABLE: [&str; 3] = ["192.0.2.0/24", "198.51.100.0/24", "2001:db8:1::/48"];

fn table() -> [IpNet; 3] {
    TABLE.map(prefix)
}

fn connect(site: &Site) -> [Neighbor; 3] {
    let mut neighbors = [PRIMARY, BACKUP, CUSTOMER].map(|index| site.connect(index));
    for index in [PRIMARY, BACKUP] {
        site.announce(index, &neighbors[index], &table());
        site.wait_for_shown("neighbors", &format!("/{index}/accepted"), 3);
    }
    site.wait_for_kernel(PRIMARY, &table());
    TABLE.iter().for_each(|it| site.wait_for_route(it, "nhid"));
    site.wait_for_shown("status", "/to_install", 0);
    wait_for_table(&mut neighbors[CUSTOMER], &TABLE);
    neighbors
}

pub fn restart(site: &Site) {
    let said = site.said("restart");
    assert!(said.contains("has taken over"), "{said}");
}

/// Starts pbgpd from a link of its own, which the test can point elsewhere.
fn start_installed(site: &Site) -> Process {
    std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_pbgpd"), site.file("pbgpd")).unwrap();
    let mut command = Command::new(site.file("pbgpd"));
    command.arg("--config").arg(site.file("pbgpd.toml"));
    let daemon = site.namespace.spawn(command).unwrap();
    wait_for_log(&daemon, "started");
    daemon
}

fn install(site: &Site, script: &str) {
    site.replace("pbgpd", &format!("#!/bin/sh\n{script}\n"));
    std::fs::set_permissions(site.file("pbgpd"), PermissionsExt::from_mode(0o755)).unwrap();
}

#[test]
fn neither_neighbors_nor_the_kernel_notice() {
    let site = Site::new();
    let _daemon = site.start();
    let [primary, _backup, mut customer] = connect(&site);
    let kernel = || {
        ["route", "-6 route", "nexthop"].map(|table| site.ip(&format!("{table} show protocol 179")))
    };
    let (before, mut withdrawal) = (kernel(), Vec::new());
    write_withdrawals(&mut withdrawal, &table()[..1]);
    let mut settle = |marker: &str| {
        let marker = prefix(marker);
        site.announce(PRIMARY, &primary, &[marker]);
        customer
            .wait_for_routes("the marker", |routes| routes.get(&marker).is_some())
            .unwrap();
        primary.withdraw(&[marker]).unwrap();
        wait_for_table(&mut customer, &TABLE);
        site.wait_for_kernel(PRIMARY, &table());
        site.show("neighbors")[CUSTOMER]["messages_sent"]["updates"]
            .as_u64()
            .unwrap()
    };
    for _ in 0..3 {
        restart(&site);
        assert_eq!(settle("203.0.113.0/24"), 2);
        assert_eq!(kernel(), before);
    }

    // Each process reads half of this.
    primary.send(&withdrawal[..20]).unwrap();
    restart(&site);
    primary.send(&withdrawal[20..]).unwrap();
    site.wait_for_route(TABLE[0], "198.18.2.2");
    site.wait_for_shown("neighbors", "/0/times_established", 1);
    site.links[PRIMARY].far.set_down().unwrap();
    site.wait_for_kernel(BACKUP, &table());
}

#[test]
fn a_new_policy_sends_and_installs_what_differs() {
    let site = Site::new();
    let _daemon = site.start();
    let [_primary, _backup, mut customer] = connect(&site);
    let config = site
        .standard_config()
        .replace("import = \"accept-all\"", "import = \"some\"");
    site.configure(&format!(
        "{config}[[policy.some]]\nunless.prefix = '{}'\naction = 'accept'",
        TABLE[0]
    ));
    restart(&site);
    wait_for_table(&mut customer, &TABLE[1..]);
    site.wait_for_kernel(PRIMARY, &table()[1..]);
}

#[test]
fn the_old_process_carries_on_and_says_why() {
    let site = Site::new();
    let mut daemon = start_installed(&site);
    let [primary, _backup, mut customer] = connect(&site);
    let mut assert_refused = |reason: &str| {
        let said = site.said("restart");
        assert!(
            said.contains("carries on") && said.contains(reason),
            "{said}"
        );
        primary.withdraw(&table()[..1]).unwrap();
        site.wait_for_route(TABLE[0], "198.18.2.2");
        site.announce(PRIMARY, &primary, &table()[..1]);
        site.wait_for_kernel(PRIMARY, &table());
        daemon.check_running().unwrap();
    };
    let config = site.standard_config();
    for (broken, reason) in [
        ("asn = 'many'".to_owned(), "pbgpd.toml:1"),
        (
            format!("{config}hold-time = 9"),
            "198.18.3.2 would lose its session",
        ),
        (
            config.replace("[fib]\n", "[fib]\ntable = 7\n"),
            "`fib.table`",
        ),
        (
            config.replace("asn = 64501", "asn = 64501\nmax-prefixes = 1"),
            "would pass a limit",
        ),
    ] {
        site.configure(&broken);
        assert_refused(reason);
    }
    // It dies at once, and in the middle.
    for script in [
        "exit 3",
        r#"printf '\0\0\0\7"ready"' >&0; grep -qazm1 sessions; kill -9 $$"#,
    ] {
        install(&site, script);
        assert_refused("it ended");
    }
    customer.check_open().unwrap();
    site.announce(PRIMARY, &primary, &[prefix("203.0.113.0/24")]);
    customer
        .wait_for_routes("a new route", |routes| routes.len() == 4)
        .unwrap();
}

#[test]
fn a_link_that_fails_meanwhile_fails_over_at_once() {
    let site = Site::new();
    let _daemon = start_installed(&site);
    let _neighbors = connect(&site);
    let sign = site.file("frozen");
    install(
        &site,
        &format!(
            r#"printf '\0\0\0\7"ready"' >&0; grep -qazm1 sessions; touch {}; exec sleep 600"#,
            sign.display()
        ),
    );
    std::thread::scope(|scope| {
        let restart = scope.spawn(|| site.said("restart"));
        wait_until("the hand-over", || sign.exists()).unwrap();
        site.links[PRIMARY].far.set_down().unwrap();
        assert!(restart.join().unwrap().contains("changed meanwhile"));
    });
    site.wait_for_kernel(BACKUP, &table());
}

#[test]
fn whichever_process_is_killed_and_whenever_the_routes_stay() {
    const STEPS: u32 = 12;
    let site = Site::new();
    let (mut daemon, mut neighbors) = (site.start(), connect(&site));
    let start = Instant::now();
    restart(&site);
    let (length, mut ends_of_rib) = (start.elapsed(), Vec::new());
    Families::ALL
        .iter()
        .for_each(|family| write_end_of_rib(&mut ends_of_rib, family));
    for (step, kills_old) in (0..STEPS).flat_map(|step| [(step, true), (step, false)]) {
        wait_until("one process", || daemon.living().len() == 1).unwrap();
        let old = daemon.living()[0];
        let mut command = Command::new(env!("CARGO_BIN_EXE_pbgpctl"));
        command
            .arg("--socket")
            .arg(site.file("control"))
            .arg("restart");
        let mut restart = site.namespace.spawn(command).unwrap();
        let new = || daemon.living().into_iter().find(|&it| it != old);
        while new().is_none() && restart.check_running().is_ok() {}
        let new = new().unwrap_or(old);
        // Later steps are further apart: most of the time is the old process's leaving.
        std::thread::sleep(length * step.pow(2) / STEPS.pow(2));
        let victim = if kills_old { old } else { new };
        daemon.kill_member(victim);
        wait_until("its end", || !daemon.living().contains(&victim)).unwrap();
        let answers = || site.pbgpctl("show status").status.success();
        let is_routing = || daemon.living().len() == 1 && answers();
        wait_until("one that routes, or none", || {
            daemon.living().is_empty() || is_routing()
        })
        .unwrap();
        site.wait_for_kernel(PRIMARY, &table());
        if daemon.living().is_empty() {
            daemon = site.start();
            neighbors = connect(&site);
            for neighbor in &neighbors {
                neighbor.send(&ends_of_rib).unwrap();
            }
            wait_until("the end of the adoption", || {
                site.said("restart").contains("has taken over")
            })
            .unwrap();
        }
        neighbors[PRIMARY].withdraw(&table()).unwrap();
        site.wait_for_kernel(BACKUP, &table());
        site.announce(PRIMARY, &neighbors[PRIMARY], &table());
        site.wait_for_kernel(PRIMARY, &table());
    }
}

#[test]
fn the_routes_of_a_crashed_process_are_removed_on_request() {
    let site = Site::new();
    let (daemon, _neighbors) = (site.start(), connect(&site));
    let remove = || {
        let mut command = Command::new(env!("CARGO_BIN_EXE_pbgpd"));
        command
            .arg("--remove-routes")
            .arg("--config")
            .arg(site.file("pbgpd.toml"));
        site.namespace.run(command)
    };
    assert!(
        remove()
            .unwrap_err()
            .to_string()
            .contains("a pbgpd answers")
    );
    crate::site::crash(daemon);
    site.configure(
        &site
            .standard_config()
            .replace("[fib]\n", "[fib]\nkeep-on-stop = true\n"),
    );
    remove().unwrap();
    site.wait_for_kernel(PRIMARY, &table());
    site.configure("asn = 'broken'");
    remove().unwrap();
    site.wait_for_kernel(PRIMARY, &[]);
    assert_eq!(site.namespace.nexthop_count().unwrap(), 0);
}

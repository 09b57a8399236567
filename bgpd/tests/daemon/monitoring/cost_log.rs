use std::fs;
use std::net::IpAddr;

use pbgp_lab::{Signal, wait_until};

use super::ipv4_prefixes;
use crate::site::{BACKUP, PRIMARY, Site, reload};

/// The lines of each file without their times, the oldest file first.
fn logs(site: &Site) -> Vec<Vec<String>> {
    let entries = fs::read_dir(site.file("mrt")).into_iter().flatten();
    let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    files.retain(|file| file.extension().is_some_and(|ending| ending == "tsv"));
    files.sort();
    let untimed = |line: &str| line.trim_start_matches(char::is_numeric).trim().to_owned();
    let texts = files
        .iter()
        .filter_map(|file| fs::read_to_string(file).ok());
    texts
        .map(|text| text.lines().map(untimed).collect())
        .collect()
}

#[test]
fn the_cost_log_starts_with_the_costs_of_the_moment_and_each_file_stands_alone() {
    let site = Site::with_remote_next_hops();
    let prefixes = ipv4_prefixes(0..2);
    let [moving, steady] = [1, 2].map(|host| IpAddr::from([203, 0, 113, host]));
    let gateway = site.gateway(BACKUP, prefixes[0]);
    let add = |next_hop: IpAddr, cost| {
        site.namespace
            .add_route(next_hop.into(), gateway, cost)
            .unwrap()
    };
    let delete = |cost| site.namespace.delete_route(moving.into(), cost).unwrap();
    add(moving, 7);
    add(steady, 3);
    let mut daemon = site.start();
    let neighbor = site.connect(PRIMARY);
    for (next_hop, prefix) in [moving, steady].into_iter().zip(&prefixes) {
        neighbor
            .announce(&Site::own_path(PRIMARY), next_hop, &[*prefix])
            .unwrap();
    }
    site.wait_for_kernel(BACKUP, &prefixes);

    let mrt = "[mrt]\ndirectory = \"mrt\"\nigp-costs = true\ninterval = 1\nkeep = 2\n";
    site.configure(&(site.remote_config() + mrt));
    reload(&daemon);
    let wait_for_line = |line: String| {
        let is_logged = || logs(&site).last().is_some_and(|file| file.contains(&line));
        wait_until(&line, is_logged).unwrap();
    };
    wait_for_line(format!("{moving}\t7"));
    let mut cost = 7;
    wait_until("the first file to be removed", || {
        add(moving, cost + 1);
        delete(cost);
        cost += 1;
        wait_for_line(format!("{moving}\t{cost}"));
        // The second file repeats a cost, so this may take a fourth.
        !logs(&site).concat().contains(&format!("{moving}\t7"))
    })
    .unwrap();
    delete(cost);
    wait_for_line(format!("{moving}\t-"));
    daemon.signal(Signal::SIGTERM).unwrap();
    assert!(daemon.wait().unwrap().success());

    let kept = logs(&site);
    assert_eq!(kept.len(), 2);
    for file in kept {
        assert_eq!(file[0], "# pbgp-igp-costs 1");
        let steady_lines = file.iter().filter(|line| **line == format!("{steady}\t3"));
        assert_eq!(steady_lines.count(), 1, "{file:?}");
    }
}

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use pbgp_lab::{Signal, tool, wait_until};
use pbgp_wire::Family;

use super::{announce, configure, ipv4_prefixes, ipv6_prefixes, site_with};
use crate::add_path;
use crate::site::{BACKUP, CUSTOMER, PRIMARY, Site, reload, wait_for_log};

/// bgpdump's line for each route or event, without the record's type and time.
fn bgpdump(file: &Path) -> Vec<String> {
    let output = Command::new(tool("bgpdump").unwrap())
        .args(["-v", "-m"])
        .arg(file)
        .output()
        .unwrap();
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() && complaints.is_empty(),
        "{complaints}"
    );
    let lines = String::from_utf8(output.stdout).unwrap();
    lines
        .lines()
        .map(|line| line.splitn(3, '|').last().unwrap().to_owned())
        .collect()
}

/// How bgpdump shows what [`announce`] sends.
fn route(site: &Site, index: usize, prefix: ipnet::IpNet, med: u32) -> String {
    let (peer, asn, next_hop) = (
        site.links[index].far.ipv4,
        Site::asn(index),
        site.gateway(index, prefix),
    );
    format!("{peer}|{asn}|{prefix}|{asn} 65551|IGP|{next_hop}|0|{med}|64496:7|NAG||")
}

fn logs(site: &Site) -> Vec<PathBuf> {
    let entries = fs::read_dir(site.file("mrt"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = entries
        .filter(|path| !path.ends_with("updates.notes.mrt"))
        .collect();
    files.sort();
    files
}

#[test]
fn bgpdump_reads_back_the_update_log() {
    let site = site_with("[mrt]\ndirectory = \"mrt\"\n");
    let mut daemon = site.start();
    let (ipv4, ipv6) = (ipv4_prefixes(0..2), ipv6_prefixes(0..1));
    let mut expected = Vec::new();
    for (index, four_byte_as) in [(PRIMARY, true), (BACKUP, false)] {
        let mut script = site.script(index);
        script.four_byte_as = four_byte_as;
        let neighbor = site.connect_as(index, &script);
        announce(&site, index, &neighbor, &ipv4, 1);
        neighbor.withdraw(&ipv4[..1]).unwrap();
        announce(&site, index, &neighbor, &ipv6, 2);
        site.wait_for_kernel(index, &[ipv4[1], ipv6[0]]);
        neighbor.close();
        site.wait_for_kernel(index, &[]);
        let peer = format!("{}|{}", site.links[index].far.ipv4, Site::asn(index));
        expected.extend([
            format!("STATE|{peer}|5|6"),
            format!("A|{}", route(&site, index, ipv4[0], 1)),
            format!("A|{}", route(&site, index, ipv4[1], 1)),
            format!("W|{peer}|{}", ipv4[0]),
            format!("A|{}", route(&site, index, ipv6[0], 2)),
            format!("STATE|{peer}|6|1"),
        ]);
    }
    daemon.signal(Signal::SIGTERM).unwrap();
    assert!(daemon.wait().unwrap().success());
    assert_eq!(
        logs(&site)
            .iter()
            .flat_map(|file| bgpdump(file))
            .collect::<Vec<_>>(),
        expected
    );
}

#[test]
fn the_update_log_rotates_and_outlives_a_broken_directory() {
    let site = Site::new();
    let mut daemon = site.start();
    let primary = site.connect(PRIMARY);
    site.replace("mrt", "a file in the directory's place");
    configure(
        &site,
        "[mrt]\ndirectory = \"mrt\"\ninterval = 1\nkeep = 2\n",
    );
    reload(&daemon);
    announce(&site, PRIMARY, &primary, &ipv4_prefixes(0..1), 0);
    wait_for_log(&daemon, "cannot write the MRT log");

    fs::remove_file(site.file("mrt")).unwrap();
    fs::create_dir(site.file("mrt")).unwrap();
    site.replace("mrt/updates.notes.mrt", "not ours");
    let (mut seen, mut med) = (std::collections::BTreeSet::new(), 0);
    wait_until("a third file", || {
        med += 1;
        announce(&site, PRIMARY, &primary, &ipv4_prefixes(0..1), med);
        seen.extend(logs(&site));
        seen.len() >= 3
    })
    .unwrap();
    daemon.signal(Signal::SIGTERM).unwrap();
    daemon.wait().unwrap();
    let kept = logs(&site);
    assert!(
        kept.len() == 2 && !kept.contains(seen.first().unwrap()),
        "{kept:?}"
    );
    assert!(kept.iter().all(|file| !bgpdump(file).is_empty()));
    assert!(site.file("mrt/updates.notes.mrt").exists());
}

#[test]
fn the_table_is_dumped_at_intervals_once_the_directory_is_mended() {
    let site = Site::new();
    let mut daemon = site.start();
    let (primary, table) = (site.connect(PRIMARY), ipv4_prefixes(0..600));
    announce(&site, PRIMARY, &primary, &table, 1);
    site.wait_for_kernel(PRIMARY, &table);
    site.replace("mrt", "a file in the directory's place");
    configure(
        &site,
        "[mrt]\ndirectory = \"mrt\"\ntable-interval = 1\nkeep = 2\n",
    );
    reload(&daemon);
    wait_for_log(&daemon, "cannot write the table dump");

    fs::remove_file(site.file("mrt")).unwrap();
    fs::create_dir_all(site.file("mrt")).unwrap();
    let (cut_short, not_ours) = (
        "mrt/.rib.20260131.220000.mrt.99-0.tmp",
        "mrt/.rib.mrt.99-0.tmp",
    );
    site.replace(cut_short, "half a dump");
    site.replace(not_ours, "half of what pbgpctl is writing");
    let dumps = || {
        Vec::from_iter(
            logs(&site)
                .into_iter()
                .filter(|it| it.to_string_lossy().contains("/mrt/rib.")),
        )
    };
    let mut seen = std::collections::BTreeSet::new();
    wait_until("the first dump to be removed", || {
        seen.extend(dumps());
        seen.first().is_some_and(|first| !first.exists())
    })
    .unwrap();
    daemon.signal(Signal::SIGTERM).unwrap();
    assert!(daemon.wait().unwrap().success());
    let kept = dumps();
    assert!(kept.len() >= 2, "{kept:?}");
    assert!(!site.file(cut_short).exists() && site.file(not_ours).exists());
    let expected = table
        .iter()
        .map(|&it| format!("B|{}", route(&site, PRIMARY, it, 1)));
    assert_eq!(bgpdump(kept.last().unwrap()), Vec::from_iter(expected));
}

#[test]
fn a_table_dump_is_read_by_bgpdump_and_as_a_samplers_table() {
    let site = Site::new();
    let filtering =
        site.standard_config()
            .replacen("import = \"accept-all\"", "import = \"reject-all\"", 1);
    site.configure(&format!("networks = [\"203.0.113.0/24\"]\n{filtering}"));
    let daemon = site.start();
    let (ipv4, ipv6) = (ipv4_prefixes(0..700), ipv6_prefixes(0..300));
    let (primary, backup) = (site.connect(PRIMARY), site.connect(BACKUP));
    announce(&site, PRIMARY, &primary, &ipv4_prefixes(699..701), 1);
    announce(&site, BACKUP, &backup, &ipv4, 2);
    announce(&site, BACKUP, &backup, &ipv6, 2);
    site.wait_for_shown("neighbors", "/0/received", 2);
    site.wait_for_shown("status", "/prefixes", 1001);

    let file = site.file("table.mrt");
    let dump = |flags| {
        site.pbgpctl(&format!("dump mrt {}{flags}", file.display()))
            .status
            .success()
    };
    assert!(dump(""));
    let mut lines = bgpdump(&file);
    assert!(
        lines
            .remove(700)
            .starts_with("B|0.0.0.0|64500|203.0.113.0/24||IGP|")
    );
    let expected = ipv4
        .iter()
        .chain(&ipv6)
        .map(|&prefix| format!("B|{}", route(&site, BACKUP, prefix, 2)));
    assert_eq!(lines, expected.collect::<Vec<_>>());
    let table = pbgp_ranking::Table::load(&file, pbgp_ranking::CutOff::Refuse).unwrap();
    assert_eq!(table.len(), 1001);
    assert_eq!(
        site.pbgpctl("dump mrt -").stdout.len(),
        fs::read(&file).unwrap().len()
    );

    assert!(dump(" --all"));
    assert_eq!(bgpdump(&file).len(), 1003);

    drop(daemon);
    assert!(!dump(""));
    assert_eq!(bgpdump(&file).len(), 1003);
}

#[test]
fn bgpdump_reads_path_identifiers_where_a_family_has_them() {
    let site = site_with("add-path-receive = true\n[mrt]\ndirectory = \"mrt\"\n");
    let mut daemon = site.start();
    let (ipv4, ipv6) = (ipv4_prefixes(0..1)[0], ipv6_prefixes(0..1)[0]);
    let customer = add_path::connect(&site, Family::Ipv4.into());
    (7..=9).for_each(|id| add_path::announce(&site, &customer, ipv4, id));
    add_path::withdraw(&customer, ipv4, 9);
    announce(&site, CUSTOMER, &customer, &[ipv6], 1);
    site.wait_for_kernel(CUSTOMER, &[ipv4, ipv6]);
    let backup = site.connect(BACKUP);
    announce(&site, BACKUP, &backup, &[ipv4], 1);
    site.wait_for_shown("neighbors", &format!("/{BACKUP}/accepted"), 1);
    let file = site.file("table.mrt");
    site.pbgpctl(&format!("dump mrt {}", file.display()));
    daemon.signal(Signal::SIGTERM).unwrap();
    assert!(daemon.wait().unwrap().success());

    // The kind, the prefix, and what follows it: the identifier or the AS path.
    let routes = |file: &PathBuf| {
        let lines = bgpdump(file)
            .into_iter()
            .filter(|line| line.starts_with(['A', 'B', 'W']));
        let fields = lines.map(|line| line.split('|').map(String::from).collect::<Vec<_>>());
        Vec::from_iter(fields.map(|fields| format!("{} {} {}", fields[0], fields[3], fields[4])))
    };
    assert_eq!(
        routes(&file),
        [
            format!("B {ipv4} 7"),
            format!("B {ipv4} 8"),
            format!("B {ipv4} 64502 65551"),
            format!("B {ipv6} 64503 65551")
        ]
    );
    assert_eq!(
        pbgp_ranking::Table::load(&file, pbgp_ranking::CutOff::Refuse)
            .unwrap()
            .len(),
        2
    );
    assert_eq!(
        Vec::from_iter(logs(&site).iter().flat_map(routes)),
        [
            format!("A {ipv4} 7"),
            format!("A {ipv4} 8"),
            format!("A {ipv4} 9"),
            format!("W {ipv4} 9"),
            format!("A {ipv6} 64503 65551"),
            format!("A {ipv4} 64502 65551")
        ]
    );
}

#[test]
fn a_dump_gives_each_route_the_time_that_it_arrived() {
    let site = Site::new();
    let _daemon = site.start();
    let primary = site.connect(PRIMARY);
    let now = || std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as u32;
    let mut arrivals = Vec::new();
    for (count, prefix) in (1..).zip(ipv4_prefixes(0..2)) {
        let before = now();
        announce(&site, PRIMARY, &primary, &[prefix], 1);
        site.wait_for_shown("status", "/prefixes", count);
        let after = now();
        arrivals.push(before..=after);
        pbgp_lab::wait_until("the next second", || now() > after).unwrap();
    }
    let dump = site.pbgpctl("dump mrt -").stdout;
    let word = |at: usize| u32::from_be_bytes(dump[at..at + 4].try_into().unwrap());
    let mut record = 0;
    for arrival in arrivals {
        record += 12 + word(record + 8) as usize;
        // After the header, the sequence number, a /24, the count and the peer.
        assert!(arrival.contains(&word(record + 12 + 4 + 4 + 2 + 2)));
    }
}

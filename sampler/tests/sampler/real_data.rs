//! Real captures, flow exports and tables, against the counts that tshark and bgpdump gave.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use pbgp_lab::{test_data, tool};
use pbgp_ranking::Metric;

use crate::program::Folder;

struct Sample {
    path: PathBuf,
    facts: String,
}

impl Sample {
    fn fact(&self, name: &str) -> Option<u64> {
        let mut words = self.facts.split(' ');
        words.find_map(|word| word.strip_prefix(name)?.strip_prefix('=')?.parse().ok())
    }
}

/// Every file of `folder`, each of which must be listed.
fn samples(folder: &str) -> Vec<Sample> {
    let Some(list) = test_data("SOURCES.tsv") else {
        return Vec::new();
    };
    let rows = fs::read_to_string(&list).unwrap();
    let sample = |file: fs::DirEntry| {
        let start = format!("{folder}/{}\t", file.file_name().display());
        let row = rows
            .lines()
            .find(|row| row.starts_with(&start))
            .expect(&start);
        Sample {
            path: file.path().canonicalize().unwrap(),
            facts: row.rsplit('\t').next().unwrap().to_owned(),
        }
    };
    let files = fs::read_dir(list.with_file_name(folder)).unwrap();
    let samples: Vec<_> = files.map(Result::unwrap).map(sample).collect();
    assert!(!samples.is_empty());
    samples
}

#[test]
fn captures_give_tsharks_counts() {
    let folder = Folder::new();
    let all = samples("captures").into_iter().chain(samples("traffic"));
    // The folder also holds sums of traffic, as text.
    for sample in all.filter(|sample| !sample.path.to_string_lossy().contains(".csv")) {
        let name = sample.path.display();
        let reading = folder.read_with("", |command| command.arg(&sample.path));
        let records = ["packets", "other_records"].map(|field| reading.summary[field].as_u64());
        assert_eq!(
            records.into_iter().sum::<Option<u64>>(),
            sample.fact("packets"),
            "{name}"
        );
        for field in ["ipv4", "ipv6"] {
            assert_eq!(
                reading.summary[field],
                sample.fact(field).unwrap(),
                "{name}: {field}"
            );
        }
        let totals =
            [Metric::Packets, Metric::Bytes].map(|metric| Some(reading.rank.total(metric)));
        assert_eq!(
            totals,
            ["ip_packets", "outer_ip_bytes"].map(|fact| sample.fact(fact)),
            "{name}"
        );
        if let Some(groups) = sample.fact("distinct_dst_/24") {
            assert_eq!(reading.rank.len() as u64, groups, "{name}");
            let top: u64 = reading
                .rank
                .entries()
                .take(10)
                .filter_map(|entry| entry.bytes)
                .sum();
            let share = top as f64 / reading.rank.total(Metric::Bytes) as f64;
            assert!(
                sample
                    .facts
                    .contains(&format!("top10_/24_byte_share={share:.3}")),
                "{share}"
            );
        }
    }
}

#[test]
fn flow_exports_give_tsharks_counts_times_their_rate() {
    let folder = Folder::new();
    for sample in samples("flows") {
        let name = sample.path.file_name().unwrap().to_str().unwrap();
        let reading = folder.read_with("--flows", |command| command.arg(&sample.path));
        let exports = &reading.summary["exports"];
        assert_eq!(exports["malformed_datagrams"], 0, "{name}");
        let mut compared = 0;
        for (field, fact) in [
            ("datagrams", "packets"),
            ("records", "data_records"),
            ("records", "flow_samples"),
            ("records_with_destination", "with_dst_addr"),
            ("records_with_destination", "raw_headers"),
            ("counter_samples", "counter_samples"),
            ("unscaled_bytes", "sum_octets"),
            ("unscaled_packets", "sum_packets"),
            ("sampled_frame_bytes", "sum_frame_length"),
        ] {
            let expected = match (name, fact) {
                // The ASA's bytes are in a field that the listed sum leaves out.
                ("nf9-cisco-asa.pcap", "sum_octets") => Some(888),
                _ => sample.fact(fact),
            };
            if let Some(expected) = expected {
                assert_eq!(exports[field], expected, "{name}: {field}");
                compared += 1;
            }
        }
        assert_eq!(compared, 5, "{name}");
        let rate = match name {
            "ipfix-cisco-ipv6-sampling.pcap" => 256,
            "nf5-juniper-mx80.pcap" => 1000,
            _ => 1,
        };
        let unscaled = exports["unscaled_bytes"].as_u64().unwrap();
        assert_eq!(reading.rank.total(Metric::Bytes), unscaled * rate, "{name}");
    }
}

#[test]
fn wide_traffic_is_credited_as_a_search_of_the_whole_table_credits_it() {
    let files = test_data("traffic/mawi-200601051400-first10k.pcap")
        .zip(test_data("mrt/bview.20020722.2337.gz"));
    let Some((capture, table)) = files else {
        return;
    };
    let output =
        |command: &mut Command| String::from_utf8(command.output().unwrap().stdout).unwrap();
    let routes = output(Command::new(tool("bgpdump").unwrap()).arg("-m").arg(&table));
    let prefixes = routes
        .lines()
        .map(|route| route.split('|').nth(5).unwrap().parse().unwrap());
    let prefixes: BTreeSet<ipnet::IpNet> = prefixes.collect();
    let fields = "-Y ip.dst -T fields -E occurrence=f -e ip.dst -e ip.len -r".split(' ');
    let packets = output(
        Command::new(tool("tshark").unwrap())
            .args(fields)
            .arg(&capture),
    );
    let mut expected = std::collections::BTreeMap::new();
    for (destination, length) in packets.lines().filter_map(|line| line.split_once('\t')) {
        let covers = (0..=32)
            .rev()
            .map(|length| ipnet::IpNet::new_assert(destination.parse().unwrap(), length).trunc());
        if let Some(prefix) = covers.into_iter().find(|cover| prefixes.contains(cover)) {
            *expected.entry(prefix).or_insert(0) += length.parse::<u64>().unwrap();
        }
    }
    assert!(expected.len() > 100);

    let paths = [table, capture].map(|path| path.canonicalize().unwrap());
    let reading = Folder::new().read_with("--table", |command| command.args(paths));
    let ranked = reading
        .rank
        .entries()
        .map(|entry| (entry.prefix, entry.bytes.unwrap()));
    assert_eq!(expected, ranked.collect());
}

#[test]
fn a_broken_download_of_a_table_needs_permission() {
    let Some(table) = test_data("tables/rib.20140523.0600_firstMB.bz2") else {
        return;
    };
    let folder = Folder::new();
    folder.write("rib.bz2", fs::read(table).unwrap());
    folder.packets("a.pcap", &[("1.0.0.1", 100)]);
    folder.refuses("read --table rib.bz2 a.pcap", "--allow-cut-off");
    let reading = folder.read("--table rib.bz2 --allow-cut-off a.pcap");
    assert_eq!(crate::program::lines(&reading.rank), ["1.0.0.0/24 100 1"]);
    assert!(reading.log.contains("WARN rib.bz2"), "{}", reading.log);
}

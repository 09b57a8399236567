//! Flow records and other programs' exports, where a trace, a rank or a table is expected.

use pbgp_capture::{PcapWriter, udp_frame};

use crate::{Folder, assert_exact, number};

const TABLE: &str = "10.0.1.0/24 1\n10.0.2.0/24 2\n10.0.3.0/24 2\n";

fn folder() -> Folder {
    Folder::new()
        .with("table", TABLE)
        .with("rank", "10.0.1.0/24 9\n10.0.2.0/24 1\n")
}

#[test]
fn a_rank_is_evaluated_on_stored_records_and_on_exports() {
    let mut export = vec![0, 5, 0, 1];
    export.resize(24 + 48, 0);
    (export[28], export[30], export[43], export[47]) = (10, 2, 1, 200);
    let (mut pcap, address) = (Vec::new(), ([192, 0, 2, 1], 2055).into());
    let (mut capture, frame) = (
        PcapWriter::new(&mut pcap).unwrap(),
        udp_frame(address, address, &export),
    );
    capture
        .write_frame(
            std::time::Duration::from_secs(9),
            &frame,
            frame.len() as u32,
        )
        .unwrap();
    capture.finish().unwrap();
    let folder = folder()
        .with("exports", pcap)
        .with("records", "time,dst,bytes\n100,10.0.1.1,5000000000\n200,10.0.3.1,5\n199,10.0.3.9,5\n210,10.0.3.1,5\n")
        .with("origins", "dst_as,bytes\n2,1000\n")
        .with("unsorted", "time,dst,bytes\n9000,10.0.1.1,1\n100,10.0.1.1,1\n");
    let ros = |trace: &str| {
        let bins = folder.json(&format!("evaluate rank --table table {trace}"))["per_bin"].clone();
        Vec::from_iter(
            bins.as_array()
                .unwrap()
                .iter()
                .map(|bin| number(&bin["ro"])),
        )
    };
    assert_eq!(ros("records --bin 100s"), [0.5]);
    assert_eq!(ros("records --bin 20s"), [0.5, 1.5]);
    assert_eq!(ros("origins"), [1.25]);
    assert_eq!(ros("exports --flows"), [1.0]);
    folder.refuses("evaluate rank unsorted", "not in order of time");
    assert_exact(
        &folder.json("study records --table table --interval 50s --bin 20s")["ro"]["mean"],
        1.25,
    );
}

#[test]
fn an_export_is_read_by_its_destinations_or_says_what_is_wrong() {
    let merged = |text: &str| Folder::new().with("x", text).run("merge x");
    for text in [
        "DST_NET,DST_MASK,PACKETS,BYTES\n10.0.2.0,23,1,7\n",
        "SrcNetPrefix,DstNetPrefix,Bytes,Packets\n10.9.0.0/24,10.0.2.0/23,7,1\n",
        "Source prefix;Destination prefix;Bytes;Packets\n10.9.0.0/24;::ffff:10.0.2.0/119;7;1\n",
    ] {
        let (rank, warnings) = merged(text);
        assert!(
            rank.ends_with("\n10.0.2.0/23\t7\t1\n") && warnings.is_empty(),
            "{text}: {rank}{warnings}"
        );
    }
    assert!(
        merged("10.0.1.0/24 1\n10.0.2.0/24 2\n")
            .1
            .contains("not sorted by bytes")
    );
    assert!(
        merged("SRC_IP,DST_IP,BYTES\n10.9.0.1,10.0.2.1,7\n")
            .1
            .contains("pbgp-sampler read")
    );
    Folder::new()
        .with("x", "SRC_IP,BYTES\n10.9.0.1,7\n")
        .refuses("merge x", "holds sources");
}

#[test]
fn the_share_of_a_rank_that_a_table_matches_is_told() {
    let folder = folder().with("other", "10.0.2.0/24\n");
    assert_exact(
        &folder.json("show rank --table table")["matched_share"],
        1.0,
    );
    folder.warns("show rank --table other", "only 10.00% of it matches");
}

#[test]
fn the_model_says_whose_traffic_judges_a_rank() {
    let folder = folder().with("later", "10.0.3.0/24 3\n10.0.2.0/24 1\n");
    assert!(
        folder
            .text("model --rank rank")
            .contains("the traffic that it was made from")
    );
    assert_exact(
        &folder.json("model --rank rank --traffic later --prefixes 9")["ro"],
        (0.75 * 6.0 + 0.25 * 2.0) / 5.0,
    );
    folder.refuses("model --rank rank --traffic later", "--prefixes");
}

#[test]
fn bgpdumps_text_is_a_table_and_a_routers_own_says_how_to_get_one() {
    let dump = "TABLE_DUMP2|1|B|192.0.2.2|1|10.0.0.0/8|1 2 3|IGP|192.0.2.2|0|0||NAG||\n\
                TABLE_DUMP2_AP|1|B|192.0.2.2|1|2001:db8::/32|7|1 {4,5}|IGP|::1|0|0||NAG||\n";
    let folder = Folder::new().with("dump", dump).with(
        "bird",
        "Table master4:\n10.0.0.0/8 unicast [up]\n\tvia 192.0.2.2 on e0\n",
    );
    assert!(
        folder
            .text("table dump --list")
            .ends_with("10.0.0.0/8\t3\n2001:db8::/32\t4\n")
    );
    folder.refuses("table bird", "mrt dump table");
}

#[test]
fn generated_traffic_can_favour_large_prefixes() {
    let mean_length = |options: &str| {
        let folder = Folder::new();
        folder.run(&format!(
            "generate g --prefixes 5000 --days 1 --packets-per-second 0.2 --bursts 0{options}"
        ));
        folder.run("study g/traces --table g/table.txt");
        let top = folder.json("show study/rank.tsv --top 100")["top"].clone();
        let length = |line: &serde_json::Value| {
            line["prefix"]
                .as_str()?
                .split_once('/')?
                .1
                .parse::<f64>()
                .ok()
        };
        top.as_array()
            .unwrap()
            .iter()
            .filter_map(length)
            .sum::<f64>()
            / 100.0
    };
    assert!(mean_length(" --size-effect 0.8 --as-effect 1.5") < mean_length("") - 3.0);
}

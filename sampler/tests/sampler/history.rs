//! `read` on the flow records that other programs have stored.

use std::process::Command;

use pbgp_lab::{Namespace, tool};

use crate::program::{Folder, lines};

const TABLE: &str =
    "198.51.100.0/24 64501\n203.0.113.0/24 64502\n203.0.113.0/26 64502\n2001:db8::/32 64503\n";
const RANK: [&str; 2] = ["198.51.100.0/24 9000 0", "203.0.113.0/26 700 0"];

fn folder(records: impl AsRef<[u8]>) -> Folder {
    let folder = Folder::new();
    folder.write("table", TABLE);
    folder.write("records", records);
    folder
}

fn rank(records: impl AsRef<[u8]>, options: &str) -> Vec<String> {
    lines(
        &folder(records)
            .read(&format!("--table table records {options}"))
            .rank,
    )
}

#[test]
fn every_spelling_of_the_same_traffic_gives_the_same_rank() {
    let forms = [
        "destination,bytes\n203.0.113.9,700\n198.51.100.7,4000\n198.51.100.8,5000",
        "203.0.113.9\t700\n198.51.100.0/24\t9000\n",
        "\u{feff}Traffic of May\r\n\r\nSource IP;Dst IP;BYTES;\r\n192.0.2.1;203.0.113.9;700;\r\n;;;\r\n192.0.2.1;198.51.100.7;9 000;\r\n",
        "SRC_NET  DST_NET       DST_MASK  BYTES\n10.0.0.0 203.0.113.0   27        700\n10.0.0.0 198.51.100.0  24        9000\n\nFor a total of: 2 entries\n",
        "DST_NET,DST_MASK,BYTES\n203.0.113.0,26,700\nDST_NET,DST_MASK,BYTES\n198.51.100.128,25,9000\n",
        "\"SrcAddr\",\"DstAddr\",\"sum(multiply(Bytes, SamplingRate))\"\n\"::1\",\"::ffff:203.0.113.9\",700\n\"::1\",\"::FFFF:c633:6407\",9000\n",
        "   ┌─DstNetPrefix────┬─Bytes─┐\n1. │ 203.0.113.0/26  │   700 │\n2. │ 198.51.100.0/24 │  9000 │\n   └─────────────────┴───────┘\n\n2 rows in set. Elapsed: 0.002 sec.\n",
        " dst | bytes\n-----+------\n 203.0.113.9 | 700\n 198.51.100.7 | 9000\n(2 rows)\n",
        "da,fwd,ibyt,obyt\n203.0.113.9,64,0,700\n198.51.100.7,0,9000,0\n203.0.113.9,129,99999,0\nSummary\nflows,bytes\n3,109699\n",
        r#"{"dst_net":"0.0.0.0/0","dst_addr":"203.0.113.9","bytes":7,"sampling_rate":100,"as_path":[1,2],"note":"a \"}"}
           {"dst_addr":"198.51.100.7","sampling_rate":0,"bytes":9000,"forwarding_status":64}
           {"dst_addr":"198.51.100.7","bytes":1,"forwarding_status":128}"#,
        r#"{"meta":[{"name":"Bytes"}],"data":[{"DstNetPrefix":"203.0.113.0\/26","Bytes":"700"},{"DstNetPrefix" : "198.51.100.0\/24", "Bytes" : "9000"}],"statistics":{"bytes_read":5}}"#,
    ];
    for form in forms {
        assert_eq!(rank(form, ""), RANK, "{form}");
        let wide = Vec::from_iter(
            format!("\u{feff}{form}")
                .encode_utf16()
                .flat_map(u16::to_le_bytes),
        );
        assert_eq!(rank(wide, ""), RANK, "in UTF-16: {form}");
    }
}

#[test]
fn json_is_read_whole_wherever_the_buffer_ends() {
    let record = |n: usize| {
        format!(
            r#"{{"pad":"{}","ip_dst":"198.51.100.7","bytes":{n}}}"#,
            "x".repeat(n % 97)
        )
    };
    let all = format!("[{}]", Vec::from_iter((1..=20_000).map(record)).join(","));
    assert_eq!(rank(&all, ""), ["198.51.100.0/24 200010000 0"]);
    let reading = folder(&all[..all.len() - 4]).read("--table table records");
    assert_eq!(lines(&reading.rank), ["198.51.100.0/24 199990000 0"]);
    assert!(reading.log.contains("cut off"), "{}", reading.log);
}

#[test]
fn what_cannot_be_known_is_refused_with_its_cause() {
    for (records, options, cause) in [
        (
            "src_ip,bytes\n203.0.113.9,700\n",
            "",
            "names no destination",
        ),
        ("192.0.2.1,203.0.113.9,700\n", "", "a header row"),
        (r#"{"data":[["203.0.113.9",700]]}"#, "", "JSON document"),
        (
            "dst,bytes\n203.0.113.9,700\nTotal,700\n",
            "",
            "line 3: \"Total\" is not a prefix",
        ),
        ("dst,bytes\n203.0.113.9,1.200\n", "", "ambiguous"),
        ("dst,bytes\n203.0.113.9,1,200\n", "", "3 fields"),
        (
            "dst,bytes,sampling_rate\n203.0.113.9,1,4294967295\n",
            "",
            "not a sampling rate",
        ),
        (
            "dst,bytes\n203.0.113.9,1\n",
            "--by packets",
            "count no packets",
        ),
        (
            "dst,bytes\n203.0.113.9,1\n",
            "--one-in 5",
            "are for captures",
        ),
        (
            "dst,bytes\n203.0.113.9,1\n",
            "--exclude-interface 5",
            "output interface",
        ),
        (
            "dst,bytes,time\n203.0.113.9,1,05/06/2026\n",
            "--from 2026-01-01",
            "need a time",
        ),
        ("dst_as,bytes\n64501,1\n", "", "--table that has origins"),
    ] {
        folder(records).refuses(&format!("read records {options}"), cause);
    }
}

#[test]
fn records_are_chosen_by_time_interface_prefix_and_origin() {
    let records = "time,dst,out_if,bytes\n2026-05-17 23:59,198.51.100.7,1,1\n18.05.2026 00:00:00,198.51.100.7,1,20\n\
                   1779062401,203.0.113.200,2,300\n2026-05-18T02:00:02+02:00,2001:db8::1,1,4000\n";
    let bytes = |options| {
        folder(records)
            .read(&format!("--table table records {options}"))
            .summary["matched"]["bytes"]
            .clone()
    };
    assert_eq!(bytes("--from 2026-05-18"), 4320);
    assert_eq!(bytes("--exclude-interface 2"), 4021);
    assert_eq!(bytes("--exclude 203.0.113.128/25,2001:db8::/48"), 21);
    assert_eq!(bytes("--exclude AS64501"), 4300);
    assert!(
        folder(records)
            .read("records")
            .text
            .contains("# measured-to: 2026-05-18T00:00:03Z")
    );
}

#[test]
fn the_traffic_of_an_as_is_shared_by_the_addresses_of_its_prefixes() {
    let by_origin = rank("DstAS,Bytes\n64502,600\nAS64502,400\n64999,5\n", "");
    assert_eq!(by_origin, ["203.0.113.0/24 750 0", "203.0.113.0/26 250 0"]);
}

/// A capture of whole packets, and the lines of its rank.
fn captured() -> (Folder, Vec<String>) {
    let folder = folder("");
    let mut capture = folder.capture("a.pcap");
    for n in 0..200u8 {
        let to = match n % 3 {
            0 => format!("198.51.100.{n}:9"),
            1 => format!("203.0.113.{n}:9"),
            _ => format!("[2001:db8::{n}]:9"),
        };
        let from = if n % 3 == 2 {
            "[2001:db8:9::1]:9"
        } else {
            "192.0.2.1:9"
        };
        let frame = pbgp_capture::udp_frame(
            from.parse().unwrap(),
            to.parse().unwrap(),
            &vec![0; 100 + usize::from(n)],
        );
        capture
            .write_frame(
                crate::program::START + std::time::Duration::from_secs(n.into()),
                &frame,
                frame.len() as u32,
            )
            .unwrap();
    }
    capture.finish().unwrap();
    let expected = lines(&folder.read("--table table a.pcap").rank);
    (folder, expected)
}

fn run(folder: &Folder, program: &str, arguments: &str) -> String {
    let mut command = Command::new(tool(program).unwrap());
    command
        .args(arguments.split(' '))
        .current_dir(folder.path(""));
    Namespace::new().unwrap().run(command).unwrap()
}

#[test]
fn what_nfdump_prints_gives_the_rank_of_the_packets() {
    let (folder, expected) = captured();
    std::fs::create_dir(folder.path("stored")).unwrap();
    let (host, mut collect) = (
        Namespace::new().unwrap(),
        Command::new(tool("nfcapd").unwrap()),
    );
    collect
        .args(["-w", "stored", "-b", "127.0.0.1", "-p", "2055"])
        .current_dir(folder.path(""));
    let mut collector = host.spawn(collect).unwrap();
    pbgp_lab::wait_until("nfcapd to listen", || {
        collector.stderr().contains("Startup")
    })
    .unwrap();
    let mut export = Command::new(tool("softflowd").unwrap());
    export
        .args("-d -6 -v 9 -n 127.0.0.1:2055 -c none -r a.pcap".split(' '))
        .current_dir(folder.path(""));
    host.run(export).unwrap();
    let is_drained = || {
        std::fs::read_to_string(format!("/proc/{}/net/udp", collector.id()))
            .unwrap()
            .contains(" 00000000:00000000 00:")
    };
    pbgp_lab::wait_until("nfcapd to read", is_drained).unwrap();
    collector.signal(pbgp_lab::Signal::SIGTERM).unwrap();
    collector.wait().unwrap();

    for format in ["csv", "json"] {
        folder.write(
            "records",
            run(&folder, "nfdump", &format!("-R stored -o {format}")),
        );
        assert_eq!(
            lines(&folder.read("--table table records").rank),
            expected,
            "{format}"
        );
    }
    let stored = std::fs::read_dir(folder.path("stored"))
        .unwrap()
        .map(|it| it.unwrap().path());
    let stored = stored.max().unwrap();
    folder.refuses(
        &format!("read {}", stored.display()),
        "an nfcapd file (`nfdump -r",
    );
}

#[test]
fn what_pmacct_prints_gives_the_rank_of_the_packets() {
    let (folder, expected) = captured();
    folder.write(
        "networks",
        Vec::from_iter(TABLE.lines().filter_map(|it| it.split(' ').next())).join("\n") + "\n",
    );
    for aggregate in ["src_host, dst_host", "dst_net, dst_mask"] {
        for format in ["csv", "json", "formatted"] {
            let networks = if aggregate.contains("net") {
                "networks_file: networks\npmacctd_net: file\n"
            } else {
                ""
            };
            folder.write(
                "pmacct.conf",
                format!(
                    "pcap_savefile: a.pcap\nplugins: print\naggregate: {aggregate}\n{networks}plugin_pipe_size: 4000000\n\
                     print_output: {format}\nprint_output_file: records\nprint_refresh_time: 3600\n"
                ),
            );
            run(&folder, "pmacctd", "-f pmacct.conf");
            assert_eq!(
                lines(&folder.read("--table table records").rank),
                expected,
                "{aggregate} as {format}"
            );
            std::fs::remove_file(folder.path("records")).unwrap();
        }
    }
}

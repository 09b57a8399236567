use std::fs;
use std::io::{self, Read};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::time::{Duration, UNIX_EPOCH};

use ipnet::IpNet;
use pbgp_files::replace_file;
use pbgp_ranking::{Entry, Header, Metric, Rank, Sampling, load_pins};
use proptest::prelude::*;

use crate::net;

const CLEAN: &str = "# pbgp-rank 1\n198.51.100.0/24\t91422310\t70212\n2001:db8::/32\t1200450\t1104\n203.0.113.7/32\n";

fn read(content: impl AsRef<[u8]>) -> Rank {
    Rank::read(content.as_ref(), "rank.tsv").unwrap()
}

fn error(content: impl AsRef<[u8]>) -> String {
    Rank::read(content.as_ref(), "rank.tsv")
        .unwrap_err()
        .to_string()
}

fn written(rank: &Rank) -> String {
    let mut out = Vec::new();
    rank.write(&mut out).unwrap();
    String::from_utf8(out).unwrap()
}

fn warnings(rank: &Rank) -> Vec<String> {
    rank.warnings().iter().map(ToString::to_string).collect()
}

/// Hands over one byte at a time, as a slow pipe may.
struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.0.read(&mut out[..1])
    }
}

#[test]
fn a_canonical_file_is_written_as_it_was_read() {
    let rank = read(CLEAN);
    assert_eq!(
        rank.get(0),
        Some(Entry::counted(net("198.51.100.0/24"), 91_422_310, 70_212))
    );
    assert_eq!(rank.get(2), Some(net("203.0.113.7/32").into()));
    assert_eq!(rank.total(Metric::Bytes), 92_622_760);
    assert_eq!(written(&rank), CLEAN);
}

#[test]
fn every_encoding_and_line_ending_reads_the_same() {
    for ending in ["\n", "\r\n", "\r", "\n\n"] {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}# Zürich 🌍\n{CLEAN}{}", "# padding\n".repeat(60))
                .replace('\n', ending);
            let encodings: [Vec<u8>; 5] = [
                text.bytes().collect(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                text.chars()
                    .flat_map(|c| u32::from(c).to_le_bytes())
                    .collect(),
                text.chars()
                    .flat_map(|c| u32::from(c).to_be_bytes())
                    .collect(),
            ];
            for bytes in encodings {
                assert_eq!(written(&read(&bytes)), CLEAN);
                assert_eq!(
                    written(&Rank::read(Trickle(&bytes), "pipe").unwrap()),
                    CLEAN
                );
            }
        }
    }
    assert_eq!(
        written(&read(
            [b"# Z\xfcrich\n", CLEAN.as_bytes(), b"\x1a"].concat()
        )),
        CLEAN
    );
}

#[test]
fn files_as_people_save_them_read_as_the_clean_one() {
    let rows = |a: &str, b: &str, c: &str| format!("{a}\n{b}\n{c}");
    let commas = CLEAN.replace('\t', ",");
    for text in [
        commas.clone(),
        CLEAN.replace('\t', "; "),
        CLEAN.replace('\t', "   "),
        CLEAN.replace('\t', " | "),
        CLEAN.replace('\t', "\t\t"),
        CLEAN.replace('\t', "\u{a0}"),
        CLEAN.replace('\n', "  # note\n  "),
        CLEAN.replace('\n', ",,\n,,\n").replace('\t', ","),
        CLEAN.replace("db8::", "DB8:0000::"),
        CLEAN.replace("100.0/24", "100.77/24"),
        CLEAN.replace("/24", "/255.255.255.0"),
        CLEAN.replace("/24", " 255.255.255.0").replace('\t', " "),
        CLEAN.replace("7/32", "7"),
        CLEAN.replace("70212", "70212\textra\t3"),
        CLEAN
            .replace("91422310", "91,422,310")
            .replace("1200450", "1 200 450")
            .replace("1104", "1104.00"),
        CLEAN
            .replace("91422310", "91.422.310")
            .replace("1200450", "1.20045E+06"),
        CLEAN.replace("\t70212", " 70212"),
        CLEAN.repeat(2),
        format!("{CLEAN}198.51.100.9/24\n"),
        format!("Top prefix list\n2024-01-31 12:00\n\nPrefix\tBytes\tPackets\n{CLEAN}"),
        format!("sep=,\nprefix,bytes,packets\n{commas}"),
        format!("\u{feff}prefix bytes packets\n{CLEAN}").repeat(2),
        format!("Präfix;Bytes;Pakete\n{}", CLEAN.replace('\t', ";")),
        rows(
            "\"198.51.100.0/24\",\"91,422,310\",\"70212\"",
            "\"2001:db8::/32\",1200450,1104",
            "203.0.113.7,,",
        ),
        rows(
            "rank,Packets,Destination prefix,share of bytes,Bytes\n1,70212,198.51.100.0/24,0.9,91422310",
            "2,1104,2001:db8::/32,0.1,1200450",
            "3,,203.0.113.7,,",
        ),
    ] {
        assert_eq!(written(&read(&text)), CLEAN, "{text}");
    }
}

#[test]
fn what_is_wrong_or_ambiguous_is_named_with_its_line() {
    for (text, message) in [
        (
            "192.0.2.0/33\n",
            "line 1: \"192.0.2.0/33\" is not a prefix: the length must be 0 to 32",
        ),
        (
            "# x\r\n192.0.2/24\r\n10.0.0.0/8\r\n",
            "line 2: \"192.0.2/24\" is not a prefix",
        ),
        (
            "192.0.2.O\n10.0.0.0/8\n",
            "line 1: \"192.0.2.O\" is not a prefix",
        ),
        (
            "2001:db8::g\n10.0.0.0/8\n",
            "line 1: \"2001:db8::g\" is not a prefix",
        ),
        (
            "010.0.0.0/8\n",
            "line 1: \"010.0.0.0/8\" is not a prefix: a leading zero",
        ),
        (
            "10.0.0.0/8\nTotal\t5\n",
            "line 2: \"Total\" is not a prefix",
        ),
        ("10.0.0.0/8\t-5\n", "line 1: bytes: \"-5\" is not a count"),
        (
            "10.0.0.0/8\t5\t1.5\n",
            "line 1: packets: \"1.5\" is not a count",
        ),
        (
            "10.0.0.0/8\t18446744073709551616\n",
            "line 1: bytes: \"18446744073709551616\" is not a count",
        ),
        (
            "10.0.0.0/8\t1.200\n",
            "line 1: bytes: \"1.200\" is ambiguous",
        ),
        ("1,10.0.0.0/8\n", "line 1: the prefix must come first"),
        (
            "asn = 64500\n",
            "line 1: \"asn = 64500\" is not a prefix, and no prefix follows it",
        ),
        ("", "holds no prefixes"),
        (
            "<!DOCTYPE html>",
            "this is an HTML or XML page, not a rank file",
        ),
        ("{\"a\": 1}", "this is a JSON document, not a rank file"),
        (
            "PK\x03\x04",
            "this is a zip archive or spreadsheet, not a rank file",
        ),
    ] {
        assert!(
            error(text).starts_with(&format!("rank.tsv: {message}")),
            "{}",
            error(text)
        );
    }
    assert!(error(b"\xd4\xc3\xb2\xa1\x02\0\x04\0").contains("a pcap packet capture"));
    assert!(error(CLEAN.repeat(9) + "\0\0\0").contains("line 37: holds a NUL byte"));
}

#[test]
fn free_text_may_come_before_a_named_prefix_column() {
    for separator in [",", ";", "\t"] {
        let file = "why|prefix|bytes\nDNS resolver|192.0.2.53|7\n|10.0.0.0/8|5 # later\n";
        assert_eq!(
            read(file.replace('|', separator)),
            read("192.0.2.53 7\n10.0.0.0/8 5\n")
        );
    }
}

#[test]
fn endless_input_is_refused() {
    let refusal = |byte| {
        Rank::read(io::repeat(byte), "pipe")
            .unwrap_err()
            .to_string()
    };
    assert_eq!(
        refusal(b'1'),
        "pipe: line 1: longer than the limit of 65536 bytes a line"
    );
    assert_eq!(
        refusal(0),
        "pipe: this is binary data of an unknown kind, not a rank file"
    );
}

#[test]
fn what_is_passed_over_gets_a_warning() {
    let rank = read("# pbgp-rank 2\n# expires: soon\nMy list\n10.0.0.0/8\t5\n10.0.0.1/8\t6\n");
    assert_eq!(rank.total(Metric::Bytes), 5);
    assert_eq!(
        warnings(&rank),
        [
            "rank.tsv: line 1: format version 2 is newer than this program; read as version 1",
            "rank.tsv: line 2: expires: \"soon\" is not understood; ignored",
            "rank.tsv: line 3: \"My list\" is not a prefix; skipped as a title",
            "rank.tsv: line 5: 10.0.0.0/8 is repeated with other counts; its first line holds (`pbgp-sampler read` sums them)",
        ]
    );
    let flood: String = (0..100)
        .map(|bytes| format!("10.0.0.0/8\t{bytes}\n"))
        .collect();
    assert_eq!(
        warnings(&read(flood)).last().unwrap(),
        "rank.tsv: and 89 more warnings"
    );
    assert!(warnings(&read(format!("prefix,bytes,packets\n{CLEAN}{CLEAN}"))).is_empty());
}

#[test]
fn the_header_survives_a_round_trip() {
    let at = |seconds| Some(UNIX_EPOCH + Duration::from_secs(seconds));
    let header = Header {
        measured_from: at(1_418_169_600),
        measured_to: at(1_418_256_000),
        sampling: Some(Sampling::PerSecond(1000.0)),
        expires: at(1_418_342_400),
        ranked_by: Metric::Flows,
        pinned: 1,
        synthetic: true,
    };
    let rank = Rank::by_traffic(
        header,
        vec![Entry {
            flows: Some(3),
            ..net("10.0.0.0/8").into()
        }],
    );
    let text = "# pbgp-rank 1\n# measured-from: 2014-12-10T00:00:00Z\n# measured-to: 2014-12-11T00:00:00Z\n\
        # sampling: 1000 packets/s\n# expires: 2014-12-12T00:00:00Z\n# ranked-by: flows\n# pinned: 1\n\
        # synthetic: true\n10.0.0.0/8\t-\t-\t3\n";
    assert_eq!(written(&rank), text);
    assert_eq!(read(text), rank);
    assert!(!rank.header.has_expired(at(1_418_342_400).unwrap()));
    assert!(rank.header.has_expired(at(1_418_342_401).unwrap()));
    assert!(read("# pbgp-rank 1\n").is_empty());
}

#[test]
fn ties_break_by_prefix_and_pins_go_first() {
    let entry = |prefix, bytes| Entry::counted(net(prefix), bytes, 1);
    let entries = vec![
        entry("::/0", 5),
        entry("10.0.0.0/9", 5),
        entry("10.0.0.0/8", 5),
        entry("11.0.0.0/8", 9),
    ];
    let rank = Rank::by_traffic(Header::default(), entries);
    assert_eq!(
        rank.prefixes(),
        ["11.0.0.0/8", "10.0.0.0/8", "10.0.0.0/9", "::/0"].map(net)
    );

    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pins");
    fs::write(&path, "192.0.2.53, 192.0.2.54\n10.0.0.0/9 voice gateways\n").unwrap();
    assert_eq!(
        written(&rank.with_pins(load_pins(&path).unwrap().prefixes())),
        "# pbgp-rank 1\n# pinned: 3\n192.0.2.53/32\n192.0.2.54/32\n10.0.0.0/9\t5\t1\n\
         11.0.0.0/8\t9\t1\n10.0.0.0/8\t5\t1\n::/0\t5\t1\n"
    );
}

#[test]
fn saving_replaces_the_whole_file_or_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let (path, link) = (folder.path().join("rank.tsv"), folder.path().join("link"));
    fs::write(&path, "old").unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
    symlink(&path, &link).unwrap();

    assert!(replace_file(&link, |_| Err(io::ErrorKind::StorageFull.into())).is_err());
    assert_eq!(fs::read_to_string(&path).unwrap(), "old");
    read(CLEAN).save(&link).unwrap();
    assert_eq!(Rank::load(&path).unwrap(), read(CLEAN));
    assert_eq!(
        fs::metadata(&path).unwrap().permissions().mode() & 0o777,
        0o640
    );
    assert!(link.is_symlink());
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
    assert!(
        read(CLEAN)
            .save(folder.path().join("no/rank"))
            .unwrap_err()
            .to_string()
            .contains("no/rank: ")
    );
}

proptest! {
    #[test]
    fn any_rank_survives_a_round_trip(rows in prop::collection::vec(any::<(std::net::IpAddr, u8, Option<u64>, Option<u64>)>(), 0..40)) {
        let entry = |(address, length, bytes, packets)| {
            Entry { prefix: IpNet::new(address, length % 33).unwrap(), bytes, packets, flows: None }
        };
        let rank: Rank = rows.into_iter().map(entry).collect();
        prop_assert_eq!(read(written(&rank)), rank);
    }

    #[test]
    fn any_text_is_read_or_refused(text in "(10\\.0\\.0\\.0|::|/8|prefix|bytes|[0-9,;.\t\r\n \"#eé\u{feff}-]){0,30}") {
        match Rank::read(text.as_bytes(), "rank.tsv") {
            Ok(rank) => prop_assert_eq!(read(written(&rank)), rank),
            Err(error) => prop_assert!(error.to_string().starts_with("rank.tsv: ")),
        }
    }
}

#[test]
fn the_first_released_version_opens_whole() {
    let path = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../released/5a50279/daemon/rank.tsv"
    );
    let rank = Rank::load(path).unwrap();
    let expected = [
        ("10.0.1.0/24", 40_000, 30),
        ("10.0.2.0/24", 7000, 90),
        ("10.0.3.0/24", 600, 10),
    ];
    let expected =
        expected.map(|(prefix, bytes, packets)| Entry::counted(net(prefix), bytes, packets));
    assert_eq!(Vec::from_iter(rank.entries()), expected);
    let measured_to = UNIX_EPOCH + Duration::from_secs(1_798_185_697);
    assert_eq!(rank.header.measured_to, Some(measured_to));
    assert_eq!(
        rank.header.expires,
        Some(measured_to + Duration::from_secs(7 * 86_400))
    );
}

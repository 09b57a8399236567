use std::io::Cursor;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use pbgp_files::Input;
use pbgp_lab::test_data;
use pbgp_ranking::{CutOff, ReadError, Table};
use proptest::prelude::*;

use crate::net;

pub fn read(content: impl Into<Vec<u8>>, cut_off: CutOff) -> Result<Table, ReadError> {
    Table::read(Input::new(Cursor::new(content.into()), "table")?, cut_off)
}

pub fn routes(table: &Table) -> Vec<(IpNet, Option<u32>)> {
    table
        .prefixes()
        .iter()
        .enumerate()
        .map(|(index, &prefix)| (prefix, table.origin(index)))
        .collect()
}

#[test]
fn text_tables_give_prefixes_and_origins() {
    for text in [
        "; comment\n2001:db8::/32\t64501\n192.0.2.0/24\t64500\n192.0.2.0/24\n",
        "192.0.2.0/24 AS64500\r\n2001:DB8::1/32 {64501,64502}",
        "192.0.2.0\t24\t64500\n2001:db8::\t32\t64501_64502\n",
        "Next hop;Origin AS;Network\n10.0.0.1;64500;192.0.2.0/24\n::1;64501;2001:db8::/32\n",
    ] {
        let table = read(text, CutOff::Refuse).unwrap();
        assert_eq!(
            routes(&table),
            [
                (net("192.0.2.0/24"), Some(64500)),
                (net("2001:db8::/32"), Some(64501))
            ],
            "{text}"
        );
    }
    for text in [
        "# pbgp-rank 1\n192.0.2.0/24\t1500\t1\n",
        "192.0.2.0/24 10.0.0.1\n",
        "192.0.2.0/24 via 10.0.0.1\n",
    ] {
        assert_eq!(
            routes(&read(text, CutOff::Refuse).unwrap()),
            [(net("192.0.2.0/24"), None)]
        );
    }
}

#[test]
fn an_origin_saved_by_a_spreadsheet_is_right_or_absent() {
    for (text, origin) in [
        ("64500.0", Some(64_500)),
        ("6.45E+04", Some(64_500)),
        ("64500,64501", Some(64_500)),
        ("701_702", Some(701)),
        ("{701,702}", Some(701)),
        ("64,500", None),
        ("4,200,000,000", None),
        ("64.500", None),
    ] {
        let table = read(format!("10.0.0.0/8\t{text}\n").into_bytes(), CutOff::Refuse).unwrap();
        assert_eq!(table.origin(0), origin, "{text}");
    }
}

#[test]
fn a_cut_off_table_is_an_error_unless_allowed() {
    let text: String = (0..=255)
        .map(|octet| format!("10.{octet}.0.0/16\n"))
        .collect();
    let whole = gzip(text.as_bytes());
    for length in whole.len() / 2..whole.len() {
        assert!(
            read(&whole[..length], CutOff::Refuse)
                .unwrap_err()
                .is_cut_off()
        );
        let part = read(&whole[..length], CutOff::Allow).unwrap();
        assert!(
            part.prefixes()
                .iter()
                .all(|prefix| prefix.prefix_len() == 16),
            "half a line was taken for a prefix"
        );
        assert!(part.warnings()[0].to_string().starts_with("table: cut off"));
    }
}

#[test]
fn a_file_of_the_wrong_kind_is_named() {
    let message = |content: Vec<u8>| read(content, CutOff::Allow).unwrap_err().to_string();
    assert!(
        message(gzip(b"\xd4\xc3\xb2\xa1\x02\0\x04\0"))
            .starts_with("table: this is a pcap packet capture, not")
    );
    assert_eq!(message(b"# nothing\n".to_vec()), "table: holds no prefixes");
    for (file, kind) in [
        ("captures/five.erf.xz", "an ERF packet"),
        ("captures/big-endian-complex.pcapng", "a pcapng"),
    ] {
        let Some(path) = test_data(file) else { return };
        assert!(
            Table::load(path, CutOff::Refuse)
                .unwrap_err()
                .to_string()
                .contains(kind),
            "{file}"
        );
    }
}

#[test]
fn real_text_tables_have_their_published_sizes() {
    for (file, ipv4, ipv6) in [
        ("tables/ipasn_20140513.dat.gz", 512_621, 0),
        ("tables/ipasn6_20151101.dat.gz", 606_138, 27_693),
        ("tables/bart-prefixes.txt.gz", 901_899, 160_147),
    ] {
        let Some(path) = test_data(file) else { return };
        let table = Table::load(path, CutOff::Refuse).unwrap();
        let found_ipv4 = table
            .prefixes()
            .iter()
            .filter(|prefix| prefix.addr().is_ipv4())
            .count();
        assert_eq!(
            (found_ipv4, table.len() - found_ipv4, table.warnings().len()),
            (ipv4, ipv6, 0)
        );
    }
}

/// Few bits vary, at both ends, so that prefixes nest and reach the edges of the address space.
fn address() -> impl Strategy<Value = IpAddr> {
    any::<(bool, bool, u8)>().prop_map(|(ipv6, ones, bits)| {
        let (high, low) = (bits >> 5, bits & 7);
        match ipv6 {
            false => Ipv4Addr::from(
                (u32::from(high) << 29 | u32::from(low)) ^ if ones { u32::MAX } else { 0 },
            )
            .into(),
            true => Ipv6Addr::from(
                (u128::from(high) << 125 | u128::from(low)) ^ if ones { u128::MAX } else { 0 },
            )
            .into(),
        }
    })
}

proptest! {
    #[test]
    fn longest_match_agrees_with_a_linear_search(
        prefixes in prop::collection::vec((address(), 0..6u8, any::<bool>()), 0..60),
        addresses in prop::collection::vec(address(), 50),
    ) {
        let prefix = |(address, bits, long)| {
            IpNet::new(address, if long { IpNet::from(address).max_prefix_len() - bits } else { bits }).unwrap()
        };
        let table: Table = prefixes.into_iter().map(prefix).collect();
        for address in addresses {
            let covers = table.prefixes().iter().filter(|prefix| prefix.contains(&address));
            let longest = covers.max_by_key(|prefix| prefix.prefix_len());
            prop_assert_eq!(table.longest_match(address).map(|index| &table.prefixes()[index]), longest);
        }
    }
}

fn gzip(content: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut encoder, content).unwrap();
    encoder.finish().unwrap()
}

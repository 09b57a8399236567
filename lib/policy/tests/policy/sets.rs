//! Prefix sets and AS sets, in place and from files.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::IpNet;
use pbgp_policy::{Library, Policy};
use proptest::prelude::*;

use crate::route::{Route, filter};

const PREFIXES: &str =
    "prefix-set.s.file = 'f'\npolicy.p = [{ if.prefix = 's', action = 'accept' }]";
const ASNS: &str = "as-set.s.file = 'f'\npolicy.p = [{ if.origin-as = 's', action = 'accept' }]";

fn with_file(definitions: &str, file: &str) -> Result<Arc<Policy>, String> {
    let library = Library::new(&toml::from_str(definitions).unwrap(), &|_| {
        Ok(file.to_owned())
    });
    library
        .map(|library| library.policy("p").unwrap())
        .map_err(|error| error.message)
}

fn has(policy: &Policy, prefix: &str) -> bool {
    Route::new(prefix, &[1]).passes(policy)
}

#[test]
fn the_notations_of_a_range_agree() {
    let groups: [&[&str]; 4] = [
        &["", " exact", "{8,8}", " eq 8", "^8"],
        &[
            "+",
            " orlonger",
            " or-longer",
            "^+",
            " le 32",
            " ge 8",
            " prefixlen >= 8",
        ],
        &[" le 24", "{8,24}", " upto /24", " maxlen 24"],
        &[
            " ge 9 le 10",
            "{9, 10}",
            "^9-10",
            " prefix-length-range /9-/10",
            " prefixlen 9 - 10",
        ],
    ];
    for (group, lengths) in groups.iter().zip([8..=8, 8..=32, 8..=24, 9..=10]) {
        for notation in *group {
            let policy = filter(&format!("if.prefix = '10.0.0.0/8{notation}'"));
            let found = (7..=32).filter(|length| has(&policy, &format!("10.0.0.0/{length}")));
            assert!(found.eq(lengths.clone()), "{notation}");
        }
    }
}

#[test]
fn bogons_are_bogons_and_their_neighbors_are_not() {
    let bogons = filter("if.prefix = 'bogons'");
    let inside = "0.0.0.0/8 10.1.0.0/16 100.127.0.0/16 127.0.0.1/32 169.254.0.0/16 172.31.0.0/16 192.0.0.0/24 \
        192.0.2.0/24 192.88.99.0/24 192.168.0.0/24 198.19.0.0/16 198.51.100.0/24 203.0.113.0/25 255.255.255.255/32 \
        ::1/128 5f00::/16 fc00::/7 fe80::/64 2001:2::/48 2001:10::/28 2001:db8::/48 2002::/16 3ffe::/16 3fff::/20";
    for prefix in inside.split(' ') {
        assert!(has(&bogons, prefix), "{prefix}");
    }
    for prefix in
        "0.0.0.0/0 ::/0 1.0.0.0/24 100.128.0.0/9 172.32.0.0/11 223.255.255.0/24 2001::/32 2c0f::/16"
            .split(' ')
    {
        assert!(!has(&bogons, prefix), "{prefix}");
    }
    let bogons = filter("if.as-path-contains = 'bogons'");
    let asns = [
        23455,
        23456,
        64495,
        64496,
        131_071,
        131_072,
        4_199_999_999,
        u32::MAX,
    ];
    let found = asns
        .into_iter()
        .filter(|&asn| Route::through(&[1, asn]).passes(&bogons));
    assert!(found.eq([23456, 64496, 131_071, u32::MAX]));
}

#[test]
fn half_a_million_entries_load() {
    let prefix = |index: u32| format!("{}/24", Ipv4Addr::from_bits(index << 8));
    let lines: String = (0..500_000)
        .map(|n| format!("ip prefix-list a permit {}\n", prefix(n * 3)))
        .collect();
    let policy = with_file(PREFIXES, &lines).unwrap();
    for index in (0..1_600_000).step_by(997) {
        assert_eq!(
            has(&policy, &prefix(index)),
            index % 3 == 0 && index < 1_500_000
        );
    }
}

#[test]
fn or_longer_widens_every_entry() {
    let policy = with_file(
        &format!("prefix-set.s.or-longer = true\n{PREFIXES}"),
        "10.0.0.0/8 # ours",
    )
    .unwrap();
    assert!(has(&policy, "10.1.1.1/32") && !has(&policy, "10.0.0.0/7"));
}

#[test]
fn a_file_that_may_have_lost_entries_is_refused() {
    let cases = [
        ("", "the file is empty"),
        ("NN = [\n 10.0.0.0/8,\n", "cut short"),
        ("prefix-set NN\n 10.0.0.0/8,\n", "cut short"),
        ("define NN =\n", "cut short"),
        (
            "{ \"NN\": [ { \"prefix\": \"10.0.0.0/8\", \"exact\": true },",
            "EOF",
        ),
        ("10.0.0.0/8\nERROR: no route", "line 2, \"ERROR: no route\""),
        ("10.0.0.0/8 11.0.0.0/8", "line 1"),
        (
            "ip prefix-list NN deny 10.0.0.0/8",
            "only the `permit` lines",
        ),
    ];
    for (file, cause) in cases {
        let error = with_file(PREFIXES, file).unwrap_err();
        assert!(error.contains(cause), "{file}: {error}");
    }
    assert!(!has(
        &with_file(PREFIXES, "# none yet").unwrap(),
        "0.0.0.0/0"
    ));
}

#[test]
fn as_sets_load_from_lists_and_json() {
    for file in [
        "AS1\n2 5 # more\n",
        "NN = [\n 1, 2,\n 5\n];",
        "{\"NN\": [1,2,5]}",
    ] {
        assert_eq!(
            with_file(ASNS, file),
            Ok(filter("if.origin-as = [1, 2, 5]"))
        );
    }
}

/// Prefixes that often nest, and touch both ends of both families.
pub fn crowded_prefix() -> impl Strategy<Value = IpNet> {
    (any::<[bool; 3]>(), 0..8u128, 0..4u8).prop_map(
        |([is_ipv6, is_long, is_high], bits, length)| {
            let width = if is_ipv6 { 128 } else { 32 };
            let (bits, length) = match is_long {
                true => (if is_high { !bits } else { bits }, width - length),
                false => (bits << (width - 3), length),
            };
            let address: IpAddr = match is_ipv6 {
                true => Ipv6Addr::from_bits(bits).into(),
                false => Ipv4Addr::from_bits(bits as u32).into(),
            };
            IpNet::new(address, length).unwrap().trunc()
        },
    )
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_set_agrees_with_a_scan_of_its_entries(
        entries in prop::collection::vec((crowded_prefix(), 0..3u8, prop_oneof![0..3u8, Just(126)]), 1..12),
        queries in prop::collection::vec(crowded_prefix(), 100),
    ) {
        let entries: Vec<_> = entries.into_iter().map(|(prefix, skip, span)| {
            let shortest = (prefix.prefix_len() + skip).min(prefix.max_prefix_len());
            (prefix, shortest, (shortest + span).min(prefix.max_prefix_len()))
        }).collect();
        let file: String = entries.iter().map(|(prefix, ge, le)| format!("{prefix} ge {ge} le {le}\n")).collect();
        let policy = with_file(PREFIXES, &file).unwrap();
        for query in queries {
            let expected = entries.iter().any(|&(prefix, ge, le)| prefix.contains(&query) && (ge..=le).contains(&query.prefix_len()));
            prop_assert_eq!(has(&policy, &query.to_string()), expected, "{}", query);
        }
    }
}

#[test]
fn a_list_for_bird_may_open_on_the_line_after_its_name() {
    let file = "define NN =\n# ours\n[\n  10.0.0.0/8+,\n  11.0.0.0/8\n];\n";
    assert_eq!(
        with_file(PREFIXES, file).unwrap(),
        with_file(PREFIXES, "10.0.0.0/8+\n11.0.0.0/8").unwrap()
    );
}

use std::collections::BTreeSet;
use std::io::{Cursor, Read};
use std::net::IpAddr;
use std::sync::Arc;

use pbgp_files::Input;
use pbgp_lab::test_data;
use pbgp_ranking::mrt::{Contents, Feed, Peer};
use pbgp_ranking::{CutOff, Table};
use pbgp_wire::Asn;
use proptest::prelude::*;

use crate::net;
use crate::table::{read, routes};

const ORIGIN: u32 = 64_999;

fn record(kind: u16, subtype: u16, body: &[&[u8]]) -> Vec<u8> {
    let body = body.concat();
    [
        &[0x55, 0, 0, 0][..],
        &kind.to_be_bytes(),
        &subtype.to_be_bytes(),
        &(body.len() as u32).to_be_bytes(),
        &body,
    ]
    .concat()
}

fn long_field(content: &[u8]) -> Vec<u8> {
    [&(content.len() as u16).to_be_bytes(), content].concat()
}

/// ORIGIN, an AS_PATH of one AS in `width` bytes, and NEXT_HOP, after their length.
fn attributes(width: u8) -> Vec<u8> {
    let asn = &ORIGIN.to_be_bytes()[4 - usize::from(width)..];
    long_field(
        &[
            &[0x40, 1, 1, 0, 0x40, 2, 2 + width, 2, 1],
            asn,
            &[0x40, 3, 4, 192, 0, 2, 9],
        ]
        .concat(),
    )
}

/// Peer `n` is 192.0.2.n in AS n.
fn session(n: u8) -> [u8; 20] {
    [
        0, 0, 0, n, 0, 0, 0, 99, 0, 0, 0, 1, 192, 0, 2, n, 192, 0, 2, 99,
    ]
}

fn message(withdrawn: &[u8], announced: &[u8]) -> Vec<u8> {
    let body = [&long_field(withdrawn), &attributes(4), announced].concat();
    [
        &[0xff; 16][..],
        &(19 + body.len() as u16).to_be_bytes(),
        &[2],
        &body,
    ]
    .concat()
}

fn update(subtype: u16, peer: u8, withdrawn: &[u8], announced: &[u8]) -> Vec<u8> {
    record(
        16,
        subtype,
        &[&session(peer), &message(withdrawn, announced)],
    )
}

fn session_lost(peer: u8) -> Vec<u8> {
    record(17, 5, &[&[0; 4], &session(peer), &[0, 6, 0, 1]])
}

/// Peer 1 has 10.1/16 to 10.4/16 and 2001:db8::/32, each in another kind of record.
fn dump() -> Vec<u8> {
    let (zero, entry) = (&[0u8; 4][..], &[0u8, 1, 0, 0, 0, 0, 0, 0][..]);
    [
        record(
            13,
            1,
            &[zero, &[0, 0, 0, 1, 2], zero, &[192, 0, 2, 1, 0, 0, 0, 1]],
        ),
        record(13, 2, &[zero, &[16, 10, 1], entry, &attributes(4)]),
        record(
            13,
            8,
            &[zero, &[16, 10, 2], entry, &[0, 0, 0, 7], &attributes(4)],
        ),
        record(13, 6, &[zero, &[0, 1, 1, 16, 10, 3], entry, &attributes(4)]),
        record(
            12,
            1,
            &[
                zero,
                &[10, 4, 0, 0, 16, 1],
                zero,
                &[192, 0, 2, 1, 0, 1],
                &attributes(2),
            ],
        ),
        record(
            13,
            4,
            &[zero, &[32, 0x20, 1, 0xd, 0xb8], entry, &attributes(4)],
        ),
        // Multicast routes and OSPF are passed over.
        record(13, 3, &[zero, &[16, 10, 9], entry, &attributes(4)]),
        record(11, 0, &[zero]),
    ]
    .concat()
}

fn standing(file: &[Vec<u8>]) -> Vec<String> {
    read(file.concat(), CutOff::Refuse)
        .unwrap()
        .prefixes()
        .iter()
        .map(ToString::to_string)
        .collect()
}

#[test]
fn every_kind_of_table_dump_gives_prefixes_and_origins() {
    let expected = [
        "10.1.0.0/16",
        "10.2.0.0/16",
        "10.3.0.0/16",
        "10.4.0.0/16",
        "2001:db8::/32",
    ];
    assert_eq!(
        routes(&read(dump(), CutOff::Refuse).unwrap()),
        expected.map(|prefix| (net(prefix), Some(ORIGIN)))
    );
}

#[test]
fn a_prefix_stands_while_any_peer_has_a_path_to_it() {
    let mut file = vec![
        dump(),
        update(4, 2, &[], &[16, 10, 1, 16, 10, 5]),
        update(9, 1, &[], &[0, 0, 0, 8, 16, 10, 2]),
    ];
    file.push(update(4, 1, &[16, 10, 1, 16, 10, 3, 16, 10, 4], &[]));
    file.push(update(9, 1, &[0, 0, 0, 7, 16, 10, 2], &[]));
    file.push(update(7, 1, &[], &[16, 10, 6])); // sent to the peer
    assert_eq!(
        standing(&file),
        ["10.1.0.0/16", "10.2.0.0/16", "10.5.0.0/16", "2001:db8::/32"]
    );
    file.push(session_lost(1));
    assert_eq!(standing(&file), ["10.1.0.0/16", "10.5.0.0/16"]);
    file.push(session_lost(2));
    assert!(
        read(file.concat(), CutOff::Refuse)
            .unwrap_err()
            .to_string()
            .contains("no unicast route stands")
    );
}

#[test]
fn a_prefix_announced_with_a_faulty_path_stands_in_the_table() {
    let mut faulty = update(4, 1, &[16, 10, 1], &[16, 10, 2]);
    let origin = faulty
        .windows(4)
        .rposition(|bytes| bytes == ORIGIN.to_be_bytes());
    faulty[origin.unwrap()..][..4].fill(0);
    let table = read(
        [update(4, 1, &[], &[16, 10, 1]), faulty].concat(),
        CutOff::Refuse,
    )
    .unwrap();
    assert_eq!(table.prefixes(), [net("10.2.0.0/16")]);
}

#[test]
fn add_path_is_recognised_under_the_wrong_subtype() {
    assert_eq!(
        standing(&[update(
            4,
            1,
            &[],
            &[0, 0, 0, 1, 16, 10, 8, 0, 0, 0, 1, 16, 10, 0]
        )]),
        ["10.0.0.0/16", "10.8.0.0/16"]
    );
    assert_eq!(
        standing(&[update(4, 1, &[], &[0, 16, 10, 8])]),
        ["0.0.0.0/0", "10.8.0.0/16"]
    );
}

#[test]
fn a_feed_holds_one_peers_last_session() {
    let file = [
        update(4, 1, &[], &[8, 9]),
        session_lost(1),
        update(4, 1, &[], &[8, 12, 8, 13]),
        update(4, 2, &[], &[8, 14]),
        update(4, 1, &[8, 13], &[8, 11]),
    ];
    let peer = Peer {
        address: [192, 0, 2, 1].into(),
        asn: Asn(1),
    };
    let feed = Feed::read(
        Input::new(Cursor::new(file.concat()), "feed").unwrap(),
        peer,
        CutOff::Refuse,
    )
    .unwrap();
    assert_eq!(
        feed.updates,
        [message(&[], &[8, 12, 8, 13]), message(&[8, 13], &[8, 11])]
    );
    let [first, second] = &feed.routes[..] else {
        panic!("{:?}", feed.routes)
    };
    assert_eq!(
        [first.prefix, second.prefix],
        ["11.0.0.0/8", "12.0.0.0/8"].map(net)
    );
    assert_eq!(
        first.next_hop.unwrap().address(),
        IpAddr::from([192, 0, 2, 9])
    );
    assert_eq!(first.attributes.as_path.origin_asn(), Some(Asn(ORIGIN)));
    assert!(Arc::ptr_eq(&first.attributes, &second.attributes));
}

#[test]
fn damage_is_named_with_its_offset() {
    let (dump, end) = (dump(), dump().len());
    let refusal = |tail: &[u8]| {
        read([&dump, tail].concat(), CutOff::Refuse)
            .unwrap_err()
            .to_string()
    };
    assert_eq!(
        refusal(&dump[..20]),
        format!("table: cut off: truncated inside the MRT record at byte {end}")
    );
    assert_eq!(
        refusal(&record(99, 0, &[])),
        format!("table: MRT record at byte {end}: type 99 is not an MRT record type")
    );
    assert!(refusal(&[0; 4096]).contains("cut off: zeros"));
    assert!(refusal(&[0xff; 12]).ends_with("over the limit of 16 MiB"));
    assert!(
        refusal(&record(13, 2, &[&[0, 0, 0, 0, 33, 1, 1, 1, 1, 1]]))
            .ends_with("cannot be 33 bits long")
    );
    assert!(
        refusal(&record(13, 2, &[&[0, 0, 0, 0, 0, 0, 1, 0, 5]]))
            .contains("peer 5 is not in a PEER_INDEX_TABLE")
    );

    for (tail, cut_off) in [
        (&dump[..20], CutOff::Allow),
        (&update(4, 1, &[], &[33]), CutOff::Refuse),
    ] {
        let table = read([&dump, tail].concat(), cut_off).unwrap();
        assert_eq!((table.len(), table.warnings().len()), (5, 1));
    }
}

proptest! {
    #[test]
    fn a_changed_byte_never_panics(at: prop::sample::Index, byte: u8) {
        let mut file = [dump(), update(9, 1, &[], &[0, 0, 0, 8, 16, 10, 2]), session_lost(2)].concat();
        *at.get_mut(&mut file) = byte;
        match read(file, CutOff::Allow) {
            Ok(table) => prop_assert!(!table.is_empty()),
            Err(error) => prop_assert!(error.to_string().starts_with("table: ")),
        }
    }
}

/// Table routes, announcements, withdrawals, state changes, distinct prefixes, those of them that
/// are IPv6, and peer addresses, by `bgpdump -m`.
#[rustfmt::skip]
const REAL_FILES: [(&str, [u64; 7]); 20] = [
    ("bird-mrtdump_bgp.mrt", [0, 12, 0, 12, 3, 0, 2]),
    ("bird-mrtdump_rib.mrt", [18, 0, 0, 0, 6, 0, 2]),
    ("bird6-mrtdump_bgp.mrt", [0, 12, 0, 12, 3, 3, 2]),
    ("bird6-mrtdump_rib.mrt", [10, 0, 0, 0, 5, 5, 2]),
    ("bview.20020722.2337.gz", [115_521, 0, 0, 0, 112_988, 0, 36]),
    ("bview.ipv4_unicast_add_path.gz", [62, 0, 0, 0, 31, 0, 3]),
    ("bview.ipv6_unicast_add_path.gz", [62, 0, 0, 0, 31, 31, 3]),
    ("openbgpd_bgp.mrt", [0, 93, 0, 16, 21, 10, 4]),
    ("openbgpd_rib_table-v2.mrt", [31, 0, 0, 0, 21, 10, 2]),
    ("openbgpd_rib_table.mrt", [31, 0, 0, 0, 21, 10, 3]),
    ("quagga_bgp.mrt", [0, 18, 0, 20, 6, 3, 2]),
    ("quagga_rib.mrt", [9, 0, 0, 0, 6, 3, 2]),
    ("ris.rrc06.updates.1427846400.gz", [0, 1435, 122, 4, 500, 48, 3]),
    ("routeviews.route-views.jinx.updates.1427846400.bz2", [0, 8160, 451, 0, 6220, 1, 4]),
    ("updates.20020722.2238.gz", [0, 825, 2419, 93, 949, 0, 10]),
    ("updates.20160811.1600.gz", [0, 39_256, 1956, 22, 1717, 94, 40]),
    ("updates.et-header.2015.gz", [0, 577_737, 3, 4, 577_706, 0, 1]),
    // bgpdump cannot read these three. The first is the table of openbgpd_rib_table.mrt; the others
    // hold the prefixes of BIRD's files above and one more, with add-path under the wrong subtype.
    ("openbgpd_rib_table-mp.mrt", [31, 0, 0, 0, 21, 10, 2]),
    ("bird_bgp.mrt", [0, 14, 0, 12, 4, 0, 2]),
    ("bird6_bgp.mrt", [0, 14, 0, 12, 4, 4, 2]),
];

#[test]
fn real_files_give_bgpdumps_counts() {
    for (file, expected) in REAL_FILES {
        let Some(path) = test_data(format!("mrt/{file}")) else {
            return;
        };
        let Contents {
            table,
            peers,
            counts,
        } = Contents::read(Input::open(path).unwrap(), CutOff::Refuse).unwrap();
        let addresses: BTreeSet<_> = peers.iter().map(|(peer, _)| peer.address).collect();
        let found = [
            counts.table_routes,
            counts.announcements,
            counts.withdrawals,
            counts.state_changes,
            counts.ipv4_prefixes_seen + counts.ipv6_prefixes_seen,
            counts.ipv6_prefixes_seen,
            addresses.len() as u64,
        ];
        assert_eq!(found, expected, "{file}");
        assert_eq!(table.warnings(), [], "{file}");
    }
}

#[test]
fn a_real_full_feed_ends_with_its_whole_table() {
    let Some(path) = test_data("mrt/updates.et-header.2015.gz") else {
        return;
    };
    let feed = Feed::load(&path, CutOff::Refuse).unwrap();
    let table = Table::load(&path, CutOff::Refuse).unwrap();
    assert_eq!(table.len(), 577_703);
    // Four prefixes of this block have AS 0 in their path, so no router may take them (RFC 7607).
    assert_eq!(feed.routes.len(), 577_699);
    let refused = net("103.225.92.0/22");
    let is_usable =
        |(prefix, _): &(ipnet::IpNet, _)| prefix.prefix_len() != 24 || !refused.contains(prefix);
    let origin =
        |route: &pbgp_ranking::mrt::Route| route.attributes.as_path.origin_asn().map(|asn| asn.0);
    assert!(
        feed.routes
            .iter()
            .map(|route| (route.prefix, origin(route)))
            .eq(routes(&table).into_iter().filter(is_usable))
    );
    assert!(
        feed.updates
            .iter()
            .all(|update| matches!(feed.codec.decode(&mut update[..].into()), Ok(Some(_))))
    );
}

#[test]
fn real_broken_downloads_are_never_read_as_whole_tables() {
    for file in [
        "tables/rib.20140523.0600_firstMB.bz2",
        "tables/rib6.20151101.0600_firstMB.bz2",
    ] {
        let Some(path) = test_data(file) else { return };
        assert!(Table::load(&path, CutOff::Refuse).unwrap_err().is_cut_off());
        let part = Table::load(&path, CutOff::Allow).unwrap();
        assert!(part.len() > 1000 && part.warnings().len() == 1);

        // Still so after the user has unpacked as much as there is.
        let mut unpacked = Vec::new();
        Input::open(&path)
            .unwrap()
            .read_to_end(&mut unpacked)
            .unwrap_err();
        assert!(read(unpacked, CutOff::Refuse).unwrap_err().is_cut_off());
    }
}

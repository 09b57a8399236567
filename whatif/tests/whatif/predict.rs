//! `predict` on a burst with known times, and on real churn.

use std::time::{Duration, UNIX_EPOCH};

use ipnet::IpNet;
use pbgp_lab::test_data;
use pbgp_wire::mrt::{Peer, SessionLog};
use pbgp_wire::{
    AsPath, Asn, AsnWidth, Families, PathAttributes, write_announcements, write_withdrawals,
};
use serde_json::json;

use crate::{Desk, items, number};

fn log(host: u8, updates: impl IntoIterator<Item = (u64, Vec<u8>)>) -> Vec<u8> {
    let peer = |host: u8| Peer {
        address: [192, 0, 2, host].into(),
        asn: Asn(64500 + u32::from(host)),
    };
    let log = SessionLog {
        peer: peer(host),
        local: peer(0),
        asn_width: AsnWidth::Four,
        add_path: Families::NONE,
    };
    let mut bytes = Vec::new();
    for (ms, update) in updates {
        log.write_message(
            &mut bytes,
            UNIX_EPOCH + Duration::from_millis(1_700_000_000_000 + ms),
            &update,
        );
    }
    bytes
}

/// Neighbor 1 reaches 4,000 prefixes through four ASes, and neighbor 2 the first 700 by a longer path.
/// Of the first thousand, neighbor 1 withdraws 300, and a second later 600 more.
fn desk() -> Desk {
    let table = Vec::from_iter(
        (0..4000u16).map(|it| IpNet::new_assert([20, (it >> 8) as u8, it as u8, 0].into(), 24)),
    );
    let announce = |host: u8, asns: &[u32], prefixes: &[IpNet]| {
        let attributes = PathAttributes {
            as_path: AsPath::sequence(asns.iter().copied().map(Asn)),
            ..PathAttributes::default()
        };
        let (mut bytes, next_hop) = (Vec::new(), std::net::IpAddr::from([192, 0, 2, host]));
        write_announcements(
            &mut bytes,
            &attributes.encode(AsnWidth::Four),
            next_hop.into(),
            prefixes,
        );
        (0, bytes)
    };
    let withdraw = |ms, prefixes: &[IpNet]| {
        let mut bytes = Vec::new();
        write_withdrawals(&mut bytes, prefixes);
        (ms, bytes)
    };
    let primary = (64600..)
        .zip(table.chunks(1000))
        .map(|(upstream, prefixes)| announce(1, &[64501, upstream], prefixes));
    let desk = Desk::new();
    desk.write(
        "table.mrt",
        [
            log(1, primary),
            log(2, [announce(2, &[64502; 3], &table[..700])]),
        ]
        .concat(),
    );
    desk.write(
        "updates.mrt",
        log(
            1,
            [
                withdraw(60_000, &table[..300]),
                withdraw(61_000, &table[300..900]),
            ],
        ),
    );
    desk
}

#[test]
fn a_burst_gives_its_link_what_it_would_move_and_the_time_saved() {
    let desk = desk();
    desk.write(
        "rank.tsv",
        "20.1.100.0/24\t600\t1\n20.9.0.0/24\t300\t1\n20.3.200.0/24\t100\t1\n",
    );
    let report = desk.json("predict table.mrt updates.mrt --rank rank.tsv");
    let [prediction] = items(&report["predictions"]) else {
        panic!("{report}")
    };
    assert_eq!(prediction["time"], "2023-11-14T22:14:20.000Z");
    assert_eq!(prediction["suspects"], json!(["AS64501-AS64600"]));
    assert_eq!(
        [
            &prediction["moved"]["prefixes"],
            &prediction["needless"]["prefixes"]
        ],
        [700, 100]
    );
    for (figure, expected) in [
        (&prediction["moved"]["share"], 0.7),
        (&prediction["needless"]["share"], 0.1),
        (&prediction["saved_ms"], 1000.0),
    ] {
        assert!((number(figure) - expected).abs() < 1e-3, "{figure}");
    }
    assert_eq!(
        desk.json("predict table.mrt updates.mrt --peer 192.0.2.2")["predictions"],
        json!([])
    );
    assert!(
        desk.expect(1, "predict updates.mrt table.mrt")
            .1
            .contains("give the table first")
    );
}

#[test]
fn with_a_configuration_only_prefixes_that_have_a_backup_move() {
    let desk = desk();
    desk.write("pbgpd.toml", "asn = 64500\nrouter-id = '192.0.2.9'\n");
    let report = desk.json("predict table.mrt updates.mrt --config pbgpd.toml");
    assert_eq!(
        report["predictions"][0]["moved"],
        json!({ "prefixes": 400, "share": 400.0 / 3800.0 })
    );
}

#[test]
fn the_churn_of_real_peers_leads_to_no_prediction() {
    let Some(log) = test_data("mrt/updates.20160811.1600.gz") else {
        return;
    };
    let desk = Desk::new();
    desk.write("log", std::fs::read(log).unwrap());
    let report = desk.json("predict log");
    assert_eq!(
        (&report["withdrawals"], &report["predictions"]),
        (&json!(1956), &json!([]))
    );
}

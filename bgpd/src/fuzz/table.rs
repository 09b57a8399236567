//! A prefix table, as text or as MRT.

use std::io::Cursor;
use std::time::UNIX_EPOCH;

use pbgp_files::Input;
use pbgp_ranking::mrt::{Contents, Feed};
use pbgp_ranking::{CutOff, Table};
use pbgp_wire::mrt::{DumpedRoute, Peer, SessionLog, TableDump};
use pbgp_wire::{Asn, AsnWidth, Families, NextHop, split_messages};

use super::bgp::{attributes, updates};

pub fn read(input: &[u8]) -> bool {
    let open = || Input::new(Cursor::new(input.to_vec()), "table").unwrap();
    let table = Table::read(open(), CutOff::Allow).map_err(|error| error.to_string());
    let Ok(table) = table else {
        return false;
    };
    for prefix in table.prefixes() {
        let found = table.prefixes()[table.longest_match(prefix.addr()).unwrap()];
        assert!(prefix.contains(&found) && found.contains(&prefix.addr()));
    }
    // Only a feed decodes the attributes of a table dump.
    if let Ok(contents) = Contents::read(open(), CutOff::Allow)
        && let Some(&(peer, _)) = contents.peers.first()
    {
        _ = Feed::read(open(), peer, CutOff::Allow);
    }
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let time = UNIX_EPOCH + std::time::Duration::from_secs(1_700_000_000);
    let [local, peer] = [("192.0.2.1", 64500), ("192.0.2.4", 64501)].map(|(address, asn)| Peer {
        address: address.parse().unwrap(),
        asn: Asn(asn),
    });
    let logs = [AsnWidth::Two, AsnWidth::Four].map(|asn_width| {
        let log = SessionLog {
            peer,
            local,
            asn_width,
            add_path: Families::NONE,
        };
        let mut out = Vec::new();
        log.write_state_change(&mut out, time, 5, 6);
        split_messages(&updates(asn_width))
            .for_each(|message| log.write_message(&mut out, time, message));
        out
    });
    let (mut dumped, id) = (Vec::new(), [192, 0, 2, 1].into());
    let mut dump = TableDump::begin(&mut dumped, time, id, &[(peer, id)]);
    for (prefix, next_hop) in [
        ("10.0.0.0/8", "192.0.2.4"),
        ("2001:db8::/32", "2001:db8::4"),
    ] {
        let route = DumpedRoute {
            received: std::time::UNIX_EPOCH,
            peer: 0,
            path_id: prefix.contains(':').then_some(1),
            attributes: attributes().encode(AsnWidth::Four),
            next_hop: Some(NextHop::from(next_hop.parse::<std::net::IpAddr>().unwrap())),
        };
        dump.write_prefix(&mut dumped, &prefix.parse().unwrap(), &[route]);
    }
    let listed = "prefix,origin\n10.0.0.0/8,AS64500\n10.0.0.0/24,64500_64501\n2001:db8::/32,1\n";
    logs.into_iter().chain([dumped, listed.into()]).collect()
}

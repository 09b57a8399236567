//! A collector's tables equal the router's, whatever makes a route come or go.

use std::collections::BTreeMap;
use std::io::Read;
use std::net::{Ipv4Addr, TcpListener};
use std::sync::{Arc, Mutex};

use bytes::BytesMut;
use ipnet::IpNet;
use pbgp_lab::wait_until;
use pbgp_wire::bmp::Rib;
use pbgp_wire::{
    AsPath, Asn, AsnWidth, Capability, Codec, Community, Family, Message, PathAttributes,
    RouteRefresh, write_announcements,
};

use super::{announce, ipv4_prefixes};
use crate::policy::filtered;
use crate::site::{BACKUP, PRIMARY, Site, reload};

/// A route's table, neighbor and prefix.
type Key = (u8, Ipv4Addr, IpNet);

/// The MED of each route, and the reason of each Peer Down. It keeps a route that is malformed.
#[derive(Default)]
struct Held {
    routes: BTreeMap<Key, Option<u32>>,
    downs: Vec<u8>,
}

fn collect(listener: &TcpListener) -> Arc<Mutex<Held>> {
    let (mut stream, held) = (listener.accept().unwrap().0, Arc::<Mutex<Held>>::default());
    let result = Arc::clone(&held);
    std::thread::spawn(move || {
        let mut header = [0; 6];
        while stream.read_exact(&mut header).is_ok() {
            let [_version, length @ .., kind] = header;
            let mut body = vec![0; u32::from_be_bytes(length) as usize - header.len()];
            stream.read_exact(&mut body).unwrap();
            if matches!(kind, 0 | 2) {
                apply(&mut held.lock().unwrap(), kind, &body);
            }
        }
    });
    result
}

fn apply(held: &mut Held, kind: u8, body: &[u8]) {
    let (peer, rest) = body.split_at(42);
    let neighbor = Ipv4Addr::new(peer[22], peer[23], peer[24], peer[25]);
    let rib = match (peer[0], peer[1] & 0x40) {
        (3, _) => Rib::Local,
        (_, 0) => Rib::PrePolicy,
        _ => Rib::PostPolicy,
    } as u8;
    if kind == 2 {
        held.downs.push(rest[0]);
        return held.routes.retain(|key, _| key.1 != neighbor);
    }
    let Ok(Some(Message::Update(update))) = Codec::default().decode(&mut BytesMut::from(rest))
    else {
        panic!("not an UPDATE");
    };
    let (mut gone, mut new) = (
        update.withdrawn,
        Vec::from_iter(update.announced.into_iter().map(|each| each.prefixes)),
    );
    if !update.faults.is_empty() {
        new.append(&mut gone);
    }
    for prefix in gone.iter().flat_map(|list| list.iter()) {
        held.routes.remove(&(rib, neighbor, prefix));
    }
    for prefix in new.iter().flat_map(|list| list.iter()) {
        held.routes
            .insert((rib, neighbor, prefix), update.attributes.med);
    }
}

#[test]
fn all_three_tables_follow_policy_refreshes_faults_and_failures() {
    let site = Site::new();
    let listeners = [1790, 1791].map(|port| {
        site.namespace
            .listen(([127, 0, 0, 1], port).into())
            .unwrap()
    });
    let prefixes = ipv4_prefixes(0..5);
    let configure = |rejected: usize, ports: &[u16]| {
        let rules = format!(
            "[[policy.in]]\nif.prefix = '{}'\naction = 'reject'\n[[policy.in]]\nset-med = 9\n",
            prefixes[rejected]
        );
        let collector = |port| {
            format!(
                "[[bmp]]\naddress = '127.0.0.1:{port}'\nmonitor = ['pre-policy', 'post-policy', 'loc-rib']\n"
            )
        };
        site.configure(&filtered(
            &site,
            &(rules + &ports.iter().map(collector).collect::<String>()),
        ));
    };
    let [first, second] = [PRIMARY, BACKUP].map(|index| site.links[index].far.ipv4);
    // The primary's received and accepted prefixes. The backup has the first prefix alone.
    let expect = |held: &Mutex<Held>, received: &[usize], accepted: &[usize]| {
        let mut expected = BTreeMap::new();
        for (rib, neighbor, indexes, med) in [
            (Rib::PrePolicy, second, &[0][..], 2),
            (Rib::PostPolicy, second, &[0], 2),
            (Rib::Local, Ipv4Addr::UNSPECIFIED, &[0], 2),
            (Rib::PrePolicy, first, received, 1),
            (Rib::PostPolicy, first, accepted, 9),
            (Rib::Local, Ipv4Addr::UNSPECIFIED, accepted, 9),
        ] {
            expected.extend(
                indexes
                    .iter()
                    .map(|&index| ((rib as u8, neighbor, prefixes[index]), Some(med))),
            );
        }
        let waited = wait_until("the collector's tables", || {
            held.lock().unwrap().routes == expected
        });
        assert!(waited.is_ok(), "{:?}", held.lock().unwrap().routes);
    };
    configure(4, &[1790]);
    let daemon = site.start();
    let early = collect(&listeners[0]);
    let mut script = site.script(PRIMARY);
    script.capabilities.push(Capability::EnhancedRefresh);
    let (primary, backup) = (site.connect_as(PRIMARY, &script), site.connect(BACKUP));
    announce(&site, BACKUP, &backup, &prefixes[..1], 2);
    announce(&site, PRIMARY, &primary, &prefixes, 1);
    expect(&early, &[0, 1, 2, 3, 4], &[0, 1, 2, 3]);

    configure(0, &[1790, 1791]);
    reload(&daemon);
    let late = collect(&listeners[1]);
    let expect = |received: &[usize], accepted: &[usize]| {
        [&early, &late].map(|held| expect(held, received, accepted))
    };
    expect(&[0, 1, 2, 3, 4], &[1, 2, 3, 4]);

    let mark = |subtype| {
        let mut bytes = Vec::new();
        RouteRefresh {
            family: Family::Ipv4.into(),
            subtype,
        }
        .write(&mut bytes);
        primary.send(&bytes).unwrap();
    };
    mark(RouteRefresh::BEGIN);
    announce(&site, PRIMARY, &primary, &prefixes[..4], 1);
    mark(RouteRefresh::END);
    expect(&[0, 1, 2, 3], &[1, 2, 3]);

    let looped = PathAttributes {
        as_path: AsPath::sequence([Asn(64501), Asn(64500)]),
        communities: vec![Community(1)],
        ..PathAttributes::default()
    };
    primary
        .announce(&looped, std::net::IpAddr::from(first), &prefixes[3..4])
        .unwrap();
    let mut malformed = Vec::new();
    let attributes = PathAttributes {
        as_path: AsPath::sequence([Asn(64501), Asn(0)]),
        ..looped
    };
    write_announcements(
        &mut malformed,
        &attributes.encode(AsnWidth::Four),
        std::net::IpAddr::from(first).into(),
        &prefixes[2..3],
    );
    primary.send(&malformed).unwrap();
    expect(&[0, 1], &[1]);

    // It is we who end the session, and with no NOTIFICATION.
    site.ip(&format!("link set {} down", site.links[PRIMARY].near.name));
    expect(&[], &[]);
    assert_eq!(early.lock().unwrap().downs, [2]);
}

//! The same feeds go to pbgpd and to BIRD. Every neighbor must then hold the same routes from both,
//! and both kernels the same gateways.

mod twins;

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use bytes::BytesMut;
use fastrand::Rng;
use ipnet::IpNet;
use pbgp_engine::Step;
use pbgp_files::Input;
use pbgp_lab::test_data;
use pbgp_ranking::CutOff;
use pbgp_ranking::mrt::{Contents, Feed};
use pbgp_wire::{
    Aggregator, AsPath, Asn, AttributeCode, Community, ExtendedCommunity, LargeCommunity, Message,
    Origin, PathAttributes, SegmentKind, UnknownAttribute,
};
use twins::{Change, EXITS, Kind, LOCAL_AS, Twins};

#[test]
fn random_feeds_give_the_same_best_paths_and_advertisements_as_in_bird() {
    let kinds = [
        Kind::External(64501),
        Kind::External(64501),
        Kind::External(64502),
        Kind::External(4_200_000_000),
        Kind::Internal,
        Kind::Internal,
        Kind::Client,
        Kind::Client,
    ];
    let mut rng = Rng::with_seed(179);
    let prefixes: Vec<IpNet> = (0..2000)
        .map(|number| match number % 4 {
            0 => format!("2001:db8:{number}::/48"),
            _ => format!("20.{}.{}.0/24", number / 256, number % 256),
        })
        .map(|text| text.parse().unwrap())
        .collect();
    let mut rank = prefixes.clone();
    rng.shuffle(&mut rank);
    let mut twins = Twins::start(&kinds, &rank[..1000]);
    let mut reasons = BTreeSet::new();
    for _ in 0..4 {
        let feeds = std::array::from_fn::<_, 8, _>(|neighbor| {
            let changes = (0..1200).map(|_| {
                let number = rng.usize(..prefixes.len());
                // With `deterministic med`, BIRD 2.0.12 may keep a worse path as the best after a
                // neighbor replaces a path by one from another AS. So none does.
                let first = match kinds[neighbor] {
                    Kind::External(asn) => asn,
                    _ => 64501 + (number / neighbor % 3) as u32,
                };
                random_change(kinds[neighbor], prefixes[number], first, &mut rng)
            });
            changes.collect()
        });
        assert!(twins.feed_and_compare(&feeds) > 1500);
        reasons.extend(twins.reasons_for_losing());
    }
    use Step::*;
    for step in [
        LocalPref,
        PathLength,
        Origin,
        Med,
        External,
        IgpCost,
        RouterId,
        ClusterLength,
        Address,
    ] {
        assert!(reasons.contains(&step.to_string()), "no path had {step}");
    }
    for neighbor in [0, 6] {
        assert!(twins.close_and_compare(neighbor) > 1000);
    }
}

#[test]
fn the_updates_of_real_peers_give_the_same_as_in_bird() {
    compare_real_feeds("mrt/updates.20160811.1600.gz", 12, 1000);
}

#[test]
fn a_real_table_gives_the_same_as_in_bird() {
    compare_real_feeds("mrt/bview.20020722.2337.gz", 3, 112_000);
}

/// The largest `count` peers of the file become neighbors. Every third stands for a border router of
/// our own AS that passes its feed on.
fn compare_real_feeds(file: &str, count: usize, least_prefixes: usize) {
    let Some(file) = test_data(file) else {
        return;
    };
    let open = || Input::open(&file).unwrap();
    let mut peers = Contents::read(open(), CutOff::Refuse).unwrap().peers;
    peers.sort_by_key(|&(_, routes)| Reverse(routes));
    let (mut kinds, mut feeds) = (Vec::new(), Vec::new());
    for (number, &(peer, _)) in peers[..count].iter().enumerate() {
        kinds.push(match number % 6 {
            2 => Kind::Client,
            5 => Kind::Internal,
            _ => Kind::External(peer.asn.0),
        });
        let feed = Feed::read(open(), peer, CutOff::Refuse).unwrap();
        feeds.push(changes_of(&feed, number % EXITS));
    }
    let mut twins = Twins::start(&kinds, &[]);
    assert!(twins.feed_and_compare(&feeds) > least_prefixes);
    assert!(twins.close_and_compare(0) > 0);
}

fn changes_of(feed: &Feed, exit: usize) -> Vec<Change> {
    let mut changes = Vec::new();
    let mut stream = BytesMut::from(&feed.updates.concat()[..]);
    while let Some(Message::Update(update)) = feed.codec.decode(&mut stream).unwrap() {
        let withdrawn = update.withdrawn.iter().flat_map(|list| list.iter());
        changes.extend(withdrawn.map(Change::Withdraw));
        let announced = update
            .announced
            .iter()
            .flat_map(|list| list.prefixes.iter());
        changes.extend(
            announced
                .map(|prefix| Change::Announce(prefix, update.attributes.clone().into(), exit)),
        );
    }
    if changes.is_empty() {
        let dumped = feed.routes.iter();
        changes.extend(
            dumped.map(|route| Change::Announce(route.prefix, route.attributes.clone(), exit)),
        );
    }
    changes
}

/// Few values for each attribute, so that paths tie and every step of the decision has its turn.
fn random_change(kind: Kind, prefix: IpNet, first_asn: u32, rng: &mut Rng) -> Change {
    let mut rarely = {
        let mut rng = rng.fork();
        move || rng.u8(..10) == 0
    };
    if rng.u8(..4) == 0 {
        return Change::Withdraw(prefix);
    }
    let mut asns = vec![first_asn, 65550];
    asns.extend(rarely().then(|| rng.choice([65550, 64510, LOCAL_AS]).unwrap()));
    let mut as_path = AsPath::sequence(asns.into_iter().map(Asn));
    if rarely() {
        as_path.push_segment(SegmentKind::Set, [Asn(64511), Asn(64512)]);
    }
    let id = |rng: &mut Rng| Ipv4Addr::new(10, 9, 9, rng.u8(1..3));
    let well_known = [
        Community::NO_EXPORT,
        Community::NO_EXPORT_SUBCONFED,
        Community::NO_ADVERTISE,
    ];
    let mut attributes = PathAttributes {
        as_path,
        origin: if rarely() {
            Origin::Incomplete
        } else {
            Origin::Igp
        },
        med: rng.bool().then(|| rng.u32(0..3)),
        atomic_aggregate: rarely(),
        aggregator: rarely().then(|| Aggregator {
            asn: Asn(65550),
            router_id: id(rng),
        }),
        // It tells apart paths that would otherwise be passed on alike.
        communities: vec![Community(rng.u32(1 << 16..2 << 16))],
        ..PathAttributes::default()
    };
    (attributes.communities).extend(rarely().then(|| rng.choice(well_known).unwrap()));
    if rarely() {
        attributes.large_communities = vec![LargeCommunity([65550, 1, 2])];
        // One that may leave the AS, and one that may not.
        attributes.extended_communities =
            [0x0002 << 48, 0x4004 << 48].map(ExtendedCommunity).into();
        attributes.unknown = vec![UnknownAttribute {
            code: AttributeCode(200),
            value: vec![1, 2, 3],
        }];
    }
    if !matches!(kind, Kind::External(_)) {
        attributes.local_pref = Some(if rarely() { rng.u32(99..102) } else { 100 });
        if rng.bool() {
            attributes.originator_id = Some(id(rng));
            attributes.cluster_list = (0..rng.usize(1..3)).map(|_| id(rng)).collect();
        }
    }
    Change::Announce(prefix, attributes.into(), rng.usize(..EXITS))
}

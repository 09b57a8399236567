//! Attributes near and past the size of a message: what they become, and the memory that they take.

use std::collections::BTreeMap;

use pbgp_engine::{NoticeKind, RoutingConfig};
use pbgp_wire::{Asn, AsnWidth, Community, PathAttributes, SegmentKind, split_messages};
use proptest::prelude::*;

use crate::rig::{LOCAL_AS, Rig, numbered, path, policy};

const AS_PATH: u8 = 2;
const COMMUNITIES: u8 = 8;
const WIDE_AS: u32 = 200_000;

/// What a policy adds.
#[derive(Clone, Copy, Debug)]
struct Growth {
    prepends: usize,
    communities: u32,
    no_export: bool,
}

impl Growth {
    fn communities(self, tag: u32) -> Vec<u32> {
        let no_export = self.no_export.then_some(Community::NO_EXPORT.0);
        (0..self.communities)
            .map(|index| tag << 16 | index)
            .chain(no_export)
            .collect()
    }

    fn policy(self, tag: u32) -> std::sync::Arc<pbgp_policy::Policy> {
        let added: Vec<_> = self
            .communities(tag)
            .into_iter()
            .map(|each| Community(each).to_string())
            .collect();
        let prepends = "{ prepend = 16 },".repeat(self.prepends);
        policy(
            &format!("policy.p = [{prepends} {{ add-community = {added:?}, action = 'accept' }}]"),
            "p",
        )
    }
}

fn growth() -> impl Strategy<Value = Growth> {
    let prepends = prop_oneof![3 => 0..2usize, 1 => 60..80usize];
    let communities = prop_oneof![3 => 0..3u32, 1 => 1000..1100u32];
    (prepends, communities, prop::bool::weighted(0.2)).prop_map(
        |(prepends, communities, no_export)| Growth {
            prepends,
            communities,
            no_export,
        },
    )
}

/// The attributes of the one announcement in `stream`, read without the project's decoder.
fn attributes_sent(stream: &[u8]) -> Option<BTreeMap<u8, &[u8]>> {
    let update = split_messages(stream).find(|message| message.len() > 40)?;
    let length = |bytes: &[u8]| {
        bytes
            .iter()
            .fold(0, |sum, &byte| sum << 8 | usize::from(byte))
    };
    let (mut rest, mut attributes) = (&update[23..][..length(&update[21..23])], BTreeMap::new());
    while let [flags, code, tail @ ..] = rest {
        let (head, tail) = tail.split_at(if flags & 0x10 == 0 { 1 } else { 2 });
        attributes.insert(*code, &tail[..length(head)]);
        rest = &tail[length(head)..];
    }
    Some(attributes)
}

fn words(bytes: &[u8]) -> Vec<u32> {
    bytes
        .as_chunks()
        .0
        .iter()
        .copied()
        .map(u32::from_be_bytes)
        .collect()
}

fn asns(mut path: &[u8]) -> Vec<u32> {
    let mut asns = Vec::new();
    while let [_, count, rest @ ..] = path {
        let members;
        (members, path) = rest.split_at(4 * usize::from(*count));
        asns.extend(words(members));
    }
    asns
}

fn extended(peering: &mut pbgp_engine::Peering) {
    peering.extended_messages = true;
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 150, ..crate::seeded() })]

    #[test]
    fn a_route_is_sent_whole_or_withdrawn_and_logged(
        (hops, tags) in prop_oneof![(1..4usize, 15_350..=15_360u32), (15_280..=15_300usize, 0..3u32), (1..900usize, 0..900u32)],
        is_narrow: bool,
        takes_extended in prop::bool::weighted(0.8),
        [import, export] in [growth(), growth()],
    ) {
        let mut rig = Rig::installing(false);
        let from = rig.add_with(1, RoutingConfig { import: import.policy(2), ..RoutingConfig::default() }, |peering| {
            extended(peering);
            peering.asn_width = if is_narrow { AsnWidth::Two } else { AsnWidth::Four };
        });
        let routing = RoutingConfig { export: export.policy(3), ..RoutingConfig::default() };
        let to = rig.add_with(9, routing, |peering| peering.extended_messages = takes_extended);
        // With AS4_PATH beside it, a narrow path has room for fewer hops.
        let hops = if is_narrow { hops.min(10_000) } else { hops };
        let received: Vec<_> = [1].into_iter().chain(std::iter::repeat_n(WIDE_AS, hops - 1)).collect();
        let attributes = PathAttributes { communities: (0..tags).map(|tag| Community(1 << 16 | tag)).collect(), ..path(&received) };
        rig.announce(from, &attributes, &[numbered(0)]);
        rig.router.decide(usize::MAX);
        prop_assert_eq!(rig.best(numbered(0)), Some(from));
        let mut stream = Vec::new();
        rig.router.transmit(rig.neighbors[to].session.unwrap(), rig.now, 10, rig.packing, &mut stream);

        let path = [vec![LOCAL_AS; 1 + 16 * export.prepends], vec![1; 16 * import.prepends], received].concat();
        let communities = [(0..tags).map(|tag| 1 << 16 | tag).collect(), import.communities(2), export.communities(3)].concat();
        let room = if takes_extended { 65_535 } else { 4096 };
        let is_logged = rig.router.poll_notices().iter().any(|notice| notice.kind == NoticeKind::TooLongToSend);
        match attributes_sent(&stream) {
            Some(sent) => {
                prop_assert!(!import.no_export && !is_logged);
                prop_assert!(asns(sent[&AS_PATH]) == path);
                prop_assert!(words(sent.get(&COMMUNITIES).unwrap_or(&&[][..])) == communities);
            }
            None if import.no_export => {}
            None => prop_assert!(is_logged && 4 * (path.len() + communities.len()) + 200 > room),
        }
    }
}

#[test]
fn a_path_that_as4_restoration_makes_too_long_for_any_message_is_kept_whole() {
    let mut attributes = path(&[1]);
    for _ in 0..70 {
        attributes
            .as_path
            .push_segment(SegmentKind::Set, [Asn(WIDE_AS); 255]);
    }
    for width in [AsnWidth::Two, AsnWidth::Four] {
        assert!(attributes.encode(width).decode_from(width) == attributes);
    }
}

/// `count` routes, each with 40,000 bytes of attributes of its own.
fn flood(rig: &mut Rig, from: usize, count: usize) {
    for index in 0..count {
        let attributes = PathAttributes {
            communities: vec![Community(7); 10_000],
            ..path(&[1, 100 + index as u32])
        };
        rig.announce(from, &attributes, &[numbered(index)]);
    }
}

#[test]
fn a_neighbor_is_charged_for_every_copy_of_its_attributes_and_for_none_once_they_go() {
    let tag = || {
        policy(
            "policy.p = [{ add-community = '1:1', action = 'accept' }]",
            "p",
        )
    };
    let reject = std::sync::Arc::new(pbgp_policy::Policy::reject_all());
    let accept = RoutingConfig::default().import;
    for (import, audiences, copies) in [(reject, 2, 1), (tag(), 0, 2), (accept, 2, 3)] {
        let mut rig = Rig::installing(false);
        let routing = |copies: usize| RoutingConfig {
            import: import.clone(),
            memory_limit: copies * 400_000 + 200_000,
            ..RoutingConfig::default()
        };
        let from = rig.add_with(1, routing(copies), extended);
        for asn in [LOCAL_AS, 9].into_iter().take(audiences) {
            rig.add_with(asn, RoutingConfig::default(), extended);
        }
        let session = rig.neighbors[from].session.unwrap();
        flood(&mut rig, from, 10);
        rig.settle();
        assert_eq!(rig.router.poll_excess(), None);
        assert_eq!(
            (rig.router.view().session_counts(session).memory + 200_000) / 400_000,
            copies
        );
        rig.withdraw(from, &Vec::from_iter((0..10).map(numbered)));
        rig.settle();
        assert_eq!(rig.router.view().session_counts(session).memory, 0);

        rig.set_routing(from, routing(copies - 1));
        flood(&mut rig, from, 10);
        rig.settle();
        assert_eq!(
            rig.router.poll_excess(),
            Some((session, pbgp_engine::Excess::Memory))
        );
    }
}

#[test]
fn one_turn_makes_few_bytes_however_long_the_attributes() {
    let mut rig = Rig::installing(false);
    let [from, to] = [1, 9].map(|asn| rig.add_with(asn, RoutingConfig::default(), extended));
    flood(&mut rig, from, 100);
    rig.router.decide(usize::MAX);
    rig.transmit(to, 256);
    assert!((1..=3).contains(&rig.neighbors[to].routes.len()));
    rig.settle();
    assert_eq!(rig.neighbors[to].routes.len(), 100);
}

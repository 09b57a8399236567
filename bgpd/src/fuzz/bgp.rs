//! A neighbor's stream, through a session and a router to two other neighbors. Whatever the
//! neighbor sends, those must get faultless UPDATEs, and nothing may stay once it has gone.
//!
//! The first byte holds settings. Messages follow without their markers, each as a type, a two-byte
//! length and a body, so that a mutation rarely breaks the framing.

use std::net::Ipv4Addr;
use std::time::Instant;

use bytes::BytesMut;
use ipnet::IpNet;
use pbgp_engine::{
    Action, Direction, Established, Extensions, ExtraPaths, Feed, Input, NeighborId, Output,
    Peering, Progress, RestartMode, RouterConfig, Session, SessionConfig, Settings, Speaker,
    Tuning,
};
use pbgp_wire::{
    AddPath, Aggregator, AsPath, Asn, AsnWidth, AttributeCode, Capability, Codec, Community,
    ErrorCode, ExtendedCommunity, Families, Family, GracefulRestart, HEADER_LEN, LargeCommunity,
    Message, NextHop, Notification, NumberedPrefix, Open, PathAttributes, Role, RouteRefresh,
    SegmentKind, UnknownAttribute, split_messages, write_announcements, write_end_of_rib,
    write_keepalive, write_withdrawals,
};

const LOCAL_AS: Asn = Asn(64500);
const OTHER_AS: Asn = Asn(64501);
const ROUTER_ID: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const CLIENT: NeighborId = NeighborId(2);
const CUSTOMER: NeighborId = NeighborId(3);
const SENDER: NeighborId = NeighborId(4);

const INTERNAL: u8 = 1;
const UNFRAMED: u8 = 2;
/// Only the seeds go by this one.
const NUMBERED: u8 = 4;

pub fn read(input: &[u8]) -> bool {
    let [settings, messages @ ..] = input else {
        return false;
    };
    let (now, neighbor_asn) = (Instant::now(), neighbor_asn(*settings));
    let mut session = Session::new(session_config(neighbor_asn), now);
    assert!(session.handle_connected(Direction::Inbound, now));
    let mut stream = match settings & UNFRAMED {
        0 => framed(messages),
        _ => messages.into(),
    };
    session.handle_bytes(Direction::Inbound, &mut stream, now);

    let (mut speaker, mut feed) = (speaker(now), Feed::new(SENDER));
    let mut has_routed = false;
    while let Some(action) = session.poll_action() {
        if let Action::Update(update) = &action {
            update.faults.iter().for_each(|fault| _ = fault.to_string());
        }
        match feed.follow(action) {
            Some(Action::Established(_, agreed)) => {
                let peering = Peering {
                    add_path: agreed.add_path,
                    ..peering(SENDER, neighbor_asn, agreed.asn_width)
                };
                feed.establish(peering, &agreed);
            }
            Some(Action::Close(_, _, reason)) => _ = reason.to_string(),
            _ => {}
        }
        while let Some(input) = feed.poll(true) {
            pass_on(&mut speaker, input, now);
        }
        has_routed |= speaker.view().status().prefixes > 0;
    }
    pass_on(&mut speaker, Input::Closed(SENDER), now);
    let status = speaker.view().status();
    assert_eq!((status.entries, status.attribute_sets), (0, 0));
    has_routed
}

/// With two neighbors that listen.
fn speaker(now: Instant) -> Speaker {
    let mut speaker = Speaker::new(RouterConfig::new(LOCAL_AS, ROUTER_ID), Tuning::LIVE);
    let mut settings = Settings::default();
    for neighbor in [CLIENT, CUSTOMER, SENDER] {
        let routing = settings.neighbors.entry(neighbor).or_default();
        (routing.reflector_client, routing.add_path_send) = (neighbor == CLIENT, ExtraPaths::All);
        routing.allow.as_sets = true;
    }
    speaker.handle(Input::Configure(settings), now);
    for neighbor in [CLIENT, CUSTOMER] {
        let up = Established {
            peering: listener(neighbor),
            helps_restart: false,
        };
        speaker.handle(Input::Established(neighbor, up.into()), now);
    }
    speaker
}

fn listener(neighbor: NeighborId) -> Peering {
    if neighbor == CUSTOMER {
        return peering(neighbor, Asn(64502), AsnWidth::Two);
    }
    let mut client = peering(neighbor, LOCAL_AS, AsnWidth::Four);
    client.add_path.send = Families::ALL;
    client
}

fn pass_on(speaker: &mut Speaker, input: Input, now: Instant) {
    speaker.handle(input, now);
    while speaker.work(now) != Progress::Idle {}
    while let Some(output) = speaker.poll() {
        if let Output::Send {
            neighbor: to @ (CLIENT | CUSTOMER),
            bytes,
            ..
        } = output
        {
            let peering = listener(to);
            let codec = Codec {
                asn_width: peering.asn_width,
                external: peering.asn != LOCAL_AS,
                add_path: peering.add_path.send,
                ..Codec::default()
            };
            let mut stream = BytesMut::from(&bytes[..]);
            while let Some(Message::Update(update)) = codec.decode(&mut stream).unwrap() {
                assert_eq!(update.faults, []);
            }
            assert!(stream.is_empty());
        }
    }
}

fn framed(mut messages: &[u8]) -> BytesMut {
    let mut stream = BytesMut::new();
    while let [kind, high, low, rest @ ..] = messages {
        let len = usize::from(u16::from_be_bytes([*high, *low])).min(rest.len());
        stream.extend_from_slice(&[0xff; 16]);
        stream.extend_from_slice(&((HEADER_LEN + len) as u16).to_be_bytes());
        stream.extend_from_slice(&[*kind]);
        stream.extend_from_slice(&rest[..len]);
        messages = &rest[len..];
    }
    stream
}

fn neighbor_asn(settings: u8) -> Asn {
    match settings & INTERNAL {
        0 => OTHER_AS,
        _ => LOCAL_AS,
    }
}

fn session_config(neighbor_asn: Asn) -> SessionConfig {
    SessionConfig {
        local_asn: LOCAL_AS,
        router_id: ROUTER_ID,
        neighbor_asn: Some(neighbor_asn),
        hold_time: 90,
        families: Families::ALL,
        passive: true,
        extensions: Extensions {
            extended_next_hop: true,
            add_path_receive: true,
            graceful_restart: RestartMode::Helper,
            ..Extensions::default()
        },
    }
}

fn peering(NeighborId(host): NeighborId, asn: Asn, asn_width: AsnWidth) -> Peering {
    let address = Ipv4Addr::new(192, 0, 2, host as u8);
    Peering {
        asn_width,
        own_ipv4: Some(NextHop::V4(ROUTER_ID)),
        own_ipv6: Some(ipv6_next_hop("2001:db8::1", None)),

        is_one_hop: host.is_multiple_of(2),
        extended_next_hop: pbgp_engine::ExtendedNextHop {
            receive: true,
            send: true,
        },
        enhanced_refresh: true,
        ..Peering::plain(address.into(), asn, address)
    }
}

fn ipv6_next_hop(address: &str, link_local: Option<&str>) -> NextHop {
    NextHop::V6 {
        address: address.parse().unwrap(),
        link_local: link_local.map(|address| address.parse().unwrap()),
    }
}

/// One of each attribute.
pub(super) fn attributes() -> PathAttributes {
    let mut as_path = AsPath::sequence([OTHER_AS, Asn(65550)]);
    as_path.push_segment(SegmentKind::Set, [Asn(64510), Asn(64511)]);
    let router_id = Ipv4Addr::new(192, 0, 2, 9);
    PathAttributes {
        as_path,
        med: Some(5),
        local_pref: Some(200),
        atomic_aggregate: true,
        aggregator: Some(Aggregator {
            asn: Asn(65550),
            router_id,
        }),
        communities: vec![Community(7)],
        originator_id: Some(router_id),
        cluster_list: vec![router_id],
        extended_communities: vec![ExtendedCommunity(2 << 48)],
        large_communities: vec![LargeCommunity([1, 2, 3])],
        only_to_customer: Some(OTHER_AS),
        unknown: vec![UnknownAttribute {
            code: AttributeCode(200),
            value: vec![1, 2],
        }],
        ..PathAttributes::default()
    }
}

/// Announcements with every kind of next hop, a withdrawal and the End-of-RIB markers.
pub(super) fn updates(width: AsnWidth) -> Vec<u8> {
    let prefixes: [IpNet; 3] =
        ["198.51.100.0/24", "0.0.0.0/0", "2001:db8:1::/48"].map(|p| p.parse().unwrap());
    let (encoded, mut out) = (attributes().encode(width), Vec::new());
    for (next_hop, prefixes) in [
        (NextHop::V4([192, 0, 2, 4].into()), &prefixes[..2]),
        (ipv6_next_hop("2001:db8::4", None), &prefixes[..1]),
        (
            ipv6_next_hop("2001:db8::4", Some("fe80::4")),
            &prefixes[2..],
        ),
    ] {
        write_announcements(&mut out, &encoded, next_hop, prefixes);
    }
    write_withdrawals(&mut out, &prefixes[1..]);
    (Families::ALL.iter()).for_each(|family| write_end_of_rib(&mut out, family));
    out
}

fn conversation(settings: u8, width: AsnWidth) -> Vec<u8> {
    let mut open = Open::new(
        neighbor_asn(settings),
        [192, 0, 2, 4].into(),
        90,
        Families::ALL,
    );
    let mut stream = Vec::new();
    let is_numbered = settings & NUMBERED != 0;
    let (receive, send) = (Families::NONE, Families::ALL);
    (open.capabilities)
        .extend(is_numbered.then_some(Capability::AddPath(AddPath { receive, send })));
    if width == AsnWidth::Two {
        (open.capabilities).retain(|offer| !matches!(offer, Capability::FourByteAsn(_)));
        open.write_extended(&mut stream);
    } else {
        open.capabilities.extend([
            Capability::ExtendedMessage,
            Capability::ExtendedNextHop,
            Capability::EnhancedRefresh,
            Capability::Role(Role::Peer),
            Capability::GracefulRestart(GracefulRestart {
                families: Families::ALL,
                ..GracefulRestart::default()
            }),
        ]);
        open.write(&mut stream);
    }
    write_keepalive(&mut stream);
    if is_numbered {
        let prefix = "198.51.100.0/24".parse().unwrap();
        let paths = [1, 2].map(|path_id| NumberedPrefix { prefix, path_id });
        let next_hop = NextHop::V4([192, 0, 2, 4].into());
        write_announcements(&mut stream, &attributes().encode(width), next_hop, &paths);
        write_withdrawals(&mut stream, &paths[1..]);
    } else {
        stream.extend(updates(width));
    }
    for subtype in [
        RouteRefresh::REQUEST,
        RouteRefresh::BEGIN,
        RouteRefresh::END,
    ] {
        let family = Family::Ipv4.into();
        RouteRefresh { family, subtype }.write(&mut stream);
    }
    let (code, data) = (ErrorCode::ADMINISTRATIVE_SHUTDOWN, b"\x03bye".to_vec());
    Notification { code, data }.write(&mut stream);

    let mut seed = vec![settings];
    for message in split_messages(&stream) {
        let (header, body) = message.split_at(HEADER_LEN);
        match settings & UNFRAMED {
            0 => {
                seed.push(header[HEADER_LEN - 1]);
                seed.extend((body.len() as u16).to_be_bytes());
            }
            _ => seed.extend(header),
        }
        seed.extend(body);
    }
    seed
}

pub fn seeds() -> Vec<Vec<u8>> {
    let in_both_widths =
        |settings| [AsnWidth::Two, AsnWidth::Four].map(|width| conversation(settings, width));
    [0, INTERNAL, UNFRAMED, NUMBERED]
        .map(in_both_widths)
        .concat()
}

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
    Action, Direction, Extensions, ExtraPaths, Peering, RestartMode, Router, RouterConfig,
    RoutingConfig, Session, SessionConfig, SessionId,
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

    let mut router = Router::new(RouterConfig::new(LOCAL_AS, ROUTER_ID));
    let listeners = [
        (2, LOCAL_AS, AsnWidth::Four),
        (3, Asn(64502), AsnWidth::Two),
    ]
    .map(|(host, asn, width)| {
        let routing = RoutingConfig {
            reflector_client: asn == LOCAL_AS,
            add_path_send: ExtraPaths::All,
            ..RoutingConfig::default()
        };
        let mut peering = peering(host, asn, width);
        if asn == LOCAL_AS {
            peering.add_path.send = Families::ALL;
        }
        router.handle_established(peering, routing)
    });
    let (mut sender, mut has_routed) = (None, false);
    while let Some(action) = session.poll_action() {
        match (action, sender) {
            (Action::Established(_, agreed), _) => {
                let peering = Peering {
                    add_path: agreed.add_path,
                    ..peering(4, neighbor_asn, agreed.asn_width)
                };
                let mut routing = RoutingConfig::default();
                routing.allow.as_sets = true;
                sender = Some(router.handle_established(peering, routing));
            }
            (Action::Update(update), Some(id)) => {
                update.faults.iter().for_each(|fault| _ = fault.to_string());
                router.handle_update(id, &update);
                pass_on(&mut router, &listeners, now);
                has_routed |= router.status().prefixes > 0;
            }
            (Action::MarkStale(family), Some(id)) => router.mark_stale(id, family),
            (Action::DropStale(family), Some(id)) => router.drop_stale(id, family),
            (Action::Close(_, _, reason), _) => _ = reason.to_string(),
            _ => {}
        }
    }
    sender.into_iter().for_each(|id| router.handle_closed(id));
    pass_on(&mut router, &listeners, now);
    let status = router.status();
    assert_eq!((status.entries, status.attribute_sets), (0, 0));
    has_routed
}

fn pass_on(router: &mut Router, listeners: &[SessionId], now: Instant) {
    while router.can_decide() {
        router.decide(256);
    }
    for &listener in listeners {
        let mut sent = Vec::new();
        while router.can_transmit(listener, now) {
            router.poll_transmit(listener, now, 256, &mut sent);
        }
        let peering = router.peering(listener);
        let codec = Codec {
            asn_width: peering.asn_width,
            external: peering.asn != LOCAL_AS,
            add_path: peering.add_path.send,
            ..Codec::default()
        };
        let mut stream = BytesMut::from(&sent[..]);
        while let Some(Message::Update(update)) = codec.decode(&mut stream).unwrap() {
            assert_eq!(update.faults, []);
        }
        assert!(stream.is_empty());
    }
    while router.can_tidy() {
        router.tidy(256);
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
        neighbor_asn,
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

fn peering(host: u8, asn: Asn, asn_width: AsnWidth) -> Peering {
    let address = Ipv4Addr::new(192, 0, 2, host);
    Peering {
        address: address.into(),
        asn,
        router_id: address,
        families: Families::ALL,
        asn_width,
        interface: None,
        own_ipv4: Some(NextHop::V4(ROUTER_ID)),
        own_ipv6: Some(ipv6_next_hop("2001:db8::1", None)),
        local_role: None,
        extended_messages: false,
        is_one_hop: host.is_multiple_of(2),
        extended_next_hop: pbgp_engine::ExtendedNextHop {
            receive: true,
            send: true,
        },
        enhanced_refresh: true,
        add_path: AddPath::default(),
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

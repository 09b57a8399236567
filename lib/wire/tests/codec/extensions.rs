//! Capabilities, and the messages that they allow.

use pbgp_wire::{
    AddPath, Asn, AsnWidth, Capability, Community, ErrorCode, Families, Family, GracefulRestart,
    NextHop, Notification, Open, PathAttributes, Remedy, Role, ShutdownMessage,
    write_announcements,
};

use super::*;

fn extended() -> Codec {
    Codec {
        extended_messages: true,
        ..Codec::default()
    }
}

fn capabilities(bytes: &[u8]) -> Result<Vec<Capability>, ProtocolError> {
    let len = bytes.len() as u8;
    let body = [&[4, 0, 1, 0, 90, 0, 0, 0, 1, len + 2, 2, len], bytes].concat();
    match decode_all(Codec::default(), &message(1, &body))?.remove(0) {
        Message::Open(open) => Ok(open.capabilities),
        other => panic!("not an OPEN: {other:?}"),
    }
}

#[test]
fn capabilities_have_the_standard_bytes() {
    let restart = GracefulRestart {
        has_restarted: true,
        covers_notifications: false,
        restart_time: 300,
        families: Families::ALL,
        forwarding: Family::Ipv6.into(),
    };
    let notified = GracefulRestart {
        covers_notifications: true,
        ..GracefulRestart::default()
    };
    let long_lived = pbgp_wire::LongLivedRestart {
        stale_times: [0, 0x01_0203],
        forwarding: Family::Ipv6.into(),
    };
    let cases: [(Capability, &[u8]); 8] = [
        (Capability::GracefulRestart(notified), &[64, 2, 0x40, 0]),
        (
            Capability::LongLivedRestart(long_lived),
            &[71, 7, 0, 2, 1, 0x80, 1, 2, 3],
        ),
        (Capability::ExtendedNextHop, &[5, 6, 0, 1, 0, 1, 0, 2]),
        (Capability::ExtendedMessage, &[6, 0]),
        (Capability::Role(Role::Customer), &[9, 1, 3]),
        (
            Capability::GracefulRestart(restart),
            &[64, 10, 0x81, 44, 0, 1, 1, 0, 0, 2, 1, 0x80],
        ),
        (
            Capability::AddPath(AddPath {
                receive: Families::ALL,
                send: Family::Ipv6.into(),
            }),
            &[69, 8, 0, 1, 1, 1, 0, 2, 1, 3],
        ),
        (Capability::EnhancedRefresh, &[70, 0]),
    ];
    for (capability, bytes) in cases {
        let mut written = Vec::new();
        capability.write(&mut written);
        assert_eq!(written, bytes);
        assert_eq!(capabilities(bytes), Ok(vec![capability]));
    }
}

#[test]
fn an_offer_that_cannot_be_used_is_not_taken_for_one() {
    let vpn_next_hops: &[u8] = &[5, 6, 0, 1, 0, 128, 0, 2];
    for bytes in [
        vpn_next_hops,
        &[9, 1, 5],
        &[64, 1, 0],
        &[64, 3, 0, 9, 0],
        &[69, 3, 0, 1, 1],
        &[69, 4, 0, 1, 1, 0],
        &[69, 4, 0, 1, 1, 7],
    ] {
        let (code, value) = (bytes[0], bytes[2..].to_vec());
        assert_eq!(
            capabilities(bytes),
            Ok(vec![Capability::Other { code, value }])
        );
    }
}

#[test]
fn extended_parameters_are_read_even_where_short_ones_would_do() {
    let body = [4, 0, 1, 0, 90, 0, 0, 0, 1, 255, 255, 0, 5, 2, 0, 2, 6, 0];
    let open = Open {
        asn: Asn(1),
        hold_time: 90,
        router_id: [0, 0, 0, 1].into(),
        capabilities: vec![Capability::ExtendedMessage],
    };
    assert_eq!(
        decode_all(Codec::default(), &message(1, &body)),
        Ok(vec![Message::Open(open)])
    );
}

#[test]
fn a_message_is_extended_only_when_it_has_to_be() {
    let next_hop = NextHop::V4([192, 0, 2, 1].into());
    let prefixes: Vec<_> = (0..=255).map(|n| net(&format!("10.0.{n}.0/24"))).collect();
    for (communities, is_ordinary, fits) in [
        (1000, true, true),
        (1020, false, true),
        (16_380, false, false),
    ] {
        let attributes = PathAttributes {
            communities: (0..communities).map(Community).collect(),
            ..PathAttributes::default()
        };
        let encoded = attributes.encode(AsnWidth::Four);
        assert_eq!(encoded.fit_with(next_hop, &prefixes[0]), is_ordinary);
        assert_eq!(encoded.fit_extended(next_hop, &prefixes[0]), fits);
        let mut bytes = Vec::new();
        write_announcements(&mut bytes, &encoded, next_hop, &prefixes);
        let updates = decode_updates(extended(), &bytes).unwrap();
        let read: Vec<_> = updates.iter().flat_map(announced).collect();
        assert_eq!(read, if fits { &prefixes[..] } else { &[] });
        assert_eq!(
            decode_all(Codec::default(), &bytes).is_err(),
            fits && !is_ordinary
        );
    }
}

#[test]
fn an_open_is_never_extended() {
    let error = decode_all(extended(), &message(1, &[0; 4078])).unwrap_err();
    assert_eq!(error.notification.code, ErrorCode::BAD_MESSAGE_LENGTH);
}

#[test]
fn a_path_too_long_to_widen_withdraws_its_routes() {
    let segment = [&[2, 255][..], &[1; 510]].concat();
    let path = [&[0x50, 2, 0x80, 0][..], &segment.repeat(64)].concat();
    let codec = Codec {
        asn_width: AsnWidth::Two,
        ..extended()
    };
    let update = decode_update(
        codec,
        &update_message(&[], &[ORIGIN, &path, NEXT_HOP], NLRI),
    )
    .unwrap();
    assert_eq!(update.faults[0].remedy, Remedy::Withdraw);
    assert_eq!(withdrawn(&update), [net("198.51.100.0/24")]);
}

#[test]
fn a_refresh_marker_has_one_length() {
    let marker = message(5, &[0, 1, 1, 1, 0]);
    let error = decode_all(Codec::default(), &marker).unwrap_err();
    assert_eq!(error.notification.code, ErrorCode::BAD_ROUTE_REFRESH_LENGTH);
    assert_eq!(error.notification.data, marker);
}

#[test]
fn a_shutdown_message_is_measured_in_bytes() {
    let longest = "é".repeat(127) + ".";
    let notification = Notification {
        code: ErrorCode::ADMINISTRATIVE_RESET,
        data: ShutdownMessage::try_from(longest.clone())
            .unwrap()
            .to_data(),
    };
    assert_eq!(notification.shutdown_message(), Some(longest.as_str()));
    assert!(ShutdownMessage::try_from(longest + ".").is_err());
}

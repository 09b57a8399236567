//! The state machine's optional parts: roles, stale routes, the send hold timer and damping.

use pbgp_engine::Direction::{Inbound, Outbound};
use pbgp_engine::{Action, CloseReason, Extensions, RestartMode, SessionConfig, State};
use pbgp_wire::{
    AddPath, Capability, ErrorCode, Families, Family, GracefulRestart, Notification, Open, Role,
    RouteRefresh, write_end_of_rib, write_keepalive,
};

use crate::session::{SECOND, Speaker, bytes, config, notification, their_open};

const IPV4: Family = Family::Ipv4;
const OFFER: GracefulRestart = GracefulRestart {
    covers_notifications: false,
    has_restarted: false,
    restart_time: 30,
    families: Families::ALL,
    forwarding: Families::ALL,
};

fn speaker(extensions: Extensions) -> Speaker {
    Speaker::new(SessionConfig {
        extensions,
        passive: true,
        ..config()
    })
}

/// Connects with `open`, and returns what its KEEPALIVE or its refusal brings.
fn greet(speaker: &mut Speaker, open: &Open) -> Vec<Action> {
    assert!(speaker.session.handle_connected(Inbound, speaker.now));
    speaker.actions();
    let answer = speaker.hear(Inbound, &bytes(|out| open.write(out)));
    match speaker.session.state() {
        State::OpenConfirm => speaker.hear(Inbound, &bytes(write_keepalive)),
        _ => answer,
    }
}

/// With no hold timer, so that the other timers can be seen alone.
fn offering(capabilities: impl IntoIterator<Item = Capability>) -> Open {
    let mut open = Open {
        hold_time: 0,
        ..their_open()
    };
    open.capabilities.extend(capabilities);
    open
}

fn restartable() -> Open {
    offering([
        Capability::GracefulRestart(OFFER),
        Capability::EnhancedRefresh,
    ])
}

fn helper() -> Speaker {
    let mut speaker = speaker(Extensions {
        graceful_restart: RestartMode::Helper,
        ..Extensions::default()
    });
    greet(&mut speaker, &restartable());
    speaker
}

fn hang_up(speaker: &mut Speaker) -> Vec<Action> {
    speaker
        .session
        .handle_closed(Inbound, "reset".into(), speaker.now);
    speaker.actions()
}

fn mark(speaker: &mut Speaker, subtype: u8) -> Vec<Action> {
    let family = IPV4.into();
    speaker.hear(
        Inbound,
        &bytes(|out| RouteRefresh { family, subtype }.write(out)),
    )
}

#[test]
fn only_the_five_pairs_of_roles_are_allowed() {
    let allowed = [(0, 3), (3, 0), (1, 2), (2, 1), (4, 4)];
    for (ours, theirs) in Role::ALL
        .into_iter()
        .flat_map(|ours| Role::ALL.map(|theirs| (ours, theirs)))
    {
        let mut speaker = speaker(Extensions {
            local_role: Some(ours),
            ..Extensions::default()
        });
        let actions = greet(&mut speaker, &offering([Capability::Role(theirs)]));
        if allowed.contains(&(ours as u8, theirs as u8)) {
            assert_eq!(speaker.session.state(), State::Established);
        } else {
            assert_eq!(notification(&actions), ErrorCode::ROLE_MISMATCH);
        }
    }
}

#[test]
fn a_role_may_be_missing_or_repeated_but_not_unclear() {
    let (peer, customer) = (
        Capability::Role(Role::Peer),
        Capability::Role(Role::Customer),
    );
    let unknown = Capability::Other {
        code: Capability::ROLE_CODE,
        value: vec![7],
    };
    for (require_role, stated, is_accepted) in [
        (false, vec![], true),
        (true, vec![], false),
        (true, vec![peer.clone(), peer.clone()], true),
        (false, vec![peer, customer], false),
        (false, vec![unknown], false),
    ] {
        let mut speaker = speaker(Extensions {
            local_role: Some(Role::Peer),
            require_role,
            ..Extensions::default()
        });
        greet(&mut speaker, &offering(stated.clone()));
        assert_eq!(
            speaker.session.state() == State::Established,
            is_accepted,
            "{stated:?}"
        );
    }
}

#[test]
fn routes_are_retained_for_the_neighbors_restart_time() {
    let mut speaker = helper();
    assert_eq!(hang_up(&mut speaker)[0], Action::Retain(IPV4.into()));
    assert_eq!(speaker.session.restarting(), IPV4.into());
    let (wait, actions) = speaker.next_timer();
    assert!(matches!(actions[..], [Action::Abandon(_)]));
    assert_eq!(
        (wait, speaker.session.restarting()),
        (SECOND * 30, Families::NONE)
    );
}

#[test]
fn a_notification_a_dead_link_or_a_stop_is_no_restart() {
    let endings: [fn(&mut Speaker) -> Vec<Action>; 3] = [
        |speaker| {
            speaker.hear(
                Inbound,
                &bytes(|out| Notification::from(ErrorCode::CEASE).write(out)),
            )
        },
        |speaker| {
            speaker.session.handle_link_down(speaker.now);
            speaker.actions()
        },
        |speaker| {
            speaker
                .session
                .stop(&CloseReason::Transport("stopped".into()), speaker.now);
            speaker.actions()
        },
    ];
    for end in endings {
        assert!(matches!(end(&mut helper())[..], [Action::Close(..)]));
    }
    for end in &endings[1..] {
        let mut speaker = helper();
        hang_up(&mut speaker);
        assert!(matches!(end(&mut speaker)[..], [Action::Abandon(_)]));
    }
}

#[test]
fn after_its_return_stale_routes_last_until_end_of_rib_or_the_stale_time() {
    let mut speaker = helper();
    hang_up(&mut speaker);
    assert!(matches!(
        greet(&mut speaker, &restartable())[..],
        [Action::Established(..)]
    ));
    // RFC 7313 section 4: a refresh must not cut the restart short.
    assert_eq!(mark(&mut speaker, RouteRefresh::BEGIN), []);
    assert_eq!(mark(&mut speaker, RouteRefresh::END), []);
    let end_of_rib = bytes(|out| write_end_of_rib(out, IPV4));
    assert_eq!(
        speaker.hear(Inbound, &end_of_rib)[0],
        Action::DropStale(IPV4)
    );
    assert_eq!(speaker.session.poll_timeout(), None);

    hang_up(&mut speaker);
    greet(&mut speaker, &restartable());
    assert_eq!(
        speaker.next_timer(),
        (SECOND * 360, vec![Action::DropStale(IPV4)])
    );

    hang_up(&mut speaker);
    assert_eq!(
        greet(&mut speaker, &offering([]))[1..],
        [Action::DropStale(IPV4)]
    );
}

#[test]
fn a_new_connection_from_a_restartable_neighbor_replaces_the_old() {
    let mut speaker = helper();
    assert!(
        !speaker.session.handle_connected(Inbound, speaker.now),
        "this one only crossed the first"
    );
    speaker.now += SECOND;
    assert!(speaker.session.handle_connected(Inbound, speaker.now));
    let actions = speaker.actions();
    assert!(
        matches!(&actions[..], [Action::Retain(_), Action::Close(_, last_words, _), Action::Open(..)] if last_words.is_empty()),
        "{actions:?}"
    );
}

#[test]
fn any_other_neighbors_new_connection_has_the_old_one_probed() {
    let mut speaker = speaker(Extensions::default());
    greet(&mut speaker, &restartable());
    speaker.now += SECOND;
    for _ in 0..3 {
        assert!(!speaker.session.handle_connected(Inbound, speaker.now));
    }
    assert_eq!(
        speaker.actions(),
        [Action::Keepalive(Inbound, bytes(write_keepalive))]
    );
}

#[test]
fn a_refresh_ends_with_its_marker_or_the_stale_time() {
    let mut speaker = helper();
    speaker.hear(Inbound, &bytes(|out| write_end_of_rib(out, IPV4)));
    assert_eq!(mark(&mut speaker, RouteRefresh::END), []);
    assert_eq!(
        mark(&mut speaker, RouteRefresh::BEGIN),
        [Action::MarkStale(IPV4)]
    );
    assert_eq!(
        mark(&mut speaker, RouteRefresh::END),
        [Action::DropStale(IPV4)]
    );
    mark(&mut speaker, RouteRefresh::BEGIN);
    assert_eq!(
        speaker.next_timer(),
        (SECOND * 360, vec![Action::DropStale(IPV4)])
    );
}

#[test]
fn the_send_hold_timer_runs_from_the_last_progress() {
    let mut speaker = Speaker::in_state(State::Established, &their_open());
    let start = speaker.now;
    speaker.session.handle_stalled(Outbound, Some(start));
    let last = loop {
        let (_, actions) = speaker.next_timer();
        if speaker.session.state() != State::Established {
            break actions;
        }
        speaker.hear(Outbound, &bytes(write_keepalive));
        if speaker.now >= start + SECOND * 300 {
            speaker
                .session
                .handle_stalled(Outbound, Some(start + SECOND * 300));
        }
    };
    assert_eq!(notification(&last), ErrorCode::SEND_HOLD_TIMER_EXPIRED);
    assert_eq!(speaker.now - start, SECOND * 780);
}

#[test]
fn a_neighbor_that_keeps_reconnecting_is_slowed_after_twenty_sessions() {
    let mut speaker = speaker(Extensions::default());
    for (pause, sessions) in [(0, 20), (2, 1), (3600, 20)] {
        speaker.now += SECOND * pause;
        for _ in 0..sessions {
            greet(&mut speaker, &their_open());
            hang_up(&mut speaker);
        }
        assert!(!speaker.session.handle_connected(Inbound, speaker.now));
    }
}

#[test]
fn an_unexpected_message_is_named_in_the_notification() {
    let mut speaker = Speaker::in_state(State::OpenSent, &their_open());
    let actions = speaker.hear(Outbound, &bytes(write_keepalive));
    assert!(
        matches!(&actions[..], [Action::Close(_, last_words, _)] if last_words.ends_with(&[5, 1, 4]))
    );
}

#[test]
fn add_path_is_agreed_for_each_family_and_direction() {
    let (none, ipv4) = (Families::NONE, Families::from(IPV4));
    let add_path = |receive, send| AddPath { receive, send };
    // One capability for each direction, and the first also names a family that is not agreed.
    let both = [add_path(Families::ALL, none), add_path(none, ipv4)];
    for (add_path_receive, add_path_send, theirs, agreed) in [
        (true, true, &both[..], add_path(ipv4, ipv4)),
        (true, false, &both, add_path(ipv4, none)),
        (false, true, &both, add_path(none, ipv4)),
        (true, false, &both[..1], add_path(none, none)),
        (true, true, &[], add_path(none, none)),
    ] {
        let mut speaker = Speaker::new(SessionConfig {
            extensions: Extensions {
                add_path_receive,
                add_path_send,
                ..Extensions::default()
            },
            families: ipv4,
            passive: true,
            ..config()
        });
        let open = offering(theirs.iter().copied().map(Capability::AddPath));
        let [Action::Established(_, agreement)] = greet(&mut speaker, &open)[..] else {
            panic!("not established");
        };
        assert_eq!(agreement.add_path, agreed);
    }
}

#[test]
fn a_refresh_cannot_begin_before_end_of_rib_from_a_neighbor_that_knows_graceful_restart() {
    let marker = |subtype| {
        bytes(|out| {
            RouteRefresh {
                family: IPV4.into(),
                subtype,
            }
            .write(out)
        })
    };
    let both = [marker(RouteRefresh::BEGIN), marker(RouteRefresh::END)].concat();
    let obeyed = [Action::MarkStale(IPV4), Action::DropStale(IPV4)];
    for graceful_restart in [RestartMode::Off, RestartMode::Helper] {
        let mut speaker = speaker(Extensions {
            graceful_restart,
            ..Extensions::default()
        });
        greet(&mut speaker, &restartable());
        assert_eq!(speaker.hear(Inbound, &both), []);
        speaker.hear(Inbound, &bytes(|out| write_end_of_rib(out, IPV4)));
        assert_eq!(speaker.hear(Inbound, &both), obeyed);
    }
    let mut speaker = speaker(Extensions::default());
    greet(&mut speaker, &offering([Capability::EnhancedRefresh]));
    assert_eq!(speaker.hear(Inbound, &both), obeyed);
}

#[test]
fn each_sides_offer_of_extended_next_hops_counts_by_itself() {
    for (receive, send) in [(true, false), (false, true)] {
        let mut speaker = speaker(Extensions {
            extended_next_hop: receive,
            ..Extensions::default()
        });
        let actions = greet(
            &mut speaker,
            &offering(send.then_some(Capability::ExtendedNextHop)),
        );
        let [Action::Established(_, agreement)] = &actions[..] else {
            panic!("{actions:?}")
        };
        assert_eq!(
            agreement.extended_next_hop,
            pbgp_engine::ExtendedNextHop { receive, send }
        );
    }
}

#[test]
fn a_neighbor_that_refuses_capabilities_gets_one_session_without() {
    let refusal = bytes(|out| Notification::from(ErrorCode::UNSUPPORTED_PARAMETER).write(out));
    let parameters_len = |speaker: &mut Speaker| {
        assert!(speaker.session.handle_connected(Inbound, speaker.now));
        let [Action::Open(_, open)] = &speaker.actions()[..] else {
            panic!("no OPEN")
        };
        open[28]
    };
    let mut old = speaker(Extensions {
        extended_open: true,
        extended_next_hop: true,
        ..Extensions::default()
    });
    assert_ne!(parameters_len(&mut old), 0);
    old.hear(Inbound, &refusal);
    assert_eq!(parameters_len(&mut old), 0);
    // What it offers now counts for nothing, since we have offered none of it.
    old.hear(
        Inbound,
        &bytes(|out| offering([Capability::ExtendedMessage]).write(out)),
    );
    let actions = old.hear(Inbound, &bytes(write_keepalive));
    let [Action::Established(_, agreed)] = &actions[..] else {
        panic!("{actions:?}")
    };
    assert_eq!(
        (agreed.asn_width, agreed.families),
        (pbgp_wire::AsnWidth::Two, IPV4.into())
    );
    assert!(!agreed.extended_messages && !agreed.extended_next_hop.receive);
    hang_up(&mut old);
    assert_ne!(parameters_len(&mut old), 0);

    let strict = Extensions {
        local_role: Some(Role::Peer),
        require_role: true,
        ..Extensions::default()
    };
    for needs_them in [
        SessionConfig {
            families: Family::Ipv6.into(),
            ..config()
        },
        SessionConfig {
            extensions: strict,
            ..config()
        },
    ] {
        let mut speaker = Speaker::new(SessionConfig {
            passive: true,
            ..needs_them
        });
        parameters_len(&mut speaker);
        speaker.hear(Inbound, &refusal);
        assert_ne!(parameters_len(&mut speaker), 0);
    }
}

#[test]
fn keepalives_come_up_to_a_quarter_early_but_never_within_a_second() {
    for (hold_time, range) in [(90, SECOND * 45 / 2..=SECOND * 30), (3, SECOND..=SECOND)] {
        let mut speaker = Speaker::in_state(
            State::Established,
            &Open {
                hold_time,
                ..their_open()
            },
        );
        let mut waits = std::collections::BTreeSet::new();
        for _ in 0..50 {
            waits.insert(speaker.next_timer().0);
            speaker.hear(Outbound, &bytes(write_keepalive));
        }
        assert!(waits.iter().all(|wait| range.contains(wait)), "{waits:?}");
        assert_eq!(waits.len() > 20, hold_time == 90);
    }
}

//! The state machine.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use pbgp_engine::Direction::{self, Inbound, Outbound};
use pbgp_engine::{Action, CloseReason, Extensions, Session, SessionConfig, State};
use pbgp_wire::{
    Asn, Codec, ErrorCode, Families, Family, Message, Notification, Open, RouteRefresh,
    write_end_of_rib, write_keepalive,
};
use proptest::prelude::*;

pub const SECOND: Duration = Duration::from_secs(1);

pub fn config() -> SessionConfig {
    SessionConfig {
        local_asn: Asn(64500),
        router_id: Ipv4Addr::new(1, 1, 1, 1),
        neighbor_asn: Some(Asn(64501)),
        hold_time: 90,
        families: Family::Ipv4.into(),
        passive: false,
        extensions: Extensions::default(),
    }
}

pub fn their_open() -> Open {
    Open::new(Asn(64501), Ipv4Addr::new(2, 2, 2, 2), 9, Families::ALL)
}

pub fn bytes(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(&mut bytes);
    bytes
}

pub struct Speaker {
    pub session: Session,
    pub now: Instant,
}

impl Speaker {
    pub fn new(config: SessionConfig) -> Self {
        let now = Instant::now();
        Self {
            session: Session::new(config, now),
            now,
        }
    }

    /// On an outbound connection, after hearing `open` and a KEEPALIVE as far as `state` needs.
    pub fn in_state(state: State, open: &Open) -> Self {
        let mut speaker = Self::new(config());
        assert!(speaker.session.handle_connected(Outbound, speaker.now));
        if state >= State::OpenConfirm {
            speaker.hear(Outbound, &bytes(|out| open.write(out)));
        }
        if state == State::Established {
            speaker.hear(Outbound, &bytes(write_keepalive));
        }
        speaker.actions();
        assert_eq!(speaker.session.state(), state);
        speaker
    }

    pub fn actions(&mut self) -> Vec<Action> {
        std::iter::from_fn(|| self.session.poll_action()).collect()
    }

    pub fn hear(&mut self, direction: Direction, bytes: &[u8]) -> Vec<Action> {
        self.session
            .handle_bytes(direction, &mut BytesMut::from(bytes), self.now);
        self.actions()
    }

    /// Jumps to the next timer, and returns how long that took and what it did.
    pub fn next_timer(&mut self) -> (Duration, Vec<Action>) {
        let wait = self.session.poll_timeout().unwrap() - self.now;
        self.now += wait;
        self.session.handle_timeout(self.now);
        (wait, self.actions())
    }
}

pub fn notification(actions: &[Action]) -> ErrorCode {
    let Some(Action::Close(_, last_words, CloseReason::Sent(_))) = actions.last() else {
        panic!("no NOTIFICATION in {actions:?}");
    };
    match Codec::default().decode(&mut BytesMut::from(&last_words[..])) {
        Ok(Some(Message::Notification(notification))) => notification.code,
        other => panic!("{other:?}"),
    }
}

#[test]
fn an_active_session_connects_at_once_and_retries_within_seconds() {
    let mut speaker = Speaker::new(config());
    assert_eq!(
        (speaker.actions(), speaker.session.state()),
        (vec![Action::Connect], State::Connect)
    );
    for _ in 0..20 {
        speaker.session.handle_connect_failed(speaker.now);
        assert_eq!(speaker.session.state(), State::Active);
        let (wait, actions) = speaker.next_timer();
        assert!((SECOND * 3 / 4..=SECOND * 5).contains(&wait), "{wait:?}");
        assert_eq!(actions, [Action::Connect]);
    }
    assert_eq!(
        speaker.next_timer(),
        (SECOND * 5, vec![Action::Connect]),
        "an attempt that hangs is replaced"
    );
}

#[test]
fn a_passive_session_only_waits() {
    let mut speaker = Speaker::new(SessionConfig {
        passive: true,
        ..config()
    });
    assert!(speaker.session.handle_connected(Inbound, speaker.now));
    speaker
        .session
        .handle_closed(Inbound, "reset".into(), speaker.now);
    assert!(!speaker.actions().contains(&Action::Connect));
    assert_eq!(
        (speaker.session.state(), speaker.session.poll_timeout()),
        (State::Active, None)
    );
}

#[test]
fn a_keepalive_time_counts_unless_the_neighbors_hold_time_needs_a_shorter_one() {
    for (wanted, longest) in [(2, 2), (30, 3)] {
        let extensions = Extensions {
            keepalive_time: Some(SECOND * wanted),
            ..Extensions::default()
        };
        let mut speaker = Speaker::new(SessionConfig {
            extensions,
            ..config()
        });
        assert!(speaker.session.handle_connected(Outbound, speaker.now));
        speaker.hear(Outbound, &bytes(|out| their_open().write(out)));
        for _ in 0..10 {
            speaker.hear(Outbound, &bytes(write_keepalive));
            let (wait, actions) = speaker.next_timer();
            assert_eq!(
                actions,
                [Action::Keepalive(Outbound, bytes(write_keepalive))]
            );
            assert!(
                (SECOND * longest * 3 / 4..=SECOND * longest).contains(&wait),
                "{wait:?}"
            );
        }
    }
}

#[test]
fn the_lower_hold_time_sets_the_keepalives_and_ends_a_silent_session() {
    let mut speaker = Speaker::in_state(State::Established, &their_open());
    let start = speaker.now;
    let last = loop {
        let (wait, actions) = speaker.next_timer();
        if actions != [Action::Keepalive(Outbound, bytes(write_keepalive))] {
            break actions;
        }
        assert!((SECOND * 9 / 4..=SECOND * 3).contains(&wait), "{wait:?}");
    };
    assert_eq!(
        (speaker.now - start, notification(&last)),
        (SECOND * 9, ErrorCode::HOLD_TIMER_EXPIRED)
    );
}

#[test]
fn any_message_or_our_own_deafness_restarts_the_hold_timer() {
    let mut speaker = Speaker::in_state(State::Established, &their_open());
    for round in 0..20 {
        speaker.next_timer();
        match round {
            0..10 => _ = speaker.hear(Outbound, &bytes(|out| write_end_of_rib(out, Family::Ipv4))),
            _ => speaker.session.excuse_silence(speaker.now),
        }
    }
    assert_eq!(speaker.session.state(), State::Established);
}

#[test]
fn a_hold_time_of_zero_means_no_timer() {
    let speaker = Speaker::in_state(
        State::Established,
        &Open {
            hold_time: 0,
            ..their_open()
        },
    );
    assert_eq!(speaker.session.poll_timeout(), None);
}

#[test]
fn an_unacceptable_open_is_refused_by_name() {
    let id = their_open().router_id;
    let cases = [
        (
            config(),
            Open::new(Asn(64999), id, 9, Families::ALL),
            ErrorCode::BAD_PEER_AS,
        ),
        (
            config(),
            Open::new(Asn(64501), id, 9, Family::Ipv6.into()),
            ErrorCode::UNSUPPORTED_CAPABILITY,
        ),
        (
            config(),
            Open {
                hold_time: 2,
                ..their_open()
            },
            ErrorCode::UNACCEPTABLE_HOLD_TIME,
        ),
        (
            SessionConfig {
                local_asn: Asn(64501),
                router_id: id,
                ..config()
            },
            their_open(),
            ErrorCode::BAD_IDENTIFIER,
        ),
    ];
    for (config, open, code) in cases {
        let mut speaker = Speaker::new(config);
        assert!(speaker.session.handle_connected(Inbound, speaker.now));
        assert_eq!(
            notification(&speaker.hear(Inbound, &bytes(|out| open.write(out)))),
            code
        );
    }
}

#[test]
fn a_message_out_of_turn_names_the_state() {
    let (open, update) = (
        bytes(|out| their_open().write(out)),
        bytes(|out| write_end_of_rib(out, Family::Ipv4)),
    );
    let cases = [
        (
            State::OpenSent,
            bytes(write_keepalive),
            ErrorCode::UNEXPECTED_IN_OPEN_SENT,
        ),
        (
            State::OpenConfirm,
            update,
            ErrorCode::UNEXPECTED_IN_OPEN_CONFIRM,
        ),
        (
            State::Established,
            open,
            ErrorCode::UNEXPECTED_IN_ESTABLISHED,
        ),
    ];
    for (state, message, code) in cases {
        assert_eq!(
            notification(&Speaker::in_state(state, &their_open()).hear(Outbound, &message)),
            code
        );
    }
}

#[test]
fn a_notification_is_not_answered_and_repeated_errors_slow_reconnection() {
    let error = Notification::from(ErrorCode::BAD_PEER_AS);
    let mut speaker = Speaker::in_state(State::OpenSent, &their_open());
    let mut wait = Duration::ZERO;
    for _ in 0..10 {
        let actions = speaker.hear(Outbound, &bytes(|out| error.write(out)));
        assert_eq!(
            actions,
            [Action::Close(
                Outbound,
                Vec::new(),
                CloseReason::Received(error.clone())
            )]
        );
        wait = speaker.next_timer().0;
        assert!(speaker.session.handle_connected(Outbound, speaker.now));
        speaker.actions();
    }
    assert!((SECOND * 90..=SECOND * 120).contains(&wait), "{wait:?}");
}

#[test]
fn only_a_plain_refresh_of_an_agreed_family_counts() {
    let mut speaker = Speaker::in_state(State::Established, &their_open());
    let requests = [(Family::Ipv6, 0), (Family::Ipv4, 1), (Family::Ipv4, 0)];
    let stream = bytes(|out| {
        requests.into_iter().for_each(|(family, subtype)| {
            RouteRefresh {
                family: family.into(),
                subtype,
            }
            .write(out)
        })
    });
    assert_eq!(
        speaker.hear(Outbound, &stream),
        [Action::Refresh(Family::Ipv4)]
    );
}

#[test]
fn in_a_collision_the_connection_of_the_higher_identifier_stays() {
    for (their_id, loser) in [
        ([2, 2, 2, 2], Outbound),
        ([1, 0, 0, 1], Inbound),
        ([1, 1, 1, 1], Outbound),
    ] {
        let open = Open {
            router_id: their_id.into(),
            ..their_open()
        };
        let mut speaker = Speaker::in_state(State::OpenConfirm, &open);
        assert!(speaker.session.handle_connected(Inbound, speaker.now));
        let actions = speaker.hear(Inbound, &bytes(|out| open.write(out)));
        let closed = |action: &Action| match action {
            Action::Close(direction, _, reason) => Some((*direction, reason.is_collision())),
            _ => None,
        };
        assert_eq!(
            actions.iter().filter_map(closed).collect::<Vec<_>>(),
            [(loser, true)],
            "{their_id:?}"
        );
    }
}

#[test]
fn an_established_or_stopped_session_takes_no_connection() {
    let mut speaker = Speaker::in_state(State::Established, &their_open());
    assert!(!speaker.session.handle_connected(Inbound, speaker.now));
    speaker
        .session
        .stop(&CloseReason::Transport("test".into()), speaker.now);
    assert!(!speaker.session.handle_connected(Inbound, speaker.now));
    assert_eq!(
        (speaker.session.state(), speaker.session.poll_timeout()),
        (State::Idle, None)
    );
}

proptest! {
    #![proptest_config(crate::seeded())]

    /// Two speakers connect to each other at once, and their messages cross in any order.
    #[test]
    fn two_speakers_never_disagree_on_the_connection(turns in prop::collection::vec((0..2usize, any::<bool>()), 0..20)) {
        let other = SessionConfig { local_asn: Asn(64501), neighbor_asn: Some(Asn(64500)), router_id: their_open().router_id, ..config() };
        let mut speakers = [Speaker::new(config()), Speaker::new(other)];
        // By receiver and by its direction; `None` is the end of the stream.
        let mut wires: [[VecDeque<Option<Vec<u8>>>; 2]; 2] = Default::default();
        let mut established = [None, None];
        for speaker in &mut speakers {
            prop_assert!(Direction::BOTH.into_iter().all(|direction| speaker.session.handle_connected(direction, speaker.now)));
        }
        let in_rotation = [(0, false), (1, false), (0, true), (1, true)].repeat(8);
        for (side, is_inbound) in turns.into_iter().chain(in_rotation) {
            let (speaker, direction) = (&mut speakers[side], Direction::BOTH[usize::from(is_inbound)]);
            match wires[side][direction as usize].pop_front() {
                Some(Some(bytes)) => speaker.session.handle_bytes(direction, &mut BytesMut::from(&bytes[..]), speaker.now),
                Some(None) => speaker.session.handle_closed(direction, "closed".into(), speaker.now),
                None => {}
            }
            let far_end = &mut wires[1 - side];
            for action in speaker.actions() {
                match action {
                    Action::Open(on, bytes) | Action::Send(on, bytes) => far_end[1 - on as usize].push_back(Some(bytes)),
                    Action::Established(on, _) => established[side] = Some(on),
                    Action::Close(on, bytes, _) => {
                        far_end[1 - on as usize].extend([Some(bytes), None]);
                        established[side].take_if(|direction| *direction == on);
                    }
                    _ => {}
                }
            }
        }
        match established {
            [Some(first), Some(second)] => prop_assert_ne!(first, second),
            // RFC 4271 lets both connections lose when one is established in mid-collision.
            [None, None] => prop_assert!(speakers.iter().all(|speaker| speaker.session.poll_timeout().is_some())),
            _ => prop_assert!(false, "only one side is established"),
        }
    }
}

use std::net::{IpAddr, Ipv4Addr};

use pbgp_engine::{Input, Progress, RouterConfig, Speaker, Tuning};
use pbgp_ranking::{Entry, Header, Rank};
use pbgp_wire::Asn;

use pbgp_control::EventTraffic;
use std::time::SystemTime;

use super::*;

const NEIGHBOR: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
const MS: Duration = Duration::from_millis(1);

/// Three prefixes with 3/4, 3/16 and 1/16 of 1.6 MB a second.
fn events() -> Events {
    let (from, to) = (
        SystemTime::UNIX_EPOCH,
        SystemTime::UNIX_EPOCH + Duration::from_secs(10),
    );
    let header = Header {
        measured_from: Some(from),
        measured_to: Some(to),
        ..Header::default()
    };
    let entry = |megabytes: u8| {
        Entry::counted(
            IpAddr::from([10, 0, 0, megabytes]).into(),
            u64::from(megabytes) * 1_000_000,
            1,
        )
    };
    Events::new(Traffic::of(&Rank::by_traffic(
        header,
        [12, 3, 1].map(entry).into(),
    )))
}

/// It ranks the keys 0 to 2.
fn router() -> Speaker {
    let config = RouterConfig::new(Asn(64500), Ipv4Addr::LOCALHOST);
    let (mut router, now) = (Speaker::new(config, Tuning::OFFLINE), Instant::now());
    let rank = [12, 3, 1].map(|host| IpAddr::from([10, 0, 0, host]).into());
    router.handle(Input::Rank(rank.into(), Default::default()), now);
    while router.work(now) != Progress::Idle {}
    router
}

fn moved(key: u32, has_route: bool) -> Move {
    Move {
        was_rerouted: false,
        key,
        has_route,
        loss: Some(Loss::PATH),
    }
}

fn down(session: usize) -> Cause {
    Cause::SessionDown(NEIGHBOR, Loss::of_session(session))
}

#[test]
fn only_the_last_move_of_a_prefix_counts() {
    let (mut events, router, start) = (events(), router(), Instant::now());
    events.note_cause(Cause::NextHops, start, router.view());
    events.note_cause(down(0), start + MS, router.view());
    for (ms, key, has_route) in [
        (1, 0, false),
        (4, 0, true),
        (20, 1, true),
        (30, 2, false),
        (96, 7, true),
    ] {
        events.note_moves(&[moved(key, has_route)], false, start + MS * ms);
    }
    assert!(events.recent(router.view())[0].ongoing);
    events.finish_if_over(events.deadline().unwrap(), router.view());

    let [event] = &events.recent(router.view())[..] else {
        panic!("not one event")
    };
    assert_eq!(event.causes, ["next hops changed", "192.0.2.1 down"]);
    assert_eq!(
        (
            event.ongoing,
            event.restored,
            event.unrouted,
            event.outage_without_rank_ms
        ),
        (false, 3, 1, Some(40.0))
    );
    let expected = EventTraffic {
        assumed: false,
        share: 1.0,
        unrouted_share: 0.0625,
        restored_50_ms: Some(4.0),
        restored_90_ms: Some(20.0),
        restored_99_ms: None,
        outage_ms: Some(7.2),
        lost_bytes: Some(10_800),
        lost_bytes_without_rank: Some(60_000),
    };
    assert_eq!(event.traffic, Some(expected));
}

#[test]
fn the_longest_event_keeps_its_times_to_a_700th() {
    let (mut events, router, start) = (events(), router(), Instant::now());
    events.note_cause(Cause::NextHops, start, router.view());
    let mut time = Duration::from_nanos(100);
    while events.past.is_empty() {
        time += time / 3000 + Duration::from_nanos(1);
        let key = u32::from(time > MS * 700);
        events.note_moves(&[moved(key, true)], false, start + time);
        events.finish_if_over(start + time, router.view());
    }
    let event = &events.past[0];
    let half = event.traffic.as_ref().unwrap().restored_50_ms.unwrap();
    assert!((half - 700.0).abs() < 1.0, "{half}");
    assert!((event.last_ms - 9e5).abs() < 1300.0, "{}", event.last_ms);
    assert_eq!(event.restored, 2);
}

#[test]
fn each_loss_of_a_flapping_session_is_its_own_event() {
    let (mut events, router, mut now) = (events(), router(), Instant::now());
    for cause in [down(0), Cause::SessionUp(NEIGHBOR)].repeat(3) {
        now += MS * 100;
        events.note_cause(cause, now, router.view());
        let loss = (cause == down(0)).then(|| Loss::of_session(0));
        events.note_moves(
            &[Move {
                loss,
                ..moved(0, true)
            }],
            false,
            now + MS,
        );
    }
    let recent = events.recent(router.view());
    assert_eq!(recent.iter().filter(|event| event.planned).count(), 3);
    let outages = recent
        .iter()
        .filter(|event| !event.planned)
        .map(|event| event.outage_without_rank_ms);
    assert_eq!(Vec::from_iter(outages), [Some(1.0); 3]);
}

#[test]
fn churn_is_no_event_and_does_not_hide_the_start_of_one() {
    let (mut events, router, mut now) = (events(), router(), Instant::now());
    for count in [5; 300].into_iter().chain([1000]) {
        assert_eq!(events.recent(router.view()), []);
        now += MS * 30;
        events.note_cause(Cause::Updates(NEIGHBOR), now, router.view());
        events.note_moves(
            &Vec::from_iter((0..count).map(|key| moved(key, true))),
            true,
            now + MS * 2,
        );
    }
    assert_eq!(
        (
            events.recent(router.view())[0].restored,
            events.recent(router.view())[0].last_ms
        ),
        (1000, 2.0)
    );
}

#[test]
fn failures_that_overlap_each_keep_their_own_prefixes() {
    let (mut events, router, start) = (events(), router(), Instant::now());
    let lost = |key, session| Move {
        loss: Some(Loss::of_session(session)),
        ..moved(key, true)
    };
    events.note_cause(down(0), start, router.view());
    events.note_moves(&[lost(0, 0)], false, start + MS);
    events.note_cause(down(1), start + MS * 50, router.view());
    events.note_moves(
        &[lost(1, 0), lost(7, 1), lost(2, 0)],
        false,
        start + MS * 60,
    );

    let mut found = Vec::from_iter(
        events
            .recent(router.view())
            .iter()
            .map(|it| (it.restored, it.last_ms)),
    );
    found.sort_by_key(|&(restored, _)| restored);
    assert_eq!(found, [(1, 10.0), (3, 60.0)]);
}

#[test]
fn a_silence_counts_as_outage_and_a_planned_end_does_not() {
    for (silence, outage_ms) in [(Some(MS * 1300), 1302.0), (None, 0.0)] {
        let (mut events, router, start) = (events(), router(), Instant::now());
        events.note_ending(
            NEIGHBOR,
            silence.map_or(Ending::Planned, |_| Ending::Silent(start)),
        );
        let noticed = start + silence.unwrap_or_default();
        events.note_cause(down(0), noticed, router.view());
        events.note_moves(
            &[Move {
                loss: Some(Loss::of_session(0)),
                ..moved(0, true)
            }],
            true,
            noticed + MS * 2,
        );
        let event = &events.recent(router.view())[0];
        assert_eq!(event.planned, silence.is_none());
        assert_eq!(
            event.traffic.as_ref().unwrap().outage_ms.map(f64::round),
            Some(outage_ms)
        );
    }
}

#[test]
fn withdrawals_in_the_middle_of_a_drain_are_a_failure_of_their_own() {
    let (mut events, router, start) = (events(), router(), Instant::now());
    events.note_cause(Cause::Drained(NEIGHBOR), start, router.view());
    events.note_cause(Cause::Updates(NEIGHBOR), start + MS, router.view());
    let moves = (0..300).map(|key| Move {
        loss: (key < 200).then_some(Loss::PATH),
        ..moved(key, true)
    });
    events.note_moves(&Vec::from_iter(moves), true, start + MS * 2);
    let found = Vec::from_iter(
        events
            .recent(router.view())
            .iter()
            .map(|it| (it.planned, it.restored)),
    );
    assert_eq!(found, [(true, 100), (false, 200)]);
}

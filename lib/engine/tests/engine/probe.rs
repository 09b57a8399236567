//! The verdicts of a probe, in virtual time.

use std::num::NonZeroU8;
use std::time::{Duration, Instant};

use pbgp_engine::Gateway;
use pbgp_engine::probe::{Lane, Timers, Verdict, Watch};
use pbgp_wire::Family;

use crate::rig::{host, interface};

const TIMERS: Timers = Timers {
    interval: Duration::from_millis(100),
    multiplier: NonZeroU8::new(3).unwrap(),
    hold_down: Duration::from_secs(10),
};
const ALL: fn(Lane) -> bool = |_| true;
const NONE: fn(Lane) -> bool = |_| false;
const WITNESS: fn(Lane) -> bool = |lane| lane.is_witness;
const OWN: fn(Lane) -> bool = |lane| !lane.is_witness;

struct Path {
    watch: Watch,
    now: Instant,
    /// How many intervals an answer takes, through the neighbor and through the witness.
    delays: [u32; 2],
    in_flight: Vec<(Lane, Instant)>,
}

impl Path {
    /// Two targets, each through the neighbor and one witness, all answering.
    fn new(delays: [u32; 2]) -> Self {
        let lane = |target: u8, link: usize| Lane {
            target: [198, 51, 100, target].into(),
            gateway: Gateway {
                address: host(Family::Ipv4, link, 2),
                interface: interface(link),
                is_onlink: false,
            },
            is_witness: link > 0,
        };
        let (now, in_flight) = (Instant::now(), Vec::new());
        let mut watch = Watch::new(TIMERS, false, now);
        watch.configure(TIMERS, [lane(1, 0), lane(1, 1), lane(2, 0), lane(2, 1)]);
        let mut path = Self {
            watch,
            now,
            delays,
            in_flight,
        };
        assert_eq!(path.until_avoided(true, 20, ALL), None);
        path
    }

    fn tick(&mut self, works: impl Fn(Lane) -> bool) -> Verdict {
        self.now += TIMERS.interval;
        let has_come = |(lane, sent): &mut (Lane, Instant)| {
            *sent + TIMERS.interval * self.delays[usize::from(lane.is_witness)] <= self.now
        };
        (self.in_flight.extract_if(.., has_come))
            .for_each(|(lane, sent)| self.watch.note_answer(lane, sent));
        self.watch.tick(self.now, |lane| {
            self.in_flight
                .extend(works(lane).then_some((lane, self.now)));
            true
        })
    }

    /// How many intervals pass until it `is_avoided` or not, of `most`.
    fn until_avoided(
        &mut self,
        is_avoided: bool,
        most: u32,
        works: impl Fn(Lane) -> bool,
    ) -> Option<u32> {
        (0..most).find(|_| self.tick(&works).is_avoided() == is_avoided)
    }
}

#[test]
fn a_neighbor_fails_after_three_lost_echoes_and_waits_longer_after_each_relapse() {
    let mut path = Path::new([1, 1]);
    for seconds in [10, 20, 40, 80, 160, 320, 320] {
        assert_eq!(path.until_avoided(true, 100, WITNESS), Some(3));
        assert_eq!(
            path.until_avoided(false, 10_000, ALL),
            Some(seconds * 10 + 1)
        );
    }
    assert_eq!(path.until_avoided(true, 6000, ALL), None);
    path.until_avoided(true, 100, WITNESS);
    assert_eq!(path.until_avoided(false, 10_000, ALL), Some(101));
}

#[test]
fn targets_that_go_and_come_everywhere_move_nothing_whichever_way_is_shorter() {
    for delays in [[1, 1], [1, 2], [2, 1], [1, 3], [3, 1]] {
        let mut path = Path::new(delays);
        for silence in 1..12 {
            assert_eq!(path.until_avoided(true, silence, NONE), None, "{delays:?}");
            assert_eq!(
                path.until_avoided(true, 10, ALL),
                None,
                "{delays:?} after {silence}"
            );
        }
        path.until_avoided(true, 10, NONE);
        assert_eq!(path.tick(NONE), Verdict::Unproven);
    }
}

#[test]
fn one_target_that_answers_is_enough() {
    let works =
        |lane: Lane| lane.is_witness || lane.target == std::net::IpAddr::from([198, 51, 100, 2]);
    assert_eq!(Path::new([1, 1]).until_avoided(true, 100, works), None);
}

#[test]
fn the_hold_down_starts_again_with_each_silence_and_ends_when_no_other_way_works() {
    let mut path = Path::new([1, 1]);
    path.until_avoided(true, 100, WITNESS);
    for _ in 0..3 {
        assert_eq!(path.until_avoided(false, 90, ALL), None);
        assert_eq!(path.until_avoided(false, 5, WITNESS), None);
    }
    assert_eq!(path.until_avoided(false, 100, OWN), Some(3));
}

#[test]
fn neither_a_stall_nor_echoes_that_cannot_be_sent_are_silence() {
    let mut path = Path::new([1, 1]);
    path.now += Duration::from_secs(60);
    assert_eq!(path.tick(ALL), Verdict::Answering);
    path.tick(ALL);
    for _ in 0..20 {
        path.now += TIMERS.interval;
        let mut sent = Vec::new();
        let verdict = path.watch.tick(path.now, |lane| {
            sent.extend(lane.is_witness.then_some(lane));
            lane.is_witness
        });
        sent.into_iter()
            .for_each(|lane| path.watch.note_answer(lane, path.now));
        assert_eq!(verdict, Verdict::Answering);
    }
}

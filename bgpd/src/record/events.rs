//! Timing mass events from the inside: how soon their traffic was restored.
//!
//! While one goes on, each move is only stamped. The sums are done once it is over.

use std::collections::VecDeque;
use std::time::{Duration, Instant, SystemTime};

use pbgp_control::{Event, EventTraffic};
use pbgp_engine::{Cause, Move, Moves, View};

use crate::traffic::Traffic;

const EVENTS_KEPT: usize = 32;
/// Fewer moves than this are everyday churn, unless something other than UPDATEs caused them.
const MASS: usize = 100;
/// An event is over when the router is settled and has gone this long without a mass of moves.
const QUIET: Duration = Duration::from_millis(500);
/// Causes this close together are one: a link and its session, say.
const SAME_MOMENT: Duration = Duration::from_millis(20);
const CAUSES_KEPT: usize = 4;
/// An event that goes on for this long is cut in two.
const LONGEST: Duration = Duration::from_secs(15 * 60);

/// The last move of one prefix: its batch, and in the lowest bit whether it left a route.
///
/// Batches are numbered from 1, through all events, so that a new event need clear nothing.
#[derive(Clone, Copy, Default)]
struct Stamp(u16);

impl Stamp {
    /// An event may begin with so many batches before it, and still number all its own.
    const MOST_BATCHES: u16 = 1 << 13;

    fn new(batch: u16, has_route: bool) -> Self {
        Self(batch << 1 | u16::from(has_route))
    }

    fn batch(self) -> u16 {
        self.0 >> 1
    }

    fn has_route(self) -> bool {
        self.0 & 1 == 1
    }
}

/// Times into an event that differ by under a thousandth are one tick, and their moves one batch.
fn tick(time: Duration) -> u32 {
    ((time.as_secs_f64() * 1e6).ln() * 1000.0) as u32
}

struct Ongoing {
    began: Instant,
    began_at: SystemTime,
    causes: Vec<Cause>,
    moves: usize,
    first_batch: u16,
    /// When each batch of moves was made.
    batches: Vec<Duration>,
    last_cause: Instant,
    last_mass: Instant,
    moves_at_last_mass: usize,
    is_settled: bool,
}

pub struct Events {
    pub traffic: Traffic,
    ongoing: Option<Ongoing>,
    past: VecDeque<Event>,
    /// By [`Move::key`].
    stamps: Vec<Stamp>,
    batches: u16,
}

fn is_churn(cause: &Cause) -> bool {
    matches!(cause, Cause::Updates(_) | Cause::Rpki)
}

impl Events {
    pub fn new(traffic: Traffic) -> Self {
        Self {
            traffic,
            ongoing: None,
            past: VecDeque::new(),
            stamps: Vec::new(),
            batches: 0,
        }
    }

    pub fn observe(&mut self, round: Moves, router: View) {
        // A settled event that is too small to keep sets no timer, so it ends here.
        self.ongoing
            .take_if(|ongoing| !ongoing.needs_timer() && ongoing.is_over(round.began));
        for cause in round.causes {
            self.note_cause(cause, round.began, router);
        }
        let now = Instant::now();
        self.note_moves(round.moves.into_iter(), round.is_settled, now);
        self.finish_if_over(now, router);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let timed = self.ongoing.as_ref().filter(|each| each.needs_timer());
        timed.map(|ongoing| ongoing.last_mass + QUIET)
    }

    /// The oldest first.
    pub fn recent(&self, router: View) -> Vec<Event> {
        let ongoing = self.ongoing.as_ref().filter(|ongoing| ongoing.is_notable());
        let ongoing = ongoing.map(|ongoing| Event {
            ongoing: true,
            ..ongoing.sum_up(self, router)
        });
        self.past.iter().cloned().chain(ongoing).collect()
    }

    fn note_cause(&mut self, cause: Cause, now: Instant, router: View) {
        if let Some(ongoing) = &mut self.ongoing {
            let is_lull = !ongoing.is_notable()
                && ongoing.causes.iter().all(is_churn)
                && now > ongoing.last_cause + SAME_MOMENT;
            let is_news = !is_churn(&cause);
            let is_same = now < ongoing.began + SAME_MOMENT && !ongoing.causes.iter().all(is_churn);
            ongoing.last_cause = now;
            // A neighbor that comes up in the middle of a failover moves nothing by itself.
            let joins = is_same || (matches!(cause, Cause::SessionUp(_)) && ongoing.is_notable());
            if is_news
                && joins
                && ongoing.causes.len() < CAUSES_KEPT
                && !ongoing.causes.contains(&cause)
            {
                ongoing.causes.push(cause);
            }
            if !is_lull && (!is_news || joins) {
                return;
            }
        }
        self.finish(router);
        if self.batches > Stamp::MOST_BATCHES {
            self.stamps.fill(Stamp::default());
            self.batches = 0;
        }
        self.ongoing = Some(Ongoing {
            began: now,
            began_at: SystemTime::now(),
            causes: vec![cause],
            moves: 0,
            first_batch: self.batches + 1,
            batches: Vec::new(),
            last_cause: now,
            last_mass: now,
            moves_at_last_mass: 0,
            is_settled: false,
        });
    }

    fn note_moves(
        &mut self,
        moves: impl ExactSizeIterator<Item = Move>,
        is_settled: bool,
        now: Instant,
    ) {
        let Some(ongoing) = &mut self.ongoing else {
            return;
        };
        // Fast reroute moves its prefixes in the round in which the event began.
        if ongoing.batches.is_empty() {
            ongoing.batches.push(now - ongoing.began);
            self.batches += 1;
        }
        if moves.len() > 0 {
            ongoing.moves += moves.len();
            let time = now - ongoing.began;
            match &mut ongoing.batches[..] {
                [_, .., last] if tick(*last) == tick(time) => *last = time,
                _ => {
                    ongoing.batches.push(time);
                    self.batches += 1;
                }
            }
        }
        for moved in moves {
            let key = moved.key as usize;
            if self.stamps.len() <= key {
                self.stamps.resize(key + 1, Stamp::default());
            }
            let batch = if moved.was_rerouted {
                ongoing.first_batch
            } else {
                self.batches
            };
            self.stamps[key] = Stamp::new(batch, moved.has_route);
        }
        ongoing.is_settled = is_settled;
        if !is_settled || ongoing.moves >= ongoing.moves_at_last_mass + MASS {
            (ongoing.last_mass, ongoing.moves_at_last_mass) = (now, ongoing.moves);
        }
    }

    fn finish_if_over(&mut self, now: Instant, router: View) {
        if (self.ongoing.as_ref()).is_some_and(|ongoing| ongoing.is_over(now)) {
            self.finish(router);
        }
    }

    fn finish(&mut self, router: View) {
        if let Some(ongoing) = self.ongoing.take().filter(Ongoing::is_notable) {
            if self.past.len() == EVENTS_KEPT {
                self.past.pop_front();
            }
            self.past.push_back(ongoing.sum_up(self, router));
        }
    }
}

/// The last move of each prefix in one batch, added up.
#[derive(Clone, Copy, Default)]
struct Tally {
    ms: f64,
    restored: usize,
    unrouted: usize,
    restored_share: f64,
    unrouted_share: f64,
}

impl Ongoing {
    fn is_notable(&self) -> bool {
        self.moves
            >= if self.causes.iter().all(is_churn) {
                MASS
            } else {
                1
            }
    }

    fn needs_timer(&self) -> bool {
        self.is_notable() || !self.is_settled
    }

    fn is_over(&self, now: Instant) -> bool {
        now >= self.last_mass + QUIET || now >= self.began + LONGEST
    }

    fn tallies(&self, events: &Events, router: View) -> Vec<Tally> {
        let at = |time: &Duration| Tally {
            ms: time.as_secs_f64() * 1e3,
            ..Tally::default()
        };
        let mut tallies: Vec<_> = self.batches.iter().map(at).collect();
        for (key, stamp) in (0..).zip(&events.stamps) {
            let Some(tally) = stamp
                .batch()
                .checked_sub(self.first_batch)
                .and_then(|index| tallies.get_mut(usize::from(index)))
            else {
                continue;
            };
            let (count, share) = if stamp.has_route() {
                (&mut tally.restored, &mut tally.restored_share)
            } else {
                (&mut tally.unrouted, &mut tally.unrouted_share)
            };
            *count += 1;
            let position = router.position_of(key);
            *share += position.map_or(0.0, |position| events.traffic.curve.share_at(position));
        }
        tallies
    }

    fn sum_up(&self, events: &Events, router: View) -> Event {
        let (tallies, traffic) = (self.tallies(events, router), &events.traffic);
        let sum = |of: &dyn Fn(&Tally) -> f64| tallies.iter().map(of).sum::<f64>();
        let mean_time = |weight: &dyn Fn(&Tally) -> f64| {
            Some(sum(&|tally| weight(tally) * tally.ms) / sum(weight))
                .filter(|mean| mean.is_finite())
        };
        let (restored_share, unrouted_share) = (
            sum(&|tally| tally.restored_share),
            sum(&|tally| tally.unrouted_share),
        );
        let share = restored_share + unrouted_share;
        let time_to = |part: f64| {
            let mut so_far = 0.0;
            let reaches = |tally: &&Tally| {
                so_far += tally.restored_share;
                so_far >= part * share
            };
            tallies.iter().find(reaches).map(|tally| tally.ms)
        };
        let (outage_ms, outage_without_rank_ms) = (
            mean_time(&|tally| tally.restored_share),
            mean_time(&|tally| tally.restored as f64),
        );
        let lost = |ms: Option<f64>| {
            Some((traffic.bytes_per_second? * restored_share * ms? / 1e3).round() as u64)
        };
        Event {
            began: humantime::format_rfc3339_millis(self.began_at).to_string(),
            causes: self.causes.iter().map(Cause::to_string).collect(),
            ongoing: false,
            restored: tallies.iter().map(|tally| tally.restored).sum(),
            unrouted: tallies.iter().map(|tally| tally.unrouted).sum(),
            last_ms: tallies.last().map_or(0.0, |tally| tally.ms),
            outage_without_rank_ms,
            traffic: (share > 0.0).then(|| EventTraffic {
                assumed: traffic.is_assumed,
                share,
                unrouted_share,
                restored_50_ms: time_to(0.5),
                restored_90_ms: time_to(0.9),
                restored_99_ms: time_to(0.99),
                outage_ms,
                lost_bytes: lost(outage_ms),
                lost_bytes_without_rank: lost(outage_without_rank_ms),
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, Ipv4Addr};

    use pbgp_engine::{Input, Progress, RouterConfig, Speaker, Tuning};
    use pbgp_ranking::{Entry, Header, Rank};
    use pbgp_wire::Asn;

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
        }
    }

    #[test]
    fn only_the_last_move_of_a_prefix_counts() {
        let (mut events, router, start) = (events(), router(), Instant::now());
        events.note_cause(Cause::NextHops, start, router.view());
        events.note_cause(Cause::SessionDown(NEIGHBOR), start + MS, router.view());
        for (ms, key, has_route) in [
            (1, 0, false),
            (4, 0, true),
            (20, 1, true),
            (30, 2, false),
            (96, 7, true),
        ] {
            events.note_moves([moved(key, has_route)].into_iter(), false, start + MS * ms);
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
    fn the_longest_event_keeps_its_times_to_a_thousandth_whatever_came_before() {
        for before in [0, Stamp::MOST_BATCHES, Stamp::MOST_BATCHES + 1] {
            let (mut events, router, start) = (events(), router(), Instant::now());
            (events.batches, events.stamps) = (before, vec![Stamp::new(before, true); 9]);
            events.note_cause(Cause::NextHops, start, router.view());
            let mut time = Duration::from_nanos(100);
            while events.past.is_empty() {
                time += time / 3000 + Duration::from_nanos(1);
                let key = u32::from(time > MS * 700);
                events.note_moves([moved(key, true)].into_iter(), false, start + time);
                events.finish_if_over(start + time, router.view());
            }
            let event = &events.past[0];
            let half = event.traffic.as_ref().unwrap().restored_50_ms.unwrap();
            assert!((half - 700.0).abs() < 0.7, "{half}");
            assert!((event.last_ms - 9e5).abs() < 900.0, "{}", event.last_ms);
            assert_eq!(event.restored, 2);
        }
    }

    #[test]
    fn each_loss_of_a_flapping_session_is_its_own_event() {
        let (mut events, router, mut now) = (events(), router(), Instant::now());
        for cause in [Cause::SessionDown(NEIGHBOR), Cause::SessionUp(NEIGHBOR)].repeat(3) {
            now += MS * 100;
            events.note_cause(cause, now, router.view());
            events.note_moves([moved(0, true)].into_iter(), false, now);
        }
        assert_eq!(events.recent(router.view()).len(), 3);
    }

    #[test]
    fn churn_is_no_event_and_does_not_hide_the_start_of_one() {
        let (mut events, router, mut now) = (events(), router(), Instant::now());
        for count in [5; 300].into_iter().chain([1000]) {
            assert_eq!(events.recent(router.view()), []);
            now += MS * 30;
            events.note_cause(Cause::Updates(NEIGHBOR), now, router.view());
            events.note_moves((0..count).map(|key| moved(key, true)), true, now + MS * 2);
        }
        assert_eq!(
            (
                events.recent(router.view())[0].restored,
                events.recent(router.view())[0].last_ms
            ),
            (1000, 2.0)
        );
    }
}

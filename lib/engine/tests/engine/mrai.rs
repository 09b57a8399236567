//! The minimum route advertisement interval.

use std::time::Duration;

use pbgp_engine::{RoutingConfig, Share, TrafficCurve};

use crate::rig::{Heard, Rig, numbered, path};

const SOURCE: usize = 0;
const CUSTOMER: usize = 1;
const MRAI: Duration = Duration::from_secs(30);

/// A customer that has just been sent prefixes 0 to 9, of which the later are the heavier.
fn just_sent(mrai_dup: bool) -> Rig {
    let mut rig = Rig::new();
    rig.add(64501);
    rig.add_with(
        64502,
        RoutingConfig {
            mrai: MRAI,
            mrai_dup,
            ..RoutingConfig::default()
        },
        |_| {},
    );
    rig.set_rank((0..10).rev().map(numbered));
    change(&mut rig, 1, 0..10);
    assert_eq!(
        rig.neighbors[CUSTOMER].routes.len(),
        10,
        "the first routes do not wait"
    );
    rig.start_afresh();
    rig
}

fn change(rig: &mut Rig, origin: u32, prefixes: impl IntoIterator<Item = usize>) {
    rig.announce(
        SOURCE,
        &path(&[64501, origin]),
        &prefixes.into_iter().map(numbered).collect::<Vec<_>>(),
    );
    rig.work();
}

fn wait(rig: &mut Rig, time: Duration) {
    rig.now += time;
    rig.work();
}

#[test]
fn announcements_wait_and_then_go_once_and_by_rank() {
    let mut rig = just_sent(false);
    change(&mut rig, 2, [1, 7, 4]);
    change(&mut rig, 3, [4, 9]);
    wait(&mut rig, MRAI - Duration::from_millis(1));
    assert_eq!(rig.order_heard(CUSTOMER), []);
    wait(&mut rig, Duration::from_millis(1));
    assert_eq!(rig.order_heard(CUSTOMER), [9, 7, 4, 1].map(numbered));
}

#[test]
fn withdrawals_never_wait() {
    let mut rig = just_sent(false);
    change(&mut rig, 2, [3]);
    rig.close(SOURCE);
    rig.work();
    let withdrawals: Vec<_> = (0..10).rev().map(numbered).map(Heard::Withdrawn).collect();
    assert_eq!(rig.neighbors[CUSTOMER].heard, withdrawals);
    rig.settle();
    assert_eq!(
        rig.neighbors[CUSTOMER].heard, withdrawals,
        "what was held is not sent afterwards"
    );
}

#[test]
fn after_a_quiet_interval_nothing_waits() {
    let mut rig = just_sent(false);
    wait(&mut rig, MRAI);
    change(&mut rig, 2, [5]);
    assert_eq!(rig.order_heard(CUSTOMER), [numbered(5)]);
}

#[test]
fn a_prefix_that_flaps_during_a_long_transfer_is_still_announced_once() {
    let mut rig = just_sent(false);
    wait(&mut rig, MRAI);
    rig.announce(
        SOURCE,
        &path(&[64501]),
        &(100..200).map(numbered).collect::<Vec<_>>(),
    );
    for origin in 2..20 {
        rig.announce(SOURCE, &path(&[64501, origin]), &[numbered(9)]);
        rig.router.decide(usize::MAX);
        rig.transmit(CUSTOMER, 2);
    }
    rig.work();
    assert_eq!(
        rig.order_heard(CUSTOMER)
            .iter()
            .filter(|&&prefix| prefix == numbered(9))
            .count(),
        1
    );
    rig.settle();
    assert_eq!(
        rig.neighbors[CUSTOMER].routes[&numbered(9)]
            .1
            .as_path
            .to_string(),
        "64500 64501 19"
    );
}

#[test]
fn dup_halves_the_wait_for_what_the_neighbor_has_not_announced() {
    let mut rig = just_sent(true);
    rig.announce(
        CUSTOMER,
        &path(&[64502, 5, 5, 5]),
        &[numbered(0), numbered(1)],
    );
    change(&mut rig, 2, [0]);
    rig.start_afresh();
    change(&mut rig, 3, [1, 2]);
    wait(&mut rig, MRAI / 2);
    assert_eq!(rig.order_heard(CUSTOMER), [numbered(2)]);
    wait(&mut rig, MRAI / 2);
    assert_eq!(rig.order_heard(CUSTOMER), [numbered(2), numbered(1)]);
}

#[test]
fn a_transfer_that_outlasts_the_interval_never_pauses() {
    let mut rig = just_sent(false);
    wait(&mut rig, MRAI);
    rig.announce(
        SOURCE,
        &path(&[64501]),
        &(100..200).map(numbered).collect::<Vec<_>>(),
    );
    let session = rig.neighbors[CUSTOMER].session.take();
    rig.work();
    rig.neighbors[CUSTOMER].session = session;
    for turn in 1..=10 {
        rig.transmit(CUSTOMER, 10);
        assert_eq!(rig.order_heard(CUSTOMER).len(), turn * 10);
        rig.now += MRAI * 2 / 3;
    }
}

#[test]
fn in_a_long_transfer_a_second_change_waits_little_more_than_the_interval() {
    let mut rig = just_sent(false);
    wait(&mut rig, MRAI);
    let backlog: Vec<_> = (100..1000).map(numbered).collect();
    rig.announce(SOURCE, &path(&[64501]), &backlog);
    let session = rig.neighbors[CUSTOMER].session.take();
    rig.work();
    rig.neighbors[CUSTOMER].session = session;
    let mut heard_at = Vec::new();
    for second in 0..70 {
        if second < 2 {
            rig.announce(SOURCE, &path(&[64501, 2 + second]), &[numbered(9)]);
        }
        rig.router.decide(usize::MAX);
        rig.transmit(CUSTOMER, 2);
        let heard = rig.order_heard(CUSTOMER).into_iter();
        heard_at.resize(heard.filter(|&each| each == numbered(9)).count(), second);
        rig.now += Duration::from_secs(1);
    }
    assert!(matches!(heard_at[..], [0, 30..=38]), "{heard_at:?}");
}

#[test]
fn the_exempt_share_never_waits_and_the_tail_stays_damped() {
    let mut rig = just_sent(false);
    let routing = RoutingConfig {
        mrai_exempt_share: Share::new(0.9),
        ..rig.neighbors[CUSTOMER].routing.clone()
    };
    rig.set_routing(CUSTOMER, routing);
    let rank = |rig: &mut Rig, prefixes: [usize; 3]| {
        let traffic = TrafficCurve::new([70.0, 20.0, 10.0], 0);
        rig.router.set_rank(prefixes.map(numbered).into(), traffic);
        rig.work();
    };
    rank(&mut rig, [9, 8, 7]);
    change(&mut rig, 2, 5..10);
    change(&mut rig, 3, 5..10);
    assert_eq!(rig.order_heard(CUSTOMER), [9, 8, 9, 8].map(numbered));
    rank(&mut rig, [9, 5, 7]);
    assert_eq!(
        rig.order_heard(CUSTOMER)[4..],
        [numbered(5)],
        "no longer held"
    );
    wait(&mut rig, MRAI);
    assert_eq!(rig.order_heard(CUSTOMER)[5..], [7, 6].map(numbered));
}

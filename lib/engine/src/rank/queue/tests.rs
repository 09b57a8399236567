use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn ranking(ids: impl IntoIterator<Item = usize>) -> Arc<Order> {
    let mut order = Order::default();
    ids.into_iter()
        .for_each(|id| order.append(PrefixId::new(id)));
    Arc::new(order)
}

fn backwards(ids: usize) -> Arc<Forecast> {
    Arc::new(Forecast::new((0..ids).rev().map(PrefixId::new).collect()))
}

fn popped(queue: &mut RankedQueue, order: &Arc<Order>) -> Vec<usize> {
    std::iter::from_fn(|| queue.pop(order))
        .map(PrefixId::index)
        .collect()
}

#[test]
fn urgent_then_ranked_then_order_of_arrival() {
    let (mut queue, order) = (RankedQueue::default(), &ranking([5, 3]));
    for id in [9, 3, 7, 5, 9, 8] {
        queue.push(PrefixId::new(id), order);
    }
    queue.push_with(PrefixId::new(1), true, order);
    assert_eq!(popped(&mut queue, order), [1, 5, 3, 9, 7, 8, 1]);
}

#[test]
fn a_sweep_goes_by_rank_and_then_by_id() {
    let (mut queue, order) = (RankedQueue::default(), &ranking([4, 1]));
    queue.sweep(6, order, &Arc::default());
    assert_eq!(popped(&mut queue, order), [4, 1, 0, 2, 3, 5]);
}

#[test]
fn a_sweep_follows_the_forecast_and_then_takes_what_is_newer() {
    let (mut queue, order) = (RankedQueue::default(), &ranking([1]));
    queue.sweep(6, order, &backwards(4));
    assert_eq!(popped(&mut queue, order), [1, 3, 2, 0, 4, 5]);
}

#[test]
fn each_sweep_begins_with_the_most_promising_and_yet_none_starves() {
    let (mut queue, order, forecast) = (RankedQueue::default(), &ranking([]), backwards(500));
    let mut served = BTreeSet::new();
    for _ in 0..500 {
        queue.sweep(500, order, &forecast);
        let some = Vec::from_iter(
            (0..20)
                .filter_map(|_| queue.pop(order))
                .map(PrefixId::index),
        );
        assert!(some[..2].contains(&499));
        served.extend(some);
    }
    assert_eq!(served.len(), 500);
}

#[test]
fn a_flood_of_urgent_prefixes_cannot_jump_the_queue() {
    let (mut queue, order) = (RankedQueue::default(), &ranking([0]));
    queue.push(PrefixId::new(0), order);
    (1..10_000).for_each(|id| queue.push_with(PrefixId::new(id), true, order));
    assert_eq!(popped(&mut queue, order)[URGENT_LIMIT], 0);
}

#[test]
fn a_flapping_head_does_not_starve_the_tail() {
    let (mut queue, order) = (RankedQueue::default(), &ranking(0..100));
    queue.sweep(200, order, &Arc::default());
    let mut served = BTreeSet::new();
    for _ in 0..200 * (OVERTAKES_PER_TURN + 2) {
        queue.push(PrefixId::new(0), order);
        served.extend(queue.pop(order).map(PrefixId::index));
    }
    assert_eq!(served.len(), 200);
}

#[test]
fn a_flapping_session_does_not_starve_the_tail() {
    let (mut queue, order) = (RankedQueue::default(), &ranking(0..1000));
    let mut served = BTreeSet::new();
    for _ in 0..1000 {
        queue.sweep(1010, order, &Arc::default());
        served.extend(
            (0..50)
                .filter_map(|_| queue.pop(order))
                .map(PrefixId::index),
        );
    }
    assert_eq!(served.len(), 1010);
}

#[test]
fn a_queue_follows_a_new_rank_by_itself_and_lets_go_of_the_old() {
    let (mut queue, old, new) = (RankedQueue::default(), ranking([1, 2, 3]), ranking([3, 4]));
    (1..=4).for_each(|id| queue.push(PrefixId::new(id), &old));
    assert_eq!(popped(&mut queue, &new), [3, 4, 1, 2]);
    assert_eq!([&old, &new].map(Arc::strong_count), [1, 1]);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(179),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn nothing_pushed_is_lost(
        steps in prop::collection::vec((0..8, 0..40usize, prop::collection::vec(0..60usize, 0..30)), 0..100),
    ) {
        let (mut queue, mut current) = (RankedQueue::default(), ranking([]));
        let mut owed = BTreeSet::new();
        for (action, id, rank) in steps {
            let order = &current;
            match action {
                0..3 => {
                    queue.push_with(PrefixId::new(id), action == 0, order);
                    owed.insert(id);
                }
                3 => {
                    queue.sweep(id, order, &backwards(if id % 3 == 0 { 0 } else { rank.len() }));
                    owed.extend(0..id);
                }
                4 => current = ranking(rank),
                _ => for prefix in (0..id / 4).filter_map(|_| queue.pop(order)) {
                    owed.remove(&prefix.index());
                },
            }
        }
        let rest: BTreeSet<_> = popped(&mut queue, &current).into_iter().collect();
        prop_assert!(owed.is_subset(&rest));
    }
}

//! Random histories of a router with fast reroute, against those of one without.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::time::Duration;

use ipnet::IpNet;
use pbgp_engine::{InstallConfig, KernelEvent, UnderlayChange};
use proptest::prelude::*;
use proptest::test_runner::TestRunner;

use crate::fake_kernel::{Object, Target};
use crate::protected::Protected;
use crate::reroute::{neighbor, table};
use crate::rig::{Rig, interface, numbered, path};

const LINKS: usize = 4;
/// Events name blocks of prefixes, whose width is the same throughout a history.
const BLOCKS: usize = 6;

#[derive(Clone, Debug)]
enum Event {
    Announce {
        from: usize,
        block: usize,
        link: usize,
        length: usize,
    },
    Withdraw {
        from: usize,
        block: usize,
    },
    Session {
        index: usize,
        is_up: bool,
    },
    /// The router hears of it only after this many steps.
    Carrier {
        link: usize,
        is_up: bool,
        delay: usize,
    },
    DeleteObject(usize),
    Work(usize),
    Wait(Duration),
}

/// Only the first `feeds` neighbors announce anything.
fn event(feeds: usize) -> impl Strategy<Value = Event> {
    let is_up = || prop::bool::weighted(0.6);
    prop_oneof![
        8 => (0..feeds, 0..BLOCKS, 0..LINKS, 1..4usize)
            .prop_map(|(from, block, link, length)| Event::Announce { from, block, link, length }),
        1 => (0..feeds, 0..BLOCKS).prop_map(|(from, block)| Event::Withdraw { from, block }),
        2 => (0..LINKS, is_up()).prop_map(|(index, is_up)| Event::Session { index, is_up }),
        2 => (0..LINKS, is_up(), 0..3usize)
            .prop_map(|(link, is_up, delay)| Event::Carrier { link, is_up, delay }),
        1 => any::<usize>().prop_map(Event::DeleteObject),
        5 => (1..8usize).prop_map(Event::Work),
        1 => (0..1500u64).prop_map(|ms| Event::Wait(Duration::from_millis(ms))),
    ]
}

fn tell(rig: &mut Rig, event: &Event, width: usize) {
    let prefixes =
        |block: usize| -> Vec<IpNet> { (block * width..).take(width).map(numbered).collect() };
    match *event {
        Event::Announce {
            from,
            block,
            link,
            length,
        } => {
            let attributes = path(&vec![65000; length]);
            rig.announce_via(from, &attributes, neighbor(link).into(), &prefixes(block));
        }
        Event::Withdraw { from, block } => rig.withdraw(from, &prefixes(block)),
        Event::Session { index, is_up: true } => rig.open(index),
        Event::Session { index, .. } => rig.close(index),
        Event::Carrier { link, is_up, .. } => set_link(rig, link, is_up),
        Event::Wait(time) => rig.now += time,
        Event::DeleteObject(_) | Event::Work(_) => {}
    }
}

fn set_link(rig: &mut Rig, link: usize, usable: bool) {
    let interface = interface(link);
    rig.underlay(UnderlayChange::Link { interface, usable });
}

fn befall(site: &mut Protected, event: &Event, width: usize) {
    match *event {
        Event::Carrier {
            link, is_up: true, ..
        } => site.rig.kernel.set_carrier(interface(link), true),
        Event::Carrier { link, delay, .. } => {
            site.rig.kernel.set_carrier(interface(link), false);
            (0..delay).for_each(|_| site.step(2 * width));
        }
        Event::DeleteObject(index) if !site.rig.kernel.objects.is_empty() => {
            let ids: Vec<_> = site.rig.kernel.objects.keys().copied().collect();
            site.rig.kernel.delete(ids[index % ids.len()]);
            site.rig
                .router
                .handle_kernel(KernelEvent::ObjectLost(ids[index % ids.len()]));
        }
        Event::Work(limit) => (0..2).for_each(|_| site.step((limit * width).div_ceil(2))),
        _ => {}
    }
    tell(&mut site.rig, event, width);
}

/// Returns whether any route was on a stopgap on the way.
fn check(events: &[Event], width: usize) -> Result<bool, TestCaseError> {
    let mut site = Protected::new(LINKS as u32, InstallConfig::default());
    let (mut plain, mut had_stopgap) = (Rig::new(), false);
    (0..LINKS as u32).for_each(|index| _ = plain.add(65000 + index));
    for event in events {
        befall(&mut site, event, width);
        tell(&mut plain, event, width);
        had_stopgap |= site.rig.kernel.stopgaps > 0;
    }
    // Objects that keep being deleted are given up until the settings change.
    if events
        .iter()
        .filter(|it| matches!(it, Event::DeleteObject(_)))
        .count()
        > 1
    {
        for fast_reroute in [false, true] {
            site.rig.router.set_install(InstallConfig {
                fast_reroute,
                ..InstallConfig::default()
            });
        }
    }
    site.settle();
    plain.settle();

    let mut used = BTreeSet::new();
    for target in site.rig.kernel.routes.values() {
        if let Target::Group(id) = target
            && let Object::Group(members) = &site.rig.kernel.objects[id]
        {
            prop_assert!(members.len() > 1);
            used.extend(members.iter().chain([id]));
        }
    }
    prop_assert_eq!(
        site.rig.kernel.objects.keys().collect::<BTreeSet<_>>(),
        used
    );

    let ways = |prefix| (prefix, site.rig.kernel.ways(&prefix));
    let all: Vec<_> = table(BLOCKS * width).into_iter().map(ways).collect();
    for (prefix, ways) in &all {
        prop_assert_eq!(ways.first().copied(), plain.kernel.gateway(prefix));
    }
    let dead_links = &site.rig.kernel.dead_links;
    for link in (0..LINKS).filter(|&link| !dead_links.contains(&interface(link))) {
        set_link(&mut plain, link, false);
        plain.settle();
        for (prefix, ways) in &all {
            if ways.first() == Some(&neighbor(link)) {
                prop_assert_eq!(ways.get(1).copied(), plain.kernel.gateway(prefix));
            }
        }
        set_link(&mut plain, link, true);
    }
    Ok(had_stopgap)
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn any_history_ends_as_without_it_and_with_the_right_backups(
        events in prop::collection::vec(event(LINKS), 0..120),
    ) {
        check(&events, 1)?;
    }
}

#[test]
fn so_does_one_of_mass_moves_with_few_backups() {
    let histories = (1..=2usize).prop_flat_map(|feeds| prop::collection::vec(event(feeds), 0..100));
    let with_stopgaps = Cell::new(0);
    let outcome = TestRunner::new(crate::seeded()).run(&histories, |events| {
        with_stopgaps.set(with_stopgaps.get() + usize::from(check(&events, 300)?));
        Ok(())
    });
    outcome.unwrap();
    assert!(with_stopgaps.get() > 50, "{with_stopgaps:?}");
}

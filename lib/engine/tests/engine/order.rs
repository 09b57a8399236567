//! The rank decides the order, in the kernel and on the wire.

use std::collections::HashMap;

use ipnet::IpNet;
use pbgp_engine::bench::Packing;
use pbgp_engine::{RoutingConfig, UnderlayChange};
use pbgp_policy::Policy;
use pbgp_wire::Family;
use proptest::prelude::*;

use crate::rig::{Heard, Rig, interface, numbered, path, prefix};

const PRIMARY: usize = 0;
const BACKUP: usize = 1;
const CUSTOMER: usize = 2;

/// Two providers with all of `table`, in `kinds` sets of attributes, and a customer.
fn dual_homed(table: &[IpNet], kinds: usize) -> Rig {
    let mut rig = Rig::new();
    for asn in 64501..=64503 {
        rig.add(asn);
    }
    for (index, &prefix) in table.iter().enumerate() {
        let origin = 1 + (index % kinds) as u32;
        rig.announce(PRIMARY, &path(&[64501, origin]), &[prefix]);
        rig.announce(BACKUP, &path(&[64502, 64502, origin]), &[prefix]);
    }
    rig
}

fn table(len: usize) -> Vec<IpNet> {
    (0..len).map(numbered).collect()
}

#[derive(Clone, Copy, Debug)]
enum Event {
    SessionLost,
    LinkDown,
    Withdrawals,
    PolicyChange,
    SessionEstablished,
    Refresh,
}

impl Event {
    const ALL: [Self; 6] = [
        Self::SessionLost,
        Self::LinkDown,
        Self::Withdrawals,
        Self::PolicyChange,
        Self::SessionEstablished,
        Self::Refresh,
    ];

    fn happen(self, rig: &mut Rig, table: &[IpNet]) {
        match self {
            Self::SessionLost => rig.close(PRIMARY),
            Self::LinkDown => rig.underlay(UnderlayChange::Link {
                interface: interface(PRIMARY),
                usable: false,
            }),
            Self::Withdrawals => rig.withdraw(PRIMARY, table),
            Self::PolicyChange => rig.set_routing(
                PRIMARY,
                RoutingConfig {
                    import: Policy::reject_all().into(),
                    ..RoutingConfig::default()
                },
            ),
            Self::SessionEstablished => {
                rig.close(CUSTOMER);
                rig.open(CUSTOMER);
            }
            Self::Refresh => rig
                .router
                .handle_refresh(rig.neighbors[CUSTOMER].session.unwrap(), Family::Ipv4),
        }
    }

    fn moves_routes(self) -> bool {
        !matches!(self, Self::SessionEstablished | Self::Refresh)
    }
}

/// Some of `table`, shuffled.
fn rank_of(table: Vec<IpNet>) -> impl Strategy<Value = Vec<IpNet>> {
    let len = table.len();
    proptest::sample::subsequence(table, 0..=len).prop_shuffle()
}

fn then_the_rest(rank: &[IpNet], table: &[IpNet]) -> Vec<IpNet> {
    rank.iter()
        .chain(table.iter().filter(|prefix| !rank.contains(prefix)))
        .copied()
        .collect()
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn every_mass_event_goes_by_the_latest_rank_and_then_by_arrival(
        event in proptest::sample::select(Event::ALL.to_vec()),
        earlier_rank in rank_of(table(150)),
        rank in rank_of(table(200)),
        is_swapped_after_the_event: bool,
    ) {
        let table = table(200);
        let mut rig = dual_homed(&table, 7);
        rig.set_rank(earlier_rank.clone());
        rig.start_afresh();
        if is_swapped_after_the_event {
            event.happen(&mut rig, &table);
            rig.set_rank(rank.clone());
        } else {
            rig.set_rank(rank.clone());
            event.happen(&mut rig, &table);
        }
        rig.settle();

        // Withdrawals that waited under the earlier rank have arrived, for the new one, in its order.
        let waited = is_swapped_after_the_event && matches!(event, Event::Withdrawals);
        let expected = then_the_rest(&rank, &then_the_rest(if waited { &earlier_rank } else { &[] }, &table));
        prop_assert_eq!(&rig.order_heard(CUSTOMER), &expected);
        prop_assert_eq!(rig.written, if event.moves_routes() { expected } else { Vec::new() });
    }

    #[test]
    fn a_router_with_no_rank_passes_on_its_neighbors_order(order in Just(table(300)).prop_shuffle()) {
        let mut rig = dual_homed(&table(300), 7);
        rig.start_afresh();
        rig.withdraw(PRIMARY, &order);
        rig.settle();
        prop_assert_eq!(&rig.order_heard(CUSTOMER), &order);
        prop_assert_eq!(rig.written, order);
    }
}

#[test]
fn withdrawals_and_announcements_share_one_order() {
    let table = table(100);
    let mut rig = dual_homed(&table, 1);
    rig.withdraw(
        BACKUP,
        &table.iter().copied().step_by(2).collect::<Vec<_>>(),
    );
    rig.set_rank(table.iter().rev().copied());
    rig.start_afresh();
    rig.close(PRIMARY);
    rig.settle();
    let news = |index| {
        if index % 2 == 0 {
            Heard::Withdrawn(table[index])
        } else {
            Heard::Announced(table[index])
        }
    };
    assert_eq!(
        rig.neighbors[CUSTOMER].heard,
        (0..100).rev().map(news).collect::<Vec<_>>()
    );
}

#[test]
fn the_heaviest_prefix_is_out_before_any_other_is_decided() {
    let table = table(5000);
    let mut rig = dual_homed(&table, 7);
    rig.set_rank([table[4321]]);
    rig.start_afresh();
    rig.close(PRIMARY);
    rig.router.decide(1);
    rig.start_writes(10);
    rig.finish_write(true);
    rig.transmit(CUSTOMER, 10);
    assert_eq!(rig.written, [table[4321]]);
    assert_eq!(rig.order_heard(CUSTOMER), [table[4321]]);
    assert_eq!(rig.router.view().status().to_decide, 4999);
}

#[test]
fn a_heavy_prefix_overtakes_a_backlog() {
    let table = table(1000);
    let mut rig = dual_homed(&table, 7);
    rig.set_rank([table[999]]);
    rig.start_afresh();
    rig.withdraw(PRIMARY, &table[..999]);
    rig.router.decide(usize::MAX);
    rig.withdraw(PRIMARY, &table[999..]);
    rig.settle();
    assert_eq!(
        (rig.written[0], rig.order_heard(CUSTOMER)[0]),
        (table[999], table[999])
    );
}

#[test]
fn packing_saves_messages_and_delays_no_prefix_past_its_band() {
    let table = table(8192);
    let rank: Vec<_> = (0..8192)
        .map(|position| table[position * 2731 % 8192])
        .collect();
    let positions: HashMap<_, _> = rank.iter().zip(0usize..).collect();
    for (packing, growth, bands) in [(Packing::Fine, 2, 5), (Packing::Coarse, 8, 2)] {
        let mut rig = dual_homed(&table, 100);
        rig.packing = packing;
        rig.set_rank(rank.clone());
        rig.start_afresh();
        rig.close(PRIMARY);
        rig.settle();

        let heard = rig.order_heard(CUSTOMER);
        assert_eq!(heard.len(), 8192);
        assert_eq!(heard[..256], rank[..256]);
        let band = |position: usize| (position / 256).ilog(growth);
        for (sent, prefix) in heard.iter().enumerate().skip(256) {
            assert_eq!(band(sent), band(positions[prefix]));
        }
        // The head, and then each set of attributes once in each band.
        assert_eq!(rig.neighbors[CUSTOMER].messages, 256 + bands * 100);
    }
}

#[test]
fn a_failover_lasts_until_the_last_lost_path_is_decided() {
    let mut rig = dual_homed(&table(100), 7);
    rig.start_afresh();
    rig.close(CUSTOMER);
    assert!(!rig.router.is_failing_over());
    rig.close(PRIMARY);
    rig.router.decide(99);
    assert!(rig.router.is_failing_over());
    rig.router.decide(1);
    assert!(!rig.router.is_failing_over());
}

#[test]
fn new_attributes_take_the_memory_of_old_ones_without_waiting_for_a_quiet_moment() {
    let table = table(4000);
    let mut rig = Rig::installing(false);
    let (provider, customer) = (rig.add(64501), rig.add(64502));
    for lap in 0..3 {
        for (&prefix, origin) in table.iter().zip(100_000 * lap + 1..) {
            rig.announce(provider, &path(&[64501, origin]), &[prefix]);
            rig.router.decide(1);
            rig.transmit(customer, 1);
        }
    }
    // A received and an exported set for each prefix, and not three times as many.
    assert!((8000..8010).contains(&rig.router.view().status().attribute_sets));
}

#[test]
fn a_new_rank_sends_and_writes_nothing() {
    let table = table(500);
    let mut rig = dual_homed(&table, 7);
    rig.start_afresh();
    rig.set_rank(table.iter().rev().copied().chain([numbered(9999)]));
    rig.settle();
    assert_eq!(
        (rig.written.len(), rig.neighbors[CUSTOMER].messages),
        (0, 0)
    );
    assert_eq!(rig.router.view().route(&table[499]).unwrap().rank, Some(1));
}

#[test]
fn the_default_route_goes_ahead_of_the_rank() {
    let mut table = table(50);
    table.push(prefix("0.0.0.0/0"));
    let mut rig = dual_homed(&table, 7);
    rig.set_rank(table[..50].to_vec());
    rig.start_afresh();
    rig.close(PRIMARY);
    rig.settle();
    assert_eq!(rig.written[..2], [table[50], table[0]]);
    assert_eq!(rig.order_heard(CUSTOMER)[..2], [table[50], table[0]]);
}

#[test]
fn a_new_more_specific_of_a_heavy_prefix_goes_ahead_of_the_rank() {
    let table = table(50);
    let mut rig = dual_homed(&table, 7);
    rig.set_rank(table.clone());
    rig.start_afresh();
    rig.close(PRIMARY);
    let (unrelated, specific) = (prefix("30.0.0.0/25"), prefix("20.0.3.0/25"));
    rig.announce(BACKUP, &path(&[64502]), &[unrelated, specific]);
    rig.settle();
    assert_eq!((rig.written[0], rig.written[51]), (specific, unrelated));
    assert_eq!(rig.order_heard(CUSTOMER)[0], specific);
}

#[test]
fn the_cover_of_a_heavy_prefix_left_with_no_route_goes_ahead_of_the_rank() {
    let mut table = table(2000);
    table.push(prefix("20.0.0.0/22"));
    let mut rig = dual_homed(&table, 7);
    rig.withdraw(BACKUP, &table[..1]);
    rig.set_rank(table[..2000].to_vec());
    rig.start_afresh();
    rig.close(PRIMARY);
    rig.settle();
    assert_eq!(rig.written[..3], [table[2000], table[0], table[1]]);
}

#[test]
fn end_of_rib_follows_the_last_route() {
    let mut rig = dual_homed(&table(1000), 7);
    rig.settle();
    let heard = &rig.neighbors[CUSTOMER].heard;
    assert_eq!(
        heard[1000..],
        [Heard::EndOfRib(Family::Ipv4), Heard::EndOfRib(Family::Ipv6)]
    );
}

#[test]
fn a_preview_withdraws_the_heavy_prefixes_alone() {
    let (mut rig, table) = (Rig::new(), (0..2000).map(numbered).collect::<Vec<_>>());
    let provider = rig.add(65001);
    rig.announce(provider, &path(&[65001]), &table);
    let heavy = [1999, 7, 1000].map(numbered);
    rig.set_rank(heavy);
    rig.start_afresh();

    let mut bytes = Vec::new();
    pbgp_wire::write_withdrawals(&mut bytes, &table);
    let mut stream = bytes::BytesMut::from(&bytes[..]);
    let session = rig.neighbors[provider].session.unwrap();
    while let Some(message) = pbgp_wire::Codec::default().decode(&mut stream).unwrap() {
        if let pbgp_wire::Message::Update(update) = message {
            rig.router.preview_update(session, &update);
        }
    }
    rig.settle();
    assert_eq!(rig.written, heavy);
    rig.withdraw(provider, &table);
    rig.settle();
    assert!(rig.kernel.routes.is_empty());
}

#[test]
fn a_deletion_waits_for_lighter_prefixes_unless_a_cover_takes_its_traffic() {
    let (mut rig, [alone, covered, light]) = (Rig::new(), [0, 300, 600].map(numbered));
    let [primary, backup] = [65001, 65002].map(|asn| rig.add(asn));
    rig.announce(primary, &path(&[65001]), &[alone, covered, light]);
    let cover = covered.supernet().unwrap();
    rig.announce(backup, &path(&[65002, 1]), &[cover, light]);
    rig.set_rank([cover, alone, covered, light]);
    rig.start_afresh();
    rig.close(primary);
    rig.settle();
    assert_eq!(rig.written, [covered, light, alone]);
}

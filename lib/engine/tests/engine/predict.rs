//! Predictive reroute, with the numbers that pbgpd ships.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use pbgp_engine::{
    Input, InstallConfig, NeighborId, Output, Prediction, PredictionConfig, Report, RoutingConfig,
    Settings, Share, Suspect, TrafficCurve,
};
use pbgp_policy::Policy;
use pbgp_wire::{Asn, Family};

use crate::rig::{host, numbered};
use crate::schedule::{BACKUP, CUSTOMER, PRIMARY, Site};

const ON: PredictionConfig = PredictionConfig {
    only_reports: false,
    max_share: PredictionConfig::DEFAULT_MAX_SHARE,
};
const TABLE: usize = 20_000;
/// The primary's AS, and the trunk that half of its table takes.
const NEAR: [u32; 2] = [65000, 100];
/// Four branches leave the trunk, and four more the primary itself.
const BRANCHES: usize = 8;
const ORIGINS: usize = 800;

fn branch(origin: usize) -> u32 {
    200 + (origin % BRANCHES) as u32
}

fn primary_path(origin: usize) -> Vec<u32> {
    let near = if origin % BRANCHES < 4 {
        &NEAR[..]
    } else {
        &NEAR[..1]
    };
    [
        near,
        &[branch(origin), branch(origin), 1000 + origin as u32],
    ]
    .concat()
}

fn of_origin(origin: usize) -> Vec<IpNet> {
    (origin..TABLE).step_by(ORIGINS).map(numbered).collect()
}

/// In a random order.
fn beyond(branches: Range<usize>) -> Vec<IpNet> {
    let indices = (0..TABLE).filter(|index| branches.contains(&(index % BRANCHES)));
    let mut prefixes = Vec::from_iter(indices.map(numbered));
    fastrand::Rng::with_seed(179).shuffle(&mut prefixes);
    prefixes
}

fn set(prefixes: &[IpNet]) -> BTreeSet<IpNet> {
    prefixes.iter().copied().collect()
}

fn settings(prediction: Option<PredictionConfig>) -> Settings {
    let export = Arc::new(Policy::reject_all());
    let provider = |local_pref| RoutingConfig {
        export: Arc::clone(&export),
        local_pref: Some(local_pref),
        ..RoutingConfig::default()
    };
    Settings {
        prediction,
        install: InstallConfig {
            fast_reroute: true,
            ..InstallConfig::default()
        },
        neighbors: [
            (PRIMARY, provider(200)),
            (BACKUP, provider(100)),
            (CUSTOMER, RoutingConfig::default()),
        ]
        .into(),
        ..Settings::default()
    }
}

fn loaded(settings: Settings) -> Site {
    let mut site = Site::with(Settings::default());
    site.give(Input::Configure(settings));
    for origin in 0..ORIGINS {
        site.announce_via(PRIMARY, &primary_path(origin), &of_origin(origin));
        site.announce_via(BACKUP, &[65001, 1000 + origin as u32], &of_origin(origin));
    }
    site.wait(Duration::from_secs(60));
    site.outputs.clear();
    site.written.clear();
    site
}

impl Site {
    /// A hundred in each UPDATE, at 20,000 a second.
    fn burst(&mut self, prefixes: &[IpNet]) {
        for update in prefixes.chunks(100) {
            self.withdraw(PRIMARY, update);
            self.wait(Duration::from_millis(5));
        }
    }

    fn forwarded_by(&self, neighbor: NeighborId) -> BTreeSet<IpNet> {
        let gateway = host(Family::Ipv4, neighbor.0 as usize, 2);
        (self.kernel.gateways().into_iter())
            .filter_map(|(prefix, via)| (via == gateway).then_some(prefix))
            .collect()
    }

    fn ended_predictions(&mut self) -> Vec<Prediction> {
        self.wait(Duration::from_secs(3));
        let ended = |output| match output {
            Output::Report(Report::Prediction(it)) if it.ended_after.is_some() => Some(it),
            _ => None,
        };
        self.outputs.drain(..).filter_map(ended).collect()
    }
}

#[test]
fn the_first_withdrawals_move_all_that_crosses_the_link_and_nothing_else() {
    let link = |near, far| Suspect::Link(Asn(near), Asn(far));
    for (branches, suspects) in [
        (0..1, vec![link(100, 200)]),
        (0..4, vec![link(65000, 100)]),
        // Not the trunk that both hang on.
        (1..3, vec![link(100, 201), link(100, 202)]),
        (3..5, vec![link(100, 203), link(65000, 204)]),
    ] {
        let (mut site, lost) = (loaded(settings(Some(ON))), beyond(branches));
        site.burst(&lost[..300]);
        assert!(site.forwarded_by(BACKUP) == set(&lost), "{suspects:?}");
        site.wait(Duration::from_secs(1));
        site.burst(&lost[300..]);
        let [prediction] = &site.ended_predictions()[..] else {
            panic!()
        };
        assert_eq!(prediction.suspects, suspects);
        assert_eq!(
            (prediction.moved.prefixes, prediction.needless().prefixes),
            (lost.len() - 300, 0)
        );
        assert!((1000..2000).contains(&prediction.saved().as_millis()));
        assert!(site.forwarded_by(BACKUP) == set(&lost));
    }
}

#[test]
fn the_heaviest_prefix_moves_first_and_no_neighbor_hears_of_a_guess() {
    let lost = beyond(0..1);
    let [with, without] = [Some(ON), None].map(|prediction| {
        let mut site = loaded(settings(prediction));
        site.give(Input::Rank(
            vec![numbered(1), lost[2000], lost[1000]],
            Default::default(),
        ));
        site.burst(&lost[..300]);
        site.wait(Duration::from_secs(3));
        site
    });
    let guessed = with.written.iter().filter(|it| !lost[..300].contains(it));
    assert_eq!(
        Vec::from_iter(guessed.take(2).copied()),
        [lost[2000], lost[1000]]
    );
    let sent = |site: &Site| {
        let lens = site.outputs.iter().map(|it| {
            if let Output::Send { bytes, .. } = it {
                bytes.len()
            } else {
                0
            }
        });
        lens.sum::<usize>()
    };
    assert_eq!(sent(&with), sent(&without));
    assert!(with.kernel.gateways() == without.kernel.gateways());
}

#[test]
fn scattered_withdrawals_and_slow_churn_move_nothing() {
    let mut site = loaded(settings(Some(ON)));
    let (all, lost) = (beyond(0..BRANCHES), beyond(0..1));
    site.burst(&all[..2000]);
    assert!(site.forwarded_by(BACKUP) == set(&all[..2000]));
    assert_eq!(site.ended_predictions(), []);
    for second in lost.chunks(200).take(10) {
        site.burst(second);
        site.wait(Duration::from_secs(1));
    }
    assert_eq!(site.ended_predictions(), []);
}

#[test]
fn a_wrong_guess_is_undone_and_not_soon_repeated() {
    let (mut site, lost) = (loaded(settings(Some(ON))), beyond(0..4));
    let mut bursts = lost.chunks(300);
    for (pause, is_guessed) in [(0, true), (50, false), (10, true), (100, false), (20, true)] {
        site.wait(Duration::from_secs(pause));
        let mut expected = site.forwarded_by(BACKUP);
        site.burst(bursts.next().inspect(|it| expected.extend(*it)).unwrap());
        let predictions = site.ended_predictions();
        assert_eq!(
            predictions.len(),
            usize::from(is_guessed),
            "after {pause} s"
        );
        assert!(predictions.iter().all(|it| it.needless() == it.moved));
        assert!(site.forwarded_by(BACKUP) == expected);
    }
}

#[test]
fn a_detour_ends_when_the_neighbor_speaks_of_its_prefix_even_to_say_the_same() {
    let (mut site, lost) = (loaded(settings(Some(ON))), beyond(0..1));
    site.burst(&lost[..300]);
    site.announce_via(PRIMARY, &primary_path(0), &of_origin(0));
    site.announce_via(PRIMARY, &[65000, 7, 1008], &of_origin(8));
    site.work();
    let spoken_of = set(&[of_origin(0), of_origin(8)].concat());
    assert!(site.forwarded_by(BACKUP) == &set(&lost) - &spoken_of);
}

#[test]
fn a_link_that_new_paths_cross_is_not_blamed() {
    let (mut site, lost) = (loaded(settings(Some(ON))), beyond(0..1));
    site.burst(&lost[..100]);
    for origin in (1..ORIGINS).step_by(BRANCHES) {
        site.announce_via(
            PRIMARY,
            &[65000, 100, 200, 1000 + origin as u32],
            &of_origin(origin)[..1],
        );
    }
    site.burst(&lost[100..400]);
    assert_eq!(site.ended_predictions(), []);
}

#[test]
fn no_detour_shares_the_link_or_leads_to_a_neighbor_that_has_our_route() {
    let (mut site, lost) = (loaded(settings(Some(ON))), beyond(0..1));
    site.announce_via(BACKUP, &[65001, 100, 200, 1000], &of_origin(0));
    site.announce_via(BACKUP, &[65001, 200, 100, 1008], &of_origin(8));
    site.withdraw(BACKUP, &of_origin(16));
    site.announce_via(CUSTOMER, &[65002, 1016], &of_origin(16));
    site.wait(Duration::from_secs(5));
    site.burst(&lost[..300]);
    let without_detour = &set(&[0, 8, 16].map(of_origin).concat()) - &set(&lost[..300]);
    assert!(&site.forwarded_by(PRIMARY) & &set(&lost) == without_detour);
}

#[test]
fn a_neighbor_moves_no_traffic_that_it_does_not_carry() {
    let mut site = loaded(settings(Some(ON)));
    // The backup gives up paths with the very link that the primary's cross.
    for origin in (0..ORIGINS).step_by(BRANCHES) {
        site.announce_via(
            BACKUP,
            &[65001, 100, 200, 1000 + origin as u32],
            &of_origin(origin),
        );
    }
    site.wait(Duration::from_secs(5));
    site.withdraw(BACKUP, &beyond(0..1)[..1000]);
    site.work();
    assert_eq!(site.forwarded_by(PRIMARY).len(), TABLE);
    assert_eq!(site.ended_predictions(), []);
}

#[test]
fn a_guess_moves_no_more_than_its_share_and_a_report_moves_nothing() {
    let lost = beyond(0..4);
    for only_reports in [false, true] {
        let mut site = loaded(settings(Some(PredictionConfig {
            only_reports,
            max_share: Share::new(0.25).unwrap(),
        })));
        site.give(Input::Rank(
            vec![lost[9000], lost[9001], numbered(7)],
            TrafficCurve::new([6.0, 2.0, 2.0], 0),
        ));
        site.burst(&lost[..300]);
        let moved = site.forwarded_by(BACKUP);
        assert_eq!(
            moved.len(),
            if only_reports { 300 } else { 300 + TABLE / 4 }
        );
        assert_eq!(
            [9000, 9001].map(|it| moved.contains(&lost[it])),
            [false, !only_reports]
        );
        let [prediction] = &site.ended_predictions()[..] else {
            panic!()
        };
        assert_eq!(
            (prediction.moved.prefixes, prediction.moved.share),
            (TABLE / 4, 0.2)
        );
    }
}

#[test]
fn turning_it_off_or_losing_the_backup_ends_every_detour() {
    for input in [Input::Configure(settings(None)), Input::Closed(BACKUP)] {
        let (mut site, lost) = (loaded(settings(Some(ON))), beyond(0..1));
        site.burst(&lost[..300]);
        site.give(input);
        site.work();
        assert_eq!(site.forwarded_by(PRIMARY).len(), TABLE - 300);
    }
}

#[test]
fn an_avoided_neighbor_is_left_by_fast_reroute_and_stays_the_last_resort() {
    let mut site = loaded(settings(None));
    site.withdraw(BACKUP, &of_origin(0));
    site.wait(Duration::from_secs(60));
    let mut avoiding = settings(None);
    avoiding.neighbors.get_mut(&PRIMARY).unwrap().is_avoided = true;
    site.give(Input::Configure(avoiding));
    let first_write =
        std::iter::repeat_with(|| (site.speaker.work(site.now), site.speaker.poll()).1).find_map(
            |output| match output {
                Some(Output::Write(batch)) => Some(batch),
                _ => None,
            },
        );
    let outcome = site.kernel.write(first_write.unwrap());
    assert!(site.forwarded_by(PRIMARY) == set(&of_origin(0)));
    site.give(Input::Written(outcome));
    site.wait(Duration::from_secs(60));
    assert!(site.forwarded_by(PRIMARY) == set(&of_origin(0)));
    assert_eq!(
        site.speaker.view().route(&numbered(0)).unwrap().paths[0].local_pref,
        0
    );

    site.give(Input::Configure(settings(None)));
    site.wait(Duration::from_secs(60));
    assert_eq!(site.forwarded_by(PRIMARY).len(), TABLE);
    assert_eq!(site.kernel.ways(&numbered(1)).len(), 2);
}

#[test]
fn a_guess_whose_time_is_up_late_in_a_round_leaves_no_detour() {
    let (mut site, lost) = (loaded(settings(Some(ON))), beyond(0..1));
    site.burst(&lost[..300]);
    assert!(site.forwarded_by(BACKUP) == set(&lost));
    while site.speaker.view().predictions().count() > 0 {
        // Each timer falls due between the first two steps of a round.
        let due = site.speaker.deadline().unwrap();
        site.now = site.now.max(due - Duration::from_micros(150));
        site.work();
    }
    assert!(site.forwarded_by(BACKUP) == set(&lost[..300]));
}

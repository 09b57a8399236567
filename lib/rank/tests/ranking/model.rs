use pbgp_ranking::flap::{self, Congested, Timers, mean_time_to_flap};
use pbgp_ranking::model::{self, Outage};

#[test]
fn the_formulas_give_the_papers_figures() {
    let shares = model::zipf(515_000, 1.244);
    for (rate, ro) in [
        (1.0, 0.0863),
        (10.0, 0.0477),
        (100.0, 0.0299),
        (1e3, 0.0239),
        (1e4, 0.0236),
    ] {
        assert!(
            (model::sampled_ro(&shares, &shares, rate * 86_400.0) - ro).abs() < 2e-4,
            "{rate}"
        );
    }
    assert!((model::ro(&shares, shares.len()) - 0.0236).abs() < 2e-4);
    assert_eq!(model::prefixes_carrying(&shares, 0.9), 2325);

    let steep = model::zipf(600_000, 1.5);
    assert!((model::sampled_ro(&steep, &steep, 100.0) - 0.20).abs() < 0.005);
}

#[test]
fn small_cases_match_arithmetic_by_hand() {
    assert_eq!(model::ro(&[1.0, 1.0, 1.0], 3), 1.0);
    assert_eq!(model::ro(&[3.0, 1.0], 4), 0.5);
    assert_eq!(model::sampled_ro(&[3.0, 1.0], &[3.0, 1.0], 0.0), 1.0);
    // Places 1.5 for the nine tenths in the first class, and 3.5 for the rest.
    assert!((model::tidr_ro(&[6.0, 3.0, 1.0], 4) - 2.0 * 1.7 / 5.0).abs() < 1e-12);
    assert_eq!(
        Outage::of([(3.0, 10.0), (1.0, 30.0)]),
        Outage {
            total: 15.0,
            order_dependent: 5.0
        }
    );
}

#[test]
fn the_flap_formula_gives_the_published_figures() {
    for (overload, seconds) in [(0.5, 5500.0), (1.0, 948.0), (2.0, 390.44), (4.0, 260.25)] {
        let found = mean_time_to_flap(overload, 4.0, 180.0);
        assert!((found - seconds).abs() < 0.006, "{found} for {seconds}");
    }
    assert_eq!(mean_time_to_flap(0.0, 4.0, 180.0), f64::INFINITY);
    assert!(mean_time_to_flap(1.0, 0.0, 180.0).is_nan());
    assert!(mean_time_to_flap(1.0, 4.0, f64::INFINITY).is_nan());
}

#[test]
fn the_ospf_formula_gives_the_five_published_figures() {
    for (overload, seconds) in [
        (0.25, 2600.0),
        (0.5, 600.0),
        (1.0, 200.0),
        (2.0, 97.5),
        (4.0, 64.06),
    ] {
        let found = flap::ospf_time_to_flap(overload, 10.0);
        assert!((found - seconds).abs() < 0.006, "{found} for {seconds}");
    }
    assert_eq!(flap::ospf_time_to_recover(1.0, 10.0), 20.0);
}

#[test]
fn the_rebuilt_recovery_model_is_as_near_the_published_one_as_it_says() {
    for (way, published, least) in [
        (
            Congested::ClientToServer,
            [107.0, 189.0, 452.0, 1452.0],
            0.76,
        ),
        (Congested::ServerToClient, [89.0, 129.0, 239.0, 546.0], 0.96),
    ] {
        for (overload, seconds) in [0.5, 1.0, 2.0, 4.0].into_iter().zip(published) {
            let found = flap::mean_time_to_recover(overload, 4.0, Timers::PUBLISHED, way);
            assert!(
                (least..=1.0).contains(&(found / seconds)),
                "{found} for {seconds}"
            );
        }
        assert_eq!(
            flap::mean_time_to_recover(0.0, 4.0, Timers::PUBLISHED, way),
            68.0
        );
    }
}

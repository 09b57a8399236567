//! One small round of each long run. The commands fail if a route is wrong.

use crate::Desk;

#[test]
fn a_round_of_the_soak_ends_with_the_right_routes_in_groups() {
    let report = Desk::new().json("soak --duration 0 --prefixes 500");
    assert_eq!(report["prefixes"], 500);
    assert_eq!(report["rounds"].as_array().unwrap().len(), 1);
    assert_ne!(report["rounds"][0]["nexthop_groups"], 0);
}

/// BFD may be silent for two seconds, which no busy machine should be by itself.
#[test]
fn bfd_under_load_is_counted_at_both_ends() {
    let report = Desk::new().json("bfd-load --prefixes 500 --multiplier 40");
    assert_eq!(report["false_downs"]["pbgpd"], 0);
    assert_eq!(report["false_downs"]["bird"], 0);
}

#[test]
fn restarts_between_bird_and_frr_lose_nothing() {
    let report = Desk::new().json("restarts --prefixes 500 --runs 3 --multiplier 20");
    assert_eq!(report["pause_seconds"].as_array().unwrap().len(), 3);
    assert_ne!(report["packets"], 0);
    assert_eq!(report["lost_packets"], 0);
    assert_eq!(report["session_resets"], 0);
}

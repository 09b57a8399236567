//! Origin validation and path verification.

use std::collections::HashSet;

use pbgp_policy::{Affected, AspaState, Roa, Rpki, RpkiChange, Validity, Verdict};
use pbgp_wire::{Asn, Role, SegmentKind};
use proptest::prelude::*;

use crate::route::{OUR_AS, Route, policy};
use crate::sets::crowded_prefix;

fn attest(rpki: &mut Rpki, customer: u32, providers: &[u32]) -> Option<Affected> {
    rpki.apply(RpkiChange::SetAspa {
        customer: Asn(customer),
        providers: providers.iter().copied().map(Asn).collect(),
    })
}

#[test]
fn paths_are_verified_by_the_senders_role() {
    use AspaState::{Invalid, Unknown, Valid};
    // 1 buys from 2 and 5, which buy from 3 and 4, which have no providers. 8 and 9 attest nothing.
    let mut rpki = Rpki::default();
    for (customer, providers) in [(1, &[2, 5][..]), (2, &[3]), (3, &[0]), (4, &[]), (5, &[4])] {
        assert_eq!(
            attest(&mut rpki, customer, providers),
            Some(Affected::Paths(Asn(customer)))
        );
    }
    assert_eq!(attest(&mut rpki, 1, &[5, 2, 2]), None);
    let cases: [(&[u32], _, _); 11] = [
        (&[9], Valid, Valid),
        (&[3, 2, 2, 1, 1], Valid, Valid),
        (&[2, 9], Unknown, Valid),
        (&[4, 3, 2, 1], Invalid, Valid),
        (&[5, 4, 3, 2], Invalid, Valid),
        (&[9, 4, 3, 2], Invalid, Unknown),
        (&[3, 8, 9], Unknown, Unknown),
        (&[3, 2, 1, 9], Unknown, Unknown),
        (&[5, 1, 2], Invalid, Invalid),
        (&[4, 9, 3], Invalid, Invalid),
        (&[], Invalid, Invalid),
    ];
    for (path, from_others, from_provider) in cases {
        for role in Role::ALL {
            let route = Route {
                role: Some(role),
                ..Route::through(path)
            };
            let expected = if role == Role::Provider {
                from_provider
            } else {
                from_others
            };
            assert_eq!(
                rpki.verify(&route.facts()),
                expected,
                "{path:?} from a {role}"
            );
        }
        assert_eq!(rpki.verify(&Route::through(path).facts()), Unknown);
    }
    let mut aggregate = Route {
        role: Some(Role::Provider),
        ..Route::through(&[2])
    };
    aggregate
        .attributes
        .as_path
        .push_segment(SegmentKind::Set, [Asn(1)]);
    assert_eq!(rpki.verify(&aggregate.facts()), Invalid);
}

#[test]
fn only_a_route_server_may_leave_its_own_as_out_of_a_path() {
    let mut rpki = Rpki::default();
    attest(&mut rpki, 1, &[2]);
    for role in Role::ALL {
        let route = Route {
            role: Some(role),
            neighbor_as: Asn(7),
            ..Route::through(&[2, 1])
        };
        let expected = if role == Role::RouteServer {
            AspaState::Valid
        } else {
            AspaState::Invalid
        };
        assert_eq!(rpki.verify(&route.facts()), expected, "{role}");
    }
}

#[test]
fn export_validates_the_origin_that_is_sent_wherever_the_path_is_changed() {
    const STRIP: &str = "[[policy.p]]\nremove-private-as = true\n";
    const STRIP_OTHERS: &str = "[[policy.p]]\nif.prefix = '10.0.0.0/8'\nremove-private-as = true\n";
    const STRIP_SEVEN: &str = "[[policy.p]]\nremove-as = 7\n";
    const CHECK: &str = "[[policy.p]]\nif.rpki = 'invalid'\naction = 'reject'\n";
    const PRIVATE: u32 = 65001;
    // The rules, the path, and the one origin whose ROA gets it sent.
    let cases: [(&[&str], &[u32], u32); 9] = [
        (&[CHECK, STRIP_SEVEN], &[PRIVATE, 7], PRIVATE),
        (&[STRIP_SEVEN, CHECK], &[7, PRIVATE], PRIVATE),
        (&[STRIP, CHECK], &[PRIVATE], OUR_AS.0),
        (&[CHECK, STRIP], &[PRIVATE], OUR_AS.0),
        (&[CHECK, STRIP], &[7, PRIVATE], 7),
        (&[CHECK, STRIP], &[PRIVATE, 7], 7),
        (&[STRIP_OTHERS, CHECK], &[7, PRIVATE], PRIVATE),
        (&[CHECK], &[PRIVATE], PRIVATE),
        (&[CHECK], &[], OUR_AS.0),
    ];
    for (rules, path, sent_origin) in cases {
        let policy = policy(&(rules.concat() + "[[policy.p]]\naction = 'accept'"));
        let route = Route::through(path);
        for asn in [OUR_AS.0, 7, PRIVATE] {
            let (mut rpki, prefix, facts) = (Rpki::default(), route.prefix, route.facts());
            rpki.apply(RpkiChange::AddRoa(Roa {
                prefix,
                max_length: 24,
                asn: Asn(asn),
            }));
            let verdict = policy.judge_export(
                policy.screen(&facts, &rpki),
                &prefix,
                facts.sent_origins(&policy),
                &rpki,
            );
            assert_eq!(
                matches!(verdict, Verdict::Accept(_)),
                asn == sent_origin,
                "{rules:?}, {path:?}, a ROA for {asn}"
            );
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn validation_agrees_with_rfc_6811_and_changes_say_what_they_affect(
        pool in prop::collection::vec((crowded_prefix(), prop_oneof![0..3u8, Just(127)], 0..3u32), 10),
        steps in prop::collection::vec((0..10usize, any::<bool>()), 30),
        routes in prop::collection::vec((crowded_prefix(), prop::option::of(0..3u32)), 30),
    ) {
        let (mut rpki, mut model) = (Rpki::default(), HashSet::new());
        for (index, is_added) in steps {
            let (prefix, slack, asn) = pool[index];
            let max_length = (prefix.prefix_len() + slack).min(prefix.max_prefix_len());
            let roa = Roa { prefix, max_length, asn: Asn(asn) };
            let (is_new, change) = match is_added {
                true => (model.insert(roa), RpkiChange::AddRoa(roa)),
                false => (model.remove(&roa), RpkiChange::RemoveRoa(roa)),
            };
            prop_assert_eq!(rpki.apply(change), is_new.then_some(Affected::Prefixes(prefix)));
            prop_assert_eq!(rpki.is_empty(), model.is_empty());
            for (prefix, origin) in &routes {
                let covering: Vec<_> = model.iter().filter(|roa| roa.prefix.contains(prefix)).collect();
                let allows = |roa: &&Roa| roa.asn.0 != 0 && Some(roa.asn.0) == *origin && prefix.prefix_len() <= roa.max_length;
                let expected = match covering.iter().any(allows) {
                    true => Validity::Valid,
                    false if covering.is_empty() => Validity::NotFound,
                    false => Validity::Invalid,
                };
                prop_assert_eq!(rpki.validate(prefix, origin.map(Asn)), expected);
            }
        }
    }
}

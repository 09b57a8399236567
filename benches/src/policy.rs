//! An edge router's import policy, with a ROA for every other prefix.

use std::hint::black_box;

use criterion::Criterion;
use pbgp_policy::{Library, Policy, Roa, RouteFacts, Rpki, RpkiChange, Verdict};
use pbgp_wire::{Asn, PathAttributes};

use crate::group;
use crate::table::{PREFIXES, ROUTES, asn};

const IMPORT: &str = r#"
[[policy.import]]
if.prefix = ["bogons", "0.0.0.0/0 ge 25", "::/0 ge 49"]
action = "reject"

[[policy.import]]
if.as-path-longer-than = 50
action = "reject"

[[policy.import]]
if.rpki = "invalid"
action = "reject"

[[policy.import]]
if.community = "graceful-shutdown"
set-local-pref = 0

[[policy.import]]
remove-community = ["64500:*"]
add-community = ["64500:100"]
action = "accept"
"#;

pub fn policy(criterion: &mut Criterion) {
    group(criterion, "policy").bench_function("import", |bencher| {
        let library = Library::from_toml(IMPORT).expect("the policy is valid");
        let (policy, rpki) = (library.policy("import").expect("it is defined"), rpki());
        bencher.iter(|| assert!(accepted(&policy, &rpki) > PREFIXES / 2));
    });
}

fn rpki() -> Rpki {
    let (mut rpki, table) = (Rpki::default(), &ROUTES.table);
    for (index, &prefix) in table.prefixes().iter().enumerate().step_by(2) {
        rpki.apply(RpkiChange::AddRoa(Roa {
            prefix,
            max_length: if prefix.addr().is_ipv4() { 24 } else { 48 },
            asn: Asn(table.origin(index).unwrap_or(0)),
        }));
    }
    rpki
}

/// Screens and changes each set of attributes once, and judges each prefix, as the router does.
fn accepted(policy: &Policy, rpki: &Rpki) -> usize {
    let mut accepted = 0;
    for group in &ROUTES.groups {
        let facts = facts(&group.attributes);
        let (screened, mut changes) = (policy.screen(&facts, rpki), None);
        for prefix in &group.prefixes {
            if let Verdict::Accept(rules) = policy.judge(screened, prefix, facts.origin(), rpki) {
                (accepted, changes) = (accepted + 1, Some(rules));
            }
        }
        if let Some(rules) = changes {
            let mut attributes = group.attributes.clone();
            policy.apply(rules, &mut attributes, asn(0));
            black_box(attributes);
        }
    }
    accepted
}

fn facts(attributes: &PathAttributes) -> RouteFacts<'_> {
    RouteFacts {
        next_hop: Some([198, 18, 0, 1].into()),
        neighbor_role: None,
        external_asn: attributes.as_path.first_asn(),
        ..RouteFacts::new(attributes, asn(0))
    }
}

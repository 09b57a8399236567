//! Conditions, changes, and how rules add up.

use pbgp_policy::written::Words;
use pbgp_policy::{Library, NewNextHop, Policy, Rpki, Rules, Verdict};
use pbgp_wire::{Asn, Community, ExtendedCommunity, LargeCommunity, Role, SegmentKind};

use crate::route::{Route, filter, policy};

fn tagged() -> Route {
    let mut route = Route::through(&[1, 64512, 2, 3]);
    route.role = Some(Role::Customer);
    route.attributes.communities = vec![Community::new(1, 100), Community::NO_EXPORT];
    route.attributes.large_communities = vec![LargeCommunity([70_000, 1, 2])];
    route.attributes.extended_communities = [0x0002_0001_0001_0000, 0x0103_c000_0201_0007]
        .map(ExtendedCommunity)
        .into();
    route
}

#[test]
fn each_condition_holds_and_fails_and_unless_is_its_opposite() {
    let cases = [
        ("prefix", "'198.51.0.0/16 le 24'", "'198.51.0.0/16 le 23'"),
        (
            "prefix",
            "['10.0.0.0/8', 'bogons']",
            "['10.0.0.0/8', '::/0+']",
        ),
        ("family", "'ipv4'", "'ipv6'"),
        ("as-path", "['^9', '2 3$']", "'^2'"),
        ("as-path-contains", "'private'", "[4, '5-9']"),
        ("as-path-longer-than", "3", "4"),
        ("origin-as", "['AS3', 9]", "1"),
        ("origin", "'igp'", "['egp', 'incomplete']"),
        ("community", "'1:100'", "'100:1'"),
        ("community", "'*:50-150'", "'1:101-200'"),
        ("community", "'no-export'", "'blackhole'"),
        ("community", "'70000:*:2'", "'70000:2:*'"),
        ("community", "'rt:1:65536'", "'ro:1:65536'"),
        ("community", "'ro:192.0.2.1:7'", "'ro:3221225985:7'"),
        ("community", "'ro:*:7'", "'rt:*:7'"),
        ("community", "'0x0002000100010000'", "'0x0002000100010001'"),
        ("next-hop", "'192.0.2.1'", "'192.0.2.2'"),
        ("next-hop", "'192.0.2.0/24'", "'2001:db8::/32'"),
        ("role", "['peer', 'customer']", "'provider'"),
        ("source", "'ebgp'", "['ibgp', 'local']"),
        ("rpki", "'not-found'", "['valid', 'invalid']"),
        ("aspa", "'unknown'", "['valid', 'invalid']"),
    ];
    for (key, holds, fails) in cases {
        let outcomes = [
            ("if", holds),
            ("if", fails),
            ("unless", holds),
            ("unless", fails),
        ]
        .map(|(word, value)| tagged().passes(&filter(&format!("{word}.{key} = {value}"))));
        assert_eq!(outcomes, [true, false, false, true], "{key} = {holds}");
    }
}

#[test]
fn every_if_must_hold_and_no_unless() {
    assert!(tagged().passes(&filter("if = { family = 'ipv4', origin-as = 3 }")));
    assert!(!tagged().passes(&filter("if = { family = 'ipv6', origin-as = 3 }")));
    assert!(!tagged().passes(&filter("unless = { family = 'ipv6', origin-as = 3 }")));
}

#[test]
fn an_empty_path_is_ours_and_a_set_has_no_origin() {
    let own = Route {
        next_hop: None,
        is_external: false,
        ..Route::through(&[])
    };
    assert!(own.passes(&filter(
        "if = { origin-as = 10, source = 'local', as-path = '^$' }"
    )));
    let mut aggregate = Route::through(&[1]);
    aggregate
        .attributes
        .as_path
        .push_segment(SegmentKind::Set, [Asn(2)]);
    assert!(!aggregate.passes(&filter("if.origin-as = [1, 2]")));
    assert!(aggregate.passes(&filter("if.as-path-contains = 2")));
}

#[test]
fn changes_add_up_and_conditions_see_the_route_as_it_came() {
    let rules = "policy.p = [
        { set-local-pref = 50, set-med = 7, remove-community = ['1:*', 'ro:*:*'], prepend = 1 },
        { if.community = '1:100', set-local-pref = 60, remove-private-as = true, prepend = 2 },
        { add-community = ['9:9', 'no-export', '1:2:3', 'rt:70000:1', 'ro:9:70000'] },
        { if.community = '9:9', action = 'reject' },
        { set-next-hop = '192.0.2.9' },
        { set-next-hop = 'self', action = 'accept' },
        { set-med = 'none' },
    ]";
    let (changed, next_hop) = tagged().after(&policy(rules)).unwrap();
    assert_eq!((changed.local_pref, changed.med), (Some(60), Some(7)));
    assert_eq!(changed.as_path.to_string(), "10 10 10 1 2 3");
    assert_eq!(
        changed.communities,
        [Community::NO_EXPORT, Community::new(9, 9)]
    );
    assert_eq!(changed.large_communities[1..], [LargeCommunity([1, 2, 3])]);
    let extended: Vec<_> = changed
        .extended_communities
        .iter()
        .map(|c| c.to_string())
        .collect();
    assert_eq!(extended, ["rt:1:65536", "rt:70000:1", "ro:9:70000"]);
    assert_eq!(next_hop, Some(NewNextHop::Own));

    let mut route = tagged();
    route.attributes.med = Some(1);
    let (bare, _) = route
        .after(&filter("set-med = 'none'\nremove-community = '*'"))
        .unwrap();
    assert_eq!(bare, Route::through(&[1, 64512, 2, 3]).attributes);
}

#[test]
fn a_chain_runs_until_a_rule_decides() {
    #[derive(serde::Deserialize)]
    struct Use {
        import: Words,
    }
    let text = "policy.tag = [{ set-med = 1 }]
        policy.sane = [{ if.origin-as = 1, action = 'reject' }, { if.origin-as = 2, action = 'reject' }]";
    let library = Library::from_toml(text).unwrap();
    let chain = |names| {
        let written: Use = toml::from_str(&format!("import = {names}")).unwrap();
        library.chain(&written.import, &Default::default()).unwrap()
    };
    let (whole, rpki) = (chain("['tag', 'sane', 'accept-all']"), Rpki::default());
    assert_eq!(whole.name(), "tag, sane, accept-all");
    assert_eq!(
        Route::through(&[2]).verdict(&whole, &rpki),
        Verdict::Reject { rule: Some(2) }
    );
    assert_eq!(whole.describe(2), "policy sane, rule 2");
    assert_eq!(Route::through(&[3]).after(&whole).unwrap().0.med, Some(1));
    assert_eq!(
        Route::through(&[3]).verdict(&chain("'sane'"), &rpki),
        Verdict::Reject { rule: None }
    );
    assert_eq!(
        Route::through(&[3]).verdict(&chain("['sane', 'accept-all']"), &rpki),
        Verdict::Accept(Rules::default())
    );
    assert_eq!(*chain("['accept-all']"), Policy::accept_all());
    let constants = [
        "['accept-all', 'sane']",
        "'sane'",
        "['tag', 'accept-all']",
        "['sane', 'accept-all']",
    ];
    assert_eq!(
        constants.map(|names| chain(names).constant()),
        [Some(true), Some(false), None, None]
    );
}

#[test]
fn the_last_of_128_rules_counts_and_one_more_is_refused() {
    let rule =
        |asn| format!("[[policy.p]]\nif.origin-as = {asn}\nset-med = {asn}\naction = 'accept'\n");
    let most = policy(&(1..=128).map(rule).collect::<String>());
    for asn in [1, 64, 65, 128] {
        assert_eq!(
            Route::through(&[asn]).after(&most).unwrap().0.med,
            Some(asn)
        );
    }
    let error = Library::from_toml(&(1..=129).map(rule).collect::<String>())
        .err()
        .unwrap();
    assert!(error.message.contains("129 rules"), "{error}");
}

#[test]
fn spelling_does_not_make_policies_differ() {
    let one = filter(
        "if = { prefix = '10.0.0.0/8 le 9', origin-as = '1-3', rpki = ['valid', 'invalid'] }",
    );
    let prefixes = "['10.128.0.0/9', '10.0.0.0/8', '10.0.0.0/9']";
    let other = |asns| {
        filter(&format!(
            "if = {{ rpki = ['invalid', 'valid'], prefix = {prefixes}, origin-as = {asns} }}"
        ))
    };
    assert_eq!(one, other("[3, 2, 1]"));
    assert_ne!(one, other("[3, 1]"));
    assert!(one.uses_rpki() && !one.uses_aspa() && filter("unless.aspa = 'invalid'").uses_rpki());
}

#[test]
fn chosen_ases_leave_the_path_and_others_stay() {
    let route = Route::through(&[1, 64512, 4_200_000_000, 2, 65534]);
    let left = |keys| route.after(&filter(keys)).unwrap().0.as_path.to_string();
    assert_eq!(left("remove-as = '64512-65534'"), "1 4200000000 2");
    assert_eq!(left("remove-as = 2\nremove-private-as = true"), "1");
}

#[test]
fn later_rules_see_the_communities_of_a_visible_rule_alone() {
    let prepends = |first: &str| {
        let text = format!(
            "policy.p = [{{ {first} }}, {{ if.community = '9:1', prepend = 1 }}, \
             {{ if.community = '1:100', prepend = 2 }}, {{ action = 'accept' }}]"
        );
        tagged().after(&policy(&text)).unwrap().0.as_path.length() - 4
    };
    assert_eq!(prepends("add-community = '9:1'"), 2);
    assert_eq!(prepends("add-community = '9:1', visible = true"), 3);
    assert_eq!(prepends("remove-community = '1:*', visible = true"), 0);
    assert_eq!(
        prepends("if.origin-as = 9, add-community = '9:1', visible = true"),
        2
    );
}

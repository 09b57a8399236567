//! Policies that are compiled for each neighbor.

use std::sync::Arc;

use pbgp_policy::written::{Named, Words};
use pbgp_policy::{Criterion, Library, Policy, Rpki, Variables, Verdict};
use pbgp_wire::{Asn, Community, LargeCommunity};
use serde::Deserialize;

use crate::route::{Route, filter, policy};

#[derive(Deserialize)]
struct Neighbor {
    export: Words,
    #[serde(default)]
    variables: Named<Words>,
}

fn bind(definitions: &str, asn: u32, variables: &str) -> Result<Arc<Policy>, String> {
    let neighbor: Neighbor =
        toml::from_str(&format!("export = 'p'\n[variables]\n{variables}")).unwrap();
    let built_in = Variables::new(Asn(64500), Some(Asn(asn)), Some([192, 0, 2, 1].into()));
    let chain = || {
        Library::from_toml(definitions)?
            .chain(&neighbor.export, &built_in.with(&[&neighbor.variables])?)
    };
    chain().map_err(|error| error.message)
}

#[test]
fn a_variable_stands_for_a_number_an_address_a_set_or_a_list() {
    let text = r#"
        prefix-set.AS64501.prefixes = "198.51.100.0/24{24,25}"
        [[policy.p]]
        if.prefix = "{set}"
        if.next-hop = "{neighbor-address}"
        if.as-path = "^{neighbor-as}{2}$"
        set-local-pref = "{preference}"
        prepend = "{times}"
        add-community = ["0:{blocked}", "{none}", "{local-as}:1:{neighbor-as}"]
        action = "accept"
    "#;
    let variables =
        "set = 'AS{neighbor-as}'\npreference = 250\ntimes = 0\nblocked = [7, 8]\nnone = []";
    let policy = bind(text, 64501, variables).unwrap();
    let (attributes, _) = Route::through(&[64501, 64501]).after(&policy).unwrap();
    assert_eq!(
        (attributes.local_pref, attributes.as_path.length()),
        (Some(250), 2)
    );
    assert_eq!(attributes.communities, [Community(7), Community(8)]);
    assert_eq!(
        attributes.large_communities,
        [LargeCommunity([64500, 1, 64501])]
    );
    assert!(!Route::through(&[64501]).passes(&policy));
    assert!(
        bind(text, 64502, variables)
            .unwrap_err()
            .contains("no prefix set is named \"AS64502\"")
    );
    assert!(
        bind(text, 64501, "")
            .unwrap_err()
            .contains("has no value here")
    );
}

#[test]
fn a_rule_for_other_neighbors_is_left_out_and_needs_no_values() {
    let text = r#"policy.p = [
        { if.variable = "tag", add-community = "{tag}" },
        { if.variable = "site=north", unless.neighbor-as = "64600-64699", action = "reject" },
        { action = "accept" },
    ]"#;
    let constant = |asn, variables| bind(text, asn, variables).unwrap().constant();
    assert_eq!(constant(64501, "tag = false"), Some(true));
    assert_eq!(constant(64501, "tag = '1:1'"), None);
    assert_eq!(constant(64501, "site = 'north'"), Some(false));
    assert_eq!(constant(64600, "site = 'north'"), Some(true));
    assert_eq!(bind(text, 1, "site = 'south'"), bind(text, 2, ""));
}

#[test]
fn a_four_byte_as_matches_no_standard_community_and_cannot_be_put_in_one() {
    let tested = bind(
        "policy.p = [{ unless.community = '0:{neighbor-as}', action = 'accept' }]",
        200_000,
        "",
    );
    assert!(Route::through(&[1]).passes(&tested.unwrap()));
    let added = bind(
        "policy.p = [{ add-community = '0:{neighbor-as}' }]",
        200_000,
        "",
    );
    assert!(added.unwrap_err().contains("up to 65535"));
}

#[test]
fn a_rule_with_variables_is_checked_even_if_no_neighbor_uses_it() {
    let error = Library::from_toml(
        "policy.p = [{ if.prefix = ['{set}', '10.0.0.0/33'], action = 'accept' }]",
    );
    assert!(error.err().unwrap().message.contains("expected a prefix"));
}

#[test]
fn an_as_set_may_have_the_name_of_an_as() {
    let policy = policy(
        "as-set.AS1.asns = [2]\npolicy.p = [{ if.origin-as = ['AS1', 'AS3'], action = 'accept' }]",
    );
    assert_eq!(
        [1, 2, 3].map(|asn| Route::through(&[asn]).passes(&policy)),
        [false, true, true]
    );
}

#[test]
fn a_rule_is_described_with_its_name() {
    let policy = policy("policy.p = [{ name = 'too long', action = 'reject' }]");
    assert_eq!(
        Route::through(&[1]).verdict(&policy, &Rpki::default()),
        Verdict::Reject { rule: Some(0) }
    );
    assert_eq!(policy.describe(0), "policy p, rule 1 (too long)");
}

#[test]
fn communities_of_all_kinds_are_counted_together() {
    let mut route = Route::through(&[1]);
    route.attributes.communities = vec![Community(1), Community(2)];
    let crowded = filter("if.communities-more-than = 2");
    assert!(!route.passes(&crowded));
    route.attributes.large_communities = vec![LargeCommunity([1, 1, 1])];
    assert!(route.passes(&crowded));
}

#[test]
fn a_path_can_be_written_anew() {
    let policy = policy(
        "policy.p = [{ clear-as-path = true, prepend-as = [7, 'AS8'], set-origin = 'egp', action = 'accept' }]",
    );
    let (attributes, _) = Route::through(&[1, 2]).after(&policy).unwrap();
    assert_eq!(
        format!("{} {}", attributes.as_path, attributes.origin),
        "7 8 egp"
    );
}

#[test]
fn a_query_needs_all_of_its_criteria() {
    let query = Policy::query(&[Criterion::AsPath("_2_"), Criterion::OriginAs("AS3")]).unwrap();
    assert_eq!(
        [[2, 3], [1, 3], [2, 4]].map(|path| Route::through(&path).passes(&query)),
        [true, false, false]
    );
    assert!(
        Policy::query(&[Criterion::Community("1:x")])
            .unwrap_err()
            .starts_with("\"1:x\": ")
    );
}

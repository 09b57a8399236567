//! Each mistake is refused, with its cause and its place.

use pbgp_policy::Library;

fn assert_refused(text: &str, place: &str, cause: &str) {
    let error = Library::from_toml(text).err().expect(text);
    assert!(error.message.contains(cause), "{text}: {error}");
    assert_eq!(&text[error.span], place, "{text}");
}

#[test]
fn in_a_rule() {
    let cases = [
        (
            "if.prefix = ['bogons', 'bogon']",
            "'bogon'",
            "no prefix set is named \"bogon\"",
        ),
        ("if.prefix = '10.0.0.1/8'", "'10.0.0.1/8'", "host bits"),
        (
            "if.prefix = '10.0.0.0/8 le 33'",
            "'10.0.0.0/8 le 33'",
            "do not fit",
        ),
        (
            "if.prefix = '10.0.0.0/8 ge 7'",
            "'10.0.0.0/8 ge 7'",
            "do not fit",
        ),
        (
            "if.prefix = '10.0.0.0/8 lte 9'",
            "'10.0.0.0/8 lte 9'",
            "expected lengths",
        ),
        ("if.prefix = []", "[]", "cannot be empty"),
        ("if.prefx = 'bogons'", "prefx", "unknown field"),
        (
            "if.origin-as = [1, 4294967296]",
            "4294967296",
            "no AS number",
        ),
        ("if.rpki = 'unknown'", "'unknown'", "\"not-found\""),
        ("if.community = '70000:1'", "'70000:1'", "up to 65535"),
        ("if.community = true", "true", "expected a community"),
        ("add-community = '1:*'", "'1:*'", "wildcard"),
        (
            "add-community = 'rt:70000:70000'",
            "'rt:70000:70000'",
            "up to 65535",
        ),
        ("prepend = 64500", "64500", "how many times"),
        ("set-med = -1", "-1", "a MED is"),
        ("set-next-hop = '0.0.0.0'", "'0.0.0.0'", "host's address"),
        (
            "set-med = 1\naction = 'reject'",
            "'reject'",
            "cannot also change",
        ),
        (
            "if.family = 'ipv4'\nadd-community = '1:1'\nvisible = true",
            "true",
            "cannot test",
        ),
        ("log = true", "[[policy.p]]", "needs an `action`"),
        ("if.family = 'ipv4'", "[[policy.p]]", "does nothing"),
    ];
    for (rule, place, cause) in cases {
        assert_refused(&format!("[[policy.p]]\n{rule}"), place, cause);
    }
}

#[test]
fn in_a_path_pattern() {
    let deep = format!("{}1{}", "(".repeat(5000), ")".repeat(5000));
    let cases = [
        ("^[0-9]+$", "not digits"),
        ("6451.", "not digits"),
        ("(1", "without its `)`"),
        ("1)", "without its `(`"),
        ("[1", "ends where"),
        ("", "ends where"),
        ("1**", "'*' where"),
        ("1{3,2}", "expected a count"),
        ("(.{99}){99999999999}", "128 terms"),
        ("tier1", "no AS set is named"),
        (&deep, "nest"),
    ];
    for (pattern, cause) in cases {
        let quoted = format!("'{pattern}'");
        assert_refused(
            &format!("[[policy.p]]\nif.as-path = {quoted}"),
            &quoted,
            cause,
        );
    }
}

#[test]
fn in_a_definition() {
    assert_refused(
        "[policy.p]\naction = 'accept'",
        "[policy.p]",
        "two brackets",
    );
    assert_refused(
        "[[policy.accept-all]]\naction = 'accept'",
        "accept-all",
        "built in",
    );
    assert_refused("[prefix-set.bogons]", "bogons", "built in");
    assert_refused("[as-set.15169]", "15169", "name");
    assert_refused(
        "[prefix-set.a]\nfile = 'gone'",
        "'gone'",
        "cannot read \"gone\"",
    );
}

#[test]
fn unreachable_rules_are_warned_of() {
    let library =
        Library::from_toml("policy.p = [{ action = 'accept' }, { action = 'reject' }]").unwrap();
    assert!(library.warnings()[0].starts_with("policy p, rule 1 has no condition"));
}

//! Included files, variables, static routes and the neighbors that have no address.

use std::sync::Arc;

use super::{MINIMAL, load};
use crate::Config;

/// The first is the configuration.
fn load_all(files: &[(&str, &str)]) -> Result<Config, String> {
    let directory = tempfile::Builder::new().prefix("a [b]").tempdir().unwrap();
    for (name, text) in files {
        let path = directory.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    Config::load(&directory.path().join(files[0].0)).map_err(|error| error.to_string())
}

#[test]
fn included_files_add_up_to_what_one_file_would_say() {
    let neighbor = "[[neighbor]]\naddress = '192.0.2.3'\nasn = 64502\nimport = 'p'\n";
    let policy = "[[policy.p]]\nif.prefix = 's'\naction = 'accept'\n";
    let split = load_all(&[
        (
            "pbgpd.toml",
            &format!("include = ['*.toml', 'd/*.toml', 'none/*']\n{MINIMAL}"),
        ),
        (
            "d/a.toml",
            &format!("\u{feff}include = 'e/set'\r\n{neighbor}"),
        ),
        ("d/.a.toml", "an editor's copy"),
        ("d/e/set", "prefix-set.s.file = 'list'"),
        ("d/e/list", "10.0.0.0/8"),
        ("z.toml", policy),
    ]);
    let whole = load(format!(
        "{MINIMAL}{neighbor}{policy}[prefix-set.s]\nprefixes = '10.0.0.0/8'"
    ));
    assert_eq!(split.unwrap().neighbors, whole.unwrap().neighbors);
}

#[test]
fn a_mistake_names_the_included_file_and_its_line() {
    for (text, expected) in [
        ("\n\nnetworks = ['10.0.0.1/8']", "part:3:"),
        ("\n[fib", "part:2:"),
        ("\nversion = 2", "part:2:"),
        ("\nunknown = 1", "part:2:"),
        ("asn = 1", "pbgpd.toml already"),
        ("[[policy.p]]\naction = 'reject'", "`p` is in"),
        ("include = 'pbgpd.toml'", "included twice"),
        ("include = 'part'", "included twice"),
        ("include = 'absent'", "cannot read"),
        ("[[neighbor]]\naddress = '192.0.2.2'\nasn = 1", "part:2:"),
    ] {
        let first = format!("include = 'part'\n{MINIMAL}[[policy.p]]\naction = 'accept'");
        let error = load_all(&[("pbgpd.toml", &first), ("part", text)]).unwrap_err();
        assert!(error.contains(expected), "{text}: {error}");
    }
}

#[test]
fn variables_are_overridden_one_by_one_and_equal_policies_are_shared() {
    let member = |host, variables| {
        format!(
            "[[neighbor]]\ngroup = 'g'\naddress = '192.0.2.{host}'\nasn = {host}\nvariables = {{ {variables} }}\n"
        )
    };
    let config = load(
        String::from("asn = 64500\nrouter-id = '192.0.2.1'\nvariables = { a = 1, b = 1 }\n")
            + "policy.p = [{ add-community = '{a}:{b}', action = 'accept' }]\n"
            + "group.g = { import = 'p', export = 'p', variables.a = 2 }\n"
            + &member(2, "")
            + &member(3, "b = 1")
            + &member(4, "b = 2"),
    );
    let policies = Vec::from_iter(
        config
            .unwrap()
            .neighbors
            .into_iter()
            .map(|it| it.routing.export),
    );
    assert!(Arc::ptr_eq(&policies[0], &policies[1]) && policies[0] != policies[2]);
}

#[test]
fn what_cannot_work_is_refused_with_its_cause() {
    let route = "[[static]]\nprefix = '10.0.0.0/8'\n";
    for (rest, expected) in [
        (route.to_owned(), "exactly one of"),
        (
            format!("{route}discard = true\nvia = '192.0.2.2'"),
            "exactly one of",
        ),
        (
            format!("{route}discard = true\n{route}discard = true"),
            "already",
        ),
        (format!("{route}via = 'fe80::1'"), "needs an `interface`"),
        (
            "[[static]]\nprefix = '::/0'\nvia = '192.0.2.2'".into(),
            "IPv6 gateway",
        ),
        (
            format!("{route}via = 'fe80::1%eth0'"),
            "and interface = \"eth0\"",
        ),
        (
            format!("{route}via = '192.0.2.2'\n{route}discard = true\ninstall = false"),
            "the same `install`",
        ),
        ("[fib]\ntable = 255".into(), "the kernel's own"),
        ("[[neighbor]]\nasn = 1".into(), "an `interface` alone"),
        (
            "[[neighbor]]\nasn = 'any'\nrange = '10.0.0.0/8'".into(),
            "\"external\"",
        ),
        (
            "[[neighbor]]\nasn = 1\nrange = '192.0.2.0/24'\nmd5-password = 'x'".into(),
            "needs one too",
        ),
        (
            "import = 'p'\n[[policy.p]]\nset-med = 'igp-cost'".into(),
            "only an export policy",
        ),
        (
            "import = 'p'\n[[policy.p]]\nset-med = '{m}'".into(),
            "(for neighbor 192.0.2.2)",
        ),
        (
            "import = 'p'\n[[policy.p]]\nfallback = true".into(),
            "only for [redistribute]",
        ),
        (
            "hold-time = 8\nkeepalive-time = 3".into(),
            "a third of the hold time",
        ),
        (
            "[rpki]\ncaches = ['a:1']\nretry = 0".into(),
            "retry is from 1 to 7200",
        ),
        (
            "[group.a]\ngroup = 'b'\n[group.b]\ngroup = 'a'".into(),
            "lies inside itself",
        ),
        ("[group.a]\ngroup = 'b'".into(), "no group is named"),
        (
            "[mrt]\ndirectory = 'a'\ntable-interval = 0".into(),
            "from 1 to 86400",
        ),
        (
            "[[bfd]]\naddress = 'fe80::1'".into(),
            "needs an `interface`",
        ),
        (
            "[[bfd]]\naddress = '192.0.2.9'\nlocal-address = '::1'".into(),
            "of the neighbor's family",
        ),
        (
            "[[bfd]]\naddress = '192.0.2.9'\nmultiplier = 0".into(),
            "from 1 to 255",
        ),
        (
            "[[bfd]]\naddress = '192.0.2.9'\n[[bfd]]\naddress = '::ffff:192.0.2.9'".into(),
            "has BFD twice",
        ),
        (
            "[[neighbor]]\naddress = '192.0.2.9'\nasn = 9\n[[bfd]]\naddress = '192.0.2.9'".into(),
            "a BGP neighbor",
        ),
        (
            format!("hostname = '{}'", "a".repeat(65)),
            "1 to 64 letters",
        ),
        ("variables.neighbor-as = 1".into(), "built-in"),
    ] {
        let error = load(format!("{MINIMAL}{rest}")).unwrap_err();
        assert!(error.contains(expected), "{rest}: {error}");
    }
}

#[test]
fn a_probe_is_inherited_and_can_be_turned_off_and_its_mistakes_are_named() {
    let with = |probe: &str| {
        load(format!(
            "{MINIMAL}[group.g]\nprobe.targets = ['::ffff:198.51.100.1', '198.51.100.1']\n\
             [[neighbor]]\naddress = '192.0.2.3'\nasn = 64502\ngroup = 'g'\n{probe}"
        ))
    };
    let probe = |text| with(text).unwrap().neighbors.pop().unwrap().probe;
    assert_eq!(
        probe("").unwrap().targets,
        [std::net::IpAddr::from([198, 51, 100, 1])]
    );
    assert_eq!(probe("probe.targets = []"), None);
    for (text, cause) in [
        ("probe = true", "a table such as"),
        ("probe = {}", "targets"),
        (
            "probe.targets = ['224.0.0.1']",
            "a host beyond the neighbor",
        ),
        ("probe.targets = ['fe80::1']", "a host beyond the neighbor"),
        (
            "probe = { targets = ['::2'], interval-ms = 1 }",
            "from 50 to 60000 ms",
        ),
        (
            "probe = { targets = ['::2'], multiplier = 1 }",
            "from 2 to 255",
        ),
        (
            "[fib]\npredictive-reroute = true",
            "needs `fib.enabled = true`",
        ),
        (
            "[fib]\npredictive-reroute = 'yes'",
            "true, false or \"report\"",
        ),
        ("[fib]\npredictive-max-share = 75", "from 0 to 1"),
    ] {
        let error = with(text).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_group_takes_what_it_lacks_from_its_own_group() {
    let policy = "[[policy.p]]\nadd-community = '{a}:{b}'\naction = 'accept'\n";
    let mut nested = load(format!(
        "{MINIMAL}group = 'ams'\n{policy}\
         [group.ams]\ngroup = 'peers'\nhold-time = 9\nvariables.a = 2\n\
         [group.peers]\nhold-time = 30\nimport = 'p'\nvariables = {{ a = 1, b = 1 }}"
    ))
    .unwrap();
    assert_eq!(
        std::mem::take(&mut nested.neighbors[0].groups),
        ["ams", "peers"]
    );
    let flat =
        format!("{MINIMAL}hold-time = 9\nimport = 'p'\nvariables = {{ a = 2, b = 1 }}\n{policy}");
    assert_eq!(nested.neighbors, load(flat).unwrap().neighbors);
}

use std::time::Duration;

use pbgp_wire::Family;

use super::*;

mod edge;

const MINIMAL: &str = r#"asn = 64500
router-id = "192.0.2.1"

[[neighbor]]
address = "192.0.2.2"
asn = 64501
"#;

fn load(bytes: impl AsRef<[u8]>) -> Result<Config, String> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("pbgpd.toml");
    std::fs::write(&path, bytes).unwrap();
    Config::load(&path).map_err(|error| error.to_string())
}

#[test]
fn defaults_are_the_documented_ones() {
    let config = load(MINIMAL).unwrap();
    assert_eq!(config.control_socket, Path::new("/run/pbgp/pbgpd.sock"));
    assert_eq!(
        config.listen,
        ["0.0.0.0:179", "[::]:179"].map(|text| text.parse().unwrap())
    );
    assert!(!config.router.install_routes);
    let NeighborConfig {
        session,
        routing,
        transport,
        ..
    } = &config.neighbors[0];
    assert_eq!(
        (session.hold_time, session.families, session.passive),
        (90, Family::Ipv4.into(), false)
    );
    assert_eq!(
        (
            routing.import.constant(),
            routing.export.constant(),
            routing.mrai
        ),
        (Some(false), Some(false), Duration::ZERO)
    );
    assert_eq!((transport.port, transport.hops), (179, 1));
    assert_eq!(config.warnings.len(), 2);
    assert_eq!(config.neighbors[0].routing.prefix_limit, 16_000_000);

    let internal = load(MINIMAL.replace("64501", "64500")).unwrap();
    assert_eq!(
        (
            internal.neighbors[0].routing.export.constant(),
            internal.warnings.len()
        ),
        (Some(true), 0)
    );
}

#[test]
fn spelling_out_defaults_changes_nothing() {
    let defaults = "port = 179\nhold-time = 90\nmrai = 0\nfamilies = [\"ipv4\"]\nmultihop = 1\npassive = false\n";
    assert_eq!(
        load(format!("version = 1\n{MINIMAL}{defaults}")),
        load(MINIMAL)
    );
}

#[test]
fn bfd_has_defaults_and_follows_the_hops() {
    let bfd = |keys: &str| load(format!("{MINIMAL}{keys}")).unwrap().neighbors[0].bfd;
    assert_eq!((bfd(""), bfd("bfd = false")), (None, None));
    let spelt = "bfd = { interval-ms = 300, multiplier = 3, multihop = false, hold-down = 2 }";
    assert_eq!(bfd("bfd = true"), bfd(spelt));
    assert_eq!(bfd(&format!("multihop = 2\n{spelt}")), bfd(spelt));
    assert!(bfd("multihop = 2\nbfd = true").unwrap().is_multihop);
    assert_eq!(bfd("group = \"g\"\n[group.g]\nbfd = true"), bfd(spelt));
}

#[test]
fn relative_paths_start_at_the_file() {
    let config = Config::parse(
        &format!("{MINIMAL}[rank]\nfile = \"rank.tsv\""),
        Path::new("/etc/pbgp/pbgpd.toml"),
    );
    assert_eq!(
        config.ok().and_then(|config| config.rank_file),
        Some("/etc/pbgp/rank.tsv".into())
    );
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let wide =
        |text: String, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let saved: [Vec<u8>; 6] = [
        format!("\u{feff}{MINIMAL}").into(),
        MINIMAL.replace('\n', "\r\n").into(),
        MINIMAL.replace('\n', "\r").into(),
        wide(format!("\u{feff}{MINIMAL}"), u16::to_le_bytes),
        wide(MINIMAL.into(), u16::to_be_bytes),
        [b"# caf\xe9\n", MINIMAL.as_bytes()].concat(),
    ];
    for bytes in saved {
        assert_eq!(load(bytes), load(MINIMAL));
    }
}

#[test]
fn a_mistake_is_named_with_its_line() {
    let in_a_neighbor = [
        ("colour = 1", "unknown field `colour`"),
        ("hold-time = 2", "at least 3 seconds"),
        ("hold-time = 70000", "expected u16"),
        ("bfd = 50", "expected true, false, or a table"),
        ("bfd = { interval = 50 }", "unknown field `interval`"),
        ("bfd = { interval-ms = 9 }", "from 10 to 60000 ms"),
        ("bfd = { multiplier = 0 }", "from 1 to 255"),
        ("bfd = { multiplier = 256 }", "from 1 to 255"),
        ("bfd = { hold-down = 3601 }", "from 0 to 3600 seconds"),
        ("mrai = -1", "from 0 to 3600"),
        ("add-path-share = 90", "write 90% as 0.9"),
        ("mrai-exempt-share = nan", "from 0 to 1"),
        ("add-path-send = \"best\"", "`none`, `backup`, `all`"),
        ("add-path-send = true", "`none`, `backup` or `all`"),
        ("best-external = true", "in the same AS"),
        ("mrai = nan", "from 0 to 3600"),
        ("import = \"all\"", "no policy is named \"all\""),
        ("families = []", "at least one family"),
        ("families = [\"ip\"]", "`ipv4` or `ipv6`"),
        ("local-address = \"::1\"", "the neighbor's family"),
        ("route-reflector-client = true", "same AS"),
        ("interface = \"eth0\"", "only a link-local neighbor"),
        ("passive = yes", "quoted"),
    ];
    let at_the_top = [
        ("version = 2\nfuture = true", "version 1"),
        ("networks = [\"10.0.0.1/8\"]", "the network is 10.0.0.0/8"),
        ("networks = [\"ten\"]", "expected a prefix"),
        ("listen = [\"10.0.0.1\"]", "socket address"),
    ];
    let another = |address| format!("{MINIMAL}[[neighbor]]\naddress = \"{address}\"\nasn = 1\n");
    let cases = (in_a_neighbor
        .map(|(line, cause)| (format!("{MINIMAL}{line}\n"), 7, cause))
        .into_iter())
    .chain(at_the_top.map(|(line, cause)| (format!("{line}\n{MINIMAL}"), 1, cause)))
    .chain([
        (MINIMAL.replace("64501", "0"), 6, "reserved"),
        (MINIMAL.replace("192.0.2.1", "0.0.0.0"), 2, "router id"),
        (MINIMAL.replace("asn = 64501", ""), 4, "missing field `asn`"),
        (another("192.0.2.2"), 8, "configured twice"),
        (another("fe80::1"), 8, "needs an `interface`"),
        (another("224.0.0.1"), 8, "no host"),
    ]);
    for (text, line, cause) in cases {
        let error = load(&text).unwrap_err();
        assert!(
            error.contains(&format!("pbgpd.toml:{line}:")) && error.contains(cause),
            "{text}\n{error}"
        );
    }
    assert!(
        load("")
            .unwrap_err()
            .contains("pbgpd.toml: missing field `asn`")
    );
}

#[test]
fn a_group_gives_its_keys_to_members_that_lack_them() {
    let group =
        "[group.transit]\nasn = 64501\nhold-time = 9\npassive = true\nimport = \"accept-all\"\n";
    let member = MINIMAL.replace("asn = 64501", "group = \"transit\"\npassive = false");
    let mut inherited = load(format!("{member}{group}"));
    assert_eq!(
        std::mem::take(&mut inherited.as_mut().unwrap().neighbors[0].groups),
        ["transit"]
    );
    assert_eq!(
        inherited,
        load(format!("{MINIMAL}hold-time = 9\nimport = \"accept-all\""))
    );
    let mistakes = [
        (member.clone(), ":6:", "no group is named"),
        (
            format!("{member}{}", group.replace('9', "1")),
            ":10:",
            "at least 3 seconds",
        ),
        (
            format!("{MINIMAL}[group.unused]\ncolour = 1"),
            ":8:",
            "unknown field",
        ),
        (
            format!("{MINIMAL}[group.unused]\naddress = \"::1\""),
            ":8:",
            "a group has no",
        ),
    ];
    for (text, line, cause) in mistakes {
        let error = load(text).unwrap_err();
        assert!(error.contains(line) && error.contains(cause), "{error}");
    }
}

#[test]
fn an_endless_file_is_refused() {
    let error = Config::load(Path::new("/dev/zero")).unwrap_err();
    assert!(error.to_string().ends_with("over the limit of 16 MiB"));
}

#[test]
fn the_packaged_example_is_valid() {
    let config = load(include_str!(
        "../../../packaging/examples/dual-transit.toml"
    ))
    .unwrap();
    assert_eq!((config.neighbors.len(), config.warnings), (6, Vec::new()));
}

#[test]
fn every_example_in_the_manual_is_valid() {
    let pages = [
        include_str!("../../../README.md"),
        include_str!("../../../docs/configuration.md"),
        include_str!("../../../docs/policy.md"),
        include_str!("../../../docs/own-routes.md"),
        include_str!("../../../docs/shadow.md"),
        include_str!("../../../docs/sessions.md"),
        include_str!("../../../docs/monitoring.md"),
        include_str!("../../../docs/quick-start.md"),
    ];
    for page in pages {
        let examples: Vec<_> = page
            .split("```toml\n")
            .skip(1)
            .filter_map(|rest| rest.split("```").next())
            .collect();
        assert!(!examples.is_empty());
        examples
            .into_iter()
            .for_each(|example| assert_eq!(load(example).unwrap().warnings, [""; 0]));
    }
}

#[test]
fn no_mistake_shows_a_password() {
    let lines = [
        "md5-password = \"hunter2\"\nhold-time = 1",
        "hold-time = 1 # md5-password = \"hunter2\"",
        "md5-password = \"hunter2",
        "md5-password = hunter2",
        "md5-password = 20002",
        "md5-password = [\"hunter2\"]",
        "md5-password = \"\"\"\nhunter2\\q\"\"\"",
        "md5-password = \"hunter2\"\nmd5-password = \"hunter2\"",
        "md5-password = \"hunter2\"\nmd5-password-file = \"key\"",
        "md5-pasword = \"hunter2\"",
        "Password = \"hunter2\"",
        &format!("md5-password = \"{}\"", "hunter2".repeat(12)),
    ];
    for line in lines {
        let error = load(format!("{MINIMAL}{line}")).unwrap_err();
        assert!(
            !error.contains("hunter2") && !error.contains("20002"),
            "{error}"
        );
        assert!(
            error.contains("pbgpd.toml:7:") || error.contains("pbgpd.toml:8:"),
            "{error}"
        );
    }
    let config = load(format!("{MINIMAL}md5-password = \"hunter2\"")).unwrap();
    let shown = format!("{:?}", config.neighbors[0].transport);
    assert!(shown.contains("password: Some(Password(..))"), "{shown}");
}

#[test]
fn a_password_file_reads_the_same_however_it_was_saved() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("key");
    let from_file = |bytes: &[u8]| {
        std::fs::write(&path, bytes).unwrap();
        load(format!("{MINIMAL}md5-password-file = {path:?}")).map(|config| config.neighbors)
    };
    let inline = load(format!("{MINIMAL}md5-password = \"a b\"")).map(|config| config.neighbors);
    for bytes in [
        &b"a b"[..],
        b"a b\n",
        b"\xef\xbb\xbfa b \r\n\r\n",
        b"\xff\xfea\0 \0b\0\r\0\n\0",
    ] {
        assert_eq!(from_file(bytes), inline);
    }
    for bytes in [&b"\n"[..], b"hunter2\nhunter3", &[b'x'; 81]] {
        let error = from_file(bytes).unwrap_err();
        assert!(
            error.contains("one line of 1 to 80 bytes") && !error.contains("hunter"),
            "{error}"
        );
    }
}

#[test]
fn protocol_keys_that_make_no_sense_are_refused() {
    let link_local = |interface| {
        format!("[[neighbor]]\naddress = \"fe80::1\"\nasn = 1\ninterface = \"{interface}\"\n")
    };
    for (lines, complaint) in [
        ("local-role = \"transit\"", "expected one of \"provider\""),
        ("require-role = true", "needs a `local-role`"),
        ("max-prefixes-restart = 5", "needs `max-prefixes`"),
        ("max-prefixes = 0", "nonzero"),
        ("send-hold-time = 90", "longer than the hold time"),
        ("graceful-restart = \"yes\"", "true, false or \"helper\""),
        ("restart-time = 4096", "1 to 4095"),
        (
            "families = [\"ipv6\"]\nextended-next-hop = true",
            "add \"ipv4\"",
        ),
        (
            "[[neighbor]]\naddress = \"192.0.2.3\"\nasn = 64500\nlocal-role = \"peer\"",
            "only an eBGP session",
        ),
        (
            &(link_local("a") + &link_local("b") + "md5-password = \"x\""),
            "the same MD5 password",
        ),
    ] {
        let error = load(format!("{MINIMAL}{lines}")).unwrap_err();
        assert!(error.contains(complaint), "{error}");
    }
}

#[test]
fn spelling_out_the_protocols_defaults_changes_nothing() {
    let defaults = "require-role = false\nttl-security = false\nsend-hold-time = 480\nextended-messages = true\n\
        extended-next-hop = false\ngraceful-restart = false\nrestart-time = 120\nstale-time = 360\n[fib]\nadopt-time = 120";
    assert_eq!(load(format!("{MINIMAL}{defaults}")), load(MINIMAL));
}

#[test]
fn a_share_that_can_have_no_effect_draws_a_warning() {
    let warnings = |keys: &str| {
        load(MINIMAL.replace("64501", "64500") + keys)
            .unwrap()
            .warnings
            .concat()
    };
    assert!(warnings("add-path-share = 0.9").contains("without add-path-send"));
    assert!(warnings("mrai-exempt-share = 1").contains("without mrai"));
    let keys = "mrai = 5\nmrai-exempt-share = 0.9\n";
    assert!(warnings(keys).contains("without a [rank]"));
    assert_eq!(warnings(&format!("{keys}[rank]\nfile = \"rank\"")), "");
}

#[test]
fn the_first_released_version_still_means_the_same() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../released/5a50279/daemon");
    let config = Config::load(&folder.join("pbgpd.toml")).unwrap();
    assert_eq!(
        (config.networks.len(), config.install.max_paths.get()),
        (2, 2)
    );
    let [transit, client] = &config.neighbors[..] else {
        panic!("not two neighbors")
    };
    assert_eq!(
        (transit.routing.import.name(), transit.session.hold_time),
        ("from-transit", 30)
    );
    assert_eq!(
        (transit.routing.prefix_limit, transit.limit_restart),
        (1000, Some(Duration::from_secs(60)))
    );
    assert_eq!(
        (
            client.routing.reflector_client,
            client.transport.hops,
            client.routing.mrai
        ),
        (true, 4, Duration::from_secs(5))
    );
}

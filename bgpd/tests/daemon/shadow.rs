//! pbgpd in the shadow of another daemon, which gives it all its paths.

use std::net::Ipv4Addr;

use pbgp_lab::{AddPathSend, Daemon, NeighborConfig, RouterConfig, wait_until};

use crate::site::{BACKUP, Link, PRIMARY, Site, prefix, reload};

const MANUAL: &str = include_str!("../../../docs/shadow.md");

fn shadow(daemon: Daemon) {
    let site = Site::new();
    let Link { near, far } = &site.links[2];
    let mut config = RouterConfig::new(64500, Ipv4Addr::new(198, 18, 0, 9));
    let provider = |index: usize| NeighborConfig {
        passive: true,
        ..NeighborConfig::new(site.links[index].far.ipv4, Site::asn(index))
    };
    let mirror = NeighborConfig {
        add_path_send: AddPathSend::All,
        reflector_client: true,
        import: false,
        passive: true,
        ..NeighborConfig::new(far.ipv4, 64500)
    };
    config.neighbors = vec![provider(PRIMARY), provider(BACKUP), mirror];
    let router = daemon
        .find()
        .unwrap()
        .start(&site.namespace, &config)
        .unwrap();
    let table = ["10.1.0.0/16", "10.2.0.0/16", "10.3.0.0/16"].map(prefix);
    let _providers = [(PRIMARY, &table[..]), (BACKUP, &table[..2])].map(|(index, prefixes)| {
        let attempt = || {
            site.script(index)
                .connect(
                    &site.links[index].far.namespace,
                    site.links[index].far.ipv4,
                    (site.links[index].near.ipv4, 179),
                )
                .ok()
        };
        let neighbor = pbgp_lab::wait_for("a session", attempt).unwrap();
        site.announce(index, &neighbor, prefixes);
        neighbor
    });

    let shadow = Site::with_links(far.namespace.clone(), 0);
    let example = MANUAL
        .split("```toml\n")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    let example = example
        .replace("192.0.2.1", &near.ipv4.to_string())
        .replace("/var/lib/pbgp-sampler/", "");
    let example = format!("control-socket = 'control'\n{example}");
    shadow.configure(&example);
    shadow.replace(
        "rank.tsv",
        "# pbgp-rank 1\n10.1.0.0/16\t4\t1\n10.2.0.0/16\t3\t1\n10.3.0.0/16\t1\t1\n",
    );
    let pbgpd = shadow.start();
    shadow.wait_for_shown("neighbors", "/0/received_paths", 5);
    shadow.wait_for_shown("exposure", "/neighbors/0/share_without_backup", 0.125);
    shadow.wait_for_shown(
        "exposure",
        "/next_hops/0/address",
        site.links[PRIMARY].far.ipv4.to_string(),
    );

    let dump = router.file("table.mrt");
    let (dumped, flag) = match daemon {
        Daemon::Bird => (
            router.control(&format!(
                "mrt dump table master4 to \"{}\" where source != RTS_DEVICE",
                dump.display()
            )),
            "",
        ),
        _ => (
            router.configure(&[&format!("dump bgp routes-mrt {}", dump.display())]),
            " --unordered",
        ),
    };
    dumped.unwrap();
    let wait_for_diff = |text: &str| {
        let diff = || shadow.said(&format!("diff {}{flag}", dump.display()));
        let waited = wait_until(text, || diff().contains(text));
        assert!(waited.is_ok(), "{}", diff());
    };
    wait_for_diff("compared: 3 prefixes, 100.00% of the traffic\ndifferent: 0 prefixes");
    let policy = "import = 'p'\n[[policy.p]]\nif.prefix = '10.2.0.0/16'\nif.origin-as = 64502\nset-local-pref = 200\n[[policy.p]]\naction = 'accept'";
    shadow.configure(&(example + policy));
    reload(&pbgpd);
    wait_for_diff("different: 1 prefix, 37.50% of the traffic");
    assert_eq!(shadow.ip("route show proto 179"), "");
}

#[test]
fn in_the_shadow_of_bird() {
    shadow(Daemon::Bird);
}

#[test]
fn in_the_shadow_of_frr() {
    shadow(Daemon::Frr);
}

//! Probes, and `pbgpctl avoid`. Each neighbor's own host holds the target.

use std::net::IpAddr;
use std::time::UNIX_EPOCH;

use ipnet::IpNet;
use pbgp_lab::{Neighbor, Process, wait_until};
use pbgp_wire::Community;

use crate::site::{BACKUP, CUSTOMER, PRIMARY, Site, prefix, reload, wait_for_log};

struct Probed {
    site: Site,
    daemon: Process,
    providers: [Neighbor; 2],
    target: IpAddr,
    table: [IpNet; 2],
}

impl Probed {
    fn new(target: &str, keys: &str) -> Self {
        let (site, target) = (Site::new(), target.parse::<IpAddr>().unwrap());
        for interfaces in [
            "all",
            "default",
            &site.links[PRIMARY].near.name,
            &site.links[BACKUP].near.name,
        ] {
            site.namespace
                .set_sysctl(&format!("net/ipv4/conf/{interfaces}/rp_filter"), "0")
                .unwrap();
        }
        let probe = format!(
            "probe = {{ targets = [\"{target}\"], interval-ms = 50, multiplier = 10, {keys} }}\npassive"
        );
        site.configure(&site.standard_config().replacen("passive", &probe, 1));
        let (daemon, table) = (site.start(), [prefix("20.0.0.0/24"), target.into()]);
        let providers = [PRIMARY, BACKUP].map(|index| {
            site.links[index]
                .far
                .namespace
                .add_loopback_address(target)
                .unwrap();
            let neighbor = site.connect(index);
            site.announce(index, &neighbor, &table);
            neighbor
        });
        site.wait_for_shown(
            "neighbors",
            "/0/probe/witnesses/0",
            site.gateway(BACKUP, table[1]).to_string(),
        );
        let probed = Self {
            site,
            daemon,
            providers,
            target,
            table,
        };
        probed.wait_for("answering", PRIMARY);
        probed
    }

    fn darken(&self, index: usize) {
        self.site.links[index]
            .far
            .drop_incoming_to(self.target, UNIX_EPOCH)
            .unwrap();
    }

    fn wait_for(&self, state: &str, way: usize) {
        self.site
            .wait_for_shown("neighbors", "/0/probe/state", state);
        self.site.wait_for_kernel(way, &self.table);
    }
}

#[test]
fn a_black_hole_is_left_and_returned_to_with_its_session_up_in_both_families() {
    for target in ["198.18.253.1", "2001:2:0:fd::1"] {
        let probed @ Probed {
            site, providers, ..
        } = &Probed::new(target, "hold-down = 1");
        probed.darken(PRIMARY);
        probed.wait_for("failed", BACKUP);
        assert!(
            site.said("show neighbors")
                .contains("established (avoided)")
        );
        assert!(
            site.said("show route 20.0.0.0/24")
                .contains("its neighbor is avoided")
        );
        let events = site.show("events");
        let cause = format!("{} avoided", site.links[PRIMARY].far.ipv4);
        let event = events
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["causes"][0] == cause)
            .unwrap();
        assert!(
            event["detection_ms"].as_f64() > Some(400.0) && event["planned"] == false,
            "{event}"
        );

        // The route to the target now leads through the backup, and the echoes must not follow it.
        let sent = site.show("neighbors")[0]["probe"]["sent"].as_u64().unwrap();
        wait_until("more echoes", || {
            site.show("neighbors")[0]["probe"]["sent"].as_u64() > Some(sent + 5)
        })
        .unwrap();
        assert_eq!(site.show("neighbors")[0]["probe"]["state"], "failed");

        site.links[PRIMARY].far.accept_incoming().unwrap();
        probed.wait_for("answering", PRIMARY);
        assert_eq!(site.show("neighbors")[0]["probe"]["failures"], 1);
        providers[PRIMARY].check_open().unwrap();
    }
}

#[test]
fn silence_through_every_neighbor_moves_nothing() {
    let probed = Probed::new("198.18.253.1", "");
    probed.darken(BACKUP);
    probed.darken(PRIMARY);
    probed.wait_for("silent_everywhere", PRIMARY);
    wait_for_log(&probed.daemon, "nothing moves");
    assert_eq!(probed.site.show("neighbors")[0]["probe"]["failures"], 0);
}

#[test]
fn a_failed_neighbor_is_drained_stays_avoided_through_a_crash_and_returns_when_its_probe_is_removed()
 {
    let mut probed = Probed::new("198.18.253.1", "drain = true");
    probed.darken(PRIMARY);
    probed.wait_for("failed", BACKUP);
    let is_marked = |routes: &pbgp_lab::ReceivedRoutes| {
        (routes.get(&prefix("20.0.0.0/24"))).is_some_and(|it| {
            it.attributes
                .communities
                .contains(&Community::GRACEFUL_SHUTDOWN)
        })
    };
    probed.providers[PRIMARY]
        .wait_for_routes("the mark of RFC 8326", is_marked)
        .unwrap();

    let Probed {
        site,
        daemon,
        table,
        ..
    } = probed;
    wait_until("the mark to be saved", || {
        site.file("control.state").exists()
    })
    .unwrap();
    crate::site::crash(daemon);
    let (daemon, primary) = (site.start(), site.connect(PRIMARY));
    assert_eq!(site.show("neighbors")[0]["avoided"], true);
    site.announce(PRIMARY, &primary, &table);
    site.configure(&site.standard_config());
    reload(&daemon);
    site.wait_for_shown("neighbors", "/0/avoided", false);
    site.wait_for_kernel(PRIMARY, &table);
}

#[test]
fn avoid_lasts_its_time_or_until_it_is_undone() {
    let (site, table) = (Site::new(), [prefix("20.0.0.0/24")]);
    let daemon = site.start();
    let _neighbors = [PRIMARY, BACKUP, CUSTOMER].map(|index| {
        let neighbor = site.connect(index);
        site.announce(index, &neighbor, &table);
        neighbor
    });
    site.wait_for_shown("route 20.0.0.0/24", "/0/paths/2/best", false);
    site.said("avoid 64501 --for 1h");
    site.wait_for_kernel(BACKUP, &table);
    assert!(
        (3400..3600).contains(
            &site.show("neighbors")[0]["avoided_for_seconds"]
                .as_u64()
                .unwrap()
        )
    );
    site.said("unavoid 64501");
    site.wait_for_kernel(PRIMARY, &table);

    assert!(site.said("avoid 64501 --for 1").contains("avoided"));
    wait_for_log(&daemon, "the time to avoid it is over");
    site.wait_for_kernel(PRIMARY, &table);
    assert!(
        site.said("avoid 64501 --for 8days")
            .contains("from 1 second to 7 days")
    );
}

//! What an operator does and asks with pbgpctl.

use pbgp_lab::{Neighbor, Process, wait_until};
use pbgp_wire::{ErrorCode, Message};
use serde_json::{Value, json};

use crate::control::text;
use crate::site::{BACKUP, CUSTOMER, PRIMARY, Site, prefix, wait_for_log};

const ROUTES: [&str; 3] = ["192.0.2.0/24", "198.51.100.0/24", "2001:db8:99::/48"];

/// The primary has all three routes, and the backup the first.
fn dual_homed(site: &Site) -> (Process, Neighbor, Neighbor) {
    let daemon = site.start();
    let (primary, backup) = (site.connect(PRIMARY), site.connect(BACKUP));
    site.announce(PRIMARY, &primary, &ROUTES.map(prefix));
    site.announce(BACKUP, &backup, &[prefix(ROUTES[0])]);
    site.wait_for_shown("neighbors", "/0/received", 3);
    site.wait_for_shown("neighbors", "/1/accepted", 1);
    (daemon, primary, backup)
}

fn refusal(site: &Site, arguments: &str) -> String {
    let output = site.pbgpctl(arguments);
    assert!(
        !output.status.success() && output.stdout.is_empty(),
        "{output:?}"
    );
    String::from_utf8(output.stderr).unwrap()
}

fn column(list: &Value, pointer: &str) -> Value {
    list.as_array()
        .unwrap()
        .iter()
        .map(|item| item.pointer(pointer).cloned().unwrap_or_default())
        .collect()
}

#[test]
fn a_neighbors_routes_are_listed_before_and_after_policy() {
    let site = Site::new();
    let policy = "[[policy.in]]\nif.family = \"ipv6\"\naction = \"reject\"\n[[policy.in]]\nset-local-pref = 300\naction = \"accept\"\n";
    site.configure(
        &(site
            .standard_config()
            .replacen("import = \"accept-all\"", "import = \"in\"", 1)
            + policy),
    );
    let _running = dual_homed(&site);
    let _customer = site.connect(CUSTOMER);
    site.wait_for_shown("neighbor 198.18.3.2", "/advertised", 2);
    site.wait_for_shown("neighbor 198.18.1.2", "/accepted", 2);

    let list = |which: &str, pointer| column(&site.show(&format!("neighbor {which}")), pointer);
    assert_eq!(list("198.18.1.2 received", "/prefix"), json!(ROUTES));
    assert_eq!(
        list("198.18.1.2 received", "/paths/0/local_pref"),
        json!([null, null, null])
    );
    assert_eq!(
        list("198.18.1.2 accepted", "/paths/0/local_pref"),
        json!([300, 300])
    );
    assert_eq!(
        list("198.18.1.2 filtered", "/paths/0/reason"),
        json!(["rejected by policy in, rule 1"])
    );
    assert_eq!(
        list("198.18.2.2 received", "/paths/0/reason"),
        json!(["lower local preference"])
    );
    assert_eq!(
        list("198.18.3.2 advertised", "/paths/0/next_hop"),
        json!(["198.18.3.1", "198.18.3.1"])
    );
    assert!(
        text(&site, "show neighbor 198.18.1.2")
            .contains("import in: 2 accepted, 3 received of at most 16000000\n")
    );
    assert!(
        text(&site, "show neighbor 198.18.1.2 filtered")
            .ends_with("64501 (rejected by policy in, rule 1)\n")
    );
    assert!(
        refusal(&site, "show neighbor 192.0.2.9 received").contains("not a configured neighbor")
    );
}

#[test]
fn exposure_foretells_what_the_event_reports() {
    let site = Site::new();
    let [first, second, third] = ROUTES;
    site.replace(
        "rank.tsv",
        &format!("{first}\t4000\n{second}\t2000\n{third}\t1000\n203.0.113.0/24\t1000\n"),
    );
    let (_daemon, primary, _backup) = dual_homed(&site);
    site.wait_for_kernel(PRIMARY, &ROUTES.map(prefix));
    let exposed = json!({ "address": "198.18.1.2", "asn": 64501, "prefixes": 3, "share": 0.875, "prefixes_without_backup": 2, "share_without_backup": 0.375 });
    let mut shown = site.show("exposure");
    let next_hops = shown.as_object_mut().unwrap().remove("next_hops").unwrap();
    assert_eq!(
        column(&next_hops, "/without_backup/share"),
        json!([0.25, 0.125])
    );
    assert_eq!(
        shown,
        json!({ "assumed": false, "local_share": 0.0, "unrouted_share": 0.125, "neighbors": [exposed] })
    );
    assert!(
        text(&site, "show exposure")
            .contains("198.18.1.2 64501 87.50% 37.50% 3 2\nno route 12.50%\n")
    );

    // Or the loss could count as the same moment as the start.
    let is_over = || {
        column(&site.show("events"), "/ongoing")
            .as_array()
            .unwrap()
            .iter()
            .all(|ongoing| ongoing == false)
    };
    wait_until("the start to be over", is_over).unwrap();
    primary.close();
    site.wait_for_kernel(BACKUP, &[prefix(first)]);
    wait_until("the failover to be over", is_over).unwrap();
    let events = site.show("events");
    assert!(!events.to_string().contains("policy changed"));
    let event = events.as_array().unwrap().last().unwrap();
    assert_eq!(
        json!([event["causes"], event["restored"], event["unrouted"]]),
        json!([["198.18.1.2 down"], 1, 2])
    );
    let traffic = &event["traffic"];
    assert_eq!(
        json!([
            traffic["share"],
            traffic["unrouted_share"],
            traffic["restored_90_ms"]
        ]),
        json!([0.875, 0.375, null])
    );
    assert!(traffic["restored_50_ms"].is_number());
    assert!(text(&site, "show events").contains("87.50% affected, 37.50% left with no route"));
}

#[test]
fn a_neighbor_is_refreshed_cleared_disabled_and_enabled() {
    let site = Site::new();
    let (_daemon, mut primary, mut backup) = dual_homed(&site);
    text(&site, "refresh 198.18.1.2");
    let mut is_asked = false;
    wait_until("the request", || {
        primary
            .read(|_, message| is_asked |= matches!(message, Message::RouteRefresh(_)))
            .is_ok()
            && is_asked
    })
    .unwrap();
    assert!(refusal(&site, "refresh 198.18.3.2").contains("no session"));
    assert!(
        refusal(
            &site,
            &format!("clear 198.18.1.2 --message {}", "x".repeat(256))
        )
        .contains("255")
    );

    text(&site, "clear 198.18.2.2");
    assert_eq!(
        backup.wait_for_close().unwrap().unwrap().code,
        ErrorCode::ADMINISTRATIVE_RESET
    );
    assert_eq!(
        text(&site, "disable 198.18.1.2 --message works"),
        "neighbor 198.18.1.2 disabled\n"
    );
    let cease = primary.wait_for_close().unwrap().unwrap();
    assert_eq!(
        (cease.code, &cease.data[..]),
        (ErrorCode::ADMINISTRATIVE_SHUTDOWN, &b"\x05works"[..])
    );
    text(&site, "reload");
    site.wait_for_shown("neighbors", "/0/halted", "disabled");
    text(&site, "enable 198.18.1.2");
    let _primary = site.connect(PRIMARY);
    site.wait_for_shown("neighbors", "/0/state", "established");
}

#[test]
fn a_dry_run_says_what_would_change_and_changes_nothing() {
    let site = Site::new();
    let _running = dual_homed(&site);
    assert_eq!(text(&site, "reload --dry-run"), "nothing would change\n");
    let config = site
        .standard_config()
        .replacen("passive = true", "passive = true\nlocal-pref = 5", 1)
        .replace("198.18.2.2", "198.18.2.3");
    site.configure(&format!(
        "networks = [\"203.0.113.0/24\"]\n{config}hold-time = 9"
    ));
    assert_eq!(
        text(&site, "reload --dry-run"),
        "this is what would change\n\
         network 203.0.113.0/24: added\n\
         neighbor 198.18.1.2: updated (local-pref)\n\
         neighbor 198.18.2.3: added\n\
         neighbor 198.18.3.2: session reset (hold-time)\n\
         neighbor 198.18.2.2: removed\n\
         of 4 prefixes:\n\
         would change 4 prefixes\n\
         would go another way 1 prefix\n\
         would have no route 0 prefixes\n\
         would be advertised otherwise 1 prefix\n"
    );
    assert_eq!(site.show("neighbors")[BACKUP]["state"], "established");
    site.configure("asn = \"many\"");
    assert!(refusal(&site, "reload").contains("pbgpd.toml:1:"));
}

#[test]
fn a_reload_on_trial_is_undone_unless_confirmed() {
    let site = Site::new();
    let (daemon, _primary, _backup) = dual_homed(&site);
    site.configure(&site.standard_config().replacen(
        "import = \"accept-all\"",
        "import = \"reject-all\"",
        1,
    ));
    let import = || site.show("neighbors")[PRIMARY]["import"].clone();

    text(&site, "reload --confirm 1");
    wait_for_log(&daemon, "rolled back");
    site.wait_for_kernel(PRIMARY, &ROUTES.map(prefix));
    for (verdict, policy) in [("rollback", "accept-all"), ("confirm", "reject-all")] {
        text(&site, "reload --confirm 3600");
        site.wait_for_kernel(BACKUP, &[prefix(ROUTES[0])]);
        assert!(refusal(&site, "reload").contains("an earlier reload awaits"));
        text(&site, verdict);
        assert_eq!(import(), policy);
    }
    assert!(refusal(&site, "rollback").contains("no reload awaits"));
    assert!(!daemon.stderr().contains("session down"));
}

#[test]
fn a_command_for_a_group_reaches_the_members_of_the_groups_inside_it() {
    let site = Site::new();
    site.configure(
        &(site.standard_config() + "group = 'ams'\n[group.ams]\ngroup = 'peers'\n[group.peers]"),
    );
    let _daemon = site.start();
    assert!(site.pbgpctl("disable peers").status.success());
    site.wait_for_shown("neighbors", "/2/halted", "disabled");
    let shown = site.show("neighbors");
    assert!(shown[2]["group"] == "ams" && shown[0]["halted"].is_null());
}

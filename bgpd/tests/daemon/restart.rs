//! Restarts, ours and a neighbor's, and the refresh that uses the same stale marks.

use ipnet::IpNet;
use pbgp_lab::{Neighbor, Process, Script, Signal};
use pbgp_wire::{
    Capability, Community, ErrorCode, Families, Family, GracefulRestart, LongLivedRestart,
    Notification, RouteRefresh, write_end_of_rib,
};

use crate::site::{BACKUP, CUSTOMER, PRIMARY, Site, crash, prefix, wait_for_log, wait_for_table};

const OFFER: GracefulRestart = GracefulRestart {
    covers_notifications: false,
    has_restarted: false,
    restart_time: 600,
    families: Families::ALL,
    forwarding: Families::ALL,
};

/// The first two outlast each restart.
fn table() -> [IpNet; 4] {
    [
        "192.0.2.0/24",
        "2001:db8:1::/48",
        "198.51.100.0/24",
        "2001:db8:2::/48",
    ]
    .map(prefix)
}

/// Every neighbor has `keys`.
fn site_with(adopt_time: u16, keys: &str) -> Site {
    let site = Site::new();
    let config = site
        .standard_config()
        .replace(
            "[fib]\n",
            &format!("[fib]\nadopt-time = {adopt_time}\nreconnect-time = {adopt_time}\n"),
        )
        .replace("passive = true\n", &format!("passive = true\n{keys}\n"));
    site.configure(&config);
    site
}

fn connect(site: &Site, index: usize, capability: Capability) -> Neighbor {
    let script = Script {
        capabilities: vec![capability],
        ..site.script(index)
    };
    site.connect_as(index, &script)
}

fn graceful(site: &Site, index: usize, offer: GracefulRestart, prefixes: &[IpNet]) -> Neighbor {
    let neighbor = connect(site, index, Capability::GracefulRestart(offer));
    site.announce(index, &neighbor, prefixes);
    neighbor
}

fn finish(neighbor: &Neighbor) {
    let mut markers = Vec::new();
    Families::ALL
        .iter()
        .for_each(|family| write_end_of_rib(&mut markers, family));
    neighbor.send(&markers).unwrap();
}

fn our_offer(neighbor: &Neighbor) -> Option<GracefulRestart> {
    neighbor
        .remote_open()
        .capabilities
        .iter()
        .find_map(|capability| match capability {
            Capability::GracefulRestart(offer) => Some(*offer),
            _ => None,
        })
}

/// Leaves the primary's table in the kernel, and starts pbgpd again.
fn crash_and_start(site: &Site) -> Process {
    let mut daemon = site.start();
    let primary = graceful(site, PRIMARY, OFFER, &table());
    // Nobody else is there, so a cold start that waited would not get this far.
    site.wait_for_kernel(PRIMARY, &table());
    let cold = our_offer(&primary).unwrap_or_default();
    assert_eq!(
        (cold.has_restarted, cold.forwarding),
        (false, Families::NONE)
    );
    daemon.signal(Signal::SIGKILL).unwrap();
    daemon.wait().unwrap();
    site.start()
}

#[test]
fn adopted_routes_stay_until_every_neighbor_has_sent_its_own() {
    let site = site_with(600, "");
    let daemon = crash_and_start(&site);
    let primary = graceful(&site, PRIMARY, OFFER, &table()[..2]);
    assert_eq!(our_offer(&primary), None);
    let (backup, mut customer) = (site.connect(BACKUP), site.connect(CUSTOMER));
    finish(&primary);
    finish(&backup);
    customer
        .wait_for_routes("routes, which nothing defers", |routes| routes.len() == 2)
        .unwrap();
    site.wait_for_kernel(PRIMARY, &table());
    finish(&customer);
    site.wait_for_kernel(PRIMARY, &table()[..2]);
    wait_for_log(&daemon, "every neighbor has sent its routes");
}

#[test]
fn adopted_routes_do_not_wait_for_ever() {
    let site = site_with(1, "graceful-restart = true");
    let daemon = crash_and_start(&site);
    let _backup = graceful(&site, BACKUP, OFFER, &table()[..2]);
    site.wait_for_kernel(BACKUP, &table()[..2]);
    wait_for_log(&daemon, "no End-of-RIB within adopt-time");
}

#[test]
fn a_graceful_restart_decides_nothing_from_half_a_table() {
    let site = site_with(600, "graceful-restart = true");
    let _daemon = crash_and_start(&site);
    let also_restarted = GracefulRestart {
        has_restarted: true,
        ..OFFER
    };
    let mut customer = graceful(&site, CUSTOMER, also_restarted, &[]);
    let expected = GracefulRestart {
        restart_time: 120,
        ..also_restarted
    };
    assert_eq!(our_offer(&customer), Some(expected));

    let backup = graceful(&site, BACKUP, OFFER, &table()[..2]);
    finish(&backup);
    site.wait_for_shown("neighbors", "/1/received", 2);
    let primary = graceful(&site, PRIMARY, OFFER, &table()[..2]);
    site.wait_for_shown("neighbors", "/0/received", 2);
    site.wait_for_kernel(PRIMARY, &table());
    let routes = customer.routes().unwrap();
    assert!(routes.is_empty() && !routes.has_end_of_rib(Family::Ipv4));

    // The customer waits for us, so we must not wait for it.
    finish(&primary);
    let routes = customer
        .wait_for_routes("End-of-RIB", |routes| {
            Families::ALL
                .iter()
                .all(|family| routes.has_end_of_rib(family))
        })
        .unwrap();
    let lengths: Vec<_> = routes
        .iter()
        .map(|(_, route)| route.attributes.as_path.length())
        .collect();
    assert_eq!(lengths, [2, 2]);
    finish(&customer);
    site.wait_for_kernel(PRIMARY, &table()[..2]);
}

#[test]
fn losing_the_link_of_adopted_routes_ends_the_deferral() {
    let site = site_with(600, "graceful-restart = true");
    let _daemon = crash_and_start(&site);
    let _backup = graceful(&site, BACKUP, OFFER, &table());
    site.links[PRIMARY].far.set_down().unwrap();
    site.wait_for_kernel(BACKUP, &table());
}

#[test]
fn a_restarting_neighbor_keeps_its_routes_until_end_of_rib() {
    let site = site_with(600, "graceful-restart = \"helper\"");
    let daemon = site.start();
    let primary = graceful(&site, PRIMARY, OFFER, &table());
    assert_eq!(our_offer(&primary).unwrap().families, Families::NONE);
    site.wait_for_kernel(PRIMARY, &table());
    primary.close();
    wait_for_log(&daemon, "its routes stay while it restarts");

    let backup = site.connect(BACKUP);
    let own = prefix("203.0.113.0/24");
    site.announce(BACKUP, &backup, &[own]);
    let mut primary = graceful(&site, PRIMARY, OFFER, &table()[..2]);
    primary
        .wait_for_routes("what it missed", |routes| routes.get(&own).is_some())
        .unwrap();
    backup.withdraw(&[own]).unwrap();
    site.wait_for_kernel(PRIMARY, &table());
    finish(&primary);
    site.wait_for_kernel(PRIMARY, &table()[..2]);
}

#[test]
fn stale_routes_go_with_the_link_the_timer_or_the_forwarding_state() {
    let site = site_with(600, "graceful-restart = true");
    let daemon = site.start();
    let _backup = graceful(&site, BACKUP, OFFER, &table());
    let come_and_go = |restart_time| {
        let primary = graceful(
            &site,
            PRIMARY,
            GracefulRestart {
                restart_time,
                ..OFFER
            },
            &table(),
        );
        site.wait_for_kernel(PRIMARY, &table());
        primary.close();
        site.wait_for_shown("neighbors", "/0/state", "active");
    };

    come_and_go(1);
    site.wait_for_kernel(BACKUP, &table());
    wait_for_log(&daemon, "it did not return in its restart time");

    come_and_go(600);
    let forgetful = graceful(
        &site,
        PRIMARY,
        GracefulRestart {
            forwarding: Families::NONE,
            ..OFFER
        },
        &[],
    );
    site.wait_for_kernel(BACKUP, &table());
    drop(forgetful);

    come_and_go(600);
    site.links[PRIMARY].far.set_down().unwrap();
    site.wait_for_kernel(BACKUP, &table());
}

#[test]
fn unless_asked_for_a_neighbors_offer_changes_nothing() {
    let site = Site::new();
    let _daemon = site.start();
    let primary = graceful(&site, PRIMARY, OFFER, &table());
    site.wait_for_kernel(PRIMARY, &table());
    primary.close();
    site.wait_for_kernel(PRIMARY, &[]);
}

#[test]
fn what_an_enhanced_refresh_leaves_out_is_withdrawn() {
    let site = Site::new();
    let _daemon = site.start();
    let primary = connect(&site, PRIMARY, Capability::EnhancedRefresh);
    let mark = |subtype| {
        let (family, mut bytes) = (Family::Ipv6.into(), Vec::new());
        RouteRefresh { family, subtype }.write(&mut bytes);
        primary.send(&bytes).unwrap();
    };
    site.announce(PRIMARY, &primary, &table());
    site.wait_for_kernel(PRIMARY, &table());
    mark(RouteRefresh::BEGIN);
    site.announce(PRIMARY, &primary, &table()[1..2]);
    mark(RouteRefresh::END);
    site.wait_for_kernel(PRIMARY, &table()[..3]);
}

fn notify(neighbor: &Neighbor, notification: Notification) {
    let mut bytes = Vec::new();
    notification.write(&mut bytes);
    neighbor.send(&bytes).unwrap();
}

#[test]
fn an_absent_neighbor_is_named_and_soon_holds_nothing_up() {
    let site = site_with(600, "graceful-restart = true");
    let daemon = crash_and_start(&site);
    let all = ["198.18.1.2", "198.18.2.2", "198.18.3.2"];
    site.wait_for_shown("status", "/deferred_for", all.to_vec());
    wait_for_log(&daemon, &all.join(" "));
    crash(daemon);

    let config = std::fs::read_to_string(site.file("pbgpd.toml")).unwrap();
    site.configure(&config.replace("reconnect-time = 600", "reconnect-time = 1"));
    let _daemon = site.start();
    let backup = graceful(&site, BACKUP, OFFER, &[prefix("192.0.0.0/16")]);
    let mut customer = graceful(&site, CUSTOMER, OFFER, &[]);
    [&backup, &customer].into_iter().for_each(finish);
    wait_for_table(&mut customer, &["192.0.0.0/16"]);
    // What hides another route goes. The rest costs nothing to keep.
    pbgp_lab::wait_until("the covered route to go", || {
        site.ip("route show 192.0.2.0/24").is_empty()
    })
    .unwrap();
    site.wait_for_route("198.51.100.0/24", "198.18.1.2");
    site.wait_for_shown("status", "/awaited", all[..1].to_vec());
}

#[test]
fn adopted_routes_go_with_their_link_or_a_cease() {
    let site = site_with(600, "graceful-restart = true");
    let daemon = crash_and_start(&site);
    let primary = graceful(&site, PRIMARY, OFFER, &table()[1..2]);
    site.wait_for_shown("neighbors", "/0/received", 1);
    notify(&primary, ErrorCode::ADMINISTRATIVE_SHUTDOWN.into());
    // The last is through another address of the neighbor's, which has not said that it is its own.
    site.wait_for_kernel(PRIMARY, &table()[3..]);
    crash(daemon);
    site.links[PRIMARY].far.set_down().unwrap();
    let _daemon = site.start();
    site.wait_for_kernel(PRIMARY, &[]);
}

#[test]
fn routes_outlast_a_notification_but_not_a_hard_reset() {
    let site = site_with(600, "graceful-restart = true\ngraceful-notification = true");
    let daemon = site.start();
    let offer = GracefulRestart {
        covers_notifications: true,
        ..OFFER
    };
    let reset = || Notification::from(ErrorCode::ADMINISTRATIVE_RESET);
    // The second session sends nothing, and its end takes nothing away.
    for prefixes in [&table()[..], &[]] {
        let mut primary = graceful(&site, PRIMARY, offer, prefixes);
        site.wait_for_kernel(PRIMARY, &table());
        notify(&primary, reset());
        primary.wait_for_close().unwrap();
    }
    wait_for_log(&daemon, "its routes stay while it restarts");
    let primary = graceful(&site, PRIMARY, offer, &[prefix("203.0.113.0/24")]);
    site.wait_for_shown("neighbors", "/0/received", 5);
    notify(&primary, reset().hardened());
    site.wait_for_kernel(PRIMARY, &[]);

    let mut backup = graceful(&site, BACKUP, offer, &table());
    site.wait_for_kernel(BACKUP, &table());
    site.said("clear 64502");
    assert_eq!(backup.wait_for_close().unwrap(), Some(reset().hardened()));
    let customer = graceful(&site, CUSTOMER, OFFER, &table());
    site.wait_for_kernel(CUSTOMER, &table());
    notify(&customer, reset());
    site.wait_for_kernel(CUSTOMER, &[]);
}

#[test]
fn long_lived_stale_routes_are_the_last_resort_and_go_only_to_those_who_know() {
    let site = site_with(600, "graceful-restart = true\nlong-lived-stale-time = 600");
    let _daemon = site.start();
    let long_lived = |index, seconds| {
        let capabilities = vec![
            Capability::GracefulRestart(GracefulRestart {
                restart_time: 0,
                ..OFFER
            }),
            Capability::LongLivedRestart(LongLivedRestart {
                stale_times: [seconds; 2],
                forwarding: Families::ALL,
            }),
        ];
        site.connect_as(
            index,
            &Script {
                capabilities,
                ..site.script(index)
            },
        )
    };
    let [shared, _, alone, _] = table();
    let (primary, mut backup, mut customer) = (
        long_lived(PRIMARY, 600),
        site.connect(BACKUP),
        long_lived(CUSTOMER, 600),
    );
    let mut fleeting = Site::own_path(PRIMARY);
    fleeting.communities.push(Community::NO_LLGR);
    primary
        .announce(
            &fleeting,
            site.gateway(PRIMARY, alone),
            &[prefix("203.0.113.0/24")],
        )
        .unwrap();
    site.announce(PRIMARY, &primary, &[shared, alone]);
    site.announce(BACKUP, &backup, &[shared]);
    wait_for_table(
        &mut backup,
        &["192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24"],
    );
    let mut wait_for_marks = |marked: &[IpNet]| {
        let wanted = |routes: &pbgp_lab::ReceivedRoutes| {
            routes.len() == 2
                && routes.iter().all(|(prefix, route)| {
                    route
                        .attributes
                        .communities
                        .contains(&Community::LLGR_STALE)
                        == marked.contains(prefix)
                })
        };
        customer.wait_for_routes("the marks", wanted).unwrap();
    };

    primary.close();
    wait_for_marks(&[alone]);
    wait_for_table(&mut backup, &[]);
    site.wait_for_route("192.0.2.0/24", "198.18.2.2");
    site.wait_for_route("198.51.100.0/24", "198.18.1.2");

    let primary = long_lived(PRIMARY, 1);
    site.announce(PRIMARY, &primary, &[shared, alone]);
    finish(&primary);
    wait_for_marks(&[]);
    site.wait_for_kernel(PRIMARY, &[shared, alone]);
    primary.close();
    site.wait_for_kernel(BACKUP, &[shared]);
}

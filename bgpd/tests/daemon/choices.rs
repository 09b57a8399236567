//! The keys that depart from the usual course: preferring older routes, blocking at a limit,
//! staying down after an error, and giving a hostname.

use std::time::Duration;

use pbgp_lab::wait_until;
use pbgp_wire::{Capability, Message};

use crate::handover::restart;
use crate::site::{BACKUP, CUSTOMER, PRIMARY, Site, prefix, reload, wait_for_log};

#[test]
fn the_older_of_two_equal_routes_wins_only_if_asked_and_still_after_a_restart() {
    let site = Site::new();
    let configure = |is_on: bool| {
        site.configure(
            &site
                .standard_config()
                .replace("passive", &format!("prefer-older = {is_on}\npassive")),
        )
    };
    configure(true);
    let (daemon, neighbors) = (site.start(), [PRIMARY, BACKUP].map(|it| site.connect(it)));
    let (route, shown) = ([prefix("192.0.2.0/24")], "route 192.0.2.0/24");
    let announce = |index: usize| {
        neighbors[index]
            .announce(
                &Site::own_path(index),
                site.gateway(index, route[0]),
                &route,
            )
            .unwrap()
    };
    let wait_for_best = |index, reason| {
        site.wait_for_shown(shown, "/0/paths/1/reason", reason);
        site.wait_for_kernel(index, &route);
    };
    announce(BACKUP);
    site.wait_for_kernel(BACKUP, &route);
    // Ages are in whole seconds.
    std::thread::sleep(Duration::from_millis(1100));
    announce(PRIMARY);
    wait_for_best(BACKUP, "younger");

    configure(false);
    reload(&daemon);
    wait_for_best(PRIMARY, "higher router id");
    configure(true);
    reload(&daemon);
    wait_for_best(BACKUP, "younger");
    restart(&site);
    wait_for_best(BACKUP, "younger");
}

#[test]
fn blocked_routes_are_asked_for_again_when_the_limit_rises_and_a_restart_drops_none() {
    let site = Site::new();
    let configure = |most: u32| {
        let limit = format!("prefix-limits = [{{ max = {most}, family = 'ipv4', block = true }}]");
        site.configure(&(site.standard_config() + &limit))
    };
    configure(1);
    let (daemon, mut customer) = (site.start(), site.connect(CUSTOMER));
    let routes = ["2001:db8::/32", "192.0.2.0/24", "198.51.100.0/24"].map(prefix);
    site.announce(CUSTOMER, &customer, &routes);
    wait_for_log(&daemon, "a prefix limit that blocks");
    site.wait_for_kernel(CUSTOMER, &routes[..2]);

    configure(2);
    reload(&daemon);
    wait_until("a ROUTE-REFRESH", || {
        let mut is_asked = false;
        customer
            .read(|_, message| is_asked |= matches!(message, Message::RouteRefresh(_)))
            .unwrap();
        is_asked
    })
    .unwrap();
    site.announce(CUSTOMER, &customer, &routes);
    site.wait_for_kernel(CUSTOMER, &routes);

    configure(1);
    restart(&site);
    assert_eq!(site.show("neighbors")[CUSTOMER]["accepted"], 3);
    customer.check_open().unwrap();
}

#[test]
fn after_an_error_a_session_stays_down_through_a_restart_until_it_is_enabled() {
    let site = Site::new();
    site.configure(&(site.standard_config() + "disable-after-error = true"));
    let _daemon = site.start();
    let (state, halted) = (format!("/{CUSTOMER}/state"), format!("/{CUSTOMER}/halted"));
    // A lost connection is no error.
    site.connect(CUSTOMER).close();
    site.wait_for_shown("neighbors", &format!("/{CUSTOMER}/times_established"), 1);
    site.wait_for_shown("neighbors", &state, "active");

    let mut customer = site.connect(CUSTOMER);
    customer.send(&[0; 19]).unwrap();
    assert!(customer.wait_for_close().unwrap().is_some());
    site.wait_for_shown("neighbors", &halted, "error");
    restart(&site);
    site.wait_for_shown("neighbors", &halted, "error");
    let link = &site.links[CUSTOMER];
    let attempt =
        site.script(CUSTOMER)
            .connect(&link.far.namespace, link.far.ipv4, (link.near.ipv4, 179));
    assert!(attempt.is_err());

    assert!(
        site.pbgpctl(&format!("enable {}", link.far.ipv4))
            .status
            .success()
    );
    site.wait_for_shown("neighbors", &state, "active");
    let _customer = site.connect(CUSTOMER);
    site.wait_for_shown("neighbors", &state, "established");
}

#[test]
fn our_hostname_is_offered_and_the_session_outlasts_a_restart() {
    let site = Site::new();
    site.configure(&(site.standard_config() + "hostname = 'edge1'"));
    let (_daemon, customer) = (site.start(), site.connect(CUSTOMER));
    let offer = Capability::Other {
        code: 73,
        value: b"\x05edge1\x00".to_vec(),
    };
    assert!(customer.remote_open().capabilities.contains(&offer));
    site.wait_for_shown("neighbors", &format!("/{CUSTOMER}/state"), "established");
    restart(&site);
    customer.check_open().unwrap();
}

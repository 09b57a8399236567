//! The keys that depart from the usual course: preferring older routes, blocking at a limit, and
//! staying down after an error.

use std::time::Duration;

use crate::handover::restart;
use crate::site::{BACKUP, PRIMARY, Site, prefix, reload};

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

//! Graceful restart against other daemons, on both sides of it.

use pbgp_lab::{Daemon, Signal, wait_until};
use pbgp_wire::{Message, PathAttributes};

use crate::pair::{Running, Side, exchange, pair};

fn graceful_pair(daemon: Daemon) -> (Side, Side) {
    let (mut ours, mut theirs) = pair(daemon);
    (
        ours.session().graceful_restart,
        theirs.session().graceful_restart,
    ) = (true, true);
    (ours, theirs)
}

fn crash(running: Running) {
    running
        .router
        .processes()
        .last()
        .unwrap()
        .signal(Signal::SIGKILL)
        .unwrap();
    // The scripted neighbor outlives the router, which would otherwise withdraw its routes.
    let Running { router, end, .. } = running;
    drop(router);
    drop(end);
}

/// `restarter` crashes, and returns with one route fewer. Behind `helper`, only that one changes.
fn restart(restarter: &mut Side, before: Running, helper: &mut Running) {
    let obsolete = "203.0.113.0/24".parse().unwrap();
    before.announce(obsolete, PathAttributes::default());
    helper.route(obsolete);
    let mut withdrawn = Vec::new();
    crash(before);

    restarter.config.is_recovering = true;
    let _after = restarter.run();
    wait_until("the stale route to go", || {
        let note = |_, message: &Message| {
            if let Message::Update(update) = message {
                withdrawn.extend(update.withdrawn.iter().flat_map(|list| list.iter()));
            }
        };
        helper.end.read(note).unwrap();
        withdrawn.contains(&obsolete)
    })
    .unwrap();
    // Had the restart not been graceful, both would have gone at once.
    assert!(!withdrawn.contains(&restarter.prefix));
    assert!(
        helper
            .end
            .routes()
            .unwrap()
            .get(&restarter.prefix)
            .is_some()
    );
}

fn restart_beside(daemon: Daemon) {
    let (mut ours, theirs) = graceful_pair(daemon);
    ours.config.neighbors[1].graceful_restart = true;
    let (west, mut east) = exchange(&ours, &theirs);
    restart(&mut ours, west, &mut east);
    assert_eq!(ours.gateway(theirs.prefix), Some(theirs.link.ipv4.into()));
}

#[test]
fn bird_helps_pbgpd_restart() {
    restart_beside(Daemon::Bird);
}

#[test]
fn frr_helps_pbgpd_restart() {
    restart_beside(Daemon::Frr);
}

#[test]
fn pbgpd_helps_bird_restart() {
    let (ours, mut theirs) = graceful_pair(Daemon::Bird);
    theirs.config.neighbors[1].graceful_restart = true;
    let (mut west, east) = exchange(&ours, &theirs);
    restart(&mut theirs, east, &mut west);
}

#[test]
fn bird_keeps_our_routes_as_long_lived_stale_ones() {
    let (mut ours, mut theirs) = graceful_pair(Daemon::Bird);
    ours.add(&["restart-time = 1", "long-lived-stale-time = 600"]);
    theirs.add(&["long lived graceful restart on;"]);
    let (west, east) = exchange(&ours, &theirs);
    crash(west);
    east.wait_for_shown("show route all", "(65535,6)");
}

#[test]
fn frr_agrees_on_notifications_and_understands_our_hard_reset() {
    let (mut ours, theirs) = graceful_pair(Daemon::Frr);
    ours.add(&["graceful-notification = true"]);
    let (west, mut east) = exchange(&ours, &theirs);
    west.wait_for_shown(
        &format!("show neighbor {}", theirs.link.ipv4),
        "graceful-notification",
    );
    west.router
        .control(&format!("disable {}", theirs.link.ipv4))
        .unwrap();
    east.wait_for_withdrawal(ours.prefix);
}

//! BFD with BIRD and FRR, on links that lose packets in silence.

use std::net::IpAddr;

use pbgp_lab::{Bfd, Daemon, Namespace, link, scratch_directory, wait_for, wait_until};
use serde_json::Value;

use crate::pair::{Running, Side, exchange, pair};
use crate::tshark;

/// Two seconds, which no busy machine should lose by itself.
const TIMERS: Bfd = Bfd {
    interval_ms: 100,
    multiplier: 20,
};

#[derive(Clone, Copy)]
enum Over {
    Ipv4,
    Ipv6,
}

/// BGP has no hold timer, so only BFD can notice a silent loss.
fn watched_pair(daemon: Daemon, over: Over) -> (Side, Side) {
    let (mut ours, mut theirs) = pair(daemon);
    if let Over::Ipv6 = over {
        (ours.session().address, theirs.session().address) =
            (theirs.link.ipv6.into(), ours.link.ipv6.into());
    }
    (ours.session().hold_time, theirs.session().bfd) = (0, Some(TIMERS));
    ours.add(&["# bfd = { interval-ms = 100, multiplier = 20, hold-down = 0 }"]);
    (ours, theirs)
}

/// Moves the session to loopback addresses, with a plain router between the two.
fn add_hop(ours: &mut Side, theirs: &mut Side, addresses: [&str; 2]) -> Namespace {
    let middle = Namespace::new().unwrap();
    let [our, their] = addresses.map(|address| address.parse::<IpAddr>().unwrap());
    for (number, side, own, other) in [(4, ours, our, their), (5, theirs, their, our)] {
        let (near, far) = link(number, &side.link.namespace, &middle).unwrap();
        let (near_address, far_address) = match own {
            IpAddr::V4(_) => (near.ipv4.into(), far.ipv4.into()),
            IpAddr::V6(_) => (near.ipv6.into(), far.ipv6.into()),
        };
        let host = &near.namespace;
        host.add_loopback_address(own).unwrap();
        host.add_route(other.into(), far_address, 1).unwrap();
        middle.add_route(own.into(), near_address, 1).unwrap();
        (side.session().address, side.session().local_address) = (other, Some(own));
        side.link = near;
    }
    middle
}

fn session(ours: &Running) -> Value {
    let shown = ours.router.control("show neighbors --json").unwrap();
    serde_json::from_str::<Value>(&shown).unwrap()[0].take()
}

/// Waits until BGP is up, and BFD runs at the configured speed.
fn wait_for_both(ours: &Running) -> Value {
    let is_ready = |session: &Value| {
        let bfd = &session["bfd"];
        session["state"] == "established"
            && (&bfd["state"], &bfd["neighbor_state"]) == (&"up".into(), &"up".into())
            && (&bfd["interval_ms"], &bfd["detection_time_ms"]) == (&100.into(), &2000.into())
    };
    wait_for("BGP and BFD", || Some(session(ours)).filter(is_ready)).unwrap()
}

fn reload(ours: &Running, old: &str, new: &str) {
    let file = ours.router.file("pbgpd.toml");
    let text = std::fs::read_to_string(&file).unwrap();
    std::fs::write(&file, text.replace(old, new)).unwrap();
    ours.router.control("reload").unwrap();
}

/// Only after BGP is up, because FRR starts its BFD session anew at that moment.
fn turn_on(ours: &Running) -> Value {
    wait_until("BGP", || session(ours)["state"] == "established").unwrap();
    reload(ours, "# bfd", "bfd");
    wait_for_both(ours)
}

fn go_deaf(ours: &Side, theirs: &Side, is_multihop: bool) {
    let (_east, west) = (theirs.run(), ours.run());
    assert_eq!(turn_on(&west)["bfd"]["multihop"], is_multihop);
    ours.link.drop_incoming().unwrap();
    west.wait_for_log("session down: BFD down (6/10): nothing heard for 2000 ms");
}

#[test]
fn a_silent_loss_to_bird_withdraws_its_routes_and_heals() {
    let (ours, theirs) = watched_pair(Daemon::Bird, Over::Ipv4);
    let directory = scratch_directory().unwrap();
    let pcap = directory.path().join("bfd.pcap");
    let capture = ours.link.namespace.capture(&pcap).unwrap();
    let (mut west, mut east) = exchange(&ours, &theirs);
    turn_on(&west);
    for side in [&ours, &theirs] {
        side.link.drop_incoming().unwrap();
    }
    west.wait_for_withdrawal(theirs.prefix);
    east.wait_for_withdrawal(ours.prefix);
    for side in [&ours, &theirs] {
        side.link.accept_incoming().unwrap();
    }
    west.route(theirs.prefix);
    assert_ne!(wait_for_both(&west)["bfd"]["failures"], 0);
    drop((west, east));
    capture.finish().unwrap();

    // An ICMP error quotes one of BIRD's packets.
    let sent = format!("ip.src == {} && udp && !icmp", ours.link.ipv4);
    let is_right = "bfd.version == 1 && bfd.message_length == 24 && bfd.detect_time_multiplier == 20 \
        && ip.ttl == 255 && ip.dsfield.dscp == 48 && udp.dstport == 3784 && udp.srcport >= 49152 \
        && (bfd.sta == 3 || bfd.desired_min_tx_interval == 1000000) && !_ws.malformed";
    let wrong = format!("{sent} && !({is_right})");
    assert_eq!(tshark::values(&pcap, &wrong, "frame.number"), [""; 0]);
    let telling = format!("{sent} && (bfd.diag == 1 || bfd.flags.p == 1)");
    let diagnostics = tshark::values(&pcap, &telling, "bfd.diag");
    let has = |code| diagnostics.iter().any(|shown| shown == code);
    assert!(has("0x00") && has("0x01"), "{diagnostics:?}");
}

#[test]
fn frr_says_when_it_no_longer_hears_us() {
    let (ours, theirs) = watched_pair(Daemon::Frr, Over::Ipv4);
    let (mut west, _east) = exchange(&ours, &theirs);
    turn_on(&west);
    theirs.link.drop_incoming().unwrap();
    west.wait_for_withdrawal(theirs.prefix);
    west.wait_for_log("BFD is down: the neighbor's end is down: detection time expired");
}

#[test]
fn bird_over_ipv6() {
    let (ours, theirs) = watched_pair(Daemon::Bird, Over::Ipv6);
    go_deaf(&ours, &theirs, false);
}

#[test]
fn frr_over_ipv6() {
    let (ours, theirs) = watched_pair(Daemon::Frr, Over::Ipv6);
    go_deaf(&ours, &theirs, false);
}

#[test]
fn bird_over_link_local_addresses() {
    let (mut ours, mut theirs) = watched_pair(Daemon::Bird, Over::Ipv6);
    (ours.session().address, theirs.session().address) =
        (theirs.link.link_local.into(), ours.link.link_local.into());
    ours.add(&["interface = \"link1\""]);
    theirs.add(&["interface \"link1\";"]);
    go_deaf(&ours, &theirs, false);
}

#[test]
fn bird_over_two_hops_of_ipv6() {
    let (mut ours, mut theirs) = watched_pair(Daemon::Bird, Over::Ipv6);
    let _middle = add_hop(&mut ours, &mut theirs, ["2001:2:1::1", "2001:2:1::2"]);
    ours.add(&["multihop = 2"]);
    theirs.add(&["multihop 2;"]);
    go_deaf(&ours, &theirs, true);
}

#[test]
fn frr_over_two_hops_of_ipv4() {
    let (mut ours, mut theirs) = watched_pair(Daemon::Frr, Over::Ipv4);
    let _middle = add_hop(&mut ours, &mut theirs, ["198.19.0.1", "198.19.0.2"]);
    ours.add(&["multihop = 2"]);
    theirs.add(&["ebgp-multihop 2"]);
    go_deaf(&ours, &theirs, true);
}

fn change_timers(daemon: Daemon) {
    let (ours, theirs) = watched_pair(daemon, Over::Ipv4);
    let (west, _east) = exchange(&ours, &theirs);
    turn_on(&west);
    reload(&west, "interval-ms = 100", "interval-ms = 250");
    // We slow down only once the neighbor has answered the poll.
    wait_until("the poll", || session(&west)["bfd"]["interval_ms"] == 250).unwrap();
    reload(&west, "interval-ms = 250", "interval-ms = 100");
    let after = wait_for_both(&west);
    assert_eq!(after["times_established"], 1);
    assert_eq!(after["bfd"]["failures"], 0);
}

#[test]
fn bird_agrees_to_new_timers() {
    change_timers(Daemon::Bird);
}

#[test]
fn frr_agrees_to_new_timers() {
    change_timers(Daemon::Frr);
}

fn hand_over(daemon: Daemon) {
    let (mut ours, mut theirs) = watched_pair(daemon, Over::Ipv4);
    ours.add(&["md5-password = 'secret'"]);
    theirs.add(&[if daemon == Daemon::Bird {
        "password \"secret\";"
    } else {
        "password secret"
    }]);
    let (west, mut east) = exchange(&ours, &theirs);
    let before = turn_on(&west);
    for _ in 0..3 {
        west.router.control("restart").unwrap();
        wait_until("a packet for the new process", || {
            session(&west)["bfd"]["packets_received"] != 0
        })
        .unwrap();
    }
    let new = "203.0.113.0/24".parse().unwrap();
    west.announce(new, Default::default());
    east.route(new);
    let after = wait_for_both(&west);
    for fact in [
        "/times_established",
        "/local_address",
        "/bfd/failures",
        "/bfd/discriminator",
    ] {
        assert_eq!(after.pointer(fact).unwrap(), before.pointer(fact).unwrap());
    }
}

#[test]
fn bird_notices_no_restart() {
    hand_over(Daemon::Bird);
}

#[test]
fn frr_notices_no_restart() {
    hand_over(Daemon::Frr);
}

//! BFD, against a neighbor whose every packet the test writes.

use std::net::{SocketAddr, UdpSocket};
use std::num::{NonZeroU8, NonZeroU32};
use std::time::Duration;

use ipnet::IpNet;
use pbgp_lab::{Neighbor, PATIENCE, Process, Script, Signal, wait_until};
use pbgp_wire::bfd::{Diagnostic, Packet, State};
use pbgp_wire::{Capability, ErrorCode, Families, GracefulRestart};

use crate::site::{BACKUP, PRIMARY, Site, prefix, reload, wait_for_log};

const PORT: u16 = 3784;
const BFD: &str = "bfd = { interval-ms = 20, hold-down = 3600 }";
/// Longer than BFD has to come up again.
const PAST_THE_REPRIEVE: Duration = Duration::from_secs(4);

/// It promises a packet an hour, so it is never missed unless a test wants that.
const DOWN: Packet = Packet {
    state: State::Down,
    diagnostic: Diagnostic::NONE,
    is_poll: false,
    is_final: false,
    is_control_plane_independent: false,
    demands_silence: false,
    multiplier: NonZeroU8::MIN,
    my_discriminator: NonZeroU32::MAX,
    your_discriminator: None,
    desired_min_tx: Duration::from_secs(3600),
    required_min_rx: Duration::from_millis(100),
    required_min_echo_rx: Duration::ZERO,
};

/// The primary neighbor's BFD.
struct Peer {
    socket: UdpSocket,
    daemon: SocketAddr,
}

impl Peer {
    fn new(site: &Site) -> Self {
        let link = &site.links[PRIMARY];
        let socket = link.far.namespace.udp((link.far.ipv4, PORT).into());
        let socket = socket.unwrap();
        socket.set_ttl(255).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let daemon = (link.near.ipv4, PORT).into();
        Self { socket, daemon }
    }

    fn send(&self, packet: Packet) {
        self.socket.send_to(&packet.encode(), self.daemon).unwrap();
    }

    fn expect(&self, is_wanted: impl Fn(&Packet) -> bool) -> (Packet, SocketAddr) {
        let mut found = None;
        wait_until("a BFD packet", || {
            let mut datagram = [0; 64];
            let (len, from) = self.socket.recv_from(&mut datagram).unwrap();
            let packet = Packet::decode(&datagram[..len]).unwrap();
            found = is_wanted(&packet).then_some((packet, from));
            found.is_some()
        })
        .unwrap();
        found.unwrap()
    }

    /// Returns once the daemon has acted on `packet`.
    fn poll(&self, packet: Packet) -> Packet {
        self.send(Packet {
            is_poll: true,
            ..packet
        });
        self.expect(|answer| answer.is_final).0
    }

    /// Returns the packet that keeps the session up.
    fn come_up(&self) -> Packet {
        self.expect(|packet| packet.state == State::Down);
        let up = Packet {
            state: State::Up,
            your_discriminator: Some(self.poll(DOWN).my_discriminator),
            ..DOWN
        };
        assert_eq!(self.poll(up).state, State::Up);
        up
    }

    fn fall_silent(&self, up: Packet) {
        self.send(Packet {
            desired_min_tx: Duration::from_millis(30),
            ..up
        });
    }
}

fn table() -> [IpNet; 2] {
    ["192.0.2.0/24", "2001:db8:1::/48"].map(prefix)
}

fn configure(site: &Site, keys: &str) {
    let keys = format!("graceful-restart = true\n{keys}\npassive");
    site.configure(&site.standard_config().replacen("passive", &keys, 1));
}

struct Scene {
    site: Site,
    daemon: Process,
    peer: Peer,
    primary: Neighbor,
    _backup: Neighbor,
}

/// BGP is up, with graceful restart, though no BFD packet has come.
fn scene(keys: &str) -> Scene {
    let site = Site::new();
    configure(&site, keys);
    let (peer, daemon) = (Peer::new(&site), site.start());
    let script = Script {
        capabilities: vec![Capability::GracefulRestart(GracefulRestart {
            has_restarted: false,
            covers_notifications: false,
            restart_time: 4000,
            families: Families::ALL,
            forwarding: Families::ALL,
        })],
        ..site.script(PRIMARY)
    };
    let (primary, backup) = (site.connect_as(PRIMARY, &script), site.connect(BACKUP));
    site.announce(BACKUP, &backup, &table());
    site.announce(PRIMARY, &primary, &table());
    site.wait_for_kernel(PRIMARY, &table());
    Scene {
        site,
        daemon,
        peer,
        primary,
        _backup: backup,
    }
}

fn assert_bgp_never_ended(site: &Site) {
    let neighbor = &site.show("neighbors")[PRIMARY];
    assert_eq!(neighbor["state"], "established");
    assert_eq!(neighbor["times_established"], 1);
}

fn has_bfd_socket(daemon: &Process) -> bool {
    let sockets = std::fs::read_to_string(format!("/proc/{}/net/udp", daemon.id()));
    sockets.unwrap().lines().count() > 1
}

#[test]
fn silence_ends_bgp_despite_graceful_restart_and_holds_it_down() {
    let mut scene = scene(BFD);
    let (site, peer) = (&scene.site, &scene.peer);
    peer.fall_silent(peer.come_up());
    let cease = scene.primary.wait_for_close().unwrap().unwrap();
    assert_eq!(cease.code, ErrorCode::BFD_DOWN);
    site.wait_for_kernel(BACKUP, &table());

    peer.come_up();
    site.wait_for_shown("bfd", "/0/state", "up");
    site.wait_for_shown("neighbors", "/0/halted", "bfd");
    let shown = String::from_utf8(site.pbgpctl("show bfd").stdout).unwrap();
    let note = "1  last failure: nothing heard for 30 ms\n";
    assert!(shown.ends_with(note), "{shown}");
    assert!(site.pbgpctl("clear 198.18.1.2").status.success());
    site.wait_for_shown("neighbors", "/0/state", "active");
    let primary = site.connect(PRIMARY);
    site.announce(PRIMARY, &primary, &table());
    site.wait_for_kernel(PRIMARY, &table());
}

/// The primary crashes, and has BGP up again before its old BFD session times out.
fn restart_quickly(scene: &Scene) -> Neighbor {
    let Scene { site, peer, .. } = scene;
    let up = peer.come_up();
    scene.primary.close();
    site.wait_for_shown("neighbors", "/0/state", "active");
    peer.poll(Packet {
        desired_min_tx: Duration::from_secs(3),
        // Or they would pile up ahead of the one that says Down.
        required_min_rx: Duration::ZERO,
        ..up
    });
    site.connect(PRIMARY)
}

#[test]
fn the_silence_of_a_neighbors_last_run_does_not_end_its_new_session() {
    let scene = scene(BFD);
    let Scene { site, peer, .. } = &scene;
    let _primary = restart_quickly(&scene);
    peer.come_up();
    std::thread::sleep(PAST_THE_REPRIEVE);
    let neighbor = &site.show("neighbors")[PRIMARY];
    assert_eq!(neighbor["bfd"]["failures"], 1);
    assert_eq!(neighbor["state"], "established");
    assert_eq!(neighbor["times_established"], 2);
}

#[test]
fn such_a_silence_is_known_for_what_it_is_after_a_hand_over() {
    let scene = scene(BFD);
    let _primary = restart_quickly(&scene);
    scene
        .site
        .wait_for_shown("neighbors", "/0/state", "established");
    crate::handover::restart(&scene.site);
    wait_for_log(&scene.daemon, "BFD fell silent before this BGP session");
}

#[test]
fn such_a_silence_does_end_it_if_bfd_stays_down() {
    let scene = scene(BFD);
    let mut primary = restart_quickly(&scene);
    wait_for_log(&scene.daemon, "BFD fell silent before this BGP session");
    let cease = primary.wait_for_close().unwrap().unwrap();
    assert_eq!(cease.code, ErrorCode::BFD_DOWN);
    scene.site.wait_for_shown("neighbors", "/0/halted", "bfd");
}

#[test]
fn such_a_silence_is_forgotten_when_the_operator_clears_the_neighbor() {
    let scene = scene(BFD);
    let _primary = restart_quickly(&scene);
    wait_for_log(&scene.daemon, "BFD fell silent before this BGP session");
    assert!(scene.site.pbgpctl("clear 198.18.1.2").status.success());
    std::thread::sleep(PAST_THE_REPRIEVE);
    assert_eq!(scene.site.show("neighbors")[PRIMARY]["state"], "active");
}

#[test]
fn a_neighbor_that_turns_bfd_off_ends_the_hold_down() {
    let scene = scene(BFD);
    let Scene { site, peer, .. } = &scene;
    peer.fall_silent(peer.come_up());
    site.wait_for_shown("neighbors", "/0/halted", "bfd");
    peer.send(Packet {
        state: State::AdminDown,
        ..DOWN
    });
    site.wait_for_shown("neighbors", "/0/state", "active");
}

#[test]
fn a_failure_cuts_a_graceful_restart_short() {
    let scene = scene(BFD);
    let Scene { site, peer, .. } = &scene;
    let up = peer.come_up();
    scene.primary.close();
    wait_for_log(&scene.daemon, "its routes stay while it restarts");
    site.wait_for_kernel(PRIMARY, &table());
    peer.send(Packet {
        state: State::Down,
        ..up
    });
    site.wait_for_kernel(BACKUP, &table());
}

#[test]
fn a_neighbor_that_turns_bfd_off_keeps_bgp() {
    let scene = scene(BFD);
    let Scene { site, peer, .. } = &scene;
    let up = peer.come_up();
    wait_for_log(&scene.daemon, "BFD is up");
    peer.fall_silent(Packet {
        state: State::AdminDown,
        ..up
    });
    wait_for_log(&scene.daemon, "the neighbor has turned BFD off");
    site.wait_for_shown("bfd", "/0/neighbor_state", ());
    assert_eq!(site.show("bfd")[0]["failures"], 0);
    assert_bgp_never_ended(site);
}

#[test]
fn packets_that_are_not_the_neighbors_change_nothing() {
    let scene = scene(BFD);
    let Scene { site, peer, .. } = &scene;
    peer.expect(|_| true);
    peer.socket.set_ttl(254).unwrap();
    peer.send(DOWN);
    wait_for_log(&scene.daemon, "its TTL is 254, and a single hop needs 255");
    peer.socket.set_ttl(255).unwrap();

    let up = peer.come_up();
    peer.socket.send_to(b"no BFD", peer.daemon).unwrap();
    peer.send(Packet {
        my_discriminator: NonZeroU32::MIN,
        ..DOWN
    });
    assert_eq!(peer.poll(up).state, State::Up);
    site.wait_for_shown("bfd", "/0/packets_discarded", 3);
    assert_bgp_never_ended(site);
}

#[test]
fn reloads_add_change_and_remove_bfd_without_a_reset() {
    let scene = scene("");
    let Scene {
        site, peer, daemon, ..
    } = &scene;
    assert!(!has_bfd_socket(daemon));
    configure(site, BFD);
    reload(daemon);
    let up = peer.come_up();
    peer.send(Packet {
        is_final: true,
        ..up
    });

    configure(site, "bfd = { interval-ms = 200, multiplier = 7 }");
    reload(daemon);
    wait_until("the new timers", || peer.poll(up).multiplier.get() == 7).unwrap();
    let (poll, from) = peer.expect(|packet| packet.is_poll);
    assert_eq!(poll.desired_min_tx, Duration::from_millis(200));
    assert!(from.port() >= 49152);

    configure(site, "");
    reload(daemon);
    let (last, still_from) = peer.expect(|packet| packet.state != State::Up);
    assert_eq!((last.state, still_from), (State::AdminDown, from));
    wait_until("the sockets to close", || !has_bfd_socket(daemon)).unwrap();
    assert_bgp_never_ended(site);
}

#[test]
fn disabling_and_shutting_down_are_told_as_on_purpose() {
    let scene = scene(BFD);
    let Scene { site, peer, .. } = &scene;
    peer.come_up();
    site.pbgpctl("disable 198.18.1.2");
    let next_state = || peer.expect(|packet| packet.state != State::Up).0.state;
    assert_eq!(next_state(), State::AdminDown);
    site.pbgpctl("enable 198.18.1.2");
    peer.come_up();
    scene.daemon.signal(Signal::SIGTERM).unwrap();
    assert_eq!(next_state(), State::AdminDown);
}

#[test]
fn our_own_stall_is_not_the_neighbors_silence() {
    const DETECTION_TIME: Duration = Duration::from_secs(2);
    let scene = scene(BFD);
    let Scene { peer, daemon, .. } = &scene;
    let up = peer.come_up();
    peer.poll(Packet {
        desired_min_tx: DETECTION_TIME,
        ..up
    });
    daemon.signal(Signal::SIGSTOP).unwrap();
    peer.send(up);
    std::thread::sleep(DETECTION_TIME);
    daemon.signal(Signal::SIGCONT).unwrap();
    assert_eq!(peer.poll(up).state, State::Up);
    assert_bgp_never_ended(&scene.site);
}

#[test]
fn a_port_that_is_taken_is_reported_and_tried_again() {
    let site = Site::new();
    configure(&site, BFD);
    let other = site.namespace.udp(([0; 4], PORT).into()).unwrap();
    let (peer, daemon) = (Peer::new(&site), site.start());
    wait_for_log(&daemon, "BFD: cannot listen on UDP port 3784");
    drop(other);
    peer.come_up();
    site.wait_for_shown("bfd", "/0/problem", ());
}

#[test]
fn packets_come_from_the_address_that_the_neighbor_sends_to() {
    let mut scene = scene(BFD);
    let second = prefix("198.18.1.9/24");
    scene.site.links[PRIMARY].near.add_address(second).unwrap();
    scene.peer.daemon.set_ip(second.addr());
    scene.peer.come_up();
    assert_eq!(scene.peer.expect(|_| true).1.ip(), second.addr());
}

#[test]
fn a_peer_without_bgp_outlasts_a_reload_and_a_hand_over_and_is_told_of_its_removal() {
    let site = Site::new();
    let configure = |keys: &str| site.configure(&format!("{}\n{keys}\n", Site::config_head()));
    let with_interval = |ms| format!("[[bfd]]\naddress = '198.18.1.2'\ninterval-ms = {ms}");
    configure(&with_interval(200));
    let (peer, daemon) = (Peer::new(&site), site.start());
    let up = peer.come_up();
    wait_for_log(&daemon, "BFD is up");

    // New timers wait until the poll of coming up is answered.
    peer.expect(|it| it.is_poll);
    peer.send(Packet {
        is_final: true,
        ..up
    });
    configure(&with_interval(150));
    assert!(site.said("reload").contains("bfd"));
    wait_until("the new interval", || {
        peer.poll(up).required_min_rx == Duration::from_millis(150)
    })
    .unwrap();
    crate::handover::restart(&site);
    let answer = peer.poll(up);
    assert_eq!(
        (answer.state, Some(answer.my_discriminator)),
        (State::Up, up.your_discriminator)
    );

    peer.fall_silent(up);
    site.wait_for_shown("bfd", "/0/failures", 1);
    wait_for_log(&daemon, "BFD is down: nothing heard");
    configure("");
    site.said("reload");
    peer.expect(|it| it.state == State::AdminDown);
    assert_eq!(site.said("show bfd"), "no neighbor has BFD\n");
}

#[test]
fn a_peer_with_an_interface_is_reached_by_it_whatever_the_routes_say() {
    let site = Site::new();
    site.configure(&(Site::config_head() + "[[bfd]]\naddress = '198.18.1.2'\ninterface = 'link1'"));
    site.ip("route add 198.18.1.2/32 dev link2");
    let (peer, daemon) = (Peer::new(&site), site.start());
    peer.come_up();
    wait_for_log(&daemon, "BFD is up");
    assert_eq!(site.show("bfd")[0]["interface"], "link1");
}

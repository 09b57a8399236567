//! `pbgpctl restart`, again and again, while packets and UPDATEs flow.
//!
//! ```text
//! feed -- primary (BIRD) --+
//!                          +-- pbgpd -- customer (BIRD, with a password)
//! feed -- backup (FRR) ----+
//! ```
//!
//! The customer sends packets to an address of the primary's. Only BGP has given it and pbgpd a route there.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use ipnet::IpNet;
use pbgp_control::{Client, Request, Status};
use pbgp_lab::{Bfd, Daemon, NeighborConfig, Router, RouterConfig};
use pbgp_wire::{AsPath, Asn, PathAttributes};
use serde::Serialize;

use super::hosts::{
    FEED_ASN, Peer, ROUTER_ASN, passive, wait_for_kernel_to_equal_rib, wait_for_sessions,
};
use crate::measure::SINK_NETWORK;
use crate::network::{eventually, host};
use crate::programs::Programs;
use crate::workload::Routes;

const SINK: (Ipv4Addr, u16) = (Ipv4Addr::new(198, 19, 0, 1), 9);
const PACKET_INTERVAL: Duration = Duration::from_millis(2);
const UPDATE_INTERVAL: Duration = Duration::from_millis(20);
const PASSWORD: &str = "testbed";

#[derive(Serialize)]
pub struct Outcome {
    /// For each restart, how long UPDATEs waited.
    pub pause_seconds: Vec<f64>,
    pub packets: u64,
    pub lost_packets: u64,
    /// Those that the primary was fed meanwhile.
    pub updates: usize,
    pub session_resets: u64,
}

/// Fails unless every table is right afterwards.
pub fn run(programs: &Programs, routes: &Routes, bfd: Bfd, restarts: usize) -> Result<Outcome> {
    let (host, bird) = (host()?, programs.get(Daemon::Bird)?);
    host.set_sysctl("net/ipv4/ip_forward", "1")?;
    let primary = Peer::start_adjusted(1, &host, bird, bfd, Some(routes), |config| {
        config.networks.push(SINK_NETWORK.into());
    })?;
    let backup = Peer::start(2, &host, programs.get(Daemon::Frr)?, bfd, Some(routes))?;
    let customer = Peer::start_adjusted(3, &host, bird, bfd, None, |config| {
        config.kernel_routes = true;
        config.neighbors[0]
            .extra
            .push(format!("password \"{PASSWORD}\";"));
    })?;
    let session = |peer: &Peer| NeighborConfig {
        bfd: Some(bfd),
        passive: false,
        export: false,
        ..passive(&peer.link.far, peer.asn)
    };
    let mut config = RouterConfig::new(ROUTER_ASN, primary.link.near.ipv4);
    config.fast_reroute = true;
    config.neighbors = vec![
        NeighborConfig {
            local_pref: Some(200),
            ..session(&primary)
        },
        session(&backup),
        NeighborConfig {
            export: true,
            extra: vec![format!("md5-password = \"{PASSWORD}\"")],
            ..session(&customer)
        },
    ];
    let router = programs.get(Daemon::Pbgpd)?.start(&host, &config)?;
    let client = Client::new(router.file("pbgpd.sock"));
    let mut expected = [routes.table.prefixes(), &[SINK_NETWORK.into()]].concat();
    let check_tables = |expected: &[IpNet]| {
        wait_for_sessions(&client, &[expected.len(), routes.len(), 0])?;
        primary.link.wait_to_carry(expected)?;
        wait_for_kernel_to_equal_rib(&client, &host)?;
        customer.wait_to_hold(expected.len())
    };
    check_tables(&expected)?;

    primary
        .link
        .far
        .namespace
        .add_loopback_address(SINK.0.into())?;
    let sink = primary.link.far.namespace.udp(SINK.into())?;
    let source = customer
        .link
        .far
        .namespace
        .udp((customer.link.far.ipv4, 0).into())?;
    sink.set_read_timeout(Some(Duration::from_secs(1)))?;
    eventually("the first packet", || Ok(deliver(&source, &sink)?))?;

    let (sessions_before, is_done) = (times_established(&client)?, AtomicBool::new(false));
    let (pauses, packets, churn) = thread::scope(|scope| {
        let packets = scope.spawn(|| send_packets(&source, &sink, &is_done));
        let churn = scope.spawn(|| send_updates(&primary, &is_done));
        let pauses: Result<Vec<_>> = (1..=restarts)
            .map(|number| restart(&router, &client, number))
            .collect();
        is_done.store(true, Ordering::Relaxed);
        (pauses, packets.join(), churn.join())
    });
    let pause_seconds = pauses?;
    let Packets { sent, lost } = packets.map_err(|_| anyhow!("the packet sender panicked"))?;
    let Churn { updates, standing } = churn.map_err(|_| anyhow!("the feed panicked"))??;
    expected.extend(standing);
    check_tables(&expected)?;
    Ok(Outcome {
        pause_seconds,
        packets: sent,
        lost_packets: lost,
        updates,
        session_resets: times_established(&client)?.abs_diff(sessions_before),
    })
}

/// Returns the pause that pbgpctl reports, once the new process has caught up.
fn restart(router: &Router, client: &Client, number: usize) -> Result<f64> {
    let said = router.control("restart")?;
    eprint!("{number}: {said}");
    eventually("pbgpd to rest", || {
        let status = client.ask_one::<Status>(Request::Status)?;
        ensure!(
            (status.to_decide, status.to_install, status.install_failures) == (0, 0, 0),
            "{status:?}"
        );
        Ok(())
    })?;
    let seconds = said
        .split_once("waited ")
        .and_then(|(_, rest)| rest.split(' ').next()?.parse().ok());
    seconds.context("pbgpctl has named no pause")
}

fn times_established(client: &Client) -> Result<u64> {
    let neighbors = client.ask::<pbgp_control::Neighbor>(Request::Neighbors)?;
    neighbors.map(|it| Ok(it?.times_established)).sum()
}

fn deliver(source: &UdpSocket, sink: &UdpSocket) -> io::Result<()> {
    source.send_to(&[0], SINK)?;
    sink.recv(&mut [0]).map(drop)
}

#[derive(Default)]
struct Packets {
    sent: u64,
    lost: u64,
}

fn send_packets(source: &UdpSocket, sink: &UdpSocket, is_done: &AtomicBool) -> Packets {
    let mut packets = Packets::default();
    while !is_done.load(Ordering::Relaxed) {
        packets.sent += 1;
        packets.lost += u64::from(deliver(source, sink).is_err());
        thread::sleep(PACKET_INTERVAL);
    }
    packets
}

#[derive(Default)]
struct Churn {
    updates: usize,
    standing: Vec<IpNet>,
}

/// Announces ever new prefixes, and withdraws every other one later. So any lost UPDATE leaves a table wrong.
fn send_updates(provider: &Peer, is_done: &AtomicBool) -> Result<Churn> {
    let ((source, session), mut churn) = (provider.feed()?, Churn::default());
    let attributes = PathAttributes {
        as_path: AsPath::sequence([Asn(FEED_ASN)]),
        ..PathAttributes::default()
    };
    for number in (0..=u16::MAX).take_while(|_| !is_done.load(Ordering::Relaxed)) {
        let prefix = IpNet::new_assert(
            Ipv6Addr::new(0x2001, 0xdb8, number, 0, 0, 0, 0, 0).into(),
            48,
        );
        session.announce(&attributes, source.link.gateway(&prefix), &[prefix])?;
        churn.standing.push(prefix);
        churn.updates += 1;
        if number % 2 == 1 {
            session.withdraw(&[churn.standing.swap_remove(churn.standing.len() / 2)])?;
            churn.updates += 1;
        }
        thread::sleep(UPDATE_INTERVAL);
    }
    Ok(churn)
}

//! BFD at full speed, between daemons that are busy with whole tables.
//!
//! ```text
//! primary (scripted) ------+
//!                          +-- pbgpd -- customer (BIRD)
//! feed -- backup (BIRD) ---+
//! ```
//!
//! BFD watches the two links to BIRD. They never fail, so each failure that is counted is false.

use anyhow::{Context, Result, ensure};
use pbgp_control::{Client, Request, Status};
use pbgp_lab::{Bfd, Daemon, NeighborConfig, RouterConfig};
use serde::Serialize;

use super::hosts::{Peer, ROUTER_ASN, Source, passive, wait_for_sessions};
use crate::network::{Link, eventually, host};
use crate::programs::Programs;
use crate::workload::Routes;

/// Changes from Up to Down, in both sessions together.
#[derive(Serialize)]
pub struct Downs {
    pub pbgpd: u64,
    pub bird: u64,
}

#[derive(Serialize)]
pub struct Outcome {
    pub false_downs: Downs,
    /// Both ways, as pbgpd counted them.
    pub packets: u64,
}

/// Loads and fails the primary's table `cycles` times: by a reset, carrier loss and withdrawals in turn.
pub fn run(programs: &Programs, routes: &Routes, bfd: Bfd, cycles: usize) -> Result<Outcome> {
    let (host, bird) = (host()?, programs.get(Daemon::Bird)?);
    let primary = Source::new(Link::new(1, &host)?, routes);
    let backup = Peer::start(2, &host, bird, bfd, Some(routes))?;
    let customer = Peer::start(3, &host, bird, bfd, None)?;
    let mut config = RouterConfig::new(ROUTER_ASN, primary.link.near.ipv4);
    config.fast_reroute = true;
    for (peer, export) in [(&backup, false), (&customer, true)] {
        peer.router()?.control("debug bfd1 { events }")?;
        config.neighbors.push(NeighborConfig {
            bfd: Some(bfd),
            passive: false,
            export,
            ..passive(&peer.link.far, peer.asn)
        });
    }
    config.neighbors.push(primary.as_neighbor());
    let router = programs.get(Daemon::Pbgpd)?.start(&host, &config)?;
    let (client, count) = (Client::new(router.file("pbgpd.sock")), routes.len());
    let settle = |from_primary: &[usize]| {
        wait_for_sessions(&client, &[&[count, 0], from_primary].concat())?;
        eventually("pbgpd to rest", || {
            let status = client.ask_one::<Status>(Request::Status)?;
            let work = (status.to_decide, status.to_install);
            ensure!(work == (0, 0), "{status:?}");
            Ok(())
        })
    };

    settle(&[])?;
    for cycle in 0..cycles {
        eprintln!("cycle {} of {cycles}", cycle + 1);
        let session = primary.connect()?;
        settle(&[count])?;
        primary.link.wait_to_carry(routes.table.prefixes())?;
        match cycle % 3 {
            0 => session.close(),
            1 => primary.link.far.set_down()?,
            _ => primary.withdraw(&session)?,
        }
        backup.link.wait_to_carry(routes.table.prefixes())?;
        settle(&[])?;
        primary.link.far.set_up()?;
    }
    customer.wait_to_hold(count)?;

    let peers = [&backup, &customer];
    let false_downs = count_downs(&client, peers)?;
    let sessions = sessions(&client)?.into_iter();
    let packets = sessions
        .map(|it| it.packets_sent + it.packets_received)
        .sum();
    // A count of zero means something only if both ends would have counted.
    customer.link.lose_packets()?;
    eventually("both ends to count a real failure", || {
        let Downs { pbgpd, bird } = count_downs(&client, peers)?;
        let has_risen = pbgpd > false_downs.pbgpd && bird > false_downs.bird;
        ensure!(has_risen, "pbgpd has counted {pbgpd}, and BIRD {bird}");
        Ok(())
    })?;
    Ok(Outcome {
        false_downs,
        packets,
    })
}

fn sessions(pbgpd: &Client) -> Result<Vec<pbgp_control::Bfd>> {
    Ok(pbgpd.ask(Request::Bfd)?.collect::<Result<_, _>>()?)
}

fn count_downs(pbgpd: &Client, birds: [&Peer; 2]) -> Result<Downs> {
    let mut bird = 0;
    for peer in birds {
        let process = peer.router()?.processes().last().context("BIRD is gone")?;
        bird += process.stderr().matches("from Up to Down").count() as u64;
    }
    let pbgpd = sessions(pbgpd)?.iter().map(|it| it.failures).sum();
    Ok(Downs { pbgpd, bird })
}

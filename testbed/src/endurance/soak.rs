//! A network that is disturbed in every way in turn, and must come back to the same routes.
//!
//! ```text
//! feed -- primary (BIRD) --+
//!                          +-- the router (pbgpd) -- customer (BIRD)
//! feed -- backup (pbgpd) --+
//! ```
//!
//! The router lives through the whole run, so that a leak adds up. It is the backup that is killed,
//! and that hands over.

use std::fs;
use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use pbgp_control::{Client, Outcome, Request, Status};
use pbgp_lab::{Bfd, Daemon, Namespace, Process, scratch_directory};
use pbgp_ranking::Rank;
use pbgp_ranking::synthetic::{Rng, rng};
use pbgp_wire::{AsPath, Asn, PathAttributes};
use rand::RngExt;
use rand::seq::SliceRandom;
use serde::Serialize;
use tempfile::TempDir;

use super::disk::Disk;
use super::hosts::{
    FEED_ASN, Peer, ROUTER_ASN, Source, check_sessions, wait_for_kernel_to_equal_rib,
    wait_for_sessions,
};
use crate::network::{eventually, host};
use crate::programs::Programs;
use crate::workload::Routes;

const BFD: Bfd = Bfd {
    interval_ms: 100,
    multiplier: 10,
};
const METRICS: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 9179);

#[derive(Clone, Copy, Debug)]
enum Disturbance {
    Reset,
    CarrierLoss,
    SilentLoss,
    Churn,
    KillPrimary,
    KillBackup,
    HandOver,
    Reload,
    FullDisk,
}

/// The router, at rest after a round.
#[derive(Serialize)]
pub struct Sample {
    pub memory_bytes: u64,
    pub descriptors: u64,
    pub nexthop_objects: u64,
    /// The same in the kernel of the backup, whose runs leave them to each other.
    pub backup_nexthop_objects: u64,
    pub nexthop_groups: usize,
}

pub struct Soak<'a> {
    prefixes: &'a [IpNet],
    rng: Rng,
    /// Whether each failure is repaired at once, while the router is still busy with it.
    is_hasty: bool,
    host: Namespace,
    process: Process,
    client: Client,
    disk: Disk,
    primary: Peer,
    backup: Peer,
    customer: Peer,
    directory: TempDir,
}

impl<'a> Soak<'a> {
    pub fn start(programs: &Programs, routes: &'a Routes, seed: u64) -> Result<Self> {
        let (host, directory) = (host()?, scratch_directory()?);
        let (pbgpd, bird) = (programs.get(Daemon::Pbgpd)?, programs.get(Daemon::Bird)?);
        let primary = Peer::start(1, &host, bird, BFD, Some(routes))?;
        let backup = Peer::start(2, &host, pbgpd, BFD, Some(routes))?;
        let customer = Peer::start(3, &host, bird, BFD, None)?;
        let file = directory.path().join("pbgpd.toml");
        fs::write(&file, configuration([&primary, &backup, &customer], 0))?;
        let mut command = Command::new(pbgpd.path());
        command.arg("--config").arg(file);
        let (process, disk) = Disk::spawn(&host, &directory.path().join("disk"), &command)?;
        Ok(Self {
            prefixes: routes.table.prefixes(),
            rng: rng(seed),
            is_hasty: false,
            host,
            process,
            client: Client::new(directory.path().join("control")),
            disk,
            primary,
            backup,
            customer,
            directory,
        })
    }

    /// Every disturbance once, in a random order. Every other round is hasty.
    pub fn round(&mut self) -> Result<Sample> {
        let outcome = self.disturb_and_check();
        self.is_hasty = !self.is_hasty;
        outcome.map_err(|error| {
            let log = self.disk.end_of_log();
            anyhow::anyhow!("{error:#}\n--- the end of the router's log ---\n{log}")
        })
    }

    fn disturb_and_check(&mut self) -> Result<Sample> {
        use Disturbance::*;
        let mut order = [
            Reset,
            CarrierLoss,
            SilentLoss,
            Churn,
            KillPrimary,
            KillBackup,
            HandOver,
            Reload,
            FullDisk,
        ];
        order.shuffle(&mut self.rng);
        self.swap_rank()?;
        self.settle().context("before the round")?;
        for disturbance in order {
            self.disk.rotate(&["decisions"])?;
            let outcome = self.disturb(disturbance).and_then(|()| self.settle());
            outcome.with_context(|| format!("{disturbance:?}"))?;
        }
        let sample = self.check()?;
        // With a session down, a sample lacks its socket and the groups, and all later ones seem grown.
        let Err(relapse) = check_sessions(&self.client, &self.routes_at_rest()) else {
            return Ok(sample);
        };
        let log = self.disk.end_of_log();
        eprintln!("not at rest after {order:?}, so measured again: {relapse:#}\n{log}");
        self.settle().context("after the round")?;
        self.check()
    }

    fn disturb(&mut self, disturbance: Disturbance) -> Result<()> {
        match disturbance {
            Disturbance::Reset => {
                self.primary.router()?.control("disable neighbor0")?;
                self.await_failover()?;
                self.primary.router()?.control("enable neighbor0")?;
            }
            Disturbance::CarrierLoss => {
                self.primary.link.far.set_down()?;
                self.await_failover()?;
                self.primary.link.far.set_up()?;
            }
            Disturbance::SilentLoss => {
                self.primary.link.lose_packets()?;
                self.await_failover()?;
                self.primary.link.deliver_packets()?;
            }
            Disturbance::Churn => self.churn()?,
            Disturbance::KillPrimary => {
                self.primary.kill();
                self.await_failover()?;
                self.primary.restart()?;
            }
            Disturbance::KillBackup => {
                // It dies while it moves its kernel's routes to the router.
                let (source, session) = self.backup.feed()?;
                source.withdraw(session)?;
                self.backup.kill();
                self.backup.restart()?;
            }
            Disturbance::HandOver => self.hand_over()?,
            Disturbance::Reload => {
                ensure!(self.reload("asn = ").is_err(), "a broken file was taken");
                self.prefer(1)?;
                self.swap_rank()?;
                self.await_failover()?;
                self.prefer(0)?;
            }
            Disturbance::FullDisk => self.fill_disk()?,
        }
        Ok(())
    }

    /// The backup hands over while its feed takes the table back, and again while it returns.
    fn hand_over(&self) -> Result<()> {
        let (source, session) = self.backup.feed()?;
        for send in [Source::withdraw, Source::announce] {
            send(source, session)?;
            // It refuses while it still uses routes that it adopted after a kill.
            eventually("the backup to hand over", || self.backup.hand_over())?;
        }
        Ok(session.check_open()?)
    }

    fn await_failover(&self) -> Result<()> {
        match self.is_hasty {
            true => Ok(()),
            false => self.backup.link.wait_to_carry(self.prefixes),
        }
    }

    fn settle(&mut self) -> Result<()> {
        self.process.check_running()?;
        wait_for_sessions(&self.client, &self.routes_at_rest())?;
        self.primary.link.wait_to_carry(self.prefixes)
    }

    /// How many the router has from the primary, the backup and the customer.
    fn routes_at_rest(&self) -> [usize; 3] {
        [self.prefixes.len(), self.prefixes.len(), 0]
    }

    /// A tenth of the table goes, and as many prefixes come that were never seen before.
    fn churn(&mut self) -> Result<()> {
        let count = self.prefixes.len().div_ceil(10).min(u16::MAX.into());
        let start = self.rng.random_range(0..=self.prefixes.len() - count);
        let block: u16 = self.rng.random();
        let strays: Vec<_> = (0..count as u16)
            .map(|index| Ipv6Addr::new(0x2001, 0xdb8, block, index, 0, 0, 0, 0))
            .map(|address| IpNet::new_assert(address.into(), 64))
            .collect();
        let mut expected = self.prefixes.to_vec();
        let gone: Vec<_> = (expected.splice(start..start + count, strays.clone())).collect();
        let feeds = [self.primary.feed()?, self.backup.feed()?];
        for (_, session) in feeds {
            session.withdraw(&gone)?;
        }
        let (source, session) = feeds[0];
        for few in strays.chunks(4) {
            let origin = Asn(self.rng.random_range(200_000..4_000_000));
            let attributes = PathAttributes {
                as_path: AsPath::sequence([Asn(FEED_ASN), origin]),
                ..PathAttributes::default()
            };
            session.announce(&attributes, source.link.gateway(&few[0]), few)?;
        }
        if !self.is_hasty {
            self.primary.link.wait_to_carry(&expected)?;
        }
        session.withdraw(&strays)?;
        (feeds.iter()).try_for_each(|(source, session)| source.announce(session))
    }

    /// The table fails over and back while no log can be written, and the MRT log then resumes.
    fn fill_disk(&mut self) -> Result<()> {
        const LOST: &str = "pbgp_mrt_lost_batches_total";
        const WRITTEN: &str = "pbgp_mrt_written_bytes_total";
        let (source, session) = self.primary.feed()?;
        let lost = self.metric(LOST)?;
        self.disk.rotate(&["log", "decisions"])?;
        self.disk.fill()?;
        source.withdraw(session)?;
        self.backup.link.wait_to_carry(self.prefixes)?;
        self.prefer(0)?;
        eventually("the router to find the disk full", || {
            if self.metric(LOST)? == lost {
                // Deleting an old MRT file makes a little room.
                self.disk.fill()?;
                source.announce(session)?;
                source.withdraw(session)?;
                anyhow::bail!("no record was lost");
            }
            Ok(())
        })?;
        self.disk.free()?;
        let written = self.metric(WRITTEN)?;
        source.announce(session)?;
        eventually("the MRT log to resume", || {
            ensure!(self.metric(WRITTEN)? > written, "nothing was written");
            Ok(())
        })
    }

    fn metric(&self, name: &str) -> Result<u64> {
        let mut stream = self.host.connect(IpAddr::from(METRICS.0), METRICS.into())?;
        let mut page = String::new();
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        stream.read_to_string(&mut page)?;
        let value = |line: &str| line.strip_prefix(name)?.trim().parse().ok();
        let found = page.lines().find_map(value);
        found.with_context(|| format!("the router has no metric {name}"))
    }

    fn swap_rank(&mut self) -> Result<()> {
        let mut order = self.prefixes.to_vec();
        order.shuffle(&mut self.rng);
        let rank: Rank = order.into_iter().collect();
        Ok(rank.save(self.directory.path().join("rank.tsv"))?)
    }

    fn prefer(&self, provider: usize) -> Result<()> {
        let peers = [&self.primary, &self.backup, &self.customer];
        self.reload(&configuration(peers, provider))
    }

    fn reload(&self, text: &str) -> Result<()> {
        fs::write(self.directory.path().join("pbgpd.toml"), text)?;
        let command = pbgp_control::Command::Reload {
            dry_run: false,
            confirm_within: None,
        };
        self.client.ask_one::<Outcome>(Request::Do { command })?;
        Ok(())
    }

    fn check(&self) -> Result<Sample> {
        let count = self.prefixes.len();
        let backup = Client::new(self.backup.router()?.file("pbgpd.sock"));
        let backup_host = &self.backup.link.far.namespace;
        for (name, client, host) in [
            ("the router", &self.client, &self.host),
            ("the backup", &backup, backup_host),
        ] {
            eventually(&format!("{name} to have the table"), || {
                let status = client.ask_one::<Status>(Request::Status)?;
                let is_idle = (status.to_decide, status.to_install) == (0, 0);
                ensure!(is_idle && status.prefixes == count, "{status:?}");
                Ok(())
            })?;
            wait_for_kernel_to_equal_rib(client, host).context(name)?;
        }
        self.customer.wait_to_hold(count)?;
        let descriptors = fs::read_dir(format!("/proc/{}/fd", self.process.id()))?;
        Ok(Sample {
            memory_bytes: self.process.usage().memory,
            descriptors: descriptors.count() as u64,
            nexthop_objects: self.host.nexthop_count()? as u64,
            backup_nexthop_objects: backup_host.nexthop_count()? as u64,
            nexthop_groups: (self.client.ask_one::<Status>(Request::Status)?).nexthop_groups,
        })
    }
}

/// The router's, with `peers[preferred]` as its best provider. BFD's timers change with it.
fn configuration(peers: [&Peer; 3], preferred: usize) -> String {
    let (address, port) = METRICS;
    let mut text = format!(
        r#"asn = {ROUTER_ASN}
router-id = "198.18.0.1"
control-socket = "control"
decision-log = "disk/decisions"
rank = {{ file = "rank.tsv" }}
fib = {{ enabled = true }}
metrics = {{ listen = ["{address}:{port}"] }}
mrt = {{ directory = "disk/mrt", interval = 1, keep = 2 }}
"#
    );
    for (index, peer) in peers.into_iter().enumerate() {
        text += &format!(
            r#"
[[neighbor]]
address = "{}"
asn = {}
families = ["ipv4", "ipv6"]
import = "accept-all"
export = "accept-all"
local-pref = {}
bfd = {{ interval-ms = {}, multiplier = {}, hold-down = 0 }}
"#,
            peer.link.far.ipv4,
            peer.asn,
            if index == preferred { 200 } else { 100 },
            BFD.interval_ms + 20 * preferred as u32,
            BFD.multiplier,
        );
    }
    text
}

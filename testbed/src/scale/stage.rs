//! One router in a namespace, and all its neighbors in another, across one link.

use std::net::{IpAddr, Ipv4Addr, TcpStream};
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use nix::time::ClockId;
use nix::unistd::Pid;
use pbgp_control::{Client, Request};
use pbgp_lab::{
    Neighbor, NeighborConfig, PATIENCE, Program, Router, RouterConfig, Script, scratch_directory,
    wait_until,
};
use pbgp_wire::{Family, Origin};
use tempfile::TempDir;

use super::audience::Audience;
use super::cast::{Cast, PEER_NETWORK, Peer, ROUTER_ASN};
use super::tally::Tally;
use crate::network::{Link, host};

const ROUTER_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 1);
const FAR_END: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 2);
/// Enough for each BGP session of each full feed to have its own.
const THREADS: usize = 40;
/// A daemon that is busy for minutes is slow, which is no reason to lose its BGP sessions.
const HOLD_TIME: u16 = 240;

/// FRR may drop a BGP session that was made while it was starting.
const ATTEMPTS: usize = 3;
/// A router is at rest once it has worked for under a fiftieth of this.
const REST: Duration = Duration::from_millis(200);

/// How the router is run.
#[derive(Clone, Copy)]
pub struct Player<'a> {
    pub program: &'a Program,
    pub has_rank: bool,
    pub kernel_routes: bool,
}

/// A running router with every BGP session up. Everything in it ends on drop.
pub struct Stage<'a> {
    pub cast: &'a Cast,
    pub router: Router,
    pub audience: Audience<'a>,
    /// By peer, then by family.
    sessions: Vec<Neighbor>,
    files: TempDir,
}

impl<'a> Stage<'a> {
    /// Returns once a route has reached every listener, so that no start-up timer is measured.
    pub fn start(cast: &'a Cast, player: Player<'_>) -> Result<Self> {
        let link = shared_link(cast)?;
        let files = scratch_directory()?;
        let mut config = configure(cast);
        config.kernel_routes = player.kernel_routes;
        config.fast_reroute = player.kernel_routes;
        if player.has_rank {
            let file = config.rank_file.insert(rank_file(&files));
            cast.rank.save(file)?;
        }
        let router = player.program.start(&link.near.namespace, &config)?;

        let mut stage = Self {
            cast,
            router,
            audience: Audience::new(Tally::new(&cast.slots, 0))?,
            sessions: Vec::new(),
            files,
        };
        let mut attempts = 1;
        while let Err(error) = stage.connect_all(&link) {
            // Not an `Over`, which would pass for a result.
            ensure!(attempts < ATTEMPTS, "the first route: {error:#}");
            attempts += 1;
        }
        if player.has_rank {
            let is_loaded = || stage.ranked().is_ok_and(|ranked| ranked == cast.rank.len());
            wait_until("the rank to be loaded", is_loaded)?;
        }
        Ok(stage)
    }

    /// Makes every BGP session anew, and sends a route through them.
    fn connect_all(&mut self, link: &Link) -> Result<()> {
        let cast = self.cast;
        self.sessions.drain(..).for_each(|session| session.close());
        self.wait_for_rest()?;
        let listeners = cast.peers.iter().filter(|peer| peer.listens).count();
        self.audience = Audience::new(Tally::new(&cast.slots, listeners))?;
        let ends = (cast.peers.iter())
            .flat_map(|peer| cast.families.iter().map(move |&family| (peer, family)));
        let ends: Vec<_> = ends.collect();
        let connected = in_parallel(&ends, |&(peer, family)| connect(peer, family, link))?;
        let streams: Vec<_>;
        (self.sessions, streams) = connected.into_iter().unzip();
        let heard = (ends.iter().zip(streams)).filter(|((peer, _), _)| peer.listens);
        for (index, (_, stream)) in heard.enumerate() {
            self.audience.add(index / cast.families.len(), stream)?;
        }
        for &canary in &cast.canaries {
            self.probe(Origin::Igp, canary, PATIENCE)?;
        }
        Ok(())
    }

    /// Sends all feeds at once, and returns how long it took until every listener had every route.
    pub fn load(&mut self, limit: Duration) -> Result<Duration> {
        let (cast, tally) = (self.cast, &mut self.audience.tally);
        tally.expect(Origin::Igp, &cast.awaited);
        for (listener, peer) in cast.peers.iter().filter(|peer| peer.listens).enumerate() {
            tally.excuse(listener, &peer.own);
        }
        let feeds: Vec<_> = (self.sessions.chunks(cast.families.len()).zip(&cast.peers))
            .flat_map(|(sessions, peer)| sessions.iter().zip(&peer.feeds))
            .collect();
        thread::scope(|scope| {
            let start = Instant::now();
            let sender =
                scope.spawn(|| in_parallel(&feeds, |(session, bytes)| Ok(session.send(bytes)?)));
            let time = self.audience.wait(start, limit);
            if time.is_err() {
                self.sessions.iter().for_each(Neighbor::close);
            }
            let sent = join(sender);
            time.and_then(|time| sent.map(|_| time))
        })
    }

    /// Closes the first peer's connections, and returns how long it took until every listener had
    /// another path to every prefix.
    pub fn fail_over(&mut self, limit: Duration) -> Result<Duration> {
        let tally = &mut self.audience.tally;
        tally.expect(Origin::Incomplete, &self.cast.table);
        let start = Instant::now();
        let primary = &self.sessions[..self.cast.families.len()];
        primary.iter().for_each(Neighbor::close);
        self.audience.wait(start, limit)
    }

    /// Has the first peer announce one prefix, and returns how long that took to reach the others.
    pub fn probe(&mut self, origin: Origin, prefix: IpNet, limit: Duration) -> Result<Duration> {
        let peer = &self.cast.peers[0];
        let mut families = self.cast.families.iter();
        let session = families.position(|&family| family == Family::of(&prefix));
        let session = &self.sessions[session.context("no BGP session carries the prefix")?];
        self.audience.tally.expect(origin, &[prefix]);
        if peer.listens {
            self.audience.tally.excuse(0, &[prefix]);
        }
        let (update, start) = (peer.update(origin, prefix), Instant::now());
        session.send(&update)?;
        self.audience.wait(start, limit)
    }

    pub fn wait_for_rest(&self) -> Result<()> {
        let start = Instant::now();
        loop {
            let before = (self.router.usage().cpu, self.cpu_time()?);
            thread::sleep(REST);
            // The first counts all processes, but only in ticks.
            if self.router.usage().cpu <= before.0 && self.cpu_time()? - before.1 < REST / 50 {
                return Ok(());
            }
            ensure!(start.elapsed() < PATIENCE, "the router never came to rest");
        }
    }

    pub fn speaker(&self) -> Result<Pid> {
        let process = self.router.processes().last().context("nothing runs")?;
        Ok(Pid::from_raw(process.id().cast_signed()))
    }

    /// Of the BGP speaker, to the nanosecond.
    pub fn cpu_time(&self) -> Result<Duration> {
        Ok(ClockId::pid_cpu_clock_id(self.speaker()?)?.now()?.into())
    }

    pub fn rank_file(&self) -> PathBuf {
        rank_file(&self.files)
    }

    /// How many prefixes the rank that pbgpd uses has. The answer comes from its routing thread.
    pub fn ranked(&self) -> Result<usize> {
        let client = Client::new(self.router.file("pbgpd.sock"));
        let rank: pbgp_control::Rank = client.ask_one(Request::Rank { top: 0 })?;
        Ok(rank.prefixes)
    }
}

fn rank_file(files: &TempDir) -> PathBuf {
    files.path().join("rank.tsv")
}

/// With every neighbor's address at its far end.
fn shared_link(cast: &Cast) -> Result<Link> {
    let Link { near, far } = Link::new(1, &host()?)?;
    near.add_address(IpNet::new_assert(ROUTER_ADDRESS.into(), 16))?;
    far.add_address(IpNet::new_assert(FAR_END.into(), 16))?;
    far.namespace.hold_network(PEER_NETWORK)?;
    if cast.families.contains(&Family::Ipv6) {
        for peer in &cast.peers {
            far.add_address(IpNet::new_assert(peer.address(Family::Ipv6), 64))?;
        }
    }
    Ok(Link { near, far })
}

fn configure(cast: &Cast) -> RouterConfig {
    let mut config = RouterConfig::new(ROUTER_ASN, ROUTER_ADDRESS);
    for peer in &cast.peers {
        let neighbor = |&family| NeighborConfig {
            passive: true,
            import: !peer.feeds.is_empty(),
            export: peer.listens,
            reflector_client: peer.asn == ROUTER_ASN,
            hold_time: HOLD_TIME,
            ..NeighborConfig::new(peer.address(family), peer.asn)
        };
        config.neighbors.extend(cast.families.iter().map(neighbor));
    }
    config
}

/// An established BGP session, and its connection for whoever is to read it.
fn connect(peer: &Peer, family: Family, link: &Link) -> Result<(Neighbor, TcpStream)> {
    let script = Script {
        families: family.into(),
        hold_time: HOLD_TIME,
        reads: false,
        ..Script::new(peer.asn, peer.router_id())
    };
    let router: IpAddr = match family {
        Family::Ipv4 => ROUTER_ADDRESS.into(),
        Family::Ipv6 => link.near.ipv6.into(),
    };
    link.dial(&script, peer.address(family), router)
}

/// Maps `items` on some threads, keeping their order.
fn in_parallel<T: Sync, U: Send>(
    items: &[T],
    each: impl Fn(&T) -> Result<U> + Sync,
) -> Result<Vec<U>> {
    thread::scope(|scope| {
        let threads: Vec<_> = (items.chunks(items.len().div_ceil(THREADS).max(1)))
            .map(|chunk| scope.spawn(|| chunk.iter().map(&each).collect::<Result<Vec<_>>>()))
            .collect();
        let chunks = threads.into_iter().map(join).collect::<Result<Vec<_>>>()?;
        Ok(chunks.into_iter().flatten().collect())
    })
}

fn join<T>(thread: thread::ScopedJoinHandle<'_, T>) -> T {
    thread
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

//! The hosts around the router under test, and the checks on what they leave in its kernel.

use std::collections::HashMap;
use std::net::IpAddr;

use anyhow::{Context, Result};
use ipnet::IpNet;
use pbgp_control::{BfdState, Client, NeighborState, Request, Route};
use pbgp_lab::{
    Bfd, Daemon, Interface, Namespace, Neighbor, NeighborConfig, Program, Router, RouterConfig,
    Script,
};

use crate::network::{Link, eventually};
use crate::workload::{Feed, Routes};

pub const ROUTER_ASN: u32 = 64500;
pub const FEED_ASN: u32 = 64511;
const PBGPD_PROTOCOL: u8 = 179;

/// A neighbor of both families that waits to be connected to.
pub fn passive(address: &Interface, asn: u32) -> NeighborConfig {
    NeighborConfig {
        ipv6: true,
        passive: true,
        ..NeighborConfig::new(address.ipv4, asn)
    }
}

impl Link {
    /// Waits until pbgpd's routes at the near end are exactly `prefixes`, all over this link.
    pub fn wait_to_carry(&self, prefixes: &[IpNet]) -> Result<()> {
        let far = &self.far;
        let gateways = [far.ipv4.into(), far.ipv6.into(), far.link_local.into()];
        eventually(&format!("the routes to use {}", far.name), || {
            let wanted = prefixes.iter().map(|&prefix| (prefix, gateways));
            compare_kernel(&self.near.namespace, wanted)
        })
    }
}

/// A scripted neighbor at the far end of a link, with a table to send.
pub struct Source {
    pub link: Link,
    /// By family.
    feeds: [Feed; 2],
}

impl Source {
    pub fn new(link: Link, routes: &Routes) -> Self {
        let provider = pbgp_experiment::Provider {
            name: String::new(),
            asn: FEED_ASN,
            router: 0,
            prepend: 0,
            share: 1.0,
            reach: Default::default(),
            capacity: None,
            local_pref: None,
        };
        let next_hops = [link.far.ipv4.into(), link.far.ipv6.into()];
        let feeds = next_hops.map(|next_hop| Feed::encode(routes, &provider, &[next_hop]));
        Self { link, feeds }
    }

    /// Opens a session, and sends the table.
    pub fn connect(&self) -> Result<Neighbor> {
        let Link { near, far } = &self.link;
        let script = Script {
            hold_time: 0,
            reads: false,
            ..Script::new(FEED_ASN, far.ipv4)
        };
        let (session, _) = self.link.dial(&script, far.ipv4.into(), near.ipv4.into())?;
        self.announce(&session)?;
        Ok(session)
    }

    pub fn announce(&self, session: &Neighbor) -> Result<()> {
        Ok((self.feeds.iter()).try_for_each(|feed| session.send(&feed.announcements))?)
    }

    pub fn withdraw(&self, session: &Neighbor) -> Result<()> {
        Ok((self.feeds.iter()).try_for_each(|feed| session.send(&feed.withdrawals))?)
    }

    pub fn as_neighbor(&self) -> NeighborConfig {
        NeighborConfig {
            export: false,
            ..passive(&self.link.far, FEED_ASN)
        }
    }
}

/// A real daemon at the far end of a link, with BFD to the router. A provider has a source too.
pub struct Peer {
    pub link: Link,
    pub asn: u32,
    source: Option<Source>,
    program: Program,
    config: RouterConfig,
    running: Option<(Router, Option<Neighbor>)>,
}

impl Peer {
    /// On link `number`, in the AS that follows the router's by as much.
    pub fn start(
        number: u8,
        router: &Namespace,
        program: &Program,
        bfd: Bfd,
        routes: Option<&Routes>,
    ) -> Result<Self> {
        Self::start_adjusted(number, router, program, bfd, routes, |_| ())
    }

    /// The same, once `adjust` has seen its configuration, whose first neighbor is the router.
    pub fn start_adjusted(
        number: u8,
        router: &Namespace,
        program: &Program,
        bfd: Bfd,
        routes: Option<&Routes>,
        adjust: impl FnOnce(&mut RouterConfig),
    ) -> Result<Self> {
        let (link, asn) = (Link::new(number, router)?, ROUTER_ASN + u32::from(number));
        let source = routes
            .map(|routes| anyhow::Ok(Source::new(Link::new(100, &link.far.namespace)?, routes)))
            .transpose()?;
        let is_pbgpd = program.daemon() == Daemon::Pbgpd;
        let mut session = NeighborConfig {
            bfd: Some(bfd),
            ..passive(&link.near, ROUTER_ASN)
        };
        // When its link returns, BIRD may have a session before it has an IPv6 address.
        let next_hop = format!("ipv6 next hop address {};", link.far.ipv6);
        session
            .extra
            .extend((program.daemon() == Daemon::Bird).then_some(next_hop));
        let mut config = RouterConfig::new(asn, link.far.ipv4);
        (config.kernel_routes, config.fast_reroute) = (is_pbgpd, is_pbgpd);
        config.neighbors.push(session);
        (config.neighbors).extend(source.as_ref().map(Source::as_neighbor));
        adjust(&mut config);
        let mut peer = Self {
            link,
            asn,
            source,
            program: program.clone(),
            config,
            running: None,
        };
        peer.restart()?;
        Ok(peer)
    }

    /// With SIGKILL.
    pub fn kill(&mut self) {
        self.running = None;
    }

    pub fn restart(&mut self) -> Result<()> {
        let router = self.program.start(&self.link.far.namespace, &self.config)?;
        let session = self.source.as_ref().map(Source::connect).transpose()?;
        self.running = Some((router, session));
        Ok(())
    }

    pub fn router(&self) -> Result<&Router> {
        Ok(&self.running.as_ref().context("it was killed")?.0)
    }

    /// Has this pbgpd hand over to a new process.
    pub fn hand_over(&self) -> Result<()> {
        self.router()?.control("restart")?;
        Ok(())
    }

    /// The session on which it gets its table.
    pub fn feed(&self) -> Result<(&Source, &Neighbor)> {
        let session = self.running.as_ref().and_then(|(_, it)| it.as_ref());
        self.source.as_ref().zip(session).context("it has no feed")
    }

    /// Waits until this BIRD has `count` routes from the router.
    pub fn wait_to_hold(&self, count: usize) -> Result<()> {
        eventually("BIRD to hold the table", || {
            let shown = self
                .router()?
                .control("show route count protocol neighbor0")?;
            let tables = shown.lines().filter(|line| line.contains(" in table "));
            let counts = tables.filter_map(|line| line.split(' ').next()?.parse::<usize>().ok());
            let held: usize = counts.sum();
            anyhow::ensure!(held == count, "it has {held} routes of {count}");
            Ok(())
        })
    }
}

pub fn wait_for_sessions(pbgpd: &Client, received: &[usize]) -> Result<()> {
    eventually("every session", || check_sessions(pbgpd, received))
}

/// Fails unless every session is up, with its BFD, and has brought as many prefixes as in `received`.
pub fn check_sessions(pbgpd: &Client, received: &[usize]) -> Result<()> {
    let neighbors = pbgpd.ask::<pbgp_control::Neighbor>(Request::Neighbors)?;
    for (neighbor, &wanted) in neighbors.zip(received) {
        let neighbor = neighbor?;
        let is_ready = neighbor.state == NeighborState::Established
            && (neighbor.received, neighbor.queued) == (wanted, 0)
            && neighbor.bfd.iter().all(|bfd| bfd.state == BfdState::Up);
        anyhow::ensure!(is_ready, "{neighbor:?}");
    }
    Ok(())
}

/// Waits until the kernel forwards each prefix by its best path, and has no other route of pbgpd's.
pub fn wait_for_kernel_to_equal_rib(pbgpd: &Client, host: &Namespace) -> Result<()> {
    eventually("the kernel to equal the RIB", || {
        let mut wanted = Vec::new();
        for route in pbgpd.ask::<Route>(Request::Routes)? {
            let Route { prefix, paths, .. } = route?;
            let best = paths.iter().find(|path| path.best);
            if let Some((best, next_hop)) = best.and_then(|it| Some((it, it.next_hop?))) {
                let link_local = best.link_local.map_or(next_hop, IpAddr::from);
                wanted.push((prefix, [next_hop, link_local]));
            }
        }
        compare_kernel(host, wanted.into_iter())
    })
}

/// Each prefix must be routed through one of its gateways, and no other prefix at all.
fn compare_kernel<const N: usize>(
    host: &Namespace,
    wanted: impl Iterator<Item = (IpNet, [IpAddr; N])>,
) -> Result<()> {
    let routes = host.routes()?.into_iter();
    let mut found: HashMap<_, _> = routes
        .filter(|route| route.protocol == PBGPD_PROTOCOL)
        .map(|route| (route.prefix, route.gateway))
        .collect();
    for (prefix, gateways) in wanted {
        let gateway = found.remove(&prefix).flatten();
        let gateway = gateway.with_context(|| format!("the kernel lacks {prefix}"))?;
        anyhow::ensure!(gateways.contains(&gateway), "{prefix} goes to {gateway}");
    }
    match found.keys().next() {
        Some(stale) => anyhow::bail!("the kernel still has {stale}"),
        None => Ok(()),
    }
}

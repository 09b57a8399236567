//! How long a BGP session or an OSPF adjacency lasts on an overloaded link, and takes to return.
//!
//! A source sends datagrams through one router to a second, over the rate-limited link that also
//! carries their session. Each router originates a network, and a BGP session has ended when
//! either kernel lacks the other's. No packet leaves these three namespaces.

mod cases;
mod flood;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result};
pub use cases::{Case, Findings, Queue, Tally};
use flood::Flood;
use pbgp_lab::{
    Interface, NeighborConfig, Process, Program, RouteLookup, Router, RouterConfig, tool,
    wait_until,
};
use pbgp_wire::Family;
use serde::{Deserialize, Serialize};

use crate::network::{Addresses, Link, host};

/// The commands that docs/install.md recommends.
pub const CONTROL_CLASS: &str = include_str!("control-class.sh");
/// The same rate and queue, shared by all packets.
pub const ONE_CLASS: &str = include_str!("one-class.sh");

pub const LINK_KBIT: u32 = 400;
const FRAME_BYTES: u32 = 500;
const FRAMES_PER_SECOND: u32 = LINK_KBIT * 1000 / 8 / FRAME_BYTES;
/// The dead interval is four times this.
pub const HELLO_SECONDS: u16 = 1;
const LOOK_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Bgp,
    Ospf,
}

/// What all trials share.
pub struct Bench<'a> {
    /// For OSPF, BIRD.
    pub program: &'a Program,
    pub protocol: Protocol,
    /// The script for [`Queue::OwnClass`].
    pub recipe: &'a str,
    /// Whether the overload goes on after a flap, until the session is back.
    pub awaits_recovery: bool,
    pub seed: u64,
    pub family: Family,
    pub hold_time: u16,
    pub time_limit: Duration,
}

/// Two routers with an established session, and a link that is still idle.
pub struct Trial {
    routers: [Router; 2],
    /// Each router's kernel, and an address that it knows only by BGP.
    learned: Vec<(RouteLookup, IpAddr)>,
    flood: Flood,
    protocol: Protocol,
    awaits_recovery: bool,
    time_limit: Duration,
}

#[derive(Default)]
pub struct Outcome {
    /// From the start of the overload to the end of the session or the time limit.
    pub lasted: Duration,
    pub has_flapped: bool,
    /// From there to its return, or the time limit.
    pub was_down: Duration,
    pub has_recovered: bool,
    pub sent: u64,
    pub delivered: u64,
}

impl Bench<'_> {
    /// Starts the routers. The first one's side of the link is shaped.
    fn prepare(&self, case: Case) -> Result<Trial> {
        let Link {
            near: source,
            far: inlet,
        } = Link::new(1, &host()?)?;
        let Link { near, far } = Link::new(2, &inlet.namespace)?;
        let address = |end: &Interface| Addresses::from(end).of(self.family);
        source
            .namespace
            .add_route(address(&far).into(), address(&inlet), 1)?;
        let recipe = match case.queue {
            Queue::Shared => ONE_CLASS,
            Queue::OwnClass => self.recipe,
        };
        shape(
            &near,
            recipe,
            (case.queue_ms * FRAMES_PER_SECOND).div_ceil(1000),
        )?;

        let start = |own: &Interface, other: &Interface, [number, other_number]: [u8; 2]| {
            if self.protocol == Protocol::Ospf {
                return self
                    .program
                    .start_with(&own.namespace, &ospf(own, self.network(number)));
            }
            let mut config = RouterConfig::new(64500 + u32::from(number), own.ipv4);
            config.networks.push(self.network(number).into());
            config.neighbors.push(NeighborConfig {
                hold_time: self.hold_time,
                passive: number < other_number,
                ..NeighborConfig::new(address(other), 64500 + u32::from(other_number))
            });
            self.program.start(&own.namespace, &config)
        };
        let routers = [start(&near, &far, [1, 2])?, start(&far, &near, [2, 1])?];
        let learned = vec![
            (near.namespace.route_lookup()?, self.network(2)),
            (far.namespace.route_lookup()?, self.network(1)),
        ];
        Ok(Trial {
            routers,
            learned,
            flood: Flood::open(
                (&source.namespace, address(&source)),
                (&far.namespace, address(&far)),
            )?,
            protocol: self.protocol,
            awaits_recovery: self.awaits_recovery,
            time_limit: self.time_limit,
        })
    }

    fn network(&self, router: u8) -> IpAddr {
        match self.family {
            Family::Ipv4 => Ipv4Addr::new(198, 19, router, 1).into(),
            Family::Ipv6 => Ipv6Addr::new(0x2001, 2, 0, 0x100, 0, 0, router.into(), 1).into(),
        }
    }
}

impl Trial {
    fn wait_for_session(&mut self) -> Result<()> {
        Ok(wait_until("a session", || {
            self.has_session().unwrap_or(false)
        })?)
    }

    /// Offers the link `1 + overload` times its rate, until all is seen or time is up.
    fn run(mut self, overload: f64, seed: u64) -> Result<Outcome> {
        let mut gaps = flood::gaps(f64::from(FRAMES_PER_SECOND) * (1.0 + overload), seed);
        let mut outcome = Outcome::default();
        let (mut next_frame, mut next_look) = (Duration::ZERO, Duration::ZERO);
        let start = Instant::now();
        loop {
            thread::sleep(next_frame.min(next_look).saturating_sub(start.elapsed()));
            let now = start.elapsed();
            while next_frame <= now {
                outcome.sent += u64::from(self.flood.send()?);
                next_frame += gaps();
            }
            if now < next_look {
                continue;
            }
            next_look = now + LOOK_INTERVAL;
            outcome.delivered += self.flood.take_arrivals();
            let is_up = match self.protocol {
                Protocol::Bgp => self.has_session()?,
                Protocol::Ospf => self.hears_hellos(),
            };
            if outcome.has_flapped {
                (outcome.was_down, outcome.has_recovered) = (now - outcome.lasted, is_up);
            } else {
                (outcome.lasted, outcome.has_flapped) = (now, !is_up);
            }
            let is_done = outcome.has_recovered || outcome.has_flapped && !self.awaits_recovery;
            if is_done || now >= self.time_limit {
                self.routers
                    .iter_mut()
                    .try_for_each(Router::check_running)?;
                return Ok(outcome);
            }
        }
    }

    /// Whether the router behind the queue has its neighbor, which is what the formulas are about.
    /// Its routes come back far later, once the databases have been exchanged.
    fn hears_hellos(&self) -> bool {
        let log = String::from_iter(self.routers[1].processes().iter().map(Process::stderr));
        log.rfind("New neighbor") > log.rfind("Inactivity timer expired")
    }

    fn has_session(&mut self) -> Result<bool> {
        for (kernel, address) in &mut self.learned {
            if kernel.gateways(&[*address])? == [None] {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// BIRD as an OSPF router that originates `network`.
fn ospf(end: &Interface, network: IpAddr) -> String {
    let (version, family) = if network.is_ipv4() {
        ("v2", "ipv4")
    } else {
        ("v3", "ipv6")
    };
    let (id, link, network) = (end.ipv4, &end.name, ipnet::IpNet::from(network));
    format!(
        "log stderr all;
        router id {id};
        protocol device {{}}
        protocol kernel {{ {family} {{ export where source = RTS_OSPF; }}; }}
        protocol ospf {version} {{
            debug {{ events }};
            area 0 {{
                stubnet {network};
                interface \"{link}\" {{ type ptp; hello {HELLO_SECONDS}; dead count 4; retransmit 2; }};
            }};
        }}"
    )
}

fn shape(end: &Interface, recipe: &str, frames: u32) -> Result<()> {
    let path = env::var_os("PATH").unwrap_or_default();
    let with_tc = [tool("tc")?.with_file_name("")]
        .into_iter()
        .chain(env::split_paths(&path));
    let mut shell = Command::new("/bin/sh");
    shell
        .args(["-euc", recipe])
        .env("PATH", env::join_paths(with_tc)?)
        .env("DEV", &end.name)
        .env("KBIT", LINK_KBIT.to_string())
        .env("PACKETS", frames.to_string());
    end.namespace
        .run(shell)
        .map(drop)
        .context("the tc recipe failed")
}

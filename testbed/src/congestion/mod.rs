//! How long a BGP session lasts on an overloaded link.
//!
//! A source sends datagrams through one router to a second, over the rate-limited link that also
//! carries their BGP session. Each router originates a network, and the session has ended when
//! either kernel lacks the other's. No packet leaves these three namespaces.

mod flood;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result};
use flood::Flood;
use pbgp_lab::{
    Interface, NeighborConfig, Program, RouteLookup, Router, RouterConfig, tool, wait_until,
};
use pbgp_wire::Family;

use crate::network::{Addresses, Link, host};

/// The commands that docs/install.md recommends.
pub const CONTROL_CLASS: &str = include_str!("control-class.sh");
/// The same rate and queue, shared by all packets.
pub const ONE_CLASS: &str = include_str!("one-class.sh");

pub const LINK_KBIT: u32 = 400;
const FRAME_BYTES: u32 = 500;
const FRAMES_PER_SECOND: u32 = LINK_KBIT * 1000 / 8 / FRAME_BYTES;
const QUEUE_FRAMES: u32 = 10;
/// How long a packet waits in the full queue.
pub const QUEUE_SECONDS: f64 = QUEUE_FRAMES as f64 / FRAMES_PER_SECOND as f64;
const LOOK_INTERVAL: Duration = Duration::from_millis(20);

/// What all trials share.
pub struct Bench<'a> {
    pub program: &'a Program,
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
    time_limit: Duration,
}

pub struct Outcome {
    /// From the start of the overload to the end of the session or the time limit.
    pub lasted: Duration,
    pub has_flapped: bool,
    pub sent: u64,
    pub delivered: u64,
}

impl Bench<'_> {
    /// `recipe` is a shell script that shapes the first router's side of the link.
    pub fn prepare(&self, recipe: &str) -> Result<Trial> {
        let Link {
            near: source,
            far: inlet,
        } = Link::new(1, &host()?)?;
        let Link { near, far } = Link::new(2, &inlet.namespace)?;
        let address = |end: &Interface| Addresses::from(end).of(self.family);
        source
            .namespace
            .add_route(address(&far).into(), address(&inlet), 1)?;
        shape(&near, recipe)?;

        let start = |own: &Interface, other: &Interface, [number, other_number]: [u8; 2]| {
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
        let mut trial = Trial {
            routers,
            learned,
            flood: Flood::open(
                (&source.namespace, address(&source)),
                (&far.namespace, address(&far)),
            )?,
            time_limit: self.time_limit,
        };
        wait_until("a BGP session", || trial.has_session().unwrap_or(false))?;
        Ok(trial)
    }

    fn network(&self, router: u8) -> IpAddr {
        match self.family {
            Family::Ipv4 => Ipv4Addr::new(198, 19, router, 1).into(),
            Family::Ipv6 => Ipv6Addr::new(0x2001, 2, 0, 0x100, 0, 0, router.into(), 1).into(),
        }
    }
}

impl Trial {
    /// Offers the link `1 + overload` times its rate, until the session ends or time is up.
    pub fn run(mut self, overload: f64, seed: u64) -> Result<Outcome> {
        let mut gaps = flood::gaps(f64::from(FRAMES_PER_SECOND) * (1.0 + overload), seed);
        let (mut sent, mut delivered) = (0, 0);
        let (mut next_frame, mut next_look) = (Duration::ZERO, Duration::ZERO);
        let start = Instant::now();
        loop {
            thread::sleep(next_frame.min(next_look).saturating_sub(start.elapsed()));
            let now = start.elapsed();
            while next_frame <= now {
                sent += u64::from(self.flood.send()?);
                next_frame += gaps();
            }
            if now < next_look {
                continue;
            }
            next_look = now + LOOK_INTERVAL;
            delivered += self.flood.take_arrivals();
            let has_flapped = !self.has_session()?;
            if has_flapped || now >= self.time_limit {
                self.routers
                    .iter_mut()
                    .try_for_each(Router::check_running)?;
                return Ok(Outcome {
                    lasted: now,
                    has_flapped,
                    sent,
                    delivered,
                });
            }
        }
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

fn shape(end: &Interface, recipe: &str) -> Result<()> {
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
        .env("PACKETS", QUEUE_FRAMES.to_string());
    end.namespace
        .run(shell)
        .map(drop)
        .context("the tc recipe failed")
}

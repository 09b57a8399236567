//! The experiment file: routers, links, BGP sessions, a failure, and the arms to compare.
//!
//! [`Experiment::load`] reads and checks one. In the result every name has become an index, and
//! full meshes and reflectors have become a plain list of sessions. docs/testbed.md has the format.

mod address;
mod arm;
mod check;
mod error;
mod failure;
mod file;
mod igp;
mod layout;
mod neighbors;
mod offer;

use std::collections::BTreeMap;
use std::path::PathBuf;

pub use address::{Host, LAB_ADDRESSES};
pub use arm::{AddPath, Arm, ArmError, Daemon, Mrai, RankKind};
pub use check::{NAME_RULE, is_name};
pub use error::Error;
pub use failure::{Failure, FailureKind};
pub use igp::IgpRoute;
pub use layout::{ConfiguredRouter, Description, Layout, Matrix, Peering};
pub use neighbors::{Neighbor, Party};
pub use offer::Reach;
use serde::{Deserialize, Serialize};

/// The newest version of the file that this release reads.
pub const FORMAT_VERSION: u32 = 1;
/// The most links, those to providers and customers included.
pub const MAX_LINKS: usize = 240;
/// The most routers.
pub const MAX_ROUTERS: usize = 100;

/// A network, and what is done to it.
#[derive(Clone, Debug)]
pub struct Experiment {
    /// The file's name, without directory and extension.
    pub name: String,
    /// The file's text.
    pub source: String,
    /// What it is about.
    pub description: String,
    /// The routers. Everything else names them by their index here.
    pub routers: Vec<Router>,
    /// The links between routers.
    pub links: Vec<Link>,
    /// The BGP sessions between routers.
    pub sessions: Vec<Session>,
    /// The neighbors that send the table.
    pub providers: Vec<Provider>,
    /// The neighbors that are sent the table.
    pub customers: Vec<Customer>,
    /// The hold time of every BGP session, in seconds.
    pub hold_time: u16,
    /// The MRAI, unless an arm sets another.
    pub mrai: Mrai,
    /// The timers of the arms that have BFD.
    pub bfd: Bfd,
    /// Whether routers write kernel routes, unless an arm says otherwise.
    pub kernel_routes: bool,
    /// What goes wrong.
    pub failure: Failure,
    /// Where the prefixes come from.
    pub table: TableSource,
    /// An MRT log for [`Failure::meanwhile`] to replay.
    pub updates: Option<PathBuf>,
    /// Where the traffic comes from, and where it enters.
    pub traffic: Traffic,
    /// The BGP sessions whose UPDATEs are captured.
    pub captures: Vec<Capture>,
    /// The arms to run, unless others are asked for.
    pub arms: Vec<Arm>,
    /// Published figures to show beside the results.
    pub paper: Option<Paper>,
}

/// A router that runs a real daemon.
#[derive(Clone, Debug)]
pub struct Router {
    /// Its name.
    pub name: String,
    /// Its AS.
    pub asn: u32,
    /// Its daemon, unless an arm sets another.
    pub daemon: Daemon,
    /// Whether it is given the rank in arms that have one.
    pub ranked: bool,
}

/// A link between two routers.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    /// The routers.
    pub ends: [usize; 2],
    /// Its IGP cost from the first router. A link between two ASes is not part of any IGP.
    pub cost: u16,
    /// That from the second, where a network file gives another.
    pub cost_back: Option<u16>,
    /// Megabits a second each way. pbgp-whatif sets loads against it; the testbed limits no link.
    pub capacity: Option<f64>,
}

impl Link {
    /// Its IGP cost from `router`, one of its ends.
    pub fn cost_from(&self, router: usize) -> u16 {
        self.cost_back
            .filter(|_| router == self.ends[1])
            .unwrap_or(self.cost)
    }
}

/// A BGP session between two routers: iBGP if they share an AS, and else eBGP over their link.
#[derive(Clone, Copy, Debug)]
pub struct Session {
    /// The routers.
    pub ends: [usize; 2],
    /// Whether the first reflects routes for the second.
    pub reflects: bool,
}

/// A scripted neighbor that sends routes and takes all their traffic.
#[derive(Clone, Debug)]
pub struct Provider {
    /// Its name.
    pub name: String,
    /// Its AS.
    pub asn: u32,
    /// The router that it is linked to.
    pub router: usize,
    /// How many more times it puts its AS in each path.
    pub prepend: u8,
    /// The part of the table that it sends, up to 1.
    pub share: f64,
    /// How its next hops are reached.
    pub reach: Reach,
    /// The local preference that the router gives its routes.
    pub local_pref: Option<u32>,
    /// That of its link: see [`Link::capacity`].
    pub capacity: Option<f64>,
}

/// An eBGP neighbor that is sent the whole table and records when.
#[derive(Clone, Debug)]
pub struct Customer {
    /// Its name.
    pub name: String,
    /// Its AS.
    pub asn: u32,
    /// The router that it is linked to.
    pub router: usize,
}

/// The timers of BFD.
#[derive(Clone, Copy, Debug)]
pub struct Bfd {
    /// The time between packets, in milliseconds.
    pub interval_ms: u32,
    /// How many may be missed.
    pub multiplier: u8,
}

/// Where the prefixes come from.
#[derive(Clone, Debug, PartialEq)]
pub enum TableSource {
    /// The generator.
    Generated {
        /// How many prefixes.
        prefixes: usize,
        /// The part of them, from 0 to 1, that is IPv6.
        ipv6_share: f64,
    },
    /// An MRT file or a list of prefixes.
    File(PathBuf),
}

/// The traffic that a failure puts at risk.
#[derive(Clone, Debug)]
pub struct Traffic {
    /// The routers where it enters, and where its loss is measured.
    pub enters_at: Vec<usize>,
    /// Zipf's exponent, used when there are no files.
    pub zipf: f64,
    /// Megabytes a second at each router, if not that of the trace or the default.
    pub rate: Option<f64>,
    /// Captures, or one rank file, that hold the traffic at the time of the failure.
    pub files: Vec<PathBuf>,
    /// Captures, or one rank file, that hold the earlier traffic from which ranks are made.
    pub rank_from: Vec<PathBuf>,
}

/// One direction of a BGP session between routers.
#[derive(Clone, Copy, Debug)]
pub struct Capture {
    /// The sender.
    pub from: usize,
    /// The receiver.
    pub to: usize,
}

/// What a publication measured in the same experiment.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Paper {
    /// The name of the router where it measured.
    pub router: String,
    /// Its RO, by the word for the rank in an arm.
    pub ro: BTreeMap<String, f64>,
    /// Its other findings.
    pub note: String,
}

impl Experiment {
    /// Whether two routers share an AS.
    pub fn is_internal(&self, [first, second]: [usize; 2]) -> bool {
        self.routers[first].asn == self.routers[second].asn
    }

    /// Whether a router learns routes from another AS.
    pub fn is_border(&self, router: usize) -> bool {
        self.providers
            .iter()
            .any(|provider| provider.router == router)
            || self.has_ebgp_session(router)
    }

    /// Whether a router has a BGP session with a router of another AS.
    pub fn has_ebgp_session(&self, router: usize) -> bool {
        let mut sessions = self.sessions.iter();
        sessions.any(|session| session.ends.contains(&router) && !self.is_internal(session.ends))
    }

    /// The index of the link between two routers.
    pub fn link_between(&self, ends: [usize; 2]) -> Option<usize> {
        self.links
            .iter()
            .position(|link| same_pair(link.ends, ends))
    }
}

fn same_pair(first: [usize; 2], [a, b]: [usize; 2]) -> bool {
    first == [a, b] || first == [b, a]
}

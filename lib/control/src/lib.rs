//! The protocol of pbgpd's control socket, and a client for it.
//!
//! A client connects and sends one [`Request`] as a line of JSON. The daemon answers with a line for
//! each [`Reply`], the last of which is an end or an error, and closes. A table is streamed, so
//! neither side holds all of it.

mod bfd;
mod chunk;
mod client;
mod command;
mod probe;
mod report;
mod rpki;
mod traffic;

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

pub use bfd::{Bfd, BfdState};
pub use chunk::Chunk;
pub use client::{Client, ClientError, Items};
pub use command::{Change, Command, Effect, NeighborAction, NeighborName, Outcome, Whom};
pub use probe::{Probe, ProbeState};
pub use report::{MessageCounts, Neighbor, NeighborState, Path, Rank, RankedPrefix, Route, Status};
pub use rpki::{Rpki, RpkiSource, RpkiSourceState};
pub use traffic::{
    BestPath, Event, EventTraffic, Exposure, Impact, NeighborExposure, NextHopExposure, Portion,
    Prediction,
};

/// Where the control socket is unless the configuration says otherwise.
pub const DEFAULT_SOCKET: &str = "/run/pbgp/pbgpd.sock";

/// What a client asks for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "request", rename_all = "snake_case")]
pub enum Request {
    /// One [`Status`].
    Status,
    /// Every [`Neighbor`].
    Neighbors,
    /// Each [`Neighbor`] that is meant.
    Neighbor {
        /// Which.
        name: Whom,
    },
    /// The [`Route`]s of one neighbor, in address order, each with one path.
    NeighborRoutes {
        /// Whose.
        name: Whom,
        /// Which of them.
        list: RouteList,
        /// Only that to exactly this prefix.
        #[serde(default)]
        prefix: Option<IpNet>,
    },
    /// The recent [`Event`]s, the oldest first.
    Events,
    /// One [`Exposure`].
    Exposure,
    /// One [`Outcome`].
    Do {
        /// What to do.
        command: Command,
    },
    /// Every [`Route`], in address order.
    Routes,
    /// Each [`Route`] that has paths which match, with only those.
    Search {
        /// What they must be.
        filter: RouteFilter,
    },
    /// Every [`BestPath`], in address order.
    BestPaths,
    /// The [`Route`] to exactly this prefix, if there is one.
    Prefix {
        /// The prefix.
        prefix: IpNet,
    },
    /// The [`Route`] that traffic to this address takes, if there is one.
    Address {
        /// The address.
        address: IpAddr,
    },
    /// Every prefix that has a best path.
    Prefixes,
    /// Those of them that this router originates.
    OwnPrefixes,
    /// Every [`Bfd`] session.
    Bfd,
    /// One [`Rpki`].
    Rpki,
    /// The table as an MRT file, in [`Chunk`]s.
    Mrt {
        /// Also the paths that an import policy rejects.
        all: bool,
    },
    /// One [`Rank`].
    Rank {
        /// How many of its prefixes to list.
        top: usize,
    },
}

/// What a path must be. All that is given must hold, of the path as the import policy left it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[expect(missing_docs, reason = "they are the flags of `pbgpctl show route`")]
pub struct RouteFilter {
    pub as_path: Vec<String>,
    pub origin_as: Vec<String>,
    pub community: Vec<String>,
    pub rpki: Option<String>,
    pub neighbor: Option<Whom>,
    pub within: Option<IpNet>,
    pub covering: Option<IpNet>,
    pub best: bool,
}

/// One of the lists of routes that a neighbor has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum RouteList {
    /// What it announces, as it announces it.
    Received,
    /// Those that were accepted, as the import policy left them.
    Accepted,
    /// Those that were rejected, and why.
    Filtered,
    /// What it has been sent.
    Advertised,
}

/// One line of an answer.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply<T> {
    /// Part of what was asked for.
    Item(T),
    /// The answer is complete.
    End,
    /// The answer cannot be given, for this reason.
    Error(String),
}

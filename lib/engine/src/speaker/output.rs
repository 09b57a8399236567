//! All that a speaker asks of its caller.

use super::{NeighborId, Report};
use crate::config::PrefixLimit;
use crate::fib::Batch;

/// The limit that a neighbor has passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Excess {
    /// [`RoutingConfig::prefix_limit`](crate::RoutingConfig::prefix_limit).
    Prefixes,
    /// [`RoutingConfig::memory_limit`](crate::RoutingConfig::memory_limit).
    Memory,
    /// One of [`RoutingConfig::limits`](crate::RoutingConfig::limits).
    Limit(PrefixLimit),
}

/// See [`Speaker::poll`](super::Speaker::poll).
#[derive(Debug)]
pub enum Output {
    /// Send these whole messages, and say if the socket is then [full](super::Input::Writable).
    Send {
        /// To whom.
        neighbor: NeighborId,
        /// What.
        bytes: Vec<u8>,
        /// Many others wait, so the writing is better left to another thread.
        is_bulk: bool,
    },
    /// Write this to the kernel, and give it [back](super::Input::Written).
    Write(Batch),
    /// One of the neighbor's batches has stopped waiting, so it may bring another.
    Room(NeighborId),
    /// The neighbor has been closed for passing a limit. End its session.
    OverLimit(NeighborId, Excess),
    /// Adopted routes are no longer in use. These neighbors have not sent End-of-RIB in time.
    RestartOver(Vec<NeighborId>),
    /// For monitoring. It may be ignored.
    Report(Report),
}

//! What moved traffic, and why, for a caller that wants to time it.

use std::net::IpAddr;

use crate::store::PrefixId;

/// The traffic of a prefix took a new way: in the kernel, or without one, in the Loc-RIB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move {
    /// A small number that stands for the prefix while it has a route.
    pub key: u32,
    /// If not, the prefix was left with no route.
    pub has_route: bool,
    /// Fast reroute had moved it already, with its whole group.
    pub was_rerouted: bool,
}

/// Something that can move many prefixes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "the messages say it")]
pub enum Cause {
    #[error("{0} down")]
    SessionDown(IpAddr),
    #[error("{0} up")]
    SessionUp(IpAddr),
    #[error("stale routes of {0}")]
    StaleRoutes(IpAddr),
    #[error("UPDATEs from {0}")]
    Updates(IpAddr),
    #[error("next hops changed")]
    NextHops,
    #[error("policy changed")]
    Policy,
    #[error("RPKI changed")]
    Rpki,
}

#[derive(Default)]
pub(crate) struct History {
    pub is_kept: bool,
    pub moves: Vec<Move>,
    pub causes: Vec<Cause>,
}

impl History {
    pub fn note_move(&mut self, prefix: PrefixId, has_route: bool, was_rerouted: bool) {
        if self.is_kept {
            self.moves.push(Move {
                key: prefix.index() as u32,
                has_route,
                was_rerouted,
            });
        }
    }

    pub fn note_cause(&mut self, cause: Cause) {
        if self.is_kept && self.causes.last() != Some(&cause) {
            self.causes.push(cause);
        }
    }
}

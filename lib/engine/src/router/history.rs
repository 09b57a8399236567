//! What moved traffic, and why, for a caller that wants to time it.

use std::net::IpAddr;

use super::Router;
use crate::rib::PrefixId;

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
pub(super) struct History {
    moves: Vec<Move>,
    causes: Vec<Cause>,
}

impl Router {
    /// The moves since the last call, if [`RouterConfig::record_moves`] is set.
    ///
    /// [`RouterConfig::record_moves`]: crate::RouterConfig::record_moves
    pub fn poll_moves(&mut self) -> impl ExactSizeIterator<Item = Move> {
        self.history.moves.drain(..)
    }

    /// The place in the rank, from 0, of the prefix that has this [`Move::key`].
    #[inline]
    pub fn position_of(&self, key: u32) -> Option<usize> {
        self.order.position(PrefixId::new(key as usize))
    }

    /// Like [`Self::poll_moves`], the causes.
    pub fn poll_causes(&mut self) -> impl Iterator<Item = Cause> {
        self.history.causes.drain(..)
    }

    #[inline]
    pub(super) fn note_move(&mut self, prefix: PrefixId, has_route: bool, was_rerouted: bool) {
        if self.config.record_moves {
            self.history.moves.push(Move {
                key: prefix.index() as u32,
                has_route,
                was_rerouted,
            });
        }
    }

    #[inline(always)]
    pub(super) fn note_cause(&mut self, cause: Cause) {
        if self.config.record_moves && self.history.causes.last() != Some(&cause) {
            self.history.causes.push(cause);
        }
    }
}

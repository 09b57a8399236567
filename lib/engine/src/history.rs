//! What moved traffic, and why, for a caller that wants to time it.

use std::net::IpAddr;
use std::num::NonZeroU8;

use crate::store::{IdMap, Prefix, PrefixId};

/// What killed the way that a prefix's traffic was taking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Loss(NonZeroU8);

impl Loss {
    /// Its path was withdrawn, or its next hop was lost.
    pub const PATH: Self = Self(NonZeroU8::MAX);

    /// The same, and it has had no route since.
    pub const ROUTE: Self = Self(NonZeroU8::MIN.saturating_add(253));

    /// A session's end. One byte is enough to tell apart those that overlap.
    pub fn of_session(index: usize) -> Self {
        Self(NonZeroU8::MIN.saturating_add((index % 253) as u8))
    }
}

/// The traffic of a prefix took a new way: in the kernel, or without one, in the Loc-RIB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move {
    /// A small number that stands for the prefix while it has a route.
    pub key: u32,
    /// If not, the prefix was left with no route.
    pub has_route: bool,
    /// Fast reroute had moved it already, with its whole group.
    pub was_rerouted: bool,
    /// `None` if the old way still worked, or there was none.
    pub loss: Option<Loss>,
}

/// Something that can move many prefixes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "the messages say it")]
pub enum Cause {
    #[error("{0} down")]
    SessionDown(IpAddr, Loss),
    #[error("{0} drained")]
    Drained(IpAddr),
    #[error("{0} undrained")]
    Undrained(IpAddr),
    #[error("{0} avoided")]
    Avoided(IpAddr),
    #[error("{0} no longer avoided")]
    Unavoided(IpAddr),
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
    /// The prefixes whose traffic is being lost.
    losses: IdMap<Prefix, Loss>,
}

impl History {
    /// The first cause stands until the traffic has a way again.
    #[inline]
    pub fn note_loss(&mut self, prefix: PrefixId, loss: impl FnOnce() -> Option<Loss>) {
        if self.is_kept && self.losses.get(prefix).is_none() {
            self.losses.set(prefix, loss());
        }
    }

    /// Its traffic has a way without moving.
    #[inline]
    pub fn note_no_loss(&mut self, prefix: PrefixId) {
        self.losses.set(prefix, None);
    }

    pub fn note_move(&mut self, prefix: PrefixId, has_route: bool, was_rerouted: bool) {
        if self.is_kept {
            let loss = self.losses.get(prefix);
            let lasting = loss.map(|loss| {
                if loss == Loss::PATH {
                    Loss::ROUTE
                } else {
                    loss
                }
            });
            self.losses.set(prefix, lasting.filter(|_| !has_route));
            self.moves.push(Move {
                key: prefix.index() as u32,
                has_route,
                was_rerouted,
                loss,
            });
        }
    }

    pub fn note_cause(&mut self, cause: Cause) {
        if self.is_kept && self.causes.last() != Some(&cause) {
            self.causes.push(cause);
        }
    }
}

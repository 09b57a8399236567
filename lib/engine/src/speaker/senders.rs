//! Whose turn it is to be sent UPDATEs.
//!
//! Neighbors get equal shares of bytes, not of prefixes. A withdrawal is a small part of an
//! announcement, and a router that waits for those should not go at the pace of these.
//!
//! In a crowd, it is the speaker that all neighbors wait for. So there, those that have had their
//! heaviest prefixes get ever longer turns in fuller UPDATEs, which another thread may write. That halves
//! the time in which a thousand neighbors are served.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::time::Instant;

use super::intake::Neighbor;
use super::{NeighborId, Output, Stages, Tuning};
use crate::export::Packing;

/// A neighbor's socket, as far as the schedule knows it.
#[derive(Default)]
pub(super) struct Outlet {
    pub is_full: bool,
    /// Connections that have come up and wait in the backlog. What is owed to an earlier one must
    /// not go to them.
    connections_ahead: usize,
    /// A running count of bytes. The neighbor with the lowest is served first.
    served: u64,
    /// In prefixes: its next turn in a crowd, if that is a longer one.
    next_turn: Option<usize>,
}

impl Outlet {
    pub fn has_room(&self) -> bool {
        !self.is_full && self.connections_ahead == 0
    }

    pub fn reconnect(&mut self) {
        self.is_full = false;
        self.connections_ahead += 1;
    }

    pub fn resume(&mut self) {
        self.connections_ahead -= 1;
    }

    pub fn shorten_turn(&mut self) {
        self.next_turn = None;
    }
}

#[derive(Default)]
pub(super) struct Senders {
    /// The least served first. They are hints, checked when used.
    ready: BinaryHeap<Reverse<(u64, NeighborId)>>,
    rounds_to_search: usize,
    /// There has been a search in this round.
    has_searched: bool,
    /// Where the last neighbor to be served stood. One that was idle starts again from here.
    served: u64,
}

impl Senders {
    pub fn begin_round(&mut self) {
        self.has_searched = false;
        match self.rounds_to_search.checked_sub(1) {
            Some(rounds) => self.rounds_to_search = rounds,
            None => self.ready.clear(),
        }
    }

    /// Gives one neighbor a turn, which may come to no bytes. `None` if nobody has anything to be sent.
    pub fn serve_next(
        &mut self,
        neighbors: &mut BTreeMap<NeighborId, Neighbor>,
        stages: &mut Stages,
        tuning: &Tuning,
        now: Instant,
    ) -> Option<Output> {
        let is_ready = |it: &Neighbor| it.outlet.has_room() && stages.can_transmit(it.session, now);
        let id = loop {
            match self.ready.pop() {
                Some(Reverse((_, id))) if neighbors.get(&id).is_some_and(is_ready) => break id,
                Some(_) => {}
                None if std::mem::replace(&mut self.has_searched, true) => return None,
                None => {
                    self.rounds_to_search = neighbors.len() / tuning.neighbors_per_search;
                    let ready = neighbors.iter().filter(|(_, it)| is_ready(it));
                    (self.ready).extend(ready.map(|(&id, it)| Reverse((it.outlet.served, id))));
                }
            }
        };
        let Neighbor {
            session, outlet, ..
        } = neighbors.get_mut(&id)?;
        let is_crowded = self.ready.len() >= tuning.crowd;
        let (limit, packing) = match is_crowded {
            true => (outlet.next_turn.unwrap_or(tuning.turn), Packing::Coarse),
            false => (tuning.turn, Packing::Fine),
        };
        let mut bytes = Vec::with_capacity(tuning.bulk_write);
        stages.transmit(*session, now, limit, packing, &mut bytes);
        outlet.next_turn =
            (stages.can_transmit(*session, now)).then(|| tuning.longest_turn.min(limit * 4));

        self.served = self.served.max(outlet.served);
        // A look at prefixes that need no UPDATE takes time too.
        outlet.served = self.served + (bytes.len() + limit) as u64;
        self.ready.push(Reverse((outlet.served, id)));
        Some(Output::Send {
            neighbor: id,
            is_bulk: is_crowded && bytes.len() >= tuning.bulk_write,
            bytes,
        })
    }
}

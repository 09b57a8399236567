//! Whose turn it is to be sent UPDATEs.
//!
//! Neighbors get equal shares of bytes, not of prefixes. A withdrawal is a small part of an
//! announcement, and a router that waits for those should not go at the pace of these.
//!
//! In a crowd, it is this thread that all neighbors wait for. So there, those that have had their
//! heaviest prefixes get ever longer turns in fuller UPDATEs, and the sessions' thread writes those.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::{Duration, Instant};

use pbgp_engine::{Packing, Router};

use super::Session;

/// Prefixes looked at for one write to a socket.
pub(super) const WRITE_LEN: usize = 256;
/// The same at most, in a crowd: some tens of kilobytes, which a heavy prefix may find ahead of it.
const LONGEST_WRITE: usize = 2048;
/// So many neighbors waiting for their turn are a crowd.
const CROWD: usize = 32;
/// In bytes: a write that takes longer than waking another thread for it.
const WORTH_HANDING_OVER: usize = 8 * 1024;
/// A search for neighbors with work looks at all of them, so the more there are, the rarer it is.
const SESSIONS_PER_ROUND: usize = 64;

#[derive(Default)]
pub(super) struct Senders {
    /// Indexes of sessions, the least served first. They are hints, checked when used.
    ready: BinaryHeap<Reverse<(u64, usize)>>,
    rounds_to_search: usize,
    /// Where the last session to be served stood. One that was idle starts again from here.
    served: u64,
    buffer: Vec<u8>,
}

impl Senders {
    /// Fills sockets for about `slice`. Returns false only if no session has anything to be sent.
    pub fn transmit(
        &mut self,
        sessions: &mut [Session],
        router: &mut Router,
        slice: Duration,
    ) -> bool {
        let start = Instant::now();
        let (mut now, mut is_busy, mut has_searched) = (start, false, false);
        match self.rounds_to_search.checked_sub(1) {
            Some(rounds) => self.rounds_to_search = rounds,
            None => self.ready.clear(),
        }
        while now < start + slice {
            let Some(Reverse((_, index))) = self.ready.pop() else {
                if std::mem::replace(&mut has_searched, true) {
                    break;
                }
                self.search(sessions, router, now);
                continue;
            };
            let session = sessions.get_mut(index);
            let Some(session) = session.filter(|session| is_ready(session, router, now)) else {
                continue;
            };
            let looked_at = self.serve(session, router, now);
            self.served = self.served.max(session.served);
            // A look at prefixes that need no UPDATE takes time too.
            session.served = self.served + (self.buffer.len() + looked_at) as u64;
            self.ready.push(Reverse((session.served, index)));
            (now, is_busy) = (Instant::now(), true);
        }
        is_busy
    }

    /// Gives `session` a turn, and returns for how many prefixes.
    fn serve(&mut self, session: &mut Session, router: &mut Router, now: Instant) -> usize {
        let is_crowded = self.ready.len() >= CROWD;
        let (limit, packing) = match is_crowded {
            true => (session.next_write, Packing::Coarse),
            false => (WRITE_LEN, Packing::Fine),
        };
        self.buffer.clear();
        router.poll_packed(session.id, now, limit, packing, &mut self.buffer);
        if is_crowded && self.buffer.len() >= WORTH_HANDING_OVER {
            session.outbox.hand_over(&self.buffer);
        } else {
            session.outbox.send(&self.buffer);
        }
        session.next_write = match router.can_transmit(session.id, now) {
            true => LONGEST_WRITE.min(limit * 4),
            false => WRITE_LEN,
        };
        limit
    }

    fn search(&mut self, sessions: &[Session], router: &Router, now: Instant) {
        self.rounds_to_search = sessions.len() / SESSIONS_PER_ROUND;
        let ready = (sessions.iter().enumerate()).filter(|(_, each)| is_ready(each, router, now));
        self.ready
            .extend(ready.map(|(index, session)| Reverse((session.served, index))));
    }
}

/// For when heavy prefixes are coming, which every neighbor should have before any has more.
pub(super) fn shorten_turns(sessions: &mut [Session]) {
    for session in sessions {
        session.next_write = WRITE_LEN;
    }
}

fn is_ready(session: &Session, router: &Router, now: Instant) -> bool {
    router.can_transmit(session.id, now) && session.outbox.has_room()
}

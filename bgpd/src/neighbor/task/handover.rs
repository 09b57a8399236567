//! A session's part in a hand-over, on either side.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pbgp_engine::{Direction, Session};
use tokio::net::TcpStream;

use super::Task;
use super::bfd::Watch;
use crate::bfd::BfdSession;
use crate::handover::OpenSession;
use crate::neighbor::connection::Connection;
use crate::outbox::Outbox;

/// A session that has stopped reading. It still sends KEEPALIVEs.
pub struct Paused {
    pub state: OpenSession,
    pub outbox: Arc<Outbox>,
}

/// A session that another process has left.
pub struct Inherited {
    pub state: OpenSession,
    pub socket: TcpStream,
    pub unsent: Vec<u8>,
}

#[derive(Default)]
pub struct Inheritance {
    pub session: Option<Inherited>,
    pub bfd: Option<BfdSession>,
    pub bfd_predates_bgp: bool,
    pub is_halted_by_error: bool,
}

impl Task {
    /// Answers a pause, once the routing thread has been given all that was read.
    pub(super) fn report_pause(&mut self) {
        if let Some(asker) = self.pause_asker.take_if(|_| !self.feed.is_waiting()) {
            _ = asker.send(self.paused());
        }
    }

    fn paused(&self) -> Option<Paused> {
        let (direction, opens, status) =
            (self.established?, self.tap.session()?, self.status.borrow());
        let connection = self.connection(direction)?;
        let state = OpenSession {
            number: self.feed.id().0,
            neighbor: self.config.key.clone(),
            is_inbound: direction == Direction::Inbound,
            sent_open: opens.sent_open.clone(),
            received_open: opens.received_open.clone(),
            unread: connection.stream.to_vec(),
            seconds_up: status.since.elapsed().as_secs(),
            times_established: status.times_established,
            owes_end_of_rib: Default::default(),
            owes_refresh: Default::default(),
        };
        Some(Paused {
            state,
            outbox: Arc::clone(&connection.outbox),
        })
    }

    pub fn inherit(
        &mut self,
        Inheritance {
            session,
            bfd,
            bfd_predates_bgp,
            is_halted_by_error,
        }: Inheritance,
    ) {
        if is_halted_by_error {
            self.halt_after_error();
        }
        self.watch = bfd.map(|session| Watch::inherited(session, bfd_predates_bgp));
        let Some(Inherited {
            state,
            socket,
            unsent,
        }) = session
        else {
            return;
        };
        let (direction, now) = (state.direction(), Instant::now());
        // It was tried before the session was accepted.
        let Ok((session, _)) = Session::resume(
            self.config.session,
            direction,
            &state.sent_open,
            &state.received_open,
            now,
        ) else {
            return;
        };
        let mut connection = Connection::as_it_is(socket, Arc::clone(&self.sent));
        connection.stream.extend_from_slice(&state.unread);
        connection.outbox.inherit(&unsent);
        (self.session, self.connections[direction as usize]) = (session, Some(connection));
        self.tap.sent_open(direction, &state.sent_open);
        self.tap.heard(direction, state.received_open);
        self.feed.inherit();
        self.act(None);
        self.feed.report_writable();
        self.status.send_modify(|status| {
            status.since = now
                .checked_sub(Duration::from_secs(state.seconds_up))
                .unwrap_or(now);
            status.times_established = state.times_established;
        });
        self.publish_status();
        self.follow_links();
    }
}

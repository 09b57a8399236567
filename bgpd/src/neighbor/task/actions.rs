//! Doing what the state machine asks.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use pbgp_engine::{Action, Agreement, CloseReason, Direction};
use pbgp_wire::{Families, Update};

use super::Task;
use crate::neighbor::connection::{Connection, connect};
use crate::neighbor::{peering, shared_link};
use crate::throttle::throttled;

impl Task {
    /// `new` is the connection that the state machine was just told of.
    pub(super) fn act(&mut self, mut new: Option<Connection>) {
        let mut has_failed = false;
        while let Some(action) = self.session.poll_action() {
            if let Action::Update(update) = &action {
                self.note_update(update);
            }
            let Some(action) = self.feed.follow(action) else {
                continue;
            };
            match action {
                Action::Connect => self.connect(),
                Action::Open(direction, open) => {
                    self.tap.sent_open(direction, &open);
                    self.connections[direction as usize] =
                        new.take().inspect(|new| new.outbox.send(&open));
                }
                Action::Send(direction, message) => self
                    .connection(direction)
                    .into_iter()
                    .for_each(|c| c.outbox.send(&message)),
                Action::Keepalive(direction, message) => {
                    let with_room = self.connection(direction).filter(|c| c.outbox.has_room());
                    with_room.into_iter().for_each(|c| c.outbox.send(&message));
                }
                Action::Established(direction, agreement) => {
                    self.established = Some(direction);

                    if let Err(error) = self.establish(direction, agreement) {
                        let cause = format!("cannot set the session up: {error}");
                        self.session.give_up(direction, cause, Instant::now());
                    }
                }
                Action::Heard(direction, message) => self.tap.heard(direction, message),
                Action::Update(_)
                | Action::Refresh(_)
                | Action::MarkStale(_)
                | Action::DropStale(_)
                | Action::Retain(_) => {}
                Action::Age(family) => {
                    throttled!(warn, self.logs.downs, neighbor = %self.config.key, %family, "its restart time is over; its routes stay as a last resort");
                }
                Action::Abandon(cause) => {
                    throttled!(warn, self.logs.downs, neighbor = %self.config.key, "stale routes removed: {cause}");
                }
                Action::Close(direction, last_words, reason) => {
                    self.close(direction, &last_words, &reason);
                    // A second connection's error says nothing of a session that is up.
                    has_failed |= reason.is_protocol_error() && self.established.is_none();
                }
            }
        }
        if let Some(echo) = self.tap.flush() {
            self.feed.echo(echo);
        }
        self.feed.flush();
        if has_failed {
            self.halt_after_error();
        }
    }

    fn connect(&mut self) {
        let transport = self.config.transport;
        let attempt = Box::pin(connect(self.config.key.clone(), transport));
        // The kernel drops such packets in silence.
        if self.connecting.replace(attempt).is_some() {
            let hint = match (transport.password, transport.ttl_security) {
                (Some(_), _) => "; do the MD5 passwords differ?",
                (None, true) => "; does the neighbor use TTL security too?",
                (None, false) => "",
            };
            self.report_attempt(format!("cannot connect: no answer{hint}"));
        }
    }

    fn establish(&mut self, direction: Direction, agreement: Agreement) -> io::Result<()> {
        let connection = self
            .connection(direction)
            .ok_or(io::ErrorKind::NotConnected)?;
        connection.watch(&agreement)?;
        let outbox = Arc::clone(&connection.outbox);
        let local = outbox.socket.local_addr()?;
        let own = self.links.borrow().addresses.clone();
        let link = shared_link(&self.config, local.ip(), &own);
        let peering = peering(&self.config, &agreement, local.ip(), link, &own);
        self.tap
            .up(direction, &self.config, peering, &outbox.socket);
        self.connecting = None;
        self.peering = Some(peering);
        self.feed.establish(peering, &agreement, outbox);
        throttled!(info, self.logs.ups, neighbor = %self.config.key, router_id = %agreement.router_id, "session established");
        self.status.send_modify(|status| {
            status.since = Instant::now();
            status.times_established += 1;
            status.last_asn = Some(agreement.asn);
            status.agreement = Some(agreement);
            status.local_address = Some(local);
        });
        Ok(())
    }

    fn note_update(&mut self, update: &Update) {
        if !update.faults.is_empty() {
            self.log_faults(update);
        }
        if let Some(family) = update.end_of_rib {
            tracing::debug!(neighbor = %self.config.key, %family, "End-of-RIB");
            self.status
                .send_modify(|status| status.end_of_rib.insert(family));
        }
    }

    fn log_faults(&mut self, update: &Update) {
        let announced = update.announced.iter().map(|each| &each.prefixes);
        let lists = announced.chain(&update.withdrawn);
        let prefix = lists.flat_map(|list| list.iter()).next();
        for fault in &update.faults {
            throttled!(warn, self.logs.faults, neighbor = %self.config.key, prefix = prefix.map(tracing::field::display), "{fault}");
        }
    }

    fn close(&mut self, direction: Direction, last_words: &[u8], reason: &CloseReason) {
        let was_established = self.established.take_if(|up| *up == direction).is_some();

        if let Some(connection) = self.connections[direction as usize].take() {
            connection.outbox.close(last_words);
            self.linger(connection);
        }
        let neighbor = &self.config.key;
        if was_established {
            self.tap.down(reason);
            let sequel = if self.feed.is_open() {
                "; its routes stay while it restarts"
            } else {
                ""
            };
            throttled!(warn, self.logs.downs, %neighbor, "session down: {reason}{sequel}");
            self.status.send_modify(|status| {
                (status.since, status.end_of_rib) = (Instant::now(), Families::NONE);
                (status.agreement, status.local_address) = (None, None);
            });
        } else if reason.is_collision() {
            return tracing::debug!(%neighbor, "connection closed: {reason}");
        } else {
            throttled!(warn, self.logs.connections, %neighbor, "connection closed: {reason}");
        }
        self.status.send_modify(|status| {
            status.last_error = Some(reason.to_string());
            if let CloseReason::Received(notification) = reason
                && let Some(message) = notification.shutdown_message()
            {
                status.last_shutdown_message = Some(message.to_owned());
            }
        });
    }
}

//! Doing what the state machine asks.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use pbgp_engine::{Action, Agreement, CloseReason, Direction};
use pbgp_wire::{Families, Family, Update};

use super::{Line, Task};
use crate::neighbor::connection::{Connection, connect};
use crate::neighbor::{NeighborStatus, addresses};
use crate::routing::{Input, RestartStep};
use crate::throttle::warn_throttled;

impl Task {
    /// `new` is the connection that the state machine was just told of.
    pub(super) fn act(&mut self, mut new: Option<Connection>) {
        while let Some(action) = self.session.poll_action() {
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
                    self.line
                        .iter_mut()
                        .for_each(|line| line.is_retained = false);
                    if let Err(error) = self.establish(direction, agreement) {
                        let cause = format!("cannot set the session up: {error}");
                        self.session.give_up(direction, cause, Instant::now());
                    }
                }
                Action::Heard(direction, message) => self.tap.heard(direction, message),
                Action::Update(update) => self.received(update),
                Action::Refresh(family) => self.feed(Input::Refresh(family)),
                Action::MarkStale(family) => self.feed(Input::MarkStale(family)),
                Action::DropStale(family) => self.feed(Input::DropStale(family)),
                Action::Retain(families) => self.retain_routes(families),
                Action::Abandon(cause) => {
                    self.drop_routes();
                    warn_throttled!(self.logs.downs, neighbor = %self.config.key, "stale routes removed: {cause}");
                }
                Action::Close(direction, last_words, reason) => {
                    self.close(direction, &last_words, &reason)
                }
            }
        }
        if let Some(echo) = self.tap.flush() {
            self.feed(Input::Echo(echo));
        }
    }

    #[cold]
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

    #[cold]
    fn establish(&mut self, direction: Direction, agreement: Agreement) -> io::Result<()> {
        let connection = self
            .connection(direction)
            .ok_or(io::ErrorKind::NotConnected)?;
        connection.watch(&agreement)?;
        let outbox = Arc::clone(&connection.outbox);
        let local = outbox.socket.local_addr()?;
        let peering = addresses::peering(&self.config, &agreement, local)?;
        self.tap
            .up(direction, &self.config, peering, &outbox.socket);
        self.connecting = None;
        // A session that may cross routers may also find another way.
        let link = peering
            .interface
            .filter(|_| self.config.transport.hops == 1);
        let routing = self.config.routing.clone();
        if let Some(line) = &mut self.line {
            line.link = link;
            line.input.push(Input::Resumed(peering, routing, outbox));
        } else {
            self.line = Some(Line {
                link,
                feed: self
                    .routing
                    .open_session(self.config.key.clone(), peering, routing, outbox),
                input: Vec::new(),
                is_retained: false,
            });
            self.feed_prefix_limit();
        }
        if agreement
            .graceful_restart
            .is_none_or(|offer| offer.has_restarted)
        {
            self.step_restart(RestartStep::Excused);
        }
        if let Some(pass) = self.logs.ups.admit(Instant::now()) {
            tracing::info!(suppressed = pass.suppressed, neighbor = %self.config.key, router_id = %agreement.router_id, "session established");
        }
        self.status.send_modify(|status| {
            status.since = Instant::now();
            status.times_established += 1;
            status.agreement = Some(agreement);
            status.local_address = Some(local);
        });
        Ok(())
    }

    fn received(&mut self, update: Update) {
        if !update.faults.is_empty() {
            self.log_faults(&update);
        }
        if let Some(family) = update.end_of_rib {
            return self.received_end_of_rib(family);
        }
        if !self.hurry(&update) {
            self.feed(Input::Update(update));
        }
    }

    #[cold]
    fn log_faults(&mut self, update: &Update) {
        let announced = update.announced.iter().map(|each| &each.prefixes);
        let lists = announced.chain(&update.withdrawn);
        let prefix = lists.flat_map(|list| list.iter()).next();
        for fault in &update.faults {
            warn_throttled!(self.logs.faults, neighbor = %self.config.key, prefix = prefix.map(tracing::field::display), "{fault}");
        }
    }

    #[cold]
    fn received_end_of_rib(&mut self, family: Family) {
        tracing::debug!(neighbor = %self.config.key, %family, "End-of-RIB");
        self.status
            .send_modify(|status| status.end_of_rib.insert(family));
        let NeighborStatus {
            agreement,
            end_of_rib,
            ..
        } = *self.status.borrow();
        if agreement.is_some_and(|agreed| agreed.families & end_of_rib == agreed.families) {
            self.step_restart(RestartStep::Complete);
        }
    }

    /// Routes `update` at once, if it came alone and the router is idle.
    fn hurry(&self, update: &Update) -> bool {
        let is_alone = !self.session.has_actions() && !self.tap.is_listening();
        let line = self.line.as_ref().filter(|line| line.input.is_empty());
        is_alone && line.is_some_and(|line| line.feed.hurry(update))
    }

    #[cold]
    fn step_restart(&mut self, step: RestartStep) {
        if self.routing.is_restarting() {
            self.feed(Input::RestartStep(step));
        }
    }

    #[cold]
    fn close(&mut self, direction: Direction, last_words: &[u8], reason: &CloseReason) {
        let was_established = self.established.take_if(|up| *up == direction).is_some();
        let is_retained = self.line.as_ref().is_some_and(|line| line.is_retained);
        // First of all, since traffic is being lost.
        if was_established && !is_retained {
            self.drop_routes();
        }
        if let Some(connection) = self.connections[direction as usize].take() {
            connection.outbox.close(last_words);
            self.linger(connection);
        }
        let neighbor = &self.config.key;
        if was_established {
            self.tap.down(reason);
            let sequel = if is_retained {
                "; its routes stay while it restarts"
            } else {
                ""
            };
            warn_throttled!(self.logs.downs, %neighbor, "session down: {reason}{sequel}");
            self.status.send_modify(|status| {
                (status.since, status.end_of_rib) = (Instant::now(), Families::NONE);
                (status.agreement, status.local_address) = (None, None);
            });
        } else if reason.is_collision() {
            return tracing::debug!(%neighbor, "connection closed: {reason}");
        } else {
            warn_throttled!(self.logs.connections, %neighbor, "connection closed: {reason}");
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

    #[cold]
    fn retain_routes(&mut self, families: Families) {
        if let Some(line) = &mut self.line {
            line.is_retained = true;
            line.input.push(Input::Restarting(families));
        }
    }

    #[cold]
    fn drop_routes(&mut self) {
        // Freeing unread input takes time, so the router is woken before that.
        if let Some(Line { feed, input, .. }) = self.line.take() {
            drop(feed);
            drop(input);
        }
    }
}

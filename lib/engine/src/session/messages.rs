//! What each message from the neighbor does to the session.

use std::time::Instant;

use bytes::BytesMut;
use pbgp_wire::{Capability, ErrorCode, Families, Message, ProtocolError, RouteRefresh};

use super::connection::Stage;
use super::extensions::History;
use super::stale::Marker;
use super::{Action, Agreement, CloseReason, Direction, Session};

impl Session {
    /// Takes the whole messages off the front of `stream`.
    pub fn handle_bytes(&mut self, direction: Direction, stream: &mut BytesMut, now: Instant) {
        while let Some(connection) = &mut self.connections[direction as usize] {
            if self.is_tapped
                && let Some(message) = pbgp_wire::split_messages(stream).next()
            {
                self.actions
                    .push_back(Action::Heard(direction, message.to_vec()));
            }
            let result = match connection.codec(&self.config).decode(stream) {
                Ok(None) => return,
                Ok(Some(message)) => self.handle_message(direction, message, now),
                Err(error) => Err(CloseReason::Sent(error)),
            };
            if let Err(reason) = result {
                self.close(direction, reason, now);
            }
        }
    }

    fn handle_message(
        &mut self,
        direction: Direction,
        message: Message,
        now: Instant,
    ) -> Result<(), CloseReason> {
        let Some(connection) = &mut self.connections[direction as usize] else {
            return Ok(());
        };
        connection.last_heard = now;
        match (connection.stage, message) {
            (Stage::Established(_), Message::Update(update)) => {
                if let Some(family) = update.end_of_rib {
                    connection.end_of_rib_due.remove(family);
                    self.stale
                        .heard(family, Marker::EndOfRib, &mut self.actions);
                }
                self.actions.push_back(Action::Update(update))
            }
            (Stage::Established(_), Message::Keepalive) => {}
            (Stage::Established(agreement), Message::RouteRefresh(request)) => {
                let end_of_rib_due = connection.end_of_rib_due;
                self.handle_refresh(&agreement, end_of_rib_due, request, now);
            }
            (_, Message::Notification(notification)) => {
                return Err(CloseReason::Received(notification));
            }
            (Stage::OpenSent, Message::Open(open)) => {
                let reach = if connection.is_plain {
                    Agreement::reach_plain
                } else {
                    Agreement::reach
                };
                let agreement = reach(&self.config, &open).map_err(CloseReason::Sent)?;
                let is_restart = |offer| matches!(offer, &Capability::GracefulRestart(_));
                if open.capabilities.iter().any(is_restart) {
                    connection.end_of_rib_due = agreement.families;
                }
                connection.stage = Stage::OpenConfirm(agreement);
                self.confirm(direction, &agreement, now)?;
            }
            (Stage::OpenConfirm(agreement), Message::Keepalive) => {
                connection.stage = Stage::Established(agreement);
                self.close(direction.opposite(), collision(), now);
                self.established_at = Some(now);
                self.actions
                    .push_back(Action::Established(direction, agreement));
                self.history = History::StillRunning;
                self.damper.count_session(now);
                let until = now + self.config.extensions.stale_time;
                self.stale.session_up(&agreement, until, &mut self.actions);
            }
            (_, message) => {
                return Err(CloseReason::Sent(connection.unexpected(&message)));
            }
        }
        Ok(())
    }

    /// RFC 2918 and RFC 7313: what was not agreed on is ignored, as is a beginning before End-of-RIB.
    fn handle_refresh(
        &mut self,
        agreement: &Agreement,
        end_of_rib_due: Families,
        refresh: RouteRefresh,
        now: Instant,
    ) {
        let family = refresh.family.family();
        let Some(family) = family.filter(|&family| agreement.families.contains(family)) else {
            return;
        };
        match refresh.subtype {
            RouteRefresh::REQUEST => self.actions.push_back(Action::Refresh(family)),
            RouteRefresh::BEGIN
                if agreement.enhanced_refresh && !end_of_rib_due.contains(family) =>
            {
                let until = now + self.config.extensions.stale_time;
                self.stale.begin_refresh(family, until, &mut self.actions);
            }
            RouteRefresh::END => self
                .stale
                .heard(family, Marker::EndOfRefresh, &mut self.actions),
            _ => {}
        }
    }

    /// Answers an acceptable OPEN, unless its connection loses a collision.
    fn confirm(
        &mut self,
        direction: Direction,
        agreement: &Agreement,
        now: Instant,
    ) -> Result<(), CloseReason> {
        let rival = &self.connections[direction.opposite() as usize];
        if rival
            .as_ref()
            .is_some_and(|rival| rival.agreement().is_some())
        {
            // The connection opened by the higher identifier stays; RFC 6286 breaks a tie by AS.
            let ours = (self.config.router_id, self.config.local_asn);
            let theirs = (agreement.router_id, agreement.asn);
            let winner = if ours > theirs {
                Direction::Outbound
            } else {
                Direction::Inbound
            };
            if winner != direction {
                return Err(collision());
            }
            self.close(direction.opposite(), collision(), now);
        }
        let keepalive = self.keepalive(direction, now);
        self.actions.push_back(Action::Send(direction, keepalive));
        Ok(())
    }
}

fn collision() -> CloseReason {
    CloseReason::Sent(ProtocolError::new(
        ErrorCode::CONNECTION_COLLISION,
        "the other connection stays",
    ))
}

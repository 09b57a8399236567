//! Going on with a session that another process opened. Its two OPENs say all there is to know.

use std::time::Instant;

use bytes::BytesMut;
use pbgp_wire::{Capability, Codec, Families, Message, Open, ProtocolError};

use super::connection::{Connection, Stage};
use super::extensions::History;
use super::{Action, Agreement, Direction, Session, SessionConfig};

/// Why a session cannot go on under another configuration.
#[derive(Debug, thiserror::Error)]
pub enum Unresumable {
    /// One of the two is no OPEN.
    #[error("its OPENs cannot be read")]
    Garbled,
    /// Our OPEN would be another.
    #[error("its session was opened with other settings")]
    OtherOffer,
    /// The neighbor's would be refused.
    #[error("{}", .0.reason)]
    Refused(ProtocolError),
}

fn decode(bytes: &[u8]) -> Result<Open, Unresumable> {
    match Codec::default().decode(&mut BytesMut::from(bytes)) {
        Ok(Some(Message::Open(open))) => Ok(open),
        _ => Err(Unresumable::Garbled),
    }
}

/// Without what it says of the moment when it was sent.
fn timeless(mut open: Open) -> Open {
    for capability in &mut open.capabilities {
        match capability {
            Capability::GracefulRestart(offer) => {
                (offer.has_restarted, offer.forwarding) = (false, Families::NONE)
            }
            Capability::LongLivedRestart(offer) => offer.forwarding = Families::NONE,
            _ => {}
        }
    }
    open
}

impl Session {
    /// A session that is up, on a connection where these OPENs were `sent` and `received`. Its first
    /// action is [`Action::Established`], and a KEEPALIVE is due.
    pub fn resume(
        config: SessionConfig,
        direction: Direction,
        sent: &[u8],
        received: &[u8],
        now: Instant,
    ) -> Result<(Self, Agreement), Unresumable> {
        let (ours, theirs, mut session) =
            (decode(sent)?, decode(received)?, Self::new(config, now));
        let is_plain = ours.capabilities.is_empty();
        session.omits_capabilities = is_plain;
        if timeless(ours) != timeless(decode(&session.our_open())?) {
            return Err(Unresumable::OtherOffer);
        }
        let reach = if is_plain {
            Agreement::reach_plain
        } else {
            Agreement::reach
        };
        let agreement = reach(&config, &theirs).map_err(Unresumable::Refused)?;
        session.connections[direction as usize] = Some(Connection {
            stage: Stage::Established(agreement),
            ..Connection::new(is_plain, now)
        });
        (session.is_connecting, session.connect_at) = (false, None);
        (session.established_at, session.history) = (Some(now), History::StillRunning);
        session.actions = [Action::Established(direction, agreement)].into();
        Ok((session, agreement))
    }
}

//! What a session tells its caller.

use pbgp_wire::{ErrorCode, Families, Family, Notification, ProtocolError, Update};

use super::{Agreement, Direction};

/// Why a connection ended.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CloseReason {
    /// We ended it, with this NOTIFICATION.
    #[error("{0}")]
    Sent(ProtocolError),
    /// The neighbor ended it.
    #[error("the neighbor sent a NOTIFICATION: {0}")]
    Received(Notification),
    /// TCP ended.
    #[error("{0}")]
    Transport(String),
    /// We gave the connection up, with no NOTIFICATION.
    #[error("{0}")]
    Dropped(String),
}

impl CloseReason {
    pub(super) fn code(&self) -> Option<ErrorCode> {
        match self {
            Self::Sent(error) => Some(error.notification.code),
            Self::Received(notification) => Some(notification.code),
            Self::Transport(_) | Self::Dropped(_) => None,
        }
    }

    /// Whether the connection only gave way to another.
    pub fn is_collision(&self) -> bool {
        self.code() == Some(ErrorCode::CONNECTION_COLLISION)
    }

    /// Whether the neighbor does not know capabilities at all (RFC 5492 section 3).
    pub(super) fn refuses_capabilities(&self) -> bool {
        matches!(self, Self::Received(notification) if notification.code == ErrorCode::UNSUPPORTED_PARAMETER)
    }

    /// Whether either side sent a NOTIFICATION other than a Cease or an expired hold timer.
    pub fn is_protocol_error(&self) -> bool {
        self.code().is_some_and(|code| {
            code != ErrorCode::HOLD_TIMER_EXPIRED && code.code != ErrorCode::CEASE.code
        })
    }
}

/// What a [`Session`](super::Session) asks of its caller, in order.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Start to connect, in place of any earlier attempt.
    Connect,
    /// Take up the connection just given to [`handle_connected`](super::Session::handle_connected), and send this OPEN.
    Open(Direction, Vec<u8>),
    /// Send these bytes.
    Send(Direction, Vec<u8>),
    /// Send this KEEPALIVE, unless other messages are still waiting to leave.
    Keepalive(Direction, Vec<u8>),
    /// The session is up, on this connection.
    Established(Direction, Agreement),
    /// This message arrived, valid or not. Only a [tapped](super::Session::set_tapped) session tells.
    Heard(Direction, Vec<u8>),
    /// Give this to the router.
    Update(Update),
    /// The neighbor wants the routes of this family again.
    Refresh(Family),
    /// The neighbor is about to send all its routes of this family again.
    MarkStale(Family),
    /// Remove the routes of this family that the neighbor has not sent again.
    DropStale(Family),
    /// The session ends with the next action, but the neighbor may be restarting. Keep its routes
    /// of these families, as stale ones, until [`Self::Established`] or [`Self::Abandon`].
    /// Those that are stale already go, unless [`Peering::outlasts_restarts`](crate::Peering::outlasts_restarts).
    Retain(Families),
    /// The restart time is over, but the retained routes of this family stay as a last resort.
    Age(Family),
    /// Remove the retained routes, for this reason.
    Abandon(&'static str),
    /// Send these bytes, if any, as the last, and close. If the connection was established, the
    /// session is down.
    Close(Direction, Vec<u8>, CloseReason),
}

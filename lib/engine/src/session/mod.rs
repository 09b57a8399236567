//! The BGP state machine for one neighbor (RFC 4271 section 8).
//!
//! Both speakers may connect at once, so a session has up to two connections, one in each
//! direction, until one of them wins. Its state is that of the one that has come furthest.

mod action;
mod connection;
mod extensions;
mod handover;
mod hostname;
mod messages;
mod retry;
mod stale;
mod timers;

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use pbgp_wire::{
    Asn, ErrorCode, Families, Family, Open, ProtocolError, RouteRefresh, write_keepalive,
};

pub use action::{Action, CloseReason};
pub use connection::Agreement;
use connection::{Connection, Stage};
use extensions::History;
pub use extensions::{Extensions, RestartMode};
pub use handover::Unresumable;
pub use hostname::Hostname;
use retry::{Backoff, Damper, Jitter};
use stale::StaleRoutes;

/// The least time between two KEEPALIVEs (RFC 4271 section 4.4).
const KEEPALIVE_GAP: Duration = Duration::from_secs(1);
/// A session that lasted this long was sound, whatever ended it.
const STABLE_AFTER: Duration = Duration::from_secs(60);
/// A connection that comes sooner than this after another was established only crossed it.
const CROSSING_TIME: Duration = Duration::from_secs(1);

/// What a session is opened with. To change any of it, start a new session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SessionConfig {
    /// Our AS.
    pub local_asn: Asn,
    /// Our BGP identifier.
    pub router_id: Ipv4Addr,
    /// The AS that the neighbor must be in. `None` is any but ours.
    pub neighbor_asn: Option<Asn>,
    /// The hold time that we propose, in seconds.
    pub hold_time: u16,
    /// The families that we offer.
    pub families: Families,
    /// Never connect; only accept.
    pub passive: bool,
    /// The optional parts of the protocol.
    pub extensions: Extensions,
}

/// Who opened a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// This router.
    Outbound,
    /// The neighbor.
    Inbound,
}

impl Direction {
    /// Both, in the order of their discriminants.
    pub const BOTH: [Self; 2] = [Self::Outbound, Self::Inbound];

    fn opposite(self) -> Self {
        match self {
            Self::Outbound => Self::Inbound,
            Self::Inbound => Self::Outbound,
        }
    }
}

/// The states of RFC 4271.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[expect(missing_docs, reason = "the names are those of the standard")]
pub enum State {
    Idle,
    Active,
    Connect,
    OpenSent,
    OpenConfirm,
    Established,
}

/// The state machine for one neighbor. After each `handle_*`, drain [`Self::poll_action`].
pub struct Session {
    config: SessionConfig,
    /// By direction.
    connections: [Option<Connection>; 2],
    is_stopped: bool,
    is_connecting: bool,
    is_tapped: bool,
    connect_at: Option<Instant>,
    established_at: Option<Instant>,
    /// The neighbor refused our last OPEN for having capabilities.
    omits_capabilities: bool,
    jitter: Jitter,
    backoff: Backoff,
    damper: Damper,
    history: History,
    stale: StaleRoutes,
    actions: VecDeque<Action>,
}

impl Session {
    /// A started session, which unless passive connects at once.
    pub fn new(config: SessionConfig, now: Instant) -> Self {
        let mut session = Self {
            config,
            connections: [None, None],
            is_stopped: true,
            is_connecting: false,
            is_tapped: false,
            connect_at: None,
            established_at: None,
            omits_capabilities: false,
            jitter: Jitter::new(config),
            backoff: Backoff::new(),
            damper: Damper::new(now),
            history: History::ColdStart,
            stale: StaleRoutes::default(),
            actions: VecDeque::new(),
        };
        session.start(now);
        session
    }

    /// Leaves Idle.
    pub fn start(&mut self, now: Instant) {
        if std::mem::take(&mut self.is_stopped) {
            self.backoff.reset();
            self.connect_at = (!self.config.passive).then_some(now);
            self.handle_timeout(now);
        }
    }

    /// Closes every connection for `reason`, and stays Idle until started.
    pub fn stop(&mut self, reason: &CloseReason, now: Instant) {
        self.is_stopped = true;
        for direction in Direction::BOTH {
            self.end(direction, reason.clone(), false, now);
        }
        self.stale
            .abandon("the session was stopped", &mut self.actions);
        (self.is_connecting, self.connect_at) = (false, None);
    }

    /// The state of the session.
    pub fn state(&self) -> State {
        let unconnected = match (self.is_stopped, self.is_connecting) {
            (true, _) => State::Idle,
            (false, true) => State::Connect,
            (false, false) => State::Active,
        };
        self.connections
            .iter()
            .flatten()
            .map(Connection::state)
            .max()
            .unwrap_or(unconnected)
    }

    /// The families in which the neighbor's graceful restart is under way.
    pub fn restarting(&self) -> Families {
        self.stale.restarting()
    }

    /// Says whether this router is still forwarding by the routes of its last run.
    pub fn set_restarted(&mut self, has_restarted: bool) {
        self.history = match (self.history, has_restarted) {
            (History::StillRunning, _) => History::StillRunning,
            (_, true) => History::Restarted,
            (_, false) => History::ColdStart,
        };
    }

    /// Asks the neighbor for all its routes again, if it is there and can be asked.
    pub fn request_refresh(&mut self) {
        let Some((direction, agreement)) = self
            .established()
            .filter(|(_, agreed)| agreed.route_refresh)
        else {
            return;
        };
        let mut bytes = Vec::new();
        for family in agreement.families.iter().map(Into::into) {
            let subtype = RouteRefresh::REQUEST;
            RouteRefresh { family, subtype }.write(&mut bytes);
        }
        self.actions.push_back(Action::Send(direction, bytes));
    }

    /// A TCP connection is up. Returns whether it is wanted; if not, the caller closes it.
    ///
    /// An earlier connection in the same direction is closed by the actions that come before the
    /// new one's OPEN.
    #[must_use]
    pub fn handle_connected(&mut self, direction: Direction, now: Instant) -> bool {
        if direction == Direction::Outbound {
            self.is_connecting = false;
        }
        // RFC 4724 section 5: a neighbor that has restarted may not have closed the old connection.
        if let Some((old, agreement)) = self.established()
            && direction == Direction::Inbound
            && agreement.restartable() != Families::NONE
            && self
                .established_at
                .is_some_and(|since| now >= since + CROSSING_TIME)
        {
            self.give_up(old, "the neighbor connected again".into(), now);
        }
        // RFC 4271 section 6.8: an established session wins any collision.
        if let Some((old, _)) = self.established() {
            self.probe(old, now);
            return false;
        }
        if self.is_stopped || (direction == Direction::Inbound && !self.damper.allows_session(now))
        {
            return false;
        }
        let superseded = ProtocolError::new(
            ErrorCode::CONNECTION_COLLISION,
            "the neighbor connected again",
        );
        self.close(direction, CloseReason::Sent(superseded), now);
        self.connect_at = None;
        self.connections[direction as usize] = Some(Connection::new(self.omits_capabilities, now));
        self.actions
            .push_back(Action::Open(direction, self.our_open()));
        true
    }

    fn our_open(&self) -> Vec<u8> {
        let SessionConfig {
            local_asn,
            router_id,
            hold_time,
            families,
            extensions,
            ..
        } = self.config;
        let mut open = Open::new(local_asn, router_id, hold_time, families);
        open.capabilities
            .extend(extensions.offers(families, self.history));
        let mut bytes = Vec::new();
        if self.omits_capabilities {
            open.capabilities.clear();
            open.write(&mut bytes);
        } else if extensions.extended_open {
            open.write_extended(&mut bytes);
        } else {
            open.write(&mut bytes);
        }
        bytes
    }

    /// The attempt to connect failed.
    pub fn handle_connect_failed(&mut self, now: Instant) {
        self.is_connecting = false;
        self.schedule_connect(false, now);
    }

    /// A connection was closed or broke.
    pub fn handle_closed(&mut self, direction: Direction, cause: String, now: Instant) {
        self.close(direction, CloseReason::Transport(cause), now);
    }

    /// Like [`Self::handle_closed`], where it is our side that cannot go on.
    pub fn give_up(&mut self, direction: Direction, cause: String, now: Instant) {
        self.close(direction, CloseReason::Dropped(cause), now);
    }

    /// The link to the neighbor cannot carry packets, so its routes go even if it may be restarting.
    pub fn handle_link_down(&mut self, now: Instant) {
        let cause = "its link went down";
        if let Some((direction, _)) = self.established() {
            self.end(direction, CloseReason::Dropped(cause.into()), false, now);
        }
        self.stale.abandon(cause, &mut self.actions);
    }

    /// Whether to report each message as [`Action::Heard`], before what comes of it.
    pub fn set_tapped(&mut self, is_tapped: bool) {
        self.is_tapped = is_tapped;
    }

    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    fn established(&self) -> Option<(Direction, Agreement)> {
        Direction::BOTH.into_iter().find_map(|direction| {
            match self.connections[direction as usize].as_ref()?.stage {
                Stage::Established(agreement) => Some((direction, agreement)),
                _ => None,
            }
        })
    }

    /// Draws a reset from a neighbor that has forgotten the connection.
    fn probe(&mut self, direction: Direction, now: Instant) {
        let connection = self.connections[direction as usize].as_ref();
        if connection.is_some_and(|connection| now >= connection.last_keepalive + KEEPALIVE_GAP) {
            let keepalive = self.keepalive(direction, now);
            self.actions
                .push_back(Action::Keepalive(direction, keepalive));
        }
    }

    fn keepalive(&mut self, direction: Direction, now: Instant) -> Vec<u8> {
        if let Some(connection) = &mut self.connections[direction as usize] {
            connection.last_keepalive = now;
            let hold_time = connection.agreement().map(|agreement| agreement.hold_time);
            let (third, wanted) = (
                hold_time.unwrap_or_default() / 3,
                self.config.extensions.keepalive_time,
            );
            connection.keepalive_interval = self
                .jitter
                .shorten(wanted.map_or(third, |wanted| wanted.min(third)))
                .max(KEEPALIVE_GAP);
        }
        let mut bytes = Vec::new();
        write_keepalive(&mut bytes);
        bytes
    }

    fn close(&mut self, direction: Direction, reason: CloseReason, now: Instant) {
        let is_covered = self
            .established()
            .is_some_and(|(_, agreed)| agreed.covers_notifications());
        let may_be_restart = reason
            .code()
            .is_none_or(|code| is_covered && code != ErrorCode::HARD_RESET);
        self.end(direction, reason, may_be_restart, now);
    }

    fn end(
        &mut self,
        direction: Direction,
        mut reason: CloseReason,
        may_be_restart: bool,
        now: Instant,
    ) {
        let Some(connection) = self.connections[direction as usize].take() else {
            return;
        };
        if let Stage::Established(agreement) = &connection.stage {
            self.stale
                .session_down(agreement, may_be_restart, now, &mut self.actions);
        }
        if reason.refuses_capabilities() && connection.state() != State::Established {
            // Without capabilities there is only IPv4, and no role.
            self.omits_capabilities =
                self.config.families.contains(Family::Ipv4) && !self.config.extensions.require_role;
        } else if connection.is_plain && !reason.is_collision() {
            // The neighbor may have been upgraded.
            self.omits_capabilities = false;
        }
        let mut last_words = Vec::new();
        if let CloseReason::Sent(error) = &mut reason {
            if self.is_stopped
                && connection
                    .agreement()
                    .is_some_and(Agreement::covers_notifications)
            {
                error.notification = error.notification.hardened();
            }
            error.notification.write(&mut last_words);
        }
        if let Some(since) = self.established_at.take()
            && (now >= since + STABLE_AFTER || !reason.is_protocol_error())
        {
            self.backoff.reset();
        }
        self.schedule_connect(reason.is_protocol_error(), now);
        self.actions
            .push_back(Action::Close(direction, last_words, reason));
    }

    fn schedule_connect(&mut self, after_error: bool, now: Instant) {
        if !self.config.passive && !self.is_stopped && self.connections.iter().all(Option::is_none)
        {
            self.connect_at = Some(now + self.jitter.shorten(self.backoff.delay(after_error)));
        }
    }
}

//! What BFD does to a BGP session (RFC 5882): it ends one, and is never needed to start one.

use std::future::pending;
use std::time::Instant;

use pbgp_engine::bfd::{Failure, HoldDown};
use pbgp_wire::bfd::State;
use pbgp_wire::{ErrorCode, ProtocolError};

use super::Task;
use crate::bfd::{BfdSession, BfdStatus, Path};
use crate::neighbor::Halt;
use crate::throttle::throttled;

/// How many packets BFD gets for a new handshake.
const HANDSHAKE_PACKETS: u32 = 3;

/// A failure that counts only if BFD is not up again by `until`.
struct Reprieve {
    failure: Failure,
    until: Instant,
}

/// A BFD session, and what of it has been acted on.
pub struct Watch {
    session: BfdSession,
    seen: BfdStatus,
    hold_down: HoldDown,
    reprieve: Option<Reprieve>,
    /// The process before this one last heard the neighbor before its BGP session began.
    predates_bgp: bool,
}

impl Watch {
    pub fn new(session: BfdSession) -> Self {
        Self {
            seen: BfdStatus::new(session.path.is_multihop),
            session,
            hold_down: HoldDown::default(),
            reprieve: None,
            predates_bgp: false,
        }
    }

    pub fn inherited(session: BfdSession, predates_bgp: bool) -> Self {
        Self {
            predates_bgp,
            ..Self::new(session)
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        Some(self.reprieve.as_ref()?.until)
    }

    pub async fn news(&mut self) -> BfdStatus {
        if self.session.status.changed().await.is_err() {
            pending::<()>().await;
        }
        self.session.status.borrow_and_update().clone()
    }
}

impl Task {
    /// Makes BFD follow the configuration and the operator.
    pub(super) fn update_bfd(&mut self) {
        let wanted = Path::of(&self.config);
        let is_wanted = |path: &Path| wanted.as_ref().is_some_and(|(wanted, _)| wanted == path);
        self.watch.take_if(|watch| !is_wanted(&watch.session.path));
        match (&self.watch, wanted) {
            (Some(watch), Some((_, timers))) => watch.session.set_timers(timers),
            (None, Some((path, timers))) => match self.bfd.open(path, timers, None) {
                Ok(session) => self.watch = Some(Watch::new(session)),
                Err(error) => {
                    tracing::error!(neighbor = %self.config.key, "cannot start BFD: {error}")
                }
            },
            (_, None) if matches!(self.halt, Some(Halt::BfdDown { .. })) => self.resume(),
            (_, None) => {}
        }
        let session = self.watch.as_ref().map(|watch| &watch.session);
        if let Some(session) = session {
            session.set_enabled(self.halt != Some(Halt::Disabled));
        }
        self.status
            .send_modify(|status| status.bfd = session.map(|session| session.status.clone()));
    }

    pub(super) fn bfd_changed(&mut self, new: BfdStatus) {
        let Some(watch) = &mut self.watch else { return };
        let old = std::mem::replace(&mut watch.seen, new.clone());
        let is_inherited = watch.predates_bgp && new.last_heard.is_none();
        match new.failure_since(&old) {
            Some(failure) if is_inherited || self.predates_bgp(new.silence_began) => {
                self.reprieve(failure)
            }
            Some(failure) => self.bfd_failed(failure),
            None => {}
        }
        if new.state == State::Up || new.is_turned_off() {
            self.end_reprieve();
        }
        // RFC 5882 section 4.1.
        if new.is_turned_off() && matches!(self.halt, Some(Halt::BfdDown { .. })) {
            self.resume();
        }
        new.log_news(&old, &self.config.key, &mut self.logs.bfd);
    }

    /// Whether BGP came up during the silence. Then the path worked, and the neighbor has restarted.
    fn predates_bgp(&self, silence_began: Option<Instant>) -> bool {
        let bgp_since = self.status.borrow().since;
        self.established.is_some() && silence_began.is_some_and(|began| began < bgp_since)
    }

    fn reprieve(&mut self, failure: Failure) {
        let (Some(watch), Some(config)) = (&mut self.watch, self.config.bfd) else {
            return;
        };
        let now = Instant::now();
        let until = now + config.timers.slow_interval() * HANDSHAKE_PACKETS;
        watch.reprieve = Some(Reprieve { failure, until });
        throttled!(info, self.logs.bfd, neighbor = %self.config.key, "BFD fell silent before this BGP session, and starts again");
    }

    pub(super) fn end_reprieve(&mut self) {
        if let Some(watch) = &mut self.watch {
            watch.reprieve = None;
        }
    }

    pub(super) fn run_bfd_timer(&mut self, now: Instant) {
        if let Some(watch) = &mut self.watch
            && let Some(over) = watch.reprieve.take_if(|reprieve| reprieve.until <= now)
        {
            self.bfd_failed(over.failure);
        }
    }

    /// Stopping also drops the routes that a graceful restart would keep, or is keeping.
    fn bfd_failed(&mut self, failure: Failure) {
        let (Some(watch), Some(config)) = (&mut self.watch, self.config.bfd) else {
            return;
        };
        let now = Instant::now();
        let pause = watch.hold_down.after_failure(config.hold_down, now);
        let mut sequel = String::new();
        self.feed.last_heard = watch.seen.silence_began.unwrap_or(now);
        if matches!(self.halt, None | Some(Halt::BfdDown { .. })) {
            self.halt = Some(Halt::BfdDown { until: now + pause });
            self.stop(ProtocolError::new(ErrorCode::BFD_DOWN, failure.to_string()));
            sequel = format!("; BGP stays down for {} s", pause.as_secs());
        }
        throttled!(warn, self.logs.bfd, neighbor = %self.config.key, "BFD is down: {failure}{sequel}");
    }
}

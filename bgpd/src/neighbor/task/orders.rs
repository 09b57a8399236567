//! Stopping and starting a session: for the operator, for a reload, and at a limit.

use std::ops::ControlFlow;
use std::time::Instant;

use pbgp_engine::{CloseReason, Excess, Session};
use pbgp_wire::{AfiSafi, ErrorCode, Families, Family, ProtocolError, ShutdownMessage};

use super::Task;
use crate::config::NeighborConfig;
use crate::neighbor::{Halt, Order};

fn by_operator(code: ErrorCode, message: &ShutdownMessage) -> ProtocolError {
    ProtocolError::new(code, "by the operator").with_data(&message.to_data())
}

impl Task {
    pub(super) fn obey(&mut self, order: Order) -> ControlFlow<()> {
        match order {
            Order::Configure(config) => self.configure(*config),
            Order::Clear(_) if self.halt == Some(Halt::Disabled) => {}
            Order::Clear(message) => {
                self.stop(by_operator(ErrorCode::ADMINISTRATIVE_RESET, &message));
                self.resume();
            }
            Order::Disable(message) => self.disable(&message),
            Order::Enable => self.resume(),
            Order::Pause(asker) => (self.is_paused, self.pause_asker) = (true, Some(asker)),
            Order::Continue => self.is_paused = false,
            Order::Refresh => self.session.request_refresh(),
            Order::Stop(code) => {
                self.stop(by_operator(code, &ShutdownMessage::default()));
                self.watch = None;
                return ControlFlow::Break(());
            }
        }
        self.update_bfd();
        ControlFlow::Continue(())
    }

    pub(super) fn disable(&mut self, message: &ShutdownMessage) {
        self.stop(by_operator(ErrorCode::ADMINISTRATIVE_SHUTDOWN, message));
        self.halt = Some(Halt::Disabled);
    }

    /// Follows `disable-after-error`.
    pub(super) fn halt_after_error(&mut self) {
        if self.config.disable_after_error {
            tracing::warn!(neighbor = %self.config.key, "it stays down after an error, until it is enabled or cleared");
            self.halt = Some(Halt::AfterError);
            self.stop(ProtocolError::new(
                ErrorCode::ADMINISTRATIVE_SHUTDOWN,
                "after an error",
            ));
        }
    }

    fn configure(&mut self, new: NeighborConfig) {
        if new.is_disabled {
            self.disable(&ShutdownMessage::default());
        }
        if self.config.needs_reset_for(&new) {
            let cease = by_operator(ErrorCode::CONFIGURATION_CHANGE, &ShutdownMessage::default());
            self.stop(cease.clone());
            self.session = Session::new(new.session, Instant::now());
            if self.halt.is_some() {
                self.stop(cease);
            }
        }
        let old = std::mem::replace(&mut self.config, new);
        // What the old limits blocked has not been kept.
        if (old.routing.blocking_limits()).any(|limit| !self.config.routing.limits.contains(limit))
        {
            self.session.request_refresh();
        }
        let limits = |config: &NeighborConfig| {
            (
                config.routing.prefix_limit,
                config.routing.memory_limit,
                config.limit_restart,
                config.routing.limits.clone(),
            )
        };
        let is_lifted = match self.halt {
            Some(Halt::OverLimit { .. }) => limits(&old) != limits(&self.config),
            Some(Halt::Disabled) => old.is_disabled && !self.config.is_disabled,
            Some(Halt::AfterError) => !self.config.disable_after_error,
            _ => false,
        };
        if is_lifted {
            self.resume();
        }
    }

    pub(super) fn halt_over_limit(&mut self, excess: Excess) {
        let restart = self.config.limit_restart;
        let outlook = restart.map_or("until it is cleared".into(), |time| {
            format!("for {} s", time.as_secs())
        });
        self.stop(match excess {
        Excess::Prefixes => {
    let most = self.config.routing.prefix_limit;
    self.too_many_prefixes(most, None, format!("it announced more than {most}, and stays down {outlook}"))
}
Excess::Limit(limit) => self.too_many_prefixes(limit.most, limit.family, format!("it has more than {limit}, and stays down {outlook}")),
        Excess::Memory => {
            let mib = self.config.routing.memory_limit >> 20;
            let cause = format!("its routes take more than {mib} MiB (`max-memory-mib`), and it stays down {outlook}");
            ProtocolError::new(ErrorCode::OUT_OF_RESOURCES, cause)
        }
    });
        let until = restart.map(|time| Instant::now() + time);
        self.halt = Some(Halt::OverLimit { excess, until });
    }

    fn too_many_prefixes(
        &self,
        limit: u32,
        family: Option<Family>,
        cause: String,
    ) -> ProtocolError {
        let mut error = ProtocolError::new(ErrorCode::MAXIMUM_PREFIXES, cause);
        // RFC 4486 has room for the limit of one family.
        let families = self
            .status
            .borrow()
            .agreement
            .map(|agreement| agreement.families);
        if let [family] = family
            .map(Families::from)
            .or(families)
            .unwrap_or_default()
            .iter()
            .collect::<Vec<_>>()[..]
        {
            let AfiSafi { afi, safi } = family.into();
            error =
                error.with_data(&[&afi.to_be_bytes()[..], &[safi], &limit.to_be_bytes()].concat());
        }
        error
    }

    pub(super) fn halt_deadline(&self) -> Option<Instant> {
        match self.halt? {
            Halt::OverLimit { until, .. } => until,
            Halt::BfdDown { until } => Some(until),
            Halt::Disabled | Halt::AfterError => None,
        }
    }

    pub(super) fn resume(&mut self) {
        self.halt = None;
        self.session.start(Instant::now());
    }

    pub(super) fn stop(&mut self, error: ProtocolError) {
        self.session.stop(&CloseReason::Sent(error), Instant::now());
        self.act(None);
        self.connecting = None;
        self.end_reprieve();
    }
}

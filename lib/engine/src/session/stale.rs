//! Routes that are kept although the neighbor has yet to confirm them: across its graceful restart
//! (RFC 4724 section 4.2, RFC 8538 and RFC 9494), and during an enhanced refresh (RFC 7313 section 4).

use std::collections::VecDeque;
use std::time::Instant;

use pbgp_wire::{Families, Family};

use super::{Action, Agreement};

/// The message after which stale routes go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Marker {
    EndOfRib,
    EndOfRefresh,
}

/// One family of a neighbor that is away.
#[derive(Clone, Copy)]
struct Retained {
    /// When its routes become the last resort, if that is yet to come.
    ages_at: Option<Instant>,
    is_aged: bool,
    until: Instant,
}

#[derive(Default)]
pub(super) struct StaleRoutes {
    /// By family.
    retained: [Option<Retained>; 2],
    /// While it sends its routes again: by family, what is awaited, and until when.
    awaited: [Option<(Marker, Instant)>; 2],
}

impl StaleRoutes {
    /// The families of a neighbor that is away, or has not finished its return.
    pub fn restarting(&self) -> Families {
        let is_under_way = |&family: &Family| {
            self.retained[family as usize].is_some() || self.awaits(family, Marker::EndOfRib)
        };
        Families::ALL.iter().filter(is_under_way).collect()
    }

    pub fn deadline(&self) -> Option<Instant> {
        let awaited = self.awaited.iter().flatten().map(|&(_, until)| until);
        awaited
            .chain(
                self.retained
                    .iter()
                    .flatten()
                    .map(|it| it.ages_at.unwrap_or(it.until)),
            )
            .min()
    }

    /// The session has ended, in a way that may be a restart if `may_be_restart`.
    pub fn session_down(
        &mut self,
        agreement: &Agreement,
        may_be_restart: bool,
        now: Instant,
        actions: &mut VecDeque<Action>,
    ) {
        let families = if may_be_restart {
            agreement.restartable()
        } else {
            Families::NONE
        };
        actions.extend((families != Families::NONE).then_some(Action::Retain(families)));
        for family in Families::ALL.iter() {
            let (end, extra) = (
                now + agreement.restart_time(family),
                agreement.long_lived_time(family),
            );
            self.retained[family as usize] = families.contains(family).then_some(Retained {
                ages_at: (!extra.is_zero()).then_some(end),
                is_aged: false,
                until: end + extra,
            });
            // Where routes outlast several restarts, the first one's timer runs on and bounds them.
            let runs_on = families.contains(family)
                && agreement.outlasts_restarts()
                && self.awaits(family, Marker::EndOfRib);
            self.awaited[family as usize].take_if(|_| !runs_on);
        }
    }

    pub fn session_up(
        &mut self,
        agreement: &Agreement,
        until: Instant,
        actions: &mut VecDeque<Action>,
    ) {
        for family in Families::ALL.iter() {
            let Some(retained) = self.retained[family as usize].take() else {
                continue;
            };
            let (forwarding, until) = match retained.is_aged {
                true => (
                    agreement.long_lived_restart.unwrap_or_default().forwarding,
                    until.min(retained.until),
                ),
                false => (
                    agreement.graceful_restart.unwrap_or_default().forwarding,
                    until,
                ),
            };
            if (forwarding & agreement.families).contains(family) {
                self.awaited[family as usize].get_or_insert((Marker::EndOfRib, until));
            } else {
                self.awaited[family as usize] = None;
                actions.push_back(Action::DropStale(family));
            }
        }
    }

    pub fn begin_refresh(
        &mut self,
        family: Family,
        until: Instant,
        actions: &mut VecDeque<Action>,
    ) {
        if !self.awaits(family, Marker::EndOfRib) {
            self.awaited[family as usize] = Some((Marker::EndOfRefresh, until));
            actions.push_back(Action::MarkStale(family));
        }
    }

    pub fn heard(&mut self, family: Family, marker: Marker, actions: &mut VecDeque<Action>) {
        if self.awaits(family, marker) {
            self.awaited[family as usize] = None;
            actions.push_back(Action::DropStale(family));
        }
    }

    /// Stops waiting for a neighbor that is away.
    pub fn abandon(&mut self, cause: &'static str, actions: &mut VecDeque<Action>) {
        if self.retained.iter().any(Option::is_some) {
            *self = Self::default();
            actions.push_back(Action::Abandon(cause));
        }
    }

    pub fn handle_timeout(&mut self, now: Instant, actions: &mut VecDeque<Action>) {
        if self.retained.iter().flatten().all(|it| it.until <= now) {
            self.abandon("it did not return in its restart time", actions);
        }
        for family in Families::ALL.iter() {
            let retained = &mut self.retained[family as usize];
            if retained.take_if(|it| it.until <= now).is_some() {
                actions.push_back(Action::DropStale(family));
            } else if let Some(retained) = retained
                && retained.ages_at.take_if(|due| *due <= now).is_some()
            {
                retained.is_aged = true;
                actions.push_back(Action::Age(family));
            }
            let expired = self.awaited[family as usize].take_if(|(_, until)| *until <= now);
            actions.extend(expired.map(|_| Action::DropStale(family)));
        }
    }

    fn awaits(&self, family: Family, marker: Marker) -> bool {
        self.awaited[family as usize].is_some_and(|(awaited, _)| awaited == marker)
    }
}

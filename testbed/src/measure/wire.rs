//! Follows a stream of UPDATEs, to tell when each prefix was rid of the failed provider.

use std::time::{Duration, Instant};

use pbgp_ranking::Table;
use pbgp_wire::{Asn, Message, Prefixes};

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    /// It has been withdrawn, or never announced.
    Missing,
    /// Its path goes through the provider that fails.
    Doomed,
    /// It does, but not through what fails beyond that provider.
    Spared,
    /// Its path has avoided that provider since this moment.
    Safe(Instant),
}

/// The routes that the failure takes away.
pub struct Doomed {
    /// Their paths hold one of these.
    pub asns: Vec<Asn>,
    /// By prefix, unless they may be for any.
    pub prefixes: Option<Vec<bool>>,
}

/// What one neighbor has been told of each prefix.
pub struct Updates<'a> {
    table: &'a Table,
    failed: Doomed,
    states: Vec<State>,
    /// Whether a withdrawal is as good as another path.
    withdrawal_settles: bool,
}

impl<'a> Updates<'a> {
    /// For a customer, who has recovered only when it holds another path.
    pub fn to_customer(table: &'a Table, failed: Doomed) -> Self {
        Self {
            table,
            failed,
            states: vec![State::Missing; table.len()],
            withdrawal_settles: false,
        }
    }

    /// For a router, which has been told of the failure by a withdrawal too.
    pub fn to_router(table: &'a Table, failed: Doomed) -> Self {
        Self {
            withdrawal_settles: true,
            ..Self::to_customer(table, failed)
        }
    }

    pub fn apply(&mut self, arrival: Instant, message: &Message) {
        let Message::Update(update) = message else {
            return;
        };
        let withdrawn = if self.withdrawal_settles {
            State::Safe(arrival)
        } else {
            State::Missing
        };
        for prefixes in &update.withdrawn {
            self.set(prefixes, withdrawn);
        }
        let doomed = update
            .attributes
            .as_path
            .asns()
            .any(|asn| self.failed.asns.contains(&asn));
        for announcement in &update.announced {
            self.set(
                &announcement.prefixes,
                if doomed {
                    State::Doomed
                } else {
                    State::Safe(arrival)
                },
            );
        }
    }

    /// How many prefixes have no path.
    pub fn missing(&self) -> usize {
        self.states
            .iter()
            .filter(|state| matches!(state, State::Missing))
            .count()
    }

    /// How many prefixes have no path that avoids the failed provider.
    pub fn unrecovered(&self) -> usize {
        self.states
            .iter()
            .filter(|state| !matches!(state, State::Safe(_) | State::Spared))
            .count()
    }

    /// Each prefix's time from `failure` to its recovery; zero for one that was not hit.
    pub fn outages(&self, failure: Instant) -> Vec<Duration> {
        let outage = |state: &State| match state {
            State::Safe(since) => since.saturating_duration_since(failure),
            _ => Duration::ZERO,
        };
        self.states.iter().map(outage).collect()
    }

    fn set(&mut self, prefixes: &Prefixes, state: State) {
        for prefix in prefixes
            .iter()
            .filter_map(|prefix| self.table.index_of(prefix))
        {
            let is_spared = (self.failed.prefixes.as_ref()).is_some_and(|lost| !lost[prefix]);
            let state = if is_spared && state == State::Doomed {
                State::Spared
            } else {
                state
            };
            // One good path in place of another is no new recovery.
            if !matches!(
                (self.states[prefix], state),
                (State::Safe(_) | State::Spared, State::Safe(_))
            ) {
                self.states[prefix] = state;
            }
        }
    }
}

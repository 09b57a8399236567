//! Timing mass events from the inside: how soon their traffic was restored.
//!
//! Several may go on at once. A prefix that has lost its session belongs to that session's event, and
//! any other to the latest event that can have moved it.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use pbgp_control::Event;
use pbgp_engine::{Cause, CloseReason, Loss, Move, Moves, Prediction, View};
use pbgp_wire::ErrorCode;

use super::event::{Ongoing, is_churn};
use super::predictions::{self, PredictionTotals};
use crate::traffic::Traffic;

const EVENTS_KEPT: usize = 32;
/// Each takes two bytes for a prefix.
const MOST_AT_ONCE: usize = 4;
/// Causes this close together are one: a link and its session, say.
const SAME_MOMENT: Duration = Duration::from_millis(20);
const CAUSES_KEPT: usize = 4;

/// How a session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// We heard of it at once.
    Sudden,
    /// A timer found that the neighbor had been silent since then.
    Silent(Instant),
    /// We ended it, while the neighbor still forwarded.
    Planned,
}

impl Ending {
    pub fn of(reason: &CloseReason, last_heard: Instant) -> Self {
        match reason {
            CloseReason::Sent(error) => match error.notification.cause() {
                ErrorCode::HOLD_TIMER_EXPIRED | ErrorCode::BFD_DOWN => Self::Silent(last_heard),
                code if code.code == ErrorCode::CEASE.code => Self::Planned,
                _ => Self::Sudden,
            },
            _ => Self::Sudden,
        }
    }
}

/// All the events that are over.
#[derive(Clone, Default)]
pub struct EventTotals {
    pub failures: u64,
    pub planned: u64,
    pub lost_bytes: u64,
    pub last_failure: Option<Event>,
    pub predictions: PredictionTotals,
}

#[derive(Default)]
pub struct Events {
    pub traffic: Traffic,
    pub totals: EventTotals,
    /// The oldest first, each with the losses that are its own.
    ongoing: Vec<(Ongoing, Vec<Loss>)>,
    past: VecDeque<Event>,
    /// Of the sessions that have ended in this round.
    endings: HashMap<IpAddr, Ending>,
    /// Since when the neighbors that are about to be avoided have forwarded nothing.
    silences: HashMap<IpAddr, Ending>,
}

/// Whether an event with this cause moves only what it has killed itself.
fn is_session_down(cause: &Cause) -> bool {
    matches!(cause, Cause::SessionDown(..))
}

impl Events {
    pub fn new(traffic: Traffic) -> Self {
        Self {
            traffic,
            ..Self::default()
        }
    }

    /// It must come just before the speaker hears of it.
    pub fn note_ending(&mut self, neighbor: IpAddr, ending: Ending) {
        self.endings.insert(neighbor, ending);
    }

    /// It must come before the speaker is told to avoid them.
    pub fn note_silences(&mut self, silences: HashMap<IpAddr, Ending>) {
        self.silences = silences;
    }

    pub fn note_prediction(&mut self, prediction: &Prediction) {
        let event = predictions::event(prediction, &self.traffic);
        let (guess, only_reported) = (event.causes.concat(), prediction.only_reported);
        if event.ongoing {
            return tracing::warn!(only_reported, "{guess}");
        }
        let (moved, needless) = (prediction.moved.prefixes, prediction.needless().prefixes);
        tracing::info!(only_reported, moved, needless, "over: {guess}");
        self.totals.predictions.add(prediction);
        self.keep(event);
    }

    pub fn observe(&mut self, round: Moves, router: View) {
        // One that set no timer ends here.
        self.ongoing
            .retain(|(it, _)| it.deadline().is_some() || !it.is_over(round.began));
        for cause in round.causes {
            self.note_cause(cause, round.began, router);
        }
        self.endings.clear();
        let now = Instant::now();
        self.note_moves(&round.moves, round.is_settled, now);
        self.finish_if_over(now, router);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.ongoing
            .iter()
            .filter_map(|(it, _)| it.deadline())
            .min()
    }

    /// The oldest first.
    pub fn recent(&self, router: View) -> Vec<Event> {
        let ongoing = self.ongoing.iter().filter(|(it, _)| it.is_notable());
        let ongoing = ongoing.map(|(it, _)| Event {
            ongoing: true,
            ..it.sum_up(&self.traffic, router)
        });
        let mut events: Vec<_> = self.past.iter().cloned().chain(ongoing).collect();
        events.extend(
            router
                .predictions()
                .map(|it| predictions::event(it, &self.traffic)),
        );
        events.sort_by(|a, b| a.began.cmp(&b.began));
        events
    }

    /// The latest event that is `planned`, or is not, and is more than the end of sessions.
    fn latest(&self, planned: bool) -> Option<usize> {
        (self.ongoing.iter())
            .rposition(|(it, _)| it.is_planned == planned && !it.causes.iter().all(is_session_down))
    }

    /// The event that a move belongs to, and whether its loss does too.
    fn owner(&self, loss: Option<Loss>) -> (Option<usize>, bool) {
        let of_loss = match loss {
            None => None,
            Some(Loss::PATH) => self.latest(false),
            // A route that returns after its event is over has been counted there.
            Some(Loss::ROUTE) => self
                .latest(false)
                .filter(|&index| self.ongoing[index].0.is_notable()),
            Some(session) => self
                .ongoing
                .iter()
                .rposition(|(_, losses)| losses.contains(&session)),
        };
        let other = || {
            self.latest(true)
                .or(self.latest(false))
                .or(self.ongoing.len().checked_sub(1))
        };
        (of_loss.or_else(other), of_loss.is_some())
    }

    fn note_cause(&mut self, cause: Cause, now: Instant, router: View) {
        let ending = match cause {
            Cause::SessionDown(neighbor, _) => self
                .endings
                .get(&neighbor)
                .copied()
                .unwrap_or(Ending::Sudden),
            Cause::Avoided(neighbor) => self.silences.remove(&neighbor).unwrap_or(Ending::Sudden),
            Cause::SessionUp(_)
            | Cause::Unavoided(_)
            | Cause::Policy
            | Cause::Drained(_)
            | Cause::Undrained(_)
            | Cause::Rpki => Ending::Planned,
            Cause::StaleRoutes(_) | Cause::Updates(_) | Cause::NextHops => Ending::Sudden,
        };
        let general = self.latest(false).map(|index| &mut self.ongoing[index].0);
        if is_churn(&cause)
            && let Some(general) = general
        {
            let is_lull = !general.is_notable()
                && general.is_churn()
                && now > general.last_cause + SAME_MOMENT;
            general.last_cause = now;
            if !is_lull {
                return;
            }
            self.ongoing
                .retain(|(it, _)| it.is_notable() || !it.is_churn());
        }

        // Churn may have begun an event of its own in the same moment.
        let is_same = |(it, _): &(Ongoing, _)| {
            now < it.began + SAME_MOMENT
                && !it.is_churn()
                && (cause == Cause::NextHops || it.is_planned == (ending == Ending::Planned))
        };
        let joined = self
            .ongoing
            .iter()
            .rposition(is_same)
            .filter(|_| !is_churn(&cause));
        if joined.is_none() {
            if self.ongoing.len() == MOST_AT_ONCE {
                let least = self.ongoing.iter().position(|(it, _)| !it.is_notable());
                self.finish(least.unwrap_or(0), router);
            }
            let mut event = Ongoing::new(now);
            // Whether UPDATEs and the RPKI kill a route or only replace it, each move tells.
            event.is_planned = ending == Ending::Planned && !is_churn(&cause);
            self.ongoing.push((event, Vec::new()));
        }
        let index = joined.unwrap_or(self.ongoing.len() - 1);
        let (event, losses) = &mut self.ongoing[index];
        if let Ending::Silent(since) = ending {
            event.detection = event
                .detection
                .max(event.began.saturating_duration_since(since));
        }
        if let Cause::SessionDown(_, loss) = cause
            && !losses.contains(&loss)
        {
            losses.push(loss);
        }
        if event.causes.len() < CAUSES_KEPT && !event.causes.contains(&cause) {
            event.causes.push(cause);
        }
    }

    fn note_moves(&mut self, moves: &[Move], is_settled: bool, now: Instant) {
        let runs = Vec::from_iter(
            moves
                .chunk_by(|a, b| a.loss == b.loss)
                .map(|run| (self.owner(run[0].loss), run)),
        );
        for (index, (event, _)) in self.ongoing.iter_mut().enumerate() {
            let own = runs.iter().filter(|((owner, _), _)| *owner == Some(index));
            let own = own.flat_map(|&((_, has_loss), run)| {
                run.iter().map(move |it| Move {
                    loss: it.loss.filter(|_| has_loss),
                    ..*it
                })
            });
            event.note_moves(own, is_settled, now);
        }
    }

    fn finish_if_over(&mut self, now: Instant, router: View) {
        while let Some(index) = self.ongoing.iter().position(|(it, _)| it.is_over(now)) {
            self.finish(index, router);
        }
    }

    fn finish(&mut self, index: usize, router: View) {
        let (ongoing, _) = self.ongoing.remove(index);
        if !ongoing.is_notable() {
            return;
        }
        let event = ongoing.sum_up(&self.traffic, router);
        if event.planned {
            self.totals.planned += 1;
        } else {
            self.totals.failures += 1;
            self.totals.lost_bytes += event
                .traffic
                .as_ref()
                .and_then(|it| it.lost_bytes)
                .unwrap_or(0);
            self.totals.last_failure = Some(event.clone());
        }
        self.keep(event);
    }

    fn keep(&mut self, event: Event) {
        if self.past.len() == EVENTS_KEPT {
            self.past.pop_front();
        }
        self.past.push_back(event);
    }
}

#[cfg(test)]
mod tests;

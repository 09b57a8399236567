//! What the routing thread and the sessions record for others to read. None of it makes them wait.

mod costs;
mod decision_log;
mod event;
mod events;
mod predictions;
mod tap;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use pbgp_engine::{Deletion, NoticeKind, Report, View};

pub use costs::{CostBatch, CostTap};
pub use decision_log::DecisionLog;
pub use tap::{
    Changes, Echo, Entry, Event, Happening, Hub, Interest, PAGE_LEN, Queue, Session, Tap,
};

use crate::throttle::{Throttle, throttled};
use crate::traffic::Traffic;
use events::Events;
pub use events::{Ending, EventTotals};

/// Takes each of the speaker's reports to where it is kept.
#[derive(Default)]
pub struct Recorder {
    pub events: Events,
    pub costs: Option<CostTap>,
    pub changes: Option<Hub>,
    decision_log: Option<DecisionLog>,
    notices: HashMap<NoticeKind, Throttle>,
    /// For each rule with `log`.
    rules: HashMap<Arc<str>, Throttle>,
    limits: Throttle,
}

impl Recorder {
    pub fn new(traffic: Traffic, decision_log: Option<DecisionLog>) -> Self {
        Self {
            events: Events::new(traffic),
            decision_log,
            ..Self::default()
        }
    }

    pub fn record(&mut self, report: Report, view: View) {
        match report {
            Report::Notice(notice) => {
                let throttle = self.notices.entry(notice.kind).or_default();
                throttled!(warn, throttle, neighbor = %notice.neighbor, prefix = %notice.prefix, "{}", notice.kind);
            }
            Report::Logged(route) => {
                let throttle = self.rules.entry(Arc::clone(&route.line)).or_default();
                if let Some(pass) = throttle.admit(Instant::now()) {
                    let (from, as_path) = (
                        route.from.map(tracing::field::display),
                        route.as_path.to_string(),
                    );
                    tracing::info!(suppressed = pass.suppressed, from, prefix = %route.prefix, as_path, "{}", route.line);
                }
                throttle.count(route.left_out);
            }
            Report::OverLimit(neighbor, limit) => {
                throttled!(warn, self.limits, %neighbor, "it has more than {limit}")
            }
            Report::ObjectsDeleted(Deletion::First) => tracing::warn!(
                "another program, such as systemd-networkd, has deleted nexthop objects of ours and their routes; putting them back"
            ),
            Report::ObjectsDeleted(Deletion::Repeated) => tracing::error!(
                "no fast reroute: another program, such as systemd-networkd, keeps deleting our nexthop objects; routes do without them until `[fib]` changes or pbgpd restarts"
            ),
            Report::Prediction(prediction) => self.events.note_prediction(&prediction),
            Report::Moves(moves) => self.events.observe(moves, view),
            Report::Decisions(decisions) if let Some(log) = &mut self.decision_log => {
                log.record(decisions)
            }
            Report::Costs(since, costs) if let Some(tap) = &self.costs => {
                tap.record(SystemTime::now() - since.elapsed(), costs)
            }
            Report::Changes(rib, sender, keys) if let Some(hub) = &self.changes => {
                hub.report(rib, sender, &keys)
            }
            Report::Decisions(_) | Report::Costs(..) | Report::Changes(..) | Report::Marker(_) => {}
        }
    }

    /// Does what has waited for the router to be idle, and returns when it next needs a round.
    pub fn rest(&mut self) -> Option<Instant> {
        self.decision_log.iter_mut().for_each(DecisionLog::release);
        self.events.deadline()
    }

    pub fn finish(self) {
        self.decision_log.into_iter().for_each(DecisionLog::finish);
    }
}

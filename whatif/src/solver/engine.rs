//! pbgpd's speaker, on a clock that moves only when told and a kernel that takes every route.

use std::collections::HashSet;
use std::time::Instant;

use ipnet::IpNet;
use pbgp_engine::{
    Decision, Established, Input, NeighborId, News, Outcome, Output, Peering, Prediction, Progress,
    Report, RouteView, RouterConfig, SessionId, Speaker, Tuning,
};
use pbgp_wire::Update;

pub struct Engine {
    speaker: Speaker,
    now: Instant,
    /// It has had input since it last ran.
    pub has_work: bool,
    /// Those that have ended.
    pub predictions: Vec<Prediction>,
}

/// What an engine has done in one run.
#[derive(Default)]
pub struct Work {
    pub decisions: Vec<Decision>,
    /// The prefixes whose kernel route has changed.
    pub written: HashSet<IpNet>,
    pub sent: Vec<(NeighborId, Vec<u8>)>,
}

impl Engine {
    pub fn new(config: RouterConfig) -> Self {
        let config = RouterConfig {
            record_decisions: true,
            record_moves: false,
            ..config
        };
        Self {
            speaker: Speaker::new(config, Tuning::OFFLINE),
            now: Instant::now(),
            has_work: false,
            predictions: Vec::new(),
        }
    }

    pub fn handle(&mut self, input: Input) {
        self.has_work = true;
        self.speaker.handle(input, self.now);
    }

    pub fn open(&mut self, neighbor: NeighborId, peering: Peering) -> Option<SessionId> {
        let up = Established {
            peering,
            helps_restart: false,
        };
        self.handle(Input::Established(neighbor, up.into()));
        self.speaker.session(neighbor)
    }

    pub fn receive(&mut self, neighbor: NeighborId, updates: impl IntoIterator<Item = Update>) {
        self.handle(Input::News(
            neighbor,
            updates.into_iter().map(News::Update).collect(),
        ));
    }

    pub fn route(&self, prefix: IpNet) -> Option<RouteView> {
        self.speaker.view().route(&prefix)
    }

    /// Moves the clock on, and does what falls due on the way.
    pub fn advance(&mut self, to: Instant) {
        while let Some(due) = self.speaker.deadline().filter(|&due| due <= to) {
            (self.now, self.has_work) = (self.now.max(due), true);
            self.run();
        }
        self.now = self.now.max(to);
    }

    pub fn prefixes(&self) -> usize {
        self.speaker.view().status().prefixes
    }

    /// Does all that its input calls for.
    pub fn run(&mut self) -> Work {
        let mut work = Work::default();
        while self.has_work {
            self.has_work = self.speaker.work(self.now) != Progress::Idle;
            while let Some(output) = self.speaker.poll() {
                match output {
                    Output::Send {
                        neighbor, bytes, ..
                    } => work.sent.push((neighbor, bytes)),
                    Output::Write(batch) => {
                        (work.written).extend(batch.routes.iter().map(|write| write.prefix));
                        self.handle(Input::Written(Outcome::taken(batch)));
                    }
                    Output::Report(Report::Decisions(decisions)) => {
                        work.decisions.extend(decisions)
                    }
                    Output::Report(Report::Prediction(it)) if it.ended_after.is_some() => {
                        self.predictions.push(it)
                    }
                    _ => {}
                }
            }
        }
        work
    }
}

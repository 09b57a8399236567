//! One BGP speaker: the [stages](stages) that hold its routes, and the [schedule](schedule) that
//! says which of them works next.

mod backlog;
mod feed;
mod handover;
mod input;
mod intake;
mod output;
mod pace;
mod report;
mod restart;
mod schedule;
mod senders;
mod stages;
mod tuning;
mod view;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use pbgp_policy::Policy;

pub use feed::Feed;
pub use handover::Hold;
pub use input::{Adoption, Established, Input, NeighborId, News, Settings};
pub use output::{Excess, Output};
pub use report::{Decision, Moves, Report};
pub use schedule::Progress;
pub use stages::{Flow, Run, SessionId, Stages};
pub use tuning::Tuning;
pub use view::{
    Advertisement, Dependence, Impact, PathView, ReceivedPath, Rehearsal, RouteView, Search,
    Sender, SessionCounts, Status, View,
};

use crate::config::{RouterConfig, RoutingConfig};
use crate::fib::{Disowned, KernelEvent};
use crate::nexthop::UnderlayChange;
use intake::Neighbor;
use pace::Pace;
use restart::Restart;
use schedule::Round;
use senders::Senders;

/// A router's routes, and the order in which it works on them.
///
/// Give it each [`Input`] as it comes, and call [`Self::work`] until that is idle. After each call
/// of either, carry out all that [`Self::poll`] gives.
pub struct Speaker {
    stages: Stages,
    tuning: Tuning,
    routings: BTreeMap<NeighborId, RoutingConfig>,
    neighbors: BTreeMap<NeighborId, Neighbor>,
    /// Those that have a backlog. It is the first one's turn.
    talking: VecDeque<NeighborId>,
    senders: Senders,
    batches_in_flight: usize,
    restart: Restart,
    awaits_rpki: bool,
    hold: Hold,
    round: Round,
    pace: Pace,
    outputs: VecDeque<Output>,
}

impl Speaker {
    /// With no routes, no neighbors and no rank.
    pub fn new(config: RouterConfig, tuning: Tuning) -> Self {
        Self {
            stages: Stages::new(config),
            tuning,
            routings: BTreeMap::new(),
            neighbors: BTreeMap::new(),
            talking: VecDeque::new(),
            senders: Senders::default(),
            batches_in_flight: 0,
            restart: Restart::default(),
            awaits_rpki: false,
            hold: Hold::Nothing,
            round: Round::default(),
            pace: Pace::default(),
            outputs: VecDeque::new(),
        }
    }

    /// Takes `input`. What is much work is only queued.
    pub fn handle(&mut self, input: Input, now: Instant) {
        self.round.has_news = true;
        match input {
            Input::Established(neighbor, up) => self.establish(neighbor, &up),
            Input::News(neighbor, batch) => self.deliver(neighbor, batch),
            Input::Writable(neighbor, has_room) => {
                if let Some(neighbor) = self.neighbors.get_mut(&neighbor) {
                    neighbor.outlet.is_full = !has_room;
                }
            }
            Input::Closed(neighbor) => self.close(neighbor),
            Input::Kernel(event) => {
                if let KernelEvent::Underlay(UnderlayChange::Link {
                    interface,
                    usable: false,
                }) = event
                    && self.restart.note_dead_link(interface)
                {
                    self.stages.fib.disown(Disowned::DeadLink);
                }
                self.stages.handle_kernel(event);
            }
            Input::Written(outcome) => {
                self.batches_in_flight = self.batches_in_flight.saturating_sub(1);
                self.stages.handle_outcome(outcome, now);
            }
            Input::Adopt(adoption) => {
                self.restart =
                    Restart::new(&adoption, self.routings.keys().copied().collect(), now);
                self.stages.adopt(adoption.leftovers);
            }
            Input::Configure(settings) => self.configure(settings),
            Input::Rank(prefixes, traffic) => self.stages.set_rank(prefixes, traffic),
            Input::Rpki(changes) => {
                (changes.into_iter()).for_each(|it| self.stages.handle_rpki(it))
            }
            Input::AwaitRpki(is_awaited) => self.awaits_rpki = is_awaited,
            Input::Hold(hold) => self.hold = hold,
            Input::WatchTables(tables) => self.stages.watch_tables(tables),
            Input::WatchCosts(is_watching) => {
                self.stages.watch_costs(is_watching);
                self.report_costs(now);
            }
            Input::WallClock(time) => self.stages.set_wall_clock(time),
        }
    }

    /// The next thing for the caller to do.
    pub fn poll(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// What it holds.
    pub fn view(&self) -> View<'_> {
        self.stages.view()
    }

    /// The name that a [`View`] has for the neighbor's routes, if there are any.
    pub fn session(&self, neighbor: NeighborId) -> Option<SessionId> {
        Some(self.neighbors.get(&neighbor)?.session)
    }

    /// Begins to work out what `settings` would change. [`View::rehearse`] does it.
    pub fn begin_rehearsal(&self, settings: &Settings) -> Rehearsal {
        let sessions =
            (self.neighbors.iter()).map(|(id, it)| (it.session, settings.neighbors.get(id)));
        Rehearsal::new(settings, sessions, &self.stages)
    }

    /// Whether routes that an earlier run left are still in use.
    pub fn is_restarting(&self) -> bool {
        self.restart.deadline().is_some()
    }

    /// The neighbors that those routes stay for.
    pub fn awaited(&self) -> &BTreeSet<NeighborId> {
        &self.restart.awaited
    }

    /// Those of them that all decisions wait for.
    pub fn deferred_for(&self) -> &BTreeSet<NeighborId> {
        &self.restart.deferred_for
    }

    fn configure(&mut self, settings: Settings) {
        self.routings = settings.neighbors;
        self.restart.keep_only(|id| self.routings.contains_key(id));
        let sessions = self.neighbors.iter().map(|(&id, it)| (id, it.session));
        for (id, session) in sessions.collect::<Vec<_>>() {
            self.stages.set_routing(session, self.routing(id));
        }
        self.enforce_limits();
        self.stages.set_own_routes(
            &settings.networks,
            &settings.statics,
            &settings.redistribution,
        );
        self.stages
            .set_always_compare_med(settings.always_compare_med);
        self.stages
            .forecaster
            .configure(settings.unranked, &mut self.stages.rib);
        self.stages.set_next_hops(settings.next_hops);
        self.stages.set_install(settings.install);
        (self.stages.predictor).configure(
            settings.prediction,
            self.tuning.prediction,
            &self.stages.rib,
        );
    }

    fn routing(&self, neighbor: NeighborId) -> RoutingConfig {
        self.routings.get(&neighbor).cloned().unwrap_or_else(|| {
            let reject_all = Arc::new(Policy::reject_all());
            RoutingConfig {
                import: Arc::clone(&reject_all),
                export: reject_all,
                ..RoutingConfig::default()
            }
        })
    }
}

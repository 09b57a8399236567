//! What a speaker tells monitoring, and where that is kept until then.

use std::net::IpAddr;
use std::time::Instant;

use ipnet::IpNet;
use pbgp_wire::bmp;

use super::{NeighborId, Sender, SessionId, Stages};
use crate::config::{PrefixLimit, RouterConfig};
use crate::fib::Deletion;
use crate::history::{Cause, History, Move};
use crate::nexthop::NextHopCost;
use crate::notice::{Notice, Notices};
use crate::rib::{PathKey, Rib, Watched, set_watched};
use crate::route_log::LoggedRoute;
use crate::store::PrefixId;

/// A change of best path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    /// The prefix.
    pub prefix: IpNet,
    /// The new path's next hop; `None` if there is no path, or the router originates it.
    pub next_hop: Option<IpAddr>,
    /// The neighbor that the new path is from, likewise.
    pub neighbor: Option<IpAddr>,
}

/// What one round did to traffic.
#[derive(Debug)]
pub struct Moves {
    /// When the round began.
    pub began: Instant,
    /// What has happened since the round before.
    pub causes: Vec<Cause>,
    /// What has moved.
    pub moves: Vec<Move>,
    /// Whether every route that has come in has been decided and installed.
    pub is_settled: bool,
}

/// Something that a speaker has done or found.
#[derive(Debug)]
pub enum Report {
    /// Something went wrong with a route.
    Notice(Notice),
    /// A rule with `log` has judged a route.
    Logged(LoggedRoute),
    /// A neighbor has passed a limit that only warns.
    OverLimit(IpAddr, PrefixLimit),
    /// Another program has deleted nexthop objects of ours.
    ObjectsDeleted(Deletion),
    /// A guess has moved its first prefix, or has ended.
    Prediction(crate::predict::Prediction),
    /// Those of one slice, if [`RouterConfig::record_decisions`] is set.
    Decisions(Vec<Decision>),
    /// For every round, if [`RouterConfig::record_moves`] is set.
    Moves(Moves),
    /// See [`Input::WatchCosts`](super::Input::WatchCosts). They held from this time on.
    Costs(Instant, Vec<NextHopCost>),
    /// Routes that have changed in a table that is watched: one neighbor's, or the Loc-RIB.
    Changes(bmp::Rib, Option<Sender>, Vec<PathKey>),
    /// See [`News::Marker`](super::News::Marker).
    Marker(NeighborId),
}

#[derive(Default)]
pub(super) struct Journal {
    pub notices: Notices,
    pub warnings: Vec<Report>,
    pub history: History,
    pub decisions: Vec<Decision>,
    pub watched: Watched,
    /// How many decisions there have been.
    pub decided: u64,
    best_changes: Option<Vec<PathKey>>,
}

impl Journal {
    pub fn new(config: &RouterConfig) -> Self {
        let mut journal = Self::default();
        journal.history.is_kept = config.record_moves;
        journal
    }

    pub fn note_new_best(&mut self, id: PrefixId, rib: &Rib) {
        let (best, prefix) = (rib.table()[id].best, rib.table().prefix(id));
        if rib.config().record_decisions {
            let learned = best.filter(|best| best.source != rib.local());
            let next_hop = learned.and_then(|best| rib.next_hop(best.attributes));
            self.decisions.push(Decision {
                prefix,
                next_hop: next_hop.map(|next_hop| next_hop.address()),
                neighbor: learned.map(|best| rib.sources()[best.source].peering.address),
            });
        }
        if let Some(keys) = &mut self.best_changes {
            keys.push(PathKey {
                prefix,
                path_id: None,
            });
        }
        if !rib.config().install_routes {
            self.history.note_move(id, best.is_some(), false);
        }
    }
}

impl Stages {
    /// What has gone wrong with routes since the last call.
    pub fn poll_notices(&mut self) -> Vec<Notice> {
        self.journal.notices.take()
    }

    /// The routes that rules with `log` have judged since the last call.
    pub fn poll_logged(&mut self) -> impl Iterator<Item = LoggedRoute> + use<> {
        let imported = self.journal.notices.logged.take().into_iter();
        imported.chain(self.export.groups_mut().logged.take())
    }

    /// Starts or stops keeping costs for [`Self::poll_costs`], beginning with the present ones.
    pub fn watch_costs(&mut self, is_watching: bool) {
        self.rib.next_hops_mut().watch_costs(is_watching);
    }

    /// The costs of next hops that have changed since the last call.
    pub fn poll_costs(&mut self) -> Vec<NextHopCost> {
        self.rib.next_hops_mut().take_costs()
    }

    pub(super) fn watch_tables(&mut self, watched: Watched) {
        self.journal.watched = watched;
        set_watched(&mut self.journal.best_changes, watched.loc_rib);
        self.rib.watch(watched);
    }

    pub(super) fn poll_best_changes(&mut self) -> Option<Report> {
        changes(bmp::Rib::Local, None, &mut self.journal.best_changes)
    }

    /// Before the policy, and after it.
    pub(super) fn poll_changes(
        &mut self,
        SessionId(id): SessionId,
    ) -> impl Iterator<Item = Report> + use<> {
        let sender = Some(Sender::of(&self.rib.sources()[id].peering));
        let journal = self.rib.journal(id);
        let before = changes(bmp::Rib::PrePolicy, sender, &mut journal.pre_policy);
        (before.into_iter()).chain(changes(
            bmp::Rib::PostPolicy,
            sender,
            &mut journal.post_policy,
        ))
    }
}

fn changes(
    table: bmp::Rib,
    sender: Option<Sender>,
    keys: &mut Option<Vec<PathKey>>,
) -> Option<Report> {
    let keys = keys.as_mut().filter(|keys| !keys.is_empty())?;
    Some(Report::Changes(table, sender, std::mem::take(keys)))
}

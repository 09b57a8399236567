//! What the router holds, for people to look at.

mod received;
mod rehearsal;
mod search;

use std::cmp::Reverse;
use std::net::IpAddr;
use std::ops::Range;

use ipnet::IpNet;
use pbgp_policy::{AspaState, LocalSource, Validity};
use pbgp_wire::{NextHop, PathAttributes};

pub use received::{ReceivedPath, Sender};
pub use rehearsal::{Impact, Rehearsal};
pub use search::Search;

use super::{SessionId, Stages};
use crate::config::{Counted, LimitAction, Peering, PrefixLimit};
use crate::export::{AdjRibOut, Exporter, SentRoute};
use crate::fib::Fib;
use crate::nexthop::{Discard, Gateway};
use crate::predict::{Prediction, Predictor};
use crate::rib::{Held, Imported, Path, Received, Rejection, Rib, SourceId, SourceKind, Step};
use crate::store::PrefixId;

/// The paths to one prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RouteView {
    /// The prefix.
    pub prefix: IpNet,
    /// Its place in the rank, from 1.
    pub rank: Option<usize>,
    /// How the kernel drops its traffic, if it does.
    pub discard: Option<Discard>,
    /// Where the kernel sends it; empty if it has no route of ours.
    pub installed: Vec<Gateway>,
    /// Where fast reroute sends it if that fails, in turn.
    pub backups: Vec<Gateway>,
    /// The best first, then those that came closest.
    pub paths: Vec<PathView>,
}

/// One path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PathView {
    /// Who sent it; `None` if this router originates it.
    pub neighbor: Option<IpAddr>,
    /// How this router originates it, if it does.
    pub local: Option<LocalSource>,
    /// Its traffic is to be dropped.
    pub is_discarded: bool,
    /// It counts before the local preference.
    pub weight: u16,
    /// The session that it came on.
    pub session: SessionId,
    /// Its identifier, if it came with one (RFC 7911).
    pub path_id: Option<u32>,
    /// Whether it came by iBGP.
    pub is_internal: bool,
    /// Whether the last decision chose it.
    pub is_best: bool,
    /// Why it takes no part in the decision, if so.
    pub rejection: Option<Rejection>,
    /// The step of the decision at which it loses, if it does.
    pub lost_at: Option<Step>,
    /// Whether it has not been announced again since its neighbor restarted or began a refresh.
    pub is_stale: bool,
    /// After policy. Of a route that this router originates, the gateway if it has one.
    pub next_hop: Option<NextHop>,
    /// The IGP cost of the next hop, if that can be reached.
    pub igp_cost: Option<u32>,
    /// The preference that the decision gives it.
    pub local_pref: u32,
    /// After policy; as received if it is rejected.
    pub attributes: PathAttributes,
    /// As received.
    pub received: PathAttributes,
    /// As received.
    pub received_next_hop: Option<NextHop>,
    /// What the RPKI says of its origin.
    pub validity: Validity,
    /// What the RPKI says of its AS path.
    pub aspa: AspaState,
}

/// What one neighbor was last sent of a prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Advertisement {
    /// The prefix.
    pub prefix: IpNet,
    /// Its place in the rank, from 1.
    pub rank: Option<usize>,
    /// The routes that the neighbor has from us. Only with add-path can there be several.
    pub routes: Vec<SentRoute>,
}

/// Whom the traffic of a prefix depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dependence {
    /// The prefix has no route.
    Unrouted,
    /// This router originates it.
    Local,
    /// The best path is a neighbor's.
    Neighbor {
        /// Its session.
        session: SessionId,
        /// Its next hop.
        next_hop: Option<IpAddr>,
        /// Whether a usable path through another next hop would outlast it. A reflector's other paths
        /// count, and those of a route server, whose session is what fails, do not.
        has_backup: bool,
    },
}

/// The prefixes of one session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SessionCounts {
    /// Those it has announced, before policy.
    pub received: usize,
    /// Those that the import policy has accepted.
    pub accepted: usize,
    /// Those announced to it.
    pub advertised: usize,
    /// The paths to the received prefixes. Only with add-path are they more.
    pub received_paths: usize,
    /// The paths to the advertised ones, likewise.
    pub advertised_paths: usize,
    /// Those that wait to be looked at for it, or for its MRAI timer.
    pub queued: usize,
    /// The bytes that count against [`RoutingConfig::memory_limit`](crate::RoutingConfig::memory_limit).
    pub memory: usize,
    /// A limit that it is over.
    pub passed_limit: Option<PrefixLimit>,
}

/// The size of the tables and queues.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// Prefixes that have a best path.
    pub prefixes: usize,
    /// Prefixes known at all, those of the rank included.
    pub entries: usize,
    /// Distinct sets of attributes, received and exported.
    pub attribute_sets: usize,
    /// Prefixes in the rank.
    pub ranked: usize,
    /// Routes in the kernel.
    pub installed: usize,
    /// Prefixes waiting for a decision.
    pub to_decide: usize,
    /// Prefixes waiting for the kernel.
    pub to_install: usize,
    /// Writes that the kernel has refused.
    pub install_failures: u64,
    /// Nexthop groups in the kernel.
    pub groups: usize,
    /// Prefixes that have a backup and no group, as last counted.
    pub without_group: usize,
    /// Decisions made.
    pub decisions: u64,
}

/// The one way to read a router's state.
#[derive(Clone, Copy)]
pub struct View<'a> {
    rib: &'a Rib,
    fib: &'a Fib,
    export: &'a Exporter,
    predictor: &'a Predictor,
    to_decide: usize,
    decided: u64,
}

impl Stages {
    /// What the stages hold.
    pub fn view(&self) -> View<'_> {
        View {
            rib: &self.rib,
            fib: &self.fib,
            export: &self.export,
            predictor: &self.predictor,
            to_decide: self.agenda.len(),
            decided: self.journal.decided,
        }
    }
}

impl<'a> View<'a> {
    /// The place in the rank, from 0, of the prefix that has this [`Move::key`](crate::Move::key).
    pub fn position_of(&self, key: u32) -> Option<usize> {
        self.rib.order().position(PrefixId::new(key as usize))
    }

    pub(super) fn memory(&self, id: SourceId) -> usize {
        self.rib.sources()[id].memory() + self.export.groups().long_copies.charged_to(id)
    }

    /// One of the source's further limits that it is over; if it can, one that ends the session.
    pub(super) fn passed_limit(&self, id: SourceId) -> Option<PrefixLimit> {
        let source = &self.rib.sources()[id];
        let count = |limit: &PrefixLimit| match limit.counted {
            Counted::Received => source.count(limit.family, |it| it.received),
            Counted::Accepted => source.count(limit.family, |it| it.accepted),
            Counted::Advertised => self
                .export
                .rib_out(id)
                .map_or(0, |it| it.advertised_paths(limit.family)),
        };
        let passed = source
            .routing
            .limits
            .iter()
            .filter(|limit| match limit.action {
                LimitAction::Block if limit.counted == Counted::Advertised => {
                    count(limit) >= limit.most as usize
                        && (self.export.rib_out(id)).is_some_and(|it| it.withholds(limit.family))
                }
                LimitAction::Block => count(limit) >= limit.most as usize,
                LimitAction::Close | LimitAction::Warn => count(limit) > limit.most as usize,
            });
        passed.min_by_key(|limit| limit.action).copied()
    }

    /// The guesses that have moved something, and have yet to end.
    pub fn predictions(&self) -> impl Iterator<Item = &'a Prediction> + use<'a> {
        self.predictor.predictions()
    }

    /// For each neighbor with a path to `address`, the gateway of its longest match. Those of longer
    /// prefixes come first, and of one prefix the best.
    pub fn ways_to(&self, address: IpAddr) -> Vec<(SessionId, Gateway)> {
        let (rib, mut ways) = (self.rib, Vec::new());
        let covers = Vec::from_iter(rib.table().covers(&address.into()));
        for entry in covers.into_iter().rev().map(|id| &rib.table()[id]) {
            let mut paths = Vec::from_iter(
                rib.usable_paths(entry)
                    .filter(|it| it.source != rib.local()),
            );
            paths.sort_by_key(|&path| {
                (
                    Some(path) != entry.best,
                    rib.sources()[path.source].kind,
                    path.source.index(),
                )
            });
            for path in paths {
                let gateways = rib
                    .resolution(path.attributes)
                    .map(|it| rib.next_hops().gateways(it.gateway));
                if let Some(&gateway) = gateways.and_then(|it| it.first())
                    && ways
                        .iter()
                        .all(|&(session, _)| session != SessionId(path.source))
                {
                    ways.push((SessionId(path.source), gateway));
                }
            }
        }
        ways
    }

    /// The paths to exactly `prefix`, if there are any.
    pub fn route(&self, prefix: &IpNet) -> Option<RouteView> {
        Some(self.view(self.rib.table().find(prefix)?)).filter(|route| !route.paths.is_empty())
    }

    /// The route that traffic to `address` takes: the longest match that has a best path.
    pub fn look_up(&self, address: IpAddr) -> Option<RouteView> {
        let covers: Vec<_> = self.rib.table().covers(&address.into()).collect();
        covers
            .into_iter()
            .rev()
            .map(|id| self.view(id))
            .find(|route| route.paths.iter().any(|path| path.is_best))
    }

    /// Every known prefix after `prefix` in address order, with or without paths.
    pub fn routes_after(&self, prefix: Option<IpNet>) -> impl Iterator<Item = RouteView> {
        self.rib.table().after(prefix).map(|id| self.view(id))
    }

    /// The prefixes at these places in the rank, counted from 0, with or without paths.
    pub fn ranked_routes(&self, positions: Range<usize>) -> Vec<RouteView> {
        let positions = positions.start..positions.end.min(self.rib.order().len());
        positions
            .map(|position| self.view(self.rib.order().prefix_at(position)))
            .collect()
    }

    /// The facts of one session.
    pub fn peering(&self, session: SessionId) -> &'a Peering {
        &self.rib.sources()[session.0].peering
    }

    /// The counts of one session.
    pub fn session_counts(&self, session: SessionId) -> SessionCounts {
        let (source, rib_out) = (
            &self.rib.sources()[session.0],
            self.export.rib_out(session.0),
        );
        let ids = source.path_ids.as_ref().filter(|_| source.is_alive());
        let (surplus, received) = (
            ids.map(|ids| ids.surplus).unwrap_or_default(),
            source.count(None, |it| it.received),
        );
        SessionCounts {
            received: received - surplus.received,
            accepted: source.count(None, |it| it.accepted) - surplus.accepted,
            received_paths: received,
            passed_limit: self.passed_limit(session.0),
            memory: self.memory(session.0),
            advertised_paths: rib_out.map_or(0, |it| it.advertised_paths(None)),
            advertised: rib_out.map_or(0, AdjRibOut::advertised),
            queued: rib_out.map_or(0, AdjRibOut::backlog),
        }
    }

    /// What stands for a session in the routes that this router originates.
    pub fn own_routes(&self) -> SessionId {
        SessionId(self.rib.local())
    }

    /// How much of the rank has a route of its own.
    pub fn matched(&self) -> crate::Matched {
        self.rib.rank().matched()
    }

    /// The counts of the whole router.
    pub fn status(&self) -> Status {
        let fib = self.fib.counts();
        Status {
            prefixes: self.rib.reachable(),
            entries: self.rib.table().len(),
            attribute_sets: self.rib.attributes().len() + self.export.groups().exports.len(),
            ranked: self.rib.order().len(),
            installed: fib.installed,
            to_decide: self.to_decide,
            groups: fib.groups,
            without_group: fib.without_group,
            decisions: self.decided,
            to_install: fib.to_install,
            install_failures: fib.failures,
        }
    }

    /// What `session` was sent of every known prefix after `prefix`, in address order.
    pub fn advertised_after(
        &self,
        session: SessionId,
        prefix: Option<IpNet>,
    ) -> impl Iterator<Item = Advertisement> {
        self.rib
            .table()
            .after(prefix)
            .map(move |id| self.advertisement(session, id))
    }

    /// What `session` was sent of exactly `prefix`, if that is known at all.
    pub fn advertised(&self, session: SessionId, prefix: &IpNet) -> Option<Advertisement> {
        Some(self.advertisement(session, self.rib.table().find(prefix)?))
    }

    fn advertisement(&self, session: SessionId, id: PrefixId) -> Advertisement {
        Advertisement {
            prefix: self.rib.table().prefix(id),
            rank: self.rib.order().position(id).map(|position| position + 1),
            routes: self.export.sent(session.0, id, self.rib),
        }
    }

    /// For each of these places in the rank, counted from 0, whom its prefix depends on.
    pub fn dependences(&self, positions: Range<usize>) -> impl Iterator<Item = Dependence> {
        (positions.start..positions.end.min(self.rib.order().len())).map(|position| {
            let entry = &self.rib.table()[self.rib.order().prefix_at(position)];
            match entry.best.filter(|_| !self.rib.is_outdated(entry)) {
                None => Dependence::Unrouted,
                Some(best) if best.source == self.rib.local() => Dependence::Local,
                Some(best) => {
                    let next_hop =
                        |path: Path| self.rib.next_hop(path.attributes).map(NextHop::address);
                    let mut usable = entry
                        .paths
                        .iter()
                        .filter_map(|received| self.rib.candidate(received));
                    let has_backup = usable.any(|other| {
                        (other.path.source != best.source
                            || other.source.kind == SourceKind::Internal)
                            && next_hop(other.path) != next_hop(best)
                            && self.rib.discard(other.path.attributes).is_none()
                    });
                    Dependence::Neighbor {
                        session: SessionId(best.source),
                        next_hop: next_hop(best),
                        has_backup,
                    }
                }
            }
        })
    }

    fn view(&self, id: PrefixId) -> RouteView {
        self.view_where(id, |path| !path.is_dropped())
    }

    fn view_where(&self, id: PrefixId, mut is_shown: impl FnMut(&Received) -> bool) -> RouteView {
        let entry = &self.rib.table()[id];
        let mut losses = Vec::new();
        self.rib
            .select(&entry.paths, |path, step| losses.push((path, step)));
        let lost_at = |received: &Received| match self.rib.candidate(received) {
            None => received
                .accepted()
                .map(|path| match self.rib.is_off_link(path.attributes) {
                    true => Step::OnLink,
                    false => Step::Reachable,
                }),
            Some(_) => losses
                .iter()
                .find(|&&(path, _)| Some(path) == received.accepted())
                .map(|&(_, step)| step),
        };
        let held = self.rib.held_paths(id).filter(|held| is_shown(&held.path));
        let mut paths: Vec<_> = held
            .map(|held| self.view_path(id, &held, lost_at(&held.path)))
            .collect();
        paths.sort_by_key(|path| {
            (
                !path.is_best,
                Reverse(path.lost_at),
                path.neighbor,
                path.path_id,
            )
        });
        // A neighbor may send one path under several identifiers.
        if let [best, others @ ..] = &mut paths[..]
            && best.is_best
        {
            best.lost_at.take_if(|step| *step == Step::Content);
            others.iter_mut().for_each(|other| other.is_best = false);
        }
        RouteView {
            backups: self.fib.backups(id),
            discard: self.fib.discard(id, self.rib),
            prefix: self.rib.table().prefix_of(entry),
            rank: self.rib.order().position(id).map(|position| position + 1),
            installed: self.fib.gateways(id, self.rib),
            paths,
        }
    }

    fn view_path(&self, id: PrefixId, held: &Held, lost_at: Option<Step>) -> PathView {
        let (rib, entry, path) = (self.rib, &self.rib.table()[id], held.path);
        let source = &rib.sources()[path.source];
        let (prefix, received) = (rib.table().prefix_of(entry), rib.route(path.attributes));
        let facts = received.facts();
        let (used, rejection) = match path.imported() {
            Imported::Accepted(used) => (used, None),
            Imported::Rejected | Imported::Dropped => (
                path.attributes,
                Some(
                    rib.try_import(path.attributes, &prefix, source)
                        .err()
                        .unwrap_or(Rejection::Pending),
                ),
            ),
            Imported::Pending => (path.attributes, Some(Rejection::Pending)),
        };
        let mut attributes = match used == path.attributes {
            true => received.attributes.clone(),
            false => rib.encoded(used).decode(),
        };
        if let Some(Rejection::Policy(_)) = rejection {
            rib.tag_rejected(used, &prefix, &mut attributes);
        }
        PathView {
            local: facts.local,
            is_discarded: rib.discard(used).is_some(),
            weight: rib.attributes()[used].merits.weight,
            neighbor: (source.kind != SourceKind::Local).then_some(source.peering.address),
            session: SessionId(path.source),
            path_id: held.path_id,
            is_internal: source.kind == SourceKind::Internal,
            is_best: entry.best.is_some() && entry.best == path.accepted(),
            rejection,
            lost_at,
            is_stale: held.is_stale,
            next_hop: rib.next_hop(used),
            igp_cost: rib.resolution(used).map(|resolution| resolution.igp_cost),
            local_pref: rib.attributes()[used].merits.local_pref,
            attributes,
            received_next_hop: rib.next_hop(path.attributes),
            validity: rib.rpki().validate(&prefix, facts.origin()),
            aspa: rib.rpki().verify(&facts),
            received: received.attributes,
        }
    }
}

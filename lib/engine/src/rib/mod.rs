//! The routing information base.
//!
//! A prefix is an [`Entry`] with a dense id, and a path is a few ids: its source and its attribute
//! sets. Sets, next hops and gateways are each stored once and counted. This module keeps those
//! counts right. The [`Agenda`] holds the prefixes that wait for a decision.

mod agenda;
mod aging;
mod alternatives;
mod blocking;
mod decision;
mod forecaster;
mod import;
mod input;
mod interning;
mod journal;
mod numbered;
mod origination;
mod path;
mod paths;
mod recursion;
mod rejection;
mod route;
mod rpki_review;
mod sessions;
mod source;
mod stored_prefix;
mod table;
mod words;

use std::hash::{Hash, Hasher};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use pbgp_policy::Rpki;

pub(crate) use agenda::Agenda;

pub use decision::Step;
pub(crate) use decision::{Candidate, DEFAULT_LOCAL_PREF, Merits};
pub(crate) use forecaster::Forecaster;
pub(crate) use import::{add_community, mark_for_shutdown};
pub(crate) use input::AdjRibIn;
pub(crate) use journal::set_watched;
pub use journal::{PathKey, Watched};
pub(crate) use numbered::Held;
pub(crate) use origination::Originator;
pub use origination::{Redistribution, StaticRoute};
pub(crate) use path::{Imported, Path, Received};
pub use rejection::{Dropped, Rejection};
pub(crate) use route::{Route, Screened};
pub(crate) use rpki_review::RpkiReview;
pub(crate) use source::{Counts, Source, SourceId, SourceKind, Sources};
pub(crate) use table::{Entry, Table};
pub(crate) use words::{Word, Words};

use crate::config::{Peering, RouterConfig, RoutingConfig};
use crate::history::Loss;
use crate::nexthop::{NextHopId, NextHops};
use crate::notice::Notices;
use crate::rank::{NextRank, Order, Rank, Urgency};
use crate::store::{Bitset, Id, IdMap, Interner, PrefixId};

use import::Import;

const DEFAULT_ROUTES: [IpNet; 2] = [
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::UNSPECIFIED, 0)),
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::UNSPECIFIED, 0)),
];

pub(crate) type AttributesId = Id<AttributeSet>;

/// A received set keeps its rewritten form alive. Were the two kinds one, that could go in a circle.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Received,
    Rewritten,
    /// Received, and of no use under any settings.
    Faulty(Dropped),
    Originated(origination::Origin),
}

/// What paths have in common. The source is part of it, so that the set alone says how a route is
/// imported and exported. The attributes themselves are its tail: see [`Rib::encoded`].
#[derive(PartialEq, Eq)]
pub(crate) struct AttributeSet {
    pub source: SourceId,
    pub stage: Stage,
    /// `None` for a route of our own that leads nowhere in particular.
    pub next_hop: Option<NextHopId>,
    pub merits: Merits,
}

impl Hash for AttributeSet {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.source, self.next_hop).hash(state);
    }
}

/// What a decision did to a prefix.
pub(crate) struct Decided {
    pub is_changed: bool,
    /// The best path until then.
    pub old: Option<Path>,
    /// The policies ran again.
    pub is_rejudged: bool,
}

pub(crate) struct Rib {
    table: Table,
    sources: Sources,
    attributes: Interner<AttributeSet>,
    next_hops: NextHops,
    rank: Rank,
    rpki: Rpki,
    config: RouterConfig,
    /// The source of the routes that this router originates.
    local: SourceId,
    /// MEDs from different ASes are compared too.
    pub always_compare_med: bool,
    imports: IdMap<AttributeSet, Import>,
    /// By id, the prefixes whose next decision must run the policies again.
    to_import: Bitset,
    /// How many prefixes have a best path.
    reachable: usize,
    /// How often one has got its first or lost its last, and that count when the forecast was made.
    turnover: usize,
    turnover_at_forecast: Option<usize>,
}

impl Rib {
    pub fn new(config: RouterConfig) -> Self {
        let mut sources = Sources::default();
        let itself = Peering::plain(Ipv4Addr::UNSPECIFIED.into(), config.asn, config.router_id);
        Self {
            local: sources.insert(SourceKind::Local, itself, RoutingConfig::default()),
            table: Table::default(),
            sources,
            attributes: Interner::default(),
            next_hops: NextHops::default(),
            rank: Rank::default(),
            rpki: Rpki::default(),
            config,
            always_compare_med: false,
            imports: IdMap::default(),
            to_import: Bitset::default(),
            reachable: 0,
            turnover: 0,
            turnover_at_forecast: None,
        }
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn sources(&self) -> &Sources {
        &self.sources
    }

    pub fn attributes(&self) -> &Interner<AttributeSet> {
        &self.attributes
    }

    pub fn next_hops(&self) -> &NextHops {
        &self.next_hops
    }

    pub fn next_hops_mut(&mut self) -> &mut NextHops {
        &mut self.next_hops
    }

    pub fn rank(&self) -> &Rank {
        &self.rank
    }

    pub fn order(&self) -> &Arc<Order> {
        self.rank.order()
    }

    pub fn rpki(&self) -> &Rpki {
        &self.rpki
    }

    pub fn config(&self) -> &RouterConfig {
        &self.config
    }

    pub fn local(&self) -> SourceId {
        self.local
    }

    pub fn reachable(&self) -> usize {
        self.reachable
    }

    /// The prefixes whose paths are about to come before new policies.
    pub fn to_import(&self) -> &Bitset {
        &self.to_import
    }

    /// The id of `prefix`, which needs no path to have one.
    pub fn id_of(&mut self, prefix: IpNet) -> PrefixId {
        self.table.find_or_insert(prefix.trunc())
    }

    pub fn add_default_entries(&mut self) {
        DEFAULT_ROUTES
            .into_iter()
            .for_each(|prefix| _ = self.id_of(prefix));
    }

    /// The default routes, which carry whatever has no other route and so go ahead of any rank.
    pub fn urgent_defaults(&self) -> impl Iterator<Item = PrefixId> {
        let defaults = DEFAULT_ROUTES.iter().filter(|_| self.order().len() > 0);
        defaults.filter_map(|prefix| self.table.find(prefix))
    }

    /// Builds `limit` more of `next`. Once that is whole it takes over, and the old rank is returned.
    pub fn swap_rank(&mut self, next: &mut NextRank, limit: usize) -> Option<Rank> {
        let mut rank = next.build(limit, |prefix| {
            let id = self.id_of(prefix);
            (id, self.table[id].best.is_some())
        })?;
        rank.forecast = Arc::clone(&self.rank.forecast);
        Some(std::mem::replace(&mut self.rank, rank))
    }

    /// Frees `id` if it has neither a path nor a place in the rank, and is not `is_held` elsewhere.
    /// Queues may still name it: a needless visit to its next owner does no harm.
    pub fn reclaim(&mut self, id: PrefixId, is_held: impl FnOnce(&Entry) -> bool) {
        let entry = &self.table[id];
        if entry.paths.is_empty()
            && entry.best.is_none()
            && self.order().position(id).is_none()
            && !is_held(entry)
        {
            self.table.remove(id);
        }
    }

    /// Adds `path`, in place of any from the same source. Returns whether that changed anything.
    #[inline]
    fn insert_path(&mut self, prefix: PrefixId, path: Received) -> bool {
        self.remove_all_numbered(prefix, path.source);
        self.sources[path.source].freshen(prefix, &self.table.prefix(prefix));
        let paths = &self.table[prefix].paths;
        let own = paths.iter().position(|old| old.source == path.source);
        if own.is_some_and(|index| paths[index].attributes == path.attributes) {
            return false;
        }
        self.place_path(prefix, own, path);
        true
    }

    /// Puts `path` at the index `own`, or adds it.
    #[inline]
    fn place_path(&mut self, prefix: PrefixId, own: Option<usize>, path: Received) {
        let paths = &mut self.table[prefix].paths;
        // Taking a dead path's place, a neighbor that flaps faster than we decide piles nothing up.
        let dead = || {
            paths
                .iter()
                .position(|old| self.sources.is_dead(old.source))
        };
        let old = match own.or_else(dead) {
            Some(index) => Some(std::mem::replace(&mut paths[index], path)),
            None => {
                paths.push(path);
                None
            }
        };
        if own.is_none() {
            self.sources[path.source].list(prefix, |id| {
                self.table[id]
                    .paths
                    .iter()
                    .any(|it| it.source == path.source)
            });
        }
        self.count_in(prefix, path);
        old.inspect(|&old| self.count_out(prefix, old));
    }

    /// Returns whether `source` had a path.
    #[inline]
    fn remove_path(&mut self, prefix: PrefixId, source: SourceId) -> bool {
        if self.remove_all_numbered(prefix, source) {
            return true;
        }
        let paths = &mut self.table[prefix].paths;
        let old = paths
            .iter()
            .position(|path| path.source == source)
            .map(|index| paths.swap_remove(index));
        old.inspect(|&old| self.count_out(prefix, old)).is_some()
    }

    #[inline]
    fn count_in(&mut self, prefix: PrefixId, path: Received) {
        let source = &mut self.sources[path.source];
        let counts = &mut source.counts[self.table[prefix].prefix.family() as usize];
        source.paths += 1;
        counts.received += usize::from(!path.is_dropped());
        self.attributes.retain(path.attributes);
        if let Some(accepted) = path.accepted() {
            self.attributes.retain(accepted.attributes);
            counts.accepted += 1;
        }
    }

    #[inline]
    fn count_out(&mut self, prefix: PrefixId, path: Received) {
        let source = &mut self.sources[path.source];
        let counts = &mut source.counts[self.table[prefix].prefix.family() as usize];
        source.paths -= 1;
        counts.received -= usize::from(!path.is_dropped());
        self.attributes.release(path.attributes);
        if let Some(accepted) = path.accepted() {
            self.attributes.release(accepted.attributes);
            counts.accepted -= 1;
        }
    }

    /// Drops the dead paths of `prefix`, and runs the import policy on the new ones, or on `all`.
    fn import_paths(&mut self, id: PrefixId, all: bool, notices: &mut Notices) {
        let prefix = self.table.prefix(id);
        for index in (0..self.table[id].paths.len()).rev() {
            let old = self.table[id].paths[index];
            if self.sources[old.source].give_up(id, &prefix, old.attributes) {
                self.table[id].paths.swap_remove(index);
                self.recount_surplus(id, old.source, Some(old), None);
            } else if all || old.imported() == Imported::Pending {
                let new = old.with_verdict(self.import(old.attributes, &prefix, notices));
                let journal = &mut self.sources[old.source].journal;
                if new.is_dropped() != old.is_dropped() {
                    journal.note_dropped(prefix, None);
                } else if new.imported() != old.imported() {
                    journal.note_changed(prefix, None);
                }
                self.table[id].paths[index] = new;
                self.count_in(id, new);
                self.note_growth(old.source);
                self.recount_surplus(id, old.source, Some(old), Some(new));
            } else {
                continue;
            }
            self.count_out(id, old);
        }
    }

    /// Imports what is new among the paths of `prefix`, and chooses the best.
    #[inline]
    pub fn decide(&mut self, prefix: PrefixId, notices: &mut Notices) -> Decided {
        let is_rejudged = self.to_import.remove(prefix.index());
        if is_rejudged {
            self.age_paths(prefix);
        }
        self.import_paths(prefix, is_rejudged, notices);
        let best = self.best_of(&self.table[prefix].paths);
        let old = std::mem::replace(&mut self.table[prefix].best, best);
        let attributes = |path: Option<Path>| path.map(|path| path.attributes);
        self.attributes.exchange(attributes(old), attributes(best));
        self.reachable += usize::from(best.is_some());
        self.reachable -= usize::from(old.is_some());
        if old.is_some() != best.is_some() {
            self.turnover = self.turnover.wrapping_add(1);
            self.rank.note_route(prefix, best.is_some());
            self.note_heir(prefix, best.is_some());
        }
        if old != best {
            self.note_discard(prefix);
        }
        Decided {
            old,
            is_changed: old != best,
            is_rejudged,
        }
    }

    /// Makes `prefix` urgent if its best path is a black hole.
    #[inline]
    fn note_discard(&mut self, prefix: PrefixId) {
        if self.next_hops.has_discards()
            && self.table[prefix]
                .best
                .is_some_and(|best| self.discard(best.attributes).is_some())
        {
            self.table[prefix].urgency = Urgency::Discard;
        }
    }

    /// How urgent `prefix` has been until now.
    pub fn take_urgency(&mut self, prefix: PrefixId) -> Urgency {
        std::mem::take(&mut self.table[prefix].urgency)
    }

    /// A session that has ended, and whose path to `prefix` is yet to be removed.
    pub fn lost_session(&self, prefix: PrefixId) -> Option<Loss> {
        let dead = self.table[prefix]
            .paths
            .iter()
            .find(|path| self.sources.is_dead(path.source));
        dead.map(|path| Loss::of_session(path.source.index()))
    }

    /// Why `old`, which was the best path to `prefix`, carries no traffic any more. `None` if it would.
    #[inline]
    pub fn loss_of(&self, prefix: PrefixId, old: Path) -> Option<Loss> {
        if self.sources.is_dead(old.source) {
            return Some(Loss::of_session(old.source.index()));
        }
        let is_offered = (self.table[prefix].paths.iter())
            .any(|path| path.source == old.source && !path.is_dropped());
        let works = |id| {
            self.next_hops
                .resolution(id)
                .is_some_and(|it| it.fault.is_none())
        };
        let is_cut_off = || {
            self.config.install_routes
                && !self.attributes[old.attributes].next_hop.is_none_or(works)
        };
        (!is_offered || self.sources[old.source].routing.is_avoided || is_cut_off())
            .then_some(Loss::PATH)
    }

    /// Whether the best path of `entry` died, so that a new decision is on its way.
    pub fn is_outdated(&self, entry: &Entry) -> bool {
        entry
            .best
            .is_some_and(|best| self.sources.is_dead(best.source))
    }
}

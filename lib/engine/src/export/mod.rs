//! From the Loc-RIB to one neighbor's socket.
//!
//! An [`Outbound`] is a ranked queue and a record of what the neighbor was last sent. UPDATEs are
//! built only when asked for, from the difference between that record and the Loc-RIB, so a neighbor
//! that does not read costs a few bytes for each prefix, and nothing it gets later is out of date.

mod cache;
mod companions;
mod long_copies;
mod numbered;
mod offer;
mod pacer;
mod rules;
mod slots;
mod transmit;

use std::sync::Arc;
use std::time::{Duration, Instant};

use pbgp_wire::{Families, Family};

pub(crate) use cache::{ExportCache, ExportId};
pub(crate) use companions::Companions;
pub use companions::Packing;
pub(crate) use slots::Retired;
pub(crate) use transmit::{Lists, Transmission};

use crate::id::IdMap;
use crate::queue::{Bitset, Order, RankedQueue};
use crate::rib::{Entry, PrefixId, Source, SourceId};
use crate::{RouterConfig, TrafficCurve};
use cache::GroupId;
use offer::Offer;
use pacer::Pacer;
use rules::Audience;
use slots::Slots;

/// A prefix whose routes changed, with what it takes to tell whom that concerns.
pub(crate) struct Change {
    pub prefix: PrefixId,
    /// The source of its best path, unless that awaits the kernel.
    ready_from: Option<SourceId>,
    family: Family,
    is_default: bool,
    is_urgent: bool,
}

impl Change {
    /// `is_ready`: the prefix does not await the kernel.
    #[inline]
    pub fn new(prefix: PrefixId, entry: &Entry, is_ready: bool, is_urgent: bool) -> Self {
        Self {
            prefix,
            ready_from: entry.best.filter(|_| is_ready).map(|best| best.source),
            family: entry.prefix.family(),
            is_default: entry.prefix.prefix_len() == 0,
            is_urgent,
        }
    }
}

/// What is owed to one neighbor.
pub(crate) struct Outbound {
    pub source: SourceId,
    pub queue: RankedQueue,
    /// The Adj-RIB-Out. Of several paths to a prefix, it has the first and `slots` has all.
    pub sent: IdMap<Entry, ExportId>,
    pub slots: Slots,
    pub advertised: usize,
    pub offer: Offer,
    /// The families of which the neighbor gets anything.
    families: Families,
    group: GroupId,
    /// The default route that it is sent whatever the table holds.
    own_default: Option<ExportId>,
    pacer: Pacer,
    /// Runs at half the interval, for the prefixes that DUP favours.
    dup_pacer: Pacer,
    /// For each family, the prefixes to send even if unchanged.
    to_repeat: [Bitset; 2],
    end_of_rib_owed: Families,
    refresh_start_owed: Families,
    refresh_end_owed: Families,
}

impl Outbound {
    /// It sends nothing until it is [configured](Self::configure).
    pub fn new(id: SourceId, source: &Source, order: &Arc<Order>, cache: &mut ExportCache) -> Self {
        Self {
            source: id,
            queue: RankedQueue::new(Arc::clone(order)),
            sent: IdMap::default(),
            slots: Slots::default(),
            advertised: 0,
            offer: Offer::default(),
            families: Families::NONE,
            group: cache.join(Audience::of(source)),
            own_default: None,

            pacer: Pacer::new(Arc::clone(order)),
            dup_pacer: Pacer::new(Arc::clone(order)),
            to_repeat: Default::default(),
            end_of_rib_owed: source.peering.families,
            refresh_start_owed: Families::NONE,
            refresh_end_owed: Families::NONE,
        }
    }

    /// `local` is the source of the router's own routes.
    pub fn configure(
        &mut self,
        source: &Source,
        local: &Source,
        router: &RouterConfig,
        cache: &mut ExportCache,
    ) {
        let routing = &source.routing;
        let old_group = std::mem::replace(&mut self.group, cache.join(Audience::of(source)));
        cache.leave(old_group);
        let own_default = routing
            .default_originate
            .then(|| cache.originate(self.group, local, router));
        cache
            .exports
            .exchange(std::mem::replace(&mut self.own_default, own_default), None);
        self.families = match routing.export.constant() {
            Some(false) => Families::NONE,
            _ => source.peering.families,
        };
        self.pacer.interval = routing.mrai;
        self.dup_pacer.interval = if routing.mrai_dup {
            routing.mrai / 2
        } else {
            Duration::ZERO
        };
    }

    /// Works out from its settings and the rank what it is offered, and returns the old offer.
    pub fn set_offer(&mut self, source: &Source, order: &Order, traffic: &TrafficCurve) -> Offer {
        std::mem::replace(&mut self.offer, Offer::new(source, order, traffic))
    }

    /// Returns what was sent, for the caller to release when it has time.
    pub fn close(self, cache: &mut ExportCache) -> Retired {
        cache.leave(self.group);
        cache.exports.exchange(self.own_default, None);
        // With nothing to count down, the map can go now, before the failover needs memory.
        if self.advertised == 0 {
            return Retired::new(IdMap::default(), self.slots);
        }
        Retired::new(self.sent, self.slots)
    }

    /// Writes the Adj-RIB-Out, and keeps the counts that go with it. Returns whether it changed.
    #[inline(always)]
    fn set_sent(
        &mut self,
        prefix: PrefixId,
        export: Option<ExportId>,
        cache: &mut ExportCache,
    ) -> bool {
        let old = self.sent.set(prefix, export);
        if old == export {
            return false;
        }
        self.advertised += usize::from(export.is_some());
        self.advertised -= usize::from(old.is_some());
        cache.exports.exchange(old, export);
        true
    }

    pub fn originates_default(&self) -> bool {
        self.own_default.is_some()
    }

    /// Queues the prefix of `change`, unless that cannot concern this neighbor.
    #[inline]
    pub fn push(&mut self, change: &Change) {
        let may_get = (change.ready_from)
            .is_some_and(|source| source != self.source || self.offer.has_alternatives())
            && self.families.contains(change.family);
        let gets_own = change.is_default && self.originates_default();
        if may_get || gets_own || self.sent.get(change.prefix).is_some() {
            self.queue.push_with(change.prefix, change.is_urgent);
        }
    }

    /// Queues a table of `ids` ids, with `defaults` ahead of the rank.
    pub fn push_all(&mut self, ids: usize, defaults: &[PrefixId]) {
        if self.families != Families::NONE || self.advertised > 0 || self.originates_default() {
            defaults
                .iter()
                .for_each(|&prefix| self.queue.push_with(prefix, true));
            self.queue.push_all(ids);
        }
    }

    /// Makes the next visit to each prefix of `family` send it, changed or not. `is_enhanced`: the
    /// neighbor wants the start and the end marked (RFC 7313).
    pub fn repeat(&mut self, family: Family, ids: usize, is_enhanced: bool) {
        self.to_repeat[family as usize] = Bitset::full(ids);
        // Until End-of-RIB, that marks the end.
        if is_enhanced && !self.end_of_rib_owed.contains(family) {
            self.refresh_start_owed.insert(family);
            self.refresh_end_owed.insert(family);
        }
    }

    pub fn queues(&mut self) -> [&mut RankedQueue; 3] {
        [
            &mut self.queue,
            &mut self.pacer.held,
            &mut self.dup_pacer.held,
        ]
    }

    pub fn backlog(&self) -> usize {
        self.queue.len() + self.pacer.held.len() + self.dup_pacer.held.len()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.pacer
            .deadline()
            .into_iter()
            .chain(self.dup_pacer.deadline())
            .min()
    }

    /// Whether a transmission at `now` would do anything. `is_settled`: no decision is pending.
    #[inline]
    pub fn has_work(&self, now: Instant, is_settled: bool) -> bool {
        !self.queue.is_empty()
            || (is_settled && self.must_finish())
            || self.deadline().is_some_and(|due| due <= now)
    }

    /// Whether anything is left to do once the queue is empty.
    #[inline]
    fn must_finish(&self) -> bool {
        self.pacer.is_open() || self.dup_pacer.is_open() || self.owes_end_marker()
    }

    fn owes_end_marker(&self) -> bool {
        (self.end_of_rib_owed != Families::NONE || self.refresh_end_owed != Families::NONE)
            && self.backlog() == 0
    }
}

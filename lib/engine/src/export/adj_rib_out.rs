//! What one neighbor has been sent, and what it is owed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pbgp_wire::{Families, Family};

use super::mrai::MraiTimer;
use super::offer::Offer;
use super::quota::Quota;
use super::rules::UpdateGroupKey;
use super::slots::{Retired, Slots};
use super::update_groups::{ExportId, UpdateGroupId, UpdateGroups};
use crate::rank::{Order, RankedQueue, Urgency};
use crate::rib::{Entry, Rib, Source, SourceId};
use crate::store::{Bitset, IdMap, Prefix, PrefixId};

/// A prefix whose routes changed, with what it takes to tell whom that concerns.
pub(crate) struct Change {
    pub prefix: PrefixId,
    /// The source of its best path, unless that awaits the kernel.
    ready_from: Option<SourceId>,
    family: Family,
    is_default: bool,
    urgency: Urgency,
}

impl Change {
    /// `is_ready`: the prefix does not await the kernel.
    pub fn new(prefix: PrefixId, entry: &Entry, is_ready: bool, urgency: Urgency) -> Self {
        Self {
            prefix,
            ready_from: entry.best.filter(|_| is_ready).map(|best| best.source),
            family: entry.prefix.family(),
            is_default: entry.prefix.prefix_len() == 0,
            urgency,
        }
    }
}

pub(crate) struct AdjRibOut {
    pub(super) source: SourceId,
    pub(super) queue: RankedQueue,
    /// Of several paths to a prefix, it has the first and `slots` has all.
    pub(super) sent: IdMap<Prefix, ExportId>,
    pub(super) slots: Slots,
    /// The prefixes that it holds, by family.
    advertised: [usize; 2],
    pub(super) quota: Quota,
    pub(super) offer: Offer,
    /// The families of which the neighbor gets anything.
    pub(super) families: Families,
    pub(super) group: UpdateGroupId,
    /// The default route that it is sent whatever the table holds.
    pub(super) own_default: Option<ExportId>,
    pub(super) mrai: MraiTimer,
    /// Black holes that have come or gone, which skip it.
    pub(super) mrai_free: Bitset,
    /// Runs at half the interval, for the prefixes that DUP favours.
    pub(super) dup_mrai: MraiTimer,
    /// For each family, the prefixes to send even if unchanged.
    pub(super) to_repeat: [Bitset; 2],
    pub(super) end_of_rib_owed: Families,
    pub(super) refresh_start_owed: Families,
    pub(super) refresh_end_owed: Families,
}

impl AdjRibOut {
    /// It sends nothing until it is [configured](Self::configure).
    pub fn new(id: SourceId, source: &Source, groups: &mut UpdateGroups) -> Self {
        Self {
            source: id,
            queue: RankedQueue::default(),
            sent: IdMap::default(),
            slots: Slots::default(),
            advertised: [0; 2],
            quota: Quota::default(),
            offer: Offer::default(),
            families: Families::NONE,
            group: groups.join(UpdateGroupKey::of(source)),
            own_default: None,

            mrai: MraiTimer::default(),
            dup_mrai: MraiTimer::default(),
            mrai_free: Bitset::default(),
            to_repeat: Default::default(),
            end_of_rib_owed: source.peering.families,
            refresh_start_owed: Families::NONE,
            refresh_end_owed: Families::NONE,
        }
    }

    pub(super) fn configure(&mut self, rib: &Rib, groups: &mut UpdateGroups) {
        let source = &rib.sources()[self.source];
        let routing = &source.routing;
        self.offer = Offer::new(source, rib.rank());
        self.quota = Quota::new(routing);
        let old_group = std::mem::replace(&mut self.group, groups.join(UpdateGroupKey::of(source)));
        groups.leave(old_group);
        let own_default = routing
            .default_originate
            .then(|| groups.originate(self.group, rib));
        groups
            .exports
            .exchange(std::mem::replace(&mut self.own_default, own_default), None);
        self.families = match routing.export.constant() {
            Some(false) => Families::NONE,
            _ => source.peering.families,
        };
        self.mrai.interval = routing.mrai;
        self.dup_mrai.interval = if routing.mrai_dup {
            routing.mrai / 2
        } else {
            Duration::ZERO
        };
    }

    pub(super) fn follow_rank(&mut self, old: &Order, rib: &Rib) {
        let offer = Offer::new(&rib.sources()[self.source], rib.rank());
        for prefix in offer.differences(rib.order(), &self.offer, old) {
            self.queue.push(prefix, rib.order());
        }
        self.offer = offer;
    }

    /// Returns what was sent, for the caller to release when it has time.
    pub(super) fn close(self, groups: &mut UpdateGroups) -> Retired {
        groups.leave(self.group);
        groups.exports.exchange(self.own_default, None);
        // With nothing to count down, the map can go now, before the failover needs memory.
        if self.advertised() == 0 {
            return Retired::new(IdMap::default(), self.slots);
        }
        Retired::new(self.sent, self.slots)
    }

    /// Writes the Adj-RIB-Out, and keeps the counts that go with it. Returns whether it changed.
    #[inline(always)]
    pub(super) fn set_sent(
        &mut self,
        prefix: PrefixId,
        family: Family,
        export: Option<ExportId>,
        groups: &mut UpdateGroups,
    ) -> bool {
        let old = self.sent.set(prefix, export);
        if old == export {
            return false;
        }
        self.advertised[family as usize] += usize::from(export.is_some());
        self.advertised[family as usize] -= usize::from(old.is_some());
        groups.exports.exchange(old, export);
        true
    }

    pub fn originates_default(&self) -> bool {
        self.own_default.is_some()
    }

    /// Queues the prefix of `change`, unless that cannot concern this neighbor.
    #[inline]
    pub fn push(&mut self, change: &Change, order: &Arc<Order>) {
        self.quota.forget(change.prefix, change.family);
        let may_get = (change.ready_from)
            .is_some_and(|source| source != self.source || self.offer.has_alternatives())
            && self.families.contains(change.family);
        let gets_own = change.is_default && self.originates_default();
        if may_get || gets_own || self.sent.get(change.prefix).is_some() {
            if change.urgency == Urgency::Discard && !self.mrai.interval.is_zero() {
                self.mrai_free.insert(change.prefix.index());
            }
            self.queue.push_with(change.prefix, change.urgency, order);
        }
    }

    pub fn push_all(&mut self, rib: &Rib) {
        if self.families != Families::NONE || self.advertised() > 0 || self.originates_default() {
            for prefix in rib.urgent_defaults() {
                self.queue.push_with(prefix, true, rib.order());
            }
            self.queue.push_all(rib.table().ids(), rib.rank());
        }
    }

    /// Queues every prefix of `family` to be sent, changed or not, between markers if the neighbor
    /// wants them (RFC 7313).
    pub fn repeat(&mut self, family: Family, rib: &Rib) {
        let is_enhanced = rib.sources()[self.source].peering.enhanced_refresh;
        self.to_repeat[family as usize] = Bitset::full(rib.table().ids());
        self.push_all(rib);
        // Until End-of-RIB, that marks the end.
        if is_enhanced && !self.end_of_rib_owed.contains(family) {
            self.refresh_start_owed.insert(family);
            self.refresh_end_owed.insert(family);
        }
    }

    pub fn advertised(&self) -> usize {
        self.advertised.iter().sum()
    }

    /// `None` is both families together.
    pub fn advertised_paths(&self, family: Option<Family>) -> usize {
        let of = |it: Family| self.advertised[it as usize] + self.slots.surplus[it as usize];
        family.map_or_else(|| Families::ALL.iter().map(of).sum(), of)
    }

    pub fn backlog(&self) -> usize {
        self.queue.len() + self.mrai.held.len() + self.dup_mrai.held.len()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.mrai
            .deadline()
            .into_iter()
            .chain(self.dup_mrai.deadline())
            .min()
    }

    /// Whether a transmission at `now` would do anything. `is_settled`: no decision is pending.
    pub fn has_work(&self, now: Instant, is_settled: bool) -> bool {
        !self.queue.is_empty()
            || (is_settled && self.must_finish())
            || self.deadline().is_some_and(|due| due <= now)
    }

    /// Whether anything is left to do once the queue is empty.
    pub(super) fn must_finish(&self) -> bool {
        self.mrai.is_open() || self.dup_mrai.is_open() || self.owes_end_marker()
    }

    pub(super) fn owes_end_marker(&self) -> bool {
        (self.end_of_rib_owed != Families::NONE || self.refresh_end_owed != Families::NONE)
            && self.backlog() == 0
    }
}

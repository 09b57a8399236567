//! Bringing the kernel's table in line with what is wanted.
//!
//! A prefix has at most one write in flight, and is looked at again when that is done. So a late
//! answer from the kernel can never be credited to a newer route.
//!
//! Where a method takes `is_busy`, upkeep waits until the neighbors have been told, which leaves
//! both processors to that. Under churn that never ends, it gets a share all the same.

use std::sync::Arc;
use std::time::Instant;

use super::census::Pass;
use super::forwarding::ForwardingId;
use super::{Fib, ObjectWrite, RouteAction, RouteWrite};
use crate::history::History;
use crate::rank::Urgency;
use crate::rib::Rib;
use crate::store::PrefixId;

/// Each deletion of an object holds the kernel up for about 0.1 ms.
const DELETIONS_AT_ONCE: usize = 4;

/// Upkeep that is overdue gets one write in so many.
const WRITES_PER_UPKEEP: usize = 8;

impl Fib {
    pub fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.upkeep.is_empty() && self.in_flight.is_empty()
    }

    /// Whether writes that move traffic are waiting. Those of a load add routes, and move none.
    pub fn holds_up_traffic(&self, rib: &Rib) -> bool {
        2 * rib.reachable().saturating_sub(self.installed_count) < self.queue.len()
    }

    pub(super) fn backlog(&self) -> usize {
        self.queue.len() + self.upkeep.len() + self.on_stopgaps.len()
    }

    pub fn has_writes(&self, now: Instant, is_busy: bool) -> bool {
        let groups = &self.forwardings.groups;
        !self.queue.is_empty()
            || (self.has_upkeep() && self.upkeep_timer.is_due(now, is_busy))
            || self.budget.needs_timer()
            || groups.has_pressing_writes()
            || groups.has_garbage()
            || self.deadline().is_some_and(|due| due <= now)
    }

    fn has_upkeep(&self) -> bool {
        !self.upkeep.is_empty() || self.may_leave_stopgaps()
    }

    fn may_leave_stopgaps(&self) -> bool {
        !self.on_stopgaps.is_empty() && self.stopgaps.rush_ends().is_none()
    }

    /// When failed writes will be tried again, or postponed ones fall due.
    pub fn deadline(&self) -> Option<Instant> {
        [
            self.retry.due,
            self.stopgaps.rush_ends(),
            self.budget.census_due,
            (self.upkeep_timer.paused_until()).filter(|_| self.has_upkeep()),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// Returns whether objects may be made again, so that every prefix should be decided again.
    pub fn run_timers(&mut self, now: Instant, rib: &Rib) -> bool {
        let is_due = self.retry.due.take_if(|due| *due <= now).is_some();
        if is_due {
            self.queue.append(&mut self.failed, rib.order());
        }
        // Prefixes that have lost their group must not be forgotten half way.
        if self.budget.run_timer(now) {
            match self.pass {
                None => self.pass = Some(Pass::Count(0..rib.table().ids(), Default::default())),
                Some(_) => self.budget.request_census(),
            }
        }
        (self.upkeep_timer).run(self.has_upkeep(), !self.upkeep.is_empty(), now);
        let waiting = if self.config().fast_reroute {
            self.queue.len()
        } else {
            0
        };
        self.stopgaps.review(waiting, now, &mut self.forwardings);
        is_due && std::mem::take(&mut self.forwardings.groups.is_suspended)
    }

    /// Up to `limit` writes to nexthop objects.
    pub fn poll_objects(&mut self, limit: usize) -> Vec<ObjectWrite> {
        let groups = &mut self.forwardings.groups;
        if groups.has_pressing_writes() || !self.queue.is_empty() {
            return std::iter::from_fn(|| groups.next_pressing_write())
                .take(limit)
                .collect();
        }
        let garbage = std::iter::from_fn(|| groups.next_garbage());
        garbage.take(limit.min(DELETIONS_AT_ONCE)).collect()
    }

    /// The writes that the heaviest `limit` waiting prefixes need.
    pub fn poll_routes(
        &mut self,
        limit: usize,
        now: Instant,
        is_busy: bool,
        rib: &mut Rib,
    ) -> Vec<RouteWrite> {
        let mut writes = Vec::with_capacity(limit.min(self.backlog()));
        let is_overdue = self.upkeep_timer.is_overdue(now);
        for turn in 0..limit {
            // Routes may point at the objects that these make.
            if self.forwardings.groups.has_pressing_writes() {
                break;
            }
            let share =
                (is_overdue && turn % WRITES_PER_UPKEEP == 0).then(|| self.next_upkeep(rib));
            let next = share.flatten().or_else(|| self.queue.pop(rib.order()));
            match next.or_else(|| (!is_busy).then(|| self.next_upkeep(rib))?) {
                Some(id) => writes.extend(self.start_write(id, rib)),
                None if is_overdue => {}
                None => break,
            }
        }
        writes
    }

    fn next_upkeep(&mut self, rib: &Rib) -> Option<PrefixId> {
        if self.upkeep_timer.paused_until().is_some() {
            return None;
        }
        let next = self.upkeep.pop(rib.order()).or_else(|| {
            self.may_leave_stopgaps()
                .then(|| self.on_stopgaps.pop_first())?
                .map(PrefixId::new)
        })?;
        self.upkeep_timer.count_write(!self.has_upkeep());
        Some(next)
    }

    pub(super) fn queue_write(
        &mut self,
        id: PrefixId,
        urgency: Urgency,
        rib: &Rib,
        history: &mut History,
    ) {
        if urgency == Urgency::None && is_futile_deletion(id, rib) {
            return self.upkeep.push(id, rib.order());
        }
        let both = self.installed.get(id).zip(self.target(id, rib));
        let Some((installed, wanted)) = both.filter(|_| !self.would_move_traffic(id, both, rib))
        else {
            return self.queue.push_with(id, urgency, rib.order());
        };
        if self.stopgaps.stands_in(installed, self.forwardings[wanted]) {
            self.on_stopgaps.insert(id.index());
            return;
        }
        self.upkeep.push(id, rib.order());
        let gateways = |id| rib.next_hops().gateways(self.forwardings[id].gateways);
        if gateways(installed) != gateways(wanted) {
            history.note_move(id, true, true);
        } else if !self.in_flight.contains(id.index()) {
            history.note_no_loss(id);
        }
    }

    /// `change` is from what is installed to what is wanted, if there are both.
    #[inline]
    fn would_move_traffic(
        &self,
        id: PrefixId,
        change: Option<(ForwardingId, ForwardingId)>,
        rib: &Rib,
    ) -> bool {
        self.lost.contains(id.index())
            || !change
                .is_some_and(|(old, new)| self.forwardings.are_alike(old, new, rib.next_hops()))
    }

    #[inline]
    fn start_write(&mut self, id: PrefixId, rib: &mut Rib) -> Option<RouteWrite> {
        if self.in_flight.contains(id.index())
            || self.keeps_adopted(id, rib)
            || rib.is_outdated(&rib.table()[id])
            || (self.wanted.get(id)).is_some_and(|wanted| self.forwardings.is_retired(wanted))
        {
            return None;
        }
        let (installed, target) = (self.installed.get(id), self.target(id, rib));
        let moves_traffic = self.would_move_traffic(id, installed.zip(target), rib);
        let (must_clear, is_lost) = (
            self.to_clear.remove(id.index()),
            self.lost.remove(id.index()),
        );
        let wanted = target.filter(|_| !must_clear);
        if wanted == installed && !(is_lost && wanted.is_some()) {
            return None;
        }
        let may_hurry = moves_traffic && installed.is_some() && self.config().fast_reroute;
        let forwardings = &mut self.forwardings;
        let wanted = wanted.map(|wanted| match may_hurry {
            true => self.stopgaps.quickest_way(id, wanted, forwardings, rib),
            false => wanted,
        });
        let forwarding = wanted
            .map(|wanted| forwardings.retain(wanted))
            .map(|wanted| forwardings[wanted]);
        let action = match forwarding.map(|to| Arc::clone(rib.next_hops().gateways(to.gateways))) {
            None => {
                self.forwarded.remove(id.index());
                RouteAction::Delete
            }
            Some(gateways) if installed.is_none() => RouteAction::Add(gateways),
            Some(gateways) => RouteAction::Replace(gateways),
        };
        self.in_flight.insert(id.index());
        Some(RouteWrite {
            prefix: rib.table().prefix(id),
            action,
            group: forwarding.and_then(|to| to.group),
            discard: forwarding.and_then(|to| rib.next_hops().discard(to.gateways)),
            has_source: !self.sourceless.contains(id.index()),
            moves_traffic,
            id,
            previous: self.set_installed(id, wanted),
        })
    }

    /// The kernel has done `write`, or has refused it. Returns whether the prefix has just come to
    /// be forwarded.
    #[inline]
    pub fn finish_write(
        &mut self,
        write: RouteWrite,
        succeeded: bool,
        now: Instant,
        rib: &Rib,
        history: &mut History,
    ) -> bool {
        let (id, attempted) = (write.id, self.installed.get(write.id));
        self.in_flight.remove(id.index());
        if succeeded {
            self.forwardings.release(write.previous);
            if write.moves_traffic {
                history.note_move(id, attempted.is_some(), false);
            }
        } else {
            self.undo(&write, now, rib);
        }
        if self.target(id, rib) != attempted || (succeeded && self.lost.contains(id.index())) {
            self.queue_write(id, rib.table()[id].urgency, rib, history);
        }
        self.installed.get(id).is_some() && self.forwarded.insert(id.index())
    }

    fn undo(&mut self, &RouteWrite { id, previous, .. }: &RouteWrite, now: Instant, rib: &Rib) {
        let attempted = self.set_installed(id, previous);
        self.failed.push(id, rib.order());
        self.lost.insert(id.index());
        self.retry.plan(now);
        // A write that failed with its group is soon followed by one with plain gateways.
        if attempted.is_some_and(|attempted| !self.forwardings.is_retired(attempted))
            && previous.is_some_and(|previous| !self.is_offered(id, previous, rib))
        {
            self.to_clear.insert(id.index());
            self.queue.push(id, rib.order());
        }
        self.forwardings.release(attempted);
    }

    /// Whether a usable path to `id` goes through one of the gateways of `forwarding`.
    fn is_offered(&self, id: PrefixId, forwarding: ForwardingId, rib: &Rib) -> bool {
        let gateways = |id| rib.next_hops().gateways(id);
        let ours = gateways(self.forwardings[forwarding].gateways);
        let offered =
            (rib.table()[id].paths.iter()).filter_map(|path| rib.candidate(path)?.resolution);
        (offered.flat_map(|found| gateways(found.gateway).iter()))
            .any(|gateway| ours.contains(gateway))
    }

    pub(super) fn set_installed(
        &mut self,
        id: PrefixId,
        new: Option<ForwardingId>,
    ) -> Option<ForwardingId> {
        let old = self.installed.set(id, new);
        self.installed_count += usize::from(new.is_some());
        self.installed_count -= usize::from(old.is_some());
        old
    }
}

/// Whether the prefix has lost its route, and no shorter one could take its traffic. Its deletion
/// then saves nothing, and a new path often comes in time to make it needless.
fn is_futile_deletion(id: PrefixId, rib: &Rib) -> bool {
    rib.table()[id].best.is_none() && !has_fallback(id, rib)
}

/// Whether another route, ours or not, could carry the traffic of `id`.
pub(super) fn has_fallback(id: PrefixId, rib: &Rib) -> bool {
    let (table, prefix) = (rib.table(), rib.table().prefix(id));
    let has_path =
        |cover: PrefixId| cover != id && rib.usable_paths(&table[cover]).next().is_some();
    rib.next_hops().underlay().covers(&prefix) || table.covers(&prefix).any(has_path)
}

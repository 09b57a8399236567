//! Bringing the kernel's table in line with the Loc-RIB.
//!
//! A prefix has at most one write in flight, and is looked at again when that is done. So a late
//! answer from the kernel can never be credited to a newer route.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;

use super::stopgap::Stopgaps;
use super::{Cause, Router};
use crate::export::Change;
use crate::queue::{Bitset, Order, RankedQueue};
use crate::rib::{GatewaysId, PrefixId};
use crate::{Gateway, InstallConfig, ObjectId};

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(64);

/// What to do to a route of ours.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RouteAction {
    /// Add it, failing if a route with its prefix and metric exists: that one is someone else's.
    Add(Arc<[Gateway]>),
    /// Point it at other gateways.
    Replace(Arc<[Gateway]>),
    /// Remove it. It is no failure if it has gone already.
    Delete,
}

/// One write to the kernel, to be given back to [`Router::handle_installed`].
#[derive(Debug)]
pub struct RouteWrite {
    /// The route's destination.
    pub prefix: IpNet,
    /// What to do.
    pub action: RouteAction,
    /// The nexthop group to point at, which stands for the gateways of `action`.
    pub group: Option<ObjectId>,
    id: PrefixId,
    moves_traffic: bool,
    /// What stands if the write fails.
    previous: Option<GatewaysId>,
}

pub(super) struct Installer {
    pub queue: RankedQueue,
    /// Writes that move no traffic, but give a route a backup, take it off a spent group, or
    /// delete it where no other can take over.
    pub upkeep: RankedQueue,
    pub failed: RankedQueue,
    pub stopgaps: Stopgaps,
    /// Prefixes to write again although nothing changed: the kernel may not have their route.
    pub lost: Bitset,
    /// Prefixes whose route could not be replaced, and leads where no path does any more.
    to_clear: Bitset,
    /// Prefixes whose route an earlier run left, and which have had no best path since.
    pub adopted: Bitset,
    pub is_adoption_over: bool,
    last_retry: Option<Instant>,
    retry_at: Option<Instant>,
    retry_delay: Duration,
    pub installed: usize,
    pub in_flight: usize,
    pub failures: u64,
}

impl Installer {
    pub fn new(order: Arc<Order>) -> Self {
        Self {
            queue: RankedQueue::new(Arc::clone(&order)),
            upkeep: RankedQueue::new(Arc::clone(&order)),
            failed: RankedQueue::new(order),
            stopgaps: Stopgaps::default(),
            lost: Bitset::default(),
            to_clear: Bitset::default(),
            adopted: Bitset::default(),
            is_adoption_over: false,
            last_retry: None,
            retry_at: None,
            retry_delay: FIRST_RETRY,
            installed: 0,
            in_flight: 0,
            failures: 0,
        }
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.upkeep.is_empty() && self.in_flight == 0
    }

    pub fn backlog(&self) -> usize {
        self.queue.len() + self.upkeep.len() + self.stopgaps.owed.len()
    }

    /// Counts a failure, and sets a time to try again.
    pub fn plan_retry(&mut self, now: Instant) {
        self.failures += 1;
        if self.retry_at.is_none() {
            let is_same_trouble = self
                .last_retry
                .is_some_and(|last| now < last + LONGEST_RETRY);
            self.retry_delay = if is_same_trouble {
                LONGEST_RETRY.min(self.retry_delay * 2)
            } else {
                FIRST_RETRY
            };
            self.retry_at = Some(now + self.retry_delay);
            self.last_retry = self.retry_at;
        }
    }
}

impl Router {
    /// Changes which routes go to the kernel, and over how many paths.
    pub fn set_install(&mut self, config: InstallConfig) {
        if std::mem::replace(&mut self.rib.install, config) != self.rib.install {
            // The settings that the router starts with are no change of policy.
            if self.rib.reachable > 0 {
                self.note_cause(Cause::Policy);
            }
            self.rib.forget_screenings();
            self.decide_all();
        }
    }

    /// Takes over a route that an earlier run left in the kernel. It stays until a decision
    /// replaces it, or until [`Self::drop_adopted`].
    pub fn adopt_route(&mut self, prefix: IpNet, gateways: &[Gateway], group: Option<ObjectId>) {
        let id = self.rib.table.find_or_insert(prefix.trunc());
        if self.rib.table[id].installed.is_none() {
            let gateways = self.rib.next_hops.adopt(gateways, group);
            self.set_installed(id, Some(gateways));
            self.rib.table[id].is_forwarded = true;
            self.installer.adopted.insert(id.index());
        }
    }

    /// Removes from the kernel the adopted routes that no neighbor has announced.
    pub fn drop_adopted(&mut self) {
        // Not before the routes that have come in are decided, or they would be deleted first.
        self.installer.is_adoption_over = !self.installer.adopted.is_empty();
    }

    /// Whether [`Self::poll_objects`] or [`Self::poll_install`] has anything to do.
    #[inline]
    pub fn can_install(&self, now: Instant) -> bool {
        let groups = &self.rib.next_hops.groups;
        !self.installer.queue.is_empty()
            || self.is_upkeep_due()
            || self.may_leave_stopgaps()
            || groups.has_pressing_writes()
            || groups.has_garbage()
            || self.install_deadline().is_some_and(|due| due <= now)
    }

    /// Upkeep waits for the decisions, which leaves both processors to telling the neighbors.
    #[inline]
    fn is_upkeep_due(&self) -> bool {
        !self.installer.upkeep.is_empty() && !self.can_decide()
    }

    /// When failed writes will be tried again, or postponed ones fall due.
    #[inline]
    pub fn install_deadline(&self) -> Option<Instant> {
        let timers = [self.installer.retry_at, self.installer.stopgaps.rush_ends];
        timers.into_iter().flatten().min()
    }

    /// The writes that the heaviest `limit` waiting prefixes need.
    pub fn poll_install(&mut self, now: Instant, limit: usize) -> Vec<RouteWrite> {
        let installer = &mut self.installer;
        if installer.retry_at.take_if(|due| *due <= now).is_some() {
            installer.queue.append(installer.failed.drain());
            if std::mem::take(&mut self.rib.next_hops.groups.is_suspended) {
                self.decide_all();
            }
        }
        self.review_rush(now);
        let mut writes = Vec::with_capacity(limit.min(self.installer.backlog()));
        for _ in 0..limit {
            // Routes may point at the objects that these make.
            if self.rib.next_hops.groups.has_pressing_writes() {
                break;
            }
            let Some(prefix) = self.next_to_write() else {
                break;
            };
            writes.extend(self.start_write(prefix));
        }
        writes
    }

    #[inline]
    fn next_to_write(&mut self) -> Option<PrefixId> {
        if let Some(prefix) = self.installer.queue.pop() {
            Some(prefix)
        } else if self.is_upkeep_due() {
            self.installer.upkeep.pop()
        } else if self.may_leave_stopgaps() {
            self.installer.stopgaps.owed.pop_first().map(PrefixId::new)
        } else {
            None
        }
    }

    /// The kernel has done `write`, or has refused it.
    #[inline]
    pub fn handle_installed(&mut self, write: RouteWrite, succeeded: bool, now: Instant) {
        let RouteWrite { id, previous, .. } = write;
        self.rib.table[id].in_flight = false;
        self.installer.in_flight -= 1;
        let attempted = self.rib.table[id].installed;
        if succeeded {
            self.rib.next_hops.gateways.exchange(previous, None);
            if write.moves_traffic {
                self.note_move(id, attempted.is_some(), false);
            }
        } else {
            self.set_installed(id, previous);
            self.rib.next_hops.gateways.exchange(attempted, None);
            self.installer.failed.push(id);
            self.installer.lost.insert(id.index());
            self.installer.plan_retry(now);
            // A write that failed with its group is soon followed by one with plain gateways.
            let groups = &self.rib.next_hops.groups;
            if attempted.is_some()
                && !write.group.is_some_and(|group| groups.is_retired(group))
                && previous.is_some_and(|previous| !self.rib.offers(id, previous))
            {
                self.installer.to_clear.insert(id.index());
                self.installer.queue.push(id);
            }
        }
        let entry = &mut self.rib.table[id];
        let was_forwarded = std::mem::replace(&mut entry.is_forwarded, entry.installed.is_some());
        if entry.is_forwarded && !was_forwarded {
            let is_urgent = std::mem::take(&mut entry.urgent);
            let change = Change::new(id, entry, true, is_urgent);
            self.outbounds
                .iter_mut()
                .flatten()
                .for_each(|outbound| outbound.push(&change));
        }
        let entry = &self.rib.table[id];
        let is_outdated = self.rib.wanted_gateways(entry) != attempted;
        if is_outdated || (succeeded && self.installer.lost.contains(id.index())) {
            self.queue_write(id, false);
        }
        if self.rib.table[id].paths.is_empty() {
            self.to_reclaim.insert(id.index());
        }
    }

    /// Someone else deleted our route to `prefix` from the kernel. It will be put back.
    pub fn handle_route_lost(&mut self, prefix: IpNet) {
        if let Some(id) = self
            .rib
            .table
            .find(&prefix)
            .filter(|_| self.config.install_routes)
        {
            self.installer.lost.insert(id.index());
            self.installer.queue.push(id);
        }
    }

    #[inline]
    pub(super) fn queue_write(&mut self, id: PrefixId, is_urgent: bool) {
        if !is_urgent && self.is_futile_deletion(id) {
            return self.installer.upkeep.push(id);
        }
        if self.would_move_traffic(id) {
            return self.installer.queue.push_with(id, is_urgent);
        }
        if self.is_on_stopgap(id) {
            self.installer.stopgaps.owed.insert(id.index());
            return;
        }
        self.installer.upkeep.push(id);
        let entry = &self.rib.table[id];
        let gateways = |id: Option<GatewaysId>| id.map(|id| &self.rib.next_hops.gateways[id].each);
        if gateways(entry.installed) != gateways(entry.wanted) {
            self.note_move(id, true, true);
        }
    }

    /// Whether the prefix has lost its route, and no shorter one could take its traffic. Its
    /// deletion then saves nothing, and a new path often comes in time to make it needless.
    #[inline]
    fn is_futile_deletion(&self, id: PrefixId) -> bool {
        let entry = &self.rib.table[id];
        entry.best.is_none() && !self.rib.has_fallback(&self.rib.table.prefix_of(entry))
    }

    #[inline]
    fn would_move_traffic(&self, id: PrefixId) -> bool {
        let entry = &self.rib.table[id];
        let both = entry.installed.zip(self.rib.wanted_gateways(entry));
        self.installer.lost.contains(id.index())
            || !both.is_some_and(|(old, new)| self.rib.next_hops.forwards_alike(old, new))
    }

    #[inline]
    fn start_write(&mut self, id: PrefixId) -> Option<RouteWrite> {
        let entry = &self.rib.table[id];
        if entry.in_flight
            || self.installer.adopted.contains(id.index())
            || self.rib.is_outdated(entry)
            || self.rib.wants_retired_group(entry)
        {
            return None;
        }
        let moves_traffic = self.would_move_traffic(id);
        let must_clear = self.installer.to_clear.remove(id.index());
        let (prefix, wanted) = (
            self.rib.table.prefix_of(entry),
            self.rib.wanted_gateways(entry).filter(|_| !must_clear),
        );
        let is_lost = self.installer.lost.remove(id.index());
        if wanted == entry.installed && !(is_lost && wanted.is_some()) {
            return None;
        }
        let is_new = entry.installed.is_none();
        let wanted = match wanted {
            Some(wanted) if moves_traffic && !is_new => Some(self.quickest_way(id, wanted)),
            other => other,
        };
        let gateways = &mut self.rib.next_hops.gateways;
        let action = match wanted.map(|gateway| gateways.retain(gateway)) {
            None => RouteAction::Delete,
            Some(gateway) if is_new => RouteAction::Add(Arc::clone(&gateways[gateway].each)),
            Some(gateway) => RouteAction::Replace(Arc::clone(&gateways[gateway].each)),
        };
        let group = wanted.and_then(|wanted| gateways[wanted].group);
        let previous = self.set_installed(id, wanted);
        let entry = &mut self.rib.table[id];
        entry.in_flight = true;
        entry.is_forwarded &= wanted.is_some();
        self.installer.in_flight += 1;
        Some(RouteWrite {
            prefix,
            action,
            group,
            moves_traffic,
            id,
            previous,
        })
    }

    #[inline]
    fn set_installed(&mut self, id: PrefixId, gateway: Option<GatewaysId>) -> Option<GatewaysId> {
        let old = std::mem::replace(&mut self.rib.table[id].installed, gateway);
        self.installer.installed += usize::from(gateway.is_some());
        self.installer.installed -= usize::from(old.is_some());
        old
    }
}

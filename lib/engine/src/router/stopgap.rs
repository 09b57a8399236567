//! Moving many routes to a gateway that has no backup, in two steps.
//!
//! The kernel takes a third less time to point a route at a nexthop object than at a plain gateway.
//! But when such an object loses its carrier, the kernel deletes all its routes and does nothing
//! else meanwhile. So while traffic waits, routes go to a *stopgap*, a group with that one gateway,
//! and once the rush is over they are written again, plainly.

use std::time::{Duration, Instant};

use smallvec::smallvec;

use super::Router;
use crate::id::IdMap;
use crate::queue::Bitset;
use crate::rib::{Exit, GatewaysId, Plan, PrefixId};
use crate::underlay::Gateways;

/// So many waiting writes are a rush.
const RUSH: usize = 128;
/// It is over after this long without one. A neighbor's news may come in fits.
const CALM: Duration = Duration::from_secs(1);
/// The time that these save pays for making and deleting the objects.
const ROUTES_WORTH_A_STOPGAP: u32 = 256;

#[derive(Default)]
pub(super) struct Stopgaps {
    /// `None` outside a rush.
    pub rush_ends: Option<Instant>,
    /// By gateway, the routes that have gone to it plainly in this rush.
    moved: IdMap<Gateways, u32>,
    /// By gateway. The rush is a user of each.
    groups: IdMap<Gateways, GatewaysId>,
    /// By id, the prefixes to write again.
    pub owed: Bitset,
}

impl Router {
    /// Begins, prolongs or ends a rush.
    pub(super) fn review_rush(&mut self, now: Instant) {
        let stopgaps = &mut self.installer.stopgaps;
        if self.rib.install.fast_reroute && self.installer.queue.len() >= RUSH {
            stopgaps.rush_ends = Some(now + CALM);
        } else if stopgaps.rush_ends.take_if(|end| *end <= now).is_some() {
            stopgaps.moved = IdMap::default();
            for group in std::mem::take(&mut stopgaps.groups).into_values().flatten() {
                self.rib.next_hops.gateways.release(group);
            }
        }
    }

    /// What to point the route of `prefix` at, to move its traffic to `wanted` soonest. This may
    /// make a group, which only later routes get.
    #[inline]
    pub(super) fn quickest_way(&mut self, prefix: PrefixId, wanted: GatewaysId) -> GatewaysId {
        let (stopgaps, next_hops) = (&mut self.installer.stopgaps, &self.rib.next_hops);
        let Gateways { each, group, .. } = &next_hops.gateways[wanted];
        let is_rushed = stopgaps.rush_ends.is_some() && self.rib.install.fast_reroute;
        if !is_rushed || group.is_some() || each.len() != 1 {
            return wanted;
        }
        if let Some(stopgap) = stopgaps.groups.get(wanted) {
            let group = next_hops.gateways[stopgap].group;
            let is_sound = group.is_some_and(|group| !next_hops.groups.is_retired(group));
            return if is_sound { stopgap } else { wanted };
        }
        let moved = stopgaps.moved.get(wanted).unwrap_or(0).saturating_add(1);
        stopgaps.moved.set(wanted, Some(moved));
        if moved == ROUTES_WORTH_A_STOPGAP {
            let stopgap = self.make_stopgap(prefix, wanted);
            self.installer.stopgaps.groups.set(wanted, stopgap);
        }
        wanted
    }

    #[cold]
    fn make_stopgap(&mut self, prefix: PrefixId, gateway: GatewaysId) -> Option<GatewaysId> {
        let best = self.rib.table[prefix].best?;
        let next_hop = self.rib.attributes[best.attributes].next_hop?;
        // A decision is on its way if not, and the gateway's link may be gone.
        (self.rib.next_hops.resolution(next_hop)).filter(|found| found.gateway == gateway)?;
        let exit = Exit {
            // So it is in no other group, and no failover deletes it.
            session: Some(self.local),
            next_hop,
            gateway,
        };
        self.rib.next_hops.group(Plan {
            exits: smallvec![exit],
            active: 1,
        })
    }

    /// Whether `prefix` has a stopgap of this rush in place of the gateway that it wants.
    #[inline]
    pub(super) fn is_on_stopgap(&self, prefix: PrefixId) -> bool {
        let entry = &self.rib.table[prefix];
        let stopgap = (entry.wanted).and_then(|wanted| self.installer.stopgaps.groups.get(wanted));
        stopgap.is_some() && stopgap == entry.installed
    }

    /// Whether the routes on stopgaps may have the kernel, once no other write waits.
    #[inline]
    pub(super) fn may_leave_stopgaps(&self) -> bool {
        let stopgaps = &self.installer.stopgaps;
        !stopgaps.owed.is_empty() && stopgaps.rush_ends.is_none() && !self.can_decide()
    }

    /// The kernel has lost a group. If that was a stopgap, the routes of any next hop went with it.
    pub(super) fn doubt_stopgaps(&mut self) {
        // Queueing only the owed ones would take milliseconds, with traffic waiting.
        if !std::mem::take(&mut self.installer.stopgaps.owed).is_empty() {
            self.decide_all();
        }
    }
}

//! Moving many routes to a gateway that has no backup, in two steps.
//!
//! The kernel takes a third less time to point a route at a nexthop object than at a plain gateway.
//! But when such an object loses its carrier, the kernel deletes all its routes and does nothing
//! else meanwhile. So while traffic waits, routes go to a *stopgap*, a group with that one gateway,
//! and once the rush is over they are written again, plainly.

use std::time::{Duration, Instant};

use smallvec::smallvec;

use super::forwarding::{Forwarding, ForwardingId, Forwardings};
use super::plan::{Plan, exits};
use crate::nexthop::{Gateways, GatewaysId};
use crate::rib::Rib;
use crate::store::{IdMap, PrefixId};

/// So many waiting writes are a rush.
const RUSH: usize = 128;
/// It is over after this long without one. A neighbor's news may come in fits.
const CALM: Duration = Duration::from_secs(1);
/// The time that these save pays for making and deleting the objects.
const ROUTES_WORTH_A_STOPGAP: u32 = 256;

/// Each is a group that the loss of one carrier would leave empty.
const MOST_STOPGAPS: usize = 2;

#[derive(Default)]
pub(super) struct Stopgaps {
    /// `None` outside a rush.
    rush_ends: Option<Instant>,
    /// By gateway, the routes that have gone to it plainly in this rush.
    moved: IdMap<Gateways, u32>,
    /// By gateway. The rush is a user of each.
    groups: IdMap<Gateways, ForwardingId>,
    made: usize,
}

impl Stopgaps {
    pub fn rush_ends(&self) -> Option<Instant> {
        self.rush_ends
    }

    /// Begins, prolongs or ends a rush, by how many writes are `waiting`.
    pub fn review(&mut self, waiting: usize, now: Instant, forwardings: &mut Forwardings) {
        if waiting >= RUSH {
            self.rush_ends = Some(now + CALM);
        } else if self.rush_ends.is_some_and(|end| end <= now) {
            let groups = std::mem::take(self).groups.into_values();
            groups.for_each(|group| forwardings.release(group));
        }
    }

    /// What to point the route of `prefix` at, to move its traffic to `wanted` soonest. This may
    /// make a group, which only later routes get.
    pub fn quickest_way(
        &mut self,
        prefix: PrefixId,
        wanted: ForwardingId,
        forwardings: &mut Forwardings,
        rib: &mut Rib,
    ) -> ForwardingId {
        let Forwarding { gateways, group } = forwardings[wanted];
        if self.rush_ends.is_none()
            || group.is_some()
            || rib.next_hops().gateways(gateways).len() != 1
        {
            return wanted;
        }
        if let Some(stopgap) = self.groups.get(gateways) {
            return if forwardings.is_retired(stopgap) {
                wanted
            } else {
                stopgap
            };
        }
        let moved = self.moved.get(gateways).unwrap_or(0).saturating_add(1);
        self.moved.set(gateways, Some(moved));
        if moved == ROUTES_WORTH_A_STOPGAP
            && self.made < MOST_STOPGAPS
            && let Some(plan) = plan(prefix, gateways, rib)
        {
            let known = forwardings
                .groups
                .find(&plan)
                .map(|id| forwardings.retain(id));
            self.groups.set(
                gateways,
                known.or_else(|| forwardings.add_group(plan, rib.next_hops_mut())),
            );
            self.made += 1;
        }
        wanted
    }

    /// Whether `installed` is this rush's stopgap for `wanted`.
    pub fn stands_in(&self, installed: ForwardingId, wanted: Forwarding) -> bool {
        wanted.group.is_none() && self.groups.get(wanted.gateways) == Some(installed)
    }
}

fn plan(prefix: PrefixId, gateway: GatewaysId, rib: &Rib) -> Option<Plan> {
    // If the gateway differs, a decision is on its way, and the gateway's link may be gone.
    let mut exit = exits(rib.table()[prefix].best?, rib).find(|exit| exit.gateways == gateway)?;
    // So it is in no other group, and no failover deletes it.
    exit.sessions = [rib.local(); 2];
    Some(Plan {
        exits: smallvec![exit],
        active: 1,
    })
}

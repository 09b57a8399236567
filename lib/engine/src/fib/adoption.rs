//! The routes that an earlier run left. Each stays for as long as it does more good than harm.

use std::net::IpAddr;

use super::{Fib, Leftovers, OwnRoute};
use crate::nexthop::{Gateway, Reach};
use crate::rib::Rib;
use crate::store::{Bitset, PrefixId};

/// A reason for adopted routes to go.
#[derive(Clone, Copy)]
pub(crate) enum Disowned {
    /// Those on a link that is down.
    DeadLink,
    /// Those through this gateway.
    Gateway(IpAddr),
    /// Those that hide a learned route with a shorter prefix.
    Covered,
    All,
}

#[derive(Default)]
pub(super) struct Adopted {
    /// Their prefixes have had no best path since.
    pub routes: Bitset,
    lost_gateways: Vec<IpAddr>,
    yields_to_covers: bool,
    is_over: bool,
    needs_review: bool,
}

impl Fib {
    /// Takes over what an earlier run left. A route stays until a decision replaces it, or it is
    /// [disowned](Self::disown). An object stays until no route needs it.
    pub fn adopt(
        &mut self,
        Leftovers {
            routes,
            sources,
            objects,
            shapes,
        }: Leftovers,
        rib: &mut Rib,
    ) {
        // Until now, what was written was another process's business.
        (self.sources, self.lost) = (sources, Bitset::default());
        for OwnRoute {
            discard,
            prefix,
            gateways,
            group,
        } in routes
        {
            let id = rib.id_of(prefix);
            if self.installed.get(id).is_none() {
                let reach = Reach {
                    discard,
                    ..Reach::through(gateways)
                };
                let forwarding = self.forwardings.adopt(reach, group, rib.next_hops_mut());
                self.set_installed(id, Some(forwarding));
                self.forwarded.insert(id.index());
                self.adopted.routes.insert(id.index());
            }
        }
        self.forwardings.groups.adopt(objects, shapes);
    }

    /// It takes effect at [`Self::review_adopted`].
    pub fn disown(&mut self, which: Disowned) {
        let adopted = &mut self.adopted;
        adopted.needs_review = !adopted.routes.is_empty();
        match which {
            Disowned::DeadLink => {}
            Disowned::Gateway(address) => adopted.lost_gateways.push(address),
            Disowned::Covered => adopted.yields_to_covers = true,
            Disowned::All => adopted.is_over = true,
        }
    }

    /// Comes before a decision on `id`. If a neighbor announced it and has gone, no other is awaited.
    #[inline]
    pub fn disown_if_lost(&mut self, id: PrefixId, rib: &Rib) {
        if self.adopted.routes.contains(id.index()) && rib.lost_session(id).is_some() {
            self.adopted.routes.remove(id.index());
        }
    }

    pub fn has_disowned(&self) -> bool {
        self.adopted.needs_review
    }

    /// Removes what is disowned. All that has come in must be decided, or its routes would be deleted first.
    pub fn review_adopted(&mut self, rib: &Rib) {
        if std::mem::take(&mut self.adopted.needs_review) {
            if self.adopted.is_over {
                self.adopted = Adopted::default();
            }
            self.review_all(rib);
        }
    }

    /// Whether `id` has an adopted route that is to stay.
    #[inline]
    pub(super) fn keeps_adopted(&self, id: PrefixId, rib: &Rib) -> bool {
        self.adopted.routes.contains(id.index()) && !self.does_harm(id, rib)
    }

    fn does_harm(&self, id: PrefixId, rib: &Rib) -> bool {
        let Some(forwarding) = self.installed.get(id).map(|it| self.forwardings[it]) else {
            return false;
        };
        // The kernel has moved a group off a dead link by itself.
        let is_dead = |gateway: &Gateway| {
            self.adopted.lost_gateways.contains(&gateway.address)
                || (forwarding.group.is_none()
                    && rib.next_hops().underlay().is_down(gateway.interface))
        };
        let is_learned = |cover: PrefixId| {
            rib.table()[cover]
                .best
                .is_some_and(|best| best.source != rib.local())
        };
        let is_covered = || {
            rib.table()
                .covers(&rib.table().prefix(id))
                .filter(|&it| rib.table()[it].best.is_some())
                .last()
                .is_some_and(is_learned)
        };
        let gateways = rib.next_hops().gateways(forwarding.gateways);
        !gateways.is_empty()
            && (gateways.iter().all(is_dead) || (self.adopted.yields_to_covers && is_covered()))
    }
}

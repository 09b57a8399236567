//! Between the FIB, the kernel and the other stages.

use std::time::Instant;

use super::Stages;
use crate::config::InstallConfig;
use crate::export::Change;
use crate::fib::{
    Disowned, KernelEvent, Leftovers, ObjectWrite, Orphans, Outcome, RouteAction, RouteWrite,
};
use crate::speaker::Report;

use crate::nexthop::{Gateway, UnderlayChange};

impl Stages {
    /// Changes which routes go to the kernel, and over how many paths.
    pub fn set_install(&mut self, config: InstallConfig) {
        if self.fib.configure(config) {
            self.note_new_policy();
            self.fib.follow_sources(&self.rib);
        }
    }

    /// Takes over what an earlier run left in the kernel.
    pub fn adopt(&mut self, leftovers: Leftovers) {
        self.fib.adopt(leftovers, &mut self.rib);
        self.fib.follow_sources(&self.rib);
    }

    /// Removes the adopted routes that no neighbor has announced, once those that have come in are decided.
    pub fn drop_adopted(&mut self) {
        self.fib.disown(Disowned::All);
    }

    /// Follows the kernel. Next hops are resolved again before the next decision.
    pub fn handle_kernel(&mut self, event: KernelEvent) {
        // Only a router that forwards cares, and only that one can probe.
        if let KernelEvent::Underlay(UnderlayChange::Neighbor { .. }) = event
            && !self.rib.config().install_routes
        {
            return;
        }
        let orphans = self.fib.handle_event(&event, &self.rib);
        self.rescue(orphans);
        let KernelEvent::Underlay(change) = event else {
            return;
        };
        let mut concerned = self.originator.concerned(&change, &self.rib);
        let is_addresses = matches!(change, UnderlayChange::Addresses(_));
        if self.rib.next_hops_mut().apply(change) && self.rib.config().install_routes {
            self.fib.review_all(&self.rib);
            // A prefix whose place is taken no longer waits for the kernel.
            self.export.push_all(&self.rib);
        }
        if is_addresses {
            self.fib.follow_sources(&self.rib);
        }
        concerned.sort_unstable();
        concerned.dedup();
        self.originate(concerned);
    }

    fn rescue(&mut self, orphans: Orphans) {
        self.journal
            .warnings
            .extend(orphans.deletion.map(Report::ObjectsDeleted));
        self.check_users_of(&orphans.next_hops);
        if orphans.may_be_any {
            self.agenda.push_all(&mut self.rib);
        }
    }

    /// Whether [`Self::poll_objects`] or [`Self::poll_routes`] has anything to do.
    pub fn can_install(&self, now: Instant) -> bool {
        self.fib.has_writes(now, self.is_busy()) || self.rib.next_hops().has_probes(now)
    }

    fn is_busy(&self) -> bool {
        self.is_sending || self.can_decide()
    }

    /// When failed writes will be tried again, or postponed ones fall due.
    pub fn install_deadline(&self) -> Option<Instant> {
        (self.fib.deadline().into_iter())
            .chain(self.rib.next_hops().probe_deadline())
            .min()
    }

    /// The gateways that have not worked, and are due to be tried again.
    pub fn poll_probes(&mut self, now: Instant) -> Vec<Gateway> {
        self.rib.next_hops_mut().poll_probes(now)
    }

    /// Up to `limit` writes to nexthop objects. They must reach the kernel before any route that is
    /// polled later.
    pub fn poll_objects(&mut self, limit: usize) -> Vec<ObjectWrite> {
        self.fib.poll_objects(limit)
    }

    /// The writes that the heaviest `limit` waiting prefixes need.
    pub fn poll_routes(&mut self, now: Instant, limit: usize) -> Vec<RouteWrite> {
        if self.fib.run_timers(now, &self.rib) {
            self.agenda.push_all(&mut self.rib);
        }
        self.fib
            .poll_routes(limit, now, self.is_busy(), &mut self.rib)
    }

    /// The kernel is done with a batch.
    pub fn handle_outcome(&mut self, outcome: Outcome, now: Instant) {
        for refusal in &outcome.refused_objects {
            if let Some(write) = outcome.batch.objects.get(refusal.index) {
                let orphans = self.fib.handle_refusal(write, refusal, now, &mut self.rib);
                self.rescue(orphans);
            }
        }
        self.judge_gateways(&outcome);
        let mut refusals = outcome.refused_routes.iter().peekable();
        for (index, write) in outcome.batch.routes.into_iter().enumerate() {
            let succeeded = refusals.next_if(|refusal| refusal.index == index).is_none();
            let (id, history) = (write.id, &mut self.journal.history);
            if self
                .fib
                .finish_write(write, succeeded, now, &self.rib, history)
            {
                let urgency = self.rib.take_urgency(id);
                self.export
                    .note(Change::new(id, &self.rib.table()[id], true, urgency), true);
            }
            if self.rib.table()[id].paths.is_empty() {
                self.to_reclaim.insert(id.index());
            }
        }
        self.export.pass_on(&self.rib);
    }

    /// Of a route with several gateways, all are blamed. Probes clear the innocent.
    fn judge_gateways(&mut self, outcome: &Outcome) {
        let next_hops = self.rib.next_hops_mut();
        for refusal in outcome
            .refused_routes
            .iter()
            .filter(|it| it.blames_gateway())
        {
            let write = (outcome.batch.routes.get(refusal.index)).filter(|it| it.group.is_none());
            if let Some(RouteAction::Add(gateways) | RouteAction::Replace(gateways)) =
                write.map(|it| &it.action)
            {
                gateways
                    .iter()
                    .for_each(|gateway| next_hops.note_verdict(gateway, true));
            }
        }
        for (index, gateway) in outcome.batch.probes.iter().enumerate() {
            if !(outcome.refused_probes.iter()).any(|it| it.index == index && it.blames_gateway()) {
                next_hops.note_verdict(gateway, false);
            }
        }
    }
}

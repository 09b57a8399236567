//! Between the FIB, the kernel and the other stages.

use std::io::ErrorKind;
use std::time::Instant;

use super::Stages;
use crate::config::InstallConfig;
use crate::export::Change;
use crate::fib::{KernelEvent, Leftovers, ObjectAction, ObjectWrite, Orphans, Outcome, RouteWrite};
use crate::history::Cause;

impl Stages {
    /// Changes which routes go to the kernel, and over how many paths.
    pub fn set_install(&mut self, config: InstallConfig) {
        if self.fib.configure(config) {
            // The settings that the router starts with are no change of policy.
            if self.rib.reachable() > 0 {
                self.journal.history.note_cause(Cause::Policy);
            }
            self.agenda.push_all(&mut self.rib);
        }
    }

    /// Takes over what an earlier run left in the kernel.
    pub fn adopt(&mut self, leftovers: Leftovers) {
        self.fib.adopt(leftovers, &mut self.rib);
    }

    /// Removes from the kernel the adopted routes that no neighbor has announced.
    pub fn drop_adopted(&mut self) {
        self.is_adoption_over = self.fib.has_adopted();
    }

    /// Follows the kernel. Next hops are resolved again before the next decision.
    pub fn handle_kernel(&mut self, event: KernelEvent) {
        let orphans = self.fib.handle_event(&event, &self.rib);
        self.rescue(orphans);
        if let KernelEvent::Underlay(change) = event
            && self.rib.next_hops_mut().apply(change)
            && self.rib.config().install_routes
        {
            self.fib.review_all(&self.rib);
            // A prefix whose place is taken no longer waits for the kernel.
            self.export.push_all(&self.rib);
        }
    }

    fn rescue(&mut self, orphans: Orphans) {
        self.check_users_of(&orphans.next_hops);
        if orphans.may_be_any {
            self.agenda.push_all(&mut self.rib);
        }
    }

    /// Whether [`Self::poll_objects`] or [`Self::poll_routes`] has anything to do.
    pub fn can_install(&self, now: Instant) -> bool {
        self.fib.has_writes(now, self.can_decide())
    }

    /// When failed writes will be tried again, or postponed ones fall due.
    pub fn install_deadline(&self) -> Option<Instant> {
        self.fib.deadline()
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
            .poll_routes(limit, self.can_decide(), &mut self.rib)
    }

    /// The kernel is done with a batch.
    pub fn handle_outcome(&mut self, outcome: Outcome, now: Instant) {
        for refusal in outcome.refused_objects {
            let write = outcome.batch.objects.get(refusal.index);
            if let Some(write) = write.filter(|write| write.action != ObjectAction::Delete) {
                let is_taken = refusal.error.kind() == ErrorKind::AlreadyExists;
                let orphans = self.fib.handle_refusal(write.id, is_taken, now);
                self.rescue(orphans);
            }
        }
        let mut refusals = outcome.refused_routes.iter().peekable();
        for (index, write) in outcome.batch.routes.into_iter().enumerate() {
            let succeeded = refusals.next_if(|refusal| refusal.index == index).is_none();
            let (id, history) = (write.id, &mut self.journal.history);
            if self
                .fib
                .finish_write(write, succeeded, now, &self.rib, history)
            {
                let is_urgent = self.rib.take_urgency(id);
                self.export.note(
                    Change::new(id, &self.rib.table()[id], true, is_urgent),
                    true,
                );
            }
            if self.rib.table()[id].paths.is_empty() {
                self.to_reclaim.insert(id.index());
            }
        }
        self.export.pass_on(&self.rib);
    }
}

//! The routing thread's dealings with the kernel.

use std::io::ErrorKind;
use std::time::Instant;

use pbgp_engine::{ObjectAction, UnderlayChange};

use super::{DECIDE_SLICE, Routing};
use crate::kernel::{BATCH_LEN, Batch, KernelEvent, Outcome, Refusal, WriterHandle};
use crate::throttle::warn_throttled;

impl Routing {
    pub fn handle_kernel(&mut self, event: KernelEvent) {
        if let KernelEvent::Underlay(UnderlayChange::Link {
            interface,
            usable: false,
        }) = event
        {
            self.hurry_restart(interface);
        }
        match event {
            KernelEvent::Underlay(change) => self.router.handle_underlay(change),
            KernelEvent::RouteLost(prefix) => self.router.handle_route_lost(prefix),
            KernelEvent::ObjectLost(id) => self.router.handle_object_lost(id),
        }
    }

    /// Returns whether there is more to do at once.
    #[inline]
    pub(super) fn feed_kernel(&mut self) -> bool {
        self.writer.is_some() && self.feed_writer()
    }

    fn feed_writer(&mut self) -> bool {
        let now = Instant::now();
        while let Some(outcome) = self.writer.as_mut().and_then(WriterHandle::poll) {
            self.take_outcome(outcome, now);
        }
        let Some(writer) = &mut self.writer else {
            return false;
        };
        // Bounded, because a sweep may find nothing to write for a long way.
        for _ in 0..DECIDE_SLICE / BATCH_LEN {
            if !writer.has_room() || !self.router.can_install(now) {
                return self.router.can_decide();
            }
            writer.submit(Batch {
                objects: self.router.poll_objects(BATCH_LEN),
                routes: self.router.poll_install(now, BATCH_LEN),
            });
        }
        true
    }

    fn take_outcome(&mut self, outcome: Outcome, now: Instant) {
        for Refusal { index, error } in outcome.refused_objects {
            let Some(write) = outcome.batch.objects.get(index) else {
                continue;
            };
            warn_throttled!(
                self.kernel_log,
                id = write.id.0,
                "the kernel refused a nexthop object, so some routes lack fast reroute for now: {error}"
            );
            if write.action != ObjectAction::Delete {
                let is_taken = error.kind() == ErrorKind::AlreadyExists;
                self.router.handle_object_refused(write.id, is_taken, now);
            }
        }
        let mut refusals = outcome.refused_routes.into_iter().peekable();
        for (index, write) in outcome.batch.routes.into_iter().enumerate() {
            let refusal = refusals.next_if(|refusal| refusal.index == index);
            if let Some(refusal) = &refusal {
                warn_throttled!(self.kernel_log, prefix = %write.prefix, "the kernel refused a route, which will be tried again: {}", refusal.error);
            }
            self.router.handle_installed(write, refusal.is_none(), now);
        }
    }
}

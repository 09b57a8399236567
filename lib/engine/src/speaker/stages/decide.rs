//! Choosing best paths, in rank order, and handing each to the FIB and to export.

use super::Stages;
use crate::export::Change;
use crate::history::Cause;
use crate::nexthop::NextHopId;
use crate::rank::{HEAVY_PREFIXES, Urgency};
use crate::store::PrefixId;

/// Few enough for their entries and attribute sets to stay in the fastest cache.
const WARMED_AT_ONCE: usize = 64;

impl Stages {
    /// Whether [`Self::decide`] has anything to do.
    pub fn can_decide(&self) -> bool {
        !self.is_deferring
            && (self.agenda.has_decisions()
                || self.agenda.is_tracking(&self.rib)
                || self.rpki_review.has_work()
                || self.fib.has_disowned())
    }

    /// Whether prefixes have yet to be decided after the loss of a session.
    pub fn is_failing_over(&self) -> bool {
        self.rib.sources().has_dead_paths()
    }

    /// Whether most of them turn out to have no other path.
    pub(in crate::speaker) fn is_stranded(&self) -> bool {
        self.stranded > 0
    }

    /// Decides the heaviest `limit` prefixes that wait.
    pub fn decide(&mut self, limit: usize) {
        if self.is_deferring {
            return;
        }
        let forget = |set| {
            self.fib.forget(set);
            self.export.groups_mut().forget(set);
        };
        if self.rpki_review.has_work()
            && self
                .rpki_review
                .search(limit, &mut self.rib, &mut self.agenda, forget)
        {
            self.journal.history.note_cause(Cause::Rpki);
        }
        if self.agenda.is_tracking(&self.rib) {
            self.track_next_hops(limit);
        }
        self.decide_heaviest(limit);
        self.export.pass_on(&self.rib);
    }

    fn decide_heaviest(&mut self, limit: usize) {
        for decided in 0..limit {
            if decided % WARMED_AT_ONCE == 0 {
                let upcoming = self.agenda.upcoming(WARMED_AT_ONCE);
                self.rib.warm(upcoming);
                self.fib.warm(upcoming);
            }
            let Some(id) = self.agenda.pop(&self.rib) else {
                if !self.agenda.is_tracking(&self.rib) {
                    self.fib.review_adopted(&self.rib);
                }
                return;
            };
            // Next hops are resolved once after a run of the routes that they may go through.
            let next_hops = self.rib.next_hops();
            let may_resolve = next_hops.may_resolve_through(&self.rib.table().prefix(id));
            let ends_run = next_hops.is_in_doubt() && !may_resolve;
            if ends_run {
                self.track_next_hops(limit);
            }
            self.decide_one(id);
            if may_resolve {
                self.rib.next_hops_mut().doubt();
            } else if ends_run {
                return;
            }
        }
    }

    fn decide_one(&mut self, id: PrefixId) {
        self.fib.disown_if_lost(id, &self.rib);
        let was_awaited = self.fib.is_awaited(id, &self.rib);
        if self.fib.config().max_paths.get() > 1 {
            self.journal
                .history
                .note_loss(id, || self.rib.lost_session(id));
        }
        let decided = self.rib.decide(id, &mut self.journal.notices);
        if let Some(next) = &mut self.next_rank
            && let is_routed = self.rib.table()[id].best.is_some()
            && is_routed != decided.old.is_some()
        {
            next.note_route(id, is_routed);
        }
        if let Some(old) = decided.old.filter(|_| decided.is_changed) {
            self.journal
                .history
                .note_loss(id, || self.rib.loss_of(id, old));
            if self.rib.sources().is_dead(old.source) {
                let has_path = self.rib.table()[id].best.is_some();
                self.stranded = self.stranded.saturating_add(if has_path { -1 } else { 1 });
            }
        }
        if self.predictor.is_active() {
            self.review_detour(id);
        }
        self.fib
            .follow(id, &mut self.rib, &mut self.journal.history);

        // The neighbors' turn comes once the route is installed, and is urgent then.
        let is_ready = !self.fib.is_awaited(id, &self.rib);
        let urgency = if is_ready {
            self.rib.take_urgency(id)
        } else {
            self.rib.table()[id].urgency
        };
        let is_news = decided.is_changed
            || decided.is_rejudged
            || urgency != Urgency::None
            || (was_awaited && is_ready);
        let entry = &self.rib.table()[id];
        self.export
            .note(Change::new(id, entry, is_ready, urgency), is_news);

        self.journal.decided += 1;
        if entry.paths.is_empty() {
            self.to_reclaim.insert(id.index());
        }
        if !decided.is_changed {
            return;
        }
        self.journal.note_new_best(id, &self.rib);
        if let Some(position) = self.rib.order().position(id) {
            self.export.note_new_best(position);
            if position < HEAVY_PREFIXES && entry.best.is_none() {
                self.agenda.hasten_cover(id, &mut self.rib);
            }
        }
    }

    /// Resolves next hops if need be, and looks among the heaviest `limit` prefixes for their users.
    #[inline(never)]
    fn track_next_hops(&mut self, limit: usize) {
        if self.rib.next_hops().is_in_doubt() {
            let changed = self.rib.resolve_next_hops();
            if !changed.is_empty() {
                self.fib.review_exits(&self.rib);
                self.export.follow_next_hops(&self.rib);
                if self.fib.config().policy.depends_on_resolution() {
                    self.fib.forget_all();
                }
            }
            self.check_users_of(&changed);
        }
        self.agenda.check(limit, &mut self.rib);
    }

    pub(super) fn check_users_of(&mut self, next_hops: &[NextHopId]) {
        if !next_hops.is_empty() {
            self.journal.history.note_cause(Cause::NextHops);
            self.agenda.check_users_of(next_hops, &self.rib);
        }
    }
}

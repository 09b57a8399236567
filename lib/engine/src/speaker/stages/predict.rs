//! Between the predictor and the stages: which prefixes take a detour, and by which path.

use super::Stages;
use crate::rib::{Path, SourceId, SourceKind};
use crate::store::PrefixId;

impl Stages {
    /// Tells the predictor what the UPDATE that has just been applied said.
    pub(super) fn pass_words_on(&mut self, source: SourceId) {
        let mut released = Vec::new();
        self.predictor
            .hear(source, &self.words, &self.rib, |id| released.push(id));

        // An announcement that changes nothing has not been queued.
        for id in released {
            self.fib.set_detour(id, None);
            self.agenda.push(id, &mut self.rib);
        }
    }

    /// Makes a guess that is due, and looks at up to `limit` prefixes for it. Returns whether there was
    /// anything to do.
    pub(in crate::speaker) fn predict(&mut self, limit: usize) -> bool {
        if self.is_deferring {
            return false;
        }
        let mut is_busy = self.predictor.guess(&self.rib);
        for _ in 0..limit {
            let backlog = self.agenda.len() + self.fib.moves_waiting();
            let Some(id) = self.predictor.next_to_check(backlog, &self.rib) else {
                break;
            };
            is_busy = true;
            if self.review_detour(id) {
                self.agenda.push(id, &mut self.rib);
            }
        }
        if !self.predictor.is_active() {
            self.predictor.forget_marks();
            self.fib.forget_detours();
        }
        is_busy
    }

    /// Gives `id` the detour that it should have, or none. Returns whether that is a change.
    #[inline(never)]
    pub(super) fn review_detour(&mut self, id: PrefixId) -> bool {
        let (rib, predictor) = (&self.rib, &self.predictor);
        let carrier =
            (predictor.doubted(id, rib)).find(|&source| self.fib.is_carried_by(id, source, rib));
        // A router of our AS may forward through us, and so may a neighbor that has our route.
        let leads_away = |path: Path| {
            rib.sources()[path.source].kind == SourceKind::External
                && (self.export.rib_out(path.source)).is_some_and(|it| it.sent_paths(id).is_empty())
                && !(rib.encoded(path.attributes).as_path().asns())
                    .any(|asn| asn == rib.config().asn)
        };
        let is_safe = |path: Path| {
            Some(path.source) != carrier
                && predictor.is_clear(path.attributes, rib)
                && leads_away(path)
        };
        let detour = carrier.and_then(|_| self.fib.find_detour(id, rib, is_safe));
        let is_booked = self.predictor.book(id, detour.and(carrier), rib);
        self.fib.set_detour(
            id,
            detour.filter(|_| is_booked && self.predictor.moves_traffic()),
        )
    }
}

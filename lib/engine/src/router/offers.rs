//! Keeping what is queued for the neighbors in step with the decisions and the rank.

use super::Router;
use crate::TrafficCurve;
use crate::export::Change;
use crate::queue::Order;

/// What the decisions of one slice have changed.
#[derive(Default)]
pub(super) struct Changes {
    pub best: Vec<Change>,
    /// The best path stands, but the others may not.
    pub others: Vec<Change>,
}

impl Router {
    /// Queues the prefixes of a slice of decisions for the neighbors, one neighbor after the other.
    /// A prefix at a time, a thousand neighbors would push each other out of the cache.
    pub(super) fn pass_on_changes(&mut self) {
        let Changes { best, others } = &mut self.changes;
        if best.is_empty() && others.is_empty() {
            return;
        }
        for outbound in self.outbounds.iter_mut().flatten() {
            best.iter().for_each(|change| outbound.push(change));
            if !outbound.offer.has_alternatives() {
                continue;
            }
            for change in &*others {
                if (outbound.offer).looks_past_best(change.prefix, &self.rib, &self.order) {
                    outbound.push(change);
                }
            }
        }
        best.clear();
        others.clear();
    }

    /// To be called when a neighbor has come, gone or changed.
    pub(super) fn review_offers(&mut self) {
        let mut outbounds = self.outbounds.iter().flatten();
        self.offers_alternatives = outbounds.any(|outbound| outbound.offer.has_alternatives());
    }

    /// Moves each neighbor's shares of the traffic from the rank `old` to the present one.
    pub(super) fn move_shares(&mut self, old: &Order, traffic: TrafficCurve) {
        self.traffic = traffic;
        for outbound in self.outbounds.iter_mut().flatten() {
            let source = &self.rib.sources[outbound.source];
            let before = outbound.set_offer(source, &self.order, &self.traffic);
            // The others move over in their turn.
            if outbound.queue.is_empty() {
                outbound.queue.reorder(&self.order);
            }
            for prefix in outbound.offer.differences(&self.order, &before, old) {
                outbound.queue.push(prefix);
            }
        }
    }
}

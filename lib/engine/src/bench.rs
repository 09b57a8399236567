//! What the benchmarks and the engine's own tests need of its insides.

use std::sync::Arc;

pub use crate::export::Packing;
use crate::rank::{Order, RankedQueue};
pub use crate::speaker::Stages;
use crate::store::PrefixId;

/// A ranked queue of plain numbers.
pub struct Queue(RankedQueue, Arc<Order>);

impl Queue {
    /// An empty queue that serves the ids of `rank` first, in that order.
    pub fn new(rank: impl IntoIterator<Item = usize>) -> Self {
        let mut order = Order::default();
        rank.into_iter()
            .for_each(|id| order.append(PrefixId::new(id)));
        Self(RankedQueue::default(), Arc::new(order))
    }

    /// Queues one id.
    #[inline]
    pub fn push(&mut self, id: usize) {
        self.0.push(PrefixId::new(id), &self.1);
    }

    /// Queues every id below `ids`.
    pub fn push_all(&mut self, ids: usize) {
        self.0.sweep(ids, &self.1, &Arc::default());
    }

    /// Takes the first id that waits.
    #[inline]
    pub fn pop(&mut self) -> Option<usize> {
        self.0.pop(&self.1).map(PrefixId::index)
    }
}

//! The IGP costs of next hops, on their way to a log.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::SystemTime;

use pbgp_engine::NextHopCost;

/// Batches that may wait for the disk.
const BACKLOG: usize = 4096;

pub type CostBatch = (SystemTime, Vec<NextHopCost>);

/// The routing thread's end.
#[derive(Clone)]
pub struct CostTap {
    batches: SyncSender<CostBatch>,
    lost: Arc<AtomicU64>,
}

impl CostTap {
    /// `lost` counts the batches that find no room.
    pub fn new(lost: Arc<AtomicU64>) -> (Self, Receiver<CostBatch>) {
        let (batches, receiver) = mpsc::sync_channel(BACKLOG);
        (Self { batches, lost }, receiver)
    }

    pub(super) fn record(&self, time: SystemTime, costs: Vec<NextHopCost>) {
        if self.batches.try_send((time, costs)).is_err() {
            self.lost.fetch_add(1, Ordering::Relaxed);
        }
    }
}

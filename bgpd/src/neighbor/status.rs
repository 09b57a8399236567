//! What a neighbor's task reports.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

pub use pbgp_control::MessageCounts;
use pbgp_engine::{Agreement, State};
use pbgp_wire::{Families, HEADER_LEN, split_messages};
use tokio::sync::watch;

use crate::bfd::BfdStatus;
use crate::routing::Excess;

#[derive(Clone)]
pub struct NeighborStatus {
    pub state: State,
    /// When the session last came up or went down.
    pub since: Instant,
    pub times_established: u64,
    pub agreement: Option<Agreement>,
    /// Our end of the established connection.
    pub local_address: Option<SocketAddr>,
    pub end_of_rib: Families,
    /// The families in which the neighbor's graceful restart is under way.
    pub restarting: Families,
    /// Why the session is kept Idle.
    pub halt: Option<Halt>,
    pub sent: MessageCounts,
    pub received: MessageCounts,
    pub last_error: Option<String>,
    /// The neighbor's own text, which may hold control characters.
    pub last_shutdown_message: Option<String>,
    pub bfd: Option<watch::Receiver<BfdStatus>>,
}

impl NeighborStatus {
    pub(super) fn new() -> Self {
        Self {
            state: State::Idle,
            since: Instant::now(),
            times_established: 0,
            agreement: None,
            local_address: None,
            end_of_rib: Families::NONE,
            restarting: Families::NONE,
            halt: None,
            sent: MessageCounts::default(),
            received: MessageCounts::default(),
            last_error: None,
            last_shutdown_message: None,
            bfd: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    /// By the operator.
    Disabled,
    /// With no time to start again, it waits for the operator.
    OverLimit {
        excess: Excess,
        until: Option<Instant>,
    },
    /// BFD failed a short time ago.
    BfdDown { until: Instant },
}

/// Counts by message type, from any thread.
#[derive(Default)]
pub struct MessageCounter([AtomicU64; 5]);

impl MessageCounter {
    /// Counts the whole messages at the front of `stream`.
    #[inline(never)]
    pub fn add(&self, stream: &[u8]) {
        let kinds = split_messages(stream).map(|message| usize::from(message[HEADER_LEN - 1]));
        // Added up first, since an atomic addition costs as much as encoding a prefix.
        let mut counts = [0; 5];
        for kind in kinds {
            if let Some(count) = counts.get_mut(kind.wrapping_sub(1)) {
                *count += 1;
            }
        }
        for (counter, count) in self.0.iter().zip(counts).filter(|&(_, count)| count > 0) {
            counter.fetch_add(count, Ordering::Relaxed);
        }
    }

    pub fn read(&self) -> MessageCounts {
        let [opens, updates, notifications, keepalives, route_refreshes] = self
            .0
            .each_ref()
            .map(|counter| counter.load(Ordering::Relaxed));
        MessageCounts {
            opens,
            updates,
            notifications,
            keepalives,
            route_refreshes,
        }
    }
}

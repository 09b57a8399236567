//! Every number that the schedule depends on. None changes the outcome, only how soon it comes.

use std::time::Duration;

use crate::predict::PredictionTuning;

/// How a [`Speaker`](super::Speaker) shares its time. Counts are of prefixes unless they say
/// otherwise, and none may be zero.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// The part of a round for whichever of input and output comes first. A round then takes about
    /// a millisecond, which is how long a failure can go unnoticed.
    pub long_slice: Duration,
    /// The part for the other one.
    pub short_slice: Duration,

    /// Decisions in a round when nothing is gained by holding back: about a millisecond's worth.
    pub decisions: usize,
    /// The same while only light prefixes wait in the input, which need their part of the round too.
    pub decisions_beside_input: usize,
    /// The same while heavier prefixes may be in the input. Deciding only the very heaviest leaves
    /// both processors to getting it in, which halves the outage after a burst of withdrawals.
    pub decisions_in_burst: usize,
    /// The same once input has kept coming for `longest_burst`. It is about the kernel's pace, so
    /// that light prefixes are decided once for all the feeds that are loading, not once for each.
    /// It is also the pace of a failover that waits for other paths to come in.
    pub decisions_in_flood: usize,
    /// In rounds; about a second, which is enough for a full table of withdrawals.
    pub longest_burst: u32,
    /// Decisions in the first round after a rest or a lost session; each busy round doubles it. Most
    /// traffic is in the first few prefixes, so they leave before the next two thousand are decided.
    pub first_decisions: usize,

    /// How many batches to read ahead for heavy withdrawals. A batch is one read of a socket, and a
    /// full table of withdrawals is under a hundred.
    pub look_ahead_batches: usize,
    /// The same in UPDATEs, which bounds the memory. A full table takes about a thousand.
    pub look_ahead_updates: usize,

    /// Writes in one batch: about 0.4 ms of the kernel's time. A netlink socket's buffer has room
    /// for as many refusals.
    pub kernel_batch: usize,
    /// Enough batches to keep the kernel busy for a round. A heavy prefix waits behind these.
    pub kernel_batches_in_flight: usize,

    /// Prefixes looked at for one write to a socket, so that neighbors take turns often.
    pub turn: usize,
    /// The same at most, in a crowd: some tens of kilobytes, which a heavy prefix may find ahead of it.
    pub longest_turn: usize,
    /// So many neighbors waiting for their turn are a crowd.
    pub crowd: usize,
    /// In bytes: in a crowd, a write that takes longer than waking another thread for it.
    pub bulk_write: usize,
    /// A search for neighbors with work looks at all of them, so it is made once in so many rounds
    /// as there are multiples of this number.
    pub neighbors_per_search: usize,

    /// Prefixes of a new rank taken in each round, so that a swap holds up no failover.
    pub rank_slice: usize,
    /// Things of each kind freed at a time, likewise.
    pub tidy_slice: usize,
    /// A router that is never idle still frees memory, once in so many rounds.
    pub rounds_per_tidy: u32,

    /// For predictive reroute.
    pub prediction: PredictionTuning,
}

impl Tuning {
    /// For a router that forwards traffic.
    pub const LIVE: Self = Self {
        long_slice: Duration::from_micros(800),
        short_slice: Duration::from_micros(200),
        decisions: 2048,
        decisions_beside_input: 512,
        decisions_in_burst: 64,
        decisions_in_flood: 256,
        longest_burst: 1000,
        first_decisions: 128,
        look_ahead_batches: 256,
        look_ahead_updates: 16_384,
        kernel_batch: 128,
        kernel_batches_in_flight: 4,
        turn: 256,
        longest_turn: 2048,
        crowd: 32,
        bulk_write: 8 * 1024,
        neighbors_per_search: 64,
        rank_slice: 4096,
        tidy_slice: 1024,
        rounds_per_tidy: 32,
        prediction: PredictionTuning::LIVE,
    };

    /// For a model whose clock stands still: each stage finishes before the next begins.
    pub const OFFLINE: Self = Self {
        decisions: 1 << 30,
        first_decisions: 1 << 30,
        kernel_batch: 1 << 16,
        turn: 1 << 16,
        crowd: usize::MAX,
        ..Self::LIVE
    };
}

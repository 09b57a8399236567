//! Generated tables and traffic. Equal seeds give equal results.

mod table;
mod traffic;

pub use table::{MAX_GENERATED_PREFIXES, generate_table};
pub use traffic::{MEAN_PACKET_BYTES, Traffic, draw_counts, drawn_ro};

/// The random generator behind everything synthetic; its output is the same on every platform.
pub type Rng = rand_pcg::Pcg64Mcg;

/// A generator for `seed`.
pub fn rng(seed: u64) -> Rng {
    rand::SeedableRng::seed_from_u64(seed)
}

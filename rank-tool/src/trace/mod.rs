//! Packet traces, and the RO of ranks on them.
//!
//! [`Traces`] turns captures and flow records into packets to numbered [`Destinations`]. [`Bins`] cuts those into
//! short spans, each standing for one failure, and a [`Tally`] sums a span by destination. An
//! [`Order`] gives the [`Score`] of a rank on a tally. Memory grows with the table, and by a few
//! numbers for each bin, but not with the packets.

mod bins;
mod destinations;
mod intake;
mod order;
mod read;
mod tally;

pub use bins::{Bins, Span};
pub use destinations::{Destination, Destinations};
pub use order::{Baseline, Order, Score};
pub use read::{Packet, Totals, TraceOptions, Traces};
pub use tally::Tally;

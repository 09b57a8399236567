//! When each prefix works again, seen from outside the daemons.

mod capture;
mod decisions;
mod kernel;
mod packets;
mod paths;
mod profile;
mod sample;
mod wire;

pub use capture::SessionCapture;
pub use decisions::Decisions;
pub use kernel::KernelWatch;
pub use packets::{PacketProbe, SINK_NETWORK};
pub use paths::{Exit, Paths};
pub use profile::{Loops, Method, Observation, Profile};
pub use sample::{Probe, sample};
pub use wire::{Doomed, Updates};

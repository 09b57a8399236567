//! Long runs that ask whether anything breaks, and not how fast it is.

pub mod bfd_load;
mod disk;
mod hosts;
pub mod restarts;
pub mod soak;
pub mod trend;

//! The kernel's routing table, by netlink.

mod monitor;
mod nexthop;
mod route;
mod writer;

pub use monitor::Monitor;
#[cfg(any(test, fuzzing))]
pub use monitor::fuzz;
pub use writer::{Writer, WriterHandle};

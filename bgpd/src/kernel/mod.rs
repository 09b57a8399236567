//! The kernel's routing table, by netlink.

mod early_listing;
mod link;
mod listing;
mod mirror;
mod monitor;
mod networkd;
mod nexthop;
mod route;
mod writer;
mod zebra;

pub use early_listing::EarlyListing;
#[cfg(any(test, fuzzing))]
pub use mirror::fuzz;
pub use monitor::Monitor;
pub use networkd::missing_networkd_setting;
pub use route::{Place, ROUTE_METRIC, direct_link};
pub use writer::{Writer, WriterHandle};
pub use zebra::{METRIC_BESIDE_ZEBRA, is_zebra_running};

//! Noticing FRR's zebra, which needs other defaults.
//!
//! It reads the top byte of a kernel route's metric as its distance, so ours at the usual metric
//! would displace its own. And it either logs an error for each route that points at a nexthop group
//! of ours, or puts back the members that we delete, depending on the group's number.

use super::ROUTE_METRIC;

/// The worst distance, and the usual metric.
pub const METRIC_BESIDE_ZEBRA: u32 = (255 << 24) + ROUTE_METRIC;

/// Whether a zebra listens in this network namespace.
pub fn is_zebra_running() -> bool {
    let sockets = std::fs::read("/proc/self/net/unix").unwrap_or_default();
    (sockets.split(|&byte| byte == b'\n')).any(|line| line.ends_with(b"/zserv.api"))
}

//! The bodies of the fuzz targets for what pbgpd reads.
//!
//! In each module, `read` takes any bytes, says whether they were understood, and panics only on a
//! fault of ours. `seeds` gives well-formed inputs to start from.

#![allow(missing_docs, reason = "every module has the same two functions")]

pub mod bfd;
pub mod bgp;
pub mod config;
pub mod http;
pub mod policy;
pub mod rank;
pub mod request;
pub mod table;

pub use crate::kernel::fuzz as netlink;
pub use crate::rpki::fuzz::{rtr, validator_file};

#[cfg(test)]
mod tests {
    pbgp_lab::seed_tests!(
        bfd,
        bgp,
        config,
        http,
        netlink,
        policy,
        rank,
        request,
        rtr,
        table,
        validator_file
    );
}

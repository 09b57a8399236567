//! The bodies of the fuzz targets for what the sampler reads.
//!
//! In each module, `read` takes any bytes, says whether they were understood, and panics only on a
//! fault of ours. `seeds` gives well-formed inputs to start from.

#![allow(missing_docs, reason = "every module has the same two functions")]

pub mod captures;
#[path = "../../tests/sampler/datagram.rs"]
#[allow(dead_code, reason = "the program's tests use the rest")]
mod datagram;
pub mod exports;
pub mod frames;
pub mod netlink;

#[cfg(test)]
mod tests {
    pbgp_lab::seed_tests!(captures, exports, frames, netlink);
}

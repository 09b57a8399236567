//! Tests of the pbgp-sampler program, run as a user runs it.

mod datagram;
mod exports;
mod failover;
mod history;
mod live;
mod program;
mod quick_start;
mod read;
mod real_data;
mod service;
mod systemd;

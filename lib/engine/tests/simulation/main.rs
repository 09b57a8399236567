//! Whole networks of the engine's routers in virtual time, with real BGP bytes between them.
//!
//! A `plan` describes a network. A `network` of `node`s runs it, in an order that a seed decides,
//! while `event`s disturb it. Once it is quiet, `check` holds it against the `model`.

mod check;
mod event;
mod generate;
mod igp;
#[path = "../common/kernel.rs"]
mod kernel;
mod model;
mod neighbor;
mod network;
mod node;
mod plan;
mod random;
mod reflectors;
mod seeds;
mod socket;

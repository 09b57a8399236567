//! pbgpd and pbgpctl: the engine on sockets, netlink and files.
//!
//! | Thread | Module | Job |
//! | --- | --- | --- |
//! | main | `daemon`, `neighbor`, `control` | sessions, their timers, and the control socket |
//! | routing | `routing` | runs the engine's speaker; writes UPDATEs |
//! | kernel | `kernel::writer` | writes routes |
//! | monitor | `kernel::monitor` | follows links and the kernel's other routes |
//! | bfd | `bfd` | sends and expects BFD packets |
//! | rank | `rank_file` | reads the rank file |
//! | rpki | `rpki` | follows RTR caches and a validator's file |
//! | log, decisions, notify | `spool` | write to readers that may stall |

mod bfd;
mod control;
mod ctl;
mod daemon;
mod discovery;
mod exposure;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod handover;
mod kernel;
mod launch;
mod listen;
mod monitoring;
mod neighbor;
mod outbox;
mod probe;
mod rank_file;
mod record;
mod routing;
mod rpki;
mod snapshot;
mod spool;
mod sys;
mod tcp;
mod threads;
mod throttle;
mod traffic;

pub use ctl::pbgpctl;
pub use launch::pbgpd;
use pbgp_config as config;

//! pbgpd and pbgpctl as processes, with a real kernel and scripted neighbors.

mod add_path;
mod bfd;
mod commands;
mod control;
mod faults;
mod guards;
mod host;
mod kernel;
mod limits;
mod monitoring;
mod next_hops;
mod policy;
mod rank;
mod reload;
mod reroute;
mod restart;
mod rpki;
mod service;
mod sessions;
mod site;
mod stalls;

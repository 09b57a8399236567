//! pbgpd and pbgpctl as processes, with a real kernel and scripted neighbors.

mod add_path;
mod admission;
mod bfd;
mod commands;
mod control;
mod faults;
mod guards;
mod host;
mod isp;
mod kernel;
mod limits;
mod monitoring;
mod next_hops;
mod operating;
mod own_routes;
mod policy;
mod rank;
mod reload;
mod reroute;
mod restart;
mod rpki;
mod service;
mod sessions;
mod shadow;
mod site;
mod stalls;

//! Traffic as flow records.
//!
//! A [`Collector`] takes what routers export, as [`Datagrams`] finds it in a capture or a socket
//! receives it. [`History`] reads what other collectors have stored and printed as text.

mod datagrams;
mod export;
mod history;

pub use datagrams::Datagrams;
pub use export::{
    BadRate, Collector, ExporterRule, Flow, Patience, Rate, Statistics, Undecodable, Warning,
};
pub use history::{
    Account, Destination, History, HistoryError, Origins, Record, TextFault, parse_time,
};

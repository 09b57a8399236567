//! pbgp-sampler: packets and flow records in, a rank file out.
//!
//! Every input becomes a stream of `tally::Observation`s, which a `tally::Tally` credits to the
//! prefixes of a table. `read` does that once, for files, and `service` for ever, on
//! what `live` sees.

mod exclusion;
mod filter;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod live;
mod netlink;
mod ranking;
mod read;
mod service;
mod table;
mod tally;

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;

/// How long a rank holds unless the user says otherwise.
const DEFAULT_VALIDITY: Duration = Duration::from_hours(7 * 24);

/// Ranks prefixes by their traffic, so that pbgpd can restore the heaviest first.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Print the rank of packet captures, or of stored flow records
    Read(Box<read::Arguments>),
    /// Sample interfaces or collect flow exports, and keep a rank file fresh
    Run(service::Arguments),
}

/// The whole program.
pub fn pbgp_sampler() -> ExitCode {
    let command = pbgp_manual::parse();
    let log = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_target(false);
    let result = match command {
        Command::Read(arguments) => {
            log.without_time().init();
            read::run(&arguments)
        }
        Command::Run(arguments) => {
            log.init();
            service::run(&arguments)
        }
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("pbgp-sampler: {error:#}");
            ExitCode::FAILURE
        }
    }
}

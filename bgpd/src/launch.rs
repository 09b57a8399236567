//! pbgpd's command line.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tracing::level_filters::LevelFilter;

use crate::config::Config;
use crate::handover::{Answer, Channel};
use crate::monitoring::{LogFormat, flush_log, is_active, spool_log, write_log};
use crate::rank_file::RankFile;

/// A BGP daemon that restores the heaviest prefixes first.
///
/// It runs in the foreground and logs to standard error. SIGHUP reloads the configuration and the
/// rank; SIGTERM ends every session and removes its routes from the kernel.
#[derive(Parser)]
#[command(name = "pbgpd", version)]
struct Arguments {
    /// The configuration, in TOML
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Check the configuration, and exit
    #[arg(long)]
    check: bool,
    /// Remove the kernel routes that a crashed pbgpd has left, and exit
    #[arg(long, conflicts_with = "check")]
    remove_routes: bool,
    /// One of error, warn, info and debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
    /// The form of the log
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
    /// Take over from the pbgpd at the other end of standard input
    #[arg(long, hide = true)]
    take_over: bool,
}

/// Runs pbgpd with the process's arguments.
pub fn pbgpd() -> ExitCode {
    let arguments = pbgp_manual::parse::<Arguments>();
    arguments.log_format.install(arguments.log_level);
    abort_on_panic();
    let code = match run(&arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            match arguments.log_format {
                LogFormat::Text => write_log(inert(&format!("pbgpd: {error:#}\n")).as_bytes()),
                LogFormat::Json | LogFormat::Journal => tracing::error!("{error:#}"),
            }
            ExitCode::FAILURE
        }
    };
    flush_log();
    code
}

fn run(arguments: &Arguments) -> anyhow::Result<()> {
    if arguments.remove_routes {
        return crate::daemon::remove_leftovers(&arguments.config);
    }
    let predecessor = arguments
        .take_over
        .then(Channel::to_predecessor)
        .transpose()?;
    let outcome = run_after(predecessor.as_ref(), arguments);
    if let Some((predecessor, Err(error))) = predecessor.zip(Some(&outcome)) {
        _ = predecessor.send(&Answer::Refused(format!("{error:#}")));
    }
    outcome
}

fn run_after(predecessor: Option<&Channel>, arguments: &Arguments) -> anyhow::Result<()> {
    if !arguments.check {
        spool_log()?;
    }
    let config = Config::load(&arguments.config)?;
    config
        .warnings
        .iter()
        .for_each(|warning| tracing::warn!("{warning}"));
    if arguments.check {
        RankFile::default().load(config.rank_file);
        println!("{}: valid", arguments.config.display());
        return Ok(());
    }
    raise_descriptor_limit();
    crate::sys::map_large_allocations();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(crate::daemon::run(&arguments.config, config, predecessor));
    // A reload may be stuck in reading a file.
    runtime.shutdown_background();
    outcome
}

/// An error may quote a file.
fn inert(text: &str) -> String {
    text.replace(|character| character != '\n' && is_active(character), " ")
}

/// The usual soft limit of 1,024 would stop at a few hundred neighbors.
fn raise_descriptor_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

/// With one thread dead, sessions could stay up while routes stand still. It is safer to go.
fn abort_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        let (thread, backtrace) = (
            std::thread::current(),
            std::backtrace::Backtrace::force_capture(),
        );
        tracing::error!(thread = thread.name(), "{panic}\n{backtrace}");
        flush_log();
        std::process::abort();
    }));
}

//! The subcommands that change something.

use std::io::{self, Write};

use clap::{Args, Subcommand};
use pbgp_control::{Command, NeighborAction, Outcome, Whom};

use super::table::printable;

#[derive(Subcommand)]
pub enum Order {
    /// End a neighbor's session, and start another
    Clear(Farewell),
    /// Ask a neighbor to send its routes again
    Refresh(Target),
    /// End a neighbor's session, and have none until it is enabled or pbgpd is stopped
    Disable(Farewell),
    /// Undo `disable`, or the stop after too many prefixes
    Enable(Target),
    /// Move traffic off a neighbor in both directions, and keep its session (RFC 8326)
    Drain(Target),
    /// Undo `drain`
    Undrain(Target),
    /// Make a neighbor's routes the last resort for a time, as a failed probe does, and keep its session
    Avoid {
        #[command(flatten)]
        target: Target,
        /// For how long, such as 90s or 10m; at most 7 days
        #[arg(long = "for", value_name = "TIME", value_parser = seconds)]
        seconds: u32,
        /// Drain it meanwhile, so that inbound traffic leaves too
        #[arg(long)]
        drain: bool,
    },
    /// End `avoid` early
    Unavoid(Target),
    /// Read the configuration and the rank again, and apply what differs
    Reload {
        /// Only say what would change, and for how many routes and how much traffic
        #[arg(long, conflicts_with = "confirm")]
        dry_run: bool,
        /// Roll back unless `pbgpctl confirm` comes within this time
        #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..=86_400))]
        confirm: Option<u32>,
    },
    /// Keep what `reload --confirm` applied
    Confirm,
    /// Undo what `reload --confirm` applied, now
    Rollback,
    /// Start the installed pbgpd and hand everything over to it, so that no neighbor notices
    Restart,
}

#[derive(Args)]
pub struct Target {
    /// An address, with %INTERFACE if need be; or an AS, a group, an interface or a description
    #[arg(value_name = "NEIGHBOR")]
    neighbor: Whom,
}

#[derive(Args)]
pub struct Farewell {
    #[command(flatten)]
    target: Target,
    /// Tell the neighbor why, in at most 255 bytes
    #[arg(long, value_name = "TEXT")]
    message: Option<String>,
}

/// A bare number is in seconds.
fn seconds(text: &str) -> anyhow::Result<u32> {
    let seconds = text
        .parse()
        .or_else(|_| humantime::parse_duration(text).map(|it| it.as_secs()))?;
    anyhow::ensure!(
        (1..=7 * 86_400).contains(&seconds),
        "the time is from 1 second to 7 days"
    );
    Ok(seconds as u32)
}

impl From<Order> for Command {
    fn from(order: Order) -> Self {
        let on = |Target { neighbor }, action, message| Self::Neighbor {
            name: neighbor,
            action,
            message,
        };
        match order {
            Order::Clear(Farewell { target, message }) => {
                on(target, NeighborAction::Clear, message)
            }
            Order::Disable(Farewell { target, message }) => {
                on(target, NeighborAction::Disable, message)
            }
            Order::Refresh(target) => on(target, NeighborAction::Refresh, None),
            Order::Enable(target) => on(target, NeighborAction::Enable, None),
            Order::Drain(target) => on(target, NeighborAction::Drain, None),
            Order::Undrain(target) => on(target, NeighborAction::Undrain, None),
            Order::Avoid {
                target,
                seconds,
                drain,
            } => on(target, NeighborAction::Avoid { seconds, drain }, None),
            Order::Unavoid(target) => on(target, NeighborAction::Unavoid, None),
            Order::Reload { dry_run, confirm } => Self::Reload {
                dry_run,
                confirm_within: confirm,
            },
            Order::Confirm => Self::Confirm,
            Order::Restart => Self::Restart,
            Order::Rollback => Self::Rollback,
        }
    }
}

/// Returns once the process that has taken over answers.
pub fn restart(client: &pbgp_control::Client) -> anyhow::Result<Outcome> {
    let outcome = client.ask_one(pbgp_control::Request::Do {
        command: Order::Restart.into(),
    })?;
    let began = std::time::Instant::now();
    while let Err(error) = client.ask_one::<pbgp_control::Status>(pbgp_control::Request::Status) {
        anyhow::ensure!(
            began.elapsed() < crate::handover::PATIENCE,
            "the new pbgpd does not answer: {error}"
        );
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    Ok(outcome)
}

pub fn outcome(out: &mut impl Write, outcome: &Outcome) -> io::Result<()> {
    outcome
        .warnings
        .iter()
        .for_each(|warning| eprintln!("warning: {}", printable(warning)));
    (outcome.result.lines()).try_for_each(|line| writeln!(out, "{}", printable(line)))?;
    outcome
        .changes
        .iter()
        .try_for_each(|change| writeln!(out, "  {}", printable(&change.to_string())))?;
    outcome
        .impact
        .iter()
        .try_for_each(|impact| super::traffic::impact(out, impact))
}

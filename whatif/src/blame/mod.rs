//! Which of a router's route changes its IGP caused, after Teixeira, Shaikh, Griffin and Rexford.
//!
//! The logged UPDATEs and IGP costs are replayed through an engine, in the order of their times. A
//! change that follows from a cost alone is a hot-potato change by construction. One that an iBGP
//! neighbor's UPDATE brings is one if a cost change close in time explains it.

mod costs;
mod logs;
mod replay;

use std::net::IpAddr;

use anyhow::{Result, ensure};
pub use costs::{CostChange, Costs};
use ipnet::IpNet;
pub use logs::Logs;
use pbgp_config::Config;
use pbgp_files::Input;
use pbgp_ranking::{CutOff, mrt};
pub use replay::Replay;
use replay::{Shift, Trigger};

use crate::warn;

/// Microseconds since 1970.
pub type Time = i64;

/// By how much a route change may come before its cause. The IGP reaches some routers sooner than
/// others, and the clocks of two logs differ.
const EARLY: Time = 2_000_000;

#[derive(Default)]
pub struct Findings {
    /// Prefixes that gained their first route.
    pub up: usize,
    /// Those that lost their last.
    pub down: usize,
    pub exit_changes: Vec<ExitChange>,
}

pub struct ExitChange {
    pub time: Time,
    pub prefix: IpNet,
    /// The next hop before and after.
    pub exits: [IpAddr; 2],
    /// The index of the cost change that explains it.
    pub cause: Option<usize>,
    /// Unknown where the router itself decided, and no decision log says when.
    pub lag: Option<Time>,
}

/// `peer` is the router, if the UPDATEs are those that it sent to a collector.
pub fn blame(
    logs: &mut Logs,
    config: Option<&Config>,
    peer: Option<IpAddr>,
    window: Time,
) -> Result<Findings> {
    let Logs {
        updates,
        costs,
        decisions,
    } = logs;
    let costs = &*costs;
    let mut replay = Replay::new(config, costs, peer.is_some())?;
    let (mut findings, mut is_heard) = (Findings::default(), false);
    let mut judge = |shift: Shift| {
        let Some(new) = shift.new else {
            findings.down += 1;
            return;
        };
        let decided = decisions.take(
            shift.prefix,
            new.next_hop,
            shift.time,
            shift.time - EARLY..=shift.time + window,
        );
        let Some(old) = shift.old else {
            findings.up += 1;
            return;
        };
        let exits = [old.next_hop, new.next_hop];
        let cause = match shift.trigger {
            Trigger::External => None,
            Trigger::Internal => costs.explain(
                exits,
                old.merits == new.merits,
                shift.time - window..=shift.time + EARLY,
            ),
            Trigger::Cost(index) => costs
                .explain(exits, true, shift.time..=shift.time)
                .or(Some(index)),
        };
        let seen =
            decided.or(Some(shift.time).filter(|_| !matches!(shift.trigger, Trigger::Cost(_))));
        let lag = seen
            .zip(cause)
            .map(|(seen, cause)| seen - costs.changes[cause].time);
        findings.exit_changes.push(ExitChange {
            time: seen.unwrap_or(shift.time),
            prefix: shift.prefix,
            exits,
            cause,
            lag,
        });
    };
    for path in updates.iter() {
        let warnings =
            mrt::read_timed_events(Input::open(path)?, CutOff::Refuse, |time, event| {
                let time = time.as_micros() as Time;
                replay.follow_costs(time, &mut judge);
                is_heard |= replay
                    .handle(time, event, peer, &mut judge)
                    .map_err(|error| error.to_string())?;
                Ok(())
            })?;
        warnings.iter().for_each(warn);
    }
    replay.follow_costs(Time::MAX, &mut judge);
    replay.warn_of_unlogged_next_hops();
    ensure!(
        is_heard,
        "the MRT files have no route {}",
        peer.map_or("with a next hop".into(), |peer| format!("from {peer}"))
    );
    Ok(findings)
}

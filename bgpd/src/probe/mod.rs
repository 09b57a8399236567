//! Probes, on a thread of their own that waits for nothing else and writes no log.
//!
//! The daemon says what to send through which gateway, and acts on the verdicts.

mod packet;
mod prober;
mod socket;

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::sync::mpsc;
use std::time::Duration;

use pbgp_engine::probe::{Lane, Timers, Verdict};
use smart_default::SmartDefault;
use tokio::sync::watch;

use crate::config::NeighborKey;

/// What to send for one neighbor.
#[derive(Clone, PartialEq)]
pub struct Assignment {
    pub timers: Timers,
    /// Each with the source address of its echoes.
    pub lanes: Vec<(Lane, IpAddr)>,
    /// Why a target has no lane.
    pub problem: Option<String>,
    /// It was found dead before this thread knew of it.
    pub has_failed: bool,
}

#[derive(Clone, SmartDefault)]
pub struct ProbeStatus {
    #[default(Verdict::Unknown)]
    pub verdict: Verdict,
    pub interval: Duration,
    pub witnesses: Vec<IpAddr>,
    pub sent: u64,
    pub answered: u64,
    pub failures: u64,
    pub problem: Option<String>,
}

pub type Assignments = BTreeMap<NeighborKey, Assignment>;
pub type Statuses = BTreeMap<NeighborKey, ProbeStatus>;

/// The thread starts with the first assignment.
#[derive(Default)]
pub struct Probes {
    orders: Option<mpsc::Sender<Assignments>>,
    /// Always current, but it wakes its readers only for a new verdict or problem.
    statuses: watch::Sender<Statuses>,
}

impl Probes {
    pub fn subscribe(&self) -> watch::Receiver<Statuses> {
        self.statuses.subscribe()
    }

    pub fn statuses(&self) -> Statuses {
        self.statuses.borrow().clone()
    }

    pub fn assign(&mut self, assignments: Assignments) -> io::Result<()> {
        if self.orders.is_none() && !assignments.is_empty() {
            let ((orders, inbox), statuses) = (mpsc::channel(), self.statuses.clone());
            crate::threads::spawn("probes", move || prober::run(&inbox, &statuses))?;
            self.orders = Some(orders);
        }
        self.orders
            .iter()
            .for_each(|orders| _ = orders.send(assignments.clone()));
        Ok(())
    }
}

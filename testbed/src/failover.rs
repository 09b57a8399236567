//! One failover: load the tables, fail the provider, and wait until everything has recovered.
//!
//! Whatever costs the processor much (decoding UPDATEs, reading logs) is done only while the
//! routers are idle, so that measuring does not compete with what is measured.

use std::time::{Duration, Instant, SystemTime};
use std::{fmt, thread};

use anyhow::{Context, Result, bail};
use pbgp_experiment::FailureKind;
use pbgp_wire::Asn;

use crate::measure::{
    Decisions, Doomed, Exit, KernelWatch, Method, Observation, Paths, Probe, SessionCapture,
    Updates,
};
use crate::network::{Activity, Network};

/// Routers count as idle after this long without work, plus any MRAI between them.
const IDLE: Duration = Duration::from_millis(600);
/// Idle routers that have not converged are given this long, beyond every timer that may be running.
const GRACE: Duration = Duration::from_secs(20);
/// Some networks have no stable state.
const LONGEST_CONVERGENCE: Duration = Duration::from_secs(3600);

/// A stage outlasted the limit that was set for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overtime {
    Load,
    Recovery,
}

impl fmt::Display for Overtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Load => "the load took longer than the limit",
            Self::Recovery => "the recovery took longer than the limit",
        })
    }
}

impl std::error::Error for Overtime {}

/// A network that holds its tables and is idle.
pub struct Loaded<'a> {
    pub network: Network<'a>,
    /// From the first UPDATE until the routers fell idle.
    pub load_time: Duration,
    customers: Vec<Updates<'a>>,
    logs: Vec<(usize, Decisions<'a>)>,
    probes: Vec<Probe>,
    time_limit: Duration,
}

impl<'a> Loaded<'a> {
    /// Has the providers send their tables, and waits until every place that is measured has them.
    /// `time_limit` holds for this, and again for the recovery.
    pub fn load(
        network: Network<'a>,
        probes: Vec<Probe>,
        time_limit: Option<Duration>,
    ) -> Result<Self> {
        let customers = network.customers.iter();
        let customers = customers
            .map(|_| Updates::to_customer(&network.routes.table, doomed(&network)))
            .collect();
        let logs = network.plan.recording_routers().into_iter();
        let logs = logs
            .map(|router| Ok((router, Decisions::open(&network, router)?)))
            .collect::<Result<_>>()?;
        let mut loaded = Self {
            network,
            load_time: Duration::ZERO,
            customers,
            logs,
            probes,
            time_limit: time_limit.unwrap_or(LONGEST_CONVERGENCE),
        };
        let start = Instant::now();
        let fed = loaded.network.feed();
        loaded.network.check_running().and(fed)?;
        let activity = Activity::watch(&loaded.network);
        let idle_since = loaded
            .settle(
                activity,
                (Overtime::Load, start),
                Duration::ZERO,
                Self::lacks_routes,
            )
            .context("the tables did not load")?;
        loaded.load_time = idle_since - start;
        loaded.network.wait_for_detectors()?;
        Ok(loaded)
    }

    /// Fails the provider, and observes the recovery of traffic with these `shares`.
    /// `starting` is told the moment of the failure.
    pub fn fail(
        &mut self,
        shares: &[f64],
        starting: impl FnOnce(Instant),
    ) -> Result<Vec<Observation>> {
        let plan = self.network.plan;
        let experiment = plan.experiment;
        let captures = self.start_captures()?;
        let watch = || {
            KernelWatch::prepare(
                Paths::open(&self.network)?.sparing(&self.network, &self.probes),
                &self.probes,
                experiment.failure.provider,
            )
        };
        let kernel = plan.kernel_routes().then(watch).transpose()?;
        let activity = Activity::watch(&self.network);

        let mut moment = (Instant::now(), SystemTime::now());
        self.network.fail(|now| {
            moment = (now, SystemTime::now());
            kernel.iter().for_each(|kernel| kernel.start(now));
            starting(now);
        })?;
        // A daemon that does not watch its links finds out by the hold timer.
        let hold_time = Duration::from_secs(experiment.hold_time.into());
        self.settle(
            activity,
            (Overtime::Recovery, moment.0),
            hold_time,
            |loaded| loaded.has_not_recovered(kernel.as_ref()),
        )
        .context("the network did not recover")?;

        let name = |router: usize| experiment.routers[router].name.clone();
        let mut seen = Vec::new();
        let outages = kernel
            .map(KernelWatch::finish)
            .transpose()?
            .unwrap_or_default();
        for (&router, outages) in experiment.traffic.enters_at.iter().zip(outages) {
            let observation = Observation::of_probes(name(router), &outages.lost, &self.probes);
            seen.push(observation.with_loops(&outages.looping, &self.probes));
        }
        for (router, decisions) in &self.logs {
            seen.push(Observation::of_all(
                name(*router),
                Method::Decisions,
                &decisions.outages(moment.1),
                shares,
            ));
        }
        for (customer, updates) in experiment.customers.iter().zip(&self.customers) {
            seen.push(Observation::of_all(
                customer.name.clone(),
                Method::Wire,
                &updates.outages(moment.0),
                shares,
            ));
        }
        for (ends, sessions) in experiment.captures.iter().zip(captures) {
            let place = format!("{}>{}", name(ends.from), name(ends.to));
            let mut updates = Updates::to_router(&self.network.routes.table, doomed(&self.network));
            for session in sessions {
                session
                    .finish(|time, message| updates.apply(time, message))
                    .with_context(|| format!("capture {place}"))?;
            }
            seen.push(Observation::of_all(
                place,
                Method::Capture,
                &updates.outages(moment.0),
                shares,
            ));
        }
        Ok(seen)
    }

    fn start_captures(&self) -> Result<Vec<Vec<SessionCapture>>> {
        let (experiment, wiring) = (self.network.plan.experiment, &self.network.wiring);
        let start = |capture: &pbgp_experiment::Capture| {
            let mut neighbors = experiment.neighbors(capture.from).into_iter();
            let neighbor =
                neighbors.find(|it| it.party == pbgp_experiment::Party::Router(capture.to));
            let neighbor = neighbor.context("no BGP session runs where it is to be captured")?;
            let [from, to] = [neighbor.local, neighbor.remote].map(crate::network::Addresses::from);
            let families = self.network.routes.families().into_iter();
            families
                .map(|family| {
                    SessionCapture::start(
                        &wiring.routers[capture.to],
                        from.of(family),
                        to.of(family),
                    )
                })
                .collect()
        };
        experiment.captures.iter().map(start).collect()
    }

    /// Waits until the routers are idle and `unmet` finds nothing amiss, and returns when they last
    /// worked. `timer` is the longest that they may rightly wait, apart from MRAI.
    fn settle(
        &mut self,
        mut activity: Activity,
        (overtime, start): (Overtime, Instant),
        timer: Duration,
        mut unmet: impl FnMut(&mut Self) -> Result<Option<String>>,
    ) -> Result<Instant> {
        let plan = self.network.plan;
        let idle = IDLE + Duration::from_secs(plan.longest_pause().into());
        let mrai = (0..self.network.routers.len())
            .map(|router| plan.mrai(router).ebgp)
            .max();
        let patience = idle + timer + Duration::from_secs(mrai.unwrap_or(0).into()) + GRACE;
        let mut checked: Option<Instant> = None;
        while activity.last_work().duration_since(start) < self.time_limit {
            thread::sleep(Activity::INTERVAL);
            self.network.check_running()?;
            activity.look(&self.network);
            if activity.idle_time() < idle
                || checked.is_some_and(|checked| checked.elapsed() < IDLE)
            {
                continue;
            }
            match unmet(self)? {
                None => return Ok(activity.last_work()),
                Some(lack) if activity.idle_time() > patience => bail!(
                    "the routers have been idle for {} s, but {lack}",
                    patience.as_secs()
                ),
                Some(_) if start.elapsed() > self.time_limit => break,
                Some(_) => checked = Some(Instant::now()),
            }
        }
        Err(overtime).with_context(|| format!("after {} s", self.time_limit.as_secs()))
    }

    fn lacks_routes(&mut self) -> Result<Option<String>> {
        let (plan, experiment) = (self.network.plan, self.network.plan.experiment);
        if let Some(lack) = self.customers_lack(Updates::missing)? {
            return Ok(Some(lack));
        }
        if plan.kernel_routes() {
            let addresses: Vec<_> = self.probes.iter().map(|probe| probe.address).collect();
            for (address, exits) in addresses
                .iter()
                .zip(Paths::open(&self.network)?.exits(&addresses)?)
            {
                let leads_nowhere = |exit: &Exit| !matches!(exit, Exit::Provider(_));
                if let Some(entry) = exits.iter().position(leads_nowhere) {
                    let name = &experiment.routers[experiment.traffic.enters_at[entry]].name;
                    return Ok(Some(format!("no path leads from {name} to {address}")));
                }
                // Either exit works, so only this shows that the routes of the one that is to fail have come.
                let old_exit = experiment.failure.provider;
                let must_carry_all =
                    experiment.failure.runs_bird && experiment.providers[old_exit].share == 1.0;
                if (matches!(experiment.failure.kind, FailureKind::IgpCost { .. })
                    || must_carry_all)
                    && !exits.contains(&Exit::Provider(old_exit))
                {
                    let name = &experiment.providers[old_exit].name;
                    return Ok(Some(format!("no traffic to {address} leaves by {name}")));
                }
            }
        }
        self.logs_lack(Decisions::missing)
    }

    fn has_not_recovered(&mut self, kernel: Option<&KernelWatch>) -> Result<Option<String>> {
        if kernel.is_some_and(|kernel| !kernel.is_done()) {
            return Ok(Some("some kernel routes lead to no other provider".into()));
        }
        match self.customers_lack(Updates::unrecovered)? {
            None => self.logs_lack(Decisions::unrecovered),
            lack => Ok(lack),
        }
    }

    fn customers_lack(&mut self, count: fn(&Updates<'a>) -> usize) -> Result<Option<String>> {
        let customers = self.network.plan.experiment.customers.iter();
        for ((customer, sessions), updates) in customers
            .zip(&mut self.network.customers)
            .zip(&mut self.customers)
        {
            for session in sessions {
                let read = session.read(|time, message| updates.apply(time, message));
                read.and_then(|()| session.check_open())
                    .context(customer.name.clone())?;
            }
            if let lacking @ 1.. = count(updates) {
                return Ok(Some(format!(
                    "{} lacks a route for {lacking} prefixes",
                    customer.name
                )));
            }
        }
        Ok(None)
    }

    fn logs_lack(&mut self, count: fn(&Decisions<'a>) -> usize) -> Result<Option<String>> {
        for (router, decisions) in &mut self.logs {
            decisions.catch_up()?;
            if let lacking @ 1.. = count(decisions) {
                let name = &self.network.plan.experiment.routers[*router].name;
                return Ok(Some(format!("{name} lacks a route for {lacking} prefixes")));
            }
        }
        Ok(None)
    }
}

fn doomed(network: &Network<'_>) -> Doomed {
    let experiment = network.plan.experiment;
    let asn = |provider: usize| Asn(experiment.providers[provider].asn);
    Doomed {
        asns: experiment.failure.lost().map(asn).collect(),
        prefixes: network.lost_prefixes().map(Vec::from),
    }
}

//! An experiment's network, running: a daemon for each router, and scripted providers and customers.

mod activity;
mod failure;
mod link;
mod plan;
mod provider;
mod wiring;

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::thread;

pub use activity::Activity;
use anyhow::{Context, Result, anyhow, ensure};
pub use link::{Link, eventually, host};
use pbgp_experiment::FailureKind;
use pbgp_lab::{
    BfdResponder, Daemon, Neighbor, Router, RouterConfig, Script, scratch_directory, wait_until,
};
use pbgp_ranking::Rank;
use pbgp_wire::Family;
pub use plan::Plan;
use provider::Providers;
use serde_json::Value;
use tempfile::TempDir;
use wiring::Attachment;
pub use wiring::{Addresses, Isolation, Wiring};

use crate::programs::Programs;
use crate::workload::{Routes, policy};

/// A running network. Everything in it ends on drop.
pub struct Network<'a> {
    pub plan: Plan<'a>,
    pub routes: &'a Routes,
    pub routers: Vec<Router>,
    /// For each customer, a BGP session for each family.
    pub customers: Vec<Vec<Neighbor>>,
    pub wiring: Wiring,
    pub files: Files,
    providers: Providers,
    bfd: Option<BfdResponder>,
}

/// The files that routers share with the testbed.
pub struct Files(TempDir);

impl Files {
    fn rank(&self) -> PathBuf {
        self.0.path().join("rank.tsv")
    }

    fn roas(&self) -> PathBuf {
        self.0.path().join("roas.json")
    }

    pub fn decision_log(&self, router: usize) -> PathBuf {
        self.0.path().join(format!("decisions-{router}.tsv"))
    }
}

impl<'a> Network<'a> {
    /// Builds the network and establishes every BGP session. No route has been sent yet.
    pub fn start(
        plan: Plan<'a>,
        routes: &'a Routes,
        rank: &Rank,
        programs: &Programs,
    ) -> Result<Self> {
        Self::start_with(plan, routes, rank, programs, |_, _| {})
    }

    /// The same, where `adjust` may change each router's configuration.
    pub fn start_with(
        plan: Plan<'a>,
        routes: &'a Routes,
        rank: &Rank,
        programs: &Programs,
        adjust: impl Fn(usize, &mut RouterConfig),
    ) -> Result<Self> {
        let (experiment, families) = (plan.experiment, routes.families());
        let wiring = Wiring::build(experiment, plan.isolation, &families)?;
        let files = Files(scratch_directory()?);
        rank.save(files.rank())?;
        if plan.arm.policy {
            policy::write_roas(routes, &files.roas())?;
        }

        let mut routers = Vec::new();
        for (index, router) in experiment.routers.iter().enumerate() {
            let mut config = plan.config(index, &wiring, &families, &files);
            adjust(index, &mut config);
            let started = programs
                .get(plan.daemon(index))?
                .start(&wiring.routers[index], &config);
            let started = started.with_context(|| format!("cannot start {}", router.name))?;
            if plan.has_policy(index) {
                policy::check_loaded(&started)?;
            }
            routers.push(started);
        }
        let providers = Providers::start(plan, routes, &wiring)?;
        let mut customers = Vec::new();
        for (customer, link) in experiment.customers.iter().zip(&wiring.customers) {
            let session = |&family| connect(link, customer.asn, family, wiring.port());
            let sessions = families.iter().map(session).collect::<Result<_>>();
            customers.push(
                sessions.with_context(|| format!("{} cannot reach its router", customer.name))?,
            );
        }
        let network = Self {
            plan,
            routes,
            routers,
            customers,
            bfd: start_bfd(plan, &wiring, &families)?,
            wiring,
            files,
            providers,
        };
        network.wait_for_sessions()?;
        Ok(network)
    }

    /// Has all providers send their tables at once, and returns when the routers have taken them.
    pub fn feed(&self) -> Result<()> {
        send_all(
            self.providers
                .sessions
                .iter()
                .flatten()
                .map(|(session, feed)| (session, &feed.announcements[..])),
        )
    }

    /// By prefix, whether the failure takes it from the provider. `None` if it takes all.
    pub fn lost_prefixes(&self) -> Option<&[bool]> {
        Some(&self.providers.burst.as_ref()?.is_lost)
    }

    /// Waits until BFD and probes, where there are any, are ready to find a failure.
    pub fn wait_for_detectors(&self) -> Result<()> {
        let experiment = self.plan.experiment;
        if experiment.failure.kind == FailureKind::BlackHole {
            let border = &self.routers[experiment.providers[experiment.failure.provider].router];
            let is_ready = |probe: &Value| {
                probe.is_null()
                    || (probe["answered"].as_u64() > Some(10) && probe["witnesses"][0].is_string())
            };
            eventually("the probes to be answered", || {
                let neighbors: Vec<Value> =
                    serde_json::from_str(&border.control("show neighbors --json")?)?;
                let probes = || neighbors.iter().map(|it| &it["probe"]);
                ensure!(
                    probes().all(is_ready) && probes().any(Value::is_object),
                    "they are not"
                );
                Ok(())
            })?;
        }
        Ok(self.bfd.iter().try_for_each(BfdResponder::wait_until_up)?)
    }

    /// How many bytes the customers have been sent so far.
    pub fn bytes_to_customers(&self) -> u64 {
        self.customers
            .iter()
            .flatten()
            .map(Neighbor::received_bytes)
            .sum()
    }

    /// The sum of a `field` in what all routers show of `subject`, if all of them are pbgpd and tell.
    pub fn total(&self, subject: &str, field: &str) -> Option<u64> {
        let held = |router: &Router| -> Option<u64> {
            let shown = router.control(&format!("show {subject} --json")).ok()?;
            match serde_json::from_str(&shown).ok()? {
                serde_json::Value::Array(items) => {
                    items.iter().map(|item| item[field].as_u64()).sum()
                }
                item => item[field].as_u64(),
            }
        };
        let is_all_pbgpd = self.plan.daemons().all(|daemon| daemon == Daemon::Pbgpd);
        is_all_pbgpd.then(|| self.routers.iter().map(held).sum())?
    }

    /// Fails, with the end of its log, if a daemon has ended.
    pub fn check_running(&mut self) -> Result<()> {
        for (router, described) in self.routers.iter_mut().zip(&self.plan.experiment.routers) {
            router
                .check_running()
                .with_context(|| format!("{} has stopped", described.name))?;
        }
        Ok(())
    }

    fn wait_for_sessions(&self) -> Result<()> {
        let experiment = self.plan.experiment;
        for (index, router) in self
            .routers
            .iter()
            .enumerate()
            .filter(|_| self.plan.isolation == Isolation::Namespaces)
        {
            let expected = experiment.neighbors(index).len() * self.routes.families().len();
            let what = format!("the BGP sessions of {}", experiment.routers[index].name);
            wait_until(&what, || activity::bgp_connections(router) >= expected)?;
        }
        Ok(())
    }
}

/// The scripted provider that fails speaks no BFD itself.
fn start_bfd(plan: Plan<'_>, wiring: &Wiring, families: &[Family]) -> Result<Option<BfdResponder>> {
    let link = &wiring.providers[plan.experiment.failure.provider];
    let (Some(timers), Some(ends)) = (plan.bfd(), &link.link) else {
        return Ok(None);
    };
    let peers: Vec<_> = families
        .iter()
        .map(|&family| link.router.of(family))
        .collect();
    let responder = BfdResponder::start(&ends.far, &peers, timers);
    responder
        .map(Some)
        .context("the provider's side of BFD is run by BIRD")
}

fn connect(link: &Attachment, asn: u32, family: Family, port: u16) -> Result<Neighbor> {
    let [_, _, number, host] = link.own.ipv4.octets();
    let script = Script {
        families: family.into(),
        // The router's own, shorter, hold time decides.
        hold_time: u16::MAX,
        ..Script::new(asn, Ipv4Addr::new(198, 18, number, host))
    };
    Ok(script.connect(
        &link.namespace,
        link.own.of(family),
        (link.router.of(family), port),
    )?)
}

fn send_all<'a>(streams: impl Iterator<Item = (&'a Neighbor, &'a [u8])>) -> Result<()> {
    thread::scope(|scope| {
        let senders: Vec<_> = streams
            .map(|(session, bytes)| scope.spawn(move || session.send(bytes)))
            .collect();
        for sender in senders {
            sender
                .join()
                .map_err(|_| anyhow!("a provider's thread panicked"))??;
        }
        Ok(())
    })
}

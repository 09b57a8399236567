//! A table, its traffic and some daemons, ready for any number of runs.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pbgp_experiment::{Arm, Experiment, FailureKind, Mrai};
use pbgp_lab::{Daemon, RouterConfig};
use pbgp_wire::Family;

use crate::failover::Loaded;
use crate::measure::sample;
use crate::network::{Isolation, Network, Plan};
use crate::programs::Programs;
use crate::results::{Conditions, FORMAT_VERSION, Run};
use crate::workload::{Load, Routes, Traffic, model_ro, rank_file};

pub struct Study {
    pub routes: Routes,
    pub traffic: Traffic,
    pub programs: Programs,
    pub seed: u64,
    /// How long a load, or a recovery, may take before the run ends with `failover::Overtime`.
    pub time_limit: Option<Duration>,
}

/// A run, just before its failure.
pub struct Ready<'a> {
    pub seed: u64,
    pub load: Load<'a>,
    pub rank: Vec<usize>,
    pub loaded: Loaded<'a>,
}

impl Study {
    /// Finds what `plans` need, and then reads the table and traffic of the first, which all share.
    pub fn prepare(plans: &[Plan<'_>], pbgpd: Option<&Path>, seed: u64) -> Result<Self> {
        let first = plans.first().context("there is nothing to run")?;
        Self::check(plans)?;
        let programs = Programs::find(plans.iter().flat_map(Plan::daemons), pbgpd)?;
        let mut routes = Routes::load(first.experiment, seed)?;
        if first.isolation == Isolation::Loopback && routes.families().contains(&Family::Ipv6) {
            eprintln!(
                "warning: loopback has one IPv6 address, so the table's IPv6 prefixes are left out"
            );
            routes = routes.ipv4_only()?;
        }
        let arms: Vec<Arm> = plans.iter().map(|plan| plan.arm).collect();
        let traffic = Traffic::load(&first.experiment.traffic, &routes, &arms, seed)?;
        Ok(Self {
            routes,
            traffic,
            programs,
            seed,
            time_limit: None,
        })
    }

    /// Fails if an arm cannot be run or measured in its experiment.
    pub fn check(plans: &[Plan<'_>]) -> Result<()> {
        plans
            .iter()
            .try_for_each(|plan| check_words_apply(plan).and(check_measurable(plan)))
    }

    pub fn conditions(&self) -> Result<Conditions> {
        Ok(Conditions {
            prefixes: self.routes.len(),
            table: self.routes.provenance.clone(),
            traffic: self.traffic.provenance.clone(),
            megabytes_per_second: self.traffic.rate,
            seed: self.seed,
            versions: self.programs.versions()?,
            processors: std::thread::available_parallelism().map_or(1, usize::from),
        })
    }

    /// Builds the network of run `number` and loads it. Runs count from 0, and those of one number
    /// have the same traffic in every arm. `adjust` may change each router's configuration.
    pub fn load<'a>(
        &'a self,
        plan: Plan<'a>,
        number: usize,
        adjust: impl Fn(usize, &mut RouterConfig),
    ) -> Result<Ready<'a>> {
        let seed = self.seed.wrapping_add(number as u64);
        let load = self.traffic.of_run(&self.routes, number, seed);
        let rank = load.rank(plan.arm.rank);
        let probes = sample(&self.routes, &load.shares, &rank, seed);
        let file = rank_file(&self.routes, &load, plan.arm, &rank)?;
        let network = Network::start_with(plan, &self.routes, &file, &self.programs, adjust)?;
        let loaded = Loaded::load(network, probes, self.time_limit)?;
        Ok(Ready {
            seed,
            load,
            rank,
            loaded,
        })
    }

    /// Builds the network, fails its provider, and takes it down again.
    pub fn run(&self, plan: Plan<'_>, number: usize) -> Result<Run> {
        let Ready {
            seed,
            load,
            rank,
            mut loaded,
        } = self.load(plan, number, |_, _| {})?;
        let paths_held = loaded.network.total("neighbors", "received_paths");
        let nexthop_groups = loaded.network.total("status", "nexthop_groups");
        let bytes_before = loaded.network.bytes_to_customers();
        let observations = loaded.fail(&load.shares, |_| {})?;
        let routers = plan.experiment.routers.iter().zip(&loaded.network.routers);
        let memory =
            routers.map(|(described, router)| (described.name.clone(), router.usage().peak_memory));
        Ok(Run {
            format: FORMAT_VERSION,
            arm: plan.arm.to_string(),
            number,
            seed,
            ranked: !rank.is_empty(),
            measured_traffic: load.is_measured(),
            model_ro: model_ro(&load.shares, &rank),
            load_seconds: loaded.load_time.as_secs_f64(),
            peak_memory_bytes: memory.collect(),
            paths_held,
            nexthop_groups,
            failover_bytes: loaded.network.bytes_to_customers() - bytes_before,
            observations,
        })
    }
}

fn check_measurable(plan: &Plan<'_>) -> Result<()> {
    let Plan {
        experiment, arm, ..
    } = plan;
    let Experiment {
        name,
        routers,
        customers,
        captures,
        ..
    } = experiment;
    ensure!(
        arm.rank == Default::default() || (0..routers.len()).any(|router| plan.has_rank(router)),
        "{name}: the arm {arm} has a rank, but no router takes it; mark one with `ranked = true`"
    );
    ensure!(
        experiment.is_plain() || plan.recording_routers().is_empty(),
        "{name}: the arm {arm} needs kernel routes: add +kernel"
    );
    ensure!(
        plan.kernel_routes()
            || !plan.recording_routers().is_empty()
            || !customers.is_empty()
            || !captures.is_empty(),
        "{name}: the arm {arm} has no kernel routes and no decision log to measure; add a customer or a capture"
    );
    Ok(())
}

/// An arm must not bear the name of something that no router does in it.
fn check_words_apply(plan: &Plan<'_>) -> Result<()> {
    let (experiment, arm) = (plan.experiment, plan.arm);
    let pbgpds = || (0..experiment.routers.len()).filter(|&router| plan.runs_pbgpd(router));
    let sessions = || experiment.sessions.iter().map(|session| session.ends);
    let has_ibgp =
        |router| sessions().any(|ends| ends.contains(&router) && experiment.is_internal(ends));
    let border = experiment.providers[experiment.failure.provider].router;
    let needs = [
        (
            arm.fast_reroute,
            pbgpds().next().is_some(),
            "a router that runs pbgpd",
        ),
        (
            arm.fast_reroute,
            plan.kernel_routes(),
            "kernel routes: add +kernel",
        ),
        (
            arm.add_path.is_some(),
            sessions().any(|[from, to]| plan.sends_backups(from, to)),
            "a route reflector that runs pbgpd",
        ),
        (
            arm.add_path.is_some(),
            !experiment
                .captures
                .iter()
                .any(|ends| plan.sends_backups(ends.from, ends.to)),
            "an experiment with no capture from a reflector to its client",
        ),
        (
            arm.best_external,
            pbgpds().any(|router| experiment.is_border(router) && has_ibgp(router)),
            "a border router that runs pbgpd and has iBGP",
        ),
        (
            arm.mrai_exempt,
            pbgpds().any(|router| plan.mrai(router) != Mrai::NONE),
            "a pbgpd with an MRAI: add +mrai",
        ),
        (
            arm.predict,
            pbgpds().next().is_some() && plan.kernel_routes(),
            "a pbgpd with kernel routes",
        ),
        (
            experiment.failure.kind == FailureKind::BlackHole,
            plan.runs_pbgpd(border),
            "pbgpd beside the provider, for its probes",
        ),
        (
            arm.bfd,
            plan.daemon(border).has_bfd(),
            "a daemon with BFD beside the provider",
        ),
        (
            matches!(experiment.failure.kind, FailureKind::IgpCost { .. }),
            plan.daemons().all(Daemon::writes_kernel_routes),
            "daemons that see IGP costs: pbgpd, BIRD or FRR",
        ),
    ];
    for (is_asked, is_met, need) in needs {
        ensure!(
            !is_asked || is_met,
            "{}: the arm {arm} needs {need}",
            experiment.name
        );
    }
    Ok(())
}

/// Tells on standard error which run is under way, and how long the rest may take.
pub struct Progress {
    start: Instant,
    begun: u32,
    total: u32,
}

impl Progress {
    pub fn new(total: usize) -> Self {
        Self {
            start: Instant::now(),
            begun: 0,
            total: total as u32,
        }
    }

    pub fn begin(&mut self, what: impl std::fmt::Display) {
        let each = self.start.elapsed().checked_div(self.begun);
        let left = each.map_or(String::new(), |each| {
            match (each * (self.total - self.begun)).as_secs() {
                seconds @ ..120 => format!(" (about {seconds} s left)"),
                seconds => format!(" (about {} min left)", seconds.div_ceil(60)),
            }
        });
        self.begun += 1;
        eprintln!("[{}/{}] {what}{left}", self.begun, self.total);
    }
}

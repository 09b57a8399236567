//! Every arm of an experiment, in turn and again, with results kept after each run.

use std::path::Path;

use anyhow::{Context, Result};
use pbgp_experiment::{Experiment, TableSource};
use pbgp_lab::Daemon;

use crate::command::{in_namespaces, json};
use crate::network::Plan;
use crate::results::{self, Store, Summary, stamp};
use crate::study::{Progress, Study};

pub fn plans(experiment: &Experiment) -> Vec<Plan<'_>> {
    let plan = |&arm| in_namespaces(experiment, arm);
    experiment.arms.iter().map(plan).collect()
}

/// Makes those of each arm's first `count` runs that `directory` lacks, and writes its reports.
pub fn complete(
    experiment: &Experiment,
    study: &Study,
    count: usize,
    directory: &Path,
) -> Result<Summary> {
    let conditions = study.conditions()?;
    let store = Store::open(directory, setup_of(experiment, study))?;
    let (mut runs, mut pending) = (Vec::new(), Vec::new());
    for number in 0..count {
        for plan in plans(experiment) {
            match store.finished(plan.arm, number) {
                Some(run) => runs.push(run),
                None => pending.push((plan, number)),
            }
        }
    }
    match runs.len() {
        0 => eprintln!("Results go to {}.", directory.display()),
        kept => eprintln!(
            "Resuming: {} holds {kept} finished runs.",
            directory.display()
        ),
    }
    let publish = |runs: &[results::Run]| -> Result<Summary> {
        let summary = Summary::of(experiment, conditions.clone(), &experiment.arms, runs);
        store.write("results.json", &json(&summary)?)?;
        store.write("results.csv", &results::csv(&summary))?;
        store.write("report.html", &results::html(experiment, &summary))?;
        Ok(summary)
    };
    let mut progress = Progress::new(pending.len());
    for (plan, number) in pending {
        let title = format!("{}, arm {}, run {}", experiment.name, plan.arm, number + 1);
        progress.begin(&title);
        let run = study.run(plan, number).context(title)?;
        store.keep(&run)?;
        runs.push(run);
        publish(&runs)?;
    }
    publish(&runs)
}

/// All that a run depends on, apart from its arm and number. Files are known by size and time.
pub fn setup_of(experiment: &Experiment, study: &Study) -> impl std::hash::Hash {
    let table = match &experiment.table {
        TableSource::File(path) => stamp(path),
        TableSource::Generated { .. } => None,
    };
    let traffic = [&experiment.traffic.files, &experiment.traffic.rank_from];
    let traffic = traffic.map(|files| files.iter().map(|file| stamp(file)).collect::<Vec<_>>());
    let pbgpd = study
        .programs
        .get(Daemon::Pbgpd)
        .ok()
        .and_then(|program| stamp(program.path()));
    (
        experiment.source.clone(),
        study.seed,
        study.routes.len(),
        table,
        traffic,
        pbgpd,
    )
}

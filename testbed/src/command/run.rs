//! `run`: the arms of some experiments, with a table and a report for each.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use pbgp_experiment::{Arm, Experiment};

use super::{Setup, json, print, require_namespaces, runs_parser};
use crate::results::{self, outage_grid, summary_grid};
use crate::series::{self, plans};
use crate::study::Study;

#[derive(clap::Args)]
pub struct Run {
    /// Shipped experiments (see `list`), or TOML files
    #[arg(value_name = "EXPERIMENT", required = true)]
    experiments: Vec<PathBuf>,
    #[command(flatten)]
    setup: Setup,
    /// Arms or sets of arms, such as none,1000,1000+everywhere or sampling [default: the experiment's]
    #[arg(long, value_name = "ARM,...", value_delimiter = ',')]
    arms: Vec<String>,
    /// Do not add each arm's baseline, which RO needs
    #[arg(long)]
    no_baselines: bool,
    /// How many times to run each arm; intervals need at least two
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = runs_parser())]
    runs: usize,
    /// The traffic at the time of the failure: captures, or one rank file
    #[arg(long, value_name = "FILE", num_args = 1..)]
    traffic: Vec<PathBuf>,
    /// The earlier traffic that ranks are made from: captures, or one rank file
    #[arg(long, value_name = "FILE", num_args = 1.., requires = "traffic")]
    rank_from: Vec<PathBuf>,
    /// Where results go. Runs that it holds from the same setup are kept [default: results/NAME-N, a new one]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
}

impl Run {
    pub fn execute(self) -> Result<()> {
        let experiments = self.experiments.iter().map(|name| self.experiment(name));
        let experiments = experiments.collect::<Result<Vec<_>>>()?;
        for (index, experiment) in experiments.iter().enumerate() {
            let name = &experiment.name;
            ensure!(
                experiments[..index].iter().all(|other| other.name != *name),
                "two experiments are named {name}"
            );
            Study::check(&plans(experiment))?;
        }
        require_namespaces()?;
        experiments
            .iter()
            .try_for_each(|experiment| self.run(experiment))
    }

    fn run(&self, experiment: &Experiment) -> Result<()> {
        let plans = plans(experiment);
        let is_alone = self.experiments.len() == 1;
        let study = Study::prepare(&plans, self.setup.pbgpd.as_deref(), self.setup.seed)?;
        let directory = match &self.out {
            Some(out) if is_alone => out.clone(),
            Some(out) => out.join(&experiment.name),
            None => new_directory(&experiment.name),
        };
        if is_alone {
            eprintln!(
                "After an interruption, --out {} resumes.",
                directory.display()
            );
        }
        let summary = series::complete(experiment, &study, self.runs, &directory)?;
        eprintln!("The report is {}.", directory.join("report.html").display());
        if self.json {
            print(json(&summary)?)
        } else {
            if !is_alone {
                print(format_args!("\n== {} ==\n", experiment.name))?;
            }
            let caveat = results::caveat(experiment).map(|text| format!("\n{text}\n"));
            print(format_args!(
                "{}\n\n{}\n{}{}",
                summary.conditions,
                summary_grid(&summary),
                outage_grid(&summary),
                caveat.unwrap_or_default()
            ))
        }
    }

    fn experiment(&self, name: &Path) -> Result<Experiment> {
        let mut experiment = self.setup.open(name)?;
        if !self.arms.is_empty() {
            let sets = self.arms.iter().map(|text| Arm::parse_set(text));
            experiment.arms = sets
                .collect::<Result<Vec<_>, _>>()
                .context("--arms")?
                .concat();
        }
        let asked = std::mem::take(&mut experiment.arms);
        experiment.arms = Arm::with_baselines(&asked);
        experiment
            .arms
            .retain(|arm| !self.no_baselines || asked.contains(arm));
        if !self.traffic.is_empty() {
            experiment.traffic.files.clone_from(&self.traffic);
            experiment.traffic.rank_from.clone_from(&self.rank_from);
        }
        Ok(experiment)
    }
}

fn new_directory(name: &str) -> PathBuf {
    let mut candidates = (1..).map(|number: u64| PathBuf::from(format!("results/{name}-{number}")));
    candidates.find(|path| !path.exists()).unwrap_or_default()
}

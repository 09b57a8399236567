//! `simulate`: the model, checked by drawing samples and ranking them.

use std::io::{self, Write};

use anyhow::Result;
use pbgp_ranking::synthetic::{self, drawn_ro};
use serde::Serialize;

use super::model::{Scenario, ScenarioOptions};
use crate::output::{Columns, Report, grouped, ratio};
use crate::spread::Spread;

/// The paper's advice: 1,000 packets a second for a day.
const DEFAULT_SAMPLES: u64 = 86_400_000;

#[derive(clap::Args)]
#[command(mut_arg("samples", |samples| samples.help("How many packets each rank is made from [default: 86.4M]")))]
pub struct Arguments {
    #[command(flatten)]
    scenario: ScenarioOptions,
    /// How many ranks to draw
    #[arg(long, value_name = "N", default_value_t = 40, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    draws: u32,
    /// Equal seeds give equal results
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

#[derive(Serialize)]
pub struct Simulation {
    #[serde(flatten)]
    scenario: Scenario,
    draws: u32,
    seed: u64,
    /// The mean over the draws.
    ro: f64,
    spread: Spread,
    model_ro: f64,
    /// `ro / model_ro - 1`
    deviation: f64,
}

impl Arguments {
    pub fn run(self) -> Result<Simulation> {
        let mut scenario = self.scenario.load()?;
        let samples = *scenario.samples.get_or_insert(DEFAULT_SAMPLES);
        let mut rng = synthetic::rng(self.seed);
        let spread = Spread::of((0..self.draws).map(|_| {
            drawn_ro(
                &scenario.bytes,
                &scenario.packets,
                scenario.prefixes,
                samples,
                &mut rng,
            )
        }));
        let model_ro = scenario.ro(Some(samples as f64));
        Ok(Simulation {
            scenario,
            draws: self.draws,
            seed: self.seed,
            ro: spread.mean,
            spread,
            model_ro,
            deviation: spread.mean / model_ro - 1.0,
        })
    }
}

impl Report for Simulation {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "{}\n", self.scenario.description)?;
        let mut facts = Columns::new("<>");
        facts.fact(
            "packets sampled",
            grouped(self.scenario.samples.unwrap_or(DEFAULT_SAMPLES)),
        );
        facts.fact("draws", grouped(self.draws));
        facts.fact("simulated RO", ratio(self.ro));
        facts.fact("standard deviation", ratio(self.spread.sd));
        facts.fact("model RO", ratio(self.model_ro));
        facts.fact(
            "deviation from the model",
            format_args!("{:+.2}%", self.deviation * 100.0),
        );
        facts.write(out)
    }
}

//! `change`: a network before and after.

use std::path::PathBuf;

use anyhow::{Result, bail};
use pbgp_experiment::Description;
use pbgp_report::{Grid, figure};
use serde_json::{Value, json};

use super::case::{Case, Input};
use super::document::{Document, Output};
use super::measured::Measured;
use super::parts::{self, Estimate, LOSS_COLUMNS, count, mbps, percent};
use crate::impact::{Impact, Kind, State};
use crate::network::Network;
use crate::network::edit::Edits;
use crate::solver::{Order, Solver};
use crate::topology::Topology;

#[derive(clap::Args)]
pub struct Change {
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    edits: Edits,
    #[command(flatten)]
    estimate: Estimate,
    /// Set the estimate beside the results.json of a testbed run of this experiment
    #[arg(long, value_name = "FILE", conflicts_with = "upgraded")]
    measured: Option<PathBuf>,
    #[command(flatten)]
    pub output: Output,
}

impl Change {
    pub fn run(&self) -> Result<Document> {
        let description = self.input.describe()?;
        let edits = match (&description, self.edits.describe().is_empty()) {
            (Description::Experiment(experiment), true) => Edits::of_failure(experiment),
            _ if self.measured.is_some() => {
                bail!("--measured is for an experiment, with its own failure and no other change")
            }
            (_, true) => bail!("name a change, such as --fail or --cost; see --help"),
            (_, false) => self.edits.clone(),
        };
        let measured = self.measured.as_deref().map(Measured::load).transpose()?;
        let case = self.input.open(description, &edits, true)?;
        let (traffic, classes) = (&case.traffic, case.classes());
        let (old, new) = (
            case.original.as_ref().unwrap_or(&case.network),
            &case.network,
        );
        let topologies = [
            Topology::new(old, Vec::new()),
            Topology::new(new, case.failed.clone()),
        ];
        let solver = Solver::new(old, traffic, &classes);
        let (before, after) = if case.original.is_some() {
            (
                solver.reach(&topologies[0], Order::Forward)?,
                Solver::new(new, traffic, &classes).reach(&topologies[1], Order::Forward)?,
            )
        } else {
            let (before, mut after) =
                solver.solve(&topologies[0], &topologies[1..], Order::Forward)?;
            (before, after.remove(0))
        };
        let mut document = case.document(Some(&classes));
        for (when, network, solution) in [
            (" before the change", old, &before),
            (" after the change", new, &after),
        ] {
            if parts::oscillates(
                &mut document,
                when,
                network,
                &solution.unsettled,
                traffic,
                Some(&classes),
            ) {
                return Ok(document);
            }
        }

        let states = [
            State {
                topology: &topologies[0],
                solution: &before,
            },
            State {
                topology: &topologies[1],
                solution: &after,
            },
        ];
        let impact = Impact::new(states, traffic, &classes);
        if self.output.has_drawings() {
            super::drawings::topology(&mut document, &topologies[1], &impact.loads[1]);
        }
        show_kinds(&mut document, &impact, traffic.total());
        show_loads(&mut document, &case, &impact);
        document.table(
            "Possible transient loops",
            parts::loops_grid(new, &impact),
            "",
        );
        document.field("loops", parts::loops_json(new, &impact));
        if !case.failed.is_empty() {
            show_unprotected(&mut document, new, &impact);
            self.show_losses(&mut document, &case, &impact)?;
        }
        if let Some(measured) = measured {
            measured.show(
                &mut document,
                &case,
                &impact.exposures,
                self.estimate.timing,
            )?;
        }
        Ok(document)
    }

    fn show_losses(&self, document: &mut Document, case: &Case, impact: &Impact) -> Result<()> {
        let (arms, timing) = (self.estimate.arms(&case.network)?, self.estimate.timing);
        let (mut grid, mut entries) = (Grid::new(&["entering at"], &LOSS_COLUMNS), Vec::new());
        for ingress in &case.traffic.ingresses {
            let name = &case.network.routers[ingress.router].name;
            let losses = arms
                .each_ref()
                .map(|arm| impact.exposures.loss_at(ingress.router, false, arm, timing));
            if losses[0] > 0.0 {
                grid.add(&[name], losses.map(figure));
            }
            entries.push((name.clone(), parts::losses_json(losses)));
        }
        let losses = arms
            .each_ref()
            .map(|arm| impact.exposures.loss(arm, timing));
        if grid.rows.len() > 1 {
            grid.add(&[&"all"], losses.map(figure));
        }
        document.table("Estimated loss until the routers have recovered", grid, "");
        document.field("loss_mb", parts::losses_json(losses));
        document.field("loss_mb_by_ingress", Value::from_iter(entries));
        document.field("timing", json!(timing));
        Ok(())
    }
}

fn show_kinds(document: &mut Document, impact: &Impact, total: f64) {
    let mut grid = Grid::new(&["change"], &["routes", "Mbit/s", "of traffic"]);
    for (kind, tally) in Kind::ALL.into_iter().zip(impact.kinds) {
        grid.add(
            &[&kind.name()],
            [
                count(tally.prefixes),
                figure(mbps(tally.rate)),
                percent(tally.rate / total),
            ],
        );
    }
    document.table("By class of change", grid, "");
    document.field("changes", parts::kinds_json(impact));
}

fn show_loads(document: &mut Document, case: &Case, impact: &Impact) {
    let [before, after] = impact
        .loads
        .each_ref()
        .map(|loads| parts::channels(&case.network, loads));
    let mut pairs: Vec<_> = before.iter().zip(&after).collect();
    let entry = |&(old, new): &(&parts::Channel, &parts::Channel)| json!({ "from": new.from, "to": new.to, "capacity_mbps": new.capacity, "before_mbps": old.mbps, "after_mbps": new.mbps });
    document.field("links", pairs.iter().map(entry).collect::<Value>());
    document.field("traffic", json!({ "before": parts::outcome_json(&impact.loads[0]), "after": parts::outcome_json(&impact.loads[1]) }));
    super::drawings::loads(document, &pairs);
    pairs.sort_by(|(a, b), (c, d)| (d.mbps - c.mbps).total_cmp(&(b.mbps - a.mbps)));
    let mut grid = Grid::new(
        &["from", "to"],
        &["Mbit/s before", "after", "of capacity before", "after"],
    );
    for (old, new) in pairs
        .into_iter()
        .filter(|(old, new)| (old.mbps - new.mbps).abs() > 1e-9 * old.mbps)
    {
        let used = [old, new].map(|channel| percent(channel.utilisation().unwrap_or(f64::NAN)));
        grid.add(
            &[&new.from, &new.towards()],
            [figure(old.mbps), figure(new.mbps)].into_iter().chain(used),
        );
    }
    document.table("Links whose load changes", grid, "");
    if !case.traffic.ingresses.is_empty() {
        let [before, after] = impact.loads.each_ref().map(parts::outcome_text);
        document.text(format!("Before: {before}\nAfter:  {after}"));
    }
}

fn show_unprotected(document: &mut Document, network: &Network, impact: &Impact) {
    let mut grid = Grid::new(&["router"], &["prefixes", "Mbit/s"]);
    for (router, tally) in parts::unprotected(impact) {
        grid.add(
            &[&network.routers[router].name],
            [count(tally.prefixes), figure(mbps(tally.rate))],
        );
    }
    document.table("Routers left without a backup", grid, "");
    document.field("without_backup", parts::unprotected_json(network, impact));
}

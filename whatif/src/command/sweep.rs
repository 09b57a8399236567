//! `sweep`: every single failure, and the order in which to upgrade routers.

use anyhow::Result;
use pbgp_plot::{Axis, BarChart, LinePlot, Series};
use pbgp_report::{Grid, figure};
use serde_json::{Value, json};

use super::case::{Case, Input};
use super::document::{Document, Output};
use super::parts::{self, Channel, Estimate, LOSS_COLUMNS, count, mbps, percent, some_of};
use crate::classes::Classes;
use crate::impact::{Impact, Kind, Stage, Start, State, upgrade_order};
use crate::network::edit::Edits;
use crate::network::{Element, Network};
use crate::parallel::in_parallel;
use crate::solver::{Order, Solver, Unsettled};
use crate::topology::Topology;

/// Failures in the report's chart.
const CHARTED: usize = 8;

#[derive(clap::Args)]
pub struct Sweep {
    #[command(flatten)]
    pub input: Input,
    #[command(flatten)]
    pub edits: Edits,
    #[command(flatten)]
    pub estimate: Estimate,
    #[command(flatten)]
    pub output: Output,
}

struct Failure<'a> {
    element: Element,
    impact: Impact,
    /// With no rank, with the rank, and with fast reroute.
    losses: [f64; 3],
    unsettled: &'a Unsettled,
}

impl Sweep {
    pub fn run(&self) -> Result<Document> {
        let case = self
            .input
            .open(self.input.describe()?, &self.edits, false)?;
        let (network, traffic, classes) = (&case.network, &case.traffic, case.classes());
        let (arms, timing) = (self.estimate.arms(network)?, self.estimate.timing);
        let start = Topology::new(network, case.failed.clone());
        let elements: Vec<_> = network
            .elements()
            .filter(|&element| start.is_up(element))
            .collect();
        let topologies = in_parallel(&elements, |&element| {
            Topology::new(network, [&case.failed[..], &[element]].concat())
        });
        let (intact, solutions) =
            Solver::new(network, traffic, &classes).solve(&start, &topologies, Order::Forward)?;
        let mut document = case.document(Some(&classes));
        if parts::oscillates(
            &mut document,
            "",
            network,
            &intact.unsettled,
            traffic,
            Some(&classes),
        ) {
            return Ok(document);
        }

        let before = State {
            topology: &start,
            solution: &intact,
        };
        let shared = Start::for_many(before);
        let mut failures = in_parallel(&Vec::from_iter(0..elements.len()), |&index| {
            let solution = &solutions[index];
            let topology = &topologies[index];
            let impact = Impact::since(&shared, State { topology, solution }, traffic, &classes);
            let losses = arms
                .each_ref()
                .map(|arm| impact.exposures.loss(arm, timing));
            Failure {
                element: elements[index],
                impact,
                losses,
                unsettled: &solution.unsettled,
            }
        });
        failures.sort_by(|a, b| {
            let by_traffic = (b.impact.affected() as f32).total_cmp(&(a.impact.affected() as f32));
            by_traffic.then(b.changed_routes().cmp(&a.changed_routes()))
        });
        if self.output.has_drawings() {
            let loads = &Impact::steady(before, traffic, &classes).loads[1];
            super::drawings::topology(&mut document, &start, loads);
        }
        document.field("timing", json!(timing));
        document.field(
            "failures",
            failures
                .iter()
                .map(|failure| failure.json(&case, &classes))
                .collect::<Value>(),
        );
        show_failures(&mut document, network, &failures, traffic.total());
        let named = failures
            .iter()
            .map(|failure| (failure.name(network), &failure.impact));
        super::drawings::classes(&mut document, named);
        show_risks(&mut document, network, &failures);

        let exposures: Vec<_> = failures
            .iter()
            .map(|failure| &failure.impact.exposures)
            .collect();
        let unranked = failures
            .iter()
            .fold(0.0, |sum, failure| sum + failure.losses[0]);
        let stages = if unranked > 0.0 {
            upgrade_order(&exposures, network.routers.len(), timing)
        } else {
            Vec::new()
        };
        show_upgrades(&mut document, network, &stages, unranked);
        Ok(document)
    }
}

impl Failure<'_> {
    fn kind(&self) -> &'static str {
        match self.element {
            Element::Router(_) => "router",
            Element::Link(_) => "link",
            Element::Peering(_) => "peering",
        }
    }

    fn name(&self, network: &Network) -> String {
        format!("{} {}", self.kind(), network.name(self.element))
    }

    fn changed_routes(&self) -> usize {
        self.impact.kinds[..Kind::None as usize]
            .iter()
            .map(|tally| tally.prefixes)
            .sum()
    }

    /// Megabytes a second that no longer arrive, even once BGP has converged.
    fn cut_off(&self) -> f64 {
        let [before, after] = self
            .impact
            .loads
            .each_ref()
            .map(|loads| loads.dropped + loads.looping);
        (after - before).max(0.0)
    }

    /// The fullest link afterwards, of those whose capacity is known.
    fn fullest<'a>(&self, network: &'a Network) -> Option<(Channel<'a>, f64)> {
        let channels = parts::channels(network, &self.impact.loads[1]).into_iter();
        let used =
            channels.filter_map(|channel| channel.utilisation().map(|share| (channel, share)));
        used.filter(|&(_, share)| share > 0.0)
            .max_by(|(_, a), (_, b)| a.total_cmp(b))
    }

    fn json(&self, case: &Case, classes: &Classes) -> Value {
        let network = &case.network;
        json!({
            "kind": self.kind(),
            "name": network.name(self.element),
            "affected_mbps": mbps(self.impact.affected()),
            "cut_off_mbps": mbps(self.cut_off()),
            "changes": parts::kinds_json(&self.impact),
            "fullest_link": self.fullest(network).map(|(channel, share)| json!({ "from": channel.from, "to": channel.to, "utilisation": share })),
            "without_backup": parts::unprotected_json(network, &self.impact),
            "loops": parts::loops_json(network, &self.impact),
            "loss_mb": parts::losses_json(self.losses),
            "oscillations": parts::oscillations_json(network, self.unsettled, &case.traffic, Some(classes)),
        })
    }
}

fn show_failures(document: &mut Document, network: &Network, failures: &[Failure], total: f64) {
    let titles = [
        &["routes", "Mbit/s", "of traffic", "cut off Mbit/s"],
        &LOSS_COLUMNS[..],
        &["fullest link"],
    ]
    .concat();
    let mut grid = Grid::new(&["failure"], &titles);
    let harmful: Vec<_> = failures
        .iter()
        .filter(|failure| failure.changed_routes() > 0)
        .collect();
    for failure in &harmful {
        let affected = failure.impact.affected();
        let figures = [
            count(failure.changed_routes()),
            figure(mbps(affected)),
            percent(affected / total),
            figure(mbps(failure.cut_off())),
        ];
        let fullest = failure.fullest(network).map(|(channel, share)| {
            format!("{}>{} {}", channel.from, channel.towards(), percent(share))
        });
        grid.add(
            &[&failure.name(network)],
            figures
                .into_iter()
                .chain(failure.losses.map(figure))
                .chain([fullest.unwrap_or("-".into())]),
        );
    }
    let harmless = match failures.len() - harmful.len() {
        0 => String::new(),
        more => format!("Failures that change no route: {more}. "),
    };
    if total == 0.0 {
        grid.header.truncate(2);
        grid.rows.iter_mut().for_each(|row| row.truncate(2));
        let note = harmless + "Loads and losses need traffic: see --traffic.";
        return document.table("Failures, by the routes affected", grid, &note);
    }
    let note = harmless
        + "MB is the estimated loss until the routers have recovered; what is cut off stays lost.";
    document.table("Failures, by the traffic affected", grid, &note);

    let mut costly: Vec<_> = failures
        .iter()
        .filter(|failure| failure.losses[0] > 0.0)
        .collect();
    costly.sort_by(|a, b| b.losses[0].total_cmp(&a.losses[0]));
    let mut chart = BarChart::new(
        "The costliest failures",
        Axis::linear("Estimated loss (MB)"),
    );
    for failure in costly.iter().take(CHARTED) {
        for (arm, loss) in ["no rank", "rank", "fast reroute"]
            .into_iter()
            .zip(failure.losses)
        {
            chart = chart.bar(&network.name(failure.element), arm, loss);
        }
    }
    if !costly.is_empty() {
        document.drawing("Estimated loss", chart.to_svg(), "");
    }
}

fn show_risks(document: &mut Document, network: &Network, failures: &[Failure]) {
    let mut grid = Grid::new(
        &[
            "failure",
            "routers left without a backup",
            "possible transient loops",
        ],
        &[],
    );
    let mut oscillating = Grid::new(&["failure", "prefix", "routers"], &[]);
    for failure in failures {
        let routers: Vec<_> = parts::unprotected(&failure.impact)
            .into_iter()
            .map(|(router, _)| router)
            .collect();
        let loops: Vec<_> = (parts::loops(&failure.impact).into_iter())
            .map(|(routers, _)| format!("({})", some_of(&parts::names(network, routers), 4)))
            .collect();
        if !routers.is_empty() || !loops.is_empty() {
            grid.add(
                &[
                    &failure.name(network),
                    &some_of(&parts::names(network, &routers), 8),
                    &some_of(&loops, 3),
                ],
                [],
            );
        }
        for (prefix, routers) in failure.unsettled.iter().take(3) {
            let routers = parts::names(network, &Vec::from_iter(routers.keys().copied()));
            oscillating.add(&[&failure.name(network), prefix, &routers.join(" ")], []);
        }
    }
    document.table(
        "Risks, the worst of each failure first",
        grid,
        "`change --fail` gives all of one failure, with figures.",
    );
    document.converges = oscillating.rows.is_empty();
    document.field("converges", document.converges);
    document.table(
        "Failures after which BGP never converges",
        oscillating,
        "Their figures above show a passing moment.",
    );
}

fn show_upgrades(document: &mut Document, network: &Network, stages: &[Stage], unranked: f64) {
    let mut grid = Grid::new(
        &["upgrade"],
        &["rank MB", "saved", "fast reroute MB", "saved"],
    );
    let mut entries = Vec::new();
    for (stage, number) in stages.iter().zip(1..) {
        let (name, losses) = (
            &network.routers[stage.router].name,
            [stage.loss_with_rank, stage.loss_with_fast_reroute],
        );
        grid.add(
            &[&format!("{number}. {name}")],
            losses
                .into_iter()
                .flat_map(|loss| [figure(loss), percent(1.0 - loss / unranked)]),
        );
        entries.push(json!({ "router": name, "loss_mb": parts::losses_json([unranked, losses[0], losses[1]]) }));
    }
    document.field("upgrade_order", entries);
    if stages.is_empty() {
        document
            .text("No failure interrupts traffic that recovers, so there is no order of upgrades.");
        return;
    }
    let series = |name, loss: fn(&Stage) -> f64| {
        let losses = std::iter::once(unranked).chain(stages.iter().map(loss));
        Series::line(
            name,
            losses
                .zip(0..)
                .map(|(loss, routers)| (f64::from(routers), loss)),
        )
        .marked()
    };
    let plot = LinePlot::new(
        "Loss over all failures",
        Axis::linear("Routers upgraded"),
        Axis::linear("Estimated loss (MB)").including(0.0),
    )
    .series(series("rank", |stage| stage.loss_with_rank))
    .series(series("fast reroute", |stage| stage.loss_with_fast_reroute));
    document.drawing("What upgrades save", plot.to_svg(), "");
    let note = format!(
        "The loss that is left over all failures, each counted once, of {} MB with no rank.",
        figure(unranked)
    );
    document.table("The order in which to upgrade routers", grid, &note);
}

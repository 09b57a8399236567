//! `solve`: every router's routes, and every link's load.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use ipnet::IpNet;
use pbgp_report::{Grid, figure};
use serde_json::{Value, json};

use super::case::{Case, Input};
use super::document::{Document, Output};
use super::parts::{self, count, percent};
use crate::classes::Classes;
use crate::forwarding::{Fate, Forwarding};
use crate::impact::{Impact, State};
use crate::network::Network;
use crate::network::edit::Edits;
use crate::numbering::Numbering;
use crate::solver::{Order, Row, Solution, Solver};
use crate::topology::Topology;

pub const DEFAULT_ORDERS: u16 = 2;

#[derive(clap::Args)]
pub struct Solve {
    #[command(flatten)]
    pub input: Input,
    /// List every router's route for every prefix, which --json always does
    #[arg(long)]
    pub list: bool,
    /// How many orders of messages to try, in search of a second stable state
    #[arg(long, value_name = "N", default_value_t = DEFAULT_ORDERS, value_parser = clap::value_parser!(u16).range(1..=1000))]
    pub orders: u16,
    #[command(flatten)]
    pub edits: Edits,
    #[command(flatten)]
    pub output: Output,
}

/// Prefixes that every router routes alike.
struct Alike {
    row: Arc<Row>,
    fates: Vec<Fate>,
    prefixes: Vec<IpNet>,
}

impl Solve {
    pub fn run(&self) -> Result<Document> {
        let case = self
            .input
            .open(self.input.describe()?, &self.edits, false)?;
        let (network, traffic, classes) = (&case.network, &case.traffic, case.classes());
        let solver = Solver::new(network, traffic, &classes);
        let topology = Topology::new(network, case.failed.clone());
        let solution = solver.reach(&topology, Order::Forward)?;
        let mut document = case.document(Some(&classes));
        if parts::oscillates(
            &mut document,
            "",
            network,
            &solution.unsettled,
            traffic,
            Some(&classes),
        ) {
            return Ok(document);
        }
        let others = (1..self.orders).map(|number| {
            if number == 1 {
                Order::Backward
            } else {
                Order::Random(number.into())
            }
        });
        let mut doubts = BTreeMap::<usize, Vec<usize>>::new();
        for order in others {
            note_doubts(&mut doubts, &solution, &solver.reach(&topology, order)?);
        }
        show_doubts(&mut document, &doubts, &case, &classes);

        let state = State {
            topology: &topology,
            solution: &solution,
        };
        let impact = Impact::steady(state, traffic, &classes);
        if self.output.has_drawings() {
            super::drawings::topology(&mut document, &topology, &impact.loads[1]);
        }
        let alike = group(&case, &classes, state);
        show_routers(&mut document, network, &alike, traffic.prefixes.len());
        show_loads(&mut document, &case, &impact);
        document.table(
            "Forwarding loops",
            parts::loops_grid(network, &impact),
            "These last: each router sends along its own route.",
        );
        document.field("loops", parts::loops_json(network, &impact));
        if self.output.json {
            document.field(
                "routes",
                alike
                    .iter()
                    .map(|alike| alike_json(network, alike))
                    .collect::<Value>(),
            );
        }
        if self.list {
            document.table("Routes", list(network, &alike), "");
        }
        Ok(document)
    }
}

/// Adds, by class, the routers that end otherwise in `other`.
fn note_doubts(doubts: &mut BTreeMap<usize, Vec<usize>>, solution: &Solution, other: &Solution) {
    for (class, (ours, theirs)) in solution.rows.iter().zip(&other.rows).enumerate() {
        for router in (0..ours.routes.len()).filter(|&router| ours.differs_at(theirs, router)) {
            let routers = doubts.entry(class).or_default();
            if let Err(place) = routers.binary_search(&router) {
                routers.insert(place, router);
            }
        }
    }
}

fn show_doubts(
    document: &mut Document,
    doubts: &BTreeMap<usize, Vec<usize>>,
    case: &Case,
    classes: &Classes,
) {
    let (mut grid, mut entries) = (
        Grid::new(&["prefix", "routers"], &["prefixes alike"]),
        Vec::new(),
    );
    for (&class, routers) in doubts {
        let class = &classes.classes[class];
        let (prefix, routers) = (
            case.traffic.prefixes[class.sample],
            parts::names(&case.network, routers),
        );
        grid.add(&[&prefix, &routers.join(" ")], [count(class.prefixes)]);
        entries.push(json!({ "prefix": prefix, "prefixes": class.prefixes, "routers": routers }));
    }
    document.table(
        "More than one stable state",
        grid,
        "These routes depend on the order of messages. One outcome follows.",
    );
    document.field("several_outcomes", entries);
}

fn group(case: &Case, classes: &Classes, state: State) -> Vec<Alike> {
    let mut groups = Numbering::default();
    let group_of: Vec<_> = (state.solution.rows.iter())
        .map(|row| {
            let choices: Vec<_> = (0..row.routes.len())
                .map(|router| {
                    row.route(router)
                        .map(|route| (route.choice(), route.next_hop))
                })
                .collect();
            groups.number_with(&choices, || Alike {
                row: Arc::clone(row),
                fates: Forwarding::new(row, state.topology).fates(&case.network),
                prefixes: Vec::new(),
            })
        })
        .collect();
    for (&prefix, &class) in case.traffic.prefixes.iter().zip(&classes.class_of) {
        groups.values[group_of[class as usize]]
            .prefixes
            .push(prefix);
    }
    groups.values
}

fn exits<'a>(network: &'a Network, fate: &Fate) -> Vec<&'a str> {
    fate.exits
        .iter()
        .map(|&exit| network.exit_name(exit))
        .collect()
}

fn show_routers(document: &mut Document, network: &Network, alike: &[Alike], prefixes: usize) {
    let (mut grid, mut entries) = (
        Grid::new(&["router", "prefixes by exit"], &["routes", "no route"]),
        Vec::new(),
    );
    for (router, described) in network.routers.iter().enumerate() {
        let (mut routes, mut by_exit) = (0, BTreeMap::<_, usize>::new());
        for alike in alike
            .iter()
            .filter(|alike| alike.row.route(router).is_some())
        {
            routes += alike.prefixes.len();
            for exit in exits(network, &alike.fates[router]) {
                *by_exit.entry(exit).or_default() += alike.prefixes.len();
            }
        }
        let mut largest: Vec<_> = by_exit.iter().collect();
        largest.sort_by_key(|&(_, &prefixes)| std::cmp::Reverse(prefixes));
        let words: Vec<_> = largest
            .iter()
            .map(|&(exit, &prefixes)| format!("{exit}={}", count(prefixes)))
            .collect();
        grid.add(
            &[&described.name, &parts::some_of(&words, 6)],
            [count(routes), count(prefixes - routes)],
        );
        entries.push(json!({ "name": described.name, "routes": routes, "exits": by_exit }));
    }
    document.table("Routers", grid, "");
    document.field("routers", entries);
}

fn show_loads(document: &mut Document, case: &Case, impact: &Impact) {
    let loads = &impact.loads[1];
    let mut channels = parts::channels(&case.network, loads);
    let entry = |channel: &parts::Channel| json!({ "from": channel.from, "to": channel.to, "capacity_mbps": channel.capacity, "mbps": channel.mbps });
    document.field("links", channels.iter().map(entry).collect::<Value>());
    document.field("traffic", parts::outcome_json(loads));
    channels.sort_by(|a, b| {
        b.utilisation()
            .unwrap_or(0.0)
            .total_cmp(&a.utilisation().unwrap_or(0.0))
            .then(b.mbps.total_cmp(&a.mbps))
    });
    let mut grid = Grid::new(&["from", "to"], &["Mbit/s", "of capacity"]);
    for channel in channels.iter().filter(|channel| channel.mbps > 0.0) {
        grid.add(
            &[&channel.from, &channel.towards()],
            [
                figure(channel.mbps),
                percent(channel.utilisation().unwrap_or(f64::NAN)),
            ],
        );
    }
    document.table("Links that carry traffic", grid, "");
    if !case.traffic.ingresses.is_empty() {
        document.text(parts::outcome_text(loads));
    }
}

fn alike_json(network: &Network, alike: &Alike) -> Value {
    let route = |(router, described): (usize, &crate::network::Router)| {
        let route = alike.row.route(router).map(|route| json!({
            "from": network.source_name(route.best.source),
            "neighbor": route.neighbor,
            "next_hop": route.next_hop,
            "via": route.installed.iter().map(|&target| network.target_name(target)).collect::<Vec<_>>(),
            "exits": exits(network, &alike.fates[router]),
        }));
        (described.name.clone(), route)
    };
    json!({ "prefixes": alike.prefixes, "routers": network.routers.iter().enumerate().map(route).collect::<Value>() })
}

fn list(network: &Network, alike: &[Alike]) -> Grid {
    let mut prefixes: Vec<_> = alike
        .iter()
        .flat_map(|alike| alike.prefixes.iter().map(move |prefix| (prefix, alike)))
        .collect();
    prefixes.sort_by_key(|&(prefix, _)| prefix);
    let titles: Vec<_> = std::iter::once("prefix")
        .chain(network.routers.iter().map(|router| &*router.name))
        .collect();
    let mut grid = Grid::new(&titles, &[]);
    for (prefix, alike) in prefixes {
        let via = |router| match alike.row.route(router) {
            None => "-".into(),
            Some(route) if route.installed.is_empty() => route
                .best
                .target
                .map_or("local", |target| network.target_name(target))
                .into(),
            Some(route) => route
                .installed
                .iter()
                .map(|&target| network.target_name(target))
                .collect::<Vec<_>>()
                .join("+"),
        };
        grid.add(&[prefix], (0..network.routers.len()).map(via));
    }
    grid
}

//! `trace`: the way from a router to an address, and why each router on it chose as it did.

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Result, ensure};
use pbgp_engine::{PathView, RouteView, Step};
use pbgp_report::Grid;
use serde_json::{Value, json};

use super::case::Input;
use super::document::{Document, Output};
use super::parts::{self, percent};
use crate::forwarding::{Forwarding, Loads};
use crate::network::edit::Edits;
use crate::network::{Element, Network};
use crate::solver::{Costs, Order, Row, Simulation, Unsettled};
use crate::topology::Topology;
use crate::traffic::Traffic;

#[derive(clap::Args)]
pub struct Trace {
    #[command(flatten)]
    input: Input,
    /// Where the packets enter
    router: String,
    /// Where they are going
    address: IpAddr,
    #[command(flatten)]
    edits: Edits,
    #[command(flatten)]
    pub output: Output,
}

/// A router's route to the address, and the names of those that its paths are from.
struct Lookup<'a> {
    view: RouteView,
    senders: Vec<&'a str>,
}

impl Trace {
    pub fn run(&self) -> Result<Document> {
        let case = self
            .input
            .open(self.input.describe()?, &self.edits, false)?;
        let (network, traffic) = (&case.network, &case.traffic);
        let (start, topology) = (
            network.router(&self.router)?,
            Topology::new(network, case.failed.clone()),
        );
        ensure!(
            topology.is_up(Element::Router(start)),
            "{} has failed",
            self.router
        );
        let mut document = case.document(None);
        let (row, lookups, unsettled) = look_up(self.address, &topology, traffic)?;
        if parts::oscillates(&mut document, "", network, &unsettled, traffic, None) {
            return Ok(document);
        }

        let forwarding = Forwarding::new(&row, &topology);
        let (mut entering, mut loads) = (vec![0.0; network.routers.len()], Loads::new(network));
        entering[start] = 1.0;
        let shares = forwarding.carry(entering, network, &mut loads);
        let mut grid = Grid::new(
            &[
                "router",
                "share",
                "prefix",
                "from",
                "AS path",
                "sends to",
                "decided by",
            ],
            &[],
        );
        let mut hops = Vec::new();
        for router in forwarding
            .downstream_first()
            .rev()
            .filter(|&router| shares[router] > 0.0)
        {
            let (name, lookup) = (&network.routers[router].name, lookups[router].as_ref());
            let next: Vec<_> = forwarding.hops[router]
                .iter()
                .map(|&hop| network.hop_name(hop))
                .collect();
            let sends_to = match (forwarding.is_origin(router), next.is_empty()) {
                (true, _) => "(arrives)".into(),
                (false, true) => "(drops)".into(),
                (false, false) => next.join(" "),
            };
            let [prefix, from, path, reason] = lookup.map_or_else(
                || ["-", "-", "-", "no route"].map(String::from),
                Lookup::cells,
            );
            grid.add(
                &[
                    name,
                    &percent(shares[router]),
                    &prefix,
                    &from,
                    &path,
                    &sends_to,
                    &reason,
                ],
                [],
            );
            hops.push(json!({
                "router": name,
                "share": shares[router],
                "sends_to": next,
                "prefix": lookup.map(|lookup| lookup.view.prefix),
                "decided_by": lookup.filter(|lookup| lookup.best().is_some()).map(Lookup::step),
                "paths": lookup.map_or(json!([]), Lookup::paths_json),
            }));
        }
        let [delivered, dropped, looping] = [loads.delivered, loads.dropped, loads.looping];
        let outcome = format!(
            "{} is delivered, {} has no route, and {} loops.",
            percent(delivered),
            percent(dropped),
            percent(looping)
        );
        document.table(
            &format!("From {} to {}", self.router, self.address),
            grid,
            &outcome,
        );
        document.field("hops", hops);
        document.field(
            "shares",
            json!({ "delivered": delivered, "dropped": dropped, "looping": looping }),
        );
        Ok(document)
    }
}

/// Solves each prefix that holds `address`, and gives every router its longest match.
fn look_up<'a>(
    address: IpAddr,
    topology: &Topology<'a>,
    traffic: &Traffic,
) -> Result<(Row, Vec<Option<Lookup<'a>>>, Unsettled)> {
    let network: &Network = topology.network;
    let (targets, intact) = (network.all_targets(), Topology::new(network, Vec::new()));
    let mut routes = vec![None; network.routers.len()];
    let mut lookups: Vec<_> = network.routers.iter().map(|_| None).collect();
    let mut unsettled = Unsettled::new();
    for index in traffic.matches(address.into()) {
        let prefix = traffic.prefixes[index];
        let mut simulation = Simulation::new(network, &targets, traffic, &[index], Costs::All)?;
        simulation.converge(&intact, Order::Forward)?;
        unsettled.extend(
            simulation
                .converge(topology, Order::Forward)?
                .remove_entry(&prefix),
        );
        for (router, chosen) in routes
            .iter_mut()
            .enumerate()
            .filter(|(_, route)| route.is_none())
        {
            *chosen = simulation
                .route(router, prefix)
                .filter(|route| route.forwards())
                .map(Arc::new);
            // With no route at all, the longest prefix's paths say why.
            if chosen.is_some() || lookups[router].is_none() {
                lookups[router] = simulation.view(router, prefix).map(|view| Lookup {
                    senders: view
                        .paths
                        .iter()
                        .map(|path| network.source_name(simulation.path(router, path).source))
                        .collect(),
                    view,
                });
            }
        }
    }
    Ok((Row::new(routes, topology), lookups, unsettled))
}

impl Lookup<'_> {
    fn best(&self) -> Option<&PathView> {
        self.view.paths.first().filter(|path| path.is_best)
    }

    /// The path that came closest, and the step at which it lost.
    fn runner_up(&self) -> Option<(&str, Step)> {
        (self.view.paths.iter().zip(&self.senders))
            .find_map(|(path, &sender)| Some((sender, path.lost_at?)))
    }

    fn step(&self) -> &'static str {
        self.runner_up()
            .map_or("only path", |(_, step)| step_name(step))
    }

    /// Prefix, sender, AS path and reason.
    fn cells(&self) -> [String; 4] {
        let prefix = self.view.prefix.to_string();
        let Some(best) = self.best() else {
            let first = self.view.paths.first().zip(self.senders.first());
            let why =
                first.and_then(|(path, sender)| Some(format!(" ({sender}: {})", fault(path)?)));
            return [
                prefix,
                "-".into(),
                "-".into(),
                format!("no route{}", why.unwrap_or_default()),
            ];
        };
        let reason = match self.runner_up() {
            Some((sender, _)) => format!("{}, over {sender}", self.step()),
            None => self.step().into(),
        };
        let path = Some(best.attributes.as_path.to_string()).filter(|path| !path.is_empty());
        [
            prefix,
            self.senders[0].into(),
            path.unwrap_or("-".into()),
            reason,
        ]
    }

    fn paths_json(&self) -> Value {
        let entry = |(path, sender): (&PathView, &&str)| {
            json!({
                "from": sender,
                "best": path.is_best,
                "next_hop": path.next_hop.map(|next_hop| next_hop.address()),
                "as_path": path.attributes.as_path.to_string(),
                "local_pref": path.local_pref,
                "med": path.attributes.med,
                "igp_cost": path.igp_cost,
                "lost_at": path.lost_at.map(step_name),
                "rejection": path.rejection.as_ref().map(ToString::to_string),
            })
        };
        self.view
            .paths
            .iter()
            .zip(&self.senders)
            .map(entry)
            .collect()
    }
}

fn fault(path: &PathView) -> Option<String> {
    path.rejection
        .as_ref()
        .map(ToString::to_string)
        .or(path.lost_at.map(|step| step.to_string()))
}

fn step_name(step: Step) -> &'static str {
    match step {
        Step::Originated => "originated here",
        Step::OnLink | Step::Reachable | Step::Accepted | Step::Answering => "reachable next hop",
        Step::Fallback => "learned over fallback",
        Step::LongStale => "fresh over long-lived stale",
        Step::Avoided => "neighbor not avoided",
        Step::Weight => "weight",
        Step::LocalPref => "local preference",
        Step::Own => "originated here",
        Step::PathLength => "AS path length",
        Step::Origin => "origin",
        Step::Med => "MED",
        Step::External => "eBGP over iBGP",
        Step::IgpCost => "IGP cost",
        Step::Age => "age",
        Step::RouterId => "router id",
        Step::ClusterLength => "cluster list length",
        Step::Address => "neighbor address",
        Step::Content => "attributes",
    }
}

//! The input that most commands share: a network, changes to it, and its traffic.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use pbgp_experiment::{Description, Experiment, Layout, TableSource};
use pbgp_ranking::Rank;
use pbgp_report::figure;
use serde_json::json;

use super::document::Document;
use super::parts::{count, mbps};
use crate::classes::Classes;
use crate::network::edit::{Edits, Setting};
use crate::network::{Element, Network, Offered, Shelf, configured, experiment};
use crate::traffic::Traffic;
use crate::warn;

const OWN_RANK: &str = "made from this very traffic, which flatters it; --rank takes another";

#[derive(Clone, Default, clap::Args)]
pub struct Input {
    /// A testbed experiment, or a network file
    #[arg(value_name = "NETWORK")]
    pub file: PathBuf,
    /// What a peering announces, as MRT or text, in place of what the file says
    #[arg(long, value_name = "PEERING=FILE")]
    routes: Vec<Setting<PathBuf>>,
    /// A rank file of the traffic that enters at a router. Any of these replace all the file's traffic
    #[arg(long, value_name = "ROUTER=FILE")]
    traffic: Vec<Setting<PathBuf>>,
    /// Megabytes a second for each --traffic [default: by the file's bytes and interval]
    #[arg(long, value_name = "MB", requires = "traffic", value_parser = rate)]
    rate: Option<f64>,
    /// The routers' rank, such as one from an earlier day [default: an experiment's, or that of the traffic itself]
    #[arg(long, value_name = "FILE")]
    rank: Option<PathBuf>,
    /// An experiment's table: an MRT file or a list of prefixes
    #[arg(long, value_name = "FILE", conflicts_with = "prefixes")]
    table: Option<PathBuf>,
    /// Generate an experiment's table, with so many prefixes
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=2_000_000))]
    prefixes: Option<u32>,
    /// The seed of an experiment's table and traffic [default: 1]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Solve every prefix on its own. This is slow, and changes no result
    #[arg(long)]
    exhaustive: bool,
}

fn rate(text: &str) -> Result<f64, &'static str> {
    let rate = text
        .parse()
        .ok()
        .filter(|rate| (0.001..=1e9).contains(rate));
    rate.ok_or("expected a number from 0.001 to 1000000000")
}

pub struct Case {
    pub name: String,
    pub network: Network,
    /// Without the changes, if they alter it and it was asked for.
    pub original: Option<Network>,
    pub failed: Vec<Element>,
    pub traffic: Traffic,
    pub experiment: Option<Box<Experiment>>,
    description: String,
    changes: Vec<String>,
    /// Of an experiment: where its table and its traffic came from.
    provenance: [Option<String>; 2],
    rank_source: Option<String>,
    is_exhaustive: bool,
}

impl Input {
    pub fn of(file: PathBuf) -> Self {
        Self {
            file,
            ..Self::default()
        }
    }

    pub fn describe(&self) -> Result<Description> {
        if self.file.extension().is_none() && !self.file.exists() {
            let name = self.file.display();
            bail!(
                "{name}: no such file. For an experiment of the testbed, `pbgp-testbed list {name} > {name}.toml` writes one"
            );
        }
        let mut description = Description::load(&self.file)?;
        match &mut description {
            Description::Layout(_) => ensure!(
                self.table.is_none() && self.prefixes.is_none() && self.seed.is_none(),
                "--table, --prefixes and --seed are for experiments; a network file takes --routes"
            ),
            Description::Experiment(experiment) => {
                let ipv6_share = match experiment.table {
                    TableSource::Generated { ipv6_share, .. } => ipv6_share,
                    TableSource::File(_) => 0.0,
                };
                let generated = self.prefixes.map(|prefixes| TableSource::Generated {
                    prefixes: prefixes as usize,
                    ipv6_share,
                });
                if let Some(table) = self.table.clone().map(TableSource::File).or(generated) {
                    experiment.table = table;
                }
            }
        }
        Ok(description)
    }

    /// The network with `edits`, and with `keeps_original` also that without them.
    pub fn open(
        &self,
        description: Description,
        edits: &Edits,
        keeps_original: bool,
    ) -> Result<Case> {
        let mut shelf = Shelf::default();
        let (mut networks, mut provenance, mut rank, mut kept) =
            (Vec::new(), [None, None], None, None);
        let text = match description {
            Description::Experiment(experiment) => {
                ensure!(
                    edits.config.is_empty(),
                    "--config is for network files: an experiment's routers have no configuration"
                );
                let built = experiment::build(&experiment, self.seed.unwrap_or(1))?;
                networks =
                    vec![built.network; 1 + usize::from(keeps_original && edits.alter_network())];
                provenance[0] = self.routes.is_empty().then(|| built.table.to_string());
                if self.traffic.is_empty() {
                    (provenance[1], rank) = (Some(built.traffic.to_string()), Some(built.rank));
                }
                kept.insert(experiment).description.clone()
            }
            Description::Layout(mut layout) => {
                // Replaced files need not exist.
                for Setting { name, .. } in &self.routes {
                    layout
                        .peerings
                        .iter_mut()
                        .filter(|peering| peering.name == *name)
                        .for_each(|peering| peering.routes = None);
                }
                networks.push(configured::build(
                    &reconfigured(&layout, edits)?,
                    &mut shelf,
                )?);
                if keeps_original && edits.alter_network() {
                    networks.push(configured::build(&layout, &mut shelf)?);
                }
                layout.description
            }
        };
        for network in &mut networks {
            self.supply(network, &mut shelf)?;
        }
        let (mut network, original) = (networks.remove(0), networks.pop());
        let failed = edits.apply(&mut network, &mut shelf)?;
        let both: Vec<_> = std::iter::once(&network).chain(&original).collect();
        if let Some(path) = &self.rank {
            let file = Rank::read(pbgp_files::Input::open(path)?, &path.display().to_string())?;
            file.warnings().iter().for_each(warn);
            rank = Some(file.prefixes().to_vec());
        }
        let traffic = Traffic::load(&both, rank.as_deref())?;
        let rank_source = match (&self.rank, rank) {
            (Some(path), _) => Some(path.display().to_string()),
            (None, Some(_)) => None,
            (None, None) => Some(OWN_RANK.to_owned()).filter(|_| !traffic.ingresses.is_empty()),
        };
        if traffic.ingresses.is_empty()
            && network
                .inner_ends()
                .any(|end| end.routing.add_path_share.is_some())
        {
            warn("with no traffic, no prefix lies within add-path-share");
        }
        Ok(Case {
            name: self.file.display().to_string(),
            network,
            original,
            failed,
            traffic,
            experiment: kept,
            description: text,
            changes: edits.describe(),
            provenance,
            rank_source,
            is_exhaustive: self.exhaustive,
        })
    }

    fn supply(&self, network: &mut Network, shelf: &mut Shelf) -> Result<()> {
        for Setting { name, value } in &self.routes {
            let index = network.peering(name)?;
            network.peerings[index].announced =
                shelf.announced(value, &network.peerings[index], None)?;
        }
        if !self.traffic.is_empty() {
            network
                .routers
                .iter_mut()
                .for_each(|router| router.offered = None);
        }
        for Setting { name, value } in &self.traffic {
            let (router, offered) = (
                network.router(name)?,
                Offered::File {
                    path: value.clone(),
                    rate: self.rate,
                },
            );
            ensure!(
                network.routers[router].offered.replace(offered).is_none(),
                "--traffic names {name} twice"
            );
        }
        Ok(())
    }
}

fn reconfigured(layout: &Layout, edits: &Edits) -> Result<Layout> {
    let mut layout = layout.clone();
    for Setting { name, value } in &edits.config {
        let router = layout
            .routers
            .iter_mut()
            .find(|router| router.name == *name);
        router
            .with_context(|| format!("there is no router {name:?}"))?
            .config = Some(value.clone());
    }
    Ok(layout)
}

impl Case {
    pub fn classes(&self) -> Classes {
        let networks: Vec<_> = std::iter::once(&self.network)
            .chain(&self.original)
            .collect();
        Classes::new(&networks, &self.traffic, self.is_exhaustive)
    }

    /// A document that begins by saying what was solved.
    pub fn document(&self, classes: Option<&Classes>) -> Document {
        let (network, traffic) = (&self.network, &self.traffic);
        let [table, source] = &self.provenance;
        let is_synthetic = traffic.ingresses.iter().any(|ingress| ingress.is_synthetic);
        let source = source.as_deref().or(is_synthetic.then_some("synthetic"));
        let aside =
            |words: Option<&str>| words.map(|words| format!(", {words}")).unwrap_or_default();
        let grouped = classes.map(|classes| format!("solved as {}", count(classes.classes.len())));
        let mut lines = vec![
            format!(
                "Network:  {} routers, {} links, {} peerings",
                network.routers.len(),
                network.links.len(),
                network.peerings.len()
            ),
            format!(
                "Prefixes: {}{}{}",
                count(traffic.prefixes.len()),
                aside(grouped.as_deref()),
                aside(table.as_deref())
            ),
            match traffic.ingresses.len() {
                0 => "Traffic:  none given".into(),
                routers => format!(
                    "Traffic:  {} Mbit/s into {routers} of the routers{}",
                    figure(mbps(traffic.total())),
                    aside(source)
                ),
            },
        ];
        lines.extend(
            self.rank_source
                .iter()
                .map(|source| format!("Rank:     {source}")),
        );
        if !self.changes.is_empty() {
            lines.push(format!("Changes:  {}", self.changes.join("; ")));
        }
        let mut document = Document::new(&self.name);
        if !self.description.is_empty() {
            document.text(&self.description);
        }
        document.text(lines.join("\n"));
        document.field(
            "input",
            json!({
                "file": self.name,
                "routers": network.routers.len(),
                "links": network.links.len(),
                "peerings": network.peerings.len(),
                "prefixes": traffic.prefixes.len(),
                "classes": classes.map(|classes| classes.classes.len()),
                "traffic_mbps": mbps(traffic.total()),
                "table": table,
                "traffic": source,
                "rank": self.rank_source,
                "changes": self.changes,
            }),
        );
        document
    }
}

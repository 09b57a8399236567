//! `import`: a network file from a published topology.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use pbgp_experiment::Layout;

use crate::import::{self, Design, Dump, Ibgp, Weights};
use crate::network::edit::Setting;
use crate::warn;

/// Beyond this, a full mesh is slow to solve, and unlike what operators run.
const MOST_MESHED: usize = 100;
/// What each router sends in all, where nothing says.
const UNIFORM_MBPS: f64 = 100.0;

#[derive(clap::Args)]
pub struct Import {
    /// GraphML, GML, SNDlib (native or XML), Repetita or node-link JSON, compressed or not
    #[arg(value_name = "TOPOLOGY")]
    topology: PathBuf,
    /// The folder for network.toml and the files that it names
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Traffic from router to router: demands of SNDlib or Repetita, or a table [default: the topology's own]
    #[arg(long, value_name = "FILE")]
    matrix: Option<PathBuf>,
    /// Multiply the traffic, to make it Mbit/s or to try more
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0, value_parser = factor)]
    scale: f64,
    /// An iBGP table dump to take the peerings from: MRT, or the text of `bgpdump -m`
    #[arg(long, value_name = "FILE")]
    dump: Option<PathBuf>,
    /// The router that has one of the dump's addresses. It may be repeated
    #[arg(
        long,
        value_name = "ADDRESS=ROUTER",
        requires = "dump",
        value_delimiter = ','
    )]
    next_hop: Vec<Setting<String>>,
    /// Where IGP costs come from
    #[arg(long, default_value = "file")]
    weights: Weights,
    /// Route reflectors [default: none, or beyond 100 routers the two with most links]
    #[arg(long, value_name = "ROUTER,...", value_delimiter = ',')]
    reflectors: Vec<String>,
    /// A full mesh, even beyond 100 routers
    #[arg(long, conflicts_with = "reflectors")]
    full_mesh: bool,
    /// Replace a network.toml that is there
    #[arg(long)]
    force: bool,
}

fn factor(text: &str) -> Result<f64, &'static str> {
    let factor = text
        .parse()
        .ok()
        .filter(|factor| (1e-12..=1e12).contains(factor));
    factor.ok_or("expected a number from 1e-12 to 1e12")
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().display().to_string()
}

impl Import {
    pub fn run(&self) -> Result<()> {
        let target = self.out.join("network.toml");
        ensure!(
            self.force || !target.exists(),
            "{} exists; --force replaces it",
            target.display()
        );
        let graph = import::read_topology(&self.topology)?;
        let mut design = Design::of(&graph, self.weights)
            .with_context(|| self.topology.display().to_string())?;
        let mut description = format!("Imported from {}.", file_name(&self.topology));
        let demands = self
            .matrix
            .as_deref()
            .map(import::read_demands)
            .transpose()?;
        (design.add_demands(demands.as_ref().unwrap_or(&graph.demands), self.scale)).with_context(
            || {
                self.matrix
                    .as_ref()
                    .unwrap_or(&self.topology)
                    .display()
                    .to_string()
            },
        )?;
        description.extend(
            self.matrix
                .iter()
                .map(|path| format!(" The traffic is that of {}.", file_name(path))),
        );
        if design.matrix.is_empty() {
            let count = design.routers.len();
            let pairs = (0..count).flat_map(|from| (0..count).map(move |to| [from, to]));
            let each = UNIFORM_MBPS * self.scale / (count - 1).max(1) as f64;
            design.matrix = pairs
                .filter(|[from, to]| from != to || count == 1)
                .map(|pair| (pair, each))
                .collect();
            warn("no traffic is given, so every router sends the same to each other; see --matrix");
            description += " The traffic is synthetic: every router sends the same to each other.";
        }

        let mut placed = None;
        if let Some(path) = &self.dump {
            let dump = Dump::read(path)?;
            let (_, found) =
                placed.insert((dump.asn, dump.place(&design, &self.next_hops(&design)?)?));
            description += &format!(
                " The peerings are those of {}, and traffic is dealt to their prefixes by Zipf's law.",
                file_name(path)
            );
            if !found.guesses.is_empty() {
                let pairs = Vec::from_iter(found.guesses.iter().map(|&(address, router)| {
                    format!("{address}={}", design.routers[router].name)
                }));
                warn(format_args!(
                    "nothing says which routers have {} of the dump's addresses, so they are dealt out in order. To set them right, edit and give: --next-hop {}",
                    pairs.len(),
                    pairs.join(",")
                ));
                description += " Which router has which peerings is made up.";
            }
        }
        let ibgp = self.ibgp(&design)?;
        import::write(&self.out, &description, &design, &ibgp, placed.as_ref())?;
        eprintln!(
            "{}: {} routers, {} links, {} peerings, {} Mbit/s",
            target.display(),
            design.routers.len(),
            design.links.len(),
            placed.map_or(0, |(_, placed)| placed.peerings.len()),
            pbgp_report::figure(design.matrix.values().sum())
        );
        Ok(())
    }

    fn next_hops(&self, design: &Design) -> Result<HashMap<IpAddr, usize>> {
        let pair = |Setting { name, value }: &Setting<String>| {
            Ok((
                name.parse().with_context(|| format!("--next-hop {name}"))?,
                design.find(value)?,
            ))
        };
        self.next_hop.iter().map(pair).collect()
    }

    fn ibgp(&self, design: &Design) -> Result<Ibgp> {
        let count = design.routers.len();
        if !self.reflectors.is_empty() {
            return self
                .reflectors
                .iter()
                .map(|name| design.find(name))
                .collect::<Result<_>>()
                .map(Ibgp::Reflectors);
        }
        if self.full_mesh || count <= MOST_MESHED {
            ensure!(
                count <= Layout::MAX_MESH,
                "at most {} routers can be meshed",
                Layout::MAX_MESH
            );
            return Ok(Ibgp::FullMesh);
        }
        let best = &design.by_degree()[..2];
        let [first, second] = [0, 1].map(|place| &design.routers[best[place]].name);
        warn(format_args!(
            "{first} and {second} are made route reflectors; see --reflectors and --full-mesh"
        ));
        Ok(Ibgp::Reflectors(best.into()))
    }
}

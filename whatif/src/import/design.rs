//! Routers and links, from a graph's nodes and edges.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use pbgp_experiment::{Layout, Link};

use super::{Graph, Node};
use crate::matrix::Demand;
use crate::warn;

const WEIGHT: [&str; 7] = [
    "weight",
    "cost",
    "metric",
    "igpweight",
    "igpcost",
    "igpmetric",
    "ospfcost",
];
const MBPS: [&str; 3] = ["capacity", "bandwidth", "bw"];
const ADDRESS: [&str; 7] = [
    "loopback", "routerid", "address", "ip", "label", "name", "id",
];
const LONGEST_NAME: usize = 28;
const EARTH_KM: f64 = 6371.0;

/// Where IGP costs come from.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Weights {
    /// The file's, and 1 where it has none
    File,
    /// 1 for every link
    Unit,
    /// The kilometers between the routers, whose positions are longitude and latitude
    Distance,
    /// The largest capacity over the link's own
    InverseCapacity,
}

pub struct Router {
    pub name: String,
    pub position: Option<[f64; 2]>,
    pub address: Option<IpAddr>,
}

pub struct Design {
    pub routers: Vec<Router>,
    pub links: Vec<Link>,
    /// Mbit/s, by the routers that it goes from and to.
    pub matrix: BTreeMap<[usize; 2], f64>,
    /// Every id, label and name.
    known_as: HashMap<String, usize>,
}

/// A link whose weights may be any number.
struct Draft {
    ends: [usize; 2],
    weights: [Option<f64>; 2],
    capacity: Option<f64>,
}

impl Design {
    pub fn of(graph: &Graph, weights: Weights) -> Result<Self> {
        let count = graph.nodes.len();
        ensure!(
            (1..=Layout::MAX_ROUTERS).contains(&count),
            "it has {count} nodes, and a network has 1 to {} routers",
            Layout::MAX_ROUTERS
        );
        let mut design = Self {
            routers: Vec::new(),
            links: Vec::new(),
            matrix: BTreeMap::new(),
            known_as: HashMap::new(),
        };
        let mut names = HashSet::new();
        for (index, node) in graph.nodes.iter().enumerate() {
            ensure!(
                design.known_as.insert(node.id.clone(), index).is_none(),
                "two nodes have the id {:?}",
                node.id
            );
            design
                .routers
                .push(router(node, &mut names).with_context(|| format!("node {:?}", node.id))?);
        }
        let drafts = design.drafts(graph)?;
        ensure!(
            drafts.len() <= Layout::MAX_LINKS,
            "it has {} links, and a network has at most {}",
            drafts.len(),
            Layout::MAX_LINKS
        );
        design.links = design.weighed(&drafts, weights)?;
        for (index, (node, router)) in graph.nodes.iter().zip(&design.routers).enumerate() {
            for name in [
                Some(&*router.name),
                node.attributes.text(&["label", "name"]),
            ]
            .into_iter()
            .flatten()
            {
                design.known_as.entry(name.into()).or_insert(index);
            }
        }
        if let apart @ 1.. = count - design.reached_from_best() {
            warn(format_args!(
                "no link leads to {apart} of the routers from the rest"
            ));
        }
        Ok(design)
    }

    /// The router that a file or the user calls so.
    pub fn find(&self, name: &str) -> Result<usize> {
        self.known_as
            .get(name)
            .copied()
            .with_context(|| format!("the topology has no node {name:?}"))
    }

    pub fn add_demands(&mut self, demands: &[Demand], scale: f64) -> Result<()> {
        for Demand { from, to, mbps } in demands {
            let ends = [self.find(from)?, self.find(to)?];
            if *mbps > 0.0 {
                *self.matrix.entry(ends).or_default() += mbps * scale;
            }
        }
        Ok(())
    }

    /// The routers with most links first.
    pub fn by_degree(&self) -> Vec<usize> {
        let mut degrees = vec![0; self.routers.len()];
        self.links
            .iter()
            .flat_map(|link| link.ends)
            .for_each(|end| degrees[end] += 1);
        let mut routers = Vec::from_iter(0..degrees.len());
        routers.sort_by_key(|&router| std::cmp::Reverse(degrees[router]));
        routers
    }

    fn reached_from_best(&self) -> usize {
        let (mut reached, mut open) = (HashSet::new(), vec![self.by_degree()[0]]);
        while let Some(router) = open.pop() {
            if reached.insert(router) {
                open.extend(
                    self.links
                        .iter()
                        .filter(|link| link.ends.contains(&router))
                        .flat_map(|link| link.ends),
                );
            }
        }
        reached.len()
    }

    /// In a directed graph, an edge and one that runs back are one link.
    fn drafts(&self, graph: &Graph) -> Result<Vec<Draft>> {
        let (mut drafts, mut unanswered) = (Vec::<Draft>::new(), HashMap::<_, Vec<usize>>::new());
        for edge in &graph.edges {
            let place = || format!("the edge from {:?} to {:?}", edge.ends[0], edge.ends[1]);
            let number = |names: &[&str]| edge.attributes.number(names).with_context(place);
            let [from, to] = [
                self.find(&edge.ends[0]).with_context(place)?,
                self.find(&edge.ends[1]).with_context(place)?,
            ];
            let weight = number(&WEIGHT)?;
            ensure!(
                weight.is_none_or(|weight| weight >= 0.0),
                "{}: its weight is below 0",
                place()
            );
            // The Topology Zoo's is in bits a second.
            let capacity = number(&["linkspeedraw"])?
                .map(|bits| bits / 1e6)
                .or(number(&MBPS)?);
            let capacity = capacity
                .filter(|&mbps| mbps >= 0.001)
                .map(|mbps| mbps.min(1e9));
            if from == to {
                warn("edges from a node to itself are left out");
            } else if let Some(waiting) = unanswered
                .get_mut(&[to, from])
                .filter(|it| graph.is_directed && !it.is_empty())
            {
                let draft = &mut drafts[waiting.remove(0)];
                if draft
                    .capacity
                    .zip(capacity)
                    .is_some_and(|(there, back)| there != back)
                {
                    warn("where a link's capacity differs each way, the smaller holds");
                }
                draft.capacity = draft.capacity.into_iter().chain(capacity).reduce(f64::min);
                draft.weights[1] = weight;
            } else {
                unanswered.entry([from, to]).or_default().push(drafts.len());
                drafts.push(Draft {
                    ends: [from, to],
                    weights: [weight; 2],
                    capacity,
                });
            }
        }
        if graph.is_directed && unanswered.values().any(|waiting| !waiting.is_empty()) {
            warn("an edge with none that runs back is taken for a link that works both ways");
        }
        Ok(drafts)
    }

    fn weighed(&self, drafts: &[Draft], source: Weights) -> Result<Vec<Link>> {
        let largest = drafts
            .iter()
            .filter_map(|draft| draft.capacity)
            .fold(0.0, f64::max);
        let weights_of = |draft: &Draft| match source {
            Weights::File => draft.weights,
            Weights::Unit => [Some(1.0); 2],
            Weights::Distance => [self.kilometers(draft.ends).map(|km| km.round().max(1.0)); 2],
            Weights::InverseCapacity => [draft.capacity.map(|own| (largest / own).round()); 2],
        };
        let weights: Vec<_> = drafts.iter().map(weights_of).collect();
        let known = Vec::from_iter(weights.iter().flatten().flatten().copied());
        match (
            weights.iter().filter(|pair| pair.contains(&None)).count(),
            source,
        ) {
            (0, _) => {}
            (_, Weights::File) if known.is_empty() => {
                warn("the file has no weights, so every link costs 1; see --weights")
            }
            (lacking, _) => {
                ensure!(!known.is_empty(), "no link has what these --weights need");
                warn(format_args!(
                    "{lacking} links have nothing to take a cost from, and get the least"
                ));
            }
        }
        let factor = factor(&known);
        let cost = |weight: Option<f64>| {
            weight.map_or(1, |weight| ((weight * factor).round() as u16).max(1))
        };
        let link = |(draft, weights): (&Draft, [Option<f64>; 2])| {
            let [cost, back] = weights.map(cost);
            Link {
                ends: draft.ends,
                cost,
                cost_back: (back != cost).then_some(back),
                capacity: draft.capacity,
            }
        };
        Ok(drafts.iter().zip(weights).map(link).collect())
    }

    fn kilometers(&self, ends: [usize; 2]) -> Option<f64> {
        let on_earth = |end: usize| {
            self.routers[end]
                .position
                .filter(|[x, y]| x.abs() <= 180.0 && y.abs() <= 90.0)
        };
        let [[x1, y1], [x2, y2]] =
            [on_earth(ends[0])?, on_earth(ends[1])?].map(|it| it.map(f64::to_radians));
        let cosine = y1.sin() * y2.sin() + y1.cos() * y2.cos() * (x1 - x2).cos();
        Some(EARTH_KM * cosine.clamp(-1.0, 1.0).acos())
    }
}

/// What makes `weights` whole numbers that fit an IGP cost, and keeps their ratios as far as can be.
fn factor(weights: &[f64]) -> f64 {
    let most = f64::from(u16::MAX) / weights.iter().copied().fold(1e-12, f64::max);
    let is_whole = |factor: &f64| {
        weights
            .iter()
            .all(|weight| ((weight * factor).round() - weight * factor).abs() < 1e-6)
    };
    let exact = [1.0, 10.0, 100.0, 1000.0]
        .into_iter()
        .filter(|&factor| factor <= most)
        .find(is_whole);
    match exact {
        Some(1.0) => {}
        Some(factor) => warn(format_args!(
            "the weights are multiplied by {factor}, to be whole"
        )),
        None => warn(
            "the weights are scaled to at most 65535 and rounded, which may make or break ties",
        ),
    }
    if weights.contains(&0.0) {
        warn("a weight of 0 becomes a cost of 1");
    }
    exact.unwrap_or(most)
}

fn router(node: &Node, taken: &mut HashSet<String>) -> Result<Router> {
    let attributes = &node.attributes;
    let pair = |x, y| Ok::<_, anyhow::Error>(attributes.number(x)?.zip(attributes.number(y)?));
    let position = pair(&["longitude", "lon"], &["latitude", "lat"])?.or(pair(&["x"], &["y"])?);
    let mut addresses = ADDRESS
        .iter()
        .filter_map(|name| attributes.text(&[name]))
        .chain([&*node.id]);
    Ok(Router {
        name: unique(
            attributes.text(&["label", "name"]).unwrap_or(&node.id),
            taken,
        ),
        // Files put a node at 0, 0 for want of a place.
        position: position
            .map(<[f64; 2]>::from)
            .filter(|&it| it != [0.0; 2] && it.iter().all(|it| it.abs() <= 1e12)),
        address: addresses.find_map(|text| text.parse().ok()),
    })
}

/// `label` as a name that is not yet taken.
pub fn unique(label: &str, taken: &mut HashSet<String>) -> String {
    let words = label
        .split(|c: char| !c.is_alphanumeric() && !"_.".contains(c))
        .filter(|word| !word.is_empty());
    let joined = Vec::from_iter(words).join("-");
    let stem: String = joined
        .trim_start_matches(|c: char| !c.is_alphanumeric())
        .chars()
        .take(LONGEST_NAME - 1)
        .collect();
    let stem = if stem.is_empty() { "node" } else { &stem };
    let mut names =
        std::iter::once(stem.into()).chain((2..).map(|number| format!("{stem}-{number}")));
    // Some file systems take no notice of case.
    names
        .find(|name| taken.insert(name.to_lowercase()))
        .unwrap_or_default()
}

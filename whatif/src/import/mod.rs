//! Published topologies, made into a network file.
//!
//! Each format's reader gives a [`Graph`] as the file has it. `design` makes routers and links of
//! that, `dump` finds the peerings in a table, and `write` saves it all.

mod design;
mod dump;
mod gml;
mod graphml;
mod node_link;
mod repetita;
mod sndlib;
mod write;

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
pub use design::{Design, Weights};
pub use dump::Dump;
use pbgp_files::{FileKind, Input};
pub use write::{Ibgp, write};

use crate::matrix::{self, Demand};
use crate::text_file;

/// The largest published topology has under a megabyte, and its demands a few.
const MAX_BYTES: usize = 64 << 20;
/// No format nests this deep.
const MAX_DEPTH: usize = 32;

#[derive(Default)]
pub struct Graph {
    is_directed: bool,
    nodes: Vec<Node>,
    edges: Vec<Edge>,
    /// Between nodes, by their ids.
    pub demands: Vec<Demand>,
}

struct Node {
    id: String,
    attributes: Attributes,
}

struct Edge {
    ends: [String; 2],
    attributes: Attributes,
}

/// By name, in lower case and without `_`, `-` or spaces.
#[derive(Clone, Default)]
struct Attributes(BTreeMap<String, String>);

impl Attributes {
    fn set(&mut self, name: &str, value: impl ToString) {
        self.0.insert(
            name.to_lowercase().replace(['_', '-', ' '], ""),
            value.to_string().trim().into(),
        );
    }

    fn of<const N: usize>(pairs: [(&str, &str); N]) -> Self {
        let mut attributes = Self::default();
        pairs
            .into_iter()
            .for_each(|(name, value)| attributes.set(name, value));
        attributes
    }

    /// The first of these that has a value.
    fn text(&self, names: &[&str]) -> Option<&str> {
        let mut values = names.iter().filter_map(|&name| self.0.get(name));
        values.find(|value| !value.is_empty()).map(String::as_str)
    }

    fn number(&self, names: &[&str]) -> Result<Option<f64>> {
        let parse = |text: &str| {
            let number = text
                .parse::<f64>()
                .ok()
                .filter(|number| number.abs() <= 1e18);
            number.with_context(|| format!("its {} is {text:?}, and not a number", names[0]))
        };
        self.text(names).map(parse).transpose()
    }
}

fn read_text(path: &Path, wanted: &str) -> Result<String> {
    let mut input = Input::open(path)?;
    let text = match input.kind()? {
        FileKind::Markup | FileKind::Json => text_file::decode(input)?,
        _ => text_file::read(input, wanted)?,
    };
    ensure!(
        text.len() <= MAX_BYTES,
        "{}: {wanted} has at most 64 MiB",
        path.display()
    );
    Ok(text)
}

/// The graph in `text`, if that is in a known format.
fn parse(text: &str) -> Option<Result<Graph>> {
    let first = text_file::lines(text).next()?.1;
    let has_section = |name| {
        text_file::lines(text).any(|(_, line)| {
            line.strip_prefix(name)
                .is_some_and(|rest: &str| rest.trim() == "(")
        })
    };
    Some(match first {
        _ if first.starts_with('<') => parse_xml(text.trim_start()),
        _ if first.starts_with('{') => node_link::parse(text),
        _ if has_section("NODES") || has_section("DEMANDS") => sndlib::parse_native(text),
        _ if repetita::is_heading(first) => repetita::parse(text),
        _ if gml::looks_like(text) => gml::parse(text),
        _ => return None,
    })
}

fn parse_xml(text: &str) -> Result<Graph> {
    let options = roxmltree::ParsingOptions {
        allow_dtd: true,
        ..Default::default()
    };
    ensure!(
        xml_depth(text) <= MAX_DEPTH * 4,
        "its elements nest too deeply"
    );
    let document = roxmltree::Document::parse_with_options(text, options)?;
    let root = document.root_element();
    match root.tag_name().name() {
        "graphml" => graphml::parse(root),
        "network" => sndlib::parse_xml(root),
        other => bail!("this XML is a <{other}>, and neither GraphML nor SNDlib's"),
    }
}

/// The XML reader recurses for each level.
fn xml_depth(text: &str) -> usize {
    let (mut depth, mut deepest) = (0usize, 0);
    for tag in text
        .split('<')
        .skip(1)
        .filter_map(|rest| Some(rest.split_once('>')?.0))
    {
        if tag.starts_with('/') {
            depth = depth.saturating_sub(1);
        } else if !tag.starts_with(['?', '!']) && !tag.ends_with('/') {
            depth += 1;
        }
        deepest = deepest.max(depth);
    }
    deepest
}

pub fn read_topology(path: &Path) -> Result<Graph> {
    let graph = parse(&read_text(path, "a topology")?).unwrap_or_else(|| {
        bail!("this is none of GraphML, GML, SNDlib, Repetita and node-link JSON")
    });
    graph.with_context(|| path.display().to_string())
}

/// A matrix of our own, or the demands of SNDlib or Repetita.
pub fn read_demands(path: &Path) -> Result<Vec<Demand>> {
    let text = read_text(path, "a traffic matrix")?;
    let demands = parse(&text).map_or_else(|| matrix::parse(&text), |graph| Ok(graph?.demands));
    let demands = demands.with_context(|| path.display().to_string())?;
    ensure!(
        !demands.is_empty(),
        "{}: the file has no traffic",
        path.display()
    );
    Ok(demands)
}

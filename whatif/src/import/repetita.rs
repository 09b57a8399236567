//! Repetita's `.graph` and `.demands` files. Nodes are numbered from 0, and amounts are in kbit/s.

use anyhow::{Context, Result, bail, ensure};

use super::{Attributes, Edge, Graph, Node};
use crate::matrix::{Demand, rate};

pub fn is_heading(line: &str) -> bool {
    let words: Vec<_> = line.split_whitespace().collect();
    matches!(words[..], ["NODES" | "EDGES" | "DEMANDS", count] if count.parse::<usize>().is_ok())
}

pub fn parse(text: &str) -> Result<Graph> {
    let mut graph = Graph {
        is_directed: true,
        ..Graph::default()
    };
    let (mut section, mut left) = ("", 0usize);
    for (number, line) in (1..).zip(text.lines()) {
        let words: Vec<_> = line.split_whitespace().collect();
        let mbps = |kbps| {
            rate(kbps)
                .map(|kbps| kbps / 1e3)
                .with_context(|| format!("line {number}"))
        };
        match (section, &words[..]) {
            (_, [] | ["label", "x" | "src", ..]) => continue,
            (_, [first, ..]) if first.starts_with('#') => continue,
            (_, [name, count]) if is_heading(line) => {
                ensure!(
                    left == 0,
                    "line {number}: {section} lacks {left} of its lines"
                );
                (section, left) = (name, count.parse()?);
                continue;
            }
            ("NODES", [label @ .., x, y]) => graph.nodes.push(Node {
                id: graph.nodes.len().to_string(),
                attributes: Attributes::of([("label", &label.join(" ")), ("x", x), ("y", y)]),
            }),
            ("EDGES", [_, from, to, weight, kbps, ..]) => graph.edges.push(Edge {
                ends: [from, to].map(|&end| end.into()),
                attributes: Attributes::of([
                    ("weight", weight),
                    ("capacity", &mbps(kbps)?.to_string()),
                ]),
            }),
            ("DEMANDS", [_, from, to, kbps]) => graph.demands.push(Demand {
                from: (*from).into(),
                to: (*to).into(),
                mbps: mbps(kbps)?,
            }),
            _ => bail!("line {number}: this is not an entry of {section}"),
        }
        left = left
            .checked_sub(1)
            .with_context(|| format!("line {number}: {section} has more lines than it says"))?;
    }
    ensure!(
        left == 0,
        "the file ends early: {section} lacks {left} of its lines"
    );
    Ok(graph)
}

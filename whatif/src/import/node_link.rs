//! NetworkX's node-link JSON, as TopoHub has it.

use anyhow::{Context, Result};
use serde_json::Value;

use super::{Attributes, Edge, Graph, Node};
use crate::matrix::{Demand, rate};

fn plain(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

fn attributes(item: &Value) -> Attributes {
    let mut attributes = Attributes::default();
    let fields = item
        .as_object()
        .into_iter()
        .flatten()
        .map(|(name, value)| (name.as_str(), value));
    for (name, value) in fields.chain([("x", &item["pos"][0]), ("y", &item["pos"][1])]) {
        plain(value)
            .into_iter()
            .for_each(|value| attributes.set(name, value));
    }
    attributes
}

pub fn parse(text: &str) -> Result<Graph> {
    let top: Value = serde_json::from_str(text)?;
    let mut graph = Graph {
        is_directed: top["directed"] == true,
        ..Graph::default()
    };
    for node in top["nodes"]
        .as_array()
        .context("this JSON has no list of nodes")?
    {
        graph.nodes.push(Node {
            id: plain(&node["id"]).context("a node has no id")?,
            attributes: attributes(node),
        });
    }
    for edge in top["edges"]
        .as_array()
        .or(top["links"].as_array())
        .context("this JSON has no list of edges")?
    {
        let end = |key| plain(&edge[key]).with_context(|| format!("an edge has no {key}"));
        graph.edges.push(Edge {
            ends: [end("source")?, end("target")?],
            attributes: attributes(edge),
        });
    }
    for (from, row) in top["graph"]["demands"].as_object().into_iter().flatten() {
        for (to, amount) in row.as_object().into_iter().flatten() {
            graph.demands.push(Demand {
                from: from.clone(),
                to: to.clone(),
                mbps: rate(&amount.to_string())?,
            });
        }
    }
    Ok(graph)
}

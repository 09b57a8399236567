//! GraphML, as the Topology Zoo, NetworkX and yEd write it.

use std::collections::HashMap;

use anyhow::{Context, Result};
use roxmltree::Node as Element;

use super::{Attributes, Edge, Graph, Node};

pub fn children<'a, 'b>(
    parent: Element<'a, 'b>,
    name: &'a str,
) -> impl Iterator<Item = Element<'a, 'b>> {
    parent
        .children()
        .filter(move |child| child.tag_name().name() == name)
}

pub fn parse(root: Element) -> Result<Graph> {
    let (mut names, mut defaults) = (HashMap::new(), HashMap::<_, Attributes>::new());
    for key in children(root, "key") {
        let Some(id) = key.attribute("id") else {
            continue;
        };
        let name = key.attribute("attr.name").unwrap_or(id);
        names.insert(id, name);
        if let Some(default) = children(key, "default").find_map(|default| default.text()) {
            for kind in ["node", "edge"].into_iter().filter(|&kind| {
                key.attribute("for")
                    .is_none_or(|it| it == kind || it == "all")
            }) {
                defaults.entry(kind).or_default().set(name, default);
            }
        }
    }
    let attributes = |element: Element| {
        let mut found = defaults
            .get(element.tag_name().name())
            .cloned()
            .unwrap_or_default();
        for data in children(element, "data") {
            let key = data.attribute("key").unwrap_or_default();
            found.set(
                names.get(key).unwrap_or(&key),
                data.text().unwrap_or_default(),
            );
            data.descendants()
                .for_each(|part| add_drawn(part, &mut found));
        }
        found
    };
    let required = |element: Element, name: &str| {
        let line = || element.document().text_pos_at(element.range().start).row;
        element
            .attribute(name)
            .map(String::from)
            .with_context(|| format!("line {}: the {name} is missing", line()))
    };
    let top = children(root, "graph")
        .next()
        .context("the file has no graph")?;
    let mut graph = Graph {
        is_directed: top.attribute("edgedefault") == Some("directed"),
        ..Graph::default()
    };
    for element in top.descendants() {
        match element.tag_name().name() {
            // One that holds a graph is a group in a drawing.
            "node" if children(element, "graph").next().is_none() => {
                graph.nodes.push(Node {
                    id: required(element, "id")?,
                    attributes: attributes(element),
                });
            }
            "edge" => graph.edges.push(Edge {
                ends: [required(element, "source")?, required(element, "target")?],
                attributes: attributes(element),
            }),
            _ => {}
        }
    }
    Ok(graph)
}

/// yEd keeps a node's name and place in its drawing.
fn add_drawn(part: Element, attributes: &mut Attributes) {
    let number = |name| part.attribute(name)?.parse::<f64>().ok();
    match (part.tag_name().name(), number("x").zip(number("y"))) {
        ("Geometry", Some((x, y))) => {
            attributes.set("x", x);
            attributes.set("y", -y);
        }
        ("NodeLabel", _) => attributes.set("name", part.text().unwrap_or_default()),
        _ => {}
    }
}

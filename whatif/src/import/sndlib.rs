//! SNDlib's networks and demand matrices, in its native format and in XML.

use anyhow::{Context, Result, bail, ensure};
use roxmltree::Node as Element;

use super::graphml::children;
use super::{Attributes, Edge, Graph, Node};
use crate::matrix::{Demand, rate};
use crate::text_file;

/// A link has what is installed, or else the first module that could be. A routing cost of 0 is none.
fn link(ends: [&str; 2], installed: &str, module: &str, cost: &str) -> Edge {
    let is_zero = |text: &str| text.is_empty() || text.parse() == Ok(0.0);
    let capacity = if is_zero(installed) {
        module
    } else {
        installed
    };
    Edge {
        ends: ends.map(String::from),
        attributes: Attributes::of([
            ("capacity", capacity),
            ("weight", if is_zero(cost) { "" } else { cost }),
        ]),
    }
}

fn node(id: &str, x: &str, y: &str) -> Node {
    Node {
        id: id.into(),
        attributes: Attributes::of([("x", x), ("y", y)]),
    }
}

pub fn parse_native(text: &str) -> Result<Graph> {
    let (mut graph, mut section, mut depth) = (Graph::default(), String::new(), 0);
    for (number, line) in text_file::lines(text).filter(|(_, line)| !line.starts_with('?')) {
        let spaced = line.replace('(', " ( ").replace(')', " ) ");
        let words: Vec<_> = spaced.split_whitespace().collect();
        match (&*section, &words[..]) {
            (_, [name, "("]) if depth == 0 => section = (*name).into(),
            (_, [")"]) => {}
            ("NODES", [id]) => graph.nodes.push(node(id, "", "")),
            ("NODES", [id, "(", x, y, ")"]) => graph.nodes.push(node(id, x, y)),
            (
                "LINKS",
                [
                    _,
                    "(",
                    from,
                    to,
                    ")",
                    installed,
                    _,
                    cost,
                    _,
                    "(",
                    modules @ ..,
                    ")",
                ],
            ) => {
                graph.edges.push(link(
                    [from, to],
                    installed,
                    modules.first().unwrap_or(&""),
                    cost,
                ));
            }
            ("DEMANDS", [_, "(", from, to, ")", _, amount, ..]) => graph.demands.push(Demand {
                from: (*from).into(),
                to: (*to).into(),
                mbps: rate(amount).with_context(|| format!("line {number}"))?,
            }),
            ("NODES" | "LINKS" | "DEMANDS", _) => {
                bail!("line {number}: this is not an entry of {section}")
            }
            _ => {}
        }
        depth += line.matches('(').count() as isize - line.matches(')').count() as isize;
    }
    ensure!(depth == 0, "the file ends inside {section}");
    Ok(graph)
}

pub fn parse_xml(root: Element) -> Result<Graph> {
    /// The text at the end of `path`, or nothing.
    fn text<'a>(element: Element<'a, '_>, path: &[&'a str]) -> &'a str {
        let found = path
            .iter()
            .try_fold(element, |parent, name| children(parent, name).next());
        found
            .and_then(|found| found.text())
            .unwrap_or_default()
            .trim()
    }
    let mut graph = Graph::default();
    for element in root.descendants() {
        let (id, ends) = (element.attribute("id").unwrap_or_default(), || {
            ["source", "target"].map(|end| text(element, &[end]))
        });
        match element.tag_name().name() {
            "node" => graph.nodes.push(node(
                id,
                text(element, &["coordinates", "x"]),
                text(element, &["coordinates", "y"]),
            )),
            "link" => graph.edges.push(link(
                ends(),
                text(element, &["preInstalledModule", "capacity"]),
                text(element, &["additionalModules", "addModule", "capacity"]),
                text(element, &["routingCost"]),
            )),
            "demand" => {
                let [from, to] = ends().map(String::from);
                let mbps = rate(text(element, &["demandValue"]))
                    .with_context(|| format!("demand {id}"))?;
                graph.demands.push(Demand { from, to, mbps });
            }
            _ => {}
        }
    }
    Ok(graph)
}

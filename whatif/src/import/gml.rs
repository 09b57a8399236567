//! GML, as the Topology Zoo, NetworkX, yEd and SNDlib write it.

use anyhow::{Context, Result, bail, ensure};

use super::{Attributes, Edge, Graph, MAX_DEPTH, Node};

enum Value<'a> {
    Plain(&'a str),
    List(Vec<(&'a str, Value<'a>)>),
}

struct Tokens<'a> {
    text: &'a str,
    rest: &'a str,
}

impl<'a> Tokens<'a> {
    /// A string keeps its opening quote.
    fn next(&mut self) -> Option<&'a str> {
        self.rest = self.rest.trim_start();
        while self.rest.starts_with('#') {
            self.rest = self
                .rest
                .split_once('\n')
                .unwrap_or_default()
                .1
                .trim_start();
        }
        let (token, rest) = match self.rest.chars().next()? {
            '"' => {
                let end = self.rest[1..].find('"')? + 1;
                (&self.rest[..end], &self.rest[end + 1..])
            }
            '[' | ']' => self.rest.split_at(1),
            _ => self.rest.split_at(
                self.rest
                    .find(|c: char| c.is_whitespace() || "[]".contains(c))
                    .unwrap_or(self.rest.len()),
            ),
        };
        self.rest = rest;
        Some(token)
    }

    fn line(&self) -> usize {
        self.text[..self.text.len() - self.rest.len()]
            .matches('\n')
            .count()
            + 1
    }

    fn list(&mut self, depth: usize) -> Result<Vec<(&'a str, Value<'a>)>> {
        ensure!(
            depth <= MAX_DEPTH,
            "line {}: lists nest too deeply",
            self.line()
        );
        let mut list = Vec::new();
        loop {
            let key = match self.next() {
                None if depth == 0 => return Ok(list),
                Some("]") if depth > 0 => return Ok(list),
                Some(key) if key.starts_with(|c: char| c.is_alphabetic() || c == '_') => key,
                Some(_) => bail!("line {}: expected a key", self.line()),
                None => bail!("the file ends inside a list or a string"),
            };
            list.push(match self.next() {
                Some("[") => (key, Value::List(self.list(depth + 1)?)),
                Some("]") | None => bail!("line {}: {key} has no value", self.line()),
                Some(value) => (key, Value::Plain(value.strip_prefix('"').unwrap_or(value))),
            });
        }
    }
}

pub fn looks_like(text: &str) -> bool {
    let mut tokens = Tokens { text, rest: text };
    let head = Vec::from_iter(std::iter::from_fn(|| tokens.next()).take(100));
    head.windows(2).any(|pair| pair == ["graph", "["])
}

pub fn parse(text: &str) -> Result<Graph> {
    let top = Tokens { text, rest: text }.list(0)?;
    let Some((_, Value::List(items))) = top.iter().find(|(key, _)| *key == "graph") else {
        bail!("the file has no graph");
    };
    let mut graph = Graph::default();
    for item in items {
        match item {
            ("directed", Value::Plain(value)) => graph.is_directed = *value == "1",
            ("node", Value::List(list)) => {
                let attributes = attributes(list)?;
                let id = attributes.text(&["id"]).context("a node has no id")?.into();
                graph.nodes.push(Node { id, attributes });
            }
            ("edge", Value::List(list)) => {
                let attributes = attributes(list)?;
                let end = |key| {
                    attributes
                        .text(&[key])
                        .map(String::from)
                        .with_context(|| format!("an edge has no {key}"))
                };
                graph.edges.push(Edge {
                    ends: [end("source")?, end("target")?],
                    attributes,
                });
            }
            _ => {}
        }
    }
    Ok(graph)
}

fn attributes(list: &[(&str, Value)]) -> Result<Attributes> {
    let (mut found, mut pair) = (Attributes::default(), ["x", "y"].into_iter());
    for (key, value) in list {
        match (*key, value) {
            // NetworkX writes a list as the same key again.
            ("pos", Value::Plain(text)) if text.parse::<f64>().is_ok() => {
                found.set(pair.next().unwrap_or(key), text)
            }
            (_, Value::Plain(text)) => found.set(key, unescaped(text)),
            ("graphics", Value::List(inner)) => {
                let inner = attributes(inner)?;
                if let Some((x, y)) = inner.number(&["x"])?.zip(inner.number(&["y"])?) {
                    found.set("x", x);
                    // On a screen it runs downwards.
                    found.set("y", -y);
                }
            }
            _ => {}
        }
    }
    Ok(found)
}

fn unescaped(text: &str) -> String {
    let mut parts = text.split('&');
    let mut plain = String::from(parts.next().unwrap_or_default());
    for part in parts {
        let entity = part.split_once(';').and_then(|(name, rest)| match name {
            "amp" => Some(('&', rest)),
            "quot" => Some(('"', rest)),
            _ => Some((char::from_u32(name.strip_prefix('#')?.parse().ok()?)?, rest)),
        });
        let (character, rest) = entity.unwrap_or(('&', part));
        plain.push(character);
        plain += rest;
    }
    plain
}

//! A drawing of a network, in columns by distance from one node, or as a map.

use std::collections::VecDeque;
use std::fmt::Write;

use crate::html::escape;
pub use crate::map::draw_map;

const ROW: f64 = 72.0;
const BOX_HEIGHT: f64 = 28.0;
const CHARACTER: f64 = 8.0;
const LABEL_HEIGHT: f64 = 16.0;
/// Where along its link a label may stand, the best place first.
const LABEL_PLACES: [f64; 9] = [0.5, 0.4, 0.6, 0.3, 0.7, 0.22, 0.78, 0.15, 0.85];

/// A router or an outside host.
pub struct Node<'a> {
    /// Written in its box.
    pub name: &'a str,
    /// `router`, `ranked` or `outside`.
    pub class: &'static str,
}

/// A link.
pub struct Edge {
    /// Indices of nodes.
    pub ends: [usize; 2],
    /// `link` or `failed`.
    pub class: &'static str,
    /// Written near its middle.
    pub label: Option<String>,
}

#[derive(Clone, Copy)]
pub(crate) struct Area {
    pub centre: (f64, f64),
    pub size: (f64, f64),
}

impl Area {
    pub fn overlaps(&self, other: &Self) -> bool {
        2.0 * (self.centre.0 - other.centre.0).abs() < self.size.0 + other.size.0
            && 2.0 * (self.centre.1 - other.centre.1).abs() < self.size.1 + other.size.1
    }
}

/// The drawing as an `<svg>` element, which the report's style sheet colours.
pub fn draw(nodes: Vec<Node>, edges: Vec<Edge>, leftmost: usize) -> String {
    let columns = columns(nodes.len(), &edges, leftmost);
    let longest_name = nodes
        .iter()
        .map(|node| node.name.chars().count())
        .max()
        .unwrap_or(0);
    let box_width = longest_name as f64 * CHARACTER + 24.0;
    let rows = columns.iter().map(Vec::len).max().unwrap_or(0) as f64;
    // Taller columns have more links between them.
    let gap = (rows * 14.0).clamp(56.0, 160.0);
    let (step, height) = (box_width + gap, rows * ROW);
    let mut places = vec![(0.0, 0.0); nodes.len()];
    for (column, members) in columns.iter().enumerate() {
        for (row, &node) in members.iter().enumerate() {
            places[node] = (
                (column as f64 + 0.5) * step,
                (row as f64 + 0.5) * height / members.len() as f64,
            );
        }
    }

    let width = columns.len() as f64 * step;
    let mut taken: Vec<_> = (places.iter())
        .map(|&centre| Area {
            centre,
            size: (box_width, BOX_HEIGHT),
        })
        .collect();
    let mut labels = String::new();
    let mut svg = format!(
        r#"<svg class="topology" role="img" aria-label="Topology" viewBox="0 0 {width} {height}" width="{width}">"#
    );
    for Edge { ends, class, label } in edges {
        let [(x1, y1), (x2, y2)] = ends.map(|node| places[node]);
        // A link inside a column bows, to pass the routers between its ends.
        let reach = box_width / 2.0 + ((y1 - y2).abs() / 10.0).min(gap / 2.0 - 4.0);
        let bow = if x1 == x2 { 2.0 * reach } else { 0.0 };
        let _ = write!(
            svg,
            r#"<path class="{class}" d="M{x1} {y1:.0}Q{:.0} {:.0} {x2} {y2:.0}"/>"#,
            (x1 + x2) / 2.0 + bow,
            (y1 + y2) / 2.0
        );
        let Some(label) = label else { continue };
        let choices = LABEL_PLACES.map(|part| Area {
            centre: (
                x1 + part * (x2 - x1) + 2.0 * part * (1.0 - part) * bow,
                y1 + part * (y2 - y1),
            ),
            size: (label.chars().count() as f64 * CHARACTER, LABEL_HEIGHT),
        });
        let is_free = |area: &Area| !taken.iter().any(|other| other.overlaps(area));
        let area = choices.into_iter().find(is_free).unwrap_or(choices[0]);
        let ((x, y), label) = (area.centre, escape(&label));
        let _ = write!(
            labels,
            r#"<text class="cost" x="{x:.0}" y="{y:.0}">{label}</text>"#
        );
        taken.push(area);
    }
    svg += &labels;
    for (Node { name, class }, (x, y)) in nodes.into_iter().zip(places) {
        let (left, top, name) = (x - box_width / 2.0, y - BOX_HEIGHT / 2.0, escape(name));
        let _ = write!(
            svg,
            r#"<g class="{class}"><rect x="{left}" y="{top:.0}" width="{box_width}" height="{BOX_HEIGHT}" rx="6"/><text x="{x}" y="{y:.0}">{name}</text></g>"#
        );
    }
    svg + "</svg>"
}

/// Breadth first from `start`, and then from whatever that does not reach.
fn columns(nodes: usize, edges: &[Edge], start: usize) -> Vec<Vec<usize>> {
    let mut columns = Vec::<Vec<usize>>::new();
    let mut placed = vec![false; nodes];
    for root in std::iter::once(start).chain(0..nodes) {
        let mut queue = VecDeque::from([(root, columns.len())]);
        while let Some((node, column)) = queue.pop_front() {
            if std::mem::replace(&mut placed[node], true) {
                continue;
            }
            columns.resize(columns.len().max(column + 1), Vec::new());
            columns[column].push(node);
            let touching = edges.iter().filter(|edge| edge.ends.contains(&node));
            queue.extend(
                touching.map(|edge| (edge.ends[usize::from(edge.ends[0] == node)], column + 1)),
            );
        }
    }
    columns
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_labels_of_crossing_links_stand_apart() {
        let nodes = ["a", "b", "c", "d", "e"].map(|name| Node {
            name,
            class: "router",
        });
        let edges = [[0, 1], [0, 2], [1, 3], [2, 4], [1, 4], [2, 3]].map(|ends| Edge {
            ends,
            class: "link",
            label: Some("7".into()),
        });
        let svg = draw(nodes.into(), edges.into(), 0);
        let labels = svg.split("<text class=\"cost\"").skip(1);
        let places: std::collections::HashSet<_> =
            labels.map(|rest| rest.split('>').next()).collect();
        assert_eq!(places.len(), 6);
    }
}

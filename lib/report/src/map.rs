//! A drawing of a large network, or of one with coordinates: dots, and as many names as fit.

use std::collections::HashMap;
use std::fmt::Write;

use crate::html::escape;
use crate::placing::{self, Point, direction, distance};
use crate::topology::{Area, Edge, Node};

const WIDTH: f64 = 1140.0;
const MARGIN: f64 = 80.0;
const CHARACTER: f64 = 7.6;
const LINE: f64 = 12.0;
/// More figures than this would hide the links.
const MOST_FIGURES: usize = 40;

/// The drawing as an `<svg>` element. The first nodes are routers, with their `positions` as far as
/// they are known. Each of the rest is drawn beside the router that it has a link to. `weights`, by
/// edge, set the widths.
pub fn draw_map(
    nodes: &[Node],
    edges: &[Edge],
    positions: &[Option<[f64; 2]>],
    weights: &[f64],
) -> String {
    let (places, page) = place(nodes.len(), edges, positions);
    let radius = |node: usize| if node < positions.len() { 5.5 } else { 3.0 };
    let mut svg = format!(
        r#"<svg class="topology map" role="img" aria-label="Topology" viewBox="0 0 {WIDTH} {:.0}" width="{WIDTH}">"#,
        page[1]
    );
    let mut order = Vec::from_iter(edges.iter().zip(weights));
    order.sort_by(|a, b| {
        (b.0.class == "failed")
            .cmp(&(a.0.class == "failed"))
            .then(b.1.total_cmp(a.1))
    });
    let heaviest = weights.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    let (mut parallels, mut middles) = (HashMap::new(), Vec::new());
    // Writing to a string cannot fail.
    for &(
        Edge {
            ends: [a, b],
            class,
            label,
        },
        weight,
    ) in order.iter().rev()
    {
        let [from, to] = [*a.min(b), *a.max(b)].map(|node| places[node]);
        let earlier: &mut u32 = parallels.entry([a.min(b), a.max(b)]).or_default();
        let bow = f64::from(earlier.div_ceil(2))
            * if earlier.is_multiple_of(2) {
                -18.0
            } else {
                18.0
            };
        *earlier += 1;
        let aside =
            [from[1] - to[1], to[0] - from[0]].map(|it| it * bow / distance(from, to).max(1.0));
        let at = |part: f64| [0, 1].map(|axis| from[axis].midpoint(to[axis]) + part * aside[axis]);
        let width = if *class == "failed" {
            3.0
        } else {
            0.6 + 5.0 * weight / heaviest
        };
        let title = escape(&format!(
            "{}:{} {}",
            nodes[*a].name,
            nodes[*b].name,
            label.as_deref().unwrap_or_default()
        ));
        let ([x1, y1], [x, y], [x2, y2]) = (from, at(1.0), to);
        let _ = write!(
            svg,
            r#"<path class="{class}" style="stroke-width:{width:.1}" d="M{x1:.0} {y1:.0}Q{x:.0} {y:.0} {x2:.0} {y2:.0}"><title>{title}</title></path>"#
        );
        middles.extend(
            label
                .as_deref()
                .filter(|_| distance(from, to) > 60.0)
                .map(|label| (label, at(0.5))),
        );
    }

    let dot = |(node, place): (usize, &Point)| Area {
        centre: (place[0], place[1]),
        size: (2.0 * radius(node), 2.0 * radius(node)),
    };
    let mut labels = Labels {
        taken: places.iter().enumerate().map(dot).collect(),
        page,
    };
    let mut names = vec![String::new(); nodes.len()];
    let hosts = |node: usize| {
        edges
            .iter()
            .filter(|edge| edge.ends[0] == node && edge.ends[1] >= positions.len())
            .count()
    };
    let mut by_degree = Vec::from_iter(0..nodes.len());
    by_degree.sort_by_cached_key(|node| {
        (
            *node >= positions.len(),
            usize::MAX - edges.iter().filter(|edge| edge.ends.contains(node)).count(),
        )
    });
    for node in by_degree
        .into_iter()
        .filter(|&node| node < positions.len() || nodes.len() - positions.len() <= MOST_FIGURES)
    {
        names[node] = labels.near(
            nodes[node].name,
            places[node],
            radius(node) + 2.0,
            if hosts(node) > 0 {
                reach(hosts(node))
            } else {
                0.0
            },
        );
    }
    for (label, middle) in middles.into_iter().rev().take(MOST_FIGURES) {
        svg += &labels.at(label, middle, "cost").unwrap_or_default();
    }
    for (index, (Node { name, class }, [x, y])) in nodes.iter().zip(&places).enumerate() {
        let (radius, title, text) = (radius(index), escape(name), &names[index]);
        let _ = write!(
            svg,
            r#"<g class="{class}"><title>{title}</title><circle cx="{x:.0}" cy="{y:.0}" r="{radius}"/>{text}</g>"#
        );
    }
    svg + "</svg>"
}

/// Hosts lie on a spiral around their router. So many reach this far.
fn reach(hosts: usize) -> f64 {
    (24.0f64.powi(2) + 45.0 * hosts as f64).sqrt()
}

/// Each node's place, and the size of the page.
fn place(nodes: usize, edges: &[Edge], positions: &[Option<Point>]) -> (Vec<Point>, Point) {
    let routers = positions.len();
    let (mut adjacent, mut hosts) = (vec![Vec::new(); routers], vec![Vec::new(); routers]);
    for &Edge { ends: [a, b], .. } in edges {
        match (a.min(b), a.max(b)) {
            (a, b) if b < routers => {
                adjacent[a].push(b);
                adjacent[b].push(a);
            }
            (router, host) if router < routers => hosts[router].push(host),
            _ => {}
        }
    }
    let mut places = placing::complete(positions, &adjacent);
    let page = [WIDTH, placing::fit(&mut places, WIDTH, MARGIN)];
    let least = (0.25 * (page[0] * page[1] / routers.max(1) as f64).sqrt()).min(18.0);
    let room = hosts.iter().map(|hosts| {
        if hosts.is_empty() {
            least
        } else {
            reach(hosts.len()) + 2.0
        }
    });
    placing::spread(&mut places, &Vec::from_iter(room), page);
    places.resize(nodes, [MARGIN; 2]);
    for (router, hosts) in hosts.iter().enumerate() {
        for (number, &host) in hosts.iter().enumerate() {
            let along =
                |axis: usize| places[router][axis] + direction(number + 1)[axis] * reach(number);
            places[host] = [0, 1].map(|axis| along(axis).clamp(4.0, page[axis] - 4.0));
        }
    }
    (places, page)
}

/// Texts that cover neither a dot nor each other. One that finds no room is left out.
struct Labels {
    taken: Vec<Area>,
    page: Point,
}

impl Labels {
    fn at(&mut self, text: &str, [x, y]: Point, class: &str) -> Option<String> {
        let area = Area {
            centre: (x, y),
            size: (text.chars().count() as f64 * CHARACTER, LINE),
        };
        let fits = |at: f64, size: f64, page: f64| (size / 2.0..page - size / 2.0).contains(&at);
        let is_free = fits(x, area.size.0, self.page[0])
            && fits(y, LINE, self.page[1])
            && !self.taken.iter().any(|other| other.overlaps(&area));
        self.taken.extend(is_free.then_some(area));
        is_free.then(|| {
            format!(
                r#"<text class="{class}" x="{x:.0}" y="{y:.0}">{}</text>"#,
                escape(text)
            )
        })
    }

    /// `beyond` is how much further out it may go, to clear a router's hosts.
    fn near(&mut self, text: &str, [x, y]: Point, gap: f64, beyond: f64) -> String {
        let (across, up) = (text.chars().count() as f64 * CHARACTER / 2.0, LINE / 2.0);
        let sides = [
            (0, -1),
            (0, 1),
            (1, 0),
            (-1, 0),
            (1, -1),
            (-1, -1),
            (1, 1),
            (-1, 1),
        ];
        let tries = [gap, gap + 6.0, gap + beyond].into_iter().flat_map(|gap| {
            sides.map(|(right, down)| {
                [
                    x + f64::from(right) * (across + gap),
                    y + f64::from(down) * (up + gap),
                ]
            })
        });
        tries
            .into_iter()
            .find_map(|place| self.at(text, place, "name"))
            .unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn link(ends: [usize; 2]) -> Edge {
        Edge {
            ends,
            class: "link",
            label: None,
        }
    }

    #[test]
    fn routers_keep_their_bearings_and_one_without_a_position_lies_among_its_neighbors() {
        let positions = [Some([-120.0, 35.0]), Some([-75.0, 45.0]), None];
        let (places, _) = place(3, &[link([0, 2]), link([1, 2])], &positions);
        let [west, east, between] = places[..] else {
            panic!()
        };
        assert!(west[0] < between[0] && between[0] < east[0]);
        assert!(east[1] < between[1] && between[1] < west[1], "north is up");
    }

    #[test]
    fn a_hundred_routers_with_a_hundred_peerings_stand_apart_on_the_page() {
        let mut edges = Vec::from_iter((1..100).map(|node| link([node, node / 3])));
        edges.extend((100..200).map(|host| link([host % 25, host])));
        let in_ten_cities = Vec::from_iter((0..100).map(|node| Some(direction(node % 10))));
        for positions in [vec![None; 100], in_ten_cities] {
            let (places, page) = place(200, &edges, &positions);
            for (node, &place) in places.iter().enumerate() {
                assert!((0.0..page[0]).contains(&place[0]) && (0.0..page[1]).contains(&place[1]));
                let nearest = places[..node.min(100)]
                    .iter()
                    .map(|&other| distance(place, other))
                    .fold(99.0, f64::min);
                assert!(nearest > 10.0, "{node} is {nearest} from a router");
            }
        }
    }
}

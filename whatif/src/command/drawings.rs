//! What only the HTML report shows.

use pbgp_plot::{Axis, BarChart, StackedBars};
use pbgp_report::figure;
use pbgp_report::topology::{Edge, Node, draw, draw_map};

use super::document::Document;
use super::parts::{Channel, mbps};
use crate::forwarding::Loads;
use crate::impact::{Impact, Kind};
use crate::network::Element;
use crate::topology::Topology;

/// More routers and peerings than this do not fit in boxes.
const MOST_BOXES: usize = 20;
const MOST_LINKS_CHARTED: usize = 15;
const MOST_FAILURES_CHARTED: usize = 40;

/// Routers and peerings, with each link's load if there is any traffic, and else its IGP cost.
pub fn topology(document: &mut Document, topology: &Topology, loads: &Loads) {
    let network = topology.network;
    let routers = network.routers.iter().map(|router| Node {
        name: &router.name,
        class: if router.offered.is_some() {
            "ranked"
        } else {
            "router"
        },
    });
    let peerings = network.peerings.iter().map(|peering| Node {
        name: &peering.name,
        class: "outside",
    });
    let nodes: Vec<_> = routers.chain(peerings).collect();
    let has_traffic = loads.delivered + loads.dropped + loads.looping > 0.0;
    let edge = |element, ends, load: f64, costs: [u16; 2]| {
        let label = match (has_traffic, costs) {
            (true, _) => (load > 0.0).then(|| figure(mbps(load))),
            (false, [cost, back]) if cost == back => (cost > 1).then(|| cost.to_string()),
            (false, [cost, back]) => Some(format!("{cost}/{back}")),
        };
        let class = if topology.is_up(element) {
            "link"
        } else {
            "failed"
        };
        (Edge { ends, class, label }, load)
    };
    let inner =
        (network.links.iter().zip(&loads.links).enumerate()).map(|(index, (link, load))| {
            edge(
                Element::Link(index),
                link.ends,
                load[0].max(load[1]),
                link.ends.map(|end| link.cost_from(end)),
            )
        });
    let outer = (network.peerings.iter().zip(&loads.peerings).enumerate()).map(
        |(index, (peering, &load))| {
            edge(
                Element::Peering(index),
                [peering.router, network.routers.len() + index],
                load,
                [1; 2],
            )
        },
    );
    let (edges, weights): (Vec<_>, Vec<_>) = inner.chain(outer).unzip();

    let figures = if has_traffic {
        "Mbit/s, in the busier direction"
    } else {
        "IGP costs other than 1"
    };
    let mut note = format!(
        "Traffic enters at the blue routers. Grey hosts are peerings, and dashed links are down. Figures are {figures}."
    );
    let positions: Vec<_> = network
        .routers
        .iter()
        .map(|router| router.position)
        .collect();
    let has_parallels = network
        .link_suffixes()
        .iter()
        .any(|suffix| !suffix.is_empty());
    let svg = if nodes.len() > MOST_BOXES || has_parallels || positions.iter().any(Option::is_some)
    {
        note += " A link's width is its load. Point at a dot or a link for a name or figure that found no room.";
        draw_map(&nodes, &edges, &positions, &weights)
    } else {
        let leftmost = if network.peerings.is_empty() {
            0
        } else {
            network.routers.len()
        };
        draw(nodes, edges, leftmost)
    };
    document.drawing("Topology", svg, &note);
}

/// The links whose load changes most. `pairs` has each before and after.
pub fn loads(document: &mut Document, pairs: &[(&Channel, &Channel)]) {
    let change = |(old, new): &(&Channel, &Channel)| (new.mbps - old.mbps).abs();
    let mut changed: Vec<_> = pairs
        .iter()
        .filter(|pair| change(pair) > 1e-9 * pair.0.mbps)
        .collect();
    changed.sort_by(|a, b| change(b).total_cmp(&change(a)));
    let note = format!(
        "The {} that change most, of {} that do.",
        changed.len().min(MOST_LINKS_CHARTED),
        changed.len()
    );
    changed.truncate(MOST_LINKS_CHARTED);
    changed.sort_by(|(_, a), (_, b)| b.mbps.total_cmp(&a.mbps));
    let mut chart = BarChart::new("Link loads, before and after", Axis::linear("Mbit/s"));
    for (old, new) in &changed {
        let name = format!("{} > {}", new.from, new.towards());
        chart = chart
            .bar(&name, "before", old.mbps)
            .bar(&name, "after", new.mbps);
    }
    if !changed.is_empty() {
        document.drawing("Link loads", chart.to_svg(), &note);
    }
}

/// For each of the `failures`, the worst first, its routes and traffic by class of change.
pub fn classes<'a>(document: &mut Document, failures: impl Iterator<Item = (String, &'a Impact)>) {
    let changes = |impact: &'a Impact| &impact.kinds[..Kind::None as usize];
    let harmful: Vec<_> = failures
        .filter(|(_, impact)| changes(impact).iter().any(|tally| tally.prefixes > 0))
        .collect();
    let shown = &harmful[..harmful.len().min(MOST_FAILURES_CHARTED)];
    let names = Kind::ALL.map(Kind::name);
    let mut charts = String::new();
    for (title, unit, is_traffic) in [
        ("Traffic whose way changes", "Mbit/s", true),
        ("Routes that change", "routes", false),
    ] {
        let amount = |tally: &crate::impact::Tally| {
            if is_traffic {
                mbps(tally.rate)
            } else {
                tally.prefixes as f64
            }
        };
        let row = |(name, impact): &(String, &'a Impact)| {
            (
                name.clone(),
                Vec::from_iter(changes(impact).iter().map(amount)),
            )
        };
        let rows: Vec<_> = shown.iter().map(row).collect();
        if rows
            .iter()
            .flat_map(|(_, parts)| parts)
            .any(|&part| part > 0.0)
        {
            charts += &StackedBars {
                title,
                unit,
                parts: &names[..Kind::None as usize],
                rows,
            }
            .to_svg();
        }
    }
    if !charts.is_empty() {
        let note = format!(
            "The worst {} of the {} failures that change a route.",
            shown.len(),
            harmful.len()
        );
        document.drawing(
            "Classes of change",
            format!("<div class=\"plots\">{charts}</div>"),
            &note,
        );
    }
}

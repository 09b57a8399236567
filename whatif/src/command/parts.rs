//! Tables that several commands show.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::Result;
use pbgp_report::{Grid, figure};
use serde_json::{Value, json};

use super::document::Document;
use crate::classes::Classes;
use crate::forwarding::Loads;
use crate::impact::{Impact, Kind, Tally, Timing, Upgrade};
use crate::network::Network;
use crate::solver::Unsettled;
use crate::traffic::Traffic;

/// Rows of a table that is only meant to give the idea.
const EXAMPLES: usize = 40;

pub fn mbps(megabytes_per_second: f64) -> f64 {
    megabytes_per_second * 8.0
}

pub fn count(number: usize) -> String {
    if number < 1000 {
        number.to_string()
    } else {
        figure(number as f64)
    }
}

pub fn percent(share: f64) -> String {
    if share.is_finite() {
        format!("{:.1}%", share * 100.0)
    } else {
        "-".into()
    }
}

pub fn names<'a>(network: &'a Network, routers: &[usize]) -> Vec<&'a str> {
    routers
        .iter()
        .map(|&router| &*network.routers[router].name)
        .collect()
}

/// The first few of `items`, and how many more there are.
pub fn some_of(items: &[impl AsRef<str>], most: usize) -> String {
    let shown: Vec<_> = items.iter().take(most).map(AsRef::as_ref).collect();
    match items.len() - shown.len() {
        _ if items.is_empty() => "-".into(),
        0 => shown.join(" "),
        more => format!("{} +{more}", shown.join(" ")),
    }
}

/// One direction of a link, or a peering.
pub struct Channel<'a> {
    pub from: &'a str,
    pub to: &'a str,
    /// `#2` for the second of two parallel links.
    pub suffix: String,
    pub capacity: Option<f64>,
    pub mbps: f64,
}

impl Channel<'_> {
    /// The far end, as tables show it.
    pub fn towards(&self) -> String {
        format!("{}{}", self.to, self.suffix)
    }

    pub fn utilisation(&self) -> Option<f64> {
        self.capacity.map(|capacity| self.mbps / capacity)
    }
}

pub fn channels<'a>(network: &'a Network, loads: &Loads) -> Vec<Channel<'a>> {
    let name = |router: usize| &*network.routers[router].name;
    let links = network
        .links
        .iter()
        .zip(&loads.links)
        .zip(network.link_suffixes())
        .flat_map(|((link, load), suffix)| {
            [0, 1].map(|side| Channel {
                from: name(link.ends[side]),
                to: name(link.ends[1 - side]),
                suffix: suffix.clone(),
                capacity: link.capacity,
                mbps: mbps(load[side]),
            })
        });
    let peerings = network
        .peerings
        .iter()
        .enumerate()
        .map(|(index, peering)| Channel {
            from: name(peering.router),
            to: &peering.name,
            suffix: String::new(),
            capacity: peering.capacity,
            mbps: mbps(loads.peerings.get(index).copied().unwrap_or(0.0)),
        });
    links.chain(peerings).collect()
}

pub fn outcome_json(loads: &Loads) -> Value {
    json!({ "delivered_mbps": mbps(loads.delivered), "dropped_mbps": mbps(loads.dropped), "looping_mbps": mbps(loads.looping) })
}

pub fn outcome_text(loads: &Loads) -> String {
    let [delivered, dropped, looping] =
        [loads.delivered, loads.dropped, loads.looping].map(|rate| figure(mbps(rate)));
    format!("{delivered} Mbit/s is delivered, {dropped} has no route, and {looping} loops.")
}

pub fn kinds_json(impact: &Impact) -> Value {
    let entry = |(kind, tally): (Kind, &Tally)| {
        (
            kind.name().replace(' ', "_"),
            json!({ "routes": tally.prefixes, "mbps": mbps(tally.rate) }),
        )
    };
    Kind::ALL
        .into_iter()
        .zip(&impact.kinds)
        .map(entry)
        .collect()
}

/// The routers left without a backup, the worst first.
pub fn unprotected(impact: &Impact) -> Vec<(usize, Tally)> {
    let mut routers: Vec<_> = impact
        .unprotected
        .iter()
        .copied()
        .enumerate()
        .filter(|(_, tally)| tally.prefixes > 0)
        .collect();
    routers.sort_by(|(_, a), (_, b)| b.rate.total_cmp(&a.rate).then(b.prefixes.cmp(&a.prefixes)));
    routers
}

pub fn unprotected_json(network: &Network, impact: &Impact) -> Value {
    let entry = |(router, tally): (usize, Tally)| json!({ "router": network.routers[router].name, "prefixes": tally.prefixes, "mbps": mbps(tally.rate) });
    unprotected(impact).into_iter().map(entry).collect()
}

/// The worst first.
pub fn loops(impact: &Impact) -> Vec<(&[usize], Tally)> {
    let mut loops: Vec<_> = impact
        .loops
        .iter()
        .map(|(routers, &tally)| (&routers[..], tally))
        .collect();
    loops.sort_by(|(_, a), (_, b)| b.rate.total_cmp(&a.rate).then(b.prefixes.cmp(&a.prefixes)));
    loops
}

pub fn loops_json(network: &Network, impact: &Impact) -> Value {
    let entry = |(routers, tally): (&[usize], Tally)| json!({ "routers": names(network, routers), "prefixes": tally.prefixes, "mbps": mbps(tally.rate) });
    loops(impact).into_iter().map(entry).collect()
}

pub fn loops_grid(network: &Network, impact: &Impact) -> Grid {
    let mut grid = Grid::new(&["among"], &["prefixes", "Mbit/s"]);
    for (routers, tally) in loops(impact) {
        grid.add(
            &[&names(network, routers).join(" ")],
            [count(tally.prefixes), figure(mbps(tally.rate))],
        );
    }
    grid
}

/// How losses are estimated, and who has the rank and fast reroute.
#[derive(Clone, clap::Args)]
pub struct Estimate {
    #[command(flatten)]
    pub timing: Timing,
    /// The routers that get the rank and fast reroute [default: all]
    #[arg(long, value_name = "ROUTER,...", value_delimiter = ',')]
    pub upgraded: Vec<String>,
}

impl Estimate {
    /// Each router's upgrade: with none, with the rank, and with fast reroute.
    pub fn arms(&self, network: &Network) -> Result<[Vec<Upgrade>; 3]> {
        let chosen: Vec<_> = self
            .upgraded
            .iter()
            .map(|name| network.router(name))
            .collect::<Result<_>>()?;
        Ok(
            [Upgrade::None, Upgrade::Rank, Upgrade::FastReroute].map(|upgrade| {
                let of = |router| {
                    if chosen.is_empty() || chosen.contains(&router) {
                        upgrade
                    } else {
                        Upgrade::None
                    }
                };
                (0..network.routers.len()).map(of).collect()
            }),
        )
    }
}

pub const LOSS_COLUMNS: [&str; 3] = ["no rank MB", "rank MB", "fast reroute MB"];

pub fn losses_json([no_rank, rank, fast_reroute]: [f64; 3]) -> Value {
    json!({ "no_rank": no_rank, "rank": rank, "fast_reroute": fast_reroute })
}

/// Whom each router takes the route from in turn, by name.
fn alternations<'a>(
    network: &'a Network,
    routers: &BTreeMap<usize, std::collections::BTreeSet<Option<IpAddr>>>,
) -> Vec<(&'a str, Vec<&'a str>)> {
    let name = |router: usize, neighbor: Option<IpAddr>| {
        let inner = network.sessions.iter().flat_map(|session| {
            [0, 1].map(|side| {
                (
                    session.routers[side],
                    &session.ends[side],
                    &network.routers[session.routers[1 - side]].name,
                )
            })
        });
        let outer = network.peerings.iter().flat_map(|peering| {
            peering
                .sessions
                .iter()
                .map(move |end| (peering.router, end, &peering.name))
        });
        let mut ends = inner.chain(outer);
        ends.find(|&(near, end, _)| near == router && Some(end.facts.address) == neighbor)
            .map_or("no route", |(_, _, name)| name)
    };
    let entry = |(&router, neighbors): (&usize, &std::collections::BTreeSet<_>)| {
        (
            &*network.routers[router].name,
            neighbors
                .iter()
                .map(|&neighbor| name(router, neighbor))
                .collect(),
        )
    };
    routers.iter().map(entry).collect()
}

/// How many prefixes fare like `prefix`, itself included.
fn alike(prefix: &ipnet::IpNet, traffic: &Traffic, classes: Option<&Classes>) -> usize {
    let index = traffic.index(*prefix);
    classes.zip(index).map_or(1, |(classes, index)| {
        classes.classes[classes.class_of[index] as usize].prefixes
    })
}

pub fn oscillations_json(
    network: &Network,
    unsettled: &Unsettled,
    traffic: &Traffic,
    classes: Option<&Classes>,
) -> Value {
    let entry = |(prefix, routers)| {
        let routers: Value = alternations(network, routers)
            .into_iter()
            .map(|(router, from)| json!({ "router": router, "from": from }))
            .collect();
        json!({ "prefix": prefix, "prefixes": alike(prefix, traffic, classes), "routers": routers })
    };
    unsettled.iter().map(entry).collect()
}

/// Reports the prefixes that never settle, if there are any, and returns whether there are.
pub fn oscillates(
    document: &mut Document,
    when: &str,
    network: &Network,
    unsettled: &Unsettled,
    traffic: &Traffic,
    classes: Option<&Classes>,
) -> bool {
    document.converges = unsettled.is_empty();
    document.field("converges", document.converges);
    if document.converges {
        return false;
    }
    let mut sized: Vec<_> = unsettled
        .iter()
        .map(|(prefix, routers)| (prefix, alike(prefix, traffic, classes), routers))
        .collect();
    sized.sort_by_key(|&(_, prefixes, _)| Reverse(prefixes));
    let mut grid = Grid::new(
        &["prefix", "router", "takes its route in turn from"],
        &["prefixes alike"],
    );
    for &(prefix, prefixes, routers) in sized.iter().take(EXAMPLES) {
        for (router, from) in alternations(network, routers) {
            grid.add(&[prefix, &router, &from.join(", ")], [count(prefixes)]);
        }
    }
    let total = sized.iter().map(|&(_, prefixes, _)| prefixes).sum();
    document.text(format!(
        "BGP never converges{when}. Prefixes that oscillate: {}.",
        count(total)
    ));
    document.table(
        "Oscillation",
        grid,
        if sized.len() > EXAMPLES {
            "--json lists the rest."
        } else {
            ""
        },
    );
    document.field(
        "oscillations",
        oscillations_json(network, unsettled, traffic, classes),
    );
    true
}

//! Traffic from router to router: its text, and the prefixes that it is for.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::Ipv4Addr;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use pbgp_experiment::Matrix;
use pbgp_files::Input;
use pbgp_ranking::synthetic::Traffic;

use crate::network::{Network, Offered};
use crate::text_file;

pub const HEADING: &str = "# pbgp-matrix 1";
/// That of WIDE's traffic, in Brenes et al.
const ZIPF: f64 = 1.244;
/// Each pair of an ingress and a prefix takes some 50 bytes.
const MAX_FLOWS: usize = 50_000_000;
/// Where routers get a prefix of their own, in the range set aside for benchmarks (RFC 2544).
const OWN_PREFIXES: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 0);

/// Traffic between two routers, as a file names them.
pub struct Demand {
    pub from: String,
    pub to: String,
    pub mbps: f64,
}

pub fn rate(text: &str) -> Result<f64> {
    let rate = text
        .trim()
        .parse()
        .ok()
        .filter(|rate| (0.0..=1e18).contains(rate));
    rate.with_context(|| format!("{text:?} is not an amount of traffic"))
}

/// Lines of `from, to, Mbit/s`; or a square table with the routers' names above and beside it.
pub fn parse(text: &str) -> Result<Vec<Demand>> {
    if let Some(("pbgp-matrix", version)) = text_file::format(text) {
        ensure!(
            version == "1",
            "this release reads version 1 of a traffic matrix"
        );
    }
    let mut rows = text_file::lines(text)
        .map(|(number, line)| (number, cells(line)))
        .filter(|(_, cells)| !cells.is_empty())
        .peekable();
    let titles = rows.next_if(|(_, cells)| {
        cells
            .last()
            .is_some_and(|last| last.parse::<f64>().is_err())
    });
    let titles = titles.map(|(_, titles)| titles).unwrap_or_default();
    let rows: Vec<_> = rows.collect();
    let columns = &titles[titles.len().saturating_sub(rows.len())..];
    let is_square =
        columns.len() == rows.len() && rows.iter().all(|(_, cells)| columns.contains(&cells[0]));
    let places = if is_square || titles.is_empty() {
        [0, 1, 2]
    } else {
        places(&titles)?
    };
    let mut demands = Vec::new();
    for (number, cells) in &rows {
        let mut add = |from: &str, to: &str, amount: &str| -> Result<()> {
            let mbps = rate(amount).with_context(|| format!("line {number}"))?;
            demands.push(Demand {
                from: from.into(),
                to: to.into(),
                mbps,
            });
            Ok(())
        };
        if is_square {
            ensure!(
                cells.len() == columns.len() + 1,
                "line {number}: expected a router and {} amounts",
                columns.len()
            );
            columns
                .iter()
                .zip(&cells[1..])
                .try_for_each(|(to, amount)| add(cells[0], to, amount))?;
        } else {
            ensure!(
                cells.len() == titles.len().max(3),
                "line {number}: expected two routers and an amount in Mbit/s"
            );
            add(cells[places[0]], cells[places[1]], cells[places[2]])?;
        }
    }
    ensure!(!demands.is_empty(), "the file has no traffic");
    Ok(demands)
}

/// Where the two routers and the amount stand.
fn places(titles: &[&str]) -> Result<[usize; 3]> {
    let place = |names: &[&str]| {
        let found = titles
            .iter()
            .position(|title| names.contains(&&*title.to_lowercase()));
        found.with_context(|| {
            format!(
                "the first line is no traffic, and has no column called {}",
                names.join(" or ")
            )
        })
    };
    Ok([
        place(&["from", "source", "src"])?,
        place(&["to", "target", "dest", "dst", "destination"])?,
        place(&["mbit/s", "mbps", "rate", "traffic", "demand", "value"])?,
    ])
}

/// Names may have spaces where something else separates.
fn cells(line: &str) -> Vec<&str> {
    let cells: Vec<_> = match ['\t', ';', ','].into_iter().find(|&it| line.contains(it)) {
        Some(separator) => line.split(separator).collect(),
        None => line.split_whitespace().collect(),
    };
    cells
        .into_iter()
        .map(|cell| cell.trim().trim_matches('"'))
        .filter(|cell| !cell.is_empty())
        .collect()
}

/// Has the matrix's traffic enter `network`.
pub fn offer(matrix: &Matrix, network: &mut Network) -> Result<()> {
    let name = matrix.file.display().to_string();
    let text = text_file::read(Input::open(&matrix.file)?, "a traffic matrix")?;
    let indices: HashMap<_, _> = network
        .routers
        .iter()
        .map(|router| &router.name)
        .zip(0..)
        .collect();
    let index = |router: &String| {
        indices
            .get(router)
            .copied()
            .with_context(|| format!("{name}: there is no router {router:?}"))
    };
    let mut rows = BTreeMap::<usize, BTreeMap<usize, f64>>::new();
    for Demand { from, to, mbps } in parse(&text).context(name.clone())? {
        let (from, to) = (index(&from)?, index(&to)?);
        if mbps > 0.0 {
            *rows.entry(from).or_default().entry(to).or_default() += mbps;
        }
    }
    let receivers: BTreeSet<usize> = rows.values().flat_map(BTreeMap::keys).copied().collect();
    let spreads: BTreeMap<_, _> = (receivers.into_iter())
        .map(|to| (to, spread(network, to, matrix.to_prefixes)))
        .collect();
    let flows: usize = rows
        .values()
        .flat_map(BTreeMap::keys)
        .map(|to| spreads[to].prefixes().len())
        .sum();
    ensure!(
        flows <= MAX_FLOWS,
        "{name}: to-prefixes would make {flows} pairs of a router and a prefix, and the most is {MAX_FLOWS}"
    );
    for (from, row) in rows {
        let total: f64 = row.values().sum();
        let shares = row.iter().flat_map(|(to, mbps)| {
            let shares = spreads[to]
                .shares()
                .iter()
                .map(move |share| share * mbps / total);
            spreads[to].prefixes().iter().copied().zip(shares)
        });
        network.routers[from].offered = Some(Offered::Shares {
            shares: shares.collect(),
            rate: total / 8.0,
            is_synthetic: matrix.to_prefixes,
        });
    }
    Ok(())
}

/// The prefixes that share the traffic to `router`. Where it has none, it is given one to originate.
fn spread(network: &mut Network, router: usize, to_prefixes: bool) -> Traffic {
    let mut prefixes = BTreeSet::new();
    if to_prefixes {
        for peering in network
            .peerings
            .iter()
            .filter(|peering| peering.router == router)
        {
            prefixes.extend(peering.announced.routes.iter().map(|&(prefix, _)| prefix));
        }
        prefixes.extend(&network.routers[router].networks);
    }
    if prefixes.is_empty() {
        let own = IpNet::V4(Ipv4Addr::from_bits(OWN_PREFIXES.to_bits() + router as u32).into());
        network.routers[router].networks.push(own);
        prefixes.insert(own);
    }
    Traffic::zipf(&Vec::from_iter(prefixes), ZIPF, router as u64)
}

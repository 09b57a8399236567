//! pbgpd's own log of when each prefix changed its next hop: the paper's way to measure.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use pbgp_ranking::Table;

use crate::network::{Addresses, Network};

const HEADER: &str = "# pbgp-decisions 1";

/// One router's log, as far as it has been read.
pub struct Decisions<'a> {
    table: &'a Table,
    log: BufReader<File>,
    line: String,
    /// The next hops that lead only to the provider that fails.
    doomed: Vec<IpAddr>,
    /// Each prefix's next hop, and since when it has had it.
    latest: Vec<Option<(IpAddr, SystemTime)>>,
}

impl<'a> Decisions<'a> {
    pub fn open(network: &Network<'a>, router: usize) -> Result<Self> {
        let table = &network.routes.table;
        let log = File::open(network.files.decision_log(router))
            .context("pbgpd keeps no decision log")?;
        Ok(Self {
            table,
            log: BufReader::new(log),
            line: String::new(),
            doomed: doomed_next_hops(network),
            latest: vec![None; table.len()],
        })
    }

    /// Reads what has been logged since the last time.
    pub fn catch_up(&mut self) -> Result<()> {
        while self.log.read_line(&mut self.line)? > 0 && self.line.ends_with('\n') {
            let line = self.line.trim_end();
            if line.starts_with('#') {
                ensure!(
                    line == HEADER || !line.starts_with("# pbgp-"),
                    "pbgpd's decision log is of an unknown format: {line}"
                );
            } else {
                let (time, prefix, next_hop) =
                    parse(line).with_context(|| format!("pbgpd logged {line:?}"))?;
                if let Some(latest) = self
                    .table
                    .index_of(prefix)
                    .map(|prefix| &mut self.latest[prefix])
                    && latest.map(|(next_hop, _)| next_hop) != next_hop
                {
                    *latest = next_hop.map(|next_hop| (next_hop, time));
                }
            }
            self.line.clear();
        }
        Ok(())
    }

    /// How many prefixes have no route.
    pub fn missing(&self) -> usize {
        self.latest.iter().filter(|latest| latest.is_none()).count()
    }

    /// How many prefixes have no route that avoids the failed provider.
    pub fn unrecovered(&self) -> usize {
        let lost = |latest: &&Option<_>| {
            latest.is_none_or(|(next_hop, _)| self.doomed.contains(&next_hop))
        };
        self.latest.iter().filter(lost).count()
    }

    /// Each prefix's time from `failure` to its last next hop; zero for one that was not hit.
    pub fn outages(&self, failure: SystemTime) -> Vec<Duration> {
        let outage = |latest: &Option<(_, SystemTime)>| {
            latest.and_then(|(_, time)| time.duration_since(failure).ok())
        };
        self.latest
            .iter()
            .map(|latest| outage(latest).unwrap_or_default())
            .collect()
    }
}

fn parse(line: &str) -> Option<(SystemTime, IpNet, Option<IpAddr>)> {
    let mut fields = line.split('\t');
    let time =
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_micros(fields.next()?.parse().ok()?))?;
    let prefix = fields.next()?.parse().ok()?;
    let next_hop = match fields.next()? {
        "-" => None,
        address => Some(address.parse().ok()?),
    };
    Some((time, prefix, next_hop))
}

/// The failed provider's addresses, and its router's if that has no other way out.
fn doomed_next_hops(network: &Network<'_>) -> Vec<IpAddr> {
    let (experiment, wiring) = (network.plan.experiment, &network.wiring);
    let border = experiment.providers[experiment.failure.provider].router;
    let mut doomed = vec![wiring.providers[experiment.failure.provider].own];
    let providers = experiment
        .providers
        .iter()
        .filter(|provider| provider.router == border);
    if providers.count() == 1 && !experiment.has_ebgp_session(border) {
        let neighbors = experiment.neighbors(border).into_iter();
        let inner = neighbors.filter(|it| matches!(it.party, pbgp_experiment::Party::Router(_)));
        doomed.extend(inner.map(|it| Addresses::from(it.local)));
    }
    doomed.into_iter().flat_map(Addresses::all).collect()
}

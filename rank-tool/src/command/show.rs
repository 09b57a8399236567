//! `show`: what a rank holds.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::Result;
use ipnet::IpNet;
use pbgp_ranking::{Metric, model};
use serde::Serialize;

use crate::input::{RankFile, TableOptions};
use crate::output::{Columns, Report, grouped, or_dash, percent, ratio, rfc3339, warn};

const LEAST_MATCH: f64 = 0.5;

#[derive(clap::Args)]
#[command(mut_arg("prefixes", |it| it.help("The size of the routing table; adds the rank's RO on its own traffic")))]
pub struct Arguments {
    /// The rank file, or - for standard input
    rank: PathBuf,
    /// How many prefixes to list
    #[arg(long, value_name = "N", default_value_t = 10)]
    top: usize,
    /// Take shares of bytes, packets or flows [default: what the rank is sorted by]
    #[arg(long, value_name = "COUNT")]
    by: Option<Metric>,
    #[command(flatten)]
    table: TableOptions,
}

#[derive(Serialize)]
pub struct Summary {
    prefixes: usize,
    ipv4: usize,
    ipv6: usize,
    pinned: usize,
    measured_from: Option<String>,
    measured_to: Option<String>,
    sampling: Option<String>,
    expires: Option<String>,
    expired: bool,
    synthetic: bool,
    by: &'static str,
    bytes: Option<u64>,
    packets: Option<u64>,
    flows: Option<u64>,
    #[serde(flatten)]
    carrying: Option<Carrying>,
    ro: Option<f64>,
    /// The part of the rank whose prefixes are in the table.
    matched_share: Option<f64>,
    top: Vec<Line>,
}

/// How many prefixes from the head of a rank carry half, 90% and 99% of the traffic.
#[derive(Serialize)]
pub struct Carrying {
    carrying_50: usize,
    carrying_90: usize,
    carrying_99: usize,
}

impl Carrying {
    pub fn of(shares: &[f64]) -> Self {
        let [carrying_50, carrying_90, carrying_99] =
            [0.5, 0.9, 0.99].map(|share| model::prefixes_carrying(shares, share));
        Self {
            carrying_50,
            carrying_90,
            carrying_99,
        }
    }

    /// Each name and its count.
    pub fn rows(&self) -> [(&'static str, String); 3] {
        [
            ("prefixes carrying 50%", grouped(self.carrying_50)),
            ("prefixes carrying 90%", grouped(self.carrying_90)),
            ("prefixes carrying 99%", grouped(self.carrying_99)),
        ]
    }

    pub fn add_to(&self, facts: &mut Columns) {
        self.rows()
            .into_iter()
            .for_each(|(name, count)| facts.fact(name, count));
    }
}

#[derive(Serialize)]
struct Line {
    place: usize,
    prefix: IpNet,
    bytes: Option<u64>,
    packets: Option<u64>,
    flows: Option<u64>,
    share: f64,
    cumulative_share: f64,
}

impl Arguments {
    pub fn run(self) -> Result<Summary> {
        let file = RankFile::load(&self.rank)?;
        let (rank, header, metric) = (&file.rank, &file.rank.header, file.metric(self.by));
        let shares = match (self.by, self.table.prefixes) {
            (None, None) => file.shares(metric),
            _ => Some(file.require_shares(metric)?),
        };
        let table_size = file.table_size(self.table.prefixes)?;
        let matched_share = self
            .table
            .load()?
            .map(|table| file.matched_share(|prefix| table.index_of(prefix).is_some()));
        if let Some(share) = matched_share.filter(|&share| share < LEAST_MATCH) {
            warn(format_args!(
                "{}: only {} of it matches the table; `pbgp-sampler read --table` makes one that does",
                file.name,
                percent(share)
            ));
        }

        let mut cumulative_share = 0.0;
        let top = rank
            .entries()
            .take(self.top)
            .enumerate()
            .map(|(index, entry)| {
                let share = shares.as_ref().map_or(f64::NAN, |shares| shares[index]);
                cumulative_share += share;
                Line {
                    place: index + 1,
                    prefix: entry.prefix,
                    bytes: entry.bytes,
                    packets: entry.packets,
                    flows: entry.flows,
                    share,
                    cumulative_share,
                }
            });
        let [bytes, packets, flows] = Metric::ALL.map(|metric| {
            let is_counted = rank.entries().any(|entry| entry.count(metric).is_some());
            is_counted.then(|| rank.total(metric))
        });
        let ipv4 = rank
            .prefixes()
            .iter()
            .filter(|prefix| prefix.addr().is_ipv4())
            .count();
        Ok(Summary {
            prefixes: rank.len(),
            ipv4,
            ipv6: rank.len() - ipv4,
            pinned: header.pinned,
            measured_from: header.measured_from.map(rfc3339),
            measured_to: header.measured_to.map(rfc3339),
            sampling: header.sampling.map(|sampling| sampling.to_string()),
            expires: header.expires.map(rfc3339),
            expired: header.has_expired(SystemTime::now()),
            synthetic: header.synthetic,
            by: metric.name(),
            bytes,
            packets,
            flows,
            top: top.collect(),
            carrying: shares.as_deref().map(Carrying::of),
            matched_share,
            ro: self
                .table
                .prefixes
                .and(shares)
                .map(|shares| model::ro(&shares, table_size)),
        })
    }
}

impl Report for Summary {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut facts = Columns::new("<<");
        let [all, ipv4, ipv6] = [self.prefixes, self.ipv4, self.ipv6].map(grouped);
        facts.fact("prefixes", format_args!("{all} ({ipv4} IPv4, {ipv6} IPv6)"));
        for (name, value) in [
            ("traffic", self.synthetic.then(|| "synthetic".into())),
            ("pinned", (self.pinned > 0).then(|| grouped(self.pinned))),
            ("measured from", self.measured_from.clone()),
            ("measured to", self.measured_to.clone()),
            ("sampling", self.sampling.clone()),
            (
                if self.expired { "expired" } else { "expires" },
                self.expires.clone(),
            ),
            ("bytes", self.bytes.map(grouped)),
            ("packets", self.packets.map(grouped)),
            ("flows", self.flows.map(grouped)),
            (
                "shares are of",
                self.carrying.as_ref().map(|_| self.by.into()),
            ),
            ("matches the table", self.matched_share.map(percent)),
            ("RO on its own traffic", self.ro.map(ratio)),
        ] {
            value.into_iter().for_each(|value| facts.fact(name, value));
        }
        if let Some(carrying) = &self.carrying {
            carrying.add_to(&mut facts);
        }
        facts.write(out)?;
        if self.top.is_empty() {
            return Ok(());
        }

        let flows = usize::from(self.flows.is_some());
        let mut top = Columns::new("><>>>>>");
        top.row(
            [
                "place",
                "prefix",
                "share",
                "cumulative",
                "bytes",
                "packets",
                "flows",
            ]
            .iter()
            .take(6 + flows),
        );
        for line in &self.top {
            let cells = [
                grouped(line.place),
                line.prefix.to_string(),
                percent(line.share),
                percent(line.cumulative_share),
            ];
            let counts =
                [line.bytes, line.packets, line.flows].map(|count| or_dash(count.map(grouped)));
            top.row(cells.iter().chain(&counts[..2 + flows]));
        }
        writeln!(out)?;
        top.write(out)
    }
}

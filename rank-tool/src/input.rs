//! Ranks and tables, as named on the command line.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use pbgp_files::Input;
use pbgp_ranking::{CutOff, Metric, Rank, ReadError, Table};

use crate::output::{grouped, warn};
use crate::value;

/// A rank, and the name of its file.
pub struct RankFile {
    pub name: String,
    pub rank: Rank,
}

impl RankFile {
    /// Reads a rank, compressed or not, and shows its warnings. `-` is standard input.
    pub fn load(path: &Path) -> Result<Self> {
        let input = Input::open(path)?;
        let name = input.name().to_owned();
        let rank = Rank::read(input, &name)?;
        rank.warnings().iter().for_each(warn);
        Ok(Self { name, rank })
    }

    /// The count asked for, or else the one that the rank is sorted by.
    pub fn metric(&self, asked: Option<Metric>) -> Metric {
        asked.unwrap_or(self.rank.header.ranked_by)
    }

    /// Each prefix's share of the traffic in rank order, unless the file has no such counts.
    pub fn shares(&self, metric: Metric) -> Option<Vec<f64>> {
        let counts = self
            .rank
            .entries()
            .map(|entry| entry.count(metric).unwrap_or(0) as f64);
        let total: f64 = counts.clone().sum();
        (total > 0.0).then(|| counts.map(|count| count / total).collect())
    }

    /// The share of the traffic, or without counts of the prefixes, that `is_routed`.
    pub fn matched_share(&self, is_routed: impl Fn(ipnet::IpNet) -> bool) -> f64 {
        let alike = || vec![1.0 / self.rank.len() as f64; self.rank.len()];
        let shares = self
            .rank
            .prefixes()
            .iter()
            .zip(self.shares(self.metric(None)).unwrap_or_else(alike));
        shares
            .filter(|&(&prefix, _)| is_routed(prefix))
            .fold(0.0, |sum, (_, share)| sum + share)
    }

    pub fn require_shares(&self, metric: Metric) -> Result<Vec<f64>> {
        self.shares(metric).ok_or_else(|| {
            anyhow!(
                "{}: has no counts of {metric}, which this command needs",
                self.name
            )
        })
    }

    /// The size of the routing table: `stated`, or else the length of the rank.
    pub fn table_size(&self, stated: Option<usize>) -> Result<usize> {
        let prefixes = stated.unwrap_or(self.rank.len());
        ensure!(
            prefixes >= self.rank.len(),
            "{}: ranks {} prefixes, more than --prefixes {prefixes}",
            self.name,
            grouped(self.rank.len())
        );
        Ok(prefixes)
    }
}

/// Where the routing table comes from.
#[derive(clap::Args)]
pub struct TableOptions {
    /// The routing table: MRT, or text whose first column is the prefix
    #[arg(long, value_name = "FILE")]
    table: Option<PathBuf>,
    /// Use the readable part of a table that is cut off
    #[arg(long, requires = "table")]
    allow_cut_off: bool,
    /// The size of the routing table, if there is no --table
    #[arg(long, value_name = "N", value_parser = value::prefixes, conflicts_with = "table")]
    pub prefixes: Option<usize>,
}

impl TableOptions {
    pub fn load(&self) -> Result<Option<Table>> {
        let Some(path) = &self.table else {
            return Ok(None);
        };
        let table = Table::load(path, cut_off(self.allow_cut_off)).map_err(table_error)?;
        table.warnings().iter().for_each(warn);
        Ok(Some(table))
    }
}

pub fn cut_off(allowed: bool) -> CutOff {
    if allowed {
        CutOff::Allow
    } else {
        CutOff::Refuse
    }
}

/// Names the option that gets past the error, if one does.
pub fn table_error(error: ReadError) -> anyhow::Error {
    if error.is_cut_off() {
        anyhow!("{error}; --allow-cut-off uses the part that can be read")
    } else {
        error.into()
    }
}

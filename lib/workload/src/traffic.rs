//! The traffic that a failure puts at risk, and the earlier traffic that ranks are made from.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use pbgp_experiment::{Arm, RankKind};
use pbgp_files::FileKind;
use pbgp_files::Input;
use pbgp_ranking::synthetic::rng;
use pbgp_ranking::{Rank, model};
use rand::seq::SliceRandom;

use super::rank::History;
use super::trace::{Bin, Trace};
use super::{Provenance, Routes, file_name, show};

/// What the WIDE link carried in the paper, in megabytes a second.
const DEFAULT_RATE: f64 = 53.8;
/// No prefix that more-specifics cover entirely is given one of this many first places under Zipf's
/// law. No packet could reach it, and here, unlike in the tail, no other prefix can stand in for it.
const REACHABLE_HEAD: usize = 1024;

/// A source of traffic for many runs.
pub struct Traffic {
    source: Source,
    /// Megabytes a second.
    pub rate: f64,
    /// Where it came from.
    pub provenance: Provenance,
}

enum Source {
    Zipf(f64),
    Measured { bins: Vec<Bin>, history: History },
}

/// The traffic of one run.
pub struct Load<'a> {
    /// Each prefix's share of the bytes; they sum to 1.
    pub shares: Vec<f64>,
    history: Option<&'a History>,
    seed: u64,
}

impl Traffic {
    /// Reads whatever files `wanted` names, taking the samples that `arms` will need.
    pub fn load(
        wanted: &pbgp_experiment::Traffic,
        routes: &Routes,
        arms: &[Arm],
        seed: u64,
    ) -> Result<Self> {
        let mut traffic = if wanted.files.is_empty() {
            Self {
                source: Source::Zipf(wanted.zipf),
                rate: DEFAULT_RATE,
                provenance: Provenance {
                    description: format!("Zipf, α = {}", wanted.zipf),
                    synthetic: true,
                },
            }
        } else {
            Self::measured(wanted, routes, arms, seed)?
        };
        traffic.rate = wanted.rate.unwrap_or(traffic.rate);
        Ok(traffic)
    }

    /// The traffic of run number `run`: a new shuffle of the prefixes, or the trace's next bin.
    pub fn of_run(&self, routes: &Routes, run: usize, seed: u64) -> Load<'_> {
        let mut shares = vec![0.0; routes.len()];
        let history = match &self.source {
            &Source::Zipf(alpha) => {
                let order = shuffled(routes, seed).into_iter();
                for (prefix, share) in order.zip(model::zipf(routes.len(), alpha)) {
                    shares[prefix] = share;
                }
                None
            }
            Source::Measured { bins, history } => {
                let bin = &bins[run % bins.len()];
                let total: f64 = bin.values().map(|&bytes| bytes as f64).sum();
                for (&prefix, &bytes) in bin {
                    shares[prefix] = bytes as f64 / total;
                }
                Some(history)
            }
        };
        Load {
            shares,
            history,
            seed,
        }
    }

    fn measured(
        wanted: &pbgp_experiment::Traffic,
        routes: &Routes,
        arms: &[Arm],
        seed: u64,
    ) -> Result<Self> {
        let (files, table) = (&wanted.files, &routes.table);
        let mut description = names(files);
        let earlier = match rank_file(&wanted.rank_from)? {
            Some(rank) => Some(History::of_rank(&rank, table)),
            None if wanted.rank_from.is_empty() => None,
            None => Some(Trace::open(&wanted.rank_from)?.history(table, arms, seed)?),
        };
        if earlier.is_some() {
            description += &format!(", ranked from {}", names(&wanted.rank_from));
        }
        let (bins, history, rate, synthetic) = if let Some(rank) = rank_file(files)? {
            if earlier.is_none() {
                description += ", ranked from itself";
            }
            let history = earlier.unwrap_or_else(|| History::of_rank(&rank, table));
            (
                vec![bytes_of(&rank, routes, &files[0])?],
                history,
                DEFAULT_RATE,
                rank.header.synthetic,
            )
        } else {
            let mut trace = Trace::open(files)?;
            let history = match earlier {
                Some(history) => history,
                None => {
                    description += ": rank from the first half, loss from the second";
                    trace.split_off_first_half()?.history(table, arms, seed)?
                }
            };
            let binned = trace.bins(table)?;
            description += &format!(
                "; {:.0}% of its bytes match the table",
                binned.matched * 100.0
            );
            (
                binned.bins,
                history,
                binned.rate.unwrap_or(DEFAULT_RATE),
                false,
            )
        };
        ensure!(
            !bins.is_empty(),
            "{}: no traffic goes to a prefix of the table",
            names(files)
        );
        Ok(Self {
            source: Source::Measured { bins, history },
            rate,
            provenance: Provenance {
                description,
                synthetic,
            },
        })
    }
}

impl Load<'_> {
    /// Whether it was measured, and not dealt to the prefixes at random.
    pub fn is_measured(&self) -> bool {
        self.history.is_some()
    }

    /// The prefixes that a rank of this kind names, in its order.
    pub fn rank(&self, kind: RankKind) -> Vec<usize> {
        self.ask(|history, seed| history.rank(kind, seed))
    }

    /// The bytes of each prefix, in any unit, that a rank of this kind was made from.
    pub fn ranked_bytes(&self, kind: RankKind) -> Vec<f64> {
        self.ask(|history, seed| history.bytes(kind, seed))
    }

    fn ask<T>(&self, question: impl FnOnce(&History, u64) -> T) -> T {
        // Not the seed of the shuffle, or a shuffled rank would be the true one.
        let seed = !self.seed;
        match self.history {
            Some(history) => question(history, seed),
            None => question(&History::steady(&self.shares), seed),
        }
    }
}

fn shuffled(routes: &Routes, seed: u64) -> Vec<usize> {
    let mut order: Vec<_> = (0..routes.len()).collect();
    order.shuffle(&mut rng(seed));
    let mut spare = order.len();
    for place in 0..REACHABLE_HEAD {
        while place < spare && routes.address(order[place]).is_none() {
            spare -= 1;
            order.swap(place, spare);
        }
    }
    order
}

/// The rank in `files`, if they are one text file and not captures.
fn rank_file(files: &[PathBuf]) -> Result<Option<Rank>> {
    let [path] = files else { return Ok(None) };
    if path.is_dir() {
        return Ok(None);
    }
    let mut input = Input::open(path)?;
    if input.kind()? != FileKind::Text {
        return Ok(None);
    }
    let rank = Rank::read(input, &path.display().to_string())?;
    show(rank.warnings());
    Ok(Some(rank))
}

fn bytes_of(rank: &Rank, routes: &Routes, path: &Path) -> Result<Bin> {
    let counted = rank.entries().filter_map(|entry| {
        Some((
            routes.table.index_of(entry.prefix)?,
            entry.bytes.filter(|&bytes| bytes > 0)?,
        ))
    });
    let bin: Bin = counted.collect();
    ensure!(
        !bin.is_empty(),
        "{}: no prefix of the table has a count of bytes here",
        path.display()
    );
    if bin.len() < rank.len() {
        let (file, unused) = (path.display(), rank.len() - bin.len());
        eprintln!("warning: {file}: {unused} prefixes have no bytes or are not in the table");
    }
    Ok(bin)
}

fn names(files: &[PathBuf]) -> String {
    match files {
        [first, _, ..] => format!("{} and {} more", file_name(first), files.len() - 1),
        _ => files.iter().map(|file| file_name(file)).collect(),
    }
}

//! Reading rank files and pin lists.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use ipnet::IpNet;

use super::{Builder, Entry, Metric, Rank};
use crate::error::Warnings;
use crate::text::{self, Item, Purpose, parse_count};
use crate::{Fault, MAX_PREFIXES, ReadError, Warning};

impl Rank {
    /// Reads the rank file at `path`, which is not compressed.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ReadError> {
        let (file, name) = open(path.as_ref())?;
        Self::read(file, &name)
    }

    /// Reads a rank file as a stream; `name` is for messages.
    ///
    /// A file with neither a prefix nor the version comment is an error, since a writer that does
    /// not replace files atomically leaves just that for a moment.
    pub fn read(source: impl Read, name: &str) -> Result<Self, ReadError> {
        read(source, name, Purpose::Rank)
    }
}

/// Reads a pin list, which may be empty: prefixes in order, with any words after them ignored.
/// The result has no counts; give its [`Rank::prefixes`] to [`Rank::with_pins`].
pub fn load_pins(path: impl AsRef<Path>) -> Result<Rank, ReadError> {
    let (file, name) = open(path.as_ref())?;
    let mut pins = read(file, &name, Purpose::Pins)?;
    if pins.is_empty() {
        let mut warnings = Warnings::default();
        warnings.add(
            &name,
            format_args!("holds no prefixes, so nothing is pinned"),
        );
        pins.warnings.extend(warnings.finish(&name));
    }
    Ok(pins)
}

fn open(path: &Path) -> Result<(File, String), ReadError> {
    let name = path.display().to_string();
    let file = File::open(path).map_err(|error| ReadError::new(&name, error))?;
    Ok((file, name))
}

fn read(source: impl Read, name: &str, purpose: Purpose) -> Result<Rank, ReadError> {
    let mut builder = Builder::default();
    let mut has_version = false;
    let mut named_columns = None;
    let warnings = text::read(source, name, purpose, |item, place| {
        match item {
            Item::Comment(comment) => {
                has_version |= builder.rank.header.read_comment(comment, place)
            }
            Item::Columns(names) => named_columns = Some(Columns::named(names)),
            Item::Row { prefix, values } => {
                let entry = match (purpose, &named_columns) {
                    (Purpose::Rank, Some(columns)) => columns.entry(prefix, values)?,
                    (Purpose::Rank, None) => {
                        Columns::standard(builder.rank.header.ranked_by).entry(prefix, values)?
                    }
                    _ => prefix.into(),
                };
                if let Some(first) = builder.push(entry)
                    && entry != prefix.into()
                    && entry != builder.rank.entry(first)
                {
                    place.warn(format_args!(
                        "{prefix} is repeated with other counts; its first line holds (`pbgp-sampler read` sums them)"
                    ));
                }
                if builder.rank.len() > MAX_PREFIXES {
                    return Err(Fault::TooManyPrefixes);
                }
            }
        }
        Ok(())
    })?;

    let mut rank = Rank {
        warnings,
        ..builder.rank
    };
    if rank.is_empty() && !has_version && purpose == Purpose::Rank {
        return Err(ReadError::new(name, Fault::NoPrefixes));
    }
    rank.header.pinned = rank.header.pinned.min(rank.len());
    if !has_version && purpose == Purpose::Rank {
        rank.warnings.extend(signs_of_an_export(&rank, name));
    }
    Ok(rank)
}

/// What makes a file of another program's look like flow records, and not like a rank.
fn signs_of_an_export(rank: &Rank, name: &str) -> Vec<Warning> {
    let (mut warnings, by) = (Warnings::default(), rank.header.ranked_by);
    let counted = || {
        rank.entries()
            .skip(rank.header.pinned)
            .filter(|entry| entry.count(by).is_some())
    };
    if !counted().is_sorted_by(|a, b| a.count(by) >= b.count(by)) {
        warnings.add(name, format_args!("is not sorted by {by}, and only the order of its lines counts; `pbgp-rank merge --by {by}` sorts it"));
    }
    let hosts =
        counted().filter(|entry| entry.prefix.prefix_len() == entry.prefix.max_prefix_len());
    if hosts.count() * 2 > rank.len() {
        warnings.add(name, format_args!("holds single addresses, which are seldom routes; `pbgp-sampler read --table` sums them by prefix"));
    }
    warnings.finish(name)
}

/// Where each of [`Metric::ALL`] stands among the fields after the prefix.
struct Columns([Option<usize>; 3]);

impl Columns {
    fn standard(ranked_by: Metric) -> Self {
        Self([Some(0), Some(1), (ranked_by == Metric::Flows).then_some(2)])
    }

    /// Goes by a header row. Columns with other names are ignored.
    fn named(names: &[String]) -> Self {
        const STEMS: [&[&str]; 3] = [
            &["byte", "octet", "traffic", "volume"],
            &["packet", "pkt", "paket", "paquet"],
            &["flow"],
        ];
        Self(STEMS.map(|stems| {
            let exact = names
                .iter()
                .position(|name| name.strip_suffix('s') == Some(stems[0]));
            let is_ratio = |name: &str| {
                name.contains(['%', '/']) || name.contains("share") || name.contains("percent")
            };
            exact.or_else(|| {
                names.iter().position(|name| {
                    !is_ratio(name) && stems.iter().any(|stem| name.contains(stem))
                })
            })
        }))
    }

    fn entry(&self, prefix: IpNet, values: &[&str]) -> Result<Entry, Fault> {
        let count =
            |metric: Metric| match self.0[metric as usize].and_then(|column| values.get(column)) {
                Some(text) => parse_count(text, metric.name()),
                None => Ok(None),
            };
        Ok(Entry {
            prefix,
            bytes: count(Metric::Bytes)?,
            packets: count(Metric::Packets)?,
            flows: count(Metric::Flows)?,
        })
    }
}

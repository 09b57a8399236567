//! A rank: distinct prefixes in the order in which they converge.
//!
//! A router loads a million lines while it holds full tables, so entries are stored by column: 18
//! bytes for a prefix, and 8 for each kind of count that the file has.

mod header;
mod read;

use std::cmp::Reverse;
use std::hash::BuildHasher;
use std::io::{self, Write};
use std::path::Path;

use hashbrown::{DefaultHashBuilder, HashTable, hash_table};
use ipnet::IpNet;

use crate::Warning;
pub use header::{FORMAT_VERSION, Header, Metric, Sampling};
pub use read::load_pins;

/// One line of a rank.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    /// The destination.
    pub prefix: IpNet,
    /// The sum of outer IP lengths.
    pub bytes: Option<u64>,
    /// The number of packets.
    pub packets: Option<u64>,
    /// The number of flows. A file holds it only when it is ranked by flows.
    pub flows: Option<u64>,
}

impl Entry {
    /// An entry with bytes and packets.
    pub fn counted(prefix: IpNet, bytes: u64, packets: u64) -> Self {
        Self {
            prefix,
            bytes: Some(bytes),
            packets: Some(packets),
            flows: None,
        }
    }

    /// Writes its line of a file that is ranked by `ranked_by`.
    pub fn write(&self, ranked_by: Metric, out: &mut impl Write) -> io::Result<()> {
        write!(out, "{}", self.prefix)?;
        let counts = [
            self.bytes,
            self.packets,
            self.flows.filter(|_| ranked_by == Metric::Flows),
        ];
        let columns = counts
            .iter()
            .rposition(Option::is_some)
            .map_or(0, |last| last + 1);
        for count in &counts[..columns] {
            match count {
                Some(count) => write!(out, "\t{count}")?,
                None => out.write_all(b"\t-")?,
            }
        }
        out.write_all(b"\n")
    }

    /// One of the counts.
    pub fn count(&self, metric: Metric) -> Option<u64> {
        match metric {
            Metric::Bytes => self.bytes,
            Metric::Packets => self.packets,
            Metric::Flows => self.flows,
        }
    }
}

impl From<IpNet> for Entry {
    fn from(prefix: IpNet) -> Self {
        Self {
            prefix,
            bytes: None,
            packets: None,
            flows: None,
        }
    }
}

/// Distinct prefixes without host bits; the first converges first.
///
/// Collecting [`Entry`]s or prefixes into a `Rank` keeps their order, and the first of any repeats.
#[derive(Debug, Clone, Default)]
pub struct Rank {
    /// How the rank was measured, and until when it holds.
    pub header: Header,
    prefixes: Vec<IpNet>,
    bytes: Column,
    packets: Column,
    flows: Column,
    warnings: Vec<Warning>,
}

impl Rank {
    /// Ranks `entries` by `header.ranked_by`, heaviest first, and equals by prefix.
    pub fn by_traffic(header: Header, mut entries: Vec<Entry>) -> Self {
        entries
            .sort_unstable_by_key(|entry| (Reverse(entry.count(header.ranked_by)), entry.prefix));
        Self {
            header,
            ..entries.into_iter().collect()
        }
    }

    /// This rank with `pins` at its head, in their order. A pin keeps the counts it had.
    #[must_use]
    pub fn with_pins(self, pins: &[IpNet]) -> Self {
        if pins.is_empty() {
            return self;
        }
        let mut builder = Builder::default();
        for &pin in pins {
            builder.push(pin.into());
        }
        for entry in self.entries().take(self.header.pinned) {
            builder.push(entry);
        }
        let pinned = builder.rank.len();
        for entry in self.entries() {
            if let Some(position) = builder.push(entry) {
                builder.rank.set_counts(position, entry);
            }
        }
        Self {
            header: Header {
                pinned,
                ..self.header
            },
            warnings: self.warnings,
            ..builder.rank
        }
    }

    /// The number of prefixes.
    pub fn len(&self) -> usize {
        self.prefixes.len()
    }

    /// Whether the rank has no prefix.
    pub fn is_empty(&self) -> bool {
        self.prefixes.is_empty()
    }

    /// The prefixes in rank order.
    pub fn prefixes(&self) -> &[IpNet] {
        &self.prefixes
    }

    /// The entry at `position`, from 0.
    pub fn get(&self, position: usize) -> Option<Entry> {
        (position < self.len()).then(|| self.entry(position))
    }

    /// The entries in rank order.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = Entry> + DoubleEndedIterator + Clone {
        (0..self.len()).map(|position| self.entry(position))
    }

    /// The sum of one count over all entries, saturating.
    pub fn total(&self, metric: Metric) -> u64 {
        self.entries()
            .filter_map(|entry| entry.count(metric))
            .fold(0, u64::saturating_add)
    }

    /// What was passed over when the rank was read. Callers should show these.
    pub fn warnings(&self) -> &[Warning] {
        &self.warnings
    }

    /// Writes the canonical form. `out` should be buffered.
    pub fn write(&self, mut out: impl Write) -> io::Result<()> {
        write!(out, "{}", self.header)?;
        for entry in self.entries() {
            entry.write(self.header.ranked_by, &mut out)?;
        }
        out.flush()
    }

    /// Replaces the file at `path` atomically. The error names the path.
    pub fn save(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let path = path.as_ref();
        pbgp_files::replace_file(path, |out| self.write(out))
            .map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))
    }

    fn entry(&self, position: usize) -> Entry {
        Entry {
            prefix: self.prefixes[position],
            bytes: self.bytes.get(position),
            packets: self.packets.get(position),
            flows: self.flows.get(position),
        }
    }

    fn set_counts(&mut self, position: usize, entry: Entry) {
        self.bytes.set(position, entry.bytes);
        self.packets.set(position, entry.packets);
        self.flows.set(position, entry.flows);
    }
}

impl PartialEq for Rank {
    fn eq(&self, other: &Self) -> bool {
        self.header == other.header && self.entries().eq(other.entries())
    }
}

impl<E: Into<Entry>> FromIterator<E> for Rank {
    fn from_iter<I: IntoIterator<Item = E>>(entries: I) -> Self {
        let entries = entries.into_iter();
        let mut builder = Builder {
            positions: HashTable::with_capacity(entries.size_hint().0),
            ..Builder::default()
        };
        for entry in entries {
            builder.push(entry.into());
        }
        builder.rank
    }
}

/// Optional counts by position. It ends at its last count, so an absent column costs nothing.
#[derive(Debug, Clone, Default)]
struct Column(Vec<u64>);

impl Column {
    const ABSENT: u64 = u64::MAX;

    fn get(&self, position: usize) -> Option<u64> {
        self.0
            .get(position)
            .copied()
            .filter(|&count| count != Self::ABSENT)
    }

    fn set(&mut self, position: usize, count: Option<u64>) {
        let Some(count) = count else { return };
        if position >= self.0.len() {
            self.0.resize(position + 1, Self::ABSENT);
        }
        self.0[position] = count.min(Self::ABSENT - 1);
    }
}

/// A rank being built. It finds repeats through positions, with no second copy of the prefixes.
#[derive(Default)]
struct Builder {
    rank: Rank,
    positions: HashTable<u32>,
    hasher: DefaultHashBuilder,
}

impl Builder {
    /// Appends `entry`, or returns the position that its prefix already has.
    fn push(&mut self, entry: Entry) -> Option<usize> {
        let (prefix, position) = (entry.prefix.trunc(), self.rank.len());
        let prefixes = &self.rank.prefixes;
        match self.positions.entry(
            self.hasher.hash_one(prefix),
            |&other| prefixes[other as usize] == prefix,
            |&other| self.hasher.hash_one(prefixes[other as usize]),
        ) {
            hash_table::Entry::Occupied(first) => return Some(*first.get() as usize),
            hash_table::Entry::Vacant(slot) => slot.insert(position as u32),
        };
        self.rank.prefixes.push(prefix);
        self.rank.set_counts(position, entry);
        None
    }
}

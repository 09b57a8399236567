//! Flow records as text: what nfdump, pmacct, GoFlow2 and databases print, and any other table with a
//! destination and bytes.
//!
//! No program is known by name. A [table](table) or [JSON](json) gives named values, the names give them
//! their [meanings](pbgp_ranking::Column), and a [row](row) makes a record of those. Memory does not grow
//! with the file.

mod json;
mod origins;
mod row;
mod table;
mod time;
mod words;

use std::io;
use std::time::Duration;

use ipnet::IpNet;
use pbgp_files::{Encoding, FileKind, Input, LineError, Lines};

pub use origins::Origins;
use row::Rows;
pub use time::parse_time;

/// Where the traffic of a [`Record`] went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    /// Somewhere in this prefix, which is often one address.
    Prefix(IpNet),
    /// Somewhere in this AS.
    Origin(u32),
}

/// One row, scaled by its sampling rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    /// Where to.
    pub destination: Destination,
    /// Since the Unix epoch.
    pub time: Option<Duration>,
    /// Bytes.
    pub bytes: u64,
    /// 0 if it does not say.
    pub packets: u64,
    /// The index of the interface that it left by.
    pub interface: Option<u32>,
}

/// What a file held beside its records.
#[derive(Clone, Debug, Default)]
pub struct Account {
    /// Rows whose traffic was dropped, by their own word.
    pub dropped: u64,
    /// Rows that name no destination.
    pub without_destination: u64,
    /// It ends in the middle of a record.
    pub is_cut_off: bool,
    /// What its owner should hear of. Each begins with the file's name.
    pub warnings: Vec<String>,
}

/// A file that could not be read. Its message is complete: file, place and cause.
#[derive(Debug, thiserror::Error)]
#[error("{file}: {}{fault}", place.map_or(String::new(), |(unit, number)| format!("{unit} {number}: ")))]
pub struct HistoryError {
    file: String,
    place: Option<(&'static str, u64)>,
    /// The cause.
    pub fault: TextFault,
}

/// The cause of a [`HistoryError`].
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum TextFault {
    #[error(
        "this is {0}, not a packet capture (pcap, pcapng or ERF), and it names no destination with its bytes, as flow \
         records do. Use `nfdump -o csv`, or a header row such as `destination,bytes` (ClickHouse: FORMAT CSVWithNames)"
    )]
    NoRecords(FileKind),
    #[error("{found} fields, where the header row has {named}")]
    FieldCount { found: usize, named: usize },
    #[error("{0:?} is not an AS number")]
    Origin(String),
    #[error("{0:?} is not a sampling rate that a router could have")]
    Rate(String),
    #[error("the JSON is damaged: {0}")]
    Json(&'static str),
    #[error("{0}")]
    Value(#[from] pbgp_ranking::Fault),
    #[error("{0}")]
    Text(#[from] LineError),
}

/// A file of flow records, compressed or not.
pub struct History {
    input: Input,
    /// Whether rows of a destination and bytes need no header row above them.
    is_sure: bool,
}

impl History {
    /// Gives `input` back unless it is text. One that `is_sure` to be meant as flow records needs no header row.
    pub fn recognise(mut input: Input, is_sure: bool) -> Result<Self, Box<Input>> {
        match input.kind() {
            Ok(FileKind::Text | FileKind::Json) => Ok(Self { input, is_sure }),
            _ => Err(Box::new(input)),
        }
    }

    /// Gives each record to `visit`, for as long as that returns true.
    pub fn read(mut self, mut visit: impl FnMut(Record) -> bool) -> Result<Account, HistoryError> {
        let head = self.input.peek(FileKind::HEAD).unwrap_or_default();
        let (encoding, mut rows) = (Encoding::of(head), Rows::new(self.input.name(), &mut visit));
        let mut lines = Lines::new(self.input, encoding).endless();
        let outcome = match begins_as_json(&mut lines) {
            Ok(true) => json::read(&mut lines, &mut rows),
            Ok(false) => table::read(&mut lines, self.is_sure, &mut rows),
            Err(error) => Err(error.into()),
        };
        match outcome {
            Err(TextFault::Text(LineError::Io(error)))
                if error.kind() == io::ErrorKind::UnexpectedEof =>
            {
                rows.cut_off()
            }
            Err(fault) => return Err(rows.error(fault)),
            Ok(()) => {}
        }
        Ok(rows.account)
    }
}

fn begins_as_json(lines: &mut Lines<Input>) -> Result<bool, LineError> {
    while lines.buffer().len() < FileKind::HEAD && lines.refill()? {}
    let mut visible = lines.buffer().iter().filter(|byte| byte.is_ascii_graphic());
    Ok(matches!(
        (visible.next(), visible.next()),
        (Some(b'{' | b'['), Some(b'"' | b'{' | b']'))
    ))
}

//! Named values to a record.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::IpNet;
use pbgp_ranking::{Column, Fault, parse_count, parse_destination};

use super::{Account, Destination, HistoryError, Record, TextFault, parse_time};
use crate::export::{Rate, says_dropped};

/// The text of one row, by [`Column`]. It is empty where the row has none.
pub(super) type Values<'a> = [&'a str; Column::COUNT];

const DESTINATIONS: [Column; 4] = [
    Column::Address,
    Column::Network,
    Column::Either,
    Column::Origin,
];

/// Whether a row that `has` these columns is a flow record.
pub(super) fn is_record(has: impl Fn(Column) -> bool) -> bool {
    has(Column::Bytes) && DESTINATIONS.into_iter().any(has)
}

/// Whether a column with this value leaves the word to its rivals.
pub(super) fn is_blank(value: &[u8]) -> bool {
    matches!(
        value,
        b"" | b"0" | b"null" | b"0.0.0.0" | b"::" | b"::ffff:0.0.0.0" | b"\\N" | b"-"
    )
}

pub(super) struct Rows<'a> {
    file: String,
    visit: &'a mut dyn FnMut(Record) -> bool,
    /// The line or record that is being read.
    pub place: (&'static str, u64),
    pub account: Account,
    /// The last time, as written and as read. Many rows in a row have the same.
    time: (String, Option<Duration>),
    has_warned: [bool; Column::COUNT],
}

impl<'a> Rows<'a> {
    pub fn new(file: &str, visit: &'a mut dyn FnMut(Record) -> bool) -> Self {
        Self {
            file: file.to_owned(),
            visit,
            place: ("line", 0),
            account: Account::default(),
            time: Default::default(),
            has_warned: Default::default(),
        }
    }

    pub fn error(self, fault: TextFault) -> HistoryError {
        let place = Some(self.place).filter(|_| !matches!(fault, TextFault::NoRecords(_)));
        HistoryError {
            file: self.file,
            place,
            fault,
        }
    }

    pub fn cut_off(&mut self) {
        self.account.is_cut_off = true;
        self.account.warnings.push(format!(
            "{}: it is cut off; the records before that are counted",
            self.file
        ));
    }

    fn warn_once(&mut self, column: Column, message: std::fmt::Arguments) {
        if !std::mem::replace(&mut self.has_warned[column as usize], true) {
            let (unit, number) = self.place;
            self.account
                .warnings
                .push(format!("{}: {unit} {number}: {message}", self.file));
        }
    }

    /// Returns whether more are wanted.
    #[inline]
    pub fn take(&mut self, values: &Values) -> Result<bool, TextFault> {
        let value = |column: Column| values[column as usize];
        let Some(destination) = self.destination(values)? else {
            self.account.without_destination += 1;
            return Ok(true);
        };
        let count = |column, name| match value(column) {
            "" => Ok(0),
            text => parse_count(text, name).map(Option::unwrap_or_default),
        };
        if value(Column::ForwardingStatus)
            .parse()
            .is_ok_and(says_dropped)
        {
            self.account.dropped += 1;
            return Ok(true);
        }
        let (mut bytes, mut packets) = (
            count(Column::Bytes, "bytes")?,
            count(Column::Packets, "packets")?,
        );
        if bytes == 0 && value(Column::Bytes).starts_with(char::is_alphabetic) {
            self.warn_once(
                Column::Bytes,
                format_args!(
                    "its bytes are {:?}, so such records count as none",
                    value(Column::Bytes)
                ),
            );
        }
        if let sent @ 2.. = count(Column::SamplingRate, "sampling rate")? {
            let believed = Rate::new(sent as f64).and_then(Rate::believed);
            let rate = believed.ok_or_else(|| TextFault::Rate(sent.to_string()))?;
            if rate.scale(1) != sent {
                self.warn_once(
                    Column::SamplingRate,
                    format_args!(
                        "a sampling rate of {sent} is taken as {rate} with its bytes swapped"
                    ),
                );
            }
            (bytes, packets) = (rate.scale(bytes), rate.scale(packets));
        }
        let (time, interface) = (
            self.time(value(Column::Time)),
            value(Column::OutputInterface).parse().ok(),
        );
        Ok((self.visit)(Record {
            destination,
            time,
            bytes,
            packets,
            interface,
        }))
    }

    #[inline]
    fn destination(&mut self, values: &Values) -> Result<Option<Destination>, TextFault> {
        let Some(column) = DESTINATIONS
            .into_iter()
            .find(|&it| !values[it as usize].is_empty())
        else {
            return Ok(None);
        };
        let (text, length) = (values[column as usize], values[Column::Length as usize]);
        let prefix = match column {
            Column::Origin => return parse_origin(text).map(|asn| Some(Destination::Origin(asn))),
            Column::Address if let Ok(address) = text.parse::<Ipv4Addr>() => {
                Ok(IpNet::V4(address.into()))
            }
            Column::Network | Column::Either if !length.is_empty() && !text.contains('/') => {
                parse_destination(&format!("{text}/{length}"))
            }
            _ => parse_destination(text),
        };
        Ok(Some(Destination::Prefix(prefix.map_err(Fault::Prefix)?)))
    }

    fn time(&mut self, text: &str) -> Option<Duration> {
        if text != self.time.0 {
            text.clone_into(&mut self.time.0);
            self.time.1 = parse_time(text);
            if self.time.1.is_none() && !text.is_empty() {
                let shown: String = text.chars().take(40).collect();
                self.warn_once(
                    Column::Time,
                    format_args!(
                        "{shown:?} is no time like 2026-05-18 14:05:00, so such records have none"
                    ),
                );
            }
        }
        self.time.1
    }
}

/// `64500`, `AS64500`, or either with a name after it.
fn parse_origin(text: &str) -> Result<u32, TextFault> {
    let number = text
        .trim_start_matches(['A', 'S', 'a', 's', ' '])
        .split([':', ' '])
        .next();
    number
        .and_then(|it| it.parse().ok())
        .ok_or_else(|| TextFault::Origin(text.chars().take(40).collect()))
}

//! The one reader behind rank files, pin lists and prefix lists.
//!
//! Lines become fields (`fields`), and fields become prefixes and
//! counts (`prefix`, `count`). This module decides what each line is: a comment, a title, a header
//! row or data. Words are forgiven only above the first prefix, and only if they do not resemble
//! an address, so that a mistyped prefix is always an error and never a skipped title.

mod bgpdump;
mod column;
mod count;
mod fields;

mod prefix;

use std::io::Read;

use ipnet::IpNet;
use pbgp_files::FileKind;
use pbgp_files::{Encoding, Lines};

use crate::error::{Warnings, quoted};
use crate::{Fault, ReadError, Warning};
pub use column::Column;
pub use count::parse_count;
use fields::Fields;

pub use prefix::{PrefixError, parse_destination, parse_prefix};

/// The most prefixes in a rank, pin list or table.
pub const MAX_PREFIXES: usize = 16_000_000;
/// The most title and header rows above the first prefix.
const MAX_TITLE_ROWS: usize = 20;

/// What a file is read as.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Rank,
    Pins,
    Table,
}

impl Purpose {
    fn name(self) -> &'static str {
        match self {
            Self::Rank => "a rank file",
            Self::Pins => "a list of prefixes",
            Self::Table => "a prefix table (MRT, or text with one prefix a line)",
        }
    }
}

/// A line that matters to the reader's user.
pub(crate) enum Item<'a> {
    /// The text of a comment above the first prefix.
    Comment(&'a str),
    /// The lower-case names of the columns, in the order of [`Item::Row`]'s `values`.
    Columns(&'a [String]),
    /// A prefix, and the other fields of its line.
    Row {
        prefix: IpNet,
        values: &'a [&'a str],
    },
}

/// Where a visitor stands in the file.
pub(crate) struct Place<'a> {
    file: &'a str,
    line: u64,
    warnings: Warnings,
}

impl Place<'_> {
    pub fn warn(&mut self, message: std::fmt::Arguments<'_>) {
        self.warnings
            .add(self.file, format_args!("line {}: {message}", self.line));
    }

    fn error(&self, fault: Fault) -> ReadError {
        ReadError {
            line: Some(self.line),
            ..ReadError::new(self.file, fault)
        }
    }
}

/// Streams the items of a text file to `visit`.
pub(crate) fn read(
    mut source: impl Read,
    file: &str,
    purpose: Purpose,
    mut visit: impl FnMut(Item<'_>, &mut Place<'_>) -> Result<(), Fault>,
) -> Result<Vec<Warning>, ReadError> {
    let mut head = Vec::new();
    let peeked = source
        .by_ref()
        .take(FileKind::HEAD as u64)
        .read_to_end(&mut head);
    peeked.map_err(|error| ReadError::new(file, error))?;
    let found = FileKind::of(&head);
    if !matches!(found, FileKind::Text | FileKind::Empty) {
        return Err(ReadError::new(
            file,
            Fault::WrongKind {
                found,
                wanted: purpose.name(),
            },
        ));
    }

    let mut lines = Lines::new(head.as_slice().chain(source), Encoding::of(&head));
    let mut place = Place {
        file,
        line: 0,
        warnings: Warnings::default(),
    };
    let mut layout = Layout {
        purpose,
        in_data: false,
        titles: Vec::new(),
        prefix_column: 0,
        length_column: None,
        has_header_row: false,
        separator: None,
    };
    loop {
        place.line += 1;
        let Some(line) = lines
            .next_line()
            .map_err(|error| place.error(error.into()))?
        else {
            break;
        };
        layout
            .take(&line, &mut place, &mut visit)
            .map_err(|fault| place.error(fault))?;
        if !layout.in_data && layout.titles.len() > MAX_TITLE_ROWS {
            break;
        }
    }
    if !layout.in_data
        && (!layout.has_header_row || layout.titles.len() > MAX_TITLE_ROWS)
        && let Some((line, title)) = layout.titles.first()
    {
        place.line = *line;
        return Err(place.error(Fault::OnlyText(quoted(title))));
    }
    Ok(place.warnings.finish(file))
}

/// What the top of a file has said about the rest.
struct Layout {
    purpose: Purpose,
    in_data: bool,
    /// Rows above the first prefix, with their line numbers.
    titles: Vec<(u64, String)>,
    prefix_column: usize,
    /// Among the other fields.
    length_column: Option<usize>,
    has_header_row: bool,
    /// That of the header row.
    separator: Option<char>,
}

impl Layout {
    fn take(
        &mut self,
        line: &str,
        place: &mut Place<'_>,
        visit: &mut impl FnMut(Item<'_>, &mut Place<'_>) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        if self.purpose == Purpose::Table
            && let Some(route) = bgpdump::route(line)
        {
            let (prefix, origin) = route?;
            self.in_data = true;
            return visit(
                Item::Row {
                    prefix,
                    values: &[origin],
                },
                place,
            );
        }
        let starts_with_empty_cell = self.prefix_column > 0
            && self
                .separator
                .is_some_and(|separator| line.starts_with(separator));
        if !starts_with_empty_cell && let Some(comment) = fields::comment(line) {
            return if self.in_data {
                Ok(())
            } else {
                visit(Item::Comment(comment), place)
            };
        }
        // Free text before the prefix may hold any separator.
        let mut fields = match self.separator {
            Some(separator) if self.prefix_column > 0 => {
                Fields::split_at(fields::without_comment(line), Some(separator))
            }
            _ => Fields::split(line, self.has_header_row),
        };
        if fields.iter().all(|field| field.is_empty()) {
            return Ok(());
        }
        if self.prefix_column == 0 {
            fields.drop_leading_blanks();
        }
        let first = fields.take(self.prefix_column);
        let mut prefix = match parse_destination(first) {
            Ok(prefix) => prefix,
            // Files joined with `cat` repeat their header rows.
            Err(_) if self.in_data && self.titles.iter().any(|(_, title)| title == line) => {
                return Ok(());
            }
            Err(error) if self.in_data || prefix::resembles_address(first) => {
                return Err(Fault::Prefix(error));
            }
            Err(_) => return self.take_title(line, place, visit),
        };
        self.in_data = true;

        let mut values = &fields[..];
        if !first.contains('/')
            && let Some(length) = self.length_column.and_then(|it| values.get(it))
        {
            prefix = parse_destination(&format!("{first}/{length}")).map_err(Fault::Prefix)?;
        } else if !first.contains('/')
            && let Some(wider) = self.with_length_column(prefix, values)
        {
            (prefix, values) = (wider, &values[1..]);
        }
        let is_another_prefix = |text: &&str| {
            // In a table, a bare address after the prefix is a next hop.
            let plausible = match self.purpose {
                Purpose::Table => text.contains('/'),
                _ => prefix::resembles_address(text),
            };
            plausible && parse_prefix(text).is_ok()
        };
        if self.has_header_row || !values.first().is_some_and(is_another_prefix) {
            return visit(Item::Row { prefix, values }, place);
        }
        visit(
            Item::Row {
                prefix,
                values: &[],
            },
            place,
        )?;
        for text in values
            .iter()
            .take_while(|text| prefix::resembles_address(text))
        {
            let prefix = parse_prefix(text).map_err(Fault::Prefix)?;
            visit(
                Item::Row {
                    prefix,
                    values: &[],
                },
                place,
            )?;
        }
        Ok(())
    }

    /// `192.0.2.0 255.255.255.0` anywhere, and `192.0.2.0 24 64500` (CAIDA's pfx2as) in tables.
    fn with_length_column(&self, host: IpNet, values: &[&str]) -> Option<IpNet> {
        match values {
            [mask, ..] if mask.starts_with("255.") || *mask == "0.0.0.0" => {
                IpNet::with_netmask(host.addr(), mask.parse().ok()?)
                    .ok()
                    .map(|prefix| prefix.trunc())
            }
            [length, _, ..] if self.purpose == Purpose::Table => {
                IpNet::new(host.addr(), length.parse().ok()?)
                    .ok()
                    .filter(|prefix| *prefix == prefix.trunc())
            }
            _ => None,
        }
    }

    fn take_title(
        &mut self,
        line: &str,
        place: &mut Place<'_>,
        visit: &mut impl FnMut(Item<'_>, &mut Place<'_>) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let fields = Fields::split_words(line);
        if fields
            .iter()
            .any(|field| field.contains('/') && parse_prefix(field).is_ok())
        {
            return Err(Fault::PrefixNotFirst);
        }
        self.titles.push((place.line, line.to_owned()));

        let mut names: Vec<String> = fields.iter().map(|name| name.to_lowercase()).collect();
        let Some(column) = prefix_column(&names, fields.separator().is_none()) else {
            place.warn(format_args!(
                "{} is not a prefix; skipped as a title",
                quoted(line.trim())
            ));
            return Ok(());
        };
        if Column::is_of_source(&names[column]) {
            return Err(Fault::OnlySources(quoted(&names[column])));
        }
        let is_address = matches!(
            Column::named(&names.remove(column)),
            Some((Column::Address, _))
        );
        self.length_column = find_column(&names, Column::Length).filter(|_| !is_address);
        (self.prefix_column, self.has_header_row) = (column, true);
        self.separator = fields.separator();
        visit(Item::Columns(&names), place)
    }
}

/// The column of the prefix, if `names` is a header row and not a title.
fn prefix_column(names: &[String], spaced: bool) -> Option<usize> {
    const PREFIX: [&str; 9] = [
        "prefix",
        "network",
        "cidr",
        "subnet",
        "destination",
        "dst",
        "net",
        "address",
        "ip",
    ];
    const OTHER: [&str; 9] = [
        "bytes", "octets", "packets", "pkts", "flows", "asn", "as", "origin", "rank",
    ];
    let has_word = |name: &String, word: &str| {
        name.split([' ', '_', '-', '(', ')'])
            .any(|part| part == word)
    };
    let names_other = |name: &String| OTHER.iter().any(|word| has_word(name, word));
    // "Top prefix list" is a title. Without separators, most words must name a column.
    if spaced {
        let known = names.iter().filter(|name| {
            names_other(name) || Column::is_of_source(name) || Column::named(name).is_some()
        });
        if known.count() * 3 < names.len() * 2 {
            return None;
        }
    }
    let named = |word: &&str| {
        names.iter().position(|name| {
            has_word(name, word) && !names_other(name) && !Column::is_of_source(name)
        })
    };
    let others_follow = !spaced && names.iter().skip(1).any(names_other);
    let of_destination =
        find_column(names, Column::Network).or_else(|| find_column(names, Column::Address));
    let of_source = names.iter().position(|name| {
        Column::is_of_source(name) && PREFIX.iter().any(|word| name.contains(word))
    });
    let by_name = names
        .iter()
        .position(|name| name == PREFIX[0])
        .or(of_destination);
    by_name
        .or_else(|| PREFIX.iter().find_map(named))
        .or(of_source)
        .or(others_follow.then_some(0))
}

fn find_column(names: &[String], wanted: Column) -> Option<usize> {
    names
        .iter()
        .position(|name| Column::named(name).is_some_and(|(column, _)| column == wanted))
}

//! Tables from files: text lists and MRT, told by content.

use std::path::Path;

use super::Table;
use crate::error::Warnings;
use crate::mrt::Contents;
use crate::text::{self, Item, Purpose, parse_count};
use crate::{Fault, MAX_PREFIXES, ReadError};
use pbgp_files::FileKind;
use pbgp_files::Input;

/// A router's listing stops looking like a list of prefixes before so many have been read.
const LISTING_ROUTES: usize = 3;

/// What to do with a table that ends too early, as a broken download does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CutOff {
    /// Fail: the traffic of every missing prefix would be credited wrongly.
    Refuse,
    /// Keep what was read, with a warning.
    Allow,
}

impl CutOff {
    /// Turns an error that this policy allows into a warning.
    pub(crate) fn forgive(
        self,
        error: ReadError,
        warnings: &mut Warnings,
    ) -> Result<(), ReadError> {
        if self == Self::Refuse || !error.is_cut_off() {
            return Err(error);
        }
        warnings.add(
            &error.file,
            format_args!("{}; using the part that was read", error.fault),
        );
        Ok(())
    }
}

impl Table {
    /// Reads the table at `path` (`-` is standard input), compressed or not.
    pub fn load(path: impl AsRef<Path>, cut_off: CutOff) -> Result<Self, ReadError> {
        Self::read(Input::open(path)?, cut_off)
    }

    /// Reads a text list, whose first column is the prefix and whose second may be the origin AS,
    /// or the prefixes that stand at the end of an MRT file. A table without prefixes is an error.
    pub fn read(mut input: Input, cut_off: CutOff) -> Result<Self, ReadError> {
        let name = input.name().to_owned();
        let (table, if_empty) = match input.kind()? {
            FileKind::Mrt => (Contents::read(input, cut_off)?.table, Fault::NoRoutesStand),
            _ => (read_text(input, &name, cut_off)?, Fault::NoPrefixes),
        };
        if table.is_empty() {
            Err(ReadError::new(&name, if_empty))
        } else {
            Ok(table)
        }
    }
}

fn read_text(input: Input, name: &str, cut_off: CutOff) -> Result<Table, ReadError> {
    let mut routes = Vec::new();
    let mut origin_column = Some(0);
    let read = text::read(input, name, Purpose::Table, |item, _| {
        match item {
            // The second column of a rank file holds bytes.
            Item::Comment(comment) if comment.starts_with("pbgp-rank ") => origin_column = None,
            Item::Comment(_) => {}
            Item::Columns(names) => {
                origin_column = names.iter().position(|name| {
                    name == "as" || name.contains("asn") || name.contains("origin")
                });
            }
            Item::Row { .. } if routes.len() == MAX_PREFIXES => return Err(Fault::TooManyPrefixes),
            Item::Row { prefix, values } => {
                let origin = origin_column.and_then(|column| parse_origin(values.get(column)?));
                routes.push((prefix, origin.unwrap_or(0)));
            }
        }
        Ok(())
    });
    let warnings = match read {
        Ok(warnings) => warnings,
        Err(
            error @ ReadError {
                fault: Fault::Prefix(_) | Fault::PrefixNotFirst | Fault::OnlyText(_),
                ..
            },
        ) if routes.len() < LISTING_ROUTES => {
            return Err(ReadError {
                fault: Fault::RouterListing(Box::new(error.fault)),
                ..error
            });
        }
        Err(error) => {
            let mut warnings = Warnings::default();
            cut_off.forgive(error, &mut warnings)?;
            warnings.finish(name)
        }
    };
    Ok(Table::from_routes(routes, warnings))
}

/// `64500`, `AS64500`, or the first of a set such as `{64500,64501}` or `64500_64501`. `64,500`
/// may be one number or two, so it gives none.
fn parse_origin(text: &str) -> Option<u32> {
    let number = |text| parse_count(text, "origin").ok()??.try_into().ok();
    let text = text.trim_start_matches(['A', 'S', 'a', 's']);
    if !text.contains('_') && text.contains(',') && parse_count(text, "origin").is_ok() {
        return None;
    }
    number(text.trim_start_matches('{').split([',', '_', '}']).next()?)
}

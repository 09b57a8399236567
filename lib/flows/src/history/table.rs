//! Rows of fields under a header row.

use std::ops::Range;

use pbgp_files::{FileKind, Input, Lines};
use pbgp_ranking::{Column, parse_count, parse_destination};

use super::TextFault;
use super::row::{Rows, Values, is_blank, is_record};

const SEPARATORS: [u8; 4] = [b'\t', b',', b';', b'|'];
/// With no other, any run of spaces separates fields.
const SPACES: u8 = b' ';
const MOST_TITLE_ROWS: u64 = 20;
/// What ClickHouse's client draws between columns.
const BOX_EDGES: [char; 8] = ['│', '┃', '┌', '┬', '┐', '┏', '┳', '┓'];

struct Layout {
    separator: u8,
    is_boxed: bool,
    width: usize,
    /// Each field that means something. Of rivals, the preferred comes last.
    columns: Vec<(usize, Column)>,
}

pub(super) fn read(
    lines: &mut Lines<Input>,
    is_sure: bool,
    rows: &mut Rows,
) -> Result<(), TextFault> {
    let (mut layout, mut fields) = (None::<Layout>, Vec::new());
    // Titles, or nfdump's summary. Files that are joined have them again and again.
    let (mut in_prose, mut titles) = (true, Vec::new());
    loop {
        rows.place.1 += 1;
        let Some(mut line) = lines.next_line()? else {
            break;
        };
        if layout.as_ref().is_none_or(|it| it.is_boxed) && line.contains(BOX_EDGES) {
            line = line.replace(BOX_EDGES, "|").replace(['─', '━'], " ").into();
            layout = layout.or_else(|| {
                Some(Layout {
                    is_boxed: true,
                    ..Layout::of_header(&line)?
                })
            });
            in_prose = layout.is_none();
        }
        if line.starts_with('#') && layout.is_some()
            || !line.bytes().any(|it| it.is_ascii_alphanumeric())
        {
            continue;
        }
        // Below a row of words, which may be a header row that names a source, it would be a guess.
        if layout.is_none()
            && is_sure
            && !titles
                .iter()
                .any(|it: &String| it.contains(SEPARATORS.map(char::from)) || it.contains('_'))
            && let Some(bare) = Layout::of_data(&line)
        {
            (layout, in_prose) = (Some(bare), false);
        }
        let fault = match layout
            .as_ref()
            .filter(|_| !in_prose)
            .map(|it| it.take(&line, &mut fields, rows))
        {
            Some(Ok(true)) => continue,
            Some(Ok(false)) => return Ok(()),
            Some(Err(fault)) => Some(fault),
            None => None,
        };
        if let Some(header) = Layout::of_header(&line) {
            let is_boxed = layout.is_some_and(|it| it.is_boxed);
            (layout, in_prose) = (Some(Layout { is_boxed, ..header }), false);
        } else if layout.is_none() {
            titles.extend((!line.starts_with('#')).then(|| line.to_string()));
            if titles.len() as u64 > MOST_TITLE_ROWS {
                break;
            }
        } else if line.trim_start_matches('"').starts_with("Summary") {
            in_prose = true;
        } else if let Some(fault) =
            fault.filter(|_| !is_footer(&line) && !titles.iter().any(|it| *it == line))
        {
            return Err(fault);
        }
    }
    layout.map(drop).ok_or(TextFault::NoRecords(FileKind::Text))
}

/// What nfdump, pmacct and database clients say below a table.
fn is_footer(line: &str) -> bool {
    let is_count = line.starts_with('(') && line.ends_with([')']) && line.contains(" row");
    is_count
        || ["No match", " in set", "For a total of", "Showed first"]
            .iter()
            .any(|it| line.contains(it))
}

impl Layout {
    fn of_header(line: &str) -> Option<Self> {
        let (line, mut fields) = (line.trim_start_matches('#'), Vec::new());
        SEPARATORS
            .into_iter()
            .chain([SPACES])
            .find_map(|separator| {
                split(line, separator, &mut fields);
                let named = fields.iter().enumerate().filter_map(|(index, field)| {
                    Some((index, Column::named(&line[field.clone()])?))
                });
                let mut named = Vec::from_iter(named);
                named.sort_by_key(|&(index, (_, doubt))| std::cmp::Reverse((doubt, index)));
                let columns = Vec::from_iter(
                    named
                        .into_iter()
                        .map(|(index, (column, _))| (index, column)),
                );
                // "Bytes by destination" is a title.
                let is_prose = separator == SPACES
                    && (line.contains(SEPARATORS.map(char::from))
                        || !line.contains('_') && columns.len() < fields.len());
                let is_header = !is_prose
                    && is_record(|wanted| columns.iter().any(|&(_, column)| column == wanted));
                is_header.then_some(Self {
                    separator,
                    is_boxed: false,
                    width: fields.len(),
                    columns,
                })
            })
    }

    /// With no header row, only a destination, bytes and perhaps packets can be told apart.
    fn of_data(line: &str) -> Option<Self> {
        let mut fields = Vec::new();
        SEPARATORS
            .into_iter()
            .chain([SPACES])
            .find_map(|separator| {
                split(line, separator, &mut fields);
                let texts = Vec::from_iter(fields.iter().map(|field| trim(&line[field.clone()])));
                let (destination, counts) = texts.split_first()?;
                let is_row = parse_destination(destination).is_ok()
                    && (1..=2).contains(&counts.len())
                    && counts.iter().all(|it| parse_count(it, "").is_ok())
                // A source and a destination.
                && counts.iter().all(|it| parse_destination(it).is_err());
                let columns = [Column::Address, Column::Bytes, Column::Packets]
                    .into_iter()
                    .enumerate()
                    .take(texts.len());
                is_row.then(|| Self {
                    separator,
                    is_boxed: false,
                    width: texts.len(),
                    columns: columns.collect(),
                })
            })
    }

    #[inline]
    fn take(
        &self,
        line: &str,
        fields: &mut Vec<Range<usize>>,
        rows: &mut Rows,
    ) -> Result<bool, TextFault> {
        split(line, self.separator, fields);
        let is_padding = |field: &Range<usize>| trim(&line[field.clone()]).is_empty();
        if fields.len() < self.width || !fields[self.width..].iter().all(is_padding) {
            return Err(TextFault::FieldCount {
                found: fields.len(),
                named: self.width,
            });
        }
        let mut values = Values::default();
        for &(index, column) in &self.columns {
            let text = trim(&line[fields[index].clone()]);
            if !is_blank(text.as_bytes()) {
                values[column as usize] = text;
            }
        }
        rows.take(&values)
    }
}

#[inline]
fn split(line: &str, separator: u8, fields: &mut Vec<Range<usize>>) {
    fields.clear();
    if separator != SPACES && memchr::memchr(b'"', line.as_bytes()).is_none() {
        return split_unquoted(line.as_bytes(), separator, fields);
    }
    let (mut start, mut in_quotes) = (0, false);
    for (at, byte) in line.bytes().enumerate() {
        in_quotes ^= byte == b'"';
        if byte == separator && !in_quotes {
            if separator != SPACES || at > start {
                fields.push(start..at);
            }
            start = at + 1;
        }
    }
    if separator != SPACES || line.len() > start {
        fields.push(start..line.len());
    }
}

/// Compares 64 bytes at a time, without a branch for each: nfdump's rows have 48 fields.
fn split_unquoted(line: &[u8], separator: u8, fields: &mut Vec<Range<usize>>) {
    let ((blocks, rest), mut last, mut start) = (line.as_chunks::<64>(), [0; 64], 0);
    last[..rest.len()].copy_from_slice(rest);
    for (number, block) in blocks.iter().chain([&last]).enumerate() {
        let hits = block.map(|byte| u8::from(byte == separator));
        // The product gathers the lowest bit of each byte in its top byte.
        let gather =
            |word: &[u8; 8]| u64::from_le_bytes(*word).wrapping_mul(0x0102_0408_1020_4080) >> 56;
        let mut mask =
            (hits.as_chunks().0.iter().rev()).fold(0, |mask, word| mask << 8 | gather(word));
        while mask != 0 {
            let at = number * 64 + mask.trailing_zeros() as usize;
            fields.push(start..at);
            (start, mask) = (at + 1, mask & (mask - 1));
        }
    }
    fields.push(start..line.len());
}

#[inline]
fn trim(field: &str) -> &str {
    match field.as_bytes() {
        [b'0'..=b'9'] | [b'0'..=b'9', .., b'0'..=b'9'] => field,
        _ => {
            field.trim_matches(|it: char| it.is_whitespace() || matches!(it, '"' | '\'' | '\u{1a}'))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_of_any_width_are_found_across_blocks() {
        let mut fields = Vec::new();
        for (width, count) in (0..70).flat_map(|width| (1..70).map(move |count| (width, count))) {
            let line = vec!["x".repeat(width); count].join(",");
            split(&line, b',', &mut fields);
            assert!(
                fields
                    .iter()
                    .map(|it| &line[it.clone()])
                    .eq(line.split(',')),
                "{line}"
            );
        }
    }
}

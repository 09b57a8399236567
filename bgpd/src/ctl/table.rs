//! Aligned columns.

use std::io::{self, Write};

#[derive(Clone, Copy)]
pub enum Column {
    Text(&'static str),
    Number(&'static str),
}

pub fn write_table<const N: usize>(
    out: &mut impl Write,
    columns: [Column; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    let heading = columns.map(|(Column::Text(name) | Column::Number(name))| name.to_owned());
    let rows: Vec<_> = std::iter::once(heading)
        .chain(rows)
        .map(|row| row.map(|cell| printable(&cell)))
        .collect();
    let is_number = |index: usize| matches!(columns[index], Column::Number(_));
    out.write_all(pbgp_report::aligned(&rows, is_number).as_bytes())
}

/// [`write_table`] with a row for each of `$items`, from lines of `Kind("HEADING") => cell`.
macro_rules! table {
    ($out:expr, $item:pat in $items:expr; $($kind:ident($heading:expr) => $cell:expr,)*) => {{
        let rows = $items.into_iter().map(|$item| [$($cell.to_string()),*]);
        $crate::ctl::table::write_table($out, [$($crate::ctl::table::Column::$kind($heading)),*], rows)
    }};
}
pub(super) use table;

/// [`write_fields`] for lines of `name => words`, where the words are an array, a list or an `Option`.
macro_rules! fields {
    ($out:expr, $indent:expr; $($name:expr => $words:expr,)*) => {
        $crate::ctl::table::write_fields($out, $indent, &[$(($name, $crate::ctl::table::spaced($words))),*])
    };
}
pub(super) use fields;

pub fn spaced(words: impl IntoIterator<Item: ToString>) -> String {
    Vec::from_iter(words.into_iter().map(|word| word.to_string())).join(" ")
}

/// Lines of a name and a value. Those with an empty value are left out.
pub fn write_fields(
    out: &mut impl Write,
    indent: usize,
    fields: &[(&str, String)],
) -> io::Result<()> {
    let width = fields.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    for (name, value) in fields.iter().filter(|(_, value)| !value.is_empty()) {
        writeln!(out, "{:indent$}{name:width$}  {}", "", printable(value))?;
    }
    Ok(())
}

/// Some text comes from neighbors and files, and must not steer the terminal.
pub fn printable(text: &str) -> String {
    text.replace(crate::monitoring::is_active, " ")
}

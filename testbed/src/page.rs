//! Keeps a table of results up to date in a Markdown page.

use std::fs;
use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use pbgp_files::replace_file;

use crate::results::Grid;

/// What stands between `<!-- begin NAME -->` and `<!-- end NAME -->` in a page.
pub struct Section {
    page: PathBuf,
    begin: String,
    end: String,
}

impl Section {
    /// Fails now, and not after the measuring, if the section could not be found later.
    pub fn open(page: &Path, name: &str) -> Result<Self> {
        let section = Self {
            page: page.into(),
            begin: format!("<!-- begin {name} -->"),
            end: format!("<!-- end {name} -->"),
        };
        section.find(&section.read()?)?;
        Ok(section)
    }

    /// Replaces the section, or adds it at the end of a page that has none.
    pub fn write(&self, markdown: &str) -> Result<()> {
        let mut text = self.read()?;
        let newline = if text.contains("\r\n") { "\r\n" } else { "\n" };
        let section = format!("{}\n{markdown}{}", self.begin, self.end).replace('\n', newline);
        match self.find(&text)? {
            Some(old) => text.replace_range(old, &section),
            None => text.extend([newline, &section, newline]),
        }
        replace_file(&self.page, |file| file.write_all(text.as_bytes()))
            .with_context(|| format!("cannot write {}", self.page.display()))
    }

    fn read(&self) -> Result<String> {
        fs::read_to_string(&self.page)
            .with_context(|| format!("cannot read {}", self.page.display()))
    }

    fn find(&self, text: &str) -> Result<Option<Range<usize>>> {
        let places = |marker: &str| Vec::from_iter(text.match_indices(marker).map(|(at, _)| at));
        match (&places(&self.begin)[..], &places(&self.end)[..]) {
            ([], []) => Ok(None),
            (&[begin], &[end]) if begin < end => Ok(Some(begin..end + self.end.len())),
            _ => bail!(
                "{}: expected one `{}` and, after it, one `{}`",
                self.page.display(),
                self.begin,
                self.end
            ),
        }
    }
}

/// `grid` as a Markdown table.
pub fn markdown_table(grid: &Grid) -> String {
    let line = |cells: &[String]| format!("| {} |\n", cells.join(" | "));
    let alignments: Vec<_> = (0..grid.header.len())
        .map(|column| if column < grid.labels { "---" } else { "---:" }.into())
        .collect();
    let head = [&grid.header, &alignments].into_iter();
    head.chain(&grid.rows).map(|cells| line(cells)).collect()
}

/// A paragraph of plain text, which may quote a file's name.
pub fn markdown_text(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        if "\\`*[]<>&|".contains(character) {
            escaped.push('\\');
        }
        escaped.push(character);
    }
    escaped + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rewritten(page: &str) -> Result<String> {
        let file = tempfile::NamedTempFile::new()?;
        fs::write(&file, page)?;
        Section::open(file.path(), "x")?.write("new\n")?;
        Ok(fs::read_to_string(&file)?)
    }

    #[test]
    fn only_the_section_changes_and_line_ends_are_kept() {
        for newline in ["\n", "\r\n"] {
            let page = |body| {
                format!("\u{feff}a\n<!-- begin x -->\n{body}\n<!-- end x -->\nb\n")
                    .replace('\n', newline)
            };
            assert_eq!(rewritten(&page("old\nolder")).unwrap(), page("new"));
        }
        assert_eq!(
            rewritten("a\n").unwrap(),
            "a\n\n<!-- begin x -->\nnew\n<!-- end x -->\n"
        );
    }

    #[test]
    fn markers_that_do_not_pair_are_refused() {
        let (begin, end) = ("<!-- begin x -->", "<!-- end x -->");
        for markers in [
            &[begin][..],
            &[end],
            &[end, begin],
            &[begin, end, begin, end],
        ] {
            assert!(rewritten(&markers.join("\n")).is_err(), "{markers:?}");
        }
    }

    #[test]
    fn a_name_cannot_end_the_section() {
        assert_eq!(markdown_text("<!-- end x -->"), "\\<!-- end x --\\>\n");
    }
}

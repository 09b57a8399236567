//! Results on standard output, warnings on standard error, and files.

use std::fmt::Display;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use pbgp_report::aligned;
pub use pbgp_report::grouped;
use serde::Serialize;

/// Changes only when a JSON field is removed or changes its meaning.
const JSON_VERSION: u32 = 1;

/// The result of a command. Its fields are its JSON, where a ratio that has no value is `null`.
pub trait Report: Serialize {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()>;
}

#[derive(Clone, Copy)]
pub enum Format {
    Text,
    Json,
}

impl Format {
    pub fn print(self, report: &impl Report) -> Result<()> {
        let mut out = BufWriter::new(io::stdout().lock());
        let written = match self {
            Self::Text => report.write_text(&mut out),
            Self::Json => write_json(report, &mut out),
        };
        match written.and_then(|()| out.flush()) {
            // The reader, such as `head`, has what it wanted.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            written => written.context("standard output"),
        }
    }
}

pub fn write_json(report: &impl Report, mut out: impl Write) -> io::Result<()> {
    #[derive(Serialize)]
    struct Versioned<'a, R> {
        version: u32,
        #[serde(flatten)]
        report: &'a R,
    }
    serde_json::to_writer_pretty(
        &mut out,
        &Versioned {
            version: JSON_VERSION,
            report,
        },
    )?;
    writeln!(out)
}

pub fn warn(message: impl Display) {
    let _ = writeln!(io::stderr(), "pbgp-rank: warning: {message}");
}

/// Replaces the file at `path` atomically.
pub fn save(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    pbgp_files::replace_file(path, |out| out.write_all(content.as_ref()))
        .with_context(|| path.display().to_string())
}

/// Rows of cells, printed in aligned columns.
pub struct Columns {
    /// A `<` or `>` for each column: the side that it is flush with.
    sides: &'static str,
    rows: Vec<Vec<String>>,
}

impl Columns {
    pub fn new(sides: &'static str) -> Self {
        Self {
            sides,
            rows: Vec::new(),
        }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = impl ToString>) {
        self.rows
            .push(cells.into_iter().map(|cell| cell.to_string()).collect());
    }

    /// A row of a name and a value.
    pub fn fact(&mut self, name: impl Display, value: impl Display) {
        self.row([name.to_string(), value.to_string()]);
    }

    pub fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let is_right = |column| self.sides.as_bytes().get(column) == Some(&b'>');
        out.write_all(aligned(&self.rows, is_right).as_bytes())
    }
}

pub fn percent(share: f64) -> String {
    or_dash(share.is_finite().then(|| format!("{:.2}%", share * 100.0)))
}

/// A ratio to four decimals, or to more if it needs them for two digits.
pub fn ratio(ratio: f64) -> String {
    let decimals = if ratio > 0.0 {
        (1.0 - ratio.log10().floor()).clamp(4.0, 9.0)
    } else {
        4.0
    };
    or_dash(
        ratio
            .is_finite()
            .then(|| format!("{ratio:.*}", decimals as usize)),
    )
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

/// A span in hours and below, to the millisecond: `24h`, `2m 30s`.
pub fn span(span: Duration) -> String {
    let millis = span.as_millis();
    let parts = [
        (millis / 3_600_000, "h"),
        (millis / 60_000 % 60, "m"),
        (millis / 1000 % 60, "s"),
        (millis % 1000, "ms"),
    ];
    let parts = parts.iter().filter(|(count, _)| *count > 0);
    let parts: Vec<String> = parts
        .map(|(count, unit)| format!("{count}{unit}"))
        .collect();
    if parts.is_empty() {
        "0".into()
    } else {
        parts.join(" ")
    }
}

/// A time since the Unix epoch.
pub fn system_time(time: Duration) -> SystemTime {
    // A damaged capture can hold any time, and RFC 3339 ends with the year 9999.
    UNIX_EPOCH + time.min(Duration::from_secs(253_402_300_799))
}

pub fn rfc3339(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}

/// The words that every figure from generated traffic carries.
pub fn origin_note(synthetic: bool) -> &'static str {
    if synthetic { "Synthetic traffic. " } else { "" }
}

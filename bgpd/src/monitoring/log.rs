//! The log's formats. Whatever a message or a field holds, it cannot steer a terminal or pass for
//! another entry.

use std::fmt::{self, Write};
use std::io;
use std::sync::OnceLock;
use std::time::SystemTime;

use serde_json::Value;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use crate::spool::Spool;

/// Entries that may wait for the reader of standard error.
const BACKLOG: usize = 32_768;

/// Until it is set, entries are written by whoever makes them.
static SPOOL: OnceLock<Spool<Vec<u8>>> = OnceLock::new();

/// From now on, nobody waits for the reader of standard error.
pub fn spool_log() -> io::Result<()> {
    let write = |entry: Vec<u8>| io::Write::write_all(&mut io::stderr(), &entry).is_ok();
    let gap = "log entries were dropped, because standard error did not take them";
    let report_gap = move |dropped: u64| tracing::warn!(dropped, "{gap}");
    _ = SPOOL.set(Spool::start("log", BACKLOG, write, report_gap)?);
    Ok(())
}

/// Gives the reader a last chance, before the process ends.
pub fn flush_log() {
    SPOOL.get().inspect(|spool| spool.flush());
}

pub fn dropped_log_entries() -> u64 {
    SPOOL.get().map_or(0, |spool| spool.lag.dropped())
}

/// Writes a whole entry to standard error.
pub fn write_log(entry: &[u8]) {
    match SPOOL.get() {
        Some(spool) => spool.offer(entry.to_vec(), 1),
        None => _ = io::Write::write_all(&mut io::stderr(), entry),
    }
}

/// The subscriber gives it each entry in one piece.
struct Output;

impl io::Write for Output {
    fn write(&mut self, entry: &[u8]) -> io::Result<usize> {
        write_log(entry);
        Ok(entry.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    /// A time, a level, the message and its fields
    Text,
    /// An object on each line
    Json,
    /// Text with no time, and with the level as systemd's journal reads it
    Journal,
}

impl LogFormat {
    /// Sends the log to standard error from now on.
    pub fn install(self, level: LevelFilter) {
        tracing_subscriber::fmt()
            .with_writer(|| Output)
            .with_max_level(level)
            .log_internal_errors(false)
            .event_format(self)
            .init();
    }

    fn write(
        self,
        out: &mut impl Write,
        time: SystemTime,
        level: Level,
        entry: &Entry,
    ) -> fmt::Result {
        let time = humantime::format_rfc3339_micros(time);
        match self {
            Self::Text => {
                write!(out, "{time} {level:>5} ")?;
                entry.write_text(out, "")
            }
            Self::Journal => {
                let priority = match level {
                    Level::ERROR => "<3>",
                    Level::WARN => "<4>",
                    Level::INFO => "<6>",
                    _ => "<7>",
                };
                out.write_str(priority)?;
                entry.write_text(out, priority)
            }
            Self::Json => {
                let level = level.as_str().to_lowercase();
                write!(out, r#"{{"time":"{time}","level":"{level}","message":"#)?;
                write_json(out, &entry.message.as_str().into())?;
                for (name, value) in &entry.fields {
                    write!(out, r#","{name}":"#)?;
                    write_json(out, value)?;
                }
                out.write_str("}\n")
            }
        }
    }
}

impl<S, N> FormatEvent<S, N> for LogFormat
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        _: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut entry = Entry::default();
        event.record(&mut entry);
        self.write(
            &mut out,
            SystemTime::now(),
            *event.metadata().level(),
            &entry,
        )
    }
}

#[derive(Default)]
struct Entry {
    message: String,
    fields: Vec<(&'static str, Value)>,
}

impl Entry {
    /// A message's later lines are indented, after `line_start`.
    fn write_text(&self, out: &mut impl Write, line_start: &str) -> fmt::Result {
        for (index, line) in self.message.split('\n').enumerate() {
            if index > 0 {
                write!(out, "\n{line_start}    ")?;
            }
            write_escaped(out, line)?;
        }
        for (name, value) in &self.fields {
            write!(out, " {name}=")?;
            match value.as_str() {
                Some(word) if !word.is_empty() && !word.contains([' ', '"', '=']) => {
                    write_escaped(out, word)?
                }
                _ => write_json(out, value)?,
            }
        }
        out.write_char('\n')
    }
}

impl Visit for Entry {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "message" => self.message = value.into(),
            name => self.fields.push((name, value.into())),
        }
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.fields.push((field.name(), value.into()));
    }
}

/// Whether a character would do more in a terminal than stand there: the controls, the line and
/// paragraph separators, and those that turn the direction of writing.
pub fn is_active(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The escapes are JSON's, so this also serves for what serde_json leaves as it is.
fn write_escaped(out: &mut impl Write, text: &str) -> fmt::Result {
    text.chars()
        .try_for_each(|character| match is_active(character) {
            true => write!(out, "\\u{:04x}", u32::from(character)),
            false => out.write_char(character),
        })
}

fn write_json(out: &mut impl Write, value: &Value) -> fmt::Result {
    write_escaped(out, &value.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    const AWKWARD: &str = "a\x1b[2J\u{9b}\u{202e}\"\n<0>b";

    fn format(format: LogFormat) -> String {
        let entry = Entry {
            message: AWKWARD.into(),
            fields: vec![
                ("neighbor", "192.0.2.1".into()),
                ("routes", 7.into()),
                ("text", AWKWARD.into()),
            ],
        };
        let mut line = String::new();
        format
            .write(&mut line, SystemTime::UNIX_EPOCH, Level::WARN, &entry)
            .unwrap();
        line
    }

    #[test]
    fn text_stays_text() {
        let first = r#"a\u001b[2J\u009b\u202e""#;
        let second =
            r#"    <0>b neighbor=192.0.2.1 routes=7 text="a\u001b[2J\u009b\u202e\"\n<0>b""#;
        assert_eq!(
            format(LogFormat::Text),
            format!("1970-01-01T00:00:00.000000Z  WARN {first}\n{second}\n")
        );
        assert_eq!(
            format(LogFormat::Journal),
            format!("<4>{first}\n<4>{second}\n")
        );
    }

    #[test]
    fn json_is_one_inert_line_that_loses_nothing() {
        let line = format(LogFormat::Json);
        assert!(!line.trim_end().contains(is_active), "{line:?}");
        let expected = serde_json::json!({
            "time": "1970-01-01T00:00:00.000000Z", "level": "warn", "message": AWKWARD,
            "neighbor": "192.0.2.1", "routes": 7, "text": AWKWARD,
        });
        assert_eq!(serde_json::from_str::<Value>(&line).unwrap(), expected);
    }
}

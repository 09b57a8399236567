//! What can be wrong with a file, and where.

use std::{fmt, io};

use pbgp_files::{FileKind, LineError, OpenError};

use crate::{MAX_PREFIXES, PrefixError};

/// A file that could not be read. Its message is complete: file, place and cause.
#[derive(Debug, thiserror::Error)]
pub struct ReadError {
    /// The file's name.
    pub file: String,
    /// The line at fault, from 1, in a text file.
    pub line: Option<u64>,
    /// The cause.
    pub fault: Fault,
}

impl ReadError {
    pub(crate) fn new(file: &str, fault: impl Into<Fault>) -> Self {
        Self {
            file: file.to_owned(),
            line: None,
            fault: fault.into(),
        }
    }

    /// Whether the file ends too early, as a broken download does.
    pub fn is_cut_off(&self) -> bool {
        matches!(self.fault, Fault::CutOff(_))
    }
}

impl fmt::Display for ReadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}: line {line}: {}", self.file, self.fault),
            None => write!(f, "{}: {}", self.file, self.fault),
        }
    }
}

/// The cause of a [`ReadError`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)] // Each message describes its variant.
pub enum Fault {
    #[error("{0}")]
    Io(io::Error),
    #[error("{0}")]
    CutOff(String),
    #[error("this is {found}, not {wanted}")]
    WrongKind {
        found: FileKind,
        wanted: &'static str,
    },
    #[error("holds no prefixes")]
    NoPrefixes,
    #[error("no unicast route stands at the end of this MRT file")]
    NoRoutesStand,
    #[error("{0} is not a prefix, and no prefix follows it")]
    OnlyText(String),
    #[error("{0}")]
    Prefix(PrefixError),
    #[error(
        "the prefix must come first on its line, unless a header row names its column \"prefix\""
    )]
    PrefixNotFirst,
    #[error("the column {0} holds sources, and none holds destinations")]
    OnlySources(String),
    #[error("these are UPDATEs as bgpdump prints them; give the MRT file itself")]
    UpdatesAsText,
    #[error(
        "{0}. A router's own listing is not read: have it dump its table as MRT (FRR: `dump bgp routes-mrt FILE`; BIRD: `mrt dump table master4 to \"FILE\"`), or use `pbgp-sampler read --kernel`"
    )]
    RouterListing(Box<Fault>),
    #[error("{column}: {text} is not a count (a whole number, not negative, below 2^64)")]
    Count { column: &'static str, text: String },
    #[error("{column}: {text} is ambiguous; write the whole number without separators")]
    AmbiguousCount { column: &'static str, text: String },
    #[error("{0}")]
    Line(LineError),
    #[error("more prefixes than the limit of {MAX_PREFIXES}")]
    TooManyPrefixes,
    #[error("MRT record at byte {offset}: {cause}")]
    Mrt { offset: u64, cause: String },
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::CutOff(error.to_string()),
            _ => Self::Io(error),
        }
    }
}

impl From<LineError> for Fault {
    fn from(error: LineError) -> Self {
        match error {
            LineError::Io(error) => error.into(),
            other => Self::Line(other),
        }
    }
}

impl From<OpenError> for ReadError {
    fn from(OpenError { file, cause }: OpenError) -> Self {
        Self::new(&file, cause)
    }
}

/// Something in a file that was passed over, and that its owner should hear of.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Warning(String);

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The warnings of one file, bounded so that a bad file cannot flood a log.
#[derive(Debug, Default)]
pub(crate) struct Warnings {
    kept: Vec<Warning>,
    dropped: u64,
}

impl Warnings {
    const MOST: usize = 10;

    pub fn add(&mut self, file: &str, message: fmt::Arguments<'_>) {
        if self.kept.len() < Self::MOST {
            self.kept.push(Warning(format!("{file}: {message}")));
        } else {
            self.dropped += 1;
        }
    }

    pub fn finish(mut self, file: &str) -> Vec<Warning> {
        if self.dropped > 0 {
            self.kept.push(Warning(format!(
                "{file}: and {} more warnings",
                self.dropped
            )));
        }
        self.kept
    }
}

/// A piece of the user's file as a message may show it: short, and with no control characters.
pub(crate) fn quoted(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

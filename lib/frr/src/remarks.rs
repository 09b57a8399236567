//! What the user is told about the lines that are not carried over.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

/// How much it matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    /// The same routes are accepted and sent without it.
    Note,
    /// They would not be.
    Error,
}

/// Some lines in a row that are not carried over, for one reason.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Remark {
    /// From 1. Line 0 stands for the whole file.
    pub lines: RangeInclusive<usize>,
    /// Whether it changes what is accepted or sent.
    pub severity: Severity,
    /// Why not, and what to do. It quotes nothing but pieces of patterns, since a word might be a password.
    pub reason: String,
}

/// Why a line cannot be converted.
#[derive(Clone, Debug)]
pub(crate) struct Fault {
    pub line: usize,
    pub reason: String,
}

pub(crate) type Converted<T> = Result<T, Fault>;

/// A line of the configuration, less the words that have been understood.
#[derive(Clone, Debug)]
pub(crate) struct Line<'a> {
    pub number: usize,
    pub words: Vec<&'a str>,
}

impl Line<'_> {
    pub fn fault(&self, reason: impl Display) -> Fault {
        Fault {
            line: self.number,
            reason: reason.to_string(),
        }
    }

    pub fn unknown(&self) -> Fault {
        self.fault("pbgpd has nothing like it, or the converter does not know this form")
    }

    pub fn parse<T: FromStr>(&self, word: &str, what: &str) -> Converted<T> {
        word.parse()
            .map_err(|_| self.fault(format_args!("expected {what}")))
    }

    /// Plain, or with a dot (RFC 5396).
    pub fn asn(&self, word: &str) -> Converted<u32> {
        let part = |part| self.parse::<u16>(part, "an AS number").map(u32::from);
        match word.split_once('.') {
            Some((high, low)) => Ok(part(high)? << 16 | part(low)?),
            None => self.parse(word, "an AS number"),
        }
    }
}

/// A group's line is met once for each member, and shows once.
#[derive(Default)]
pub(crate) struct Remarks(RefCell<BTreeSet<(usize, Severity, String)>>);

impl Remarks {
    pub fn note(&self, line: usize, reason: impl Display) {
        self.0
            .borrow_mut()
            .insert((line, Severity::Note, reason.to_string()));
    }

    pub fn error(&self, Fault { line, reason }: Fault) {
        self.0.borrow_mut().insert((line, Severity::Error, reason));
    }

    pub fn keep<T>(&self, outcome: Converted<T>) -> Option<T> {
        outcome.map_err(|fault| self.error(fault)).ok()
    }

    /// Reports every fault among `outcomes`, and not only the first.
    pub fn all<T>(&self, outcomes: impl Iterator<Item = Converted<T>>) -> Converted<Vec<T>> {
        let outcomes = Vec::from_iter(outcomes);
        for fault in outcomes.iter().filter_map(|outcome| outcome.as_ref().err()) {
            self.error(fault.clone());
        }
        outcomes.into_iter().collect()
    }

    pub fn sorted(&self) -> Vec<Remark> {
        let mut sorted = Vec::<Remark>::new();
        for (line, severity, reason) in self.0.take() {
            match sorted.last_mut() {
                Some(last)
                    if severity == Severity::Note
                        && last.reason == reason
                        && last.lines.end() + 1 == line =>
                {
                    last.lines = *last.lines.start()..=line;
                }
                _ => sorted.push(Remark {
                    lines: line..=line,
                    severity,
                    reason,
                }),
            }
        }
        sorted
    }
}

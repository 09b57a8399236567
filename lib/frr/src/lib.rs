//! Converts a configuration of FRR, or of Cisco IOS where it has the same forms, to one of pbgpd.
//!
//! `source` sorts the lines by what they configure. `neighbor` and `own_routes` turn the BGP
//! instance into keys, and have `route_map` compile the filters that it uses into rules. A list or a
//! route map is read only when something uses it, so what is wrong with an unused one is no error.

mod as_path;
mod changes;
mod clauses;
mod community;
mod condition;
mod document;
mod instance;
mod lists;
mod neighbor;
mod own_routes;
mod pattern;
mod range;
mod remarks;
mod route_map;
mod source;
mod wildcard;

use std::net::Ipv4Addr;

pub use community::well_known_community;
pub use remarks::{Remark, Severity};

/// Whose defaults hold where a configuration is silent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// FRR's, by its `frr defaults` and `frr version`.
    Frr,
    /// Those of Cisco IOS.
    Ios,
}

/// What the text does not say.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// Without one, it is IOS if the text has forms that only IOS writes.
    pub dialect: Option<Dialect>,
    /// Replaces that of the text.
    pub router_id: Option<Ipv4Addr>,
}

/// A converted configuration.
#[derive(Clone, Debug)]
pub struct Conversion {
    /// For pbgpd. A filter that has an error rejects every route.
    pub toml: String,
    /// All that was not carried over, in the order of the lines.
    pub remarks: Vec<Remark>,
}

impl Conversion {
    /// How many of the remarks are errors.
    pub fn errors(&self) -> usize {
        self.remarks
            .iter()
            .filter(|remark| remark.severity == Severity::Error)
            .count()
    }
}

/// Whether `text` has a BGP instance in the language of FRR or IOS.
pub fn looks_like(text: &str) -> bool {
    text.lines()
        .any(|line| line.split_whitespace().take(2).eq(["router", "bgp"]))
}

/// Converts `text`, as far as that can be done.
pub fn convert(text: &str, options: Options) -> Conversion {
    let remarks = remarks::Remarks::default();
    let source = source::Source::read(text, options.dialect, &remarks);
    let mut document = document::Document::default();
    instance::convert(&source, options.router_id, &mut document);
    source.report_unused();
    Conversion {
        toml: document.to_string(),
        remarks: remarks.sorted(),
    }
}

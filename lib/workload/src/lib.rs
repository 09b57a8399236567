//! What a network is given to carry: routes, traffic, and ranks made from that traffic.

mod burst;
mod feed;
mod rank;
mod routes;
mod trace;
mod traffic;

pub use burst::{Burst, TimedUpdate};
pub use feed::{Feed, replay};
pub use rank::{complete, heaviest_first, model_ro};
pub use routes::{Group, Routes};
use serde::{Deserialize, Serialize};
pub use traffic::{Load, Traffic};

/// Where a table or its traffic came from. Every result states it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Provenance {
    /// The source, in words.
    pub description: String,
    /// Whether it was generated.
    pub synthetic: bool,
}

impl Provenance {
    /// `synthetic` or `real`.
    pub fn kind(&self) -> &'static str {
        if self.synthetic { "synthetic" } else { "real" }
    }
}

impl std::fmt::Display for Provenance {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} ({})", self.kind(), self.description)
    }
}

fn file_name(path: &std::path::Path) -> String {
    let name = path.file_name().unwrap_or(path.as_os_str());
    name.to_string_lossy().replace(char::is_control, " ")
}

fn show(warnings: &[pbgp_ranking::Warning]) {
    for warning in warnings {
        eprintln!("warning: {warning}");
    }
}

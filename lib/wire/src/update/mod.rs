//! UPDATE messages.

mod decode;
mod encode;

pub use encode::{write_announcements, write_end_of_rib, write_withdrawals};

use crate::{Family, Fault, NextHop, PathAttributes, Prefixes};

/// A decoded UPDATE. Apply `withdrawn` first, then `announced`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Update {
    /// Prefixes withdrawn, and those announced with attributes that a fault made unusable.
    pub withdrawn: Vec<Prefixes>,
    /// How many of those lists, at the end, are of the second kind.
    pub unusable: usize,
    /// Prefixes announced: at most one list from the NLRI field and one from MP_REACH_NLRI.
    pub announced: Vec<Announcement>,
    /// The attributes of everything announced.
    pub attributes: PathAttributes,
    /// The family whose End-of-RIB marker this message is (RFC 4724).
    pub end_of_rib: Option<Family>,
    /// What was wrong with the message. The remedies are already applied.
    pub faults: Vec<Fault>,
}

/// Prefixes announced with one next hop.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Announcement {
    /// The next hop. That of IPv4 prefixes may be an IPv6 one, whether or not that was agreed.
    pub next_hop: NextHop,
    /// The prefixes; never empty.
    pub prefixes: Prefixes,
}

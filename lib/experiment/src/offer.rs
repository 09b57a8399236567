//! Providers that are not one neighbor with the whole table: exchanges, and exits across a core.

use std::net::Ipv4Addr;

use crate::check::{Checked, within, wrong};
use crate::{Experiment, FailureKind, Host, file};

/// A link has no more addresses.
const MOST_MEMBERS: u8 = 250;
const MOST_PATHS: u8 = 8;

/// How a provider's next hops are reached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Reach {
    /// It is the next hop itself.
    #[default]
    Direct,
    /// It is a route server, for this many members on its link.
    Members(u8),
    /// It is an iBGP neighbor, whose loopback the IGP reaches over this many equal links.
    Paths(u8),
}

impl Reach {
    /// How many links it takes.
    pub fn links(self) -> u8 {
        match self {
            Self::Paths(paths) => paths,
            Self::Direct | Self::Members(_) => 1,
        }
    }
}

impl Experiment {
    /// The next hops that a provider gives, those of most routes first.
    pub fn next_hops(&self, provider: usize) -> Vec<Host> {
        let [_, own] = Host::ends_of_link(self.links.len() + provider);
        match self.providers[provider].reach {
            Reach::Direct => vec![own],
            Reach::Members(members) => {
                let [_, _, link, last] = Ipv4Addr::octets(&own.ipv4);
                (1..=members)
                    .map(|member| Host::new(link, last + member))
                    .collect()
            }
            Reach::Paths(_) => vec![Host::exit(provider)],
        }
    }

    /// Whether every provider is its own next hop for the whole table, and the failure comes alone
    /// and takes all of one.
    pub fn is_plain(&self) -> bool {
        self.providers
            .iter()
            .all(|it| it.reach == Reach::Direct && it.share == 1.0)
            && self.failure.earlier.or(self.failure.meanwhile).is_none()
            && !self.failure.runs_bird
            && !matches!(
                self.failure.kind,
                FailureKind::Remote | FailureKind::BlackHole
            )
    }
}

pub(crate) fn reach(provider: &file::Provider) -> Checked<Reach> {
    Ok(match (&provider.members, &provider.igp_paths) {
        (None, None) => Reach::Direct,
        (members, None) => Reach::Members(within(members, "members", 1..=MOST_MEMBERS, 1)?),
        (None, paths) => Reach::Paths(within(paths, "igp-paths", 1..=MOST_PATHS, 1)?),
        (Some(_), Some(paths)) => {
            return wrong(paths, "a provider has members or igp-paths, not both");
        }
    })
}

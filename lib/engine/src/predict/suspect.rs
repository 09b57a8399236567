//! The parts of an AS path that can fail.

use pbgp_wire::{AsPath, Asn};
use smallvec::SmallVec;

/// Of a longer path only the beginning is evidence, which bounds the work on it.
const LONGEST_TRAIL: usize = 32;

/// What may have failed beyond a neighbor. A link is the lesser claim, and sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, thiserror::Error)]
pub enum Suspect {
    /// The link between two ASes, the nearer first.
    #[error("AS{}-AS{}", .0.0, .1.0)]
    Link(Asn, Asn),
    /// A whole AS.
    #[error("AS{}", .0.0)]
    As(Asn),
}

impl Suspect {
    /// A link that has failed carries nothing either way.
    pub(super) fn is_on(self, path: &AsPath) -> bool {
        match self {
            Self::As(asn) => path.asns().any(|other| other == asn),
            Self::Link(near, far) => (path.asns().zip(path.asns().skip(1)))
                .any(|link| link == (near, far) || link == (far, near)),
        }
    }
}

/// An AS path without its prepending.
#[derive(PartialEq, Eq)]
pub(super) struct Trail(SmallVec<[Asn; 6]>);

impl Trail {
    pub fn of(path: &AsPath) -> Self {
        let mut last = None;
        let distinct = path.asns().filter(|&asn| last.replace(asn) != Some(asn));
        Self(distinct.take(LONGEST_TRAIL).collect())
    }

    /// Each with the number of hops to its far end.
    pub fn suspects(&self) -> impl Iterator<Item = (Suspect, usize)> {
        let links = self
            .0
            .windows(2)
            .map(|ends| Suspect::Link(ends[0], ends[1]));
        let systems = self.0.iter().copied().map(Suspect::As);
        links.zip(1..).chain(systems.zip(0..))
    }
}

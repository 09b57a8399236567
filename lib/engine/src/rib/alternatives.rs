//! The paths that are not the best, but that a neighbor may want to know.

use std::net::IpAddr;

use smallvec::SmallVec;

use super::{Entry, Imported, Path, Received, Rib, SourceKind};
use crate::nexthop::{InterfaceIndex, is_link_local};

impl Entry {
    /// Whether a path has yet to come before the import policy.
    pub fn has_pending_paths(&self) -> bool {
        self.paths
            .iter()
            .any(|path| path.imported() == Imported::Pending)
    }
}

impl Rib {
    /// The path that would win if the next hop of `best` were lost.
    pub fn best_avoiding(&self, entry: &Entry, best: Path) -> Option<Path> {
        let lost = self.next_hop_address(best);
        self.best_among(entry, |path| {
            path != best && self.next_hop_address(path) != lost
        })
    }

    /// The best of the paths learned by eBGP.
    pub fn best_external(&self, entry: &Entry) -> Option<Path> {
        self.best_among(entry, |path| {
            self.sources[path.source].kind == SourceKind::External
        })
    }

    /// Every path that takes part in the decision.
    pub fn usable_paths(&self, entry: &Entry) -> impl Iterator<Item = Path> {
        entry
            .paths
            .iter()
            .filter_map(|path| Some(self.candidate(path)?.path))
    }

    pub fn best_among(&self, entry: &Entry, counts: impl Fn(Path) -> bool) -> Option<Path> {
        let counts = |path: &Received| path.accepted().is_some_and(&counts);
        let paths: SmallVec<[_; 8]> = entry.paths.iter().copied().filter(counts).collect();
        self.best_of(&paths)
    }

    /// The address of a path's next hop, with its link where it means nothing without.
    fn next_hop_address(&self, path: Path) -> Option<(IpAddr, Option<InterfaceIndex>)> {
        let address = self.next_hop(path.attributes)?.address();

        let link = self.sources[path.source].peering.interface;
        Some((address, link.filter(|_| is_link_local(address))))
    }
}

//! Prefix limits at which further routes are ignored, while the session stays.

use ipnet::IpNet;
use pbgp_wire::Family;

use super::{Counts, Imported, Received, Rib};
use crate::config::Counted;

impl Rib {
    /// Whether a limit keeps out `path`, which has its verdict. It may always take the place of a
    /// path that counts already.
    pub(super) fn blocks(&self, prefix: &IpNet, path_id: Option<u32>, path: Received) -> bool {
        let source = &self.sources[path.source];
        let old = || {
            let mut held = self.held_paths(self.table.find(prefix)?);
            let own = held.find(|it| it.path.source == path.source && it.path_id == path_id)?;
            Some(own.path.imported())
        };
        let mut limits = (source.routing.blocking_limits())
            .filter(|limit| limit.family.is_none_or(|it| it == Family::of(prefix)));
        limits.any(|limit| {
            let is_full =
                |of: fn(&Counts) -> usize| source.count(limit.family, of) >= limit.most as usize;
            match limit.counted {
                Counted::Received => {
                    is_full(|it| it.received) && matches!(old(), None | Some(Imported::Dropped))
                }
                Counted::Accepted => {
                    path.accepted().is_some()
                        && is_full(|it| it.accepted)
                        && !matches!(old(), Some(Imported::Accepted(_) | Imported::Pending))
                }
                Counted::Advertised => false,
            }
        })
    }
}

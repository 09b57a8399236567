//! Finding routes, a page at a time.

use ahash::AHashMap;
use ipnet::IpNet;
use pbgp_policy::{Policy, Verdict};

use super::{RouteView, SessionId, View};
use crate::rib::Received;
use crate::store::PrefixId;

/// A page ends after so many prefixes, or so many that match: either takes about half a millisecond.
const PREFIXES_PER_PAGE: usize = 1024;
const MATCHES_PER_PAGE: usize = 256;

/// What a path must be to be found, and how far the search has come. The default finds all.
#[derive(Default)]
pub struct Search {
    /// It must accept the path, as the import policy left it.
    pub policy: Option<Policy>,
    /// The prefix must lie in this one.
    pub within: Option<IpNet>,
    /// The prefix must contain this one.
    pub covering: Option<IpNet>,
    /// The path must have come on one of these.
    pub sessions: Option<Vec<SessionId>>,
    /// The path must be the best.
    pub only_best: bool,
    /// Also the paths that count as withdrawn, for a loop or a fault.
    pub with_dropped: bool,
    /// The last prefix that was looked at.
    pub after: Option<IpNet>,
}

impl View<'_> {
    /// The next routes in address order, each with the paths that match. A page may be empty, and
    /// `None` is the end. No prefix is given twice, however the table changes between pages.
    pub fn search(&self, search: &mut Search) -> Option<Vec<RouteView>> {
        let (rib, table) = (self.rib, self.rib.table());
        let is_within = |&id: &PrefixId| {
            search
                .within
                .is_none_or(|net| net.contains(&table.prefix(id)))
        };
        let ids: Vec<_> = match (search.covering, search.after) {
            (Some(_), Some(_)) => return None,
            (Some(inner), None) => table.covers(&inner).filter(is_within).collect(),
            (None, after) => {
                let all =
                    table.starting_at(after.or(search.within).unwrap_or_default(), after.is_none());
                all.take_while(is_within).take(PREFIXES_PER_PAGE).collect()
            }
        };
        ids.first()?;
        table.warm(&ids);

        // Prefixes in a row often share their attributes.
        let (mut screenings, mut found) = (AHashMap::new(), Vec::new());
        for id in ids {
            let (entry, prefix) = (&table[id], table.prefix(id));
            let mut matches = |path: &Received| {
                let set = path
                    .accepted()
                    .map_or(path.attributes, |accepted| accepted.attributes);
                let mut is_accepted = |policy| {
                    let screened = screenings
                        .entry(set)
                        .or_insert_with(|| rib.screen(policy, &rib.route(set)));
                    matches!(
                        screened.judge(policy, &prefix, rib.rpki()),
                        Verdict::Accept(_)
                    )
                };
                (search.with_dropped || !path.is_dropped())
                    && (!search.only_best
                        || (entry.best.is_some() && entry.best == path.accepted()))
                    && (search.sessions.as_ref())
                        .is_none_or(|all| all.contains(&SessionId(path.source)))
                    && search.policy.as_ref().is_none_or(&mut is_accepted)
            };
            if entry.paths.iter().any(&mut matches) {
                found.extend(
                    Some(self.view_where(id, matches)).filter(|route| !route.paths.is_empty()),
                );
            }
            search.after = Some(prefix);
            if found.len() == MATCHES_PER_PAGE {
                break;
            }
        }
        Some(found)
    }
}

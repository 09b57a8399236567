//! Where the traffic of a prefix should go, and where it should go if that fails.

use pbgp_policy::Verdict;
use smallvec::SmallVec;

use super::groups::{Exit, Plan};
use crate::config::InstallConfig;
use crate::rib::{AttributeSet, Entry, Path, Rib, Screened};
use crate::store::IdMap;

type Exits = SmallVec<[Exit; 3]>;

#[derive(Default)]
pub(super) struct Planner {
    pub config: InstallConfig,
    /// How far the kernel's policy gets with each attribute set.
    pub screenings: IdMap<AttributeSet, Screened>,
}

impl Planner {
    /// The exits of the paths that share the traffic. None, if the route is not for the kernel.
    pub fn active_exits(&mut self, entry: &Entry, rib: &Rib) -> Exits {
        let Some(best) = entry
            .best
            .filter(|&best| self.may_install(best, entry, rib))
        else {
            return Exits::new();
        };
        match self.config.max_paths.get() {
            1 => Exits::from_iter(exit(best, rib)),
            most => self.multipath_exits(entry, most.into(), rib),
        }
    }

    #[inline(never)]
    fn multipath_exits(&self, entry: &Entry, most: usize, rib: &Rib) -> Exits {
        let (equals, mut exits) = (rib.select(&entry.paths, |_, _| {}), Exits::new());
        let sharing = equals
            .iter()
            .filter(|other| self.config.multipath_any_as || other.is_from_same_as(&equals[0]));
        for exit in sharing.filter_map(|other| exit(other.path, rib)) {
            // Two reflectors give the same exit twice.
            let is_new = exits.iter().all(|other| other.gateway != exit.gateway);
            if is_new && exits.len() < most {
                exits.push(exit);
            }
        }
        exits
    }

    /// Adds backups to `active`. There is no plan if no exit can take over from another.
    pub fn plan(&mut self, entry: &Entry, active: &[Exit], rib: &Rib) -> Option<Plan> {
        if !self.config.fast_reroute || entry.paths.len() < 2 || active.is_empty() {
            return None;
        }
        let mut exits = Exits::from_slice(active);
        if let [primary] = active {
            exits.push(self.winner(entry, rib, |other| other.next_hop != primary.next_hop)?);
        }
        // If one link or one session could take them all, the winner without that comes last.
        if entry.paths.len() > exits.len() {
            untie_shared(entry, &mut exits, rib);
            let link_of = |exit: &Exit| rib.next_hops().gateways(exit.gateway)[0].interface;
            let link = common(&exits, link_of);
            let session = common(&exits, |exit| exit.session).flatten();
            if link.is_some() || session.is_some() {
                exits.extend(self.winner(entry, rib, |other| {
                    Some(link_of(other)) != link
                        && other.session != session
                        && exits.iter().all(|exit| exit.next_hop != other.next_hop)
                }));
            }
        }
        let has_choice = exits.iter().any(|exit| exit.gateway != exits[0].gateway);
        has_choice.then_some(Plan {
            exits,
            active: active.len(),
        })
    }

    /// The exit of the path that would win, and be installed, if only those that `stay` were left.
    fn winner(&mut self, entry: &Entry, rib: &Rib, stay: impl Fn(&Exit) -> bool) -> Option<Exit> {
        let stays = |path| exit(path, rib).is_some_and(|exit| stay(&exit));
        let winner = rib.best_among(entry, stays)?;
        exit(winner, rib).filter(|_| self.may_install(winner, entry, rib))
    }

    fn may_install(&mut self, path: Path, entry: &Entry, rib: &Rib) -> bool {
        let (policy, id) = (&self.config.policy, path.attributes);
        if let Some(verdict) = policy.constant() {
            return verdict;
        }
        let screen = || rib.screen(policy, id, &rib.encoded(id).decode());
        let screened = self.screenings.get(id).unwrap_or_else(screen);
        self.screenings.set(id, Some(screened));
        let verdict = screened.judge(policy, &rib.table().prefix_of(entry), rib.rpki());
        matches!(verdict, Verdict::Accept(_))
    }
}

#[inline]
pub(super) fn exit(path: Path, rib: &Rib) -> Option<Exit> {
    let next_hop = rib.attributes()[path.attributes].next_hop?;
    Some(Exit {
        session: Some(path.source),
        next_hop,
        gateway: rib.next_hops().resolution(next_hop)?.gateway,
    })
}

/// An exit that two sessions offer depends on neither.
fn untie_shared(entry: &Entry, exits: &mut [Exit], rib: &Rib) {
    for other in entry
        .paths
        .iter()
        .filter_map(|path| exit(path.accepted()?, rib))
    {
        for exit in &mut *exits {
            if exit.next_hop == other.next_hop && exit.session != other.session {
                exit.session = None;
            }
        }
    }
}

/// What all `exits` have in common, if they do.
fn common<T: PartialEq>(exits: &[Exit], of: impl Fn(&Exit) -> T) -> Option<T> {
    let first = of(exits.first()?);
    exits.iter().all(|exit| of(exit) == first).then_some(first)
}

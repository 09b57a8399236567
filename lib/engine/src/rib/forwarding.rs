//! Where the traffic of a prefix goes, and where it goes if that fails.

use ipnet::IpNet;
use pbgp_policy::Verdict;
use smallvec::SmallVec;

use super::groups::{Exit, Plan};
use super::{GatewaysId, Path, PrefixId, Received, Rib};
use crate::InterfaceIndex;

type Exits = SmallVec<[Exit; 3]>;

impl Rib {
    /// The best path of `prefix`, and what the kernel should hold for it, of which the caller
    /// becomes a user.
    #[inline]
    pub(super) fn choose(&mut self, prefix: PrefixId) -> (Option<Path>, Option<GatewaysId>) {
        let paths = &self.table[prefix].paths;
        if !self.needs_next_hops {
            return (self.best_of(paths), None);
        }
        let (best, active) = self.active_exits(paths);
        if !best.is_some_and(|best| self.may_install(best, prefix)) {
            return (best, None);
        }
        let can_have_backup = self.install.fast_reroute && self.table[prefix].paths.len() > 1;
        let plan = can_have_backup
            .then(|| self.plan(prefix, &active))
            .flatten();
        let group = plan.and_then(|plan| self.next_hops.group(plan));
        (best, group.or_else(|| self.next_hops.combine(&active)))
    }

    /// Whether a shorter route, ours or another's, could carry the traffic of `prefix`.
    pub fn has_fallback(&self, prefix: &IpNet) -> bool {
        let is_usable = |path| self.candidate(path).is_some();
        let has_path = |id: PrefixId| self.table[id].paths.iter().any(is_usable);
        self.next_hops.underlay.covers(prefix) || self.table.covers(prefix).any(has_path)
    }

    /// The best path, and the exits of the paths that share the traffic.
    #[inline]
    fn active_exits(&self, paths: &[Received]) -> (Option<Path>, Exits) {
        let equals = self.select(paths, |_, _| {});
        let mut exits = Exits::new();
        let Some(best) = equals.first() else {
            return (None, exits);
        };
        let sharing = equals
            .iter()
            .filter(|other| self.install.multipath_any_as || other.is_from_same_as(best));
        for exit in sharing.filter_map(|other| self.exit(other.path)) {
            // Two reflectors give the same exit twice.
            let is_new = exits.iter().all(|other| other.gateway != exit.gateway);
            if is_new && exits.len() < self.install.max_paths.get().into() {
                exits.push(exit);
            }
        }
        (Some(best.path), exits)
    }

    #[inline]
    fn exit(&self, path: Path) -> Option<Exit> {
        let next_hop = self.attributes[path.attributes].next_hop?;
        Some(Exit {
            session: Some(path.source),
            next_hop,
            gateway: self.next_hops.resolution(next_hop)?.gateway,
        })
    }

    /// Adds backups to `active`. There is no plan if no exit can take over from another.
    #[inline(never)]
    fn plan(&mut self, prefix: PrefixId, active: &[Exit]) -> Option<Plan> {
        let mut exits = Exits::from_slice(active);
        if let [primary] = active {
            exits.push(self.winner(prefix, |_, other| other.next_hop != primary.next_hop)?);
        }
        // If one link or one session could take them all, the winner without that comes last.
        if self.table[prefix].paths.len() > exits.len() {
            self.untie_shared(prefix, &mut exits);
            let link = common(&exits, |exit| self.link(exit));
            let session = common(&exits, |exit| exit.session).flatten();
            if link.is_some() || session.is_some() {
                exits.extend(self.winner(prefix, |rib, other| {
                    Some(rib.link(other)) != link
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

    /// An exit that two sessions offer depends on neither.
    fn untie_shared(&self, prefix: PrefixId, exits: &mut [Exit]) {
        let paths = self.table[prefix].paths.iter();
        for other in paths.filter_map(|path| self.exit(path.accepted()?)) {
            for exit in &mut *exits {
                if exit.next_hop == other.next_hop && exit.session != other.session {
                    exit.session = None;
                }
            }
        }
    }

    fn link(&self, exit: &Exit) -> InterfaceIndex {
        self.next_hops.gateways[exit.gateway].each[0].interface
    }

    /// The exit of the path that would win, and be installed, if only those that `stay` were left.
    #[inline]
    fn winner(&mut self, prefix: PrefixId, stay: impl Fn(&Self, &Exit) -> bool) -> Option<Exit> {
        let stays = |path| self.exit(path).is_some_and(|exit| stay(self, &exit));
        let winner = self.best_among(&self.table[prefix], stays)?;
        self.may_install(winner, prefix)
            .then(|| self.exit(winner))?
    }

    #[inline]
    fn may_install(&mut self, path: Path, prefix: PrefixId) -> bool {
        let policy = &self.install.policy;
        if let Some(verdict) = policy.constant() {
            return verdict;
        }
        let id = path.attributes;
        let screened = self
            .install_screenings
            .get(id)
            .unwrap_or_else(|| self.screen(policy, id, &self.encoded(id).decode()));
        self.install_screenings.set(id, Some(screened));
        matches!(
            screened.judge(policy, &self.table.prefix(prefix), &self.rpki),
            Verdict::Accept(_)
        )
    }
}

/// What all `exits` have in common, if they do.
fn common<T: PartialEq>(exits: &[Exit], of: impl Fn(&Exit) -> T) -> Option<T> {
    let first = of(exits.first()?);
    exits.iter().all(|exit| of(exit) == first).then_some(first)
}

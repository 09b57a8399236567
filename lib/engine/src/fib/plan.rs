//! Where the traffic of a prefix should go, and where it should go if that fails.

use pbgp_policy::{Policy, Verdict};
use smallvec::SmallVec;

use crate::config::InstallConfig;
use crate::nexthop::{Discard, Gateway, GatewaysId, InterfaceIndex, NextHopId, NextHops};
use crate::rib::{AttributeSet, Entry, Path, Rib, Screened, SourceId, Stage};
use crate::store::IdMap;

/// The most gateways that share a prefix's traffic.
const MOST_ACTIVE: usize = 255;

type Exits = SmallVec<[Exit; 3]>;

/// A way out, with all that it depends on.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Exit {
    /// It fails once both have ended. They are the same unless two sessions offer its next hop.
    pub sessions: [SourceId; 2],
    pub next_hop: NextHopId,
    /// All of the next hop's gateways, and which of them this is.
    pub gateways: GatewaysId,
    leg: u8,
    pub link: InterfaceIndex,
}

impl Exit {
    pub fn gateway(&self, next_hops: &NextHops) -> Gateway {
        next_hops.gateways(self.gateways)[usize::from(self.leg)]
    }
}

/// The exits of a prefix. The first `active` share its traffic, and the others stand by.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Plan {
    pub exits: Exits,
    pub active: usize,
}

impl Plan {
    /// Whether the loss of one carrier would leave its group empty.
    pub fn is_on_one_link(&self) -> bool {
        common(&self.exits, |exit| exit.link).is_some()
    }
}

/// What the kernel's policy says of a route.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Treatment {
    Skip,
    Install,
    Discard,
}

impl Treatment {
    /// A route of our own is not put to `policy`. For any other, `judge` gives its verdict.
    #[inline]
    pub fn of(stage: Stage, policy: &Policy, judge: impl FnOnce() -> Verdict) -> Self {
        let is_installed = match stage {
            Stage::Originated(origin) => Some(origin.is_installed),
            _ => policy.constant(),
        };
        match is_installed.ok_or_else(judge) {
            Err(Verdict::Accept(rules)) if policy.discards(rules) => Self::Discard,
            Ok(true) | Err(Verdict::Accept(_)) => Self::Install,
            Ok(false) | Err(Verdict::Reject { .. }) => Self::Skip,
        }
    }
}

#[derive(Default)]
pub(super) struct Planner {
    pub config: InstallConfig,
    /// How far the kernel's policy gets with each attribute set.
    pub screenings: IdMap<AttributeSet, Screened>,
}

impl Planner {
    /// How the kernel is to drop the traffic of `entry`, if it is.
    #[inline]
    pub fn discard(&mut self, entry: &Entry, rib: &Rib) -> Option<Discard> {
        let best = (entry.best)
            .filter(|_| rib.next_hops().has_discards() || self.config.policy.may_discard(None))?;
        match self.treatment(best, entry, rib) {
            Treatment::Skip => None,
            Treatment::Install => rib.discard(best.attributes),
            Treatment::Discard => Some(Discard::Blackhole),
        }
    }

    /// The exits of the paths that share the traffic. None, if the route is not for the kernel.
    pub fn active_exits(&mut self, entry: &Entry, rib: &Rib) -> Exits {
        let Some(best) = entry
            .best
            .filter(|&best| self.may_install(best, entry, rib))
        else {
            return Exits::new();
        };
        match self.config.max_paths.get() {
            1 => exits(best, rib).collect(),
            most => self.multipath_exits(entry, most.into(), rib),
        }
    }

    #[inline(never)]
    fn multipath_exits(&self, entry: &Entry, most: usize, rib: &Rib) -> Exits {
        let (equals, mut active, mut paths) =
            (rib.select(&entry.paths, |_, _| {}), Exits::new(), 0);
        let sharing = equals
            .iter()
            .filter(|other| self.config.multipath_any_as || other.is_from_same_as(&equals[0]));
        for other in sharing {
            let before = active.len();
            for exit in exits(other.path, rib).filter(|_| paths < most) {
                // Two reflectors give the same exit twice.
                if !has_gateway(&active, &exit, rib) && active.len() < MOST_ACTIVE {
                    active.push(exit);
                }
            }
            paths += usize::from(active.len() > before);
        }
        active
    }

    /// Adds up to two backups to `active`. There is no plan if no exit can take over from another.
    pub fn plan(&mut self, entry: &Entry, active: &[Exit], rib: &Rib) -> Option<Plan> {
        if !self.config.fast_reroute || active.is_empty() || entry.paths.len() + active.len() < 3 {
            return None;
        }
        rib.next_hops()
            .resolution(active[0].next_hop)
            .filter(|it| it.fault.is_none() && rib.sources()[active[0].sessions[0]].forwards())?;
        let mut exits = Exits::from_slice(active);
        let is_new =
            |exits: &[Exit], other: &Exit| exits.iter().all(|it| it.next_hop != other.next_hop);
        let backup = self.winner(entry, rib, |other| is_new(active, other));
        let mut legs = backup
            .into_iter()
            .flat_map(|backup| self::exits(backup, rib));
        match active {
            [only] => exits.push(legs.min_by_key(|leg| leg.link == only.link)?),
            // If the backup has the same gateways, traffic is best left where it is.
            _ => exits.extend(legs.find(|leg| !has_gateway(active, leg, rib))),
        }
        let paths_used = exits.iter().filter(|exit| exit.leg == 0).count();
        if entry.paths.len() > paths_used {
            note_second_sessions(entry, &mut exits, rib);
            if exits.len() > active.len() {
                exits.extend(self.last_resort(entry, &exits, rib));
            }
        }
        let has_choice = exits
            .iter()
            .any(|exit| !has_gateway(&exits[..1], exit, rib));
        has_choice.then_some(Plan {
            exits,
            active: active.len(),
        })
    }

    /// An exit that outlasts the loss of all these links, so that a second failure leaves the group
    /// a member. Failing that, one that outlasts the link or the session that all `exits` share.
    fn last_resort(&mut self, entry: &Entry, exits: &[Exit], rib: &Rib) -> Option<Exit> {
        let (link, session) = (common(exits, |it| it.link), common(exits, |it| it.sessions));
        let is_apart = |other: &Exit| {
            Some(other.link) != link
                && session.is_none_or(|shared| !shared.contains(&other.sessions[0]))
                && exits.iter().all(|exit| exit.next_hop != other.next_hop)
        };
        let is_far = |other: &Exit| is_apart(other) && exits.iter().all(|it| it.link != other.link);
        let mut find = |is_it: &dyn Fn(&Exit) -> bool| {
            self::exits(self.winner(entry, rib, is_it)?, rib).find(is_it)
        };
        // On one link, every other is far.
        find(&is_far).or_else(|| {
            session
                .filter(|_| link.is_none())
                .and_then(|_| find(&is_apart))
        })
    }

    /// The path that would win, and be installed, if only those with an exit that `stays` were left.
    fn winner(&mut self, entry: &Entry, rib: &Rib, stays: impl Fn(&Exit) -> bool) -> Option<Path> {
        self.best_working(entry, rib, |path| exits(path, rib).any(|exit| stays(&exit)))
    }

    /// The same among the paths that `count`.
    pub fn best_working(
        &mut self,
        entry: &Entry,
        rib: &Rib,
        counts: impl Fn(Path) -> bool,
    ) -> Option<Path> {
        let works = |path: Path| {
            rib.sources()[path.source].forwards()
                && rib
                    .resolution(path.attributes)
                    .is_some_and(|it| it.fault.is_none())
        };
        let winner = rib.best_among(entry, |path| works(path) && counts(path))?;
        self.may_install(winner, entry, rib).then_some(winner)
    }

    fn may_install(&mut self, path: Path, entry: &Entry, rib: &Rib) -> bool {
        self.treatment(path, entry, rib) == Treatment::Install
    }

    #[inline]
    fn treatment(&mut self, path: Path, entry: &Entry, rib: &Rib) -> Treatment {
        let (policy, id) = (&self.config.policy, path.attributes);
        Treatment::of(rib.attributes()[id].stage, policy, || {
            let screened =
                (self.screenings.get(id)).unwrap_or_else(|| rib.screen(policy, &rib.route(id)));
            self.screenings.set(id, Some(screened));
            screened.judge(policy, &rib.table().prefix_of(entry), rib.rpki())
        })
    }
}

/// One for each of the IGP's equal paths to the next hop.
#[inline]
pub(super) fn exits(path: Path, rib: &Rib) -> impl Iterator<Item = Exit> {
    let next_hop = rib.attributes()[path.attributes].next_hop;
    let found = next_hop.and_then(|id| Some((id, rib.next_hops().resolution(id)?.gateway)));
    found.into_iter().flat_map(move |(next_hop, gateways)| {
        (0..)
            .zip(rib.next_hops().gateways(gateways).iter())
            .map(move |(leg, gateway)| Exit {
                sessions: [path.source; 2],
                next_hop,
                gateways,
                leg,
                link: gateway.interface,
            })
    })
}

fn has_gateway(exits: &[Exit], of: &Exit, rib: &Rib) -> bool {
    let gateway = |exit: &Exit| exit.gateway(rib.next_hops());
    exits
        .iter()
        .any(|exit| exit.link == of.link && gateway(exit) == gateway(of))
}

/// An exit that a second session offers too outlasts the first.
fn note_second_sessions(entry: &Entry, exits: &mut [Exit], rib: &Rib) {
    for other in rib
        .usable_paths(entry)
        .filter(|it| rib.sources()[it.source].forwards())
    {
        let next_hop = rib.attributes()[other.attributes].next_hop;
        for exit in exits
            .iter_mut()
            .filter(|exit| Some(exit.next_hop) == next_hop)
        {
            if exit.sessions[0] == exit.sessions[1] {
                exit.sessions[1] = other.source;
                exit.sessions.sort_by_key(|id| id.index());
            }
        }
    }
}

/// What all `exits` have in common, if they do.
fn common<T: PartialEq>(exits: &[Exit], of: impl Fn(&Exit) -> T) -> Option<T> {
    let first = of(exits.first()?);
    exits.iter().all(|exit| of(exit) == first).then_some(first)
}

//! Which plans get a nexthop group.
//!
//! When a link loses its carrier, the kernel takes its exits out of their groups one by one, in its
//! own order, and every ranked write waits for that. So each link has only a few for nothing, and
//! they go to the heaviest plans. Any more must save more waiting than they cause.
//!
//! Between censuses, plans get what room there is as they come.

use std::time::{Duration, Instant};

use ahash::{AHashMap, AHashSet};

use super::groups::Groups;
use super::plan::{Exit, Plan};
use crate::nexthop::InterfaceIndex;
use crate::rib::Rib;
use crate::store::PrefixId;

/// Taking so many off a link costs the kernel about a millisecond.
const FREE_EXITS: usize = 6;
const FREE_GROUPS: usize = 24;
/// Groups with all their exits on one link: one for each family, and only on a router that has no
/// other groups. The kernel searches its whole table for the routes of each that is left empty.
const MOST_ON_ONE_LINK: usize = 2;
const MOST_GROUPS: usize = 4096;
/// In route writes, with a margin: how long one more exit or group holds up all other traffic.
const EXIT_COST: f64 = 100.0;
const GROUP_COST: f64 = 10.0;
/// A census is due once prefixes with this share of the traffic have found no room.
const SHARE_WORTH_A_CENSUS: f64 = 0.01;
/// How long it then waits. That doubles while censuses change nothing.
const FIRST_DELAY: Duration = Duration::from_secs(1);
const LONGEST_DELAY: Duration = Duration::from_secs(16);

/// What a group would do for its prefixes.
#[derive(Clone, Copy, Default)]
struct Worth {
    traffic: f64,
    /// Their traffic, times the writes that each would wait for without it.
    saving: f64,
    prefixes: usize,
    /// Some have none yet.
    is_wanted: bool,
}

impl Worth {
    fn of(id: PrefixId, rib: &Rib) -> Self {
        let (order, traffic) = (rib.order(), rib.rank().traffic());
        let even = 1.0 / rib.reachable().max(1) as f64;
        let (traffic, saving) = match order.position(id) {
            _ if order.len() == 0 => (even, 0.5),
            // A bare list of prefixes is taken to follow Zipf's law.
            Some(position) if traffic.positions() == 0 => (0.1 / (position + 1) as f64, 0.1),
            Some(position) => (
                traffic.share_at(position),
                traffic.share_at(position) * position as f64,
            ),
            // About what a prefix in the tail of a rank has.
            None => (even / 100.0, 0.005),
        };
        Self {
            traffic,
            saving,
            prefixes: 1,
            is_wanted: false,
        }
    }
}

/// The objects that some plans take.
#[derive(Default)]
struct Load {
    exits: AHashSet<Exit>,
    /// How many exits and groups each has.
    links: AHashMap<InterfaceIndex, [usize; 2]>,
    groups: usize,
    on_one_link: usize,
}

impl Load {
    fn new_exits<'a>(&'a self, plan: &'a Plan) -> impl Iterator<Item = &'a Exit> {
        plan.exits.iter().filter(|exit| !self.exits.contains(exit))
    }

    fn has_free_room(&self, plan: &Plan) -> bool {
        let on = |link| self.links.get(&link).copied().unwrap_or_default();
        let is_allowed = !plan.is_on_one_link()
            || (self.groups == self.on_one_link && self.groups < MOST_ON_ONE_LINK);
        is_allowed
            && self.groups < MOST_GROUPS
            && plan.exits.iter().all(|exit| on(exit.link)[1] < FREE_GROUPS)
            && self
                .new_exits(plan)
                .all(|exit| on(exit.link)[0] < FREE_EXITS)
    }

    fn is_repaid(&self, plan: &Plan, worth: Worth) -> bool {
        let cost = GROUP_COST + EXIT_COST * self.new_exits(plan).count() as f64;
        worth.saving >= cost && !plan.is_on_one_link() && self.groups < MOST_GROUPS
    }

    fn add(&mut self, plan: &Plan) {
        self.groups += 1;
        self.on_one_link += usize::from(plan.is_on_one_link());
        for (index, &exit) in plan.exits.iter().enumerate() {
            let [exits, groups] = self.links.entry(exit.link).or_default();
            *exits += usize::from(self.exits.insert(exit));
            *groups += usize::from(plan.exits[..index].iter().all(|it| it.link != exit.link));
        }
    }
}

/// What each plan is worth, and the first prefix that was found to have it.
#[derive(Default)]
pub(super) struct Census(AHashMap<Plan, (Worth, PrefixId)>);

impl Census {
    pub fn count(&mut self, plan: Plan, id: PrefixId, has_group: bool, rib: &Rib) {
        let ((total, _), worth) = (
            self.0.entry(plan).or_insert((Worth::default(), id)),
            Worth::of(id, rib),
        );
        total.traffic += worth.traffic;
        total.saving += worth.saving;
        total.prefixes += 1;
        total.is_wanted |= !has_group;
    }
}

#[derive(Default)]
pub(super) struct Budget {
    /// By the last census.
    chosen: AHashSet<Plan>,
    /// How many prefixes it left without a group, and one of the heaviest such plan.
    pub left_out: Option<(usize, PrefixId)>,
    /// That of the groups, as of their version.
    load: (u64, Load),
    /// The traffic that has found no room since the last census.
    pub pressure: f64,
    pub census_due: Option<Instant>,
    idle_censuses: u32,
}

impl Budget {
    /// Whether `plan`, which the prefix `id` has, may have a new group.
    pub fn admits(&mut self, plan: &Plan, id: PrefixId, groups: &Groups, rib: &Rib) -> bool {
        if self.load.0 != groups.version() {
            self.load = (groups.version(), Load::default());
            let plans = groups.plans().filter(|plan| !is_stopgap(plan));
            plans.for_each(|plan| self.load.1.add(plan));
        }
        let load = &self.load.1;
        let is_admitted = self.chosen.contains(plan) || load.has_free_room(plan);
        if !is_admitted {
            self.pressure += Worth::of(id, rib).traffic;
        } else if load.on_one_link > 0 && !plan.is_on_one_link() {
            self.request_census();
        }
        is_admitted
    }

    pub fn request_census(&mut self) {
        self.pressure = 1.0;
    }

    /// For when the traffic of the prefixes has changed, or there may be more room.
    pub fn reconsider(&mut self) {
        if self.left_out.is_some() || self.pressure > 0.0 {
            self.request_census();
        }
    }

    pub fn needs_timer(&self) -> bool {
        self.pressure >= SHARE_WORTH_A_CENSUS && self.census_due.is_none()
    }

    /// Returns whether a census is to begin.
    pub fn run_timer(&mut self, now: Instant) -> bool {
        if self.needs_timer() {
            let delay = FIRST_DELAY.saturating_mul(2u32.saturating_pow(self.idle_censuses));
            self.census_due = Some(now + delay.min(LONGEST_DELAY));
        }
        let is_due = self.census_due.take_if(|due| *due <= now).is_some();
        if is_due {
            self.pressure = 0.0;
        }
        is_due
    }

    /// Gives the room to the heaviest plans, and retires the groups of others. Returns whether any
    /// prefix must move.
    pub fn choose(&mut self, Census(census): Census, groups: &mut Groups) -> bool {
        // A group stays unless another is clearly heavier, or they would keep changing places.
        let weight = |plan: &Plan, worth: &Worth| {
            worth.traffic
                * if groups.find(plan).is_some() {
                    1.5
                } else {
                    1.0
                }
        };
        let mut plans: Vec<_> = (census.into_iter())
            .map(|(plan, (worth, id))| (weight(&plan, &worth), plan, worth, id))
            .collect();
        plans.sort_unstable_by(|a, b| {
            let by_kind = a.1.is_on_one_link().cmp(&b.1.is_on_one_link());
            by_kind
                .then(b.0.total_cmp(&a.0))
                .then(a.3.index().cmp(&b.3.index()))
        });
        let (mut load, mut has_new) = (Load::default(), false);
        (self.chosen, self.left_out) = Default::default();
        for (_, plan, worth, id) in plans {
            if load.has_free_room(&plan) || load.is_repaid(&plan, worth) {
                has_new |= worth.is_wanted || groups.find(&plan).is_none();
                load.add(&plan);
                self.chosen.insert(plan);
            } else {
                self.left_out.get_or_insert((0, id)).0 += worth.prefixes;
            }
        }
        let has_changed =
            groups.evict(|plan| !is_stopgap(plan) && !self.chosen.contains(plan)) || has_new;
        self.idle_censuses = if has_changed {
            0
        } else {
            self.idle_censuses.saturating_add(1)
        };
        has_changed
    }
}

fn is_stopgap(plan: &Plan) -> bool {
    plan.exits.len() == 1
}

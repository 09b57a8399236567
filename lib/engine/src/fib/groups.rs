//! The kernel's nexthop objects, which move many routes to a backup at once.
//!
//! An *exit* is one object with a gateway. A *group* lists exits in the order in which they take
//! over, and routes point at groups. When an exit is deleted, by us or by the loss of its carrier,
//! the kernel moves every group to its next member.
//!
//! An exit's deletion is cheap, unless it leaves a group empty: the kernel then searches its whole
//! table for that group's routes, and holds up every other write meanwhile.
//!
//! No object is ever changed, and no id is used twice. A group that loses a member is retired: its
//! prefixes are decided again, move to another group or to a plain gateway, and then it is deleted.

use std::collections::VecDeque;
use std::sync::Arc;

use ahash::AHashMap;
use smallvec::SmallVec;

use super::forwarding::ForwardingId;
use super::plan::{Exit, Plan};
use super::{ObjectAction, ObjectId, ObjectWrite};
use crate::nexthop::{Gateway, NextHopId};

/// Deleting an exit costs the kernel as much as writing this many routes.
const ROUTES_WORTH_A_CUT: usize = 64;
/// This many exits are deleted however few their routes, since those may be heavy ones.
const CUTS_REGARDLESS: usize = 16;
/// A cut must rescue so many routes to be worth leaving any group empty.
const ROUTES_WORTH_A_SEARCH: usize = 4096;

/// Another program has deleted or changed objects of ours, which takes their routes too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deletion {
    /// They are made again.
    First,
    /// It has done so to those that were made since, too. Routes do without objects from now on.
    Repeated,
}

/// What has become of an exit.
pub(super) enum Fate {
    Sound,
    Failed,
    /// Its next hop is now behind these gateways. Its old one may well work, so only they may take over.
    Moved(Arc<[Gateway]>),
}

/// What points at a group.
#[derive(Clone, Copy, Default)]
pub(super) struct Users {
    pub routes: usize,
    /// The share of the traffic that the heaviest of them carry.
    pub traffic: f64,
}

/// Whether the kernel has an object as we made it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Presence {
    Present,
    Gone,
    Unknown,
    /// The id was someone else's, and is not ours to delete.
    Foreign,
}

struct ExitObject {
    exit: Exit,
    gateway: Gateway,
    groups: usize,
    /// See [`Fate::Moved`].
    heirs: Option<Arc<[Gateway]>>,
    presence: Presence,
    is_retired: bool,
}

struct Group {
    plan: Plan,
    members: SmallVec<[ObjectId; 3]>,
    /// What its prefixes hold.
    handle: ForwardingId,
    presence: Presence,
    is_retired: bool,
    /// Where the kernel sends its traffic now, sorted. Empty if that is not known.
    serving: SmallVec<[Gateway; 1]>,
}

/// The routes that deleting an exit would move to a sound one, and leave with an empty group.
#[derive(Default)]
struct Stakes {
    rescued: Users,
    orphaned: usize,
    /// Some would go to a gateway that is not their next hop's new one.
    misleads: bool,
}

#[derive(Default)]
pub(super) struct Groups {
    exits: AHashMap<ObjectId, ExitObject>,
    groups: AHashMap<ObjectId, Group>,
    /// Only those that are not retired.
    by_exit: AHashMap<Exit, ObjectId>,
    by_plan: AHashMap<Plan, ForwardingId>,
    last_id: u32,
    /// Writes that routes or traffic wait for.
    pressing: VecDeque<ObjectWrite>,
    garbage: VecDeque<ObjectId>,
    /// What an earlier run left. It goes once no adopted route points at any of it.
    leftovers: Vec<ObjectId>,
    leftover_handles: usize,
    /// How those of them were made that can be [claimed](Self::claim).
    shapes: AHashMap<ObjectId, ObjectAction>,
    /// The kernel has refused an object, and no new ones are made for now.
    pub is_suspended: bool,
    /// The last [`Deletion`], and the last id that had been used by then.
    deletion: Option<(Deletion, u32)>,
    /// How often the set of plans has changed.
    version: u64,
}

impl Groups {
    pub fn len(&self) -> usize {
        self.groups.len()
    }

    pub fn find(&self, plan: &Plan) -> Option<ForwardingId> {
        self.by_plan.get(plan).copied()
    }

    /// An id for another group, unless there can be none.
    pub fn reserve(&mut self) -> Option<ObjectId> {
        let has_given_up = matches!(self.deletion, Some((Deletion::Repeated, _)));
        (!self.is_suspended && !has_given_up).then(|| self.next_id())
    }

    /// Another program has touched `id`. Returns what that comes to, unless it is part of the last deletion.
    pub fn note_deletion(&mut self, id: ObjectId) -> Option<Deletion> {
        let presence = (self.exits.get(&id).map(|it| it.presence))
            .or(self.groups.get(&id).map(|it| it.presence));
        let deletion = match self.deletion {
            _ if presence != Some(Presence::Present) => return None,
            None => Deletion::First,
            Some((Deletion::First, last_id)) if id.0 > ObjectId::OURS.start() + last_id => {
                Deletion::Repeated
            }
            Some(_) => return None,
        };
        self.deletion = Some((deletion, self.last_id));
        if deletion == Deletion::Repeated {
            self.evict(|_| true);
        }
        Some(deletion)
    }

    pub fn forget_deletions(&mut self) {
        self.deletion = None;
    }

    /// Those of the groups that are not retired.
    pub fn plans(&self) -> impl Iterator<Item = &Plan> {
        self.by_plan.keys()
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// Retires sound groups, whose prefixes the caller must then move. Returns whether there were any.
    pub fn evict(&mut self, is_evicted: impl Fn(&Plan) -> bool) -> bool {
        let before = self.by_plan.len();
        for group in self
            .groups
            .values_mut()
            .filter(|it| !it.is_retired && is_evicted(&it.plan))
        {
            group.is_retired = true;
            self.by_plan.remove(&group.plan);
        }
        self.version += 1;
        self.by_plan.len() < before
    }

    fn next_id(&mut self) -> ObjectId {
        let (first, last) = ObjectId::OURS.into_inner();
        loop {
            self.last_id = self.last_id % (last - first) + 1;
            let id = ObjectId(first + self.last_id);
            if !self.exits.contains_key(&id)
                && !self.groups.contains_key(&id)
                && !self.leftovers.contains(&id)
            {
                return id;
            }
        }
    }

    /// Makes the group `id`. `use_exit` hears of each exit that is new, and gives its gateway.
    pub fn add(
        &mut self,
        id: ObjectId,
        plan: Plan,
        handle: ForwardingId,
        mut use_exit: impl FnMut(Exit) -> Gateway,
    ) {
        let join = |&exit: &Exit| self.join_exit(exit, None, &mut use_exit);
        let members: SmallVec<[_; 3]> = plan.exits.iter().map(join).collect();
        let (active, standby) = members.split_at(plan.active);
        let action = ObjectAction::AddGroup {
            active: active.to_vec(),
            standby: standby.to_vec(),
        };
        self.pressing.push_back(ObjectWrite { id, action });
        self.insert(id, plan, members, handle);
    }

    /// Whether the leftover `id` is the group that would be made for `plan`.
    pub fn fits(&self, id: ObjectId, plan: &Plan, gateway: impl Fn(&Exit) -> Gateway) -> bool {
        let Some(ObjectAction::AddGroup { active, standby }) = self.shapes.get(&id) else {
            return false;
        };
        let is_exit = |(member, exit)| match self.by_exit.get(exit) {
            Some(known) => known == member,
            None => self.shapes.get(member) == Some(&ObjectAction::AddExit(gateway(exit))),
        };
        (active.len(), active.len() + standby.len()) == (plan.active, plan.exits.len())
            && active.iter().chain(standby).zip(&plan.exits).all(is_exit)
    }

    /// Like [`Self::add`], for a leftover that [fits](Self::fits). The kernel is told nothing.
    pub fn claim(
        &mut self,
        id: ObjectId,
        plan: Plan,
        handle: ForwardingId,
        mut use_exit: impl FnMut(Exit) -> Gateway,
    ) {
        let Some(ObjectAction::AddGroup { active, standby }) = self.shapes.remove(&id) else {
            return;
        };
        let join = |(&member, &exit)| self.join_exit(exit, Some(member), &mut use_exit);
        let members: SmallVec<[_; 3]> = active
            .iter()
            .chain(&standby)
            .zip(&plan.exits)
            .map(join)
            .collect();
        members
            .iter()
            .for_each(|member| _ = self.shapes.remove(member));
        self.leftovers
            .retain(|other| *other != id && !members.contains(other));
        self.insert(id, plan, members, handle);
        self.leftover_handles -= 1;
        self.release_leftovers();
    }

    fn insert(
        &mut self,
        id: ObjectId,
        plan: Plan,
        members: SmallVec<[ObjectId; 3]>,
        handle: ForwardingId,
    ) {
        self.by_plan.insert(plan.clone(), handle);
        self.version += 1;
        let mut group = Group {
            plan,
            members,
            handle,
            presence: Presence::Present,
            is_retired: false,
            serving: SmallVec::new(),
        };
        group.review(&self.exits);
        self.groups.insert(id, group);
    }

    fn join_exit(
        &mut self,
        exit: Exit,
        leftover: Option<ObjectId>,
        use_exit: impl FnOnce(Exit) -> Gateway,
    ) -> ObjectId {
        let id = self.by_exit.get(&exit).copied().or(leftover);
        let id = id.unwrap_or_else(|| self.next_id());
        let object = self.exits.entry(id).or_insert_with(|| {
            let gateway = use_exit(exit);
            let action = ObjectAction::AddExit(gateway);
            self.pressing
                .extend(leftover.is_none().then_some(ObjectWrite { id, action }));
            self.by_exit.insert(exit, id);
            ExitObject {
                exit,
                gateway,
                groups: 0,
                heirs: None,
                presence: Presence::Present,
                is_retired: false,
            }
        });
        object.groups += 1;
        id
    }

    /// No route points at the group `id` any more. `release` hears of each exit that goes with it.
    pub fn remove(&mut self, id: ObjectId, mut release: impl FnMut(Exit)) {
        let Some(group) = self.groups.remove(&id) else {
            self.shapes.remove(&id);
            self.leftover_handles -= 1;
            return self.release_leftovers();
        };
        if !group.is_retired {
            self.version += 1;
            self.by_plan.remove(&group.plan);
        }
        self.discard(id, group.presence);
        for member in group.members {
            self.exits.entry(member).and_modify(|exit| exit.groups -= 1);
            if self.exits[&member].groups == 0
                && let Some(object) = self.exits.remove(&member)
            {
                if !object.is_retired {
                    self.by_exit.remove(&object.exit);
                }
                self.discard(member, object.presence);
                release(object.exit);
            }
        }
    }

    /// Even what is thought gone is deleted: a link may have come back before we heard that it went.
    fn discard(&mut self, id: ObjectId, presence: Presence) {
        if presence != Presence::Foreign {
            self.garbage.push_back(id);
        }
    }

    /// Takes over what an earlier run left, groups first.
    pub fn adopt(&mut self, leftovers: Vec<ObjectId>, shapes: Vec<ObjectWrite>) {
        self.shapes = shapes.into_iter().map(|it| (it.id, it.action)).collect();
        let highest = leftovers.iter().map(|id| id.0).max().unwrap_or(0);
        self.last_id = highest.saturating_sub(*ObjectId::OURS.start());
        self.leftovers = leftovers;
        self.release_leftovers();
    }

    pub fn count_leftover_handle(&mut self) {
        self.leftover_handles += 1;
    }

    fn release_leftovers(&mut self) {
        if self.leftover_handles == 0 {
            self.garbage.extend(self.leftovers.drain(..));
            self.shapes.clear();
        }
    }

    /// Retires the exits that are not sound, and deletes those whose traffic has somewhere to go,
    /// the heaviest first. `users` is called only if there are any.
    pub fn fail<U: Fn(ForwardingId) -> Users>(
        &mut self,
        fate: impl Fn(&Exit) -> Fate,
        users: impl FnOnce() -> U,
    ) {
        let mut has_news = false;
        for object in self
            .exits
            .values_mut()
            .filter(|it| it.presence == Presence::Present)
        {
            object.heirs = match fate(&object.exit) {
                Fate::Sound => continue,
                Fate::Moved(_) if object.is_retired && object.heirs.is_none() => continue,
                Fate::Moved(gateways) => Some(gateways),
                Fate::Failed => None,
            };
            has_news = true;
            if !std::mem::replace(&mut object.is_retired, true) {
                self.by_exit.remove(&object.exit);
            }
        }
        if !has_news {
            return;
        }
        let is_worthwhile = |(_, it): &(_, Stakes)| {
            !it.misleads
                && (it.orphaned == 0 || it.rescued.routes >= it.orphaned.max(ROUTES_WORTH_A_SEARCH))
        };
        let mut cuts: Vec<_> = self
            .stakes(users())
            .into_iter()
            .filter(is_worthwhile)
            .collect();
        cuts.sort_unstable_by(|(a, ours), (b, theirs)| {
            let (ours, theirs) = (ours.rescued, theirs.rescued);
            (theirs.traffic.total_cmp(&ours.traffic))
                .then((theirs.routes, a).cmp(&(ours.routes, b)))
        });
        for (index, (id, stakes)) in cuts.into_iter().enumerate() {
            if index < CUTS_REGARDLESS || stakes.rescued.routes >= ROUTES_WORTH_A_CUT {
                self.exits
                    .entry(id)
                    .and_modify(|exit| exit.presence = Presence::Gone);
                self.pressing.push_back(ObjectWrite::deletion(id));
            }
        }
        self.review();
    }

    /// The retired exits that keep traffic from a sound one, and what deleting them would do.
    fn stakes(&self, users: impl Fn(ForwardingId) -> Users) -> AHashMap<ObjectId, Stakes> {
        let is_present = |id: &&ObjectId| self.exits[*id].presence == Presence::Present;
        let mut stakes = AHashMap::<_, Stakes>::new();
        for Group {
            plan,
            members,
            handle,
            ..
        } in self.groups.values()
        {
            let Some(heir) = members.iter().position(|id| !self.exits[id].is_retired) else {
                continue;
            };
            let ahead = members[..heir.max(plan.active)].iter().filter(is_present);
            for id in ahead.filter(|&id| self.exits[id].is_retired) {
                let (stakes, users) = (stakes.entry(*id).or_default(), users(*handle));
                stakes.rescued.routes += users.routes;
                stakes.rescued.traffic += users.traffic;
                let is_heir = |gateway: &Gateway| {
                    gateway.address == self.exits[&members[heir]].gateway.address
                };
                let heirs = self.exits[id].heirs.as_ref().filter(|_| users.routes > 0);
                stakes.misleads |= heirs.is_some_and(|heirs| !heirs.iter().any(is_heir));
            }
        }
        stakes.retain(|_, stakes| stakes.rescued.routes > 0);
        for group in self.groups.values() {
            let left = || group.members.iter().filter(is_present);
            if left().all(|id| stakes.contains_key(id)) {
                for id in left() {
                    stakes.entry(*id).or_default().orphaned += users(group.handle).routes;
                }
            }
        }
        stakes
    }

    /// Retires the objects that the kernel no longer has as we made them: the exits that `is_lost`
    /// picks by id and gateway, and the groups that it picks by id. Returns the next hops of the
    /// groups that this retires.
    pub fn lose(
        &mut self,
        presence: Presence,
        is_lost: impl Fn(ObjectId, Option<Gateway>) -> bool,
    ) -> Vec<NextHopId> {
        self.shapes.retain(|&id, shape| match *shape {
            ObjectAction::AddExit(gateway) => !is_lost(id, Some(gateway)),
            _ => !is_lost(id, None),
        });
        let mut deletions = Vec::new();
        for (&id, object) in &mut self.exits {
            if object.presence == Presence::Present && is_lost(id, Some(object.gateway)) {
                object.presence = presence;
                // A real port's carrier may be known to be lost before the kernel acts on that.
                if presence == Presence::Gone {
                    deletions.push(id);
                }
                if !std::mem::replace(&mut object.is_retired, true) {
                    self.by_exit.remove(&object.exit);
                }
            }
        }
        deletions.sort_unstable();
        (self.pressing).extend(deletions.into_iter().map(ObjectWrite::deletion));
        for (&id, group) in &mut self.groups {
            if is_lost(id, None) {
                group.presence = presence;
            }
        }
        self.review()
    }

    /// Returns the first next hop of each group that it retires.
    fn review(&mut self) -> Vec<NextHopId> {
        let mut next_hops = Vec::new();
        self.version += 1;
        for group in self.groups.values_mut() {
            group.review(&self.exits);
            let is_broken = group.presence != Presence::Present
                || group.members.iter().any(|id| self.exits[id].is_retired);
            if is_broken && !std::mem::replace(&mut group.is_retired, true) {
                self.by_plan.remove(&group.plan);
                next_hops.push(group.plan.exits[0].next_hop);
            }
        }
        next_hops
    }

    /// Whether the prefixes that want the group `id` are about to be decided again.
    pub fn is_retired(&self, id: ObjectId) -> bool {
        self.groups.get(&id).is_none_or(|group| group.is_retired)
    }

    /// Whether `id` is a group that has lost a member, which is reason enough for its refusal.
    pub fn is_broken(&self, id: ObjectId) -> bool {
        self.groups.get(&id).is_some_and(|group| group.is_retired)
    }

    /// Where the kernel sends the traffic of the group `id`; nowhere if that is not known.
    pub fn serving(&self, id: ObjectId) -> &[Gateway] {
        self.groups.get(&id).map_or(&[], |group| &group.serving)
    }

    /// The gateways that stand by in the group `id`.
    pub fn standby(&self, id: ObjectId) -> Vec<Gateway> {
        let group = self.groups.get(&id).filter(|group| !group.is_retired);
        let members = group.map_or(&[][..], |group| &group.members[group.plan.active..]);
        members.iter().map(|id| self.exits[id].gateway).collect()
    }

    pub fn has_pressing_writes(&self) -> bool {
        !self.pressing.is_empty()
    }

    pub fn has_garbage(&self) -> bool {
        !self.garbage.is_empty()
    }

    pub fn next_pressing_write(&mut self) -> Option<ObjectWrite> {
        self.pressing.pop_front()
    }

    pub fn next_garbage(&mut self) -> Option<ObjectWrite> {
        self.garbage.pop_front().map(ObjectWrite::deletion)
    }
}

impl Group {
    fn review(&mut self, exits: &AHashMap<ObjectId, ExitObject>) {
        let presence = |id: &ObjectId| exits[id].presence;
        let is_known = |id| matches!(presence(id), Presence::Present | Presence::Gone);
        self.serving.clear();
        if self.presence != Presence::Present || !self.members.iter().all(is_known) {
            return;
        }
        let gateway = |id| (presence(id) == Presence::Present).then(|| exits[id].gateway);
        let (active, standby) = self.members.split_at(self.plan.active);
        self.serving.extend(active.iter().filter_map(gateway));
        if self.serving.is_empty() {
            self.serving.extend(standby.iter().find_map(gateway));
        }
        self.serving.sort_unstable();
    }
}

//! The kernel's nexthop objects, which move many routes to a backup at once.
//!
//! An *exit* is one object with a gateway. A *group* lists exits in the order in which they take
//! over, and routes point at groups. When an exit is deleted, by us or by the loss of its carrier,
//! the kernel moves every group to its next member.
//!
//! No object is ever changed, and no id is used twice. A group that loses a member is retired: its
//! prefixes are decided again, move to another group or to a plain gateway, and then it is deleted.

use std::cmp::Reverse;
use std::collections::VecDeque;

use ahash::AHashMap;
use smallvec::SmallVec;

use super::forwarding::ForwardingId;
use super::{ObjectAction, ObjectId, ObjectWrite};
use crate::nexthop::{Gateway, GatewaysId, NextHopId};
use crate::rib::SourceId;

/// Deleting an exit takes time for each group that it is in. Further prefixes get plain gateways.
const MOST_GROUPS: usize = 4096;
/// Filling the room that groups have left takes a pass over the whole table.
const ROOM_WORTH_A_PASS: usize = MOST_GROUPS / 16;
/// Deleting an exit costs the kernel as much as writing this many routes.
const ROUTES_WORTH_A_CUT: usize = 64;
/// This many exits are deleted however few their routes, since those may be heavy ones.
const CUTS_REGARDLESS: usize = 16;
/// The kernel deletes the routes of an empty group itself, in no order and holding up all others.
const MOST_ORPHANS: usize = 4096;

/// A way out, with all that it depends on.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Exit {
    /// `None` if a second session offers the same next hop, so that losing one changes nothing.
    pub session: Option<SourceId>,
    pub next_hop: NextHopId,
    pub gateway: GatewaysId,
}

/// The exits of a prefix. The first `active` share its traffic, and the others stand by.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Plan {
    pub exits: SmallVec<[Exit; 3]>,
    pub active: usize,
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
    rescued: usize,
    orphaned: usize,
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
    /// The kernel has refused an object, and no new ones are made for now.
    pub is_suspended: bool,
    /// A prefix has gone without a group for lack of room.
    was_full: bool,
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
        let is_full = self.groups.len() >= MOST_GROUPS;
        self.was_full |= is_full;
        (!self.is_suspended && !is_full).then(|| self.next_id())
    }

    /// Whether the prefixes that found no room should try again. It says so once.
    pub fn take_regained_room(&mut self) -> bool {
        self.groups.len() + ROOM_WORTH_A_PASS <= MOST_GROUPS && std::mem::take(&mut self.was_full)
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
        let join = |&exit: &Exit| self.join_exit(exit, &mut use_exit);
        let members: SmallVec<[_; 3]> = plan.exits.iter().map(join).collect();
        let (active, standby) = members.split_at(plan.active);
        let action = ObjectAction::AddGroup {
            active: active.to_vec(),
            standby: standby.to_vec(),
        };
        self.pressing.push_back(ObjectWrite { id, action });
        self.by_plan.insert(plan.clone(), handle);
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

    fn join_exit(&mut self, exit: Exit, use_exit: impl FnOnce(Exit) -> Gateway) -> ObjectId {
        let id = self.by_exit.get(&exit).copied();
        let id = id.unwrap_or_else(|| self.next_id());
        let object = self.exits.entry(id).or_insert_with(|| {
            let gateway = use_exit(exit);
            let action = ObjectAction::AddExit(gateway);
            self.pressing.push_back(ObjectWrite { id, action });
            self.by_exit.insert(exit, id);
            ExitObject {
                exit,
                gateway,
                groups: 0,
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
            self.leftover_handles -= 1;
            return self.release_leftovers();
        };
        if !group.is_retired {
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
    pub fn adopt(&mut self, leftovers: Vec<ObjectId>) {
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
        }
    }

    /// Retires the exits that have failed, and deletes those whose traffic has somewhere to go.
    /// `routes` says how many routes a group has.
    pub fn fail(
        &mut self,
        has_failed: impl Fn(&Exit) -> bool,
        routes: impl Fn(ForwardingId) -> usize,
    ) {
        let sound = self.by_exit.len();
        for (_, id) in self.by_exit.extract_if(|exit, _| has_failed(exit)) {
            self.exits
                .entry(id)
                .and_modify(|exit| exit.is_retired = true);
        }
        if self.by_exit.len() == sound {
            return;
        }
        let is_worthwhile =
            |(_, stakes): &(_, Stakes)| stakes.orphaned <= MOST_ORPHANS.max(stakes.rescued);
        let stakes = self.stakes(routes).into_iter();
        let mut cuts: Vec<_> = stakes.filter(is_worthwhile).collect();
        cuts.sort_unstable_by_key(|(id, stakes)| (Reverse(stakes.rescued), *id));
        for (index, (id, stakes)) in cuts.into_iter().enumerate() {
            if index < CUTS_REGARDLESS || stakes.rescued >= ROUTES_WORTH_A_CUT {
                self.exits
                    .entry(id)
                    .and_modify(|exit| exit.presence = Presence::Gone);
                let action = ObjectAction::Delete;
                self.pressing.push_back(ObjectWrite { id, action });
            }
        }
        self.review();
    }

    /// The retired exits that keep traffic from a sound one, and what deleting them would do.
    fn stakes(&self, routes: impl Fn(ForwardingId) -> usize) -> AHashMap<ObjectId, Stakes> {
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
                stakes.entry(*id).or_default().rescued += routes(*handle);
            }
        }
        stakes.retain(|_, stakes| stakes.rescued > 0);
        for group in self.groups.values() {
            let left = || group.members.iter().filter(is_present);
            if left().all(|id| stakes.contains_key(id)) {
                for id in left() {
                    stakes.entry(*id).or_default().orphaned += routes(group.handle);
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
        for (&id, object) in &mut self.exits {
            if object.presence == Presence::Present && is_lost(id, Some(object.gateway)) {
                object.presence = presence;
                if !std::mem::replace(&mut object.is_retired, true) {
                    self.by_exit.remove(&object.exit);
                }
            }
        }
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
        let action = ObjectAction::Delete;
        self.garbage
            .pop_front()
            .map(|id| ObjectWrite { id, action })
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

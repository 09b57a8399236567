//! Taking in routes: from neighbors and from the configuration.

use ipnet::IpNet;
use pbgp_wire::{Announcement, Fault, NextHop, PathAttributes, Prefixes, Remedy, Update};
use smallvec::SmallVec;

use super::numbered::TooManyPaths;
use super::rejection::find_loop;
use super::{
    Agenda, AttributesId, Dropped, Imported, Originator, Received, Rib, Route, SourceId, Stage,
    Word, Words,
};
use crate::notice::{NoticeKind, Notices};
use crate::rank::Urgency;
use crate::store::PrefixId;

/// Entries and attribute sets that a session may make beyond those that its routes can need.
const CHURN_ALLOWANCE: usize = 1 << 15;

/// The most routes of one session that are kept although they count as withdrawn. A neighbor may
/// echo the whole table.
const MOST_DROPPED: usize = 10_000;

/// What a session has made since the router last had nothing left to decide or free.
///
/// Input is cheaper than what follows it. A neighbor that announces and withdraws ever new prefixes
/// or attributes could fill the memory while it never holds many routes.
#[derive(Clone, Copy, Default)]
pub(super) struct Churn {
    made: usize,
    most_paths: usize,
}

impl Rib {
    /// Whether `id` has made more garbage than it may. `is_clean`: all of it has been freed.
    pub fn is_churning(&mut self, id: SourceId, is_clean: bool) -> bool {
        let churn = &mut self.sources[id].churn;
        if is_clean {
            *churn = Churn::default();
        }
        // A path needs at most an entry and a set.
        churn.made > 2 * churn.most_paths + CHURN_ALLOWANCE
    }
}

/// The way into one Adj-RIB-In. What changes there is put on the agenda.
pub(crate) struct AdjRibIn<'a> {
    pub source: SourceId,
    /// In seconds since 1970.
    pub wall_clock: u32,
    /// An earlier process has let these routes in, so no limit blocks them.
    pub is_inherited: bool,
    pub rib: &'a mut Rib,
    pub agenda: &'a mut Agenda,
    pub notices: &'a mut Notices,
    pub words: Option<Words<'a>>,
}

impl AdjRibIn<'_> {
    pub fn apply(&mut self, update: &Update) {
        let (withdrawn, unusable) =
            (update.withdrawn).split_at(update.withdrawn.len().saturating_sub(update.unusable));
        withdrawn
            .iter()
            .for_each(|prefixes| self.withdraw_listed(prefixes));
        if let Some(&Fault { code, .. }) = update
            .faults
            .iter()
            .find(|it| it.remedy == Remedy::Withdraw)
        {
            let stage = Stage::Faulty(Dropped::Malformed(code));
            (unusable.iter())
                .for_each(|prefixes| self.announce_all(stage, &update.attributes, None, prefixes));
        }
        for announcement @ Announcement { next_hop, prefixes } in &update.announced {
            let fault = self.find_fault(&update.attributes, announcement);
            if let Some((kind, first)) =
                fault.and_then(|kind| Some((kind, prefixes.iter().next()?)))
            {
                self.notices
                    .push(self.rib.sources[self.source].peering.address, first, kind);
            }
            let stage = fault.map_or(Stage::Received, |kind| Stage::Faulty(Dropped::Fault(kind)));
            self.announce_all(stage, &update.attributes, Some(*next_hop), prefixes);
        }
    }

    /// Applies only the withdrawals of heavy prefixes in `update`.
    pub fn preview(&mut self, update: &Update) {
        for prefixes in update.withdrawn.iter().filter(|list| !list.has_path_ids()) {
            let heavy = prefixes.sift(|bits, length| self.rib.rank.is_previewed(bits, length));
            let ids = self.find(heavy);
            self.withdraw(&ids);
        }
    }

    /// Gives `prefix` the route of our own that it should have, or none.
    pub fn originate(&mut self, prefix: IpNet, originator: &Originator) {
        let Some(Route {
            stage,
            attributes,
            weight,
            next_hop,
            ..
        }) = originator.route(&prefix, self.rib)
        else {
            let ids = self.find([prefix].into_iter());
            return self.withdraw(&ids);
        };
        let set = self
            .rib
            .intern(self.source, stage, &attributes, weight, next_hop);
        let id = self.rib.table.find_or_insert(prefix);
        let path = Received::new(self.source, set, self.wall_clock);
        self.announce(id, None, path.with_verdict(Imported::Accepted(set)));
        self.rib.attributes.release(set);
    }

    fn find_fault(
        &self,
        attributes: &PathAttributes,
        Announcement { next_hop, prefixes }: &Announcement,
    ) -> Option<NoticeKind> {
        let peering = &self.rib.sources[self.source].peering;
        let address = next_hop.address();
        let is_own =
            (peering.own_next_hop(next_hop.family())).is_some_and(|own| own.address() == address);
        if !peering.families.contains(prefixes.family())
            || (next_hop.family() != prefixes.family() && !peering.extended_next_hop.receive)
        {
            Some(NoticeKind::FamilyNotAgreed)
        } else if (attributes.as_path.segments()).any(|segment| segment.kind.is_confederation()) {
            Some(NoticeKind::Confederation)
        } else {
            // Speakers on one host may well share a loopback address, and a reflected route may be ours.
            let is_looped = || {
                find_loop(attributes, &self.rib.sources[self.source], &self.rib.config).is_some()
            };
            (is_own && !address.is_loopback() && !is_looped()).then_some(NoticeKind::OwnNextHop)
        }
    }

    pub fn announce_all(
        &mut self,
        stage: Stage,
        attributes: &PathAttributes,
        next_hop: Option<NextHop>,
        prefixes: &Prefixes,
    ) {
        let size = |rib: &Rib| rib.table.len() + rib.attributes.len();
        let (source, size_before) = (self.source, size(self.rib));
        let sender = &self.rib.sources[source];
        let next_hop = next_hop.map(|next_hop| self.rib.scope(sender, next_hop));
        let is_dropped =
            stage != Stage::Received || find_loop(attributes, sender, &self.rib.config).is_some();
        if is_dropped && sender.paths - sender.count(None, |it| it.received) >= MOST_DROPPED {
            let journal = &mut self.rib.sources[source].journal;
            (prefixes.with_path_ids())
                .for_each(|(prefix, path_id)| journal.note_dropped(prefix, path_id));
            return self.withdraw_listed(prefixes);
        }
        let is_unchanged = sender.accepts_unchanged(attributes);
        let may_block =
            !is_dropped && !self.is_inherited && sender.routing.blocking_limits().next().is_some();
        let set = self.rib.intern(source, stage, attributes, 0, next_hop);

        let pending = Received::new(source, set, self.wall_clock);
        let path = match is_dropped {
            true => pending.with_verdict(Imported::Dropped),
            false if is_unchanged && !self.rib.is_off_link(set) => {
                pending.with_verdict(Imported::Accepted(set))
            }
            false => pending,
        };
        let mut may_discard = is_dropped.then_some(false);
        let (mut ids, mut path_ids) = (SmallVec::<[_; 32]>::new(), SmallVec::<[_; 32]>::new());
        for (prefix, path_id) in prefixes.with_path_ids() {
            if may_block {
                self.announce_within_limits(prefix, path_id, pending);
                continue;
            }
            let id = self.rib.table.find_or_insert(prefix);
            let source = &mut self.rib.sources[source];
            match is_dropped {
                true => source.journal.note_dropped(prefix, path_id),
                false => source.journal.note_changed(prefix, None),
            }
            if !is_dropped && source.bars_prefix(&prefix) {
                self.announce(id, path_id, pending);
            } else if *may_discard
                .get_or_insert_with(|| self.rib.may_discard(set, &prefix, self.notices))
            {
                // A black hole must not wait for its turn to be found out.
                let verdict = self.rib.import(set, &prefix, self.notices);
                self.announce(id, path_id, pending.with_verdict(verdict));
            } else {
                ids.push(id);
                path_ids.push(path_id);
            }
        }
        for (ids, path_ids) in ids.chunks(64).zip(path_ids.chunks(64)) {
            self.rib.table.warm_paths(ids);
            let places = ids.iter().filter_map(|&id| self.rib.order().position(id));
            std::hint::black_box(places.sum::<usize>());
            for (&id, &path_id) in ids.iter().zip(path_ids) {
                self.announce(id, path_id, path);
            }
        }
        self.rib.attributes.release(set);

        let made = size(self.rib) - size_before;
        self.rib.sources.grown.insert(source.index());
        let source = &mut self.rib.sources[source];
        source.churn.made += made;
        source.churn.most_paths = source.churn.most_paths.max(source.paths);
    }

    /// The import policy runs at once, so that the counts are true for the next route.
    #[inline(never)]
    fn announce_within_limits(&mut self, prefix: IpNet, path_id: Option<u32>, pending: Received) {
        let path = pending.with_verdict(self.rib.import(pending.attributes, &prefix, self.notices));
        let is_blocked = self.rib.blocks(&prefix, path_id, path);
        let source = &mut self.rib.sources[self.source];
        if is_blocked {
            source.journal.note_dropped(prefix, path_id);
            self.notices
                .push(source.peering.address, prefix, NoticeKind::Blocked);
            // The neighbor has replaced whatever it sent before.
            self.withdraw_one(prefix, path_id);
        } else {
            source.journal.note_changed(prefix, None);
            let id = self.rib.table.find_or_insert(prefix);
            self.announce(id, path_id, path);
        }
    }

    #[inline]
    fn note_word(&mut self, prefix: PrefixId, path_id: Option<u32>, new: Option<AttributesId>) {
        if let Some(words) = self
            .words
            .as_mut()
            .filter(|it| new.is_none() || it.has_announcements)
        {
            let old = self.rib.received(prefix, self.source, path_id);
            words
                .list
                .extend(old.or(new).map(|_| Word { prefix, old, new }));
        }
    }

    #[inline]
    fn announce(&mut self, id: PrefixId, path_id: Option<u32>, path: Received) {
        self.note_word(id, path_id, (!path.is_dropped()).then_some(path.attributes));
        let is_changed = match path_id {
            None => self.rib.insert_path(id, path),
            Some(path_id) => self.announce_numbered(id, path_id, path),
        };
        if !is_changed {
            return;
        }
        let prefix = self.rib.table.prefix(id);
        let entry = &mut self.rib.table[id];
        // A new more-specific takes traffic that the rank still credits to its cover.
        let is_heavy = entry.best.is_none()
            && self.rib.rank.order().position(id).is_none()
            && self.rib.rank.has_heavy_cover(&prefix);
        entry.urgency = entry.urgency.max(is_heavy.into());
        if self.rib.next_hops.has_discards()
            && path
                .accepted()
                .is_some_and(|it| self.rib.discard(it.attributes).is_some())
        {
            self.rib.table[id].urgency = Urgency::Discard;
        }
        self.agenda.push(id, self.rib);
    }

    #[inline(never)]
    fn announce_numbered(&mut self, id: PrefixId, path_id: u32, path: Received) -> bool {
        self.rib
            .insert_numbered(id, path_id, path)
            .unwrap_or_else(|TooManyPaths| {
                let (source, prefix) = (
                    &mut self.rib.sources[path.source],
                    self.rib.table.prefix(id),
                );
                source.journal.note_dropped(prefix, Some(path_id));
                self.notices
                    .push(source.peering.address, prefix, NoticeKind::TooManyPaths);
                false
            })
    }

    fn withdraw_listed(&mut self, prefixes: &Prefixes) {
        let journal = &mut self.rib.sources[self.source].journal;
        if journal.post_policy.is_some() {
            for (prefix, path_id) in prefixes.with_path_ids() {
                journal.note_changed(prefix, path_id);
            }
        }
        if !prefixes.has_path_ids() {
            let ids = self.find(prefixes.iter());
            return self.withdraw(&ids);
        }
        for (prefix, path_id) in prefixes.with_path_ids() {
            self.withdraw_one(prefix, path_id);
        }
    }

    fn withdraw_one(&mut self, prefix: IpNet, path_id: Option<u32>) {
        let Some(id) = self.rib.table.find(&prefix) else {
            return;
        };
        self.note_word(id, path_id, None);
        let was_held = match path_id {
            Some(_) => self.rib.remove_numbered(id, self.source, path_id),
            None => self.rib.remove_path(id, self.source),
        };
        if was_held {
            self.agenda.push(id, self.rib);
        }
    }

    fn find(&self, prefixes: impl Iterator<Item = IpNet>) -> SmallVec<[PrefixId; 32]> {
        prefixes
            .filter_map(|prefix| self.rib.table.find(&prefix))
            .collect()
    }

    /// How soon a burst of withdrawals is taken in bounds how soon its heavy prefixes recover.
    fn withdraw(&mut self, ids: &[PrefixId]) {
        for ids in ids.chunks(64) {
            self.rib.table.warm(ids);
            for &id in ids {
                self.note_word(id, None, None);
                if self.rib.remove_path(id, self.source) {
                    self.agenda.push(id, self.rib);
                }
            }
        }
    }
}

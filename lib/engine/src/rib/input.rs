//! Taking in routes: from neighbors and from the configuration.

use std::collections::BTreeSet;

use ipnet::IpNet;
use pbgp_wire::{Announcement, NextHop, PathAttributes, Prefixes, Remedy, Update};
use smallvec::SmallVec;

use super::numbered::TooManyPaths;
use super::{Agenda, Received, Rib, SourceId, Stage};
use crate::notice::{NoticeKind, Notices};
use crate::store::PrefixId;

/// Entries and attribute sets that a session may make beyond those that its routes can need.
const CHURN_ALLOWANCE: usize = 1 << 15;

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
    pub rib: &'a mut Rib,
    pub agenda: &'a mut Agenda,
    pub notices: &'a mut Notices,
}

/// Why an announcement counts as a withdrawal.
enum Refusal {
    /// The route has been here before, which is no one's fault.
    Loop,
    Fault(NoticeKind),
}

impl AdjRibIn<'_> {
    pub fn apply(&mut self, update: &Update) {
        let is_faulty = update
            .faults
            .iter()
            .any(|fault| fault.remedy == Remedy::Withdraw);
        for prefixes in &update.withdrawn {
            self.withdraw_listed(prefixes);
            if is_faulty {
                self.note_dropped(prefixes);
            }
        }
        for announcement in &update.announced {
            let prefixes = &announcement.prefixes;
            match self.check(&update.attributes, announcement) {
                Ok(()) => self.announce_all(
                    &update.attributes,
                    Some(announcement.next_hop),
                    prefixes.with_path_ids(),
                ),
                Err(refusal) => self.refuse(prefixes, &refusal),
            }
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

    /// Makes `networks` all that the router's own source has.
    pub fn originate(&mut self, networks: impl IntoIterator<Item = IpNet>) {
        let networks: BTreeSet<_> = networks
            .into_iter()
            .map(|network| network.trunc())
            .collect();
        let gone = self.find(self.rib.networks.difference(&networks).copied());
        self.withdraw(&gone);
        let all = networks.iter().map(|&network| (network, None));
        self.announce_all(&PathAttributes::default(), None, all);
        self.rib.networks = networks;
    }

    fn check(
        &self,
        attributes: &PathAttributes,
        Announcement { next_hop, prefixes }: &Announcement,
    ) -> Result<(), Refusal> {
        let peering = &self.rib.sources[self.source].peering;
        let address = next_hop.address();
        let is_own = peering
            .own_next_hop(next_hop.family())
            .is_some_and(|own| own.address() == address);
        if !peering.families.contains(prefixes.family())
            || (next_hop.family() != prefixes.family() && !peering.extended_next_hop.receive)
        {
            Err(Refusal::Fault(NoticeKind::FamilyNotAgreed))
        } else if attributes
            .as_path
            .segments()
            .any(|segment| segment.kind.is_confederation())
        {
            Err(Refusal::Fault(NoticeKind::Confederation))
        } else if attributes
            .as_path
            .asns()
            .any(|asn| asn == self.rib.config.asn)
            || attributes.originator_id == Some(self.rib.config.router_id)
            || attributes
                .cluster_list
                .contains(&self.rib.config.cluster_id)
        {
            Err(Refusal::Loop)
        } else if is_own && !address.is_loopback() {
            // Speakers on one host may well share a loopback address.
            Err(Refusal::Fault(NoticeKind::OwnNextHop))
        } else {
            Ok(())
        }
    }

    fn refuse(&mut self, prefixes: &Prefixes, refusal: &Refusal) {
        self.withdraw_listed(prefixes);
        self.note_dropped(prefixes);
        if let (&Refusal::Fault(kind), Some(first)) = (refusal, prefixes.iter().next()) {
            self.notices
                .push(self.rib.sources[self.source].peering.address, first, kind);
        }
    }

    fn note_dropped(&mut self, prefixes: &Prefixes) {
        for (prefix, path_id) in prefixes.with_path_ids() {
            self.rib.sources[self.source]
                .journal
                .note_dropped(prefix, path_id);
        }
    }

    fn announce_all(
        &mut self,
        attributes: &PathAttributes,
        next_hop: Option<NextHop>,
        prefixes: impl Iterator<Item = (IpNet, Option<u32>)>,
    ) {
        let size = |rib: &Rib| rib.table.len() + rib.attributes.len();
        let (source, size_before) = (self.source, size(self.rib));
        let next_hop = next_hop.map(|next_hop| self.rib.scope(source, next_hop));
        let set = self
            .rib
            .intern(source, Stage::Received, attributes, next_hop);
        let pending = Received::new(source, set, self.wall_clock);
        let mut path = pending;
        if self.rib.sources[source].accepts_unchanged(attributes) && !self.rib.is_off_link(set) {
            path.set_verdict(Some(set));
        }
        let (mut ids, mut path_ids) = (SmallVec::<[_; 32]>::new(), SmallVec::<[_; 32]>::new());
        for (prefix, path_id) in prefixes {
            let id = self.rib.table.find_or_insert(prefix);
            let source = &mut self.rib.sources[source];
            source.journal.note_changed(prefix, None);
            if source.bars_prefix(&prefix) {
                self.announce(id, path_id, pending);
            } else {
                ids.push(id);
                path_ids.push(path_id);
            }
        }
        for (ids, path_ids) in ids.chunks(64).zip(path_ids.chunks(64)) {
            self.rib.table.warm_paths(ids);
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

    #[inline]
    fn announce(&mut self, id: PrefixId, path_id: Option<u32>, path: Received) {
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
        entry.urgent |= entry.best.is_none()
            && self.rib.rank.order().position(id).is_none()
            && self.rib.rank.has_heavy_cover(&prefix);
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
            if let Some(id) = self.rib.table.find(&prefix)
                && self.rib.remove_numbered(id, self.source, path_id)
            {
                self.agenda.push(id, self.rib);
            }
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
                if self.rib.remove_path(id, self.source) {
                    self.agenda.push(id, self.rib);
                }
            }
        }
    }
}

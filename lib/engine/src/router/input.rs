//! Taking in routes: from neighbors and from the configuration.

use std::collections::BTreeSet;
use std::time::{SystemTime, UNIX_EPOCH};

use ipnet::IpNet;
use pbgp_wire::{Announcement, NextHop, PathAttributes, Prefixes, Remedy, Update};
use smallvec::SmallVec;

use super::{Cause, Router, SessionId};
use crate::NoticeKind;
use crate::rib::{PrefixId, Received, SourceId, Stage, TooManyPaths};

/// Why an announcement counts as a withdrawal.
enum Refusal {
    /// The route has been here before, which is no one's fault.
    Loop,
    Fault(NoticeKind),
}

impl Router {
    /// Applies an UPDATE to the session's Adj-RIB-In, and queues what changed for deciding.
    pub fn handle_update(&mut self, session: SessionId, update: &Update) {
        if self.outbound(session).is_none() {
            return;
        }
        let source = session.0;
        self.make_room();
        self.note_cause(Cause::Updates(self.peering(session).address));
        let is_faulty = update
            .faults
            .iter()
            .any(|fault| fault.remedy == Remedy::Withdraw);
        for prefixes in &update.withdrawn {
            self.withdraw_listed(source, prefixes);
            if is_faulty {
                self.note_dropped(source, prefixes);
            }
        }
        for announcement in &update.announced {
            let prefixes = &announcement.prefixes;
            match self.check(source, &update.attributes, announcement) {
                Ok(()) => self.charge(source, |router| {
                    router.announce_all(
                        source,
                        &update.attributes,
                        Some(announcement.next_hop),
                        prefixes.with_path_ids(),
                    )
                }),
                Err(refusal) => self.refuse(source, prefixes, &refusal),
            }
        }
    }

    /// Sets the time of day that routes are stamped with as they arrive.
    pub fn set_wall_clock(&mut self, time: SystemTime) {
        self.wall_clock = time
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_secs() as u32;
    }

    /// Sets the networks that this router originates.
    pub fn set_networks(&mut self, networks: impl IntoIterator<Item = IpNet>) {
        let networks: BTreeSet<_> = networks
            .into_iter()
            .map(|network| network.trunc())
            .collect();
        let old = std::mem::take(&mut self.networks);
        self.withdraw(self.local, old.difference(&networks).copied());
        self.announce_all(
            self.local,
            &PathAttributes::default(),
            None,
            networks.iter().map(|&network| (network, None)),
        );
        self.networks = networks;
    }

    fn check(
        &self,
        source: SourceId,
        attributes: &PathAttributes,
        Announcement { next_hop, prefixes }: &Announcement,
    ) -> Result<(), Refusal> {
        let peering = &self.rib.sources[source].peering;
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
        } else if attributes.as_path.asns().any(|asn| asn == self.config.asn)
            || attributes.originator_id == Some(self.config.router_id)
            || attributes.cluster_list.contains(&self.config.cluster_id)
        {
            Err(Refusal::Loop)
        } else if is_own && !address.is_loopback() {
            // Speakers on one host may well share a loopback address.
            Err(Refusal::Fault(NoticeKind::OwnNextHop))
        } else {
            Ok(())
        }
    }

    #[cold]
    fn refuse(&mut self, source: SourceId, prefixes: &Prefixes, refusal: &Refusal) {
        self.withdraw_listed(source, prefixes);
        self.note_dropped(source, prefixes);
        if let (&Refusal::Fault(kind), Some(first)) = (refusal, prefixes.iter().next()) {
            self.notices
                .push(self.rib.sources[source].peering.address, first, kind);
        }
    }

    #[cold]
    fn note_dropped(&mut self, source: SourceId, prefixes: &Prefixes) {
        for (prefix, path_id) in prefixes.with_path_ids() {
            self.rib.sources[source]
                .journal
                .note_dropped(prefix, path_id);
        }
    }

    fn announce_all(
        &mut self,
        source: SourceId,
        attributes: &PathAttributes,
        next_hop: Option<NextHop>,
        prefixes: impl Iterator<Item = (IpNet, Option<u32>)>,
    ) {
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
        entry.urgent |=
            entry.best.is_none() && self.order.position(id).is_none() && self.heavy.covers(&prefix);
        self.queue_decision(id);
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

    fn withdraw_listed(&mut self, source: SourceId, prefixes: &Prefixes) {
        if self.watched.post_policy {
            for (prefix, path_id) in prefixes.with_path_ids() {
                self.rib.sources[source]
                    .journal
                    .note_changed(prefix, path_id);
            }
        }
        if !prefixes.has_path_ids() {
            return self.withdraw(source, prefixes.iter());
        }
        for (prefix, path_id) in prefixes.with_path_ids() {
            if let Some(id) = self.rib.table.find(&prefix)
                && self.rib.remove_numbered(id, source, path_id)
            {
                self.queue_decision(id);
            }
        }
    }

    /// How soon a burst of withdrawals is taken in bounds how soon its heavy prefixes recover.
    pub(super) fn withdraw(&mut self, source: SourceId, prefixes: impl Iterator<Item = IpNet>) {
        let ids: SmallVec<[_; 32]> = prefixes
            .filter_map(|prefix| self.rib.table.find(&prefix))
            .collect();
        for ids in ids.chunks(64) {
            self.rib.table.warm(ids);
            for &id in ids {
                if self.rib.remove_path(id, source) {
                    self.queue_decision(id);
                }
            }
        }
    }
}

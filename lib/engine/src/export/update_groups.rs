//! Exported routes, worked out once for each attribute set and update group.

use ipnet::IpNet;
use pbgp_policy::{LocalSource, Rules, SentOrigins, Verdict};
use pbgp_wire::{EncodedAttributes, Family, PathAttributes};

use super::long_copies::LongCopies;
use super::rules::{Outgoing, SentNextHop, UpdateGroupKey};
use crate::rib::{AttributeSet, AttributesId, Entry, Path, Rib, SourceId, Stage};
use crate::route_log::RouteLog;
use crate::store::{Bitset, Id, IdMap, Interner};

/// Equal ids mean equal bytes on the wire, so comparing ids says whether a route needs sending.
pub(crate) type ExportId = Id<Export>;
pub(crate) type UpdateGroupId = Id<UpdateGroup>;

/// An [`Outgoing`] route as it is stored. Its attributes are its tail.
#[derive(PartialEq, Eq, Hash)]
pub(crate) struct Export {
    /// `None` stands for this router.
    next_hop: Option<Id<SentNextHop>>,
}

/// How far a group's policy gets with an attribute set before it needs a prefix. With variables, each
/// neighbor may have a group, so these are stored once for all.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Screening {
    matching: Rules,
    origins: SentOrigins,
    /// The rules behind the last result.
    applied: Rules,
}

/// The neighbors that are sent alike.
pub(crate) struct UpdateGroup {
    key: UpdateGroupKey,
    /// Its policy passes every route unchanged.
    accepts_all: bool,
    members: usize,
    /// What each set last became.
    results: IdMap<AttributeSet, ExportId>,
    /// The sets that never go to this update group.
    barred: Bitset,
    /// Only under a policy that looks at routes.
    screenings: IdMap<AttributeSet, Id<Screening>>,
    uses_rpki: bool,
}

#[derive(Default)]
pub(crate) struct UpdateGroups {
    pub exports: Interner<Export>,
    /// They are few, and an address would triple an export.
    next_hops: Interner<SentNextHop>,
    screenings: Interner<Screening>,
    pub long_copies: LongCopies,
    pub logged: RouteLog,
    groups: Vec<UpdateGroup>,
    /// A group has lost its last member, and may still hold results.
    has_garbage: bool,
}

impl UpdateGroup {
    fn clear(&mut self, exports: &mut Interner<Export>, screenings: &mut Interner<Screening>) {
        self.barred = Bitset::default();
        (std::mem::take(&mut self.screenings).into_values().flatten())
            .for_each(|id| screenings.release(id));
        std::mem::take(&mut self.results)
            .into_values()
            .flatten()
            .for_each(|id| exports.release(id));
    }
}

impl UpdateGroups {
    pub(super) fn join(&mut self, key: UpdateGroupKey) -> UpdateGroupId {
        let known = self.groups.iter().position(|group| group.key == key);
        let index = known.unwrap_or_else(|| {
            let group = UpdateGroup {
                accepts_all: key.policy.constant() == Some(true),
                uses_rpki: key.policy.uses_rpki(),
                key,
                members: 0,
                results: IdMap::default(),
                barred: Bitset::default(),
                screenings: IdMap::default(),
            };
            let Some(index) = self.groups.iter().position(|group| group.members == 0) else {
                self.groups.push(group);
                return self.groups.len() - 1;
            };
            std::mem::replace(&mut self.groups[index], group)
                .clear(&mut self.exports, &mut self.screenings);
            index
        });
        // Nobody has followed the RPKI for a group without members.
        if self.groups[index].members == 0 {
            self.groups[index].clear(&mut self.exports, &mut self.screenings);
        }
        self.groups[index].members += 1;
        UpdateGroupId::new(index)
    }

    pub fn leave(&mut self, group: UpdateGroupId) {
        self.groups[group.index()].members -= 1;
        self.has_garbage |= self.groups[group.index()].members == 0;
    }

    /// Whether the group's policy passes every route unchanged.
    pub fn accepts_all(&self, group: UpdateGroupId) -> bool {
        self.groups[group.index()].accepts_all
    }

    /// A `path` of `entry` as the group gets it, if it does.
    #[inline(always)]
    pub fn get(
        &mut self,
        id: UpdateGroupId,
        path: Path,
        entry: &Entry,
        rib: &Rib,
    ) -> Option<ExportId> {
        let group = &self.groups[id.index()];
        match group.results.get(path.attributes) {
            Some(result) if group.accepts_all => Some(result),
            _ => self.work_out(id, path, &rib.table().prefix_of(entry), rib),
        }
    }

    #[inline(never)]
    fn work_out(
        &mut self,
        group: UpdateGroupId,
        path: Path,
        prefix: &IpNet,
        rib: &Rib,
    ) -> Option<ExportId> {
        let UpdateGroup {
            key,
            accepts_all,
            results,
            barred,
            screenings,
            uses_rpki,
            ..
        } = &mut self.groups[group.index()];
        let (id, policy) = (path.attributes, &key.policy);
        if barred.contains(id.index()) {
            return None;
        }
        let known = results.get(id);
        let mut admit = || {
            let is_barred = key.bars(&rib.sources()[path.source]);
            let admitted = (!is_barred)
                .then(|| rib.route(id))
                .filter(|route| key.admits(route));
            if admitted.is_none() {
                barred.insert(id.index());
            }
            admitted
        };
        let (mut decoded, mut rules) = (None, Rules::default());
        if !*accepts_all {
            let stored = screenings.get(id);
            let screening = match stored {
                Some(stored) => self.screenings[stored],
                None => {
                    let facts = decoded.insert(admit()?).facts();
                    Screening {
                        matching: policy.screen(&facts, rib.rpki()),
                        origins: if *uses_rpki {
                            facts.sent_origins(policy)
                        } else {
                            SentOrigins::default()
                        },
                        applied: rules,
                    }
                }
            };
            let verdict =
                policy.judge_export(screening.matching, prefix, screening.origins, rib.rpki());
            if policy.logs() {
                rib.log_verdict(policy, verdict, id, prefix, &mut self.logged);
            }
            rules = match verdict {
                Verdict::Accept(rules) => rules,
                Verdict::Reject { .. } => screening.applied,
            };
            if stored.is_none() || rules != screening.applied {
                screenings.set(
                    id,
                    Some(self.screenings.intern(Screening {
                        applied: rules,
                        ..screening
                    })),
                );
                self.screenings.exchange(stored, None);
            }
            if let Verdict::Reject { .. } = verdict {
                return None;
            }
            // Our own routes of both families can share a set, and each gets its own next hop.
            let varies = || path.source == rib.local() && policy.sets_next_hop();
            if known.is_some() && rules == screening.applied && !varies() {
                return known;
            }
        }
        let route = key.export(
            decoded.or_else(admit)?,
            Family::of(prefix),
            rules,
            rib.config(),
        );
        let export = self.intern(&route, Some(path.source));
        let replaced = self.groups[group.index()].results.set(id, Some(export));
        self.exports.exchange(replaced, None);
        Some(export)
    }

    /// The caller is its user.
    fn intern(&mut self, route: &Outgoing, from: Option<SourceId>) -> ExportId {
        let (export, new_len) = self.store(route.next_hop, |out| {
            route.attributes.write(route.asn_width, out)
        });
        if let Some((len, source)) = new_len.zip(from) {
            self.long_copies.charge(export, len, source);
        }
        export
    }

    /// Likewise, with the length of what `write` gives if the export is new.
    #[inline]
    pub(super) fn store(
        &mut self,
        next_hop: SentNextHop,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> (ExportId, Option<usize>) {
        // Counted for this call, which a new export takes over.
        let next_hop = (next_hop != SentNextHop::Own).then(|| self.next_hops.intern(next_hop));
        let mut new_len = None;
        let export = self
            .exports
            .intern_with_tail(Export { next_hop }, write, |len| new_len = Some(len));
        if new_len.is_none() {
            self.next_hops.exchange(next_hop, None);
        }
        (export, new_len)
    }

    #[inline]
    pub fn attributes(&self, id: ExportId) -> EncodedAttributes<&[u8]> {
        EncodedAttributes::borrowed(self.exports.tail(id))
    }

    pub fn next_hop(&self, id: ExportId) -> SentNextHop {
        self.exports[id]
            .next_hop
            .map_or(SentNextHop::Own, |id| self.next_hops[id])
    }

    /// A route of our own that no policy has touched. The caller is its user.
    pub fn originate(&mut self, group: UpdateGroupId, rib: &Rib) -> ExportId {
        let route = rib.local_route(
            Stage::announced(LocalSource::Network),
            PathAttributes::default(),
            None,
        );
        let key = &self.groups[group.index()].key;
        let route = key.export(route, Family::Ipv4, Rules::default(), rib.config());
        self.intern(&route, None)
    }

    /// Forgets an attribute set, because an ASPA changed or before its id is reused.
    pub fn forget(&mut self, attributes: AttributesId) {
        for group in &mut self.groups {
            self.screenings
                .exchange(group.screenings.set(attributes, None), None);
            group.barred.remove(attributes.index());
            self.exports
                .exchange(group.results.set(attributes, None), None);
        }
    }

    pub fn forget_all(&mut self) {
        self.groups
            .iter_mut()
            .for_each(|group| group.clear(&mut self.exports, &mut self.screenings));
    }

    /// Forgets what `group` has made of all sets.
    pub fn forget_group(&mut self, group: UpdateGroupId) {
        self.groups[group.index()].clear(&mut self.exports, &mut self.screenings);
    }

    pub fn has_garbage(&self) -> bool {
        self.has_garbage || self.exports.has_garbage() || self.screenings.has_garbage()
    }

    /// Releases all that the groups without members hold.
    pub fn clear_empty_groups(&mut self) {
        if std::mem::take(&mut self.has_garbage) {
            let empty = self.groups.iter_mut().filter(|group| group.members == 0);
            empty.for_each(|group| group.clear(&mut self.exports, &mut self.screenings));
        }
    }

    /// Frees up to `limit` unused exports.
    pub fn collect(&mut self, limit: usize) {
        for freed in std::iter::from_fn(|| self.exports.collect()).take(limit) {
            self.next_hops.exchange(freed.value.next_hop, None);
            self.long_copies.refund(freed.id, freed.tail_len);
        }
        while self.next_hops.collect().is_some() {}
        std::iter::from_fn(|| self.screenings.collect())
            .take(limit)
            .for_each(drop);
    }
}

#[cfg(test)]
mod tests {
    use pbgp_wire::AsnWidth;

    use super::*;

    #[test]
    fn exports_differ_by_their_attributes_and_share_a_next_hop_until_the_last_goes() {
        let (mut groups, next_hop) = (
            UpdateGroups::default(),
            SentNextHop::Other([192, 0, 2, 1].into()),
        );
        let [first, second, again] = [1, 2, 1].map(|med| {
            let attributes = PathAttributes {
                med: Some(med),
                ..PathAttributes::default()
            };
            groups.intern(
                &Outgoing {
                    attributes,
                    asn_width: AsnWidth::Four,
                    next_hop,
                },
                None,
            )
        });
        assert!(first == again && first != second);
        for (id, med) in [(first, 1), (second, 2), (again, 1)] {
            assert_eq!(groups.next_hops.len(), 1);
            assert_eq!(groups.next_hop(id), next_hop);
            assert_eq!(groups.attributes(id).decode().med, Some(med));
            groups.exports.release(id);
            groups.collect(usize::MAX);
        }
        assert_eq!((groups.exports.len(), groups.next_hops.len()), (0, 0));
    }
}

//! Sending several paths to a prefix (RFC 7911).
//!
//! A path keeps its identifier whether it is the best or not. So when the best fails, the neighbor
//! hears of that path alone and is never without the backup.

use pbgp_wire::{Family, NextHop, NumberedPrefix, write_announcements, write_withdrawals};
use smallvec::SmallVec;

use super::slots::SentPaths;
use super::transmit::News;
use super::{ExportId, Transmission, UpdateGroups};
use crate::store::PrefixId;

/// Runs kept open at once. Each piece of news is compared with them all.
const OPEN_RUNS: usize = 16;

type Routes = SmallVec<[(ExportId, NextHop); 4]>;

/// A prefix's news for one slot.
type Change = (usize, News);

/// The news of prefixes in a row. With one run only, best and backup would keep ending each other's
/// messages.
#[derive(Default)]
pub(super) struct Batch {
    runs: Vec<(Family, News, Vec<NumberedPrefix>)>,
}

impl Batch {
    fn find(&self, family: Family, news: News) -> Option<usize> {
        self.runs
            .iter()
            .position(|run| (run.0, run.1) == (family, news))
    }

    fn add(&mut self, prefix: NumberedPrefix, news: News) {
        let family = Family::of(&prefix.prefix);
        match self.find(family, news) {
            Some(index) => self.runs[index].2.push(prefix),
            None => self.runs.push((family, news, vec![prefix])),
        }
    }

    /// Withdrawals go last, so that a prefix gets its new paths before it loses the old.
    pub fn write(&mut self, groups: &UpdateGroups, out: &mut Vec<u8>) {
        self.runs
            .sort_by_key(|&(_, news, _)| news == News::Withdraw);
        for (_, news, prefixes) in self.runs.drain(..) {
            match news {
                News::Withdraw => write_withdrawals(out, &prefixes),
                News::Announce(id, next_hop) => {
                    write_announcements(out, &groups.attributes(id), next_hop, &prefixes)
                }
            };
        }
    }
}

/// The way from what a neighbor holds of a prefix to what it should.
#[derive(Default)]
struct Plan {
    announcements: SmallVec<[Change; 4]>,
    /// The slots whose paths are gone, with nothing to put there.
    emptied: SmallVec<[usize; 4]>,
    /// The slots whose paths are gone, and are to be overwritten by unrelated ones.
    reused: SmallVec<[usize; 4]>,
    /// The neighbor holds a path that stays, changed or not.
    keeps_a_path: bool,
}

impl Plan {
    /// `repeats`: even the routes that the neighbor has are announced.
    fn new(sent: &SentPaths, mut wanted: Routes, repeats: bool, groups: &UpdateGroups) -> Self {
        let mut plan = Self::default();
        let held = sent
            .iter()
            .enumerate()
            .filter_map(|(slot, &id)| Some((slot, id?)));
        let mut gone: SmallVec<[_; 4]> = held.collect();
        // A route stays in its slot, and failing that, takes over from one with its next hop.
        for is_exact in [true, false] {
            wanted.retain(|&mut (id, next_hop)| {
                let is_its_own = |&(_, old): &(usize, ExportId)| match is_exact {
                    true => old == id,
                    false => groups.next_hop(old) == groups.next_hop(id),
                };
                let Some(index) = gone.iter().position(is_its_own) else {
                    return true;
                };
                let (slot, _) = gone.remove(index);
                plan.keeps_a_path = true;
                if repeats || !is_exact {
                    plan.announcements
                        .push((slot, News::Announce(id, next_hop)));
                }
                false
            });
        }
        let mut gone = gone.into_iter().map(|(slot, _)| slot);
        let vacant = (0..).filter(|&slot| sent.get(slot).is_none_or(Option::is_none));
        let slots = gone
            .by_ref()
            .inspect(|&slot| plan.reused.push(slot))
            .chain(vacant);
        for ((id, next_hop), slot) in wanted.into_iter().zip(slots) {
            plan.announcements
                .push((slot, News::Announce(id, next_hop)));
        }
        plan.emptied.extend(gone);
        plan
    }

    /// Leaves the announcements for later. A path that is gone must not wait with them, or the
    /// neighbor would go on preferring it to its backup.
    fn postpone(&mut self) {
        self.announcements.clear();
        if self.keeps_a_path {
            self.emptied.append(&mut self.reused);
        }
    }

    fn changes(self) -> impl Iterator<Item = Change> {
        let withdrawals = self.emptied.into_iter().map(|slot| (slot, News::Withdraw));
        self.announcements.into_iter().chain(withdrawals)
    }
}

impl Transmission<'_> {
    /// Adds to `batch` what the neighbor must hear of `id` now.
    #[inline(never)]
    pub(super) fn visit_add_path(&mut self, id: PrefixId, batch: &mut Batch) {
        let entry = &self.rib.table()[id];
        if self.is_undecided(id, entry) {
            return;
        }
        let (prefix, family) = (self.rib.table().prefix_of(entry), entry.prefix.family());
        let mut sent = self.rib_out.sent_paths(id);
        let repeats = self.rib_out.to_repeat[family as usize].contains(id.index());
        let mut wanted = self.wanted_routes(id);
        let most = (self.rib_out.room(family)).saturating_add(sent.iter().flatten().count());
        let lacks_room = wanted.len() > most;
        wanted.truncate(most);
        let mut plan = Plan::new(&sent, wanted, repeats, self.groups);
        if plan.announcements.is_empty() || self.is_due(id) {
            self.rib_out.to_repeat[family as usize].remove(id.index());
            if lacks_room {
                self.withhold(id);
            }
        } else {
            plan.postpone();
        }

        let mut changes = plan.changes().peekable();
        let Some(&(_, first)) = changes.peek() else {
            return;
        };
        if batch.find(family, first).is_none() || batch.runs.len() >= OPEN_RUNS {
            batch.write(self.groups, self.turn.out);
        }
        for (slot, news) in changes {
            sent.resize(sent.len().max(slot + 1), None);
            sent[slot] = match news {
                News::Withdraw => None,
                News::Announce(export, _) => Some(export),
            };
            let path_id = slot as u32 + 1;
            batch.add(NumberedPrefix { prefix, path_id }, news);
        }
        self.rib_out.record(id, family, sent, self.groups);
        if entry.paths.is_empty() {
            self.turn.to_reclaim.insert(id.index());
        }
    }

    /// The routes that the neighbor should hold, the best first. Paths that look alike to it are one.
    fn wanted_routes(&mut self, id: PrefixId) -> Routes {
        let mut exports = SmallVec::<[ExportId; 4]>::new();
        if let Some(own) = self.own_default(id) {
            exports.push(own);
        } else {
            for path in self.rib_out.offer.paths(id, self.rib) {
                let export = self.export(id, path);
                exports.extend(export.filter(|export| !exports.contains(export)));
            }
        }
        let nlri = NumberedPrefix {
            prefix: self.rib.table().prefix(id),
            path_id: 1,
        };
        let route = |export| Some((export, self.next_hop_for(export, &nlri)?));
        exports.into_iter().filter_map(route).collect()
    }
}

//! Turning a neighbor's queue into UPDATEs.

use std::net::Ipv6Addr;

use ipnet::{IpNet, Ipv6Net};
use pbgp_wire::{
    Families, Family, NextHop, Nlri, RouteRefresh, write_announcements, write_end_of_rib,
    write_withdrawals,
};

use super::add_path::Batch;
use super::rules::SentNextHop;
use super::{AdjRibOut, Companions, ExportId, Turn, UpdateGroups};
use crate::config::Peering;
use crate::fib::Fib;
use crate::nexthop::is_link_local;
use crate::notice::NoticeKind;
use crate::rib::{Entry, Path, Rib};
use crate::store::{Bitset, PrefixId};

/// About as many prefixes as one UPDATE holds.
const COMPANION_LIMIT: usize = 1000;
/// Companions found not to be waiting, after which their chain is taken to be of no use.
const MISS_LIMIT: usize = 8;
/// Making chains takes milliseconds, which a few waiting prefixes would not repay.
const BACKLOG_WORTH_CHAINS: usize = 16;

/// Few enough for their entries to stay in the fastest cache.
const WARMED_AT_ONCE: usize = 64;
/// A turn ends early once it has made this many bytes for each prefix that it may look at. Else a
/// neighbor that does not read could be left holding megabytes of another's long attributes.
const BYTES_PER_PREFIX: usize = 256;
/// Attributes that leave room for this prefix leave room for any.
const LONGEST: IpNet = IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::UNSPECIFIED, 128));

/// What a neighbor is told of a prefix.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum News {
    Withdraw,
    Announce(ExportId, NextHop),
}

/// A [`Turn`], with all that it works on.
pub(crate) struct Transmission<'a> {
    pub turn: Turn<'a>,

    pub rib: &'a Rib,
    pub fib: &'a Fib,
    pub groups: &'a mut UpdateGroups,
    pub companions: &'a mut Companions,

    pub rib_out: &'a mut AdjRibOut,
    pub peering: &'a Peering,
}

/// Prefixes in a row with the same news, which share their messages.
struct Run {
    news: News,
    prefixes: Vec<IpNet>,
    /// Every prefix of this family that has this export can join, with no further check.
    open_to: Option<(Family, ExportId)>,
    /// The best path that made that export, if it makes the same for every prefix.
    made_from: Option<Path>,
    /// See [`Transmission::is_plain`].
    is_plain: bool,
    /// In their place, for the families that have path identifiers.
    add_path: Batch,
}

impl Transmission<'_> {
    pub fn run(mut self) {
        let (limit, now) = (self.turn.limit, self.turn.now);
        let rib_out = &mut *self.rib_out;
        for mrai in [&mut rib_out.mrai, &mut rib_out.dup_mrai] {
            mrai.advance(now, &mut rib_out.queue, self.rib.order());
        }

        write_refresh_markers(
            &mut rib_out.refresh_start_owed,
            RouteRefresh::BEGIN,
            self.turn.out,
        );

        let mut run = Run {
            news: News::Withdraw,
            prefixes: Vec::with_capacity(WARMED_AT_ONCE),
            open_to: None,
            made_from: None,
            is_plain: self.is_plain(),
            add_path: Batch::default(),
        };
        let turn = self.take_turn(limit);
        let enough = self
            .turn
            .out
            .len()
            .saturating_add(limit.max(256).saturating_mul(BYTES_PER_PREFIX));
        for prefixes in turn.chunks(WARMED_AT_ONCE) {
            self.warm(prefixes);
            let mut rest = prefixes;
            while let Some((&prefix, after)) = self.extend_run(rest, &mut run).split_first() {
                if self.turn.out.len() < enough {
                    self.visit(prefix, &mut run);
                } else {
                    self.rib_out.queue.push(prefix, self.rib.order());
                }
                rest = after;
            }
        }

        self.write(&mut run);
        if self.rib_out.offer.add_path != Families::NONE {
            run.add_path.write(self.groups, self.turn.out);
        }
        self.rib_out.retry_withheld(self.rib);
        if self.turn.is_settled && self.rib_out.queue.is_empty() && self.rib_out.must_finish() {
            self.finish();
        }
    }

    /// Takes about `limit` prefixes off the queue, each followed by its companions.
    fn take_turn(&mut self, limit: usize) -> Vec<PrefixId> {
        let mut prefixes = Vec::with_capacity(limit.min(self.rib_out.queue.len()));
        while prefixes.len() < limit
            && let Some(prefix) = self.rib_out.queue.pop(self.rib.order())
        {
            prefixes.push(prefix);
            if !self.rib_out.queue.is_empty() {
                self.take_companions(prefix, &mut prefixes);
            }
        }
        prefixes
    }

    /// With many neighbors, no one's record stays in the cache, and waiting for it a prefix at a
    /// time would take longer than all the rest of a visit.
    fn warm(&self, prefixes: &[PrefixId]) {
        let sent = prefixes
            .iter()
            .filter_map(|&prefix| self.rib_out.sent.get(prefix));
        std::hint::black_box(sent.fold(0, |sum, export| sum ^ export.index()));
        self.rib.table().warm(prefixes);
    }

    #[inline(never)]
    fn finish(&mut self) {
        self.rib_out.mrai.close(self.turn.now);
        self.rib_out.dup_mrai.close(self.turn.now);
        if self.rib_out.owes_end_marker() {
            let families = std::mem::replace(&mut self.rib_out.end_of_rib_owed, Families::NONE);
            families
                .iter()
                .for_each(|family| write_end_of_rib(self.turn.out, family));
            write_refresh_markers(
                &mut self.rib_out.refresh_end_owed,
                RouteRefresh::END,
                self.turn.out,
            );
        }
    }

    #[inline(always)]
    fn visit(&mut self, prefix: PrefixId, run: &mut Run) {
        let entry = &self.rib.table()[prefix];
        let family = entry.prefix.family();
        self.rib_out.quota.forget(prefix, family);
        if self.rib_out.offer.add_path.contains(family) {
            self.write(run);
            return self.visit_add_path(prefix, &mut run.add_path);
        }
        if self.is_undecided(prefix, entry) {
            return;
        }
        let export = self.wanted(prefix, entry);
        let joins = export.is_some_and(|export| run.open_to == Some((family, export)));
        if !joins {
            self.begin_run(prefix, export, run);
        } else if self.record(prefix, entry, export) {
            run.prefixes.push(self.rib.table().prefix_of(entry));
        }
    }

    /// The rest of a visit to a prefix that may need a message of its own.
    fn begin_run(&mut self, prefix: PrefixId, export: Option<ExportId>, run: &mut Run) {
        let entry = &self.rib.table()[prefix];
        let (destination, family) = (self.rib.table().prefix_of(entry), entry.prefix.family());
        let route = export.and_then(|id| Some((id, self.next_hop_for(id, &destination)?)));
        if !self.record(prefix, entry, route.map(|(id, _)| id)) {
            return;
        }
        if self.rib_out.offer.add_path != Families::NONE {
            run.add_path.write(self.groups, self.turn.out);
        }
        let news = route.map_or(News::Withdraw, |(id, hop)| News::Announce(id, hop));
        // With RFC 8950, one next hop can serve both families.
        let is_other_family = |last| Family::of(last) != family;
        if news != run.news || run.prefixes.last().is_some_and(is_other_family) {
            self.write(run);
            run.news = news;
        }
        run.prefixes.push(destination);
        run.open_to = route
            .filter(|&(id, hop)| self.groups.attributes(id).fit_with(hop, &LONGEST))
            .map(|(id, _)| (family, id));
        run.made_from = entry.best.filter(|_| run.is_plain);
    }

    /// Adds to `run` the first of `prefixes` that have its path, and returns the others. It is what
    /// visits to them would do, without the questions that the run's first prefix has answered.
    /// Most of a failover's prefixes come this way, so it sets how soon the last one is sent.
    fn extend_run<'p>(&mut self, prefixes: &'p [PrefixId], run: &mut Run) -> &'p [PrefixId] {
        let (Some((family, export)), Some(path)) = (run.open_to, run.made_from) else {
            return prefixes;
        };
        let table = &self.rib.table();
        for (index, &prefix) in prefixes.iter().enumerate() {
            let entry = &table[prefix];
            let is_ready = !self.fib.is_awaited(prefix, self.rib);
            if entry.best != Some(path) || entry.prefix.family() != family || !is_ready {
                return &prefixes[index..];
            }
            if self
                .rib_out
                .set_sent(prefix, family, Some(export), self.groups)
            {
                run.prefixes.push(table.prefix_of(entry));
            }
        }
        &[]
    }

    /// Whether a best path alone says what the neighbor is to be sent, and when.
    fn is_plain(&self) -> bool {
        let rib_out = &*self.rib_out;
        self.groups.accepts_all(rib_out.group)
            && self.rib.to_import().is_empty()
            && !rib_out.offer.has_alternatives()
            && !rib_out.originates_default()
            && rib_out.mrai.interval.is_zero()
            && rib_out.quota.is_unlimited()
            && rib_out.to_repeat.iter().all(Bitset::is_empty)
    }

    #[inline(never)]
    fn take_companions(&mut self, leader: PrefixId, prefixes: &mut Vec<PrefixId>) {
        let AdjRibOut {
            queue,
            source,
            offer,
            ..
        } = &mut *self.rib_out;
        let Some(mut position) = self.rib.order().position(leader) else {
            return;
        };
        let table = &self.rib.table();
        // Withdrawals share a message anyway.
        let is_announced = |best: Path| best.source != *source || offer.has_alternatives();

        if !table[leader].best.is_some_and(is_announced) {
            return;
        }
        if queue.len() >= BACKLOG_WORTH_CHAINS {
            self.companions.refresh(position, self.rib.order(), table);
        }
        let is_current = self.companions.is_current(position);
        let (limit, mut misses) = (prefixes.len() + COMPANION_LIMIT, 0);
        while prefixes.len() < limit
            && misses < MISS_LIMIT
            && let Some(next) = self.companions.after(position)
        {
            position = next;
            let is_alike = is_current
                || table[self.rib.order().prefix_at(position)].best == table[leader].best;
            match is_alike.then(|| queue.take(position)).flatten() {
                Some(prefix) => prefixes.push(prefix),
                None => misses += 1,
            }
        }
    }

    /// Records that the neighbor gets `export`, or a withdrawal, unless it must hear nothing now.
    #[inline(always)]
    fn record(&mut self, prefix: PrefixId, entry: &Entry, export: Option<ExportId>) -> bool {
        let sent = self.rib_out.sent.get(prefix);
        let family = entry.prefix.family();
        if export.is_some() {
            let is_owed =
                sent != export || self.rib_out.to_repeat[family as usize].contains(prefix.index());
            if sent.is_none() && self.rib_out.room(family) == 0 {
                self.withhold(prefix);
                return false;
            } else if !is_owed || !self.is_due(prefix) {
                return false;
            }
        } else if sent.is_none() {
            return false;
        } else if entry.paths.is_empty() {
            self.turn.to_reclaim.insert(prefix.index());
        }
        self.rib_out.to_repeat[family as usize].remove(prefix.index());
        self.rib_out.set_sent(prefix, family, export, self.groups);
        true
    }

    #[cold]
    pub(super) fn withhold(&mut self, prefix: PrefixId) {
        let destination = self.rib.table().prefix(prefix);
        (self.rib_out.quota).withhold(prefix, Family::of(&destination));
        (self.turn.notices).push(self.peering.address, destination, NoticeKind::Withheld);
    }

    /// Whether a decision is on its way, which will queue `prefix` again. Until then, a new export
    /// policy could pass what the new import policy rejects, and a changed backup would seem gone.
    #[inline(always)]
    pub(super) fn is_undecided(&self, prefix: PrefixId, entry: &Entry) -> bool {
        let offer = &self.rib_out.offer;
        self.rib.is_outdated(entry)
            || self.rib.to_import().contains(prefix.index())
            || (offer.has_alternatives()
                && entry.has_pending_paths()
                && offer.looks_past_best(prefix, self.rib))
    }

    #[inline(always)]
    fn wanted(&mut self, prefix: PrefixId, entry: &Entry) -> Option<ExportId> {
        if let Some(own) = self.own_default(prefix) {
            return Some(own);
        }
        let AdjRibOut { offer, source, .. } = &*self.rib_out;
        self.export(prefix, offer.main_path(entry, *source, self.rib)?)
    }

    /// The route that stands in for whatever the table has, if `prefix` is a default route.
    pub(super) fn own_default(&self, prefix: PrefixId) -> Option<ExportId> {
        // A freed entry reads as a default route too.
        self.rib_out.own_default.filter(|_| {
            let destination = &self.rib.table().prefix(prefix);
            destination.prefix_len() == 0
                && self.rib.table().find(destination) == Some(prefix)
                && self.peering.families.contains(Family::of(destination))
        })
    }

    /// `path` to `prefix` as the neighbor gets it, if it does.
    #[inline(always)]
    pub(super) fn export(&mut self, prefix: PrefixId, path: Path) -> Option<ExportId> {
        let (entry, rib_out) = (&self.rib.table()[prefix], &*self.rib_out);
        if path.source == rib_out.source
            || (self.fib.is_awaited(prefix, self.rib) && rib_out.sent.get(prefix).is_none())
            || !rib_out.families.contains(entry.prefix.family())
        {
            return None;
        }
        self.groups.get(rib_out.group, path, entry, self.rib)
    }

    /// The next hop to announce `nlri` with, unless it cannot be sent.
    pub(super) fn next_hop_for(&mut self, id: ExportId, nlri: &impl Nlri) -> Option<NextHop> {
        let (attributes, peering) = (self.groups.attributes(id), self.peering);
        let family = Family::of(nlri.prefix());
        let sent = self.groups.next_hop(id);
        let next_hop = match sent.address() {
            // RFC 4271 section 5.1.3: never give a neighbor its own address.
            Some(address) if address == peering.address => return None,
            Some(address)
                if sent == SentNextHop::Reflected(address)
                    && (is_link_local(address) || !peering.takes_next_hop(family, address)) =>
            {
                self.turn.notices.push(
                    peering.address,
                    *nlri.prefix(),
                    NoticeKind::NextHopNotReflected,
                );
                return None;
            }
            Some(address) if peering.takes_next_hop(family, address) => Some(address.into()),
            _ => peering.own_next_hop(family),
        };
        let fits = |next_hop| {
            attributes.fit_with(next_hop, nlri)
                || (peering.extended_messages && attributes.fit_extended(next_hop, nlri))
        };
        let fault = match next_hop {
            Some(next_hop) if fits(next_hop) => return Some(next_hop),
            Some(_) => NoticeKind::TooLongToSend,
            None => NoticeKind::NoOwnNextHop,
        };
        self.turn
            .notices
            .push(peering.address, *nlri.prefix(), fault);
        None
    }

    #[inline(always)]
    pub(super) fn is_due(&mut self, prefix: PrefixId) -> bool {
        self.rib_out.mrai.interval.is_zero() || self.passes_mrai(prefix)
    }

    #[inline(never)]
    fn passes_mrai(&mut self, prefix: PrefixId) -> bool {
        let entry = &self.rib.table()[prefix];
        let rib_out = &mut *self.rib_out;
        if rib_out.mrai_free.remove(prefix.index())
            || rib_out.offer.is_exempt_from_mrai(prefix, self.rib.order())
        {
            return true;
        }
        let is_favoured = !rib_out.dup_mrai.interval.is_zero()
            && entry
                .paths
                .iter()
                .all(|path| path.source != rib_out.source || path.is_dropped());
        let mrai = if is_favoured {
            &mut rib_out.dup_mrai
        } else {
            &mut rib_out.mrai
        };
        mrai.admit(
            prefix,
            self.rib.order().len() > 0 && entry.prefix.prefix_len() == 0,
            self.turn.now,
            self.rib.order(),
        )
    }

    fn write(&mut self, run: &mut Run) {
        match run.news {
            News::Withdraw => write_withdrawals(self.turn.out, &run.prefixes),
            News::Announce(id, next_hop) => write_announcements(
                self.turn.out,
                &self.groups.attributes(id),
                next_hop,
                &run.prefixes,
            ),
        };
        run.prefixes.clear();
        (run.open_to, run.made_from) = (None, None);
    }
}

fn write_refresh_markers(owed: &mut Families, subtype: u8, out: &mut Vec<u8>) {
    for family in std::mem::take(owed).iter() {
        RouteRefresh {
            family: family.into(),
            subtype,
        }
        .write(out);
    }
}

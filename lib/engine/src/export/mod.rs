//! From the Loc-RIB to the neighbors' sockets.
//!
//! Each neighbor has an [`AdjRibOut`]: a ranked queue, and a record of what it was last sent. UPDATEs
//! are built only when asked for, from the difference between that record and the Loc-RIB. So a
//! neighbor that does not read costs a few bytes for each prefix, and nothing it gets later is out of
//! date. Neighbors that are sent alike share an update group, which applies their policy once.

mod add_path;
mod adj_rib_out;
mod companions;
mod handover;
mod long_copies;
mod mrai;
mod offer;
mod quota;
mod rules;
mod slots;
mod transmit;
mod update_groups;

use std::time::Instant;

use pbgp_wire::{Family, NextHop, PathAttributes};
use smart_default::SmartDefault;

pub(crate) use adj_rib_out::{AdjRibOut, Change};
pub use companions::Packing;
pub use handover::Owed;
pub use rules::SentNextHop;
pub(crate) use rules::UpdateGroupKey;

use crate::fib::Fib;
use crate::notice::Notices;
use crate::rank::Order;
use crate::rib::{Entry, Rib, SourceId};
use crate::store::{Bitset, PrefixId};
use companions::Companions;
use slots::Retired;
use transmit::Transmission;
use update_groups::{ExportId, UpdateGroups};

/// One route, as a neighbor got it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SentRoute {
    /// Its identifier, where add-path is agreed.
    pub path_id: Option<u32>,
    /// Its next hop.
    pub next_hop: NextHop,
    /// Its other attributes.
    pub attributes: PathAttributes,
}

/// One turn at filling a neighbor's socket.
pub(crate) struct Turn<'a> {
    pub now: Instant,
    /// About how many prefixes to look at.
    pub limit: usize,
    pub packing: Packing,
    /// No decision and no kernel write is pending.
    pub is_settled: bool,
    pub out: &'a mut Vec<u8>,
    /// Gets the prefixes that may have fallen out of use.
    pub to_reclaim: &'a mut Bitset,
    pub notices: &'a mut Notices,
}

#[derive(SmartDefault)]
pub(crate) struct Exporter {
    /// By source id.
    ribs_out: Vec<Option<AdjRibOut>>,
    groups: UpdateGroups,
    /// What the present slice of decisions has changed.
    changes: Vec<Change>,
    /// The same, where the best path stands but the others may not.
    lesser_changes: Vec<Change>,
    /// Some neighbor may be sent a path that is not the best.
    offers_alternatives: bool,
    /// By [`Packing`].
    #[default([Packing::Fine, Packing::Coarse].map(Companions::new))]
    companions: [Companions; 2],

    /// What closed sessions had been sent, yet to be released.
    retired: Vec<Retired>,
}

impl Exporter {
    /// `None` unless the session is up.
    pub fn rib_out(&self, id: SourceId) -> Option<&AdjRibOut> {
        self.ribs_out.get(id.index())?.as_ref()
    }

    /// Opens the Adj-RIB-Out of `id`, or brings it in line with new settings, and queues the table.
    pub fn configure(&mut self, id: SourceId, rib: &Rib) {
        if self.ribs_out.len() <= id.index() {
            self.ribs_out.resize_with(id.index() + 1, || None);
        }
        let open = || AdjRibOut::new(id, &rib.sources()[id], &mut self.groups);
        let rib_out = self.ribs_out[id.index()].get_or_insert_with(open);
        rib_out.configure(rib, &mut self.groups);
        rib_out.push_all(rib);
        self.review_offers();
    }

    /// Returns whether it held any prefix's id.
    pub fn close(&mut self, id: SourceId) -> bool {
        let closed = self.ribs_out.get_mut(id.index()).and_then(Option::take);
        let held =
            (closed.as_ref()).is_some_and(|it| it.advertised() > 0 || it.originates_default());
        (self.retired).extend(closed.map(|rib_out| rib_out.close(&mut self.groups)));
        self.review_offers();
        held
    }

    fn review_offers(&mut self) {
        let mut ribs_out = self.ribs_out.iter().flatten();
        self.offers_alternatives = ribs_out.any(|rib_out| rib_out.offer.has_alternatives());
    }

    /// Notes a decision, for [`Self::pass_on`]. Unless it `is_news`, the best path is as it was.
    pub fn note(&mut self, change: Change, is_news: bool) {
        if is_news {
            self.changes.push(change);
        } else if self.offers_alternatives {
            self.lesser_changes.push(change);
        }
    }

    /// The prefix at this place in the rank has another best path.
    pub fn note_new_best(&mut self, position: usize) {
        (self.companions.iter_mut()).for_each(|companions| companions.note_change(position));
    }

    /// Queues what is noted for one neighbor after the other. A prefix at a time, a thousand
    /// neighbors would push each other out of the cache.
    pub fn pass_on(&mut self, rib: &Rib) {
        if self.changes.is_empty() && self.lesser_changes.is_empty() {
            return;
        }
        for rib_out in self.ribs_out.iter_mut().flatten() {
            (self.changes.iter()).for_each(|change| rib_out.push(change, rib.order()));
            if !rib_out.offer.has_alternatives() {
                continue;
            }
            for change in &self.lesser_changes {
                if rib_out.offer.looks_past_best(change.prefix, rib) {
                    rib_out.push(change, rib.order());
                }
            }
        }
        self.changes.clear();
        self.lesser_changes.clear();
    }

    /// Queues the whole table for every neighbor.
    pub fn push_all(&mut self, rib: &Rib) {
        (self.ribs_out.iter_mut().flatten()).for_each(|rib_out| rib_out.push_all(rib));
    }

    /// Next hops have changed, which matters to the policies that ask more of them than their address.
    pub fn follow_next_hops(&mut self, rib: &Rib) {
        for rib_out in self.ribs_out.iter_mut().flatten() {
            if rib.sources()[rib_out.source]
                .routing
                .export
                .depends_on_resolution()
            {
                self.groups.forget_group(rib_out.group);
                rib_out.push_all(rib);
            }
        }
    }

    /// Sends `id` all routes of `family` again.
    pub fn refresh(&mut self, id: SourceId, family: Family, rib: &Rib) {
        if let Some(Some(rib_out)) = self.ribs_out.get_mut(id.index()) {
            rib_out.repeat(family, rib);
        }
    }

    /// Moves each neighbor's shares of the traffic from the rank `old` to the present one.
    pub fn follow_rank(&mut self, old: &Order, rib: &Rib) {
        (self.ribs_out.iter_mut().flatten()).for_each(|rib_out| rib_out.follow_rank(old, rib));
        self.companions
            .iter_mut()
            .for_each(Companions::note_new_order);
    }

    pub fn transmit(&mut self, id: SourceId, turn: Turn, rib: &Rib, fib: &Fib) {
        let Some(Some(rib_out)) = self.ribs_out.get_mut(id.index()) else {
            return;
        };
        let transmission = Transmission {
            companions: &mut self.companions[turn.packing as usize],
            turn,
            rib,
            fib,
            groups: &mut self.groups,
            rib_out,
            peering: &rib.sources()[id].peering,
        };
        transmission.run();
    }

    /// What the neighbor `id` was last sent of `prefix`.
    pub fn sent(&self, id: SourceId, prefix: PrefixId, rib: &Rib) -> Vec<SentRoute> {
        let (peering, family) = (
            &rib.sources()[id].peering,
            rib.table()[prefix].prefix.family(),
        );
        let route = |(path_id, export): (u32, Option<ExportId>)| {
            let kept = self.groups.next_hop(export?).address();
            let kept = kept.filter(|&address| peering.takes_next_hop(family, address));
            Some(SentRoute {
                path_id: peering.add_path.send.contains(family).then_some(path_id),
                next_hop: kept.map(NextHop::from).or(peering.own_next_hop(family))?,
                attributes: self
                    .groups
                    .attributes(export?)
                    .decode_from(peering.asn_width),
            })
        };
        let sent = self.rib_out(id).map(|rib_out| rib_out.sent_paths(prefix));
        (1..)
            .zip(sent.unwrap_or_default())
            .filter_map(route)
            .collect()
    }

    /// Whether the id of this prefix is still in use here.
    pub fn holds(&self, id: PrefixId, entry: &Entry) -> bool {
        let is_default = entry.prefix.prefix_len() == 0;
        self.ribs_out.iter().flatten().any(|rib_out| {
            rib_out.sent.get(id).is_some() || (is_default && rib_out.originates_default())
        })
    }

    /// The update groups, which hold each exported route once.
    pub fn groups(&self) -> &UpdateGroups {
        &self.groups
    }

    pub fn groups_mut(&mut self) -> &mut UpdateGroups {
        &mut self.groups
    }

    pub fn has_garbage(&self) -> bool {
        !self.retired.is_empty() || self.groups.has_garbage()
    }

    /// Frees up to `limit` things of each kind.
    pub fn tidy(&mut self, limit: usize) {
        if let Some(sent) = self.retired.last_mut() {
            // Counting down is far cheaper than freeing.
            sent.release(limit.saturating_mul(16), &mut self.groups);
            self.retired.pop_if(|sent| sent.is_empty());
        }
        self.groups.clear_empty_groups();
        self.groups.collect(limit);
    }
}

//! Carrying an Adj-RIB-Out over to another process, which then sends only what differs from it.

use pbgp_wire::{Families, Family};

use super::{Exporter, SentNextHop};
use crate::rib::{Rib, SourceId};
use crate::store::PrefixId;

/// More than any neighbor is sent of one prefix.
const MOST_SLOTS: usize = 1 << 16;

/// What a neighbor is owed, beside the routes that it lacks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owed {
    /// The families whose End-of-RIB has not been sent.
    pub end_of_rib: Families,
    /// Those whose refresh is not finished.
    pub refresh: Families,
}

impl Exporter {
    pub fn owed(&self, id: SourceId) -> Owed {
        self.rib_out(id).map_or_else(Owed::default, |it| {
            let is_repeating = |&family: &Family| {
                it.refresh_end_owed.contains(family)
                    || (it.backlog() > 0 && !it.to_repeat[family as usize].is_empty())
            };
            Owed {
                end_of_rib: it.end_of_rib_owed,
                refresh: Families::ALL.iter().filter(is_repeating).collect(),
            }
        })
    }

    /// It comes after all that was [sent](Self::inherit_sent).
    pub fn inherit_owed(&mut self, id: SourceId, owed: Owed, rib: &Rib) {
        if let Some(Some(rib_out)) = self.ribs_out.get_mut(id.index()) {
            rib_out.end_of_rib_owed = owed.end_of_rib;
            owed.refresh
                .iter()
                .for_each(|family| rib_out.repeat(family, rib));
            rib_out.push_all(rib);
        }
    }

    /// Notes that the neighbor `id` has `paths`, with these encoded `attributes`.
    pub fn inherit_sent(
        &mut self,
        id: SourceId,
        next_hop: SentNextHop,
        attributes: &[u8],
        paths: impl Iterator<Item = (PrefixId, Family, Option<u32>)>,
    ) {
        let Some(Some(rib_out)) = self.ribs_out.get_mut(id.index()) else {
            return;
        };
        let (export, _) = self
            .groups
            .store(next_hop, |out| out.extend_from_slice(attributes));
        for (prefix, family, path_id) in paths {
            let slot = (path_id.unwrap_or(1) as usize).clamp(1, MOST_SLOTS) - 1;
            let mut sent = rib_out.sent_paths(prefix);
            sent.resize(sent.len().max(slot + 1), None);
            sent[slot] = Some(export);
            rib_out.record(prefix, family, sent, &mut self.groups);
        }
        self.groups.exports.release(export);
    }
}

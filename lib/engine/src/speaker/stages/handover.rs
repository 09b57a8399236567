//! The Adj-RIBs-In and Adj-RIBs-Out, as they pass from one process to the next.

use std::collections::HashMap;
use std::ops::Range;

use bytes::Bytes;
use ipnet::IpNet;
use pbgp_wire::{EncodedAttributes, Family, NextHop, Prefixes};

use super::{SessionId, Stages};
use crate::export::SentNextHop;
use crate::rib::{AdjRibIn, Stage};
use crate::speaker::NeighborId;
use crate::store::PrefixId;

/// Which way the routes of a [`Run`] went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// From the neighbor.
    Received {
        /// As it gave it.
        next_hop: NextHop,
        /// In seconds since 1970.
        since: u32,
    },
    /// To the neighbor.
    Sent(SentNextHop),
}

/// Routes of one neighbor that differ only in their prefixes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    /// Whose they are.
    pub neighbor: NeighborId,
    /// Which way they went.
    pub flow: Flow,
    /// As on the wire, without a next hop. Received ones have four-byte AS numbers.
    pub attributes: Bytes,
    /// Their prefixes.
    pub prefixes: Prefixes,
}

type Listed<K> = (K, IpNet, Option<u32>);

/// Joins the `paths` whose keys have the same `order`.
fn runs<K: Copy, O: Ord>(
    mut paths: Vec<Listed<K>>,
    order: impl Fn(K) -> O,
    mut each: impl FnMut(K, Prefixes),
) {
    let key = |&(key, prefix, path_id): &Listed<K>| {
        (order(key), Family::of(&prefix) as u8, path_id.is_some())
    };
    paths.sort_by_key(key);
    for run in paths.chunk_by(|a, b| key(a) == key(b)) {
        if let Some(prefixes) =
            Prefixes::of(run.iter().map(|&(_, prefix, path_id)| (prefix, path_id)))
        {
            each(run[0].0, prefixes);
        }
    }
}

impl Stages {
    /// What `sessions` have sent, and have been sent, of the prefixes with these `ids`.
    pub(in crate::speaker) fn runs(
        &self,
        ids: Range<usize>,
        sessions: &HashMap<SessionId, NeighborId>,
    ) -> Vec<Run> {
        let (rib, groups, mut all) = (&self.rib, self.export.groups(), Vec::new());
        let prefixes = || {
            ids.clone()
                .map(PrefixId::new)
                .filter(|&id| rib.table().is_in_use(id))
                .map(|id| (id, rib.table().prefix(id)))
        };

        let received = prefixes().flat_map(|(id, prefix)| {
            rib.held_paths(id)
                .map(move |it| (it.path, prefix, it.path_id))
        });
        let is_sound = |(path, ..): &Listed<crate::rib::Received>| {
            rib.attributes()[path.attributes].stage == Stage::Received
        };
        runs(
            received.filter(is_sound).collect(),
            |path| (path.attributes.index(), path.since),
            |path, prefixes| {
                if let Some((&neighbor, next_hop)) = sessions
                    .get(&SessionId(path.source))
                    .zip(rib.next_hop(path.attributes))
                {
                    let attributes =
                        Bytes::copy_from_slice(rib.encoded(path.attributes).as_bytes());
                    all.push(Run {
                        neighbor,
                        flow: Flow::Received {
                            next_hop,
                            since: path.since,
                        },
                        attributes,
                        prefixes,
                    });
                }
            },
        );

        for (&SessionId(source), &neighbor) in sessions {
            let Some(rib_out) = self.export.rib_out(source).filter(|it| it.advertised() > 0) else {
                continue;
            };
            let numbered = rib.sources()[source].peering.add_path.send;
            let sent = prefixes().flat_map(|(id, prefix)| {
                let is_numbered = numbered.contains(Family::of(&prefix));
                (1..)
                    .zip(rib_out.sent_paths(id))
                    .filter_map(move |(path_id, export)| {
                        Some((export?, prefix, is_numbered.then_some(path_id)))
                    })
            });
            runs(
                sent.collect(),
                |export| export.index(),
                |export, prefixes| {
                    let attributes = Bytes::copy_from_slice(groups.attributes(export).as_bytes());
                    all.push(Run {
                        neighbor,
                        flow: Flow::Sent(groups.next_hop(export)),
                        attributes,
                        prefixes,
                    });
                },
            );
        }
        all
    }

    pub(in crate::speaker) fn inherit(
        &mut self,
        SessionId(source): SessionId,
        Run {
            flow,
            attributes,
            prefixes,
            ..
        }: &Run,
    ) {
        match *flow {
            Flow::Received { next_hop, since } => {
                let attributes = EncodedAttributes::borrowed(attributes).decode();
                let mut rib_in = AdjRibIn {
                    wall_clock: since,
                    is_inherited: true,
                    ..self.rib_in(source)
                };
                rib_in.announce_all(Stage::Received, &attributes, Some(next_hop), prefixes);
            }
            Flow::Sent(next_hop) => {
                let paths = prefixes.with_path_ids().map(|(prefix, path_id)| {
                    (self.rib.id_of(prefix), Family::of(&prefix), path_id)
                });
                self.export
                    .inherit_sent(source, next_hop, attributes, paths);
            }
        }
    }
}

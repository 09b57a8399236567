//! One peer's routes with their attributes, for replaying to a router.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use ipnet::IpNet;
use pbgp_files::Input;
use pbgp_wire::{Codec, NextHop, PathAttributes};

use super::{Contents, Event, Peer, read_events};
use crate::{CutOff, Fault, ReadError, Warning};

/// A route as its peer announced it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Route {
    /// The destination.
    pub prefix: IpNet,
    /// Absent for the dumping router's own routes.
    pub next_hop: Option<NextHop>,
    /// Equal attributes are one allocation, so routes can be grouped by pointer.
    pub attributes: Arc<PathAttributes>,
}

/// What one peer of an MRT file sent.
#[derive(Debug, Clone)]
pub struct Feed {
    /// The peer.
    pub peer: Peer,
    /// Its routes at the end of the file, in address order. Of several paths to a prefix, the one
    /// with the lowest add-path identifier. Routes that RFC 7606 treats as withdrawn are left out.
    pub routes: Vec<Route>,
    /// The UPDATEs of its last session, whole and in order. A table dump has none.
    pub updates: Vec<Bytes>,
    /// How `updates` are encoded.
    pub codec: Codec,
    /// What was passed over. Callers should show these.
    pub warnings: Vec<Warning>,
}

impl Feed {
    /// The feed of the peer that has most routes at the end. Reads the file twice.
    pub fn load(path: impl AsRef<Path>, cut_off: CutOff) -> Result<Self, ReadError> {
        let input = Input::open(&path)?;
        let name = input.name().to_owned();
        let peers = Contents::read(input, cut_off)?.peers;
        match peers.into_iter().max_by_key(|&(_, routes)| routes) {
            Some((peer, 1..)) => Self::read(Input::open(&path)?, peer, cut_off),
            _ => Err(ReadError::new(&name, Fault::NoRoutesStand)),
        }
    }

    /// The feed of `peer`.
    pub fn read(input: Input, peer: Peer, cut_off: CutOff) -> Result<Self, ReadError> {
        let mut feed = Self::read_every_path(input, peer, cut_off)?;
        feed.routes.dedup_by_key(|route| route.prefix);
        Ok(feed)
    }

    /// The same, but `routes` has all of a prefix's paths, by their add-path identifiers.
    pub fn read_every_path(input: Input, peer: Peer, cut_off: CutOff) -> Result<Self, ReadError> {
        let mut paths = BTreeMap::new();
        let mut updates = Vec::new();
        let mut session_codec = Codec::default();
        let mut known = HashSet::<Arc<PathAttributes>>::new();
        let mut share = |attributes: PathAttributes| {
            known.get(&attributes).cloned().unwrap_or_else(|| {
                let shared = Arc::new(attributes);
                known.insert(shared.clone());
                shared
            })
        };
        let key = |(prefix, path_id): (IpNet, Option<u32>)| (prefix, path_id.unwrap_or(0));

        let warnings = read_events(input, cut_off, |event| {
            match event {
                Event::Rib(prefix, entries) => {
                    for entry in entries.iter().filter(|entry| entry.peer == peer) {
                        let (attributes, next_hop) =
                            entry.attributes().map_err(|error| error.to_string())?;
                        paths.insert(key((prefix, entry.path_id)), (next_hop, share(attributes)));
                    }
                }
                Event::Update {
                    peer: sender,
                    logged,
                    message,
                } if sender == peer => {
                    let update = &logged.update;
                    for path in update
                        .withdrawn
                        .iter()
                        .chain(&logged.refused)
                        .flat_map(|list| list.with_path_ids())
                    {
                        paths.remove(&key(path));
                    }
                    let attributes = share(update.attributes.clone());
                    for announced in &update.announced {
                        let route = (Some(announced.next_hop), &attributes);
                        paths.extend(
                            announced
                                .prefixes
                                .with_path_ids()
                                .map(|path| (key(path), (route.0, route.1.clone()))),
                        );
                        session_codec = logged.codec;
                    }
                    updates.push(message);
                }
                Event::StateChange(change) if change.peer == peer && change.ends_session() => {
                    paths.clear();
                    updates.clear();
                }
                Event::Update { .. } | Event::StateChange(_) => {}
            }
            Ok(())
        })?;

        let route = |((prefix, _), (next_hop, attributes))| Route {
            prefix,
            next_hop,
            attributes,
        };
        Ok(Self {
            peer,
            routes: paths.into_iter().map(route).collect(),
            updates,
            codec: session_codec,
            warnings,
        })
    }
}

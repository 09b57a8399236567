//! The prefixes that any peer has a route to.
//!
//! A collector's dump holds a million prefixes from each of a hundred peers. So a peer's routes
//! are one bit for each prefix, and attributes are decoded once for a prefix, for its origin.

use hashbrown::{HashMap, HashSet};
use ipnet::IpNet;
use pbgp_files::Input;
use pbgp_wire::PathAttributes;

use super::{Event, Peer, read_events};
use crate::{CutOff, Fault, MAX_PREFIXES, ReadError, Table};

/// The most peers in one file.
pub const MAX_PEERS: usize = 10_000;

/// What an MRT file holds, counted as `bgpdump -m` prints it: one for each prefix and path.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    /// Routes in table dumps.
    pub table_routes: u64,
    /// Routes announced by UPDATEs.
    pub announcements: u64,
    /// Routes withdrawn by UPDATEs.
    pub withdrawals: u64,
    /// Changes of session state.
    pub state_changes: u64,
    /// Distinct IPv4 prefixes named anywhere, standing or not.
    pub ipv4_prefixes_seen: u64,
    /// The same for IPv6.
    pub ipv6_prefixes_seen: u64,
}

/// An MRT file, read to its end.
#[derive(Debug, Clone)]
pub struct Contents {
    /// The prefixes that stand at the end, with the file's warnings.
    pub table: Table,
    /// Every peer that the file has a route or a state change of, in address order, and how many
    /// routes it has at the end.
    pub peers: Vec<(Peer, usize)>,
    /// What the file holds.
    pub counts: Counts,
}

impl Contents {
    /// Reads a whole file.
    pub fn read(input: Input, cut_off: CutOff) -> Result<Self, ReadError> {
        let mut state = State::default();
        let warnings = read_events(input, cut_off, |event| state.apply(event))?;

        let mut standing = Bits::default();
        for routes in state.peers.values() {
            standing.add_all(&routes.plain);
            routes
                .paths
                .iter()
                .for_each(|&(id, _)| standing.set(id, true));
        }
        let routes = state.ids.into_iter().filter(|&(_, id)| standing.get(id));
        let routes = routes
            .map(|(prefix, id)| (prefix, state.origins[id as usize]))
            .collect();
        let mut peers: Vec<_> = state
            .peers
            .iter()
            .map(|(&peer, routes)| (peer, routes.plain.count() + routes.paths.len()))
            .collect();
        peers.sort_unstable();
        Ok(Self {
            table: Table::from_routes(routes, warnings),
            peers,
            counts: state.counts,
        })
    }
}

#[derive(Default)]
struct State {
    ids: HashMap<IpNet, u32>,
    /// By prefix id; 0 where unknown.
    origins: Vec<u32>,
    peers: HashMap<Peer, PeerRoutes>,
    counts: Counts,
}

#[derive(Default)]
struct PeerRoutes {
    plain: Bits,
    /// Prefix ids with add-path identifiers other than 0, which dumps give to plain routes.
    paths: HashSet<(u32, u32)>,
}

impl State {
    fn apply(&mut self, event: Event<'_>) -> Result<(), String> {
        match event {
            Event::Rib(prefix, entries) => {
                let id = self.id(prefix)?;
                for entry in entries {
                    self.peer(entry.peer)?.set(id, entry.path_id, true);
                    if self.origins[id as usize] == 0 {
                        self.origins[id as usize] = entry
                            .attributes()
                            .map_or(0, |(attributes, _)| origin(&attributes));
                    }
                }
                self.counts.table_routes += entries.len() as u64;
            }
            Event::Update { peer, logged, .. } => {
                let update = &logged.update;
                for (prefix, path_id) in update
                    .withdrawn
                    .iter()
                    .flat_map(|list| list.with_path_ids())
                {
                    let id = self.id(prefix)?;
                    self.peer(peer)?.set(id, path_id, false);
                    self.counts.withdrawals += 1;
                }
                let origin = origin(&update.attributes);
                // A faulty attribute does not make its prefix any less a destination of traffic.
                let announced = update.announced.iter().map(|list| &list.prefixes);
                for (prefix, path_id) in announced
                    .chain(&logged.refused)
                    .flat_map(|list| list.with_path_ids())
                {
                    let id = self.id(prefix)?;
                    self.peer(peer)?.set(id, path_id, true);
                    self.origins[id as usize] = origin;
                    self.counts.announcements += 1;
                }
            }
            Event::StateChange(change) => {
                let routes = self.peer(change.peer)?;
                if change.ends_session() {
                    *routes = PeerRoutes::default();
                }
                self.counts.state_changes += 1;
            }
        }
        Ok(())
    }

    fn id(&mut self, prefix: IpNet) -> Result<u32, String> {
        if self.origins.len() > MAX_PREFIXES {
            return Err(Fault::TooManyPrefixes.to_string());
        }
        Ok(*self.ids.entry(prefix).or_insert_with(|| {
            match prefix {
                IpNet::V4(_) => self.counts.ipv4_prefixes_seen += 1,
                IpNet::V6(_) => self.counts.ipv6_prefixes_seen += 1,
            }
            self.origins.push(0);
            self.origins.len() as u32 - 1
        }))
    }

    fn peer(&mut self, peer: Peer) -> Result<&mut PeerRoutes, String> {
        if self.peers.len() > MAX_PEERS {
            return Err(format!("more peers than the limit of {MAX_PEERS}"));
        }
        Ok(self.peers.entry(peer).or_default())
    }
}

fn origin(attributes: &PathAttributes) -> u32 {
    attributes.as_path.origin_asn().map_or(0, |asn| asn.0)
}

impl PeerRoutes {
    fn set(&mut self, id: u32, path_id: Option<u32>, stands: bool) {
        match path_id {
            None | Some(0) => self.plain.set(id, stands),
            Some(path_id) if stands => _ = self.paths.insert((id, path_id)),
            Some(path_id) => _ = self.paths.remove(&(id, path_id)),
        }
    }
}

/// A set of prefix ids.
#[derive(Default)]
struct Bits(Vec<u64>);

impl Bits {
    fn get(&self, id: u32) -> bool {
        self.0
            .get(id as usize / 64)
            .is_some_and(|word| word >> (id % 64) & 1 == 1)
    }

    fn set(&mut self, id: u32, value: bool) {
        let (word, bit) = (id as usize / 64, id % 64);
        self.0.resize(self.0.len().max(word + 1), 0);
        self.0[word] = self.0[word] & !(1 << bit) | u64::from(value) << bit;
    }

    fn add_all(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        self.0
            .iter_mut()
            .zip(&other.0)
            .for_each(|(word, other)| *word |= other);
    }

    fn count(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }
}

//! Stored routes as Route Monitoring messages.

use std::collections::HashMap;
use std::time::{SystemTime, UNIX_EPOCH};

use ipnet::IpNet;
use pbgp_engine::{PathKey, ReceivedPath, Sender};
use pbgp_wire::bmp::{Peer, Rib};
use pbgp_wire::{
    EncodedAttributes, Family, NextHop, NumberedPrefix, write_announcements, write_withdrawals,
};

/// What the prefixes of one message have in common.
#[derive(PartialEq, Eq, Hash)]
struct Alike {
    sender: Option<Sender>,
    family: Family,
    /// `None` for withdrawals.
    route: Option<(SystemTime, NextHop, EncodedAttributes)>,
}

#[derive(Default)]
struct Prefixes {
    plain: Vec<IpNet>,
    numbered: Vec<NumberedPrefix>,
}

/// News of one table. It says one thing of each route, so its order does not matter.
pub struct Report {
    rib: Rib,
    lists: HashMap<Alike, Prefixes>,
}

impl Report {
    pub fn new(rib: Rib) -> Self {
        Self {
            rib,
            lists: HashMap::new(),
        }
    }

    /// A path that no UPDATE can hold is withdrawn.
    pub fn announce(&mut self, prefix: IpNet, path: ReceivedPath) {
        let unspecified = IpNet::new_assert(prefix.addr(), 0).network();
        let next_hop = path.next_hop.unwrap_or(unspecified.into());
        let fits = path
            .attributes
            .fit_extended(next_hop, &NumberedPrefix { prefix, path_id: 0 });
        let route = fits.then_some((path.received, next_hop, path.attributes));
        self.add(
            path.sender,
            PathKey {
                prefix,
                path_id: path.path_id,
            },
            route,
        );
    }

    pub fn withdraw(&mut self, sender: Option<Sender>, key: PathKey) {
        self.add(sender, key, None);
    }

    fn add(
        &mut self,
        sender: Option<Sender>,
        key: PathKey,
        route: Option<(SystemTime, NextHop, EncodedAttributes)>,
    ) {
        let PathKey { prefix, path_id } = key;
        let alike = Alike {
            sender: sender.filter(|_| self.rib != Rib::Local),
            family: Family::of(&prefix),
            route,
        };
        let list = self.lists.entry(alike).or_default();
        match path_id {
            None => list.plain.push(prefix),
            Some(path_id) => list.numbered.push(NumberedPrefix { prefix, path_id }),
        }
    }

    /// `peer_of` gives a sender's header, with the time for routes that have none of their own, and
    /// whether its prefixes of a family have path identifiers. A sender that it does not know is
    /// left out, as are routes of the other kind, which an earlier session has left.
    pub fn write(
        self,
        out: &mut Vec<u8>,
        peer_of: impl Fn(Option<Sender>, Family) -> Option<(Peer, bool)>,
    ) {
        let mut updates = Vec::new();
        for (
            Alike {
                sender,
                family,
                route,
            },
            Prefixes { plain, numbered },
        ) in self.lists
        {
            let Some((mut peer, has_path_ids)) = peer_of(sender, family) else {
                continue;
            };
            updates.clear();
            match (&route, has_path_ids) {
                (None, false) => write_withdrawals(&mut updates, &plain),
                (None, true) => write_withdrawals(&mut updates, &numbered),
                (Some((_, hop, attributes)), false) => {
                    write_announcements(&mut updates, attributes, *hop, &plain)
                }
                (Some((_, hop, attributes)), true) => {
                    write_announcements(&mut updates, attributes, *hop, &numbered)
                }
            };
            if let Some((received, ..)) = route.filter(|(time, ..)| *time != UNIX_EPOCH) {
                peer.time = received;
            }
            peer.write_updates(out, &updates);
        }
    }
}

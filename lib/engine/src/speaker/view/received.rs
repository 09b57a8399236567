//! The Adj-RIBs-In and the Loc-RIB in wire form. This runs no policy and decodes nothing.

use std::net::IpAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ipnet::IpNet;
use pbgp_wire::bmp::Rib;
use pbgp_wire::{EncodedAttributes, NextHop};

use super::View;
use crate::config::Peering;
use crate::nexthop::{InterfaceIndex, is_link_local};
use crate::rib::{Held, SourceKind};
use crate::store::PrefixId;

/// Whom a path came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sender {
    /// The neighbor's address.
    pub address: IpAddr,
    /// Only for a link-local address.
    pub link: Option<InterfaceIndex>,
}

impl Sender {
    /// The neighbor at `address`, on `link`.
    pub fn new(address: IpAddr, link: Option<InterfaceIndex>) -> Self {
        Self {
            address,
            link: link.filter(|_| is_link_local(address)),
        }
    }

    /// The neighbor of a session.
    pub fn of(peering: &Peering) -> Self {
        Self::new(peering.address, peering.interface)
    }
}

/// One path, as it stands in one table. One that is not accepted is always as it was received.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReceivedPath {
    /// `None` if this router originates it.
    pub sender: Option<Sender>,
    /// Its identifier, if it came with one (RFC 7911).
    pub path_id: Option<u32>,
    /// When it arrived.
    pub received: SystemTime,
    /// Whether the import policy has let it in.
    pub is_accepted: bool,
    /// Whether it has not been announced again since its neighbor restarted or began a refresh.
    pub is_stale: bool,
    /// `None` if this router originates it.
    pub next_hop: Option<NextHop>,
    /// With four-byte AS numbers.
    pub attributes: EncodedAttributes,
}

impl View<'_> {
    /// Every known prefix after `prefix` in address order, with its paths in `rib`, the best first.
    pub fn received_after(
        &self,
        rib: Rib,
        prefix: Option<IpNet>,
    ) -> impl Iterator<Item = (IpNet, Vec<ReceivedPath>)> {
        let ids = self.rib.table().after(prefix);
        ids.map(move |id| (self.rib.table().prefix(id), self.paths_in(rib, id, None)))
    }

    /// The paths to `prefix` in `rib`: all of them, or those `from` one neighbor.
    pub fn received_to(&self, rib: Rib, prefix: &IpNet, from: Option<Sender>) -> Vec<ReceivedPath> {
        let id = self.rib.table().find(prefix);
        id.map(|id| self.paths_in(rib, id, from))
            .unwrap_or_default()
    }

    fn paths_in(&self, table: Rib, id: PrefixId, from: Option<Sender>) -> Vec<ReceivedPath> {
        let (rib, best, mut paths) = (self.rib, self.rib.table()[id].best, Vec::new());
        let describe = |source, attributes| {
            let source = &rib.sources()[source];
            ReceivedPath {
                sender: (source.kind != SourceKind::Local).then(|| Sender::of(&source.peering)),
                path_id: None,
                received: UNIX_EPOCH,
                is_accepted: true,
                is_stale: false,
                next_hop: rib
                    .next_hop(attributes)
                    .filter(|_| source.kind != SourceKind::Local),
                attributes: rib.encoded(attributes).into_owned(),
            }
        };
        if table == Rib::Local {
            return Vec::from_iter(best.map(|best| describe(best.source, best.attributes)));
        }
        for Held {
            path,
            path_id,
            is_stale,
        } in rib.held_paths(id)
        {
            if path.is_dropped()
                || from.is_some_and(|from| from != Sender::of(&rib.sources()[path.source].peering))
            {
                continue;
            }
            let accepted = path.accepted().filter(|_| table == Rib::PostPolicy);
            let attributes = accepted.map_or(path.attributes, |accepted| accepted.attributes);
            let received = ReceivedPath {
                path_id,
                received: UNIX_EPOCH + Duration::from_secs(path.since.into()),
                is_accepted: path.accepted().is_some(),
                is_stale,
                ..describe(path.source, attributes)
            };
            let is_best = best.is_some() && best == path.accepted();
            paths.insert(if is_best { 0 } else { paths.len() }, received);
        }
        paths
    }
}

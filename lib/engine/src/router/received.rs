//! The Adj-RIBs-In in wire form. Unlike a view, this runs no policy and decodes nothing.

use ipnet::IpNet;
use pbgp_wire::{EncodedAttributes, NextHop};

use super::Router;
use crate::InterfaceIndex;
use crate::rib::{Held, SourceKind};

/// One path, as its neighbor sent it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReceivedPath {
    /// Who sent it; `None` if this router originates it.
    pub neighbor: Option<std::net::IpAddr>,
    /// The link shared with the sender.
    pub interface: Option<InterfaceIndex>,
    /// Its identifier, if it came with one (RFC 7911).
    pub path_id: Option<u32>,
    /// Whether the import policy has let it in.
    pub is_accepted: bool,
    /// Whether it has not been announced again since its neighbor restarted or began a refresh.
    pub is_stale: bool,
    /// `None` if this router originates it.
    pub next_hop: Option<NextHop>,
    /// With four-byte AS numbers.
    pub attributes: EncodedAttributes,
}

impl Router {
    /// Every known prefix after `prefix` in address order, with its paths, if any, the best first.
    pub fn received_after(
        &self,
        prefix: Option<IpNet>,
    ) -> impl Iterator<Item = (IpNet, Vec<ReceivedPath>)> {
        let rib = &self.rib;
        rib.table.after(prefix).map(move |id| {
            let (entry, mut paths) = (&rib.table[id], Vec::new());
            for Held {
                path,
                path_id,
                is_stale,
            } in rib.held_paths(id)
            {
                let source = &rib.sources[path.source];
                let is_best = entry.best.is_some() && entry.best == path.accepted();
                let received = ReceivedPath {
                    neighbor: (source.kind != SourceKind::Local).then_some(source.peering.address),
                    interface: source.peering.interface,
                    is_accepted: path.accepted().is_some(),
                    path_id,
                    is_stale,
                    next_hop: rib.next_hop(path.attributes),
                    attributes: rib.encoded(path.attributes).into_owned(),
                };
                paths.insert(if is_best { 0 } else { paths.len() }, received);
            }
            (self.rib.table.prefix_of(entry), paths)
        })
    }
}

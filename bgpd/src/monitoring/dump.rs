//! The table in MRT, for `pbgpctl dump mrt`.

use std::collections::HashMap;
use std::io;
use std::net::Ipv4Addr;
use std::time::SystemTime;

use pbgp_engine::{InterfaceIndex, ReceivedPath, Sender};
use pbgp_wire::bmp::Rib;
use pbgp_wire::mrt::{DumpedRoute, Peer, TableDump};

use super::pages::Pages;
use crate::routing::RoutingHandle;
use crate::snapshot::Snapshot;

pub struct Dump<'a> {
    pages: Pages<'a>,
    /// Places in the index. The router itself has the first.
    peers: HashMap<Sender, u16>,
    writer: TableDump,
    with_filtered: bool,
    unsent: Vec<u8>,
}

impl<'a> Dump<'a> {
    pub fn new(snapshot: &Snapshot, routing: &'a RoutingHandle, with_filtered: bool) -> Self {
        let router = &snapshot.router;
        let itself = Peer {
            address: Ipv4Addr::UNSPECIFIED.into(),
            asn: router.asn,
        };
        let (mut index, mut peers) = (vec![(itself, router.router_id)], HashMap::new());
        for ((config, status), place) in snapshot.neighbors.iter().zip(1..u16::MAX) {
            let (address, interface) = (config.key.address, config.key.interface.as_deref());
            let link = interface.and_then(|name| nix::net::if_::if_nametoindex(name).ok());
            let router_id = status
                .agreement
                .as_ref()
                .map(|agreement| agreement.router_id);
            let peer = Peer {
                address,
                asn: status.asn(config),
            };
            index.push((peer, router_id.unwrap_or(Ipv4Addr::UNSPECIFIED)));
            peers.insert(Sender::new(address, link.map(InterfaceIndex)), place);
        }
        let mut unsent = Vec::new();
        Self {
            pages: Pages::new(routing, Rib::PrePolicy),
            peers,
            writer: TableDump::begin(&mut unsent, SystemTime::now(), router.router_id, &index),
            with_filtered,
            unsent,
        }
    }

    /// The next records. There is always something, until the end.
    pub async fn next(&mut self) -> io::Result<Option<Vec<u8>>> {
        while self.unsent.is_empty() {
            let Some(page) = self.pages.next().await? else {
                return Ok(None);
            };
            for (prefix, paths) in page {
                let routes: Vec<_> = paths
                    .into_iter()
                    .filter_map(|path| self.route(path))
                    .collect();
                self.writer.write_prefix(&mut self.unsent, &prefix, &routes);
            }
        }
        Ok(Some(std::mem::take(&mut self.unsent)))
    }

    fn route(&self, path: ReceivedPath) -> Option<DumpedRoute> {
        if !path.is_accepted && !self.with_filtered {
            return None;
        }
        Some(DumpedRoute {
            // A neighbor added since the dump began is not in its index.
            peer: path
                .sender
                .map_or(Some(0), |sender| self.peers.get(&sender).copied())?,
            path_id: path.path_id,
            received: path.received,
            attributes: path.attributes,
            next_hop: path.next_hop,
        })
    }
}

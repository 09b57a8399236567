//! Writing BGP4MP_ET and TABLE_DUMP_V2 records.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::{BufMut, Bytes};
use ipnet::IpNet;

use super::{BGP4MP_ET, Peer, TABLE_DUMP_V2};
use crate::attributes::flags;
use crate::message::write_long_field;
use crate::{
    AfiSafi, AsnWidth, AttributeCode, Codec, EncodedAttributes, Families, Family, HEADER_LEN,
    NextHop, Update, prefixes,
};

/// Writes the records of one session.
#[derive(Clone, Copy, Debug)]
pub struct SessionLog {
    /// The neighbor.
    pub peer: Peer,
    /// Our end, of the same family.
    pub local: Peer,
    /// The width of AS numbers in its messages.
    pub asn_width: AsnWidth,
    /// The families whose prefixes come with path identifiers.
    pub add_path: Families,
}

impl SessionLog {
    /// Appends a whole message that the neighbor sent.
    pub fn write_message(&self, out: &mut Vec<u8>, time: SystemTime, message: &[u8]) {
        let subtype = match (self.asn_width, self.has_path_ids(message)) {
            (AsnWidth::Two, false) => 1,
            (AsnWidth::Four, false) => 4,
            (AsnWidth::Two, true) => 8,
            (AsnWidth::Four, true) => 9,
        };
        self.write(out, time, subtype, self.asn_width, message);
    }

    /// Add-path is agreed for each family, but a subtype speaks of one message (RFC 8050).
    fn has_path_ids(&self, message: &[u8]) -> bool {
        if self.add_path == Families::NONE || self.add_path == Families::ALL {
            return self.add_path == Families::ALL;
        }
        let codec = Codec {
            asn_width: self.asn_width,
            add_path: self.add_path,
            ..Codec::default()
        };
        let body = Bytes::copy_from_slice(message.get(HEADER_LEN..).unwrap_or_default());
        Update::decode(&body, &codec).map_or(true, |update| {
            let announced = update.announced.iter().map(|announced| &announced.prefixes);
            let mut lists = announced.chain(&update.withdrawn);
            lists.any(|list| self.add_path.contains(list.family()))
        })
    }

    /// Appends a move between two states, numbered as in [`StateChange`](super::StateChange).
    pub fn write_state_change(&self, out: &mut Vec<u8>, time: SystemTime, old: u16, new: u16) {
        const STATE_CHANGE_AS4: u16 = 5;
        let states = [old, new].map(u16::to_be_bytes);
        self.write(
            out,
            time,
            STATE_CHANGE_AS4,
            AsnWidth::Four,
            states.as_flattened(),
        );
    }

    fn write(
        &self,
        out: &mut Vec<u8>,
        time: SystemTime,
        subtype: u16,
        width: AsnWidth,
        rest: &[u8],
    ) {
        write_record(out, time, BGP4MP_ET, subtype, |out| {
            out.put_u32(
                time.duration_since(UNIX_EPOCH)
                    .unwrap_or_default()
                    .subsec_micros(),
            );
            width.write(self.peer.asn, out);
            width.write(self.local.asn, out);
            out.put_u16(0); // interface
            out.put_u16(AfiSafi::from(Family::of(&self.peer.address.into())).afi);
            write_address(out, self.peer.address);
            write_address(out, self.local.address);
            out.put_slice(rest);
        });
    }
}

/// One route for [`TableDump::write_prefix`].
#[derive(Clone, Debug)]
pub struct DumpedRoute {
    /// The place of its sender among the dump's peers.
    pub peer: u16,
    /// Its identifier, if it came with one.
    pub path_id: Option<u32>,
    /// Encoded with four-byte AS numbers.
    pub attributes: EncodedAttributes,
    /// A router's own routes have none.
    pub next_hop: Option<NextHop>,
    /// When it arrived.
    pub received: SystemTime,
}

/// Writes a table dump, a prefix at a time.
#[derive(Debug)]
pub struct TableDump {
    time: SystemTime,
    sequence: u32,
}

impl TableDump {
    /// Appends the index of `peers`, each with its BGP identifier. It holds the first 65,535.
    pub fn begin(
        out: &mut Vec<u8>,
        time: SystemTime,
        router_id: Ipv4Addr,
        peers: &[(Peer, Ipv4Addr)],
    ) -> Self {
        const PEER_INDEX_TABLE: u16 = 1;
        const FOUR_BYTE_AS: u8 = 2;
        let peers = &peers[..peers.len().min(u16::MAX.into())];
        write_record(out, time, TABLE_DUMP_V2, PEER_INDEX_TABLE, |out| {
            out.put_u32(router_id.into());
            out.put_u16(0); // the length of the view's name
            out.put_u16(peers.len() as u16);
            for &(peer, router_id) in peers {
                out.put_u8(FOUR_BYTE_AS | u8::from(peer.address.is_ipv6()));
                out.put_u32(router_id.into());
                write_address(out, peer.address);
                out.put_u32(peer.asn.0);
            }
        });
        Self { time, sequence: 0 }
    }

    /// Appends those routes of `prefix` that the format can hold. The ones with path identifiers
    /// have a record of their own (RFC 8050). That of the first route comes first.
    pub fn write_prefix(&mut self, out: &mut Vec<u8>, prefix: &IpNet, routes: &[DumpedRoute]) {
        let first_has_id = routes.first().is_some_and(|first| first.path_id.is_some());
        for with_ids in [first_has_id, !first_has_id] {
            self.write_routes(out, prefix, routes, with_ids);
        }
    }

    fn write_routes(
        &mut self,
        out: &mut Vec<u8>,
        prefix: &IpNet,
        routes: &[DumpedRoute],
        with_ids: bool,
    ) {
        const LONGEST_NEXT_HOP: usize = 36;
        let fits = |route: &&DumpedRoute| {
            route.path_id.is_some() == with_ids
                && route.attributes.as_bytes().len() + LONGEST_NEXT_HOP <= u16::MAX.into()
        };
        let routes = routes.iter().filter(fits).take(u16::MAX.into());
        let count = routes.clone().count() as u16;
        if count == 0 {
            return;
        }
        let subtype = match (Family::of(prefix), with_ids) {
            (Family::Ipv4, false) => 2,
            (Family::Ipv6, false) => 4,
            (Family::Ipv4, true) => 8,
            (Family::Ipv6, true) => 10,
        };
        write_record(out, self.time, TABLE_DUMP_V2, subtype, |out| {
            out.put_u32(self.sequence);
            prefixes::write(prefix, out);
            out.put_u16(count);
            for route in routes {
                out.put_u16(route.peer);
                out.put_u32(seconds(route.received));
                route.path_id.inspect(|&id| out.put_u32(id));
                write_long_field(out, |out| {
                    let (before, after) = route.attributes.around_next_hop();
                    out.put_slice(before);
                    route
                        .next_hop
                        .inspect(|&next_hop| write_next_hop(out, next_hop));
                    out.put_slice(after);
                });
            }
        });
        self.sequence = self.sequence.wrapping_add(1);
    }
}

fn write_next_hop(out: &mut Vec<u8>, next_hop: NextHop) {
    match next_hop {
        NextHop::V4(address) => {
            out.put_slice(&[flags::WELL_KNOWN, AttributeCode::NEXT_HOP.0, 4]);
            out.put_u32(address.into());
        }
        // RFC 6396 section 4.3.4 keeps only the next hop of MP_REACH_NLRI.
        NextHop::V6 {
            address,
            link_local,
        } => {
            let len = if link_local.is_some() { 32 } else { 16 };
            out.put_slice(&[
                flags::OPTIONAL,
                AttributeCode::MP_REACH_NLRI.0,
                len + 1,
                len,
            ]);
            for address in std::iter::once(address).chain(link_local) {
                out.put_u128(address.into());
            }
        }
    }
}

fn write_record(
    out: &mut Vec<u8>,
    time: SystemTime,
    kind: u16,
    subtype: u16,
    body: impl FnOnce(&mut Vec<u8>),
) {
    out.put_u32(seconds(time));
    out.put_u16(kind);
    out.put_u16(subtype);
    out.put_u32(0);
    let start = out.len();
    body(out);
    let len = (out.len() - start) as u32;
    out[start - 4..start].copy_from_slice(&len.to_be_bytes());
}

fn seconds(time: SystemTime) -> u32 {
    time.duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs() as u32
}

fn write_address(out: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => out.put_u32(address.into()),
        IpAddr::V6(address) => out.put_u128(address.into()),
    }
}

//! Writing UPDATEs.
//!
//! As RFC 7606 section 5.1 asks, a message holds one list of prefixes, and a multiprotocol
//! attribute comes first.

use bytes::BufMut;
use ipnet::IpNet;

use crate::attributes::flags;
use crate::message::{write_long_field, write_message};
use crate::{
    AfiSafi, AttributeCode as Code, EncodedAttributes, Family, HEADER_LEN,
    MAX_EXTENDED_MESSAGE_LEN, MAX_MESSAGE_LEN, MessageKind, NextHop, Nlri, prefixes,
};

/// What is left of a message after its header and two length fields.
const ROOM: usize = MAX_MESSAGE_LEN - HEADER_LEN - 4;
const EXTENDED_ROOM: usize = MAX_EXTENDED_MESSAGE_LEN - HEADER_LEN - 4;
/// Attribute header, AFI and SAFI.
const MULTIPROTOCOL_HEADER_LEN: usize = 7;

impl<Storage: AsRef<[u8]>> EncodedAttributes<Storage> {
    /// Whether one UPDATE can hold these attributes, `next_hop` and `prefix`.
    #[inline]
    pub fn fit_with(&self, next_hop: NextHop, prefix: &impl Nlri) -> bool {
        prefixes::encoded_len(prefix) <= self.room_for_prefixes(next_hop, ROOM)
    }

    /// Whether one extended message (RFC 8654) can hold them.
    #[inline]
    pub fn fit_extended(&self, next_hop: NextHop, prefix: &impl Nlri) -> bool {
        prefixes::encoded_len(prefix) <= self.room_for_prefixes(next_hop, EXTENDED_ROOM)
    }

    #[inline]
    fn room_for_prefixes(&self, next_hop: NextHop, room: usize) -> usize {
        let next_hop_len = match next_hop {
            NextHop::V4(_) => 7,
            NextHop::V6 { link_local, .. } => {
                MULTIPROTOCOL_HEADER_LEN + 2 + if link_local.is_some() { 32 } else { 16 }
            }
        };
        room.saturating_sub(self.as_bytes().len() + next_hop_len)
    }
}

/// Appends UPDATEs that announce `prefixes` in order, and returns how many messages that took.
///
/// The prefixes must be of one family, and IPv4 if the next hop is. A message is an extended one
/// only if its first prefix does not [fit](EncodedAttributes::fit_with) otherwise, so leave such
/// prefixes out for a neighbor that takes none. Writing stops at one that fits in no message.
pub fn write_announcements<N: Nlri>(
    out: &mut Vec<u8>,
    attributes: &EncodedAttributes<impl AsRef<[u8]>>,
    next_hop: NextHop,
    prefixes: &[N],
) -> usize {
    let room = |first: &N| match attributes.fit_with(next_hop, first) {
        true => attributes.room_for_prefixes(next_hop, ROOM),
        false => attributes.room_for_prefixes(next_hop, EXTENDED_ROOM),
    };
    write_updates(out, prefixes, room, |out, prefixes| {
        out.put_u16(0);
        match next_hop {
            NextHop::V4(address) => {
                let (before, after) = attributes.around_next_hop();
                write_long_field(out, |out| {
                    out.extend_from_slice(before);
                    out.extend_from_slice(&[flags::WELL_KNOWN, Code::NEXT_HOP.0, 4]);
                    out.extend_from_slice(&address.octets());
                    out.extend_from_slice(after);
                });
                write_prefixes(out, prefixes);
            }
            NextHop::V6 {
                address,
                link_local,
            } => write_long_field(out, |out| {
                write_multiprotocol(
                    out,
                    Code::MP_REACH_NLRI,
                    Family::of(prefixes[0].prefix()),
                    |out| {
                        out.put_u8(if link_local.is_some() { 32 } else { 16 });
                        for address in std::iter::once(address).chain(link_local) {
                            out.extend_from_slice(&address.octets());
                        }
                        out.put_u8(0);
                        write_prefixes(out, prefixes);
                    },
                );
                out.extend_from_slice(attributes.as_bytes());
            }),
        }
    })
}

/// Appends UPDATEs that withdraw `prefixes` in order, and returns how many messages that took.
pub fn write_withdrawals(out: &mut Vec<u8>, prefixes: &[impl Nlri]) -> usize {
    let mut messages = 0;
    for run in prefixes.chunk_by(|a, b| Family::of(a.prefix()) == Family::of(b.prefix())) {
        let family = Family::of(run[0].prefix());
        messages += write_updates(
            out,
            run,
            |_| ROOM - MULTIPROTOCOL_HEADER_LEN,
            |out, prefixes| {
                write_withdrawal_body(out, family, prefixes);
            },
        );
    }
    messages
}

/// Appends the End-of-RIB marker of `family`: a withdrawal of nothing.
pub fn write_end_of_rib(out: &mut Vec<u8>, family: Family) {
    write_message(MessageKind::Update, out, |out| {
        write_withdrawal_body::<IpNet>(out, family, &[])
    });
}

fn write_withdrawal_body<N: Nlri>(out: &mut Vec<u8>, family: Family, prefixes: &[N]) {
    if family == Family::Ipv4 {
        write_long_field(out, |out| write_prefixes(out, prefixes));
        out.put_u16(0);
    } else {
        out.put_u16(0);
        write_long_field(out, |out| {
            write_multiprotocol(out, Code::MP_UNREACH_NLRI, family, |out| {
                write_prefixes(out, prefixes);
            });
        });
    }
}

/// Writes one UPDATE for each run of prefixes that fills the `room` given for its first.
fn write_updates<N: Nlri>(
    out: &mut Vec<u8>,
    mut prefixes: &[N],
    room: impl Fn(&N) -> usize,
    body: impl Fn(&mut Vec<u8>, &[N]),
) -> usize {
    let mut messages = 0;
    loop {
        let room = prefixes.first().map_or(0, &room);
        let mut used = 0;
        let fits = |&prefix: &&N| {
            used += prefixes::encoded_len(prefix);
            used <= room
        };
        let (run, rest) = prefixes.split_at(prefixes.iter().take_while(fits).count());
        if run.is_empty() {
            return messages;
        }
        write_message(MessageKind::Update, out, |out| body(out, run));
        messages += 1;
        prefixes = rest;
    }
}

fn write_multiprotocol(
    out: &mut Vec<u8>,
    code: Code,
    family: Family,
    content: impl FnOnce(&mut Vec<u8>),
) {
    let AfiSafi { afi, safi } = family.into();
    out.extend_from_slice(&[flags::OPTIONAL | flags::EXTENDED_LENGTH, code.0]);
    write_long_field(out, |out| {
        out.put_u16(afi);
        out.put_u8(safi);
        content(out);
    });
}

fn write_prefixes(out: &mut Vec<u8>, prefixes: &[impl Nlri]) {
    prefixes
        .iter()
        .for_each(|prefix| prefixes::write(prefix, out));
}

//! ICMP echoes (RFC 792, RFC 4443), with their IP headers.

use std::net::IpAddr;

/// Tells our echoes from the host's other ones, in the kernel's filter.
pub const IDENTIFIER: u16 = 179;
pub const REPLY_V4: u8 = 0;
pub const REPLY_V6: u8 = 129;
const REQUEST_V4: u8 = 8;
const REQUEST_V6: u8 = 128;
const ICMP: u8 = 1;
const ICMPV6: u8 = 58;
const HOP_LIMIT: u8 = 64;
const ECHO_LEN: u8 = 24;

/// What an echo carries there and back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Payload {
    /// Names its lane, and cannot be guessed by whoever is not on it.
    pub token: u64,
    /// In nanoseconds since the prober started.
    pub sent: u64,
}

/// `None` if the addresses are of two families.
pub fn request(source: IpAddr, target: IpAddr, sequence: u16, payload: Payload) -> Option<Vec<u8>> {
    let echo = |kind, pseudo_header: &[u8]| {
        let head = [
            [kind, 0],
            [0, 0],
            IDENTIFIER.to_be_bytes(),
            sequence.to_be_bytes(),
        ];
        let mut echo = [
            head.as_flattened(),
            &payload.token.to_be_bytes(),
            &payload.sent.to_be_bytes(),
        ]
        .concat();
        let sum = checksum(&[pseudo_header, &echo].concat());
        echo[2..4].copy_from_slice(&sum);
        echo
    };
    Some(match (source, target) {
        // The kernel fills in the length, the identification and the checksum of the header.
        (IpAddr::V4(source), IpAddr::V4(target)) => {
            let header = [0x45, 0, 0, 0, 0, 0, 0, 0, HOP_LIMIT, ICMP, 0, 0];
            [
                &header[..],
                &source.octets(),
                &target.octets(),
                &echo(REQUEST_V4, &[]),
            ]
            .concat()
        }
        (IpAddr::V6(source), IpAddr::V6(target)) => {
            let (header, ends) = (
                [0x60, 0, 0, 0, 0, ECHO_LEN, ICMPV6, HOP_LIMIT],
                [source.octets(), target.octets()].concat(),
            );
            let pseudo_header = [&ends[..], &[0, ECHO_LEN, 0, ICMPV6]].concat();
            [&header[..], &ends, &echo(REQUEST_V6, &pseudo_header)].concat()
        }
        _ => return None,
    })
}

/// What a reply carries. A raw socket gives an IPv4 one with its IP header, and an IPv6 one without.
pub fn read_reply(packet: &[u8], is_ipv4: bool) -> Option<Payload> {
    let header_len = if is_ipv4 {
        usize::from(packet.first()? & 0xf) * 4
    } else {
        0
    };
    let (token, rest) = packet.get(header_len + 8..)?.split_first_chunk()?;
    Some(Payload {
        token: u64::from_be_bytes(*token),
        sent: u64::from_be_bytes(*rest.first_chunk()?),
    })
}

/// Of RFC 1071, for a few bytes of even length.
fn checksum(bytes: &[u8]) -> [u8; 2] {
    let sum: u32 = (bytes.as_chunks().0.iter())
        .map(|&word| u32::from(u16::from_be_bytes(word)))
        .sum();
    let folded = (sum & 0xffff) + (sum >> 16);
    (!((folded + (folded >> 16)) as u16)).to_be_bytes()
}

//! Routes, as a hand-over carries them. Every later release must read them as they are here.
//!
//! A page is runs, one after another. A run is the session's number, a kind, flags, and the time of
//! arrival; then the next hop's addresses, the path attributes and the NLRI, each after its length.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::{Buf, BufMut, Bytes};
use pbgp_engine::{Flow, NeighborId, Run, SentNextHop};
use pbgp_wire::{Family, NextHop, Prefixes};

const RECEIVED: u8 = 0;
const SENT: u8 = 1;
const REFLECTED: u8 = 2;

const IPV6: u8 = 1;
const PATH_IDS: u8 = 2;

pub fn encode(runs: &[Run]) -> Vec<u8> {
    let (mut out, mut addresses) = (Vec::new(), Vec::new());
    for Run {
        neighbor,
        flow,
        attributes,
        prefixes,
    } in runs
    {
        let (kind, since, next_hop) = match *flow {
            Flow::Received { next_hop, since } => (RECEIVED, since, Some(next_hop)),
            Flow::Sent(SentNextHop::Own) => (SENT, 0, None),
            Flow::Sent(SentNextHop::Other(address)) => (SENT, 0, Some(address.into())),
            Flow::Sent(SentNextHop::Reflected(address)) => (REFLECTED, 0, Some(address.into())),
        };
        addresses.clear();
        match next_hop {
            Some(NextHop::V4(address)) => addresses.extend(address.octets()),
            Some(NextHop::V6 {
                address,
                link_local,
            }) => addresses.extend(
                [address]
                    .iter()
                    .chain(&link_local)
                    .flat_map(Ipv6Addr::octets),
            ),
            None => {}
        }
        let flags = (IPV6 * u8::from(prefixes.family() == Family::Ipv6))
            | (PATH_IDS * u8::from(prefixes.has_path_ids()));
        out.put_u32(neighbor.0);
        out.put_slice(&[kind, flags]);
        out.put_u32(since);
        for field in [&addresses, &attributes[..], prefixes.as_bytes()] {
            out.put_u32(field.len() as u32);
            out.put_slice(field);
        }
    }
    out
}

/// `None` if it is garbled.
pub fn decode(mut page: Bytes) -> Option<Vec<Run>> {
    std::iter::from_fn(|| page.has_remaining().then(|| decode_run(&mut page))).collect()
}

fn decode_run(page: &mut Bytes) -> Option<Run> {
    let neighbor = NeighborId(page.try_get_u32().ok()?);
    let (kind, flags, since) = (
        page.try_get_u8().ok()?,
        page.try_get_u8().ok()?,
        page.try_get_u32().ok()?,
    );
    let mut field = || {
        let len = page.try_get_u32().ok()? as usize;
        (len <= page.len()).then(|| page.split_to(len))
    };
    let (addresses, attributes, nlri) = (field()?, field()?, field()?);
    let next_hop = match addresses.as_chunks::<16>() {
        ([], []) => None,
        ([], &[a, b, c, d]) => Some(NextHop::V4(Ipv4Addr::new(a, b, c, d))),
        ([address, rest @ ..], []) => Some(NextHop::V6 {
            address: (*address).into(),
            link_local: rest.first().map(|&it| it.into()),
        }),
        _ => return None,
    };
    let address: Option<IpAddr> = next_hop.map(NextHop::address);
    let flow = match kind {
        RECEIVED => Flow::Received {
            next_hop: next_hop?,
            since,
        },
        SENT => Flow::Sent(address.map_or(SentNextHop::Own, SentNextHop::Other)),
        REFLECTED => Flow::Sent(SentNextHop::Reflected(address?)),
        _ => return None,
    };
    let family = if flags & IPV6 == 0 {
        Family::Ipv4
    } else {
        Family::Ipv6
    };
    let prefixes = Prefixes::decode(family, flags & PATH_IDS != 0, nlri)?;
    Some(Run {
        neighbor,
        flow,
        attributes,
        prefixes,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_can_be_read_and_a_cut_page_cannot() {
        let received = b"\0\0\0\x07\0\0\0\0\0\x09\0\0\0\x04\xc0\0\x02\x01\0\0\0\x04\x40\x01\x01\0\0\0\0\x02\x08\x0a";
        let sent = b"\0\0\0\x08\x01\x03\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x07\0\0\0\x02\x10\x20\x01";
        let page = Bytes::from([&received[..], sent].concat());
        let runs = decode(page.clone()).unwrap();
        let seen = Vec::from_iter(runs.iter().map(|it| {
            (
                it.neighbor.0,
                it.flow,
                Vec::from_iter(it.prefixes.with_path_ids()),
            )
        }));
        let next_hop = NextHop::V4([192, 0, 2, 1].into());
        assert_eq!(
            seen,
            [
                (
                    7,
                    Flow::Received { next_hop, since: 9 },
                    vec![("10.0.0.0/8".parse().unwrap(), None)]
                ),
                (
                    8,
                    Flow::Sent(SentNextHop::Own),
                    vec![("2001::/16".parse().unwrap(), Some(2))]
                ),
            ]
        );
        assert_eq!(encode(&runs), page);
        assert!((1..received.len()).all(|len| decode(page.slice(..len)).is_none()));
    }
}

//! Lists of prefixes as UPDATEs carry them.

use bytes::Bytes;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use crate::Family;
use crate::reader::Reader;

/// Prefixes of one family, checked once and left in their compact wire form.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Prefixes {
    family: Family,
    has_path_ids: bool,
    count: usize,
    bytes: Bytes,
}

impl Prefixes {
    /// Checks an NLRI field; `None` if a prefix is too long for its family or is cut short.
    pub fn decode(family: Family, has_path_ids: bool, bytes: Bytes) -> Option<Self> {
        let mut reader = Reader(&bytes);
        let mut count = 0;
        while !reader.is_empty() {
            read_raw(&mut reader, family, has_path_ids)?;
            count += 1;
        }
        Some(Self {
            family,
            has_path_ids,
            count,
            bytes,
        })
    }

    /// The list of `all`, which must be of one family, and all or none with identifiers.
    pub fn of(all: impl Iterator<Item = (IpNet, Option<u32>)>) -> Option<Self> {
        let (mut all, mut bytes) = (all.peekable(), Vec::new());
        let &(first, first_id) = all.peek()?;
        for (prefix, path_id) in all {
            let bits = match prefix.network() {
                std::net::IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
                std::net::IpAddr::V6(address) => address.to_bits(),
            };
            bytes.extend(path_id.into_iter().flat_map(u32::to_be_bytes));
            bytes.push(prefix.prefix_len());
            bytes.extend_from_slice(&bits.to_be_bytes()[..prefix.prefix_len().div_ceil(8).into()]);
        }
        Self::decode(Family::of(&first), first_id.is_some(), bytes.into())
    }

    /// As an NLRI field.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The family of every prefix in the list.
    pub fn family(&self) -> Family {
        self.family
    }

    /// Whether each prefix has a path identifier.
    pub fn has_path_ids(&self) -> bool {
        self.has_path_ids
    }

    /// How many prefixes there are.
    pub fn len(&self) -> usize {
        self.count
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// The prefixes in wire order, with host bits cleared.
    pub fn iter(&self) -> impl Iterator<Item = IpNet> {
        self.with_path_ids().map(|(prefix, _)| prefix)
    }

    /// The prefixes that pass a test of their first 64 bits and their length. The others cost a
    /// small part of what they do in [`Self::iter`].
    pub fn sift(&self, passes: impl Fn(u64, u8) -> bool) -> impl Iterator<Item = IpNet> {
        let mut reader = Reader(&self.bytes);
        std::iter::from_fn(move || {
            loop {
                let raw = read_raw(&mut reader, self.family, self.has_path_ids)?;
                if passes(leading_bits(raw.octets, raw.length), raw.length) {
                    return raw.prefix(self.family);
                }
            }
        })
    }

    /// The prefixes, each with its add-path identifier (RFC 7911) where the list has them.
    pub fn with_path_ids(&self) -> impl Iterator<Item = (IpNet, Option<u32>)> {
        let mut reader = Reader(&self.bytes);
        std::iter::from_fn(move || {
            let raw = read_raw(&mut reader, self.family, self.has_path_ids)?;
            Some((raw.prefix(self.family)?, raw.path_id))
        })
    }
}

struct RawPrefix<'a> {
    path_id: Option<u32>,
    length: u8,
    octets: &'a [u8],
}

impl RawPrefix<'_> {
    #[inline]
    fn prefix(&self, family: Family) -> Option<IpNet> {
        Some(match family {
            Family::Ipv4 => {
                let address = (leading_bits(self.octets, self.length) >> 32) as u32;
                Ipv4Net::new(address.into(), self.length).ok()?.into()
            }
            Family::Ipv6 => {
                let high = leading_bits(self.octets, self.length);
                let rest = self.octets.get(8..).unwrap_or_default();
                let low = leading_bits(rest, self.length.saturating_sub(64));
                let address = u128::from(high) << 64 | u128::from(low);
                Ipv6Net::new(address.into(), self.length).ok()?.into()
            }
        })
    }
}

/// The first `count` bits of `octets`, or the first 64, at the top of a word.
#[inline]
fn leading_bits(octets: &[u8], count: u8) -> u64 {
    let place = |(index, &octet): (usize, &u8)| u64::from(octet) << (56 - 8 * index);
    let bits: u64 = octets.iter().take(8).enumerate().map(place).sum();
    bits & !u64::MAX.unbounded_shr(count.into())
}

#[inline]
fn read_raw<'a>(
    reader: &mut Reader<'a>,
    family: Family,
    has_path_id: bool,
) -> Option<RawPrefix<'a>> {
    let path_id = if has_path_id {
        Some(reader.u32()?)
    } else {
        None
    };
    let length = reader.u8()?;
    let octets = reader.take(usize::from(length).div_ceil(8))?;
    (octets.len() <= family.address_len()).then_some(RawPrefix {
        path_id,
        length,
        octets,
    })
}

/// What an UPDATE announces or withdraws: a prefix, with or without a path identifier.
pub trait Nlri {
    /// The prefix.
    fn prefix(&self) -> &IpNet;
    /// The identifier, on a session with add-path (RFC 7911).
    fn path_id(&self) -> Option<u32>;
}

impl Nlri for IpNet {
    #[inline]
    fn prefix(&self) -> &IpNet {
        self
    }

    #[inline]
    fn path_id(&self) -> Option<u32> {
        None
    }
}

/// One of several paths to a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NumberedPrefix {
    /// The prefix.
    pub prefix: IpNet,
    /// Chosen by the sender. It means nothing beyond this prefix and this session.
    pub path_id: u32,
}

impl Nlri for NumberedPrefix {
    #[inline]
    fn prefix(&self) -> &IpNet {
        &self.prefix
    }

    #[inline]
    fn path_id(&self) -> Option<u32> {
        Some(self.path_id)
    }
}

#[inline]
pub(crate) fn encoded_len(nlri: &impl Nlri) -> usize {
    let path_id_len = nlri.path_id().map_or(0, |id| size_of_val(&id));
    path_id_len + 1 + usize::from(nlri.prefix().prefix_len()).div_ceil(8)
}

#[inline]
pub(crate) fn write(nlri: &impl Nlri, out: &mut Vec<u8>) {
    let end = out.len() + encoded_len(nlri);
    if let Some(path_id) = nlri.path_id() {
        out.extend_from_slice(&path_id.to_be_bytes());
    }
    out.push(nlri.prefix().prefix_len());
    match nlri.prefix() {
        IpNet::V4(prefix) => out.extend_from_slice(&prefix.network().octets()),
        IpNet::V6(prefix) => out.extend_from_slice(&prefix.network().octets()),
    }
    out.truncate(end);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn host_bits_are_cleared_at_every_length() {
        for (family, ones) in [
            (Family::Ipv4, "255.255.255.255"),
            (Family::Ipv6, "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff"),
        ] {
            for length in 0..=family.address_len() as u8 * 8 {
                let bytes = [vec![length], vec![0xff; length.div_ceil(8).into()]].concat();
                let list = Prefixes::decode(family, false, bytes.into()).unwrap();
                let expected = [IpNet::new(ones.parse().unwrap(), length).unwrap().trunc()];
                assert!(list.iter().eq(expected));
                let leading = u32::from(length.min(64));
                let fits = |bits: u64, seen| {
                    (bits.leading_ones(), bits.count_ones(), seen) == (leading, leading, length)
                };
                assert!(list.sift(fits).eq(expected));
                assert_eq!(list.sift(|_, _| false).count(), 0);
            }
        }
    }
}

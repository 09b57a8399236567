//! Prefixes in five bytes, where an `IpNet` takes eighteen.

use std::net::Ipv6Addr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use pbgp_wire::Family;

use crate::store::Bitset;

/// Added to the length of an IPv6 prefix.
const IPV6: u8 = 64;

/// A prefix whose address, if it is an IPv6 one, is in a [`PrefixStore`]. The default is 0.0.0.0/0.
#[derive(Clone, Copy, Default)]
pub(crate) struct StoredPrefix {
    /// The IPv4 address, or the place of the IPv6 one.
    word: [u8; 4],
    length: u8,
}

impl StoredPrefix {
    pub fn family(self) -> Family {
        if self.length < IPV6 {
            Family::Ipv4
        } else {
            Family::Ipv6
        }
    }

    pub fn prefix_len(self) -> u8 {
        self.length.checked_sub(IPV6).unwrap_or(self.length)
    }

    fn place(self) -> usize {
        u32::from_ne_bytes(self.word) as usize
    }
}

#[derive(Default)]
pub(super) struct PrefixStore {
    addresses: Vec<Ipv6Addr>,
    vacant: Bitset,
}

impl PrefixStore {
    pub fn insert(&mut self, prefix: IpNet) -> StoredPrefix {
        let (word, offset) = match prefix {
            IpNet::V4(prefix) => (prefix.addr().octets(), 0),
            IpNet::V6(prefix) => {
                let place = self
                    .vacant
                    .take_place(&mut self.addresses, || prefix.addr());
                self.addresses[place] = prefix.addr();
                ((place as u32).to_ne_bytes(), IPV6)
            }
        };
        let length = offset + prefix.prefix_len();
        StoredPrefix { word, length }
    }

    #[inline(always)]
    pub fn get(&self, stored: StoredPrefix) -> IpNet {
        let length = stored.prefix_len();
        match stored.family() {
            Family::Ipv4 => Ipv4Net::new_assert(stored.word.into(), length).into(),
            Family::Ipv6 => Ipv6Net::new_assert(self.addresses[stored.place()], length).into(),
        }
    }

    pub fn remove(&mut self, stored: StoredPrefix) -> IpNet {
        if stored.family() == Family::Ipv6 {
            self.vacant.insert(stored.place());
        }
        self.get(stored)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefixes_of_every_length_come_back_and_places_are_reused() {
        let ipv4 = (0..=32).map(|length| IpNet::new([255; 4].into(), length));
        let ipv6 = (0..=128).map(|length| IpNet::new([255u8; 16].into(), length));
        let prefixes: Vec<_> = ipv4.chain(ipv6).map(|net| net.unwrap().trunc()).collect();
        let mut store = PrefixStore::default();
        for _ in 0..2 {
            let stored: Vec<_> = prefixes.iter().map(|&net| store.insert(net)).collect();
            for (stored, prefix) in stored.into_iter().zip(&prefixes) {
                assert_eq!(stored.family(), Family::of(prefix));
                assert_eq!(stored.prefix_len(), prefix.prefix_len());
                assert_eq!(store.remove(stored), *prefix);
            }
        }
        assert_eq!(store.addresses.len(), 129);
    }
}

//! Picking the heavy prefixes out of withdrawals that wait their turn.
//!
//! A remote failure sends half a million withdrawals in address order, and applying each one misses
//! the cache. Testing each against a small filter is ten times faster.

use ipnet::IpNet;

/// 128 KiB, which lets one in 128 of the other prefixes through.
const HASH_BITS: u32 = 20;

/// A set of prefixes that may claim a few more than it was given.
#[derive(Default)]
pub(super) struct Sieve(Vec<u64>);

impl Sieve {
    fn place(leading_bits: u64, length: u8) -> (usize, u64) {
        let key = leading_bits.rotate_right(24) ^ u64::from(length);
        let hash = key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - HASH_BITS);
        (hash as usize / 64, 1 << (hash % 64))
    }

    pub fn insert(&mut self, prefix: &IpNet) {
        let leading_bits = match prefix {
            IpNet::V4(prefix) => u64::from(prefix.addr().to_bits()) << 32,
            IpNet::V6(prefix) => (prefix.addr().to_bits() >> 64) as u64,
        };
        let (word, bit) = Self::place(leading_bits, prefix.prefix_len());
        self.0.resize(1 << (HASH_BITS - 6), 0);
        self.0[word] |= bit;
    }

    pub fn may_contain(&self, leading_bits: u64, length: u8) -> bool {
        let (word, bit) = Self::place(leading_bits, length);
        self.0.get(word).is_some_and(|word| word & bit != 0)
    }
}

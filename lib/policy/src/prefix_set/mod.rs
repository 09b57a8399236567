//! Sets of prefixes with length ranges.
//!
//! An entry admits no length shorter than its own. So a prefix is in the set exactly if its first
//! address lies in an entry that admits its length. The set is therefore flattened to runs of
//! addresses, each with the lengths admitted there, and a lookup is one binary search.

mod range;

use std::fmt;
use std::hash::{Hash, Hasher};

use ipnet::IpNet;

pub use range::PrefixRange;

#[derive(PartialEq, Eq)]
pub struct PrefixSet {
    /// Of the contents, so that hashing a rule does not read them again.
    digest: u64,
    ipv4: Runs<u32>,
    ipv6: Runs<u128>,
}

impl PrefixSet {
    pub fn new(mut entries: Vec<PrefixRange>) -> Self {
        entries.sort_unstable_by_key(|entry| entry.prefix);
        let (ipv4, ipv6) = entries.split_at(entries.partition_point(|e| e.prefix.addr().is_ipv4()));
        let (ipv4, ipv6) = (
            Runs::new(ipv4, |bits| bits as u32),
            Runs::new(ipv6, |bits| bits),
        );
        Self {
            digest: crate::policy::digest((&ipv4, &ipv6)),
            ipv4,
            ipv6,
        }
    }

    pub fn contains(&self, prefix: &IpNet) -> bool {
        match prefix {
            IpNet::V4(net) => self.ipv4.contains(net.addr().to_bits(), net.prefix_len()),
            IpNet::V6(net) => self.ipv6.contains(net.addr().to_bits(), net.prefix_len()),
        }
    }
}

impl Hash for PrefixSet {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.digest.hash(state);
    }
}

impl fmt::Debug for PrefixSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let runs = self.ipv4.starts.len() + self.ipv6.starts.len();
        write!(f, "PrefixSet({runs} runs)")
    }
}

/// One family, whose addresses have the width of `Bits`.
#[derive(PartialEq, Eq, Hash)]
struct Runs<Bits> {
    starts: Vec<Bits>,
    /// Bit `n` admits length `n + 1`, up to the next start.
    lengths: Vec<Bits>,
    has_default: bool,
}

impl<Bits: Copy + Ord + Into<u128>> Runs<Bits> {
    /// `entries` are sorted, so each comes after those that cover it.
    fn new(entries: &[PrefixRange], narrow: fn(u128) -> Bits) -> Self {
        let mut runs: Vec<(u128, u128)> = Vec::new();
        let mut begin = |start, lengths| {
            runs.pop_if(|run| run.0 == start);
            if runs.last().map_or(0, |run| run.1) != lengths {
                runs.push((start, lengths));
            }
        };
        let highest: u128 = narrow(u128::MAX).into();
        // The entries that cover the current address: where each ends, and the lengths so far.
        let mut open: Vec<(u128, u128)> = Vec::new();
        let admitted = |open: &[(u128, u128)]| open.last().map_or(0, |entry| entry.1);
        for entry in entries.iter().map(Some).chain([None]) {
            let bound = entry.map_or(highest, |entry| *entry.addresses().start());
            while let Some((last, _)) = open.pop_if(|entry| entry.0 < bound) {
                begin(last + 1, admitted(&open));
            }
            if let Some(entry) = entry {
                let lengths = admitted(&open) | entry.length_bits();
                open.push((*entry.addresses().end(), lengths));
                begin(bound, lengths);
            }
        }
        Self {
            starts: runs.iter().map(|run| narrow(run.0)).collect(),
            lengths: runs.iter().map(|run| narrow(run.1)).collect(),
            has_default: entries.iter().any(|entry| entry.shortest == 0),
        }
    }

    fn contains(&self, address: Bits, length: u8) -> bool {
        let Some(bit) = length.checked_sub(1) else {
            return self.has_default;
        };
        let after = self.starts.partition_point(|&start| start <= address);
        after > 0 && self.lengths[after - 1].into() >> bit & 1 == 1
    }
}

//! Entries of IOS's access lists, with wildcard masks. As a filter of routes, a standard entry tests
//! a prefix's address, whatever its length. An extended one tests its mask too, as the destination.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use crate::range::Range;
use crate::remarks::{Converted, Line};

#[derive(Clone, Copy)]
struct Pattern {
    bits: u32,
    /// The bits that may be anything.
    wildcard: u32,
}

impl Pattern {
    const ANY: Self = Self {
        bits: 0,
        wildcard: u32::MAX,
    };

    /// The one that `words` begin with, and the words after it.
    fn read<'w, 'a>(line: &Line, words: &'w [&'a str]) -> Converted<(Self, &'w [&'a str])> {
        let bits = |word| line.parse(word, "an IPv4 address").map(Ipv4Addr::to_bits);
        let (bits, wildcard, rest) = match words {
            ["any", rest @ ..] => return Ok((Self::ANY, rest)),
            ["host", address, rest @ ..] => (bits(address)?, 0, rest),
            [address] => (bits(address)?, 0, &[][..]),
            [address, wildcard, rest @ ..] => (bits(address)?, bits(wildcard)?, rest),
            _ => return Err(line.unknown()),
        };
        Ok((Self { bits, wildcard }, rest))
    }

    fn matches(self, address: Ipv4Addr) -> bool {
        (address.to_bits() ^ self.bits) & !self.wildcard == 0
    }
}

/// The prefixes that the entry matches.
pub fn ranges(line: &Line) -> Converted<Vec<Range>> {
    let words = line.words.strip_suffix(&["log"]).unwrap_or(&line.words);
    let (address, (mask, rest)) = match words {
        ["ip", words @ ..] => {
            let (address, rest) = Pattern::read(line, words)?;
            (address, Pattern::read(line, rest)?)
        }
        _ => Pattern::read(line, words).map(|(address, rest)| (address, (Pattern::ANY, rest)))?,
    };
    if !rest.is_empty() {
        return Err(line.unknown());
    }
    let block = Ipv4Net::with_netmask(address.bits.into(), (!address.wildcard).into())
        .map_err(|_| line.fault("the address's wildcard mask has gaps; use a prefix list"))?
        .trunc();
    let fitting = (0..=32)
        .filter_map(|length| Ipv4Net::new(block.addr(), length).ok())
        .filter(|prefix| mask.matches(prefix.netmask()));
    let (shorter, inside): (Vec<_>, Vec<_>) =
        fitting.partition(|prefix| prefix.prefix_len() < block.prefix_len());
    // A prefix that covers the block matches if it has the same first address.
    let covers = shorter
        .into_iter()
        .filter(|it| it.network() == block.addr());
    let within = (inside.first().zip(inside.last()))
        .and_then(|(least, most)| Range::new(block.into(), least.prefix_len(), most.prefix_len()));
    Ok(covers
        .map(|prefix| Range::exactly(prefix.into()))
        .chain(within)
        .collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(entry: &str) -> Result<String, String> {
        let line = Line {
            number: 1,
            words: entry.split(' ').collect(),
        };
        let ranges = ranges(&line).map_err(|fault| fault.reason)?;
        Ok(Vec::from_iter(ranges.iter().map(Range::to_string)).join(", "))
    }

    #[test]
    fn a_standard_entry_tests_the_address_and_an_extended_one_the_mask_too() {
        for (entry, expected) in [
            ("10.0.0.0 0.255.255.255", "10.0.0.0/7, 10.0.0.0/8+"),
            ("11.9.9.9 0.255.255.255 log", "11.0.0.0/8+"),
            ("192.0.2.2", "192.0.2.2/31, 192.0.2.2/32"),
            ("host 192.0.2.1", "192.0.2.1/32"),
            ("ip any any", "0.0.0.0/0+"),
            ("ip host 10.1.0.0 host 255.255.0.0", "10.1.0.0/16"),
            ("ip any 255.255.255.128 0.0.0.127", "0.0.0.0/0 ge 25"),
            (
                "ip 10.0.0.0 0.255.255.255 255.255.0.0 0.0.255.0",
                "10.0.0.0/8 ge 16 le 24",
            ),
            ("ip host 10.1.0.0 host 255.0.0.0", ""),
        ] {
            assert_eq!(read(entry).unwrap(), expected, "{entry}");
        }
        assert!(read("10.0.0.0 0.255.0.255").unwrap_err().contains("gaps"));
        assert!(read("tcp any any eq 179").is_err() && read("ip any").is_err());
    }
}

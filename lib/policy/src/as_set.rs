//! Sets of AS numbers.

use std::ops::RangeInclusive;

use pbgp_wire::Asn;

/// Sorted ranges that do not touch, so that equal sets compare equal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AsSet(Vec<RangeInclusive<u32>>);

impl AsSet {
    pub fn new(ranges: impl IntoIterator<Item = RangeInclusive<u32>>) -> Self {
        let mut ranges: Vec<_> = ranges.into_iter().collect();
        ranges.sort_unstable_by_key(|range| *range.start());
        ranges.dedup_by(|next, kept| {
            let touches = *next.start() <= kept.end().saturating_add(1);
            if touches {
                *kept = *kept.start()..=*kept.end().max(next.end());
            }
            touches
        });
        Self(ranges)
    }

    pub fn contains(&self, asn: Asn) -> bool {
        let index = self.0.partition_point(|range| *range.end() < asn.0);
        self.0.get(index).is_some_and(|r| *r.start() <= asn.0)
    }

    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<u32>> {
        self.0.iter().cloned()
    }
}

/// `64500`, `AS64500` or `64512-65534`.
pub fn parse_range(text: &str) -> Option<RangeInclusive<u32>> {
    let number = |text: &str| {
        let digits = text.strip_prefix("AS").or(text.strip_prefix("as"));
        digits.unwrap_or(text).parse().ok()
    };
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    Some(number(first)?..=number(last)?).filter(|range| !range.is_empty())
}

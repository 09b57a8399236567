//! Ranges of prefixes, and the sets that an ordered list of them makes.

use std::fmt;

use ipnet::IpNet;

/// The prefixes within `base` whose lengths are from `least` to `most`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Range {
    base: IpNet,
    least: u8,
    most: u8,
}

impl Range {
    /// `None` if it would be empty.
    pub fn new(base: IpNet, least: u8, most: u8) -> Option<Self> {
        let (least, most) = (
            least.max(base.prefix_len()),
            most.min(base.max_prefix_len()),
        );
        (least <= most).then_some(Self {
            base: base.trunc(),
            least,
            most,
        })
    }

    pub fn exactly(prefix: IpNet) -> Self {
        Self {
            base: prefix.trunc(),
            least: prefix.prefix_len(),
            most: prefix.prefix_len(),
        }
    }

    pub fn or_longer(prefix: IpNet) -> Self {
        Self {
            most: prefix.max_prefix_len(),
            ..Self::exactly(prefix)
        }
    }

    pub fn contains(self, prefix: IpNet) -> bool {
        self.base.contains(&prefix) && (self.least..=self.most).contains(&prefix.prefix_len())
    }

    pub fn is_ipv6(self) -> bool {
        matches!(self.base, IpNet::V6(_))
    }

    pub fn within(self, other: Self) -> Option<Self> {
        let [outer, inner] = if self.base.prefix_len() <= other.base.prefix_len() {
            [self, other]
        } else {
            [other, self]
        };
        Self::new(
            inner.base,
            self.least.max(other.least),
            self.most.min(other.most),
        )
        .filter(|_| outer.base.contains(&inner.base))
    }

    pub fn without(self, other: Self) -> Vec<Self> {
        let Some(common) = self.within(other) else {
            return vec![self];
        };
        let shorter = common
            .least
            .checked_sub(1)
            .and_then(|most| Self::new(self.base, self.least, most));
        let mut rest = Vec::from_iter(shorter.into_iter().chain(Self::new(
            self.base,
            common.most + 1,
            self.most,
        )));
        // At the common lengths, what branches off the way down to the other stays.
        let mut below = common.base;
        while let Some(above) = below.supernet().filter(|above| self.base.contains(above)) {
            let halves = above.subnets(below.prefix_len()).into_iter().flatten();
            rest.extend(
                halves
                    .filter(|&half| half != below)
                    .map(|base| Self { base, ..common }),
            );
            below = above;
        }
        rest
    }
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { base, least, most } = *self;
        match (least == base.prefix_len(), most == base.max_prefix_len()) {
            (true, _) if least == most => write!(f, "{base}"),
            (true, true) => write!(f, "{base}+"),
            (true, false) => write!(f, "{base} le {most}"),
            (false, true) => write!(f, "{base} ge {least}"),
            (false, false) => write!(f, "{base} ge {least} le {most}"),
        }
    }
}

/// What a list permits, where the first entry that holds a prefix decides: the first ranges, less
/// the second.
pub fn permitted(entries: &[(bool, Range)]) -> [Vec<Range>; 2] {
    let (mut permits, mut denies) = (Vec::<Range>::new(), Vec::<Range>::new());
    let last_permit = entries
        .iter()
        .rposition(|&(permits, _)| permits)
        .map_or(0, |last| last + 1);
    for &(is_permit, range) in &entries[..last_permit] {
        if is_permit {
            permits.push(range);
        } else {
            let cut = |rest: Vec<Range>, &permit: &Range| {
                rest.into_iter()
                    .flat_map(|part| part.without(permit))
                    .collect()
            };
            denies.extend(permits.iter().fold(vec![range], cut));
        }
    }
    [permits, denies]
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn prefix(bits: u8, length: u8) -> IpNet {
        IpNet::new([bits, 0, 0, 0].into(), length).unwrap().trunc()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn the_sets_hold_what_the_first_matching_entry_permits(
            drawn in prop::collection::vec((any::<bool>(), any::<u8>(), 0..4u8, 0..4u8, 0..5u8), 0..8),
        ) {
            let entry = |&(permits, bits, length, more, span): &(bool, u8, u8, u8, u8)| {
                (permits, Range::new(prefix(bits, length), length + more, length + more + span).unwrap())
            };
            let entries: Vec<_> = drawn.iter().map(entry).collect();
            let sets = permitted(&entries);
            for prefix in (0..=8).flat_map(|length| (0..=255).map(move |bits| prefix(bits, length))) {
                let first = entries.iter().find(|(_, range)| range.contains(prefix));
                let [is_in, is_out] = sets.each_ref().map(|set| set.iter().any(|range| range.contains(prefix)));
                prop_assert_eq!(is_in && !is_out, first.is_some_and(|&(permits, _)| permits), "{}", prefix);
            }
        }
    }
}

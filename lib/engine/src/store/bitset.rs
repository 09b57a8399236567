//! A set of small integers that finds its next member quickly.

const WORD: usize = u64::BITS as usize;

/// Two levels: a bit of `summary` says whether a word of `words` has any member, so a search over
/// a million integers reads at most 250 words.
#[derive(Default)]
pub(crate) struct Bitset {
    words: Vec<u64>,
    summary: Vec<u64>,
    len: usize,
    /// No word of `summary` before this one has a member.
    lowest: usize,
}

#[inline]
fn bit(index: usize) -> u64 {
    1 << (index % WORD)
}

/// The first `count` bits, set.
fn ones(count: usize) -> Vec<u64> {
    let mut words = vec![u64::MAX; count / WORD];
    if !count.is_multiple_of(WORD) {
        words.push(bit(count) - 1);
    }
    words
}

impl Bitset {
    /// Every integer below `len`.
    pub fn full(len: usize) -> Self {
        Self {
            words: ones(len),
            summary: ones(len.div_ceil(WORD)),
            len,
            lowest: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn contains(&self, index: usize) -> bool {
        self.words
            .get(index / WORD)
            .is_some_and(|word| word & bit(index) != 0)
    }

    /// Returns whether `index` is new.
    #[inline]
    pub fn insert(&mut self, index: usize) -> bool {
        if self.contains(index) {
            return false;
        }
        let word = index / WORD;
        if word >= self.words.len() {
            self.words.resize(word + 1, 0);
            self.summary.resize(word / WORD + 1, 0);
        }
        self.words[word] |= bit(index);
        self.summary[word / WORD] |= bit(word);
        self.lowest = self.lowest.min(word / WORD);
        self.len += 1;
        true
    }

    /// Returns whether `index` was a member.
    #[inline]
    pub fn remove(&mut self, index: usize) -> bool {
        if !self.contains(index) {
            return false;
        }
        let word = index / WORD;
        self.words[word] &= !bit(index);
        if self.words[word] == 0 {
            self.summary[word / WORD] &= !bit(word);
        }
        self.len -= 1;
        true
    }

    /// The least member.
    #[inline]
    pub fn first(&mut self) -> Option<usize> {
        if self.is_empty() {
            return None;
        }
        let first = self.next_from(self.lowest * WORD * WORD)?;
        self.lowest = first / (WORD * WORD);
        Some(first)
    }

    /// Removes the least member.
    pub fn pop_first(&mut self) -> Option<usize> {
        self.first().inspect(|&first| _ = self.remove(first))
    }

    /// As the set of the vacant places in `all`, gives the lowest, or a new one at the end.
    #[inline]
    pub fn take_place<T>(&mut self, all: &mut Vec<T>, blank: impl FnOnce() -> T) -> usize {
        self.pop_first().unwrap_or_else(|| {
            all.push(blank());
            all.len() - 1
        })
    }

    /// The least member that is `start` or more.
    #[inline]
    pub fn next_from(&self, start: usize) -> Option<usize> {
        let here = self.words.get(start / WORD)? & !(bit(start) - 1);
        if here != 0 {
            return Some(start / WORD * WORD + here.trailing_zeros() as usize);
        }
        let next = start / WORD + 1;
        let mut group = next / WORD;
        let mut occupied = self.summary.get(group)? & !(bit(next) - 1);
        while occupied == 0 {
            group += 1;
            occupied = *self.summary.get(group)?;
        }
        let word = group * WORD + occupied.trailing_zeros() as usize;
        Some(word * WORD + self.words[word].trailing_zeros() as usize)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(179),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn behaves_as_an_ordered_set(
            filled in prop_oneof![Just(0), Just(64), Just(4096), 0..5000usize],
            steps in prop::collection::vec((0..4, 0..20_000usize), 0..200),
        ) {
            let mut set = Bitset::full(filled);
            let mut model: BTreeSet<_> = (0..filled).collect();
            for (action, index) in steps {
                match action {
                    0 => prop_assert_eq!(set.insert(index), model.insert(index)),
                    1 => prop_assert_eq!(set.remove(index), model.remove(&index)),
                    2 => prop_assert_eq!(set.pop_first(), model.pop_first()),
                    _ => prop_assert_eq!(set.next_from(index), model.range(index..).next().copied()),
                }
                prop_assert_eq!(set.len(), model.len());
            }
        }
    }
}

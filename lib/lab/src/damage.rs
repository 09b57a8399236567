//! The little fuzzing that the ordinary tests do: the same damaged inputs in every run.

use std::panic::catch_unwind;

/// Gives a fuzz target's body each of its `seeds`: whole, cut short at each byte, and with each
/// byte changed in four ways.
///
/// # Panics
///
/// If `read` does not understand a whole seed, or panics on anything.
pub fn try_parser(read: fn(&[u8]) -> bool, seeds: &[Vec<u8>]) {
    let survive = |input: &[u8]| {
        catch_unwind(|| read(input)).unwrap_or_else(|_| panic!("the input was {input:02x?}"))
    };
    for (number, seed) in seeds.iter().enumerate() {
        assert!(survive(seed), "seed {number} is not understood");
        for (at, &byte) in seed.iter().enumerate() {
            survive(&seed[..at]);
            for other in [0, u8::MAX, byte.wrapping_add(1), byte.wrapping_sub(1)] {
                survive(&[&seed[..at], &[other], &seed[at + 1..]].concat());
            }
        }
    }
}

/// A test that calls [`try_parser`] for each of these modules, which are beside the caller's.
#[macro_export]
macro_rules! seed_tests {
    ($($parser:ident),+) => {$(
        #[test]
        fn $parser() {
            $crate::try_parser(super::$parser::read, &super::$parser::seeds());
        }
    )+};
}

//! Searching text eight bytes at a time. JSON's keys and values are a few bytes each, and a call to
//! `memchr` or `memcmp` takes longer than that.

const ONES: u64 = u64::MAX / 0xff;

/// Its lowest set bit is in the first byte of `word` that is under `limit`, which is at most 128.
#[inline]
pub(super) fn below(word: u64, limit: u8) -> u64 {
    word.wrapping_sub(ONES * u64::from(limit)) & !word & (ONES << 7)
}

/// Likewise for the first that is `byte`.
#[inline]
pub(super) fn equal(word: u64, byte: u8) -> u64 {
    below(word ^ (ONES * u64::from(byte)), 1)
}

/// The place of the first byte that `hits` marks, as those two do.
#[inline]
pub(super) fn find_short(text: &[u8], hits: impl Fn(u64) -> u64) -> Option<usize> {
    let first = |word| {
        Some(hits(u64::from_le_bytes(word)))
            .filter(|&it| it != 0)
            .map(|it| it.trailing_zeros() as usize / 8)
    };
    let (words, rest) = text.as_chunks();
    for (number, &word) in words.iter().enumerate() {
        if let Some(place) = first(word) {
            return Some(number * 8 + place);
        }
    }
    let place = rest.iter().position(|&byte| first([byte; 8]).is_some())?;
    Some(words.len() * 8 + place)
}

#[inline]
pub(super) fn begins_with(text: &[u8], start: &[u8]) -> bool {
    fn has_ends_of<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        a.first_chunk::<N>() == b.first_chunk() && a.last_chunk::<N>() == b.last_chunk()
    }
    text.get(..start.len())
        .is_some_and(|head| match start.len() {
            4..8 => has_ends_of::<4>(head, start),
            8..16 => has_ends_of::<8>(head, start),
            16..32 => has_ends_of::<16>(head, start),
            _ => head == start,
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_at_every_place_is_judged_as_a_plain_search_judges_it() {
        for (len, byte) in (1..40).flat_map(|len| (0..=255).map(move |byte| (len, byte))) {
            for place in 0..len {
                let (plain, mut text) = (vec![b'-'; len], vec![b'-'; len]);
                text[place] = byte;
                let found = find_short(&text, |word| equal(word, b',') | below(word, b'!'));
                assert_eq!(found, (byte == b',' || byte <= b' ').then_some(place));
                assert_eq!(begins_with(&text, &plain), text == plain);
            }
        }
    }
}

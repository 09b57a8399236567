//! Byte strings packed into pages.
//!
//! A table has some hundred thousand lists of attributes, of about fifty bytes. As allocations of
//! their own, each would cost thirty more in pointer, header and padding.
//!
//! Nothing is ever moved, so at worst one string keeps a page of 4 KiB.

use std::num::NonZeroU32;
use std::ops::{Index, Range};

use crate::store::Bitset;

const SLOTS_PER_PAGE: usize = u32::BITS as usize;
const PAGE_BYTES: usize = 4096;
/// A longer string has a page to itself.
const LONGEST_SHARED: usize = 1024;

/// The page and slot of a string.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place(NonZeroU32);

impl Place {
    fn new(page: usize, slot: usize) -> Self {
        let number = u32::try_from(page * SLOTS_PER_PAGE + slot + 1).ok();
        let number = number.and_then(NonZeroU32::new);
        Self(number.expect("memory runs out before a hundred million pages"))
    }

    #[inline]
    fn page(self) -> usize {
        (self.0.get() as usize - 1) / SLOTS_PER_PAGE
    }

    #[inline]
    fn slot(self) -> usize {
        (self.0.get() as usize - 1) % SLOTS_PER_PAGE
    }
}

/// Strings of one length.
#[derive(Default)]
struct Page {
    bytes: Box<[u8]>,
    width: u32,
    /// A bit for each slot in use.
    taken: u32,
}

fn slots_per_page(width: usize) -> usize {
    match width {
        ..=LONGEST_SHARED => SLOTS_PER_PAGE.min(PAGE_BYTES / width.max(1)),
        _ => 1,
    }
}

impl Page {
    #[inline]
    fn range(&self, slot: usize) -> Range<usize> {
        slot * self.width as usize..(slot + 1) * self.width as usize
    }
}

#[derive(Default)]
pub(super) struct ByteStore {
    pages: Vec<Page>,
    freed_pages: Bitset,
    /// By length. The lowest is filled first, which lets the others empty.
    pages_with_room: Vec<Bitset>,
}

impl ByteStore {
    #[inline]
    pub fn insert(&mut self, bytes: &[u8]) -> Place {
        let width = bytes.len();
        let with_room = self.pages_with_room.get_mut(width).and_then(Bitset::first);
        let index = with_room.unwrap_or_else(|| self.add_page(width));
        let page = &mut self.pages[index];
        let slot = page.taken.trailing_ones() as usize;
        let range = page.range(slot);
        page.bytes[range].copy_from_slice(bytes);
        page.taken |= 1 << slot;
        if page.taken.count_ones() as usize == slots_per_page(width)
            && let Some(with_room) = self.pages_with_room.get_mut(width)
        {
            with_room.remove(index);
        }
        Place::new(index, slot)
    }

    #[cold]
    fn add_page(&mut self, width: usize) -> usize {
        let index = self.freed_pages.take_place(&mut self.pages, Page::default);
        if width <= LONGEST_SHARED {
            let widths = self.pages_with_room.len().max(width + 1);
            self.pages_with_room.resize_with(widths, Bitset::default);
            self.pages_with_room[width].insert(index);
        }
        self.pages[index] = Page {
            bytes: vec![0; width * slots_per_page(width)].into(),
            width: width as u32,
            taken: 0,
        };
        index
    }

    /// A page is freed with its last string, for strings of any length to reuse its memory.
    pub fn remove(&mut self, place: Place) {
        let (index, page) = (place.page(), &mut self.pages[place.page()]);
        page.taken &= !(1 << place.slot());
        if let Some(with_room) = self.pages_with_room.get_mut(page.width as usize) {
            match page.taken {
                0 => with_room.remove(index),
                _ => with_room.insert(index),
            };
        }
        if page.taken == 0 {
            *page = Page::default();
            self.freed_pages.insert(index);
        }
    }
}

impl Index<Place> for ByteStore {
    type Output = [u8];

    #[inline]
    fn index(&self, place: Place) -> &[u8] {
        let page = &self.pages[place.page()];
        &page.bytes[page.range(place.slot())]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes_held(store: &ByteStore) -> usize {
        store.pages.iter().map(|page| page.bytes.len()).sum()
    }

    #[test]
    fn strings_come_back_unchanged_and_the_last_takes_all_memory_with_it() {
        let widths = [0, 1, 50, 51, LONGEST_SHARED, LONGEST_SHARED + 1, 70_000];
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut store, mut model) = (ByteStore::default(), Vec::new());
        for size in [600, 40, 900, 0] {
            while model.len() != size {
                if model.is_empty() || (rng.u8(..4) > 0) == (model.len() < size) {
                    let mut bytes = vec![0; rng.choice(widths).unwrap()];
                    rng.fill(&mut bytes);
                    model.push((store.insert(&bytes), bytes));
                } else {
                    let (place, bytes) = model.swap_remove(rng.usize(..model.len()));
                    assert_eq!(store[place], bytes);
                    store.remove(place);
                }
            }
        }
        assert_eq!(bytes_held(&store), 0);
    }

    #[test]
    fn holes_are_filled_before_a_page_is_added() {
        let mut store = ByteStore::default();
        let places: Vec<_> = (0..320).map(|_| store.insert(&[7; 50])).collect();
        for &place in places.iter().step_by(2) {
            store.remove(place);
        }
        (0..160).for_each(|_| _ = store.insert(&[8; 50]));
        assert_eq!(bytes_held(&store), 320 * 50);
    }

    #[test]
    fn a_lone_survivor_keeps_one_small_page() {
        for width in [1, 128, 129, 700, LONGEST_SHARED] {
            let mut store = ByteStore::default();
            let places: Vec<_> = (0..99).map(|_| store.insert(&vec![1; width])).collect();
            places[1..].iter().for_each(|&place| store.remove(place));
            assert!(bytes_held(&store) <= PAGE_BYTES);
        }
    }

    #[test]
    fn freed_pages_serve_other_lengths() {
        let mut store = ByteStore::default();
        for width in 1..=128 {
            let places: Vec<_> = (0..64).map(|_| store.insert(&vec![1; width])).collect();
            places.into_iter().for_each(|place| store.remove(place));
        }
        assert_eq!(store.pages.len(), 2);
    }
}

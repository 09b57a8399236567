//! Which ranked prefixes may share an UPDATE.
//!
//! Strict rank order would send one prefix to a message. So the rank is cut into bands that double
//! in size, and a prefix takes along the later ones of its band that have its attributes. Nothing
//! is delayed past its band, and the last band, half the table, packs well.
//!
//! When many neighbors wait, each message that one is spared brings the others' heavy prefixes
//! sooner. The bands then grow eightfold: a companion costs about an eighth of a message.
//!
//! The chains are hints, shared by all neighbors and checked when used, so they may be out of date.

use std::ops::Range;

use crate::rank::{Order, Position};
use crate::rib::{AttributeSet, Table};
use crate::store::IdMap;

/// The positions before this, which carry most of the traffic, go in strict order.
const FIRST_BAND: usize = 256;

/// How far a prefix may get ahead of its rank to share an UPDATE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    /// To half its position.
    Fine,
    /// To an eighth of it, which takes about half as many messages.
    Coarse,
}

impl Packing {
    /// How often positions double within a band.
    fn doublings(self) -> u32 {
        match self {
            Self::Fine => 1,
            Self::Coarse => 3,
        }
    }

    fn band(self, position: usize) -> Option<usize> {
        Some(((position / FIRST_BAND).checked_ilog2()? / self.doublings()) as usize)
    }

    fn start(self, band: usize) -> usize {
        FIRST_BAND.saturating_mul(1 << (band as u32 * self.doublings()).min(u32::BITS - 1))
    }
}

pub(crate) struct Companions {
    packing: Packing,
    /// The next position of the band whose best path had the same attributes.
    next: IdMap<Order, Position>,
    /// Changes of best path in each band since its chains were made.
    changes: [usize; u32::BITS as usize],
}

impl Companions {
    pub fn new(packing: Packing) -> Self {
        Self {
            packing,
            next: IdMap::default(),
            changes: Default::default(),
        }
    }

    pub fn note_change(&mut self, position: usize) {
        if let Some(band) = self.packing.band(position) {
            self.changes[band] = self.changes[band].saturating_add(1);
        }
    }

    /// Makes every band's chains due.
    pub fn note_new_order(&mut self) {
        self.next = IdMap::default();
        self.changes = [usize::MAX; _];
    }

    /// Remakes the chains ahead of `position` if enough has changed to pay for it.
    pub fn refresh(&mut self, position: usize, order: &Order, table: &Table) {
        let Some(band) = self.packing.band(position) else {
            return;
        };
        let positions = self.packing.start(band)..order.len().min(self.packing.start(band + 1));
        if self.changes[band] > positions.len() / 4 {
            self.changes[band] = 0;
            self.chain(positions, order, table);
        }
    }

    /// Whether the chain from `position` is known to be right, so that no one need check it.
    pub fn is_current(&self, position: usize) -> bool {
        (self.packing.band(position)).is_some_and(|band| self.changes[band] == 0)
    }

    fn chain(&mut self, positions: Range<usize>, order: &Order, table: &Table) {
        let mut latest = IdMap::<AttributeSet, Position>::default();
        for position in positions.rev().map(Position::new) {
            let best = table[order.prefix_at(position.index())].best;
            let next = best.and_then(|best| latest.set(best.attributes, Some(position)));
            self.next.set(position, next);
        }
    }

    pub fn after(&self, position: usize) -> Option<usize> {
        self.next.get(Position::new(position)).map(Position::index)
    }
}

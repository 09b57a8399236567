//! The rank array.

use crate::store::{Id, IdMap, Prefix, PrefixId};

/// A place in the rank; the first is the heaviest prefix.
pub(crate) type Position = Id<Order>;

/// Maps positions to prefixes and back. Once built it never changes, so queues share it.
#[derive(Default)]
pub(crate) struct Order {
    prefixes: Vec<PrefixId>,
    positions: IdMap<Prefix, Position>,
}

impl Order {
    /// Gives `prefix` the next position, unless it has one.
    pub fn append(&mut self, prefix: PrefixId) {
        if self.position(prefix).is_none() {
            self.positions.set(prefix, Some(Position::new(self.len())));
            self.prefixes.push(prefix);
        }
    }

    pub fn len(&self) -> usize {
        self.prefixes.len()
    }

    /// Every ranked prefix has an id below this.
    pub fn ids(&self) -> usize {
        self.positions.ids()
    }

    #[inline]
    pub fn position(&self, prefix: PrefixId) -> Option<usize> {
        self.positions.get(prefix).map(Position::index)
    }

    #[inline]
    pub fn prefix_at(&self, position: usize) -> PrefixId {
        self.prefixes[position]
    }
}

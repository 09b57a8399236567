//! Dense identifiers, and arrays indexed by them.

use std::marker::PhantomData;
use std::num::NonZeroU32;

use derive_where::derive_where;

/// The place of a `T` in its array. Four bytes, even inside an `Option`.
#[derive_where(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Id<T>(NonZeroU32, PhantomData<fn() -> T>);

/// What a [`PrefixId`] stands for. Each stage keeps its own state by that id.
pub(crate) enum Prefix {}

pub(crate) type PrefixId = Id<Prefix>;

impl<T> Id<T> {
    #[inline]
    pub fn new(index: usize) -> Self {
        // Memory runs out long before four billion of anything.
        Self(NonZeroU32::MIN.saturating_add(index as u32), PhantomData)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// A map from ids to small values, kept as an array that grows on demand.
#[derive_where(Default)]
pub(crate) struct IdMap<K, V>(Vec<Option<V>>, PhantomData<fn() -> K>);

impl<K, V: Copy> IdMap<K, V> {
    #[inline]
    pub fn get(&self, id: Id<K>) -> Option<V> {
        *self.0.get(id.index())?
    }

    /// Stores or clears a value, and returns the old one.
    #[inline]
    pub fn set(&mut self, id: Id<K>, value: Option<V>) -> Option<V> {
        if id.index() >= self.0.len() {
            value?;
            self.0.resize(id.index() + 1, None);
        }
        std::mem::replace(&mut self.0[id.index()], value)
    }

    /// Every id that has a value is below this.
    pub fn ids(&self) -> usize {
        self.0.len()
    }

    pub fn into_values(self) -> std::vec::IntoIter<Option<V>> {
        self.0.into_iter()
    }
}

//! Dense identifiers, and arrays indexed by them.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::num::NonZeroU32;

/// The place of a `T` in its array. Four bytes, even inside an `Option`.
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

// By hand, because deriving would ask the same traits of `T`.
impl<T> Clone for Id<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Id<T> {}

impl<T> PartialEq for Id<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T> Eq for Id<T> {}

impl<T> Hash for Id<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl<T> fmt::Debug for Id<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{}", self.index())
    }
}

/// A map from ids to small values, kept as an array that grows on demand.
pub(crate) struct IdMap<K, V>(Vec<Option<V>>, PhantomData<fn() -> K>);

impl<K, V> Default for IdMap<K, V> {
    fn default() -> Self {
        Self(Vec::new(), PhantomData)
    }
}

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

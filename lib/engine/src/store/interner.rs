//! Values stored once, and counted.

use std::hash::Hash;
use std::ops::Index;

use ahash::RandomState;
use derive_where::derive_where;
use hashbrown::HashTable;

use super::byte_store::{ByteStore, Place};
use super::{Bitset, Id};

/// About as many new values as one turn at a socket can bring.
const SPARE_PLACES: usize = 256;

/// A set of shared values, each with an id and a count of its users.
///
/// A value may have a *tail*: bytes of any length, which count in telling it from others.
///
/// Releasing only counts down. What nobody uses is freed later, by [`Self::collect`], so that the
/// start of a failover spends no time on it.
#[derive_where(Default)]
pub(crate) struct Interner<T> {
    values: Vec<Option<Stored<T>>>,
    tails: ByteStore,
    /// The tail being looked up.
    new_tail: Vec<u8>,
    /// Apart from the values, to stay in the cache.
    users: Vec<u32>,
    /// With each hash beside its id, growing the table reads no value.
    by_hash: HashTable<(Id<T>, u32)>,
    /// Randomly keyed, since neighbors choose the values.
    hasher: RandomState,
    unused: Bitset,
    vacant: Bitset,
}

struct Stored<T> {
    value: T,
    tail: Place,
}

/// A value that [`Interner::collect`] freed, with the id it had.
pub(crate) struct Freed<T> {
    pub id: Id<T>,
    pub value: T,
    pub tail_len: usize,
}

/// The table takes its bucket from the low bits and its tag from the high ones.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl<T: Hash + Eq> Interner<T> {
    fn hash(&self, value: &T, tail: &[u8]) -> u32 {
        self.hasher.hash_one((value, tail)) as u32
    }

    /// The id of `value`, counting the caller as a user. `on_new` runs if it was not yet stored.
    pub fn intern_with(&mut self, value: T, on_new: impl FnOnce()) -> Id<T> {
        self.intern_with_tail(value, |_| {}, |_| on_new())
    }

    /// The same for a value with the tail that `write_tail` appends. `on_new` gets the tail's length.
    pub fn intern_with_tail(
        &mut self,
        value: T,
        write_tail: impl FnOnce(&mut Vec<u8>),
        on_new: impl FnOnce(usize),
    ) -> Id<T> {
        self.new_tail.clear();
        write_tail(&mut self.new_tail);
        let hash = self.hash(&value, &self.new_tail);
        let is_equal = |&(id, other): &(Id<T>, u32)| {
            other == hash && self[id] == value && self.tail(id) == self.new_tail
        };
        if let Some(&(id, _)) = self.by_hash.find(widen(hash), is_equal) {
            return self.retain(id);
        }
        on_new(self.new_tail.len());
        let index = self.vacant.take_place(&mut self.values, || None);
        self.users.resize(self.values.len(), 0);
        let id = Id::new(index);
        let tail = self.tails.insert(&self.new_tail);
        self.values[index] = Some(Stored { value, tail });
        self.by_hash
            .insert_unique(widen(hash), (id, hash), |&(_, hash)| widen(hash));
        self.retain(id)
    }

    /// The id of `value`, counting the caller as a user.
    pub fn intern(&mut self, value: T) -> Id<T> {
        self.intern_with(value, || {})
    }

    /// The id of a value without a tail, if it is stored.
    pub fn find(&self, value: &T) -> Option<Id<T>> {
        let found = self
            .by_hash
            .find(widen(self.hash(value, &[])), |&(id, _)| self[id] == *value);
        found.map(|&(id, _)| id)
    }

    /// Frees one value that has no user.
    pub fn collect(&mut self) -> Option<Freed<T>> {
        let id = Id::new(self.unused.pop_first()?);
        let Stored { value, tail } = self.values[id.index()].take()?;
        let hash = widen(self.hash(&value, &self.tails[tail]));
        let tail_len = self.tails[tail].len();
        self.tails.remove(tail);
        if let Ok(entry) = self.by_hash.find_entry(hash, |&(other, _)| other == id) {
            entry.remove();
        }
        self.vacant.insert(id.index());
        Some(Freed {
            id,
            value,
            tail_len,
        })
    }
}

impl<T> Interner<T> {
    #[inline]
    pub fn retain(&mut self, id: Id<T>) -> Id<T> {
        let users = &mut self.users[id.index()];
        if *users == 0 {
            self.unused.remove(id.index());
        }
        *users += 1;
        id
    }

    #[inline]
    pub fn release(&mut self, id: Id<T>) {
        let users = &mut self.users[id.index()];
        *users -= 1;
        if *users == 0 {
            self.unused.insert(id.index());
        }
    }

    /// Moves one user from `old` to `new`.
    #[inline]
    pub fn exchange(&mut self, old: Option<Id<T>>, new: Option<Id<T>>) {
        if let Some(new) = new {
            self.retain(new);
        }
        if let Some(old) = old {
            self.release(old);
        }
    }

    pub fn users(&self, id: Id<T>) -> usize {
        self.users[id.index()] as usize
    }

    pub fn len(&self) -> usize {
        self.by_hash.len()
    }

    /// Every id is below this.
    pub fn id_limit(&self) -> usize {
        self.values.len()
    }

    /// The value of an id that may have been freed.
    pub fn get(&self, id: Id<T>) -> Option<&T> {
        Some(&self.values.get(id.index())?.as_ref()?.value)
    }

    #[inline]
    pub fn tail(&self, id: Id<T>) -> &[u8] {
        &self.tails[self.stored(id).tail]
    }

    #[inline]
    fn stored(&self, id: Id<T>) -> &Stored<T> {
        let stored = self.values[id.index()].as_ref();
        stored.expect("an id in use keeps its value")
    }

    /// How many more vacant places it would take for the next values to need no new memory.
    #[inline]
    pub fn lack_of_room(&self) -> usize {
        SPARE_PLACES.saturating_sub(self.vacant.len())
    }

    pub fn has_garbage(&self) -> bool {
        !self.unused.is_empty()
    }

    /// In ascending order. That of the hashes would differ from run to run.
    pub fn ids(&self) -> impl Iterator<Item = Id<T>> {
        let places = self.values.iter().enumerate();
        places.filter_map(|(index, value)| value.as_ref().map(|_| Id::new(index)))
    }
}

impl<T> Index<Id<T>> for Interner<T> {
    type Output = T;

    #[inline]
    fn index(&self, id: Id<T>) -> &T {
        &self.stored(id).value
    }
}

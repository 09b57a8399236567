//! The paths to one prefix.

use std::ops::{Deref, DerefMut};

use smart_default::SmartDefault;
use thin_vec::{ThinVec, thin_vec};

use super::Received;

/// A list that holds two paths in place, in no more space than they take themselves.
///
/// The nesting is what lets the compiler hide both tags in the first variant.
#[derive(SmartDefault)]
pub(crate) enum Paths {
    Two([Received; 2]),
    #[default]
    Other(#[default(List(ThinVec::new()))] OneOrList),
}

pub(crate) enum OneOrList {
    One(Received),
    /// None, which allocates nothing, or more than two.
    List(ThinVec<Received>),
}

use OneOrList::{List, One};

impl Paths {
    pub fn push(&mut self, path: Received) {
        *self = match self {
            Self::Two([first, second]) => Self::Other(List(thin_vec![*first, *second, path])),
            Self::Other(One(first)) => Self::Two([*first, path]),
            Self::Other(List(list)) if list.is_empty() => Self::Other(One(path)),
            Self::Other(List(list)) => {
                // Doubling would leave a quarter of a large table's paths unused.
                if list.len() == list.capacity() {
                    list.reserve_exact(list.len().div_ceil(2));
                }
                return list.push(path);
            }
        }
    }

    /// Removes the path at `index`, and puts the last in its place.
    pub fn swap_remove(&mut self, index: usize) -> Received {
        let (removed, last) = (self[index], self.len() - 1);
        self.swap(index, last);
        match self[..last] {
            [] => *self = Self::default(),
            [only] => *self = Self::Other(One(only)),
            [first, second] => *self = Self::Two([first, second]),
            _ => {
                if let Self::Other(List(list)) = self {
                    list.pop();
                }
            }
        }
        removed
    }
}

impl Deref for Paths {
    type Target = [Received];

    fn deref(&self) -> &[Received] {
        match self {
            Self::Two(both) => both,
            Self::Other(One(only)) => std::slice::from_ref(only),
            Self::Other(List(list)) => list,
        }
    }
}

impl DerefMut for Paths {
    fn deref_mut(&mut self) -> &mut [Received] {
        match self {
            Self::Two(both) => both,
            Self::Other(One(only)) => std::slice::from_mut(only),
            Self::Other(List(list)) => list,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Id;

    #[test]
    fn it_behaves_as_a_vector_does() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut paths, mut model) = (Paths::default(), Vec::new());
        for number in 0..10_000 {
            if rng.usize(..12) >= model.len() * 2 {
                paths.push(Received::new(Id::new(number), Id::new(0), 0));
                model.push(number);
            } else {
                let index = rng.usize(..model.len());
                let removed = paths.swap_remove(index);
                assert_eq!(removed.source.index(), model.swap_remove(index));
            }
            let sources: Vec<_> = paths.iter().map(|path| path.source.index()).collect();
            assert_eq!(sources, model);
        }
    }
}

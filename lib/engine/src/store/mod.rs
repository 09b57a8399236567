//! Compact containers: dense ids, sets of them, and values that are stored once and counted.

mod bitset;
mod byte_store;
mod id;
mod interner;

pub(crate) use bitset::Bitset;
pub(crate) use id::{Id, IdMap, Prefix, PrefixId};
pub(crate) use interner::Interner;

//! What is remembered about each exporter, within bounds.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::IpAddr;

const PER_EXPORTER: usize = 4096;
const IN_ALL: usize = 65_536;

/// A full cache forgets what was refreshed longest ago, by the exporter that holds the most, so one
/// noisy exporter cannot push out the others.
pub(super) struct Cache<K, V> {
    exporters: HashMap<IpAddr, HashMap<K, Entry<V>>>,
    size: usize,
    insertions: u64,
}

struct Entry<V> {
    value: V,
    refreshed: u64,
}

impl<K, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self {
            exporters: HashMap::new(),
            size: 0,
            insertions: 0,
        }
    }
}

impl<K: Copy + Eq + Hash, V> Cache<K, V> {
    pub fn get(&self, exporter: IpAddr, key: &K) -> Option<&V> {
        Some(&self.exporters.get(&exporter)?.get(key)?.value)
    }

    /// An exporter's entries, each with a number that is higher the later it was refreshed.
    pub fn entries(&self, exporter: IpAddr) -> impl Iterator<Item = (&K, &V, u64)> {
        let entries = self.exporters.get(&exporter).into_iter().flatten();
        entries.map(|(key, entry)| (key, &entry.value, entry.refreshed))
    }

    /// Returns whether the key is new.
    pub fn insert(&mut self, exporter: IpAddr, key: K, value: V) -> bool {
        self.insertions += 1;
        let refreshed = self.insertions;
        let entries = self.exporters.entry(exporter).or_default();
        if entries.insert(key, Entry { value, refreshed }).is_some() {
            return false;
        }
        self.size += 1;
        if entries.len() > PER_EXPORTER {
            self.forget_oldest(exporter);
        } else if self.size > IN_ALL {
            let largest = self.exporters.iter().max_by_key(|entry| entry.1.len());
            self.forget_oldest(largest.map_or(exporter, |entry| *entry.0));
        }
        true
    }

    fn forget_oldest(&mut self, exporter: IpAddr) {
        let oldest = self.entries(exporter).min_by_key(|entry| entry.2);
        if let Some(key) = oldest.map(|entry| *entry.0)
            && let Some(entries) = self.exporters.get_mut(&exporter)
        {
            entries.remove(&key);
            self.size -= 1;
            if entries.is_empty() {
                self.exporters.remove(&exporter);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_evicts_only_the_flooders_oldest_entries() {
        let mut cache = Cache::default();
        let exporter = |n| IpAddr::from([192, 0, 2, n]);
        cache.insert(exporter(0), 0, ());
        for key in 0..PER_EXPORTER + 10 {
            cache.insert(exporter(1), key, ());
        }
        assert_eq!(cache.entries(exporter(1)).count(), PER_EXPORTER);
        assert!(cache.get(exporter(1), &9).is_none());
        assert!(cache.get(exporter(1), &10).is_some());

        for n in 2..18 {
            for key in 0..PER_EXPORTER - 200 {
                cache.insert(exporter(n), key, ());
            }
        }
        let kept: usize = (0..18).map(|n| cache.entries(exporter(n)).count()).sum();
        assert_eq!(kept, IN_ALL);
        assert!(cache.get(exporter(0), &0).is_some());
    }
}

//! The next hops that exports name. They are few, and an address would nearly double an export.

use std::net::IpAddr;
use std::sync::Arc;

use ahash::AHashSet;

#[derive(Default)]
pub(crate) struct SharedNextHops(AHashSet<Arc<IpAddr>>);

impl SharedNextHops {
    pub fn share(&mut self, address: IpAddr) -> Arc<IpAddr> {
        self.0.get(&address).cloned().unwrap_or_else(|| {
            let shared = Arc::new(address);
            self.0.insert(Arc::clone(&shared));
            shared
        })
    }

    /// Forgets the address if `shared` was its last use.
    pub fn release(&mut self, shared: Arc<IpAddr>) {
        // The other is the set's own.
        if Arc::strong_count(&shared) == 2 {
            self.0.remove(&shared);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_stored_once_and_until_its_last_use() {
        let (mut next_hops, address) = (SharedNextHops::default(), IpAddr::from([192, 0, 2, 1]));
        let (first, second) = (next_hops.share(address), next_hops.share(address));
        assert!(Arc::ptr_eq(&first, &second));
        next_hops.release(first);
        assert_eq!(next_hops.0.len(), 1);
        next_hops.release(second);
        assert!(next_hops.0.is_empty());
    }
}

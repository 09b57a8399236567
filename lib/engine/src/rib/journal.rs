//! Which routes have changed, for monitoring. Like the queues, it names routes and holds none:
//! whoever reads it looks up their state of that moment.

use ipnet::IpNet;

/// The tables whose changes are kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Watched {
    /// The Adj-RIBs-In. Only routes that go without a withdrawal are named.
    pub pre_policy: bool,
    /// The same after the import policy.
    pub post_policy: bool,
    /// The best paths.
    pub loc_rib: bool,
}

/// Names one of a neighbor's routes, which may be gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PathKey {
    /// Its prefix.
    pub prefix: IpNet,
    /// Its identifier (RFC 7911). Without one, it stands for all of the neighbor's paths there.
    pub path_id: Option<u32>,
}

/// The changes of one source. A list is `None` while nobody watches it.
#[derive(Default)]
pub(crate) struct Journal {
    pub pre_policy: Option<Vec<PathKey>>,
    pub post_policy: Option<Vec<PathKey>>,
}

impl Journal {
    pub fn watch(&mut self, watched: Watched) {
        set_watched(&mut self.pre_policy, watched.pre_policy);
        set_watched(&mut self.post_policy, watched.post_policy);
    }

    /// A route has left the Adj-RIB-In, or was kept out, although its neighbor has not withdrawn it.
    pub fn note_dropped(&mut self, prefix: IpNet, path_id: Option<u32>) {
        if let Some(keys) = &mut self.pre_policy {
            keys.push(PathKey { prefix, path_id });
        }
        self.note_changed(prefix, path_id);
    }

    /// What the import policy lets in of a route may have changed.
    pub fn note_changed(&mut self, prefix: IpNet, path_id: Option<u32>) {
        if let Some(keys) = &mut self.post_policy {
            keys.push(PathKey { prefix, path_id });
        }
    }
}

/// Starts or ends a list of changes, keeping what it holds if it goes on.
pub(crate) fn set_watched(keys: &mut Option<Vec<PathKey>>, is_watched: bool) {
    *keys = is_watched.then(|| keys.take().unwrap_or_default());
}

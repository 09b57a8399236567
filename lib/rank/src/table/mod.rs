//! A fixed set of prefixes, each with a dense index, and longest match to that index.

#[cfg(feature = "tables")]
mod load;
mod ranges;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::OnceLock;

use ipnet::IpNet;

use crate::Warning;
#[cfg(feature = "tables")]
pub use load::CutOff;
use ranges::Ranges;

/// Distinct prefixes in address order, IPv4 first. A prefix's index is its place in that order.
///
/// Collect one from prefixes, or from pairs of a prefix and its origin AS. The structure behind
/// longest match is built at the first lookup.
#[derive(Debug, Clone, Default)]
pub struct Table {
    prefixes: Vec<IpNet>,
    /// 0 where unknown: no route has that origin (RFC 7607).
    origins: Vec<u32>,
    v4: OnceLock<Ranges<u32>>,
    v6: OnceLock<Ranges<u128>>,
    warnings: Vec<Warning>,
}

impl Table {
    /// The number of prefixes.
    pub fn len(&self) -> usize {
        self.prefixes.len()
    }

    /// Whether the table has no prefix.
    pub fn is_empty(&self) -> bool {
        self.prefixes.is_empty()
    }

    /// The prefixes, by index.
    pub fn prefixes(&self) -> &[IpNet] {
        &self.prefixes
    }

    /// The origin AS of the prefix at `index`, if the source gave one.
    pub fn origin(&self, index: usize) -> Option<u32> {
        self.origins.get(index).copied().filter(|&asn| asn != 0)
    }

    /// The index of exactly this prefix.
    pub fn index_of(&self, prefix: IpNet) -> Option<usize> {
        self.prefixes.binary_search(&prefix).ok()
    }

    /// The index of the longest prefix that covers `address`.
    #[inline]
    pub fn longest_match(&self, address: IpAddr) -> Option<usize> {
        match address {
            IpAddr::V4(address) => self.longest_match_v4(address),
            IpAddr::V6(address) => self.longest_match_v6(address),
        }
    }

    /// The index of the longest prefix that covers all of `prefix`.
    #[inline]
    pub fn longest_cover(&self, prefix: IpNet) -> Option<usize> {
        let index = self.longest_match(prefix.addr())?;
        if prefix.prefix_len() == prefix.max_prefix_len()
            || self.prefixes[index].prefix_len() <= prefix.prefix_len()
        {
            return Some(index);
        }
        std::iter::successors(Some(prefix), IpNet::supernet).find_map(|cover| self.index_of(cover))
    }

    /// By index, how many addresses each prefix has that no longer one takes. Of IPv6, it counts /56s.
    pub fn own_sizes(&self) -> Vec<f64> {
        let size = |prefix: &IpNet| {
            2f64.powi(
                if prefix.addr().is_ipv4() { 32 } else { 56 } - i32::from(prefix.prefix_len()),
            )
        };
        let (mut sizes, mut covers) = (
            Vec::from_iter(self.prefixes.iter().map(size)),
            Vec::<usize>::new(),
        );
        for (index, prefix) in self.prefixes.iter().enumerate() {
            while covers
                .pop_if(|cover| !self.prefixes[*cover].contains(prefix))
                .is_some()
            {}
            if let Some(&cover) = covers.last() {
                sizes[cover] = (sizes[cover] - size(prefix)).max(0.0);
            }
            covers.push(index);
        }
        sizes
    }

    /// [`Table::longest_match`] for an IPv4 address.
    #[inline]
    pub fn longest_match_v4(&self, address: Ipv4Addr) -> Option<usize> {
        let span = |prefix| match prefix {
            IpNet::V4(prefix) => Some((prefix.network().into(), prefix.broadcast().into())),
            IpNet::V6(_) => None,
        };
        self.v4
            .get_or_init(|| Ranges::new(&self.prefixes, span))
            .find(address.into())
    }

    /// Brings into the processor's cache what looking up a few hundred `addresses` will need.
    /// Their cache misses then overlap, where single lookups wait for each in turn.
    #[inline]
    pub fn prefetch(&self, addresses: impl Iterator<Item = Ipv4Addr> + Clone) {
        if let Some(ranges) = self.v4.get() {
            ranges.prefetch(addresses.map(u32::from));
        }
    }

    /// [`Table::longest_match`] for an IPv6 address.
    #[inline]
    pub fn longest_match_v6(&self, address: Ipv6Addr) -> Option<usize> {
        let span = |prefix| match prefix {
            IpNet::V6(prefix) => Some((prefix.network().into(), prefix.broadcast().into())),
            IpNet::V4(_) => None,
        };
        self.v6
            .get_or_init(|| Ranges::new(&self.prefixes, span))
            .find(address.into())
    }

    /// What was passed over when the table was read. Callers should show these.
    pub fn warnings(&self) -> &[Warning] {
        &self.warnings
    }

    /// A repeated prefix keeps the lowest origin that it was given.
    pub(crate) fn from_routes(mut routes: Vec<(IpNet, u32)>, warnings: Vec<Warning>) -> Self {
        routes.sort_unstable_by_key(|&(prefix, origin)| (prefix, origin.wrapping_sub(1)));
        routes.dedup_by_key(|&mut (prefix, _)| prefix);
        let (prefixes, origins) = routes.into_iter().unzip();
        Self {
            prefixes,
            origins,
            warnings,
            ..Self::default()
        }
    }
}

impl FromIterator<(IpNet, Option<u32>)> for Table {
    fn from_iter<I: IntoIterator<Item = (IpNet, Option<u32>)>>(routes: I) -> Self {
        Self::from_routes(
            routes
                .into_iter()
                .map(|(prefix, origin)| (prefix.trunc(), origin.unwrap_or(0)))
                .collect(),
            Vec::new(),
        )
    }
}

impl FromIterator<IpNet> for Table {
    fn from_iter<I: IntoIterator<Item = IpNet>>(prefixes: I) -> Self {
        prefixes.into_iter().map(|prefix| (prefix, None)).collect()
    }
}

//! Traffic, credited to the longest prefix that covers its destination.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::IpAddr;
use std::ops::AddAssign;
use std::{hint, mem};

use ipnet::IpNet;
use pbgp_capture::{FlowKey, IpPacket};
use pbgp_flows::Flow;
use pbgp_ranking::{Entry, Metric, Table};
use serde::Serialize;

use crate::exclusion::Exclusion;
use crate::ranking::Ranking;
use crate::table::Routes;

/// With no table, a scan of the address space would otherwise take all memory.
const MAX_GROUPS: usize = 1_800_000;
const FLOWS_PER_GENERATION: usize = 1_800_000;
/// Lookups miss the processor's cache. Done back to back, their waits overlap.
const BATCH: usize = 256;

/// An address as a number. `IpAddr` is unaligned bytes, and copying those stalls the processor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Destination {
    is_ipv4: bool,
    /// How many of the last bits are not known, where a record names only a prefix.
    open_bits: u8,
    high: u64,
    low: u64,
}

impl From<IpAddr> for Destination {
    #[inline(always)]
    fn from(address: IpAddr) -> Self {
        let bits = match address {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => address.to_bits(),
        };
        Self {
            is_ipv4: address.is_ipv4(),
            open_bits: 0,
            high: (bits >> 64) as u64,
            low: bits as u64,
        }
    }
}

impl From<Destination> for IpAddr {
    #[inline(always)]
    fn from(
        Destination {
            is_ipv4, high, low, ..
        }: Destination,
    ) -> Self {
        if is_ipv4 {
            Self::V4((low as u32).into())
        } else {
            Self::V6((u128::from(high) << 64 | u128::from(low)).into())
        }
    }
}

impl Destination {
    fn prefix(self) -> IpNet {
        IpNet::new_assert(
            self.into(),
            if self.is_ipv4 { 32 } else { 128 } - self.open_bits,
        )
    }
}

/// Some traffic of one flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Observation {
    destination: Destination,
    pub bytes: u64,
    pub packets: u64,
    /// A hash of the five-tuple, which has meaning only when ranking by flows.
    flow: u64,
}

impl Observation {
    pub fn of_flow(flow: &Flow) -> Self {
        Self::new(&flow.key, flow.bytes, flow.packets)
    }

    /// A stored record, which is a flow of its own if no other has its `number`.
    pub fn of_record(to: IpNet, bytes: u64, packets: u64, number: u64) -> Self {
        let open_bits = to.max_prefix_len() - to.prefix_len();
        Self {
            destination: Destination {
                open_bits,
                ..to.addr().into()
            },
            bytes,
            packets,
            flow: number,
        }
    }

    fn new(key: &FlowKey, bytes: u64, packets: u64) -> Self {
        Self {
            destination: key.destination.into(),
            bytes,
            packets,
            flow: BuildHasherDefault::<DefaultHasher>::new().hash_one(key),
        }
    }

    /// Looks past the IP header only if `metric` needs it.
    pub fn of_packet(packet: &IpPacket, metric: Metric) -> Self {
        match metric {
            Metric::Flows => Self::new(&packet.flow(), packet.length.into(), 1),
            Metric::Bytes | Metric::Packets => Self::of_no_flow(packet.destination, packet.length),
        }
    }

    /// One packet, for a tally that does not count flows.
    #[inline(always)]
    pub fn of_no_flow(destination: IpAddr, length: u32) -> Self {
        Self {
            destination: destination.into(),
            bytes: length.into(),
            packets: 1,
            flow: 0,
        }
    }

    /// The traffic that this stands for, as one sample out of `weight`.
    #[inline]
    pub fn weighted(self, weight: u64) -> Self {
        Self {
            bytes: self.bytes.saturating_mul(weight),
            packets: self.packets.saturating_mul(weight),
            ..self
        }
    }
}

/// An amount of traffic. Sums saturate, since an exporter can claim any count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Counts {
    pub bytes: u64,
    pub packets: u64,
    #[serde(skip)]
    pub flows: u64,
}

impl Counts {
    pub fn get(self, metric: Metric) -> u64 {
        match metric {
            Metric::Bytes => self.bytes,
            Metric::Packets => self.packets,
            Metric::Flows => self.flows,
        }
    }

    pub fn entry(self, prefix: IpNet, metric: Metric) -> Entry {
        Entry {
            flows: (metric == Metric::Flows).then_some(self.flows),
            ..Entry::counted(prefix, self.bytes, self.packets)
        }
    }
}

impl AddAssign for Counts {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.packets = self.packets.saturating_add(other.packets);
        self.flows = self.flows.saturating_add(other.flows);
    }
}

/// What a [`Tally`] has counted.
#[derive(Debug, Default)]
pub struct Totals {
    /// The prefixes that had traffic, in no order.
    pub entries: Vec<Entry>,
    /// How many observations matched.
    pub samples: u64,
    pub matched: Counts,
}

/// Where the traffic of a [`Tally`] has gone.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Sums {
    pub matched: Counts,
    pub unmatched: Counts,
    pub excluded: Counts,
}

pub struct Tally {
    exclusion: Exclusion,
    metric: Metric,
    accounts: Accounts,
    flows: RecentFlows,
    pending: Vec<Observation>,
    samples: u64,
    sums: Sums,
}

enum Accounts {
    /// Counts by the table's index.
    Table {
        table: Box<Table>,
        counts: Vec<Counts>,
        excluded: HashSet<usize>,
    },
    /// Counts by /24 and /48.
    Groups(HashMap<IpNet, Counts>),
}

impl Tally {
    pub fn new(routes: Option<Routes>, metric: Metric, exclusion: Exclusion) -> Self {
        Self {
            metric,
            accounts: routes.map_or_else(
                || Accounts::Groups(HashMap::new()),
                |routes| Accounts::of_table(routes, &exclusion),
            ),
            exclusion,
            flows: RecentFlows::default(),
            pending: Vec::with_capacity(BATCH),
            samples: 0,
            sums: Sums::default(),
        }
    }

    pub fn table(&self) -> Option<&Table> {
        match &self.accounts {
            Accounts::Table { table, .. } => Some(table),
            Accounts::Groups(_) => None,
        }
    }

    /// Adds traffic that is known to belong to the table's prefix at `index`, or to none.
    pub fn add_to(&mut self, index: Option<usize>, traffic: Counts) {
        match (&mut self.accounts, index) {
            (
                Accounts::Table {
                    table,
                    counts,
                    excluded,
                },
                Some(index),
            ) => {
                if excluded.contains(&index) || self.exclusion.covers(table.prefixes()[index]) {
                    self.sums.excluded += traffic;
                } else {
                    counts[index] += traffic;
                    self.sums.matched += traffic;
                }
            }
            _ => self.sums.unmatched += traffic,
        }
    }

    #[inline(always)]
    pub fn add(&mut self, observation: Observation) {
        self.pending.push(observation);
        if self.pending.len() == BATCH {
            self.credit_pending();
        }
    }

    /// What has been counted since the last call.
    pub fn take(&mut self) -> Totals {
        self.credit_pending();
        let entry = |(prefix, counts): (IpNet, Counts)| {
            (counts != Counts::default()).then(|| counts.entry(prefix, self.metric))
        };
        let entries = match &mut self.accounts {
            Accounts::Table { table, counts, .. } => {
                let prefixes = table.prefixes().iter().copied();
                let counts = counts.iter_mut().map(mem::take);
                prefixes.zip(counts).filter_map(entry).collect()
            }
            Accounts::Groups(groups) => mem::take(groups).into_iter().filter_map(entry).collect(),
        };

        Totals {
            entries,
            samples: mem::take(&mut self.samples),
            matched: mem::take(&mut self.sums).matched,
        }
    }

    /// Those since the last [`Self::take`].
    pub fn sums(&mut self) -> Sums {
        self.credit_pending();
        self.sums
    }

    pub fn into_ranking(mut self) -> Ranking {
        self.credit_pending();
        match self.accounts {
            Accounts::Table { table, counts, .. } => Ranking::new(*table, counts, self.metric),
            Accounts::Groups(groups) => {
                let table = Table::from_iter(groups.keys().copied());
                let counts = table.prefixes().iter().map(|group| groups[group]).collect();
                Ranking::new(table, counts, self.metric)
            }
        }
    }

    /// Call [`Self::take`] first: counts belong to the table that they were made with.
    pub fn set_table(&mut self, routes: Routes) {
        self.accounts = Accounts::of_table(routes, &self.exclusion);
    }

    /// Lets each flow be counted once more.
    pub fn forget_flows(&mut self) {
        self.flows = RecentFlows::default();
    }

    fn credit_pending(&mut self) {
        let mut counts_of = |observation: &Observation| Counts {
            bytes: observation.bytes,
            packets: observation.packets,
            flows: (self.metric == Metric::Flows && self.flows.is_new(observation.flow)).into(),
        };
        if self.exclusion.has_prefixes() {
            for observation in self
                .pending
                .extract_if(.., |it| self.exclusion.covers(it.destination.prefix()))
            {
                self.sums.excluded += counts_of(&observation);
            }
        }
        match &mut self.accounts {
            Accounts::Table {
                table,
                counts: accounts,
                excluded,
            } => {
                // For IPv6 this fetches something useless, which is cheaper than a branch.
                table.prefetch(
                    self.pending
                        .iter()
                        .map(|seen| (seen.destination.low as u32).into()),
                );
                let mut indexes = [None; BATCH];
                for (index, observation) in indexes.iter_mut().zip(&self.pending) {
                    *index = match observation.destination.open_bits {
                        0 => table.longest_match(observation.destination.into()),
                        _ => table.longest_cover(observation.destination.prefix()),
                    };
                }
                // Only brings the accounts into the cache.
                let accounts_ahead = indexes
                    .iter()
                    .flatten()
                    .map(|&index| accounts[index].packets);
                hint::black_box(accounts_ahead.fold(0, u64::wrapping_add));
                for (index, observation) in indexes.into_iter().zip(&self.pending) {
                    let counts = counts_of(observation);
                    match index {
                        Some(index) if !excluded.is_empty() && excluded.contains(&index) => {
                            self.sums.excluded += counts
                        }
                        Some(index) => {
                            accounts[index] += counts;
                            self.samples += 1;
                            self.sums.matched += counts;
                        }
                        None => self.sums.unmatched += counts,
                    }
                }
            }
            Accounts::Groups(groups) => {
                for observation in &self.pending {
                    let counts = counts_of(observation);
                    *groups
                        .entry(group(observation.destination.prefix()))
                        .or_default() += counts;
                    self.sums.matched += counts;
                }
                self.samples += self.pending.len() as u64;
                keep_heaviest(groups, MAX_GROUPS, self.metric);
            }
        }
        self.pending.clear();
    }
}

impl Accounts {
    fn of_table(routes: Routes, exclusion: &Exclusion) -> Self {
        let (counts, excluded) = (
            vec![Counts::default(); routes.table.len()],
            exclusion.routes(&routes),
        );
        Self::Table {
            table: Box::new(routes.table),
            counts,
            excluded: HashSet::from_iter(excluded),
        }
    }
}

fn group(destination: IpNet) -> IpNet {
    let length = if destination.addr().is_ipv4() { 24 } else { 48 };
    IpNet::new_assert(destination.addr(), destination.prefix_len().min(length)).trunc()
}

/// Past `limit` prefixes, forgets all but the heaviest half of that many.
pub fn keep_heaviest(counts: &mut HashMap<IpNet, Counts>, limit: usize, metric: Metric) {
    if counts.len() <= limit {
        return;
    }
    tracing::warn!("traffic goes to more than {limit} prefixes; forgetting the lighter half");
    let mut all: Vec<_> = counts.drain().collect();
    all.select_nth_unstable_by_key(limit / 2, |&(prefix, counts)| {
        (std::cmp::Reverse(counts.get(metric)), prefix)
    });
    counts.extend(all.into_iter().take(limit / 2));
}

/// Tells new flows from known ones in bounded memory: a flow is forgotten only after a whole
/// generation of others has passed without it.
#[derive(Default)]
struct RecentFlows {
    young: HashSet<u64>,
    old: HashSet<u64>,
}

impl RecentFlows {
    fn is_new(&mut self, flow: u64) -> bool {
        if self.young.len() == FLOWS_PER_GENERATION {
            mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
        self.young.insert(flow) && !self.old.contains(&flow)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn too_many_prefixes_lose_only_the_lightest() {
        let account = |n: u8| {
            let counts = Counts {
                bytes: n.into(),
                ..Counts::default()
            };
            (group(IpAddr::from([10, 0, n, 1]).into()), counts)
        };
        let mut counts = (1..=10).map(account).collect();
        keep_heaviest(&mut counts, 10, Metric::Bytes);
        assert_eq!(counts.len(), 10);
        keep_heaviest(&mut counts, 8, Metric::Bytes);
        assert_eq!(counts, (7..=10).map(account).collect());
    }

    #[test]
    fn an_active_flow_is_never_counted_again() {
        let mut flows = RecentFlows::default();
        assert!(flows.is_new(0));
        for other in 1..2 * FLOWS_PER_GENERATION as u64 + 10 {
            assert!(flows.is_new(other));
            assert!(other % 1_000_000 != 0 || !flows.is_new(0));
        }
        assert!(!flows.is_new(0));
        assert!(flows.is_new(1), "an idle flow is forgotten");
    }
}

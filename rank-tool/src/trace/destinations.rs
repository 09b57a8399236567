//! The prefixes that traffic is credited to.

use std::collections::HashMap;

use ipnet::IpNet;
use pbgp_flows::Origins;
use pbgp_ranking::{MAX_PREFIXES, Table};

use crate::output::{grouped, warn};

/// A dense number for a prefix.
pub type Destination = u32;

/// The prefixes of a table and, unless that is a whole routing table, a /24 or /48 for each
/// address outside it. That is how `pbgp-sampler` groups addresses without a table.
pub struct Destinations {
    table: Table,
    is_whole: bool,
    groups: Vec<IpNet>,
    group_numbers: HashMap<IpNet, Destination>,
}

impl Destinations {
    /// The routing table if there is one, or else the `known` prefixes and groups.
    pub fn new(routing_table: Option<Table>, known: &[IpNet]) -> Self {
        Self {
            is_whole: routing_table.is_some(),
            table: routing_table.unwrap_or_else(|| known.iter().copied().collect()),
            groups: Vec::new(),
            group_numbers: HashMap::new(),
        }
    }

    /// The longest match, unless the address has no route or there are too many groups.
    #[inline]
    pub fn find(&mut self, to: IpNet) -> Option<Destination> {
        match self.table.longest_cover(to) {
            Some(index) => Some(index as Destination),
            None if self.is_whole => None,
            None => self.group(to),
        }
    }

    /// Their indexes are destinations.
    pub fn origins(&self) -> Option<Origins> {
        Origins::of(&self.table)
    }

    fn group(&mut self, to: IpNet) -> Option<Destination> {
        let group = IpNet::new(
            to.addr(),
            to.prefix_len()
                .min(if to.addr().is_ipv4() { 24 } else { 48 }),
        )
        .ok()?
        .trunc();
        if let Some(&known) = self.group_numbers.get(&group) {
            return Some(known);
        }
        if self.len() >= MAX_PREFIXES {
            return None;
        }
        let number = self.len() as Destination;
        self.groups.push(group);
        self.group_numbers.insert(group, number);
        if self.len() == MAX_PREFIXES {
            warn(format_args!(
                "the limit of {MAX_PREFIXES} prefixes is reached, so new ones count as unmatched; give a --table"
            ));
        }
        Some(number)
    }

    /// The number of exactly this prefix of the table.
    pub fn number(&self, prefix: IpNet) -> Option<Destination> {
        self.table
            .index_of(prefix)
            .map(|index| index as Destination)
    }

    pub fn prefix(&self, destination: Destination) -> IpNet {
        match (destination as usize).checked_sub(self.table.len()) {
            Some(group) => self.groups[group],
            None => self.table.prefixes()[destination as usize],
        }
    }

    fn len(&self) -> usize {
        self.table.len() + self.groups.len()
    }

    /// The table size for RO, once all traces are read.
    pub fn table_size(&self, stated: Option<usize>) -> usize {
        let seen = grouped(self.len());
        match stated {
            Some(stated) if stated >= self.len() => return stated,
            Some(stated) => warn(format_args!(
                "{seen} prefixes were seen, more than --prefixes {stated}; RO is for {seen}"
            )),
            None if self.is_whole => {}
            None => warn(format_args!(
                "with no --table or --prefixes, RO is for a table of only the {seen} prefixes seen"
            )),
        }
        self.len()
    }
}

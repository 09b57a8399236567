//! The table that providers send: its prefixes, grouped by the attributes that they share.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use pbgp_experiment::LAB_ADDRESSES;
use pbgp_experiment::{Experiment, TableSource};
use pbgp_files::FileKind;
use pbgp_files::Input;
use pbgp_ranking::synthetic::{Rng, generate_table, rng};
use pbgp_ranking::{CutOff, Table, mrt};
use pbgp_wire::{AsPath, Asn, Community, Family, PathAttributes};
use rand::RngExt;

use super::{Provenance, file_name, show};

/// The lab's own addresses, and those that kernels or daemons refuse to route.
const UNUSABLE: [IpNet; 8] = [
    IpNet::V4(LAB_ADDRESSES),
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::UNSPECIFIED, 8)),
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(127, 0, 0, 0), 8)),
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(169, 254, 0, 0), 16)),
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(224, 0, 0, 0), 3)),
    IpNet::V6(Ipv6Net::new_assert(
        Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, 0),
        48,
    )),
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::UNSPECIFIED, 8)),
    IpNet::V6(Ipv6Net::new_assert(
        Ipv6Addr::new(0xfe00, 0, 0, 0, 0, 0, 0, 0),
        7,
    )),
];
const SETS_PER_ORIGIN: u8 = 3;

/// Prefixes of one family that travel in the same UPDATEs.
pub struct Group {
    /// Without the provider's own AS.
    pub attributes: PathAttributes,
    /// Never empty.
    pub prefixes: Vec<IpNet>,
}

/// A table with attributes. Everything else names a prefix by its index in `table`.
pub struct Routes {
    /// The prefixes, in address order.
    pub table: Table,
    /// The same prefixes, with their attributes.
    pub groups: Vec<Group>,
    /// Where they came from.
    pub provenance: Provenance,
    addresses: Vec<Option<IpAddr>>,
}

impl Routes {
    /// The experiment's table.
    pub fn load(experiment: &Experiment, seed: u64) -> Result<Self> {
        let mut routes = match &experiment.table {
            &TableSource::Generated {
                prefixes,
                ipv6_share,
            } => Self::made_up(
                generate_table(prefixes, ipv6_share, seed),
                "generated",
                true,
                seed,
            ),
            TableSource::File(path) => Self::read(path, seed)?,
        };
        let own: Vec<_> = (experiment.routers.iter().map(|router| router.asn))
            .chain(experiment.providers.iter().map(|provider| provider.asn))
            .chain(experiment.customers.iter().map(|customer| customer.asn))
            .collect();
        for group in &mut routes.groups {
            make_exportable(&mut group.attributes, &own);
        }
        Ok(routes)
    }

    /// `table` with invented paths and communities, in up to three sets for each origin AS.
    pub fn made_up(table: Table, description: &str, synthetic: bool, seed: u64) -> Self {
        let mut rng = rng(seed);
        let keyed: Vec<_> = (table.prefixes().iter().enumerate())
            .map(|(index, &prefix)| {
                // A list without origins gets about as many as a real table has.
                let origin = table.origin(index).unwrap_or(200_000 + index as u32 / 10);
                (prefix, (origin, rng.random_range(0..SETS_PER_ORIGIN)))
            })
            .collect();
        let groups = group(keyed, |&(origin, _)| invent_attributes(origin, &mut rng));
        Self::new(
            table,
            groups,
            Provenance {
                description: description.into(),
                synthetic,
            },
        )
    }

    /// This table without its IPv6 prefixes.
    pub fn ipv4_only(mut self) -> Result<Self> {
        self.groups
            .retain(|group| group.prefixes[0].addr().is_ipv4());
        ensure!(!self.groups.is_empty(), "the table has no IPv4 prefix");
        let table = self
            .groups
            .iter()
            .flat_map(|group| &group.prefixes)
            .copied()
            .collect();
        Ok(Self::new(table, self.groups, self.provenance))
    }

    /// How many prefixes there are.
    #[expect(clippy::len_without_is_empty, reason = "an empty table is refused")]
    pub fn len(&self) -> usize {
        self.table.len()
    }

    /// The families that the table has.
    pub fn families(&self) -> Vec<Family> {
        let prefixes = self.table.prefixes();
        let ends = prefixes.first().into_iter().chain(prefixes.last());
        let mut families: Vec<_> = ends.map(Family::of).collect();
        families.dedup();
        families
    }

    /// An address whose longest match is this prefix, unless more-specifics cover all of it.
    pub fn address(&self, prefix: usize) -> Option<IpAddr> {
        self.addresses[prefix]
    }

    fn new(table: Table, groups: Vec<Group>, provenance: Provenance) -> Self {
        let addresses = own_addresses(table.prefixes());
        Self {
            table,
            groups,
            provenance,
            addresses,
        }
    }

    fn read(path: &Path, seed: u64) -> Result<Self> {
        let mut input = Input::open(path)?;
        let name = file_name(path);
        let (routes, read) = if input.kind()? == FileKind::Mrt {
            let feed = mrt::Feed::load(path, CutOff::Refuse)?;
            show(&feed.warnings);
            (Self::of_feed(&feed, &name), feed.routes.len())
        } else {
            let all = Table::read(input, CutOff::Refuse)?;
            show(all.warnings());
            let table = (all.prefixes().iter().enumerate())
                .filter(|(_, prefix)| is_usable(prefix))
                .map(|(index, &prefix)| (prefix, all.origin(index)));
            let description = format!("prefixes of {name}, made-up paths");
            (
                Self::made_up(table.collect(), &description, false, seed),
                all.len(),
            )
        };
        ensure!(
            routes.len() > 0,
            "{}: every prefix is unroutable or one of the lab's own",
            path.display()
        );
        if routes.len() < read {
            let left_out = read - routes.len();
            eprintln!(
                "warning: {name}: left out {left_out} prefixes that are unroutable or the lab's own"
            );
        }
        Ok(routes)
    }

    fn of_feed(feed: &mrt::Feed, name: &str) -> Self {
        let usable = feed.routes.iter().filter(|route| is_usable(&route.prefix));
        let keyed = usable
            .clone()
            .map(|route| (route.prefix, Arc::clone(&route.attributes)));
        let description = format!("prefixes and attributes of {name}");
        Self::new(
            usable.map(|route| route.prefix).collect(),
            group(keyed, |attributes| PathAttributes::clone(attributes)),
            Provenance {
                description,
                synthetic: false,
            },
        )
    }
}

fn is_usable(prefix: &IpNet) -> bool {
    !UNUSABLE.iter().any(|range| range.contains(prefix))
}

/// Groups prefixes by family and key, in the order of each group's first prefix.
fn group<K: Hash + Eq>(
    prefixes: impl IntoIterator<Item = (IpNet, K)>,
    mut attributes: impl FnMut(&K) -> PathAttributes,
) -> Vec<Group> {
    let mut groups = Vec::new();
    let mut known = HashMap::new();
    for (prefix, key) in prefixes {
        let index = *known
            .entry((prefix.addr().is_ipv6(), key))
            .or_insert_with_key(|(_, key)| {
                groups.push(Group {
                    attributes: attributes(key),
                    prefixes: Vec::new(),
                });
                groups.len() - 1
            });
        groups[index].prefixes.push(prefix);
    }
    groups
}

fn invent_attributes(origin: u32, rng: &mut Rng) -> PathAttributes {
    let transit: Vec<u16> = (0..rng.random_range(1..=3))
        .map(|_| rng.random_range(1..20_000))
        .collect();
    let communities =
        (0..rng.random_range(0..=3)).map(|_| Community::new(transit[0], rng.random_range(1..5000)));
    PathAttributes {
        communities: communities.collect(),
        as_path: AsPath::sequence(
            transit
                .iter()
                .map(|&asn| asn.into())
                .chain([origin])
                .map(Asn),
        ),
        ..PathAttributes::default()
    }
}

/// Removes whatever would keep a route from some router or customer of the experiment.
pub(crate) fn make_exportable(attributes: &mut PathAttributes, own_asns: &[u32]) {
    let foreign = |asn: &Asn| asn.0 != 0 && !own_asns.contains(&asn.0);
    attributes.as_path = AsPath::sequence(attributes.as_path.asns().filter(foreign));
    attributes
        .communities
        .retain(|community| community.0 >> 16 != 0xffff);
    attributes.local_pref = None;
    attributes.originator_id = None;
    attributes.cluster_list.clear();
}

/// For each of the sorted `prefixes`, its lowest usable address that no more-specific covers.
fn own_addresses(prefixes: &[IpNet]) -> Vec<Option<IpAddr>> {
    let own = |(index, prefix): (usize, &IpNet)| {
        let mut address = prefix.network();
        let mut inner = prefixes[index + 1..].iter().peekable();
        while prefix.contains(&address) {
            while inner.next_if(|other| other.broadcast() < address).is_some() {}
            let unusable = UNUSABLE.iter().filter(|range| prefix.contains(*range));
            let mut taken = inner.peek().copied().into_iter().chain(unusable);
            match taken.find(|range| range.contains(&address)) {
                Some(range) => address = after(range)?,
                None => return Some(address),
            }
        }
        None
    };
    prefixes.iter().enumerate().map(own).collect()
}

fn after(range: &IpNet) -> Option<IpAddr> {
    Some(match range.broadcast() {
        IpAddr::V4(last) => Ipv4Addr::from_bits(last.to_bits().checked_add(1)?).into(),
        IpAddr::V6(last) => Ipv6Addr::from_bits(last.to_bits().checked_add(1)?).into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_address_matches_its_own_prefix_and_only_covered_prefixes_lack_one() {
        let routes = Routes::made_up(generate_table(20_000, 0.2, 7), "", true, 7);
        let prefixes = routes.table.prefixes();
        for (index, prefix) in prefixes.iter().enumerate() {
            match routes.address(index) {
                Some(address) => assert_eq!(routes.table.longest_match(address), Some(index)),
                None => {
                    let inner = prefixes[index + 1..]
                        .iter()
                        .take_while(|other| prefix.contains(*other));
                    assert_eq!(IpNet::aggregate(&inner.copied().collect()), [*prefix]);
                }
            }
        }
    }

    #[test]
    fn a_default_route_is_looked_up_at_a_routable_address() {
        let prefixes = ["0.0.0.0/0", "1.0.0.0/8"].map(|text| text.parse().unwrap());
        assert_eq!(own_addresses(&prefixes)[0], Some([2, 0, 0, 0].into()));
    }
}

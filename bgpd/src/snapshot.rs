//! What the daemon knows outside the routing thread, at one moment.

use std::collections::BTreeMap;
use std::time::{Instant, SystemTime};

use anyhow::ensure;
use pbgp_control::Whom;
use pbgp_engine::RouterConfig;

use crate::bfd::BfdStatus;
use crate::config::{NeighborConfig, NeighborKey};
use crate::neighbor::NeighborStatus;
use crate::probe::Statuses;
use crate::rank_file::RankStatus;
use crate::rpki::RpkiStatus;

pub struct Snapshot {
    pub router: RouterConfig,
    pub started: Instant,
    pub neighbors: Vec<(NeighborConfig, NeighborStatus)>,
    pub bfd_peers: Vec<(NeighborKey, BfdStatus)>,
    /// Like the next, by [`NeighborConfig::lasting_key`].
    pub probes: Statuses,
    pub avoided_until: BTreeMap<NeighborKey, SystemTime>,
    pub rank: RankStatus,
    pub rpki: RpkiStatus,
}

impl Snapshot {
    /// The places of the neighbors that `whom` means, of which there is one at least.
    pub fn select(&self, whom: &Whom) -> anyhow::Result<Vec<usize>> {
        let places =
            |is_meant: &dyn Fn(&NeighborConfig, &NeighborStatus) -> bool| {
                let all = self.neighbors.iter().enumerate();
                Vec::from_iter(all.filter_map(|(place, (config, status))| {
                    is_meant(config, status).then_some(place)
                }))
            };
        match whom {
            Whom::Address(name) => {
                let found = places(&|NeighborConfig { key, .. }, _| {
                    key.address == name.address
                        && (name.interface.is_none() || key.interface == name.interface)
                });
                ensure!(!found.is_empty(), "{name} is not a configured neighbor");
                ensure!(
                    found.len() == 1,
                    "several neighbors have the address {name}; add %INTERFACE"
                );
                Ok(found)
            }
            Whom::Word(word) => {
                let (asn, is) = (
                    word.to_uppercase().trim_start_matches("AS").parse().ok(),
                    |it: &Option<String>| it.as_ref() == Some(word),
                );
                let kinds = [
                    places(&|config, status| asn == Some(status.asn(config).0)),
                    places(&|config, _| config.groups.contains(word)),
                    places(&|config, _| is(&config.key.interface) || config.name() == *word),
                    places(&|config, _| is(&config.description)),
                ];
                let found = kinds.into_iter().find(|found| !found.is_empty());
                found.ok_or_else(|| anyhow::anyhow!("no neighbor has {word:?} as its address, AS, group, interface, range or description"))
            }
        }
    }
}

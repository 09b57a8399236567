//! What a provider sends after a failure beyond it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use pbgp_experiment::{Failure, Provider};
use pbgp_files::Input;
use pbgp_ranking::synthetic::rng;
use pbgp_ranking::{CutOff, mrt};
use pbgp_wire::{AsPath, Asn, Family, NextHop, PathAttributes, Update, write_withdrawals};
use rand::RngExt;

use super::feed::pass_on;
use super::{Group, Routes, show};

/// The AS beyond the link that fails, from those for private use.
const LOST_AS: Asn = Asn(4_200_000_001);
const PREFIXES_PER_UPDATE: usize = 100;

/// UPDATEs that are sent together.
pub struct TimedUpdate {
    /// Since the failure.
    pub after: Duration,
    /// That of their session.
    pub family: Family,
    /// As they are sent.
    pub bytes: Vec<u8>,
}

/// A burst of UPDATEs, and the prefixes that it takes away.
pub struct Burst {
    /// By prefix, whether it ends withdrawn.
    pub is_lost: Vec<bool>,
    /// In the order of time.
    pub updates: Vec<TimedUpdate>,
    is_synthetic: bool,
}

impl Burst {
    /// A made-up link, which carries a random part of the table. Its prefixes go in address order.
    pub fn of_link(routes: &Routes, failure: &Failure) -> Self {
        let (mut is_lost, mut rng) = (vec![false; routes.len()], rng(LOST_AS.0.into()));
        let groups = routes
            .groups
            .iter()
            .filter(|_| rng.random::<f64>() < failure.share);
        (groups
            .flat_map(|it| &it.prefixes)
            .filter_map(|&it| routes.table.index_of(it)))
        .for_each(|it| is_lost[it] = true);
        let lost = Vec::from_iter(
            (routes.table.prefixes().iter().zip(&is_lost))
                .filter_map(|(&it, &is_lost)| is_lost.then_some(it)),
        );
        let families = lost.chunk_by(|a, b| Family::of(a) == Family::of(b));
        let interval = Duration::from_secs(PREFIXES_PER_UPDATE as u64) / failure.pace;
        let timed = |(number, prefixes): (u32, &[_])| {
            let mut bytes = Vec::new();
            write_withdrawals(&mut bytes, prefixes);
            TimedUpdate {
                after: interval * number,
                family: Family::of(&prefixes[0]),
                bytes,
            }
        };
        let updates = (0..)
            .zip(families.flat_map(|it| it.chunks(PREFIXES_PER_UPDATE)))
            .map(timed)
            .collect();
        Self {
            is_lost,
            updates,
            is_synthetic: true,
        }
    }

    /// What the peer that withdraws most in an MRT log says from its first withdrawal on, at its own pace.
    pub fn of_log(
        log: &Path,
        routes: &Routes,
        provider: &Provider,
        next_hops: &[IpAddr],
    ) -> Result<Self> {
        let withdrawn = |update: &Update| {
            Vec::from_iter(
                (update.withdrawn.iter().flat_map(|it| it.iter()))
                    .filter_map(|it| routes.table.index_of(it)),
            )
        };
        let mut peers = BTreeMap::<IpAddr, Vec<(Duration, Update)>>::new();
        show(&mrt::read_timed_events(
            Input::open(log)?,
            CutOff::Refuse,
            |time, event| {
                if let mrt::Event::Update { peer, logged, .. } = event
                    && (peers.contains_key(&peer.address) || !withdrawn(&logged.update).is_empty())
                {
                    peers
                        .entry(peer.address)
                        .or_default()
                        .push((time, logged.update.clone()));
                }
                Ok(())
            },
        )?);
        let withdrawals = |said: &Vec<(_, Update)>| {
            said.iter()
                .map(|(_, it)| withdrawn(it).len())
                .sum::<usize>()
        };
        let said = peers.into_values().max_by_key(withdrawals);
        let said =
            said.with_context(|| format!("{} withdraws no prefix of the table", log.display()))?;

        let (mut is_lost, mut updates) = (vec![false; routes.len()], Vec::new());
        for (time, update) in &said {
            withdrawn(update)
                .into_iter()
                .for_each(|it| is_lost[it] = true);
            let announced = update.announced.iter().flat_map(|it| it.prefixes.iter());
            (announced.filter_map(|it| routes.table.index_of(it)))
                .for_each(|it| is_lost[it] = false);
            for next_hop in next_hops.iter().copied().map(NextHop::from) {
                let mut bytes = Vec::new();
                pass_on(update, routes, provider, next_hop, &mut bytes);
                updates.push(TimedUpdate {
                    after: time.saturating_sub(said[0].0),
                    family: next_hop.family(),
                    bytes,
                });
            }
        }
        updates.retain(|it| !it.bytes.is_empty());
        Ok(Self {
            is_lost,
            updates,
            is_synthetic: false,
        })
    }

    /// How the provider that sends the burst reaches `group`.
    pub fn way_before(&self, group: &Group, routes: &Routes) -> PathAttributes {
        let mut attributes = group.attributes.clone();
        if self.is_synthetic
            && (routes.table.index_of(group.prefixes[0])).is_some_and(|it| self.is_lost[it])
        {
            attributes.as_path.prepend(LOST_AS);
        }
        attributes
    }

    /// How `other` reaches it: by a path as long as the table's, which shares only its origin.
    pub fn way_around(group: &Group, other: &Provider) -> PathAttributes {
        let path = &group.attributes.as_path;
        let transit = (1..path.length()).map(|_| Asn(other.asn));
        PathAttributes {
            as_path: AsPath::sequence(transit.chain(path.origin_asn())),
            ..group.attributes.clone()
        }
    }
}

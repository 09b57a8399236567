//! Follows route lookups from router to router, as a packet would go, without sending one.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use anyhow::Result;
use pbgp_lab::RouteLookup;

use super::Probe;
use crate::network::{Addresses, Network};

#[derive(Clone, Copy, PartialEq)]
enum Hop {
    Router(usize),
    Provider(usize),
    Nowhere,
}

/// Where a packet would end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Exit {
    Provider(usize),
    /// The provider that fails, which still reaches this address.
    Spared,
    Loop,
    Nowhere,
}

/// The way from each router where traffic enters.
pub struct Paths {
    kernels: Vec<RouteLookup>,
    owners: HashMap<IpAddr, Hop>,
    entries: Vec<usize>,
    failed: usize,
    spared: HashSet<IpAddr>,
}

impl Paths {
    pub fn open(network: &Network<'_>) -> Result<Self> {
        let (experiment, wiring) = (network.plan.experiment, &network.wiring);
        let mut owners = HashMap::new();
        for (link, addresses) in experiment.links.iter().zip(&wiring.links) {
            for (router, addresses) in link.ends.into_iter().zip(addresses) {
                owners.extend(
                    addresses
                        .all()
                        .map(|address| (address, Hop::Router(router))),
                );
            }
        }
        for (provider, link) in wiring.providers.iter().enumerate() {
            // Traffic to either is lost alike.
            let failure = experiment.failure;
            let provider = if failure.earlier == Some(provider) {
                failure.provider
            } else {
                provider
            };
            owners.extend(
                link.gateways()
                    .flat_map(Addresses::all)
                    .map(|address| (address, Hop::Provider(provider))),
            );
        }
        let kernels = wiring.routers.iter().map(|router| router.route_lookup());
        Ok(Self {
            kernels: kernels.collect::<Result<_, _>>()?,
            owners,
            entries: experiment.traffic.enters_at.clone(),
            failed: experiment.failure.provider,
            spared: HashSet::new(),
        })
    }

    /// Notes which of `probes` a remote failure leaves alone.
    pub fn sparing(mut self, network: &Network<'_>, probes: &[Probe]) -> Self {
        let is_spared = |&address: &IpAddr| {
            (network
                .lost_prefixes()
                .zip(network.routes.table.longest_match(address)))
            .is_some_and(|(lost, prefix)| !lost[prefix])
        };
        self.spared = probes
            .iter()
            .map(|it| it.address)
            .filter(is_spared)
            .collect();
        self
    }

    /// For each address and then each entry, where its packets would end.
    pub fn exits(&mut self, addresses: &[IpAddr]) -> Result<Vec<Vec<Exit>>> {
        let mut hops = vec![vec![None; self.kernels.len()]; addresses.len()];
        let mut asked: Vec<_> = self
            .entries
            .iter()
            .map(|&entry| (entry, (0..addresses.len()).collect()))
            .collect();
        while let Some((router, mut indexes)) = asked.pop() {
            Vec::retain(&mut indexes, |&index: &usize| hops[index][router].is_none());
            let batch: Vec<_> = indexes.iter().map(|&index| addresses[index]).collect();
            for (index, gateway) in indexes
                .into_iter()
                .zip(self.kernels[router].gateways(&batch)?)
            {
                let hop = gateway.and_then(|gateway| self.owners.get(&gateway).copied());
                hops[index][router] = Some(hop.unwrap_or(Hop::Nowhere));
                if let Some(Hop::Router(next)) = hop {
                    match asked.iter_mut().find(|(router, _)| *router == next) {
                        Some((_, indexes)) => indexes.push(index),
                        None => asked.push((next, vec![index])),
                    }
                }
            }
        }
        let of_address = |(hops, address): (&Vec<_>, &IpAddr)| {
            let end = |&entry: &usize| match exit(hops, entry) {
                Exit::Provider(provider)
                    if provider == self.failed && self.spared.contains(address) =>
                {
                    Exit::Spared
                }
                other => other,
            };
            self.entries.iter().map(end).collect()
        };
        Ok(hops.iter().zip(addresses).map(of_address).collect())
    }
}

fn exit(hops: &[Option<Hop>], mut router: usize) -> Exit {
    // A path through more routers than there are is a loop.
    for _ in hops {
        match hops[router] {
            Some(Hop::Router(next)) => router = next,
            Some(Hop::Provider(provider)) => return Exit::Provider(provider),
            Some(Hop::Nowhere) | None => return Exit::Nowhere,
        }
    }
    Exit::Loop
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loop_and_a_black_hole_downstream_reach_no_provider() {
        let [to_0, to_1, to_2] = [0, 1, 2].map(|router| Some(Hop::Router(router)));
        assert_eq!(
            exit(&[to_1, to_2, Some(Hop::Provider(1))], 0),
            Exit::Provider(1)
        );
        assert_eq!(exit(&[to_1, to_0, Some(Hop::Provider(1))], 0), Exit::Loop);
        assert_eq!(exit(&[to_1, to_2, Some(Hop::Nowhere)], 0), Exit::Nowhere);
    }
}

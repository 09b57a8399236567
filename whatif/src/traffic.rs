//! The prefixes of a network, the traffic that each ingress sends to them, and its rank.

use std::ops::AddAssign;
use std::path::Path;

use ahash::HashMap;
use anyhow::{Result, ensure};
use ipnet::IpNet;
use pbgp_engine::{Share, TrafficCurve};
use pbgp_files::Input;
use pbgp_ranking::{Metric, Rank, model};

use crate::network::{Network, Offered};
use crate::parallel::in_parallel;
use crate::warn;

/// Megabytes a second, where a rank file does not say how long it measured.
const ASSUMED_RATE: f64 = 1.0;

pub struct Traffic {
    /// Every prefix that anyone announces, in address order. Everything else uses indices into it.
    pub prefixes: Vec<IpNet>,
    pub ingresses: Vec<Ingress>,
    indices: HashMap<IpNet, u32>,
    /// By prefix, its place in the rank from 0; `ranked` for those that have none.
    positions: Vec<u32>,
    ranked: usize,
    curve: TrafficCurve,
}

pub struct Ingress {
    pub router: usize,
    /// Megabytes a second, by prefix.
    pub rates: Vec<(u32, f32)>,
    /// Whether its file says that it was generated.
    pub is_synthetic: bool,
}

/// Traffic from one ingress to some prefixes.
#[derive(Clone, Copy, Default)]
pub struct Flow {
    /// Megabytes a second.
    pub rate: f64,
    /// The sum of each prefix's rate times the part of the table that the rank puts before it.
    pub placed: f64,
}

impl Flow {
    pub fn scaled(self, factor: f64) -> Self {
        Self {
            rate: self.rate * factor,
            placed: self.placed * factor,
        }
    }
}

impl AddAssign for Flow {
    fn add_assign(&mut self, other: Self) {
        self.rate += other.rate;
        self.placed += other.placed;
    }
}

impl Traffic {
    /// `networks` are the states of one network that are to be compared. Unless a `rank` is given,
    /// it is that of all the traffic together.
    pub fn load(networks: &[&Network], rank: Option<&[IpNet]>) -> Result<Self> {
        let prefixes = prefixes(networks);
        let mut traffic = Self {
            indices: prefixes.iter().copied().zip(0..).collect(),
            prefixes,
            ingresses: Vec::new(),
            positions: Vec::new(),
            ranked: 0,
            curve: TrafficCurve::default(),
        };
        ensure!(
            !traffic.prefixes.is_empty(),
            "nobody announces a prefix: give a peering `routes`, or a router `networks`"
        );
        let routers = networks[0].routers.iter().enumerate();
        let offers: Vec<_> = routers
            .filter_map(|(index, router)| Some((index, &router.name, router.offered.as_ref()?)))
            .collect();
        let ingresses = in_parallel(&offers, |&(router, name, offered)| match offered {
            Offered::File { path, rate } => traffic.read(router, path, *rate),
            Offered::Shares {
                shares,
                rate,
                is_synthetic,
            } => Ok(Ingress {
                router,
                rates: traffic.credit(shares.iter().copied(), *rate, name),
                is_synthetic: *is_synthetic,
            }),
        });
        traffic.ingresses = ingresses.into_iter().collect::<Result<_>>()?;
        traffic.set_rank(rank);
        Ok(traffic)
    }

    /// `prefix` and the prefixes that cover it, the longest first, as far as they are announced.
    pub fn matches(&self, prefix: IpNet) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(prefix), IpNet::supernet).filter_map(|cover| self.index(cover))
    }

    pub fn index(&self, prefix: IpNet) -> Option<usize> {
        self.indices.get(&prefix).map(|&index| index as usize)
    }

    /// Megabytes a second, over all ingresses.
    pub fn total(&self) -> f64 {
        let rates = self.ingresses.iter().flat_map(|ingress| &ingress.rates);
        rates.fold(0.0, |sum, &(_, rate)| sum + f64::from(rate))
    }

    pub fn flow(&self, prefix: usize, rate: f32) -> Flow {
        let place = match self.positions[prefix] as usize {
            position if position < self.ranked => position as f64 + 1.0,
            _ => model::unranked_place(self.ranked, self.prefixes.len()),
        };
        Flow {
            rate: 1.0,
            placed: place / self.prefixes.len() as f64,
        }
        .scaled(rate.into())
    }

    /// Whether `prefix` is in the head of the rank that carries `share`.
    pub fn is_within(&self, prefix: usize, share: Share) -> bool {
        (self.positions[prefix] as usize) < self.curve.head(share, self.ranked)
    }

    fn read(&self, router: usize, path: &Path, rate: Option<f64>) -> Result<Ingress> {
        let name = path.display().to_string();
        let rank = Rank::read(Input::open(path)?, &name)?;
        rank.warnings().iter().for_each(warn);
        let bytes = rank.total(Metric::Bytes) as f64;
        ensure!(bytes > 0.0, "{name}: no prefix has a count of bytes");
        let unpinned = rank.entries().skip(rank.header.pinned);
        if let uncounted @ 1.. = unpinned.filter(|entry| entry.bytes.is_none()).count() {
            warn(format_args!(
                "{name}: {uncounted} of the prefixes have no count of bytes, and carry no traffic here"
            ));
        }
        let interval = rank.header.measured_to.zip(rank.header.measured_from);
        let interval = interval
            .and_then(|(to, from)| to.duration_since(from).ok())
            .filter(|interval| !interval.is_zero());
        let rate = rate.or(interval.map(|interval| bytes / 1e6 / interval.as_secs_f64())).unwrap_or_else(|| {
            warn(format_args!("{name} does not say how long it measured, and counts as {ASSUMED_RATE} MB/s; give a `rate`"));
            ASSUMED_RATE
        });
        let shares = rank
            .entries()
            .map(|entry| (entry.prefix, entry.bytes.unwrap_or(0) as f64 / bytes));
        Ok(Ingress {
            router,
            rates: self.credit(shares, rate, &name),
            is_synthetic: rank.header.synthetic,
        })
    }

    /// Credits each share to the longest announced prefix that covers its own.
    fn credit(
        &self,
        shares: impl Iterator<Item = (IpNet, f64)>,
        rate: f64,
        name: &str,
    ) -> Vec<(u32, f32)> {
        let (mut rates, mut unmatched) = (Vec::new(), 0.0);
        for (prefix, share) in shares.filter(|&(_, share)| share > 0.0) {
            match self.matches(prefix).next() {
                Some(index) => rates.push((index as u32, (share * rate) as f32)),
                None => unmatched += share,
            }
        }
        if unmatched > 0.0 {
            let percent = pbgp_report::figure(unmatched * 100.0);
            warn(format_args!(
                "{name}: {percent}% of the bytes go to prefixes that nobody announces, and are left out"
            ));
        }
        rates
    }

    fn set_rank(&mut self, given: Option<&[IpNet]>) {
        let mut totals = vec![0.0; self.prefixes.len()];
        for &(prefix, rate) in self.ingresses.iter().flat_map(|ingress| &ingress.rates) {
            totals[prefix as usize] += f64::from(rate);
        }
        let order: Vec<_> = match given {
            Some(rank) => rank
                .iter()
                .filter_map(|&prefix| self.index(prefix))
                .collect(),
            None => pbgp_workload::heaviest_first(&totals),
        };
        self.ranked = order.len();
        self.positions = vec![order.len() as u32; totals.len()];
        for (&prefix, position) in order.iter().zip(0..) {
            self.positions[prefix] = position;
        }
        self.curve = TrafficCurve::new(order.iter().map(|&prefix| totals[prefix]), 0);
    }
}

fn prefixes(networks: &[&Network]) -> Vec<IpNet> {
    let mut prefixes = Vec::new();
    for network in networks {
        for peering in &network.peerings {
            let announced = peering.announced.routes.iter().map(|&(prefix, _)| prefix);
            prefixes.extend(
                announced.filter(|prefix| peering.session(pbgp_wire::Family::of(prefix)).is_some()),
            );
            // The stable sort merges runs that are in order already.
            prefixes.sort();
            prefixes.dedup();
        }
        prefixes.extend(network.routers.iter().flat_map(|router| &router.networks));
        for end in network
            .inner_ends()
            .filter(|end| end.routing.default_originate)
        {
            let defaults = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
            prefixes.extend(
                defaults
                    .into_iter()
                    .filter(|prefix| end.facts.families.contains(pbgp_wire::Family::of(prefix))),
            );
        }
    }
    prefixes.sort();
    prefixes.dedup();
    prefixes
}

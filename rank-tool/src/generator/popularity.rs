//! Which prefixes draw traffic, day by day and hour by hour.

use std::collections::HashMap;
use std::f64::consts::TAU;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use pbgp_ranking::synthetic::Rng;
use pbgp_ranking::{Table, model};
use rand::RngExt;
use rand::seq::SliceRandom;
use rand_distr::StandardNormal;
use rand_distr::weighted::{Error, WeightedAliasIndex};

use super::Shape;

#[derive(Clone, Copy)]
struct Target {
    address: IpAddr,
    /// Each prefix has its own busiest hour, as if in its own time zone.
    phase: f64,
    origin: Option<u32>,
    /// Its addresses, less those of its more-specifics.
    size: f64,
}

/// One normal draw for each origin AS.
struct Luck {
    deviation: f64,
    drawn: HashMap<u32, f64>,
}

impl Luck {
    fn new(deviation: f64) -> Self {
        Self {
            deviation,
            drawn: HashMap::new(),
        }
    }

    fn of(&mut self, target: &Target, rng: &mut Rng) -> f64 {
        let draw = |origin| {
            *self
                .drawn
                .entry(origin)
                .or_insert_with(|| rng.sample(StandardNormal))
        };
        self.deviation
            * target
                .origin
                .filter(|_| self.deviation > 0.0)
                .map_or(0.0, draw)
    }
}

pub struct Popularity {
    /// Heaviest first.
    targets: Vec<Target>,
    shares: Vec<f64>,
}

impl Popularity {
    /// Zipf's law over a shuffle of the table, less the prefixes that longer ones hide.
    /// Large prefixes, and those of lucky ASes, come earlier in it as far as `shape` says.
    pub fn new(table: &Table, shape: &Shape, rng: &mut Rng) -> Self {
        let sizes = table.own_sizes();
        let target = |index| {
            Some(Target {
                address: own_address(table, index)?,
                phase: rng.random_range(0.0..TAU),
                origin: table.origin(index),
                size: sizes[index],
            })
        };
        let mut targets: Vec<Target> = (0..table.len()).filter_map(target).collect();
        targets.shuffle(rng);
        let mut popularity = Self {
            shares: model::zipf(targets.len(), shape.alpha),
            targets,
        };
        // A uniform place over a weight makes the chance of an early place proportional to that weight.
        let mut luck = Luck::new(shape.as_effect);
        popularity
            .shift(|target| luck.of(target, rng) - shape.size_effect * target.size.max(1.0).ln());
        popularity
    }

    /// Moves every prefix by a random factor of its place. The law itself stays as it is.
    /// The prefixes of an AS move together too.
    pub fn drift(&mut self, shape: &Shape, rng: &mut Rng) {
        let mut luck = Luck::new(shape.drift * shape.as_effect / 2.0);
        self.shift(|target| {
            shape.drift * rng.sample::<f64, _>(StandardNormal) + luck.of(target, rng)
        });
    }

    /// `by` gives what is added to the logarithm of a place.
    fn shift(&mut self, mut by: impl FnMut(&Target) -> f64) {
        let shifted =
            |(&target, place): (&Target, u32)| (f64::from(place).ln() + by(&target), target);
        let mut targets: Vec<_> = self.targets.iter().zip(1..).map(shifted).collect();
        targets.sort_by(|a, b| a.0.total_cmp(&b.0));
        self.targets = targets.into_iter().map(|(_, target)| target).collect();
    }

    /// The distribution of places at one time of day.
    pub fn at(&self, angle: f64, rhythm: f64) -> Result<WeightedAliasIndex<f64>, Error> {
        let weight = |(target, share): (&Target, &f64)| {
            share * (1.0 + rhythm * (angle + target.phase).cos())
        };
        WeightedAliasIndex::new(self.targets.iter().zip(&self.shares).map(weight).collect())
    }

    /// An address of the prefix at `place`, from 0.
    pub fn address(&self, place: usize) -> IpAddr {
        self.targets[place].address
    }

    pub fn any_address(&self, rng: &mut Rng) -> IpAddr {
        self.address(rng.random_range(0..self.targets.len()))
    }
}

/// The first address whose longest match is the prefix at `index`.
fn own_address(table: &Table, index: usize) -> Option<IpAddr> {
    let prefix = table.prefixes()[index];
    let mut address = prefix.network();
    while prefix.contains(&address) {
        match table.longest_match(address)? {
            found if found == index => return Some(address),
            longer => address = address_after(table.prefixes()[longer])?,
        }
    }
    None
}

fn address_after(prefix: IpNet) -> Option<IpAddr> {
    Some(match prefix.broadcast() {
        IpAddr::V4(last) => Ipv4Addr::from_bits(last.to_bits().checked_add(1)?).into(),
        IpAddr::V6(last) => Ipv6Addr::from_bits(last.to_bits().checked_add(1)?).into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_gets_an_address_that_no_longer_one_takes() {
        let prefixes = ["10.0.0.0/22", "10.0.0.0/23", "10.0.0.0/24", "10.0.1.0/24"];
        let table: Table = prefixes
            .iter()
            .map(|prefix| prefix.parse::<IpNet>().unwrap())
            .collect();
        let found = |prefix: &str| {
            let index = table.index_of(prefix.parse().unwrap()).unwrap();
            own_address(&table, index).map_or_else(String::new, |address| address.to_string())
        };
        assert_eq!(
            prefixes.map(found),
            ["10.0.2.0", "", "10.0.0.0", "10.0.1.0"]
        );
    }
}

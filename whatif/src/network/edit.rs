//! Changes to a network, as the command line words them.

use std::fmt::Display;
use std::net::IpAddr;
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use pbgp_experiment::{Experiment, FailureKind};
use pbgp_policy::{Library, Policy};
use pbgp_wire::Asn;

use super::{Element, End, FAMILIES, Network, Peering, Shelf};

/// `NAME=VALUE`.
#[derive(Clone)]
pub struct Setting<T> {
    pub name: String,
    pub value: T,
}

impl<T: FromStr<Err: Display>> FromStr for Setting<T> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
        Ok(Self {
            name: name.trim().into(),
            value: value
                .parse()
                .map_err(|cause| format!("{value:?}: {cause}"))?,
        })
    }
}

#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Changes (each may be repeated)")]
pub struct Edits {
    /// Fail a router, a peering, or the link A:B
    #[arg(long, value_name = "WHAT")]
    pub fail: Vec<String>,
    /// Set the IGP cost of a link
    #[arg(long, value_name = "A:B=COST")]
    pub cost: Vec<Setting<NonZeroU16>>,
    /// Set it only from A to B
    #[arg(long, value_name = "A:B=COST")]
    cost_one_way: Vec<Setting<NonZeroU16>>,
    /// Set the local preference of a peering's routes
    #[arg(long, value_name = "PEERING=N")]
    local_pref: Vec<Setting<u32>>,
    /// Set a peering's import policy: accept-all, reject-all, or one of --policies
    #[arg(long, value_name = "PEERING=POLICY")]
    import: Vec<Setting<String>>,
    /// A file of policies and sets, written as in pbgpd's configuration
    #[arg(long, value_name = "FILE")]
    policies: Option<PathBuf>,
    /// Give a router of a network file another configuration
    #[arg(long, value_name = "ROUTER=FILE")]
    pub config: Vec<Setting<PathBuf>>,
    /// Add a peering: name=NAME,router=ROUTER, then like=PEERING or asn=N,routes=FILE; optionally
    /// capacity=MBITS and peer=ADDRESS
    #[arg(long, value_name = "KEY=VALUE,...")]
    add_peering: Vec<String>,
}

impl Edits {
    /// An experiment's own failure.
    pub fn of_failure(experiment: &Experiment) -> Self {
        let mut edits = Self::default();
        if experiment.failure.kind == FailureKind::Remote {
            crate::warn("a remote failure is taken for the loss of the whole provider");
        }
        match experiment.failure.kind {
            FailureKind::IgpCost { link, cost } => {
                let ends = experiment.links[link]
                    .ends
                    .map(|end| &*experiment.routers[end].name);
                edits
                    .cost
                    .extend(NonZeroU16::new(cost).map(|value| Setting {
                        name: ends.join(":"),
                        value,
                    }));
            }
            _ => edits.fail.push(
                experiment.providers[experiment.failure.provider]
                    .name
                    .clone(),
            ),
        }
        edits
    }

    /// Whether the network itself differs, and not only in what has failed.
    pub fn alter_network(&self) -> bool {
        !self.alterations().is_empty()
    }

    /// In words, for the head of a report.
    pub fn describe(&self) -> Vec<String> {
        let failures = self.fail.iter().map(|name| format!("{name} fails"));
        self.alterations().into_iter().chain(failures).collect()
    }

    fn alterations(&self) -> Vec<String> {
        (self
            .config
            .iter()
            .map(|set| format!("{} runs {}", set.name, set.value.display())))
        .chain(
            self.add_peering
                .iter()
                .map(|keys| format!("a peering is added ({keys})")),
        )
        .chain(
            self.cost
                .iter()
                .map(|set| format!("{} costs {}", set.name, set.value)),
        )
        .chain(
            self.cost_one_way
                .iter()
                .map(|set| format!("{} costs {} that way", set.name, set.value)),
        )
        .chain(
            self.local_pref
                .iter()
                .map(|set| format!("{} has local preference {}", set.name, set.value)),
        )
        .chain(
            self.import
                .iter()
                .map(|set| format!("{} is imported by {}", set.name, set.value)),
        )
        .collect()
    }

    /// Makes every change but `config`, from which the network was built, and returns what fails.
    pub fn apply(&self, network: &mut Network, shelf: &mut Shelf) -> Result<Vec<Element>> {
        for keys in &self.add_peering {
            let peering = new_peering(keys, network, shelf)
                .with_context(|| format!("--add-peering {keys}"))?;
            network.peerings.push(peering);
        }
        for Setting { name, value } in &self.cost {
            let link = network.link(name)?;
            ensure!(
                network.shares_as(network.links[link].ends),
                "{name} joins two ASes, and so has no IGP cost"
            );
            (network.links[link].cost, network.links[link].cost_back) = (value.get(), None);
        }
        for Setting { name, value } in &self.cost_one_way {
            let (index, from) = (
                network.link(name)?,
                name.split(':').next().unwrap_or_default(),
            );
            let (from, ends) = (network.router(from)?, network.links[index].ends);
            ensure!(
                network.shares_as(ends),
                "{name} joins two ASes, and so has no IGP cost"
            );
            let link = &mut network.links[index];
            let [cost, back] = ends.map(|end| {
                if end == from {
                    value.get()
                } else {
                    link.cost_from(end)
                }
            });
            (link.cost, link.cost_back) = (cost, Some(back));
        }
        for Setting { name, value } in &self.local_pref {
            let peering = network.peering(name)?;
            for end in &mut network.peerings[peering].sessions {
                end.routing.local_pref = Some(*value);
            }
        }
        ensure!(
            self.policies.is_none() || !self.import.is_empty(),
            "--policies needs --import, to say where one applies"
        );
        for Setting { name, value } in &self.import {
            let (peering, policy) = (
                network.peering(name)?,
                policy(self.policies.as_deref(), value)?,
            );
            for end in &mut network.peerings[peering].sessions {
                end.routing.import = Arc::clone(&policy);
            }
        }
        self.fail.iter().map(|name| network.element(name)).collect()
    }
}

fn policy(file: Option<&Path>, name: &str) -> Result<Arc<Policy>> {
    let library = match file {
        Some(path) => pbgp_config::load_policies(path)?,
        None => Library::from_toml("")?,
    };
    library.policy(name).ok_or_else(|| match file {
        Some(path) => anyhow!("{} has no policy {name:?}", path.display()),
        None => anyhow!("{name:?} is no built-in policy; name its file with --policies"),
    })
}

fn new_peering(keys: &str, network: &Network, shelf: &mut Shelf) -> Result<Peering> {
    const KEYS: [&str; 7] = [
        "name", "router", "like", "asn", "routes", "capacity", "peer",
    ];
    let mut values = [None; KEYS.len()];
    for pair in keys.split(',') {
        let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
        match KEYS.iter().position(|&known| known == key.trim()) {
            Some(index) if values[index].replace(value.trim()).is_none() => {}
            Some(_) => bail!("{key} is given twice"),
            None => bail!("{key:?} is none of {}", KEYS.join(", ")),
        }
    }
    let [name, router, like, asn, routes, capacity, peer] = values;
    let name = name.context("it needs a name")?;
    ensure!(pbgp_experiment::is_name(name), pbgp_experiment::NAME_RULE);
    ensure!(network.element(name).is_err(), "the name {name} is taken");
    let router = network.router(router.context("it needs a router")?)?;
    let like = like
        .map(|like| network.peering(like))
        .transpose()?
        .map(|like| &network.peerings[like]);
    let asn = asn
        .map(|asn| asn.parse().map(Asn))
        .transpose()
        .context("asn")?;
    let asn = asn
        .or(like.map(|like| like.asn))
        .context("it needs an asn, or like")?;
    ensure!(
        asn.0 != 0 && asn != network.routers[router].config.asn,
        "an external neighbor cannot be in AS {asn}"
    );
    ensure!(
        routes.is_some() || like.is_some(),
        "it needs routes, or like"
    );
    let capacity = capacity
        .map(str::parse::<f64>)
        .transpose()
        .context("capacity")?;
    ensure!(
        capacity.is_none_or(|capacity| capacity.is_normal() && capacity > 0.0),
        "a capacity is above 0"
    );

    let mut peering = Peering::plain(network, name, router, asn);
    peering.capacity = capacity.or(like.and_then(|like| like.capacity));
    if let Some(like) = like {
        let copy = |(mut end, family): (End, _)| {
            let model = &like.sessions[like.session(family)?];
            (end.routing, end.facts.local_role) = (model.routing.clone(), model.facts.local_role);
            Some(end)
        };
        peering.sessions = peering
            .sessions
            .into_iter()
            .zip(FAMILIES)
            .filter_map(copy)
            .collect();
        (peering.announced, peering.prepend) = (Arc::clone(&like.announced), like.prepend);
    }
    let peer = peer.map(str::parse::<IpAddr>).transpose().context("peer")?;
    match routes {
        Some(path) => peering.announced = shelf.announced(path.as_ref(), &peering, peer)?,
        None => ensure!(peer.is_none(), "peer needs routes, an MRT file"),
    }
    Ok(peering)
}

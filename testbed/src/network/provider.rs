//! The providers' side of the network: their sessions and tables, and what a failure needs of them.

use std::net::IpAddr;

use anyhow::{Context, Result};
use pbgp_experiment::{FailureKind, Host, Provider};
use pbgp_lab::{Daemon, Neighbor, NeighborConfig, Router, RouterConfig};
use pbgp_wire::{AsPath, Asn, AsnWidth, Family, PathAttributes, write_announcements};

use super::wiring::Attachment;
use super::{Addresses, Link, Plan, Wiring, connect};
use crate::workload::{Burst, Feed, Group, Routes};

/// That of the script which feeds a real provider. No experiment has so many links.
const FEEDER_LINK: u8 = 250;
const FEEDER_AS: u32 = 4_200_000_000;

pub struct Providers {
    /// For each, a scripted BGP session for each family.
    pub sessions: Vec<Vec<(Neighbor, Feed)>>,
    /// What follows a remote failure.
    pub burst: Option<Burst>,
    /// The provider that fails, if it is a real daemon, and the host that feeds it.
    _real: Option<(Router, Attachment)>,
}

/// Where probes go in a black hole's experiment.
pub fn probe_target(family: Family) -> IpAddr {
    Addresses::from(Host::probe_target()).of(family)
}

impl Providers {
    pub fn start(plan: Plan<'_>, routes: &Routes, wiring: &Wiring) -> Result<Self> {
        let (experiment, families) = (plan.experiment, routes.families());
        let failure = experiment.failure;
        let real = failure
            .runs_bird
            .then(|| start_bird(plan, wiring, &families))
            .transpose()?;
        let (mut sessions, mut scripts) = (Vec::new(), Vec::new());
        for (index, (provider, (_, neighbor))) in experiment
            .providers
            .iter()
            .zip(experiment.outsiders())
            .enumerate()
        {
            scripts.push(match real.as_ref().filter(|_| index == failure.provider) {
                Some((_, feeder)) => Script {
                    provider: Provider {
                        asn: FEEDER_AS,
                        ..provider.clone()
                    },
                    asn: FEEDER_AS,
                    link: feeder,
                    next_hops: families.iter().map(|&it| vec![feeder.own.of(it)]).collect(),
                },
                None => Script {
                    provider: provider.clone(),
                    asn: neighbor.asn,
                    link: &wiring.providers[index],
                    next_hops: families
                        .iter()
                        .map(|&it| wiring.next_hops(experiment, index, it))
                        .collect(),
                },
            });
        }
        let burst = match (failure.kind, &experiment.updates) {
            (FailureKind::Remote, Some(log)) if failure.meanwhile.is_none() => {
                let Script {
                    provider,
                    next_hops,
                    ..
                } = &scripts[failure.provider];
                Some(Burst::of_log(
                    log,
                    routes,
                    provider,
                    &Vec::from_iter(next_hops.iter().map(|it| it[0])),
                )?)
            }
            (FailureKind::Remote, _) => Some(Burst::of_link(routes, &failure)),
            _ => None,
        };
        for (
            index,
            Script {
                provider,
                asn,
                link,
                next_hops,
            },
        ) in scripts.iter().enumerate()
        {
            let learned = |group: &Group| match &burst {
                Some(burst) if index == failure.provider => burst.way_before(group, routes),
                Some(_) => Burst::way_around(group, provider),
                None => group.attributes.clone(),
            };
            let session = |(&family, next_hops): (&Family, &Vec<IpAddr>)| {
                let mut feed = Feed::encode_as(routes, provider, next_hops, learned);
                if failure.kind == FailureKind::BlackHole {
                    wiring.providers[index]
                        .namespace
                        .add_loopback_address(probe_target(family))?;
                    let attributes = PathAttributes {
                        as_path: AsPath::sequence([Asn(provider.asn)]),
                        ..PathAttributes::default()
                    };
                    let target = [ipnet::IpNet::from(probe_target(family))];
                    write_announcements(
                        &mut feed.announcements,
                        &attributes.encode(AsnWidth::Four),
                        next_hops[0].into(),
                        &target,
                    );
                }
                Ok((connect(link, *asn, family, wiring.port())?, feed))
            };
            let own = families
                .iter()
                .zip(next_hops)
                .map(session)
                .collect::<Result<_>>();
            sessions
                .push(own.with_context(|| format!("{} cannot reach its router", provider.name))?);
        }
        Ok(Self {
            sessions,
            burst,
            _real: real,
        })
    }
}

/// Whom a script speaks for, and where.
struct Script<'a> {
    provider: Provider,
    asn: u32,
    link: &'a Attachment,
    /// By family.
    next_hops: Vec<Vec<IpAddr>>,
}

fn start_bird(
    plan: Plan<'_>,
    wiring: &Wiring,
    families: &[Family],
) -> Result<(Router, Attachment)> {
    let index = plan.experiment.failure.provider;
    let (provider, own) = (&plan.experiment.providers[index], &wiring.providers[index]);
    let link = Link::new(FEEDER_LINK, &own.namespace)?;
    let feeder = Attachment {
        namespace: link.far.namespace.clone(),
        own: (&link.far).into(),
        router: (&link.near).into(),
        link: Some(link),
        others: Vec::new(),
    };
    let mut config = RouterConfig::new(provider.asn, own.own.ipv4);
    config.kernel_routes = false;
    for &family in families {
        let router = NeighborConfig::new(
            own.router.of(family),
            plan.experiment.routers[provider.router].asn,
        );
        config.neighbors.push(NeighborConfig {
            hold_time: plan.experiment.hold_time,
            ..router
        });
        config.neighbors.push(NeighborConfig {
            passive: true,
            export: false,
            ..NeighborConfig::new(feeder.own.of(family), FEEDER_AS)
        });
    }
    let bird = Daemon::Bird
        .find()
        .and_then(|it| it.start(&own.namespace, &config));
    Ok((
        bird.with_context(|| format!("cannot start {}", provider.name))?,
        feeder,
    ))
}

//! The network that the testbed builds from an experiment, with the same addresses and routes.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use pbgp_engine::{InstallConfig, RouterConfig, RoutingConfig};
use pbgp_experiment::{Experiment, Host, Neighbor, Party, RankKind};
use pbgp_policy::Policy;
use pbgp_wire::{Asn, Family};
use pbgp_workload::{Provenance, Routes, Traffic};

use super::{Announced, End, FAMILIES, Network, Offered, Peering, Router, Session};

pub struct Built {
    pub network: Network,
    pub table: Provenance,
    pub traffic: Provenance,
    /// That of the experiment's first ranked arm.
    pub rank: Vec<ipnet::IpNet>,
}

pub fn build(experiment: &Experiment, seed: u64) -> Result<Built> {
    anyhow::ensure!(
        experiment.is_plain(),
        "only the testbed takes share, members, igp-paths, earlier and meanwhile; describe such a network in a network file"
    );
    let routes = Routes::load(experiment, seed)?;
    let traffic = Traffic::load(&experiment.traffic, &routes, &experiment.arms, seed)?;
    let load = traffic.of_run(&routes, 0, seed);
    let prefixes = routes.table.prefixes();
    let mut kinds = experiment.arms.iter().map(|arm| arm.rank);
    let kind = kinds.find(|kind| matches!(kind, RankKind::Sampled(_) | RankKind::All));
    let rank = load.rank(kind.unwrap_or(RankKind::All));
    let offered = Offered::Shares {
        shares: prefixes.iter().copied().zip(load.shares).collect(),
        rate: traffic.rate,
        is_synthetic: traffic.provenance.synthetic,
    };
    let router = |(index, router): (usize, &pbgp_experiment::Router)| Router {
        name: router.name.clone(),
        config: RouterConfig {
            install_routes: experiment.kernel_routes,
            ..RouterConfig::new(Asn(router.asn), Host::loopback(index).ipv4)
        },
        install: InstallConfig::default(),
        networks: Vec::new(),
        statics: Vec::new(),
        always_compare_med: false,
        addresses: addresses(experiment, index).flat_map(both).collect(),
        rpki: Arc::default(),
        position: None,
        offered: experiment
            .traffic
            .enters_at
            .contains(&index)
            .then(|| offered.clone()),
    };
    let network = Network {
        routers: experiment.routers.iter().enumerate().map(router).collect(),
        links: experiment.links.clone(),
        sessions: (0..experiment.sessions.len())
            .flat_map(|session| FAMILIES.map(|family| inner(experiment, session, family)))
            .collect(),
        peerings: peerings(experiment, &announced(&routes).into()),
    };
    Ok(Built {
        network,
        rank: rank.into_iter().map(|prefix| prefixes[prefix]).collect(),
        table: routes.provenance,
        traffic: traffic.provenance,
    })
}

fn announced(routes: &Routes) -> Announced {
    let numbered = (routes.groups.iter().zip(0..))
        .flat_map(|(group, number)| group.prefixes.iter().map(move |&prefix| (prefix, number)));
    let attributes = routes.groups.iter().map(|group| group.attributes.clone());
    Announced::new(numbered.collect(), attributes.collect())
}

fn both(host: Host) -> [std::net::IpAddr; 2] {
    [host.ipv4.into(), host.ipv6.into()]
}

/// The loopback, and the ends of the links that BGP sessions with other routers run on.
fn addresses(experiment: &Experiment, router: usize) -> impl Iterator<Item = Host> {
    let neighbors = experiment.neighbors(router).into_iter();
    let on_links = neighbors.filter(|it| it.is_direct && matches!(it.party, Party::Router(_)));
    std::iter::once(Host::loopback(router)).chain(on_links.map(|it| it.local))
}

fn end(experiment: &Experiment, neighbor: Neighbor, family: Family) -> End {
    let policy = |accepts| {
        Arc::new(if accepts {
            Policy::accept_all()
        } else {
            Policy::reject_all()
        })
    };
    let router_id = match neighbor.party {
        Party::Router(router) => Host::loopback(router).ipv4,
        Party::Provider(_) | Party::Customer(_) => neighbor.remote.ipv4,
    };
    let address = both(neighbor.remote)[family as usize];
    End {
        routing: RoutingConfig {
            import: policy(neighbor.import),
            export: policy(neighbor.export),
            local_pref: neighbor.local_pref,
            next_hop_self: neighbor.next_hop_self,
            reflector_client: neighbor.reflector_client,
            mrai: Duration::from_secs(neighbor.mrai(experiment.mrai).into()),
            ..RoutingConfig::default()
        },
        ..End::plain(address, Asn(neighbor.asn), router_id, both(neighbor.local))
    }
}

fn inner(experiment: &Experiment, session: usize, family: Family) -> Session {
    let routers = experiment.sessions[session].ends;
    Session {
        routers,
        ends: [0, 1].map(|side| {
            end(
                experiment,
                experiment.session_neighbor(session, side),
                family,
            )
        }),
        link: experiment.direct_link(routers),
    }
}

/// Providers, then customers.
fn peerings(experiment: &Experiment, table: &Arc<Announced>) -> Vec<Peering> {
    let peering = |(router, neighbor): (usize, Neighbor)| {
        let (name, provider) = match neighbor.party {
            Party::Provider(index) => (
                &experiment.providers[index].name,
                Some(&experiment.providers[index]),
            ),
            Party::Customer(index) => (&experiment.customers[index].name, None),
            Party::Router(_) => return None,
        };
        Some(Peering {
            name: name.clone(),
            router,
            asn: Asn(neighbor.asn),
            capacity: provider.and_then(|it| it.capacity),
            sessions: FAMILIES
                .map(|family| end(experiment, neighbor, family))
                .into(),
            announced: provider.map(|_| Arc::clone(table)).unwrap_or_default(),
            prepend: provider.map_or(0, |it| it.prepend),
        })
    };
    experiment.outsiders().filter_map(peering).collect()
}

//! A network of configurations. Their neighbors' addresses say which sessions come up.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use pbgp_config::{Config, NeighborConfig};
use pbgp_engine::{Discard, ExtraPaths, Redistribution, StaticRoute, StaticTarget};
use pbgp_experiment::{ConfiguredRouter, Layout};
use pbgp_wire::{AddPath, Families, Family, Role};

use super::{
    Element, End, FAMILIES, Network, Offered, Peering, Router, Session, Shelf, of_family, ordinary,
    stand_in,
};
use crate::{matrix, warn};

pub fn build(layout: &Layout, shelf: &mut Shelf) -> Result<Network> {
    let mut network = Network {
        routers: Vec::new(),
        links: layout.links.clone(),
        sessions: Vec::new(),
        peerings: Vec::new(),
    };
    let mut configs = Vec::new();
    for (index, described) in layout.routers.iter().enumerate() {
        let mut config = match &described.config {
            Some(path) => crate::frr::load_either(path)?,
            None => ordinary::config(layout, index)?,
        };
        config.networks.extend(&described.networks);
        config.neighbors.retain(|neighbor| !neighbor.is_disabled);
        for routing in config
            .neighbors
            .iter_mut()
            .map(|neighbor| &mut neighbor.routing)
        {
            // Without a rank, no prefix lies within any share.
            if config.rank_file.is_none() && routing.add_path_share.take().is_some() {
                routing.add_path_send = ExtraPaths::None;
            }
        }
        network
            .routers
            .push(router(index, described, &config, shelf)?);
        configs.push(config);
    }
    let owners = owners(&network.routers)?;
    ordinary::add_neighbors(layout, &network.routers, &owners, &mut configs)?;
    let mut wiring = Wiring {
        towards: towards(&configs, &owners),
        owners,
        configs: &configs,
        used: HashSet::new(),
    };
    for described in &layout.peerings {
        let peering = match described.asn {
            Some(asn) => ordinary::peering(&network, described, pbgp_wire::Asn(asn), shelf),
            None => wiring.peering(&network, described, shelf),
        };
        network
            .peerings
            .push(peering.with_context(|| format!("peering {}", described.name))?);
    }
    for (router, config) in configs.iter().enumerate() {
        for (index, neighbor) in config.neighbors.iter().enumerate() {
            if !wiring.used.insert((router, index)) {
                continue;
            }
            match wiring.session(&network, router, neighbor) {
                Ok(session) => network.sessions.push(session),
                Err(cause) => warn(format_args!(
                    "{}'s neighbor {} is left out: {cause}",
                    network.routers[router].name, neighbor.key
                )),
            }
        }
    }
    if let Some(described) = &layout.matrix {
        matrix::offer(described, &mut network)?;
    }
    Ok(network)
}

fn router(
    index: usize,
    described: &ConfiguredRouter,
    config: &Config,
    shelf: &mut Shelf,
) -> Result<Router> {
    let name = &described.name;
    config
        .warnings
        .iter()
        .for_each(|warning| warn(format_args!("{name}: {warning}")));
    if !config.rpki.caches.is_empty() {
        warn(format_args!(
            "{name}: RPKI caches are not asked; only the records of `rpki.file` count"
        ));
    }
    if config.redistribution != Redistribution::default() || !config.templates.is_empty() {
        warn(format_args!(
            "{name}: [redistribute], and neighbors without an `address`, are left out"
        ));
    }
    // Its gateway is taken to work, and its traffic ends here like that of a network.
    let statics = Vec::from_iter(config.statics.iter().map(|route| StaticRoute {
        target: StaticTarget::Discard(Discard::Blackhole),
        is_installed: false,
        ..route.clone()
    }));
    let transports = config.neighbors.iter().map(|neighbor| neighbor.transport);
    let own = transports.flat_map(|transport| {
        [
            transport.local_address,
            transport.next_hop_ipv4.map(IpAddr::from),
            transport.next_hop_ipv6.map(IpAddr::from),
        ]
    });
    let listening = config.listen.iter().map(|socket| socket.ip());
    let mut addresses: Vec<_> = std::iter::once(config.router.router_id.into())
        .chain(described.addresses.iter().copied())
        .chain(own.flatten())
        .chain(listening.filter(|address| !address.is_unspecified() && !address.is_loopback()))
        .chain([stand_in(Family::Ipv6, Element::Router(index))])
        .collect();
    let mut seen = HashSet::new();
    addresses.retain(|&address| seen.insert(address));
    let rpki = config.rpki.file.as_deref().map(|path| shelf.rpki(path));
    Ok(Router {
        name: name.clone(),
        config: config.router,
        install: config.install.clone(),
        networks: (config.networks.iter().copied())
            .chain(statics.iter().map(|route| route.prefix))
            .collect(),
        statics,
        position: described.position,
        always_compare_med: config.always_compare_med,
        addresses,
        rpki: rpki.transpose()?.unwrap_or_default(),
        offered: described.traffic.clone().map(|path| Offered::File {
            path,
            rate: described.rate,
        }),
    })
}

fn owners(routers: &[Router]) -> Result<HashMap<IpAddr, usize>> {
    let mut owners = HashMap::new();
    for (index, router) in routers.iter().enumerate() {
        for &address in &router.addresses {
            // Every link may have its own fe80::1.
            let is_link_local =
                matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
            if let Some(other) = owners.insert(address, index).filter(|_| !is_link_local) {
                bail!(
                    "{} and {} both have the address {address}",
                    routers[other].name,
                    router.name
                );
            }
        }
    }
    Ok(owners)
}

/// For each router and another, the places of the first's neighbors that are the second.
fn towards(configs: &[Config], owners: &HashMap<IpAddr, usize>) -> HashMap<[usize; 2], Vec<usize>> {
    let mut towards = HashMap::<_, Vec<_>>::new();
    for (near, config) in configs.iter().enumerate() {
        for (index, neighbor) in config.neighbors.iter().enumerate() {
            if let Some(&far) = owners.get(&neighbor.key.address) {
                towards.entry([near, far]).or_default().push(index);
            }
        }
    }
    towards
}

struct Wiring<'a> {
    towards: HashMap<[usize; 2], Vec<usize>>,
    configs: &'a [Config],
    owners: HashMap<IpAddr, usize>,
    /// The neighbors already accounted for, by router and place in its configuration.
    used: HashSet<(usize, usize)>,
}

impl Wiring<'_> {
    fn peering(
        &mut self,
        network: &Network,
        described: &pbgp_experiment::Peering,
        shelf: &mut Shelf,
    ) -> Result<Peering> {
        let (router, config) = (
            &network.routers[described.router],
            &self.configs[described.router],
        );
        let ipv4 = of_family(described.addresses.iter().copied(), Family::Ipv4);
        let router_id = described.router_id.unwrap_or(match ipv4 {
            Some(IpAddr::V4(address)) => address,
            _ => Ipv4Addr::BROADCAST,
        });
        let (mut sessions, mut limits) = (Vec::<End>::new(), Vec::new());
        for &address in &described.addresses {
            let found = (config.neighbors.iter().enumerate())
                .find(|(_, neighbor)| neighbor.key.address == address);
            let (index, neighbor) =
                found.with_context(|| format!("{} has no neighbor {address}", router.name))?;
            let asn = (neighbor.session.neighbor_asn)
                .with_context(|| format!("{address} needs its AS as a number"))?;
            ensure!(
                asn != router.config.asn,
                "{address} is an iBGP neighbor, and belongs among the routers"
            );
            ensure!(
                sessions.iter().all(|end| end.facts.asn == asn),
                "its addresses are in different ASes"
            );
            ensure!(
                self.used.insert((described.router, index)),
                "{address} is listed twice"
            );
            sessions.push(end(
                router,
                neighbor,
                asn,
                router_id,
                neighbor.transport.local_address,
            ));
            limits.push((neighbor.session.families, neighbor.routing.prefix_limit));
        }
        let mut peering = Peering {
            name: described.name.clone(),
            router: described.router,
            asn: sessions[0].facts.asn,
            capacity: described.capacity,
            sessions,
            announced: Arc::default(),
            prepend: 0,
        };
        if let Some(path) = &described.routes {
            peering.announced = shelf.announced(path, &peering, described.peer)?;
        }
        let count = |families: Families| {
            let routes = peering.announced.routes.iter();
            routes
                .filter(|(prefix, _)| families.contains(Family::of(prefix)))
                .count()
        };
        if limits
            .iter()
            .any(|&(families, most)| count(families) > most as usize)
        {
            warn(format_args!(
                "{} passes its max-prefixes, which would end the session; it is kept up here",
                peering.name
            ));
        }
        Ok(peering)
    }

    /// The session that `neighbor` of the router `near` makes, or why there is none.
    fn session(
        &mut self,
        network: &Network,
        near: usize,
        neighbor: &NeighborConfig,
    ) -> Result<Session> {
        let far = self
            .owners
            .get(&neighbor.key.address)
            .filter(|&&far| far != near);
        let far = *far.context("no other router and no peering has that address")?;
        let (routers, name) = ([near, far], &network.routers[far].name);
        let fits = |from: &NeighborConfig, to: &NeighborConfig| {
            from.transport
                .local_address
                .is_none_or(|local| local == to.key.address)
        };
        let answers = |&(index, other): &(usize, &NeighborConfig)| {
            other.key.address.is_ipv4() == neighbor.key.address.is_ipv4()
                && fits(neighbor, other)
                && fits(other, neighbor)
                && !self.used.contains(&(far, index))
        };
        let found = (self.towards.get(&[far, near]).into_iter().flatten())
            .map(|&index| (index, &self.configs[far].neighbors[index]))
            .find(answers);
        let (index, other) =
            found.with_context(|| format!("{name} has no neighbor to match it"))?;
        self.used.insert((far, index));

        let neighbors = [neighbor, other];
        let [ours, theirs] = neighbors.map(|neighbor| neighbor.session);
        let families = ours.families & theirs.families;
        let link = (!network.shares_as(routers))
            .then(|| network.links_between(routers).next())
            .flatten();
        ensure!(
            [(ours, theirs), (theirs, ours)]
                .iter()
                .all(|(near, far)| (near.neighbor_asn)
                    .map_or(far.local_asn != near.local_asn, |asn| asn == far.local_asn)),
            "it and {name} disagree on an AS number"
        );
        ensure!(
            !(ours.passive && theirs.passive),
            "it and {name} are both passive"
        );
        ensure!(
            neighbor.transport.password == other.transport.password,
            "{name} has another MD5 password"
        );
        ensure!(
            families != Families::NONE,
            "it shares no address family with {name}"
        );
        ensure!(
            link.is_some() || network.shares_as(routers),
            "eBGP with {name} needs a link"
        );
        ensure!(
            roles_agree([ours.extensions, theirs.extensions]),
            "its role does not fit that of {name}"
        );

        let end = |side: usize| {
            let (own, peer) = (neighbors[side], neighbors[1 - side]);
            let mut end = end(
                &network.routers[routers[side]],
                own,
                peer.session.local_asn,
                peer.session.router_id,
                Some(peer.key.address),
            );
            let [own, peer] = [own, peer].map(|neighbor| neighbor.session.extensions);
            let only_if = |is_agreed: bool| if is_agreed { families } else { Families::NONE };
            end.facts.families = families;
            end.facts.extended_messages = own.extended_messages && peer.extended_messages;
            end.facts.add_path = AddPath {
                receive: only_if(own.add_path_receive && peer.add_path_send),
                send: only_if(own.add_path_send && peer.add_path_receive),
            };
            end
        };
        Ok(Session {
            routers,
            ends: [0, 1].map(end),
            link,
        })
    }
}

fn roles_agree(ends: [pbgp_engine::Extensions; 2]) -> bool {
    match ends.map(|end| end.local_role) {
        [Some(ours), Some(theirs)] => Role::counterpart(ours) == theirs,
        _ => ends.iter().all(|end| !end.require_role),
    }
}

/// `local` is this router's end of the connection, if that is known.
fn end(
    router: &Router,
    neighbor: &NeighborConfig,
    asn: pbgp_wire::Asn,
    router_id: Ipv4Addr,
    local: Option<IpAddr>,
) -> End {
    let transport = neighbor.transport;
    let chosen = [
        transport.next_hop_ipv4.map(IpAddr::from),
        transport.next_hop_ipv6.map(IpAddr::from),
        local,
    ];
    let own = FAMILIES.map(|family| {
        let candidates = chosen
            .into_iter()
            .flatten()
            .chain(router.addresses.iter().copied());
        of_family(candidates, family).unwrap_or(router.config.router_id.into())
    });
    let mut end = End::plain(neighbor.key.address, asn, router_id, own);
    end.facts.families = neighbor.session.families;
    end.facts.local_asn = Some(neighbor.session.local_asn);
    end.facts.local_role = neighbor.session.extensions.local_role;
    end.routing = neighbor.routing.clone();
    end
}

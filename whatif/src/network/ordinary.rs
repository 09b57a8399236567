//! What a network file leaves unsaid: the configuration of an ordinary router, the iBGP sessions of
//! `[bgp]`, and peerings that no configuration names.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Result, ensure};
use pbgp_config::Config;
use pbgp_experiment::Layout;
use pbgp_wire::{Asn, Family};

use super::{Element, Network, Peering, Router, Shelf, of_family, stand_in};

fn parse(name: &str, text: &str) -> Result<Config> {
    Ok(Config::parse(text, Path::new(name))?)
}

/// That of a router which has none: it installs its best routes, and has no neighbor yet.
pub fn config(layout: &Layout, index: usize) -> Result<Config> {
    let router = &layout.routers[index];
    let id = of_family(router.addresses.iter().copied(), Family::Ipv4)
        .unwrap_or(stand_in(Family::Ipv4, Element::Router(index)));
    parse(
        &router.name,
        &format!(
            "asn = {}\nrouter-id = \"{id}\"\nfib.enabled = true",
            layout.asn
        ),
    )
}

/// Gives both ends of each of the layout's sessions a neighbor, unless their configuration has one.
/// An ordinary router also answers every router of its AS that names it.
pub fn add_neighbors(
    layout: &Layout,
    routers: &[Router],
    owners: &HashMap<IpAddr, usize>,
    configs: &mut [Config],
) -> Result<()> {
    let id = |router: usize| IpAddr::from(routers[router].config.router_id);
    let mut wanted = vec![Vec::new(); routers.len()];
    for session in &layout.sessions {
        let [near, far] = session.ends;
        ensure!(
            routers[near].config.asn == routers[far].config.asn,
            "[bgp] is for one AS, but {} is in AS {} and {} in AS {}",
            routers[near].name,
            routers[near].config.asn,
            routers[far].name,
            routers[far].config.asn
        );
        wanted[near].push((far, id(far), session.reflects));
        wanted[far].push((near, id(near), false));
    }
    let mut named = HashSet::new();
    for (near, config) in configs.iter().enumerate() {
        for neighbor in &config.neighbors {
            let Some(&far) = owners.get(&neighbor.key.address) else {
                continue;
            };
            named.insert([near, far]);
            if layout.routers[far].config.is_none() {
                let source = neighbor.transport.local_address.unwrap_or(id(near));
                match wanted[far].iter_mut().find(|(other, ..)| *other == near) {
                    Some((_, address, _)) => *address = source,
                    None => wanted[far].push((near, source, false)),
                }
            }
        }
    }
    for (near, wanted) in wanted
        .iter()
        .enumerate()
        .filter(|(_, wanted)| !wanted.is_empty())
    {
        // Two models, read once: a mesh has too many neighbors to read each.
        let mut text = format!(
            "asn = {}\nrouter-id = \"{}\"\n",
            routers[near].config.asn,
            id(near)
        );
        for (host, is_client) in [(1, false), (2, true)] {
            text += &format!(
                "[[neighbor]]\naddress = \"100::{host}\"\nasn = \"internal\"\nfamilies = [\"ipv4\", \"ipv6\"]\n\
                 next-hop-self = true\nallow-as-sets = true\nroute-reflector-client = {is_client}\n"
            );
        }
        let models = parse(&routers[near].name, &text)?.neighbors;
        for &(_, address, is_client) in wanted
            .iter()
            .filter(|&&(far, ..)| !named.contains(&[near, far]))
        {
            let mut neighbor = models[usize::from(is_client)].clone();
            neighbor.key.address = address;
            configs[near].neighbors.push(neighbor);
        }
    }
    Ok(())
}

pub fn peering(
    network: &Network,
    described: &pbgp_experiment::Peering,
    asn: Asn,
    shelf: &mut Shelf,
) -> Result<Peering> {
    ensure!(
        asn != network.routers[described.router].config.asn,
        "AS {asn} is its router's own, so it belongs among the routers"
    );
    let mut peering = Peering::plain(network, &described.name, described.router, asn);
    peering.capacity = described.capacity;
    for end in &mut peering.sessions {
        end.routing.local_pref = described.local_pref;
        end.routing.allow.as_sets = true;
        end.facts.router_id = described.router_id.unwrap_or(end.facts.router_id);
    }
    if let Some(path) = &described.routes {
        peering.announced = shelf.announced(path, &peering, described.peer)?;
    }
    Ok(peering)
}

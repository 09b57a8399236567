//! A real full feed, replayed byte for byte, ends up at a customer and in the kernel.
//!
//! What the file holds is taken from bgpdump, so a fault of our own MRT reader cannot hide one of
//! the daemon. The feed came over iBGP, with next hops all over the world; static routes in a
//! namespace with no way out stand in for the IGP.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::process::Command;

use ipnet::IpNet;
use pbgp_lab::{Namespace, NeighborConfig, RouterConfig, Script, link, test_data, tool, wait_for};
use pbgp_ranking::CutOff;
use pbgp_ranking::mrt::Feed;
use pbgp_wire::{Family, PathAttributes};

use crate::pbgpd;

const CUSTOMER: u32 = 4_200_000_001;
const PBGPD_PROTOCOL: u8 = 179;

/// A route, in bgpdump's words.
#[derive(Debug)]
struct Dumped {
    next_hop: Ipv4Addr,
    path: String,
    /// Origin, communities, atomic aggregate and aggregator.
    others: [String; 4],
}

#[test]
fn the_customer_and_the_kernel_end_with_exactly_what_the_file_holds() {
    let Some(file) = test_data("mrt/updates.et-header.2015.gz") else {
        return;
    };
    let feed = Feed::load(&file, CutOff::Refuse).unwrap();
    let asn = feed.peer.asn.0;
    let mut expected = dump(&file);
    assert_eq!(expected.len(), 577_703);
    // RFC 7607 has a router refuse these.
    expected.retain(|_, route| !route.path.split(' ').any(|asn| asn == "0"));
    assert_eq!(expected.len(), 577_699);
    // And RFC 9774 these.
    expected.retain(|_, route| !route.path.contains('{'));
    assert_eq!(expected.len(), 577_522);
    // The feed's one martian.
    assert!(expected.remove(&"0.0.0.0/32".parse().unwrap()).is_some());

    let (host, outside) = (Namespace::new().unwrap(), Namespace::new().unwrap());
    let gateways = [1, 2].map(|number| link(number, &host, &outside).unwrap());
    let gateway_of =
        |next_hop: Ipv4Addr| IpAddr::from(gateways[next_hop.to_bits() as usize % 2].1.ipv4);
    for next_hop in expected
        .values()
        .map(|route| route.next_hop)
        .collect::<HashSet<_>>()
    {
        host.add_route(IpNet::V4(next_hop.into()), gateway_of(next_hop), 10)
            .unwrap();
    }
    let (to_provider, provider) = &gateways[0];
    let (to_customer, customer) = link(3, &host, &Namespace::new().unwrap()).unwrap();
    let mut config = RouterConfig::new(asn, to_provider.ipv4);
    config.neighbors = [(provider.ipv4, asn), (customer.ipv4, CUSTOMER)]
        .map(|(address, asn)| NeighborConfig {
            passive: true,
            ..NeighborConfig::new(address, asn)
        })
        .into();
    let _router = pbgpd().start(&host, &config).unwrap();
    let script = |asn, id| Script {
        families: Family::Ipv4.into(),
        ..Script::new(asn, id)
    };
    let provider = script(asn, provider.ipv4)
        .connect(&outside, provider.ipv4, (to_provider.ipv4, 179))
        .unwrap();
    let mut customer = script(CUSTOMER, customer.ipv4)
        .connect(&customer.namespace, customer.ipv4, (to_customer.ipv4, 179))
        .unwrap();

    provider.send(&feed.updates.concat()).unwrap();

    expect_no_difference("the customer", || {
        let routes = customer.routes().unwrap();
        if routes.len() != expected.len() {
            return Some(format!("{} routes", routes.len()));
        }
        routes.iter().find_map(|(prefix, route)| {
            let dumped = expected.get(prefix);
            let same = dumped.is_some_and(|dumped| {
                route.attributes.as_path.to_string() == format!("{asn} {}", dumped.path).trim_end()
                    && others(&route.attributes) == dumped.others
                    && route.next_hop.address() == to_customer.ipv4
            });
            (!same).then(|| format!("{prefix}: {route:?} for {dumped:?}"))
        })
    });
    expect_no_difference("the kernel", || {
        let mut routes = host.routes().unwrap();
        routes.retain(|route| route.protocol == PBGPD_PROTOCOL);
        let distinct: HashSet<_> = routes.iter().map(|route| route.prefix).collect();
        if [routes.len(), distinct.len()] != [expected.len(); 2] {
            return Some(format!(
                "{} routes to {} prefixes",
                routes.len(),
                distinct.len()
            ));
        }
        routes.iter().find_map(|route| {
            let dumped = expected.get(&route.prefix);
            let same =
                dumped.is_some_and(|dumped| route.gateway == Some(gateway_of(dumped.next_hop)));
            (!same).then(|| format!("{route:?} for {dumped:?}"))
        })
    });
    provider.check_open().unwrap();
}

fn expect_no_difference(place: &str, mut difference: impl FnMut() -> Option<String>) {
    let mut last = String::new();
    let settled = wait_for(place, || {
        difference().map_or(Some(()), |found| {
            last = found;
            None
        })
    });
    assert!(settled.is_ok(), "{place} has {last}");
}

fn others(attributes: &PathAttributes) -> [String; 4] {
    let communities: Vec<_> = attributes
        .communities
        .iter()
        .map(ToString::to_string)
        .collect();
    [
        attributes.origin.to_string().to_uppercase(),
        communities.join(" "),
        if attributes.atomic_aggregate {
            "AG"
        } else {
            "NAG"
        }
        .into(),
        attributes
            .aggregator
            .map_or(String::new(), |by| format!("{} {}", by.asn, by.router_id)),
    ]
}

/// The routes that stand at the end of the file.
fn dump(file: &Path) -> HashMap<IpNet, Dumped> {
    let mut command = Command::new(tool("bgpdump").unwrap());
    command.args(["-v", "-m"]).arg(file);
    let mut routes = HashMap::new();
    for line in Namespace::host().run(command).unwrap().lines() {
        match line.split('|').skip(2).collect::<Vec<_>>()[..] {
            ["W", _, _, prefix] => drop(routes.remove(&prefix.parse().unwrap())),
            [
                "A",
                _,
                _,
                prefix,
                path,
                origin,
                next_hop,
                _,
                _,
                communities,
                atomic,
                aggregator,
                ..,
            ] => {
                // RFC 7607 has a router discard an aggregator in AS 0.
                let aggregator = if aggregator.starts_with("0 ") {
                    ""
                } else {
                    aggregator
                };
                let route = Dumped {
                    next_hop: next_hop.parse().unwrap(),
                    path: path.replace(',', " "),
                    others: [origin, communities, atomic, aggregator].map(String::from),
                };
                routes.insert(prefix.parse().unwrap(), route);
            }
            _ => {}
        }
    }
    routes
}

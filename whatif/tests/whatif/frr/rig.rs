//! A router between scripted neighbors, once as FRR and once as pbgpd, with the same routes sent to both.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use pbgp_config::{Config, NeighborConfig};
use pbgp_lab::{Daemon, Namespace, Neighbor, Program, Router, Script, link, wait_until};
use pbgp_ranking::synthetic::{Rng, rng};
use pbgp_wire::{AsPath, Asn, Community, Family, LargeCommunity, Origin, PathAttributes};
use rand::RngExt;
use rand::seq::IndexedRandom;
use serde_json::Value;

/// To end a test that fails, and not to judge speed.
const PATIENCE: Duration = Duration::from_secs(90);
/// FRR holds its UPDATEs back for up to a second.
const LOOKS_ALIKE: usize = 8;

/// By neighbor and prefix, what was accepted from it and what was sent to it.
type View = BTreeMap<(IpAddr, &'static str, IpNet), String>;
type Feed = Vec<(IpNet, PathAttributes)>;

/// How many routes were alike under both.
#[derive(Debug, Default)]
pub struct Counts {
    pub offered: usize,
    pub accepted: usize,
    pub advertised: usize,
}

struct Site {
    neighbors: Vec<Neighbor>,
    router: Router,
}

/// Fails, with the differences, unless both daemons come to the same routes.
pub fn compare(original: &str, converted: &str, seed: u64) -> Result<Counts, String> {
    let config = Config::parse(converted, Path::new("converted")).unwrap();
    let neighbors = Vec::from_iter(config.neighbors.iter().filter(|it| !it.is_disabled));
    let feeds = feeds(original, &config, &neighbors, &mut rng(seed));
    let pbgpd = Daemon::Pbgpd.at(crate::sibling("pbgpd"));
    let mut sites = [(Daemon::Frr.find().unwrap(), original), (pbgpd, converted)]
        .map(|(program, text)| Site::start(&program, text, &neighbors, &feeds));
    let known: BTreeMap<IpAddr, Value> =
        serde_json::from_str(&sites[0].router.control("show bgp neighbors json").unwrap()).unwrap();
    assert_eq!(
        BTreeSet::from_iter(
            (known.iter()).map(|(&address, it)| (address, it["adminShutDown"] == true))
        ),
        (config.neighbors.iter())
            .map(|it| (it.key.address, it.is_disabled))
            .collect()
    );

    let (start, mut alike, mut last) = (Instant::now(), 0, View::new());
    loop {
        let [frr, ours] = [0, 1].map(|site| sites[site].view(site == 0, &neighbors));
        alike = if frr == ours && frr == last {
            alike + 1
        } else {
            0
        };
        let count = |kind| frr.keys().filter(|key| key.1 == kind).count();
        if alike >= LOOKS_ALIKE {
            return Ok(Counts {
                offered: feeds.iter().map(Vec::len).sum(),
                accepted: count("accepted"),
                advertised: count("sent"),
            });
        }
        if frr != ours && start.elapsed() > PATIENCE {
            let keys = BTreeSet::from_iter(
                frr.keys()
                    .chain(ours.keys())
                    .filter(|key| frr.get(key) != ours.get(key)),
            );
            let offers = |prefix| {
                Vec::from_iter(neighbors.iter().zip(&feeds).flat_map(|(from, feed)| {
                    feed.iter()
                        .filter(move |route| route.0 == prefix)
                        .map(|route| format!("{} {}", from.key, described(&route.1)))
                }))
            };
            let lines = keys.iter().take(4).map(|key| {
                format!(
                    "{key:?}\n  FRR   {:?}\n  pbgpd {:?}\n  offered {:?}\n",
                    frr.get(key),
                    ours.get(key),
                    offers(key.2)
                )
            });
            return Err(format!(
                "{} differ\n{}",
                keys.len(),
                String::from_iter(lines)
            ));
        }
        last = frr;
        std::thread::sleep(Duration::from_millis(250));
    }
}

fn asn_of(neighbor: &NeighborConfig, index: usize) -> u32 {
    neighbor
        .session
        .neighbor_asn
        .map_or(64900 + index as u32, |asn| asn.0)
}

fn id_of(index: usize) -> Ipv4Addr {
    Ipv4Addr::new(198, 19, 255, index as u8 + 1)
}

/// The neighbor's link, with the router's address in it.
fn beside(neighbor: IpAddr) -> IpNet {
    match neighbor {
        IpAddr::V4(address) => IpNet::new(
            Ipv4Addr::from_bits(address.to_bits() & !0xff | 0xfd).into(),
            24,
        ),
        IpAddr::V6(address) => IpNet::new(
            Ipv6Addr::from_bits(address.to_bits() & !0xffff | 0xfffd).into(),
            64,
        ),
    }
    .unwrap()
}

/// Routes made of the prefixes, AS numbers and communities that `text` names, and of some others.
fn feeds(text: &str, config: &Config, neighbors: &[&NeighborConfig], rng: &mut Rng) -> Vec<Feed> {
    let words = || text.split_whitespace().map(|word| word.trim_matches('_'));
    let numbers = |word: &str| {
        word.split(':')
            .map(|part| part.parse().ok())
            .collect::<Option<Vec<u32>>>()
    };
    let mut tags = Vec::from_iter(
        words()
            .filter_map(numbers)
            .filter(|parts| matches!(parts.len(), 2 | 3)),
    );
    tags.extend([
        vec![64999, 1],
        vec![64999, 1, 1],
        vec![65535, 666],
        vec![65535, 65281],
    ]);
    let in_paths = text
        .lines()
        .filter(|line| line.contains("as-path access-list"))
        .filter_map(|line| line.split_once(" permit ").or(line.split_once(" deny ")));
    let mut asns = Vec::from_iter(
        in_paths
            .flat_map(|(_, regex)| regex.split(|c: char| !c.is_ascii_digit()))
            .filter_map(|it| it.parse().ok()),
    );
    asns.extend([174, 1174, 3356, 64600, 4_200_000_001]);
    asns.retain(|&asn| asn > 9 && asn != 23456 && asn != config.router.asn.0);
    let mut prefixes = BTreeSet::new();
    for base in words()
        .chain(["11.0.0.0/8", "2a00::/16"])
        .filter_map(|word| word.parse::<IpNet>().ok())
    {
        let usual = if base.addr().is_ipv4() {
            [16, 24, 25, 32]
        } else {
            [32, 48, 49, 64]
        };
        for length in [0, 1, 3]
            .map(|more| base.prefix_len() + more)
            .into_iter()
            .chain(usual)
        {
            let subnets =
                Vec::from_iter(base.trunc().subnets(length).into_iter().flatten().take(16));
            prefixes.extend(subnets.choose(rng).copied());
        }
    }
    // Each daemon has its own idea of what is no address at all.
    prefixes.retain(|prefix| match prefix.addr() {
        _ if prefix.prefix_len() == 0 => true,
        IpAddr::V4(address) => {
            (1..224).contains(&address.octets()[0])
                && !address.is_loopback()
                && !address.is_link_local()
        }
        IpAddr::V6(address) => (0x2000..0xfe00).contains(&address.segments()[0]),
    });
    // A route to a next hop would hold up the routes through it.
    prefixes.retain(|prefix| {
        neighbors
            .iter()
            .all(|it| !beside(it.key.address).contains(prefix))
    });

    let contested = text.contains("compare-routerid") && text.contains(" bgp deterministic-med");
    let mut feeds = vec![Feed::new(); neighbors.len()];
    for prefix in prefixes {
        let fits = |&index: &usize| {
            Family::of(&neighbors[index].key.address.into()) == Family::of(&prefix)
                && neighbors[index]
                    .session
                    .families
                    .contains(Family::of(&prefix))
        };
        let able = Vec::from_iter((0..neighbors.len()).filter(fits));
        for &index in Vec::from_iter(able.sample(rng, if contested { 3 } else { 1 })) {
            let asn = asn_of(neighbors[index], index);
            let is_internal = asn == config.router.asn.0;
            let mut path = vec![
                asn;
                if is_internal {
                    0
                } else {
                    rng.random_range(1..=2)
                }
            ];
            path.extend((0..rng.random_range(0..4)).map(|_| *asns.choose(rng).unwrap()));
            let mut attributes = PathAttributes {
                as_path: AsPath::sequence(path.into_iter().map(Asn)),
                origin: *[Origin::Igp, Origin::Igp, Origin::Incomplete]
                    .choose(rng)
                    .unwrap(),
                med: rng.random_bool(0.3).then(|| rng.random_range(1..4)),
                local_pref: is_internal.then(|| rng.random_range(9..12) * 10),
                ..Default::default()
            };
            for tag in
                BTreeSet::from_iter((0..rng.random_range(0..5)).map(|_| tags.choose(rng).unwrap()))
            {
                match tag[..] {
                    [asn, first, second] => attributes
                        .large_communities
                        .push(LargeCommunity([asn, first, second])),
                    _ => attributes
                        .communities
                        .push(Community(tag[0] << 16 | tag[1])),
                }
            }
            feeds[index].push((prefix, attributes));
        }
    }
    feeds
}

fn described(attributes: &PathAttributes) -> String {
    let PathAttributes {
        origin,
        as_path,
        med,
        local_pref,
        originator_id,
        cluster_list,
        ..
    } = attributes;
    let standard = attributes
        .communities
        .iter()
        .map(|it| format!("{}:{}", it.0 >> 16, it.0 & 0xffff));
    let large = attributes
        .large_communities
        .iter()
        .map(|it| format!("{:?}", it.0));
    let extended = attributes
        .extended_communities
        .iter()
        .map(|it| format!("{:x}", it.0));
    let tags = Vec::from_iter(BTreeSet::from_iter(standard.chain(large).chain(extended))).join(" ");
    format!(
        "path {as_path}, {origin}, MED {med:?}, preference {local_pref:?}, {tags}, {originator_id:?} {cluster_list:?}"
    )
}

impl Site {
    fn start(program: &Program, text: &str, neighbors: &[&NeighborConfig], feeds: &[Feed]) -> Self {
        let (near, far) = link(1, &Namespace::new().unwrap(), &Namespace::new().unwrap()).unwrap();
        let own = |neighbor: &NeighborConfig| {
            neighbor
                .transport
                .local_address
                .unwrap_or(beside(neighbor.key.address).addr())
        };
        let links = BTreeSet::from_iter(neighbors.iter().map(|it| beside(it.key.address)));
        links
            .iter()
            .for_each(|&address| near.add_address(address).unwrap());
        for address in
            BTreeSet::from_iter(neighbors.iter().filter_map(|it| it.transport.local_address))
        {
            near.namespace.add_loopback_address(address).unwrap();
            let gateway = if address.is_ipv4() {
                near.ipv4.into()
            } else {
                near.ipv6.into()
            };
            far.namespace.add_route(address.into(), gateway, 1).unwrap();
        }
        for neighbor in neighbors {
            far.add_address(
                IpNet::new(
                    neighbor.key.address,
                    beside(neighbor.key.address).prefix_len(),
                )
                .unwrap(),
            )
            .unwrap();
        }
        let router = program.start_with(&near.namespace, text).unwrap();
        // Until FRR has tied a route map to its users, some seconds after its start, nothing passes it.
        let is_ready = || {
            router
                .configure(&["do show route-map"])
                .is_ok_and(|maps| !maps.contains("Processed Change: true"))
        };
        wait_until("FRR to take its route maps", || {
            program.daemon() != Daemon::Frr || is_ready()
        })
        .unwrap();
        let connect = |(index, (neighbor, feed)): (usize, (&&NeighborConfig, &Feed))| {
            let script = Script::new(asn_of(neighbor, index), id_of(index));
            let session = script
                .connect(&far.namespace, neighbor.key.address, (own(neighbor), 179))
                .unwrap();
            for (prefix, attributes) in feed {
                session
                    .announce(attributes, neighbor.key.address, &[*prefix])
                    .unwrap();
            }
            session
        };
        Self {
            neighbors: neighbors
                .iter()
                .zip(feeds)
                .enumerate()
                .map(connect)
                .collect(),
            router,
        }
    }

    fn view(&mut self, is_frr: bool, neighbors: &[&NeighborConfig]) -> View {
        let mut view = View::new();
        for (index, (neighbor, session)) in neighbors.iter().zip(&mut self.neighbors).enumerate() {
            let address = neighbor.key.address;
            let ask = |command: String| {
                serde_json::from_str::<Value>(&self.router.control(&command).unwrap_or("{}".into()))
                    .unwrap()
            };
            let accepted: Vec<String> = if is_frr {
                let family = if address.is_ipv4() { "ipv4" } else { "ipv6" };
                let shown = ask(format!(
                    "show bgp {family} unicast neighbors {address} routes json"
                ));
                shown["routes"]
                    .as_object()
                    .into_iter()
                    .flat_map(|routes| routes.keys().cloned())
                    .collect()
            } else {
                let shown = ask(format!("show neighbor {address} accepted --json"));
                crate::each(&shown, "prefix")
                    .into_iter()
                    .map(String::from)
                    .collect()
            };
            view.extend(accepted.iter().map(|prefix| {
                (
                    (address, "accepted", prefix.parse().unwrap()),
                    String::new(),
                )
            }));
            for (&prefix, route) in session.routes().unwrap().iter() {
                // FRR also sends what the neighbor is bound to drop as a loop.
                let mut attributes = (*route.attributes).clone();
                // It gives a reflected or a default route that has no MED one of 0, which counts the same.
                attributes.med.take_if(|med| {
                    *med == 0 && (attributes.originator_id.is_some() || prefix.prefix_len() == 0)
                });
                if attributes
                    .as_path
                    .asns()
                    .all(|asn| asn.0 != asn_of(neighbor, index))
                    && attributes.originator_id != Some(id_of(index))
                {
                    // Across families, each picks another of the link's addresses.
                    let next_hop = (prefix.addr().is_ipv4() == address.is_ipv4())
                        .then(|| route.next_hop.address());
                    view.insert(
                        (address, "sent", prefix),
                        format!("{} via {next_hop:?}", described(&attributes)),
                    );
                }
            }
        }
        view
    }
}

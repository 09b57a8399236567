//! A small ISP with two transits, a route server, two customers and a second edge router, once with
//! BIRD as its edge and once with pbgpd.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::process::Command;

use pbgp_lab::{Namespace, Neighbor, Process, Script, tool, wait_for, wait_until};
use pbgp_wire::{AsPath, Asn, Community, LargeCommunity, PathAttributes};
use serde_json::Value;

use crate::site::{Link, Site, prefix};

const ROUTE_SERVER: usize = 2;
const OTHER_EDGE: usize = 5;
const MEMBER: &str = "192.0.2.50";
const BLACKHOLE: &str = "65535:666";

/// Its sender, prefixes, AS path and communities.
type Route = (usize, &'static str, &'static [u32], &'static str);

const TABLE: [Route; 10] = [
    (
        0,
        "10.1.0.0/16 10.2.0.0/16 10.3.0.0/16 2001:db8:a::/48",
        &[64501, 1],
        "64501:5",
    ),
    (0, "10.9.0.0/26 198.51.100.0/25", &[64501, 9], ""),
    (0, "10.8.0.0/16", &[64501, 8], "65535:666 64500:1:3"),
    (
        1,
        "10.1.0.0/16 10.2.0.0/16 10.4.0.0/16 2001:db8:a::/48",
        &[64502, 2, 1],
        "",
    ),
    (1, "10.7.0.0/16", &[64502, 64500, 7], ""),
    (ROUTE_SERVER, "10.2.0.0/16", &[64600, 3, 1], ""),
    (
        3,
        "203.0.113.0/25 2001:db8:4::/48 10.1.0.0/16",
        &[64504],
        "64500:2:64502",
    ),
    (4, "203.0.113.128/25", &[64505], "64500:0:64501"),
    (
        OTHER_EDGE,
        "10.5.0.0/16 2001:db8:5::/48",
        &[64506],
        "64500:1:3",
    ),
    (
        OTHER_EDGE,
        "10.6.0.0/16 10.4.0.0/16",
        &[64507, 6],
        "64500:1:1",
    ),
];
const BLACK_HOLES: [Route; 3] = [
    (3, "203.0.113.9/32 2001:db8:4::9/128", &[64504], BLACKHOLE),
    (4, "203.0.113.10/32", &[64505], BLACKHOLE),
    (OTHER_EDGE, "10.5.0.9/32", &[64506], "65535:666 64500:1:3"),
];

struct Isp {
    site: Site,
    neighbors: Vec<Neighbor>,
    /// That of its kernel routes.
    protocol: u8,
    _daemon: Process,
}

fn with_addresses(site: &Site, config: &str) -> String {
    let links = site.links.iter().enumerate();
    links.fold(config.to_owned(), |text, (index, link)| {
        text.replace(&format!("NEIGHBOR-{index}"), &link.far.ipv4.to_string())
    })
}

fn configure_bird(site: &Site, drained: u32) {
    site.replace(
        "bird.conf",
        &with_addresses(site, include_str!("bird.conf")).replace("DRAINED", &drained.to_string()),
    );
}

fn bird_command(site: &Site, program: &str) -> Command {
    let mut command = Command::new(tool(program).unwrap());
    command.arg("-s").arg(site.file("bird.ctl"));
    command
}

impl Isp {
    fn start(protocol: u8, run: impl FnOnce(&Site) -> Process) -> Self {
        let site = Site::with_links(Namespace::new().unwrap(), 6);
        site.ip(&format!(
            "address add 192.0.2.1/24 dev {}",
            site.links[ROUTE_SERVER].near.name
        ));
        let _daemon = run(&site);
        let connect = |(index, Link { near, far }): (usize, &Link)| {
            let script = Script::new(
                if index == OTHER_EDGE {
                    64500
                } else {
                    Site::asn(index)
                },
                far.ipv4,
            );
            wait_for("a session", || {
                script
                    .connect(&far.namespace, far.ipv4, (near.ipv4, 179))
                    .ok()
            })
            .unwrap()
        };
        Self {
            neighbors: site.links.iter().enumerate().map(connect).collect(),
            site,
            protocol,
            _daemon,
        }
    }

    fn announce(&self, routes: &[Route]) {
        for &(from, prefixes, path, communities) in routes {
            let mut attributes = PathAttributes {
                as_path: AsPath::sequence(path.iter().copied().map(Asn)),
                local_pref: (from == OTHER_EDGE).then_some(100),
                ..PathAttributes::default()
            };
            for community in communities.split_whitespace() {
                match Vec::from_iter(
                    community
                        .split(':')
                        .map(|part| part.parse::<u32>().unwrap()),
                )[..]
                {
                    [asn, value] => attributes.communities.push(Community(asn << 16 | value)),
                    ref parts => attributes
                        .large_communities
                        .push(LargeCommunity(parts.try_into().unwrap())),
                }
            }
            for prefix in prefixes.split(' ').map(prefix) {
                let next_hop: IpAddr = if from == ROUTE_SERVER {
                    MEMBER.parse().unwrap()
                } else {
                    self.site.gateway(from, prefix)
                };
                self.neighbors[from]
                    .announce(&attributes, next_hop, &[prefix])
                    .unwrap();
            }
        }
    }

    /// A line for each route that the kernel or a neighbor holds.
    fn holdings(&mut self) -> BTreeSet<String> {
        let mut lines = BTreeSet::new();
        for family in ["-4", "-6"] {
            let routes: Vec<Value> = serde_json::from_str(
                &self
                    .site
                    .ip(&format!("{family} -j route show proto {}", self.protocol)),
            )
            .unwrap();
            for route in routes {
                let destination = route["dst"].as_str().unwrap();
                // A group lists its backups too.
                let way = route["type"]
                    .as_str()
                    .or(route["gateway"].as_str())
                    .or(route["nexthops"][0]["gateway"].as_str());
                lines.insert(format!("kernel: {destination} {}", way.unwrap()));
            }
        }
        for (index, neighbor) in self.neighbors.iter_mut().enumerate() {
            for (prefix, route) in neighbor.routes().unwrap().iter() {
                let PathAttributes {
                    as_path,
                    origin,
                    local_pref,
                    med,
                    communities,
                    large_communities: large,
                    ..
                } = &*route.attributes;
                let tags: BTreeSet<_> = (communities.iter().map(ToString::to_string))
                    .chain(large.iter().map(ToString::to_string))
                    .collect();
                lines.insert(format!(
                    "{index}: {prefix} [{as_path}] {tags:?} {origin} {local_pref:?} {med:?} {}",
                    route.next_hop.address()
                ));
            }
        }
        lines
    }
}

/// Waits until both hold the same, with lines that begin as all of `expected` do.
fn wait_for_agreement(isps: &mut [Isp; 2], expected: &[&str]) {
    let mut last = Default::default();
    let agreed = wait_until("both to agree", || {
        last = isps.each_mut().map(Isp::holdings);
        last[0] == last[1]
            && expected
                .iter()
                .all(|start| last[0].iter().any(|line| line.starts_with(start)))
    });
    let [bird, pbgpd] = &last;
    assert!(
        agreed.is_ok(),
        "only BIRD: {:#?}\nonly pbgpd: {:#?}\nboth: {:#?}",
        bird - pbgpd,
        pbgpd - bird,
        bird & pbgpd
    );
}

#[test]
fn neighbors_and_kernels_hold_the_same_routes_as_with_bird() {
    let bird = Isp::start(12, |site| {
        configure_bird(site, 0);
        let mut command = bird_command(site, "bird");
        command.args(["-f", "-c"]).arg(site.file("bird.conf"));
        site.namespace.spawn(command).unwrap()
    });
    let pbgpd = Isp::start(179, |site| {
        site.configure(&(Site::config_head() + &with_addresses(site, include_str!("pbgpd.toml"))));
        site.start()
    });
    let isps = &mut [bird, pbgpd];
    let [first, second] =
        [0, 1].map(|index| format!("kernel: 10.1.0.0/16 {}", isps[0].site.links[index].far.ipv4));

    isps.iter().for_each(|isp| isp.announce(&TABLE));
    let through_member = format!("kernel: 10.2.0.0/16 {MEMBER}");
    wait_for_agreement(
        isps,
        &[
            &first,
            &through_member,
            "kernel: 198.51.100.0/24 blackhole",
            "1: 2001:db8:4::/48 [64500 64500 64500 64504]",
            "0: 10.5.0.0/16",
            "2: 203.0.113.128/25",
            "4: 10.6.0.0/16",
        ],
    );

    isps.iter().for_each(|isp| isp.announce(&BLACK_HOLES));
    wait_for_agreement(
        isps,
        &[
            "kernel: 203.0.113.9 blackhole",
            "kernel: 2001:db8:4::9 blackhole",
            "0: 10.5.0.9/32 [64500 64506] {\"64501:666\"",
        ],
    );

    configure_bird(&isps[0].site, 64501);
    assert!(
        bird_command(&isps[0].site, "birdc")
            .arg("configure")
            .output()
            .unwrap()
            .status
            .success()
    );
    assert!(isps[1].site.pbgpctl("drain AS64501").status.success());
    wait_for_agreement(isps, &[&second, "0: 198.51.100.0/24 [64500] {\"65535:0\"}"]);
}

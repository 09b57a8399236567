//! The whole path: packets cross a router, the sampler ranks them, and pbgpd fails over by that rank.

use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};
use std::process::Command;

use ipnet::IpNet;
use pbgp_lab::{
    Daemon, Interface, Namespace, Neighbor, NeighborConfig, Result, RouterConfig, Script, link,
    wait_until,
};
use pbgp_ranking::Metric;
use pbgp_wire::{AsPath, Asn, Message, PathAttributes};
use serde_json::Value;

use crate::live;
use crate::program::{Folder, HASTY, PROGRAM, lines, wait_for_log};

const PREFIXES: u8 = 200;
/// The prefixes that get traffic, heaviest first, and in no order of address.
const BUSY: [u8; 5] = [140, 7, 199, 63, 101];

fn prefix(n: u8) -> IpNet {
    IpNet::new_assert([198, 19, n, 0].into(), 24)
}

fn host(n: u8) -> IpAddr {
    Ipv4Addr::new(198, 19, n, 1).into()
}

/// Cargo has built it beside the sampler, unless only this package is being tested.
pub fn pbgpd() -> PathBuf {
    let path = Path::new(PROGRAM).with_file_name("pbgpd");
    if !path.exists() {
        let mut build = Command::new(env!("CARGO"));
        build.args(["build", "--locked", "--package", "pbgpd"]);
        build.args((!cfg!(debug_assertions)).then_some("--release"));
        assert!(build.status().unwrap().success());
    }
    path
}

fn connect(asn: u32, (router, far): &(Interface, Interface)) -> Result<Neighbor> {
    Script::new(asn, far.ipv4).connect(&far.namespace, far.ipv4, (router.ipv4, 179))
}

/// Gives each prefix an origin of its own, so that no two can share an UPDATE.
fn announce(provider: &Neighbor, path: &[u32], next_hop: Ipv4Addr) -> Result<()> {
    (0..PREFIXES).try_for_each(|n| {
        let path = path.iter().copied().chain([65_000 + u32::from(n)]);
        let attributes = PathAttributes {
            as_path: AsPath::sequence(path.map(Asn)),
            ..PathAttributes::default()
        };
        provider.announce(&attributes, IpAddr::from(next_hop), &[prefix(n)])
    })
}

#[test]
fn pbgpd_takes_the_rank_unaided_and_the_next_failover_follows_it() -> Result<()> {
    let (folder, path) = (Folder::new(), live::Path::new(BUSY.map(host))?);
    let primary_link = (path.near_receiver.clone(), path.receiver.clone());
    let backup_link = link(3, &path.router, &path.receiver.namespace)?;
    let customer_link = link(4, &path.router, &Namespace::new()?)?;
    path.receiver
        .namespace
        .set_sysctl("net/ipv4/conf/all/rp_filter", "0")?;
    path.receiver
        .namespace
        .set_sysctl("net/ipv4/conf/link3/rp_filter", "0")?;

    let mut config = RouterConfig::new(64500, path.near_sender.ipv4);
    config.rank_file = Some(folder.path("rank.tsv"));
    for (asn, link) in (64501..).zip([&primary_link, &backup_link, &customer_link]) {
        config.neighbors.push(NeighborConfig {
            passive: true,
            ..NeighborConfig::new(link.1.ipv4, asn)
        });
    }
    let router = Daemon::Pbgpd.at(pbgpd()).start(&path.router, &config)?;
    let (primary, backup) = (
        connect(64501, &primary_link)?,
        connect(64502, &backup_link)?,
    );
    let mut customer = connect(64503, &customer_link)?;
    announce(&primary, &[64501], primary_link.1.ipv4)?;
    announce(&backup, &[64502, 64510], backup_link.1.ipv4)?;
    let show = |what: &str| -> Value {
        serde_json::from_str(&router.control(&format!("show {what} --json")).unwrap()).unwrap()
    };
    wait_until("both feeds", || {
        let neighbors = show("neighbors");
        let received = neighbors
            .as_array()
            .unwrap()
            .iter()
            .map(|neighbor| neighbor["received"].as_u64());
        received.sum::<Option<u64>>() == Some(2 * u64::from(PREFIXES))
    })?;
    let mut settle = |provider: &Interface, asn: &str| {
        let mut lookup = path.router.route_lookup()?;
        let hosts: Vec<_> = (0..PREFIXES).map(host).collect();
        wait_until("the kernel's routes", || {
            lookup
                .gateways(&hosts)
                .unwrap()
                .iter()
                .all(|&gateway| gateway == Some(provider.ipv4.into()))
        })?;
        let mut order = Vec::new();
        wait_until("the customer's routes", || {
            let note = |_, message: &Message| {
                if let Message::Update(update) = message
                    && update.attributes.as_path.to_string().contains(asn)
                {
                    order.extend(
                        update
                            .announced
                            .iter()
                            .flat_map(|routes| routes.prefixes.iter()),
                    );
                }
            };
            customer.read(note).unwrap();
            order.len() >= PREFIXES.into()
        })?;
        Result::Ok(order)
    };
    let unranked = settle(&primary_link.1, "64501")?;
    assert_ne!(unranked[..BUSY.len()], BUSY.map(prefix));

    let socket = router.file("pbgpd.sock");
    let config = format!(
        "{HASTY}rank.min-traffic = 0\ntable.pbgpd = {socket:?}\ncapture = {{ interfaces = ['link2', 'link3'], one-in = 1 }}"
    );
    let mut sampler = folder.serve(&path.router, &config);
    wait_for_log(&mut sampler, &format!("{PREFIXES} prefixes"));
    for (n, packets) in BUSY.into_iter().zip([50, 40, 30, 20, 10]) {
        path.send(host(n), packets, 1000);
    }
    let rank = folder.wait_for_rank(|rank| rank.total(Metric::Bytes) == 150_000);
    assert_eq!(rank.prefixes(), BUSY.map(prefix));
    wait_until("pbgpd to take the rank", || {
        let top = &show("rank")["top"];
        (0..)
            .zip(BUSY)
            .all(|(place, n)| top[place]["prefix"] == prefix(n).to_string())
    })?;

    primary.close();
    let recovered = settle(&backup_link.1, "64502")?;
    assert_eq!(recovered[..BUSY.len()], BUSY.map(prefix));
    path.send(host(BUSY[0]), 10, 1000);
    folder.wait_for_rank(|rank| rank.total(Metric::Bytes) == 160_000);
    Ok(())
}

#[test]
fn the_sampler_waits_for_pbgpd_which_warns_when_the_rank_expires() -> Result<()> {
    let (folder, router) = (Folder::new(), Namespace::new()?);
    let (near, far) = link(1, &router, &Namespace::new()?)?;
    let config = format!(
        "{HASTY}rank.valid-for = '1s'\nrank.keep-own = true\ntable.pbgpd = 'pbgpd.sock'\ncapture.interfaces = ['link1']"
    );
    let mut sampler = folder.serve(&router, &config);
    wait_for_log(&mut sampler, "nothing is counted until there is a table");

    let config = format!(
        "asn = 64500\nrouter-id = '192.0.2.1'\nnetworks = ['198.18.0.0/16']\n\
         control-socket = {:?}\nrank.file = 'rank.tsv'",
        folder.path("pbgpd.sock"),
    );
    folder.write("pbgpd.toml", config);
    let mut command = Command::new(pbgpd());
    command.arg("--config").arg(folder.path("pbgpd.toml"));
    let mut daemon = router.spawn(command)?;
    wait_for_log(&mut sampler, "pbgpd.sock: 1 prefix");
    router
        .udp((near.ipv4, 0).into())?
        .send_to(&[0; 72], (far.ipv4, 9))
        .unwrap();
    folder.wait_for_lines(&["198.18.0.0/16 100 1"]);
    wait_for_log(&mut daemon, "expired");

    folder.packets("a.pcap", &[("198.18.7.7", 500)]);
    assert_eq!(
        lines(&folder.read("--pbgpd=pbgpd.sock --keep-own a.pcap").rank),
        ["198.18.0.0/16 500 1"]
    );
    Ok(())
}

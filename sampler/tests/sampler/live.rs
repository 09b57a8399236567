//! `run` on the interfaces of a router that forwards real packets between the lab's hosts.

use std::net::{IpAddr, UdpSocket};
use std::process::Command;

use ipnet::IpNet;
use pbgp_lab::{Interface, Namespace, PATIENCE, Result, link, wait_for};
use pbgp_ranking::{Metric, Rank};

use crate::program::{Folder, HASTY, socket, wait_for_log};

const PORT: u16 = 7000;
const HEAVY: &str = "198.19.1.1";
const LIGHT: &str = "198.19.2.1";
const SIX: &str = "2001:db8::1";

/// A sender on `link1` of the router, and a receiver on `link2`.
pub struct Path {
    pub router: Namespace,
    pub near_sender: Interface,
    pub near_receiver: Interface,
    pub receiver: Interface,
    sender: Namespace,
    senders: [UdpSocket; 2],
    inbox: UdpSocket,
}

impl Path {
    /// The receiver holds `addresses`, to which the router has no routes yet.
    pub fn new(addresses: impl IntoIterator<Item = IpAddr>) -> Result<Self> {
        let router = Namespace::new()?;
        let (near_sender, sender) = link(1, &router, &Namespace::new()?)?;
        let (near_receiver, receiver) = link(2, &router, &Namespace::new()?)?;
        for (host, gateway) in [(&sender, &near_sender), (&receiver, &near_receiver)] {
            host.namespace
                .add_route("0.0.0.0/0".parse().unwrap(), gateway.ipv4.into(), 1)?;
            host.namespace
                .add_route("::/0".parse().unwrap(), gateway.ipv6.into(), 1)?;
        }
        for address in addresses {
            receiver.namespace.add_loopback_address(address)?;
        }
        let inbox = receiver.namespace.udp(socket(&format!("[::]:{PORT}")))?;
        inbox.set_read_timeout(Some(PATIENCE)).unwrap();
        Ok(Self {
            senders: [
                sender.namespace.udp((sender.ipv4, 0).into())?,
                sender.namespace.udp((sender.ipv6, 0).into())?,
            ],
            sender: sender.namespace,
            router,
            near_sender,
            near_receiver,
            receiver,
            inbox,
        })
    }

    /// Sends packets of `length` IP bytes one by one, and sees each arrive.
    pub fn send(&self, to: IpAddr, packets: usize, length: usize) {
        let payload = vec![0; length - if to.is_ipv4() { 28 } else { 48 }];
        for _ in 0..packets {
            self.senders[usize::from(to.is_ipv6())]
                .send_to(&payload, (to, PORT))
                .unwrap();
            self.inbox.recv(&mut [0]).unwrap();
        }
    }
}

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn routed() -> Result<(Path, Folder)> {
    let (path, folder) = (Path::new([HEAVY, LIGHT, SIX].map(address))?, Folder::new());
    let table = ["198.19.1.0/24", "198.19.2.0/24", "2001:db8::/32"];
    for prefix in table.map(|prefix| prefix.parse::<IpNet>().unwrap()) {
        let gateway = match prefix {
            IpNet::V4(_) => path.receiver.ipv4.into(),
            IpNet::V6(_) => path.receiver.ipv6.into(),
        };
        path.router.add_route(prefix, gateway, 1)?;
    }
    folder.write("table.txt", table.join("\n"));
    Ok((path, folder))
}

fn config(capture: &str) -> String {
    format!("{HASTY}rank.min-traffic = 0\ntable.file = 'table.txt'\n[capture]\n{capture}")
}

#[test]
fn a_forwarded_packet_counts_once_in_any_direction() -> Result<()> {
    for direction in ["out", "in", "mirror"] {
        let (path, folder) = routed()?;
        let capture =
            format!("interfaces = ['link1', 'link2']\none-in = 1\ndirection = '{direction}'");
        let _service = folder.serve(&path.router, &config(&capture));
        path.send(address(LIGHT), 30, 100);
        path.send(address(HEAVY), 10, 1400);
        path.send(address(SIX), 5, 1000);
        folder.wait_for_lines(&[
            "198.19.1.0/24 14000 10",
            "2001:db8::/32 5000 5",
            "198.19.2.0/24 3000 30",
        ]);
    }
    Ok(())
}

#[test]
fn the_kernel_samples_and_the_weights_make_up_for_it() -> Result<()> {
    for sampling in ["one-in = 20", "rate = 2000"] {
        let (path, folder) = routed()?;
        let mut service = folder.serve(
            &path.router,
            &config(&format!("interfaces = ['link2']\n{sampling}")),
        );
        for _ in 0..30_000 {
            path.send(address(HEAVY), 3, 1000);
            path.send(address(LIGHT), 1, 1000);
        }
        service.signal(pbgp_lab::Signal::SIGTERM)?;
        assert!(service.wait()?.success());
        let samples = service.stderr();
        let samples = samples
            .split("after ")
            .skip(1)
            .map(|rest| rest.split(' ').next().unwrap());
        let samples: u64 = samples.map(|count| count.parse::<u64>().unwrap()).sum();
        // How many a rate takes depends on the sender's speed, but never all.
        let most = if sampling.starts_with("rate") {
            120_000
        } else {
            7000
        };
        assert!((1..most).contains(&samples), "{sampling}: {samples}");

        std::fs::remove_file(folder.path("rank.tsv")).ok();
        let _service = folder.serve(&path.router, &config("interfaces = ['link2']"));
        let rank: Rank = folder.wait_for_rank(|_| true);
        assert_eq!(rank.prefixes()[0].to_string(), "198.19.1.0/24");
        // The kernel's draws have no seed. These bounds are many standard deviations wide.
        let estimate = rank.total(Metric::Packets);
        assert!(
            (80_000..180_000).contains(&estimate),
            "{sampling}: {estimate}"
        );
    }
    Ok(())
}

#[test]
fn sampling_goes_on_after_an_interface_was_down() -> Result<()> {
    let (path, folder) = routed()?;
    let mut service = folder.serve(
        &path.router,
        &config("interfaces = ['link1']\ndirection = 'in'"),
    );
    path.near_sender.set_down()?;
    wait_for_log(&mut service, "link1: the interface is down");
    path.near_sender.set_up()?;
    path.send(address(HEAVY), 3, 100);
    folder.wait_for_lines(&["198.19.1.0/24 300 3"]);
    Ok(())
}

#[test]
fn an_interface_that_is_made_again_is_found_again() -> Result<()> {
    let (folder, router) = (Folder::new(), Namespace::new()?);
    let first = link(1, &router, &Namespace::new()?)?;
    folder.write("table.txt", "198.18.1.0/24");
    let mut service = folder.serve(&router, &config("interfaces = ['link1']"));
    // The link goes with the namespace at its far end.
    drop(first);
    wait_for_log(&mut service, "link1: the interface is down");
    let neighbor = Namespace::new()?;
    let (near, far) = wait_for("the name to be free", || link(1, &router, &neighbor).ok())?;
    wait_for_log(&mut service, "link1: the interface is back");
    router
        .udp((near.ipv4, 0).into())?
        .send_to(&[0; 72], (far.ipv4, PORT))
        .unwrap();
    folder.wait_for_lines(&["198.18.1.0/24 100 1"]);
    // Interfaces are looked at every two seconds, and a healthy one must be left alone.
    std::thread::sleep(std::time::Duration::from_millis(2500));
    assert_eq!(service.stderr().matches("is back").count(), 1);
    Ok(())
}

#[test]
fn a_missing_interface_is_named_and_then_awaited() -> Result<()> {
    let (folder, router) = (Folder::new(), Namespace::new()?);
    folder.write("table.txt", "198.18.1.0/24");
    let mut service = folder.serve(&router, &config("interfaces = ['link1']"));
    wait_for_log(
        &mut service,
        "no interface \"link1\", and it is sampled once there is; this host has lo",
    );
    let (near, far) = link(1, &router, &Namespace::new()?)?;
    wait_for_log(&mut service, "link1: the interface has come");
    router
        .udp((near.ipv4, 0).into())?
        .send_to(&[0; 72], (far.ipv4, PORT))
        .unwrap();
    folder.wait_for_lines(&["198.18.1.0/24 100 1"]);
    Ok(())
}

#[test]
fn traffic_to_a_virtual_router_comes_in_too_and_that_to_other_hosts_does_not() -> Result<()> {
    let ip = |host: &Namespace, arguments: &str| {
        let mut command = Command::new(pbgp_lab::tool("ip").unwrap());
        command.args(arguments.split(' '));
        host.run(command)
    };
    let (path, folder) = routed()?;
    ip(
        &path.router,
        "link add vrrp link link1 up address 00:00:5e:00:01:01 type macvlan",
    )?;
    ip(&path.router, "address add 198.18.1.254/32 dev vrrp")?;
    let _service = folder.serve(
        &path.router,
        &config("interfaces = ['link1']\ndirection = 'in'\none-in = 1"),
    );
    ip(
        &path.sender,
        "neighbor replace 198.18.1.1 dev link1 lladdr 00:00:5e:00:01:02",
    )?;
    path.senders[0]
        .send_to(&[0], (address(LIGHT), PORT))
        .unwrap();
    ip(
        &path.sender,
        "neighbor replace 198.18.1.1 dev link1 lladdr 00:00:5e:00:01:01",
    )?;
    path.send(address(HEAVY), 3, 100);
    folder.wait_for_lines(&["198.19.1.0/24 300 3"]);
    Ok(())
}

#[test]
fn traffic_to_our_own_networks_is_left_out_and_each_rank_is_reviewed() -> Result<()> {
    let (path, folder) = routed()?;
    let config = config("interfaces = ['link2']\none-in = 1").replace(
        "table.file = 'table.txt'",
        "table.kernel = true\nrank.exclude = ['198.19.2.1']",
    );
    let mut service = folder.serve(&path.router, &config);
    for to in [path.receiver.ipv4.into(), address(LIGHT), address(HEAVY)] {
        path.send(to, 3, 100);
    }
    folder.wait_for_lines(&["198.19.1.0/24 300 3"]);
    path.send(address(SIX), 1, 100);
    wait_for_log(
        &mut service,
        "named the prefixes of 0.0% of the bytes that followed, and its RO",
    );
    Ok(())
}

#[cfg(feature = "pcap")]
#[test]
fn a_filter_runs_in_the_kernel() -> Result<()> {
    let (path, folder) = routed()?;
    let capture = "interfaces = ['link2']\nfilter = 'udp and not dst net 198.19.1.0/24'";
    let _service = folder.serve(&path.router, &config(capture));
    path.send(address(HEAVY), 10, 1400);
    path.send(address(LIGHT), 3, 1000);
    folder.wait_for_lines(&["198.19.2.0/24 3000 3"]);
    Ok(())
}

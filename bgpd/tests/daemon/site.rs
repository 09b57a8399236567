//! A router in a namespace, with a link to each of its neighbors.

use std::net::IpAddr;
use std::path::PathBuf;
use std::process::{Command, Output};

use ipnet::IpNet;
use pbgp_lab::{Interface, Namespace, Neighbor, Process, Script, Signal, link, tool, wait_until};
use pbgp_wire::{AsPath, Asn, PathAttributes};
use serde_json::Value;
use tempfile::TempDir;

pub const PRIMARY: usize = 0;
pub const BACKUP: usize = 1;
pub const CUSTOMER: usize = 2;

pub fn prefix(text: &str) -> IpNet {
    text.parse().unwrap()
}

pub struct Link {
    pub near: Interface,
    pub far: Interface,
}

pub struct Site {
    pub namespace: Namespace,
    pub links: Vec<Link>,
    directory: TempDir,
}

impl Site {
    /// Three links, and a configuration with a passive external neighbor on each.
    pub fn new() -> Self {
        Self::with_links(Namespace::new().unwrap(), 3)
    }

    pub fn with_links(namespace: Namespace, count: u8) -> Self {
        let join = |number| link(number, &namespace, &Namespace::new().unwrap()).unwrap();
        let links = (1..=count)
            .map(join)
            .map(|(near, far)| Link { near, far })
            .collect();
        let site = Self {
            namespace,
            links,
            directory: tempfile::tempdir().unwrap(),
        };
        site.configure(&site.standard_config());
        site
    }

    /// The same, with neighbors whose next hops may be anywhere.
    pub fn with_remote_next_hops() -> Self {
        let site = Self::new();
        site.configure(&site.remote_config());
        site
    }

    pub fn remote_config(&self) -> String {
        self.standard_config()
            .replace("passive", "allow-off-link-next-hop = true\npassive")
    }

    /// The attributes of a route that neighbor `index` originates.
    pub fn own_path(index: usize) -> PathAttributes {
        PathAttributes {
            as_path: AsPath::sequence([Asn(Self::asn(index))]),
            ..PathAttributes::default()
        }
    }

    pub fn asn(index: usize) -> u32 {
        64501 + index as u32
    }

    /// Ends inside the customer's table, so that more keys can be appended to it.
    pub fn standard_config(&self) -> String {
        let neighbors = self.links.iter().enumerate().map(|(index, link)| {
            format!(
                "[[neighbor]]\naddress = \"{}\"\nasn = {}\npassive = true\nfamilies = [\"ipv4\", \"ipv6\"]\n\
                 import = \"accept-all\"\nexport = \"accept-all\"\n",
                link.far.ipv4,
                Self::asn(index)
            )
        });
        Self::config_head() + &neighbors.collect::<String>()
    }

    pub fn config_head() -> String {
        "asn = 64500\nrouter-id = \"198.18.0.1\"\ncontrol-socket = \"control\"\n[rank]\nfile = \"rank.tsv\"\n[fib]\nenabled = true\n".into()
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn configure(&self, config: &str) {
        self.replace("pbgpd.toml", config);
    }

    pub fn replace(&self, name: &str, text: &str) {
        std::fs::write(self.file("new"), text).unwrap();
        std::fs::rename(self.file("new"), self.file(name)).unwrap();
    }

    pub fn spawn(&self) -> Process {
        let mut command = Command::new(env!("CARGO_BIN_EXE_pbgpd"));
        command.arg("--config").arg(self.file("pbgpd.toml"));
        self.namespace.spawn(command).unwrap()
    }

    pub fn start(&self) -> Process {
        let mut daemon = self.spawn();
        wait_until("pbgpd to start", || {
            daemon.check_running().unwrap();
            daemon.stderr().contains("started")
        })
        .unwrap();
        daemon
    }

    pub fn script(&self, index: usize) -> Script {
        Script::new(Self::asn(index), self.links[index].far.ipv4)
    }

    pub fn connect(&self, index: usize) -> Neighbor {
        self.connect_as(index, &self.script(index))
    }

    pub fn connect_as(&self, index: usize, script: &Script) -> Neighbor {
        let Link { near, far } = &self.links[index];
        script
            .connect(&far.namespace, far.ipv4, (near.ipv4, 179))
            .unwrap()
    }

    /// The address of a neighbor that suits `prefix`.
    pub fn gateway(&self, index: usize, prefix: IpNet) -> IpAddr {
        let far = &self.links[index].far;
        if prefix.addr().is_ipv4() {
            far.ipv4.into()
        } else {
            far.ipv6.into()
        }
    }

    /// The later the neighbor, the longer its path.
    pub fn announce(&self, index: usize, neighbor: &Neighbor, prefixes: &[IpNet]) {
        let as_path = AsPath::sequence(vec![Asn(Self::asn(index)); index + 1]);
        let attributes = PathAttributes {
            as_path,
            ..PathAttributes::default()
        };
        for run in prefixes.chunk_by(|a, b| a.addr().is_ipv4() == b.addr().is_ipv4()) {
            neighbor
                .announce(&attributes, self.gateway(index, run[0]), run)
                .unwrap();
        }
    }

    /// Waits until pbgpd's routes in the kernel are exactly `prefixes`, through neighbor `index`.
    pub fn wait_for_kernel(&self, index: usize, prefixes: &[IpNet]) {
        let mut expected: Vec<_> = prefixes
            .iter()
            .map(|&prefix| (prefix, Some(self.gateway(index, prefix))))
            .collect();
        expected.sort();
        wait_until("the kernel's routes", || {
            let routes = self.namespace.routes().unwrap();
            let mut ours: Vec<_> = routes
                .iter()
                .filter(|route| route.protocol == 179)
                .map(|route| (route.prefix, route.gateway))
                .collect();
            ours.sort();
            ours == expected
        })
        .unwrap();
    }

    /// Runs iproute2 on the router.
    pub fn ip(&self, arguments: &str) -> String {
        let mut command = Command::new(tool("ip").unwrap());
        command.args(arguments.split(' '));
        self.namespace.run(command).unwrap()
    }

    /// Waits until what `ip route show` says of `selector` holds `text`, or with none, is empty.
    pub fn wait_for_route(&self, selector: &str, text: &str) {
        let family = if selector.contains(':') { "-6" } else { "-4" };
        let is_right = |shown: String| shown.contains(text) && shown.is_empty() == text.is_empty();
        wait_until(&format!("{text:?} for {selector}"), || {
            is_right(self.ip(&format!("{family} route show {selector}")))
        })
        .unwrap();
    }

    /// What pbgpctl prints, on either stream.
    pub fn said(&self, arguments: &str) -> String {
        let Output { stdout, stderr, .. } = self.pbgpctl(arguments);
        String::from_utf8([stdout, stderr].concat()).unwrap()
    }

    /// Makes more events than the socket of a stopped pbgpd holds.
    pub fn flood_route_events(&self) {
        let flap = "route add blackhole 10.9.0.0/24\nroute del 10.9.0.0/24\n";
        self.replace("flood", &flap.repeat(20_000));
        self.ip(&format!("-batch {}", self.file("flood").display()));
    }

    pub fn pbgpctl(&self, arguments: &str) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_pbgpctl"));
        command
            .arg("--socket")
            .arg(self.file("control"))
            .args(arguments.split(' '))
            .output()
            .unwrap()
    }

    pub fn show(&self, subject: &str) -> Value {
        serde_json::from_slice(&self.pbgpctl(&format!("show {subject} --json")).stdout).unwrap()
    }

    pub fn wait_for_shown(&self, subject: &str, pointer: &str, expected: impl Into<Value>) {
        let expected = expected.into();
        let is_shown = || self.show(subject).pointer(pointer) == Some(&expected);
        wait_until(&format!("{subject}{pointer} to be {expected}"), is_shown).unwrap();
    }
}

pub fn wait_for_log(daemon: &Process, text: &str) {
    wait_until(&format!("{text:?} in the log"), || {
        daemon.stderr().contains(text)
    })
    .unwrap();
}

/// Waits until `neighbor` has been sent exactly `prefixes`.
pub fn wait_for_table(neighbor: &mut Neighbor, prefixes: &[&str]) {
    let is_right = |routes: &pbgp_lab::ReceivedRoutes| {
        routes.len() == prefixes.len()
            && prefixes.iter().all(|it| routes.get(&prefix(it)).is_some())
    };
    neighbor
        .wait_for_routes(&format!("{prefixes:?}"), is_right)
        .unwrap();
}

pub fn crash(mut daemon: Process) {
    daemon.signal(Signal::SIGKILL).unwrap();
    daemon.wait().unwrap();
}

/// Returns once the daemon has accepted or refused its file.
pub fn reload(daemon: &Process) {
    let verdicts = || daemon.stderr().matches("reloaded").count();
    let before = verdicts();
    daemon.signal(Signal::SIGHUP).unwrap();
    wait_until("the reload", || verdicts() > before).unwrap();
}

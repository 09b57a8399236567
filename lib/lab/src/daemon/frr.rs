//! FRRouting: zebra, bfdd where it is needed, then bgpd.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;

use super::config::{Lines, family_name};
use super::{AddPathSend, Bfd, NeighborConfig, Router, RouterConfig};
use crate::error::Doing;
use crate::{Result, tool};

const ZEBRA_SOCKET: &str = "zserv.api";

pub(super) fn start(router: &mut Router, config: &RouterConfig) -> Result<()> {
    start_zebra(router)?;
    if config.uses_bfd() {
        let mut bfdd = Command::new(tool("frr-bfdd")?);
        bfdd.arg("--bfdctl").arg(router.file("bfdd.sock"));
        start_part(router, bfdd, "bfdd", &render_bfd(config))?;
    }

    let mut bgpd = router.command();
    bgpd.arg("--skip_runas");
    if !config.kernel_routes {
        bgpd.arg("--no_kernel");
    }
    if let Some(address) = config.listen {
        bgpd.args(["--listenon", &address.ip().to_string()]);
        bgpd.args(["--bgp_port", &address.port().to_string()]);
    }
    start_part(router, bgpd, "bgpd", &render(config))
}

/// bgpd reads the whole of `config`, and passes over the lines that are not its own.
pub(super) fn launch(router: &mut Router, config: &str) -> Result<()> {
    start_zebra(router)?;
    start_part(
        router,
        Command::new(tool("frr-staticd")?),
        "staticd",
        &static_routes(config),
    )?;
    let mut bgpd = router.command();
    bgpd.arg("--skip_runas");
    start_part(router, bgpd, "bgpd", config)
}

fn static_routes(config: &str) -> String {
    let is_route = |line: &&str| line.starts_with("ip route ") || line.starts_with("ipv6 route ");
    config.split_inclusive('\n').filter(is_route).collect()
}

fn start_zebra(router: &mut Router) -> Result<()> {
    router.write("vtysh.conf", "")?;
    let mut zebra = Command::new(tool("frr-zebra")?);
    // The receive buffer that Debian's /etc/frr/daemons gives it.
    zebra.args(["--nl-bufsize", "90000000"]);
    start_part(router, zebra, "zebra", "")?;
    router.wait_for_file(ZEBRA_SOCKET)
}

impl Router {
    /// Gives these lines to the bgpd of this FRR, after `configure terminal`.
    pub fn configure(&self, lines: &[&str]) -> Result<String> {
        ask_each(self, &[&["enable", "configure terminal"], lines].concat())
    }

    /// Starts ospfd beside the zebra of this FRR.
    pub fn add_ospf(&mut self, config: &str) -> Result<()> {
        start_part(self, Command::new(tool("frr-ospfd")?), "ospfd", config)
    }
}

pub(super) fn client(router: &Router) -> Result<Command> {
    let mut command = Command::new(tool("vtysh")?);
    command.arg("--vty_socket").arg(router.directory.path());
    command.arg("--config_dir").arg(router.directory.path());
    Ok(command)
}

/// Asks bgpd on its own socket. vtysh needs the PAM rules that only an installed package has.
pub(super) fn ask(router: &Router, command: &str) -> Result<String> {
    ask_each(router, &[command])
}

/// Returns the last answer.
fn ask_each(router: &Router, commands: &[&str]) -> Result<String> {
    let mut socket =
        BufReader::new(UnixStream::connect(router.file("bgpd.vty")).doing("reach FRR")?);
    let mut exchange = |command| {
        socket
            .get_mut()
            .write_all(format!("{command}\0").as_bytes())?;
        // The answer ends in three zeros and a status.
        let (mut answer, mut end) = (Vec::new(), [0; 3]);
        socket.read_until(0, &mut answer)?;
        socket.read_exact(&mut end)?;
        answer.pop();
        let answer = String::from_utf8_lossy(&answer).into_owned();
        match end {
            [0, 0, 0] => Ok(answer),
            _ => Err(io::Error::other(answer)),
        }
    };
    commands.iter().try_fold(String::new(), |_, command| {
        exchange(command).doing(format!("have FRR run `{command}`"))
    })
}

fn start_part(router: &mut Router, mut command: Command, name: &str, config: &str) -> Result<()> {
    command
        .arg("--config_file")
        .arg(router.write(&format!("{name}.conf"), config)?);
    command
        .arg("--pid_file")
        .arg(router.file(&format!("{name}.pid")));
    command.arg("--socket").arg(router.file(ZEBRA_SOCKET));
    command.arg("--vty_socket").arg(router.directory.path());
    command.args([
        "--vty_port",
        "0",
        "--log",
        "stdout",
        "--log-level",
        "informational",
    ]);
    router.pretend_root(&mut command, "frr", &["frrvty"])?;
    // FRR keeps its crash logs there, whatever it is told.
    let crash_logs = (!router.directory.path().starts_with("/var/tmp")).then_some(c"/var/tmp");
    router.spawn(command, crash_logs)?;
    router.wait_for_file(&format!("{name}.vty"))
}

fn render_bfd(config: &RouterConfig) -> String {
    let mut out = Lines::default();
    out.add("bfd");
    for bfd in config.neighbors.iter().filter_map(|neighbor| neighbor.bfd) {
        out.add(format!(" profile {}", profile(bfd)));
        out.add(format!("  detect-multiplier {}", bfd.multiplier));
        out.add(format!("  receive-interval {}", bfd.interval_ms));
        out.add(format!("  transmit-interval {}\n exit", bfd.interval_ms));
    }
    out.add("exit");
    out.0
}

fn profile(bfd: Bfd) -> String {
    format!("{}x{}", bfd.interval_ms, bfd.multiplier)
}

fn render(config: &RouterConfig) -> String {
    let mut out = Lines::default();
    out.add("route-map NOTHING deny 1\nexit");
    for preference in config
        .neighbors
        .iter()
        .filter_map(|neighbor| neighbor.local_pref)
    {
        out.add(format!("route-map PREFER-{preference} permit 1"));
        out.add(format!(" set local-preference {preference}\nexit"));
    }
    out.add(format!("router bgp {}", config.asn));
    out.add(format!(" bgp router-id {}", config.router_id));
    out.add(" no bgp ebgp-requires-policy\n no bgp default ipv4-unicast");
    out.add(" no bgp network import-check\n bgp graceful-restart-disable");
    for neighbor in &config.neighbors {
        render_session(&mut out, neighbor);
    }
    for family in ["ipv4", "ipv6"] {
        out.add(format!(" address-family {family} unicast"));
        for network in config
            .networks
            .iter()
            .filter(|network| family_name(network) == family)
        {
            out.add(format!("  network {network}"));
        }
        for neighbor in &config.neighbors {
            if neighbor.families().any(|wanted| wanted == family) {
                render_family(&mut out, neighbor);
            }
        }
        out.add(" exit-address-family");
    }
    out.0
}

fn render_session(out: &mut Lines, neighbor: &NeighborConfig) {
    let name = format!(" neighbor {}", neighbor.address);
    out.add(format!("{name} remote-as {}", neighbor.asn));
    out.add(format!("{name} port {}", neighbor.port));
    out.add(format!(
        "{name} timers {} {}",
        neighbor.hold_time / 3,
        neighbor.hold_time
    ));
    out.add(format!("{name} timers connect 2"));
    out.add(format!("{name} advertisement-interval {}", neighbor.mrai));
    out.add_with(neighbor.local_address, |address| {
        format!("{name} update-source {address}")
    });
    out.add_if(
        neighbor.graceful_restart,
        format!("{name} graceful-restart"),
    );
    for line in &neighbor.extra {
        let subject = if line.starts_with("bgp ") { "" } else { &name };
        out.add(format!("{subject} {line}"));
    }
    out.add_with(neighbor.bfd, |bfd| {
        format!("{name} bfd\n{name} bfd profile {}", profile(bfd))
    });
    out.add_if(neighbor.passive, format!("{name} passive"));
    out.add_if(
        !neighbor.four_byte_as,
        format!("{name} dont-capability-negotiate"),
    );
}

fn render_family(out: &mut Lines, neighbor: &NeighborConfig) {
    let name = format!("  neighbor {}", neighbor.address);
    out.add(format!("{name} activate"));
    out.add_if(neighbor.next_hop_self, format!("{name} next-hop-self"));
    out.add_if(
        neighbor.reflector_client,
        format!("{name} route-reflector-client"),
    );
    out.add_with(neighbor.local_pref, |value| {
        format!("{name} route-map PREFER-{value} in")
    });
    out.add_if(
        neighbor.add_path_send == AddPathSend::All,
        format!("{name} addpath-tx-all-paths"),
    );
    out.add_if(!neighbor.import, format!("{name} route-map NOTHING in"));
    out.add_if(!neighbor.export, format!("{name} route-map NOTHING out"));
}

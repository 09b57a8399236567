//! BIRD 2.

use std::net::IpAddr;
use std::process::Command;

use super::config::{Lines, family_name};
use super::{AddPathSend, Bfd, Daemon, NeighborConfig, Router, RouterConfig};
use crate::{Interface, Result, tool, wait_until};

const SOCKET: &str = "bird.ctl";

pub(super) fn start(router: &mut Router, config: &RouterConfig) -> Result<()> {
    Daemon::Bird.refuse(
        config.neighbors.iter().any(|neighbor| neighbor.mrai > 0),
        "an MRAI",
    )?;
    launch(router, &render(config), config.is_recovering)
}

/// A BIRD that speaks nothing but BFD, for a host whose BGP is scripted. It ends on drop.
#[derive(Debug)]
pub struct BfdResponder {
    bird: Router,
    sessions: usize,
    timers: Bfd,
}

impl BfdResponder {
    /// Starts a session with each of `peers`, which are on the link of `interface`.
    pub fn start(interface: &Interface, peers: &[IpAddr], timers: Bfd) -> Result<Self> {
        let (
            link,
            Bfd {
                interval_ms,
                multiplier,
            },
        ) = (&interface.name, timers);
        let mut out = Lines::default();
        out.add(format!("log stderr all;\nrouter id {};", interface.ipv4));
        out.add("protocol device {}\nprotocol bfd {");
        out.add(format!(
            "  interface \"{link}\" {{ interval {interval_ms} ms; multiplier {multiplier}; }};"
        ));
        for peer in peers {
            out.add(format!("  neighbor {peer} dev \"{link}\";"));
        }
        out.add("}");
        let mut bird = Router::unstarted(&Daemon::Bird.find()?, &interface.namespace)?;
        launch(&mut bird, &out.0, false)?;
        Ok(Self {
            bird,
            sessions: peers.len(),
            timers,
        })
    }

    /// Waits until every session is up, and has gone from the slow timers of its start to those
    /// given. The peers must have the same.
    pub fn wait_until_up(&self) -> Result<()> {
        let seconds = |ms: u32| format!("{}.{:03}", ms / 1000, ms % 1000);
        let Bfd {
            interval_ms,
            multiplier,
        } = self.timers;
        let wanted = [interval_ms, interval_ms * u32::from(multiplier)].map(seconds);
        let is_up = |line: &&str| {
            let words: Vec<_> = line.split_whitespace().collect();
            matches!(words[..], [_, _, "Up", .., interval, timeout] if wanted == [interval, timeout])
        };
        wait_until("BFD to come up", || {
            let shown = self.bird.control("show bfd sessions").unwrap_or_default();
            shown.lines().filter(is_up).count() == self.sessions
        })
    }
}

pub(super) fn launch(router: &mut Router, config: &str, is_recovering: bool) -> Result<()> {
    let file = router.write("bird.conf", config)?;
    let mut command = router.command();
    command
        .args(["-f", "-c"])
        .arg(file)
        .arg("-s")
        .arg(router.file(SOCKET));
    command.args(is_recovering.then_some("-R"));
    router.spawn(command, None)?;
    router.wait_until(|router| router.control("show status").is_ok())
}

pub(super) fn client(router: &Router) -> Result<Command> {
    let mut command = Command::new(tool("birdc")?);
    command.arg("-s").arg(router.file(SOCKET));
    Ok(command)
}

fn render(config: &RouterConfig) -> String {
    let mut out = Lines::default();
    out.add("log stderr all;");
    out.add(format!("router id {};", config.router_id));
    out.add("protocol device {}");
    out.add("protocol direct { ipv4; ipv6; }");
    out.add_if(config.uses_bfd(), "protocol bfd {}");
    for family in ["ipv4", "ipv6"] {
        let export = if config.kernel_routes {
            "where source = RTS_BGP"
        } else {
            "none"
        };
        // The lab's static routes stand in for an IGP, and their metric for its cost.
        let import = "filter { igp_metric = krt_metric; accept; }";
        out.add(format!(
            "protocol kernel {{ learn; {family} {{ import {import}; export {export}; }}; }}"
        ));
        out.add(format!("protocol static {{\n  {family};"));
        for network in config
            .networks
            .iter()
            .filter(|network| family_name(network) == family)
        {
            out.add(format!("  route {network} blackhole;"));
        }
        out.add("}");
    }
    for (index, neighbor) in config.neighbors.iter().enumerate() {
        out.add(format!("protocol bgp neighbor{index} {{"));
        render_neighbor(&mut out, config, neighbor);
        out.add("}");
    }
    out.0
}

fn render_neighbor(out: &mut Lines, config: &RouterConfig, neighbor: &NeighborConfig) {
    let port = config.listen.map_or(179, |address| address.port());
    out.add(format!("  local port {port} as {};", config.asn));
    out.add(format!(
        "  neighbor {} port {} as {};",
        neighbor.address, neighbor.port, neighbor.asn
    ));
    out.add_with(neighbor.local_address, |address| {
        format!("  source address {address};")
    });
    out.add(format!("  hold time {};", neighbor.hold_time));
    out.add("  connect delay time 1;\n  connect retry time 2;\n  error wait time 1, 4;");
    // By default BIRD keeps the routes of a lost neighbor that offered graceful restart.
    out.add(if neighbor.graceful_restart {
        "  graceful restart on;"
    } else {
        "  graceful restart off;"
    });
    for line in neighbor
        .extra
        .iter()
        .filter(|line| !line.starts_with("ipv"))
    {
        out.add(line);
    }
    out.add_with(
        neighbor.bfd,
        |Bfd {
             interval_ms,
             multiplier,
         }| { format!("  bfd {{ interval {interval_ms} ms; multiplier {multiplier}; }};") },
    );
    out.add_if(neighbor.passive, "  passive;");
    out.add_if(neighbor.direct, "  direct;");
    out.add_if(neighbor.reflector_client, "  rr client;");
    out.add_if(!neighbor.four_byte_as, "  enable as4 off;");
    let import = match neighbor.local_pref {
        _ if !neighbor.import => "none".into(),
        Some(preference) => format!("filter {{ bgp_local_pref = {preference}; accept; }}"),
        None => "all".into(),
    };
    let export = if neighbor.export {
        "where source ~ [RTS_BGP, RTS_STATIC]"
    } else {
        "none"
    };
    for family in neighbor.families() {
        out.add(format!(
            "  {family} {{\n    import {import};\n    export {export};"
        ));
        out.add_if(neighbor.next_hop_self, "    next hop self ebgp;");
        match (
            neighbor.add_path_receive,
            neighbor.add_path_send != AddPathSend::None,
        ) {
            (true, true) => out.add("    add paths on;"),
            (true, false) => out.add("    add paths rx;"),
            (false, true) => out.add("    add paths tx;"),
            (false, false) => {}
        }
        for line in neighbor
            .extra
            .iter()
            .filter_map(|line| line.strip_prefix(family))
        {
            out.add(line);
        }
        out.add("  };");
    }
}

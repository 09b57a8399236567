//! pbgpd.

use std::process::Command;

use super::config::Lines;
use super::{AddPathSend, Bfd, Daemon, NeighborConfig, Router, RouterConfig, quoted};
use crate::Result;

const SOCKET: &str = "pbgpd.sock";

pub(super) fn start(router: &mut Router, config: &RouterConfig) -> Result<()> {
    let two_byte = config
        .neighbors
        .iter()
        .any(|neighbor| !neighbor.four_byte_as);
    Daemon::Pbgpd.refuse(two_byte, "two-byte AS numbers only")?;
    launch(router, &render(config))
}

pub(super) fn launch(router: &mut Router, config: &str) -> Result<()> {
    let socket = quoted(&router.file(SOCKET));
    let file = router.write(
        "pbgpd.toml",
        &format!("control-socket = {socket}\n{config}"),
    )?;
    let mut command = router.command();
    command.arg("--config").arg(file);
    router.spawn(command, None)?;
    router.wait_for_file(SOCKET)
}

pub(super) fn client(router: &Router) -> Command {
    let mut command = Command::new(router.program.path.with_file_name("pbgpctl"));
    command.arg("--socket").arg(router.file(SOCKET));
    command
}

fn render(config: &RouterConfig) -> String {
    let mut out = Lines::default();
    out.add(format!("asn = {}", config.asn));
    out.add(format!("router-id = \"{}\"", config.router_id));
    out.add_with(config.decision_log.as_ref(), |file| {
        format!("decision-log = {}", quoted(file))
    });
    out.add_with(config.listen, |address| format!("listen = [\"{address}\"]"));
    out.add_if(
        !config.networks.is_empty(),
        format!("networks = {}", list(&config.networks)),
    );
    out.add_with(config.rank_file.as_ref(), |file| {
        format!("rank.file = {}", quoted(file))
    });
    out.add_with(config.update_log.as_ref(), |directory| {
        format!(
            "mrt = {{ directory = {}, igp-costs = true }}",
            quoted(directory)
        )
    });
    out.add_if(config.paper_order, "rank.unranked = \"arrival\"");
    out.add_if(
        config.kernel_routes,
        format!(
            "\n[fib]\nfast-reroute = {}\nenabled = true",
            config.fast_reroute
        ),
    );
    out.add_if(config.predictive_reroute, "predictive-reroute = true");
    out.add_with(config.import_policy.as_ref(), String::clone);
    for neighbor in &config.neighbors {
        let is_filtered = config.import_policy.is_some() && neighbor.asn != config.asn;
        render_neighbor(&mut out, neighbor, is_filtered);
    }
    out.0
}

fn render_neighbor(out: &mut Lines, neighbor: &NeighborConfig, is_filtered: bool) {
    let policy = |accept| if accept { "accept-all" } else { "reject-all" };
    out.add("\n[[neighbor]]");
    out.add(format!("address = \"{}\"", neighbor.address));
    out.add(format!("asn = {}", neighbor.asn));
    out.add(format!("port = {}", neighbor.port));
    out.add_with(neighbor.local_address, |address| {
        format!("local-address = \"{address}\"")
    });
    out.add(format!("families = {}", list(neighbor.families())));
    let import = if is_filtered && neighbor.import {
        "import"
    } else {
        policy(neighbor.import)
    };
    out.add(format!("import = \"{import}\""));
    out.add(format!("export = \"{}\"", policy(neighbor.export)));
    out.add(format!("hold-time = {}", neighbor.hold_time));
    out.add(format!("mrai = {}", neighbor.mrai));
    out.add_if(neighbor.graceful_restart, "graceful-restart = true");
    neighbor.extra.iter().for_each(|line| out.add(line));
    out.add_if(neighbor.dup, "mrai-dup = true");
    out.add_with(neighbor.mrai_exempt_share, |share| {
        format!("mrai-exempt-share = {share:?}")
    });
    out.add_with(
        neighbor.bfd,
        |Bfd {
             interval_ms,
             multiplier,
         }| {
            format!("bfd = {{ interval-ms = {interval_ms}, multiplier = {multiplier} }}")
        },
    );
    out.add_if(neighbor.add_path_receive, "add-path-receive = true");
    match neighbor.add_path_send {
        AddPathSend::None => {}
        AddPathSend::Backup => out.add("add-path-send = \"backup\""),
        AddPathSend::All => out.add("add-path-send = \"all\""),
    }
    out.add_with(neighbor.add_path_share, |share| {
        format!("add-path-share = {share:?}")
    });
    out.add_if(neighbor.best_external, "best-external = true");
    out.add_if(neighbor.passive, "passive = true");
    out.add_if(neighbor.next_hop_self, "next-hop-self = true");
    out.add_if(neighbor.reflector_client, "route-reflector-client = true");
    out.add_with(neighbor.local_pref, |preference| {
        format!("local-pref = {preference}")
    });
}

fn list(items: impl IntoIterator<Item: std::fmt::Display>) -> String {
    let items: Vec<_> = items
        .into_iter()
        .map(|item| format!("\"{item}\""))
        .collect();
    format!("[{}]", items.join(", "))
}

//! Joining the kernel's writer and monitor to the rest of the daemon.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, ensure};
use pbgp_engine::{Input, InstallConfig, KernelEvent, Leftovers, UnderlayChange};
use tokio::sync::watch;

use crate::config::Config;
use crate::kernel::{
    METRIC_BESIDE_ZEBRA, Monitor, Place, ROUTE_METRIC, Writer, missing_networkd_setting,
};
use crate::neighbor::Links;
use crate::routing::RoutingHandle;

pub fn open_writer(place: Place) -> anyhow::Result<Writer> {
    Writer::open(place).context("cannot write the kernel's routes, which needs CAP_NET_ADMIN")
}

pub fn leftovers(writer: &mut Writer) -> anyhow::Result<Leftovers> {
    writer
        .leftovers()
        .context("cannot read the routes of an earlier pbgpd")
}

/// Does what a pbgpd with this configuration would have done on SIGTERM, had it lived.
pub fn remove_leftovers(path: &Path) -> anyhow::Result<()> {
    // A broken file may be the very reason why no pbgpd runs.
    let socket = match Config::load(path) {
        Ok(config) if config.keeps_routes_on_stop || !config.router.install_routes => return Ok(()),
        Ok(config) => config.control_socket,
        Err(_) => pbgp_control::DEFAULT_SOCKET.into(),
    };
    ensure!(
        UnixStream::connect(&socket).is_err(),
        "a pbgpd answers on {}, so its routes stay",
        socket.display()
    );
    open_writer(Place::default())?
        .clear()
        .context("cannot remove the routes from the kernel")
}

/// What of this host bears on how routes are installed.
#[derive(Clone, Copy)]
pub struct Host {
    /// The kernel has what fast reroute needs.
    pub can_reroute: bool,
    pub has_zebra: bool,
}

impl Host {
    /// Where the routes of this run go.
    pub fn place(config: &Config, has_zebra: bool) -> Place {
        let metric = match config.fib_metric {
            Some(metric) => metric,
            None if has_zebra && config.router.install_routes => {
                tracing::info!(
                    "FRR's zebra is running, so routes get metric {METRIC_BESIDE_ZEBRA}"
                );
                METRIC_BESIDE_ZEBRA
            }
            None => ROUTE_METRIC,
        };
        Place {
            table: config.fib_table,
            metric,
        }
    }

    /// The configured way to install routes, as far as it is possible here.
    pub fn install(self, config: &Config) -> InstallConfig {
        InstallConfig {
            fast_reroute: config.router.install_routes
                && config.install.fast_reroute
                && self.obstacle(config).is_none(),
            ..config.install.clone()
        }
    }

    /// Says so if that is less than is configured.
    pub fn warn(self, config: &Config) {
        if let Some(obstacle) = self
            .obstacle(config)
            .filter(|_| config.router.install_routes && config.install.fast_reroute)
        {
            tracing::warn!("no fast reroute: {obstacle}; routes will be rewritten in rank order");
        } else if self.install(config).fast_reroute
            && let Some(setting) = missing_networkd_setting(Path::new("/"))
        {
            tracing::warn!(
                "systemd-networkd will delete the routes that have a backup when it next configures a link; set {setting}"
            );
        }
    }

    fn obstacle(self, config: &Config) -> Option<&'static str> {
        if !self.can_reroute {
            return Some("this kernel lacks resilient nexthop groups (Linux 5.13)");
        }
        let noise = "FRR's zebra would log an error for each route that has a backup (`fast-reroute = true` insists)";
        (self.has_zebra && !config.insists_on_fast_reroute).then_some(noise)
    }
}

/// Passes the kernel's events on from a thread of its own, until the error that it returns.
pub fn follow_kernel(
    mut monitor: Monitor,
    routing: RoutingHandle,
    links: watch::Sender<Links>,
) -> io::Result<tokio::sync::oneshot::Receiver<io::Error>> {
    let (fail, failure) = tokio::sync::oneshot::channel();
    crate::threads::spawn("monitor", move || {
        loop {
            let events = match monitor.next_events() {
                Ok(events) => events,
                Err(error) => return drop(fail.send(error)),
            };
            links.send_if_modified(|links| {
                let mut has_changed = links.addresses != monitor.addresses();
                monitor.addresses().clone_into(&mut links.addresses);
                for event in &events {
                    if let &KernelEvent::Underlay(UnderlayChange::Link { interface, usable }) =
                        event
                    {
                        has_changed |= if usable {
                            links.dead.remove(&interface)
                        } else {
                            links.dead.insert(interface)
                        };
                    }
                }
                has_changed
            });
            let is_empty = events.is_empty();
            let inputs = events.into_iter().map(Input::Kernel);
            if !is_empty && !routing.post(move |routing| inputs.for_each(|it| routing.handle(it))) {
                return;
            }
        }
    })?;
    Ok(failure)
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};

    use super::*;

    #[test]
    fn without_resilient_groups_fast_reroute_is_off_and_the_log_says_so() {
        let directory = tempfile::tempdir().unwrap();
        let [path, log] = ["pbgpd.toml", "log"].map(|name| directory.path().join(name));
        fs::write(
            &path,
            "asn = 64500\nrouter-id = \"192.0.2.1\"\nfib.enabled = true",
        )
        .unwrap();
        let config = Config::load(&path).unwrap();
        for can_reroute in [true, false] {
            let logger = tracing_subscriber::fmt().with_writer(File::create(&log).unwrap());
            let host = Host {
                can_reroute,
                has_zebra: false,
            };
            tracing::subscriber::with_default(logger.finish(), || host.warn(&config));
            assert_eq!(host.install(&config).fast_reroute, can_reroute);
            let has_warned = fs::read_to_string(&log)
                .unwrap()
                .contains("no fast reroute");
            assert_eq!(has_warned, !can_reroute);
        }
    }
}

//! Joining the kernel's writer and monitor to the rest of the daemon.

use std::io;

use anyhow::Context;
use pbgp_engine::{Input, InstallConfig, KernelEvent, Leftovers, UnderlayChange};
use tokio::sync::watch;

use crate::config::Config;
use crate::kernel::{Monitor, Writer};
use crate::neighbor::DeadLinks;
use crate::routing::RoutingHandle;

/// With the routes that an earlier run left.
pub fn open_writer() -> anyhow::Result<(Writer, Leftovers)> {
    let mut writer =
        Writer::open().context("cannot write the kernel's routes, which needs CAP_NET_ADMIN")?;
    let leftovers = writer
        .leftovers()
        .context("cannot read the routes of an earlier pbgpd")?;
    Ok((writer, leftovers))
}

/// The configured way to install routes, as far as the kernel can do it.
pub fn feasible_install(config: &Config, can_reroute: bool) -> InstallConfig {
    let is_wanted = config.router.install_routes && config.install.fast_reroute;
    if is_wanted && !can_reroute {
        tracing::warn!(
            "no fast reroute: this kernel lacks resilient nexthop groups (Linux 5.13); routes will be rewritten in rank order"
        );
    }
    InstallConfig {
        fast_reroute: is_wanted && can_reroute,
        ..config.install.clone()
    }
}

/// Passes the kernel's events on from a thread of its own, until the error that it returns.
pub fn follow_kernel(
    mut monitor: Monitor,
    routing: RoutingHandle,
    links: watch::Sender<DeadLinks>,
) -> io::Result<tokio::sync::oneshot::Receiver<io::Error>> {
    let (fail, failure) = tokio::sync::oneshot::channel();
    std::thread::Builder::new()
        .name("pbgpd-monitor".into())
        .spawn(move || {
            loop {
                let events = match monitor.next_events() {
                    Ok(events) => events,
                    Err(error) => return drop(fail.send(error)),
                };
                for event in &events {
                    if let &KernelEvent::Underlay(UnderlayChange::Link { interface, usable }) =
                        event
                    {
                        links.send_if_modified(|dead| {
                            if usable {
                                dead.remove(&interface)
                            } else {
                                dead.insert(interface)
                            }
                        });
                    }
                }
                if !routing.post(|routing| {
                    events
                        .into_iter()
                        .for_each(|event| routing.handle(Input::Kernel(event)))
                }) {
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
            let install = tracing::subscriber::with_default(logger.finish(), || {
                feasible_install(&config, can_reroute)
            });
            assert_eq!(install.fast_reroute, can_reroute);
            let has_warned = fs::read_to_string(&log)
                .unwrap()
                .contains("no fast reroute");
            assert_eq!(has_warned, !can_reroute);
        }
    }
}

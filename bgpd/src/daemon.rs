//! Starting, running and stopping.

mod commands;
mod kernel;
mod reload;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Context;
use pbgp_engine::{Input, NeighborId, Progress, RouterConfig, Speaker, Tuning};
use pbgp_wire::ErrorCode;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};

use crate::bfd::Bfd;
use crate::config::{Config, NeighborKey};
use crate::control::ControlSocket;
use crate::kernel::{METRIC_BESIDE_ZEBRA, Monitor, Writer, is_zebra_running};
use crate::listen::{Incoming, Listeners};
use crate::monitoring::{Monitoring, systemd};
use crate::neighbor::{Links, Neighbor};
use crate::rank_file::{LoadedRank, RankFile, RankHandle};
use crate::record::{DecisionLog, Recorder};
use crate::routing::{self, Routing, RoutingHandle, SessionFeed};
use crate::rpki::RpkiHandle;
use crate::snapshot::Snapshot;
use kernel::{Host, follow_kernel, open_writer};
use reload::{Reloads, Trial};

/// How often to look whether FRR has been started or stopped beside us.
const ZEBRA_CHECKS: Duration = Duration::from_secs(10);

struct Daemon {
    path: PathBuf,
    config: Config,
    trial: Option<Trial>,
    reloads: Reloads,
    started: Instant,
    host: Host,
    metric: u32,
    /// In the order of the file.
    neighbors: Vec<Neighbor>,
    routing: RoutingHandle,
    rank: RankHandle,
    rpki: RpkiHandle,
    links: watch::Receiver<Links>,
    monitoring: Monitoring,
    listeners: Listeners,
    bfd: Bfd,
}

/// Runs until SIGTERM or SIGINT. `config` was read from `path`.
pub async fn run(path: &Path, config: Config) -> anyhow::Result<()> {
    let mut hangup = signal(SignalKind::hangup())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;

    // Sockets first: a second pbgpd must fail here, before it touches the first one's routes.
    let (listeners, mut incoming) = Listeners::open(&config.listen, &config.neighbors)?;
    let control = ControlSocket::bind(&config.control_socket).with_context(|| {
        format!(
            "cannot make the control socket {} (`control-socket` moves it)",
            config.control_socket.display()
        )
    })?;
    let metric = Host::metric(&config);
    let (mut writer, leftovers) = config
        .router
        .install_routes
        .then(|| open_writer(metric))
        .transpose()?
        .unzip();
    let host = Host {
        can_reroute: writer.as_mut().is_some_and(Writer::can_reroute),
        has_zebra: is_zebra_running(),
    };
    let monitor =
        Monitor::open(writer.as_ref(), metric).context("cannot follow the kernel's routes")?;
    let decision_log = config
        .decision_log
        .as_deref()
        .map(|path| {
            DecisionLog::open(path)
                .with_context(|| format!("cannot open the decision log {}", path.display()))
        })
        .transpose()?;
    let decision_lag = decision_log.as_ref().map(DecisionLog::lag);

    // With the rank in before any route, prefixes lie in memory in the order of a failover.
    let (mut speaker, mut rank_file) = (
        Speaker::new(
            RouterConfig {
                route_metric: metric,
                ..config.router
            },
            Tuning::LIVE,
        ),
        RankFile::default(),
    );
    let LoadedRank { prefixes, traffic } =
        rank_file.load(config.rank_file.clone()).unwrap_or_default();
    speaker.handle(Input::Rank(prefixes, traffic.curve.clone()), Instant::now());
    while speaker.work(Instant::now()) != Progress::Idle {}

    let (routing, routing_thread) =
        routing::spawn(speaker, Recorder::new(traffic, decision_log), writer)?;
    let ids = routing.configure(&config, host.install(&config)).await;
    routing
        .adopt(leftovers.unwrap_or_default(), &config, &ids)
        .await;

    let (publish_links, links) = watch::channel(Links {
        addresses: monitor.addresses().to_vec(),
        ..Links::default()
    });
    let mut monitor_failure = follow_kernel(monitor, routing.clone(), publish_links)?;
    let mut daemon = Daemon {
        path: path.to_owned(),
        trial: None,
        reloads: Reloads::default(),
        started: Instant::now(),
        host,
        metric,
        neighbors: Vec::new(),
        monitoring: Monitoring::start(&config.monitoring, config.router, &routing, decision_lag)?,
        rank: rank_file.watch(routing.clone())?,
        rpki: RpkiHandle::start(config.rpki.clone(), routing.clone()).await?,
        config,
        routing,
        links,
        listeners,
        bfd: Bfd::default(),
    };
    daemon.update_neighbors(&ids);
    tracing::info!(asn = %daemon.config.router.asn, router_id = %daemon.config.router.router_id, "pbgpd {} started", env!("CARGO_PKG_VERSION"));

    systemd::started(&daemon.routing);

    let (give_errand, mut errands) = mpsc::channel(1);
    let mut zebra_checks = tokio::time::interval(ZEBRA_CHECKS);
    let outcome = loop {
        tokio::select! {
            Some(connection) = incoming.recv() => daemon.admit(connection),
            client = control.accept() => client.serve(daemon.snapshot(), daemon.routing.clone(), give_errand.clone()),
            Some(scrape) = daemon.monitoring.next_scrape() => daemon.monitoring.answer(scrape, daemon.snapshot()),
            Some(errand) = errands.recv() => daemon.obey(errand).await,
            _ = hangup.recv() => daemon.request_reload(reload::Request::by_signal()),
            read = daemon.reloads.next_read() => daemon.finish_reload(read).await,
            () = Trial::expiry(daemon.trial.as_ref()) => drop(daemon.roll_back().await),
            _ = zebra_checks.tick(), if daemon.config.router.install_routes => daemon.check_for_zebra().await,
            _ = terminate.recv() => break Ok(()),
            _ = interrupt.recv() => break Ok(()),
            Ok(error) = &mut monitor_failure => break Err(error).context("cannot follow the kernel's routes"),
        }
    };

    tracing::info!("shutting down");
    systemd::stopping();
    // The router stops first, or it would fail over from each neighbor to the next.
    daemon.routing.call(Routing::stop).await;
    let stop = |neighbor: Neighbor| neighbor.stop(ErrorCode::ADMINISTRATIVE_SHUTDOWN);
    for task in daemon.neighbors.into_iter().map(stop).collect::<Vec<_>>() {
        task.await?;
    }
    daemon.monitoring.finish().await;
    if let Ok(Some(mut writer)) = routing_thread.join() {
        writer
            .clear()
            .context("cannot remove our routes from the kernel")?;
    }
    systemd::flush();
    outcome
}

impl Daemon {
    async fn check_for_zebra(&mut self) {
        if std::mem::replace(&mut self.host.has_zebra, is_zebra_running()) == self.host.has_zebra {
            return;
        }
        if self.host.has_zebra
            && self.config.fib_metric.is_none()
            && self.metric != METRIC_BESIDE_ZEBRA
        {
            tracing::warn!(
                "FRR's zebra has started, and prefers our routes to its own; restart pbgpd, or set `fib.metric = {METRIC_BESIDE_ZEBRA}`"
            );
        }
        self.routing
            .configure(&self.config, self.host.install(&self.config))
            .await;
    }

    fn admit(&self, Incoming { from, socket }: Incoming) {
        if let Some(neighbor) = self
            .neighbors
            .iter()
            .find(|neighbor| neighbor.config.key == from)
        {
            neighbor.accept(socket);
        }
    }

    fn snapshot(&self) -> Snapshot {
        Snapshot {
            router: self.config.router,
            started: self.started,
            neighbors: self
                .neighbors
                .iter()
                .map(|neighbor| (neighbor.config.clone(), neighbor.status()))
                .collect(),
            rank: self.rank.status(),
            rpki: self.rpki.status(),
        }
    }

    fn reconfigure_neighbors(&mut self) {
        let configs: HashMap<_, _> = (self.config.neighbors.iter())
            .map(|it| (&it.key, it))
            .collect();
        for neighbor in &mut self.neighbors {
            if let Some(&config) = configs.get(&neighbor.config.key) {
                neighbor.reconfigure(config.clone());
            }
        }
    }

    /// Starts the new neighbors and stops those that are gone. Returns a warning if the listeners
    /// could not follow.
    fn update_neighbors(&mut self, ids: &HashMap<NeighborKey, NeighborId>) -> Option<String> {
        let failure = self.listeners.set_neighbors(&self.config.neighbors).err();
        let warning = failure.map(|error| format!("not every neighbor can connect to us: {error}"));
        warning
            .iter()
            .for_each(|warning| tracing::error!("{warning}"));
        let mut running: HashMap<_, _> = self
            .neighbors
            .drain(..)
            .map(|neighbor| (neighbor.config.key.clone(), neighbor))
            .collect();
        for config in self.config.neighbors.iter().cloned() {
            let Some(&id) = ids.get(&config.key) else {
                continue;
            };
            self.neighbors.push(match running.remove(&config.key) {
                Some(neighbor) => neighbor,
                None => Neighbor::start(
                    config,
                    SessionFeed::new(id, self.routing.clone()),
                    self.links.clone(),
                    self.monitoring.tap(),
                    self.bfd.clone(),
                ),
            });
        }
        running
            .into_values()
            .for_each(|neighbor| _ = neighbor.stop(ErrorCode::PEER_DECONFIGURED));
        warning
    }
}

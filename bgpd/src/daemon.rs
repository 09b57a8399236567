//! Starting, running and stopping.

mod avoidance;
mod commands;
mod kernel;
mod marks;
mod rank_check;
mod reload;
mod restart;
mod roster;
mod takeover;

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Context;
use pbgp_engine::{Input, Progress, Settings, Speaker, Tuning};
use pbgp_wire::ErrorCode;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};

use crate::bfd::{self, Bfd};
use crate::config::{Config, NeighborKey};
use crate::control::ControlSocket;
use crate::discovery::Discovery;
use crate::handover::Channel;
use crate::kernel::{METRIC_BESIDE_ZEBRA, Monitor, Writer, is_zebra_running};
use crate::listen::{Incoming, Listeners, Welcome};
use crate::monitoring::{Monitoring, systemd};
use crate::neighbor::{Inheritance, Links, Neighbor};
use crate::rank_file::{LoadedRank, RankFile, RankHandle};
use crate::record::{DecisionLog, Recorder};
use crate::routing::{self, Routing, RoutingHandle};
use crate::rpki::RpkiHandle;
use crate::snapshot::Snapshot;
use crate::throttle::Throttle;
use avoidance::Avoidance;
pub use kernel::remove_leftovers;
use kernel::{Host, follow_kernel, open_writer};
use marks::Marks;
use rank_check::RankCheck;
use reload::{Reloads, Trial};
use roster::roster;
use takeover::Takeover;

/// How often to look whether FRR has been started or stopped beside us, and who has left a range.
const CHECKS: Duration = Duration::from_secs(10);

/// How often to look where the probes' targets lie, and whose time to be avoided is over.
const AVOIDANCE_REVIEWS: Duration = Duration::from_secs(1);

struct Daemon {
    path: PathBuf,
    config: Config,
    trial: Option<Trial>,
    reloads: Reloads,
    started: Instant,
    host: Host,
    metric: u32,
    /// In the order of the [roster].
    neighbors: Vec<Neighbor>,
    /// Those who have turned up in a range or on an interface.
    arrived: BTreeSet<NeighborKey>,
    marks: Marks,
    avoidance: Avoidance,
    /// By interface.
    discoveries: HashMap<String, Discovery>,
    discovered: mpsc::Sender<NeighborKey>,
    admission_log: Throttle,
    routing: RoutingHandle,
    rank: RankHandle,
    rank_check: RankCheck,
    rpki: RpkiHandle,
    links: watch::Receiver<Links>,
    monitoring: Monitoring,
    listeners: Listeners,
    bfd: Bfd,
    bfd_peers: bfd::Peers,
    /// What the process before has left, until the neighbors start.
    inheritances: HashMap<NeighborKey, Inheritance>,
}

fn open_sockets(
    config: &Config,
) -> anyhow::Result<(Listeners, mpsc::Receiver<Incoming>, ControlSocket)> {
    let (listeners, incoming) = Listeners::open(
        &config.listen,
        Welcome::new(&config.neighbors, &config.templates),
    )?;
    let control = ControlSocket::bind(&config.control_socket).with_context(|| {
        format!(
            "cannot make the control socket {} (`control-socket` moves it)",
            config.control_socket.display()
        )
    })?;
    Ok((listeners, incoming, control))
}

/// Runs until SIGTERM or SIGINT. `config` was read from `path`.
pub async fn run(path: &Path, config: Config, predecessor: Option<&Channel>) -> anyhow::Result<()> {
    let mut hangup = signal(SignalKind::hangup())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;

    // Sockets first: a second pbgpd must fail here, before it touches the first one's routes.
    let sockets = predecessor
        .is_none()
        .then(|| open_sockets(&config))
        .transpose()?;
    let takeover = predecessor
        .map(|it| Takeover::begin(it, &config))
        .transpose()?;
    let (marks, has_zebra) = (Marks::load(&config.control_socket), is_zebra_running());
    let mut place = Host::place(&config, has_zebra);
    place.metric = takeover.as_ref().map_or(place.metric, |it| it.metric);
    let written_at = config.router.install_routes.then_some(place);
    let mut writer = written_at.map(open_writer).transpose()?;
    let leftovers = writer
        .as_mut()
        .filter(|_| takeover.is_none())
        .map(kernel::leftovers)
        .transpose()?;
    let host = Host {
        can_reroute: writer.as_mut().is_some_and(Writer::can_reroute),
        has_zebra,
    };
    host.warn(&config);
    let monitor =
        Monitor::open(writer.as_ref(), place).context("cannot follow the kernel's routes")?;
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
        Speaker::new(config.router, Tuning::LIVE),
        RankFile::default(),
    );
    let LoadedRank { prefixes, traffic } =
        rank_file.load(config.rank_file.clone()).unwrap_or_default();
    speaker.handle(Input::Rank(prefixes, traffic.curve.clone()), Instant::now());
    while speaker.work(Instant::now()) != Progress::Idle {}

    let (routing, routing_thread) =
        routing::spawn(speaker, Recorder::new(traffic, decision_log), writer)?;
    let settings = Settings {
        install: host.install(&config),
        ..config.settings()
    };
    let arrived = takeover
        .as_ref()
        .map(|it| it.arrived.clone())
        .unwrap_or_default();
    let (neighbors, leftovers) = (
        roster(&config, &arrived, &marks),
        leftovers.unwrap_or_default(),
    );
    match takeover {
        None => {
            routing
                .start(settings, neighbors.clone(), leftovers, &config)
                .await
        }
        Some(_) => routing.start_held(settings, neighbors.clone()).await,
    }

    let (publish_links, links) = watch::channel(Links {
        addresses: monitor.addresses().to_vec(),
        ..Links::default()
    });
    let mut monitor_failure = follow_kernel(monitor, routing.clone(), publish_links)?;
    let (bfd, rpki) = (
        Bfd::default(),
        RpkiHandle::start(config.rpki.clone(), routing.clone()).await?,
    );
    let rank = rank_file.watch(routing.clone())?;
    let (mut inheritances, mut bfd_peers) = (HashMap::new(), bfd::Peers::default());
    if let Some(mut takeover) = takeover {
        let own = links.borrow().addresses.clone();
        takeover
            .load(&neighbors, &own, written_at, &routing)
            .await?;
        inheritances = takeover
            .finish(&config, &neighbors, &routing, &bfd, &mut bfd_peers)
            .await?;
    }
    bfd_peers.reconfigure(&config.bfd_peers, &bfd);
    let (listeners, mut incoming, control) = sockets.map_or_else(|| open_sockets(&config), Ok)?;
    let (discovered, mut discoveries) = mpsc::channel(64);
    let mut daemon = Daemon {
        arrived,
        inheritances,
        marks,
        avoidance: Avoidance::default(),
        discoveries: HashMap::new(),
        discovered,
        admission_log: Throttle::default(),
        rank_check: RankCheck::default(),
        path: path.to_owned(),
        trial: None,
        reloads: Reloads::default(),
        started: Instant::now(),
        host,
        metric: place.metric,
        neighbors: Vec::new(),
        monitoring: Monitoring::start(&config.monitoring, config.router, &routing, decision_lag)?,
        rank,
        rpki,
        config,
        routing,
        links,
        listeners,
        bfd,
        bfd_peers,
    };
    daemon.update_neighbors().await;
    tracing::info!(asn = %daemon.config.router.asn, router_id = %daemon.config.router.router_id, "pbgpd {} started", env!("CARGO_PKG_VERSION"));

    systemd::started(&daemon.routing);

    let (give_errand, mut errands) = mpsc::channel(1);
    let mut checks = tokio::time::interval(CHECKS);
    let (mut reviews, mut verdicts) = (
        tokio::time::interval(AVOIDANCE_REVIEWS),
        daemon.avoidance.probes.subscribe(),
    );
    let outcome = loop {
        tokio::select! {
            Ok(()) = verdicts.changed() => daemon.follow_probes().await,
            _ = reviews.tick() => daemon.review_avoidance().await,
            Some(connection) = incoming.recv() => daemon.admit(connection).await,
            Some(key) = discoveries.recv() => daemon.note_arrival(&key).await,
            client = control.accept() => client.serve(daemon.snapshot(), daemon.routing.clone(), give_errand.clone()),
            Some(scrape) = daemon.monitoring.next_scrape() => daemon.monitoring.answer(scrape, daemon.snapshot()),
            Some(errand) = errands.recv() => if let Some(handover) = daemon.obey(errand).await {
                daemon.finish_handover(handover).await
            },
            _ = hangup.recv() => daemon.request_reload(reload::Request::default()),
            read = daemon.reloads.next_read() => daemon.finish_reload(read).await,
            () = Trial::expiry(daemon.trial.as_ref()) => drop(daemon.roll_back().await),
            _ = checks.tick() => {
                daemon.check_for_zebra().await;
                daemon.rank_check.run(&daemon.routing).await;
                daemon.forget_absent_neighbors().await;
            }
            _ = terminate.recv() => break Ok(()),
            _ = interrupt.recv() => break Ok(()),
            Ok(error) = &mut monitor_failure => break Err(error).context("cannot follow the kernel's routes"),
        }
    };

    tracing::info!("shutting down");
    systemd::stopping();
    if outcome.is_ok() {
        daemon.marks.clear();
    }
    // The router stops first, or it would fail over from each neighbor to the next.
    daemon.routing.call(Routing::stop).await;
    let stop = |neighbor: Neighbor| neighbor.stop(ErrorCode::ADMINISTRATIVE_SHUTDOWN);
    for task in daemon.neighbors.into_iter().map(stop).collect::<Vec<_>>() {
        task.await?;
    }
    daemon.monitoring.finish().await;
    if let Ok(Some(mut writer)) = routing_thread.join()
        && !daemon.config.keeps_routes_on_stop
    {
        writer
            .clear()
            .context("cannot remove our routes from the kernel")?;
    }
    systemd::flush();
    outcome
}

impl Daemon {
    async fn check_for_zebra(&mut self) {
        if !self.config.router.install_routes
            || std::mem::replace(&mut self.host.has_zebra, is_zebra_running())
                == self.host.has_zebra
        {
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
        self.host.warn(&self.config);
        self.update_neighbors().await;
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
            bfd_peers: self.bfd_peers.statuses(),
            probes: self.avoidance.probes.statuses(),
            avoided_until: (self
                .marks
                .avoided
                .iter()
                .map(|it| (it.neighbor.clone(), it.until)))
            .collect(),
            rank: self.rank.status(),
            rpki: self.rpki.status(),
        }
    }
}

//! Who the neighbors are: those of the configuration, and those who have turned up in one of its
//! ranges or on one of its interfaces, each as the operator has marked it.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

use pbgp_engine::{NeighborId, Settings, State};
use pbgp_wire::ErrorCode;

use super::Daemon;
use super::marks::Marks;
use crate::config::{Admission, Config, NeighborConfig, NeighborKey};
use crate::discovery::Discovery;
use crate::listen::{Incoming, Welcome};
use crate::neighbor::Neighbor;
use crate::routing::SessionFeed;
use crate::throttle::throttled;

/// A neighbor from a range is forgotten once it has had no session for so long.
const LONGEST_ABSENCE: Duration = Duration::from_secs(10);

/// The neighbors that `config` makes, with those who have `arrived`.
pub fn roster(
    config: &Config,
    arrived: &BTreeSet<NeighborKey>,
    marks: &Marks,
) -> Vec<NeighborConfig> {
    let mut neighbors = config.neighbors.clone();
    let configured: HashSet<_> = config.neighbors.iter().map(|it| &it.key).collect();
    for key in arrived.iter().filter(|key| !configured.contains(key)) {
        let template = Config::template_for(&config.templates, key);
        neighbors.extend(template.map(|it| NeighborConfig {
            key: key.clone(),
            ..it.clone()
        }));
    }
    // Until a link's neighbor is found, one that nobody can be stands in for it.
    let is_vacant = |it: &&NeighborConfig| {
        it.admission == Some(Admission::Link) && !arrived.iter().any(|key| it.admits(key))
    };
    for mut stand_in in config.templates.iter().filter(is_vacant).cloned() {
        (stand_in.session.passive, stand_in.bfd) = (true, None);
        neighbors.push(stand_in);
    }
    for neighbor in &mut neighbors {
        let key = neighbor.lasting_key();
        neighbor.is_disabled |= marks.disabled.contains(&key);
        let by_probe = neighbor
            .probe
            .as_ref()
            .filter(|_| marks.failed.contains(&key));
        let by_order = marks.avoided.iter().find(|it| it.neighbor == key);
        neighbor.routing.is_avoided = by_probe.is_some() || by_order.is_some();
        neighbor.routing.graceful_shutdown |= marks.drained.contains(&key)
            || by_probe.is_some_and(|it| it.drains)
            || by_order.is_some_and(|it| it.drains);
    }
    neighbors
}

impl Daemon {
    pub(super) async fn admit(&mut self, Incoming { from, socket }: Incoming) {
        self.note_arrival(&from).await;
        if let Some(neighbor) = self.neighbors.iter().find(|it| it.config.key == from) {
            neighbor.accept(socket);
        }
    }

    /// Makes a neighbor of `key`, if it is none yet and a template has room for it.
    pub(super) async fn note_arrival(&mut self, key: &NeighborKey) {
        let is_known = || self.neighbors.iter().any(|it| it.config.key == *key);
        let Some(template) =
            Config::template_for(&self.config.templates, key).filter(|_| !is_known())
        else {
            return;
        };
        let is_sibling = |it: &&Neighbor| {
            it.config.admission == template.admission && it.config.key.interface == key.interface
        };
        let siblings = Vec::from_iter(self.neighbors.iter().filter(is_sibling));
        let most = match template.admission {
            Some(Admission::Range { most, .. }) => most,
            _ => 1,
        };
        if siblings.len() >= most {
            let is_replaceable =
                |it: &&&Neighbor| it.config.key.address.is_unspecified() || is_absent(it);
            let Some(absent) = siblings.iter().find(is_replaceable) else {
                return throttled!(warn, self.admission_log, from = %key, "no room for another neighbor: {} has its {most}", template.name());
            };
            self.arrived.remove(&absent.config.key);
        }
        self.arrived.insert(key.clone());
        self.update_neighbors().await;
    }

    pub(super) async fn forget_absent_neighbors(&mut self) {
        let is_gone = |it: &&Neighbor| {
            matches!(it.config.admission, Some(Admission::Range { .. })) && is_absent(it)
        };
        let gone = Vec::from_iter(
            self.neighbors
                .iter()
                .filter(is_gone)
                .map(|it| it.config.key.clone()),
        );
        if !gone.is_empty() {
            self.arrived.retain(|key| !gone.contains(key));
            self.update_neighbors().await;
        }
    }

    /// What the engine is told of `config`, beside its neighbors.
    pub(super) fn settings(&self, config: &Config) -> Settings {
        Settings {
            install: self.host.install(config),
            ..config.settings()
        }
    }

    /// Brings the router, the sessions and the listeners in line with the roster. Returns a warning
    /// if the listeners could not follow.
    pub(super) async fn update_neighbors(&mut self) -> Option<String> {
        // One from a range that is marked stays in sight, so that the mark can be taken away.
        let marked = self.marks.disabled.iter().chain(&self.marks.drained);
        self.arrived
            .extend(marked.filter(|key| key.interface.is_none()).cloned());
        self.arrived
            .retain(|key| Config::template_for(&self.config.templates, key).is_some());
        let roster = roster(&self.config, &self.arrived, &self.marks);
        // Sessions first, with no wait between: one that a new limit ends must know that limit.
        let configs: HashMap<_, _> = roster.iter().map(|it| (&it.key, it)).collect();
        for neighbor in &mut self.neighbors {
            if let Some(&config) = configs
                .get(&neighbor.config.key)
                .filter(|&&it| *it != neighbor.config)
            {
                neighbor.reconfigure(config.clone());
            }
        }
        let ids = self
            .routing
            .configure(self.settings(&self.config), &roster)
            .await;

        let failure = self
            .listeners
            .set_welcome(Welcome::new(&roster, &self.config.templates))
            .err();
        let warning = failure.map(|error| format!("not every neighbor can connect to us: {error}"));
        warning
            .iter()
            .for_each(|warning| tracing::error!("{warning}"));
        self.start_and_stop(roster, &ids);

        let mut old = std::mem::take(&mut self.discoveries);
        for interface in self
            .config
            .templates
            .iter()
            .filter_map(|it| it.key.interface.clone())
        {
            let start = || Discovery::start(interface.clone(), self.discovered.clone());
            let discovery = old.remove(&interface).unwrap_or_else(start);
            self.discoveries.insert(interface, discovery);
        }
        warning
    }

    fn start_and_stop(
        &mut self,
        roster: Vec<NeighborConfig>,
        ids: &HashMap<NeighborKey, NeighborId>,
    ) {
        let mut running: HashMap<_, _> = (self.neighbors.drain(..))
            .map(|it| (it.config.key.clone(), it))
            .collect();
        for config in roster {
            let Some(&id) = ids.get(&config.key) else {
                continue;
            };
            self.neighbors
                .push(running.remove(&config.key).unwrap_or_else(|| {
                    let feed = SessionFeed::new(id, self.routing.clone());
                    let inheritance = self.inheritances.remove(&config.key).unwrap_or_default();
                    Neighbor::start(
                        config,
                        feed,
                        self.links.clone(),
                        self.monitoring.tap(),
                        self.bfd.clone(),
                        inheritance,
                    )
                }));
        }
        (running.into_values())
            .for_each(|neighbor| _ = neighbor.stop(ErrorCode::PEER_DECONFIGURED));
    }
}

/// One that is kept down or drained stays, or it would be let in afresh.
fn is_absent(neighbor: &Neighbor) -> bool {
    let status = neighbor.status();
    status.state < State::OpenConfirm
        && ((status.halt.is_none() && !neighbor.config.routing.graceful_shutdown)
            || neighbor.config.admission == Some(Admission::Link))
        && status.restarting.iter().next().is_none()
        && status.since.elapsed() > LONGEST_ABSENCE
}

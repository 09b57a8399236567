//! One router's engine, fed with what the router logged.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr};

use anyhow::Result;
use ipnet::IpNet;
use pbgp_config::Config;
use pbgp_engine::{
    Input, KernelEvent, NeighborId, PredictionConfig, RouterConfig, Settings, UnderlayChange,
};
use pbgp_ranking::mrt::{Event, Peer};
use pbgp_wire::{AsPath, Asn, Families, Family, Origin, PathAttributes, Update};

use super::{Costs, Time};
use crate::network::{Element, End, FAMILIES, Validated, stand_in};
use crate::solver::{Engine, announcement, igp_route};
use crate::warn;

/// The router's AS, where no configuration gives it. No path holds it.
const UNKNOWN_AS: Asn = Asn(u32::MAX);
const BACKUP_AS: Asn = Asn(u32::MAX - 1);
const ESTABLISHED: u16 = 6;

/// A change of next hop.
pub struct Shift {
    pub time: Time,
    pub prefix: IpNet,
    pub old: Option<Exit>,
    pub new: Option<Exit>,
    pub trigger: Trigger,
}

#[derive(Clone, Copy)]
pub struct Exit {
    pub next_hop: IpAddr,
    /// Local preference, path length and origin.
    pub merits: (u32, usize, Origin),
}

#[derive(Clone, Copy)]
pub enum Trigger {
    /// News from an eBGP neighbor, which knows nothing of the IGP.
    External,
    Internal,
    /// The cost change with this index, and any of the same moment.
    Cost(usize),
}

pub struct Replay<'a> {
    pub engine: Engine,
    settings: Settings,
    /// How many sessions there have been.
    opened: u32,
    config: Option<&'a Config>,
    costs: &'a Costs,
    /// How many cost changes are past.
    followed: usize,
    /// The UPDATEs are the router's own choices, so there is nothing left to decide.
    is_collector: bool,
    sessions: HashMap<Peer, (NeighborId, Trigger)>,
    exits: HashMap<IpNet, Exit>,
    /// The next hops that routes have had so far.
    met: HashSet<IpAddr>,
    /// Those of them that came over iBGP, and have no cost in any log.
    unlogged: Vec<IpAddr>,
}

impl<'a> Replay<'a> {
    pub fn new(config: Option<&'a Config>, costs: &'a Costs, is_collector: bool) -> Result<Self> {
        let router = config.map_or(
            RouterConfig::new(UNKNOWN_AS, Ipv4Addr::BROADCAST),
            |config| config.router,
        );
        let mut engine = Engine::new(RouterConfig {
            // Only a router that forwards gives up a route whose next hop cannot be reached.
            install_routes: config.is_none_or(|config| config.router.install_routes),
            ..router
        });
        let mut settings = Settings::default();
        if let Some(config) = config {
            settings.networks.clone_from(&config.networks);
            settings.statics.clone_from(&config.statics);
            settings.always_compare_med = config.always_compare_med;
            engine.handle(Input::Configure(settings.clone()));
            let rpki = config
                .rpki
                .file
                .as_deref()
                .map(Validated::load)
                .transpose()?;
            engine.handle(Input::Rpki(
                rpki.iter().flat_map(Validated::all_changes).collect(),
            ));
        }
        for (&next_hop, &cost) in costs.first.iter().filter(|_| !is_collector) {
            if let Some(cost) = cost {
                engine.handle(igp(UnderlayChange::Added(igp_route(next_hop, cost))));
            }
        }
        Ok(Self {
            engine,
            settings,
            opened: 0,
            config,
            costs,
            followed: 0,
            is_collector,
            sessions: HashMap::new(),
            exits: HashMap::new(),
            met: HashSet::new(),
            unlogged: Vec::new(),
        })
    }

    pub fn predict(&mut self, config: PredictionConfig) {
        self.settings.prediction = Some(config);
        self.engine.handle(Input::Configure(self.settings.clone()));
    }

    /// Gives `prefix` a path of last resort that shares no AS with any other.
    pub fn add_backup(&mut self, prefix: IpNet) -> Result<()> {
        let next_hop = stand_in(Family::of(&prefix), Element::Router(1));
        let peer = Peer {
            address: next_hop,
            asn: BACKUP_AS,
        };
        if !self.sessions.contains_key(&peer) {
            self.open(peer, false);
            (self.settings.neighbors.entry(NeighborId(self.opened)))
                .and_modify(|it| it.local_pref = Some(0));
            self.engine.handle(Input::Configure(self.settings.clone()));
        }
        let attributes = PathAttributes {
            as_path: AsPath::sequence([BACKUP_AS]),
            ..PathAttributes::default()
        };
        self.update(peer, announcement(prefix, None, &attributes, next_hop)?);
        Ok(())
    }

    /// Applies the cost changes up to `time`.
    pub fn follow_costs(&mut self, time: Time, report: &mut impl FnMut(Shift)) {
        let moments = self.costs.changes[self.followed..].chunk_by(|a, b| a.time == b.time);
        for moment in moments.take_while(|moment| moment[0].time <= time) {
            for change in moment.iter().filter(|_| !self.is_collector) {
                let route = |cost| igp_route(change.next_hop, cost);
                let removal = change.old.map(route).map(UnderlayChange::Removed);
                for change in removal
                    .into_iter()
                    .chain(change.new.map(route).map(UnderlayChange::Added))
                {
                    self.engine.handle(igp(change));
                }
            }
            self.decide(moment[0].time, Trigger::Cost(self.followed), report);
            self.followed += moment.len();
        }
    }

    /// Returns whether `event` has a route from `only`, or from anyone.
    pub fn handle(
        &mut self,
        time: Time,
        event: Event,
        only: Option<IpAddr>,
        report: &mut impl FnMut(Shift),
    ) -> Result<bool> {
        let is_wanted = |peer: Peer| only.is_none_or(|only| only == peer.address);
        match event {
            Event::Update { peer, logged, .. } if is_wanted(peer) => {
                let mut update = logged.update.clone();
                update.withdrawn.extend(logged.refused.iter().cloned());
                let has_routes = !update.announced.is_empty();
                if let Some(trigger) = self.update(peer, update) {
                    self.decide(time, trigger, report);
                }
                Ok(has_routes)
            }
            Event::Rib(prefix, entries) => {
                let mut has_routes = false;
                for entry in entries.iter().filter(|entry| is_wanted(entry.peer)) {
                    if let (attributes, Some(next_hop)) = entry.attributes()? {
                        self.update(
                            entry.peer,
                            announcement(prefix, entry.path_id, &attributes, next_hop.address())?,
                        );
                        has_routes = true;
                    }
                }
                // A dump shows where things stand, and not when they came about.
                self.decide(time, Trigger::External, &mut |_| {});
                Ok(has_routes)
            }
            // A router that crashed has logged no end of the session before.
            Event::StateChange(change) if change.ends_session() || change.new == ESTABLISHED => {
                if let Some((session, trigger)) = self.sessions.remove(&change.peer) {
                    self.engine.handle(Input::Closed(session));
                    self.settings.neighbors.remove(&session);
                    self.decide(time, trigger, report);
                }
                Ok(false)
            }
            Event::Update { .. } | Event::StateChange(_) => Ok(false),
        }
    }

    fn update(&mut self, peer: Peer, mut update: Update) -> Option<Trigger> {
        if !update.announced.is_empty() && !self.sessions.contains_key(&peer) {
            self.open(peer, update.attributes.local_pref.is_some());
        }
        let &(session, trigger) = self.sessions.get(&peer)?;
        if matches!(trigger, Trigger::External) {
            update.attributes.local_pref = None;
        }
        for announced in &update.announced {
            self.meet(announced.next_hop.address(), trigger);
        }
        self.engine.receive(session, [update]);
        Some(trigger)
    }

    /// A next hop that no IGP knows, such as that of an eBGP neighbor, is taken to be next door.
    fn meet(&mut self, next_hop: IpAddr, trigger: Trigger) {
        if !self.met.insert(next_hop) {
            return;
        }
        let is_logged = self.costs.first.contains_key(&next_hop);
        if self.is_collector || !is_logged {
            self.engine
                .handle(igp(UnderlayChange::Added(igp_route(next_hop, 0))));
        }
        if !is_logged && matches!(trigger, Trigger::Internal) {
            self.unlogged.push(next_hop);
        }
    }

    pub fn warn_of_unlogged_next_hops(&self) {
        if let Some(first) = self.unlogged.first() {
            warn(format_args!(
                "no log has the IGP cost of {} of the iBGP next hops, such as {first}; they count as reachable, at cost 0",
                self.unlogged.len()
            ));
        }
    }

    /// Without a configuration, iBGP is known by its LOCAL_PREF. No update log has router ids, so
    /// the address stands for one.
    fn open(&mut self, peer: Peer, has_local_pref: bool) {
        let own_as = self.config.map_or(UNKNOWN_AS, |config| config.router.asn);
        let is_internal =
            self.is_collector || self.config.map_or(has_local_pref, |_| peer.asn == own_as);
        let router_id = match peer.address {
            IpAddr::V4(address) => address,
            IpAddr::V6(address) => Ipv4Addr::from_bits(address.to_bits() as u32),
        };
        let own = FAMILIES.map(|family| stand_in(family, Element::Router(0)));
        let mut end = End::plain(
            peer.address,
            if is_internal { own_as } else { peer.asn },
            router_id,
            own,
        );
        (end.facts.families, end.facts.extended_next_hop.receive) = (Families::ALL, true);
        let mut neighbors = self.config.iter().flat_map(|config| &config.neighbors);
        if let Some(neighbor) = neighbors.find(|neighbor| neighbor.key.address == peer.address) {
            (end.routing, end.facts.local_role) = (
                neighbor.routing.clone(),
                neighbor.session.extensions.local_role,
            );
        }
        self.opened += 1;
        let session = NeighborId(self.opened);
        self.settings
            .neighbors
            .insert(session, end.silent_routing());
        self.engine.handle(Input::Configure(self.settings.clone()));
        self.engine.open(session, end.facts);
        self.sessions.insert(
            peer,
            (
                session,
                if is_internal {
                    Trigger::Internal
                } else {
                    Trigger::External
                },
            ),
        );
    }

    fn decide(&mut self, time: Time, trigger: Trigger, report: &mut impl FnMut(Shift)) {
        for decision in self.engine.run().decisions {
            let prefix = decision.prefix;
            let best = self
                .engine
                .route(prefix)
                .and_then(|view| view.paths.into_iter().find(|path| path.is_best));
            let new = best.and_then(|best| {
                Some(Exit {
                    next_hop: best.next_hop?.address(),
                    merits: (
                        best.local_pref,
                        best.attributes.as_path.length(),
                        best.attributes.origin,
                    ),
                })
            });
            let old = match new {
                Some(new) => self.exits.insert(prefix, new),
                None => self.exits.remove(&prefix),
            };
            if old.map(|exit| exit.next_hop) != new.map(|exit| exit.next_hop) {
                report(Shift {
                    time,
                    prefix,
                    old,
                    new,
                    trigger,
                });
            }
        }
    }
}

fn igp(change: UnderlayChange) -> Input {
    Input::Kernel(KernelEvent::Underlay(change))
}

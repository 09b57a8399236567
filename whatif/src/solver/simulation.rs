//! An engine for each router, passing UPDATEs in memory until none has work.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use ahash::{HashMap, HashSet};
use anyhow::{Result, bail};
use bytes::BytesMut;
use ipnet::IpNet;
use pbgp_engine::{
    Decision, ExtraPaths, Input, InstallConfig, NeighborId, PathView, RouteView, RouterConfig,
    RoutingConfig, SessionId, Settings,
};
use pbgp_ranking::synthetic::rng;
use pbgp_wire::{
    AsnWidth, Codec, Families, Family, Message, NumberedPrefix, PathAttributes, Update,
    write_announcements,
};
use rand::RngExt;
use rand::seq::SliceRandom;

use super::igp::{Costs, Igp, needs_all_costs};
use super::{Engine, Path, Route, Source};
use crate::network::{Element, End, Network};
use crate::topology::{Target, Topology};
use crate::traffic::Traffic;

/// The last rounds before giving up, in which changes are noted.
const WATCHED_ROUNDS: usize = 40;

/// Which router works when. BGP promises no order, and some networks end differently by it.
#[derive(Clone, Copy)]
pub enum Order {
    Forward,
    Backward,
    Random(u64),
}

/// By prefix, the routers that keep changing their route, and the neighbors that they take it from.
pub type Unsettled = BTreeMap<IpNet, BTreeMap<usize, BTreeSet<Option<IpAddr>>>>;

pub struct Simulation<'a> {
    network: &'a Network,
    speakers: Vec<Speaker<'a>>,
    /// For each session, what its ends call each other.
    sessions: Vec<Wire<[NeighborId; 2]>>,
    /// For each peering, its sessions.
    peerings: Vec<Wire<Vec<NeighborId>>>,
    /// For each peering, its UPDATEs and the session that each comes on.
    feeds: Vec<Vec<(usize, Update)>>,
}

struct Wire<T> {
    neighbors: T,
    is_up: bool,
}

struct Speaker<'a> {
    engine: Engine,
    targets: &'a BTreeMap<IpAddr, Target>,
    igp: Igp,
    sources: HashMap<SessionId, Source>,
    /// Its sessions with routers, and its side of each.
    outlets: HashMap<NeighborId, (usize, usize)>,
    /// The prefixes whose best path or kernel route has changed.
    touched: HashSet<IpNet>,
    latest: HashMap<IpNet, Decision>,
}

impl<'a> Simulation<'a> {
    /// Routers with no session yet, whose neighbors will announce only `samples` of the table.
    pub fn new(
        network: &'a Network,
        targets: &'a [BTreeMap<IpAddr, Target>],
        traffic: &'a Traffic,
        samples: &[usize],
        costs: Costs,
    ) -> Result<Self> {
        let prefixes: Vec<_> = samples
            .iter()
            .map(|&sample| traffic.prefixes[sample])
            .collect();
        let needs_all = needs_all_costs(network);
        let speaker = |(index, (router, targets))| {
            let costs = if needs_all[index] { Costs::All } else { costs };
            let igp = Igp::new(index, targets, &prefixes, costs);
            Speaker::new(router, targets, &prefixes, igp)
        };
        let routers = network.routers.iter().zip(targets);
        let mut speakers: Vec<_> = routers.enumerate().map(speaker).collect();
        let mut settings: Vec<_> = (network.routers.iter())
            .map(|router| settings(router, &prefixes))
            .collect();
        let mut add = |router: usize, routing| {
            let neighbor = NeighborId(settings[router].neighbors.len() as u32);
            settings[router].neighbors.insert(neighbor, routing);
            neighbor
        };
        // They all lie within the same shares of the traffic.
        let sample = samples.first().copied().unwrap_or(0);
        let (mut sessions, mut peerings) = (Vec::new(), Vec::new());
        for (index, session) in network.sessions.iter().enumerate() {
            let neighbors = [0, 1].map(|side| {
                let router = session.routers[side];
                let neighbor = add(router, without_timers(&session.ends[side], traffic, sample));
                speakers[router].outlets.insert(neighbor, (index, side));
                neighbor
            });
            sessions.push(Wire {
                neighbors,
                is_up: false,
            });
        }
        for peering in &network.peerings {
            let ends = peering.sessions.iter();
            let neighbors = ends
                .map(|end| add(peering.router, end.silent_routing()))
                .collect();
            peerings.push(Wire {
                neighbors,
                is_up: false,
            });
        }
        for (speaker, settings) in speakers.iter_mut().zip(settings) {
            speaker.engine.handle(Input::Configure(settings));
        }
        Ok(Self {
            network,
            speakers,
            sessions,
            peerings,
            feeds: (0..network.peerings.len())
                .map(|peering| feed(network, peering, &prefixes))
                .collect::<Result<_>>()?,
        })
    }

    /// Brings IGP costs and sessions in line with `topology`, and lets BGP converge.
    pub fn converge(&mut self, topology: &Topology, order: Order) -> Result<Unsettled> {
        for speaker in &mut self.speakers {
            speaker.igp.follow(topology, &mut speaker.engine);
        }
        self.follow_sessions(topology);
        self.follow_peerings(topology);
        self.settle(topology, order)
    }

    /// Each router's prefixes that may have changed since the last call.
    pub fn take_touched(&mut self) -> Vec<HashSet<IpNet>> {
        self.speakers
            .iter_mut()
            .map(|speaker| std::mem::take(&mut speaker.touched))
            .collect()
    }

    /// The latest decision on each prefix at each router, of those since the last call.
    pub fn take_decisions(&mut self) -> impl Iterator<Item = (usize, Decision)> {
        let speakers = self.speakers.iter_mut().enumerate();
        speakers.flat_map(|(router, speaker)| {
            (speaker.latest.drain()).map(move |(_, decision)| (router, decision))
        })
    }

    pub fn view(&self, router: usize, prefix: IpNet) -> Option<RouteView> {
        self.speakers[router].engine.route(prefix)
    }

    pub fn path(&self, router: usize, view: &PathView) -> Path {
        let speaker = &self.speakers[router];
        Path {
            source: speaker
                .sources
                .get(&view.session)
                .copied()
                .unwrap_or(Source::Local),
            target: view
                .next_hop
                .and_then(|next_hop| speaker.targets.get(&next_hop.address()).copied()),
        }
    }

    pub fn route(&self, router: usize, prefix: IpNet) -> Option<Route> {
        let view = self.view(router, prefix)?;
        let best = view.paths.iter().find(|path| path.is_best)?;
        let usable = view
            .paths
            .iter()
            .filter(|path| !path.is_best && path.rejection.is_none());
        let others: BTreeSet<_> = usable.map(|path| self.path(router, path)).collect();
        let gateways = view.installed.iter().map(|gateway| gateway.address);
        let installed: BTreeSet<_> = gateways
            .filter_map(|address| self.speakers[router].targets.get(&address).copied())
            .collect();
        Some(Route {
            best: self.path(router, best),
            neighbor: best.neighbor,
            next_hop: best.next_hop.map(|next_hop| next_hop.address()),
            installed: installed.into_iter().collect(),
            others: others
                .into_iter()
                .filter(|path| path.target.is_some())
                .collect(),
        })
    }

    fn follow_sessions(&mut self, topology: &Topology) {
        for (session, wire) in self.network.sessions.iter().zip(&mut self.sessions) {
            if wire.is_up == topology.is_established(session) {
                continue;
            }
            wire.is_up ^= true;
            for (side, neighbor) in wire.neighbors.into_iter().enumerate() {
                let (speaker, other) = (
                    &mut self.speakers[session.routers[side]],
                    session.routers[1 - side],
                );
                match wire.is_up {
                    true => speaker.open(neighbor, &session.ends[side], Source::Router(other)),
                    false => speaker.engine.handle(Input::Closed(neighbor)),
                }
            }
        }
    }

    fn follow_peerings(&mut self, topology: &Topology) {
        for (index, peering) in self.network.peerings.iter().enumerate() {
            let (speaker, wire) = (
                &mut self.speakers[peering.router],
                &mut self.peerings[index],
            );
            if wire.is_up == topology.is_up(Element::Peering(index)) {
                continue;
            }
            wire.is_up ^= true;
            for (session, (&neighbor, end)) in
                wire.neighbors.iter().zip(&peering.sessions).enumerate()
            {
                if wire.is_up {
                    speaker.open(neighbor, end, Source::Peering(index));
                    let feed = self.feeds[index].iter().filter(|(on, _)| *on == session);
                    let updates = feed.map(|(_, update)| update.clone());
                    speaker.receive(neighbor, updates.collect(), topology);
                } else {
                    speaker.engine.handle(Input::Closed(neighbor));
                }
            }
        }
    }

    /// Gives each router a turn in each round. Safe policies need about two rounds for each router
    /// at worst. A network that cycles in one order may still settle in another, so later rounds
    /// are random.
    fn settle(&mut self, topology: &Topology, order: Order) -> Result<Unsettled> {
        let routers = self.speakers.len();
        let mut turns: Vec<_> = (0..routers).collect();
        let (orderly_rounds, mut rng) = match order {
            Order::Random(seed) => (0, rng(seed)),
            Order::Forward | Order::Backward => (10 + 2 * routers, rng(0)),
        };
        if matches!(order, Order::Backward) {
            turns.reverse();
        }
        let (rounds, mut unsettled) = (200 + 8 * routers, Unsettled::new());
        for round in 0..rounds {
            if self.speakers.iter().all(|speaker| !speaker.engine.has_work) {
                return Ok(Unsettled::new());
            }
            let is_random = round >= orderly_rounds;
            if is_random {
                turns.shuffle(&mut rng);
            }
            for &router in &turns {
                if is_random && rng.random_bool(0.25) {
                    continue;
                }
                let decisions = self.take_turn(router, topology)?;
                for decision in decisions
                    .iter()
                    .filter(|_| round + WATCHED_ROUNDS >= rounds)
                {
                    unsettled
                        .entry(decision.prefix)
                        .or_default()
                        .entry(router)
                        .or_default()
                        .insert(decision.neighbor);
                }
            }
        }
        Ok(unsettled)
    }

    fn take_turn(&mut self, router: usize, topology: &Topology) -> Result<Vec<Decision>> {
        let speaker = &mut self.speakers[router];
        let work = speaker.engine.run();
        speaker.touched.extend(work.written);
        for &decision in &work.decisions {
            speaker.touched.insert(decision.prefix);
            speaker.latest.insert(decision.prefix, decision);
        }
        for (neighbor, bytes) in work.sent {
            let Some(&(index, side)) = self.speakers[router].outlets.get(&neighbor) else {
                continue;
            };
            let session = &self.network.sessions[index];
            let facts = session.ends[1 - side].facts;
            let codec = Codec {
                asn_width: facts.asn_width,
                add_path: facts.add_path.receive,
                external: !self.network.shares_as(session.routers),
                extended_messages: facts.extended_messages,
            };
            let receiver = &mut self.speakers[session.routers[1 - side]];
            receiver.receive(
                self.sessions[index].neighbors[1 - side],
                decode(&bytes, codec)?,
                topology,
            );
        }
        Ok(work.decisions)
    }
}

impl<'a> Speaker<'a> {
    fn new(
        router: &crate::network::Router,
        targets: &'a BTreeMap<IpAddr, Target>,
        prefixes: &[IpNet],
        igp: Igp,
    ) -> Self {
        // Packets follow every router's routes, whether it is pbgpd that installs them or not.
        let mut engine = Engine::new(RouterConfig {
            install_routes: true,
            ..router.config
        });
        engine.handle(Input::Rpki(router.rpki.changes_for(prefixes).collect()));
        Self {
            engine,
            targets,
            igp,
            sources: HashMap::default(),
            outlets: HashMap::default(),
            touched: HashSet::default(),
            latest: HashMap::default(),
        }
    }

    fn open(&mut self, neighbor: NeighborId, end: &End, source: Source) {
        let session = self.engine.open(neighbor, end.facts);
        self.sources
            .extend(session.map(|session| (session, source)));
    }

    fn receive(&mut self, neighbor: NeighborId, updates: Vec<Update>, topology: &Topology) {
        self.igp.prepare(&updates, topology, &mut self.engine);
        self.engine.receive(neighbor, updates);
    }
}

/// With no neighbors yet.
fn settings(router: &crate::network::Router, prefixes: &[IpNet]) -> Settings {
    let networks = router.networks.iter().copied();
    Settings {
        networks: networks
            .filter(|network| prefixes.contains(network))
            .collect(),
        statics: (router
            .statics
            .iter()
            .filter(|it| prefixes.contains(&it.prefix))
            .cloned())
        .collect(),
        always_compare_med: router.always_compare_med,
        install: InstallConfig {
            fast_reroute: false,
            ..router.install.clone()
        },
        ..Settings::default()
    }
}

/// The engines have no rank, so the share that limits add-path is applied here, to `sample`.
fn without_timers(end: &End, traffic: &Traffic, sample: usize) -> RoutingConfig {
    let routing = end.unlimited_routing();
    let is_within = (routing.add_path_share).is_none_or(|share| traffic.is_within(sample, share));
    RoutingConfig {
        mrai: Duration::ZERO,
        add_path_send: if is_within {
            routing.add_path_send
        } else {
            ExtraPaths::None
        },
        add_path_share: None,
        ..routing
    }
}

fn feed(network: &Network, index: usize, prefixes: &[IpNet]) -> Result<Vec<(usize, Update)>> {
    let (peering, mut updates) = (&network.peerings[index], Vec::new());
    for &prefix in prefixes {
        let family = Family::of(&prefix);
        if let (Some(session), Some(recorded)) =
            (peering.session(family), peering.announced.get(prefix))
        {
            let update = announcement(
                prefix,
                None,
                &peering.arriving(recorded),
                peering.next_hop(family, index),
            )?;
            updates.push((session, update));
        }
    }
    Ok(updates)
}

/// An UPDATE for one route, as a router would decode it.
pub fn announcement(
    prefix: IpNet,
    path_id: Option<u32>,
    attributes: &PathAttributes,
    next_hop: IpAddr,
) -> Result<Update> {
    let mut bytes = Vec::new();
    let (attributes, next_hop) = (attributes.encode(AsnWidth::Four), next_hop.into());
    let mut codec = Codec {
        asn_width: AsnWidth::Four,
        extended_messages: true,
        ..Codec::default()
    };
    match path_id {
        None => write_announcements(&mut bytes, &attributes, next_hop, &[prefix]),
        Some(path_id) => {
            codec.add_path = Families::ALL;
            write_announcements(
                &mut bytes,
                &attributes,
                next_hop,
                &[NumberedPrefix { prefix, path_id }],
            )
        }
    };
    Ok(decode(&bytes, codec)?.pop().unwrap_or_default())
}

fn decode(bytes: &[u8], codec: Codec) -> Result<Vec<Update>> {
    let (mut stream, mut updates) = (BytesMut::from(bytes), Vec::new());
    loop {
        match codec.decode(&mut stream) {
            Ok(Some(Message::Update(update))) => updates.push(update),
            Ok(Some(_)) => {}
            Ok(None) => return Ok(updates),
            Err(error) => bail!("a route would end its session: {error}"),
        }
    }
}

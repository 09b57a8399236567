//! A router with simulated neighbors and a simulated kernel, which check what they are given.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Instant;

use bytes::BytesMut;
use ipnet::IpNet;
use pbgp_engine::bench::{Packing, Stages};
use pbgp_engine::{
    Batch, InterfaceIndex, KernelEvent, Peering, RouteWrite, RouterConfig, RoutingConfig,
    SessionId, UnderlayChange, UnderlayRoute,
};
use pbgp_policy::{Library, Policy};
use pbgp_wire::{
    AsPath, Asn, Codec, Families, Family, Message, NextHop, NumberedPrefix, PathAttributes,
    RouteRefresh, write_announcements, write_withdrawals,
};

use crate::fake_kernel::Kernel;

pub const LOCAL_AS: u32 = 64500;
pub const ROUTER_ID: Ipv4Addr = Ipv4Addr::new(10, 255, 0, 100);

pub fn prefix(text: &str) -> IpNet {
    text.parse().unwrap()
}

/// The `index`th of many /24s.
pub fn numbered(index: usize) -> IpNet {
    IpNet::new(Ipv4Addr::from((20 << 24) + (index as u32) * 256).into(), 24).unwrap()
}

pub fn path(asns: &[u32]) -> PathAttributes {
    PathAttributes {
        as_path: AsPath::sequence(asns.iter().copied().map(Asn)),
        ..PathAttributes::default()
    }
}

/// Host 1 of each link is the router, and host 2 the neighbor of the link's number.
pub fn host(family: Family, link: usize, host: u8) -> IpAddr {
    match family {
        Family::Ipv4 => Ipv4Addr::new(10, 0, link as u8, host).into(),
        Family::Ipv6 => Ipv6Addr::new(0xfd00, 0, 0, link as u16, 0, 0, 0, host.into()).into(),
    }
}

/// The policy `name` of the library `text`.
pub fn policy(text: &str, name: &str) -> Arc<Policy> {
    Library::from_toml(text).unwrap().policy(name).unwrap()
}

pub fn interface(link: usize) -> InterfaceIndex {
    InterfaceIndex(link as u32 + 1)
}

/// A route of the IGP through the neighbor on `link`.
pub fn igp_route(prefix: IpNet, link: usize, metric: u32) -> UnderlayRoute {
    let gateway = Some(host(Family::of(&prefix), link, 2));
    UnderlayRoute {
        metric,
        interface: Some(interface(link)),
        gateway,
        ..UnderlayRoute::new(prefix)
    }
}

pub type Route = (NextHop, PathAttributes);
pub type Routes = BTreeMap<IpNet, Route>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Heard {
    Announced(IpNet),
    Withdrawn(IpNet),
    EndOfRib(Family),
    RefreshStart(Family),
    RefreshEnd(Family),
}

pub struct Neighbor {
    pub peering: Peering,
    pub routing: RoutingConfig,
    pub session: Option<SessionId>,
    /// The session that is down, while its routes are kept.
    pub restarting: Option<SessionId>,
    /// What the router has told it.
    pub routes: Routes,
    /// The same by path identifier, in the families that have them.
    pub paths: BTreeMap<(IpNet, u32), Route>,
    pub heard: Vec<Heard>,
    pub messages: usize,
}

impl Neighbor {
    /// The session that its routes belong to, up or not.
    pub fn source(&self) -> Option<SessionId> {
        self.session.or(self.restarting)
    }
}

pub struct Rig {
    pub router: Stages,
    pub now: Instant,
    pub packing: Packing,
    pub neighbors: Vec<Neighbor>,
    pub kernel: Kernel,
    pub written: Vec<IpNet>,
    pub in_flight: VecDeque<RouteWrite>,
}

impl Rig {
    pub fn new() -> Self {
        Self::installing(true)
    }

    pub fn installing(install_routes: bool) -> Self {
        Self {
            router: Stages::new(RouterConfig {
                install_routes,
                ..RouterConfig::new(Asn(LOCAL_AS), ROUTER_ID)
            }),
            now: Instant::now(),
            packing: Packing::Fine,
            neighbors: Vec::new(),
            kernel: Kernel::default(),
            written: Vec::new(),
            in_flight: VecDeque::new(),
        }
    }

    pub fn add(&mut self, asn: u32) -> usize {
        self.add_with(asn, RoutingConfig::default(), |_| {})
    }

    /// Adds a link, and an established neighbor on it.
    pub fn add_with(
        &mut self,
        asn: u32,
        routing: RoutingConfig,
        adjust: impl FnOnce(&mut Peering),
    ) -> usize {
        let link = self.neighbors.len();
        for (family, len) in [(Family::Ipv4, 24), (Family::Ipv6, 64)] {
            let network = IpNet::new(host(family, link, 0), len).unwrap();
            self.underlay(UnderlayChange::Added(UnderlayRoute {
                gateway: None,
                ..igp_route(network, link, 256)
            }));
        }
        let router_id = Ipv4Addr::new(10, 255, 0, link as u8);
        let mut peering = Peering {
            interface: Some(interface(link)),
            own_ipv4: Some(host(Family::Ipv4, link, 1).into()),
            own_ipv6: Some(host(Family::Ipv6, link, 1).into()),
            ..Peering::plain(host(Family::Ipv4, link, 2), Asn(asn), router_id)
        };
        adjust(&mut peering);
        self.neighbors.push(Neighbor {
            peering,
            routing,
            session: None,
            restarting: None,
            routes: Routes::new(),
            paths: BTreeMap::new(),
            heard: Vec::new(),
            messages: 0,
        });
        self.open(link);
        link
    }

    pub fn open(&mut self, index: usize) {
        let neighbor = &mut self.neighbors[index];
        if let Some(session) = neighbor.restarting.take() {
            self.router.handle_resumed(session, neighbor.peering);
            neighbor.session = Some(session);
        } else if neighbor.session.is_none() {
            neighbor.session = Some(
                self.router
                    .handle_established(neighbor.peering, neighbor.routing.clone()),
            );
        }
    }

    pub fn close(&mut self, index: usize) {
        let neighbor = &mut self.neighbors[index];
        neighbor
            .session
            .take()
            .or(neighbor.restarting.take())
            .into_iter()
            .for_each(|session| self.router.handle_closed(session));
        neighbor.routes.clear();
        neighbor.paths.clear();
        neighbor.heard.clear();
    }

    pub fn restart(&mut self, index: usize, kept: Families) {
        let neighbor = &mut self.neighbors[index];
        if let Some(session) = neighbor.session.take() {
            self.router.handle_restarting(session, kept);
            neighbor.restarting = Some(session);
            neighbor.routes.clear();
            neighbor.paths.clear();
            neighbor.heard.clear();
        }
    }

    pub fn set_routing(&mut self, index: usize, routing: RoutingConfig) {
        self.neighbors[index].routing = routing.clone();
        self.neighbors[index]
            .source()
            .into_iter()
            .for_each(|session| self.router.set_routing(session, routing.clone()));
    }

    pub fn set_networks(&mut self, networks: impl IntoIterator<Item = IpNet>) {
        self.router
            .set_own_routes(&Vec::from_iter(networks), &[], &Default::default());
    }

    pub fn set_rank(&mut self, rank: impl IntoIterator<Item = IpNet>) {
        self.router
            .set_rank(rank.into_iter().collect(), Default::default());
        while self.router.can_swap_rank() {
            self.router.swap_rank(usize::MAX);
        }
    }

    /// With the neighbor as the next hop.
    pub fn announce(&mut self, from: usize, attributes: &PathAttributes, prefixes: &[IpNet]) {
        for run in prefixes.chunk_by(|a, b| Family::of(a) == Family::of(b)) {
            self.announce_via(
                from,
                attributes,
                host(Family::of(&run[0]), from, 2).into(),
                run,
            );
        }
    }

    pub fn announce_via(
        &mut self,
        from: usize,
        attributes: &PathAttributes,
        next_hop: NextHop,
        prefixes: &[IpNet],
    ) {
        let mut bytes = Vec::new();
        write_announcements(
            &mut bytes,
            &attributes.encode(self.neighbors[from].peering.asn_width),
            next_hop,
            prefixes,
        );
        self.receive(from, &bytes);
    }

    pub fn withdraw(&mut self, from: usize, prefixes: &[IpNet]) {
        let mut bytes = Vec::new();
        write_withdrawals(&mut bytes, prefixes);
        self.receive(from, &bytes);
    }

    /// Announces or withdraws one path, on a session with add-path.
    pub fn set_path(&mut self, from: usize, prefix: IpNet, path_id: u32, route: Option<&Route>) {
        let (mut bytes, nlri) = (Vec::new(), [NumberedPrefix { prefix, path_id }]);
        let width = self.neighbors[from].peering.asn_width;
        match route {
            Some((next_hop, attributes)) => {
                write_announcements(&mut bytes, &attributes.encode(width), *next_hop, &nlri)
            }
            None => write_withdrawals(&mut bytes, &nlri),
        };
        self.receive(from, &bytes);
    }

    fn receive(&mut self, from: usize, bytes: &[u8]) {
        let Neighbor {
            peering, session, ..
        } = self.neighbors[from];
        for message in messages(&peering, peering.add_path.receive, bytes) {
            if let (Some(session), Message::Update(update)) = (session, message) {
                self.router.handle_update(session, &update);
            }
        }
    }

    /// Lets a neighbor read, and returns whether the router had any work for it.
    pub fn transmit(&mut self, index: usize, limit: usize) -> bool {
        let neighbor = &mut self.neighbors[index];
        let Some(session) = neighbor
            .session
            .filter(|&session| self.router.can_transmit(session, self.now))
        else {
            return false;
        };
        let mut bytes = Vec::new();
        self.router
            .transmit(session, self.now, limit, self.packing, &mut bytes);
        for message in messages(&neighbor.peering, neighbor.peering.add_path.send, &bytes) {
            let update = match message {
                Message::Update(update) => update,
                Message::RouteRefresh(RouteRefresh { family, subtype }) => {
                    let marker = if subtype == RouteRefresh::BEGIN {
                        Heard::RefreshStart
                    } else {
                        Heard::RefreshEnd
                    };
                    neighbor.heard.extend(family.family().map(marker));
                    continue;
                }
                other => panic!("unexpected: {other:?}"),
            };
            assert_eq!(update.faults, []);
            neighbor.messages += 1;
            neighbor
                .heard
                .extend(update.end_of_rib.map(Heard::EndOfRib));
            for (prefix, path_id) in update
                .withdrawn
                .iter()
                .flat_map(|list| list.with_path_ids())
            {
                let old = match path_id {
                    None => neighbor.routes.remove(&prefix),
                    Some(path_id) => neighbor.paths.remove(&(prefix, path_id)),
                };
                assert!(old.is_some(), "{prefix} was withdrawn but never announced");
                neighbor.heard.push(Heard::Withdrawn(prefix));
            }
            for announcement in &update.announced {
                for (prefix, path_id) in announcement.prefixes.with_path_ids() {
                    let route = (announcement.next_hop, update.attributes.clone());
                    match path_id {
                        None => neighbor.routes.insert(prefix, route),
                        Some(path_id) => neighbor.paths.insert((prefix, path_id), route),
                    };
                    neighbor.heard.push(Heard::Announced(prefix));
                }
            }
        }
        true
    }

    pub fn start_writes(&mut self, limit: usize) {
        for write in self.router.poll_routes(self.now, limit) {
            assert!(
                self.in_flight
                    .iter()
                    .all(|other| other.prefix != write.prefix),
                "two writes in flight"
            );
            self.in_flight.push_back(write);
        }
    }

    /// Carries out the oldest write in flight, or refuses it.
    pub fn finish_write(&mut self, succeeds: bool) {
        let Some(write) = self.in_flight.pop_front() else {
            return;
        };
        self.written.extend(succeeds.then_some(write.prefix));
        self.kernel.is_refusing = !succeeds;
        self.write(Batch {
            routes: vec![write],
            ..Batch::default()
        });
        self.kernel.is_refusing = false;
    }

    pub fn write(&mut self, batch: Batch) {
        self.router
            .handle_outcome(self.kernel.write(batch), self.now);
    }

    pub fn underlay(&mut self, change: UnderlayChange) {
        self.router.handle_kernel(KernelEvent::Underlay(change));
    }

    /// Does all that can be done without the time passing, in small slices as the daemon does.
    pub fn work(&mut self) {
        loop {
            let router = &mut self.router;
            let mut is_busy = router.can_swap_rank()
                || router.can_decide()
                || router.can_install(self.now)
                || router.can_tidy()
                || !self.in_flight.is_empty();
            router.swap_rank(64);
            router.decide(256);
            self.start_writes(32);
            (0..self.in_flight.len()).for_each(|_| self.finish_write(true));
            (0..self.neighbors.len()).for_each(|index| is_busy |= self.transmit(index, 32));
            self.router.tidy(64);
            if !is_busy && !self.router.can_tidy() {
                return;
            }
        }
    }

    /// Works, and jumps from timer to timer, until nothing is left to do.
    pub fn settle(&mut self) {
        loop {
            self.work();
            let sessions = self
                .neighbors
                .iter()
                .filter_map(|neighbor| neighbor.session);
            let timers = sessions.filter_map(|session| self.router.transmit_deadline(session));
            match timers.chain(self.router.install_deadline()).min() {
                Some(deadline) => self.now = self.now.max(deadline),
                None => return,
            }
        }
    }

    /// Settles, and forgets how it got there.
    pub fn start_afresh(&mut self) {
        self.settle();
        self.written.clear();
        for neighbor in &mut self.neighbors {
            (neighbor.heard, neighbor.messages) = (Vec::new(), 0);
        }
    }

    /// The prefixes that a neighbor has heard of, in order.
    pub fn order_heard(&self, index: usize) -> Vec<IpNet> {
        let prefix = |heard: &Heard| match *heard {
            Heard::Announced(prefix) | Heard::Withdrawn(prefix) => Some(prefix),
            _ => None,
        };
        self.neighbors[index]
            .heard
            .iter()
            .filter_map(prefix)
            .collect()
    }

    /// The neighbor whose path to `prefix` is the best.
    pub fn best(&self, prefix: IpNet) -> Option<usize> {
        let best = self
            .router
            .view()
            .route(&prefix)?
            .paths
            .into_iter()
            .find(|path| path.is_best)?;
        self.neighbors
            .iter()
            .position(|neighbor| Some(neighbor.peering.address) == best.neighbor)
    }
}

fn messages(peering: &Peering, add_path: Families, bytes: &[u8]) -> Vec<Message> {
    let codec = Codec {
        asn_width: peering.asn_width,
        external: peering.asn != Asn(LOCAL_AS),
        add_path,
        extended_messages: peering.extended_messages,
    };
    let mut stream = BytesMut::from(bytes);
    std::iter::from_fn(|| codec.decode(&mut stream).unwrap()).collect()
}

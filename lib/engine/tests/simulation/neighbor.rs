//! One end of a session: the state machine between its sockets and the router, as in pbgpd.

use std::time::Instant;

use fastrand::Rng;
use pbgp_engine::{
    Action, Agreement, Direction, Extensions, Packing, Peering, Router, Session, SessionConfig,
    SessionId,
};
use pbgp_wire::{Families, Family};

use crate::plan::{Plan, Port, router_id};
use crate::socket::Socket;

pub struct Neighbor {
    pub port: Port,
    pub session: Session,
    /// While the router has its routes, which may be longer than the session is up.
    pub id: Option<SessionId>,
    pub established: Option<(Direction, Agreement)>,
    pub end_of_rib: Families,
    pub wants_to_connect: bool,
    /// It reads nothing until then.
    pub stalled_until: Option<Instant>,
    pub bytes_read: usize,
    /// Sessions that a collision ended, which RFC 4271 allows just after they are established.
    pub lost_to_collisions: usize,
    sockets: [Option<Socket>; 2],
    /// The socket that the state machine has just been told of.
    new_socket: Option<Socket>,
    full_since: Option<Instant>,
    is_retained: bool,
}

impl Neighbor {
    pub fn new(plan: &Plan, port: Port, now: Instant) -> Self {
        let config = SessionConfig {
            local_asn: plan.router_at(port).asn,
            router_id: router_id(plan.end(port).router),
            neighbor_asn: plan.router_at(port.opposite()).asn,
            hold_time: 90,
            families: Families::ALL,
            passive: false,
            extensions: Extensions {
                graceful_restart: plan.router_at(port).restart_mode,
                add_path_receive: plan.has_add_path(port),
                add_path_send: plan.has_add_path(port),
                ..Extensions::default()
            },
        };
        Self {
            port,
            session: Session::new(config, now),
            id: None,
            established: None,
            end_of_rib: Families::NONE,
            wants_to_connect: false,
            stalled_until: None,
            bytes_read: 0,
            lost_to_collisions: 0,
            sockets: [None, None],
            new_socket: None,
            full_since: None,
            is_retained: false,
        }
    }

    /// [`Self::act`] must follow.
    pub fn connect(&mut self, direction: Direction, socket: Socket, now: Instant) {
        self.new_socket = (self.session.handle_connected(direction, now)).then_some(socket);
    }

    /// Reads and writes a little, or by chance does not. Returns whether there was anything to do.
    pub fn work(
        &mut self,
        router: &mut Router,
        carries: bool,
        now: Instant,
        rng: &mut Rng,
    ) -> bool {
        if self.stalled_until.is_some() {
            self.session.excuse_silence(now);
            self.stalled_until.take_if(|until| *until <= now);
        }
        let mut is_busy = self.transmit(router, now, rng);
        if self.session.poll_timeout().is_some_and(|due| due <= now) {
            self.session.handle_timeout(now);
            return true;
        }
        for direction in Direction::BOTH {
            let socket = self.sockets[direction as usize].as_mut();
            let may_read = carries && self.stalled_until.is_none();
            let Some(socket) = socket.filter(|socket| may_read && socket.is_readable()) else {
                continue;
            };
            is_busy = true;
            if rng.bool() {
                match socket.read(1 << rng.usize(4..12)) {
                    0 => self.session.handle_closed(direction, "closed".into(), now),
                    len => {
                        self.bytes_read += len;
                        self.session
                            .handle_bytes(direction, &mut socket.buffer, now);
                    }
                }
            }
        }
        is_busy
    }

    fn transmit(&mut self, router: &mut Router, now: Instant, rng: &mut Rng) -> bool {
        let (Some((direction, _)), Some(id)) = (self.established, self.id) else {
            return false;
        };
        let socket = self.sockets[direction as usize].as_ref().unwrap();
        self.full_since = (!socket.has_room()).then(|| self.full_since.unwrap_or(now));
        self.session.handle_stalled(direction, self.full_since);
        let has_work = socket.has_room() && router.can_transmit(id, now);
        if has_work && rng.bool() {
            let mut bytes = Vec::new();
            let packing = [Packing::Fine, Packing::Coarse][rng.usize(..2)];
            router.poll_packed(id, now, slice(rng), packing, &mut bytes);
            socket.send(&bytes);
        }
        has_work
    }

    pub fn deadline(&self, router: &Router) -> Option<Instant> {
        let id = self.id.filter(|_| self.full_since.is_none());
        let mrai = id.and_then(|id| router.transmit_deadline(id));
        let timers = [self.session.poll_timeout(), self.stalled_until, mrai];
        timers.into_iter().flatten().min()
    }

    /// Does what the state machine asks, and returns whether it asked anything.
    pub fn act(&mut self, router: &mut Router, plan: &Plan) -> bool {
        let mut has_acted = false;
        while let Some(action) = self.session.poll_action() {
            has_acted = true;
            match action {
                Action::Connect => self.wants_to_connect = true,
                Action::Open(direction, open) => {
                    self.sockets[direction as usize] = self.new_socket.take();
                    self.socket(direction).send(&open);
                }
                Action::Send(direction, bytes) => self.socket(direction).send(&bytes),
                Action::Keepalive(direction, bytes) if self.socket(direction).has_room() => {
                    self.socket(direction).send(&bytes)
                }
                Action::Keepalive(..) | Action::Heard(..) => {}
                Action::Established(direction, agreement) => {
                    (self.established, self.is_retained) = (Some((direction, agreement)), false);
                    let (peering, routing) =
                        (self.peering(plan, &agreement), plan.routing(self.port));
                    match self.id {
                        Some(id) => router.handle_resumed(id, peering, routing),
                        None => self.id = Some(router.handle_established(peering, routing)),
                    }
                }
                Action::Update(update) => match update.end_of_rib {
                    Some(family) => self.end_of_rib.insert(family),
                    None => router.handle_update(self.id.unwrap(), &update),
                },
                Action::Refresh(family) => router.handle_refresh(self.id.unwrap(), family),
                Action::MarkStale(family) => router.mark_stale(self.id.unwrap(), family),
                Action::DropStale(family) => router.drop_stale(self.id.unwrap(), family),
                Action::Retain(families) => {
                    self.is_retained = true;
                    router.handle_restarting(self.id.unwrap(), families);
                }
                Action::Abandon(_) => router.handle_closed(self.id.take().unwrap()),
                Action::Close(direction, last_words, reason) => {
                    self.sockets[direction as usize]
                        .take()
                        .unwrap()
                        .send(&last_words);
                    if self.established.take_if(|up| up.0 == direction).is_some() {
                        (self.end_of_rib, self.full_since) = (Families::NONE, None);
                        self.lost_to_collisions += usize::from(reason.is_collision());
                        if !self.is_retained {
                            router.handle_closed(self.id.take().unwrap());
                        }
                    }
                }
            }
        }
        has_acted
    }

    fn socket(&self, direction: Direction) -> &Socket {
        self.sockets[direction as usize].as_ref().unwrap()
    }

    fn peering(&self, plan: &Plan, agreement: &Agreement) -> Peering {
        let (port, other) = (self.port, self.port.opposite());
        Peering {
            address: plan.address(other, Family::Ipv4),
            asn: plan.router_at(other).asn,
            router_id: agreement.router_id,
            families: agreement.families,
            asn_width: agreement.asn_width,
            interface: plan.is_external(port).then(|| port.interface()),
            is_one_hop: true,
            own_ipv4: Some(plan.address(port, Family::Ipv4).into()),
            own_ipv6: Some(plan.address(port, Family::Ipv6).into()),
            local_role: None,
            extended_messages: agreement.extended_messages,
            extended_next_hop: agreement.extended_next_hop,
            enhanced_refresh: agreement.enhanced_refresh,
            add_path: agreement.add_path,
        }
    }
}

/// How much a stage does in one turn.
pub fn slice(rng: &mut Rng) -> usize {
    1 << rng.usize(0..8)
}

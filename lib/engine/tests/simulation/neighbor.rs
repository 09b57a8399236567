//! One end of a session: the state machine between its sockets and the speaker.

use std::time::Instant;

use fastrand::Rng;
use pbgp_engine::{
    Action, Agreement, CloseReason, Direction, Extensions, Feed, Input, NeighborId, Peering,
    Session, SessionConfig,
};
use pbgp_wire::{ErrorCode, Families, Family, ProtocolError};

use crate::plan::{Plan, Port, router_id};
use crate::socket::Socket;

const MOST_BATCHES_WAITING: usize = 4;

pub struct Neighbor {
    pub id: NeighborId,
    config: SessionConfig,
    pub port: Port,
    pub session: Session,
    feed: Feed,
    pub batches_waiting: usize,
    pub established: Option<Direction>,
    end_of_rib: Families,
    /// A prefix limit, and when the operator will lift it and clear the session.
    pub limit: Option<(u32, Instant)>,
    pub times_thrown_out: usize,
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
    /// The speaker has been told so.
    is_full: bool,
}

impl Neighbor {
    pub fn new(id: u32, plan: &Plan, port: Port, now: Instant) -> Self {
        let config = SessionConfig {
            local_asn: plan.router_at(port).asn,
            router_id: router_id(plan.end(port).router),
            neighbor_asn: Some(plan.router_at(port.opposite()).asn),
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
            id: NeighborId(id),
            config,
            feed: Feed::new(NeighborId(id)),
            batches_waiting: 0,
            limit: None,
            times_thrown_out: 0,
            established: None,
            end_of_rib: Families::NONE,
            wants_to_connect: false,
            stalled_until: None,
            bytes_read: 0,
            lost_to_collisions: 0,
            sockets: [None, None],
            new_socket: None,
            full_since: None,
            is_full: false,
        }
    }

    /// [`Self::act`] must follow.
    pub fn connect(&mut self, direction: Direction, socket: Socket, now: Instant) {
        self.new_socket = (self.session.handle_connected(direction, now)).then_some(socket);
    }

    /// Whether the speaker has heard all, and the neighbor is in no graceful restart.
    pub fn can_be_handed_over(&self) -> bool {
        !self.feed.is_waiting() && self.session.restarting() == Families::NONE
    }

    pub fn has_room(&self) -> bool {
        !self.is_full
    }

    pub fn prefix_limit(&self) -> u32 {
        self.limit.map_or(u32::MAX, |(limit, _)| limit)
    }

    pub fn throw_out(&mut self, now: Instant) {
        let cease = ProtocolError::new(ErrorCode::MAXIMUM_PREFIXES, "too many");
        self.session.stop(&CloseReason::Sent(cease), now);
        self.times_thrown_out += 1;
    }

    /// Returns whether its time had come.
    pub fn lift_limit(&mut self, now: Instant) -> bool {
        let lifted = self.limit.take_if(|(_, until)| *until <= now);
        lifted.inspect(|_| self.session.start(now)).is_some()
    }

    /// Reads a little, or by chance does not. Returns whether there was anything to do.
    pub fn work(&mut self, carries: bool, now: Instant, rng: &mut Rng) -> bool {
        let is_reading = self.stalled_until.is_none() && !self.feed.is_waiting();
        if !is_reading {
            self.session.excuse_silence(now);
        }
        let mut is_busy = self.stalled_until.take_if(|until| *until <= now).is_some();
        if let Some(direction) = self.established {
            let is_full = !self.socket(direction).has_room();
            self.full_since = is_full.then(|| self.full_since.unwrap_or(now));
            self.session.handle_stalled(direction, self.full_since);
        }
        if self.session.poll_timeout().is_some_and(|due| due <= now) {
            self.session.handle_timeout(now);
            return true;
        }
        for direction in Direction::BOTH {
            let socket = self.sockets[direction as usize].as_mut();
            let may_read = carries && is_reading;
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

    /// Returns whether the socket has room for more.
    pub fn send(&mut self, bytes: &[u8], now: Instant) -> bool {
        let Some(socket) = self.established.map(|direction| self.socket(direction)) else {
            return true;
        };
        socket.send(bytes);
        self.is_full = !socket.has_room();
        self.full_since = self.is_full.then(|| self.full_since.unwrap_or(now));
        !self.is_full
    }

    /// The next thing to tell the speaker.
    pub fn poll(&mut self) -> Option<Input> {
        if self.is_full && self.full_since.is_none() {
            self.is_full = false;
            return Some(Input::Writable(self.id, true));
        }
        let input = self
            .feed
            .poll(self.batches_waiting < MOST_BATCHES_WAITING)?;
        match input {
            Input::News(..) => self.batches_waiting += 1,
            Input::Closed(_) => self.batches_waiting = 0,
            _ => {}
        }
        Some(input)
    }

    pub fn deadline(&self) -> Option<Instant> {
        let timers = [
            self.session.poll_timeout(),
            self.stalled_until,
            self.limit.map(|(_, until)| until),
        ];
        timers.into_iter().flatten().min()
    }

    /// What it still waits for, other than KEEPALIVEs.
    pub fn awaits(&self, carries: bool) -> Option<&'static str> {
        match carries {
            _ if self.stalled_until.is_some() || self.limit.is_some() => {
                Some("the end of a stall or a limit")
            }
            false => self.feed.is_open().then_some("the end of a session"),
            true => (self.end_of_rib != Families::ALL).then_some("a session and its End-of-RIB"),
        }
    }

    /// Does what the state machine asks, and returns whether it asked anything.
    pub fn act(&mut self, plan: &Plan) -> bool {
        let mut has_acted = false;
        while let Some(action) = self.session.poll_action() {
            has_acted = true;
            if let Action::Update(update) = &action
                && let Some(family) = update.end_of_rib
            {
                self.end_of_rib.insert(family);
            }
            let Some(action) = self.feed.follow(action) else {
                continue;
            };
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
                Action::Established(direction, agreement) => {
                    self.established = Some(direction);
                    self.feed
                        .establish(self.peering(plan, &agreement), &agreement);
                }
                Action::Close(direction, last_words, reason) => {
                    self.sockets[direction as usize]
                        .take()
                        .unwrap()
                        .send(&last_words);
                    if self.established.take_if(|up| *up == direction).is_some() {
                        (self.end_of_rib, self.full_since) = (Families::NONE, None);
                        self.lost_to_collisions += usize::from(reason.is_collision());
                    }
                }
                _ => {}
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
            interface: plan.is_external(port).then(|| port.interface()),
            is_one_hop: true,
            own_ipv4: Some(plan.address(port, Family::Ipv4).into()),
            own_ipv6: Some(plan.address(port, Family::Ipv6).into()),
            ..agreement.peering(plan.address(other, Family::Ipv4), &self.config)
        }
    }
}

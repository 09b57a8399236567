//! One end of a BFD session in asynchronous mode (RFC 5880 section 6.8).

mod hold_down;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::num::{NonZeroU8, NonZeroU32};
use std::time::{Duration, Instant};

use pbgp_wire::bfd::{Diagnostic, Packet, State};

pub use hold_down::HoldDown;

/// A session that is not up sends no more often than this.
const SLOW_INTERVAL: Duration = Duration::from_secs(1);

/// How fast a session runs, if the neighbor agrees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    /// The least time between packets, in each direction.
    pub interval: Duration,
    /// How many of our packets the neighbor may miss in a row.
    pub multiplier: NonZeroU8,
}

impl Timers {
    /// The time between packets while the session is not up.
    pub fn slow_interval(self) -> Duration {
        self.interval.max(SLOW_INTERVAL)
    }
}

/// Why a session that was up is not, when nobody meant it to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// The neighbor was silent for this detection time.
    #[error("nothing heard for {} ms", .0.as_millis())]
    Silence(Duration),
    /// The neighbor said that it is down, for this reason.
    #[error("the neighbor's end is down: {0}")]
    Signaled(Diagnostic),
}

/// What our packets say of our timers.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Offer {
    transmit: Duration,
    receive: Duration,
    multiplier: NonZeroU8,
}

impl Offer {
    fn new(timers: Timers, state: State) -> Self {
        Self {
            transmit: match state {
                State::Up => timers.interval,
                _ => timers.slow_interval(),
            },
            receive: timers.interval,
            multiplier: timers.multiplier,
        }
    }
}

/// The state machine. After anything is done to it, drain [`Self::poll_transmit`].
pub struct Session {
    discriminator: NonZeroU32,
    timers: Timers,
    state: State,
    diagnostic: Diagnostic,
    offer: Offer,
    /// During a poll, the offer that the neighbor may still go by.
    former_offer: Option<Offer>,
    /// The neighbor's last packet and its time, until the detection time has passed.
    heard: Option<(Packet, Instant)>,
    owes_final: bool,
    /// The state has changed since the last packet.
    has_news: bool,
    last_sent: Instant,
    jitter: DefaultHasher,
}

impl Session {
    /// A session that is down, and takes the active role. `discriminator` also seeds the jitter.
    pub fn new(discriminator: NonZeroU32, timers: Timers, now: Instant) -> Self {
        let mut jitter = DefaultHasher::new();
        discriminator.hash(&mut jitter);
        Self {
            discriminator,
            timers,
            state: State::Down,
            diagnostic: Diagnostic::NONE,
            offer: Offer::new(timers, State::Down),
            former_offer: None,
            heard: None,
            owes_final: false,
            has_news: true,
            last_sent: now,
            jitter,
        }
    }

    /// Goes on where another process left a session that was up. `last` is the neighbor's last packet.
    pub fn resume(&mut self, last: Packet, now: Instant) {
        (self.state, self.heard) = (State::Up, Some((last, now)));
        self.offer = Offer::new(self.timers, State::Up);
        // The timers may be new ones.
        self.former_offer = Some(self.offer);
    }

    /// Our name for the session.
    pub fn discriminator(&self) -> NonZeroU32 {
        self.discriminator
    }

    /// Our state.
    pub fn state(&self) -> State {
        self.state
    }

    /// The neighbor's last packet, unless it has been silent for the detection time.
    pub fn neighbor(&self) -> Option<&Packet> {
        self.heard.as_ref().map(|(packet, _)| packet)
    }

    /// The agreed time between our packets, before jitter; none if the neighbor wants none.
    pub fn transmit_interval(&self) -> Option<Duration> {
        // Section 6.8.3: slow down only once the neighbor is known to expect it.
        let former = self.former_offer.unwrap_or(self.offer);
        let ours = self.offer.transmit.min(former.transmit);
        let Some(neighbor) = self.neighbor() else {
            return Some(ours);
        };
        let is_demand_mode = neighbor.demands_silence
            && (self.state, neighbor.state) == (State::Up, State::Up)
            && self.former_offer.is_none();
        (!is_demand_mode && !neighbor.required_min_rx.is_zero())
            .then(|| ours.max(neighbor.required_min_rx))
    }

    /// How long the neighbor may be silent.
    pub fn detection_time(&self) -> Option<Duration> {
        // Likewise, expect more only once the neighbor is known to send it.
        let former = self.former_offer.unwrap_or(self.offer);
        let ours = self.offer.receive.max(former.receive);
        let neighbor = self.neighbor()?;
        Some(ours.max(neighbor.desired_min_tx) * neighbor.multiplier.get().into())
    }

    /// How long the neighbor lets us be silent; none if it expects no packets.
    pub fn their_detection_time(&self) -> Option<Duration> {
        Some(self.transmit_interval()? * self.offer.multiplier.get().into())
    }

    /// Changes the timers. A session that is up stays up, and agrees on them by a poll.
    pub fn set_timers(&mut self, timers: Timers) {
        self.timers = timers;
        if self.state != State::Up {
            self.offer = Offer::new(timers, self.state);
        }
    }

    /// Leaves or enters AdminDown, which tells the neighbor that the path has not failed.
    pub fn set_enabled(&mut self, is_enabled: bool) {
        match (is_enabled, self.state == State::AdminDown) {
            (true, true) => self.enter(State::Down, Diagnostic::NONE),
            (false, false) => self.enter(State::AdminDown, Diagnostic::ADMINISTRATIVELY_DOWN),
            _ => {}
        }
    }

    /// Whether a packet that is addressed to this session belongs to it.
    ///
    /// One that knows neither discriminator of a session that is up could come from anybody. If the
    /// neighbor has really forgotten both, the detection time ends the session.
    pub fn accepts(&self, packet: &Packet) -> bool {
        let is_known = |known: &Packet| known.my_discriminator == packet.my_discriminator;
        match packet.your_discriminator {
            Some(ours) => ours == self.discriminator,
            None => self.state != State::Up || self.neighbor().is_some_and(is_known),
        }
    }

    /// Takes a packet, if it [belongs here](Self::accepts).
    #[must_use]
    pub fn handle_packet(&mut self, packet: &Packet, now: Instant) -> Option<Failure> {
        if !self.accepts(packet) {
            return None;
        }
        self.heard = Some((*packet, now));
        if self.state == State::AdminDown {
            return None;
        }
        self.owes_final |= packet.is_poll;
        let mut failure = None;
        match (self.state, packet.state) {
            // RFC 5882 section 3.2: this is no failure of the path.
            (State::Init | State::Up, State::AdminDown) => {
                self.enter(State::Down, Diagnostic::NEIGHBOR_SIGNALED_DOWN)
            }
            (State::Up, State::Down) => {
                self.enter(State::Down, Diagnostic::NEIGHBOR_SIGNALED_DOWN);
                failure = Some(Failure::Signaled(packet.diagnostic));
            }
            (State::Down, State::Down) => self.enter(State::Init, self.diagnostic),
            (State::Down, State::Init) | (State::Init, State::Init | State::Up) => {
                self.enter(State::Up, Diagnostic::NONE)
            }
            _ if packet.is_final => self.former_offer = None,
            // Only after a packet that is not final, so that no late answer ends the next poll.
            _ => self.poll_if_changed(),
        }
        failure
    }

    /// Runs the detection timer. Give it every packet that arrived before `now` first.
    #[must_use]
    pub fn handle_timeout(&mut self, now: Instant) -> Option<Failure> {
        if now < self.detection_deadline()? {
            return None;
        }
        let silence = self.detection_time().filter(|_| self.state == State::Up);
        self.heard = None;
        if matches!(self.state, State::Init | State::Up) {
            self.enter(State::Down, Diagnostic::DETECTION_TIME_EXPIRED);
        }
        silence.map(Failure::Silence)
    }

    /// The next packet to send.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<Packet> {
        let is_final = std::mem::take(&mut self.owes_final);
        if !is_final {
            if !self.has_news && now < self.transmit_deadline()? {
                return None;
            }
            (self.has_news, self.last_sent) = (false, now);
            self.jitter.write_u8(0);
        }
        Some(Packet {
            state: self.state,
            diagnostic: self.diagnostic,
            is_poll: !is_final && self.former_offer.is_some(),
            is_final,
            is_control_plane_independent: false,
            demands_silence: false,
            multiplier: self.offer.multiplier,
            my_discriminator: self.discriminator,
            your_discriminator: self.neighbor().map(|packet| packet.my_discriminator),
            desired_min_tx: self.offer.transmit,
            required_min_rx: self.offer.receive,
            required_min_echo_rx: Duration::ZERO,
        })
    }

    /// When to call [`Self::handle_timeout`] and [`Self::poll_transmit`].
    pub fn poll_timeout(&self) -> Option<Instant> {
        let deadlines = [self.detection_deadline(), self.transmit_deadline()];
        deadlines.into_iter().flatten().min()
    }

    fn detection_deadline(&self) -> Option<Instant> {
        Some(self.heard?.1 + self.detection_time()?)
    }

    /// Section 6.8.7: up to a quarter early, and at least a tenth if no packet may be missed.
    fn transmit_deadline(&self) -> Option<Instant> {
        let latest = match self.offer.multiplier.get() {
            1 => 900,
            _ => 1000,
        };
        let thousandths = 750 + self.jitter.finish() as u32 % (latest - 750 + 1);
        Some(self.last_sent + self.transmit_interval()? * thousandths / 1000)
    }

    fn enter(&mut self, state: State, diagnostic: Diagnostic) {
        (self.state, self.diagnostic, self.has_news) = (state, diagnostic, true);
        if state == State::Up {
            self.poll_if_changed();
        } else {
            (self.offer, self.former_offer) = (Offer::new(self.timers, state), None);
        }
    }

    fn poll_if_changed(&mut self) {
        let wanted = Offer::new(self.timers, self.state);
        if self.former_offer.is_none() && self.offer != wanted {
            self.former_offer = Some(std::mem::replace(&mut self.offer, wanted));
        }
    }
}

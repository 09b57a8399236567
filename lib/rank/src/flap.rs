//! How long a BGP session or an OSPF adjacency lasts when it shares a queue with too much data, and
//! how long it takes to come back, after Shaikh, Varma, Kalampoukas and Dube, "Routing Stability in
//! Congested Networks".
//!
//! An overload of 1 means that twice the link's rate is offered. Times are in seconds.

/// TCP waits no longer than this between two attempts.
const LONGEST_WAIT: f64 = 64.0;

/// The share of packets that a full queue drops.
pub fn loss(overload: f64) -> f64 {
    overload.max(0.0) / (1.0 + overload.max(0.0))
}

/// The mean time until every attempt within one hold time is lost. TCP first waits `round_trip`,
/// and twice as long after each loss.
///
/// It is infinite without overload, and NaN unless both times are positive and the hold time is one
/// that BGP can have.
pub fn mean_time_to_flap(overload: f64, round_trip: f64, hold_time: f64) -> f64 {
    if !(round_trip > 0.0 && hold_time > 0.0 && hold_time <= u16::MAX.into()) {
        return f64::NAN;
    }
    let segment = Segment::sent(overload, round_trip, hold_time);
    (round_trip * (1.0 - segment.all_lost) + segment.waited) / segment.all_lost
}

/// The mean time until an OSPF adjacency ends. Hellos are jittered, and the dead interval is four
/// times `hello`.
pub fn ospf_time_to_flap(overload: f64, hello: f64) -> f64 {
    let p = loss(overload);
    let terms = [2.0 / p.powi(3), 2.0 / p.powi(2), (p + 2.0) / p, 1.0];
    hello * terms.iter().sum::<f64>() / (1.0 + p)
}

/// The mean time until a hello gets through again.
pub fn ospf_time_to_recover(overload: f64, hello: f64) -> f64 {
    hello / (1.0 - loss(overload))
}

/// The timers that pace a BGP speaker's attempts to connect.
#[derive(Clone, Copy, Debug)]
pub struct Timers<'a> {
    /// The pause after a session or an attempt has failed.
    pub start: f64,
    /// How long an attempt to connect lasts.
    pub connect_retry: f64,
    /// When in each attempt a SYN is sent.
    pub syns: &'a [f64],
    /// How long an OPEN is waited for.
    pub hold_time: f64,
}

impl Timers<'_> {
    /// Those of the paper.
    pub const PUBLISHED: Timers<'static> = Timers {
        start: 60.0,
        connect_retry: 120.0,
        syns: &[0.0, 6.0, 30.0],
        hold_time: 180.0,
    };
}

/// Which way the overloaded queue runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Congested {
    /// The SYN and the handshake's last ACK must cross it.
    ClientToServer,
    /// Only the SYN-ACK must.
    ServerToClient,
}

/// The mean time until a BGP session is established again: the handshake, and then an OPEN, must
/// cross the queue.
///
/// The paper's state diagrams were not at hand, so this chain is rebuilt from its description. It
/// takes each segment of the handshake to be repeated as the SYN is, and any failure to lead back to
/// the start timer. It gives up to 4% less than the published figures from server to client, and
/// up to 24% less the other way.
pub fn mean_time_to_recover(overload: f64, round_trip: f64, timers: Timers, way: Congested) -> f64 {
    if !(round_trip > 0.0 && timers.hold_time > 0.0 && timers.hold_time <= u16::MAX.into()) {
        return f64::NAN;
    }
    let p = loss(overload);
    let chances = (timers.syns.iter().zip(0..)).map(|(at, lost)| (at, p.powi(lost) * (1.0 - p)));
    let crosses: f64 = chances.clone().map(|(_, chance)| chance).sum();
    let delay = chances.map(|(at, chance)| at * chance).sum::<f64>() / crosses;
    let segments = match way {
        Congested::ClientToServer => 2,
        Congested::ServerToClient => 1,
    };
    let failed_attempts = crosses.powi(-segments) - 1.0;
    let handshake = failed_attempts * (timers.connect_retry + timers.start)
        + f64::from(segments) * delay
        + round_trip;
    let open = Segment::sent(overload, 3.0 * round_trip, timers.hold_time);
    (timers.start + handshake + open.waited + round_trip) / (1.0 - open.all_lost)
}

/// A TCP segment that is repeated until it arrives, or until a time limit.
struct Segment {
    /// The chance that it never does.
    all_lost: f64,
    /// The mean time spent waiting to repeat it.
    waited: f64,
}

impl Segment {
    fn sent(overload: f64, first_wait: f64, limit: f64) -> Self {
        let (mut left, mut wait) = (limit, first_wait.min(LONGEST_WAIT));
        let (mut all_lost, mut waited) = (1.0, 0.0);
        while left > 0.0 {
            all_lost *= loss(overload);
            waited += all_lost * wait.min(left);
            left -= wait;
            wait = (2.0 * wait).min(LONGEST_WAIT);
        }
        Self { all_lost, waited }
    }
}

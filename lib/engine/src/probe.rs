//! Judging by echoes whether a neighbor forwards.
//!
//! Silence through the neighbor proves nothing alone, since the targets may be down. It counts only
//! while one of them answers through a witness: another neighbor's gateway. Silence is counted in
//! echoes sent and not in time, so a stall of the caller's is never taken for it.

use std::net::IpAddr;
use std::num::NonZeroU8;
use std::time::{Duration, Instant};

use crate::nexthop::Gateway;

const MOST_DOUBLINGS: u32 = 5;
/// A failure this soon after a return is a relapse.
const RELAPSE: Duration = Duration::from_secs(600);

/// How a neighbor is probed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    /// Between two echoes on a lane.
    pub interval: Duration,
    /// So many unanswered in a row are silence.
    pub multiplier: NonZeroU8,
    /// How long it must answer again after a first failure.
    pub hold_down: Duration,
}

/// One target, through one gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Lane {
    /// Where the echoes go.
    pub target: IpAddr,
    /// Where they go first.
    pub gateway: Gateway,
    /// The gateway is another neighbor's.
    pub is_witness: bool,
}

/// What the echoes say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Nothing yet.
    Unknown,
    /// A target answers through the neighbor.
    Answering,
    /// None does, and none answers through a witness either.
    Unproven,
    /// It has been found to forward nothing. It was last heard through at this time.
    Failed(Instant),
    /// It answers again, and is trusted at this time if that lasts.
    HeldDown(Instant),
}

impl Verdict {
    /// Whether its routes are to be the last resort.
    pub fn is_avoided(self) -> bool {
        matches!(self, Self::Failed(_) | Self::HeldDown(_))
    }
}

/// Echoes are known by when they were sent.
struct Line {
    lane: Lane,
    /// Those since the last answer, and the first of them.
    unanswered: u32,
    first_unanswered: Option<Instant>,
    /// The first and the latest that were answered since it was last silent.
    answered: Option<(Instant, Instant)>,
}

/// The echoes for one neighbor.
pub struct Watch {
    timers: Timers,
    lines: Vec<Line>,
    verdict: Verdict,
    doublings: u32,
    returned: Option<Instant>,
}

impl Watch {
    /// With no lanes. One that `has_failed` must answer for its hold-down first.
    pub fn new(timers: Timers, has_failed: bool, now: Instant) -> Self {
        let verdict = if has_failed {
            Verdict::Failed(now)
        } else {
            Verdict::Unknown
        };
        Self {
            timers,
            lines: Vec::new(),
            verdict,
            doublings: 0,
            returned: None,
        }
    }

    /// What is known of a lane that stays is kept.
    pub fn configure(&mut self, timers: Timers, lanes: impl IntoIterator<Item = Lane>) {
        let mut old = std::mem::take(&mut self.lines);
        let line = |lane| match old.iter().position(|it| it.lane == lane) {
            Some(place) => old.swap_remove(place),
            None => Line {
                lane,
                unanswered: 0,
                first_unanswered: None,
                answered: None,
            },
        };
        (self.timers, self.lines) = (timers, lanes.into_iter().map(line).collect());
    }

    /// An echo that was sent at `sent` has come back.
    pub fn note_answer(&mut self, lane: Lane, sent: Instant) {
        for line in self.lines.iter_mut().filter(|it| it.lane == lane) {
            let (first, latest) = line.answered.unwrap_or((sent, sent));
            (line.unanswered, line.first_unanswered) = (0, None);
            line.answered = Some((first, latest.max(sent)));
        }
    }

    /// To be called once in each interval. `send` returns whether the echo has left.
    pub fn tick(&mut self, now: Instant, mut send: impl FnMut(Lane) -> bool) -> Verdict {
        let multiplier = u32::from(self.timers.multiplier.get());
        for line in self
            .lines
            .iter_mut()
            .filter(|it| it.unanswered >= multiplier)
        {
            line.answered = None;
        }
        self.judge(now, multiplier);
        for line in self.lines.iter_mut().filter(|it| send(it.lane)) {
            line.unanswered = line.unanswered.saturating_add(1);
            line.first_unanswered.get_or_insert(now);
        }
        self.verdict
    }

    fn judge(&mut self, now: Instant, multiplier: u32) {
        let own = || self.lines.iter().filter(|it| !it.lane.is_witness);
        let witnesses = || self.lines.iter().filter(|it| it.lane.is_witness);
        let is_answering = own().any(|it| it.answered.is_some());
        let silent_since = (own().all(|it| it.unanswered >= multiplier))
            .then(|| own().filter_map(|it| it.first_unanswered).max())
            .flatten();
        // A target that goes or comes back is seen a moment sooner by the shorter way. So a witness must
        // have answered for as long as silence takes, and to an echo that left well after it began.
        let testifies = |line: &Line, since: Instant| {
            own().any(|it| it.lane.target == line.lane.target)
                && line.answered.is_some_and(|(first, latest)| {
                    first + self.timers.interval * multiplier <= now
                        && latest >= since + self.timers.interval
                })
        };
        let is_only_way =
            witnesses().count() > 0 && witnesses().all(|it| it.unanswered >= multiplier);

        self.verdict = match (self.verdict, silent_since) {
            (Verdict::Failed(_), _) if is_answering => {
                Verdict::HeldDown(now + self.timers.hold_down * (1 << self.doublings))
            }
            (Verdict::HeldDown(until), _) if is_answering && (now >= until || is_only_way) => {
                self.returned = Some(now);
                Verdict::Answering
            }
            (Verdict::HeldDown(_), _) if !is_answering => Verdict::Failed(now),
            (held @ (Verdict::Failed(_) | Verdict::HeldDown(_)), _) => held,
            _ if is_answering => Verdict::Answering,
            (_, Some(since)) if witnesses().any(|it| testifies(it, since)) => {
                let is_relapse = self
                    .returned
                    .is_some_and(|returned| now < returned + RELAPSE);
                self.doublings = if is_relapse {
                    MOST_DOUBLINGS.min(self.doublings + 1)
                } else {
                    0
                };
                Verdict::Failed(since)
            }
            (_, Some(_)) => Verdict::Unproven,
            (_, None) => Verdict::Unknown,
        };
    }
}

//! Following one RTR cache, from connection to connection.
//!
//! Every connection starts with the whole set, so nothing depends on what a cache remembers. The
//! router still hears only of differences.
//!
//! Some old caches hang up on a version that they do not know, but so does any cache that is
//! restarting. Falling back from version 2 loses the ASPAs. So a hang-up must repeat before it
//! counts, and while a version is in use on that evidence alone, newer ones are tried beside it.

use std::time::Duration;

use smart_default::SmartDefault;
use tokio::time::sleep;

use super::connection::{Connection, Failure};
use super::pdu::{ErrorCode, NEWEST_VERSION, Timers};
use super::{Event, Reporter};
use crate::config::{CacheAddress, CacheTimers};

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const LONGEST_PAUSE_BETWEEN_PROBES: Duration = Duration::from_secs(600);
/// Hang-ups in a row that count as a refusal of the version, and the same for a version that the
/// cache has spoken before. The latter take about two minutes.
const HANG_UPS: u32 = 2;
const HANG_UPS_IF_SPOKEN: u32 = 9;

/// Which version to offer next.
#[derive(SmartDefault)]
struct Negotiation {
    #[default(NEWEST_VERSION)]
    version: u8,
    /// The last one that the cache has answered in.
    spoken: Option<u8>,
    hang_ups: u32,
    /// It is not the newest, and only hang-ups say that it must be.
    is_guess: bool,
}

impl Negotiation {
    fn start_over(&mut self) {
        (self.version, self.hang_ups, self.is_guess) = (NEWEST_VERSION, 0, false);
    }

    /// The cache has not answered in any version. Returns whether there is now an older one to try.
    fn fall_back(&mut self, failure: &Failure) -> bool {
        let older = match failure {
            Failure::Reported(report, version) if report.code == ErrorCode::UNSUPPORTED_VERSION => {
                self.version.checked_sub(1).map(|older| older.min(*version))
            }
            _ if failure.is_hang_up() => {
                self.hang_ups += 1;
                let needed = match self.spoken {
                    Some(spoken) if spoken == self.version => HANG_UPS_IF_SPOKEN,
                    _ => HANG_UPS,
                };
                if self.hang_ups < needed {
                    return false;
                }
                self.is_guess = true;
                self.version.checked_sub(1)
            }
            _ => None,
        };
        match older {
            Some(older) => (self.version, self.hang_ups) = (older, 0),
            None => self.start_over(),
        }
        older.is_some()
    }
}

/// `ours` stand in for the cache's own intervals.
pub async fn follow(address: CacheAddress, ours: CacheTimers, reporter: Reporter) {
    let mut negotiation = Negotiation::default();
    let (mut timers, mut pause) = (Timers::DEFAULT, FIRST_PAUSE);
    loop {
        let failure = match Connection::open(&address, negotiation.version).await {
            Ok(mut connection) => {
                let failure = tokio::select! {
                    Err(failure) = connection.run(ours, &reporter) => failure,
                    newer = probe(&address, negotiation.version), if negotiation.is_guess => {
                        (negotiation.version, negotiation.spoken) = (newer, Some(newer));
                        negotiation.is_guess = newer < NEWEST_VERSION;
                        continue;
                    }
                };
                connection.complain(&failure).await;
                if let Some(version) = connection.agreed_version() {
                    (negotiation.spoken, timers) = (Some(version), connection.timers);
                    negotiation.start_over();
                } else if negotiation.fall_back(&failure) {
                    continue;
                }
                // A cache that fails soon after every transfer gets the longer pauses too.
                if connection.opened.elapsed() > LONGEST_PAUSE {
                    pause = FIRST_PAUSE;
                }
                failure
            }
            Err(failure) => {
                negotiation.start_over();
                failure
            }
        };
        reporter
            .send(match failure.is_fatal() {
                true => Event::Discredited(failure.to_string()),
                false => Event::Failed(failure.to_string()),
            })
            .await;
        sleep(pause).await;
        let theirs = Duration::from_secs(timers.retry.into()).min(LONGEST_PAUSE);
        pause = (pause * 2).min(ours.retry.unwrap_or(theirs));
    }
}

/// Waits until the cache answers in a version above `current`, and returns that.
async fn probe(address: &CacheAddress, current: u8) -> u8 {
    let mut pause = 2 * FIRST_PAUSE;
    loop {
        sleep(pause).await;
        for version in (current + 1..=NEWEST_VERSION).rev() {
            if let Ok(connection) = Connection::open(address, version).await
                && let Some(agreed) = connection
                    .try_version()
                    .await
                    .filter(|&agreed| agreed > current)
            {
                return agreed;
            }
        }
        pause = LONGEST_PAUSE_BETWEEN_PROBES.min(2 * pause);
    }
}

//! Writes the rank file, unless that would replace a good rank by a worse one.

use std::fmt;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use ipnet::IpNet;
use pbgp_ranking::{Header, Metric, Rank, Sampling};

use super::config::RankConfig;
use super::review::Review;
use super::window::{self, Window};
use crate::table::load_pins;

pub struct Publisher {
    config: RankConfig,
    sampling: Option<Sampling>,
    pins: Vec<IpNet>,
    fresh: Fresh,
    written: Instant,
    pub review: Review,
}

/// The matched traffic since the rank was last written.
#[derive(Clone, Copy, Default)]
struct Fresh {
    samples: u64,
    bytes: u64,
}

/// Why the rank on disk is kept.
#[derive(Debug, PartialEq)]
enum Lull {
    FewSamples { seen: u64, needed: u64 },
    LittleTraffic { share: f64 },
    EmptyInterval,
}

impl Publisher {
    pub fn new(config: RankConfig, sampling: Option<Sampling>) -> Result<Self> {
        if let (Some(folder), Some(name)) = (config.file.parent(), config.file.file_name()) {
            pbgp_files::remove_drafts(&Path::new(".").join(folder), |it| {
                it == name.to_string_lossy()
            });
        }
        Ok(Self {
            pins: config
                .pins
                .as_deref()
                .map(load_pins)
                .transpose()?
                .unwrap_or_default(),
            config,
            sampling,
            fresh: Fresh::default(),
            written: Instant::now(),
            review: Review::default(),
        })
    }

    pub fn pins(&self) -> &[IpNet] {
        &self.pins
    }

    pub fn note(&mut self, samples: u64, bytes: u64) {
        self.fresh.samples += samples;
        self.fresh.bytes = self.fresh.bytes.saturating_add(bytes);
    }

    /// Returns whether a new rank was written.
    pub fn publish(&mut self, window: &Window, now: SystemTime) -> bool {
        match self.config.pins.as_deref().map(load_pins) {
            Some(Ok(pins)) => self.pins = pins,
            Some(Err(error)) => tracing::warn!("{error}; keeping the previous pins"),
            None => {}
        }
        let mut rank = window.rank(now);
        let standing = Rank::load(&self.config.file)
            .ok()
            .filter(|rank| !rank.is_empty());
        let name = self.config.file.display();
        let lull = match &standing {
            _ if rank.is_empty() => Some(Lull::EmptyInterval),
            Some(standing) => self.lull(standing, self.written.elapsed(), now),
            None => None,
        };
        if let Some(lull) = lull {
            match standing {
                Some(standing) => {
                    tracing::warn!("keeping {name} as it is: {lull}");
                    self.repin(&standing);
                }
                None => tracing::warn!("no rank to write yet: {lull}"),
            }
            return false;
        }

        rank.header.sampling = self.sampling;
        rank.header.expires = rank
            .header
            .measured_to
            .map(|end| end + self.config.valid_for);
        let rank = rank.with_pins(&self.pins);
        let saved = self.save(&rank);
        if saved {
            let (size, samples) = (rank.len(), self.fresh.samples);
            tracing::info!("wrote {name}: {size} prefixes, after {samples} new samples");
            if let Some(verdict) = standing.and_then(|it| self.review.judge(&it)) {
                tracing::info!("{verdict}");
            }
            (self.fresh, self.review) = Default::default();
            self.written = Instant::now();
        }
        saved
    }

    /// A router that carries nothing still sends keepalives, so silence is relative.
    fn lull(&self, standing: &Rank, elapsed: Duration, now: SystemTime) -> Option<Lull> {
        let (seen, needed) = (self.fresh.samples, self.config.min_samples.max(1));
        if seen < needed {
            return Some(Lull::FewSamples { seen, needed });
        }
        let measured_for = window::seconds([standing].into_iter()).max(1.0);
        let usual = standing.total(Metric::Bytes) as f64 / measured_for;
        let share = self.fresh.bytes as f64 / elapsed.as_secs_f64() / usual;
        // Without an end to this, one flood would make all later traffic look like silence.
        let in_force = standing
            .header
            .expires
            .is_some_and(|expires| now <= expires);
        (in_force && standing.header.measured_from.is_some() && share < self.config.min_traffic)
            .then_some(Lull::LittleTraffic { share })
    }

    /// Changed pins take effect even when the counts and the expiry must stay.
    fn repin(&self, standing: &Rank) {
        let pinned = standing.header.pinned;
        let unchanged = standing.prefixes().get(..pinned) == Some(&self.pins);
        // With no counts, the order could not be restored from under the old pins.
        let by = standing.header.ranked_by;
        let counted = standing
            .entries()
            .skip(pinned)
            .all(|entry| entry.count(by).is_some());
        if unchanged || !counted || self.config.pins.is_none() {
            return;
        }
        let header = Header {
            pinned: 0,
            ..standing.header.clone()
        };
        let entries = standing.entries().filter(|entry| entry.count(by).is_some());
        if self.save(&Rank::by_traffic(header, entries.collect()).with_pins(&self.pins)) {
            tracing::info!("changed only the pins of {}", self.config.file.display());
        }
    }

    fn save(&self, rank: &Rank) -> bool {
        let saved = rank.save(&self.config.file);
        saved
            .inspect_err(|error| tracing::error!("cannot write {error}; the previous rank stays"))
            .is_ok()
    }
}

impl fmt::Display for Lull {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::FewSamples { seen, needed } => {
                write!(
                    f,
                    "{seen} new samples have matched, and rank.min-samples asks for {needed}"
                )
            }
            Self::LittleTraffic { share } => {
                let percent = share * 100.0;
                write!(
                    f,
                    "traffic is at {percent:.2}% of the rank's, which is under rank.min-traffic"
                )
            }
            Self::EmptyInterval => f.write_str("no traffic has matched in the measuring interval"),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use pbgp_ranking::Entry;

    use super::*;
    use crate::service::config::Config;

    #[test]
    fn a_trickle_replaces_only_an_expired_rank_and_silence_none() {
        let text = "rank.file = 'rank.tsv'\ncapture.interfaces = ['eth0']";
        let config = Config::parse(text, Path::new("/nonexistent")).unwrap();
        let hours = |hours| UNIX_EPOCH + Duration::from_hours(hours);
        let header = Header {
            measured_from: Some(hours(0)),
            measured_to: Some(hours(24)),
            expires: Some(hours(100)),
            ..Header::default()
        };
        let entry = Entry::counted("10.0.0.0/8".parse().unwrap(), 24 * 3600 * 1000, 1);
        let standing = Rank::by_traffic(header, vec![entry]);
        let lull = |samples, bytes_a_second: u64, now| {
            let mut publisher = Publisher::new(config.rank.clone(), None).unwrap();
            publisher.note(samples, bytes_a_second * 3600);
            publisher.lull(&standing, Duration::from_hours(1), hours(now))
        };
        assert_eq!(lull(100, 11, 25), None);
        assert_eq!(lull(100, 5, 25), Some(Lull::LittleTraffic { share: 0.005 }));
        assert_eq!(lull(100, 5, 101), None);
        assert_eq!(
            lull(99, 1000, 101),
            Some(Lull::FewSamples {
                seen: 99,
                needed: 100
            })
        );
    }
}

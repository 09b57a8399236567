//! Predictive reroute: guessing from the first withdrawals of a [burst] what has failed beyond a
//! neighbor, and which of its other prefixes will follow (after SWIFT, by Holterbach et al.).
//!
//! This keeps the guesses and their accounts. The FIB finds the detours, and nothing else knows of them.

mod account;
mod burst;
mod evidence;
mod settings;
mod suspect;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

pub use account::Prediction;
pub use settings::{PredictionConfig, PredictionTuning};
pub use suspect::Suspect;

use crate::bfd::HoldDown;
use crate::rank::{Portion, RankedQueue};
use crate::rib::{AttributesId, Rib, SourceId, Word};
use crate::store::{Bitset, IdMap, Prefix, PrefixId};
use burst::Burst;
use evidence::Guess;
use smart_default::SmartDefault;

/// Each makes every decision dearer.
const MOST_AT_ONCE: usize = 4;
/// A neighbor whose guess has moved more than this part needlessly is not guessed about for a while.
const TOLERATED: f64 = 0.01;

struct Ongoing {
    serial: u32,
    source: SourceId,
    guess: Guess,
    /// The prefixes that the neighbor has spoken of since the first guess.
    spoken: Bitset,
    account: Prediction,
}

/// A prefix that has a detour.
#[derive(Clone, Copy)]
struct Mark {
    /// That of its guess, which may have ended.
    serial: u32,
    /// In milliseconds since the burst began.
    since: u32,
}

/// How soon a neighbor may be guessed about again.
#[derive(Default)]
struct Standing {
    until: Option<Instant>,
    mistakes: HoldDown,
}

#[derive(SmartDefault)]
pub(crate) struct Predictor {
    config: Option<PredictionConfig>,
    #[default(PredictionTuning::LIVE)]
    tuning: PredictionTuning,
    now: Option<Instant>,
    /// By source id.
    bursts: BTreeMap<usize, Burst>,
    /// The sources whose bursts want a guess.
    to_guess: Bitset,
    ongoing: Vec<Ongoing>,
    last_serial: u32,
    standings: BTreeMap<IpAddr, Standing>,
    marks: IdMap<Prefix, Mark>,
    /// The pass that follows each change of a guess, and how far it has come.
    to_check: RankedQueue,
    checked: usize,
    /// For the caller to take: each as it first moves a prefix, and when it has ended.
    pub reports: Vec<Prediction>,
}

impl Predictor {
    pub fn configure(
        &mut self,
        config: Option<PredictionConfig>,
        tuning: PredictionTuning,
        rib: &Rib,
    ) {
        if config != self.config {
            self.end_where(|_| true, rib);
            (self.bursts, self.standings) = Default::default();
        }
        (self.config, self.tuning) = (config, tuning);
    }

    pub fn is_on(&self) -> bool {
        self.config.is_some()
    }

    pub fn moves_traffic(&self) -> bool {
        self.config.is_some_and(|it| !it.only_reports)
    }

    /// Whether any prefix may have a detour, or be due one.
    #[inline]
    pub fn is_active(&self) -> bool {
        !self.ongoing.is_empty() || !self.to_check.is_empty()
    }

    /// Those that have moved something so far.
    pub fn predictions(&self) -> impl Iterator<Item = &Prediction> {
        (self.ongoing.iter().map(|it| &it.account)).filter(|it| it.moved.prefixes > 0)
    }

    /// Whether the announcements of `source` matter, and not only its withdrawals.
    pub fn is_listening_to(&self, source: SourceId) -> bool {
        (self.bursts.get(&source.index())).is_some_and(|it| Some(it.end(&self.tuning)) > self.now)
    }

    /// Brings the time, and ends the guesses whose time is up. Returns whether there were any.
    pub fn run_timers(&mut self, now: Instant, rib: &Rib) -> bool {
        self.now = Some(now);
        let before = self.ongoing.len();
        while let Some(over) = self
            .ongoing
            .iter()
            .find(|it| self.end_of(it) <= now)
            .map(|it| it.source)
        {
            self.end_where(|source| source == over, rib);
        }
        self.ongoing.len() < before
    }

    fn end_of(&self, it: &Ongoing) -> Instant {
        let burst = self.bursts.get(&it.source.index());
        let latest = it.account.began + self.tuning.longest;
        burst.map_or(latest, |burst| burst.end(&self.tuning).min(latest))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.ongoing.iter().map(|it| self.end_of(it)).min()
    }

    /// Takes what one UPDATE has said. `on_release` is told each prefix whose detour that ends.
    pub fn hear(
        &mut self,
        source: SourceId,
        words: &[Word],
        rib: &Rib,
        mut on_release: impl FnMut(PrefixId),
    ) {
        let Some(now) = self.now.filter(|_| !words.is_empty()) else {
            return;
        };
        if !self.is_listening_to(source) {
            self.bursts.remove(&source.index());
        }
        let standing = self.standings.get(&rib.sources()[source].peering.address);
        if standing.is_some_and(|it| it.until > Some(now)) {
            return;
        }
        let burst =
            (self.bursts.entry(source.index())).or_insert_with(|| Burst::new(now, &self.tuning));
        burst.hear(words, now, rib, &self.tuning);
        if burst.wants_guess() {
            self.to_guess.insert(source.index());
        }
        let Some(Ongoing {
            serial,
            guess,
            spoken,
            account,
            ..
        }) = self.ongoing.iter_mut().find(|it| it.source == source)
        else {
            return;
        };
        account.withdrawals = burst.withdrawals;
        for word in words {
            spoken.insert(word.prefix.index());
            let Some(mark) = self
                .marks
                .get(word.prefix)
                .filter(|it| it.serial == *serial)
            else {
                continue;
            };
            self.marks.set(word.prefix, None);
            on_release(word.prefix);
            if word.new.is_none_or(|set| !crosses(set, guess, rib)) {
                let share = rib.rank().share_of(word.prefix);
                let saved =
                    (now - account.began).saturating_sub(Duration::from_millis(mark.since.into()));
                account.confirmed.add(share);
                account.saved_by_share += saved.mul_f64(share);
                account.saved_by_prefix += saved;
            }
        }
    }

    /// The session has ended, and its traffic moves in any case.
    pub fn close(&mut self, source: SourceId, rib: &Rib) {
        self.end_where(|other| other == source, rib);
        self.bursts.remove(&source.index());
    }

    fn end_where(&mut self, is_over: impl Fn(SourceId) -> bool, rib: &Rib) {
        let Some(now) = self.now else { return };
        let ended = Vec::from_iter(self.ongoing.extract_if(.., |it| is_over(it.source)));
        for Ongoing {
            source,
            mut account,
            ..
        } in ended
        {
            self.bursts.remove(&source.index());
            if account.moved.prefixes == 0 {
                continue;
            }
            let (needless, standing) = (
                account.needless(),
                self.standings.entry(account.neighbor).or_default(),
            );
            let was_wrong = rib.sources()[source].is_alive()
                && needless.prefixes > account.confirmed.prefixes
                && breadth(needless, rib) > TOLERATED;
            if was_wrong {
                standing.until =
                    Some(now + standing.mistakes.after_failure(self.tuning.hold_off, now));
            } else if breadth(account.moved, rib) > TOLERATED {
                standing.until = Some(now + self.tuning.rest);
            }
            account.ended_after = Some(now - account.began);
            self.reports.push(account);
            self.start_pass(rib);
        }
    }

    /// Makes or refines the guess about one burst that has grown. Returns whether there was one.
    pub fn guess(&mut self, rib: &Rib) -> bool {
        let Some(source) = self.to_guess.pop_first().map(SourceId::new) else {
            return false;
        };
        let (Some(burst), Some(config), Some(now)) =
            (self.bursts.get_mut(&source.index()), self.config, self.now)
        else {
            return true;
        };
        let place = self.ongoing.iter().position(|it| it.source == source);
        let present = place
            .map(|it| self.ongoing[it].guess.clone())
            .unwrap_or_default();
        let guess = burst.guess(source, &present, rib);
        if guess == present || (place.is_none() && self.ongoing.len() == MOST_AT_ONCE) {
            return true;
        }
        let place = place.unwrap_or_else(|| {
            let account = Prediction {
                neighbor: rib.sources()[source].peering.address,
                suspects: Vec::new(),
                began: burst.began,
                guessed_after: now - burst.began,
                ended_after: None,
                withdrawals: burst.withdrawals,
                only_reported: config.only_reports,
                moved: Portion::default(),
                confirmed: Portion::default(),
                saved_by_share: Duration::ZERO,
                saved_by_prefix: Duration::ZERO,
            };
            self.last_serial = self.last_serial.wrapping_add(1);
            self.ongoing.push(Ongoing {
                serial: self.last_serial,
                source,
                guess: Guess::new(),
                spoken: Bitset::default(),
                account,
            });
            self.ongoing.len() - 1
        });
        if !guess.is_empty() {
            self.ongoing[place].account.suspects = guess.to_vec();
        }
        self.ongoing[place].guess = guess;
        self.start_pass(rib);
        true
    }

    fn start_pass(&mut self, rib: &Rib) {
        (self.to_check, self.checked) = Default::default();
        self.to_check.push_all(rib.table().ids(), rib.rank());
    }

    /// The next prefix of the pass. `backlog` is the decisions and writes that wait.
    pub fn next_to_check(&mut self, backlog: usize, rib: &Rib) -> Option<PrefixId> {
        let is_light = self.checked >= self.tuning.heavy_prefixes;
        // The pass that ends all detours waits for nothing.
        if is_light && backlog >= self.tuning.writes_ahead && !self.ongoing.is_empty() {
            return None;
        }
        self.checked += 1;
        self.to_check.pop(rib.order())
    }

    /// Frees the marks, once it is not [active](Self::is_active).
    pub fn forget_marks(&mut self) {
        self.marks = IdMap::default();
    }

    /// The neighbors whose path to `id` is expected to go.
    #[inline]
    pub fn doubted(&self, id: PrefixId, rib: &Rib) -> impl Iterator<Item = SourceId> {
        let is_doubted = move |it: &&Ongoing| {
            let mut own = rib.table()[id]
                .paths
                .iter()
                .filter(|path| path.source == it.source);
            !it.guess.is_empty()
                && !it.spoken.contains(id.index())
                && own.any(|path| crosses(path.attributes, &it.guess, rib))
        };
        self.ongoing.iter().filter(is_doubted).map(|it| it.source)
    }

    /// Whether a path with the attributes `set` avoids every suspect.
    pub fn is_clear(&self, set: AttributesId, rib: &Rib) -> bool {
        self.ongoing.iter().all(|it| !crosses(set, &it.guess, rib))
    }

    /// Books that `id` wants a detour from the path of `source`, or none. Returns whether it has one now.
    pub fn book(&mut self, id: PrefixId, source: Option<SourceId>, rib: &Rib) -> bool {
        let old = self.marks.set(id, None);
        let place = self.ongoing.iter().position(|it| Some(it.source) == source);
        let (Some(place), Some(config), Some(now)) = (place, self.config, self.now) else {
            return false;
        };
        let serial = self.ongoing[place].serial;
        if old.is_some_and(|it| it.serial == serial) {
            self.marks.set(id, old);
            return true;
        }
        let (share, mut total) = (rib.rank().share_of(id), Portion::default());
        for Portion { prefixes, share } in self.ongoing.iter().map(|it| it.account.moved) {
            (total.prefixes, total.share) = (total.prefixes + prefixes, total.share + share);
        }
        total.add(share);
        if !config.max_share.covers(breadth(total, rib)) {
            return false;
        }
        let account = &mut self.ongoing[place].account;
        account.moved.add(share);
        if account.moved.prefixes == 1 {
            self.reports.push(account.clone());
        }
        let since = (now - account.began).as_millis() as u32;
        self.marks.set(id, Some(Mark { serial, since }));
        true
    }
}

fn crosses(set: AttributesId, guess: &Guess, rib: &Rib) -> bool {
    let path = rib.encoded(set).as_path();
    guess.iter().any(|suspect| suspect.is_on(&path))
}

/// The greater of its parts of the traffic and of the prefixes.
fn breadth(portion: Portion, rib: &Rib) -> f64 {
    (portion.share).max(portion.prefixes as f64 / rib.table().len().max(1) as f64)
}

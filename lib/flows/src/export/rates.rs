//! Which sampling rate applies to a record.
//!
//! Options data ties a rate to a sampler, an interface, a template or the whole exporter, and often
//! comes late, or under another port or source id than the data. So each known rate is graded by how
//! well it fits a record. An exact fit is used at once. Otherwise the record is held for a while in
//! case a better one comes, and then takes the best there is. One sampler never gets another's rate.

use std::collections::VecDeque;
use std::fmt;
use std::mem::{Discriminant, discriminant};
use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use super::cache::Cache;
use super::record::Record;
use super::sets::Stream;
use super::templates::Element;
use super::{ExporterRule, Flow, Warning};

const MAX_HELD: usize = 1 << 18;
/// No router samples more thinly.
const MOST_BELIEVED: f64 = (1 << 20) as f64;

/// How many packets each sampled one stands for: at least 1, and not always whole.
#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize)]
#[serde(try_from = "f64")]
pub struct Rate(f64);

/// A number that is no [`Rate`].
#[derive(Debug, thiserror::Error)]
#[error("a sampling rate is a number from 1 to 4294967295, such as 1000 for one packet in 1,000")]
pub struct BadRate;

impl Rate {
    pub(crate) fn new(rate: f64) -> Option<Self> {
        (1.0..=u32::MAX.into())
            .contains(&rate)
            .then_some(Self(rate))
    }

    /// Itself if a router could sample so. Some write the number with its bytes swapped.
    pub(crate) fn believed(self) -> Option<Self> {
        let swapped = Self::new((self.0 as u32).swap_bytes().into());
        [Some(self), swapped]
            .into_iter()
            .flatten()
            .find(|it| it.0 <= MOST_BELIEVED)
    }

    pub(crate) fn scale(self, count: u64) -> u64 {
        if self.0.fract() == 0.0 {
            count.saturating_mul(self.0 as u64)
        } else {
            (count as f64 * self.0).round() as u64
        }
    }
}

impl TryFrom<f64> for Rate {
    type Error = BadRate;

    fn try_from(rate: f64) -> Result<Self, BadRate> {
        Self::new(rate).ok_or(BadRate)
    }
}

impl FromStr for Rate {
    type Err = BadRate;

    fn from_str(text: &str) -> Result<Self, BadRate> {
        text.parse().ok().and_then(Self::new).ok_or(BadRate)
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "1 in {}", self.0)
    }
}

/// What a rate is said to be the rate of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Scope {
    Sampler(u64),
    Interface(u64),
    Template(u64),
    Everything,
}

/// The scopes that a record lies in.
#[derive(Clone, Copy)]
pub(super) struct Subject {
    stream: Stream,
    /// The narrowest first.
    scopes: [Option<Scope>; 6],
}

impl Subject {
    pub fn new(stream: Stream, template: u16, record: &Record) -> Self {
        let scopes = [
            record.number(Element::SelectorId).map(Scope::Sampler),
            record.number(Element::SamplerId).map(Scope::Sampler),
            record.number(Element::Interface).map(Scope::Interface),
            record
                .number(Element::OutputInterface)
                .map(Scope::Interface),
            Some(Scope::Template(template.into())),
            Some(Scope::Everything),
        ];
        Self { stream, scopes }
    }

    /// Exporters that do not number their samplers send the field as zero.
    fn names_sampler(&self) -> bool {
        let mut scopes = self.scopes.iter().flatten();
        scopes.any(|scope| matches!(scope, Scope::Sampler(1..)))
    }
}

/// How far a rate is from being certainly a record's own; the smallest wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Distance {
    /// The place among the subject's scopes.
    scope: usize,
    other_domain: bool,
    other_port: bool,
}

#[derive(Clone, Copy)]
enum Fit {
    Exact(Rate),
    Likely(Distance, Rate),
    Unknown,
}

struct Held {
    subject: Subject,
    flow: Flow,
    arrived: Duration,
    until: Duration,
    fit: Fit,
}

pub(super) struct Rates {
    rules: Vec<ExporterRule>,
    patience: Duration,
    known: Cache<(Stream, Scope), Rate>,
    /// The exporter that has just sent a rate for a new scope.
    news_from: Option<IpAddr>,
    first_heard: Cache<(), Duration>,
    warned: Cache<Discriminant<Warning>, ()>,
    pub warnings: Vec<Warning>,
    held: VecDeque<Held>,
    ready: Vec<(Duration, Flow)>,
    unrated_records: u64,
}

impl Rates {
    pub fn new(mut rules: Vec<ExporterRule>, patience: Duration) -> Self {
        rules.sort_by_key(|rule| std::cmp::Reverse(rule.addresses.prefix_len()));
        Self {
            rules,
            patience,
            known: Cache::default(),
            news_from: None,
            first_heard: Cache::default(),
            warned: Cache::default(),
            warnings: Vec::new(),
            held: VecDeque::new(),
            ready: Vec::new(),
            unrated_records: 0,
        }
    }

    pub fn drain(&mut self) -> impl Iterator<Item = (Duration, Flow)> {
        self.ready.drain(..)
    }

    pub fn unrated_records(&self) -> u64 {
        self.unrated_records
    }

    /// Makes `flow` ready, scaled by the operator's rate, or else by the one `sent`.
    pub fn scale(&mut self, exporter: IpAddr, flow: Flow, sent: Option<Rate>, arrived: Duration) {
        let rate = (self.by_rule(exporter, |rule| rule.rate))
            .or_else(|| self.believe(exporter, sent?))
            .or_else(|| self.by_rule(exporter, |rule| rule.default_rate));
        if rate.is_none() {
            self.unrated_records += 1;
            self.warn(exporter, Warning::NoRate(exporter));
        }
        let scale = |count| rate.map_or(count, |rate| rate.scale(count));
        self.ready.push((
            arrived,
            Flow {
                bytes: scale(flow.bytes),
                packets: scale(flow.packets),
                ..flow
            },
        ));
    }

    fn believe(&mut self, exporter: IpAddr, sent: Rate) -> Option<Rate> {
        let believed = sent.believed();
        match believed {
            Some(rate) if rate == sent => {}
            Some(rate) => self.warn(exporter, Warning::SwappedRate(exporter, sent, rate)),
            None => self.warn(exporter, Warning::AbsurdRate(exporter, sent)),
        }
        believed
    }

    fn warn(&mut self, exporter: IpAddr, warning: Warning) {
        if self.warned.insert(exporter, discriminant(&warning), ()) {
            self.warnings.push(warning);
        }
    }

    /// Whether the operator leaves out what the exporter sends out of this interface.
    pub fn excludes(&self, exporter: IpAddr, interface: u32) -> bool {
        (self.rules.iter()).any(|rule| {
            rule.excluded_interfaces.contains(&interface) && rule.addresses.contains(&exporter)
        })
    }

    /// Scales a record that does not carry its own rate, now or once more is known.
    pub fn scale_by_options(&mut self, subject: Subject, flow: Flow, now: Duration) {
        let exporter = subject.stream.exporter.ip();
        let first_heard = *self.first_heard.get(exporter, &()).unwrap_or(&now);
        self.first_heard.insert(exporter, (), first_heard);
        let held = Held {
            subject,
            flow,
            arrived: now,
            until: first_heard.saturating_add(self.patience),
            fit: self.fit(&subject),
        };
        let overruled = self.by_rule(exporter, |rule| rule.rate).is_some();
        if overruled || matches!(held.fit, Fit::Exact(_)) || now >= held.until {
            return self.release(&held);
        }
        if self.held.len() == MAX_HELD
            && let Some(oldest) = self.held.pop_front()
        {
            self.release(&oldest);
        }
        self.held.push_back(held);
    }

    /// Takes the rate of an options record.
    pub fn learn(&mut self, mut stream: Stream, options: &Record, rate: Rate) {
        if let Some(domain) = options.number(Element::Domain) {
            stream.domain = domain as u32;
        }
        let scope = |element, scope: fn(u64) -> Scope| options.number(element).map(scope);
        let selector = scope(Element::SelectorId, Scope::Sampler);
        let sampler = scope(Element::SamplerId, Scope::Sampler);
        let wider = (scope(Element::Interface, Scope::Interface))
            .or(scope(Element::TemplateId, Scope::Template))
            .or((selector.is_none() && sampler.is_none()).then_some(Scope::Everything));
        let exporter = stream.exporter.ip();
        for scope in [selector, sampler, wider].into_iter().flatten() {
            if self.known.insert(exporter, (stream, scope), rate) {
                self.news_from = Some(exporter);
            }
        }
    }

    /// Gives held records the benefit of what has been learned since the last call.
    pub fn review_held(&mut self) {
        let Some(exporter) = self.news_from.take() else {
            return;
        };
        self.release_where(|rates, held| {
            if held.subject.stream.exporter.ip() == exporter {
                held.fit = match (held.fit, rates.fit(&held.subject)) {
                    // An equally good rate from the record's own time beats a later one.
                    (Fit::Likely(then, _), Fit::Likely(now, _)) if then <= now => held.fit,
                    (_, fit) => fit,
                };
            }
            matches!(held.fit, Fit::Exact(_))
        });
    }

    pub fn expire(&mut self, now: Duration) {
        self.release_where(|_, held| now >= held.until);
    }

    fn release_where(&mut self, mut due: impl FnMut(&Self, &mut Held) -> bool) {
        let mut queue = std::mem::take(&mut self.held);
        queue.retain_mut(|held| {
            let due = due(self, held);
            if due {
                self.release(held);
            }
            !due
        });
        self.held = queue;
    }

    fn release(&mut self, held: &Held) {
        let rate = match held.fit {
            Fit::Exact(rate) | Fit::Likely(_, rate) => Some(rate),
            Fit::Unknown => None,
        };
        let exporter = held.subject.stream.exporter.ip();
        self.scale(exporter, held.flow, rate, held.arrived);
    }

    fn by_rule(&self, exporter: IpAddr, rate: fn(&ExporterRule) -> Option<Rate>) -> Option<Rate> {
        let rules = self.rules.iter();
        rules
            .filter(|rule| rule.addresses.contains(&exporter))
            .find_map(rate)
    }

    fn fit(&self, subject: &Subject) -> Fit {
        let stream = subject.stream;
        let exporter = stream.exporter.ip();
        let certain = if subject.names_sampler() {
            2
        } else {
            subject.scopes.len()
        };
        let mut scopes = subject.scopes[..certain].iter().flatten();
        if let Some(&rate) = scopes.find_map(|&scope| self.known.get(exporter, &(stream, scope))) {
            return Fit::Exact(rate);
        }
        let graded = self.known.entries(exporter).filter_map(|entry| {
            let (&(other, scope), &rate, refreshed) = entry;
            let distance = Distance {
                scope: subject.scopes.iter().position(|&own| own == Some(scope))?,
                other_domain: other.domain != stream.domain,
                other_port: other.exporter != stream.exporter,
            };
            Some((distance, std::cmp::Reverse(refreshed), rate))
        });
        match graded.min_by_key(|&(distance, age, _)| (distance, age)) {
            Some((distance, _, rate)) => Fit::Likely(distance, rate),
            None => self.unanimous(subject),
        }
    }

    /// If all rates that could be the record's agree, it does not matter which one is.
    fn unanimous(&self, subject: &Subject) -> Fit {
        let entries = self.known.entries(subject.stream.exporter.ip());
        let mut rates = entries
            .filter(|((_, scope), ..)| {
                !(subject.names_sampler() && matches!(scope, Scope::Sampler(_)))
            })
            .map(|entry| *entry.1);
        let farthest = Distance {
            scope: usize::MAX,
            other_domain: true,
            other_port: true,
        };
        match rates.next() {
            Some(first) if rates.all(|rate| rate == first) => Fit::Likely(farthest, first),
            _ => Fit::Unknown,
        }
    }
}

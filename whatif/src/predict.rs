//! What predictive reroute would have made of the bursts in MRT logs.

use std::collections::{BTreeMap, HashSet};
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use ipnet::IpNet;
use pbgp_config::Config;
use pbgp_engine::{Input, Prediction, PredictionConfig, PredictionTuning, TrafficCurve};
use pbgp_ranking::mrt::{Event, read_timed_events};
use pbgp_ranking::{CutOff, Rank};

use crate::blame::{Costs, Replay};
use crate::warn;

/// Each that is judged alone takes a router's memory.
const MOST_NEIGHBORS: usize = 128;

pub struct Question<'a> {
    /// Without one, each neighbor is judged alone.
    pub config: Option<&'a Config>,
    pub only: Option<IpAddr>,
    pub rank: Option<&'a Rank>,
}

pub struct Finding {
    /// Of its first withdrawal, since 1970.
    pub time: Duration,
    pub prediction: Prediction,
    /// The prefixes that had a route when it ended.
    pub table: usize,
}

#[derive(Default)]
pub struct Findings {
    pub predictions: Vec<Finding>,
    pub withdrawals: usize,
}

struct Router<'a> {
    replay: Replay<'a>,
    /// The prefixes that have been given a stand-in backup.
    backed_up: HashSet<IpNet>,
}

struct Judge<'a> {
    question: Question<'a>,
    costs: &'a Costs,
    /// By the neighbor that it has alone, if so.
    routers: BTreeMap<Option<IpAddr>, Router<'a>>,
    /// The engines' clock at the beginning of 1970.
    epoch: Instant,
    latest: Duration,
    findings: Findings,
}

/// `files` are table dumps and update logs, in the order of time.
pub fn predict(files: &[PathBuf], question: Question) -> Result<Findings> {
    let costs = Costs::new(Vec::new());
    let mut judge = Judge {
        question,
        costs: &costs,
        routers: BTreeMap::new(),
        epoch: Instant::now(),
        latest: Duration::ZERO,
        findings: Findings::default(),
    };
    for file in files {
        let (before, mut last) = (judge.latest, Duration::ZERO);
        let take = |time: Duration, event: Event| {
            last = last.max(time);
            judge
                .take(time, event)
                .map_err(|error| format!("{error:#}"))
        };
        read_timed_events(pbgp_files::Input::open(file)?, CutOff::Refuse, take)?
            .iter()
            .for_each(warn);
        ensure!(
            last >= before || last.is_zero(),
            "{} ends before the file ahead of it does; give the table first, and then the logs in order",
            file.display()
        );
    }
    match judge.question.only {
        Some(address) if judge.routers.is_empty() => {
            bail!("the files have no route from {address}")
        }
        _ => ensure!(!judge.routers.is_empty(), "the files have no route"),
    }
    judge.latest += PredictionTuning::LIVE.longest;
    Vec::from_iter(judge.routers.keys().copied())
        .into_iter()
        .for_each(|key| judge.catch_up(key));
    judge.findings.predictions.sort_by_key(|it| it.time);
    Ok(judge.findings)
}

impl Judge<'_> {
    fn take(&mut self, time: Duration, event: Event) -> Result<()> {
        self.latest = self.latest.max(time);
        match event {
            Event::Rib(prefix, entries) => (entries.iter()).try_for_each(|entry| {
                self.give(
                    entry.peer.address,
                    &[prefix],
                    Event::Rib(prefix, std::slice::from_ref(entry)),
                )
            }),
            Event::Update { peer, logged, .. } => {
                let update = &logged.update;
                if self.question.only.is_none_or(|only| only == peer.address) {
                    self.findings.withdrawals += update
                        .withdrawn
                        .iter()
                        .map(|it| it.iter().count())
                        .sum::<usize>();
                }
                let announced =
                    Vec::from_iter(update.announced.iter().flat_map(|it| it.prefixes.iter()));
                self.give(peer.address, &announced, event)
            }
            Event::StateChange(change) => self.give(change.peer.address, &[], event),
        }
    }

    fn give(&mut self, neighbor: IpAddr, announced: &[IpNet], event: Event) -> Result<()> {
        let key = self.question.config.is_none().then_some(neighbor);
        if !self.routers.contains_key(&key)
            && !announced.is_empty()
            && self.question.only.is_none_or(|only| only == neighbor)
        {
            ensure!(
                self.routers.len() < MOST_NEIGHBORS,
                "more than {MOST_NEIGHBORS} neighbors; choose one with --peer"
            );
            self.routers.insert(key, self.question.router(self.costs)?);
        }
        self.catch_up(key);
        let Some(Router { replay, backed_up }) = self.routers.get_mut(&key) else {
            return Ok(());
        };
        for &prefix in announced
            .iter()
            .filter(|&&it| key.is_some() && backed_up.insert(it))
        {
            replay.add_backup(prefix)?;
        }
        replay.handle(0, event, None, &mut |_| {}).map(drop)
    }

    fn catch_up(&mut self, key: Option<IpAddr>) {
        let Some(Router {
            replay: Replay { engine, .. },
            ..
        }) = self.routers.get_mut(&key)
        else {
            return;
        };
        engine.advance(self.epoch + self.latest);
        for prediction in std::mem::take(&mut engine.predictions) {
            let (time, table) = (prediction.began - self.epoch, engine.prefixes());
            self.findings.predictions.push(Finding {
                time,
                prediction,
                table,
            });
        }
    }
}

impl<'a> Question<'a> {
    fn router(&self, costs: &'a Costs) -> Result<Router<'a>> {
        let mut replay = Replay::new(self.config, costs, false)?;
        let configured = self.config.and_then(|config| config.prediction);
        let max_share = configured.map_or(PredictionConfig::DEFAULT_MAX_SHARE, |it| it.max_share);
        replay.predict(PredictionConfig {
            only_reports: true,
            max_share,
        });
        if let Some(rank) = self.rank {
            let bytes = rank.entries().map(|entry| entry.bytes.unwrap_or(0) as f64);
            let curve = TrafficCurve::new(bytes, rank.header.pinned);
            replay
                .engine
                .handle(Input::Rank(rank.prefixes().to_vec(), curve));
        }
        Ok(Router {
            replay,
            backed_up: HashSet::new(),
        })
    }
}

//! All runs of an experiment, reduced to estimates for each arm and place.

use std::collections::BTreeMap;

use pbgp_experiment::{Arm, Experiment, Paper, RankKind};
use serde::Serialize;

use super::estimate::Estimate;
use super::{Conditions, Curve, FORMAT_VERSION, Run};
use crate::measure::{Loops, Method, Observation, Profile};

/// The sampling rate that the paper advises. Its arm is the headline, where there is one.
const ADVISED_RATE: u32 = 1000;

/// The document `results.json`.
#[derive(Debug, Serialize)]
pub struct Summary {
    pub format: u32,
    pub experiment: String,
    #[serde(flatten)]
    pub conditions: Conditions,
    /// The arm that `routers` is about.
    pub ranked_arm: Option<String>,
    pub routers: BTreeMap<String, Headline>,
    pub arms: Vec<ArmSummary>,
    pub paper: Option<Paper>,
}

/// The ranked arm beside its baseline, at one router.
#[derive(Debug, Serialize)]
pub struct Headline {
    pub ro: Option<f64>,
    pub model_ro: Option<f64>,
    pub total_loss_mb: Option<f64>,
    pub unranked_total_loss_mb: Option<f64>,
}

#[derive(Debug, Serialize)]
pub struct ArmSummary {
    #[serde(skip)]
    pub arm: Arm,
    pub name: String,
    pub baseline: String,
    /// That of each finished run.
    pub seeds: Vec<u64>,
    pub model_ro: Option<Estimate>,
    pub load_seconds: Option<Estimate>,
    pub paths_held: Option<Estimate>,
    pub nexthop_groups: Option<Estimate>,
    pub places: Vec<PlaceSummary>,
}

/// One arm at one place. A figure is absent where it has no value, as RO where nothing was lost.
#[derive(Debug, Serialize)]
pub struct PlaceSummary {
    pub place: String,
    pub method: Method,
    pub ro: Option<Estimate>,
    pub order_dependent_loss_mb: Option<Estimate>,
    pub total_loss_mb: Option<Estimate>,
    pub outage_ms: Option<Estimate>,
    pub loop_ms: Option<Estimate>,
    pub looped_traffic_share: Option<Estimate>,
    pub looped_prefix_share: Option<Estimate>,
    pub first_prefix_ms: Option<Estimate>,
    pub restored_50_ms: Option<Estimate>,
    pub restored_90_ms: Option<Estimate>,
    pub restored_99_ms: Option<Estimate>,
    pub last_prefix_ms: Option<Estimate>,
    #[serde(skip)]
    pub traffic_restored: Curve,
    #[serde(skip)]
    pub prefixes_restored: Curve,
}

impl Summary {
    /// Arms without a finished run are left out.
    pub fn of(experiment: &Experiment, conditions: Conditions, arms: &[Arm], runs: &[Run]) -> Self {
        let rate = conditions.megabytes_per_second;
        let arms: Vec<_> = arms
            .iter()
            .filter_map(|&arm| ArmSummary::of(arm, runs, rate))
            .collect();
        let ranked = arms.iter().filter(|arm| arm.arm.rank != RankKind::None);
        let advised = |arm: &&ArmSummary| matches!(arm.arm.rank, RankKind::Sampled(rate) if rate.get() == ADVISED_RATE);
        let ranked = ranked.clone().find(advised).or(ranked.clone().next());
        Self {
            format: FORMAT_VERSION,
            experiment: experiment.name.clone(),
            conditions,
            ranked_arm: ranked.map(|arm| arm.name.clone()),
            routers: ranked
                .map(|ranked| headlines(ranked, &arms))
                .unwrap_or_default(),
            arms,
            paper: experiment.paper.clone(),
        }
    }

    /// Every place that some arm was measured at, in the experiment's order.
    pub fn places(&self) -> Vec<&str> {
        let mut all: Vec<_> = self.arms.iter().flat_map(|arm| &arm.places).collect();
        all.sort_by_key(|place| !place.method.is_at_router());
        let mut names = Vec::new();
        for place in all {
            if !names.contains(&place.place.as_str()) {
                names.push(&place.place);
            }
        }
        names
    }

    /// The arms that were measured at `place`.
    pub fn at<'a>(
        &'a self,
        place: &str,
    ) -> impl Iterator<Item = (&'a ArmSummary, &'a PlaceSummary)> {
        self.arms
            .iter()
            .filter_map(move |arm| Some((arm, arm.at(place)?)))
    }
}

fn headlines(ranked: &ArmSummary, arms: &[ArmSummary]) -> BTreeMap<String, Headline> {
    let baseline = arms.iter().find(|arm| arm.name == ranked.baseline);
    let mean = |estimate: Option<Estimate>| estimate.map(|estimate| estimate.mean);
    let headline = |place: &PlaceSummary| Headline {
        ro: mean(place.ro),
        model_ro: mean(ranked.model_ro),
        total_loss_mb: mean(place.total_loss_mb),
        unranked_total_loss_mb: baseline.and_then(|arm| mean(arm.at(&place.place)?.total_loss_mb)),
    };
    let routers = ranked
        .places
        .iter()
        .filter(|place| place.method.is_at_router());
    routers
        .map(|place| (place.place.clone(), headline(place)))
        .collect()
}

impl ArmSummary {
    fn of(arm: Arm, all: &[Run], rate: f64) -> Option<Self> {
        let (name, baseline) = (arm.to_string(), arm.baseline().to_string());
        let runs: Vec<_> = all.iter().filter(|run| run.arm == name).collect();
        let baselines: Vec<_> = all.iter().filter(|run| run.arm == baseline).collect();
        let places = runs.first()?.observations.iter();
        Some(Self {
            arm,
            name,
            baseline,
            seeds: runs.iter().map(|run| run.seed).collect(),
            model_ro: Estimate::of(runs.iter().map(|run| run.model_ro)),
            load_seconds: Estimate::of(runs.iter().map(|run| run.load_seconds)),
            paths_held: Estimate::of(runs.iter().filter_map(|run| Some(run.paths_held? as f64))),
            nexthop_groups: Estimate::of(
                runs.iter()
                    .filter_map(|run| Some(run.nexthop_groups? as f64)),
            ),
            places: places
                .map(|place| PlaceSummary::of(place, &runs, &baselines, rate))
                .collect(),
        })
    }

    pub fn at(&self, place: &str) -> Option<&PlaceSummary> {
        self.places.iter().find(|summary| summary.place == place)
    }
}

impl PlaceSummary {
    fn of(example: &Observation, runs: &[&Run], baselines: &[&Run], rate: f64) -> Self {
        let place = &example.place;
        let profiles: Vec<_> = runs
            .iter()
            .filter_map(|run| Some(run.profile(run.at(place)?)))
            .collect();
        let estimate = |figure: &dyn Fn(&Profile) -> f64| {
            Estimate::of(profiles.iter().map(|profile| figure(profile)))
        };
        let loops = || profiles.iter().filter_map(|profile| profile.loops);
        let plain_loops = runs.iter().filter_map(|run| run.at(place)?.plain.loops);
        let share = |loops: Loops| loops.share;
        // With shuffled traffic, a baseline's own RO sets its run's traffic against the mean over all
        // assignments, so it comes out near 1 only if the daemon's order has nothing to do with the traffic.
        let ro = |run: &&Run| {
            let baseline = baselines
                .iter()
                .find(|baseline| baseline.number == run.number)?;
            let own = if run.arm == baseline.arm {
                &run.at(place)?.weighted
            } else {
                run.profile(run.at(place)?)
            };
            Some(own.order_dependent_ms / baseline.profile(baseline.at(place)?).order_dependent_ms)
        };
        Self {
            place: place.clone(),
            method: example.method,
            ro: Estimate::of(runs.iter().filter_map(ro)),
            order_dependent_loss_mb: estimate(&|profile| profile.order_dependent_ms / 1e3 * rate),
            total_loss_mb: estimate(&|profile| profile.mean_ms / 1e3 * rate),
            outage_ms: estimate(&|profile| profile.mean_ms),
            loop_ms: Estimate::of(loops().map(|loops| loops.mean_ms)),
            looped_traffic_share: Estimate::of(loops().map(share)),
            looped_prefix_share: Estimate::of(plain_loops.map(share)),
            first_prefix_ms: estimate(&|profile| profile.first_ms),
            restored_50_ms: estimate(&|profile| profile.restored(50)),
            restored_90_ms: estimate(&|profile| profile.restored(90)),
            restored_99_ms: estimate(&|profile| profile.restored(99)),
            last_prefix_ms: estimate(&|profile| profile.last_ms),
            traffic_restored: Curve::of(profiles.iter().map(|profile| &profile.restored_ms[..])),
            prefixes_restored: Curve::of(
                runs.iter()
                    .filter_map(|run| Some(&run.at(place)?.plain.restored_ms[..])),
            ),
        }
    }

    /// Every figure, by its name in JSON and CSV.
    pub fn figures(&self) -> [(&'static str, Option<Estimate>); 12] {
        [
            ("ro", self.ro),
            ("order_dependent_loss_mb", self.order_dependent_loss_mb),
            ("total_loss_mb", self.total_loss_mb),
            ("outage_ms", self.outage_ms),
            ("first_prefix_ms", self.first_prefix_ms),
            ("restored_50_ms", self.restored_50_ms),
            ("restored_90_ms", self.restored_90_ms),
            ("restored_99_ms", self.restored_99_ms),
            ("last_prefix_ms", self.last_prefix_ms),
            ("loop_ms", self.loop_ms),
            ("looped_traffic_share", self.looped_traffic_share),
            ("looped_prefix_share", self.looped_prefix_share),
        ]
    }
}

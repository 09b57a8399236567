//! The estimate of the rank's gain, beside what the testbed measured.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use pbgp_experiment::Arm;
use pbgp_report::{Grid, figure};
use serde::Deserialize;
use serde_json::json;

use super::case::Case;
use super::document::Document;
use super::parts::count;
use crate::impact::{Exposures, Timing, Upgrade};
use crate::text_file;

/// What is needed of the testbed's `results.json`.
#[derive(Deserialize)]
pub struct Measured {
    format: u32,
    experiment: String,
    prefixes: usize,
    ranked_arm: Option<String>,
    arms: Vec<MeasuredArm>,
}

#[derive(Deserialize)]
struct MeasuredArm {
    name: String,
    baseline: String,
    places: Vec<Place>,
}

#[derive(Deserialize)]
struct Place {
    place: String,
    method: String,
    total_loss_mb: Option<Mean>,
}

#[derive(Clone, Copy, Deserialize)]
struct Mean {
    mean: f64,
}

impl Measured {
    pub fn load(path: &Path) -> Result<Self> {
        let name = path.display();
        let text = text_file::decode(pbgp_files::Input::open(path)?)?;
        let measured: Self = serde_json::from_str(&text)
            .with_context(|| format!("{name} is not the testbed's results.json"))?;
        ensure!(
            measured.format == 1,
            "{name}: this release reads format 1, not {}",
            measured.format
        );
        Ok(measured)
    }

    pub fn show(
        &self,
        document: &mut Document,
        case: &Case,
        exposures: &Exposures,
        timing: Timing,
    ) -> Result<()> {
        let experiment = case
            .experiment
            .as_ref()
            .context("--measured is for experiments")?;
        ensure!(
            self.experiment == experiment.name,
            "the results are of {:?}, not of {:?}",
            self.experiment,
            experiment.name
        );
        ensure!(
            self.prefixes == case.traffic.prefixes.len(),
            "the results are of {} prefixes; give the same --table or --prefixes as the testbed had",
            count(self.prefixes)
        );
        let arm = |name: &str| self.arms.iter().find(|arm| arm.name == name);
        let ranked = self
            .ranked_arm
            .as_deref()
            .and_then(arm)
            .context("the results have no arm with a rank")?;
        let baseline = arm(&ranked.baseline).context("the results have no arm without a rank")?;
        let words: Arm = ranked.name.parse()?;
        let plain = Arm {
            rank: words.rank,
            everywhere: words.everywhere,
            mrai: words.mrai.filter(|&mrai| mrai == experiment.mrai),
            ..Arm::default()
        };
        ensure!(
            words == plain,
            "the arm {words} changes the experiment, and the estimate is for the file as it stands"
        );
        let upgrades = [false, true].map(|has_rank| {
            let of = |router: &pbgp_experiment::Router| {
                if has_rank && (router.ranked || words.everywhere) {
                    Upgrade::Rank
                } else {
                    Upgrade::None
                }
            };
            experiment.routers.iter().map(of).collect::<Vec<_>>()
        });

        let titles = [
            "measured MB, no rank",
            "rank",
            "gain",
            "estimated MB, no rank",
            "rank",
            "gain",
            "estimated / measured",
        ];
        let (mut grid, mut entries) = (Grid::new(&["router"], &titles), Vec::new());
        for place in &ranked.places {
            let unranked = baseline
                .places
                .iter()
                .find(|other| other.place == place.place);
            let (Ok(router), Some(Mean { mean: without }), Some(Mean { mean: with })) = (
                case.network.router(&place.place),
                unranked.and_then(|place| place.total_loss_mb),
                place.total_loss_mb,
            ) else {
                continue;
            };
            let estimated = upgrades
                .each_ref()
                .map(|arm| exposures.loss_at(router, place.method == "decisions", arm, timing));
            let gains = [without / with, estimated[0] / estimated[1]];
            grid.add(
                &[&place.place],
                [
                    without,
                    with,
                    gains[0],
                    estimated[0],
                    estimated[1],
                    gains[1],
                    gains[1] / gains[0],
                ]
                .map(figure),
            );
            entries.push(json!({ "router": place.place, "measured_gain": gains[0], "estimated_gain": gains[1] }));
        }
        document.table(
            "The rank's gain, beside the testbed",
            grid,
            "The gain is total loss with no rank over that with the rank.",
        );
        document.field("measured", entries);
        Ok(())
    }
}

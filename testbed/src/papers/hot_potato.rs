//! The lag of BGP behind an IGP change, after Teixeira et al., as `pbgp-whatif blame` finds it in
//! the routers' own logs.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use pbgp_experiment::Arm;
use pbgp_lab::scratch_directory;
use pbgp_report::Grid;
use serde::Deserialize;

use super::{Report, Scope, ask};
use crate::measure::{Method, Observation, Profile};
use crate::network::{Plan, eventually};
use crate::programs::companion;
use crate::results::{Curve, Estimate, Store, progress_plot, with_margin};
use crate::series::{plans, setup_of};
use crate::study::{Progress, Ready, Study};

/// What is needed of `blame`'s answer.
#[derive(Deserialize)]
struct Blame {
    exit_changes: Vec<ExitChange>,
}

#[derive(Deserialize)]
struct ExitChange {
    prefix: IpNet,
    lag_ms: Option<f64>,
}

pub fn add_to(report: &mut Report, scope: &Scope) -> Result<()> {
    let mut experiment = (scope.open)("hot-potato")?;
    experiment.arms = ["none", "1000+everywhere"]
        .map(str::parse::<Arm>)
        .into_iter()
        .collect::<Result<_, _>>()?;
    let plans = plans(&experiment);
    let study = Study::prepare(&plans, scope.pbgpd, scope.seed)?;
    let store = Store::open(&scope.out.join("hot-potato"), setup_of(&experiment, &study))?;
    let whatif = companion("pbgp-whatif")?;
    let mut runs: Vec<Vec<Observation>> = vec![Vec::new(); plans.len()];
    let mut progress = Progress::new(scope.runs * plans.len());
    for number in 0..scope.runs {
        for (&plan, runs) in plans.iter().zip(&mut runs) {
            progress.begin(format_args!(
                "hot-potato, arm {}, run {}",
                plan.arm,
                number + 1
            ));
            runs.push(store.once(&format!("{}.{number}", plan.arm), || {
                lags(&study, plan, number, &whatif)
            })?);
        }
    }

    let conditions = study.conditions()?;
    report.heading("Hot-potato routing");
    report.say(
        "After Teixeira, Shaikh, Griffin and Rexford. One IGP cost rises, and R1 moves the whole table to another \
         exit. pbgp-whatif blame takes each change's lag from R1's logs of UPDATEs, costs and decisions.",
    );
    report.say(&conditions);
    let mut grid = Grid::new(&["arm", "counting"], &["least ms", "median", "90%", "most"]);
    grid.add(
        &[&"published", &"prefixes"],
        ["5,000", "-", "-", "70,000"].map(String::from),
    );
    let mut plots = Vec::new();
    for what in ["prefixes", "traffic"] {
        let mut curves = Vec::new();
        for (plan, runs) in plans.iter().zip(&runs) {
            // With no rank, the traffic's lag is in expectation that of the prefixes.
            let is_weighted = what == "traffic" && plan.arm != plan.arm.baseline();
            let profiles = runs.iter().map(|seen| {
                if is_weighted {
                    &seen.weighted
                } else {
                    &seen.plain
                }
            });
            let at = |percent| {
                with_margin(Estimate::of(
                    profiles
                        .clone()
                        .map(|lags: &Profile| lags.restored(percent)),
                ))
            };
            grid.add(&[&plan.arm, &what], [0, 50, 90, 100].map(at));
            let curve = Curve::of(profiles.map(|lags| &lags.restored_ms[..]));
            curves.push((plan.arm.to_string(), curve));
        }
        let (title, progress) = (format!("The lag of {what} at R1"), format!("{what} moved"));
        plots.push(progress_plot(
            &title,
            "the cost changed",
            &progress,
            &conditions,
            curves,
        ));
    }
    report.table(
        "The lag of a decision behind its cause",
        &grid,
        "The paper's routers scanned their table once a minute. pbgpd follows the cost at once, and the lag is its queue.",
    );
    report.plots(plots);
    Ok(())
}

fn lags(study: &Study, plan: Plan, number: usize, whatif: &Path) -> Result<Observation> {
    let (watched, logs) = (plan.experiment.traffic.enters_at[0], scratch_directory()?);
    let routes = &study.routes;
    let Ready {
        load, mut loaded, ..
    } = study.load(plan, number, |router, config| {
        if router == watched {
            config.update_log = Some(logs.path().into());
            config.decision_log = Some(logs.path().join("decisions.tsv"));
        }
    })?;
    loaded.fail(&load.shares, |_| {})?;
    // A router writes its logs when it has time.
    let lags = eventually("the logs to show every change", || {
        let mut blame = Command::new(whatif);
        blame.arg("blame").arg(logs.path());
        blame
            .arg("--config")
            .arg(loaded.network.routers[watched].file("pbgpd.toml"));
        let mut lags = vec![None; routes.len()];
        for ExitChange { prefix, lag_ms } in ask::<Blame>(blame)?.exit_changes {
            let index = routes
                .table
                .index_of(prefix)
                .context("a prefix that nobody sent")?;
            let lag = lag_ms.and_then(|lag| Duration::try_from_secs_f64(lag.max(0.0) / 1e3).ok());
            lags[index] = lag.or(lags[index]);
        }
        let lags: Vec<_> = lags.into_iter().flatten().collect();
        ensure!(
            lags.len() == routes.len(),
            "{} of {} are blamed on the cost",
            lags.len(),
            routes.len()
        );
        Ok(lags)
    })?;
    let place = plan.experiment.routers[watched].name.clone();
    Ok(Observation::of_all(
        place,
        Method::Decisions,
        &lags,
        &load.shares,
    ))
}

//! The study on traces of Brenes et al., which `pbgp-rank study` carries out.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use pbgp_files::Input;
use pbgp_plot::{Axis, LinePlot, Series};
use pbgp_ranking::{Metric, Rank, model};
use pbgp_report::{Grid, figure, grouped};
use serde::{Deserialize, Serialize};

use super::{Report, Scope, WIDE_ALPHA, WIDE_PREFIXES, ask};
use crate::programs::companion;
use crate::results::{Store, stamp};

/// What is needed of `study.json`.
#[derive(Serialize, Deserialize)]
struct Findings {
    synthetic: bool,
    prefixes: usize,
    bins: usize,
    alpha: Option<f64>,
    packet_alpha: Option<f64>,
    carrying_90: usize,
    ro: Spread,
    lower_bound: Spread,
    tidr: Option<Spread>,
    rates: Vec<Case>,
    validity: Vec<Case>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Spread {
    mean: f64,
}

#[derive(Serialize, Deserialize)]
struct Case {
    rate: Option<u32>,
    ro: Spread,
}

pub fn add_to(report: &mut Report, scope: &Scope) -> Result<()> {
    let folder = scope.out.join("traces");
    let mut files = Vec::from_iter(scope.traces.map(stamp));
    for traces in scope.traces.iter().filter(|traces| traces.is_dir()) {
        files.extend(
            fs::read_dir(traces)?
                .flatten()
                .map(|entry| stamp(&entry.path())),
        );
    }
    files.sort();
    let setup = (
        scope.is_quick,
        scope.seed,
        scope.traces,
        files,
        scope.table.map(stamp),
    );
    let (findings, plots): (Findings, Vec<String>) =
        Store::open(&folder, setup)?.once("study", || study(scope, &folder))?;

    report.heading("Power prefixes: the study on traces");
    report.say(format_args!(
        "A day's traffic gives the rank, and each of {} later bins of 15 s stands for one failure. {}",
        grouped(findings.bins),
        match findings.synthetic {
            true => "These traces are synthetic: they show that the analyses work, and say nothing of real traffic. --traces takes MAWI's.",
            false => "The paper's authors had the real addresses. Public traces are anonymised, and match a table only loosely.",
        }
    ));
    let at_rate = |rate| {
        findings
            .rates
            .iter()
            .find(|case| case.rate == Some(rate))
            .map(|case| case.ro.mean)
    };
    let worst_day = findings
        .validity
        .iter()
        .map(|day| day.ro.mean)
        .reduce(f64::max);
    let mut grid = Grid::new(&["figure"], &["WIDE 2014, published", "WIDE 2015", "ours"]);
    for (name, published, ours) in [
        (
            "prefixes",
            ["515,000", "560,000"],
            Some(findings.prefixes as f64),
        ),
        ("α of packets", ["1.235", "1.262"], findings.packet_alpha),
        ("α of bytes", ["1.253", "1.275"], findings.alpha),
        (
            "prefixes that carry 90%",
            ["188", "-"],
            Some(findings.carrying_90 as f64),
        ),
        (
            "RO, 24 h and every packet",
            ["0.006", "-"],
            Some(findings.ro.mean),
        ),
        (
            "that over the lower bound",
            ["7 to 11", "-"],
            Some(findings.ro.mean / findings.lower_bound.mean),
        ),
        ("RO, 10 packets a second", ["0.015", "-"], at_rate(10)),
        (
            "RO, 10,000 packets a second",
            ["0.006", "-"],
            at_rate(10_000),
        ),
        (
            "RO on the worst later day",
            ["under 0.15", "under 0.2"],
            worst_day,
        ),
        (
            "RO of TIDR",
            ["0.210", "-"],
            findings.tidr.map(|tidr| tidr.mean),
        ),
    ] {
        grid.add(
            &[&name],
            published
                .map(String::from)
                .into_iter()
                .chain([figure(ours.unwrap_or(f64::NAN))]),
        );
    }
    report.table(
        "The study",
        &grid,
        "RO is the mean over the bins; the plots have its spread.",
    );
    report.plots(plots);
    Ok(())
}

fn study(scope: &Scope, folder: &Path) -> Result<(Findings, Vec<String>)> {
    let (program, seed) = (companion("pbgp-rank")?, scope.seed.to_string());
    let mut study = Command::new(&program);
    study.args(["study", "--seed", &seed, "--out"]).arg(folder);
    let scratch = tempfile::tempdir_in(folder)?;
    match (scope.traces, scope.table) {
        (Some(traces), Some(table)) => study.arg(traces).arg("--table").arg(table),
        (Some(traces), None) => study
            .arg(traces)
            .args(["--prefixes", &WIDE_PREFIXES.to_string()]),
        (None, table) => {
            let made = scratch.path().join("synthetic");
            let rate = if scope.is_quick { "100" } else { "1000" };
            let mut generate = Command::new(&program);
            generate
                .args(["generate", "--seed", &seed, "--packets-per-second", rate])
                .arg(&made);
            generate.args(table.iter().flat_map(|table| ["--table".as_ref(), *table]));
            ask::<serde::de::IgnoredAny>(generate)?;
            study
                .arg(made.join("traces"))
                .arg("--table")
                .arg(made.join("table.txt"))
        }
    };
    let findings = ask(study).context(
        "the study needs a folder of captures that cover a whole day and part of a later one",
    )?;
    let mut plots = vec![popularity(&folder.join("rank.tsv"))?];
    for name in ["intervals.svg", "sampling.svg", "validity.svg"] {
        plots.push(fs::read_to_string(folder.join(name)).context(name)?);
    }
    Ok((findings, plots))
}

fn popularity(rank: &Path) -> Result<String> {
    let rank = Rank::read(Input::open(rank)?, &rank.display().to_string())?;
    let total = rank.total(Metric::Bytes) as f64;
    let shares = rank
        .entries()
        .map(|entry| entry.bytes.unwrap_or(0) as f64 / total);
    let places = || (1u32..).map(f64::from);
    let plot = LinePlot::new(
        "Each prefix's share of the day's bytes",
        Axis::log("place in the rank"),
        Axis::log("share"),
    )
    .subtitle(if rank.header.synthetic {
        "Synthetic traces"
    } else {
        "The given traces"
    })
    .series(Series::line("the traces", places().zip(shares)))
    .series(
        Series::line(
            "the published fit",
            places().zip(model::zipf(WIDE_PREFIXES, WIDE_ALPHA)),
        )
        .dashed(),
    );
    Ok(plot.to_svg())
}

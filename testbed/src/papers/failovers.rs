//! The experiments of Brenes et al.: a full mesh, route reflectors, and the rank's rivals.

use anyhow::Result;
use pbgp_experiment::{Arm, Mrai};
use pbgp_plot::{Axis, BarChart, LinePlot, Series};
use pbgp_report::{Grid, figure, grouped};

use super::{RATES, Report, Scope};
use crate::results::{
    Estimate, PlaceSummary, Summary, bar, estimates, provenance, restored_plot, with_margin,
};
use crate::series::{self, plans};
use crate::study::Study;

/// Where RO is taken only withdrawals arrive, which MRAI never holds. Without it a run is far shorter.
const BY_RATE: &str = "sampling+no-mrai";
const UNRANKED: &str = "none+no-mrai";
const RANKED: &str = "1000+no-mrai";
const TIDR: &str = "tidr+no-mrai";
const REVERSED: &str = "reversed+no-mrai";
/// The arms with MRAI, and their published total loss over that of plain BGP.
const RIVALS: [(&str, &str); 4] = [
    ("none", "100%"),
    ("none+dup", "85%"),
    ("1000", "under 9%"),
    ("1000+dup", "6.4%"),
];

/// With the paper's timers, a run on a small table does little but wait.
const QUICK_MRAI: Mrai = Mrai { ebgp: 2, ibgp: 2 };

pub fn add_to(report: &mut Report, scope: &Scope) -> Result<()> {
    let mesh = run(scope, "full-mesh", &[BY_RATE, TIDR, REVERSED])?;
    let arms = [&[BY_RATE][..], &RIVALS.map(|(arm, _)| arm)].concat();
    let reflectors = run(scope, "route-reflector", &arms)?;

    report.heading("Power prefixes: the experiments");
    report.say(&mesh.conditions);
    report.say(
        "Only R1 has a rank, and its provider's link fails. The paper had Quagga, and WIDE's traffic, which is more \
         top-heavy than Zipf's law. On Zipf traffic, expect the model's row and not the published one.",
    );
    by_rate(report, [&mesh, &reflectors]);
    full_mesh(report, &mesh);
    rivals(report, &reflectors, scope);
    Ok(())
}

fn run(scope: &Scope, name: &str, arms: &[&str]) -> Result<Summary> {
    let mut experiment = (scope.open)(name)?;
    let sets = arms.iter().map(|set| Arm::parse_set(set));
    experiment.arms = sets.collect::<Result<Vec<_>, _>>()?.concat();
    if scope.is_quick {
        experiment.mrai = QUICK_MRAI;
        experiment.source += "# The quick form has an MRAI of 2 s.\n";
    }
    let study = Study::prepare(&plans(&experiment), scope.pbgpd, scope.seed)?;
    series::complete(&experiment, &study, scope.runs, &scope.out.join(name))
}

fn at<'a>(summary: &'a Summary, arm: &str, place: &str) -> Option<&'a PlaceSummary> {
    summary
        .arms
        .iter()
        .find(|found| found.name == arm)?
        .at(place)
}

fn by_rate(report: &mut Report, summaries: [&Summary; 2]) {
    let ranks = Vec::from_iter(RATES.iter().map(u32::to_string).chain(["all".into()]));
    let titles = Vec::from_iter(RATES.iter().map(grouped).chain(["all".into()]));
    let mut grid = Grid::new(
        &["packets sampled a second"],
        &Vec::from_iter(titles.iter().map(String::as_str)),
    );
    let arm = |rank: &String| format!("{rank}+no-mrai");
    let mut plots = Vec::new();
    let model = |rank| {
        summaries[0]
            .arms
            .iter()
            .find(|found| found.name == arm(rank))?
            .model_ro
    };
    let model: Vec<_> = ranks
        .iter()
        .map(|rank| model(rank).map_or(f64::NAN, |ro| ro.mean))
        .collect();
    grid.add(
        &[&"the model, for our ranks"],
        model.iter().copied().map(figure),
    );
    for summary in summaries {
        let Some(paper) = &summary.paper else {
            continue;
        };
        let name = format!("{}, at {}", summary.experiment, paper.router);
        let ours: Vec<_> = ranks
            .iter()
            .map(|rank| at(summary, &arm(rank), &paper.router)?.ro)
            .collect();
        let published = Vec::from_iter(
            ranks
                .iter()
                .map(|rank| paper.ro.get(rank).copied().unwrap_or(f64::NAN)),
        );
        grid.add(&[&name], ours.iter().copied().map(with_margin));
        grid.add(&[&"published"], published.iter().copied().map(figure));

        let rates = || RATES.into_iter().map(f64::from);
        let measured: Vec<(f64, Estimate)> = rates()
            .zip(ours)
            .filter_map(|(rate, ro)| Some((rate, ro?)))
            .collect();
        let plot = LinePlot::new(
            format!("RO: {name}"),
            Axis::log("packets sampled a second"),
            Axis::log("RO"),
        )
        .subtitle(provenance(&summary.conditions))
        .series(estimates("measured", &measured))
        .series(Series::line("model", rates().zip(model.clone())).dashed())
        .series(Series::line("published, on WIDE traffic", rates().zip(published)).dots());
        plots.push(plot.to_svg());
    }
    report.table(
        "RO by sampling rate",
        &grid,
        "Each rank is sampled for a day.",
    );
    report.plots(plots);
}

fn recovery_grid(summary: &Summary, places: &[&str], arms: &[&str]) -> Grid {
    let titles = [
        "RO",
        "total loss MB",
        "first prefix ms",
        "90% of traffic ms",
        "last prefix ms",
    ];
    let mut grid = Grid::new(&["place", "arm"], &titles);
    for (place, arm) in places
        .iter()
        .flat_map(|place| arms.iter().map(move |arm| (place, arm)))
    {
        let Some(seen) = at(summary, arm, place) else {
            continue;
        };
        let figures = [
            seen.ro,
            seen.total_loss_mb,
            seen.first_prefix_ms,
            seen.restored_90_ms,
            seen.last_prefix_ms,
        ];
        grid.add(
            &[place, &arm.trim_end_matches("+no-mrai")],
            figures.map(with_margin),
        );
    }
    grid
}

/// Traffic, and then prefixes, restored against time.
fn recovery_plots(summary: &Summary, place: &str, arms: &[&str]) -> [String; 2] {
    ["traffic", "prefixes"].map(|what| {
        let curve = |arm: &&str| {
            let seen = at(summary, arm, place)?;
            let curve = if what == "traffic" {
                &seen.traffic_restored
            } else {
                &seen.prefixes_restored
            };
            Some((arm.trim_end_matches("+no-mrai").into(), curve.clone()))
        };
        let title = format!("{}: {what} restored at {place}", summary.experiment);
        restored_plot(
            &title,
            what,
            &summary.conditions,
            arms.iter().filter_map(curve),
        )
    })
}

fn full_mesh(report: &mut Report, mesh: &Summary) {
    report.table(
        "The full mesh, and TIDR",
        &recovery_grid(mesh, &["R1", "R2", "R7"], &[UNRANKED, RANKED, TIDR, REVERSED]),
        "Published, at R1: the first withdrawal after 770 ms, the last after 15 s or more, a total loss of 473 MB \
         with no rank and 46 to 56 MB with one, and RO 0.210 for TIDR against 0.022. The reversed rank shows that \
         the measure can fail.",
    );
    report.plots(recovery_plots(mesh, "R1", &[UNRANKED, RANKED, TIDR]));
}

fn rivals(report: &mut Report, reflectors: &Summary, scope: &Scope) {
    let arms = RIVALS.map(|(arm, _)| arm);
    let places = ["RR1", "R1", "R5", "CR1"];
    let timers = if scope.is_quick {
        "MRAI is 2 s, and not the paper's 30 s on eBGP and 5 s on iBGP."
    } else {
        "MRAI is 30 s on eBGP and 5 s on iBGP."
    };
    report.table(
        "Route reflectors, and DUP",
        &recovery_grid(reflectors, &places, &arms),
        timers,
    );

    let loss = |arm, place| at(reflectors, arm, place)?.total_loss_mb;
    let mut grid = Grid::new(&["arm"], &[&["published"], &places[..]].concat());
    let mut chart = BarChart::new("Total loss with route reflectors", Axis::log("megabytes"))
        .subtitle(provenance(&reflectors.conditions));
    for (arm, published) in RIVALS {
        let share = |place| {
            Some(format!(
                "{}%",
                figure(100.0 * loss(arm, place)?.mean / loss("none", place)?.mean)
            ))
        };
        let ours = places.map(|place| share(place).unwrap_or("-".into()));
        grid.add(&[&arm], [published.into()].into_iter().chain(ours));
        chart = places[..2].iter().fold(chart, |chart, place| {
            chart.bar(place, arm, bar(loss(arm, place)))
        });
    }
    report.table(
        "Total loss, over that of plain BGP",
        &grid,
        "These are ratios of the means above.",
    );
    let plots = ["RR1", "R1"].map(|place| recovery_plots(reflectors, place, &arms));
    report.plots(plots.into_iter().flatten().chain([chart.to_svg()]));
}

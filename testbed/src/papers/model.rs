//! The loss model of Brenes et al., and the simulation that checks it.

use anyhow::Result;
use pbgp_plot::{Axis, LinePlot, Series};
use pbgp_ranking::model::{self, sampled_ro, zipf};
use pbgp_ranking::synthetic::{drawn_ro, rng};
use pbgp_report::{Grid, figure, grouped};

use super::{RATES, Report, Scope, WIDE_ALPHA, WIDE_PREFIXES};
use crate::results::{Estimate, Store, estimates};

const SIZES: [usize; 3] = [200_000, 600_000, 1_800_000];
const ALPHAS: [f64; 3] = [1.1, 1.3, 1.5];
/// Sample sizes, as powers of ten.
const POWERS: std::ops::RangeInclusive<u32> = 2..=10;
const SECONDS_A_DAY: f64 = 86_400.0;
const PUBLISHED_BY_RATE: [f64; 6] = [0.0863, 0.0477, 0.0299, 0.0239, 0.0236, 0.0236];

pub fn add_to(report: &mut Report, scope: &Scope) -> Result<()> {
    report.heading("Power prefixes: the model");
    report.say(
        "After Brenes, García-Martínez, Bagnulo, Lutu and Pelsser. RO is the loss with a rank over that \
         in random order, when every prefix takes the same time. The traffic is synthetic: it follows Zipf's law.",
    );
    published_values(report);
    report.plots([by_table_size(), by_sample_size()]);
    simulation(report, scope)
}

fn published_values(report: &mut Report) {
    let wide = zipf(WIDE_PREFIXES, WIDE_ALPHA);
    let mut grid = Grid::new(&["figure"], &["published", "ours"]);
    let printed = |value: f64| {
        if value < 1.0 {
            value.to_string()
        } else {
            figure(value)
        }
    };
    let mut add = |name: &str, published: f64, ours: f64| {
        grid.add(&[&name], [printed(published), figure(ours)])
    };
    for (rate, published) in RATES.into_iter().zip(PUBLISHED_BY_RATE) {
        let ro = sampled_ro(&wide, &wide, f64::from(rate) * SECONDS_A_DAY);
        add(
            &format!("RO, a day of samples at {} a second", grouped(rate)),
            published,
            ro,
        );
    }
    add(
        "RO, every packet",
        PUBLISHED_BY_RATE[5],
        model::ro(&wide, wide.len()),
    );
    add(
        "prefixes that carry 90%",
        2325.0,
        model::prefixes_carrying(&wide, 0.9) as f64,
    );
    add("RO of TIDR", 0.21, model::tidr_ro(&wide, wide.len()));
    for (alpha, published) in [(1.5, 0.2), (1.1, 0.46)] {
        let shares = zipf(600_000, alpha);
        add(
            &format!("RO, 100 samples, α = {alpha}, 600,000 prefixes"),
            published,
            sampled_ro(&shares, &shares, 100.0),
        );
    }
    report.table(
        "The formulas",
        &grid,
        "For 515,000 prefixes and α = 1.244, unless stated. The paper's 0.46 stands in its prose, and its own \
         formula gives ours. Its figure for TIDR is from WIDE's traffic, not from Zipf's law.",
    );
}

fn against_alpha(title: &str, curves: &[String], ros: impl Fn(f64) -> Vec<f64>) -> String {
    let points: Vec<_> = (0..=16)
        .map(|step| 0.8 + f64::from(step) * 0.05)
        .map(|alpha| (alpha, ros(alpha)))
        .collect();
    let mut plot = LinePlot::new(title, Axis::linear("Zipf's exponent α"), Axis::log("RO"))
        .subtitle("The model");
    for (index, name) in curves.iter().enumerate() {
        plot = plot.series(Series::line(
            name,
            points.iter().map(|(alpha, ros)| (*alpha, ros[index])),
        ));
    }
    plot.to_svg()
}

fn by_table_size() -> String {
    let names = SIZES.map(|size| format!("{} prefixes", grouped(size)));
    against_alpha("RO against α, by table size", &names, |alpha| {
        SIZES.map(|size| model::ro(&zipf(size, alpha), size)).into()
    })
}

fn by_sample_size() -> String {
    let samples = [2, 4, 6, 8, 10].map(|power| 10u64.pow(power));
    let names = samples.map(|samples| format!("{samples:e} samples"));
    against_alpha(
        "RO against α, by sample size, for 600,000 prefixes",
        &names,
        |alpha| {
            let shares = zipf(600_000, alpha);
            samples
                .map(|samples| sampled_ro(&shares, &shares, samples as f64))
                .into()
        },
    )
}

fn simulation(report: &mut Report, scope: &Scope) -> Result<()> {
    let draws = if scope.is_quick { scope.runs } else { 40 };
    let store = Store::open(&scope.out.join("model"), (draws, scope.seed))?;
    let titles = Vec::from_iter(POWERS.map(|power| format!("1e{power}")));
    let mut grid = Grid::new(
        &["α", "prefixes"],
        &Vec::from_iter(titles.iter().map(String::as_str)),
    );
    let (mut plots, mut worst) = (Vec::new(), 0f64);
    for size in SIZES {
        let title = format!("RO against the sample size, for {} prefixes", grouped(size));
        let mut plot = LinePlot::new(title, Axis::log("packets sampled"), Axis::log("RO"))
            .subtitle(format!(
                "Marks are means of {draws} draws, in the band of their intervals. Lines are the model."
            ));
        let mut models = Vec::new();
        for (place, alpha) in ALPHAS.into_iter().enumerate() {
            let (shares, sizes) = (zipf(size, alpha), POWERS.map(|power| 10u64.pow(power)));
            let drawn: Vec<Vec<f64>> = store.once(&format!("{size}-{alpha}"), || {
                let mut rng = rng(scope.seed);
                let mut draw = |samples| drawn_ro(&shares, &shares, size, samples, &mut rng);
                Ok(sizes
                    .clone()
                    .map(|samples| (0..draws).map(|_| draw(samples)).collect())
                    .collect())
            })?;
            let sizes = sizes.map(|samples| samples as f64);
            let simulated: Vec<_> = sizes
                .clone()
                .zip(drawn.into_iter().filter_map(Estimate::of))
                .collect();
            let model: Vec<_> = sizes
                .map(|samples| (samples, sampled_ro(&shares, &shares, samples)))
                .collect();
            let deviations = simulated
                .iter()
                .zip(&model)
                .map(|((_, ro), (_, model))| (ro.mean / model - 1.0) * 100.0);
            worst = deviations.clone().map(f64::abs).fold(worst, f64::max);
            grid.add(
                &[&alpha, &grouped(size)],
                deviations.map(|percent| match percent.abs() < 0.05 {
                    true => "0.0%".into(),
                    false => format!("{percent:+.1}%"),
                }),
            );
            plot = plot.series(estimates(format!("α = {alpha}"), &simulated).dots());
            models.push(Series::line("", model).paired_with(place));
        }
        plots.push(models.into_iter().fold(plot, LinePlot::series).to_svg());
    }
    let note =
        format!("Published: within 4%, with 40 draws. Ours: within {worst:.1}%, with {draws}.");
    report.table(
        "The simulation's deviation from the model, by packets sampled",
        &grid,
        &note,
    );
    report.plots(plots);
    Ok(())
}

//! Plots, read back with an XML parser.

use pbgp_plot::{Axis, Bar, BarChart, LinePlot, Series};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use roxmltree::Document;

fn texts(svg: &str) -> Vec<String> {
    let document = Document::parse(svg).unwrap();
    let texts = document
        .descendants()
        .filter(|node| node.has_tag_name("text"));
    texts
        .filter_map(|node| node.text().map(str::to_owned))
        .collect()
}

fn x_labels(axis: Axis, low: f64, high: f64) -> String {
    let plot = LinePlot::new("", axis, Axis::linear(""));
    let labels = texts(
        &plot
            .series(Series::line("", [(low, 0.0), (high, 0.0)]))
            .to_svg(),
    );
    // The y axis of all-zero data has six labels.
    labels[..labels.len() - 6].join(" ")
}

#[test]
fn ticks_are_round_and_cover_the_data() {
    let (linear, log) = (|| Axis::linear(""), || Axis::log(""));
    assert_eq!(x_labels(linear(), 0.0, 0.3), "0 0.05 0.1 0.15 0.2 0.25 0.3");
    assert_eq!(
        x_labels(linear(), -900.0, 2100.0),
        "-1,000 -500 0 500 1,000 1,500 2,000 2,500"
    );
    assert_eq!(
        x_labels(linear().including(0.0), 90.0, 100.0),
        "0 20 40 60 80 100"
    );
    assert_eq!(x_labels(log(), 0.03, 1000.0), "0.01 0.1 1 10 100 1,000");
    assert_eq!(x_labels(log(), 3.0, 3.0), "1 2 5 10");
    assert_eq!(x_labels(log(), 1e5, 1e8), "1e5 1e6 1e7 1e8");
}

#[test]
fn bar_lengths_follow_the_axis() {
    let lengths = |axis| {
        let chart = BarChart::new("", axis)
            .bar("a", "", 10.0)
            .bar("b", "", 1000.0);
        let svg = chart.bar("c", "", f64::NAN).to_svg();
        assert!(
            texts(&svg).ends_with(&["10", "a", "1,000", "b", "no value", "c"].map(String::from))
        );
        let document = Document::parse(&svg).unwrap();
        let bars = document
            .descendants()
            .filter(|node| node.attribute("height") == Some("16"));
        bars.map(|bar| bar.attribute("width").unwrap().parse().unwrap())
            .collect::<Vec<f64>>()
    };
    let linear = lengths(Axis::linear(""));
    assert!(
        (linear[1] / linear[0] / 100.0 - 1.0).abs() < 0.01,
        "{linear:?}"
    );
    assert!(
        lengths(Axis::log("")).is_empty(),
        "a logarithmic axis has dots"
    );
}

#[test]
fn a_value_is_written_where_it_lies_and_not_at_its_whisker() {
    let svg = BarChart::new("", Axis::linear(""))
        .bar("a", "", Bar::with_spread(41.0, 30.0, 100.0))
        .to_svg();
    let document = Document::parse(&svg).unwrap();
    let x = |text| {
        let mut nodes = document
            .descendants()
            .filter(|node| node.has_tag_name("text"));
        let node = nodes.find(|node| node.text() == Some(text)).unwrap();
        node.attribute("x").unwrap().parse::<f64>().unwrap()
    };
    assert!((x("41") - (x("40") + (x("60") - x("40")) / 20.0)).abs() < 0.2);
}

#[test]
fn text_stays_text() {
    let name = "<script>\"a\"&b</script>";
    let line = LinePlot::new(name, Axis::linear(name), Axis::log(name)).subtitle(name);
    let bars = BarChart::new(name, Axis::log(name)).subtitle(name);
    for svg in [
        line.series(Series::line(name, [])).to_svg(),
        bars.bar(name, name, 1.0).to_svg(),
    ] {
        assert_eq!(texts(&svg).iter().filter(|text| *text == name).count(), 5);
    }
}

#[test]
fn a_million_points_make_a_small_file() {
    let points = (1..=1_000_000).map(|x| (f64::from(x), 1.0 / f64::from(x)));
    let plot = LinePlot::new("", Axis::log(""), Axis::log("")).series(Series::line("", points));
    assert!(plot.to_svg().len() < 40_000);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn any_input_gives_valid_svg(
        points in prop::collection::vec((prop::num::f64::ANY, prop::num::f64::ANY), 0..6),
        name in "[\\x00-\\x1f<>&\"\u{ffff}é ]{0,8}",
        is_log: bool,
    ) {
        let axis = if is_log { Axis::log(&name) } else { Axis::linear(&name) };
        let band = points.iter().map(|&(x, y)| (x, (y, x)));
        let series = Series::steps(&name, points.clone()).marked().band(band);
        let line = LinePlot::new(&name, axis.clone(), axis.clone()).series(series);
        let bars = points.iter().fold(BarChart::new(&name, axis), |chart, &(x, y)| {
            chart.bar(&name, &name, Bar::with_spread(x, y, x))
        });
        for svg in [line.to_svg(), bars.to_svg()] {
            prop_assert!(Document::parse(&svg).is_ok() && !svg.contains("NaN") && !svg.contains("inf"));
        }
    }
}

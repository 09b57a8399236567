//! Line plots.

use crate::Axis;
use crate::canvas::{Area, Canvas, INK, MARGIN, WIDTH, colour, text_width};

const AREA_HEIGHT: f64 = 320.0;

type Point = (f64, f64);

/// Points in drawing order. A series with an empty name stays out of the legend.
#[derive(Debug, Clone, Default)]
pub struct Series {
    name: String,
    points: Vec<Point>,
    /// The corners of its band: along one edge, and back along the other.
    outline: Vec<Point>,
    steps: bool,
    marked: bool,
    dashed: bool,
    is_unjoined: bool,
    /// The place of the series whose colour it has.
    paired: Option<usize>,
}

impl Series {
    /// Points joined by straight lines.
    pub fn line(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self {
            name: name.into(),
            points: points.into_iter().collect(),
            ..Self::default()
        }
    }

    /// Points whose y holds until the next x, as in a cumulative distribution.
    pub fn steps(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self {
            steps: true,
            ..Self::line(name, points)
        }
    }

    /// Puts a mark on each point. Marks differ in shape, so that they survive printing in grey.
    #[must_use]
    pub fn marked(self) -> Self {
        Self {
            marked: true,
            ..self
        }
    }

    /// Leaves out the line, and marks each point, as for published values.
    #[must_use]
    pub fn dots(self) -> Self {
        Self {
            marked: true,
            is_unjoined: true,
            ..self
        }
    }

    /// Dashes the line, as for a model or a bound.
    #[must_use]
    pub fn dashed(self) -> Self {
        Self {
            dashed: true,
            ..self
        }
    }

    /// Gives it the colour of the series at `place`, as for the model of a measurement.
    #[must_use]
    pub fn paired_with(self, place: usize) -> Self {
        Self {
            paired: Some(place),
            ..self
        }
    }

    /// Shades a band, given as `(x, (low, high))`.
    #[must_use]
    pub fn band(self, band: impl IntoIterator<Item = (f64, (f64, f64))>) -> Self {
        let (mut outline, upper): (Vec<_>, Vec<_>) = band
            .into_iter()
            .map(|(x, (low, high))| ((x, low), (x, high)))
            .unzip();
        outline.extend(upper.into_iter().rev());
        Self { outline, ..self }
    }

    /// Shades a band whose spread is along x, given as `(y, (low, high))`.
    #[must_use]
    pub fn band_across(self, band: impl IntoIterator<Item = (f64, (f64, f64))>) -> Self {
        let mut series = self.band(band);
        series
            .outline
            .iter_mut()
            .for_each(|corner| *corner = (corner.1, corner.0));
        series
    }

    fn stroke(&self, canvas: &mut Canvas, index: usize, pixels: &[Point]) {
        if self.is_unjoined {
            return;
        }
        let (path, colour) = (path(pixels, self.steps), colour(index));
        let dashes = if self.dashed { "6 4" } else { "none" };
        canvas.add(format_args!(
            r#"<path d="{path}" fill="none" stroke="{colour}" stroke-width="2" stroke-linejoin="round" stroke-dasharray="{dashes}"/>"#
        ));
    }
}

/// Series over two numeric axes.
#[derive(Debug, Clone)]
pub struct LinePlot {
    title: String,
    subtitle: String,
    x: Axis,
    y: Axis,
    series: Vec<Series>,
}

impl LinePlot {
    /// A plot with no series yet.
    pub fn new(title: impl Into<String>, x: Axis, y: Axis) -> Self {
        Self {
            title: title.into(),
            subtitle: String::new(),
            x,
            y,
            series: Vec::new(),
        }
    }

    /// Sets the text under the title, which is the place to say where the data came from.
    #[must_use]
    pub fn subtitle(self, subtitle: impl Into<String>) -> Self {
        Self {
            subtitle: subtitle.into(),
            ..self
        }
    }

    /// Adds a series. Colours go by the order of adding, and repeat after eight.
    #[must_use]
    pub fn series(mut self, series: Series) -> Self {
        self.series.push(series);
        self
    }

    /// Each series, with the number of its colour and mark.
    fn styled(&self) -> impl Iterator<Item = (usize, &Series)> {
        let all = self.series.iter().enumerate();
        all.map(|(place, series)| (series.paired.unwrap_or(place), series))
    }

    /// The plot as an `<svg>` element. Points that fall on one pixel are drawn once.
    pub fn to_svg(&self) -> String {
        let mut canvas = Canvas::new(&self.title, &self.subtitle);
        let names: Vec<&str> = self
            .series
            .iter()
            .map(|series| series.name.as_str())
            .collect();
        canvas.legend(&names, |canvas, index, (x, y)| {
            let series = &self.series[index];
            let index = series.paired.unwrap_or(index);
            series.stroke(canvas, index, &[(x - 13.0, y), (x + 13.0, y)]);
            if series.marked {
                mark(canvas, index, (x, y));
            }
        });

        let shown = |&(x, y): &Point| self.x.shows(x) && self.y.shows(y);
        // A band that an axis cannot hold ends at the plot's edge.
        let finite = |&(x, y): &Point| x.is_finite() && y.is_finite();
        let all = || {
            let points = self
                .series
                .iter()
                .flat_map(|series| series.points.iter().chain(&series.outline).copied());
            points.filter(shown)
        };
        let x = self.x.fit(all().map(|point| point.0));
        let y = self.y.fit(all().map(|point| point.1));
        let labels = y.ticks.iter().filter_map(|tick| tick.label.as_deref());
        let left = MARGIN + 30.0 + labels.map(text_width).fold(0.0, f64::max);
        let area = Area {
            across: (left, WIDTH - 40.0),
            up: (canvas.cursor + AREA_HEIGHT, canvas.cursor),
        };
        canvas.x_axis(&x, &self.x.label, area);
        canvas.y_axis(&y, &self.y.label, area);
        canvas.rule((left, area.up.0), (area.across.1, area.up.0), INK);
        canvas.rule((left, area.up.0), (left, area.up.1), INK);

        let pixel = |point: Point| (x.place(point.0, area.across), y.place(point.1, area.up));
        for (index, series) in self.styled() {
            let outline = thinned(series.outline.iter().copied().filter(finite).map(pixel));
            if !outline.is_empty() {
                let (path, colour) = (path(&outline, false), colour(index));
                canvas.add(format_args!(
                    r#"<path d="{path}Z" fill="{colour}" fill-opacity="0.15"/>"#
                ));
            }
        }
        for (index, series) in self.styled() {
            let pixels = thinned(series.points.iter().copied().filter(shown).map(pixel));
            series.stroke(&mut canvas, index, &pixels);
            if series.marked || pixels.len() == 1 {
                pixels
                    .iter()
                    .for_each(|&pixel| mark(&mut canvas, index, pixel));
            }
        }
        canvas.finish()
    }
}

fn thinned(pixels: impl Iterator<Item = Point>) -> Vec<Point> {
    let mut pixels: Vec<Point> = pixels.collect();
    pixels.dedup_by(|next, kept| (next.0 - kept.0).abs() < 0.5 && (next.1 - kept.1).abs() < 0.5);
    pixels
}

fn path(pixels: &[Point], steps: bool) -> String {
    let segment = |(index, (x, y)): (usize, &Point)| match index {
        0 => format!("M{x:.1} {y:.1}"),
        _ if steps => format!("H{x:.1}V{y:.1}"),
        _ => format!("L{x:.1} {y:.1}"),
    };
    pixels.iter().enumerate().map(segment).collect()
}

pub(crate) fn mark(canvas: &mut Canvas, series: usize, (x, y): Point) {
    const SHAPES: [&str; 5] = [
        "m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0",
        "m-3.5-3.5h7v7h-7",
        "m0-5l4.5 8h-9",
        "m0-5l5 5l-5 5l-5-5",
        "m0 5l4.5-8h-9",
    ];
    let (shape, colour) = (SHAPES[series % SHAPES.len()], colour(series));
    canvas.add(format_args!(
        r#"<path d="M{x:.1} {y:.1}{shape}z" fill="{colour}"/>"#
    ));
}

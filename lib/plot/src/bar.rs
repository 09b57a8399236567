//! Bar charts. Bars lie on their sides, so that long names stay readable.
//!
//! A logarithmic axis has no zero for a bar to start from, so there each value is a dot.

use crate::Axis;
use crate::axis::{Scale, number};
use crate::canvas::{Anchor, Area, Canvas, INK, MARGIN, WIDTH, colour, text_width};
use crate::line::mark;

const ROW_HEIGHT: f64 = 20.0;
/// Of a row whose value is written above it.
const TALL_ROW_HEIGHT: f64 = 34.0;
const GROUP_GAP: f64 = 14.0;
/// Room for the value written after the longest bar.
const VALUE_WIDTH: f64 = 76.0;

/// One value, and perhaps its spread.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Bar {
    value: f64,
    spread: Option<(f64, f64)>,
}

impl Bar {
    /// A bar with a whisker from `low` to `high`.
    pub fn with_spread(value: f64, low: f64, high: f64) -> Self {
        let spread = (low.is_finite() && high.is_finite()).then_some((low, high));
        Self { value, spread }
    }

    fn extent(self) -> [f64; 3] {
        let (low, high) = self.spread.unwrap_or((self.value, self.value));
        [self.value, low, high]
    }

    fn height(self) -> f64 {
        if self.spread.is_some() {
            TALL_ROW_HEIGHT
        } else {
            ROW_HEIGHT
        }
    }

    fn draw(self, canvas: &mut Canvas, series: usize, y: f64, scale: &Scale, area: Area) {
        let base = scale.place(0.0, area.across);
        let [end, low, high] = self.extent().map(|value| scale.place(value, area.across));
        if !scale.is_log {
            rectangle(canvas, series, (base.min(end), base.max(end)), y);
        }
        if self.spread.is_some() {
            canvas.rule((low, y), (high, y), INK);
            canvas.rule((low, y - 4.0), (low, y + 4.0), INK);
            canvas.rule((high, y - 4.0), (high, y + 4.0), INK);
        }
        if scale.is_log {
            mark(canvas, series, (end, y));
        }
        let digits = if (1e3..1e7).contains(&self.value.abs()) {
            self.value.abs().log10() as usize + 1
        } else {
            3
        };
        let label = number(self.value, digits);
        // Beside a whisker, it would seem to name the whisker's end.
        match self.spread {
            Some(_) => {
                let x = end.max(area.across.0 + text_width(&label) / 2.0);
                canvas.text(x, y - 15.0, Anchor::Middle, &label);
            }
            None => canvas.text(base.max(end) + 8.0, y, Anchor::Start, &label),
        }
    }
}

impl From<f64> for Bar {
    fn from(value: f64) -> Self {
        Self {
            value,
            spread: None,
        }
    }
}

/// Groups of bars, each bar with its value written beside it.
#[derive(Debug, Clone)]
pub struct BarChart {
    title: String,
    subtitle: String,
    axis: Axis,
    groups: Vec<String>,
    series: Vec<String>,
    bars: Vec<Entry>,
}

#[derive(Debug, Clone)]
struct Entry {
    group: usize,
    series: usize,
    bar: Bar,
}

impl BarChart {
    /// A chart with no bars yet. A linear axis always includes zero.
    pub fn new(title: impl Into<String>, axis: Axis) -> Self {
        Self {
            title: title.into(),
            subtitle: String::new(),
            axis: axis.including(0.0),
            groups: Vec::new(),
            series: Vec::new(),
            bars: Vec::new(),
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

    /// Adds a bar to `group`, in the colour of `series`. Both appear in the order of first use,
    /// and a series with an empty name stays out of the legend.
    #[must_use]
    pub fn bar(mut self, group: &str, series: &str, bar: impl Into<Bar>) -> Self {
        self.bars.push(Entry {
            group: index_of(&mut self.groups, group),
            series: index_of(&mut self.series, series),
            bar: bar.into(),
        });
        self
    }

    /// The chart as an `<svg>` element. A bar whose value is not finite reads "no value".
    pub fn to_svg(&self) -> String {
        let mut canvas = Canvas::new(&self.title, &self.subtitle);
        let names: Vec<&str> = self.series.iter().map(String::as_str).collect();
        canvas.legend(&names, |canvas, series, (x, y)| match self.axis.is_log {
            true => mark(canvas, series, (x, y)),
            false => rectangle(canvas, series, (x - 8.0, x + 13.0), y),
        });

        // On a logarithmic axis, the least dot must not lie where the axis begins.
        let values = self.bars.iter().flat_map(|entry| entry.bar.extent());
        let floor = if self.axis.is_log { 0.7 } else { 1.0 };
        let scale = self
            .axis
            .fit(values.flat_map(|value| [value, value * floor]));
        let widest = self
            .groups
            .iter()
            .map(|name| text_width(name))
            .fold(0.0, f64::max);
        let left = (MARGIN + widest + 8.0).min(WIDTH / 2.0);
        let height = self
            .bars
            .iter()
            .map(|entry| entry.bar.height())
            .sum::<f64>()
            + self.groups.len() as f64 * GROUP_GAP;
        let top = canvas.cursor;
        let area = Area {
            across: (left, WIDTH - VALUE_WIDTH),
            up: (top + height, top),
        };
        canvas.x_axis(&scale, &self.axis.label, area);

        let mut y = top + GROUP_GAP / 2.0;
        for (group, name) in self.groups.iter().enumerate() {
            let group_top = y;
            for entry in self.bars.iter().filter(|entry| entry.group == group) {
                y += entry.bar.height();
                let middle = y - ROW_HEIGHT / 2.0;
                if self.axis.shows(entry.bar.value) {
                    entry
                        .bar
                        .draw(&mut canvas, entry.series, middle, &scale, area);
                } else {
                    let label = if entry.bar.value == 0.0 {
                        "0"
                    } else {
                        "no value"
                    };
                    canvas.text(left + 6.0, middle, Anchor::Start, label);
                }
            }
            canvas.text(left - 8.0, group_top.midpoint(y), Anchor::End, name);
            y += GROUP_GAP;
        }
        let base = scale.place(0.0, area.across);
        canvas.rule((base, top), (base, top + height), INK);
        canvas.finish()
    }
}

fn index_of(names: &mut Vec<String>, name: &str) -> usize {
    names
        .iter()
        .position(|known| known == name)
        .unwrap_or_else(|| {
            names.push(name.into());
            names.len() - 1
        })
}

pub(crate) fn rectangle(
    canvas: &mut Canvas,
    series: usize,
    (left, right): (f64, f64),
    middle: f64,
) {
    let (y, width, colour) = (middle - 8.0, right - left, colour(series));
    canvas.add(format_args!(
        r#"<rect x="{left:.1}" y="{y:.1}" width="{width:.1}" height="16" fill="{colour}"/>"#
    ));
}

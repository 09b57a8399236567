//! Bars made of parts, on a linear axis.

use crate::Axis;
use crate::axis::number;
use crate::bar::rectangle;
use crate::canvas::{Anchor, Area, Canvas, MARGIN, WIDTH, text_width};

const ROW_HEIGHT: f64 = 22.0;
/// Room for the sum written after the longest bar.
const SUM_WIDTH: f64 = 76.0;

/// A bar for each row, in which the parts lie end to end.
#[derive(Debug, Clone)]
pub struct StackedBars<'a> {
    /// Above the chart.
    pub title: &'a str,
    /// Of the axis.
    pub unit: &'a str,
    /// The names of the parts.
    pub parts: &'a [&'a str],
    /// Each row's name, and its parts. Those that are not above zero are left out.
    pub rows: Vec<(String, Vec<f64>)>,
}

impl StackedBars<'_> {
    /// The chart as an `<svg>` element.
    pub fn to_svg(&self) -> String {
        let mut canvas = Canvas::new(self.title, "");
        canvas.legend(self.parts, |canvas, part, (x, y)| {
            rectangle(canvas, part, (x - 8.0, x + 13.0), y)
        });
        let axis = Axis::linear(self.unit).including(0.0);
        let is_shown = |value: &f64| *value > 0.0 && axis.shows(*value);
        let scale = axis.fit(
            self.rows
                .iter()
                .map(|(_, parts)| parts.iter().copied().filter(is_shown).sum()),
        );
        let widest = self
            .rows
            .iter()
            .map(|(name, _)| text_width(name))
            .fold(0.0, f64::max);
        let (left, top) = ((MARGIN + widest + 8.0).min(WIDTH * 0.7), canvas.cursor);
        let area = Area {
            across: (left, WIDTH - SUM_WIDTH),
            up: (top + self.rows.len() as f64 * ROW_HEIGHT, top),
        };
        canvas.x_axis(&scale, self.unit, area);
        for (row, (name, parts)) in self.rows.iter().enumerate() {
            let (y, mut sum) = (top + (row as f64 + 0.5) * ROW_HEIGHT, 0.0);
            canvas.text(left - 8.0, y, Anchor::End, name);
            for (part, value) in parts
                .iter()
                .enumerate()
                .filter(|(_, value)| is_shown(value))
            {
                let ends = (
                    scale.place(sum, area.across),
                    scale.place(sum + value, area.across),
                );
                rectangle(&mut canvas, part, ends, y);
                sum += value;
            }
            canvas.text(
                scale.place(sum, area.across) + 6.0,
                y,
                Anchor::Start,
                &number(sum, 3),
            );
        }
        canvas.finish()
    }
}

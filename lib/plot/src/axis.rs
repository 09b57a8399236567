//! Axes: the range that fits the data, round ticks, and their labels.

/// Magnitudes beyond this, or below its inverse, would overflow the arithmetic of ticks.
const LARGEST: f64 = 1e100;

/// One axis of a plot. It grows to hold the data.
#[derive(Debug, Clone)]
pub struct Axis {
    pub(crate) label: String,
    pub(crate) is_log: bool,
    included: Vec<f64>,
}

impl Axis {
    /// An axis of equal steps. The label should name the unit.
    pub fn linear(label: impl Into<String>) -> Self {
        Self {
            label: label.into(),
            is_log: false,
            included: Vec::new(),
        }
    }

    /// An axis of powers of ten.
    pub fn log(label: impl Into<String>) -> Self {
        Self {
            is_log: true,
            ..Self::linear(label)
        }
    }

    /// Makes the axis reach `value`, such as zero, even if the data does not.
    #[must_use]
    pub fn including(mut self, value: f64) -> Self {
        self.included.push(value);
        self
    }

    pub(crate) fn shows(&self, value: f64) -> bool {
        value.abs() <= LARGEST && (!self.is_log || value >= 1.0 / LARGEST)
    }

    pub(crate) fn fit(&self, values: impl Iterator<Item = f64>) -> Scale {
        let (low, high) = values
            .chain(self.included.iter().copied())
            .filter(|&value| self.shows(value))
            .map(|value| (value, value))
            .reduce(|all, one| (all.0.min(one.0), all.1.max(one.1)))
            .unwrap_or((1.0, 1.0));
        if self.is_log {
            Scale::log(low, high)
        } else {
            Scale::linear(low, high)
        }
    }
}

/// A grid line. A minor one has no label.
pub(crate) struct Tick {
    pub value: f64,
    pub label: Option<String>,
}

/// An axis fitted to its data.
pub(crate) struct Scale {
    pub is_log: bool,
    /// The ends, as exponents if the scale is logarithmic.
    ends: (f64, f64),
    pub ticks: Vec<Tick>,
}

impl Scale {
    /// Keeps rounding error from adding a tick when the data ends on one.
    const SLACK: f64 = 1e-9;

    fn linear(mut low: f64, mut high: f64) -> Self {
        let size = low.abs().max(high.abs());
        if size < 1.0 / LARGEST {
            (low, high) = (0.0, 1.0);
        } else if high - low < size * 1e-6 {
            (low, high) = (low - size / 2.0, high + size / 2.0);
        }
        let least_step = (high - low) / 7.0;
        let unit = 10f64.powf(least_step.log10().floor());
        let steps = [1.0, 2.0, 5.0].map(|multiple| multiple * unit);
        let step = steps
            .into_iter()
            .find(|&step| step >= least_step)
            .unwrap_or(10.0 * unit);
        let first = (low / step + Self::SLACK).floor() as i64;
        let last = (high / step - Self::SLACK).ceil() as i64;
        let tick = |index| {
            let value = index as f64 * step;
            Tick {
                value,
                label: Some(number(value, 8)),
            }
        };
        Self {
            is_log: false,
            ends: (first as f64 * step, last as f64 * step),
            ticks: (first..=last).map(tick).collect(),
        }
    }

    fn log(low: f64, high: f64) -> Self {
        let first = (low.log10() + Self::SLACK).floor() as i32;
        let last = ((high.log10() - Self::SLACK).ceil() as i32).max(first + 1);
        let decades = last - first;
        // If one label needs an exponent, all have one.
        let has_exponents = [first, last]
            .iter()
            .any(|&end| number(10f64.powi(end), 1).contains('e'));
        let label = |value: f64| match has_exponents {
            true => format!("{value:.0e}"),
            false => number(value, 1),
        };
        let mut ticks = Vec::new();
        for exponent in (first..=last).step_by((decades as usize).div_ceil(10)) {
            let multiples = if exponent < last && decades <= 6 {
                9
            } else {
                1
            };
            ticks.extend((1..=multiples).map(|multiple| {
                let value = f64::from(multiple) * 10f64.powi(exponent);
                let is_labelled = multiple == 1 || decades <= 2 && matches!(multiple, 2 | 5);
                Tick {
                    value,
                    label: is_labelled.then(|| label(value)),
                }
            }));
        }
        Self {
            is_log: true,
            ends: (first.into(), last.into()),
            ticks,
        }
    }

    /// The pixel of `value` when the axis runs from pixel `from` to pixel `to`.
    pub fn place(&self, value: f64, (from, to): (f64, f64)) -> f64 {
        let value = if self.is_log {
            value.max(0.0).log10()
        } else {
            value
        };
        let along = (value - self.ends.0) / (self.ends.1 - self.ends.0);
        from + along.clamp(0.0, 1.0) * (to - from)
    }
}

/// `value` to at most `digits` significant digits, with thousands separators, or with an exponent
/// if it is very large or very small.
pub(crate) fn number(value: f64, digits: usize) -> String {
    if value == 0.0 {
        return "0".into();
    }
    let rounded: f64 = format!("{value:.*e}", digits - 1).parse().unwrap_or(value);
    if !(1e-4..1e7).contains(&rounded.abs()) {
        return format!("{rounded:e}");
    }
    let mut text = rounded.to_string();
    let mut group = text.find('.').unwrap_or(text.len());
    while group > 3 + usize::from(value < 0.0) {
        group -= 3;
        text.insert(group, ',');
    }
    text
}

//! A mean over runs, with its 95% confidence interval.

use std::fmt;

use pbgp_report::{decimals, figure};
use serde::Serialize;

/// Student's t at 97.5%, for 1 to 10 degrees of freedom.
const STUDENT_T: [f64; 10] = [
    12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228,
];

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Estimate {
    pub mean: f64,
    /// Half the width of the interval. One run has none.
    pub margin: Option<f64>,
    #[serde(skip)]
    least: f64,
}

impl Estimate {
    /// The estimate from those `values` that are finite, if any is.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let values: Vec<_> = values
            .into_iter()
            .filter(|value| value.is_finite())
            .collect();
        let (count, freedom) = (values.len() as f64, values.len().checked_sub(1)?);
        let mean = values.iter().sum::<f64>() / count;
        let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
        let margin =
            (freedom > 0).then(|| student_t(freedom) * (squares / freedom as f64 / count).sqrt());
        let least = values.into_iter().fold(f64::INFINITY, f64::min);
        Some(Self {
            mean,
            margin,
            least,
        })
    }

    /// The interval. Nothing that is estimated here can be negative, so one that would reach zero
    /// begins at the least run.
    pub fn bounds(self) -> Option<(f64, f64)> {
        let margin = self.margin?;
        let low = if margin < self.mean {
            self.mean - margin
        } else {
            self.least
        };
        Some((low, self.mean + margin))
    }
}

impl fmt::Display for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&figure(self.mean))?;
        match self.margin.zip(self.bounds()) {
            None => Ok(()),
            Some((margin, _)) if (1000.0..self.mean).contains(&margin) => {
                write!(f, " ±{}", figure(margin))
            }
            Some((margin, _)) if margin < self.mean || margin == 0.0 => {
                write!(f, " ±{margin:.*}", decimals(self.mean))
            }
            Some((_, (low, high))) => write!(f, " ({} to {})", figure(low), figure(high)),
        }
    }
}

fn student_t(freedom: usize) -> f64 {
    // Past the table, the Cornish-Fisher expansion is within 0.002.
    let expansion = 1.96 + 2.372 / freedom as f64 + 2.823 / (freedom as f64).powi(2);
    STUDENT_T.get(freedom - 1).copied().unwrap_or(expansion)
}

pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let lower = values.len().checked_sub(1)? / 2;
    Some((values[lower] + values[values.len() / 2]) / 2.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_match_the_tables() {
        let estimate = Estimate::of([9.0, 10.0, f64::NAN, 11.0]).unwrap();
        assert_eq!(estimate.mean, 10.0);
        assert!((estimate.margin.unwrap() - 2.484).abs() < 0.001);
        assert!((student_t(19) - 2.093).abs() < 0.002);
        assert_eq!(Estimate::of([1.0]).unwrap().margin, None);
        assert_eq!(Estimate::of([]), None);
    }

    #[test]
    fn no_interval_reaches_below_zero() {
        let shown = |values: [f64; 3]| Estimate::of(values).unwrap().to_string();
        assert_eq!(shown([9.0, 10.0, 11.0]), "10.0 ±2.5");
        assert_eq!(shown([9e3, 10e3, 11e3]), "10,000 ±2,484");
        assert_eq!(shown([1.0, 2.0, 27.0]), "10.0 (1.00 to 46.6)");
    }

    #[test]
    fn the_median_of_an_even_count_lies_between() {
        assert_eq!(median([9.0, 1.0, 2.0]), Some(2.0));
        assert_eq!(median([9.0, 1.0, 2.0, 4.0]), Some(3.0));
    }
}

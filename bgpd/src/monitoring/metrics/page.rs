//! Prometheus's text format.

use std::fmt::{Display, Write};

use crate::monitoring::is_active;

/// Adds a family to the page for each line of `name, help => value;`. With `for`, it has a sample for
/// each pair of labels and a row. A value is a number, a `bool`, or an `Option` of one.
macro_rules! metrics {
    ($page:expr, for $row:pat in $rows:expr; $($name:literal, $help:literal => $value:expr;)*) => {$(
        $page.family($name, $help, $rows.iter().map(|(labels, $row)| (labels, Value::text($value))));
    )*};
    ($page:expr; $($name:literal, $help:literal => $value:expr;)*) => {$(
        $page.family($name, $help, [("", Value::text($value))]);
    )*};
}
pub(super) use metrics;

pub trait Value {
    /// `None` leaves the sample out.
    fn text(self) -> Option<String>;
}

trait Number: ToString {}
impl Number for u64 {}
impl Number for usize {}
impl Number for f64 {}

impl<T: Number> Value for T {
    fn text(self) -> Option<String> {
        Some(self.to_string())
    }
}

impl Value for bool {
    fn text(self) -> Option<String> {
        u64::from(self).text()
    }
}

impl<T: Value> Value for Option<T> {
    fn text(self) -> Option<String> {
        self?.text()
    }
}

#[derive(Default)]
pub struct Page(pub String);

impl Page {
    /// A name that ends in `_total` is a counter's. Without samples, nothing is written.
    pub fn family(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (impl Display, Option<String>)>,
    ) {
        let kind = match name.ends_with("_total") {
            true => "counter",
            false => "gauge",
        };
        let samples = (samples.into_iter()).filter_map(|(labels, value)| Some((labels, value?)));
        for (index, (labels, value)) in samples.enumerate() {
            if index == 0 {
                _ = writeln!(self.0, "# HELP {name} {help}\n# TYPE {name} {kind}");
            }
            _ = writeln!(self.0, "{name}{labels} {value}");
        }
    }
}

pub fn labels(pairs: &[(&str, &dyn Display)]) -> String {
    let pairs = pairs.iter().map(|(name, value)| {
        let value = value.to_string().replace('\\', r"\\").replace('"', "\\\"");
        format!("{name}=\"{}\"", value.replace(is_active, " "))
    });
    format!("{{{}}}", pairs.collect::<Vec<_>>().join(","))
}

//! Line plots and bar charts as SVG.
//!
//! The output has no script, style sheet or element id, so it can be saved as a file or placed in
//! an HTML page, any number of times. All text is escaped. Values that an axis cannot show (NaN,
//! infinities, and zero or less on a logarithmic axis) are left out.
//!
//! ```
//! use pbgp_plot::{Axis, LinePlot, Series};
//!
//! let svg = LinePlot::new("Loss", Axis::log("packets a second"), Axis::linear("RO"))
//!     .subtitle("Synthetic traffic")
//!     .series(Series::line("model", [(1.0, 0.086), (10.0, 0.048), (100.0, 0.030)]).marked())
//!     .to_svg();
//! assert!(svg.starts_with("<svg"));
//! ```

mod axis;
mod bar;
mod canvas;
mod line;
mod stack;

pub use axis::Axis;
pub use bar::{Bar, BarChart};
pub use line::{LinePlot, Series};
pub use stack::StackedBars;

//! Tables for the terminal, and the parts of an HTML report: one page, with no script and nothing
//! to fetch.

mod grid;
pub mod html;
mod map;
mod placing;
pub mod topology;

pub use grid::{Grid, aligned, decimals, figure, grouped};

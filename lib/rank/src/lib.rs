//! Ranks of prefixes by traffic, and what they are made from.
//!
//! | Item | Job | Cargo feature |
//! | --- | --- | --- |
//! | [`Rank`] | the rank file | |
//! | [`load_pins`] | lists of prefixes that go first | |
//! | [`Table`] | longest match to a dense index | `tables`, to read one from a file |
//! | [`model`] | the loss model of Brenes et al. | |
//! | [`flap`] | how long a BGP session lasts on a congested link | |
//! | `mrt` | routes and UPDATEs from MRT files | `tables` |
//! | `synthetic` | generated tables and traffic | `synthetic` |

mod error;
pub mod flap;

pub mod model;
#[cfg(feature = "tables")]
pub mod mrt;
mod rank;
#[cfg(feature = "synthetic")]
pub mod synthetic;
mod table;
mod text;

pub use error::{Fault, ReadError, Warning};

pub use rank::{Entry, FORMAT_VERSION, Header, Metric, Rank, Sampling, load_pins};
#[cfg(feature = "tables")]
pub use table::CutOff;
pub use table::Table;
pub use text::{Column, MAX_PREFIXES, PrefixError, parse_count, parse_destination, parse_prefix};

//! Routing policy and RPKI validation, without I/O.
//!
//! A [`Policy`] is a list of rules. What its conditions see of a route's attributes never depends
//! on the prefix, and the changes of all matching rules add up until one accepts or rejects. So a
//! route is evaluated in three stages, and only the second is paid for each prefix:
//!
//! 1. [`Policy::screen`] tests what depends on the attributes, once for each set of them.
//! 2. [`Policy::judge`] tests what depends on the prefix, and gives the [`Verdict`].
//! 3. [`Policy::apply`] makes the changes, once for each set of attributes and verdict.
//!
//! A [`Library`] compiles policies from their [`written`] form.

mod as_set;
mod bogons;
mod change;
mod community;
mod compile;
mod condition;
mod library;
mod path_pattern;
mod policy;
mod prefix_set;
mod query;
mod route;
mod rpki;
mod scope;
mod set_file;
mod sight;
mod variables;
pub mod written;

pub use change::{Effects, NewNextHop};
pub use community::WELL_KNOWN as WELL_KNOWN_COMMUNITIES;
pub use compile::attributes;
pub use library::{Library, PolicyError, ReadFile};
pub use policy::{Policy, Rules, Verdict};
pub use query::Criterion;
pub use route::{LocalSource, RouteFacts, RouteType, SentOrigins};
pub use rpki::{Affected, AspaState, Roa, Rpki, RpkiChange, Validity, records};
pub use variables::Variables;

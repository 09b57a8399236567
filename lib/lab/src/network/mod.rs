//! Network namespaces, the links between them, and their routing tables.

mod capture;
mod link;
mod loss;
mod namespace;
mod netlink;
mod nexthop;
mod route;

pub use capture::Capture;
pub use link::{Interface, link};
pub use namespace::{Controls, Namespace};
pub use route::{KernelRoute, RouteLookup};

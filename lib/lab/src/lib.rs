//! Network namespaces, real BGP daemons and scripted neighbors, for tests and experiments.
//!
//! Make a [`Namespace`] for each host and join them with [`link`]. Start a [`Daemon`] in one from a
//! [`RouterConfig`], and talk to it through a scripted [`Neighbor`] in another. None of it needs
//! root, labs on different threads never meet, and everything ends when it is dropped or when this
//! process dies.

mod daemon;
mod damage;
mod error;
mod neighbor;
mod network;
mod process;
mod syscall;
mod test_data;
mod tool;
mod wait;

pub use daemon::{
    AddPathSend, Bfd, BfdResponder, Daemon, NeighborConfig, Program, Router, RouterConfig,
};
pub use damage::try_parser;
pub use error::{Error, Result};
pub use neighbor::{Neighbor, ReceivedRoute, ReceivedRoutes, Script, read_message};
pub use network::{Capture, Controls, Interface, KernelRoute, Namespace, RouteLookup, link};
pub use process::{Process, Signal, Usage, clean_up, clean_up_on_signal, scratch_directory};
pub use syscall::wake_promptly;
pub use test_data::test_data;
pub use tool::{MissingTool, tool};
pub use wait::{PATIENCE, wait_for, wait_until};

//! BGP without I/O and without a clock.
//!
//! A [`Session`] is the state machine for one neighbor, and a [`Router`] holds the routes of all of
//! them. Both take events and the time as arguments (`handle_*`), and their output is pulled
//! (`poll_*`). So the daemon and a test in virtual time run the same code.
//!
//! A rank changes the order of work and nothing else: with any rank, or none, a router ends with the
//! same routes, the same kernel table and the same advertisements. The exception is
//! [`RoutingConfig::add_path_share`].

#[doc(hidden)]
pub mod bench;
pub mod bfd;
mod config;
mod export;
mod id;
mod notice;
mod queue;
mod rib;
mod router;
mod session;
mod share;
mod underlay;

pub use config::{
    Allowances, ExtendedNextHop, ExtraPaths, InstallConfig, NextHopConfig, Peering, RouterConfig,
    RoutingConfig,
};
pub use export::Packing;
pub use notice::{Notice, NoticeKind};
pub use rib::{
    NextHopCost, ObjectAction, ObjectId, ObjectWrite, PathKey, Rejection, Step, Watched,
};
pub use router::{
    Advertisement, Cause, Decision, Dependence, Move, PathView, ReceivedPath, RouteAction,
    RouteView, RouteWrite, Router, Sender, SentRoute, SessionCounts, SessionId, Status,
};
pub use session::{
    Action, Agreement, CloseReason, Direction, Extensions, RestartMode, Session, SessionConfig,
    State,
};
pub use share::{Share, TrafficCurve};
pub use underlay::{Gateway, InterfaceIndex, ROUTE_METRIC, UnderlayChange, UnderlayRoute};

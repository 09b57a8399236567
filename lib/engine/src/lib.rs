//! BGP without I/O and without a clock.
//!
//! A [`Session`] is the state machine for one neighbor, and a [`Speaker`] holds the routes of all of
//! them. A [`Feed`] leads from the one to the other. They take events and the time as arguments, and
//! their output is pulled. So the daemon, the solver and a test in virtual time run the same code.
//!
//! A rank changes the order of work and nothing else: with any rank, or none, a router ends with the
//! same routes, the same kernel table and the same advertisements. The exception is
//! [`RoutingConfig::add_path_share`].
//!
//! Each of these modules imports only from those before it: `store`, `rank`, `nexthop`, `rib`,
//! `predict`, `fib`, `export`, `speaker`.

#[doc(hidden)]
pub mod bench;
pub mod bfd;
mod config;
mod export;
mod fib;
mod history;
mod nexthop;
mod notice;
mod predict;
pub mod probe;
mod rank;
mod rib;
mod route_log;
mod session;
mod speaker;
mod store;

pub use config::{
    Allowances, Counted, ExtendedNextHop, ExtraPaths, InstallConfig, LimitAction, Peering,
    PreferredSources, PrefixLimit, RouterConfig, RoutingConfig,
};
pub use export::{Owed, SentNextHop, SentRoute};
pub use fib::{
    Batch, Deletion, KernelEvent, Leftovers, ObjectAction, ObjectId, ObjectWrite, Outcome,
    OwnRoute, Refusal, RouteAction, RouteWrite,
};
pub use history::{Cause, Loss, Move};
pub use nexthop::{
    Discard, Gateway, InterfaceIndex, NextHopConfig, NextHopCost, OwnAddress, RouteKind,
    StaticTarget, UnderlayChange, UnderlayRoute,
};
pub use notice::{Notice, NoticeKind};
pub use predict::{Prediction, PredictionConfig, PredictionTuning, Suspect};
pub use rank::{Matched, Portion, Share, TrafficCurve, UnrankedOrder};
pub use rib::{Dropped, PathKey, Redistribution, Rejection, StaticRoute, Step, Watched};
pub use route_log::LoggedRoute;
pub use session::{
    Action, Agreement, CloseReason, Direction, Extensions, Hostname, RestartMode, Session,
    SessionConfig, State, Unresumable,
};
pub use speaker::{
    Adoption, Advertisement, Decision, Dependence, Established, Excess, Feed, Flow, Hold, Impact,
    Input, Moves, NeighborId, News, Output, PathView, Progress, ReceivedPath, Rehearsal, Report,
    RouteView, Run, Search, Sender, SessionCounts, SessionId, Settings, Speaker, Status, Tuning,
    View,
};

//! What a neighbor's task reports.

use std::net::SocketAddr;
use std::time::Instant;

use pbgp_control::MessageCounts;
use pbgp_engine::{Agreement, Excess, State};
use pbgp_wire::{Asn, Families};
use smart_default::SmartDefault;
use tokio::sync::watch;

use crate::bfd::BfdStatus;
use crate::config::NeighborConfig;

#[derive(Clone, SmartDefault)]
pub struct NeighborStatus {
    #[default(State::Idle)]
    pub state: State,
    /// When the session last came up or went down.
    #[default(Instant::now())]
    pub since: Instant,
    pub times_established: u64,
    /// That of the last session.
    pub last_asn: Option<Asn>,
    pub agreement: Option<Agreement>,
    /// Our end of the established connection.
    pub local_address: Option<SocketAddr>,
    pub end_of_rib: Families,
    /// The families in which the neighbor's graceful restart is under way.
    pub restarting: Families,
    /// Why the session is kept Idle.
    pub halt: Option<Halt>,
    pub sent: MessageCounts,
    pub received: MessageCounts,
    pub last_error: Option<String>,
    /// The neighbor's own text, which may hold control characters.
    pub last_shutdown_message: Option<String>,
    pub bfd: Option<watch::Receiver<BfdStatus>>,
}

impl NeighborStatus {
    /// AS 0 if it may have any, and has not said which.
    pub fn asn(&self, config: &NeighborConfig) -> Asn {
        config
            .session
            .neighbor_asn
            .or(self.last_asn)
            .unwrap_or(Asn(0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    /// By the operator.
    Disabled,
    /// With no time to start again, it waits for the operator.
    OverLimit {
        excess: Excess,
        until: Option<Instant>,
    },
    /// By `disable-after-error`, until the operator acts.
    AfterError,
    /// BFD failed a short time ago.
    BfdDown { until: Instant },
}

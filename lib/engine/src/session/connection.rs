//! One TCP connection's way from OpenSent to Established.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use pbgp_wire::{
    AddPath, Asn, AsnWidth, Capability, Codec, ErrorCode, Families, Family, GracefulRestart,
    LongLivedRestart, Message, MessageKind, Open, ProtocolError, Role,
};

use super::{SessionConfig, State};
use crate::config::{ExtendedNextHop, Peering};

/// The hold time until one is agreed (RFC 4271 section 8.2.2).
const OPEN_HOLD_TIME: Duration = Duration::from_secs(240);

/// What two OPENs agree on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Agreement {
    /// The neighbor's AS.
    pub asn: Asn,
    /// The neighbor's BGP identifier.
    pub router_id: Ipv4Addr,
    /// The families that both offered.
    pub families: Families,
    /// The width of AS numbers.
    pub asn_width: AsnWidth,
    /// Zero if there are no KEEPALIVEs.
    pub hold_time: Duration,
    /// Zero if the neighbor may leave our messages unread for ever.
    pub send_hold_time: Duration,
    /// The neighbor answers ROUTE-REFRESH.
    pub route_refresh: bool,
    /// Both mark the beginning and end of such an answer.
    pub enhanced_refresh: bool,
    /// Both take messages of up to 65,535 bytes.
    pub extended_messages: bool,
    /// Who takes IPv4 routes with IPv6 next hops.
    pub extended_next_hop: ExtendedNextHop,
    /// The families whose prefixes have path identifiers, each way.
    pub add_path: AddPath,
    /// The role that the neighbor states.
    pub neighbor_role: Option<Role>,
    /// The neighbor's offer, if both take part in graceful restart.
    pub graceful_restart: Option<GracefulRestart>,
    /// Likewise for long-lived graceful restart.
    pub long_lived_restart: Option<LongLivedRestart>,
}

impl Agreement {
    /// The facts of a session with the neighbor at `address`, as far as its OPEN gives them.
    pub fn peering(&self, address: std::net::IpAddr, config: &SessionConfig) -> Peering {
        Peering {
            families: self.families,
            asn_width: self.asn_width,
            local_role: config.extensions.local_role,
            extended_messages: self.extended_messages,
            extended_next_hop: self.extended_next_hop,
            enhanced_refresh: self.enhanced_refresh,
            add_path: self.add_path,
            local_asn: Some(config.local_asn),
            outlasts_restarts: self.outlasts_restarts(),
            demotes_stale: config.extensions.long_lived_stale_time > 0,
            takes_stale: self.long_lived_restart.is_some(),
            ..Peering::plain(address, self.asn, self.router_id)
        }
    }

    /// The families whose routes stay if the neighbor restarts.
    pub(super) fn restartable(&self) -> Families {
        self.families
            .iter()
            .filter(|&family| !(self.restart_time(family) + self.long_lived_time(family)).is_zero())
            .collect()
    }

    /// For how long they stay as they are.
    pub(super) fn restart_time(&self, family: Family) -> Duration {
        let offer = self
            .graceful_restart
            .filter(|offer| offer.families.contains(family));
        Duration::from_secs(offer.unwrap_or_default().restart_time.into())
    }

    /// For how much longer they are the last resort.
    pub(super) fn long_lived_time(&self, family: Family) -> Duration {
        Duration::from_secs(
            self.long_lived_restart.unwrap_or_default().stale_times[family as usize].into(),
        )
    }

    /// Whether routes outlast a NOTIFICATION that is no hard reset (RFC 8538).
    pub fn covers_notifications(&self) -> bool {
        self.graceful_restart
            .is_some_and(|offer| offer.covers_notifications)
    }

    pub(super) fn outlasts_restarts(&self) -> bool {
        self.covers_notifications() || self.long_lived_restart.is_some()
    }

    /// The agreement with a neighbor to whom we have offered no capability. Its own offers then
    /// count for nothing, but its role must still suit ours.
    pub(super) fn reach_plain(config: &SessionConfig, open: &Open) -> Result<Self, ProtocolError> {
        let plain = Open {
            capabilities: Vec::new(),
            ..open.clone()
        };
        Ok(Self {
            extended_next_hop: ExtendedNextHop::default(),
            neighbor_role: config.extensions.check_role(open)?,
            ..Self::reach(config, &plain)?
        })
    }

    pub(super) fn reach(config: &SessionConfig, open: &Open) -> Result<Self, ProtocolError> {
        let objection = match config.neighbor_asn {
            Some(wanted) => (open.asn != wanted).then(|| format!("not AS {wanted}")),
            None if open.asn == Asn(0) || open.asn == Asn::TRANS => {
                Some("which is reserved".into())
            }
            None => (open.asn == config.local_asn).then(|| "not an external one".into()),
        };
        if let Some(objection) = objection {
            let reason = format!("it is AS {}, {objection}", open.asn);
            return Err(ProtocolError::new(ErrorCode::BAD_PEER_AS, reason));
        }
        // Identifiers need only be unique inside an AS (RFC 6286).
        if open.asn == config.local_asn && open.router_id == config.router_id {
            return Err(ProtocolError::new(
                ErrorCode::BAD_IDENTIFIER,
                "it has our router id",
            ));
        }
        let families = config.families & open.families();
        if families == Families::NONE {
            let mut missing = Vec::new();
            config
                .families
                .iter()
                .for_each(|family| Capability::Multiprotocol(family.into()).write(&mut missing));
            let reason = "it offers none of the configured address families";
            return Err(
                ProtocolError::new(ErrorCode::UNSUPPORTED_CAPABILITY, reason).with_data(&missing),
            );
        }
        let (ours, offers) = (&config.extensions, |capability| {
            open.capabilities.contains(&capability)
        });
        let hold_time = Duration::from_secs(config.hold_time.min(open.hold_time).into());
        Ok(Self {
            asn: open.asn,
            router_id: open.router_id,
            families,
            asn_width: open.asn_width(),
            hold_time,
            // RFC 9687: a session without a hold timer has neither.
            send_hold_time: if hold_time.is_zero() {
                hold_time
            } else {
                ours.send_hold_time
            },
            route_refresh: offers(Capability::RouteRefresh),
            enhanced_refresh: offers(Capability::EnhancedRefresh),
            extended_messages: ours.extended_messages && offers(Capability::ExtendedMessage),
            extended_next_hop: ExtendedNextHop {
                receive: ours.extended_next_hop,
                send: offers(Capability::ExtendedNextHop),
            },
            add_path: ours.agree_on_add_path(families, open),
            neighbor_role: ours.check_role(open)?,
            graceful_restart: ours.restart_offer(open),
            long_lived_restart: ours.long_lived_offer(open),
        })
    }
}

#[derive(Clone, Copy)]
pub(super) enum Stage {
    OpenSent,
    OpenConfirm(Agreement),
    Established(Agreement),
}

pub(super) struct Connection {
    pub stage: Stage,
    pub last_heard: Instant,
    pub last_keepalive: Instant,
    /// From that one to the next.
    pub keepalive_interval: Duration,
    /// Our OPEN had no capabilities.
    pub is_plain: bool,
    /// The families in which a neighbor that knows graceful restart has yet to send End-of-RIB.
    pub end_of_rib_due: Families,
    /// Since when the socket has taken nothing of what waits to be sent.
    pub stalled_since: Option<Instant>,
}

impl Connection {
    pub fn new(is_plain: bool, now: Instant) -> Self {
        Self {
            stage: Stage::OpenSent,
            last_heard: now,
            last_keepalive: now,
            keepalive_interval: Duration::ZERO,
            is_plain,
            end_of_rib_due: Families::NONE,
            stalled_since: None,
        }
    }

    pub fn state(&self) -> State {
        match self.stage {
            Stage::OpenSent => State::OpenSent,
            Stage::OpenConfirm(_) => State::OpenConfirm,
            Stage::Established(_) => State::Established,
        }
    }

    pub fn agreement(&self) -> Option<&Agreement> {
        match &self.stage {
            Stage::OpenSent => None,
            Stage::OpenConfirm(agreement) | Stage::Established(agreement) => Some(agreement),
        }
    }

    pub fn codec(&self, config: &SessionConfig) -> Codec {
        Codec {
            asn_width: self
                .agreement()
                .map(|agreement| agreement.asn_width)
                .unwrap_or_default(),
            external: config.neighbor_asn != Some(config.local_asn),
            // RFC 8654: our offer alone entitles the neighbor to send them.
            extended_messages: config.extensions.extended_messages && !self.is_plain,
            add_path: self
                .agreement()
                .map_or(Families::NONE, |agreement| agreement.add_path.receive),
        }
    }

    pub fn hold_deadline(&self) -> Option<Instant> {
        let hold_time = self
            .agreement()
            .map_or(OPEN_HOLD_TIME, |agreement| agreement.hold_time);
        (!hold_time.is_zero()).then(|| self.last_heard + hold_time)
    }

    pub fn send_hold_deadline(&self) -> Option<Instant> {
        let (since, time) = (self.stalled_since?, self.agreement()?.send_hold_time);
        (!time.is_zero()).then(|| since + time)
    }

    pub fn keepalive_deadline(&self) -> Option<Instant> {
        let hold_time = self.agreement()?.hold_time;
        (!hold_time.is_zero()).then(|| self.last_keepalive + self.keepalive_interval)
    }

    /// The error for a message that this stage does not expect (RFC 6608).
    pub fn unexpected(&self, message: &Message) -> ProtocolError {
        let code = match self.stage {
            Stage::OpenSent => ErrorCode::UNEXPECTED_IN_OPEN_SENT,
            Stage::OpenConfirm(_) => ErrorCode::UNEXPECTED_IN_OPEN_CONFIRM,
            Stage::Established(_) => ErrorCode::UNEXPECTED_IN_ESTABLISHED,
        };
        let (kind, name) = match message {
            Message::Open(_) => (MessageKind::Open, "an OPEN"),
            Message::Update(_) => (MessageKind::Update, "an UPDATE"),
            Message::Notification(_) => (MessageKind::Notification, "a NOTIFICATION"),
            Message::Keepalive => (MessageKind::Keepalive, "a KEEPALIVE"),
            Message::RouteRefresh(_) => (MessageKind::RouteRefresh, "a ROUTE-REFRESH"),
        };
        ProtocolError::new(code, format!("it sent {name} out of turn")).with_data(&[kind as u8])
    }
}

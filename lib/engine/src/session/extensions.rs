//! The optional parts of the protocol: what we offer, and what comes of the neighbor's offer.

use std::time::Duration;

use pbgp_wire::{
    AddPath, Capability, ErrorCode, Families, GracefulRestart, LongLivedRestart, Open,
    ProtocolError, Role,
};
use smart_default::SmartDefault;

use super::Hostname;

/// How far a session takes part in graceful restart (RFC 4724).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum RestartMode {
    /// Routes go with the session.
    #[default]
    Off,
    /// The neighbor's routes stay while it restarts.
    Helper,
    /// The neighbor is also asked to do the same for us.
    Full,
}

/// The settings of the optional parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, SmartDefault)]
pub struct Extensions {
    /// What we are to the neighbor (RFC 9234).
    pub local_role: Option<Role>,
    /// Refuse a neighbor that states no role.
    pub require_role: bool,
    /// Offer messages of up to 65,535 bytes (RFC 8654).
    #[default(true)]
    pub extended_messages: bool,
    /// Write our OPEN in the extended form (RFC 9072), though it does not need it.
    pub extended_open: bool,
    /// Offer IPv4 routes with IPv6 next hops (RFC 8950).
    pub extended_next_hop: bool,
    /// Offer to take several paths to a prefix (RFC 7911).
    pub add_path_receive: bool,
    /// Offer to send them.
    pub add_path_send: bool,
    /// Our part in graceful restart.
    #[default(RestartMode::Off)]
    pub graceful_restart: RestartMode,
    /// How many seconds the neighbor is to wait for our return.
    #[default(120)]
    pub restart_time: u16,
    /// Offer graceful restart after a NOTIFICATION too (RFC 8538).
    pub graceful_notification: bool,
    /// The most seconds that either side keeps the other's routes beyond the restart time (RFC 9494).
    pub long_lived_stale_time: u32,
    /// How long the neighbor may take to send its routes again, after a restart or in a refresh.
    #[default(Duration::from_secs(360))]
    pub stale_time: Duration,
    /// How long the neighbor may leave our messages unread (RFC 9687). Zero is for ever.
    #[default(Duration::from_secs(480))]
    pub send_hold_time: Duration,
    /// The time between our KEEPALIVEs, where it is less than a third of the agreed hold time.
    pub keepalive_time: Option<Duration>,
    /// Our name, for the neighbor to show.
    pub hostname: Option<Hostname>,
}

/// What has become of our forwarding since the neighbor last had a session with us.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum History {
    ColdStart,
    Restarted,
    StillRunning,
}

impl Extensions {
    pub(super) fn offers(
        &self,
        families: Families,
        history: History,
    ) -> impl Iterator<Item = Capability> {
        let only_if = |holds| if holds { families } else { Families::NONE };
        let is_full = self.graceful_restart == RestartMode::Full;
        let restart = GracefulRestart {
            has_restarted: is_full && history == History::Restarted,
            covers_notifications: self.graceful_notification,
            restart_time: self.restart_time,
            families: only_if(is_full),
            forwarding: only_if(is_full && history != History::ColdStart),
        };
        let mut long_lived = LongLivedRestart {
            forwarding: restart.forwarding,
            ..LongLivedRestart::default()
        };
        for family in restart.families.iter() {
            long_lived.stale_times[family as usize] = self.long_lived_stale_time;
        }
        [
            Some(Capability::EnhancedRefresh),
            self.extended_messages
                .then_some(Capability::ExtendedMessage),
            self.extended_next_hop
                .then_some(Capability::ExtendedNextHop),
            self.local_role.map(Capability::Role),
            (self.add_path_receive || self.add_path_send).then_some(Capability::AddPath(AddPath {
                receive: only_if(self.add_path_receive),
                send: only_if(self.add_path_send),
            })),
            (self.graceful_restart != RestartMode::Off)
                .then_some(Capability::GracefulRestart(restart)),
            (self.long_lived_stale_time > 0).then_some(Capability::LongLivedRestart(long_lived)),
            self.hostname.map(Hostname::capability),
        ]
        .into_iter()
        .flatten()
    }

    /// Those of `families` in which one side offers to send path identifiers, and the other to
    /// take them. Some speakers write one capability for each family.
    pub(super) fn agree_on_add_path(&self, families: Families, open: &Open) -> AddPath {
        let agreed = |is_wanted: bool, theirs: fn(&AddPath) -> Families| {
            let offered = open
                .capabilities
                .iter()
                .flat_map(|capability| match capability {
                    Capability::AddPath(offer) if is_wanted => theirs(offer).iter(),
                    _ => Families::NONE.iter(),
                });
            families & offered.collect()
        };
        AddPath {
            receive: agreed(self.add_path_receive, |offer| offer.send),
            send: agreed(self.add_path_send, |offer| offer.receive),
        }
    }

    /// The neighbor's offer, unless we take no part. Of several, the last counts.
    pub(super) fn restart_offer(&self, open: &Open) -> Option<GracefulRestart> {
        let offer = open
            .capabilities
            .iter()
            .rev()
            .find_map(|capability| match capability {
                Capability::GracefulRestart(offer) => Some(*offer),
                _ => None,
            });
        let agree = |offer: GracefulRestart| GracefulRestart {
            covers_notifications: offer.covers_notifications && self.graceful_notification,
            ..offer
        };
        offer
            .filter(|_| self.graceful_restart != RestartMode::Off)
            .map(agree)
    }

    /// Likewise, cut to our own time. It counts only beside the other offer (RFC 9494 section 4.1).
    pub(super) fn long_lived_offer(&self, open: &Open) -> Option<LongLivedRestart> {
        self.restart_offer(open)
            .filter(|_| self.long_lived_stale_time > 0)?;
        open.capabilities
            .iter()
            .rev()
            .find_map(|capability| match *capability {
                Capability::LongLivedRestart(offer) => Some(LongLivedRestart {
                    stale_times: offer
                        .stale_times
                        .map(|time| time.min(self.long_lived_stale_time)),
                    ..offer
                }),
                _ => None,
            })
    }

    /// The role that the neighbor states, which must suit ours (RFC 9234 section 4.2).
    pub(super) fn check_role(&self, open: &Open) -> Result<Option<Role>, ProtocolError> {
        let mut stated = open
            .capabilities
            .iter()
            .filter_map(|capability| match capability {
                Capability::Role(role) => Some(Some(*role)),
                Capability::Other {
                    code: Capability::ROLE_CODE,
                    ..
                } => Some(None),
                _ => None,
            })
            .peekable();
        let Some(expected) = self.local_role.map(Role::counterpart) else {
            return Ok(stated.next().flatten());
        };
        let is_stated = stated.peek().is_some();
        let reason = match stated.find(|&role| role != Some(expected)) {
            Some(Some(role)) => format!("its role is {role}, not {expected}"),
            Some(None) => format!("its role is an unknown one, not {expected}"),
            None if self.require_role && !is_stated => "it states no role".to_owned(),
            None => return Ok(is_stated.then_some(expected)),
        };
        Err(ProtocolError::new(ErrorCode::ROLE_MISMATCH, reason))
    }
}

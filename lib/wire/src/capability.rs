//! The capabilities of an OPEN (RFC 5492).

use bytes::BufMut;

use crate::{AfiSafi, Asn, Families, Role};

/// IPv4 unicast routes with IPv6 next hops: AFI, SAFI and the next hop's AFI.
const IPV4_OVER_IPV6: [u8; 6] = [0, 1, 0, 1, 0, 2];

/// One capability of an OPEN.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Capability {
    /// The sender routes this family (RFC 4760).
    Multiprotocol(AfiSafi),
    /// The sender answers ROUTE-REFRESH (RFC 2918).
    RouteRefresh,
    /// The sender takes IPv4 unicast routes with IPv6 next hops (RFC 8950).
    ExtendedNextHop,
    /// The sender takes messages of up to 65,535 bytes (RFC 8654).
    ExtendedMessage,
    /// What the sender is to the receiver (RFC 9234).
    Role(Role),
    /// The sender keeps the routes of a neighbor that restarts (RFC 4724).
    GracefulRestart(GracefulRestart),
    /// The sender's AS number, in four bytes (RFC 6793).
    FourByteAsn(Asn),
    /// The sender takes or gives several paths to a prefix (RFC 7911).
    AddPath(AddPath),
    /// The sender marks where its answer to a ROUTE-REFRESH begins and ends (RFC 7313).
    EnhancedRefresh,
    /// The sender keeps stale routes beyond the restart time, as a last resort (RFC 9494).
    LongLivedRestart(LongLivedRestart),
    /// One that pbgp does not use.
    Other {
        /// The capability code.
        code: u8,
        /// Its value.
        value: Vec<u8>,
    },
}

impl Capability {
    /// The code of [`Self::Role`]. A role that has no name comes as [`Self::Other`].
    pub const ROLE_CODE: u8 = 9;

    /// `None` if the value has a length that the capability cannot have.
    pub(crate) fn decode(code: u8, value: &[u8]) -> Option<Self> {
        let known = match (code, value) {
            (1, &[high, low, _, safi]) => Some(Self::Multiprotocol(AfiSafi {
                afi: u16::from_be_bytes([high, low]),
                safi,
            })),
            (2, _) => Some(Self::RouteRefresh),
            (5, _) if value.as_chunks().0.contains(&IPV4_OVER_IPV6) => Some(Self::ExtendedNextHop),
            (6, []) => Some(Self::ExtendedMessage),
            (Self::ROLE_CODE, &[value]) => {
                let role = Role::ALL.into_iter().find(|&role| role as u8 == value);
                role.map(Self::Role)
            }
            (64, _) => GracefulRestart::decode(value).map(Self::GracefulRestart),
            (65, &[a, b, c, d]) => Some(Self::FourByteAsn(Asn(u32::from_be_bytes([a, b, c, d])))),
            (69, _) => AddPath::decode(value).map(Self::AddPath),
            (70, []) => Some(Self::EnhancedRefresh),
            (71, _) => LongLivedRestart::decode(value).map(Self::LongLivedRestart),
            (1 | Self::ROLE_CODE | 65, _) => return None,
            _ => None,
        };
        Some(known.unwrap_or_else(|| Self::Other {
            code,
            value: value.to_vec(),
        }))
    }

    /// Appends code, length and value to `out`.
    pub fn write(&self, out: &mut Vec<u8>) {
        let mut put = |code, value: &[u8]| {
            out.put_slice(&[code, value.len() as u8]);
            out.put_slice(value);
        };
        match self {
            Self::Multiprotocol(family) => {
                let [high, low] = family.afi.to_be_bytes();
                put(1, &[high, low, 0, family.safi]);
            }
            Self::RouteRefresh => put(2, &[]),
            Self::ExtendedNextHop => put(5, &IPV4_OVER_IPV6),
            Self::ExtendedMessage => put(6, &[]),
            Self::Role(role) => put(Self::ROLE_CODE, &[*role as u8]),
            Self::GracefulRestart(offer) => put(64, &offer.encode()),
            Self::FourByteAsn(asn) => put(65, &asn.0.to_be_bytes()),
            Self::AddPath(offer) => put(69, &offer.encode()),
            Self::EnhancedRefresh => put(70, &[]),
            Self::LongLivedRestart(offer) => put(71, &offer.encode()),
            Self::Other { code, value } => put(*code, value),
        }
    }
}

/// The families in which prefixes come with path identifiers, as one speaker sees it (RFC 7911).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct AddPath {
    /// In what it receives.
    pub receive: Families,
    /// In what it sends.
    pub send: Families,
}

impl AddPath {
    const RECEIVE: u8 = 1;
    const SEND: u8 = 2;

    /// `None` if it is malformed, and so to be ignored (RFC 7911 section 4).
    fn decode(value: &[u8]) -> Option<Self> {
        let (entries, []) = value.as_chunks() else {
            return None;
        };
        let is_defined =
            |&[.., mode]: &[u8; 4]| (Self::RECEIVE..=Self::RECEIVE | Self::SEND).contains(&mode);
        entries.iter().all(is_defined).then(|| Self {
            receive: families_with(entries, Self::RECEIVE),
            send: families_with(entries, Self::SEND),
        })
    }

    fn encode(&self) -> Vec<u8> {
        let mut value = Vec::new();
        for family in Families::ALL.iter() {
            let mode = (Self::RECEIVE * u8::from(self.receive.contains(family)))
                | (Self::SEND * u8::from(self.send.contains(family)));
            if mode != 0 {
                let AfiSafi { afi, safi } = family.into();
                value.put_u16(afi);
                value.put_slice(&[safi, mode]);
            }
        }
        value
    }
}

/// Of `entries` that are each an AFI, a SAFI and flags, the families that have all `wanted` flags.
fn families_with(entries: &[[u8; 4]], wanted: u8) -> Families {
    let family = |&[high, low, safi, flags]: &[u8; 4]| {
        let afi = u16::from_be_bytes([high, low]);
        let family = AfiSafi { afi, safi }.family();
        family.filter(|_| flags & wanted == wanted)
    };
    entries.iter().filter_map(family).collect()
}

/// What a speaker says of its own restarts (RFC 4724 section 3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct GracefulRestart {
    /// It has just restarted, so it must not be kept waiting for End-of-RIB.
    pub has_restarted: bool,
    /// Routes may outlast a NOTIFICATION too, unless that is a hard reset (RFC 8538).
    pub covers_notifications: bool,
    /// How many seconds to wait for its return, at most [`Self::LONGEST_RESTART_TIME`].
    pub restart_time: u16,
    /// The families whose routes to keep while it is away. None, if it only helps others.
    pub families: Families,
    /// Those of `families` that it went on forwarding since its last session.
    pub forwarding: Families,
}

impl GracefulRestart {
    /// The most seconds that the field holds.
    pub const LONGEST_RESTART_TIME: u16 = 0x0fff;
    const RESTART_STATE: u16 = 0x8000;
    const NOTIFICATION: u16 = 0x4000;
    const FORWARDING_STATE: u8 = 0x80;

    fn decode(value: &[u8]) -> Option<Self> {
        let (head, rest) = value.split_first_chunk()?;
        let (entries, []) = rest.as_chunks() else {
            return None;
        };
        let head = u16::from_be_bytes(*head);
        Some(Self {
            has_restarted: head & Self::RESTART_STATE != 0,
            covers_notifications: head & Self::NOTIFICATION != 0,
            restart_time: head & Self::LONGEST_RESTART_TIME,
            families: families_with(entries, 0),
            forwarding: families_with(entries, Self::FORWARDING_STATE),
        })
    }

    fn encode(&self) -> Vec<u8> {
        let mut value = Vec::new();
        let state = (Self::RESTART_STATE * u16::from(self.has_restarted))
            | (Self::NOTIFICATION * u16::from(self.covers_notifications));
        value.put_u16(state | self.restart_time.min(Self::LONGEST_RESTART_TIME));
        for family in self.families.iter() {
            let AfiSafi { afi, safi } = family.into();
            value.put_u16(afi);
            value.put_u8(safi);
            value.put_u8(Self::FORWARDING_STATE * u8::from(self.forwarding.contains(family)));
        }
        value
    }
}

/// How long a speaker's routes may be kept once its restart time is over (RFC 9494 section 3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct LongLivedRestart {
    /// In seconds, by family, at most [`Self::LONGEST_STALE_TIME`]. With 0, the family is left out.
    pub stale_times: [u32; 2],
    /// The families that it went on forwarding since its last session.
    pub forwarding: Families,
}

impl LongLivedRestart {
    /// The most seconds that the field holds.
    pub const LONGEST_STALE_TIME: u32 = 0x00ff_ffff;

    fn decode(value: &[u8]) -> Option<Self> {
        let (entries, []) = value.as_chunks() else {
            return None;
        };
        let mut offer = Self::default();
        for &[high, low, safi, flags, a, b, c] in entries {
            let afi = u16::from_be_bytes([high, low]);
            let time = u32::from_be_bytes([0, a, b, c]);
            if let Some(family) = (AfiSafi { afi, safi }).family().filter(|_| time > 0) {
                offer.stale_times[family as usize] = time;
                if flags & GracefulRestart::FORWARDING_STATE != 0 {
                    offer.forwarding.insert(family);
                }
            }
        }
        Some(offer)
    }

    fn encode(&self) -> Vec<u8> {
        let mut value = Vec::new();
        for (family, time) in Families::ALL
            .iter()
            .zip(self.stale_times)
            .filter(|&(_, time)| time > 0)
        {
            let AfiSafi { afi, safi } = family.into();
            value.put_u16(afi);
            value.put_u8(safi);
            value.put_u8(
                GracefulRestart::FORWARDING_STATE * u8::from(self.forwarding.contains(family)),
            );
            value.put_uint(time.min(Self::LONGEST_STALE_TIME).into(), 3);
        }
        value
    }
}

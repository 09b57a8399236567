//! The three kinds of community.

use std::fmt;
use std::net::Ipv4Addr;

/// A standard community (RFC 1997).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Community(pub u32);

impl Community {
    /// The route is about to go away, so any other is better (RFC 8326).
    pub const GRACEFUL_SHUTDOWN: Self = Self(0xffff_0000);
    /// The route has outlived its session, and is the last resort (RFC 9494).
    pub const LLGR_STALE: Self = Self(0xffff_0006);
    /// The route must not outlive its session in that way.
    pub const NO_LLGR: Self = Self(0xffff_0007);
    /// Not to be advertised outside the AS or confederation.
    pub const NO_EXPORT: Self = Self(0xffff_ff01);
    /// Not to be advertised at all.
    pub const NO_ADVERTISE: Self = Self(0xffff_ff02);
    /// Not to be advertised to any external neighbor.
    pub const NO_EXPORT_SUBCONFED: Self = Self(0xffff_ff03);

    /// The community written `asn:value`.
    pub const fn new(asn: u16, value: u16) -> Self {
        Self((asn as u32) << 16 | value as u32)
    }
}

impl fmt::Display for Community {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.0 >> 16, self.0 & 0xffff)
    }
}

/// An extended community (RFC 4360).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ExtendedCommunity(pub u64);

impl ExtendedCommunity {
    /// Whether it states the result of origin validation (RFC 8097).
    pub fn is_validation_state(self) -> bool {
        self.0 >> 48 == 0x4300
    }

    /// Whether it may leave the AS.
    pub fn is_transitive(self) -> bool {
        self.0 & (0x40 << 56) == 0
    }
}

/// Route targets and origins as `rt:64500:1` and `ro:192.0.2.1:1`; anything else in hexadecimal.
impl fmt::Display for ExtendedCommunity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [kind, subtype, ..] = self.0.to_be_bytes();
        let name = if subtype == 2 { "rt" } else { "ro" };
        let (wide_global, short_local) = ((self.0 >> 16) as u32, self.0 as u16);
        match (kind, subtype) {
            (0, 2 | 3) => write!(f, "{name}:{}:{}", (self.0 >> 32) as u16, self.0 as u32),
            (1, 2 | 3) => write!(f, "{name}:{}:{short_local}", Ipv4Addr::from(wide_global)),
            (2, 2 | 3) => write!(f, "{name}:{wide_global}:{short_local}"),
            _ => write!(f, "{:#018x}", self.0),
        }
    }
}

/// A large community (RFC 8092): an AS number and two values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LargeCommunity(pub [u32; 3]);

impl fmt::Display for LargeCommunity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [asn, first, second] = self.0;
        write!(f, "{asn}:{first}:{second}")
    }
}

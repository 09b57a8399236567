//! Communities of all three kinds as people write them, exactly or with wildcards.

use std::net::Ipv4Addr;
use std::ops::RangeInclusive;
use std::str::FromStr;

use pbgp_wire::{Community, ExtendedCommunity, LargeCommunity, PathAttributes};

/// The standard communities that have a name, and their numbers.
pub const WELL_KNOWN: [(&str, &str); 8] = [
    ("llgr-stale", "65535:6"),
    ("no-llgr", "65535:7"),
    ("graceful-shutdown", "65535:0"),
    ("blackhole", "65535:666"),
    ("no-export", "65535:65281"),
    ("no-advertise", "65535:65282"),
    ("no-export-subconfed", "65535:65283"),
    ("no-peer", "65535:65284"),
];
const SHORT: u32 = u16::MAX as u32;

// The types and subtypes of extended communities (RFC 4360, RFC 5668).
const TWO_BYTE_AS: u8 = 0;
const IPV4_ADDRESS: u8 = 1;
const FOUR_BYTE_AS: u8 = 2;
const ROUTE_TARGET: u8 = 2;
const ROUTE_ORIGIN: u8 = 3;

type Field = RangeInclusive<u32>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AnyCommunity {
    Standard(Community),
    Large(LargeCommunity),
    Extended(ExtendedCommunity),
}

impl AnyCommunity {
    pub fn add_to(self, attributes: &mut PathAttributes) {
        fn add<T: PartialEq>(list: &mut Vec<T>, community: T) {
            if !list.contains(&community) {
                list.push(community);
            }
        }
        match self {
            Self::Standard(community) => add(&mut attributes.communities, community),
            Self::Large(community) => add(&mut attributes.large_communities, community),
            Self::Extended(community) => add(&mut attributes.extended_communities, community),
        }
    }
}

/// Who defines a route target or origin.
#[derive(Debug, PartialEq, Eq, Hash)]
pub enum Administrator {
    Any,
    As(Field),
    Address(Ipv4Addr),
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub enum CommunityPattern {
    Any,
    Standard([Field; 2]),
    Large([Field; 3]),
    Extended {
        subtype: u8,
        administrator: Administrator,
        value: Field,
    },
    Opaque(ExtendedCommunity),
}

impl CommunityPattern {
    pub fn is_in(&self, attributes: &PathAttributes) -> bool {
        let PathAttributes {
            communities,
            large_communities: large,
            extended_communities: extended,
            ..
        } = attributes;
        communities.iter().any(|&c| self.matches_standard(c))
            || large.iter().any(|&c| self.matches_large(c))
            || extended.iter().any(|&c| self.matches_extended(c))
    }

    pub fn remove_from(&self, attributes: &mut PathAttributes) {
        let PathAttributes {
            communities,
            large_communities: large,
            extended_communities: extended,
            ..
        } = attributes;
        communities.retain(|&c| !self.matches_standard(c));
        large.retain(|&c| !self.matches_large(c));
        extended.retain(|&c| !self.matches_extended(c));
    }

    fn matches_standard(&self, Community(bits): Community) -> bool {
        match self {
            Self::Standard([asn, value]) => {
                asn.contains(&(bits >> 16)) && value.contains(&(bits & SHORT))
            }
            other => *other == Self::Any,
        }
    }

    fn matches_large(&self, LargeCommunity(parts): LargeCommunity) -> bool {
        match self {
            Self::Large(fields) => fields.iter().zip(parts).all(|(f, part)| f.contains(&part)),
            other => *other == Self::Any,
        }
    }

    fn matches_extended(&self, community: ExtendedCommunity) -> bool {
        let Self::Extended {
            subtype,
            administrator,
            value,
        } = self
        else {
            return *self == Self::Any || *self == Self::Opaque(community);
        };
        let bits = community.0;
        let [kind, found_subtype, ..] = bits.to_be_bytes();
        let (global, local) = match kind {
            TWO_BYTE_AS => ((bits >> 32) as u32 & SHORT, bits as u32),
            IPV4_ADDRESS | FOUR_BYTE_AS => ((bits >> 16) as u32, bits as u32 & SHORT),
            _ => return false,
        };
        let is_theirs = match administrator {
            Administrator::Any => true,
            Administrator::As(asns) => kind != IPV4_ADDRESS && asns.contains(&global),
            Administrator::Address(address) => kind == IPV4_ADDRESS && address.to_bits() == global,
        };
        is_theirs && found_subtype == *subtype && value.contains(&local)
    }

    /// The one community that it stands for, unless it has a wildcard or a range.
    pub fn exact(&self) -> Option<AnyCommunity> {
        let only = |field: &Field| (field.start() == field.end()).then_some(*field.start());
        Some(match self {
            Self::Any => return None,
            Self::Standard([asn, value]) => {
                AnyCommunity::Standard(Community(only(asn)? << 16 | only(value)?))
            }
            Self::Large([asn, first, second]) => {
                AnyCommunity::Large(LargeCommunity([only(asn)?, only(first)?, only(second)?]))
            }
            Self::Opaque(community) => AnyCommunity::Extended(*community),
            Self::Extended {
                subtype,
                administrator,
                value,
            } => {
                let (kind, global, shift) = match administrator {
                    Administrator::Any => return None,
                    Administrator::Address(address) => (IPV4_ADDRESS, address.to_bits(), 16),
                    Administrator::As(asn) if only(asn)? > SHORT => (FOUR_BYTE_AS, only(asn)?, 16),
                    Administrator::As(asn) => (TWO_BYTE_AS, only(asn)?, 32),
                };
                let head = u64::from_be_bytes([kind, *subtype, 0, 0, 0, 0, 0, 0]);
                let bits = head | u64::from(global) << shift | u64::from(only(value)?);
                AnyCommunity::Extended(ExtendedCommunity(bits))
            }
        })
    }
}

impl FromStr for CommunityPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let known = WELL_KNOWN.iter().find(|(name, _)| *name == text);
        let text = known.map_or(text, |(_, value)| value);
        let hex = text.strip_prefix("0x").filter(|digits| digits.len() == 16);
        if let Some(bits) = hex.and_then(|digits| u64::from_str_radix(digits, 16).ok()) {
            return Ok(Self::Opaque(ExtendedCommunity(bits)));
        }
        let long = |text| field(text, u32::MAX);
        match text.split(':').collect::<Vec<_>>()[..] {
            ["*"] => Ok(Self::Any),
            ["rt", global, local] => extended(ROUTE_TARGET, global, local),
            ["ro", global, local] => extended(ROUTE_ORIGIN, global, local),
            [asn, value] => Ok(Self::Standard([field(asn, SHORT)?, field(value, SHORT)?])),
            [asn, first, second] => Ok(Self::Large([long(asn)?, long(first)?, long(second)?])),
            _ => Err(
                "expected a community, such as \"64500:1\", \"64500:1:2\", \"rt:64500:1\" or \"no-export\""
                    .to_owned(),
            ),
        }
    }
}

/// Whether `text` is a standard community but for a number over 65535.
pub fn is_too_wide(text: &str) -> bool {
    let is_wide = |part: &str| part.parse::<u32>().is_ok_and(|number| number > SHORT);
    matches!(text.split(':').collect::<Vec<_>>()[..], [asn, value] if is_wide(asn) || is_wide(value))
}

fn extended(subtype: u8, global: &str, local: &str) -> Result<CommunityPattern, String> {
    let administrator = match global.parse() {
        Ok(address) => Administrator::Address(address),
        Err(_) if global == "*" => Administrator::Any,
        Err(_) => Administrator::As(field(global, u32::MAX)?),
    };
    let largest = match &administrator {
        Administrator::Address(_) => SHORT,
        Administrator::As(asns) if *asns.start() > SHORT => SHORT,
        _ => u32::MAX,
    };
    Ok(CommunityPattern::Extended {
        subtype,
        administrator,
        value: field(local, largest)?,
    })
}

fn field(text: &str, largest: u32) -> Result<Field, String> {
    if text == "*" {
        return Ok(0..=largest);
    }
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.parse(), last.parse()) {
        (Ok(first), Ok(last)) if first <= last && last <= largest => Ok(first..=last),
        _ => Err(format!(
            "in a community, {text:?} should be a number up to {largest}, a range or `*`"
        )),
    }
}

//! Attribute type codes, and the flags that each must carry.

use std::fmt;

pub(crate) mod flags {
    pub(crate) const OPTIONAL: u8 = 0x80;
    pub(crate) const TRANSITIVE: u8 = 0x40;
    pub(crate) const PARTIAL: u8 = 0x20;
    pub(crate) const EXTENDED_LENGTH: u8 = 0x10;
    /// In stored attributes only: the length has four bytes, for a value that no message can hold.
    pub(crate) const OVERSIZED: u8 = 0x01;

    pub(crate) const WELL_KNOWN: u8 = TRANSITIVE;
    pub(crate) const OPTIONAL_TRANSITIVE: u8 = OPTIONAL | TRANSITIVE;
}

/// The type code of a path attribute.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct AttributeCode(pub u8);

macro_rules! attribute_codes {
    ($($name:ident = $code:literal, $category:ident;)*) => {
        impl AttributeCode {
            $(
                #[doc = stringify!($name)]
                pub const $name: Self = Self($code);
            )*

            /// The Optional and Transitive flags of an attribute that pbgp knows.
            pub(crate) fn category(self) -> Option<u8> {
                match self {
                    $(Self::$name => Some(flags::$category),)*
                    _ => None,
                }
            }
        }

        impl fmt::Display for AttributeCode {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match *self {
                    $(Self::$name => f.write_str(stringify!($name)),)*
                    Self(code) => write!(f, "attribute {code}"),
                }
            }
        }
    };
}

attribute_codes! {
    ORIGIN = 1, WELL_KNOWN;
    AS_PATH = 2, WELL_KNOWN;
    NEXT_HOP = 3, WELL_KNOWN;
    MULTI_EXIT_DISC = 4, OPTIONAL;
    LOCAL_PREF = 5, WELL_KNOWN;
    ATOMIC_AGGREGATE = 6, WELL_KNOWN;
    AGGREGATOR = 7, OPTIONAL_TRANSITIVE;
    COMMUNITIES = 8, OPTIONAL_TRANSITIVE;
    ORIGINATOR_ID = 9, OPTIONAL;
    CLUSTER_LIST = 10, OPTIONAL;
    MP_REACH_NLRI = 14, OPTIONAL;
    MP_UNREACH_NLRI = 15, OPTIONAL;
    EXTENDED_COMMUNITIES = 16, OPTIONAL_TRANSITIVE;
    AS4_PATH = 17, OPTIONAL_TRANSITIVE;
    AS4_AGGREGATOR = 18, OPTIONAL_TRANSITIVE;
    IPV6_EXTENDED_COMMUNITIES = 25, OPTIONAL_TRANSITIVE;
    LARGE_COMMUNITY = 32, OPTIONAL_TRANSITIVE;
    ONLY_TO_CUSTOMER = 35, OPTIONAL_TRANSITIVE;
}

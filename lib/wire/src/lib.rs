//! BGP, BFD, BMP and MRT as bytes, without I/O.
//!
//! [`Codec::decode`] takes messages off a stream. Faults that end a session come back as a
//! [`ProtocolError`]; those that RFC 7606 lets a session survive are already applied to the
//! [`Update`], which lists them. UPDATEs are written by [`write_announcements`] and
//! [`write_withdrawals`], every other message by its own `write`.

mod asn;
mod attributes;
pub mod bfd;
pub mod bmp;
mod capability;
mod family;
mod martian;
mod message;
pub mod mrt;
mod next_hop;
mod notification;
mod open;
mod prefixes;
mod reader;
mod role;
mod update;

pub use asn::{Asn, AsnWidth};
pub use attributes::{
    Aggregator, AsPath, AttributeCode, Community, EncodedAttributes, ExtendedCommunity, Fault,
    FaultCause, LargeCommunity, Origin, PartialFlags, PathAttributes, Remedy, Segment, SegmentKind,
    UnknownAttribute,
};
pub use capability::{AddPath, Capability, GracefulRestart, LongLivedRestart};
pub use family::{AfiSafi, Families, Family};
pub use martian::is_martian;
pub use message::{
    Codec, HEADER_LEN, MAX_EXTENDED_MESSAGE_LEN, MAX_MESSAGE_LEN, Message, MessageKind,
    RouteRefresh, split_messages, write_keepalive,
};
pub use next_hop::NextHop;
pub use notification::{
    ErrorCode, Notification, ProtocolError, ShutdownMessage, ShutdownMessageTooLong,
};
pub use open::Open;
pub use prefixes::{Nlri, NumberedPrefix, Prefixes};
pub use role::Role;
pub use update::{Announcement, Update, write_announcements, write_end_of_rib, write_withdrawals};

//! Packet captures as a stream of IP packets.
//!
//! A [`Source`] opens into a [`Reader`], which lends one [`Frame`] at a time out of its own buffer.
//! [`Frame::ip`] walks the link layers to the outermost [`IpPacket`]. A [`Sampler`] thins the stream
//! and weights what it keeps. Nothing is copied or allocated per packet, and nothing past the IP
//! addresses has to be present, because backbone traces keep only the first bytes of each packet.

mod bytes;
mod copies;
mod error;
mod format;
mod ip;
mod link;
mod reader;
mod sampling;
mod source;
mod window;
mod writer;

pub use copies::Copies;
pub use error::{Error, Fault};
pub use ip::{FlowKey, Fragment, IpPacket, NoIp, Transport};
pub use link::LinkType;
pub use reader::{Frame, Reader};
pub use sampling::{Sampler, Sampling};
pub use source::{Progress, Source, find_captures};
pub use writer::{PcapWriter, udp_frame};

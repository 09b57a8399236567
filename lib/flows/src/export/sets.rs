//! The framing of NetFlow v9 (RFC 3954) and IPFIX (RFC 7011): messages, sets and templates.

use std::net::SocketAddr;

use super::cursor::Cursor;
use super::templates::{Element, Field, Template};
use super::{Place, Undecodable};

const FIRST_DATA_SET: u16 = 256;
const MAX_FIELDS: usize = 512;
/// A set that claims more than this and is not all there was never a set.
const JUMBO_FRAME: usize = 9000;
const ENTERPRISE_BIT: u16 = 0x8000;
/// Under this enterprise number, each standard element describes the reverse direction (RFC 5103).
const REVERSE_ENTERPRISE: u32 = 29305;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Protocol {
    NetFlow9,
    Ipfix,
}

/// The scope in which a template id means one thing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Stream {
    pub exporter: SocketAddr,
    pub protocol: Protocol,
    /// IPFIX's observation domain, or NetFlow's source id.
    pub domain: u32,
}

pub(super) enum Set<'a> {
    Template(Template),
    Data { id: u16, records: &'a [u8] },
}

pub(super) fn decode(
    exporter: SocketAddr,
    datagram: &[u8],
    mut emit: impl FnMut(Stream, Set),
) -> Result<(), Undecodable> {
    let mut datagram = Cursor(datagram);
    // Until one set has made sense, this may be another protocol that starts with 9 or 10.
    let mut failure = Undecodable::NotAnExport;
    while !is_padding(datagram) {
        let (stream, mut sets, whole) = message(exporter, &mut datagram).ok_or(failure)?;
        while !is_padding(sets) {
            let (id, size) = sets.u16().zip(sets.u16()).ok_or(failure)?;
            let size = usize::from(size).checked_sub(4).ok_or(failure)?;
            // Of a set that the capture has cut short, the whole records still count.
            let body = sets.take_up_to(size);
            if body.len() < size && size > JUMBO_FRAME {
                return Err(failure);
            }
            set(stream.protocol, id, body, |set| emit(stream, set)).ok_or(failure)?;
            failure = Undecodable::Malformed;
            if body.len() < size {
                return Err(failure);
            }
        }
        if !whole {
            return Err(failure);
        }
    }
    Ok(())
}

pub(super) fn place(exporter: SocketAddr, datagram: &[u8]) -> Option<Place> {
    let version = Cursor(datagram).u16()?;
    let mut header = Cursor(datagram.get(if version == 9 { 12 } else { 8 }..)?);
    let (number, domain) = (header.u32()?, header.u32()?);
    Some(Place {
        stream: [version.into(), domain, exporter.port().into()],
        number,
    })
}

fn is_padding(rest: Cursor) -> bool {
    rest.0.iter().all(|&byte| byte == 0)
}

/// The next message's stream, its sets, and whether they are all there.
fn message<'a>(
    exporter: SocketAddr,
    datagram: &mut Cursor<'a>,
) -> Option<(Stream, Cursor<'a>, bool)> {
    let (version, length) = (datagram.u16()?, usize::from(datagram.u16()?));
    let (protocol, times_and_sequence) = match version {
        9 => (Protocol::NetFlow9, 12),
        10 => (Protocol::Ipfix, 8),
        _ => return None,
    };
    datagram.take(times_and_sequence)?;
    let stream = Stream {
        exporter,
        protocol,
        domain: datagram.u32()?,
    };
    let size = match protocol {
        // NetFlow has a record count in place of the length, and exporters disagree on its meaning.
        Protocol::NetFlow9 => datagram.0.len(),
        Protocol::Ipfix => length.checked_sub(16)?,
    };
    let sets = datagram.take_up_to(size);
    Some((stream, Cursor(sets), sets.len() == size))
}

fn set(protocol: Protocol, id: u16, body: &[u8], mut emit: impl FnMut(Set)) -> Option<()> {
    let is_options = match (protocol, id) {
        (Protocol::NetFlow9, 0) | (Protocol::Ipfix, 2) => false,
        (Protocol::NetFlow9, 1) | (Protocol::Ipfix, 3) => true,
        (_, FIRST_DATA_SET..) => {
            emit(Set::Data { id, records: body });
            return Some(());
        }
        _ => return Some(()),
    };
    let mut body = Cursor(body);
    while body.0.len() >= 4 && !is_padding(body) {
        let template = template(protocol, is_options, &mut body)?;
        // No fields is a withdrawal, which RFC 7011 section 8.4 has UDP collectors ignore.
        if !template.fields.is_empty() {
            emit(Set::Template(template));
        }
    }
    Some(())
}

fn template(protocol: Protocol, is_options: bool, input: &mut Cursor) -> Option<Template> {
    let (id, first) = (input.u16()?, usize::from(input.u16()?));
    let (netflow_scopes, count) = match (protocol, is_options) {
        (Protocol::NetFlow9, true) => (first / 4, first / 4 + usize::from(input.u16()?) / 4),
        (Protocol::Ipfix, true) if first > 0 => input.u16().map(|_scopes| (0, first))?,
        _ => (0, first),
    };
    if count > MAX_FIELDS {
        return None;
    }
    let fields = (0..count).map(|place| {
        let (number, size) = (input.u16()?, input.u16()?);
        let element = if place < netflow_scopes {
            Element::of_netflow_scope(number)
        } else if protocol == Protocol::NetFlow9 || number & ENTERPRISE_BIT == 0 {
            Element::of_number(number)
        } else if input.u32()? == REVERSE_ENTERPRISE {
            Element::of_reverse_number(number & !ENTERPRISE_BIT)
        } else {
            Element::Other
        };
        Some(Field { element, size })
    });
    Some(Template {
        id,
        is_options,
        fields: fields.collect::<Option<_>>()?,
    })
}

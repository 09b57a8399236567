//! MRT files: what stands at their end, from all peers ([`Contents`]) or from one ([`Feed`]).
//!
//! Table dumps and update logs are read alike, so a dump followed by its updates gives the table
//! as it then stood. A route stands until it is withdrawn or its session ends.

mod contents;
mod feed;

use std::io::{self, BufRead, Read};
use std::time::Duration;

use bytes::Bytes;
use pbgp_files::FileKind;
use pbgp_files::Input;
use pbgp_wire::mrt::{Decoder, Header, LoggedUpdate, Record};

use crate::error::Warnings;
use crate::{CutOff, Fault, ReadError, Warning};
pub use contents::{Contents, Counts, MAX_PEERS};
pub use feed::{Feed, Route};
pub use pbgp_wire::mrt::Peer;

/// The longest record. That of a prefix with routes from a thousand peers has some 100 KiB.
pub const MAX_RECORD_BYTES: u32 = 16 << 20;

/// A record that bears on the routes held.
pub enum Event<'a> {
    /// The routes to one prefix in a table dump.
    Rib(ipnet::IpNet, &'a [pbgp_wire::mrt::RibEntry]),
    /// An UPDATE that was received.
    Update {
        /// Its sender.
        peer: Peer,
        /// What it says.
        logged: &'a LoggedUpdate,
        /// All its bytes.
        message: Bytes,
    },
    /// A session came up or went down.
    StateChange(pbgp_wire::mrt::StateChange),
}

fn read_events(
    input: Input,
    cut_off: CutOff,
    mut visit: impl FnMut(Event<'_>) -> Result<(), String>,
) -> Result<Vec<Warning>, ReadError> {
    read_timed_events(input, cut_off, |_, event| visit(event))
}

/// Streams the events of a file to `visit`, with their time since 1970. Its error is a cause for
/// the user.
///
/// Collectors log whatever a peer sent, so an event that cannot be read is only a warning. In a
/// table dump it is an error.
pub fn read_timed_events(
    mut input: Input,
    cut_off: CutOff,
    mut visit: impl FnMut(Duration, Event<'_>) -> Result<(), String>,
) -> Result<Vec<Warning>, ReadError> {
    let name = input.name().to_owned();
    let found = input.kind()?;
    if found != FileKind::Mrt {
        return Err(ReadError::new(
            &name,
            Fault::WrongKind {
                found,
                wanted: "an MRT routing dump",
            },
        ));
    }
    let mut decoder = Decoder::default();
    let mut warnings = Warnings::default();
    let mut offset = 0;
    loop {
        let (header, body) = match read_record(&mut input, offset) {
            Ok(Some(record)) => record,
            Ok(None) => break,
            Err(fault) => {
                cut_off.forgive(ReadError::new(&name, fault), &mut warnings)?;
                break;
            }
        };
        let mut skip = |cause: &dyn std::fmt::Display| {
            warnings.add(
                &name,
                format_args!("MRT record at byte {offset}: {cause}; skipped"),
            );
            Ok(())
        };
        let mut visit = |event: Event<'_>| visit(header.time(&body), event);
        let visited = match decoder.decode(header, &body) {
            Ok(Record::Rib { prefix, entries }) => visit(Event::Rib(prefix, &entries)),
            Ok(Record::StateChange(change)) => visit(Event::StateChange(change)),
            Ok(Record::Message(message)) if !message.sent => match message.update() {
                Some(Ok(logged)) => visit(Event::Update {
                    peer: message.peer,
                    logged: &logged,
                    message: message.bytes,
                }),
                Some(Err(error)) => skip(&error),
                None => Ok(()),
            },
            Ok(Record::Message(_) | Record::Other) => Ok(()),
            Err(error) if header.is_session_event() => skip(&error),
            Err(error) => Err(error.to_string()),
        };
        visited.map_err(|cause| ReadError::new(&name, Fault::Mrt { offset, cause }))?;
        offset += (Header::LEN + body.len()) as u64;
    }
    Ok(warnings.finish(&name))
}

fn read_record(input: &mut Input, offset: u64) -> Result<Option<(Header, Bytes)>, Fault> {
    if input.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let mut read = |into: &mut [u8]| {
        input.read_exact(into).map_err(|error| match error.kind() {
            // A decompressor's own message says more, and has an inner error.
            io::ErrorKind::UnexpectedEof if error.get_ref().is_none() => Fault::CutOff(format!(
                "cut off: truncated inside the MRT record at byte {offset}"
            )),
            _ => error.into(),
        })
    };
    let mut header = [0; Header::LEN];
    read(&mut header)?;
    let header = Header::decode(header);
    if header == Header::decode([0; Header::LEN]) {
        return Err(Fault::CutOff(format!(
            "cut off: zeros stand in place of the MRT record at byte {offset}"
        )));
    }
    if header.length > MAX_RECORD_BYTES {
        let cause = format!(
            "{} bytes long, over the limit of {} MiB",
            header.length,
            MAX_RECORD_BYTES >> 20
        );
        return Err(Fault::Mrt { offset, cause });
    }
    let mut body = vec![0; header.length as usize];
    read(&mut body)?;
    Ok(Some((header, body.into())))
}

//! Linux's routing socket, and the framing of its messages.
//!
//! Attributes that we do not know are skipped, so a newer kernel cannot confuse us.

use std::io;

use netlink_sys::{Socket, SocketAddr};

/// The length of a message's header.
pub const HEADER_LEN: usize = 16;
/// Where the kind of message is in a header.
pub const KIND_OFFSET: u32 = 4;
/// Where the sender's port is in a header.
pub const PORT_OFFSET: u32 = 12;
/// The kernel fills no datagram beyond 32 KiB.
const LARGEST_DATAGRAM: usize = 32 * 1024;

/// A listing that keeps being interrupted is taken as it is in the end.
const DUMP_ATTEMPTS: usize = 8;

/// One message from the kernel.
pub struct Message<'a> {
    /// Such as `RTM_NEWROUTE`.
    pub kind: u16,
    /// Such as `NLM_F_REPLACE`.
    pub flags: u16,
    /// That of the request which it answers.
    pub sequence: u32,
    /// In an event, the socket whose request caused it; 0 if the kernel acted by itself.
    pub port: u32,
    /// What follows the header.
    pub body: &'a [u8],
}

impl Message<'_> {
    /// The failure that this message reports, if it is such a report.
    pub fn error(&self) -> Option<io::Error> {
        let reports = [libc::NLMSG_ERROR, libc::NLMSG_DONE].contains(&self.kind.into());
        let code = i32::from_ne_bytes(*self.body.first_chunk()?);
        (reports && code < 0).then(|| io::Error::from_raw_os_error(code.saturating_neg()))
    }
}

fn u16_at(bytes: &[u8], offset: usize) -> Option<u16> {
    Some(u16::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

/// The number at `offset`, in the host's byte order.
pub fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

/// Splits records that begin with their own length, and are padded to four bytes.
pub fn records(
    mut bytes: &[u8],
    len_of: fn(&[u8]) -> Option<usize>,
) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let len = len_of(bytes).filter(|&len| len >= 4)?;
        let record = bytes.get(..len)?;
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some(record)
    })
}

/// The messages of `datagram`, up to the first that is cut short.
pub fn messages(datagram: &[u8]) -> impl Iterator<Item = Message<'_>> {
    let records = records(datagram, |record| u32_at(record, 0).map(|len| len as usize));
    records.filter_map(|record| {
        Some(Message {
            kind: u16_at(record, 4)?,
            flags: u16_at(record, 6)?,
            sequence: u32_at(record, 8)?,
            port: u32_at(record, PORT_OFFSET as usize)?,
            body: record.get(HEADER_LEN..)?,
        })
    })
}

/// For [`records`] whose length has two bytes.
pub fn short_len(record: &[u8]) -> Option<usize> {
    u16_at(record, 0).map(usize::from)
}

/// The value of the attribute `kind`.
pub fn attribute(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    let is_wanted = |record: &&[u8]| {
        u16_at(record, 2).is_some_and(|other| other & libc::NLA_TYPE_MASK as u16 == kind)
    };
    records(attributes, short_len).find(is_wanted)?.get(4..)
}

/// Appends an attribute whose value is `parts`, joined.
pub fn put_attribute(out: &mut Vec<u8>, kind: u16, parts: &[&[u8]]) {
    let len = 4 + parts.iter().map(|part| part.len()).sum::<usize>();
    out.extend_from_slice(&(len as u16).to_ne_bytes());
    out.extend_from_slice(&kind.to_ne_bytes());
    parts.iter().for_each(|part| out.extend_from_slice(part));
    out.resize(out.len().next_multiple_of(4), 0);
}

/// Appends a request, whose `body` follows the header.
pub fn put_request(
    out: &mut Vec<u8>,
    kind: u16,
    flags: i32,
    sequence: u32,
    body: impl FnOnce(&mut Vec<u8>),
) {
    let start = out.len();
    out.resize(start + HEADER_LEN, 0);
    body(out);
    let len = (out.len() - start) as u32;
    let header = &mut out[start..];
    header[0..4].copy_from_slice(&len.to_ne_bytes());
    header[4..6].copy_from_slice(&kind.to_ne_bytes());
    header[6..8].copy_from_slice(&((flags | libc::NLM_F_REQUEST) as u16).to_ne_bytes());
    header[8..12].copy_from_slice(&sequence.to_ne_bytes());
}

/// A blocking routing socket.
pub struct Netlink {
    /// For setting options and joining groups.
    pub socket: Socket,
    /// Our address, which the kernel repeats in the events that we cause.
    pub port: u32,
    datagram: Vec<u8>,
}

impl Netlink {
    /// Opens one in the network namespace of this thread.
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(netlink_sys::protocols::NETLINK_ROUTE)?;
        let port = socket.bind_auto()?.port_number();
        // Connected, the socket takes messages from the kernel alone.
        socket.connect(&SocketAddr::new(0, 0))?;
        socket.set_cap_ack(true)?;
        Ok(Self {
            socket,
            port,
            datagram: Vec::with_capacity(LARGEST_DATAGRAM),
        })
    }

    /// The kernel has carried out all of `requests` by the time this returns.
    pub fn send(&self, requests: &[u8]) -> io::Result<()> {
        retry_if_interrupted(|| self.socket.send(requests, 0)).map(drop)
    }

    /// The messages of one datagram.
    pub fn receive(&mut self, flags: i32) -> io::Result<impl Iterator<Item = Message<'_>>> {
        self.datagram.clear();
        retry_if_interrupted(|| self.socket.recv(&mut self.datagram, flags))?;
        Ok(messages(&self.datagram))
    }

    /// Collects what `read` makes of each object that the request `kind` lists for `family`.
    pub fn dump<I: IntoIterator>(
        &mut self,
        kind: u16,
        family: i32,
        read: impl FnMut(&[u8]) -> I,
    ) -> io::Result<Vec<I::Item>> {
        // The family comes first in the header of links and of routes alike.
        let mut header = [0; 16];
        header[0] = family as u8;
        self.dump_with(kind, &header, read)
    }

    /// Like [`Self::dump`], for requests with another `header`. If what is listed changes meanwhile,
    /// the listing is made again, and `read` sees it again.
    pub fn dump_with<I: IntoIterator>(
        &mut self,
        kind: u16,
        header: &[u8],
        mut read: impl FnMut(&[u8]) -> I,
    ) -> io::Result<Vec<I::Item>> {
        let mut request = Vec::new();
        put_request(&mut request, kind, libc::NLM_F_DUMP, 0, |out| {
            out.extend(header)
        });
        let mut items = Vec::new();
        for _ in 0..DUMP_ATTEMPTS {
            self.send(&request)?;
            items.clear();
            let (mut is_done, mut is_interrupted) = (false, false);
            while !is_done {
                for message in self.receive(0)? {
                    is_interrupted |= i32::from(message.flags) & libc::NLM_F_DUMP_INTR != 0;
                    match message.error() {
                        Some(error) => return Err(error),
                        None if i32::from(message.kind) == libc::NLMSG_DONE => is_done = true,
                        None => items.extend(read(message.body)),
                    }
                }
            }
            if !is_interrupted {
                break;
            }
        }
        Ok(items)
    }

    /// What `read` makes of the one answer to the request `kind`.
    pub fn ask<T>(
        &mut self,
        kind: u16,
        body: impl FnOnce(&mut Vec<u8>),
        read: impl FnOnce(&[u8]) -> Option<T>,
    ) -> io::Result<Option<T>> {
        let mut request = Vec::new();
        put_request(&mut request, kind, 0, 0, body);
        self.send(&request)?;
        let Some(answer) = self.receive(0)?.next() else {
            return Ok(None);
        };
        answer.error().map_or_else(|| Ok(read(answer.body)), Err)
    }
}

fn retry_if_interrupted<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_negative_code_is_an_error() {
        for (code, wanted) in [(-libc::EPERM, libc::EPERM), (i32::MIN, i32::MAX)] {
            let (mut report, kind) = (Vec::new(), libc::NLMSG_ERROR as u16);
            put_request(&mut report, kind, 0, 0, |out| {
                out.extend(code.to_ne_bytes())
            });
            let error = messages(&report).next().unwrap().error().unwrap();
            assert_eq!(error.raw_os_error(), Some(wanted));
        }
    }
}

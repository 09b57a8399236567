//! UDP datagrams out of captured packets. Exporters do send datagrams larger than the path's MTU.

use std::borrow::Cow;
use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};

use pbgp_capture::{Fragment, IpPacket};

const MAX_UNFINISHED: usize = 256;
const MAX_DATAGRAM: usize = 1 << 16;
const UDP_HEADER: usize = 8;

/// Puts fragments together, in bounded memory.
#[derive(Default)]
pub struct Datagrams {
    unfinished: VecDeque<Pieces>,
}

struct Pieces {
    /// Source, destination and fragment id.
    key: (IpAddr, IpAddr, u32),
    by_offset: BTreeMap<usize, Vec<u8>>,
    received: usize,
    /// Known once the last piece has come.
    size: Option<usize>,
}

impl Datagrams {
    /// The sender and payload of the datagram that `packet` is or completes.
    pub fn take<'a>(&mut self, packet: &IpPacket<'a>) -> Option<(SocketAddr, Cow<'a, [u8]>)> {
        let udp = packet.transport().filter(|transport| transport.is_udp())?;
        let (port, payload) = match udp.fragment {
            None => (udp.ports()?.0, udp.payload()?.into()),
            Some(fragment) => {
                let whole = self.reassemble(packet, fragment, udp.segment)?;
                let (header, payload) = whole.split_first_chunk::<UDP_HEADER>()?;
                (
                    u16::from_be_bytes([header[0], header[1]]),
                    payload.to_vec().into(),
                )
            }
        };
        Some((SocketAddr::new(packet.source, port), payload))
    }

    fn reassemble(
        &mut self,
        packet: &IpPacket,
        fragment: Fragment,
        data: &[u8],
    ) -> Option<Vec<u8>> {
        let key = (packet.source, packet.destination, fragment.id);
        let known = self.unfinished.iter().rposition(|pieces| pieces.key == key);
        let known = known.and_then(|place| self.unfinished.remove(place));
        let mut pieces = known.unwrap_or(Pieces {
            key,
            by_offset: BTreeMap::new(),
            received: 0,
            size: None,
        });
        let offset = usize::from(fragment.offset);
        let repeat = pieces.by_offset.insert(offset, data.to_vec());
        pieces.received = pieces.received + data.len() - repeat.map_or(0, |piece| piece.len());
        if fragment.last {
            pieces.size = Some(offset + data.len());
        }
        if pieces.size == Some(pieces.received) {
            return pieces.join();
        }
        if pieces.received < MAX_DATAGRAM {
            if self.unfinished.len() == MAX_UNFINISHED {
                self.unfinished.pop_front();
            }
            self.unfinished.push_back(pieces);
        }
        None
    }
}

impl Pieces {
    /// Nothing, if pieces overlap.
    fn join(self) -> Option<Vec<u8>> {
        self.by_offset
            .into_iter()
            .try_fold(Vec::new(), |mut whole, (offset, piece)| {
                (offset == whole.len()).then(|| {
                    whole.extend(piece);
                    whole
                })
            })
    }
}

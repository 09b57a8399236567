//! Telling a packet's copies from the packet, in a capture on Linux's `any`.
//!
//! That has a forwarded packet once for each device that it crosses, coming and going.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use crate::{Frame, IpPacket};

const SLOTS: usize = 1 << 16;
/// The longest that a packet may wait in a router's queues.
const LONGEST_STAY: Duration = Duration::from_secs(1);
/// The older header names no device. A packet is handed from one to the next within this time.
const HANDING_ON: Duration = Duration::from_micros(20);
/// Of what follows the IP header. It takes in TCP's sequence numbers, and not its checksum.
const SEGMENT_BYTES: usize = 16;

#[derive(Clone, Copy, Default)]
struct Sighting {
    packet: u64,
    time: Duration,
    /// The device, if it is known, and the direction.
    place: [u8; 5],
}

/// The packets that were seen lately.
#[derive(Default)]
pub struct Copies(Vec<Sighting>);

impl Copies {
    /// Whether `packet`, which is in `frame`, has been seen in another place.
    #[inline]
    pub fn is_copy(&mut self, frame: &Frame, packet: &IpPacket) -> bool {
        let (place, has_device) = match (frame.link.0, frame.data) {
            (276, &[_, _, _, _, a, b, c, d, _, _, direction, ..]) => {
                ([a, b, c, d, direction], true)
            }
            (113, &[_, direction, ..]) => ([0, 0, 0, 0, direction], false),
            _ => return false,
        };
        let segment = packet
            .transport()
            .map(|it| &it.segment[..it.segment.len().min(SEGMENT_BYTES)]);
        // Offloading leaves UDP's checksum unfinished on some devices.
        let segment = segment.map(|it| (it.get(..6), it.get(8..)));
        let identity = (
            packet.source,
            packet.destination,
            packet.length,
            packet.identification(),
            segment,
        );
        let packet = BuildHasherDefault::<DefaultHasher>::new().hash_one(identity);
        self.0.resize(SLOTS, Sighting::default());
        let first = &mut self.0[packet as usize % SLOTS];
        let window = match first.place == place {
            false => LONGEST_STAY,
            true if has_device => Duration::ZERO,
            true => HANDING_ON,
        };
        let is_copy = first.packet == packet && frame.time.abs_diff(first.time) < window;
        if !is_copy {
            *first = Sighting {
                packet,
                time: frame.time,
                place,
            };
        }
        is_copy
    }
}

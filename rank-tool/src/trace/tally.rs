//! Traffic by destination.

use std::cmp::Reverse;

use super::{Destination, Destinations, Packet};

#[derive(Clone, Copy, Default)]
pub struct Count {
    pub bytes: u64,
    pub packets: u64,
}

/// Adding is an array access. Listing and clearing take time for the destinations seen only.
#[derive(Clone, Default)]
pub struct Tally {
    counts: Vec<Count>,
    seen: Vec<Destination>,
}

impl Tally {
    /// Counts a packet `weight` times.
    #[inline]
    pub fn add(&mut self, packet: Packet, weight: u64) {
        let index = packet.destination as usize;
        if index >= self.counts.len() {
            self.counts.resize(index + 1, Count::default());
        }
        let count = &mut self.counts[index];
        if count.packets == 0 {
            self.seen.push(packet.destination);
        }
        count.bytes = count
            .bytes
            .saturating_add(packet.bytes.saturating_mul(weight));
        count.packets += weight;
    }

    pub fn get(&self, destination: Destination) -> Count {
        self.counts
            .get(destination as usize)
            .copied()
            .unwrap_or_default()
    }

    /// Each destination seen, and its bytes.
    pub fn bytes(&self) -> impl ExactSizeIterator<Item = (Destination, u64)> + Clone {
        self.seen
            .iter()
            .map(|&destination| (destination, self.get(destination).bytes))
    }

    pub fn total_bytes(&self) -> u64 {
        self.bytes()
            .map(|(_, bytes)| bytes)
            .fold(0, u64::saturating_add)
    }

    /// The destinations seen, in the order of a rank file.
    pub fn ranked(&self, destinations: &Destinations) -> Vec<(Destination, u64)> {
        let mut ranked: Vec<_> = self.bytes().collect();
        ranked.sort_unstable_by_key(|&(destination, bytes)| {
            (Reverse(bytes), destinations.prefix(destination))
        });
        ranked
    }

    pub fn clear(&mut self) {
        for destination in self.seen.drain(..) {
            self.counts[destination as usize] = Count::default();
        }
    }
}

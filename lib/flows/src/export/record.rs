//! What one NetFlow v9 or IPFIX record says, whichever of the rival elements it uses to say it.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use pbgp_capture::{FlowKey, Frame, LinkType};

use super::cursor::Cursor;
use super::templates::{Element, Element::*, Template};
use super::{Fate, Flow, Rate, says_dropped};

const VARIABLE_SIZE: u16 = u16::MAX;

/// Each element's first value, which in a tunnel is the outer one; empty where there is none.
pub(super) struct Record<'a>([&'a [u8]; Element::COUNT]);

/// The whole records of a set. What is left after them is padding.
pub(super) fn decode<'a>(template: &Template, set: &'a [u8]) -> impl Iterator<Item = Record<'a>> {
    let mut set = Cursor(set);
    std::iter::from_fn(move || {
        let remaining = set.0.len();
        let mut record = Record([&[]; Element::COUNT]);
        for field in &template.fields {
            let size = match field.size {
                VARIABLE_SIZE => match set.u8()? {
                    u8::MAX => set.u16()?,
                    size => size.into(),
                },
                size => size,
            };
            let value = set.take(size.into())?;
            let slot = &mut record.0[field.element as usize];
            if slot.is_empty() {
                *slot = value;
            }
        }
        (set.0.len() < remaining).then_some(record)
    })
}

impl Record<'_> {
    /// An unsigned number of any size up to eight bytes.
    pub fn number(&self, element: Element) -> Option<u64> {
        let bytes = self.0[element as usize];
        let value = || {
            bytes
                .iter()
                .fold(0, |sum, &byte| sum << 8 | u64::from(byte))
        };
        (1..=8).contains(&bytes.len()).then(value)
    }

    /// Templates often carry rival elements, and fill only one.
    fn first_positive(&self, rivals: &[Element]) -> Option<u64> {
        let mut values = rivals.iter().filter_map(|&element| self.number(element));
        values.find(|&value| value > 0)
    }

    fn first_address(&self, rivals: &[Element]) -> Option<IpAddr> {
        let addresses = rivals.iter().filter_map(|&element| {
            let bytes = self.0[element as usize];
            let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
            v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
                .ok()
        });
        addresses.min_by_key(IpAddr::is_unspecified)
    }

    fn key(&self) -> Option<FlowKey> {
        let destinations = [
            DestinationV4,
            DestinationV6,
            DestinationPrefixV4,
            DestinationPrefixV6,
        ];
        let source = self.first_address(&[SourceV4, SourceV6]);
        Some(FlowKey {
            destination: self.first_address(&destinations)?,
            source: source.unwrap_or(Ipv4Addr::UNSPECIFIED.into()),
            protocol: self.number(Protocol).unwrap_or(0) as u8,
            source_port: self.number(SourcePort).unwrap_or(0) as u16,
            destination_port: self.number(DestinationPort).unwrap_or(0) as u16,
        })
    }

    /// The packet whose first bytes the record carries.
    fn section(&self) -> Option<Flow> {
        let sections = [
            (FrameSection, LinkType::ETHERNET),
            (IpSection, LinkType::RAW_IP),
        ];
        sections.into_iter().find_map(|(element, link)| {
            Flow::of_frame(&Frame {
                time: Duration::ZERO,
                link,
                data: self.0[element as usize],
                wire_length: self.number(FrameSize).unwrap_or(0) as u32,
            })
        })
    }

    pub fn flow(&self) -> Option<Flow> {
        let section = self.section();
        let key = match (self.key(), section) {
            (Some(key), _) if !key.destination.is_unspecified() => key,
            (key, section) => section.map(|section| section.key).or(key)?,
        };
        let octets = [
            Octets,
            PostOctets,
            TotalOctets,
            PostTotalOctets,
            InitiatorOctets,
            Layer2Octets,
        ];
        let packets = [
            Packets,
            PostPackets,
            TotalPackets,
            PostTotalPackets,
            InitiatorPackets,
        ];
        let packets = self.first_positive(&packets);
        // A record with no byte counter may describe one packet by its length.
        let length = section
            .map(|section| section.bytes)
            .or_else(|| self.first_positive(&[IpLength, FrameSize]));
        let packets = packets.unwrap_or(length.is_some().into());
        let bytes = self.first_positive(&octets);
        Some(Flow {
            key,
            bytes: bytes.unwrap_or(length.unwrap_or(0).saturating_mul(packets)),
            packets,
        })
    }

    /// Whether the counts of [`Self::flow`] are those since the flow began.
    pub fn has_totals(&self) -> bool {
        self.first_positive(&[Octets, PostOctets]).is_none()
            && self
                .first_positive(&[TotalOctets, PostTotalOctets])
                .is_some()
    }

    pub fn has_reverse_totals(&self) -> bool {
        self.first_positive(&[ReverseOctets]).is_none()
    }

    pub fn input_interface(&self) -> Option<u32> {
        self.number(Interface)?.try_into().ok()
    }

    pub fn fate(&self) -> Fate {
        Fate {
            is_dropped: self.number(ForwardingStatus).is_some_and(says_dropped),
            interface: self
                .number(OutputInterface)
                .and_then(|it| it.try_into().ok()),
        }
    }

    /// The answering half of a two-way record, which is traffic towards its source.
    pub fn reverse_flow(&self) -> Option<Flow> {
        let bytes = self.first_positive(&[ReverseOctets, ReverseTotalOctets])?;
        let forward = self.key().filter(|key| !key.source.is_unspecified())?;
        let key = FlowKey {
            source: forward.destination,
            destination: forward.source,
            protocol: forward.protocol,
            source_port: forward.destination_port,
            destination_port: forward.source_port,
        };
        Some(Flow {
            key,
            bytes,
            packets: self.number(ReversePackets).unwrap_or(0),
        })
    }

    /// The sampling rate, in any of the forms of RFC 3954 and RFC 5477.
    pub fn rate(&self) -> Option<Rate> {
        let number = |element| self.number(element).map(|value| value as f64);
        let taken_then_skipped = |interval, space| {
            let interval = number(interval)?;
            Rate::new((interval + number(space)?) / interval)
        };
        let probability = || {
            let bytes = self.0[Probability as usize];
            let single = || bytes.try_into().map(|b| f32::from_be_bytes(b).into());
            bytes
                .try_into()
                .map(f64::from_be_bytes)
                .or_else(|_| single())
                .ok()
        };
        let n_out_of_population = || Rate::new(number(Population)? / number(SampleSize)?);
        n_out_of_population()
            .or_else(|| taken_then_skipped(PacketInterval, PacketSpace))
            .or_else(|| taken_then_skipped(TimeInterval, TimeSpace))
            .or_else(|| Rate::new(1.0 / probability()?))
            .or_else(|| Rate::new(number(RandomInterval)?))
            .or_else(|| Rate::new(number(SamplingInterval)?))
            // Sent without its space, the interval is meant as "one in this many".
            .or_else(|| Rate::new(number(PacketInterval)?))
    }
}

//! sFlow v5. A flow sample is one packet, however many records describe it.

use std::net::IpAddr;
use std::time::Duration;

use pbgp_capture::{FlowKey, Frame, LinkType};

use super::cursor::Cursor;
use super::{Fate, Flow, Place, Rate, Undecodable};

// Formats of enterprise 0; a vendor's formats have higher bits set, and are skipped.
const FLOW_SAMPLE: u32 = 1;
const COUNTER_SAMPLE: u32 = 2;
const EXPANDED_FLOW_SAMPLE: u32 = 3;
const EXPANDED_COUNTER_SAMPLE: u32 = 4;
const RAW_HEADER: u32 = 1;
const SAMPLED_IPV4: u32 = 3;
const SAMPLED_IPV6: u32 = 4;
// Formats of a sample's output interface.
const ONE_INTERFACE: u32 = 0;
const DISCARDED: u32 = 1;

pub(super) enum Sample {
    Counters,
    Packet {
        rate: Option<Rate>,
        frame_length: u32,
        /// Absent if the packet is not IP.
        flow: Option<Flow>,
        fate: Fate,
    },
}

pub(super) fn decode(datagram: &[u8], mut emit: impl FnMut(Sample)) -> Result<(), Undecodable> {
    let mut datagram = Cursor(datagram);
    let samples = header(&mut datagram).ok_or(Undecodable::NotAnExport)?;
    let mut all_whole = true;
    for _ in 0..samples {
        let (format, body, whole) = element(&mut datagram).ok_or(Undecodable::Malformed)?;
        all_whole &= whole;
        match format {
            FLOW_SAMPLE | EXPANDED_FLOW_SAMPLE => match flow_sample(body, format) {
                Some(sample) => emit(sample),
                None => all_whole = false,
            },
            COUNTER_SAMPLE | EXPANDED_COUNTER_SAMPLE => emit(Sample::Counters),
            _ => {}
        }
    }
    all_whole.then_some(()).ok_or(Undecodable::Malformed)
}

pub(super) fn place(datagram: &[u8]) -> Option<Place> {
    let mut header = Cursor(datagram.get(4..)?);
    let address_size = *[0, 4, 16].get(header.u32()? as usize)?;
    let agent = header
        .take(address_size)?
        .last_chunk()
        .map_or(0, |&end| u32::from_be_bytes(end));
    let (sub_agent, number) = (header.u32()?, header.u32()?);
    Some(Place {
        stream: [0, agent, sub_agent],
        number,
    })
}

/// Returns the number of samples.
fn header(datagram: &mut Cursor) -> Option<u32> {
    let _version = datagram.u32()?;
    let address_size = *[0, 4, 16].get(datagram.u32()? as usize)?;
    let _agent_sequence_and_uptime = datagram.take(address_size + 12)?;
    datagram.u32()
}

/// A sample or record: its format, as much of its body as there is, and whether that is all.
fn element<'a>(input: &mut Cursor<'a>) -> Option<(u32, Cursor<'a>, bool)> {
    let (format, size) = (input.u32()?, input.u32()? as usize);
    let body = input.take_up_to(size);
    // Agents that do not count the padding in the length may or may not send it.
    let padding = size.next_multiple_of(4) - size;
    if input.0.len() % 4 == padding {
        input.take(padding);
    }
    Some((format, Cursor(body), body.len() == size))
}

fn flow_sample(mut sample: Cursor, format: u32) -> Option<Sample> {
    let expanded = format == EXPANDED_FLOW_SAMPLE;
    let _sequence_and_source = sample.take(if expanded { 12 } else { 8 })?;
    let rate = Rate::new(sample.u32()?.into());
    let _pool_drops_and_input = sample.take(if expanded { 16 } else { 12 })?;
    let (output_format, output) = match sample.u32()? {
        format if expanded => (format, sample.u32()?),
        both => (both >> 30, both << 2 >> 2),
    };
    let fate = Fate {
        is_dropped: output_format == DISCARDED,
        interface: (output_format == ONE_INTERFACE).then_some(output),
    };
    let (mut frame_length, mut from_header, mut from_fields) = (None, None, None);
    for _ in 0..sample.u32()? {
        match element(&mut sample) {
            Some((RAW_HEADER, record, _)) => {
                if let Some(frame) = raw_header(record) {
                    frame_length = frame_length.or(Some(frame.wire_length));
                    from_header = from_header.or_else(|| Flow::of_frame(&frame));
                }
            }
            Some((SAMPLED_IPV4, record, _)) => from_fields = from_fields.or(fields::<4>(record)),
            Some((SAMPLED_IPV6, record, _)) => from_fields = from_fields.or(fields::<16>(record)),
            Some(_) => {}
            None => break,
        }
    }
    Some(Sample::Packet {
        rate,
        frame_length: frame_length.unwrap_or(0),
        flow: from_header.or(from_fields),
        fate,
    })
}

fn raw_header(mut record: Cursor<'_>) -> Option<Frame<'_>> {
    let link = match record.u32()? {
        1 => LinkType::ETHERNET,
        7 | 14 => LinkType::PPP,
        11 | 12 => LinkType::RAW_IP,
        13 => LinkType::MPLS,
        _ => return None,
    };
    let (wire_length, _stripped, size) = (record.u32()?, record.u32()?, record.u32()?);
    Some(Frame {
        time: Duration::ZERO,
        link,
        data: record.take_up_to(size as usize),
        wire_length,
    })
}

fn fields<const ADDRESS: usize>(mut record: Cursor) -> Option<Flow>
where
    IpAddr: From<[u8; ADDRESS]>,
{
    let bytes = record.u32()?.into();
    let key = FlowKey {
        protocol: record.u32()? as u8,
        source: record.array::<ADDRESS>()?.into(),
        destination: record.array::<ADDRESS>()?.into(),
        source_port: record.u32()? as u16,
        destination_port: record.u32()? as u16,
    };
    Some(Flow {
        key,
        bytes,
        packets: 1,
    })
}

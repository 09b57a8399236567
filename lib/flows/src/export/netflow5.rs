//! NetFlow v5: a header with the sampling rate, then records of one fixed layout.

use pbgp_capture::FlowKey;

use super::cursor::Cursor;
use super::{Fate, Flow, Place, Rate, Undecodable};

const RECORD: usize = 48;
const USUAL_MOST_RECORDS: usize = 30;

pub(super) fn decode(
    datagram: &[u8],
    mut emit: impl FnMut(Flow, Fate, Option<Rate>),
) -> Result<(), Undecodable> {
    let (header, records) = datagram
        .split_first_chunk::<24>()
        .ok_or(Undecodable::NotAnExport)?;
    let count = usize::from(u16::from_be_bytes([header[2], header[3]]));
    // Two bytes of version are weak evidence: a DNS message with id 5 starts the same way.
    if records.len() != count * RECORD && !(1..=USUAL_MOST_RECORDS).contains(&count) {
        return Err(Undecodable::NotAnExport);
    }
    // The top two bits give the sampling mode, which many exporters leave zero.
    let rate = Rate::new((u16::from_be_bytes([header[22], header[23]]) & 0x3fff).into());
    let mut records = Cursor(records);
    for _ in 0..count {
        let (flow, fate) = record(&mut records).ok_or(Undecodable::Malformed)?;
        emit(flow, fate, rate);
    }
    Ok(())
}

pub(super) fn place(datagram: &[u8]) -> Option<Place> {
    let mut header = Cursor(datagram.get(16..)?);
    let (number, engine) = (header.u32()?, header.u16()?);
    Some(Place {
        stream: [5, engine.into(), 0],
        number,
    })
}

fn record(records: &mut Cursor) -> Option<(Flow, Fate)> {
    let mut record = Cursor(records.take(RECORD)?);
    let source = record.array::<4>()?.into();
    let destination = record.array::<4>()?.into();
    let _next_hop_and_input = record.take(6)?;
    let fate = Fate {
        is_dropped: false,
        interface: Some(record.u16()?.into()),
    };
    let (packets, bytes) = (record.u32()?.into(), record.u32()?.into());
    let _times = record.take(8)?;
    let (source_port, destination_port) = (record.u16()?, record.u16()?);
    let [_padding, _tcp_flags, protocol] = record.array()?;
    let key = FlowKey {
        source,
        destination,
        protocol,
        source_port,
        destination_port,
    };
    Some((
        Flow {
            key,
            bytes,
            packets,
        },
        fate,
    ))
}
